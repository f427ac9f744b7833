//! Protobuf's wire format.

mod parse;
mod well_known;

use streamlsh_core::{Invalid, invalid, quoted};

pub(super) use self::parse::imports;
use self::well_known::WellKnown;
use super::wire::{self, ValueBudget, array, take, varint, zigzag};
use crate::fields::{Annotation, Datum, Members, Typed};

const VARINT: u64 = 0;
const FIXED_64: u64 = 1;
const COUNTED: u64 = 2;
const FIXED_32: u64 = 5;

/// The messages and enums of a `.proto` file and of those that it imports.
pub(super) struct ProtoSchema {
    messages: Vec<MessageType>,
    /// The numbers and names of each enum's values.
    enums: Vec<Vec<(i32, String)>>,
    /// The positions in `messages` of the file's own top-level ones.
    top_level: Vec<usize>,
}

struct MessageType {
    full_name: String,
    /// In the order of their numbers.
    fields: Vec<ProtoField>,
    nested: Vec<usize>,
    is_map_entry: bool,
    well_known: Option<WellKnown>,
}

struct ProtoField {
    name: String,
    number: u64,
    kind: FieldKind,
    is_repeated: bool,
    /// Whether the field is missing, and not zero, if it is left out.
    has_presence: bool,
    oneof: Option<i32>,
}

#[derive(Clone, Copy, PartialEq)]
enum FieldKind {
    Bool,
    Signed,
    Unsigned,
    Zigzag,
    Fixed32 { is_signed: bool },
    Fixed64 { is_signed: bool },
    Float,
    Double,
    String,
    Bytes,
    Enum(usize),
    Message(usize),
}

impl FieldKind {
    fn wire_type(self) -> u64 {
        match self {
            Self::Bool | Self::Signed | Self::Unsigned | Self::Zigzag | Self::Enum(_) => VARINT,
            Self::Fixed32 { .. } | Self::Float => FIXED_32,
            Self::Fixed64 { .. } | Self::Double => FIXED_64,
            Self::String | Self::Bytes | Self::Message(_) => COUNTED,
        }
    }
}

fn counted<'a>(bytes: &mut &'a [u8]) -> Result<&'a [u8], Invalid> {
    let length = varint(bytes)?;
    take(bytes, length)
}

/// Passes over a field that the schema does not have.
fn skip(bytes: &mut &[u8], wire_type: u64) -> Result<(), Invalid> {
    match wire_type {
        VARINT => varint(bytes).map(drop),
        FIXED_64 => take(bytes, 8).map(drop),
        COUNTED => counted(bytes).map(drop),
        FIXED_32 => take(bytes, 4).map(drop),
        other => Err(invalid!(Syntax: "a field has the wire type {other}, which is a group's or none")),
    }
}

impl ProtoSchema {
    /// The message with this `name`, whole or without its package. A file with only one message needs no name.
    pub(super) fn named(&self, name: Option<&str>) -> Result<usize, Invalid> {
        let is_named = |&id: &usize| {
            let prefix = name.and_then(|name| self.messages[id].full_name.strip_suffix(name));
            prefix.is_some_and(|prefix| prefix.is_empty() || prefix.ends_with('.'))
        };
        let own = self.top_level.iter().copied();
        let found = match (name, &self.top_level[..]) {
            (None, &[only]) => Some(only),
            _ => own.clone().chain((0..self.messages.len()).rev()).find(is_named),
        };
        found.ok_or_else(|| {
            let names: Vec<_> = own.map(|id| &*self.messages[id].full_name).collect();
            invalid!("give --message with the name of one of its messages: {}", names.join(", "))
        })
    }

    /// Takes the indexes that a registry's framing has before the value: their count, and the position of a
    /// message in the file and then in each message. A count of 0 stands for the first message.
    pub(super) fn indexed(&self, bytes: &mut &[u8]) -> Result<usize, Invalid> {
        let (mut found, mut among) = (self.top_level.first().copied(), &self.top_level[..]);
        for _ in 0..zigzag(bytes)?.cast_unsigned() {
            found = usize::try_from(zigzag(bytes)?).ok().and_then(|index| among.get(index).copied());
            let Some(id) = found else { break };
            among = &self.messages[id].nested;
        }
        found.ok_or_else(|| invalid!(Syntax: "it names a message that the schema lacks"))
    }

    pub(super) fn decode<'a>(&'a self, message: usize, bytes: &'a [u8]) -> Result<Datum<'a>, Invalid> {
        let mut datum = Datum::NULL;
        self.merge(message, bytes, &mut datum, &mut ValueBudget::default())?;
        Ok(self.finish(message, datum))
    }

    /// Decodes a message into a record with a member for each field. If `target` is one already, the two are merged.
    fn merge<'a>(
        &'a self,
        message: usize,
        mut bytes: &'a [u8],
        target: &mut Datum<'a>,
        budget: &mut ValueBudget,
    ) -> Result<(), Invalid> {
        let fields = &self.messages[message].fields;
        if target.is_null() {
            budget.count(fields.len())?;
            *target =
                Datum::Record(fields.iter().map(|field| (field.name.as_str().into(), Datum::NULL)).collect());
        }
        let Datum::Record(members) = target else { unreachable!("a message's slot is null or a record") };
        while !bytes.is_empty() {
            let tag = varint(&mut bytes)?;
            let (number, wire_type) = (tag >> 3, tag & 7);
            match fields.binary_search_by_key(&number, |field| field.number) {
                _ if number == 0 => return Err(invalid!(Syntax: "a field has the number 0")),
                Ok(index) => {
                    clear_other_branches(fields, index, members);
                    self.field(&fields[index], wire_type, &mut bytes, &mut members[index].1, budget)?;
                }
                Err(_) => skip(&mut bytes, wire_type)?,
            }
        }
        Ok(())
    }

    /// Decodes one occurrence of `field` into its `slot`.
    fn field<'a>(
        &'a self,
        field: &ProtoField,
        wire_type: u64,
        bytes: &mut &'a [u8],
        slot: &mut Datum<'a>,
        budget: &mut ValueBudget,
    ) -> Result<(), Invalid> {
        let is_packed = field.is_repeated && wire_type == COUNTED && field.kind.wire_type() != COUNTED;
        if !is_packed && wire_type != field.kind.wire_type() {
            return Err(
                invalid!(Syntax: "the field {} has another type than in the schema", quoted(&field.name)),
            );
        }
        if !field.is_repeated {
            return self.value(field.kind, bytes, slot, budget);
        }
        if slot.is_null() {
            *slot = if field.kind == FieldKind::Float {
                Datum::Floats(Vec::new())
            } else {
                Datum::List(Vec::new())
            };
        }
        let mut packed = if is_packed { counted(bytes)? } else { &[] };
        match slot {
            Datum::Floats(floats) => {
                let length = packed.len().next_multiple_of(4) as u64;
                floats.extend(wire::floats(if is_packed {
                    take(&mut packed, length)?
                } else {
                    take(bytes, 4)?
                }));
            }
            Datum::List(members) => {
                let mut push = |bytes: &mut &'a [u8]| {
                    let mut member = Datum::NULL;
                    budget.count(1)?;
                    self.value(field.kind, bytes, &mut member, budget).map(|()| members.push(member))
                };
                if !is_packed {
                    return push(bytes);
                }
                while !packed.is_empty() {
                    push(&mut packed)?;
                }
            }
            _ => unreachable!("a repeated field's slot is a list"),
        }
        Ok(())
    }

    fn value<'a>(
        &'a self,
        kind: FieldKind,
        bytes: &mut &'a [u8],
        slot: &mut Datum<'a>,
        budget: &mut ValueBudget,
    ) -> Result<(), Invalid> {
        let integer = |number: i128| Annotation::None.of_integer(number);
        *slot = Datum::Scalar(match kind {
            FieldKind::Bool => Typed::Bool(varint(bytes)? != 0),
            FieldKind::Signed => Typed::Integer(varint(bytes)?.cast_signed()),
            FieldKind::Unsigned => integer(varint(bytes)?.into()),
            FieldKind::Zigzag => Typed::Integer(zigzag(bytes)?),
            FieldKind::Fixed32 { is_signed: true } => integer(i32::from_le_bytes(array(bytes)?).into()),
            FieldKind::Fixed32 { is_signed: false } => integer(u32::from_le_bytes(array(bytes)?).into()),
            FieldKind::Fixed64 { is_signed: true } => integer(i64::from_le_bytes(array(bytes)?).into()),
            FieldKind::Fixed64 { is_signed: false } => integer(u64::from_le_bytes(array(bytes)?).into()),
            FieldKind::Float => Typed::from_f32(f32::from_le_bytes(array(bytes)?)),
            FieldKind::Double => Typed::from_f64(f64::from_le_bytes(array(bytes)?)),
            FieldKind::String => Annotation::Text.of_bytes(counted(bytes)?).unwrap_or(Typed::Null),
            FieldKind::Bytes => Typed::Bytes(counted(bytes)?),
            FieldKind::Enum(id) => {
                let number = varint(bytes)? as i32;
                let known = self.enums[id].iter().find(|(known, _)| *known == number);
                known.map_or(Typed::Integer(number.into()), |(_, name)| Typed::Text(name))
            }
            FieldKind::Message(id) => {
                let inner = counted(bytes)?;
                return budget.nested(|budget| self.merge(id, inner, slot, budget));
            }
        });
        Ok(())
    }

    /// Completes what [`Self::merge`] has made of a message, once no more of it can come.
    ///
    /// A number that was left out for being 0 is 0. A string or a list that is left out stays missing, so that a
    /// message can have fields for several kinds of content.
    fn finish<'a>(&'a self, message: usize, datum: Datum<'a>) -> Datum<'a> {
        let Datum::Record(mut members) = datum else { return datum };
        let MessageType { fields, well_known, is_map_entry, .. } = &self.messages[message];
        let has_no_gaps = *is_map_entry || *well_known == Some(WellKnown::Wrapper);
        for (field, (_, slot)) in fields.iter().zip(&mut members) {
            match (field.kind, &mut *slot) {
                (FieldKind::Message(id), _) => {
                    *slot = self.finish_field(id, std::mem::replace(slot, Datum::NULL))
                }
                (kind, Datum::Scalar(Typed::Null))
                    if has_no_gaps
                        || !(field.has_presence || field.is_repeated || kind.wire_type() == COUNTED) =>
                {
                    // Zero bytes are the default of every type.
                    let _ = self.value(kind, &mut &[0; 8][..], slot, &mut ValueBudget::default());
                }
                _ => {}
            }
        }
        match well_known {
            Some(well_known) => well_known.value(members),
            None if *is_map_entry => Datum::Record(members),
            None => {
                members.retain(|(_, value)| !value.is_null());
                Datum::Record(members)
            }
        }
    }

    /// The same for a field of this type of `message`, which may be a list or a map.
    fn finish_field<'a>(&'a self, message: usize, datum: Datum<'a>) -> Datum<'a> {
        let Datum::List(members) = datum else { return self.finish(message, datum) };
        let members = members.into_iter().map(|member| self.finish(message, member));
        if self.messages[message].is_map_entry { Datum::map(members) } else { Datum::List(members.collect()) }
    }
}

/// Of the fields of a `oneof`, only the last on the wire counts.
fn clear_other_branches(fields: &[ProtoField], index: usize, members: &mut Members<'_>) {
    if fields[index].oneof.is_some() && members[index].1.is_null() {
        let branches = fields.iter().zip(members).filter(|(other, _)| other.oneof == fields[index].oneof);
        branches.for_each(|(_, (_, value))| *value = Datum::NULL);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::schema::SchemaText;

    fn json(fields: &str, bytes: &[u8]) -> Result<String, Invalid> {
        let text = format!(
            "syntax = 'proto3'; message Test {{ {fields} }} message Inner {{ int32 a = 1; int32 b = 2; }}"
        );
        let schema = ProtoSchema::parse(&[SchemaText { name: "test.proto".into(), text }])?;
        Ok(schema.decode(schema.named(Some("Test"))?, bytes)?.typed().to_json())
    }

    #[test]
    fn the_examples_of_the_encoding_guide_are_decoded() {
        for (fields, bytes, expected) in [
            ("int32 a = 1;", &[0x08, 0x96, 0x01][..], r#"{"a":150}"#),
            ("string b = 2;", b"\x12\x07testing", r#"{"b":"testing"}"#),
            ("Inner c = 3;", &[0x1a, 3, 0x08, 0x96, 0x01], r#"{"c":{"a":150,"b":0}}"#),
            ("repeated int32 f = 6;", &[0x32, 6, 3, 0x8e, 2, 0x9e, 0xa7, 5], r#"{"f":[3,270,86942]}"#),
            ("repeated int32 e = 5;", &[0x28, 1, 0x10, 9, 0x2a, 2, 2, 3], r#"{"e":[1,2,3]}"#),
            ("sint32 a = 1; optional int32 b = 2; string c = 3;", &[0x08, 3], r#"{"a":-2}"#),
            ("Inner c = 3;", &[0x1a, 2, 0x08, 1, 0x1a, 2, 0x10, 2], r#"{"c":{"a":1,"b":2}}"#),
            ("oneof o { int32 a = 1; int32 b = 2; }", &[0x10, 2, 0x08, 1], r#"{"a":1}"#),
            ("map<int32, float> m = 1;", &[0x0a, 5, 0x15, 0, 0, 0, 0x3f], r#"{"m":{"0":0.5}}"#),
        ] {
            assert_eq!(json(fields, bytes).as_deref(), Ok(expected), "{fields}");
        }
        for bytes in [&[0x08][..], &[0x0a, 1, 0], &[0, 0], &[0x13]] {
            assert!(json("int32 a = 1;", bytes).is_err(), "{bytes:?}");
        }
    }
}
