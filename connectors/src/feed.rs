//! How a reader thread hands its records over, and how it is held back.
//!
//! A *lane* is a sequence of records with an order of its own: a file, or one Kafka partition. A
//! reader spends a credit for each chunk that it sends on a lane, and gets it back once the chunk
//! is taken up. So a fast lane waits without blocking a slow one, and memory is bounded.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_channel::{Receiver, Sender};
use serde::{Deserialize, Serialize};

use crate::Error;
use crate::call::Call;
use crate::entry::Entry;

/// Chunks that a lane may have in flight: enough to keep reading while one is processed.
const CREDITS: u32 = 4;

/// Names a lane.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LaneId {
    /// The source's position among the run's sources.
    pub source: usize,
    /// The Kafka partition; 0 for a file.
    pub partition: u32,
}

/// What readers report. The events of one lane arrive in order.
#[derive(Debug, Serialize, Deserialize)]
pub enum Event {
    /// A reader's first event: the lanes that it starts with, and from which positions. Others may appear later.
    Opened(Vec<(LaneId, u64)>),
    /// The header of the table that this source is, as it was written.
    Heading(usize, String),
    /// The next records of a lane.
    Records(LaneId, Vec<Entry>),
    /// A partition has no records between these positions, which hold the markers of transactions.
    Passed(LaneId, Range<u64>),
    /// The position up to which a partition's broker has records.
    Reaches(LaneId, u64),
    /// A live lane has delivered all that there is for now.
    Drained(LaneId),
    /// A lane has delivered all that there will be.
    Ended(LaneId),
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
pub struct Tap(Sender<Wake>, Arc<AtomicBool>);

impl Tap {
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

impl Drop for Tap {
    fn drop(&mut self) {
        let _ = self.0.send(Wake::Close);
    }
}

/// The reader's end. Reporting and waiting fail with [`Error::Closed`] once the taker has gone.
pub(crate) struct Outlet {
    source: usize,
    events: Sender<Event>,
    wakes: Receiver<Wake>,
    #[cfg(feature = "kafka")]
    waker: Sender<Wake>,
    /// By partition.
    in_flight: Vec<u32>,
    has_heading: bool,
    pub(crate) is_winding_up: Arc<AtomicBool>,
}

pub(crate) fn connect(source: usize, events: Sender<Event>) -> (Outlet, Tap) {
    let (waker, wakes) = crossbeam_channel::unbounded();
    let outlet = Outlet {
        source,
        events,
        wakes,
        #[cfg(feature = "kafka")]
        waker: waker.clone(),
        in_flight: Vec::new(),
        has_heading: false,
        is_winding_up: Arc::default(),
    };
    let tap = Tap(waker, Arc::clone(&outlet.is_winding_up));
    (outlet, tap)
}

impl Outlet {
    pub(crate) fn lane(&self, partition: u32) -> LaneId {
        LaneId { source: self.source, partition }
    }

    pub(crate) fn report(&self, event: Event) -> Result<(), Error> {
        self.events.send(event).map_err(|_| Error::Closed)
    }

    /// Only the first is reported.
    pub(crate) fn report_heading(&mut self, heading: Option<&str>) -> Result<(), Error> {
        let Some(heading) = heading.filter(|_| !self.has_heading) else { return Ok(()) };
        self.has_heading = true;
        self.report(Event::Heading(self.source, heading.into()))
    }

    /// Returns a function that reports a pipe's lane drained, for code that cannot borrow the outlet.
    pub(crate) fn drain_reporter(&self) -> impl Fn() + use<> {
        let (events, lane) = (self.events.clone(), self.lane(0));
        move || _ = events.send(Event::Drained(lane))
    }

    /// Returns a function that ends a [`Outlet::wait`], from any thread.
    #[cfg(feature = "kafka")]
    pub(crate) fn waker(&self) -> impl Fn() + Send + Sync + use<> {
        let waker = self.waker.clone();
        move || _ = waker.send(Wake::News)
    }

    /// A reader looks for records only while it has credit. A lane reported drained is therefore
    /// never one whose backlog is merely held back.
    pub(crate) fn has_credit(&self, partition: u32) -> bool {
        self.in_flight.get(partition as usize).is_none_or(|&chunks| chunks < CREDITS)
    }

    pub(crate) fn send(&mut self, partition: u32, entries: Vec<Entry>) -> Result<(), Error> {
        if entries.is_empty() {
            return Ok(());
        }
        self.in_flight.resize(self.in_flight.len().max(partition as usize + 1), 0);
        self.in_flight[partition as usize] += 1;
        self.report(Event::Records(self.lane(partition), entries))
    }

    /// Takes in the wakes so far, after waiting for one if `block` is set.
    pub(crate) fn wait(&mut self, block: bool) -> Result<(), Error> {
        let first = block.then(|| self.wakes.recv().unwrap_or(Wake::Close));
        for wake in first.into_iter().chain(self.wakes.try_iter()) {
            match wake {
                Wake::Credit(partition) => self.in_flight[partition as usize] -= 1,
                Wake::Close => return Err(Error::Closed),
                Wake::News => {}
            }
        }
        Ok(())
    }

    pub(crate) fn await_credit(&mut self, partition: u32) -> Result<(), Error> {
        while !self.has_credit(partition) && !self.is_winding_up.load(Relaxed) {
            self.wait(true)?;
        }
        Ok(())
    }
}
