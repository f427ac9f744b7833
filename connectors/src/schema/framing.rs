//! How a Kafka message names its schema: before its key or value, or in a header.

use std::fmt;

use crate::fields::Typed;

/// The headers that may have the schema ids of a key and of a value.
#[cfg(feature = "kafka")]
pub(crate) const HEADERS: [&str; 2] = ["__key_schema_id", "__value_schema_id"];

/// A schema's id in a Confluent-compatible registry.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum SchemaId {
    Number(u32),
    Guid([u8; 16]),
}

/// A key or a value that names its schema.
#[derive(Clone, Copy)]
pub(crate) struct Framed<'a> {
    pub(crate) id: SchemaId,
    pub(crate) bytes: &'a [u8],
    /// What follows the id, if that is in a header.
    pub(crate) indexes: Option<&'a [u8]>,
}

impl<'a> Framed<'a> {
    /// Finds the id in the `header`, or else before the `bytes`. `None` if they have no framing.
    #[inline]
    pub(crate) fn of(bytes: &'a [u8], header: Option<&'a [u8]>) -> Option<Self> {
        let (id, rest) = match header.unwrap_or(bytes).split_first()? {
            (0, rest) => rest
                .split_first_chunk()
                .map(|(&id, rest)| (SchemaId::Number(u32::from_be_bytes(id)), rest))?,
            (1, rest) => rest.split_first_chunk().map(|(&guid, rest)| (SchemaId::Guid(guid), rest))?,
            _ => return None,
        };
        // No schema has the id 0, but a key that is a small `long` starts so, and so does Apicurio's longer id.
        (id != SchemaId::Number(0)).then_some(match header {
            Some(_) => Self { id, bytes, indexes: Some(rest) },
            None => Self { id, bytes: rest, indexes: None },
        })
    }
}

impl fmt::Display for SchemaId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(number) => number.fmt(f),
            Self::Guid(guid) => f.write_str(Typed::Uuid(guid).to_json().trim_matches('"')),
        }
    }
}
