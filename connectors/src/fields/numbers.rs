//! Numbers as people write them: in strings, with decimal commas, and with thousands grouped.

use streamlsh_core::{Invalid, invalid, quoted};

use super::Value;

streamlsh_core::named_enum! {
    /// What stands before a number's fraction. The other of the two groups thousands.
    DecimalMark {
        /// As in 1,234.5.
        Point = "point",
        /// As in 1.234,5.
        Comma = "comma",
    }
}

/// Whether `text` is a whole number with `mark` between its thousands.
fn is_grouped(text: &str, mark: char) -> bool {
    let mut groups = text.trim_start_matches(['+', '-']).split(mark);
    let has_digits = |group: &str| group.bytes().all(|byte| byte.is_ascii_digit());
    let is_first =
        |group: &str| (1..=3).contains(&group.len()) && !group.starts_with('0') && has_digits(group);
    text.contains(mark)
        && groups.next().is_some_and(is_first)
        && groups.all(|group| group.len() == 3 && has_digits(group))
}

/// Infers the decimal mark of `text`. It refuses to guess for `1,234`, or for `1.234` in a table with
/// semicolons.
fn infer_mark(text: &str, has_semicolons: bool) -> Result<DecimalMark, Invalid> {
    let Some(last) = text.chars().rfind(|c| matches!(c, '.' | ',')) else { return Ok(DecimalMark::Point) };
    let groups = is_grouped(text, last) && text.matches(last).count() > 1;
    if is_grouped(text, last) && !groups && (last == ',' || has_semicolons) {
        return Err(invalid!(Value:
            "{} has either a fraction or thousands; give --decimal-mark point or comma",
            quoted(text)
        ));
    }
    Ok(if (last == ',') != groups { DecimalMark::Comma } else { DecimalMark::Point })
}

/// Reads a finite number. `given` is the user's `--decimal-mark`.
pub(super) fn number(value: Value<'_>, given: Option<DecimalMark>) -> Result<f64, Invalid> {
    if let Value::Typed(typed) = value
        && let Some(number) = typed.to_f64()
    {
        return Ok(number);
    }
    let spelling = value.spelling()?;
    let text = spelling.trim();
    let mark = match given {
        _ if !value.is_text() => DecimalMark::Point,
        Some(mark) => mark,
        None => infer_mark(text, matches!(value, Value::Cell(cell) if cell.has_semicolons))?,
    };
    let (decimal, thousands) = if mark == DecimalMark::Comma { (',', '.') } else { ('.', ',') };
    let (whole, fraction) = text.split_once(decimal).unwrap_or((text, ""));
    let number = match is_grouped(whole, thousands) {
        true => format!("{}.{fraction}", whole.replace(thousands, "")).parse().ok(),
        false => component(text),
    };
    number.filter(|number: &f64| number.is_finite()).ok_or_else(|| value.mismatch("a number"))
}

/// Parses a number with a decimal point or comma, and no grouping of thousands, as in a vector.
#[inline]
pub(super) fn component<T: std::str::FromStr>(text: &str) -> Option<T> {
    let text = text.trim_ascii();
    text.parse().ok().or_else(|| text.contains(',').then(|| text.replacen(',', ".", 1).parse().ok())?)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fields::{Cell, Quoting};

    fn read(text: &str, has_semicolons: bool, mark: Option<DecimalMark>) -> Result<f64, String> {
        number(Value::Cell(Cell { text, quoting: Quoting::None, has_semicolons }), mark)
            .map_err(|cause| cause.into_message())
    }

    #[test]
    fn a_number_with_one_reading_needs_no_flag() {
        for (text, expected) in [
            (" 12,5 ", 12.5),
            ("0,125", 0.125),
            ("1234,567", 1234.567),
            ("1.234", 1.234),
            ("1,234.5", 1234.5),
            ("1.234,5", 1234.5),
            ("1,234,567", 1_234_567.0),
            ("1.234.567", 1_234_567.0),
            ("2,5E-01", 0.25),
        ] {
            assert_eq!(read(text, false, None), Ok(expected), "{text}");
        }
        for text in ["NaN", "inf", "n/a", "#DIV/0!", "1,2,3", "1,23.4", "about 5"] {
            assert!(read(text, false, None).unwrap_err().contains("expected a number"), "{text}");
        }
    }

    #[test]
    fn a_number_with_two_is_settled_by_the_flag() {
        for (text, has_semicolons, readings) in
            [("1,234", false, [1234.0, 1.234]), ("1.234", true, [1.234, 1234.0])]
        {
            assert!(read(text, has_semicolons, None).unwrap_err().contains("--decimal-mark"));
            let marks = [DecimalMark::Point, DecimalMark::Comma];
            assert_eq!(marks.map(|mark| read(text, has_semicolons, Some(mark)).unwrap()), readings);
        }
    }
}
