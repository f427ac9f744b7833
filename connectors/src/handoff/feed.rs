//! How a reader thread hands its records over, and how it is held back.
//!
//! A *lane* is a sequence of records with an order of its own: a file, or one Kafka partition. A
//! reader spends a credit for each chunk that it sends on a lane, and gets it back once the chunk
//! is taken up. So a fast lane waits without blocking a slow one, and memory is bounded.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use crossbeam_channel::{Receiver, Sender};
use serde::{Deserialize, Serialize};

use crate::Error;
use crate::call::Call;
use crate::entry::Entry;

/// Chunks that a file may have in flight: enough to keep reading while one is processed.
const CREDITS: u32 = 4;

/// Names a lane.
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
    /// It has no leader, or none that answers.
    Unavailable,
    /// They come after the start of a transaction that stays open.
    OpenTransaction,
}

/// What its broker last said of a partition.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct PartitionEnd {
    /// Its number.
    pub partition: u32,
    /// The offset after its last record.
    pub end: u64,
    /// What keeps a reader from getting there.
    pub obstacle: Option<Obstacle>,
    /// Whether the process that has asked is the one that reads it. Only that one's obstacles matter.
    pub is_own: bool,
}

/// What readers report. The events of one lane arrive in order.
#[derive(Debug, Serialize, Deserialize)]
pub enum ReaderEvent {
    /// A reader's first event: the lanes that it starts with, and from which positions. Others may appear later.
    Opened(Vec<(SplitId, u64)>),
    /// The header of the table that this source is, as it was written.
    Heading(usize, String),
    /// The next records of a lane.
    Records(SplitId, Vec<Entry>),
    /// A partition has no records between these positions, which hold the markers of transactions.
    Passed(SplitId, Range<u64>),
    /// How far the partitions of this source reach at their brokers.
    Ends(usize, Vec<PartitionEnd>),
    /// A live lane has delivered all that there is for now.
    Drained(SplitId),
    /// A lane that was drained is known to have more, which is on its way.
    Behind(SplitId),
    /// A lane has delivered all that there will be.
    Ended(SplitId),
    /// A reader cannot go on.
    Failed(String),
    /// The user has interrupted another process of the run.
    Interrupted,
    /// A server has taken a request.
    Call(Call),
}

/// What a waiting reader is woken for.
pub(crate) enum Wake {
    Credit(u32),
    Close,
    /// Its source, or its taker, has something new.
    News,
}

/// The taker's handle on a reader. Dropping it stops the reader.
pub struct ReaderHandle(Sender<Wake>, Arc<AtomicBool>);

impl ReaderHandle {
    /// Returns one credit to a lane.
    pub fn grant(&self, partition: u32) {
        // A reader that has ended needs none.
        let _ = self.0.send(Wake::Credit(partition));
    }

    /// Has the reader of a pipe end its lane with the line that it is in, so that nothing is read and then lost.
    pub fn wind_up(&self) {
        self.1.store(true, Relaxed);
        let _ = self.0.send(Wake::News);
    }
}

impl Drop for ReaderHandle {
    fn drop(&mut self) {
        let _ = self.0.send(Wake::Close);
    }
}

/// The reader's end. Reporting and waiting fail with [`Error::Closed`] once the taker has gone.
pub(crate) struct RecordSender {
    source: usize,
    events: Sender<ReaderEvent>,
    wakes: Receiver<Wake>,
    #[cfg(feature = "kafka")]
    waker: Sender<Wake>,
    /// By partition.
    in_flight: Vec<u32>,
    has_heading: bool,
    pub(crate) is_winding_up: Arc<AtomicBool>,
}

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
        is_winding_up: Arc::default(),
    };
    let reader_handle = ReaderHandle(waker, Arc::clone(&sender.is_winding_up));
    (sender, reader_handle)
}

impl RecordSender {
    pub(crate) fn split(&self, partition: u32) -> SplitId {
        SplitId { source: self.source, partition }
    }

    pub(crate) fn report(&self, event: ReaderEvent) -> Result<(), Error> {
        self.events.send(event).map_err(|_| Error::Closed)
    }

    /// Only the first is reported.
    pub(crate) fn report_heading(&mut self, heading: Option<&str>) -> Result<(), Error> {
        let Some(heading) = heading.filter(|_| !self.has_heading) else { return Ok(()) };
        self.has_heading = true;
        self.report(ReaderEvent::Heading(self.source, heading.into()))
    }

    /// Returns a function that reports a pipe's lane drained, for code that cannot borrow the outlet.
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

    /// The chunks of a lane that have been sent and not yet taken up.
    pub(crate) fn in_flight(&self, partition: u32) -> u32 {
        self.in_flight.get(partition as usize).copied().unwrap_or(0)
    }

    pub(crate) fn send(&mut self, partition: u32, entries: Vec<Entry>) -> Result<(), Error> {
        if entries.is_empty() {
            return Ok(());
        }
        self.in_flight.resize(self.in_flight.len().max(partition as usize + 1), 0);
        self.in_flight[partition as usize] += 1;
        self.report(ReaderEvent::Records(self.split(partition), entries))
    }

    /// Takes in the wakes so far, after waiting for one if `block` is set.
    pub(crate) fn wait(&mut self, block: bool) -> Result<(), Error> {
        self.wait_until((!block).then(Instant::now), |_| {})
    }

    /// The same, but waits no longer than any `deadline`. `on_credit` hears of each lane that gets a credit.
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
                Wake::Credit(partition) => {
                    self.in_flight[partition as usize] -= 1;
                    on_credit(partition);
                }
                Wake::Close => return Err(Error::Closed),
                Wake::News => {}
            }
        }
        Ok(())
    }

    pub(crate) fn await_credit(&mut self, partition: u32) -> Result<(), Error> {
        while self.in_flight(partition) >= CREDITS && !self.is_winding_up.load(Relaxed) {
            self.wait(true)?;
        }
        Ok(())
    }
}
