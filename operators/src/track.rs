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

/// One worker's events of a batch. Each worker gets one, so that all know the time.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct WorkerEvents {
    /// Whose they are.
    pub worker: usize,
    /// From a checkpoint.
    pub restored: Vec<(Id, KeyWindow)>,
    /// In stream order.
    pub events: Vec<KeyEvent>,
    /// The clock after the batch.
    pub end: Clock,
    /// Whether to take a snapshot then.
    pub saves: bool,
}

/// A tracker, and the time that it has spent on events.
pub struct TimedTracker {
    tracker: WindowTracker,
    busy: Duration,
    /// The last that was taken.
    pub snapshot: Option<Snapshot>,
}

impl TimedTracker {
    /// Starts from no time.
    pub fn new(tracker: WindowTracker) -> Self {
        Self { tracker, busy: Duration::ZERO, snapshot: None }
    }

    /// What it holds and has done.
    pub fn stats(&self) -> Stats {
        Stats { busy: self.busy, ..self.tracker.stats() }
    }
}

/// Exchanges shares to their workers, and yields an answer for each token. The caller keeps a handle
/// on this worker's `tracker`.
pub fn track<'scope>(
    worker_events: Stream<'scope, WorkerEvents>,
    tracker: Rc<RefCell<TimedTracker>>,
    after_batch: impl Fn(&WindowTracker) + 'static,
) -> Stream<'scope, KeyAnswer> {
    let apply = move |_, worker_events: Vec<WorkerEvents>| {
        let TimedTracker { tracker, busy, snapshot } = &mut *tracker.borrow_mut();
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
    by_epoch(worker_events, "Track", |events| events.worker as u64, apply)
}
