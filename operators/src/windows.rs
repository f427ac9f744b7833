//! The stateful operator of `follow`: each worker applies its keys' events to their windows.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use streamlsh_core::base::clock::Clock;
use streamlsh_core::base::stats::Stats;
use streamlsh_core::follow::{KeyAnswer, KeyEvent, WindowTracker};
use streamlsh_core::message::checkpoint::{KeyWindow, Snapshot};
use streamlsh_core::record::Id;

use crate::Stream;
use crate::by_epoch::by_epoch;

/// One worker's part of a batch of events. Every worker gets one for each batch, even without events, so that
/// all learn the clock.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct WorkerEvents {
    /// The worker that the events are for.
    pub worker: usize,
    /// Windows from a checkpoint, to load before the events.
    pub restored: Vec<(Id, KeyWindow)>,
    /// The events, in stream order.
    pub events: Vec<KeyEvent>,
    /// The clock after the batch.
    pub end: Clock,
    /// Whether to take a snapshot after the events.
    pub saves: bool,
}

/// A tracker, and the time that it has spent on events.
pub struct TimedWindows {
    tracker: WindowTracker,
    busy: Duration,
    /// The latest snapshot, until the caller takes it.
    pub snapshot: Option<Snapshot>,
}

impl TimedWindows {
    /// Wraps `tracker`, with no time spent yet.
    pub fn new(tracker: WindowTracker) -> Self {
        Self { tracker, busy: Duration::ZERO, snapshot: None }
    }

    /// The tracker's stats, with the time spent.
    pub fn stats(&self) -> Stats {
        Stats { busy: self.busy, ..self.tracker.stats() }
    }
}

/// Sends each worker its events and applies them there. Yields an answer for each token. The caller keeps a
/// handle on this worker's `tracker`.
pub fn update_windows<'scope>(
    worker_events: Stream<'scope, WorkerEvents>,
    tracker: Rc<RefCell<TimedWindows>>,
    after_batch: impl Fn(&WindowTracker) + 'static,
) -> Stream<'scope, KeyAnswer> {
    let apply = move |_, worker_events: Vec<WorkerEvents>| {
        let TimedWindows { tracker, busy, snapshot } = &mut *tracker.borrow_mut();
        let started = Instant::now();
        let mut answers = Vec::new();
        for WorkerEvents { restored, events, end, saves, .. } in worker_events {
            for (key, window) in restored {
                tracker.restore(key, window);
            }
            answers.extend(tracker.apply(events, end));
            if saves {
                *snapshot = Some(tracker.snapshot());
            }
        }
        *busy += started.elapsed();
        after_batch(tracker);
        answers
    };
    by_epoch(worker_events, "UpdateWindows", |events| events.worker as u64, apply)
}
