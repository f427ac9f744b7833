//! Exactly-once delivery, by reading the topic back.
//!
//! Each record carries a *stamp* in a header, which is the same if a second run produces the record
//! again. A resumed run reads the stamps past its checkpoint, and leaves those records out. Readers
//! see each answer at once, which with transactions they would only at the next checkpoint.

use std::collections::{BTreeMap, HashMap};
use std::hash::{BuildHasher, RandomState};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};

use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::message::{BorrowedMessage, Header, Headers, Message, OwnedHeaders};
use rdkafka::{Offset, TopicPartitionList};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::client::{self, Listener, POLL_PATIENCE};
use crate::Error;
use crate::endpoint::{KafkaSetting, Topic};
use crate::sink::{Label, Position, SinkOptions};

const HEADER: &str = "streamlsh";

/// A live run does not produce every record again, such as each change of a standing answer.
const FORGOTTEN_AFTER: Duration = Duration::from_secs(3600);

pub(super) struct Receipts {
    writer: u64,
    /// Where the partitions ended when the sink was opened.
    ends: BTreeMap<i32, i64>,
    ahead: HashMap<u64, u32>,
    opened: Instant,
}

impl Receipts {
    pub(super) fn collect(topic: &Topic, options: &SinkOptions<'_>) -> Result<Self, Error> {
        // Or another writer's open transaction would hide all that came after it.
        let everything = KafkaSetting { key: "isolation.level".into(), value: "read_uncommitted".into() };
        let consumer =
            client::consumer(topic, options.buffer_bytes, &[options.kafka, &[everything]].concat())?;
        let mut receipts = Self {
            writer: RandomState::new().hash_one(()),
            ends: BTreeMap::new(),
            ahead: HashMap::new(),
            opened: Instant::now(),
        };
        let mut unread = TopicPartitionList::new();
        for partition in
            0..client::find_topic(consumer.client(), topic, || _ = consumer.poll(POLL_PATIENCE))? as i32
        {
            let held = client::offsets(&consumer, topic, partition)?;
            receipts.ends.insert(partition, held.end);
            let Some(Position::Topic { ends, .. }) = &options.resume else { continue };
            let saved = ends.get(&partition).copied().unwrap_or(held.start);
            if saved < held.start {
                tracing::warn!(
                    "{topic}: partition {partition} has lost its records since the checkpoint, so some may come twice"
                );
            }
            if saved.max(held.start) < held.end {
                let start = Offset::Offset(saved.max(held.start));
                unread
                    .add_partition_offset(&topic.name, partition, start)
                    .map_err(|error| Error::at(topic, error))?;
            }
        }
        if let Some(Position::Topic { writer, ahead, .. }) = &options.resume {
            (receipts.writer, receipts.ahead) = (*writer, ahead.iter().copied().collect());
            receipts.read_back(&consumer, &unread, topic, options)?;
        }
        Ok(receipts)
    }

    fn read_back(
        &mut self,
        consumer: &BaseConsumer<Listener>,
        partitions: &TopicPartitionList,
        topic: &Topic,
        options: &SinkOptions<'_>,
    ) -> Result<(), Error> {
        consumer.assign(partitions).map_err(|error| Error::at(topic, error))?;
        let mut unread: Vec<_> = partitions.elements().iter().map(|element| element.partition()).collect();
        while !unread.is_empty() {
            if (options.stopping)() {
                return Err(Error::at(topic, "stopped while reading back what was written before"));
            }
            match consumer.poll(POLL_PATIENCE) {
                Some(Ok(message)) if message.offset() < self.ends[&message.partition()] => {
                    self.stamp_of(&message)
                        .into_iter()
                        .for_each(|stamp| *self.ahead.entry(stamp).or_default() += 1);
                }
                Some(Ok(message)) => unread.retain(|&partition| partition != message.partition()),
                Some(Err(KafkaError::PartitionEOF(ended))) => unread.retain(|&partition| partition != ended),
                // The topic was there a moment ago, so this is no stale reply.
                Some(Err(
                    error @ KafkaError::MessageConsumption(RDKafkaErrorCode::UnknownTopicOrPartition),
                )) => {
                    return Err(Error::at(topic, error));
                }
                Some(Err(error)) => client::endure(topic, error)?,
                None => {}
            }
        }
        Ok(())
    }

    fn stamp_of(&self, message: &BorrowedMessage<'_>) -> Option<u64> {
        let headers = message.headers().filter(|headers| headers.count() == 1)?;
        // rdkafka panics on a header whose name is not UTF-8, which another writer's may be.
        let header = catch_unwind(AssertUnwindSafe(|| headers.try_get(0))).ok()??;
        let value = str::from_utf8(header.value.filter(|_| header.key == HEADER)?).ok()?;
        let value = u128::from_str_radix(value, 16).ok()?;
        ((value >> 64) as u64 == self.writer).then_some(value as u64)
    }

    /// The headers to send a record with, or `None` if the topic has it already.
    pub(super) fn stamp(&mut self, Label { key, turn }: Label<'_>, record: &[u8]) -> Option<OwnedHeaders> {
        let stamp = match turn {
            Some(turn) => xxh3_64_with_seed(key.unwrap_or("").as_bytes(), turn as u64),
            None => xxh3_64(record),
        };
        if let Some(count @ 1..) = self.ahead.get_mut(&stamp) {
            *count -= 1;
            return None;
        }
        let value = format!("{:016x}{stamp:016x}", self.writer);
        Some(OwnedHeaders::new_with_capacity(1).insert(Header { key: HEADER, value: Some(&value) }))
    }

    /// `delivered` has the offset after the last record that each partition has had from this run.
    pub(super) fn position(&mut self, delivered: BTreeMap<i32, i64>) -> Position {
        let is_recent = self.opened.elapsed() < FORGOTTEN_AFTER;
        self.ahead.retain(|_, &mut count| count > 0 && is_recent);
        self.ahead.shrink_to_fit();
        self.ends.extend(delivered);
        let ahead = self.ahead.iter().map(|(&stamp, &count)| (stamp, count)).collect();
        Position::Topic { writer: self.writer, ends: self.ends.clone(), ahead }
    }
}
