//! Reads a source's times. A time that could be read in two ways is refused, never guessed at.

use std::cell::Cell;
use std::str::FromStr;

use jiff::fmt::strtime::{self, BrokenDownTime};
use jiff::tz::{Offset, TimeZone};
use jiff::{Timestamp, civil};
use streamlsh_core::base::time::Time;
use streamlsh_core::{Invalid, invalid, quoted};

use super::dates::{self, Day, WrittenDate};
use super::{Fields, TimeForm, numbers};

/// The abbreviations of zones that have one meaning, in hours east of UTC. CST, IST and BST have several.
#[rustfmt::skip]
const ABBREVIATIONS: [(&str, i8); 23] = [
    ("Z", 0), ("UT", 0), ("UTC", 0), ("GMT", 0), ("WET", 0), ("WEST", 1), ("CET", 1), ("CEST", 2), ("EET", 2),
    ("EEST", 3), ("MSK", 3), ("HKT", 8), ("JST", 9), ("KST", 9), ("AEST", 10), ("AEDT", 11), ("EDT", -4),
    ("EST", -5), ("CDT", -5), ("MDT", -6), ("MST", -7), ("PDT", -7), ("PST", -8),
];

/// Spreadsheets store a date as a serial number of days. This is the number of 1 January 1970.
const SERIAL_EPOCH: f64 = 25_569.0;

/// The serial numbers of the years 1954 to 2119.
const LIKELY_SERIALS: std::ops::Range<f64> = 20_000.0..80_000.0;

/// No spreadsheet has a later day. Even under `--time-format serial`, a larger number counts from the epoch.
const LAST_SERIAL: f64 = 2_958_466.0;

/// How times are written: `day-first`, `month-first`, `serial`, a unit since the epoch (`s`, `ms`, `us` or
/// `ns`), or a pattern such as `%d/%m/%Y %H:%M`. Times in other forms are still read, if they have only one
/// reading.
#[derive(Debug, Clone, PartialEq)]
pub struct TimeFormat(FormatKind);

/// The cases of a [`TimeFormat`].
#[derive(Debug, Clone, PartialEq)]
enum FormatKind {
    Ordered(DateOrder),
    /// A spreadsheet's serial number of days.
    Serial,
    /// A count since the epoch, in units of this many nanoseconds.
    Epoch(i64),
    /// A pattern for `strptime`.
    Pattern(String),
}

/// Whether a date such as 03/01/2024 has the day or the month first.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum DateOrder {
    DayFirst,
    MonthFirst,
}

impl FromStr for TimeFormat {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        Ok(Self(match text {
            "day-first" => FormatKind::Ordered(DateOrder::DayFirst),
            "month-first" => FormatKind::Ordered(DateOrder::MonthFirst),
            "serial" => FormatKind::Serial,
            "s" => FormatKind::Epoch(1_000_000_000),
            "ms" => FormatKind::Epoch(1_000_000),
            "us" => FormatKind::Epoch(1_000),
            "ns" => FormatKind::Epoch(1),
            _ if text.contains('%') => {
                let example = Timestamp::UNIX_EPOCH.to_zoned(TimeZone::UTC);
                strtime::format(text, &example).map_err(|error| invalid!("{error}"))?;
                FormatKind::Pattern(text.into())
            }
            _ => {
                return Err(invalid!(
                    "expected day-first, month-first, serial, s, ms, us, ns, or a pattern such as %d/%m/%Y"
                ));
            }
        }))
    }
}

/// A time zone: a name such as `Europe/Berlin`, or an offset such as `+05:30`.
#[derive(Debug, Clone, PartialEq)]
pub struct Zone(TimeZone);

impl FromStr for Zone {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let zone = jiff::fmt::temporal::DateTimeParser::new().parse_time_zone(text);
        zone.map(Self)
            .map_err(|_| invalid!("expected a zone that this host knows, such as Europe/Berlin, or +05:30"))
    }
}

/// The kind of field that a time is in. It decides what else a number may be than a count since the epoch.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum TimeField {
    /// A field whose name ends in "date". A number may be a year or a month, or a date without dashes; in a
    /// cell, also a spreadsheet's serial number.
    Date { is_cell: bool },
    /// Any other cell of a table. A number may be a spreadsheet's serial number, or a date without dashes.
    Cell,
    /// Any other field. A number may be a date without dashes.
    Other,
    /// A number, not a string, under the standard key `time`. It counts from the epoch.
    Standard,
}

/// Reads the times of a program's own rows, as those of a source are read.
pub struct TimeReader(TimeParser);

impl TimeReader {
    /// A reader with the format and the zone of `fields`.
    pub fn new(fields: &Fields) -> Self {
        Self(TimeParser::new(fields))
    }

    /// Parses a date, or a count since the epoch. A number that is in a string may be a date without dashes.
    pub fn read(&self, text: &str, is_string: bool) -> Result<Time, Invalid> {
        self.0.read(text, if is_string { TimeField::Other } else { TimeField::Standard })
    }

    /// The instant at which the zone's clocks show what those of UTC show at `local`.
    pub fn in_zone(&self, local: Time) -> Result<Time, Invalid> {
        let Some(zone) = &self.0.zone else { return Ok(local) };
        let instant = Timestamp::from_nanosecond(local.nanos().into())
            .and_then(|local| zone.to_timestamp(Offset::UTC.to_datetime(local)));
        Time::checked(instant.map_or(i128::MAX, |instant| instant.as_nanosecond()), "its time")
    }
}

/// Parses the times of one source, and learns the order of day and month from them.
#[derive(Clone)]
pub(crate) struct TimeParser {
    format: Option<FormatKind>,
    zone: Option<TimeZone>,
    /// The order of day and month, once a date with only one reading has shown it.
    pub(crate) date_order: Cell<Option<DateOrder>>,
    /// Whether a date has been refused because that order was not known.
    pub(crate) needs_date_order: Cell<bool>,
}

impl TimeParser {
    pub(super) fn new(fields: &Fields) -> Self {
        Self {
            format: fields.time_format.clone().map(|format| format.0),
            zone: fields.time_zone.clone().map(|zone| zone.0),
            date_order: Cell::new(None),
            needs_date_order: Cell::new(false),
        }
    }

    /// Parses a date, with or without a time of day, or a number.
    pub(super) fn read(&self, text: &str, field_kind: TimeField) -> Result<Time, Invalid> {
        let text = text.trim();
        let instant = if let Some(FormatKind::Pattern(pattern)) = &self.format
            && let Ok(parsed) = strtime::parse(pattern, text)
        {
            self.complete(parsed)
        } else if text.ends_with('Z')
            && let Ok(time) = text.parse()
        {
            return Ok(time);
        } else if let Some(number) = numbers::component::<f64>(text).filter(|number| number.is_finite()) {
            return self.read_number(text, number, field_kind);
        } else {
            dates::parse(text).map(|written| self.settle(text, written)).transpose()?.flatten()
        };
        let instant = instant.ok_or_else(|| {
            invalid!(Time: "{} is not a date in a known form, nor an epoch number; see --time-format", quoted(text))
        })?;
        Time::checked(instant.as_nanosecond(), text)
    }

    /// Converts a typed time. Returns `None` where only its text can decide or word the refusal: under a
    /// `--time-format` pattern, for a time of day, and near the ends of the range of times.
    pub(super) fn read_typed(&self, timestamp: Timestamp, form: TimeForm) -> Option<Time> {
        /// From 1685 to 2255, in seconds since the epoch.
        const SAFE_RANGE: std::ops::Range<i64> = -9_000_000_000..9_000_000_000;
        if matches!(self.format, Some(FormatKind::Pattern(_))) || !SAFE_RANGE.contains(&timestamp.as_second())
        {
            return None;
        }
        let instant = match form {
            TimeForm::Utc => timestamp,
            TimeForm::Local | TimeForm::Date => {
                self.zone().to_timestamp(Offset::UTC.to_datetime(timestamp)).ok()?
            }
            TimeForm::TimeOfDay => return None,
        };
        Some(Time::from_nanos(instant.as_nanosecond() as i64))
    }

    /// Turns what a pattern has parsed into an instant. A missing month or day is taken as the first.
    fn complete(&self, mut parsed: BrokenDownTime) -> Option<Timestamp> {
        if let Ok(instant) =
            parsed.to_timestamp().or_else(|_| parsed.to_zoned().map(|zoned| zoned.timestamp()))
        {
            return Some(instant);
        }
        if parsed.to_date().is_err() {
            parsed.set_month(parsed.month().or(Some(1))).ok()?;
            parsed.set_day(parsed.day().or(Some(1))).ok()?;
        }
        self.zone().to_timestamp(parsed.to_datetime().ok()?).ok()
    }

    fn zone(&self) -> TimeZone {
        self.zone.clone().unwrap_or(TimeZone::UTC)
    }

    /// Reads a time that is a `number`, written as `text`.
    fn read_number(&self, text: &str, number: f64, field_kind: TimeField) -> Result<Time, Invalid> {
        let in_zone = |civil: Option<civil::DateTime>| {
            let instant = civil.and_then(|civil| self.zone().to_timestamp(civil).ok());
            Time::checked(instant.map_or(i128::MAX, Timestamp::as_nanosecond), text)
        };
        let is_cell = matches!(field_kind, TimeField::Cell | TimeField::Date { is_cell: true });
        let ambiguous = |what, formats| {
            Err(invalid!(Time:
                "{} may be {what} or a count since 1970; give --time-format {formats}",
                quoted(text)
            ))
        };
        let undashed = |text: &str| match dates::parse(text)? {
            WrittenDate { day: Day::Certain { year: year @ 1900..2100, month, day }, clock, .. } => {
                Some(civil::Date::new(year, month, day).ok()?.to_datetime(clock))
            }
            _ => None,
        };
        match self.format {
            Some(FormatKind::Epoch(unit)) => Time::since_epoch(text, Some(unit)),
            Some(FormatKind::Serial) if number < LAST_SERIAL => {
                // The fraction of a day was rounded when it was written, so it is rounded back to whole
                // seconds.
                let local = Timestamp::from_second(((number - SERIAL_EPOCH) * 86_400.0).round() as i64);
                in_zone(local.ok().map(|local| Offset::UTC.to_datetime(local)))
            }
            _ if is_cell && LIKELY_SERIALS.contains(&number) => {
                ambiguous("a spreadsheet's date", "serial or s")
            }
            _ if is_cell && text.split_once("E+").is_some_and(|(digits, _)| digits.len() < 9) => Err(
                invalid!(Time: "a spreadsheet has rounded it to {}; export the column as text", quoted(text)),
            ),
            // Fourteen digits are a date and a time of day: as milliseconds, they would be in the 26th
            // century.
            _ if text.len() == 14 && undashed(text).is_some() => in_zone(undashed(text)),
            _ if field_kind == TimeField::Standard => Time::since_epoch(text, None),
            _ if text.len() == 8 && undashed(text).is_some() => ambiguous("a date", "%Y%m%d or s"),
            _ if text.len() == 12 && undashed(&format!("{text}00")).is_some() => {
                ambiguous("a date", "%Y%m%d%H%M or ms")
            }
            _ if matches!(field_kind, TimeField::Date { .. }) && number < 1e6 => {
                ambiguous("a year or a month", "%Y, %Y%m or s")
            }
            _ => Time::since_epoch(text, None),
        }
    }

    /// Settles the order and the zone of a written date. Returns `None` if there is no such day.
    fn settle(&self, text: &str, written: WrittenDate<'_>) -> Result<Option<Timestamp>, Invalid> {
        let (year, month, day) = match written.day {
            Day::Certain { year, month, day } => (year, month, day),
            Day::Unordered { pair: [first, second], year, is_year_short } => {
                match self.order(text, [first, second], is_year_short)? {
                    DateOrder::DayFirst => (year, second, first),
                    DateOrder::MonthFirst => (year, first, second),
                }
            }
        };
        let Ok(date) = civil::Date::new(year, month, day) else { return Ok(None) };
        let local = date.to_datetime(written.clock);
        let zone = match (written.offset, written.zone) {
            (Some(seconds), _) => Offset::from_seconds(seconds).ok().map(TimeZone::fixed),
            (None, Some(name)) => Some(self.zone_named(name, local)?),
            (None, None) => Some(self.zone()),
        };
        Ok(zone.and_then(|zone| zone.to_timestamp(local).ok()))
    }

    /// Looks up a zone by its name or abbreviation. `--time-zone` wins if it has that abbreviation at
    /// `local`.
    fn zone_named(&self, name: &str, local: civil::DateTime) -> Result<TimeZone, Invalid> {
        let is_called_so = |zone: &TimeZone| {
            zone.to_timestamp(local).is_ok_and(|instant| zone.to_offset_info(instant).abbreviation() == name)
        };
        let known = ABBREVIATIONS.iter().find(|(known, _)| known.eq_ignore_ascii_case(name));
        if let Some(zone) = &self.zone
            && is_called_so(zone)
        {
            Ok(zone.clone())
        } else if let Some(&(_, hours)) = known {
            Ok(TimeZone::fixed(Offset::constant(hours)))
        } else if name.contains('/')
            && let Ok(zone) = TimeZone::get(name)
        {
            Ok(zone)
        } else {
            Err(
                invalid!(Time: "the zone {} is unknown or has several meanings; give --time-zone", quoted(name)),
            )
        }
    }

    /// Decides which of `pair` is the day: by `--time-format`, by the numbers themselves, or by earlier
    /// dates.
    fn order(&self, text: &str, pair: [i8; 2], is_year_short: bool) -> Result<DateOrder, Invalid> {
        const ADVICE: &str = "give --time-format day-first or month-first, or a pattern such as %d/%m/%Y";
        if let Some(FormatKind::Ordered(order)) = self.format {
            return Ok(order);
        }
        let evident = match pair {
            _ if is_year_short => {
                return Err(invalid!(Time: "any part of {} may be the year; {ADVICE}", quoted(text)));
            }
            [13..=31, 1..=12] => DateOrder::DayFirst,
            [1..=12, 13..=31] => DateOrder::MonthFirst,
            [first @ 1..=12, second @ 1..=12] if first != second => {
                return self.date_order.get().ok_or_else(|| {
                    self.needs_date_order.set(true);
                    invalid!(Time: "{} may have the day or the month first; {ADVICE}", quoted(text))
                });
            }
            _ => return Ok(DateOrder::DayFirst),
        };
        if self.date_order.get().is_some_and(|known| known != evident) {
            return Err(invalid!(Time:
                "{} has day and month in another order than the source's other dates",
                quoted(text)
            ));
        }
        self.date_order.set(Some(evident));
        Ok(evident)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn time_parser(format: Option<&str>, zone: Option<&str>) -> TimeParser {
        let (time_format, time_zone) = (format.map(|f| f.parse().unwrap()), zone.map(|z| z.parse().unwrap()));
        TimeParser::new(&Fields { time_format, time_zone, ..Fields::default() })
    }

    fn read(time_parser: &TimeParser, text: &str) -> String {
        time_parser
            .read(text, TimeField::Cell)
            .map_or_else(|cause| cause.into_message(), |time| time.to_string())
    }

    const EXPECTED: &str = "2024-01-31T14:05:00Z";

    #[test]
    fn a_time_with_one_reading_needs_no_flag() {
        for text in [
            "2024-01-31T14:05:00Z",
            "2024-01-31 14:05",
            "2024-01-31t14:05:00.000z",
            "2024-01-31 19:35:00+05:30",
            "2024-01-31 09:05:00-05",
            "2024-01-31 14:05:00,000 UTC",
            "2024-01-31 15:05:00 +0100 CET",
            "2024-01-31T15:05:00+01:00[Europe/Paris]",
            "2024-01-31T14:05:00Z[Europe/Paris]",
            "2024/1/31 14:05",
            "2024年1月31日 14:05",
            "20240131T140500Z",
            "20240131140500",
            "31.01.2024 14:05:00",
            "1/31/2024 2:05\u{202f}PM",
            "2/1/2024 12:05 AM AEST",
            "31-Jan-24 14:05",
            "January 31st, 2024 at 6:05am PST",
            "Wed, 31 Jan 2024 14:05:00 GMT",
            "Wed Jan 31 14:05:00 +0000 2024",
            "Wed Jan 31 2024 15:05:00 GMT+0100 (Central European Standard Time)",
            "31/Jan/2024:07:05:00 -0700",
            "2024-01-31 06:05 (PST)",
            "2024-01-31 16:05 (UTC+02:00)",
            "1706709900",
            "1706709900000",
        ] {
            let time_parser = time_parser(None, None);
            time_parser.date_order.set(text.starts_with("2/").then_some(DateOrder::MonthFirst));
            assert_eq!(read(&time_parser, text), EXPECTED, "{text}");
        }
    }

    #[test]
    fn a_time_with_two_is_refused_until_a_flag_settles_it() {
        for (text, format, expected) in [
            ("03/01/2024", "day-first", "2024-01-03T00:00:00Z"),
            ("03/01/2024", "month-first", "2024-03-01T00:00:00Z"),
            ("03.01.2024", "%d.%m.%Y", "2024-01-03T00:00:00Z"),
            ("1/31/24 14:05", "month-first", EXPECTED),
            ("24-01-31 15h05 +0100", "%y-%m-%d %Hh%M %z", EXPECTED),
            ("45322,58680556", "serial", EXPECTED),
            ("45322", "s", "1970-01-01T12:35:22Z"),
            ("45322", "ms", "1970-01-01T00:00:45.322Z"),
            ("202401311405", "%Y%m%d%H%M", EXPECTED),
            ("2024-02", "%Y-%m", "2024-02-01T00:00:00Z"),
            ("20240131", "%Y%m%d", "2024-01-31T00:00:00Z"),
        ] {
            assert!(read(&time_parser(None, None), text).contains("--time-format"), "{text}");
            let time_parser = time_parser(Some(format), None);
            assert_eq!([text, EXPECTED].map(|text| read(&time_parser, text)), [expected, EXPECTED]);
        }
    }

    #[test]
    fn one_date_shows_the_order_of_the_rest() {
        let time_parser = time_parser(None, None);
        assert_eq!(read(&time_parser, "02/02/2024"), "2024-02-02T00:00:00Z");
        assert!(read(&time_parser, "03/01/2024").contains("may have the day or the month first"));
        assert_eq!(read(&time_parser, "13/01/2024"), "2024-01-13T00:00:00Z");
        assert_eq!(read(&time_parser, "03/01/2024"), "2024-01-03T00:00:00Z");
        assert!(read(&time_parser, "01/13/2024").contains("another order"));
    }

    #[test]
    fn the_zone_is_for_times_that_name_none() {
        assert!(read(&time_parser(None, None), "2024-01-31 08:05 CST").contains("--time-zone"));
        let chicago = time_parser(None, Some("CST6CDT,M3.2.0,M11.1.0"));
        for text in ["2024-01-31 08:05", "2024-01-31 08:05 CST", "2024-01-31 14:05 UTC", "1706709900"] {
            assert_eq!(read(&chicago, text), EXPECTED, "{text}");
        }
        assert_eq!(read(&chicago, "2024-07-31 08:05"), "2024-07-31T13:05:00Z");
        assert_eq!(read(&time_parser(None, Some("+05:30")), "2024-01-31 19:35"), EXPECTED);
    }

    #[test]
    fn what_is_no_time_is_refused() {
        for text in
            ["", "soon", "14:05", "Jan 31 14:05:00", "2024-02-30", "13/13/2024", "2024-01-31 25:00", "NaN"]
        {
            assert!(read(&time_parser(None, None), text).contains("is not a date"), "{text}");
        }
    }
}
