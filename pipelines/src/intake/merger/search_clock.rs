//! Chooses the time of a caller's search that has none.
//!
//! In a *live* stream, whose records keep up with the wall clock, the search is asked at its arrival. In a
//! historical stream it is asked at the time of the latest record. Otherwise the first search would move the
//! stream's clock to the present, and expire every item for good.

use streamlsh_core::base::time::{Span, Time};

use super::host_clock::HostClock;

/// A stream is live if its newest record was at most this old when it was taken.
pub(crate) const MAX_LIVE_AGE: Span = Span::seconds(86_400);

/// A record that is further ahead of the host's clock than this more likely has the wrong time zone than a
/// fast clock.
const MAX_CLOCK_SKEW: Span = Span::seconds(600);

/// Tracks whether the stream is live, and how far it has come.
pub(super) struct SearchClock {
    /// The latest time of any record that has taken effect.
    latest: Time,
    pub(super) is_live: bool,
    /// Whether the log has warned of a time in the future.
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

    /// Warns, once, of a `time` that is well ahead of the host's clock.
    pub(super) fn warn_if_ahead(&mut self, time: Time, host_clock: &dyn HostClock) {
        if !self.has_warned && time.since(host_clock.wall_time()) > MAX_CLOCK_SKEW {
            self.has_warned = true;
            tracing::warn!(
                "a record or search is dated {time}, in the future, and ages all items to then; see --time-zone"
            );
        }
    }

    /// The time for a search that was stamped at `arrival`. It is never before a record that has taken
    /// effect, even one from a clock that is ahead.
    pub(super) fn time_of_search(&self, arrival: Time) -> Time {
        if self.is_live { arrival.max(self.latest) } else { self.latest }
    }
}
