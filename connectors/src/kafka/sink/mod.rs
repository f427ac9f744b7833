//! Produces records to a topic. With a state, each gets there once, through any crash.
//!
//! A resumed run leaves out what the topic already has, which it learns by reading it back
//! ([`receipts`]). That holds only if the earlier run can write no more, so records go in short
//! [`transactions`], and a new run fences the old.

mod producer;
mod read_back;
mod receipts;
mod transactions;

use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use self::producer::Producer;
use self::receipts::Receipts;
use self::transactions::Transactions;
use super::client::Config;
use super::context::Context;
use super::lookup::Lookup;
use crate::Error;
use crate::endpoint::{Topic, TopicId};
use crate::message::Envelope;
use crate::sink::{RecordLabel, Sink, SinkOptions, SinkPosition, TopicPosition};

/// librdkafka's default for `message.max.bytes`, which is just under a broker's default limit.
const MAX_ANSWER_BYTES: usize = 1_000_000;

/// At least what a record's framing and its stamp take.
const RECORD_OVERHEAD: usize = 192;

enum DeliveryMode {
    Direct(Producer),
    Fenced(Transactions),
}

struct TopicSink {
    delivery: DeliveryMode,
    context: Arc<Context>,
    max_answer_bytes: usize,
    /// `None` if the run keeps no state.
    receipts: Option<Receipts>,
}

pub(crate) fn open_sink(topic: &Topic, options: SinkOptions<'_>) -> Result<Box<dyn Sink>, Error> {
    let lookup = Lookup::uncommitted(topic, Config::new(topic, &options.kafka))?;
    let partitions = lookup.connect()?.len() as u32;
    let id = lookup.cluster_id().map(|cluster| TopicId { cluster, name: topic.name.clone() });
    if id.is_some_and(|id| options.sources.contains(&id)) {
        return Err(Error::Usage(format!(
            "{topic} is both read and written, under different names for its brokers"
        )));
    }
    let resumed =
        if let Some(SinkPosition::Topic(position)) = &options.resume { Some(position) } else { None };
    let fresh = || TopicPosition { writer: RandomState::new().hash_one(()), ..TopicPosition::default() };
    let mut position = resumed.cloned().unwrap_or_else(fresh);
    // Before the topic is read back, so that nothing can be added to what is found there.
    let fenced = transactions::fence(topic, &options, &position)?;
    position.is_fenced = fenced.is_some();
    let receipts = if options.is_saved {
        Some(read_back::collect(&lookup, partitions, &options, position, resumed.is_some())?)
    } else {
        None
    };
    let (context, delivery) = match fenced {
        Some(producer) => {
            (producer.context(), DeliveryMode::Fenced(Transactions::start(producer, options.buffer_bytes)))
        }
        None => {
            let producer = Producer::new(topic, &options, None)?;
            (producer.context(), DeliveryMode::Direct(producer))
        }
    };
    let max_answer_bytes = options.kafka.get("message.max.bytes").and_then(|bytes| bytes.trim().parse().ok());
    Ok(Box::new(TopicSink {
        delivery,
        context,
        max_answer_bytes: max_answer_bytes.unwrap_or(MAX_ANSWER_BYTES),
        receipts,
    }))
}

impl TopicSink {
    fn deliver(&mut self, label: RecordLabel<'_>, mut message: Envelope) -> Result<(), Error> {
        if let Some(receipts) = &mut self.receipts
            && !receipts.stamp(label, &mut message)
        {
            return Ok(());
        }
        match &mut self.delivery {
            DeliveryMode::Direct(producer) => producer.send(&message).and_then(|()| producer.check()),
            DeliveryMode::Fenced(transactions) => transactions.push(message),
        }
    }
}

fn envelope_of(label: RecordLabel<'_>, record: &[u8]) -> Envelope {
    Envelope { key: label.key.map(Vec::from), value: Some(record.into()), ..Envelope::default() }
}

impl Sink for TopicSink {
    fn send(&mut self, label: RecordLabel<'_>, record: &[u8]) -> Result<(), Error> {
        if label.key.map_or(0, str::len) + record.len() + RECORD_OVERHEAD > self.max_answer_bytes {
            return Err(Error::TooLarge(record.len()));
        }
        self.deliver(label, envelope_of(label, record))
    }

    fn pass_on(
        &mut self,
        label: RecordLabel<'_>,
        record: &[u8],
        envelope: Option<Envelope>,
    ) -> Result<(), Error> {
        self.deliver(label, envelope.unwrap_or_else(|| envelope_of(label, record)))
    }

    fn differing_answers(&self) -> u64 {
        self.receipts.as_ref().map_or(0, Receipts::differing)
    }

    fn flush(&mut self) -> Result<(), Error> {
        match &mut self.delivery {
            DeliveryMode::Direct(producer) => {
                producer.poll();
                producer.check()
            }
            DeliveryMode::Fenced(transactions) => transactions.flush(),
        }
    }

    fn finish(&mut self) -> Result<(), Error> {
        match &mut self.delivery {
            DeliveryMode::Direct(producer) => producer.await_reports().and_then(|()| producer.check()),
            DeliveryMode::Fenced(transactions) => transactions.finish(),
        }
    }

    fn position(&mut self) -> Result<Option<(SinkPosition, Option<File>)>, Error> {
        let delivered = std::mem::take(&mut self.context.state().delivered);
        Ok(self.receipts.as_mut().map(|receipts| (SinkPosition::Topic(receipts.position(delivered)), None)))
    }
}
