//! The time at which a caller's search is asked, if it gives none.
//!
//! That is the present for a stream that runs by the wall clock. For a stream of the past it is the
//! stream's own, or the first search that anyone tried would age every item away, for good.

use streamlsh_core::base::time::{Span, Time};

use super::host_clock::HostClock;

/// A stream is live if its newest record was at most this old when it came.
pub(crate) const MAX_LIVE_AGE: Span = Span::seconds(86_400);

/// A record that is further ahead of the host than this is likelier to have the wrong zone than a fast clock.
const MAX_CLOCK_SKEW: Span = Span::seconds(600);

pub(super) struct SearchClock {
    latest: Time,
    pub(super) is_live: bool,
    has_warned: bool,
}

impl SearchClock {
    pub(super) fn new(latest: Time, is_live: bool) -> Self {
        Self { latest, is_live, has_warned: false }
    }

    /// Notes the time of a record that has taken effect.
    pub(super) fn note(&mut self, time: Time, host_clock: &dyn HostClock) {
        if time > self.latest {
            self.warn_if_ahead(time, host_clock);
            self.latest = time;
            self.is_live = host_clock.wall_time().since(time) <= MAX_LIVE_AGE;
        }
    }

    pub(super) fn warn_if_ahead(&mut self, time: Time, host_clock: &dyn HostClock) {
        if !self.has_warned && time.since(host_clock.wall_time()) > MAX_CLOCK_SKEW {
            self.has_warned = true;
            tracing::warn!(
                "a record or search is dated {time}, in the future, and ages all items to then; see --time-zone"
            );
        }
    }

    /// Never before a write, even one from a clock that is ahead.
    pub(super) fn time_of_search(&self, arrival: Time) -> Time {
        if self.is_live { arrival.max(self.latest) } else { self.latest }
    }
}
