//! Advances the clock of a live stream while no records come, so that standing queries learn of matches that
//! expire.

use std::time::{Duration, Instant};

use streamlsh_connectors::record::entry::wall_clock;
use streamlsh_core::base::time::{Span, Time};

use crate::Job;

/// A stream counts as live if its clock is at most this far behind the wall clock.
const MAX_LAG: Span = Span::seconds(10);

/// The time between beats.
const INTERVAL: Duration = Duration::from_millis(100);

/// Derives the stream's time from the wall clock during a silence.
#[derive(Default)]
pub(super) struct Heartbeat {
    /// How far the stream was behind the wall clock when the current silence began.
    lag: Option<Span>,
}

impl Heartbeat {
    /// Ends the current silence, because a record has come.
    pub(super) fn restart(&mut self) {
        self.lag = None;
    }

    /// Notes that no record is coming, with the stream's clock at `clock`.
    pub(super) fn note_silence(&mut self, clock: Time) {
        self.lag.get_or_insert_with(|| wall_clock().since(clock));
    }

    /// Returns the time to advance the stream's clock to, and when to beat again. `None` unless the stream is
    /// live and silent.
    pub(super) fn beat(&self, job: &Job) -> Option<(Time, Instant)> {
        // The clock keeps the lag that the stream had, so its next records are not late.
        let lag = self.lag.filter(|&lag| lag <= MAX_LAG)?;
        Some((wall_clock().minus(lag).minus(job.idle).minus(job.lateness), Instant::now() + INTERVAL))
    }
}
