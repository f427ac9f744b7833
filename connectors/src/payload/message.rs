//! Decodes a Kafka message's key and value: as text, or by a schema.

use std::borrow::Cow;
use std::fmt::Display;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use streamlsh_core::base::bounds::MAX_RECORD_BYTES;
use streamlsh_core::record::Id;
use streamlsh_core::{Invalid, invalid};

use crate::Error;
use crate::fields::{Datum, Value};
#[cfg(feature = "kafka")]
use crate::fields::{Object, Typed, id_of_columns};
use crate::format::{Encoding, Format, Frame, FrameDecoder, RowFramer, Syntax, is_json};
use crate::record::entry::{Entry, Role};
use crate::schema::Schema;
use crate::schema::framing::Framed;
use crate::source::{ReadOptions, Source};

/// The first byte of each framing, and the lengths that its prefix may have. Confluent and Apicurio put the
/// schema's number there, and AWS Glue its UUID.
const FRAMINGS: [(u8, &[usize]); 2] = [(0, &[5, 9]), (3, &[18])];

/// Returns `None` if `bytes` have no registry's prefix, and `Some(None)` if what follows the prefix fails
/// `is_json`. Otherwise returns what follows the prefix.
fn unframe(bytes: &[u8], is_json: impl Fn(&[u8]) -> bool) -> Option<Option<&[u8]>> {
    let (_, lengths) =
        FRAMINGS.iter().find(|(first, lengths)| bytes.first() == Some(first) && bytes.len() >= lengths[0])?;
    Some(lengths.iter().filter_map(|&length| bytes.get(length..)).find(|inner| is_json(inner)))
}

/// Turns a key into an id. A key that is not UTF-8 is written in hexadecimal, so distinct keys stay distinct.
pub fn id_of(key: &[u8]) -> Id {
    // Only a framed JSON string counts, not a number: the last byte of a binary 64-bit key may be a digit by
    // chance.
    let string =
        |inner: &[u8]| Some(Id::from(serde_json::from_slice::<Value<'_>>(inner).ok()?.string().ok()?));
    let framed = unframe(key, |inner| string(inner).is_some()).flatten().and_then(string);
    framed.unwrap_or_else(|| {
        str::from_utf8(key).map_or_else(|_| key.iter().map(|byte| format!("{byte:02x}")).collect(), Id::from)
    })
}

/// The id that a framed `key` stands for by its `schema`, if it can be decoded.
#[cfg(feature = "kafka")]
pub(crate) fn id_by_schema(key: Framed<'_>, schema: &Schema) -> Option<Id> {
    let of_value = |value: Value<'_>| value.name().ok().map(Id::from);
    let Some(datum) = schema.decode(key.bytes, key.indexes) else {
        let json = str::from_utf8(key.bytes).ok()?;
        return Object::parse(json)
            .map_or_else(|_| of_value(serde_json::from_str(json).ok()?), |key| Some(id_of_columns(&key)));
    };
    match datum.ok()?.typed() {
        Typed::Struct(columns) => Some(id_of_columns(&Object::of_typed(&columns.members()))),
        value => of_value(Value::Typed(value)),
    }
}

/// Decodes the values of one topic.
pub struct Messages {
    decoder: FrameDecoder,
    encoding: Option<Encoding>,
    syntax: &'static dyn Syntax,
    /// Whether a value that looks like JSON is read as JSON. `--format` is meant for the items, and the
    /// queries or events beside them are often JSON all the same.
    yields_to_json: bool,
    /// The user's `--schema`.
    schema: Option<Schema>,
    framer: RowFramer,
}

impl Messages {
    /// Values are JSON unless `--format` says otherwise. The format is never detected, since one stray
    /// message would decide for a whole topic.
    pub fn new(source: &Source, options: &ReadOptions) -> Result<Self, Error> {
        let role = source.role;
        let given = options.format.and_then(|format| format.syntax(role));
        let syntax = match (given, options.format) {
            (Some(syntax), _) => syntax,
            (None, Some(format)) if role == Role::Items => {
                let cause =
                    format!("--format {format} is for files; a message is jsonl, lines, sets or svmlight");
                return Err(Error::at(&source.endpoint, cause));
            }
            (None, _) => Format::JSON,
        };
        let decoder = source.decoder(options);
        let read = |path: &std::path::PathBuf| {
            Schema::read(path, options.schema.message.as_deref())
                .map_err(|cause| Error::Usage(format!("--schema {}: {cause}", path.display())))
        };
        let schema = options.schema.file.as_ref().map(read).transpose()?;
        let (encoding, framer) = (options.encoding, RowFramer::default());
        Ok(Self { decoder, encoding, syntax, yields_to_json: role != Role::Items, schema, framer })
    }

    /// Decodes the `value` at `offset`, or returns `None` if it is only a comment. `key` becomes the record's
    /// id if it has no other.
    pub fn decode(&mut self, offset: u64, key: Option<Id>, value: &[u8]) -> Option<Entry> {
        let is_object = |inner: &[u8]| is_json(inner) && inner.trim_ascii_end().ends_with(b"}");
        if let Some(schema) = &self.schema
            && value.len() <= MAX_RECORD_BYTES
            && !(self.yields_to_json && is_object(value))
            && let Some(datum) = schema.decode(value, None)
        {
            let datum = datum.map_err(|cause| match Framed::of(value, None) {
                Some(_) => undecodable("--schema, and may need --schema-registry", &cause),
                None => undecodable("--schema", &cause),
            });
            return Some(entry_of(&self.decoder, &mut self.framer, (offset, key, value), datum));
        }
        let decode = |frame: Frame<'_>| Some(self.decoder.decode(&frame, key));
        let (bytes, syntax) = match unframe(value, is_object) {
            _ if value.len() > MAX_RECORD_BYTES => return decode(Frame::too_long(offset, value)),
            Some(Some(json)) => (json.into(), Format::JSON),
            // Only the registry knows which of the two it is.
            Some(None) => {
                let reason = match Framed::of(value, None) {
                    Some(Framed { id, .. }) => {
                        invalid!(Syntax: "the value is Avro or Protobuf, with the schema {id}; give --schema-registry")
                    }
                    None => {
                        invalid!(Syntax: "the value is Avro or Protobuf, in another framing than Confluent's")
                    }
                };
                return decode(Frame::refused(offset, value, reason));
            }
            None => {
                let value = value.strip_prefix(b"\xef\xbb\xbf").unwrap_or(value);
                let bytes = self.encoding.map_or(Cow::from(value), |encoding| encoding.decode(value));
                let syntax = if self.yields_to_json && is_json(&bytes) { Format::JSON } else { self.syntax };
                (bytes, syntax)
            }
        };
        if syntax.is_record(&bytes) { decode(Frame::text(offset, &bytes, syntax)) } else { None }
    }

    /// Decodes a value in a registry's framing, by the `schema` that it names. `None` if it has no such framing.
    pub fn decode_framed(
        &mut self,
        offset: u64,
        key: Option<Id>,
        value: &[u8],
        schema: &Schema,
    ) -> Option<Entry> {
        Some(self.decode_by(offset, key, Framed::of(value, None)?, Ok(schema)))
    }

    /// The same for a `value` whose framing has been read. It is refused if there is no `schema`.
    pub(crate) fn decode_by(
        &mut self,
        offset: u64,
        key: Option<Id>,
        value: Framed<'_>,
        schema: Result<&Schema, &Invalid>,
    ) -> Entry {
        let Framed { id, bytes, indexes } = value;
        let datum = match schema {
            _ if bytes.len() > MAX_RECORD_BYTES => {
                return self.decoder.decode(&Frame::too_long(offset, bytes), key);
            }
            Ok(schema) => schema.decode(bytes, indexes),
            Err(cause) => Some(Err(cause.clone())),
        };
        let Some(datum) = datum else {
            return self.decoder.decode(&Frame::text(offset, bytes, Format::JSON), key);
        };
        let datum = datum.map_err(|cause| undecodable(format_args!("the schema {id}"), &cause));
        entry_of(&self.decoder, &mut self.framer, (offset, key, bytes), datum)
    }
}

/// The refusal of a value that does not fit its `schema`.
#[cold]
fn undecodable(schema: impl Display, cause: &Invalid) -> Invalid {
    Invalid::new(cause.kind(), format!("the value cannot be decoded by {schema}: {cause}"))
}

/// The entry of the message with this offset, key and value, which has been decoded into `datum`.
fn entry_of(
    decoder: &FrameDecoder,
    framer: &mut RowFramer,
    (offset, key, value): (u64, Option<Id>, &[u8]),
    datum: Result<Datum<'_>, Invalid>,
) -> Entry {
    match datum {
        Ok(datum) => decoder.decode(&framer.frame_unhashed(offset, &datum.columns()), key),
        Err(reason) => {
            decoder.decode(&Frame::refused(offset, BASE64_STANDARD.encode(value).as_bytes(), reason), key)
        }
    }
}
