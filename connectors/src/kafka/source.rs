//! Reads this process's share of a topic's partitions, each as a lane of its own.
//!
//! Partitions are assigned by number, not by a consumer group: the cluster's membership is fixed,
//! and a rebalance in mid-stream would break the order of time. Each has its own queue in
//! librdkafka, so one that is ahead waits there while the others catch up.

use std::ops::{Range, RangeInclusive};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rdkafka::consumer::base_consumer::PartitionQueue;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::KafkaError;
use rdkafka::message::{BorrowedMessage, Message};
use rdkafka::{Offset, TopicPartitionList};
use streamlsh_core::record::Action;
use streamlsh_core::time::Time;

use super::client::{self, Listener, POLL_PATIENCE, QUIET_BETWEEN_WARNINGS, RECORDS_LOST, endure};
use super::minder::{Finding, Watch, mind};
use super::start;
use crate::Error;
use crate::endpoint::Topic;
use crate::entry::{Entry, Role, wall_clock};
use crate::feed::{Event, Outlet};
use crate::message::{self, Messages};
use crate::source::{ReadOptions, Reader, Share, Source};

/// The memory for one partition: its share of the source's buffer, within these bounds.
const PARTITION_BYTES: RangeInclusive<usize> = 64 << 10..=4 << 20;

/// That is this many chunks, of which a few are under way while librdkafka holds the rest.
const CHUNKS: usize = 16;

struct Partition {
    number: u32,
    queue: PartitionQueue<Listener>,
    next: i64,
    /// The offset to stop at, under `--until-end`.
    end: Option<i64>,
    /// Whether the broker has had nothing more since the last message, and that is yet to be reported.
    at_end: bool,
    /// Since when it has owed a message or its end. librdkafka retries most errors of a fetch without a word.
    awaited: Option<Instant>,
}

/// Why a chunk ended.
#[derive(PartialEq)]
enum Pause {
    Full,
    Empty,
    Ended,
}

struct TopicReader {
    source: Source,
    topic: Topic,
    messages: Messages,
    share: Share,
    options: ReadOptions,
    chunk_bytes: usize,
    partitions: Vec<Partition>,
    consumer: Arc<BaseConsumer<Listener>>,
}

pub(crate) fn open_source(
    source: &Source,
    topic: &Topic,
    options: &ReadOptions,
    share: Share,
) -> Result<Reader, Error> {
    let messages = Messages::new(source, options)?;
    let bytes_for = |count: u32| {
        let each = source.buffer_bytes / (count as usize).div_ceil(share.processes);
        each.clamp(*PARTITION_BYTES.start(), *PARTITION_BYTES.end())
    };
    let mut consumer = client::consumer(topic, bytes_for(1), &options.kafka)?;
    let count = client::find_topic(consumer.client(), topic, || _ = consumer.poll(POLL_PATIENCE))?;
    if bytes_for(count) != bytes_for(1) {
        consumer = client::consumer(topic, bytes_for(count), &options.kafka)?;
    }
    let (source, topic, chunk_bytes) = (source.clone(), topic.clone(), bytes_for(count) / CHUNKS);
    let options =
        ReadOptions { until_end: options.until_end || source.role == Role::Objects, ..options.clone() };
    Ok(Box::new(move |outlet| {
        let consumer = Arc::new(consumer);
        let mut reader = TopicReader {
            source,
            topic,
            messages,
            share,
            options,
            chunk_bytes,
            partitions: Vec::new(),
            consumer,
        };
        reader.run(count, outlet).map_err(|error| reader.explain(error))
    }))
}

impl TopicReader {
    fn run(&mut self, mut count: u32, outlet: &mut Outlet) -> Result<(), Error> {
        self.assign(0..count, outlet)?;
        outlet.report(Event::Opened(
            self.partitions
                .iter()
                .map(|partition| (outlet.lane(partition.number), partition.next as u64))
                .collect(),
        ))?;
        let (sender, findings) = crossbeam_channel::unbounded();
        let (consumer, topic, wake) = (Arc::downgrade(&self.consumer), self.topic.clone(), outlet.waker());
        let watch = Watch { count, may_grow: !self.options.until_end, is_gauged: self.source.is_gauged };
        std::thread::spawn(move || {
            mind(&consumer, &topic, watch, |finding| {
                let _ = sender.send(finding);
                wake();
            });
        });
        while !(self.options.until_end && self.partitions.is_empty()) {
            for finding in findings.try_iter() {
                match finding {
                    Finding::Failure(failure) => return Err(failure),
                    Finding::End(number, end) => outlet.report(Event::Reaches(outlet.lane(number), end))?,
                    Finding::Nothing => {}
                    Finding::Partitions(grown) => {
                        tracing::info!("{} has grown to {grown} partitions", self.topic);
                        self.assign(count..grown, outlet)?;
                        count = grown;
                    }
                }
            }
            let more_waiting = self.read_round(outlet)?;
            outlet.wait(!more_waiting)?;
        }
        Ok(())
    }

    fn assign(&mut self, numbers: Range<u32>, outlet: &Outlet) -> Result<(), Error> {
        let failed = |error| Error::at(&self.topic, error);
        let (mut assignment, is_start_up) = (TopicPartitionList::new(), numbers.start == 0);
        for number in numbers.filter(|&number| self.share.reader_of(number) == self.share.process) {
            let (name, id) = (self.topic.name.as_str(), number as i32);
            // A partition that is added in mid-run is new, and needs no broker to say where it starts.
            let held = is_start_up.then(|| client::offsets(&self.consumer, &self.topic, id)).transpose()?;
            let end = held.as_ref().filter(|_| self.options.until_end).map(|held| held.end);
            let context = (&self.source, &self.topic, &self.options);
            let next =
                held.map_or(Ok(0), |held| start::first_offset(&self.consumer, context, number, held))?;
            // Split off before it is assigned, so that no message reaches the common queue.
            let queue = self.consumer.split_partition_queue(name, id);
            let mut queue =
                queue.ok_or_else(|| Error::at(&self.topic, format_args!("partition {number} is unknown")))?;
            queue.set_nonempty_callback(outlet.waker());
            assignment.add_partition_offset(name, id, Offset::Offset(next)).map_err(failed)?;
            self.partitions.push(Partition {
                number,
                queue,
                next,
                end,
                at_end: false,
                awaited: Some(Instant::now()),
            });
        }
        self.consumer.incremental_assign(&assignment).map_err(failed)
    }

    /// librdkafka says that records were lost, but not which.
    fn explain(&self, error: Error) -> Error {
        if !matches!(&error, Error::Failed { cause, .. } if cause == RECORDS_LOST) {
            return error;
        }
        let gap = |Partition { number, next, .. }: &Partition| {
            start::find_gap(&self.consumer, &self.topic, *number, *next)
        };
        self.partitions.iter().find_map(gap).unwrap_or(error)
    }

    /// Sends a chunk from each partition that has credit. Returns whether to go round again at once.
    fn read_round(&mut self, outlet: &mut Outlet) -> Result<bool, Error> {
        let mut again = false;
        for index in (0..self.partitions.len()).rev() {
            let number = self.partitions[index].number;
            if !outlet.has_credit(number) {
                continue;
            }
            let (entries, pause) = self.read_chunk(index)?;
            let had_records = !entries.is_empty();
            outlet.send(number, entries)?;
            if pause == Pause::Ended || (!had_records && self.partitions[index].at_end) {
                self.pass_markers(index, outlet)?;
            }
            match pause {
                // Drained is reported only with credit in hand, and so only from an empty chunk.
                Pause::Empty if !had_records && std::mem::take(&mut self.partitions[index].at_end) => {
                    outlet.report(Event::Drained(outlet.lane(number)))?;
                }
                Pause::Ended => {
                    outlet.report(Event::Ended(outlet.lane(number)))?;
                    self.partitions.swap_remove(index);
                }
                Pause::Empty | Pause::Full => {}
            }
            again |= had_records || pause == Pause::Ended;
        }
        Ok(again)
    }

    /// Or a partition that ends in a marker would never count as read to its end.
    fn pass_markers(&mut self, index: usize, outlet: &Outlet) -> Result<(), Error> {
        let Partition { number, next, end, .. } = &mut self.partitions[index];
        let positions = self.consumer.position().map_err(|error| Error::at(&self.topic, error))?;
        let position = positions.find_partition(&self.topic.name, *number as i32).map(|found| found.offset());
        match position.and_then(Offset::to_raw).map(|position| position.min(end.unwrap_or(i64::MAX))) {
            Some(position) if position > *next => {
                let from = std::mem::replace(next, position);
                outlet.report(Event::Passed(outlet.lane(*number), from as u64..position as u64))
            }
            _ => Ok(()),
        }
    }

    fn read_chunk(&mut self, index: usize) -> Result<(Vec<Entry>, Pause), Error> {
        let Self { source, topic, messages, partitions, chunk_bytes, .. } = self;
        let Partition { number, queue, next, end, at_end, awaited } = &mut partitions[index];
        let (mut entries, mut bytes, now, started) = (Vec::new(), 0, wall_clock(), Instant::now());
        while bytes < *chunk_bytes {
            match queue.poll(Duration::ZERO) {
                None => {
                    if awaited.take_if(|since| since.elapsed() >= QUIET_BETWEEN_WARNINGS).is_some() {
                        tracing::warn!(
                            "{topic}: still waiting for partition {number}, which may have no leader"
                        );
                        *awaited = Some(Instant::now());
                    }
                    return Ok((entries, Pause::Empty));
                }
                // Transaction markers take offsets, so the one before `end` may never be delivered.
                Some(Err(KafkaError::PartitionEOF(_))) if end.is_some() => {
                    return Ok((entries, Pause::Ended));
                }
                Some(Err(KafkaError::PartitionEOF(_))) => (*at_end, *awaited) = (true, None),
                Some(Err(error)) => endure(topic, error)?,
                Some(Ok(message)) if end.is_some_and(|end| message.offset() >= end) => {
                    return Ok((entries, Pause::Ended));
                }
                Some(Ok(message)) => {
                    entries.extend(
                        decode(source, messages, &message, now).inspect(|entry| bytes += entry.size()),
                    );
                    (*next, *at_end, *awaited) = (message.offset() + 1, false, Some(started));
                }
            }
        }
        Ok((entries, Pause::Full))
    }
}

fn decode(source: &Source, messages: &Messages, message: &BorrowedMessage<'_>, now: Time) -> Option<Entry> {
    let offset = message.offset() as u64;
    let key = message.key().map(message::id_of);
    let mut entry = match message.payload() {
        Some(value) => messages.decode(offset, key, value)?,
        None => {
            let mut tombstone = Entry::refused(offset, "the message has no value".into(), String::new());
            if source.role != Role::Interests && key.is_some() {
                tombstone.action = Ok(Action::Delete);
            }
            Entry { id: key, ..tombstone }
        }
    };
    entry.bookmark.position = offset + 1;
    let timestamp = message.timestamp().to_millis().filter(|&millis| millis >= 0);
    let arrival = timestamp.map_or(now, |millis| Time::from_nanos(millis.saturating_mul(1_000_000)));
    entry.complete(now, Some(arrival), || source.positional_id(message.partition() as u32, offset + 1));
    Some(entry)
}
