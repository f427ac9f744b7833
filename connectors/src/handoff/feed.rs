//! How a reader thread hands its records over, with credit-based backpressure.
//!
//! A *split* is a sequence of records with an order of its own: a file, or one Kafka partition. A reader
//! spends a credit for each chunk that it sends from a split, and gets it back once the source merger has
//! taken the chunk. So a fast split waits without blocking a slow one, and memory is bounded.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use crossbeam_channel::{Receiver, Sender};
use serde::{Deserialize, Serialize};
use streamlsh_core::base::time::Time;

use super::bodies::BodyHolder;
use super::call::Call;
use super::cpu_time::ThreadMeter;
use crate::Error;
use crate::record::entry::Entry;
use crate::record::head::Head;

/// The chunks that a file may have in flight: enough to keep reading while one is processed.
const CREDITS: u32 = 4;

/// Events that are being grouped are sent once they have this many records.
const GROUPED_RECORDS: usize = 1024;

/// Identifies a split.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SplitId {
    /// The source's position among the run's sources.
    pub source: usize,
    /// The Kafka partition; 0 for a file.
    pub partition: u32,
}

/// Why a partition's newest records cannot be read for now.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Obstacle {
    /// The partition has no leader, or none that answers.
    Unavailable,
    /// The records come after the start of a transaction that is still open.
    OpenTransaction,
}

/// The end of a partition, as its broker last reported it.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct PartitionEnd {
    /// The partition's number.
    pub partition: u32,
    /// The offset after its last record.
    pub end: u64,
    /// What keeps a reader from reaching `end`, if anything.
    pub obstacle: Option<Obstacle>,
    /// Whether the process that asked the broker also reads this partition. Only that process's obstacles
    /// count.
    pub is_own: bool,
}

/// A record of one of the files that their reader has merged.
#[derive(Debug, Serialize, Deserialize)]
pub struct MergedHead {
    /// The latest time in its file so far, by which it was merged.
    pub time: Time,
    /// Its file.
    pub split: SplitId,
    /// Whether it is the file's last.
    pub is_last: bool,
    /// The record.
    pub head: Head,
}

/// What readers report to the source merger. The events of one split arrive in order.
#[derive(Debug, Serialize, Deserialize)]
pub enum ReaderEvent {
    /// A reader's first event: its splits, each with the position that it starts from. More splits may appear
    /// later.
    Opened(Vec<(SplitId, u64)>),
    /// The source with this number is a table, and has this header line.
    Heading(usize, String),
    /// A file has no record that comes before this time. It sends none until it gets a credit.
    Dormant(SplitId, Time),
    /// A file of items has times that never fall. Its records will come in [`ReaderEvent::Merged`].
    Merging(SplitId),
    /// The next records of all such files, in the order of the stream. The credit goes back to the file of the first.
    Merged(Vec<MergedHead>),
    /// The next records of a split.
    Records(SplitId, Vec<Head>),
    /// A partition has no records in this range of positions, which holds only the markers of transactions.
    Passed(SplitId, Range<u64>),
    /// The ends of the partitions of the source with this number.
    Ends(usize, Vec<PartitionEnd>),
    /// A live split has delivered all the records that it has for now.
    Drained(SplitId),
    /// A split that was drained has more records, which are on their way.
    Behind(SplitId),
    /// A split has delivered its last record.
    Ended(SplitId),
    /// A reader has failed, with this message.
    Failed(String),
    /// The user has interrupted another process of the run.
    Interrupted,
    /// The server has accepted a request.
    Call(Call),
    /// Several events in order, which wake the source merger only once.
    Group(Vec<ReaderEvent>),
}

/// What a waiting reader is woken for.
pub(crate) enum Wake {
    /// The split with each of these partition numbers has got a credit back.
    Credits(Vec<u32>),
    /// The [`ReaderHandle`] has been dropped.
    Close,
    /// Something else has changed: messages have been fetched, or the reader is to wind up.
    News,
}

/// The source merger's handle on a reader. Dropping it stops the reader.
pub struct ReaderHandle(HandleKind);

enum HandleKind {
    /// The source has a thread of its own.
    Own { waker: Sender<Wake>, is_winding_up: Arc<AtomicBool>, is_closed: Arc<AtomicBool> },
    /// It is the file at this position among those that are read in turn, whose credits share a channel.
    InTurn { credits: Sender<usize>, file: usize },
}

impl ReaderHandle {
    pub(crate) fn in_turn(credits: Sender<usize>, file: usize) -> Self {
        Self(HandleKind::InTurn { credits, file })
    }

    /// Returns one credit to the split of each of these `partitions`.
    pub fn grant(&self, partitions: Vec<u32>) {
        // Sending fails only if the reader has ended, and then it needs no credit.
        match &self.0 {
            HandleKind::Own { waker, .. } => _ = waker.send(Wake::Credits(partitions)),
            HandleKind::InTurn { credits, file } => partitions.iter().for_each(|_| _ = credits.send(*file)),
        }
    }

    /// Tells the reader of a pipe to end its split after the current line, so that no record is read and then
    /// lost.
    pub fn wind_up(&self) {
        if let HandleKind::Own { waker, is_winding_up, .. } = &self.0 {
            is_winding_up.store(true, Relaxed);
            let _ = waker.send(Wake::News);
        }
    }
}

impl Drop for ReaderHandle {
    fn drop(&mut self) {
        if let HandleKind::Own { waker, is_closed, .. } = &self.0 {
            is_closed.store(true, Relaxed);
            let _ = waker.send(Wake::Close);
        }
    }
}

/// Takes what a reader sends, in place of the source merger.
pub(crate) trait EventTaker: Send {
    fn take_entries(&mut self, entries: Vec<Entry>) -> Result<(), Error>;

    fn take_event(&mut self, event: ReaderEvent) -> Result<(), Error>;
}

/// The reader's end of a feed. Reporting and waiting fail with [`Error::Closed`] once the source merger has
/// gone.
pub(crate) struct RecordSender {
    source: usize,
    events: Sender<ReaderEvent>,
    wakes: Receiver<Wake>,
    #[cfg(feature = "kafka")]
    waker: Sender<Wake>,
    /// The chunks that have been sent and not yet taken, by partition.
    in_flight: Vec<u32>,
    has_heading: bool,
    /// The events that wait to be sent as a group, if one has been begun, and the number of their records.
    group: Option<(Vec<ReaderEvent>, usize)>,
    /// Set by [`ReaderHandle::wind_up`].
    pub(crate) is_winding_up: Arc<AtomicBool>,
    /// Set once the [`ReaderHandle`] has been dropped.
    pub(crate) is_closed: Arc<AtomicBool>,
    /// It reports with every chunk, since a reader may outlive its job.
    pub(crate) meter: Option<ThreadMeter>,
    /// If set, it keeps the bodies of ordinary records in this process.
    pub(crate) holder: Option<BodyHolder>,
    /// If set, it takes all events, and they need no credit.
    pub(crate) taker: Option<Box<dyn EventTaker>>,
}

/// Makes both ends of the feed for the source with this number.
pub(crate) fn connect(source: usize, events: Sender<ReaderEvent>) -> (RecordSender, ReaderHandle) {
    let (waker, wakes) = crossbeam_channel::unbounded();
    let sender = RecordSender {
        source,
        events,
        wakes,
        #[cfg(feature = "kafka")]
        waker: waker.clone(),
        in_flight: Vec::new(),
        has_heading: false,
        group: None,
        is_winding_up: Arc::default(),
        meter: None,
        holder: None,
        is_closed: Arc::default(),
        taker: None,
    };
    let (is_winding_up, is_closed) = (Arc::clone(&sender.is_winding_up), Arc::clone(&sender.is_closed));
    (sender, ReaderHandle(HandleKind::Own { waker, is_winding_up, is_closed }))
}

impl RecordSender {
    pub(crate) fn split(&self, partition: u32) -> SplitId {
        SplitId { source: self.source, partition }
    }

    pub(crate) fn report(&mut self, event: ReaderEvent) -> Result<(), Error> {
        match (&mut self.taker, &mut self.group) {
            (Some(taker), _) => taker.take_event(event),
            (None, Some((events, records))) => {
                *records += if let ReaderEvent::Records(_, heads) = &event { heads.len() } else { 0 };
                events.push(event);
                if *records < GROUPED_RECORDS { Ok(()) } else { self.send_group(true) }
            }
            (None, None) => self.events.send(event).map_err(|_| Error::Closed),
        }
    }

    /// Runs `report`, and sends its events in groups. The chunks of many partitions are small, and waking the
    /// source merger for each would cost more than merging it.
    #[cfg(feature = "kafka")]
    pub(crate) fn grouped<T>(
        &mut self,
        report: impl FnOnce(&mut Self) -> Result<T, Error>,
    ) -> Result<T, Error> {
        self.group = Some(Default::default());
        let outcome = report(self);
        self.send_group(false).and(outcome)
    }

    fn send_group(&mut self, begins_another: bool) -> Result<(), Error> {
        match std::mem::replace(&mut self.group, begins_another.then(Default::default)) {
            Some((events, _)) if !events.is_empty() => {
                self.events.send(ReaderEvent::Group(events)).map_err(|_| Error::Closed)
            }
            _ => Ok(()),
        }
    }

    /// Reports a table's header, unless one has been reported already.
    pub(crate) fn report_heading(&mut self, heading: Option<&str>) -> Result<(), Error> {
        if let Some(heading) = heading
            && !self.has_heading
        {
            self.has_heading = true;
            self.report(ReaderEvent::Heading(self.source, heading.into()))?;
        }
        Ok(())
    }

    /// Returns a function that reports a pipe's split as drained, for code that cannot borrow this sender.
    pub(crate) fn drain_reporter(&self) -> impl Fn() + use<> {
        let (events, split) = (self.events.clone(), self.split(0));
        move || _ = events.send(ReaderEvent::Drained(split))
    }

    /// Returns a function that ends a [`RecordSender::wait`], from any thread.
    #[cfg(feature = "kafka")]
    pub(crate) fn waker(&self) -> impl Fn() + Send + Sync + use<> {
        let waker = self.waker.clone();
        move || _ = waker.send(Wake::News)
    }

    /// The chunks of a split that have been sent and not yet taken.
    pub(crate) fn in_flight(&self, partition: u32) -> u32 {
        self.in_flight.get(partition as usize).copied().unwrap_or(0)
    }

    /// Sends a chunk and spends a credit. It never waits: the caller must see to it that there is credit.
    pub(crate) fn send(&mut self, partition: u32, entries: Vec<Entry>) -> Result<(), Error> {
        if entries.is_empty() {
            return Ok(());
        }
        if let Some(taker) = &mut self.taker {
            return taker.take_entries(entries);
        }
        self.in_flight.resize(self.in_flight.len().max(partition as usize + 1), 0);
        self.in_flight[partition as usize] += 1;
        self.meter.iter_mut().for_each(ThreadMeter::report);
        let heads = match &mut self.holder {
            Some(holder) => holder.hold(partition, entries),
            None => entries.into_iter().map(Head::from).collect(),
        };
        self.report(ReaderEvent::Records(self.split(partition), heads))
    }

    /// Handles the wakes that have arrived, after waiting for one if `block` is set.
    pub(crate) fn wait(&mut self, block: bool) -> Result<(), Error> {
        self.wait_until((!block).then(Instant::now), |_| {})
    }

    /// Like [`Self::wait`], but waits no longer than any `deadline`. Calls `on_credit` with the partition of
    /// each credit that comes back.
    pub(crate) fn wait_until(
        &mut self,
        deadline: Option<Instant>,
        mut on_credit: impl FnMut(u32),
    ) -> Result<(), Error> {
        let first = match deadline {
            Some(deadline) if deadline <= Instant::now() => None,
            Some(deadline) => self.wakes.recv_deadline(deadline).ok(),
            None => Some(self.wakes.recv().unwrap_or(Wake::Close)),
        };
        for wake in first.into_iter().chain(self.wakes.try_iter()) {
            match wake {
                Wake::Credits(partitions) => {
                    for partition in partitions {
                        self.in_flight[partition as usize] -= 1;
                        on_credit(partition);
                    }
                }
                Wake::Close => return Err(Error::Closed),
                Wake::News => {}
            }
        }
        Ok(())
    }

    /// Waits until a file's split has credit, or the reader is to wind up.
    pub(crate) fn await_credit(&mut self, partition: u32) -> Result<(), Error> {
        while self.in_flight(partition) >= CREDITS && !self.is_winding_up.load(Relaxed) {
            self.wait(true)?;
        }
        Ok(())
    }
}
