//! Parquet's values as JSON, each by its column's logical type.

use std::fmt::Debug;
use std::io::{self, Write};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use jiff::Timestamp;
use jiff::tz::Offset;
use parquet::basic::{ConvertedType, LogicalType, TimeUnit};
use parquet::data_type::{ByteArray, FixedLenByteArray, Int96};
use parquet::schema::types::ColumnDescriptor;
use streamlsh_core::base::bounds::MAX_RECORD_BYTES;

#[derive(Clone, Copy)]
pub(super) enum Meaning {
    Plain,
    Text,
    Unsigned,
    Decimal {
        scale: u8,
    },
    /// In units of that many nanoseconds, and with the pattern to write it by.
    Moment {
        unit: i64,
        pattern: &'static str,
    },
    Half,
    Uuid,
}

impl Meaning {
    pub(super) fn of(column: &ColumnDescriptor) -> Self {
        // One that is not in UTC is left to `--time-zone`.
        let stamp = |is_utc| if is_utc { "%FT%T%.fZ" } else { "%FT%T%.f" };
        let nanos = |unit: &TimeUnit| match unit {
            TimeUnit::MILLIS => 1_000_000,
            TimeUnit::MICROS => 1_000,
            TimeUnit::NANOS => 1,
        };
        match (column.logical_type_ref(), column.converted_type()) {
            (Some(LogicalType::Timestamp(time)), _) => {
                Self::Moment { unit: nanos(&time.unit), pattern: stamp(time.is_adjusted_to_u_t_c) }
            }
            (Some(LogicalType::Time(time)), _) => Self::Moment { unit: nanos(&time.unit), pattern: "%T%.f" },
            (Some(LogicalType::Float16), _) => Self::Half,
            (Some(LogicalType::Uuid), _) => Self::Uuid,
            (_, ConvertedType::TIMESTAMP_MILLIS) => Self::Moment { unit: 1_000_000, pattern: stamp(true) },
            (_, ConvertedType::TIMESTAMP_MICROS) => Self::Moment { unit: 1_000, pattern: stamp(true) },
            (_, ConvertedType::DATE) => Self::Moment { unit: 86_400_000_000_000, pattern: "%F" },
            (_, ConvertedType::DECIMAL) => Self::Decimal { scale: column.type_scale().clamp(0, 76) as u8 },
            (_, ConvertedType::UINT_32 | ConvertedType::UINT_64) => Self::Unsigned,
            (_, ConvertedType::UTF8) => Self::Text,
            _ => Self::Plain,
        }
    }

    fn write_integer(self, number: i128, out: &mut Vec<u8>) -> io::Result<()> {
        match self {
            Self::Decimal { scale: scale @ 1.. } => {
                let digits = format!("{:01$}", number.unsigned_abs(), usize::from(scale) + 1);
                let (whole, fraction) = digits.split_at(digits.len() - usize::from(scale));
                write!(out, "{}{whole}.{fraction}", if number < 0 { "-" } else { "" })
            }
            Self::Moment { unit, pattern } => {
                let nanos = number.saturating_mul(unit.into());
                let range = Timestamp::MIN.as_nanosecond()..=Timestamp::MAX.as_nanosecond();
                match range.contains(&nanos).then(|| Timestamp::from_nanosecond(nanos)) {
                    Some(Ok(moment)) => {
                        write!(out, "\"{}\"", Offset::UTC.to_datetime(moment).strftime(pattern))
                    }
                    _ => write!(out, "\"a time out of range\""),
                }
            }
            _ => write!(out, "{number}"),
        }
    }
}

pub(super) trait Scalar {
    fn write(&self, meaning: Meaning, out: &mut Vec<u8>) -> io::Result<()>;
}

/// JSON has no NaN, so that is a string, which no field takes for a number.
fn write_float(float: impl Debug, is_finite: bool, out: &mut Vec<u8>) -> io::Result<()> {
    if is_finite { write!(out, "{float:?}") } else { write!(out, "\"{float:?}\"") }
}

impl Scalar for bool {
    fn write(&self, _: Meaning, out: &mut Vec<u8>) -> io::Result<()> {
        write!(out, "{self}")
    }
}

impl Scalar for i32 {
    fn write(&self, meaning: Meaning, out: &mut Vec<u8>) -> io::Result<()> {
        let is_unsigned = matches!(meaning, Meaning::Unsigned);
        meaning.write_integer(if is_unsigned { self.cast_unsigned().into() } else { (*self).into() }, out)
    }
}

impl Scalar for i64 {
    fn write(&self, meaning: Meaning, out: &mut Vec<u8>) -> io::Result<()> {
        let is_unsigned = matches!(meaning, Meaning::Unsigned);
        meaning.write_integer(if is_unsigned { self.cast_unsigned().into() } else { (*self).into() }, out)
    }
}

/// Spark's and Impala's timestamp.
impl Scalar for Int96 {
    fn write(&self, _: Meaning, out: &mut Vec<u8>) -> io::Result<()> {
        const JULIAN_DAY_OF_EPOCH: i128 = 2_440_588;
        let [low, high, day] = [0, 1, 2].map(|word| i128::from(self.data()[word]));
        let nanos = (day - JULIAN_DAY_OF_EPOCH) * 86_400_000_000_000 + (high << 32 | low);
        Meaning::Moment { unit: 1, pattern: "%FT%T%.fZ" }.write_integer(nanos, out)
    }
}

impl Scalar for f32 {
    fn write(&self, _: Meaning, out: &mut Vec<u8>) -> io::Result<()> {
        write_float(self, self.is_finite(), out)
    }
}

impl Scalar for f64 {
    fn write(&self, _: Meaning, out: &mut Vec<u8>) -> io::Result<()> {
        write_float(self, self.is_finite(), out)
    }
}

impl Scalar for ByteArray {
    fn write(&self, meaning: Meaning, out: &mut Vec<u8>) -> io::Result<()> {
        // This much has its row refused.
        match (meaning, &self.data()[..self.len().min(MAX_RECORD_BYTES + 4)]) {
            (Meaning::Half, &[low, high]) => {
                half::f16::from_le_bytes([low, high]).to_f32().write(meaning, out)
            }
            (Meaning::Decimal { .. }, bytes @ [first, ..]) if bytes.len() <= 16 => {
                let sign = i128::from(first.cast_signed() >> 7);
                meaning.write_integer(
                    bytes.iter().fold(sign, |number, &byte| number << 8 | i128::from(byte)),
                    out,
                )
            }
            (Meaning::Uuid, bytes) if bytes.len() == 16 => {
                let hex: String = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
                write!(
                    out,
                    "\"{}\"",
                    [&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-")
                )
            }
            // As it is, if it is not UTF-8, so that its row is refused for that.
            (Meaning::Text, bytes) => match str::from_utf8(bytes) {
                Ok(text) => Ok(serde_json::to_writer(out, text)?),
                Err(_) => out.write_all(bytes),
            },
            // Older writers do not mark their strings. Other bytes may be those of a vector.
            (_, bytes) => match str::from_utf8(bytes).ok().filter(|text| !text.contains('\0')) {
                Some(text) => Ok(serde_json::to_writer(out, text)?),
                None => write!(out, "\"{}\"", BASE64_STANDARD.encode(bytes)),
            },
        }
    }
}

impl Scalar for FixedLenByteArray {
    fn write(&self, meaning: Meaning, out: &mut Vec<u8>) -> io::Result<()> {
        ByteArray::write(self, meaning, out)
    }
}
