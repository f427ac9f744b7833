//! Splits a JSON object or array into its members, within the limits on a record.

use std::borrow::Cow;
use std::fmt;
use std::marker::PhantomData;

use serde::de::{Deserialize, Deserializer, Error, IgnoredAny, MapAccess, SeqAccess, Visitor};
use streamlsh_core::base::bounds::{self, MAX_NESTING};
use streamlsh_core::{Invalid, invalid, quoted};

/// Parses an object of up to `limit` members. A refusal calls the members `what`.
pub(super) fn object<'a, T: Deserialize<'a>>(
    text: &'a str,
    limit: usize,
    what: &str,
) -> Result<Vec<(Cow<'a, str>, T)>, Invalid> {
    let mut parser = serde_json::Deserializer::from_str(text);
    let members = parser.deserialize_map(ObjectVisitor { limit, members: PhantomData });
    members.and_then(|members| parser.end().map(|()| members)).map_err(|error| {
        if !error.is_data() {
            syntax_error(text, &error)
        } else if text.trim_start().starts_with('{') {
            // In an object, the only data error is the one that the visitor raises.
            bounds::exceeded(limit, what)
        } else {
            invalid!(Syntax:
                r#"expected a JSON object, such as {{"text": ...}} or {{"vector": ...}}, found {}"#,
                quoted(text)
            )
        }
    })
}

/// Parses an array that is known to be well formed, so only having more than `limit` members can fail.
pub(super) fn array<'a, T: Deserialize<'a>>(
    text: &'a str,
    limit: usize,
    what: &str,
) -> Result<Vec<T>, Invalid> {
    let (parser, refusal) = (|| serde_json::Deserializer::from_str(text), |_| bounds::exceeded(limit, what));
    // A member may take many times the memory of its text, so an array that could be too long is counted first.
    if text.len() > 2 * limit {
        parser()
            .deserialize_seq(ArrayVisitor::<IgnoredAny> { limit, members: PhantomData })
            .map_err(refusal)?;
    }
    parser().deserialize_seq(ArrayVisitor { limit, members: PhantomData }).map_err(refusal)
}

/// Reads a well-formed string. Half of a surrogate pair, which is left when a text is cut within an emoji, is
/// dropped.
pub(super) fn string(json: &str) -> Option<String> {
    serde_json::from_str(json).ok().or_else(|| {
        // As bytes, such a half is encoded like a character, and is then the only thing that is not UTF-8.
        let bytes: serde_bytes::ByteBuf = serde_json::from_str(json).ok()?;
        Some(bytes.utf8_chunks().map(|chunk| chunk.valid()).collect())
    })
}

fn syntax_error(text: &str, error: &serde_json::Error) -> Invalid {
    let line = text.lines().nth(error.line().saturating_sub(1)).unwrap_or("");
    let unparsed = line.as_bytes().get(error.column().saturating_sub(1)..).unwrap_or_default();
    if unparsed.starts_with(b"NaN") || unparsed.starts_with(b"Infinity") {
        invalid!(Syntax: "not valid JSON: it has no NaN or Infinity, at column {}; write null", error.column())
    } else {
        // The parser counts lines within the record, so its "line 1" would be taken for the file's.
        invalid!(Syntax: "not valid JSON: {}", error.to_string().replace(" line 1 column", " column"))
    }
}

/// Refuses JSON whose arrays and objects are nested more than [`MAX_NESTING`] deep.
pub(super) fn check_nesting(json: &str) -> Result<(), Invalid> {
    if json.len() <= MAX_NESTING
        || memchr::memchr2_iter(b'[', b'{', json.as_bytes()).nth(MAX_NESTING).is_none()
    {
        return Ok(());
    }
    let (mut depth, mut is_in_string, mut bytes) = (0_usize, false, json.bytes());
    while let Some(byte) = bytes.next() {
        match byte {
            b'\\' => _ = bytes.next(),
            b'"' => is_in_string = !is_in_string,
            _ if is_in_string => {}
            b'[' | b'{' if depth == MAX_NESTING => {
                return Err(bounds::exceeded(MAX_NESTING, "levels of nesting"));
            }
            b'[' | b'{' => depth += 1,
            b']' | b'}' => depth = depth.saturating_sub(1),
            _ => {}
        }
    }
    Ok(())
}

/// Collects an object's members, and fails if there are more than `limit`.
struct ObjectVisitor<T> {
    limit: usize,
    members: PhantomData<T>,
}

impl<'de, T: Deserialize<'de>> Visitor<'de> for ObjectVisitor<T> {
    type Value = Vec<(Cow<'de, str>, T)>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        /// Borrows a key that has no escapes. serde would always copy into a bare `Cow`.
        #[derive(serde::Deserialize)]
        struct Key<'a>(#[serde(borrow)] Cow<'a, str>);

        let mut members = Vec::with_capacity(8);
        while let Some((Key(key), value)) = map.next_entry()? {
            if members.len() == self.limit {
                return Err(A::Error::custom("too many"));
            }
            members.push((key, value));
        }
        Ok(members)
    }
}

/// Collects an array's members, and fails if there are more than `limit`.
struct ArrayVisitor<T> {
    limit: usize,
    members: PhantomData<T>,
}

impl<'de, T: Deserialize<'de>> Visitor<'de> for ArrayVisitor<T> {
    type Value = Vec<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an array")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut array: A) -> Result<Self::Value, A::Error> {
        let mut members = Vec::new();
        while let Some(member) = array.next_element()? {
            if members.len() == self.limit {
                return Err(A::Error::custom("too many"));
            }
            members.push(member);
        }
        Ok(members)
    }
}
