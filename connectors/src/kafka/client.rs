//! What consumers and producers share: settings, error reports and finding a topic.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use rdkafka::client::{Client, ClientContext};
use rdkafka::config::{ClientConfig, FromClientConfigAndContext, RDKafkaLogLevel};
use rdkafka::consumer::{BaseConsumer, Consumer, ConsumerContext};
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::message::Message;
use rdkafka::producer::{DeliveryResult, ProducerContext};
use rdkafka::{Offset, TopicPartitionList};

use crate::Error;
use crate::endpoint::{KafkaSetting, Topic};

/// How long a broker has to answer at start-up.
pub(super) const STARTUP_PATIENCE: Duration = Duration::from_secs(10);

pub(super) const POLL_PATIENCE: Duration = Duration::from_millis(250);

const RETRY_INTERVAL: Duration = Duration::from_millis(100);

pub(super) const RECORDS_LOST: &str =
    "records were deleted before they were read, or the log was cut back after a change of leader";

const CONSUMER_DEFAULTS: [(&str, &str); 6] = [
    // Assigning partitions needs a group, though none is joined.
    ("group.id", "streamlsh"),
    ("enable.auto.commit", "false"),
    // Records are read ahead of their use, so a commit of these offsets would skip some.
    ("enable.auto.offset.store", "false"),
    ("enable.partition.eof", "true"),
    // The end of a partition is known only from a fetch that comes back empty, and queries wait
    // for that knowledge.
    ("fetch.wait.max.ms", "10"),
    ("fetch.queue.backoff.ms", "10"),
];

/// Other names for what has a default here. rdkafka applies settings in no order, so only one name may reach it.
const ALIASES: [(&str, &str); 5] = [
    ("metadata.broker.list", "bootstrap.servers"),
    ("delivery.timeout.ms", "message.timeout.ms"),
    ("queue.buffering.max.ms", "linger.ms"),
    ("fetch.message.max.bytes", "max.partition.fetch.bytes"),
    ("request.required.acks", "acks"),
];

/// An outage repeats its errors many times a second.
pub(super) const QUIET_BETWEEN_WARNINGS: Duration = Duration::from_secs(10);

/// Hears what librdkafka reports from its own threads.
#[derive(Default)]
pub(super) struct Listener {
    /// The latest connection error, which says more than the timeout that follows from it.
    trouble: Mutex<Option<String>>,
    warned: Mutex<Option<Instant>>,
    /// Why the first lost record was lost.
    pub(super) undelivered: OnceLock<KafkaError>,
    /// By partition, the offset after the last record delivered.
    delivered: Mutex<BTreeMap<i32, i64>>,
    reports: AtomicU64,
}

impl Listener {
    /// The delivery reports so far. The producer's own count in flight includes errors yet to be polled.
    pub(super) fn reports(&self) -> u64 {
        self.reports.load(Ordering::Relaxed)
    }

    pub(super) fn take_delivered(&self) -> BTreeMap<i32, i64> {
        std::mem::take(&mut self.delivered.lock().unwrap_or_else(PoisonError::into_inner))
    }

    fn trouble(&self) -> Option<String> {
        self.trouble.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

impl ClientContext for Listener {
    fn log(&self, _: RDKafkaLogLevel, facility: &str, message: &str) {
        tracing::debug!("librdkafka: {facility} {message}");
    }

    fn error(&self, error: KafkaError, reason: &str) {
        use RDKafkaErrorCode::{AllBrokersDown, PartitionEOF};
        match error.rdkafka_error_code() {
            Some(PartitionEOF) => return,
            Some(AllBrokersDown) => {}
            _ => *self.trouble.lock().unwrap_or_else(PoisonError::into_inner) = Some(reason.to_owned()),
        }
        let mut warned = self.warned.lock().unwrap_or_else(PoisonError::into_inner);
        if warned.is_none_or(|then| then.elapsed() >= QUIET_BETWEEN_WARNINGS) {
            *warned = Some(Instant::now());
            tracing::warn!("Kafka: {reason}");
        }
    }
}

impl ConsumerContext for Listener {}

impl ProducerContext for Listener {
    type DeliveryOpaque = ();

    fn delivery(&self, report: &DeliveryResult<'_>, (): ()) {
        self.reports.fetch_add(1, Ordering::Relaxed);
        match report {
            // A broker that took a retry for a repeat gives no offset.
            Ok(message) if message.offset() < 0 => {}
            Ok(message) => {
                let mut delivered = self.delivered.lock().unwrap_or_else(PoisonError::into_inner);
                delivered.insert(message.partition(), message.offset() + 1);
            }
            Err((error, _)) => _ = self.undelivered.get_or_init(|| error.clone()),
        }
    }
}

/// Makes a client from `defaults`, with the user's `settings` over them.
pub(super) fn create<T>(
    topic: &Topic,
    defaults: &[(&str, &str)],
    settings: &[KafkaSetting],
) -> Result<T, Error>
where
    T: FromClientConfigAndContext<Listener>,
{
    let mut config = ClientConfig::new();
    config.set("bootstrap.servers", &topic.brokers).set("client.id", "streamlsh");
    // Otherwise asking about a mistyped topic can create it.
    config.set("allow.auto.create.topics", "false");
    // The OpenSSL that is built in knows nothing of where this system keeps its certificates.
    if ["SSL_CERT_FILE", "SSL_CERT_DIR"].iter().all(|name| std::env::var_os(name).is_none()) {
        config.set("ssl.ca.location", "probe");
    }
    for &(key, value) in defaults {
        config.set(key, value);
    }
    for setting in settings {
        let alias = ALIASES.iter().find(|(alias, _)| *alias == setting.key);
        config.set(alias.map_or(&*setting.key, |(_, name)| name), &setting.value);
    }
    config.create_with_context(Listener::default()).map_err(|error| match error {
        // This error would print the value, which may be a password under a mistyped key.
        KafkaError::ClientConfig(_, cause, key, _) => Error::at(format_args!("--kafka {key}"), cause),
        error => Error::at(topic, error),
    })
}

/// Makes a consumer that holds about that many `bytes` in each of its queues.
pub(super) fn consumer(
    topic: &Topic,
    bytes: usize,
    settings: &[KafkaSetting],
) -> Result<BaseConsumer<Listener>, Error> {
    let [kilobytes, messages, fetch] =
        [bytes >> 11, bytes >> 9, bytes / 4].map(|size| size.clamp(1, 1 << 20).to_string());
    let sizes = [
        ("queued.max.messages.kbytes", kilobytes.as_str()),
        ("queued.min.messages", &messages),
        ("max.partition.fetch.bytes", &fetch),
    ];
    // The user's own reset has been applied in choosing where to start. Past that, it would skip records.
    let reset = KafkaSetting { key: "auto.offset.reset".into(), value: "error".into() };
    create(topic, &[&CONSUMER_DEFAULTS[..], &sizes].concat(), &[settings, &[reset]].concat())
}

/// The offsets that a partition holds now.
pub(super) fn offsets(
    consumer: &BaseConsumer<Listener>,
    topic: &Topic,
    partition: i32,
) -> Result<Range<i64>, Error> {
    // Not by `fetch_watermarks`: if only the first of its two requests fails, it says that the partition is empty.
    let find = |mark| {
        let found =
            ask_about(topic, partition, mark, |asked| consumer.offsets_for_times(asked, STARTUP_PATIENCE))?;
        found.ok_or_else(|| Error::at(topic, format_args!("partition {partition} gives no offsets")))
    };
    Ok(find(Offset::Beginning)?..find(Offset::End)?)
}

/// The offset that a `request` gives for one partition, if any.
pub(super) fn ask_about(
    topic: &Topic,
    partition: i32,
    mark: Offset,
    request: impl Fn(TopicPartitionList) -> Result<TopicPartitionList, KafkaError>,
) -> Result<Option<i64>, Error> {
    persist(topic, || {
        let mut asked = TopicPartitionList::new();
        asked.add_partition_offset(&topic.name, partition, mark)?;
        let reply = request(asked)?;
        let Some(found) = reply.find_partition(&topic.name, partition) else { return Ok(None) };
        // The partition's own error would otherwise pass for having none.
        found.error()?;
        Ok(found.offset().to_raw().filter(|&offset| offset >= 0))
    })
}

/// Repeats a `request` for a while. librdkafka does not, though most errors last only for a change of leader.
fn persist<T>(topic: &Topic, request: impl Fn() -> Result<T, KafkaError>) -> Result<T, Error> {
    use RDKafkaErrorCode::{GroupAuthorizationFailed, TopicAuthorizationFailed};
    let deadline = Instant::now() + STARTUP_PATIENCE;
    let may_pass = |error: &KafkaError| {
        !matches!(error.rdkafka_error_code(), Some(TopicAuthorizationFailed | GroupAuthorizationFailed))
    };
    loop {
        match request() {
            Err(error) if may_pass(&error) && Instant::now() < deadline => std::thread::sleep(RETRY_INTERVAL),
            outcome => return outcome.map_err(|error| Error::at(topic, error)),
        }
    }
}

/// Passes over the errors from which librdkafka recovers by itself; the listener has logged them.
///
/// Among them are a refusal of the group, which reading does not need, and a topic that one broker does not know.
pub(super) fn endure(topic: &Topic, error: KafkaError) -> Result<(), Error> {
    use RDKafkaErrorCode as Code;
    match (&error, error.rdkafka_error_code()) {
        (_, Some(Code::AutoOffsetReset)) => Err(Error::at(topic, RECORDS_LOST)),
        (KafkaError::MessageConsumptionFatal(_), _)
        | (_, Some(Code::TopicAuthorizationFailed))
        // librdkafka would skip such a batch, or fetch it for ever.
        | (_, Some(Code::BadCompression | Code::BadMessage | Code::NotImplemented | Code::MessageSizeTooLarge)) => {
            Err(Error::at(topic, error))
        }
        _ => Ok(()),
    }
}

/// The topic's partition count, or why there is none. Fails if no broker answers in time.
pub(super) fn count_partitions(
    client: &Client<Listener>,
    topic: &Topic,
    patience: Duration,
) -> Result<Result<u32, RDKafkaErrorCode>, KafkaError> {
    let metadata = client.fetch_metadata(Some(&topic.name), patience)?;
    let found = metadata.topics().iter().find(|found| found.name() == topic.name);
    Ok(match found.map(|found| (found.error(), found.partitions().len())) {
        Some((Some(error), _)) => Err(error.into()),
        Some((None, partitions @ 1..)) => Ok(partitions as u32),
        _ => Err(RDKafkaErrorCode::UnknownTopicOrPartition),
    })
}

/// The topic's partition count at start-up. `poll` must deliver the client's queued errors.
pub(super) fn find_topic(client: &Client<Listener>, topic: &Topic, poll: impl Fn()) -> Result<u32, Error> {
    let deadline = Instant::now() + STARTUP_PATIENCE;
    loop {
        let cause = match count_partitions(client, topic, STARTUP_PATIENCE) {
            Ok(Ok(partitions)) => return Ok(partitions),
            // A topic that has only just been created has no leader yet.
            Ok(Err(RDKafkaErrorCode::LeaderNotAvailable)) if Instant::now() < deadline => {
                std::thread::sleep(RETRY_INTERVAL);
                continue;
            }
            Ok(Err(RDKafkaErrorCode::UnknownTopicOrPartition)) => {
                format!("the topic `{}` does not exist", topic.name)
            }
            Ok(Err(code)) => format!("cannot use the topic: {code}"),
            Err(error) => {
                // A consumer's poll returns at each error, and the first may say only that all are down.
                (0..3).for_each(|_| poll());
                let detail = client.context().trouble().unwrap_or_else(|| error.to_string());
                format!("no broker answered within {} s: {detail}", STARTUP_PATIENCE.as_secs())
            }
        };
        return Err(Error::at(topic, cause));
    }
}
