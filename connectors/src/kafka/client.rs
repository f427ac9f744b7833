//! Configures and creates librdkafka clients, and decides which of their fetch errors end a run.

use std::ops::{Deref, DerefMut};
use std::sync::atomic::Ordering::Relaxed;

use rdkafka::config::{ClientConfig, FromClientConfigAndContext, RDKafkaLogLevel};
use rdkafka::consumer::{BaseConsumer, Consumer as _};
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};

use super::context::Context;
use super::oidc;
use crate::Error;
use crate::endpoint::Topic;
use crate::kafka_settings::ClientSettings;

/// A consumer that ignores the errors caused by its own closing.
pub(super) struct Consumer(BaseConsumer<Context>);

impl Deref for Consumer {
    type Target = BaseConsumer<Context>;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl DerefMut for Consumer {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.0
    }
}

impl Drop for Consumer {
    fn drop(&mut self) {
        self.0.context().is_closing.store(true, Relaxed);
    }
}

/// The memory that librdkafka uses for each fetched message, besides the message's bytes.
const MESSAGE_OVERHEAD: usize = 512;

/// How many times larger a fetch may be in memory than on the wire. librdkafka decompresses a fetch whole,
/// and adds [`MESSAGE_OVERHEAD`] to each record, however small.
const FETCH_GROWTH: usize = 64;

const COMMON_DEFAULTS: [(&str, &str); 3] = [
    ("client.id", "streamlsh"),
    // Otherwise asking about a mistyped topic can create it.
    ("allow.auto.create.topics", "false"),
    // Load balancers and firewalls silently drop idle connections.
    ("socket.keepalive.enable", "true"),
];

const CONSUMER_DEFAULTS: [(&str, &str); 7] = [
    // librdkafka needs a group id to assign partitions, though the group is never joined.
    ("group.id", "streamlsh"),
    ("enable.auto.commit", "false"),
    // Records are read ahead of their use, so a commit of these offsets would skip some.
    ("enable.auto.offset.store", "false"),
    ("check.crcs", "true"),
    // A resumed partition waits for the fetch in progress, which lasts this long if the others are idle.
    ("fetch.wait.max.ms", "250"),
    ("fetch.queue.backoff.ms", "2"),
    ("fetch.error.backoff.ms", "100"),
];

/// Builds the properties of one client. [`Config::or`] adds defaults, and [`Config::with`] overrides.
#[derive(Clone)]
pub(super) struct Config<'a> {
    topic: &'a Topic,
    settings: &'a ClientSettings,
    properties: ClientConfig,
}

impl<'a> Config<'a> {
    /// Starts from the user's `settings`, and adds the defaults that all clients share.
    pub(super) fn new(topic: &'a Topic, settings: &'a ClientSettings) -> Self {
        let mut properties: ClientConfig = settings.properties.clone().into_iter().collect();
        // rdkafka takes its log level from the `log` crate, which is not in use here. That would hide the
        // output that the `debug` property asks for.
        if tracing::enabled!(tracing::Level::DEBUG) {
            properties.set_log_level(RDKafkaLogLevel::Debug);
        }
        let mut config = Self { topic, settings, properties }
            .or(&[("bootstrap.servers", &topic.brokers)])
            .or(&COMMON_DEFAULTS)
            .without("transactional.id");
        // The bundled OpenSSL does not know where this system keeps its certificates, so have librdkafka
        // search.
        if ["SSL_CERT_FILE", "SSL_CERT_DIR"].iter().all(|name| std::env::var_os(name).is_none()) {
            config = config.or(&[("ssl.ca.location", "probe")]);
        }
        if settings.uses_oidc() {
            config = oidc::PROPERTIES.into_iter().fold(config, Self::without);
        }
        if settings.uses_token_command() || settings.uses_oidc() {
            config = config.or(&[("sasl.mechanism", "OAUTHBEARER")]);
        }
        config
    }

    /// Configures a client that only asks about partitions and offsets.
    pub(super) fn for_lookups(self) -> Self {
        self.without("group.id").without("auto.offset.reset")
    }

    /// Configures a consumer to hold about `bytes` of messages, when it fetches from that many `brokers`.
    pub(super) fn for_fetching(self, bytes: usize, brokers: usize) -> Self {
        let queue_bytes = bytes / 4;
        let fetch_bytes = (bytes * 2 / FETCH_GROWTH / brokers.max(1)).max(16 << 10);
        let [kilobytes, messages, fetch, partition_fetch] =
            [queue_bytes >> 10, queue_bytes / MESSAGE_OVERHEAD, fetch_bytes, fetch_bytes.min(1 << 20)]
                .map(|size| size.max(1).to_string());
        let sizes = [
            ("queued.max.messages.kbytes", kilobytes.as_str()),
            ("queued.min.messages", &messages),
            ("fetch.max.bytes", &fetch),
            ("max.partition.fetch.bytes", &partition_fetch),
        ];
        // `message.max.bytes` does not limit a fetch, but librdkafka refuses a `fetch.max.bytes` below it.
        // The user's `auto.offset.reset` only chooses where to start: a reset in mid-run would skip records.
        let fixed = [
            ("message.max.bytes", "16384"),
            ("auto.offset.reset", "error"),
            ("enable.partition.eof", "true"),
        ];
        self.or(&CONSUMER_DEFAULTS).or(&sizes).with(&fixed)
    }

    /// Sets each of `defaults` that is still unset.
    pub(super) fn or(mut self, defaults: &[(&str, &str)]) -> Self {
        for &(key, value) in defaults {
            if self.properties.get(key).is_none() {
                self.properties.set(key, value);
            }
        }
        self
    }

    /// Sets `properties`, overriding the user's values.
    pub(super) fn with(mut self, properties: &[(&str, &str)]) -> Self {
        for &(key, value) in properties {
            self.properties.set(key, value);
        }
        self
    }

    fn without(mut self, key: &str) -> Self {
        self.properties.remove(key);
        self
    }

    pub(super) fn consumer(&self) -> Result<Consumer, Error> {
        self.create().map(Consumer)
    }

    /// Creates a consumer or a producer. Secrets are masked in any error.
    pub(super) fn create<T: FromClientConfigAndContext<Context>>(&self) -> Result<T, Error> {
        // A client may still be closing on its own thread when the process exits. Initialising OpenSSL here
        // first stops it from freeing its state at exit, while that thread uses it.
        openssl_sys::init();
        let masked = |message: &str| Context::new(self.settings).masked(message);
        self.properties.create_with_context(Context::new(self.settings)).map_err(|error| match error {
            // Displaying this error would print the value, which may be a password under a mistyped key.
            KafkaError::ClientConfig(_, cause, key, _) => {
                Error::at(format_args!("--kafka {key}"), masked(&cause))
            }
            error => Error::at(self.topic, masked(&error.to_string())),
        })
    }
}

/// The error for a user who lacks the ACL operation `right` on a topic.
pub(super) fn not_authorized(right: &str, topic: &Topic) -> Error {
    Error::at(
        topic,
        format_args!("not authorized: this user lacks the right {right} on the topic `{}`", topic.name),
    )
}

/// Fails on a fetch error that ends the run. librdkafka recovers from the other errors by itself, and
/// [`Context`] has logged them.
pub(super) fn check_fetch_error(topic: &Topic, error: KafkaError) -> Result<(), Error> {
    match (&error, error.rdkafka_error_code()) {
        (_, Some(Code::TopicAuthorizationFailed)) => Err(not_authorized("Read", topic)),
        (KafkaError::MessageConsumptionFatal(_), _)
        // librdkafka would skip such a batch, or fetch it for ever.
        | (_, Some(Code::BadCompression | Code::BadMessage | Code::NotImplemented | Code::MessageSizeTooLarge)) => {
            Err(Error::at(topic, error))
        }
        _ => Ok(()),
    }
}
