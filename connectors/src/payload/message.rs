//! Decodes a Kafka message's key and value, after removing any framing of a schema registry.

use std::borrow::Cow;

use streamlsh_core::base::bounds::MAX_RECORD_BYTES;
use streamlsh_core::invalid;
use streamlsh_core::record::Id;

use crate::Error;
use crate::fields::Value;
use crate::format::{Encoding, Format, Frame, FrameDecoder, Syntax, is_json};
use crate::record::entry::{Entry, Role};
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

/// Decodes the values of one topic.
pub struct Messages {
    decoder: FrameDecoder,
    encoding: Option<Encoding>,
    syntax: &'static dyn Syntax,
    /// Whether a value that looks like JSON is read as JSON. `--format` is meant for the items, and the
    /// queries or events beside them are often JSON all the same.
    yields_to_json: bool,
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
        Ok(Self { decoder, encoding: options.encoding, syntax, yields_to_json: role != Role::Items })
    }

    /// Decodes the `value` at `offset`, or returns `None` if it is only a comment. `key` becomes the record's
    /// id if it has no other.
    pub fn decode(&self, offset: u64, key: Option<Id>, value: &[u8]) -> Option<Entry> {
        let is_object = |inner: &[u8]| is_json(inner) && inner.trim_ascii_end().ends_with(b"}");
        let decode = |frame: Frame<'_>| Some(self.decoder.decode(&frame, key));
        let (bytes, syntax) = match unframe(value, is_object) {
            _ if value.len() > MAX_RECORD_BYTES => return decode(Frame::too_long(offset, value)),
            Some(Some(json)) => (json.into(), Format::JSON),
            // Only the registry knows which of the two it is.
            Some(None) => {
                let reason = invalid!(Syntax:
                    "the value is Avro or Protobuf in a schema registry's framing; only JSON is read, so convert the topic"
                );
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
}
