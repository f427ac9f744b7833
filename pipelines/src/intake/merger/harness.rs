//! Drives a [`SourceMerger`] in tests, with scripted reader events and a clock that only the test moves.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender};
use streamlsh_connectors::handoff::call::{Call, Caller, Reply, Request};
use streamlsh_connectors::handoff::feed::{ReaderEvent, SplitId};
use streamlsh_connectors::record::entry::{Entry, Role};
use streamlsh_connectors::record::head::{Body, BodySlot, Head, HeldBody, RecordClass};
use streamlsh_connectors::source::SourceKind;
use streamlsh_core::base::time::{Span, Time};
use streamlsh_core::message::parcel::IdRank;
use streamlsh_core::record::Action;

use super::host_clock::HostClock;
use super::readers::Readers;
use super::split::SplitOptions;
use super::{OrderedEntry, SourceMerger, SourceOptions, Stall};
use crate::cluster::{Followers, Replies};
use crate::job::requests::RequestChannel;
use crate::{Control, Error, Job};

/// The `--idle` of every source.
pub(super) const IDLE: Duration = Duration::from_millis(100);

/// The wall-clock time at which every test starts, in seconds since the epoch.
pub(super) const WALL_START: u64 = 1_700_000_000;

pub(super) fn seconds(seconds: u64) -> Time {
    Time::from_nanos(seconds as i64 * 1_000_000_000)
}

/// An entry that many seconds after the epoch. Its `place` repeats `time`, so that a test can recognise it.
pub(super) fn record(time: u64) -> Entry {
    Entry { place: time, ..Entry::made("".into(), Some(seconds(time)), Action::Delete) }
}

/// The head of such a record whose body is held.
pub(super) fn held(time: u64) -> Head {
    let (slot, class, id_rank) = (BodySlot::default(), RecordClass::Interest(None), IdRank::default());
    let mut head = Head::from(record(time));
    head.body = Body::Held(HeldBody { slot, class, id_rank, key: None });
    head
}

/// A source with one reader, no `--lateness` and no state.
pub(super) fn source(role: Role, source_kind: SourceKind) -> SourceOptions {
    let splits = SplitOptions { role, lateness: Span::ZERO, idle: IDLE, source_kind };
    SourceOptions { name: String::new(), topic: None, readers: 1, splits, progress: None }
}

struct FakeClock {
    start: Instant,
    elapsed: Cell<Duration>,
}

impl HostClock for FakeClock {
    fn now(&self) -> Instant {
        self.start + self.elapsed.get()
    }

    fn wall_time(&self) -> Time {
        Time::from_nanos(seconds(WALL_START).nanos() + self.elapsed.get().as_nanos() as i64)
    }
}

/// Records what the merger tells its readers.
#[derive(Default)]
pub(super) struct FakeReaders {
    pub(super) credits: RefCell<Vec<SplitId>>,
    pub(super) wound_up: RefCell<Vec<usize>>,
}

impl Readers for Rc<FakeReaders> {
    fn grant(&self, splits: &[SplitId]) {
        self.credits.borrow_mut().extend(splits);
    }

    fn fetch_body(&self, _: SplitId, _: BodySlot) -> Result<Option<Entry>, Error> {
        Ok(None)
    }

    fn wind_up(&self, source: usize) {
        self.wound_up.borrow_mut().push(source);
    }
}

/// A merger, and the other ends of all its connections.
pub(super) struct Harness {
    pub(super) merger: SourceMerger<'static>,
    pub(super) events: Sender<ReaderEvent>,
    pub(super) readers: Rc<FakeReaders>,
    /// Each reply to a call, with the caller's number.
    pub(super) replies: Receiver<(u64, Reply)>,
    clock: &'static FakeClock,
    /// The position after the last record sent on each split.
    positions: BTreeMap<SplitId, u64>,
}

impl Harness {
    /// A merger whose readers have not opened their splits yet.
    pub(super) fn unopened(sources: Vec<SourceOptions>, max_held_bytes: usize) -> Self {
        // The merger borrows these two, and leaking them lets the harness own the merger.
        let control = Box::leak(Box::<Control>::default());
        let clock = Box::leak(Box::new(FakeClock { start: Instant::now(), elapsed: Cell::default() }));
        let (events, received) = crossbeam_channel::unbounded();
        let (deliver, replies) = crossbeam_channel::unbounded();
        let channel = RequestChannel::new(false, move |number, reply| deliver.send((number, reply)).unwrap());
        let job = Job { request_channel: Some(channel), ..Job::default() };
        let readers = Rc::<FakeReaders>::default();
        let merger = SourceMerger::new(
            sources,
            max_held_bytes,
            received,
            Box::new(Rc::clone(&readers)),
            Replies::new(&job, &Followers::default()),
            control,
            clock,
        );
        Self { merger, events, readers, replies, clock, positions: BTreeMap::new() }
    }

    /// A merger whose readers have opened these `splits` at their beginnings.
    pub(super) fn new(sources: Vec<SourceOptions>, splits: &[SplitId]) -> Self {
        let count = sources.len();
        let mut harness = Self::unopened(sources, usize::MAX);
        for source in 0..count {
            harness.open(
                splits.iter().filter(|split| split.source == source).map(|&split| (split, 0)).collect(),
            );
        }
        harness
    }

    /// Has the open splits go on from the epoch, so that their first records need not wait for later ones to
    /// be judged.
    pub(super) fn past_first_records(mut self) -> Self {
        for &split in self.positions.keys() {
            self.merger.timeline.split(split).times.latest = seconds(0);
        }
        self
    }

    pub(super) fn now(&self) -> Instant {
        self.clock.now()
    }

    /// Lets time pass as it would while the merger waits: it polls before and after.
    pub(super) fn advance(&mut self, by: Duration) {
        self.merger.take_events();
        self.clock.elapsed.set(self.clock.elapsed.get() + by);
        self.merger.take_events();
    }

    pub(super) fn report(&self, event: ReaderEvent) {
        self.events.send(event).unwrap();
    }

    /// Has one reader open its splits, each at a position.
    pub(super) fn open(&mut self, splits: Vec<(SplitId, u64)>) {
        self.positions.extend(splits.iter().copied());
        self.report(ReaderEvent::Opened(splits));
    }

    /// Sends one chunk, and gives its records the split's next positions.
    pub(super) fn send_heads(&mut self, split: SplitId, mut heads: Vec<Head>) {
        let position = self.positions.entry(split).or_default();
        for head in &mut heads {
            *position += 1;
            head.split_offset.position = *position;
        }
        self.report(ReaderEvent::Records(split, heads));
    }

    pub(super) fn send_entries(&mut self, split: SplitId, entries: Vec<Entry>) {
        self.send_heads(split, entries.into_iter().map(Head::from).collect());
    }

    /// Sends one chunk with a [`record`] at each of these `times`.
    pub(super) fn send(&mut self, split: SplitId, times: &[u64]) {
        self.send_entries(split, times.iter().copied().map(record).collect());
    }

    pub(super) fn drain(&self, split: SplitId) {
        self.report(ReaderEvent::Drained(split));
    }

    pub(super) fn end(&self, split: SplitId) {
        self.report(ReaderEvent::Ended(split));
    }

    /// Places a call from the caller with this `number`.
    pub(super) fn call(&self, number: u64, request: Request, timeout: Duration) {
        self.report(ReaderEvent::Call(Call { caller: Caller { process: 0, number }, request, timeout }));
    }

    /// Takes records until the merger stalls.
    pub(super) fn take_entries(&mut self) -> (Vec<OrderedEntry>, Stall) {
        let mut entries = Vec::new();
        loop {
            match self.merger.next(None).unwrap() {
                Ok(ordered) => entries.push(ordered),
                Err(stall) => return (entries, stall),
            }
        }
    }

    /// Takes records until the merger stalls, and returns their places.
    pub(super) fn take(&mut self) -> (Vec<u64>, Stall) {
        let (entries, stall) = self.take_entries();
        (entries.iter().map(|ordered| ordered.record.place).collect(), stall)
    }
}
