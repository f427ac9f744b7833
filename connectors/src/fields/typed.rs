//! The values of binary formats, which have types of their own and need no parsing.
//!
//! Each value has a JSON form, which is what a user sees of it: in `meta`, in refusals, and in the output of
//! `dedup --emit`. A typed value must decode exactly as its JSON form would.

use std::io::Write;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use jiff::Timestamp;
use jiff::tz::Offset;
use streamlsh_core::base::bounds::MAX_RECORD_BYTES;

/// A value that borrows from its reader's buffers.
#[derive(Clone, Copy)]
pub(crate) enum Typed<'a> {
    Null,
    Bool(bool),
    Integer(i64),
    /// A little-endian `i128`, divided by 10 to the power of `scale`. An `i128` itself would make every
    /// value larger, by its alignment.
    Decimal {
        unscaled: [u8; 16],
        scale: u8,
    },
    /// A finite number; see [`Typed::from_f32`].
    F32(f32),
    /// A finite number; see [`Typed::from_f64`].
    F64(f64),
    Text(&'a str),
    /// A string that is not UTF-8. Its row is refused before any field is decoded.
    BrokenText(&'a [u8]),
    /// Base64 in JSON. As a vector, they are of the `--vector-type`.
    Bytes(&'a [u8]),
    /// Bytes that are known to be little-endian `f32`.
    Floats(&'a [u8]),
    Uuid(&'a [u8; 16]),
    Time(Timestamp, TimeForm),
    List(&'a dyn TypedList),
    Struct(&'a dyn TypedStruct),
}

/// How the timestamp of a [`Typed::Time`] is meant. The numbers are part of a row's stored hash.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum TimeForm {
    /// An instant.
    Utc = 0,
    /// A date and a time of day, in the zone of `--time-zone`.
    Local = 1,
    Date = 2,
    TimeOfDay = 3,
}

/// A list of values.
pub(crate) trait TypedList {
    fn len(&self) -> usize;

    fn members(&self) -> Box<dyn Iterator<Item = Typed<'_>> + '_>;

    /// All members at once, if each is an `f32`. These need not be finite.
    fn as_f32s(&self) -> Option<&[f32]>;
}

/// Named values.
pub(crate) trait TypedStruct {
    /// The members. Those that are null may be left out.
    fn members(&self) -> Vec<(&str, Typed<'_>)>;
}

impl Typed<'_> {
    /// JSON has no NaN or infinity, so those become strings, which no field takes for a finite number.
    pub(crate) fn from_f64(number: f64) -> Self {
        match number {
            f64::INFINITY => Self::Text("inf"),
            f64::NEG_INFINITY => Self::Text("-inf"),
            _ if number.is_nan() => Self::Text("NaN"),
            _ => Self::F64(number),
        }
    }

    /// Like [`Typed::from_f64`].
    pub(crate) fn from_f32(number: f32) -> Self {
        if number.is_finite() { Self::F32(number) } else { Self::from_f64(number.into()) }
    }

    /// Whether its JSON form is a string.
    pub(super) fn is_text(self) -> bool {
        matches!(
            self,
            Self::Text(_)
                | Self::BrokenText(_)
                | Self::Bytes(_)
                | Self::Floats(_)
                | Self::Uuid(_)
                | Self::Time(..)
        )
    }

    /// The `f32` nearest to the digits of its JSON form, if a cast is sure to give that.
    #[inline]
    pub(super) fn to_f32(self) -> Option<f32> {
        match self {
            Self::F32(number) => Some(number),
            Self::Integer(number) => Some(number as f32),
            Self::F64(number) if !may_be_halfway(number) => Some(number as f32),
            _ => None,
        }
    }

    /// The `f64` nearest to the digits of its JSON form, if a cast is sure to give that. It does not for an
    /// `f32`: the one that is written 0.1 would become 0.10000000149.
    pub(super) fn to_f64(self) -> Option<f64> {
        match self {
            Self::F64(number) => Some(number),
            Self::Integer(number) => Some(number as f64),
            _ => None,
        }
    }

    /// Its JSON form.
    pub(crate) fn to_json(self) -> String {
        let mut json = Vec::new();
        self.write_json(&mut json);
        String::from_utf8_lossy(&json).into_owned()
    }

    /// Appends its JSON form. Lists and structs are cut short once `out` is over the limit on a record.
    fn write_json(self, out: &mut Vec<u8>) {
        // Writing to a vector cannot fail.
        let _ = match self {
            Self::Null => out.write_all(b"null"),
            Self::Bool(flag) => write!(out, "{flag}"),
            Self::Integer(number) => write!(out, "{number}"),
            Self::Decimal { unscaled, scale } => {
                out.write_all(decimal_digits(i128::from_le_bytes(unscaled), scale.into()).as_bytes())
            }
            Self::F32(number) => write!(out, "{number:?}"),
            Self::F64(number) => write!(out, "{number:?}"),
            Self::Text(text) => serde_json::to_writer(out, text).map_err(Into::into),
            Self::BrokenText(bytes) => out.write_all(bytes),
            Self::Bytes(bytes) | Self::Floats(bytes) => write!(out, "\"{}\"", BASE64_STANDARD.encode(bytes)),
            Self::Uuid(bytes) => {
                let hex = format!("{:032x}", u128::from_be_bytes(*bytes));
                write!(
                    out,
                    "\"{}\"",
                    [&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-")
                )
            }
            Self::Time(timestamp, form) => {
                let pattern = match form {
                    TimeForm::Utc => "%FT%T%.fZ",
                    TimeForm::Local => "%FT%T%.f",
                    TimeForm::Date => "%F",
                    TimeForm::TimeOfDay => "%T%.f",
                };
                write!(out, "\"{}\"", Offset::UTC.to_datetime(timestamp).strftime(pattern))
            }
            Self::List(list) => return write_array(list, out),
            Self::Struct(group) => return write_object(&group.members(), out),
        };
    }
}

/// Whether `number` may lie exactly between two `f32`. A cast then rounds it to the even one, but its
/// shortest digits may lie a little to one side, and decide for that side. Any other `f64` rounds the same
/// either way.
#[inline]
fn may_be_halfway(number: f64) -> bool {
    const DROPPED_BITS: u32 = f64::MANTISSA_DIGITS - f32::MANTISSA_DIGITS;
    let is_subnormal_f32 = number != 0.0 && number.abs() < f64::from(f32::MIN_POSITIVE);
    is_subnormal_f32 || number.to_bits().trailing_zeros() == DROPPED_BITS - 1
}

fn decimal_digits(unscaled: i128, scale: usize) -> String {
    if scale == 0 {
        return unscaled.to_string();
    }
    let digits = format!("{:01$}", unscaled.unsigned_abs(), scale + 1);
    let (whole, fraction) = digits.split_at(digits.len() - scale);
    format!("{}{whole}.{fraction}", if unscaled < 0 { "-" } else { "" })
}

fn write_array(list: &dyn TypedList, out: &mut Vec<u8>) {
    out.push(b'[');
    for (index, member) in list.members().enumerate() {
        if out.len() > MAX_RECORD_BYTES {
            break;
        }
        if index > 0 {
            out.push(b',');
        }
        member.write_json(out);
    }
    out.push(b']');
}

/// Appends `members` as a JSON object, which is cut short once `out` is over the limit on a record.
pub(crate) fn write_object(members: &[(&str, Typed<'_>)], out: &mut Vec<u8>) {
    out.push(b'{');
    for (index, &(name, value)) in members.iter().enumerate() {
        if out.len() > MAX_RECORD_BYTES {
            break;
        }
        if index > 0 {
            out.push(b',');
        }
        Typed::Text(name).write_json(out);
        out.push(b':');
        value.write_json(out);
    }
    out.push(b'}');
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_double_is_cast_only_if_its_digits_give_the_same_float() {
        let mut miscast = 0;
        // Subnormal and normal floats, each with the doubles around the point halfway to the next.
        for bits in (0..f32::MAX.to_bits()).step_by(99_991) {
            let halfway = f64::midpoint(f32::from_bits(bits).into(), f32::from_bits(bits + 1).into());
            for number in [halfway.next_down(), halfway, halfway.next_up(), -halfway] {
                let expected: f32 = Typed::F64(number).to_json().parse().unwrap();
                assert!(Typed::F64(number).to_f32().is_none_or(|cast| cast == expected), "{number:e}");
                miscast += usize::from(number as f32 != expected);
            }
        }
        assert!(miscast > 0);
        assert_eq!([0.0, 0.1].map(|number| Typed::F64(number).to_f32()), [Some(0.0), Some(0.1)]);
    }
}
