//! Gives Parquet's physical values the types that their columns declare.

use jiff::Timestamp;
use parquet::basic::{ConvertedType, LogicalType, TimeUnit};
use parquet::data_type::{ByteArray, FixedLenByteArray, Int96};
use parquet::schema::types::ColumnDescriptor;
use streamlsh_core::base::bounds::MAX_RECORD_BYTES;

use crate::fields::{TimeForm, Typed};

const NANOS_PER_DAY: i64 = 86_400_000_000_000;

/// What a column's logical or converted type says of its physical values.
#[derive(Clone, Copy)]
pub(super) enum Annotation {
    None,
    Text,
    Unsigned,
    Decimal {
        scale: u8,
    },
    /// A count since the epoch, in units of `unit` nanoseconds.
    Time {
        unit: i64,
        form: TimeForm,
    },
    /// A 16-bit float.
    Half,
    Uuid,
}

impl Annotation {
    pub(super) fn of(column: &ColumnDescriptor) -> Self {
        let nanos = |unit: &TimeUnit| match unit {
            TimeUnit::MILLIS => 1_000_000,
            TimeUnit::MICROS => 1_000,
            TimeUnit::NANOS => 1,
        };
        match (column.logical_type_ref(), column.converted_type()) {
            (Some(LogicalType::Timestamp(time)), _) => {
                let form = if time.is_adjusted_to_u_t_c { TimeForm::Utc } else { TimeForm::Local };
                Self::Time { unit: nanos(&time.unit), form }
            }
            (Some(LogicalType::Time(time)), _) => {
                Self::Time { unit: nanos(&time.unit), form: TimeForm::TimeOfDay }
            }
            (Some(LogicalType::Float16), _) => Self::Half,
            (Some(LogicalType::Uuid), _) => Self::Uuid,
            (_, ConvertedType::TIMESTAMP_MILLIS) => Self::Time { unit: 1_000_000, form: TimeForm::Utc },
            (_, ConvertedType::TIMESTAMP_MICROS) => Self::Time { unit: 1_000, form: TimeForm::Utc },
            (_, ConvertedType::DATE) => Self::Time { unit: NANOS_PER_DAY, form: TimeForm::Date },
            (_, ConvertedType::DECIMAL) => Self::Decimal { scale: column.type_scale().clamp(0, 76) as u8 },
            (_, ConvertedType::UINT_32 | ConvertedType::UINT_64) => Self::Unsigned,
            (_, ConvertedType::UTF8) => Self::Text,
            _ => Self::None,
        }
    }

    /// The value that an integer stands for in such a column.
    fn of_integer(self, number: i128) -> Typed<'static> {
        let decimal = |scale| Typed::Decimal { unscaled: number.to_le_bytes(), scale };
        match self {
            Self::Decimal { scale: scale @ 1.. } => decimal(scale),
            Self::Time { unit, form } => {
                let nanos = number.saturating_mul(unit.into());
                let range = Timestamp::MIN.as_nanosecond()..=Timestamp::MAX.as_nanosecond();
                match range.contains(&nanos).then(|| Timestamp::from_nanosecond(nanos)) {
                    Some(Ok(timestamp)) => Typed::Time(timestamp, form),
                    _ => Typed::Text("a time out of range"),
                }
            }
            _ => i64::try_from(number).map_or_else(|_| decimal(0), Typed::Integer),
        }
    }
}

/// One of Parquet's physical types.
pub(super) trait Scalar: Sized {
    fn typed(&self, annotation: Annotation) -> Typed<'_>;

    /// The same `values`, if this type is `f32`.
    fn as_f32s(_values: &[Self]) -> Option<&[f32]> {
        None
    }
}

impl Scalar for bool {
    fn typed(&self, _: Annotation) -> Typed<'_> {
        Typed::Bool(*self)
    }
}

impl Scalar for i32 {
    fn typed(&self, annotation: Annotation) -> Typed<'_> {
        let is_unsigned = matches!(annotation, Annotation::Unsigned);
        annotation.of_integer(if is_unsigned { self.cast_unsigned().into() } else { (*self).into() })
    }
}

impl Scalar for i64 {
    fn typed(&self, annotation: Annotation) -> Typed<'_> {
        let is_unsigned = matches!(annotation, Annotation::Unsigned);
        annotation.of_integer(if is_unsigned { self.cast_unsigned().into() } else { (*self).into() })
    }
}

/// Spark's and Impala's timestamp: the nanoseconds within a day, and a Julian day.
impl Scalar for Int96 {
    fn typed(&self, _: Annotation) -> Typed<'_> {
        const JULIAN_DAY_OF_EPOCH: i128 = 2_440_588;
        let [low, high, day] = [0, 1, 2].map(|word| i128::from(self.data()[word]));
        let nanos = (day - JULIAN_DAY_OF_EPOCH) * i128::from(NANOS_PER_DAY) + (high << 32 | low);
        Annotation::Time { unit: 1, form: TimeForm::Utc }.of_integer(nanos)
    }
}

impl Scalar for f32 {
    fn typed(&self, _: Annotation) -> Typed<'_> {
        Typed::from_f32(*self)
    }

    fn as_f32s(values: &[Self]) -> Option<&[f32]> {
        Some(values)
    }
}

impl Scalar for f64 {
    fn typed(&self, _: Annotation) -> Typed<'_> {
        Typed::from_f64(*self)
    }
}

impl Scalar for ByteArray {
    fn typed(&self, annotation: Annotation) -> Typed<'_> {
        // This many bytes are enough to have the row refused, so the rest is never looked at.
        let bytes = &self.data()[..self.len().min(MAX_RECORD_BYTES + 4)];
        if let Annotation::Uuid = annotation
            && let Ok(uuid) = bytes.try_into()
        {
            return Typed::Uuid(uuid);
        }
        match (annotation, bytes) {
            (Annotation::Half, &[low, high]) => {
                Typed::from_f32(half::f16::from_le_bytes([low, high]).to_f32())
            }
            (Annotation::Decimal { .. }, [first, ..]) if bytes.len() <= 16 => {
                let sign = i128::from(first.cast_signed() >> 7);
                annotation.of_integer(bytes.iter().fold(sign, |number, &byte| number << 8 | i128::from(byte)))
            }
            (Annotation::Text, _) => str::from_utf8(bytes).map_or(Typed::BrokenText(bytes), Typed::Text),
            // Older writers do not mark their strings as text. Any other bytes may be those of a vector.
            _ => match str::from_utf8(bytes) {
                Ok(text) if !text.contains('\0') => Typed::Text(text),
                _ => Typed::Bytes(bytes),
            },
        }
    }
}

impl Scalar for FixedLenByteArray {
    fn typed(&self, annotation: Annotation) -> Typed<'_> {
        ByteArray::typed(self, annotation)
    }
}
