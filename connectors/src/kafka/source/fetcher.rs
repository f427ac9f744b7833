//! Moves messages from librdkafka to their partitions' queues, and pauses the partitions that are far ahead.
//!
//! librdkafka keeps a whole fetch reply in memory, plus half a kilobyte for each message, until the reply's
//! last message has been taken. So the fetcher empties librdkafka's single queue as fast as it fills.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use rdkafka::Offset;
use rdkafka::consumer::Consumer as _;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};

use super::continuity::{check_position, topic_changed};
use super::partition::Partition;
use super::queues::PartitionQueues;
use crate::Error;
use crate::kafka::client::{Config, Consumer, check_fetch_error};
use crate::kafka::lookup::{self, IsStopped, Lookup};
use crate::kafka_settings::ClientSettings;

/// [`Fetcher::fetch`] returns after this many bytes, so that the reader can send them on.
const BYTES_PER_PASS: usize = 128 << 10;

/// How far a partition's queue may exceed its limit before it is paused in the middle of a fetch reply.
const PAUSE_SLACK: usize = 4 << 20;

/// Why [`Fetcher::fetch`] returned.
#[derive(PartialEq)]
pub(super) enum FetchOutcome {
    /// librdkafka's queue is empty.
    Emptied,
    /// [`BYTES_PER_PASS`] have been taken, and more may be waiting.
    More,
    /// Some partition's next offset is no longer on its broker.
    OutOfRange,
}

/// Owns the topic's consumer, and the queues that it fills.
pub(super) struct Fetcher {
    consumer: Consumer,
    pub(super) queues: PartitionQueues,
    /// Used to create a client that looks for gaps.
    settings: ClientSettings,
    accept_gaps: bool,
    /// The number of out-of-range errors that may still be in librdkafka's queue for gaps already skipped.
    stale_errors: usize,
}

impl Fetcher {
    pub(super) fn new(
        consumer: Consumer,
        queues: PartitionQueues,
        settings: ClientSettings,
        accept_gaps: bool,
        partitions: BTreeMap<u32, Partition>,
    ) -> Result<Self, Error> {
        let mut fetcher = Self { consumer, queues, settings, accept_gaps, stale_errors: 0 };
        fetcher.assign(partitions)?;
        Ok(fetcher)
    }

    /// Starts fetching these `partitions`, in addition to those already assigned.
    pub(super) fn assign(&mut self, mut partitions: BTreeMap<u32, Partition>) -> Result<(), Error> {
        let starts =
            partitions.iter().map(|(&number, partition)| (number, Offset::Offset(partition.fetched)));
        let assignment = lookup::partition_list(&self.queues.topic, starts);
        self.queues.changed.extend(partitions.keys());
        self.queues.partitions.append(&mut partitions);
        self.consumer.incremental_assign(&assignment).map_err(|error| Error::at(&self.queues.topic, error))
    }

    /// Takes what librdkafka has fetched, without waiting for more.
    pub(super) fn fetch(&mut self) -> Result<FetchOutcome, Error> {
        let now = Instant::now();
        let mut bytes = 0;
        let outcome = loop {
            let callback_count = self.consumer.context().callback_count();
            match self.consumer.poll(Duration::ZERO) {
                None if self.consumer.context().callback_count() == callback_count => {
                    break FetchOutcome::Emptied;
                }
                None => {}
                Some(Ok(message)) => bytes += self.queues.add(&message, now)?,
                Some(Err(KafkaError::PartitionEOF(number))) => {
                    if let Some(partition) = self.queues.partitions.get_mut(&(number as u32)) {
                        partition.note_end_of_file(now);
                        self.queues.changed.insert(number as u32);
                    }
                }
                Some(Err(error)) if error.rdkafka_error_code() == Some(RDKafkaErrorCode::AutoOffsetReset) => {
                    break FetchOutcome::OutOfRange;
                }
                Some(Err(error)) => check_fetch_error(&self.queues.topic, error)?,
            }
            if bytes >= BYTES_PER_PASS {
                break FetchOutcome::More;
            }
        };
        self.queues.store_staged()?;
        Ok(outcome)
    }

    /// Advances each partition to librdkafka's position. Transaction markers and aborted records take up
    /// offsets but are not delivered, so only that position shows that they have been passed.
    pub(super) fn advance_past_markers(&mut self) -> Result<(), Error> {
        let PartitionQueues { topic, partitions, changed, .. } = &mut self.queues;
        let positions = self.consumer.position().map_err(|error| Error::at(&*topic, error))?;
        let now = Instant::now();
        for element in positions.elements() {
            let number = element.partition() as u32;
            if let (Some(partition), Offset::Offset(position)) =
                (partitions.get_mut(&number), element.offset())
                && position > partition.fetched
            {
                partition.advance(position, 0, now);
                changed.insert(number);
            }
        }
        Ok(())
    }

    /// Pauses or resumes each of the `changed` partitions whose queue has crossed a limit.
    ///
    /// A pause discards the partition's messages in librdkafka's queue, which must then be fetched again. So
    /// a partition is paused only when librdkafka's queue is empty, unless it is far over its limit.
    pub(super) fn throttle(
        &mut self,
        changed: &BTreeSet<u32>,
        prefetch: usize,
        outcome: &FetchOutcome,
    ) -> Result<(), Error> {
        let PartitionQueues { topic, partitions, .. } = &mut self.queues;
        let limit = if *outcome == FetchOutcome::Emptied { prefetch } else { prefetch + PAUSE_SLACK };
        let (mut pausing, mut resuming) = (Vec::new(), Vec::new());
        for &number in changed {
            let Some(partition) = partitions.get_mut(&number) else { continue };
            let limit = if partition.is_paused { prefetch / 2 } else { limit };
            let must_pause = partition.queue.len() > limit || partition.fetched >= partition.stop_offset();
            if partition.is_paused != must_pause {
                partition.is_paused = must_pause;
                let list = if must_pause { &mut pausing } else { &mut resuming };
                list.push((number, Offset::Offset(partition.fetched)));
            }
        }
        let failed = |error| Error::at(&*topic, error);
        if !pausing.is_empty() {
            self.consumer.pause(&lookup::partition_list(topic, pausing)).map_err(failed)?;
        }
        if !resuming.is_empty() {
            let resuming = lookup::partition_list(topic, resuming);
            self.consumer.resume(&resuming).map_err(failed)?;
            // A resume does not wake librdkafka's broker thread, which may sleep for a second. A seek does.
            self.consumer.seek_partitions(resuming, Duration::ZERO).map_err(failed)?;
        }
        Ok(())
    }

    /// Handles an out-of-range error. librdkafka has stopped a partition whose next offset is gone, but does
    /// not say which, so all are checked.
    pub(super) fn recover_from_out_of_range(&mut self, is_stopped: IsStopped<'_>) -> Result<(), Error> {
        let numbers: Vec<_> = self.unfinished().map(|(number, _)| number).collect();
        if self.skip_gaps(&numbers, is_stopped)? > 0 || self.stale_errors > 0 || numbers.is_empty() {
            self.stale_errors = self.stale_errors.saturating_sub(1);
            return Ok(());
        }
        Err(topic_changed(
            &self.queues.topic,
            "a broker no longer had a partition's next offset, and now has it again",
        ))
    }

    /// Checks whether the partitions with these `numbers` have lost their next offsets. Such a gap fails the
    /// run, or under `--accept-gaps` is skipped. Returns the number of gaps skipped.
    pub(super) fn skip_gaps(&mut self, numbers: &[u32], is_stopped: IsStopped<'_>) -> Result<usize, Error> {
        self.advance_past_markers()?;
        let PartitionQueues { topic, partitions, changed, .. } = &mut self.queues;
        // `is_stopped` receives credits without marking their partitions as changed, so mark them all.
        changed.extend(partitions.keys());
        let lookup = Lookup::uncommitted(topic, Config::new(topic, &self.settings))?;
        let beginnings = lookup.await_offsets(numbers, Offset::Beginning, is_stopped)?;
        let ends = lookup.await_offsets(numbers, Offset::End, is_stopped)?;
        let mut gaps = 0;
        for (&number, &beginning) in &beginnings {
            let Some(partition) = partitions.get_mut(&number) else { continue };
            // Losing the record that is only fetched again as `last_read` is no gap.
            let wanted = partition.fetched.max(partition.delivered);
            let start = check_position(topic, number, wanted, beginning..ends[&number], self.accept_gaps)?;
            if beginning > partition.fetched {
                partition.advance(start, 0, Instant::now());
                gaps += 1;
            }
        }
        if gaps > 0 {
            // Only a new assignment restarts a partition that librdkafka has stopped.
            let assignment = lookup::partition_list(&self.queues.topic, self.unfinished());
            self.consumer.assign(&assignment).map_err(|error| Error::at(&self.queues.topic, error))?;
        }
        self.stale_errors += gaps;
        Ok(gaps)
    }

    /// The partitions that are still to be fetched, with their next offsets.
    fn unfinished(&self) -> impl Iterator<Item = (u32, Offset)> {
        let unfinished = self.queues.partitions.iter().filter(|(_, each)| each.fetched < each.stop_offset());
        unfinished.map(|(&number, partition)| (number, Offset::Offset(partition.fetched)))
    }
}
