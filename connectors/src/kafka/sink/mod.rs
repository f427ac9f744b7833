//! Writes records to a topic. If the run keeps a state, each record gets there exactly once, through any
//! crash.
//!
//! Records are sent as soon as they are ready, without waiting for a checkpoint. So after a crash, the topic
//! has records that the resumed run will produce again. Three parts keep it from repeating them:
//!
//! 1. [`transactions`] *fences* the earlier runs: the broker refuses any further write from them. Only a
//!    transactional producer can be fenced, so records are written in short transactions, which are unrelated
//!    to checkpoints.
//! 2. [`read_back`] then reads what the topic has received since the checkpoint.
//! 3. [`receipts`] stamps each outgoing record with a header, and drops the records whose stamps were read
//!    back.
//!
//! [`open_sink`] takes the first two steps, and [`TopicSink`] the third. A checkpoint saves the offsets to
//! read back from, and the receipts that are still unused.
//!
//! In a cluster, process 0 takes the first two steps for all. It then [divides](crate::sink::division) the topic and
//! the receipts, and each process stamps and sends the records of its own partitions.
//!
//! The [`producer`] does the sending. Without transactions the sink calls it directly: steps 2 and 3 still
//! apply, but an earlier run is not fenced. Without a state, none of the three applies.

mod producer;
mod read_back;
mod receipts;
mod transactions;

use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use self::producer::{JAVA_PARTITIONER, Producer};
use self::receipts::Receipts;
use self::transactions::Transactions;
use super::client::Config;
use super::context::Context;
use super::lookup::Lookup;
use crate::Error;
use crate::endpoint::{Topic, TopicId};
use crate::record::envelope::Envelope;
use crate::sink::division::{PartitionHash, TopicDivision, TopicShare};
use crate::sink::{OriginalParts, RecordLabel, Sink, SinkOptions, SinkPosition, TopicPosition};

/// librdkafka's default for `message.max.bytes`, which is just under a broker's default limit.
const MAX_ANSWER_BYTES: usize = 1_000_000;

/// An upper bound on the bytes that Kafka's framing and the stamp header add to a record.
const RECORD_OVERHEAD: usize = 192;

/// How records reach the topic.
enum DeliveryMode {
    /// Without transactions, from the caller's thread.
    Direct(Producer),
    /// In transactions, from a thread of their own.
    Fenced(Transactions),
}

/// The [`Sink`] for a topic.
struct TopicSink {
    delivery: DeliveryMode,
    /// The producer's context, which collects the offsets of delivered records.
    context: Arc<Context>,
    max_answer_bytes: usize,
    /// `None` if the run keeps no state.
    receipts: Option<Receipts>,
    /// Set if several processes write the topic, or are to.
    division: Option<TopicDivision>,
}

/// Connects to a topic. If the run keeps a state, this fences earlier runs and reads back what they wrote.
pub(crate) fn open_sink(topic: &Topic, mut options: SinkOptions<'_>) -> Result<Box<dyn Sink>, Error> {
    if let Some(TopicShare { division, process, position }) = options.share.take() {
        let fence = |position| transactions::fence(topic, &options, position, process);
        let fenced =
            position.as_ref().filter(|position| position.is_fenced).map(fence).transpose()?.flatten();
        let receipts = position.map(|position| Receipts::new(position, process));
        return TopicSink::start(topic, &options, fenced, receipts, Some(division));
    }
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
    // Fence before reading back, so that an earlier run cannot add records after the topic has been read.
    let fenced = transactions::fence(topic, &options, &position, 0)?;
    position.is_fenced = fenced.is_some();
    if position.is_fenced {
        transactions::fence_others(topic, &options, &position)?;
    }
    // Only the default partitioner's choice is known here.
    let is_divided = options.processes.min(partitions as usize) > 1
        && options.kafka.get("partitioner").is_none_or(|partitioner| partitioner == JAVA_PARTITIONER);
    let processes = if is_divided { options.processes.min(partitions as usize) } else { 1 };
    for process in 1..processes {
        position.sent_by_others.entry(process).or_default();
    }
    let receipts = if options.is_saved {
        Some(read_back::collect(&lookup, partitions, &options, position, resumed.is_some())?)
    } else {
        None
    };
    TopicSink::start(
        topic,
        &options,
        fenced,
        receipts,
        is_divided.then_some(TopicDivision { partitions, processes }),
    )
}

impl TopicSink {
    /// Writes with the `fenced` producer, or without transactions if there is none.
    fn start(
        topic: &Topic,
        options: &SinkOptions<'_>,
        fenced: Option<Producer>,
        receipts: Option<Receipts>,
        division: Option<TopicDivision>,
    ) -> Result<Box<dyn Sink>, Error> {
        let (context, delivery) = match fenced {
            Some(producer) => (
                producer.context(),
                DeliveryMode::Fenced(Transactions::start(producer, options.buffer_bytes)),
            ),
            None => {
                let producer = Producer::new(topic, options, None)?;
                (producer.context(), DeliveryMode::Direct(producer))
            }
        };
        let given = options.kafka.get("message.max.bytes").and_then(|bytes| bytes.trim().parse().ok());
        let max_answer_bytes = given.unwrap_or(MAX_ANSWER_BYTES);
        Ok(Box::new(Self { delivery, context, max_answer_bytes, receipts, division }))
    }

    /// Sends a message, unless an earlier run has already delivered it.
    fn deliver(&mut self, label: RecordLabel<'_>, mut message: Envelope) -> Result<(), Error> {
        if let Some(receipts) = &mut self.receipts
            && !receipts.stamp(label, &mut message)
        {
            return Ok(());
        }
        if let Some(division) = self.division.filter(|_| message.key.is_none()) {
            // librdkafka would choose among all partitions, and not only this process's.
            let hash = PartitionHash::of(None, || label.stamp(message.value.as_deref()));
            message.partition = Some(division.partition_of(hash) as i32);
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
        original: OriginalParts,
    ) -> Result<(), Error> {
        self.deliver(
            label,
            original.envelope.map_or_else(|| envelope_of(label, record), |envelope| *envelope),
        )
    }

    fn divide(&mut self) -> Option<(TopicDivision, Vec<TopicShare>)> {
        let division =
            self.division.filter(|_| self.receipts.as_ref().is_none_or(Receipts::can_be_divided))?;
        let share = |process| {
            let position = self.receipts.as_mut().map(|receipts| receipts.split_off(division, process));
            TopicShare { division, process, position }
        };
        Some((division, (1..division.processes).map(share).collect()))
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
