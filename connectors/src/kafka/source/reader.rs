//! The reader thread's loop: it decodes fetched messages, and reports each partition's status to the source
//! merger.
//!
//! Each pass of the loop visits only the partitions that have changed, so the cost of a record grows slowly
//! with their number: 1,000 partitions take about 1.5 times the CPU time of one.

use std::collections::BTreeSet;
use std::task::Poll;
use std::time::{Duration, Instant};

use crossbeam_channel::Sender;

use super::decode::MessageDecoder;
use super::fetcher::{FetchOutcome, Fetcher};
use super::oversize::OversizeAccount;
use super::partition::{Partition, PartitionStatus};
use super::poller::{Poller, PollerEvent};
use super::queues::{PartitionQueues, spill_failed};
use super::raw::RawMessage;
use super::sizes::{Sizes, count_partitions_and_brokers};
use crate::Error;
use crate::handoff::feed::{ReaderEvent, RecordSender};
use crate::kafka::context::WARNING_INTERVAL;
use crate::memory::extra_memory::Reservation;
use crate::record::entry::{Entry, wall_clock};
use crate::source::{PartitionShare, Source};

/// The shortest time between two requests for librdkafka's positions, whose cost grows with the partitions.
const POSITION_INTERVAL: Duration = Duration::from_millis(5);

/// Reads this process's partitions of one topic.
pub(super) struct TopicReader {
    fetcher: Fetcher,
    decoder: MessageDecoder,
    share: PartitionShare,
    /// The number of partitions in the topic, including those that other processes read.
    partition_count: u32,
    buffer_bytes: usize,
    /// The whole memory budget of the process.
    memory_bytes: usize,
    sizes: Sizes,
    oversize: OversizeAccount,
    /// The memory beyond the buffer, which is taken out of the index's share.
    reservation: Reservation,
    /// The partitions whose queues are empty though their brokers have later offsets. Those offsets may hold
    /// only transaction markers.
    starved: BTreeSet<u32>,
    /// The partitions for which a fresh end offset has been requested from the poller and has not yet come.
    unsure: BTreeSet<u32>,
    /// The partitions whose next message names a schema that is being fetched.
    awaiting_schema: BTreeSet<u32>,
    /// A copy of the front of a partition's queue, while it is decoded.
    scratch: Vec<u8>,
}

impl TopicReader {
    pub(super) fn new(
        fetcher: Fetcher,
        decoder: MessageDecoder,
        source: &Source,
        share: PartitionShare,
        partition_count: u32,
        sizes: Sizes,
        reservation: Reservation,
    ) -> Self {
        Self {
            fetcher,
            decoder,
            share,
            partition_count,
            buffer_bytes: source.buffer_bytes,
            memory_bytes: source.memory_bytes,
            sizes,
            oversize: OversizeAccount::default(),
            reservation,
            starved: BTreeSet::new(),
            unsure: BTreeSet::new(),
            awaiting_schema: BTreeSet::new(),
            scratch: Vec::new(),
        }
    }

    /// Starts the poller's thread, and reads until every partition has ended or the run is stopped.
    pub(super) fn run(mut self, poller: Poller, sender: &mut RecordSender) -> Result<(), Error> {
        let partitions = self.fetcher.queues.partitions.iter();
        let splits =
            partitions.map(|(&number, partition)| (sender.split(number), partition.delivered as u64));
        sender.report(ReaderEvent::Opened(splits.collect()))?;
        let (requests, request_receiver) = crossbeam_channel::unbounded();
        let (event_sender, events) = crossbeam_channel::unbounded();
        let is_endless = poller.may_grow;
        let wake = sender.waker();
        std::thread::spawn(move || {
            poller.run(&request_receiver, |event| {
                let _ = event_sender.send(event);
                wake();
            });
        });
        self.decoder.schemas.iter_mut().for_each(|schemas| schemas.start(sender.waker()));
        let mut positions_due = Instant::now();
        while is_endless || !self.fetcher.queues.partitions.is_empty() {
            for event in events.try_iter() {
                self.handle_poller_event(event, sender)?;
            }
            if let Some(schemas) = &mut self.decoder.schemas
                && schemas.take_reply()?
            {
                self.fetcher.queues.changed.append(&mut self.awaiting_schema);
            }
            let outcome = self.fetcher.fetch()?;
            if outcome == FetchOutcome::OutOfRange {
                self.fetcher.recover_from_out_of_range(&mut || sender.wait(false).is_err())?;
            }
            // A starved partition may be waiting only for markers, which librdkafka's positions reveal.
            // Asking for those is limited to about a twentieth of this thread's time.
            let are_positions_stale = !self.starved.is_empty() && Instant::now() < positions_due;
            if !self.starved.is_empty() && !are_positions_stale {
                let started = Instant::now();
                self.fetcher.advance_past_markers()?;
                positions_due = Instant::now() + POSITION_INTERVAL.max(20 * started.elapsed());
            }
            let starved_before = self.starved.len();
            sender.grouped(|sender| self.send_changed(&outcome, &requests, sender))?;
            let is_done = !is_endless && self.fetcher.queues.partitions.is_empty();
            // If librdkafka has nothing more, sleep until a message, a credit or a poller event comes. A
            // marker does not wake this thread, so also wake up when the positions are next due.
            let until = match outcome {
                FetchOutcome::Emptied if !is_done => {
                    (are_positions_stale || self.starved.len() > starved_before).then_some(positions_due)
                }
                _ => Some(Instant::now()),
            };
            sender.wait_until(until, |number| _ = self.fetcher.queues.changed.insert(number))?;
        }
        Ok(())
    }

    fn handle_poller_event(&mut self, event: PollerEvent, sender: &mut RecordSender) -> Result<(), Error> {
        let PartitionQueues { topic, partitions, changed, .. } = &mut self.fetcher.queues;
        let now = Instant::now();
        match event {
            PollerEvent::Failure(failure) => return Err(failure),
            PollerEvent::Ends(ends) => {
                for (number, end) in ends {
                    if let Some(partition) = partitions.get_mut(&number) {
                        partition.note_end(end, now);
                        self.unsure.remove(&number);
                        if !partition.is_at_end() && partition.queue.len() == 0 {
                            self.starved.insert(number);
                        }
                        changed.insert(number);
                    }
                }
            }
            PollerEvent::Polled(ends) => {
                for end in &ends {
                    if let Some(partition) = partitions.get_mut(&end.partition) {
                        partition.obstacle = end.obstacle;
                        changed.insert(end.partition);
                    }
                }
                sender.report(ReaderEvent::Ends(sender.split(0).source, ends))?;
                // A pause can discard the error by which librdkafka reports an offset out of range. So check
                // whether a partition that has long been starved has stopped at a gap.
                let stuck = self.warn_if_starved();
                if !stuck.is_empty() {
                    self.fetcher.skip_gaps(&stuck, &mut || sender.wait(false).is_err())?;
                }
            }
            PollerEvent::Grown(leaders) => {
                tracing::info!("{topic} has grown to {} partitions", leaders.len());
                let (partitions, brokers) = count_partitions_and_brokers(&leaders, self.share);
                self.sizes = Sizes::new(self.buffer_bytes, partitions, brokers);
                let added = self.partition_count..leaders.len() as u32;
                self.partition_count = added.end;
                // A partition that is added in mid-run starts at offset 0, so no lookup is needed.
                let added =
                    self.share.partitions(added).map(|number| (number, Partition::new(0, None, 0, false)));
                self.fetcher.assign(added.collect())?;
            }
        }
        Ok(())
    }

    /// Warns of the partitions that have been starved for [`WARNING_INTERVAL`]. Returns those among them for
    /// which the poller has found no obstacle.
    fn warn_if_starved(&mut self) -> Vec<u32> {
        let PartitionQueues { topic, partitions, .. } = &mut self.fetcher.queues;
        let mut overdue = Vec::new();
        for number in &self.starved {
            if let Some(partition) = partitions.get_mut(number)
                && partition.waiting_since.elapsed() >= WARNING_INTERVAL
            {
                partition.waiting_since = Instant::now();
                overdue.push(*number);
            }
        }
        if let [first, others @ ..] = &overdue[..] {
            let others =
                if others.is_empty() { String::new() } else { format!(" and {} more", others.len()) };
            tracing::warn!(
                "{topic}: still waiting for partition {first}{others}, whose backlog holds back the run; \
                 its broker may be down, or a quota used up"
            );
        }
        overdue.retain(|number| partitions[number].obstacle.is_none());
        overdue
    }

    /// Sends what the changed partitions have, pauses or resumes them, and removes those that have ended.
    fn send_changed(
        &mut self,
        outcome: &FetchOutcome,
        requests: &Sender<Vec<u32>>,
        sender: &mut RecordSender,
    ) -> Result<(), Error> {
        let (mut unsure, mut ended) = (Vec::new(), Vec::new());
        let now = Instant::now();
        let changed = std::mem::take(&mut self.fetcher.queues.changed);
        for &number in &changed {
            match self.send_partition(number, now, sender)? {
                Some(PartitionStatus::Unsure) if self.unsure.insert(number) => unsure.push(number),
                Some(PartitionStatus::Ended) => ended.push(number),
                _ => {}
            }
        }
        if !unsure.is_empty() {
            // This fails only if the poller has ended, and it has then reported why.
            let _ = requests.send(unsure);
        }
        let has_file = self.fetcher.queues.store.overflow().is_none();
        let prefetch = if has_file { self.sizes.prefetch } else { self.sizes.prefetch_in_memory };
        self.fetcher.throttle(&changed, prefetch, outcome)?;
        for partition in ended.iter().filter_map(|number| self.fetcher.queues.partitions.remove(number)) {
            self.oversize.keep_ended(partition.oversize);
        }
        self.reserve_memory()
    }

    /// Sends as many chunks as a partition has credit for, and reports any change in its status. Returns the
    /// status, or `None` if the partition has already ended.
    fn send_partition(
        &mut self,
        number: u32,
        now: Instant,
        sender: &mut RecordSender,
    ) -> Result<Option<PartitionStatus>, Error> {
        while let Some(entries) = self.next_chunk(number, sender.in_flight(number))? {
            sender.send(number, entries)?;
        }
        let Some(partition) = self.fetcher.queues.partitions.get_mut(&number) else { return Ok(None) };
        let split = sender.split(number);
        let is_empty = partition.queue.len() == 0;
        // The remaining fetched offsets yielded no record, as with transaction markers.
        if is_empty && partition.fetched > partition.delivered {
            let from = std::mem::replace(&mut partition.delivered, partition.fetched);
            sender.report(ReaderEvent::Passed(split, from as u64..partition.fetched as u64))?;
        }
        let status = partition.status(now);
        // The source merger has used up this partition's chunks, unless it must hold the last record while it
        // waits for a starved partition.
        if status == PartitionStatus::CaughtUp
            && sender.in_flight(number) == 0
            && self.starved.iter().all(|&other| other == number)
        {
            self.oversize.release(&mut partition.oversize);
        }
        if is_empty && status == PartitionStatus::Behind {
            self.starved.insert(number);
        } else {
            self.starved.remove(&number);
        }
        let was_reported_drained = partition.is_reported_drained;
        partition.is_reported_drained = status == PartitionStatus::CaughtUp;
        match (&status, was_reported_drained) {
            (PartitionStatus::Ended, _) => sender.report(ReaderEvent::Ended(split))?,
            (PartitionStatus::CaughtUp, false) => sender.report(ReaderEvent::Drained(split))?,
            (PartitionStatus::Behind | PartitionStatus::Unsure, true) => {
                sender.report(ReaderEvent::Behind(split))?
            }
            _ => {}
        }
        Ok(Some(status))
    }

    /// Decodes a partition's next chunk. Returns `None` if its queue is empty or waits for a schema, or if
    /// the chunks `in_flight` have used up its credit.
    fn next_chunk(&mut self, number: u32, in_flight: u32) -> Result<Option<Vec<Entry>>, Error> {
        let PartitionQueues { topic, partitions, store, .. } = &mut self.fetcher.queues;
        let Some(partition) = partitions.get_mut(&number) else { return Ok(None) };
        let credits = if partition.oversize.is_in_latest_chunk() { 1 } else { self.sizes.chunks_in_flight };
        if partition.queue.len() == 0 || in_flight >= credits || self.awaiting_schema.contains(&number) {
            return Ok(None);
        }
        let peek = |count, out: &mut Vec<u8>| {
            store.peek(&partition.queue, count, out).map_err(|error| spill_failed(topic, error))
        };
        // A decoded record counts as at least twice its raw bytes, so half a chunk of raw bytes is enough.
        peek(self.sizes.chunk / 2, &mut self.scratch)?;
        let first = RawMessage::size_of_first(&self.scratch);
        if first > self.scratch.len() {
            peek(first, &mut self.scratch)?;
        }
        let mut rest = &self.scratch[..];
        let (mut entries, mut bytes) = (Vec::new(), 0);
        let now = wall_clock();
        let mut after = rest;
        while bytes < self.sizes.chunk
            && let Some(message) = RawMessage::read(&mut after)
        {
            let Poll::Ready(entry) = self.decoder.decode(number, &message, now) else {
                self.awaiting_schema.insert(number);
                break;
            };
            rest = after;
            if let Some(entry) = entry {
                partition.delivered = entry.split_offset.position as i64;
                partition.is_reported_drained = false;
                bytes += entry.size();
                entries.push(entry);
            }
        }
        store.consume(&mut partition.queue, self.scratch.len() - rest.len());
        self.oversize.add_chunk(&mut partition.oversize, bytes, self.sizes.chunk);
        entries.shrink_to_fit();
        Ok(Some(entries))
    }

    /// Updates the reservation for memory beyond the buffer. Fails if either the queues' overflow or the
    /// oversized chunks need too much of the budget.
    fn reserve_memory(&mut self) -> Result<(), Error> {
        let overflow = self.fetcher.queues.store.overflow().unwrap_or(0);
        self.reservation.resize(self.sizes.extra + self.oversize.total() + overflow);
        if overflow > self.memory_bytes / 2 {
            let cause = "a batch from every partition does not fit in --memory, and no temporary file can be made; set TMPDIR";
            return Err(Error::at(&self.fetcher.queues.topic, cause));
        }
        let PartitionQueues { topic, partitions, .. } = &self.fetcher.queues;
        let open = partitions.values().map(|partition| partition.oversize);
        self.oversize.check(open, self.memory_bytes).map_err(|cause| Error::at(topic, cause))
    }
}
