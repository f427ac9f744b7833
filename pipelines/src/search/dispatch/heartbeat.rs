//! Moves the clock of a live stream while it is silent, so that expiries are announced.

use std::time::{Duration, Instant};

use streamlsh_connectors::entry::wall_clock;
use streamlsh_core::base::time::{Span, Time};

use crate::Job;

/// A stream whose records are this near the wall clock is taken to run by it.
const MAX_LAG: Span = Span::seconds(10);

const INTERVAL: Duration = Duration::from_millis(100);

/// One for each silence.
#[derive(Default)]
pub(super) struct Heartbeat {
    lag: Option<Span>,
}

impl Heartbeat {
    /// Hears that a record has come, which ends a silence.
    pub(super) fn restart(&mut self) {
        self.lag = None;
    }

    /// The time to move the `clock` to, and when to beat again. `None` for a stream of the past.
    pub(super) fn beat(&mut self, job: &Job, clock: Time) -> Option<(Time, Instant)> {
        let now = wall_clock();
        // The clock keeps the lag that the stream had, so its next records are not late.
        let lag = *self.lag.get_or_insert(now.since(clock));
        (lag <= MAX_LAG)
            .then(|| (now.minus(lag).minus(job.idle).minus(job.lateness), Instant::now() + INTERVAL))
    }
}
