//! Event times and durations, and how they are written.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use jiff::fmt::temporal::DateTimePrinter;
use jiff::tz::Offset;
use jiff::{SignedDuration, SpanRelativeTo, Timestamp, civil};
use serde::{Deserialize, Serialize};

use crate::{Invalid, invalid, quoted};

const NANOS_PER_SECOND: i64 = 1_000_000_000;

/// An event time, in nanoseconds since the Unix epoch.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Time(i64);

impl Time {
    /// A time before every real time. The untimed items of a file get it, so that they come first.
    pub const START: Self = Self(i64::MIN);
    /// A time after every real time. The untimed queries of a file get it, so that they come last.
    pub const END: Self = Self(i64::MAX);

    /// The time that many nanoseconds after the epoch.
    pub const fn from_nanos(nanos: i64) -> Self {
        Self(nanos)
    }

    /// The time `nanos` after the epoch, or an error if that is out of range. `text` names the value in the
    /// error.
    pub fn checked(nanos: i128, text: &str) -> Result<Self, Invalid> {
        let time = i64::try_from(nanos).ok().and_then(|nanos| Self(nanos).real());
        time.ok_or_else(|| invalid!(Time: "{} is outside the years 1678 to 2261", quoted(text)))
    }

    /// Parses a number of units since the epoch. `unit` is in nanoseconds; if it is `None`, the size of the
    /// number decides between seconds, milliseconds, microseconds and nanoseconds.
    pub fn since_epoch(text: &str, unit: Option<i64>) -> Result<Self, Invalid> {
        let nanos = epoch_nanos(text, unit)
            .ok_or_else(|| invalid!(Time: "{} is not a date or an epoch number", quoted(text)))?;
        Self::checked(nanos, text)
    }

    /// The nanoseconds since the epoch.
    pub const fn nanos(self) -> i64 {
        self.0
    }

    /// Converts to jiff's type. That has the wider range, so the conversion cannot fail.
    fn timestamp(self) -> Timestamp {
        let (seconds, nanos) = (self.0 / NANOS_PER_SECOND, self.0 % NANOS_PER_SECOND);
        Timestamp::new(seconds, nanos as i32).unwrap_or_default()
    }

    /// Appends the same text as `Display` writes, but faster.
    pub fn write(self, out: &mut Vec<u8>) {
        if self.0 % NANOS_PER_SECOND != 0 {
            // Writing to a vector cannot fail.
            let _ = DateTimePrinter::new().print_timestamp(&self.timestamp(), out);
            return;
        }
        // Whole seconds are the usual case, and take a quarter of the work by hand.
        let (civil, mut text) = (Offset::UTC.to_datetime(self.timestamp()), *WHOLE_SECONDS);
        let [century, year] = [civil.year() / 100, civil.year() % 100].map(|pair| pair as i8);
        let pairs = [century, year, civil.month(), civil.day(), civil.hour(), civil.minute(), civil.second()];
        for (at, pair) in [0, 2, 5, 8, 11, 14, 17].into_iter().zip(pairs) {
            text[at] += pair as u8 / 10;
            text[at + 1] += pair as u8 % 10;
        }
        out.extend(text);
    }

    /// This time, unless it is one of the markers [`Time::START`] and [`Time::END`].
    pub fn real(self) -> Option<Self> {
        (self != Self::START && self != Self::END).then_some(self)
    }

    /// How long after `earlier` this is; zero if it is not after it.
    pub fn since(self, earlier: Self) -> Span {
        Span(self.0.saturating_sub(earlier.0).max(0))
    }

    /// The first time at which more than `span` has passed since this one.
    pub(crate) fn first_beyond(self, span: Span) -> Self {
        Self(self.0.saturating_add(span.0).saturating_add(1))
    }

    /// The time `span` earlier, or [`Time::START`] if there is none.
    pub fn minus(self, span: Span) -> Self {
        Self(self.0.saturating_sub(span.0))
    }
}

impl FromStr for Time {
    type Err = Invalid;

    /// Reads RFC 3339, a date with an optional time of day in UTC, or a number since the epoch.
    fn from_str(text: &str) -> Result<Self, Invalid> {
        if let Some(time) = of_whole_seconds_in_utc(text) {
            return Ok(time);
        }
        let text = text.trim();
        calendar_nanos(text).map_or_else(|| Self::since_epoch(text, None), |nanos| Self::checked(nanos, text))
    }
}

/// The form of a time in UTC without a fraction.
const WHOLE_SECONDS: &[u8; 20] = b"0000-00-00T00:00:00Z";

/// A fast path for [`calendar_nanos`], on a time such as `2024-01-31T14:05:00Z`. `None` for any other text.
#[inline]
fn of_whole_seconds_in_utc(text: &str) -> Option<Time> {
    let bytes: &[u8; 20] = text.as_bytes().try_into().ok()?;
    let values: [u8; 20] = std::array::from_fn(|at| bytes[at] ^ WHOLE_SECONDS[at]);
    if !values
        .iter()
        .zip(WHOLE_SECONDS)
        .fold(true, |all, (&value, &form)| all & (value <= 9 * u8::from(form == b'0')))
    {
        return None;
    }
    let pair = |at: usize| (10 * values[at] + values[at + 1]) as i8;
    let year = 100 * i16::from(pair(0)) + i16::from(pair(2));
    let civil = civil::DateTime::new(year, pair(5), pair(8), pair(11), pair(14), pair(17), 0).ok()?;
    Offset::UTC.to_timestamp(civil).ok()?.as_second().checked_mul(NANOS_PER_SECOND).map(Time)
}

/// Parses RFC 3339, or a date with an optional time of day in UTC, to nanoseconds since the epoch.
fn calendar_nanos(text: &str) -> Option<i128> {
    if text.as_bytes().get(4) != Some(&b'-') {
        return None;
    }
    let in_utc = || Offset::UTC.to_timestamp(text.parse::<civil::DateTime>().ok()?).ok();
    Some(text.parse::<Timestamp>().ok().or_else(in_utc)?.as_nanosecond())
}

/// Parses a number since the epoch to nanoseconds. Without a `unit`, the size of the number suggests one, and
/// that guess is right for any date after 3 March 1973.
fn epoch_nanos(text: &str, unit: Option<i64>) -> Option<i128> {
    // Whole seconds are the usual case.
    if let (None, Ok(seconds)) = (unit, text.parse::<u32>()) {
        return Some(i128::from(seconds) * i128::from(NANOS_PER_SECOND));
    }
    let number = text.parse::<f64>().ok().filter(|number| number.abs() < 1e20)?;
    let unit = i128::from(unit.unwrap_or(match number.abs() {
        ..1e11 => 1_000_000_000,
        ..1e14 => 1_000_000,
        ..1e17 => 1_000,
        _ => 1,
    }));
    if text.contains(['e', 'E']) {
        return Some((number.trunc() as i128) * unit + (number.fract() * unit as f64) as i128);
    }
    // An f64 cannot hold nineteen digits, so the whole part is read as an integer.
    let (whole, fraction) = text.split_at(text.find('.').unwrap_or(text.len()));
    let fraction = fraction.parse::<f64>().unwrap_or(0.0).copysign(number);
    Some(whole.parse::<i128>().ok()? * unit + (fraction * unit as f64).round() as i128)
}

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.timestamp().fmt(f)
    }
}

/// A length of time, in nanoseconds and never negative.
///
/// It parses from text such as `100ms`, `90s`, `1h30m` or `50d`, where a day is 24 hours. It also converts to
/// and from a [`Duration`].
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "i64", into = "i64")]
pub struct Span(i64);

#[doc(hidden)]
impl TryFrom<i64> for Span {
    type Error = Invalid;

    fn try_from(nanos: i64) -> Result<Self, Invalid> {
        if nanos < 0 { Err(invalid!("a duration cannot be negative")) } else { Ok(Self(nanos)) }
    }
}

#[doc(hidden)]
impl From<Span> for i64 {
    fn from(span: Span) -> Self {
        span.0
    }
}

impl Span {
    /// The span of zero length.
    pub const ZERO: Self = Self(0);

    /// A span of `millis` milliseconds.
    pub const fn millis(millis: u32) -> Self {
        Self(millis as i64 * 1_000_000)
    }

    /// A span of `seconds` seconds.
    pub const fn seconds(seconds: u32) -> Self {
        Self(seconds as i64 * NANOS_PER_SECOND)
    }

    pub(crate) const fn nanos(self) -> i64 {
        self.0
    }

    pub(crate) fn times(self, factor: u32) -> Self {
        Self(self.0.saturating_mul(factor.into()))
    }
}

impl FromStr for Span {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        if text == "0" {
            return Ok(Self::ZERO);
        }
        text.parse::<jiff::Span>()
            .and_then(|span| span.to_duration(SpanRelativeTo::days_are_24_hours()))
            .ok()
            .filter(|duration| !duration.is_negative())
            .map(|duration| Self(i64::try_from(duration.as_nanos()).unwrap_or(i64::MAX)))
            .ok_or_else(|| invalid!("{} is not a duration such as 100ms, 90s, 10m, 12h or 50d", quoted(text)))
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const DAY: i64 = 86_400 * NANOS_PER_SECOND;
        if self.0 > 0 && self.0 % DAY == 0 {
            return write!(f, "{}d", self.0 / DAY);
        }
        f.write_str(&format!("{:#}", SignedDuration::from_nanos(self.0)).replace(' ', ""))
    }
}

impl From<Duration> for Span {
    /// A duration longer than the longest span, about 292 years, becomes the longest span.
    fn from(duration: Duration) -> Self {
        Self(duration.as_nanos().try_into().unwrap_or(i64::MAX))
    }
}

impl From<Span> for Duration {
    fn from(span: Span) -> Self {
        Self::from_nanos(span.0.unsigned_abs())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_is_written_as_it_is_displayed_in_any_year() {
        for seconds in
            (i64::MIN / NANOS_PER_SECOND..i64::MAX / NANOS_PER_SECOND).step_by(499_979).chain(-1..=1)
        {
            for time in [0, 500].map(|nanos| Time(seconds * NANOS_PER_SECOND + nanos)) {
                let mut written = Vec::new();
                time.write(&mut written);
                assert_eq!(written, time.to_string().as_bytes());
            }
        }
    }

    #[test]
    fn the_fast_path_reads_only_what_the_general_one_does() {
        let mut read = 0;
        for usual in
            ["2024-02-29T23:59:59Z", "1677-09-21T00:12:44Z", "2262-04-11T23:47:16Z", "1969-12-31T00:00:00Z"]
        {
            for (at, byte) in (0..usual.len()).flat_map(|at| (0..128).map(move |byte| (at, byte))) {
                let mut text = usual.to_owned();
                text.replace_range(at..=at, &char::from(byte).to_string());
                if let Some(time) = of_whole_seconds_in_utc(&text) {
                    assert_eq!(calendar_nanos(&text), Some(time.nanos().into()), "{text}");
                    read += 1;
                }
            }
        }
        assert!(read > 200, "{read}");
    }

    fn read(text: &str) -> String {
        text.parse::<Time>().unwrap().to_string()
    }

    #[test]
    fn every_spelling_gives_the_same_instant() {
        for text in [
            "2008-01-03T12:30:00Z",
            "2008-01-03T14:30:00+02:00",
            "2008-01-03 12:30",
            "2008-01-03 12:30:00",
            "1199363400",
            "1199363400000",
            "1199363400000000",
            "1199363400000000000",
            "1.1993634e9",
        ] {
            assert_eq!(read(text), "2008-01-03T12:30:00Z", "{text}");
        }
        assert_eq!(read("2008-01-03"), "2008-01-03T00:00:00Z");
    }

    #[test]
    fn fractions_keep_every_digit() {
        assert_eq!(read("1199363400.123"), "2008-01-03T12:30:00.123Z");
        assert_eq!(read("1199363400123456789"), "2008-01-03T12:30:00.123456789Z");
        assert_eq!(read("-0.5"), "1969-12-31T23:59:59.5Z");
    }

    #[test]
    fn impossible_times_are_refused() {
        for text in ["", "yesterday", "2008-02-30", "9999-01-01", "1e300", "NaN", "03/01/2008"] {
            assert!(text.parse::<Time>().is_err(), "{text}");
        }
    }

    #[test]
    fn spans_are_written_as_they_are_read() {
        for text in ["100ms", "10m", "1h30m", "50d", "0s"] {
            assert_eq!(text.parse::<Span>().unwrap().to_string(), text);
        }
        assert_eq!("90s".parse(), Ok(Span::seconds(90)));
        for text in ["10", "-5s", "1y", ""] {
            assert!(text.parse::<Span>().is_err(), "{text}");
        }
    }
}
