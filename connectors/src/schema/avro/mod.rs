//! Avro's binary encoding, by version 1.12 of its specification.
//!
//! A value is always decoded by the schema that it was written with. Its fields are then found by name, so there is
//! no reader's schema to resolve it against.

mod parse;

use streamlsh_core::{Invalid, invalid};

use super::wire::{self, ValueBudget, array, take, zigzag};
use crate::fields::{Annotation, Datum, Typed};

/// A position in [`AvroSchema::types`].
type TypeId = usize;

enum AvroType {
    Null,
    Boolean,
    /// An `int` or a `long`.
    Integer(Annotation),
    Float,
    Double,
    /// `bytes` or a `string`.
    Bytes(Annotation),
    Fixed(u64, Annotation),
    Enum(Vec<String>),
    Array(TypeId),
    Map(TypeId),
    Union(Vec<TypeId>),
    Record(Vec<(String, TypeId)>),
}

/// The types of a schema, which may refer to each other in circles.
pub(crate) struct AvroSchema {
    types: Vec<AvroType>,
    root: TypeId,
}

impl AvroSchema {
    /// Takes one value off the front of `bytes`.
    pub(crate) fn decode<'a>(&'a self, bytes: &mut &'a [u8]) -> Result<Datum<'a>, Invalid> {
        let mut decoder = AvroDecoder { types: &self.types, length: bytes.len(), bytes };
        decoder.value(self.root, &mut ValueBudget::default())
    }
}

/// Takes a `long`.
pub(crate) fn long(bytes: &mut &[u8]) -> Result<i64, Invalid> {
    zigzag(bytes)
}

struct AvroDecoder<'a, 'b> {
    types: &'a [AvroType],
    bytes: &'b mut &'a [u8],
    /// The length that `bytes` began with.
    length: usize,
}

impl<'a> AvroDecoder<'a, '_> {
    fn value(&mut self, id: TypeId, budget: &mut ValueBudget) -> Result<Datum<'a>, Invalid> {
        let annotated =
            |bytes, annotation: Annotation| annotation.of_bytes(bytes).unwrap_or(Typed::Bytes(bytes));
        Ok(Datum::Scalar(match &self.types[id] {
            AvroType::Null => Typed::Null,
            AvroType::Boolean => {
                Typed::Bool(*self.choice(&[false, true], |bytes| Ok(array::<1>(bytes)?[0].into()))?)
            }
            AvroType::Integer(annotation) => annotation.of_integer(zigzag(self.bytes)?.into()),
            AvroType::Float => Typed::from_f32(f32::from_le_bytes(array(self.bytes)?)),
            AvroType::Double => Typed::from_f64(f64::from_le_bytes(array(self.bytes)?)),
            &AvroType::Bytes(annotation) => annotated(self.counted_bytes()?, annotation),
            &AvroType::Fixed(length, annotation) => annotated(take(self.bytes, length)?, annotation),
            AvroType::Enum(symbols) => Typed::Text(self.choice(symbols, zigzag)?),
            AvroType::Union(branches) => {
                let &branch = self.choice(branches, zigzag)?;
                return self.value(branch, budget);
            }
            &AvroType::Array(member) => return budget.nested(|budget| self.list(member, budget)),
            &AvroType::Map(member) => return budget.nested(|budget| self.map(member, budget)),
            AvroType::Record(fields) => return budget.nested(|budget| self.record(fields, budget)),
        }))
    }

    /// The one of `options` that the next `index` names.
    fn choice<T>(
        &mut self,
        options: &'a [T],
        index: fn(&mut &[u8]) -> Result<i64, Invalid>,
    ) -> Result<&'a T, Invalid> {
        let index = index(self.bytes)?;
        let chosen = usize::try_from(index).ok().and_then(|index| options.get(index));
        chosen
            .ok_or_else(|| invalid!(Syntax: "it chooses number {index} of {} values or types", options.len()))
    }

    fn counted_bytes(&mut self) -> Result<&'a [u8], Invalid> {
        let length = zigzag(self.bytes)?;
        take(self.bytes, length.cast_unsigned())
    }

    /// Counts values before they are decoded. Nulls and empty records take no bytes, so without the second limit
    /// each byte of a file could cost a whole budget.
    fn count(&self, values: usize, budget: &mut ValueBudget) -> Result<(), Invalid> {
        const FREE_VALUES: usize = 10_000;
        const VALUES_PER_BYTE: usize = 16;
        budget.count(values)?;
        if budget.values > FREE_VALUES + VALUES_PER_BYTE * (self.length - self.bytes.len()) {
            return Err(invalid!(Limit: "it is over the limit of {VALUES_PER_BYTE} values for each byte"));
        }
        Ok(())
    }

    fn record(
        &mut self,
        fields: &'a [(String, TypeId)],
        budget: &mut ValueBudget,
    ) -> Result<Datum<'a>, Invalid> {
        let mut members = Vec::with_capacity(fields.len());
        for (name, id) in fields {
            self.count(1, budget)?;
            members.push((name.into(), self.value(*id, budget)?));
        }
        Ok(Datum::Record(members))
    }

    /// The number of members in the next block of an array or a map. `None` after the last.
    fn next_block(&mut self) -> Result<Option<u64>, Invalid> {
        let count = zigzag(self.bytes)?;
        if count < 0 {
            // The block's size in bytes follows.
            zigzag(self.bytes)?;
        }
        Ok(Some(count.unsigned_abs()).filter(|&count| count > 0))
    }

    fn list(&mut self, member: TypeId, budget: &mut ValueBudget) -> Result<Datum<'a>, Invalid> {
        if let AvroType::Float = self.types[member] {
            let mut floats = Vec::new();
            while let Some(count) = self.next_block()? {
                floats.extend(wire::floats(take(self.bytes, count.saturating_mul(4))?));
            }
            return Ok(Datum::Floats(floats));
        }
        let mut members = Vec::new();
        while let Some(count) = self.next_block()? {
            members.reserve(count.min(4096) as usize);
            for _ in 0..count {
                self.count(1, budget)?;
                members.push(self.value(member, budget)?);
            }
        }
        members.shrink_to(2 * members.len());
        Ok(Datum::List(members))
    }

    fn map(&mut self, member: TypeId, budget: &mut ValueBudget) -> Result<Datum<'a>, Invalid> {
        let mut members = Vec::new();
        while let Some(count) = self.next_block()? {
            for _ in 0..count {
                self.count(1, budget)?;
                let key = str::from_utf8(self.counted_bytes()?)
                    .map_err(|_| invalid!(Syntax: "a key is not UTF-8"))?;
                members.push((key.into(), self.value(member, budget)?));
            }
        }
        Ok(Datum::Record(members))
    }
}

#[cfg(test)]
mod tests {
    use streamlsh_core::InvalidKind;

    use super::*;

    fn json(schema: &str, bytes: &[u8]) -> Result<String, Invalid> {
        let schema = AvroSchema::parse([schema.as_bytes()].into_iter())?;
        let mut rest = bytes;
        let json = schema.decode(&mut rest)?.typed().to_json();
        assert!(rest.is_empty());
        Ok(json)
    }

    #[test]
    fn the_examples_of_the_specification_are_decoded() {
        let record = r#"{"type": "record", "name": "test", "fields":
            [{"name": "a", "type": "long"}, {"name": "b", "type": "string"}]}"#;
        for (schema, bytes, expected) in [
            (r#""long""#, &[0x7f][..], "-64"),
            (r#""int""#, &[0x80, 1], "64"),
            (record, &[0x36, 6, 0x66, 0x6f, 0x6f], r#"{"a":27,"b":"foo"}"#),
            (r#"{"type": "array", "items": "long"}"#, &[4, 6, 0x36, 0], "[3,27]"),
            (r#"{"type": "array", "items": "long"}"#, &[1, 2, 6, 2, 0x36, 0], "[3,27]"),
            (r#"["null", "string"]"#, &[0], "null"),
            (r#"["null", "string"]"#, &[2, 2, 0x61], r#""a""#),
            (r#"{"type": "int", "logicalType": "date"}"#, &[2], r#""1970-01-02""#),
            (r#"{"type": "bytes", "logicalType": "decimal", "scale": 2}"#, &[2, 0xff], "-0.01"),
        ] {
            assert_eq!(json(schema, bytes).as_deref(), Ok(expected), "{schema}");
        }
    }

    #[test]
    fn values_that_take_no_bytes_meet_a_limit() {
        let endless = r#"{"type": "record", "name": "a", "fields": [{"name": "a", "type": "a"}]}"#;
        let nulls = r#"{"type": "array", "items": "null"}"#;
        for (schema, bytes) in [(endless, &[][..]), (nulls, &[0xfe, 0xff, 0xff, 0xff, 0xff, 0x7f])] {
            assert_eq!(json(schema, bytes).unwrap_err().kind(), InvalidKind::Limit);
        }
    }
}
