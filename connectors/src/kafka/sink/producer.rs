//! Wraps librdkafka's producer. Its waits last through an outage, log warnings meanwhile, and end soon after
//! the run is stopped.

use std::sync::Arc;
use std::time::{Duration, Instant};

use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::message::{Header, OwnedHeaders};
use rdkafka::producer::{BaseProducer, BaseRecord, Producer as _};

use crate::Error;
use crate::endpoint::Topic;
use crate::kafka::client::{Config, not_authorized};
use crate::kafka::context::{Context, WARNING_INTERVAL};
use crate::record::envelope::Envelope;
use crate::sink::{SinkOptions, Stopping};

/// How long a run that was told to stop still waits for the broker.
const STOP_TIMEOUT: Duration = Duration::from_secs(10);

/// A wait for delivery reports sleeps for an eighth of the time that it has taken so far, within these
/// bounds.
const SHORTEST_SLEEP: Duration = Duration::from_micros(100);
const LONGEST_SLEEP: Duration = Duration::from_millis(5);

pub(super) const JAVA_PARTITIONER: &str = "murmur2_random";

const DEFAULTS: [(&str, &str); 5] = [
    // A key lands in the partition that Java clients would choose.
    ("partitioner", JAVA_PARTITIONER),
    ("linger.ms", "1"),
    // A batch that is over the topic's own limit is lost whole, however small its records.
    ("batch.size", "65536"),
    // Wait out an outage, however long it lasts.
    ("message.timeout.ms", "0"),
    // The sink limits the size of answers itself. Only the broker knows the limit for records that are passed
    // on.
    ("message.max.bytes", "1000000000"),
];

/// The default `transaction.timeout.ms`, which is a compromise. A longer outage fails the run. But a
/// transaction that a crash leaves open blocks the topic's readers for this long, unless the job is
/// restarted.
const TRANSACTION_TIMEOUT_MS: &str = "300000";

/// Added to librdkafka's queue limit, so that the largest record that a source accepts fits in any buffer.
const QUEUE_KILOBYTES: usize = (streamlsh_core::base::bounds::MAX_RECORD_BYTES >> 10) + 1024;

/// A producer for one topic, which bounds the memory of its undelivered records.
pub(super) struct Producer {
    pub(super) topic: Topic,
    pub(super) client: BaseProducer<Context>,
    pub(super) stopping: Stopping,
    /// The estimated memory of the records sent since the last time that none was in flight.
    unconfirmed: usize,
    /// When `unconfirmed` exceeds this, sending waits for all delivery reports.
    max_unconfirmed: usize,
    /// When to stop waiting for the broker, once the run has been stopped. Any delivery report clears it.
    give_up_at: Option<Instant>,
    /// The number of delivery reports at the last poll.
    reports_seen: u64,
    /// When the producer was last idle, got a delivery report, or warned of a delay.
    waiting_since: Instant,
}

/// Whether the producer is to be idempotent. That needs every replica's acknowledgement, so unless the user
/// sets `enable.idempotence`, any `acks` other than `all` turns it off.
pub(super) fn is_idempotent(options: &SinkOptions<'_>) -> bool {
    let is = |key, values: &[&str]| {
        options.kafka.get(key).map(|value| values.contains(&&*value.to_ascii_lowercase()))
    };
    is("enable.idempotence", &["true", "t", "1"]).or(is("acks", &["all", "-1"])).unwrap_or(true)
}

impl Producer {
    pub(super) fn new(
        topic: &Topic,
        options: &SinkOptions<'_>,
        transactional_id: Option<&str>,
    ) -> Result<Self, Error> {
        let mut config = Config::new(topic, &options.kafka).or(&DEFAULTS).or(&[
            // Retries then neither repeat nor reorder records.
            ("enable.idempotence", &is_idempotent(options).to_string()),
            ("queue.buffering.max.kbytes", &(QUEUE_KILOBYTES + (options.buffer_bytes >> 10)).to_string()),
        ]);
        if let Some(id) = transactional_id {
            // librdkafka refuses a message timeout above the transaction timeout, so raise the latter to
            // match.
            let own = options
                .kafka
                .get("message.timeout.ms")
                .filter(|own| own.parse::<u32>().ok() > TRANSACTION_TIMEOUT_MS.parse().ok());
            config = config
                .with(&[("transactional.id", id)])
                .or(&[("transaction.timeout.ms", own.unwrap_or(TRANSACTION_TIMEOUT_MS))]);
        }
        let client: BaseProducer<Context> = config.create()?;
        let mut producer = Self {
            topic: topic.clone(),
            client,
            stopping: Arc::clone(&options.stopping),
            unconfirmed: 0,
            max_unconfirmed: options.buffer_bytes / 2,
            give_up_at: None,
            reports_seen: 0,
            waiting_since: Instant::now(),
        };
        // The poll runs the callback that supplies a token. Fetching the topic's metadata here saves the
        // first record from waiting for it.
        producer.poll();
        let _ = producer.client.client().fetch_metadata(Some(&topic.name), Duration::from_secs(1));
        Ok(producer)
    }

    pub(super) fn context(&self) -> Arc<Context> {
        Arc::clone(self.client.context())
    }

    /// Queues a record, waiting for room if need be. If librdkafka refuses the record, [`Producer::check`]
    /// reports that.
    pub(super) fn send(&mut self, message: &Envelope) -> Result<(), Error> {
        if self.unconfirmed > self.max_unconfirmed {
            self.await_reports()?;
        }
        self.unconfirmed += 2 * message.size();
        loop {
            let add = |headers: OwnedHeaders, (key, value): &(String, Option<Vec<u8>>)| {
                headers.insert(Header { key, value: value.as_deref() })
            };
            let record = BaseRecord::<[u8], [u8]> {
                key: message.key.as_deref(),
                payload: message.value.as_deref(),
                timestamp: message.timestamp,
                partition: message.partition,
                headers: (!message.headers.is_empty())
                    .then(|| message.headers.iter().fold(OwnedHeaders::new(), add)),
                ..BaseRecord::to(&self.topic.name)
            };
            let Err((error, _)) = self.client.send(record) else { return Ok(()) };
            if error.rdkafka_error_code() != Some(Code::QueueFull) || self.client.in_flight_count() == 0 {
                self.poll();
                self.client.context().state().delivery_error.get_or_insert(error);
                return Ok(());
            }
            self.await_reports()?;
        }
    }

    /// Processes the delivery reports that have come, and serves the other callbacks.
    pub(super) fn poll(&mut self) {
        // Each poll serves one event, and the in-flight count includes unserved events. So poll until neither
        // that count nor the callback count moves.
        loop {
            let (before, callback_count) =
                (self.client.in_flight_count(), self.client.context().callback_count());
            self.client.poll(Duration::ZERO);
            if self.client.in_flight_count() >= before
                && self.client.context().callback_count() == callback_count
            {
                break;
            }
        }
        let reports = self.client.context().state().reports;
        let is_idle = self.client.in_flight_count() == 0;
        if is_idle {
            self.unconfirmed = 0;
        }
        if is_idle || reports > self.reports_seen {
            self.reports_seen = reports;
            self.waiting_since = Instant::now();
            self.give_up_at = None;
        } else if self.waiting_since.elapsed() >= WARNING_INTERVAL {
            // librdkafka silently retries a partition that cannot take records.
            tracing::warn!(
                "{}: still waiting to deliver; a partition may lack a leader or replicas",
                self.topic
            );
            self.waiting_since = Instant::now();
        }
    }

    /// Returns once every record has been delivered, or one has failed.
    pub(super) fn await_reports(&mut self) -> Result<(), Error> {
        let started = Instant::now();
        loop {
            self.poll();
            if self.client.in_flight_count() == 0 || self.client.context().state().delivery_error.is_some() {
                return Ok(());
            }
            check_stop(&self.topic, &self.stopping, &mut self.give_up_at)?;
            std::thread::sleep((started.elapsed() / 8).clamp(SHORTEST_SLEEP, LONGEST_SLEEP));
        }
    }

    /// Fails if any record could not be delivered.
    pub(super) fn check(&self) -> Result<(), Error> {
        let error = self.client.context().state().delivery_error.clone();
        match error {
            Some(error) => Err(self.explain(&error)),
            None => Ok(()),
        }
    }

    /// Turns a delivery error into a message that says what the user can do about it.
    pub(super) fn explain(&self, error: &KafkaError) -> Error {
        // After a fatal error, delivery reports say only that records were purged, so prefer the fatal error.
        let cause = match (self.client.client().fatal_error(), error.rdkafka_error_code()) {
            (_, Some(Code::TopicAuthorizationFailed)) => return not_authorized("Write", &self.topic),
            (Some((Code::Fenced | Code::InvalidProducerEpoch | Code::ProducerFenced, _)), _) | (_, Some(Code::Fenced)) => {
                "another run has taken this state and sink over, or an outage outlasted transaction.timeout.ms".into()
            }
            (Some((_, cause)), _) => format!("{cause}; if it is idempotence that is refused, set enable.idempotence=false"),
            (None, Some(Code::MessageSizeTooLarge)) => {
                format!("{error}; raise the topic's max.message.bytes, or for answers set message.max.bytes to it")
            }
            (None, Some(Code::InvalidRecord)) => format!("{error}; a compacted topic takes only records with keys"),
            (None, _) => error.to_string(),
        };
        Error::at(&self.topic, format_args!("a record was not delivered: {cause}"))
    }
}

/// Whether the run was stopped more than [`STOP_TIMEOUT`] ago. The first call after the stop starts that
/// timer, in `give_up_at`.
pub(super) fn is_stop_overdue(stopping: &Stopping, give_up_at: &mut Option<Instant>) -> bool {
    stopping() && Instant::now() > *give_up_at.get_or_insert_with(|| Instant::now() + STOP_TIMEOUT)
}

/// Fails if [`is_stop_overdue`].
pub(super) fn check_stop(
    topic: &Topic,
    stopping: &Stopping,
    give_up_at: &mut Option<Instant>,
) -> Result<(), Error> {
    if is_stop_overdue(stopping, give_up_at) {
        let seconds = STOP_TIMEOUT.as_secs();
        return Err(Error::at(
            topic,
            format_args!("records were still undelivered {seconds} s after the run was stopped"),
        ));
    }
    Ok(())
}
