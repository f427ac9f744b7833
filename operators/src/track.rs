//! The stateful operator of `follow`: each worker applies its keys' events to their windows.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use streamlsh_core::base::clock::Clock;
use streamlsh_core::base::stats::Census;
use streamlsh_core::follow::{Answer, Event, Tracker, Window};
use streamlsh_core::message::checkpoint::Snapshot;
use streamlsh_core::record::Id;

use crate::Stream;
use crate::by_epoch::by_epoch;

/// One worker's events of a batch. Each worker gets one, so that all know the time.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Share {
    /// Whose they are.
    pub worker: usize,
    /// From a checkpoint.
    pub restored: Vec<(Id, Window)>,
    /// In stream order.
    pub events: Vec<Event>,
    /// The clock after the batch.
    pub end: Clock,
    /// Whether to take a snapshot then.
    pub saves: bool,
}

/// A tracker, and the time that it has spent on events.
pub struct Timed {
    tracker: Tracker,
    busy: Duration,
    /// The last that was taken.
    pub snapshot: Option<Snapshot>,
}

impl Timed {
    /// Starts from no time.
    pub fn new(tracker: Tracker) -> Self {
        Self { tracker, busy: Duration::ZERO, snapshot: None }
    }

    /// What it holds and has done.
    pub fn census(&self) -> Census {
        Census { busy: self.busy, ..self.tracker.census() }
    }
}

/// Exchanges shares to their workers, and yields an answer for each token. The caller keeps a handle
/// on this worker's `tracker`.
pub fn track<'scope>(
    shares: Stream<'scope, Share>,
    tracker: Rc<RefCell<Timed>>,
    after_batch: impl Fn(&Tracker) + 'static,
) -> Stream<'scope, Answer> {
    let apply = move |_, shares: Vec<Share>| {
        let (Timed { tracker, busy, snapshot }, started) = (&mut *tracker.borrow_mut(), Instant::now());
        let mut answers = Vec::new();
        for Share { restored, events, end, saves, .. } in shares {
            restored.into_iter().for_each(|(key, window)| tracker.restore(key, window));
            answers.extend(tracker.apply(events, end));
            if saves {
                *snapshot = Some(tracker.snapshot());
            }
        }
        *busy += started.elapsed();
        after_batch(tracker);
        answers
    };
    by_epoch(shares, "Track", |share| share.worker as u64, apply)
}
