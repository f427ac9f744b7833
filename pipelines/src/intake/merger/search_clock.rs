//! Chooses the time of a search that has none, over HTTP or on a pipe.
//!
//! In a *live* stream, whose records keep up with the wall clock, the search is asked at its arrival. In a
//! historical stream it is asked at the time of the latest record. Otherwise every item would be too old for
//! it.

use streamlsh_core::base::time::{Span, Time};

use super::host_clock::HostClock;

/// A stream is live if its newest record was at most this old when it was taken.
const MAX_LIVE_AGE: Span = Span::seconds(86_400);

/// Tracks whether the stream is live, and how far it has come.
pub(super) struct SearchClock {
    /// The latest time of any record that has taken effect.
    latest: Time,
    pub(super) is_live: bool,
}

impl SearchClock {
    pub(super) fn new(latest: Time, is_live: bool) -> Self {
        Self { latest, is_live }
    }

    /// Notes the time of a record that has taken effect.
    pub(super) fn note(&mut self, time: Time, host_clock: &dyn HostClock) {
        if time > self.latest {
            self.latest = time;
            self.is_live = host_clock.wall_time().since(time) <= MAX_LIVE_AGE;
        }
    }

    /// The time for a search that was stamped at `arrival`. It is never before a record that has taken
    /// effect, even one from a clock that is ahead.
    pub(super) fn time_of_search(&self, arrival: Time) -> Time {
        if self.is_live { arrival.max(self.latest) } else { self.latest }
    }
}
