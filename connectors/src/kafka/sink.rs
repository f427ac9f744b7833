//! Produces records to a topic, and checks that each one arrived.

use std::fs::File;
use std::time::{Duration, Instant};

use rdkafka::error::RDKafkaErrorCode as Code;
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};

use super::client::{self, Listener};
use super::receipts::Receipts;
use crate::Error;
use crate::endpoint::Topic;
use crate::sink::{Label, Position, Sink, SinkOptions, Stopping};

/// How long a run that was told to stop still waits for the broker.
const STOP_PATIENCE: Duration = Duration::from_secs(10);
const POLL_INTERVAL: Duration = Duration::from_millis(5);

const DEFAULTS: [(&str, &str); 4] = [
    // Retries then neither repeat nor reorder records.
    ("enable.idempotence", "true"),
    // A key lands in the partition that Java clients would choose.
    ("partitioner", "murmur2_random"),
    ("linger.ms", "1"),
    // An outage is ridden out, however long.
    ("message.timeout.ms", "0"),
];

struct TopicSink {
    topic: Topic,
    producer: BaseProducer<Listener>,
    stopping: Stopping,
    give_up_at: Option<Instant>,
    /// `None` if the run keeps no state.
    receipts: Option<Receipts>,
}

pub(crate) fn open_sink(topic: &Topic, options: SinkOptions<'_>) -> Result<Box<dyn Sink>, Error> {
    // Idempotence needs every replica's acknowledgement, so a user's own `acks` turns it off.
    let own_acks = options.kafka.iter().any(|setting| setting.key.ends_with("acks"));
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
        receipts,
    }))
}

impl TopicSink {
    /// Takes in delivery reports for `duration`, and fails if a record was lost.
    fn poll(&mut self, duration: Duration) -> Result<(), Error> {
        self.producer.poll(duration);
        match self.producer.context().undelivered.get() {
            Some(cause) => Err(Error::at(&self.topic, format_args!("a record was not delivered: {cause}"))),
            None => Ok(()),
        }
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
            match self.producer.send(record).map_err(|(error, _)| error.rdkafka_error_code().ok_or(error)) {
                // One report out for each record in, so that reports never pile up.
                Ok(()) => return self.poll(Duration::ZERO),
                Err(Ok(Code::QueueFull)) if self.producer.in_flight_count() > 0 => self.wait_for_broker()?,
                Err(Ok(Code::QueueFull | Code::MessageSizeTooLarge)) => {
                    return Err(Error::TooLarge(payload.len()));
                }
                Err(error) => {
                    let cause = error.map_or_else(|error| error.to_string(), |code| code.to_string());
                    return Err(Error::at(
                        &self.topic,
                        format_args!("cannot send {} bytes: {cause}", payload.len()),
                    ));
                }
            }
        }
    }

    fn flush(&mut self) -> Result<(), Error> {
        // A poll takes one report, and the count includes reports that wait to be taken.
        loop {
            let before = self.producer.in_flight_count();
            self.poll(Duration::ZERO)?;
            if self.producer.in_flight_count() >= before {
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
