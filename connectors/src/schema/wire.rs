//! What Avro and Protobuf share on the wire, and the limits on decoding one value.

use streamlsh_core::base::bounds::{self, MAX_NESTING, MAX_TERMS};
use streamlsh_core::{Invalid, invalid};

/// The most values in a record: enough for the largest sparse vector.
const MAX_VALUES: usize = 2 * MAX_TERMS + 100_000;

#[cold]
fn cut_off() -> Invalid {
    invalid!(Syntax: "it ends within a value")
}

/// Takes that many bytes off the front of `bytes`.
#[inline]
pub(super) fn take<'a>(bytes: &mut &'a [u8], length: u64) -> Result<&'a [u8], Invalid> {
    usize::try_from(length).ok().and_then(|length| bytes.split_off(..length)).ok_or_else(cut_off)
}

#[inline]
pub(super) fn array<const N: usize>(bytes: &mut &[u8]) -> Result<[u8; N], Invalid> {
    let (&first, rest) = bytes.split_first_chunk().ok_or_else(cut_off)?;
    *bytes = rest;
    Ok(first)
}

/// Takes an integer that has seven bits in each byte, the lowest first.
#[inline]
pub(super) fn varint(bytes: &mut &[u8]) -> Result<u64, Invalid> {
    let mut number = 0;
    for shift in (0..64).step_by(7) {
        let [byte] = array(bytes)?;
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Ok(number);
        }
    }
    Err(invalid!(Syntax: "an integer has more than ten bytes"))
}

/// Takes a varint whose lowest bit is its sign.
#[inline]
pub(super) fn zigzag(bytes: &mut &[u8]) -> Result<i64, Invalid> {
    varint(bytes).map(|number| (number >> 1).cast_signed() ^ -(number & 1).cast_signed())
}

pub(super) fn floats(bytes: &[u8]) -> impl Iterator<Item = f32> {
    bytes.as_chunks().0.iter().copied().map(f32::from_le_bytes)
}

/// Bounds the memory and the stack that one record takes, since a value may take no bytes at all.
#[derive(Default)]
pub(super) struct ValueBudget {
    pub(super) values: usize,
    depth: usize,
}

impl ValueBudget {
    #[inline]
    pub(super) fn count(&mut self, values: usize) -> Result<(), Invalid> {
        self.values += values;
        if self.values > MAX_VALUES { Err(bounds::exceeded(MAX_VALUES, "values")) } else { Ok(()) }
    }

    /// Runs `decode` one level deeper.
    #[inline]
    pub(super) fn nested<T>(
        &mut self,
        decode: impl FnOnce(&mut Self) -> Result<T, Invalid>,
    ) -> Result<T, Invalid> {
        if self.depth == MAX_NESTING {
            return Err(bounds::exceeded(MAX_NESTING, "levels of nesting"));
        }
        self.depth += 1;
        let decoded = decode(self);
        self.depth -= 1;
        decoded
    }
}
