//! What consumers and producers share: settings, error reports and finding a topic.

use std::sync::{Mutex, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use rdkafka::client::{Client, ClientContext};
use rdkafka::config::{ClientConfig, FromClientConfigAndContext, RDKafkaLogLevel};
use rdkafka::consumer::ConsumerContext;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::producer::{DeliveryResult, ProducerContext};

use crate::Error;
use crate::endpoint::{KafkaSetting, Topic};

/// How long a broker has to answer at start-up.
pub(super) const STARTUP_PATIENCE: Duration = Duration::from_secs(10);

/// An outage repeats its errors many times a second.
const QUIET_BETWEEN_WARNINGS: Duration = Duration::from_secs(10);

/// Hears what librdkafka reports from its own threads.
#[derive(Default)]
pub(super) struct Listener {
    /// The latest connection error, which says more than the timeout that follows from it.
    trouble: Mutex<Option<String>>,
    warned: Mutex<Option<Instant>>,
    /// Why the first lost record was lost.
    pub(super) undelivered: OnceLock<String>,
}

impl Listener {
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
        if let Err((error, _)) = report {
            self.undelivered.get_or_init(|| error.to_string());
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
    for &(key, value) in defaults {
        config.set(key, value);
    }
    for setting in settings {
        config.set(&setting.key, &setting.value);
    }
    config.create_with_context(Listener::default()).map_err(|error| match error {
        // This error would print the value, which may be a password under a mistyped key.
        KafkaError::ClientConfig(_, cause, key, _) => Error::at(format_args!("--kafka {key}"), cause),
        error => Error::at(topic, error),
    })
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
                std::thread::sleep(Duration::from_millis(100));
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
