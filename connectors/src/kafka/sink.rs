//! Produces records to a topic, and checks that each one arrived.

use std::fs::File;
use std::time::{Duration, Instant};

use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};

use super::client::{self, Listener, QUIET_BETWEEN_WARNINGS};
use super::receipts::Receipts;
use crate::Error;
use crate::endpoint::Topic;
use crate::sink::{Label, Position, Sink, SinkOptions, Stopping};

/// How long a run that was told to stop still waits for the broker.
const STOP_PATIENCE: Duration = Duration::from_secs(10);
const POLL_INTERVAL: Duration = Duration::from_millis(5);

const DEFAULTS: [(&str, &str); 5] = [
    // Retries then neither repeat nor reorder records.
    ("enable.idempotence", "true"),
    // A key lands in the partition that Java clients would choose.
    ("partitioner", "murmur2_random"),
    ("linger.ms", "1"),
    // A batch that is over the topic's own limit is lost whole, however small its records.
    ("batch.size", "65536"),
    // An outage is ridden out, however long.
    ("message.timeout.ms", "0"),
];

struct TopicSink {
    topic: Topic,
    producer: BaseProducer<Listener>,
    stopping: Stopping,
    give_up_at: Option<Instant>,
    /// The delivery reports so far, and since when there has been no other though one is owed.
    last_heard: (u64, Instant),
    /// `None` if the run keeps no state.
    receipts: Option<Receipts>,
}

pub(crate) fn open_sink(topic: &Topic, options: SinkOptions<'_>) -> Result<Box<dyn Sink>, Error> {
    // Idempotence needs every replica's acknowledgement, so any other `acks` turns it off.
    let acks = options.kafka.iter().rfind(|setting| setting.key.ends_with("acks"));
    let own_acks = acks.is_some_and(|acks| !["all", "-1"].contains(&acks.value.as_str()));
    let [kilobytes, messages] =
        [(options.buffer_bytes >> 11).max(1024), options.buffer_bytes >> 10].map(|size| size.to_string());
    let sizes =
        [("queue.buffering.max.kbytes", kilobytes.as_str()), ("queue.buffering.max.messages", &messages)];
    let defaults = [&DEFAULTS[usize::from(own_acks)..], &sizes].concat();
    let producer: BaseProducer<Listener> = client::create(topic, &defaults, options.kafka)?;
    client::find_topic(producer.client(), topic, || producer.poll(POLL_INTERVAL))?;
    let receipts = options.is_saved.then(|| Receipts::collect(topic, &options)).transpose()?;
    Ok(Box::new(TopicSink {
        topic: topic.clone(),
        producer,
        stopping: options.stopping,
        give_up_at: None,
        last_heard: (0, Instant::now()),
        receipts,
    }))
}

impl TopicSink {
    /// Takes in delivery reports for `duration`, and fails if a record was lost.
    fn poll(&mut self, duration: Duration) -> Result<(), Error> {
        self.producer.poll(duration);
        self.producer.context().undelivered.get().map_or(Ok(()), |error| Err(self.explain(error)))
    }

    fn explain(&self, error: &KafkaError) -> Error {
        // After a fatal error, records say only that they were purged.
        let cause = match (self.producer.client().fatal_error(), error.rdkafka_error_code()) {
            (Some((_, cause)), _) => {
                format!("{cause}; if it is idempotence that is refused, set enable.idempotence=false")
            }
            (None, Some(Code::MessageSizeTooLarge)) => {
                format!("{error}; set message.max.bytes to the topic's max.message.bytes")
            }
            (None, _) => error.to_string(),
        };
        Error::at(&self.topic, format_args!("a record was not delivered: {cause}"))
    }

    /// librdkafka retries a partition that cannot take records without a word.
    fn warn_if_stuck(&mut self) {
        let reports = self.producer.context().reports();
        let is_waiting = self.producer.in_flight_count() > 0 && reports == self.last_heard.0;
        if is_waiting && self.last_heard.1.elapsed() < QUIET_BETWEEN_WARNINGS {
            return;
        }
        if is_waiting {
            tracing::warn!(
                "{}: still waiting to deliver; a partition may lack a leader or replicas",
                self.topic
            );
        }
        self.last_heard = (reports, Instant::now());
    }

    fn wait_for_broker(&mut self) -> Result<(), Error> {
        if (self.stopping)()
            && Instant::now() > *self.give_up_at.get_or_insert_with(|| Instant::now() + STOP_PATIENCE)
        {
            let cause = format!(
                "records were still undelivered {} s after the run was stopped",
                STOP_PATIENCE.as_secs()
            );
            return Err(Error::at(&self.topic, cause));
        }
        let before = self.producer.context().reports();
        self.poll(POLL_INTERVAL)?;
        self.warn_if_stuck();
        self.give_up_at.take_if(|_| self.producer.context().reports() > before);
        Ok(())
    }
}

impl Sink for TopicSink {
    fn send(&mut self, label: Label<'_>, payload: &[u8]) -> Result<(), Error> {
        let headers = match self.receipts.as_mut().map(|receipts| receipts.stamp(label, payload)) {
            Some(None) => return Ok(()),
            headers => headers.flatten(),
        };
        loop {
            let record = BaseRecord {
                key: label.key,
                headers: headers.clone(),
                ..BaseRecord::to(&self.topic.name).payload(payload)
            };
            // One report out for each record in, so that reports never pile up.
            let Err((error, _)) = self.producer.send(record) else { return self.poll(Duration::ZERO) };
            match error.rdkafka_error_code() {
                Some(Code::QueueFull) if self.producer.in_flight_count() > 0 => self.wait_for_broker()?,
                Some(Code::QueueFull | Code::MessageSizeTooLarge) => {
                    return Err(Error::TooLarge(payload.len()));
                }
                _ => return Err(self.explain(&error)),
            }
        }
    }

    fn flush(&mut self) -> Result<(), Error> {
        // A poll takes one report, and the count includes reports that wait to be taken.
        loop {
            let before = self.producer.in_flight_count();
            self.poll(Duration::ZERO)?;
            if self.producer.in_flight_count() >= before {
                self.warn_if_stuck();
                return Ok(());
            }
        }
    }

    fn finish(&mut self) -> Result<(), Error> {
        while self.producer.in_flight_count() > 0 {
            self.wait_for_broker()?;
        }
        self.flush()
    }

    fn position(&mut self) -> Result<Option<(Position, Option<File>)>, Error> {
        let delivered = self.producer.context().take_delivered();
        Ok(self.receipts.as_mut().map(|receipts| (receipts.position(delivered), None)))
    }
}
