//! The stateful operator of `follow`: each worker applies its keys' events to their windows.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use streamlsh_core::base::clock::Clock;
use streamlsh_core::base::stats::Stats;
use streamlsh_core::follow::{KeyAnswer, KeyEvent, WindowTracker};
use streamlsh_core::message::checkpoint::{KeyWindow, Snapshot};
use streamlsh_core::record::Id;

use crate::Stream;
use crate::by_epoch::by_epoch;

/// One worker's part of a parcel of events. Every worker gets at least one for each batch, even without events, so
/// that all learn the clock.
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

/// What one worker has made of a batch.
#[derive(Debug, Clone)]
pub struct WindowResults {
    /// An answer for each token, in no order.
    pub answers: Vec<KeyAnswer>,
    /// Whether the batch has ended in a snapshot.
    pub saves: bool,
}

/// Sends each worker its events and applies them there. The caller keeps a handle on this worker's `tracker`.
pub fn update_windows<'scope>(
    worker_events: Stream<'scope, WorkerEvents>,
    tracker: Arc<Mutex<TimedWindows>>,
    after_batch: impl Fn(&WindowTracker) + 'static,
) -> Stream<'scope, WindowResults> {
    let apply = move |_, parts: Vec<WorkerEvents>| {
        let TimedWindows { tracker, busy, snapshot } =
            &mut *tracker.lock().unwrap_or_else(PoisonError::into_inner);
        let (started, end, saves) = (Instant::now(), parts[0].end, parts.iter().any(|part| part.saves));
        let mut all_events = Vec::new();
        for WorkerEvents { restored, mut events, .. } in parts {
            restored.into_iter().for_each(|(key, window)| tracker.restore(key, window));
            all_events.append(&mut events);
        }
        all_events.sort_by_key(|event| event.index);
        let answers = tracker.apply(all_events, end);
        if saves {
            *snapshot = Some(tracker.snapshot());
        }
        *busy += started.elapsed();
        after_batch(tracker);
        vec![WindowResults { answers, saves }]
    };
    by_epoch(worker_events, "UpdateWindows", |events| events.worker as u64, apply)
}
