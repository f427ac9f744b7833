//! Tracks whether a live stream keeps up with the host's clock, to give an early record a time.
//!
//! The clock stands still while a stream is quiet. An early record that took that stale time could be too old
//! for a window the moment that it came.

use streamlsh_connectors::record::entry::wall_clock;
use streamlsh_core::base::time::{Span, Time};

/// A stream keeps up if its last record was at most this old when it came.
const MAX_LAG: Span = Span::seconds(60);

/// The clock is stale once a stream that keeps up has been quiet for this long.
const MAX_SILENCE: Span = Span::seconds(10);

/// How far the stream was behind the host's clock when it last moved.
pub(super) struct Pace {
    /// The last reading of the host's clock.
    host_time: Time,
    /// `None` unless the stream keeps up.
    lag: Option<Span>,
}

impl Pace {
    pub(super) fn new() -> Self {
        Self { host_time: wall_clock(), lag: None }
    }

    /// Notes that a live record has moved the stream's clock to `time`. A replay reads no clock here.
    #[inline]
    pub(super) fn note(&mut self, time: Time, read_host_time: impl FnOnce() -> Time) {
        if self.host_time.since(time) <= MAX_LAG {
            self.host_time = read_host_time();
        }
        self.lag = Some(self.host_time.since(time)).filter(|&lag| lag <= MAX_LAG);
    }

    /// The stream's time at `host_time`, if its `clock` is stale. Otherwise `clock`.
    pub(super) fn present(&self, clock: Time, host_time: Time) -> Time {
        self.lag
            .map(|lag| host_time.minus(lag))
            .filter(|present| present.since(clock) > MAX_SILENCE)
            .unwrap_or(clock)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_quiet_stream_that_kept_up_has_moved_on() {
        let at = |seconds: i64| Time::from_nanos(seconds * 1_000_000_000);
        let mut pace = Pace { host_time: at(1000), lag: None };
        pace.note(at(1997), || at(2000));
        assert_eq!([2005, 9000].map(|now| pace.present(at(1997), at(now))), [at(1997), at(8997)]);
        pace.note(at(2100), || at(9000));
        assert_eq!(pace.present(at(2100), at(20_000)), at(2100));
    }
}
