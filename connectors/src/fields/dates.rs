//! Takes a written date apart, whatever the order of its parts and whatever stands between them.

use jiff::civil;

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
const WEEKDAYS: [&str; 7] = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];
/// Words in a date that carry no information.
const FILLERS: [&str; 13] = ["t", "at", "of", "st", "nd", "rd", "th", "年", "月", "日", "년", "월", "일"];

/// The day of a [`WrittenDate`] date. It may be one that does not exist.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Day {
    /// A day whose parts can be told apart.
    Certain { year: i16, month: i8, day: i8 },
    /// The day and the month, in either order, and then the year.
    Unordered { pair: [i8; 2], year: i16, is_year_short: bool },
}

/// The parts of a written date.
#[derive(Debug, PartialEq)]
pub(super) struct WrittenDate<'a> {
    pub(super) day: Day,
    /// The time of day; midnight if there is none.
    pub(super) clock: civil::Time,
    /// In seconds east of UTC.
    pub(super) offset: Option<i32>,
    /// A zone's abbreviation, or its name that stood in square brackets.
    pub(super) zone: Option<&'a str>,
}

/// Collects the parts of a date from left to right. Each step returns `None` if the text is no date.
#[derive(Default)]
struct DateScanner<'a> {
    rest: &'a str,
    /// The numbers that may be the year, the month or the day.
    numbers: Vec<&'a str>,
    /// The month, if it was written as a word.
    month: Option<i8>,
    clock: Option<civil::Time>,
    /// Whether no number has come since the time of day, so that a sign starts an offset.
    is_after_clock: bool,
    offset: Option<i32>,
    zone: Option<&'a str>,
}

/// Returns `None` if `text` is not a date in any known form.
pub(super) fn parse(text: &str) -> Option<WrittenDate<'_>> {
    let mut scanner = DateScanner { rest: text, ..DateScanner::default() };
    while let Some(next) = scanner.rest.chars().next() {
        let is_after_space = text[..text.len() - scanner.rest.len()].ends_with(' ');
        match next {
            // JavaScript and email add the zone's name in parentheses, after the offset.
            '(' if scanner.offset.is_some() => break,
            '0'..='9' => scanner.number()?,
            // git puts the year between the time of day and the offset.
            '+' | '-'
                if scanner.is_after_clock
                    || (is_after_space && scanner.clock.is_some() && scanner.day().is_some()) =>
            {
                scanner.offset(next)?
            }
            '[' => {
                // After an offset or a Z, the zone says only where the time is to be shown (RFC 9557).
                let zone = std::mem::take(&mut scanner.rest)[1..].strip_suffix(']')?;
                scanner.zone.get_or_insert(zone);
            }
            _ if next.is_alphabetic() => scanner.word()?,
            _ if next.is_whitespace() || ",./-:()".contains(next) => {
                scanner.rest = &scanner.rest[next.len_utf8()..]
            }
            _ => return None,
        }
    }
    let DateScanner { clock, offset, zone, .. } = scanner;
    Some(WrittenDate { day: scanner.day()?, clock: clock.unwrap_or_default(), offset, zone })
}

/// Reads a year of four digits or two. As in POSIX, 69 to 99 are in the 20th century.
fn full_year(digits: &str) -> Option<i16> {
    match (digits.len(), digits.parse().ok()?) {
        (4, year) => Some(year),
        (2, year @ 69..) => Some(1900 + year),
        (2, year) => Some(2000 + year),
        _ => None,
    }
}

impl<'a> DateScanner<'a> {
    fn take_while(&mut self, belongs: impl Fn(char) -> bool) -> &'a str {
        let taken;
        (taken, self.rest) = self.rest.split_at(self.rest.find(|c| !belongs(c)).unwrap_or(self.rest.len()));
        taken
    }

    fn digits(&mut self) -> &'a str {
        self.take_while(|c| c.is_ascii_digit())
    }

    /// Takes one of `marks` and the digits after it, if that is what comes next.
    fn digits_after(&mut self, marks: &[char]) -> Option<&'a str> {
        self.rest =
            self.rest.strip_prefix(marks).filter(|rest| rest.starts_with(|c: char| c.is_ascii_digit()))?;
        Some(self.digits())
    }

    fn number(&mut self) -> Option<()> {
        let mut digits = self.digits();
        self.is_after_clock = false;
        if matches!(digits.len(), 8 | 14) && self.numbers.is_empty() {
            self.numbers.extend([&digits[..4], &digits[4..6], &digits[6..8]]);
            digits = &digits[8..];
        }
        match digits.len() {
            0 => Some(()),
            6 => self.clock([&digits[..2], &digits[2..4], &digits[4..]]),
            1 | 2 if self.rest.starts_with(':') => {
                let minute = self.digits_after(&[':'])?;
                let second = self.digits_after(&[':']).unwrap_or("0");
                self.clock([digits, minute, second])
            }
            _ => (self.numbers.len() < 3).then(|| self.numbers.push(digits)),
        }
    }

    fn clock(&mut self, parts: [&str; 3]) -> Option<()> {
        let [hour, minute, second] = parts.map(|part| part.parse::<i8>().ok());
        let fraction = self.digits_after(&['.', ',']).unwrap_or("");
        let nanos = format!("{fraction:0<9.9}").parse().ok()?;
        // A leap second counts as the second before it.
        let clock = civil::Time::new(hour?, minute?, if second? == 60 { 59 } else { second? }, nanos).ok()?;
        self.is_after_clock = true;
        self.clock.replace(clock).is_none().then_some(())
    }

    fn offset(&mut self, sign: char) -> Option<()> {
        let digits = self.digits_after(&[sign])?;
        let (hours, minutes) = match digits.len() {
            1 | 2 => (digits, self.digits_after(&[':']).unwrap_or("0")),
            4 => digits.split_at(2),
            _ => return None,
        };
        let minutes = minutes.parse::<i32>().ok().filter(|&minutes| minutes < 60)?;
        let seconds = 3600 * hours.parse::<i32>().ok()? + 60 * minutes;
        self.offset.replace(if sign == '-' { -seconds } else { seconds }).is_none().then_some(())
    }

    fn word(&mut self) -> Option<()> {
        let written = self.take_while(char::is_alphabetic);
        let word = written.to_ascii_lowercase();
        let is_short_for = |name: &&str| word.len() >= 3 && name.starts_with(&word);
        if let Some(index) = MONTHS.iter().position(is_short_for) {
            return self.month.replace(index as i8 + 1).is_none().then_some(());
        }
        if word == "am" || word == "pm" {
            let clock = self.clock.filter(|clock| (1..=12).contains(&clock.hour()))?;
            self.clock =
                clock.with().hour(clock.hour() % 12 + if word == "pm" { 12 } else { 0 }).build().ok();
        } else if !WEEKDAYS.iter().any(is_short_for) && !FILLERS.contains(&word.as_str()) {
            return (self.clock.is_some() && self.zone.replace(written).is_none()).then_some(());
        }
        Some(())
    }

    /// Assigns the collected numbers to the year, the month and the day.
    fn day(&self) -> Option<Day> {
        let small = |digits: &str| if digits.len() <= 2 { digits.parse::<i8>().ok() } else { None };
        let certain =
            |year, month, day| Some(Day::Certain { year: full_year(year)?, month, day: small(day)? });
        match (self.month, &self.numbers[..]) {
            (Some(month), &[year, day]) if year.len() == 4 => certain(year, month, day),
            (Some(month), &[day, year]) => certain(year, month, day),
            (None, &[year, month, day]) if year.len() == 4 => certain(year, small(month)?, day),
            (None, &[first, second, year]) => Some(Day::Unordered {
                pair: [small(first)?, small(second)?],
                year: full_year(year)?,
                is_year_short: year.len() == 2,
            }),
            _ => None,
        }
    }
}
