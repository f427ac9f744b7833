//! The reader thread's loop: it decodes what has been fetched, and tells the intake how each partition stands.
//!
//! A turn looks only at the partitions that have changed, so a record costs the same among any number of them.

use std::collections::BTreeSet;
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
use crate::entry::{Entry, wall_clock};
use crate::extra_memory::Reservation;
use crate::feed::{ReaderEvent, RecordSender};
use crate::kafka::context::WARNING_INTERVAL;
use crate::source::{PartitionShare, Source};

/// Asking librdkafka for its positions takes time for each partition, so it is done at most this often.
const POSITION_INTERVAL: Duration = Duration::from_millis(5);

pub(super) struct TopicReader {
    fetcher: Fetcher,
    decoder: MessageDecoder,
    share: PartitionShare,
    /// The partitions of the topic, whichever process reads them.
    partition_count: u32,
    buffer_bytes: usize,
    memory_bytes: usize,
    sizes: Sizes,
    oversize: OversizeAccount,
    reservation: Reservation,
    /// The partitions that have nothing to send, though their brokers have more. That may be only markers.
    starved: BTreeSet<u32>,
    /// The partitions whose end offsets the poller has been asked for.
    unsure: BTreeSet<u32>,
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
            scratch: Vec::new(),
        }
    }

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
        let mut positions_due = Instant::now();
        while is_endless || !self.fetcher.queues.partitions.is_empty() {
            for event in events.try_iter() {
                self.handle_poller_event(event, sender)?;
            }
            let outcome = self.fetcher.fetch()?;
            if outcome == FetchOutcome::OutOfRange {
                self.fetcher.recover_from_out_of_range(&mut || sender.wait(false).is_err())?;
            }
            let are_positions_stale = !self.starved.is_empty() && Instant::now() < positions_due;
            if !self.starved.is_empty() && !are_positions_stale {
                let started = Instant::now();
                self.fetcher.advance_past_markers()?;
                positions_due = Instant::now() + POSITION_INTERVAL.max(20 * started.elapsed());
            }
            let starved_before = self.starved.len();
            self.send_changed(&outcome, &requests, sender)?;
            let is_done = !is_endless && self.fetcher.queues.partitions.is_empty();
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
                // A pause can discard librdkafka's word that it has stopped a partition at a gap.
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
                // A partition that is added in mid-run is new, and needs no broker to say where it starts.
                let added =
                    self.share.partitions(added).map(|number| (number, Partition::new(0, None, 0, false)));
                self.fetcher.assign(added.collect())?;
            }
        }
        Ok(())
    }

    /// Returns those of the partitions that it warns of whose brokers answer.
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
            // A poller that has ended has reported why.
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

    /// Sends as much of a partition as it has credit for, and any change in how it stands.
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
        if is_empty && partition.fetched > partition.delivered {
            let from = std::mem::replace(&mut partition.delivered, partition.fetched);
            sender.report(ReaderEvent::Passed(split, from as u64..partition.fetched as u64))?;
        }
        let status = partition.status(now);
        // While another partition is waited for, the intake cannot release this one's last record.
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

    /// Decodes the next chunk of a partition that has that many `in_flight`, if it may send another.
    fn next_chunk(&mut self, number: u32, in_flight: u32) -> Result<Option<Vec<Entry>>, Error> {
        let PartitionQueues { topic, partitions, store, .. } = &mut self.fetcher.queues;
        let Some(partition) = partitions.get_mut(&number) else { return Ok(None) };
        let credits = if partition.oversize.is_in_latest_chunk() { 1 } else { self.sizes.chunks_in_flight };
        if partition.queue.len() == 0 || in_flight >= credits {
            return Ok(None);
        }
        let peek = |count, out: &mut Vec<u8>| {
            store.peek(&partition.queue, count, out).map_err(|error| spill_failed(topic, error))
        };
        // A decoded record takes at least twice its bytes.
        peek(self.sizes.chunk / 2, &mut self.scratch)?;
        let first = RawMessage::size_of_first(&self.scratch);
        if first > self.scratch.len() {
            peek(first, &mut self.scratch)?;
        }
        let mut rest = &self.scratch[..];
        let (mut entries, mut bytes) = (Vec::new(), 0);
        let now = wall_clock();
        while bytes < self.sizes.chunk
            && let Some(message) = RawMessage::read(&mut rest)
        {
            if let Some(entry) = self.decoder.decode(number, &message, now) {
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

    /// A merge holds a record of every partition, however large they are.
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
