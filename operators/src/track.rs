//! The stateful operator of `follow`: each worker applies its keys' events to their windows.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use streamlsh_core::census::Census;
use streamlsh_core::clock::Clock;
use streamlsh_core::follow::{Answer, Event, Tracker};

use crate::Stream;
use crate::by_epoch::by_epoch;

/// One worker's events of a batch. Each worker gets one, so that all know the time.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Share {
    /// Whose they are.
    pub worker: usize,
    /// In stream order.
    pub events: Vec<Event>,
    /// The clock after the batch.
    pub end: Clock,
}

/// A tracker, and the time that it has spent on events.
pub struct Timed {
    tracker: Tracker,
    busy: Duration,
}

impl Timed {
    /// Starts from no time.
    pub fn new(tracker: Tracker) -> Self {
        Self { tracker, busy: Duration::ZERO }
    }

    /// What it holds and has done.
    pub fn census(&self) -> Census {
        let (comparisons, live_keys) = (self.tracker.comparisons(), self.tracker.live_keys());
        Census { comparisons, live_keys, busy: self.busy, ..Census::default() }
    }
}

/// Exchanges shares to their workers, and yields an answer for each token. The caller keeps a handle
/// on this worker's `tracker`.
pub fn track<'scope>(shares: Stream<'scope, Share>, tracker: Rc<RefCell<Timed>>) -> Stream<'scope, Answer> {
    let apply = move |_, shares: Vec<Share>| {
        let (Timed { tracker, busy }, started) = (&mut *tracker.borrow_mut(), Instant::now());
        let answers = shares.into_iter().flat_map(|share| tracker.apply(share.events, share.end)).collect();
        *busy += started.elapsed();
        answers
    };
    by_epoch(shares, "Track", |share| share.worker as u64, apply)
}
