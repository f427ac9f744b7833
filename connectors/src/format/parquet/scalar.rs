//! Gives Parquet's physical values the types that their columns declare.

use parquet::basic::{ConvertedType, LogicalType, TimeUnit};
use parquet::data_type::{ByteArray, FixedLenByteArray, Int96};
use parquet::schema::types::ColumnDescriptor;
use streamlsh_core::base::bounds::MAX_RECORD_BYTES;

use crate::fields::{Annotation, TimeForm, Typed};

/// What a column's logical or converted type says of its physical values.
pub(super) fn annotation(column: &ColumnDescriptor) -> Annotation {
    let nanos = |unit: &TimeUnit| match unit {
        TimeUnit::MILLIS => 1_000_000,
        TimeUnit::MICROS => 1_000,
        TimeUnit::NANOS => 1,
    };
    match (column.logical_type_ref(), column.converted_type()) {
        (Some(LogicalType::Timestamp(time)), _) => {
            let form = if time.is_adjusted_to_u_t_c { TimeForm::Utc } else { TimeForm::Local };
            Annotation::Time { unit: nanos(&time.unit), form }
        }
        (Some(LogicalType::Time(time)), _) => {
            Annotation::Time { unit: nanos(&time.unit), form: TimeForm::TimeOfDay }
        }
        (Some(LogicalType::Float16), _) => Annotation::Half,
        (Some(LogicalType::Uuid), _) => Annotation::Uuid,
        (_, ConvertedType::TIMESTAMP_MILLIS) => Annotation::Time { unit: 1_000_000, form: TimeForm::Utc },
        (_, ConvertedType::TIMESTAMP_MICROS) => Annotation::Time { unit: 1_000, form: TimeForm::Utc },
        (_, ConvertedType::DATE) => Annotation::DATE,
        (_, ConvertedType::DECIMAL) => Annotation::Decimal { scale: column.type_scale().clamp(0, 76) as u8 },
        (_, ConvertedType::UINT_32 | ConvertedType::UINT_64) => Annotation::Unsigned,
        (_, ConvertedType::UTF8) => Annotation::Text,
        _ => Annotation::None,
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
        let nanos = (day - JULIAN_DAY_OF_EPOCH) * i128::from(Annotation::NANOS_PER_DAY) + (high << 32 | low);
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
        // Older writers do not mark their strings as text. Any other bytes may be those of a vector.
        annotation.of_bytes(bytes).unwrap_or_else(|| match str::from_utf8(bytes) {
            Ok(text) if !text.contains('\0') => Typed::Text(text),
            _ => Typed::Bytes(bytes),
        })
    }
}

impl Scalar for FixedLenByteArray {
    fn typed(&self, annotation: Annotation) -> Typed<'_> {
        ByteArray::typed(self, annotation)
    }
}
