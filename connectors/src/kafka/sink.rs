//! Produces records to a topic, and checks that each one arrived.

use std::time::{Duration, Instant};

use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};

use super::client::{self, Listener};
use crate::Error;
use crate::endpoint::{KafkaSetting, Topic};
use crate::sink::{Sink, Stopping};

/// How long a run that was told to stop still waits for the broker.
const STOP_PATIENCE: Duration = Duration::from_secs(10);
const POLL_INTERVAL: Duration = Duration::from_millis(5);

const DEFAULTS: [(&str, &str); 5] = [
    // Retries then neither repeat nor reorder records.
    ("enable.idempotence", "true"),
    // A key lands in the partition that Java clients would choose.
    ("partitioner", "murmur2_random"),
    ("linger.ms", "1"),
    ("queue.buffering.max.kbytes", "16384"),
    ("queue.buffering.max.messages", "20000"),
];

struct TopicSink {
    topic: Topic,
    producer: BaseProducer<Listener>,
    stopping: Stopping,
    give_up_at: Option<Instant>,
}

pub(crate) fn open_sink(
    topic: &Topic,
    settings: &[KafkaSetting],
    stopping: Stopping,
) -> Result<Box<dyn Sink>, Error> {
    // Idempotence needs every replica's acknowledgement, so a user's own `acks` turns it off.
    let own_acks = settings.iter().any(|setting| setting.key.ends_with("acks"));
    let producer: BaseProducer<Listener> =
        client::create(topic, &DEFAULTS[usize::from(own_acks)..], settings)?;
    client::find_topic(producer.client(), topic, || producer.poll(POLL_INTERVAL))?;
    Ok(Box::new(TopicSink { topic: topic.clone(), producer, stopping, give_up_at: None }))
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
        self.poll(POLL_INTERVAL)
    }
}

impl Sink for TopicSink {
    fn send(&mut self, key: Option<&str>, payload: &[u8]) -> Result<(), Error> {
        loop {
            let record = BaseRecord { key, ..BaseRecord::to(&self.topic.name).payload(payload) };
            match self.producer.send(record).map_err(|(error, _)| error) {
                // One report out for each record in, so that reports never pile up.
                Ok(()) => return self.poll(Duration::ZERO),
                Err(KafkaError::MessageProduction(RDKafkaErrorCode::QueueFull)) => self.wait_for_broker()?,
                Err(KafkaError::MessageProduction(RDKafkaErrorCode::MessageSizeTooLarge)) => {
                    return Err(Error::TooLarge(payload.len()));
                }
                Err(error) => {
                    return Err(Error::at(
                        &self.topic,
                        format_args!("cannot send {} bytes: {error}", payload.len()),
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
}
