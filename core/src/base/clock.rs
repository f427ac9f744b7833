//! The stream's own clock. Records move it; the wall clock never does.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::time::{Span, Time};
use crate::{Invalid, invalid};

/// A length of the stream, measured in event time or in items. It is the unit in which Smooth retention and
/// popularity count age.
///
/// It parses from a duration such as `1h`, or a count such as `1000items`. The default is one hour.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Tick {
    /// Periods of this much event time, counted from the Unix epoch.
    Every(Span),
    /// Runs of this many consecutive items.
    Items(u64),
}

impl Default for Tick {
    fn default() -> Self {
        Self::Every(Span::seconds(3600))
    }
}

impl Tick {
    pub(crate) fn times(self, factor: u32) -> Self {
        match self {
            Self::Every(span) => Self::Every(span.times(factor)),
            Self::Items(count) => Self::Items(count.saturating_mul(factor.into())),
        }
    }

    /// Refuses a tick of zero length.
    pub(crate) fn checked(self) -> Result<Self, Invalid> {
        match self {
            Self::Every(Span::ZERO) | Self::Items(0) => Err(invalid!("a tick cannot be empty")),
            _ => Ok(self),
        }
    }
}

impl FromStr for Tick {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        Ok(match text.strip_suffix("items") {
            Some(count) => {
                Self::Items(count.parse().map_err(|_| invalid!("expected a count, as in 1000items"))?)
            }
            None => Self::Every(text.parse()?),
        })
    }
}

impl fmt::Display for Tick {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Every(span) => span.fmt(f),
            Self::Items(count) => write!(f, "{count}items"),
        }
    }
}

/// How far the stream has come. Every shard sees the same reading at the same record.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Clock {
    /// The latest time seen, or [`Time::START`] before the first.
    now: Time,
    /// The first time seen. Untimed items count their age from it.
    origin: Time,
    /// The number of items so far.
    items: u64,
    /// The number of items and interests so far.
    arrivals: u64,
}

impl Default for Clock {
    fn default() -> Self {
        Self { now: Time::START, origin: Time::START, items: 0, arrivals: 0 }
    }
}

/// A bound on the counts in a checkpoint. No real stream reaches it, and a count below it can be added to and
/// doubled without overflow.
pub const MAX_COUNT: u64 = 1 << 60;

impl Clock {
    /// Whether a real stream could have reached these counts. It checks a clock that was read from a
    /// checkpoint.
    pub fn is_possible(&self) -> bool {
        self.items.max(self.arrivals) < MAX_COUNT
    }

    /// The latest time seen, or [`Time::START`] before the first.
    pub fn now(&self) -> Time {
        self.now
    }

    /// The first time seen, if there has been one.
    pub fn origin(&self) -> Option<Time> {
        self.origin.real()
    }

    /// The number of items so far.
    pub fn items(&self) -> u64 {
        self.items
    }

    /// Moves on to `time`. An earlier time changes nothing.
    pub fn advance(&mut self, time: Time) {
        if self.origin == Time::START {
            self.origin = time;
        }
        self.now = self.now.max(time);
    }

    /// Counts one more item.
    pub fn count_item(&mut self) {
        self.items += 1;
    }

    pub(crate) fn count_arrival(&mut self) {
        self.arrivals += 1;
    }

    pub(crate) fn arrivals(&self) -> u64 {
        self.arrivals
    }

    /// The time from which an item dated `time` ages. An untimed item ages from the stream's first time.
    pub(crate) fn birth(&self, time: Time) -> Time {
        time.real().unwrap_or(self.origin)
    }

    /// This clock as it would read at the earlier `time`, to measure an age from.
    pub(crate) fn rewound_to(self, time: Time) -> Self {
        Self { now: time, ..self }
    }

    /// This clock with about the counts that it had after that many `arrivals`. They are exact if the stream has
    /// had no interests.
    pub(crate) fn at_arrival(self, arrivals: u64) -> Self {
        let arrivals = arrivals.min(self.arrivals);
        let items = u128::from(self.items) * u128::from(arrivals) / u128::from(self.arrivals.max(1));
        Self { items: items as u64, arrivals, ..self }
    }

    /// Whether at most `stretch` has passed since `then`.
    pub(crate) fn is_within(&self, stretch: Tick, then: Self) -> bool {
        match stretch {
            Tick::Every(span) => self.now.since(self.birth(then.now)) <= span,
            Tick::Items(count) => self.items.saturating_sub(then.items) <= count,
        }
    }

    /// The first time after tick number `tick`. `None` if ticks count items, or the stream has had no time
    /// yet.
    pub(crate) fn end_of(&self, tick: i64, unit: Tick) -> Option<Time> {
        let Tick::Every(span) = unit else { return None };
        let period =
            self.origin.real()?.nanos().div_euclid(span.nanos()).checked_add(tick)?.checked_add(1)?;
        Some(Time::from_nanos(period.checked_mul(span.nanos())?))
    }

    /// The number of the current tick.
    pub(crate) fn tick(&self, unit: Tick) -> i64 {
        self.tick_of(self.now, unit)
    }

    /// The number of the tick in which the newest item falls, given its `time`. The stream's first tick is 0.
    pub(crate) fn tick_of(&self, time: Time, unit: Tick) -> i64 {
        match unit {
            Tick::Items(count) => (self.items.saturating_sub(1) / count) as i64,
            Tick::Every(span) => {
                let period = |time: Time| time.nanos().div_euclid(span.nanos());
                period(self.birth(time)).saturating_sub(period(self.origin))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ticks_turn_at_multiples_counted_from_the_epoch() {
        let day = "1d".parse().unwrap();
        let mut clock = Clock::default();
        let ticks =
            ["2008-01-01 23:00", "2008-01-01 23:59", "2008-01-02", "2008-01-01", "2008-03-01"].map(|time| {
                clock.advance(time.parse().unwrap());
                clock.tick(day)
            });
        assert_eq!(ticks, [0, 0, 1, 1, 60]);
        assert_eq!(clock.tick_of(Time::START, day), 0);
    }

    #[test]
    fn a_counted_tick_holds_its_items_in_full() {
        let mut clock = Clock::default();
        let ticks = [(); 5].map(|()| {
            clock.count_item();
            clock.tick(Tick::Items(2))
        });
        assert_eq!(ticks, [0, 0, 1, 1, 2]);
    }
}
