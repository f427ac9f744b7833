//! The logical types that Parquet and Avro lay over integers and bytes.

use jiff::Timestamp;

use super::{TimeForm, Typed};

/// What a schema says of a physical value.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Annotation {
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
    pub(crate) const NANOS_PER_DAY: i64 = 86_400_000_000_000;
    /// A count of days.
    pub(crate) const DATE: Self = Self::Time { unit: Self::NANOS_PER_DAY, form: TimeForm::Date };

    /// The value that an integer stands for.
    #[inline]
    pub(crate) fn of_integer(self, number: i128) -> Typed<'static> {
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

    /// The value that `bytes` stand for. `None` if this annotation says nothing of them.
    #[inline]
    pub(crate) fn of_bytes(self, bytes: &[u8]) -> Option<Typed<'_>> {
        Some(match (self, bytes) {
            (Self::Text, _) => str::from_utf8(bytes).map_or(Typed::BrokenText(bytes), Typed::Text),
            (Self::Uuid, _) => Typed::Uuid(bytes.try_into().ok()?),
            (Self::Half, &[low, high]) => Typed::from_f32(half::f16::from_le_bytes([low, high]).to_f32()),
            (Self::Decimal { .. }, [first, ..]) if bytes.len() <= 16 => {
                let sign = i128::from(first.cast_signed() >> 7);
                self.of_integer(bytes.iter().fold(sign, |number, &byte| number << 8 | i128::from(byte)))
            }
            _ => return None,
        })
    }
}
