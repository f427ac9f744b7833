//! Frames the rows of binary formats: checks each against the limits on a record, and hashes it.
//!
//! The limits are those of the row's JSON form. That is written only for a row that may exceed one.

use std::num::NonZeroU64;

use streamlsh_core::base::bounds::{MAX_NESTING, MAX_RECORD_BYTES};
use xxhash_rust::xxh3::xxh3_64;

use super::frame::{Frame, FrameBody, TypedRow};
use super::json::Json;
use crate::fields::{Typed, TypedList, write_object};

/// The longest JSON form of a number, a time or a UUID, with a comma: that of a decimal with 76 places.
const MAX_SCALAR_BYTES: usize = 80;

/// The buffer gives back what one large row has made it take beyond this.
const KEPT_BUFFER_BYTES: usize = 1 << 20;

/// Makes a frame of each row of one source.
#[derive(Default)]
pub(crate) struct RowFramer {
    /// The bytes that were hashed for the last row, or its JSON if it was refused.
    buffer: Vec<u8>,
    last_row_bytes: usize,
}

impl RowFramer {
    pub(super) fn frame<'a>(&'a mut self, place: u64, columns: &'a [(&'a str, Typed<'a>)]) -> Frame<'a> {
        self.frame_with_hash(place, columns, None)
    }

    /// The frame of a row that is in no file's digest.
    pub(crate) fn frame_unhashed<'a>(
        &'a mut self,
        place: u64,
        columns: &'a [(&'a str, Typed<'a>)],
    ) -> Frame<'a> {
        self.frame_with_hash(place, columns, Some(NonZeroU64::MIN))
    }

    /// Without a `hash`, the row gets that of these `columns`.
    pub(super) fn frame_with_hash<'a>(
        &'a mut self,
        place: u64,
        columns: &'a [(&'a str, Typed<'a>)],
        hash: Option<NonZeroU64>,
    ) -> Frame<'a> {
        let JsonBound { bytes, depth } = JsonBound::of_object(columns);
        self.last_row_bytes = bytes / 8;
        if bytes > MAX_RECORD_BYTES || depth > MAX_NESTING {
            self.buffer.clear();
            write_object(columns, &mut self.buffer);
            if self.buffer.len() > MAX_RECORD_BYTES {
                return Frame::too_long(place, &self.buffer);
            }
            if depth > MAX_NESTING || str::from_utf8(&self.buffer).is_err() {
                // The decoder refuses such JSON unparsed, in the words that it has for any other.
                return Frame::text(place, &self.buffer, &Json);
            }
        }
        let hash = hash.unwrap_or_else(|| self.hash(columns));
        self.buffer.clear();
        self.buffer.shrink_to(KEPT_BUFFER_BYTES);
        Frame { place, body: FrameBody::Row(TypedRow { columns, hash }) }
    }

    /// A hash of the names and values of `columns`.
    pub(super) fn hash(&mut self, columns: &[(&str, Typed<'_>)]) -> NonZeroU64 {
        self.buffer.clear();
        encode_members(columns, &mut self.buffer);
        NonZeroU64::new(xxh3_64(&self.buffer)).unwrap_or(NonZeroU64::MIN)
    }

    /// Roughly the size of the last row.
    pub(super) fn last_row_bytes(&self) -> usize {
        self.last_row_bytes
    }
}

/// Whether `value` would take more than a small share of a record's limit, or spoil the record's JSON.
pub(super) fn is_unwieldy(value: Typed<'_>) -> bool {
    JsonBound::of(value).bytes > MAX_RECORD_BYTES / 64
}

/// The size of a value's JSON form, as far as it can be told without writing that.
struct JsonBound {
    /// The most bytes that it can have, with a comma. `usize::MAX` for text that is not UTF-8.
    bytes: usize,
    /// Its levels of arrays and objects.
    depth: usize,
}

impl JsonBound {
    fn of(value: Typed<'_>) -> Self {
        let bytes = match value {
            Typed::Struct(group) => return Self::of_object(&group.members()),
            Typed::List(list) => return Self::of_array(list),
            // The longest escape, such as `\u0001`, has six bytes.
            Typed::Text(text) => 3 + 6 * text.len(),
            Typed::BrokenText(_) => usize::MAX,
            Typed::Bytes(bytes) | Typed::Floats(bytes) => 3 + 4 * bytes.len().div_ceil(3),
            _ => MAX_SCALAR_BYTES,
        };
        Self { bytes, depth: 0 }
    }

    fn of_object(members: &[(&str, Typed<'_>)]) -> Self {
        let mut whole = Self { bytes: 3, depth: 1 };
        for &(name, value) in members {
            let member = Self::of(value);
            whole.bytes =
                whole.bytes.saturating_add(Self::of(Typed::Text(name)).bytes).saturating_add(member.bytes);
            whole.depth = whole.depth.max(1 + member.depth);
        }
        whole
    }

    fn of_array(list: &dyn TypedList) -> Self {
        let mut whole = Self { bytes: 3, depth: 1 };
        if let Some(floats) = list.as_f32s() {
            whole.bytes += MAX_SCALAR_BYTES * floats.len();
            return whole;
        }
        for member in list.members() {
            let member = Self::of(member);
            whole.bytes = whole.bytes.saturating_add(member.bytes);
            whole.depth = whole.depth.max(1 + member.depth);
            if whole.bytes > MAX_RECORD_BYTES {
                break;
            }
        }
        whole
    }
}

/// Appends the bytes by which a value is hashed: a tag for its type, a length if that varies, and its data.
///
/// Checkpoints keep the hash, so any change here needs a new
/// [`DigestVersion`](crate::record::offset::DigestVersion).
fn encode(value: Typed<'_>, out: &mut Vec<u8>) {
    match value {
        Typed::Null => out.push(b'0'),
        Typed::Bool(flag) => out.extend([b'?', flag.into()]),
        Typed::Integer(number) => put(b'i', number.to_le_bytes(), out),
        Typed::Decimal { unscaled, scale } => {
            put(b'.', unscaled, out);
            out.push(scale);
        }
        Typed::F32(number) => put(b'f', number.to_le_bytes(), out),
        Typed::F64(number) => put(b'd', number.to_le_bytes(), out),
        Typed::Text(text) => {
            put_length(b's', text.len(), out);
            out.extend(text.as_bytes());
        }
        Typed::Bytes(bytes) | Typed::Floats(bytes) | Typed::BrokenText(bytes) => {
            put_length(b'b', bytes.len(), out);
            out.extend(bytes);
        }
        Typed::Uuid(bytes) => put(b'u', *bytes, out),
        Typed::Time(timestamp, form) => {
            put(b't', timestamp.as_nanosecond().to_le_bytes(), out);
            out.push(form as u8);
        }
        Typed::List(list) => match list.as_f32s() {
            Some(floats) => {
                put_length(b'v', floats.len(), out);
                out.extend(floats.iter().flat_map(|float| float.to_le_bytes()));
            }
            None => {
                put_length(b'[', list.len(), out);
                list.members().for_each(|member| encode(member, out));
            }
        },
        Typed::Struct(group) => encode_members(&group.members(), out),
    }
}

fn encode_members(members: &[(&str, Typed<'_>)], out: &mut Vec<u8>) {
    put_length(b'{', members.len(), out);
    for &(name, value) in members {
        encode(Typed::Text(name), out);
        encode(value, out);
    }
}

fn put<const N: usize>(tag: u8, data: [u8; N], out: &mut Vec<u8>) {
    out.push(tag);
    out.extend_from_slice(&data);
}

/// Every length in a row that is within the limits fits in 32 bits.
fn put_length(tag: u8, length: usize, out: &mut Vec<u8>) {
    put(tag, (length as u32).to_le_bytes(), out);
}

#[cfg(test)]
mod tests {
    use jiff::Timestamp;

    use super::*;
    use crate::fields::{TimeForm, TypedStruct};

    impl TypedList for Vec<Typed<'static>> {
        fn len(&self) -> usize {
            Vec::len(self)
        }

        fn members(&self) -> Box<dyn Iterator<Item = Typed<'_>> + '_> {
            Box::new(self.iter().copied())
        }

        fn as_f32s(&self) -> Option<&[f32]> {
            None
        }
    }

    /// That many structs within each other.
    struct Nested(Option<Box<Nested>>);

    impl TypedStruct for Nested {
        fn members(&self) -> Vec<(&str, Typed<'_>)> {
            vec![("a", self.0.as_ref().map_or(Typed::Bool(true), |inner| Typed::Struct(&**inner)))]
        }
    }

    fn nested(levels: usize) -> Nested {
        (1..levels).fold(Nested(None), |inner, _| Nested(Some(inner.into())))
    }

    /// `None` if the row is refused.
    fn hash(columns: &[(&str, Typed<'_>)]) -> Option<u64> {
        match RowFramer::default().frame(1, columns).body {
            FrameBody::Row(row) => Some(row.hash.get()),
            FrameBody::Text(..) | FrameBody::Refused(..) => None,
        }
    }

    #[test]
    fn the_hash_of_a_row_is_fixed_and_covers_every_column() {
        let (list, floats, group) =
            (vec![Typed::Integer(1), Typed::Null], vec![0.5_f32, f32::NAN], nested(2));
        let row = [
            Typed::Null,
            Typed::Bool(true),
            Typed::Integer(i64::MIN),
            Typed::Decimal { unscaled: i128::MIN.to_le_bytes(), scale: 76 },
            Typed::F32(-f32::MAX),
            Typed::F64(-f64::MIN_POSITIVE),
            Typed::Text("\u{1}"),
            Typed::Bytes(b"\0"),
            Typed::Uuid(&[7; 16]),
            Typed::Time(Timestamp::MAX, TimeForm::Utc),
            Typed::List(&list),
            Typed::List(&floats),
            Typed::Struct(&group),
        ]
        .map(|value| ("a", value));
        assert_eq!(hash(&row), Some(4_419_134_957_085_129_516));
        for (index, &(name, value)) in row.iter().enumerate() {
            for other in [("b", value), (name, row[(index + 1) % row.len()].1)] {
                let mut changed = row;
                changed[index] = other;
                assert_ne!(hash(&changed), hash(&row), "{index}");
            }
            let mut json = Vec::new();
            write_object(&[(name, value)], &mut json);
            assert!(json.len() <= JsonBound::of_object(&[(name, value)]).bytes, "{index}");
        }
    }

    #[test]
    fn a_row_has_the_limits_of_its_json() {
        let passes = |value: Typed<'_>| hash(&[("a", value)]).is_some();
        let text = "x".repeat(MAX_RECORD_BYTES - r#"{"a":""}"#.len() + 1);
        assert!(passes(Typed::Text(&text[1..])) && !passes(Typed::Text(&text)));
        assert!(!passes(Typed::Text(&"\u{1}".repeat(MAX_RECORD_BYTES / 6))));
        assert!(!passes(Typed::List(&vec![0.5_f32; MAX_RECORD_BYTES / 4])));
        assert!(
            passes(Typed::Struct(&nested(MAX_NESTING - 1))) && !passes(Typed::Struct(&nested(MAX_NESTING)))
        );
        assert!(!passes(Typed::List(&vec![Typed::Text("a"), Typed::BrokenText(b"\xff")])));
    }
}
