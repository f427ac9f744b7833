//! The encoding of a message while it waits in a partition's queue, where it needs no allocation of its own.
//!
//! A message is its length, offset, timestamp, key, value and any headers. Numbers are little-endian, and
//! each byte string is preceded by its length.

use rdkafka::message::{BorrowedMessage, Header, Message};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::kafka::headers;
use crate::record::envelope::Envelope;
use crate::schema::framing;

/// The length that is written for a null byte string.
const NULL: u32 = u32::MAX;

/// A Kafka message that borrows its bytes from a queue or from librdkafka.
pub(super) struct RawMessage<'a> {
    pub(super) offset: u64,
    /// Milliseconds since the Unix epoch.
    pub(super) timestamp: Option<i64>,
    pub(super) key: Option<&'a [u8]>,
    pub(super) value: Option<&'a [u8]>,
    /// The encoded name and value of each header. Only those that are kept are here.
    headers: &'a [u8],
}

/// The headers that a reader has a use for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum KeptHeaders {
    None,
    SchemaIds,
    All,
}

fn write_bytes(out: &mut Vec<u8>, bytes: Option<&[u8]>) {
    out.extend(bytes.map_or(NULL, |bytes| bytes.len() as u32).to_le_bytes());
    out.extend_from_slice(bytes.unwrap_or_default());
}

fn read_array<const N: usize>(input: &mut &[u8]) -> Option<[u8; N]> {
    input.split_off(..N)?.try_into().ok()
}

/// Reads a byte string. The outer `None` means that `input` is too short, and the inner one is a null.
fn read_bytes<'a>(input: &mut &'a [u8]) -> Option<Option<&'a [u8]>> {
    match u32::from_le_bytes(read_array(input)?) {
        NULL => Some(None),
        length => input.split_off(..length as usize).map(Some),
    }
}

impl<'a> RawMessage<'a> {
    /// Borrows `message`, leaving out its headers.
    pub(super) fn of(message: &'a BorrowedMessage<'_>) -> Self {
        let timestamp = message.timestamp().to_millis().filter(|&millis| millis >= 0);
        Self {
            offset: message.offset() as u64,
            timestamp,
            key: message.key(),
            value: message.payload(),
            headers: &[],
        }
    }

    /// Appends `message` to `out`. Returns `None` if all headers are wanted and one has a name that is not UTF-8.
    pub(super) fn write(out: &mut Vec<u8>, message: &BorrowedMessage<'_>, kept: KeptHeaders) -> Option<()> {
        let RawMessage { offset, timestamp, key, value, .. } = RawMessage::of(message);
        let start = out.len();
        out.extend([0; 4]);
        out.extend(offset.to_le_bytes());
        out.extend(timestamp.unwrap_or(-1).to_le_bytes());
        write_bytes(out, key);
        write_bytes(out, value);
        if kept != KeptHeaders::None {
            let is_kept = |header: &Option<Header<'_, _>>| {
                kept == KeptHeaders::All
                    || header.as_ref().is_some_and(|header| framing::HEADERS.contains(&header.key))
            };
            for header in headers::of(message).filter(is_kept) {
                let header = header?;
                write_bytes(out, Some(header.key.as_bytes()));
                write_bytes(out, header.value);
            }
        }
        let length = (out.len() - start - 4) as u32;
        out[start..start + 4].copy_from_slice(&length.to_le_bytes());
        Some(())
    }

    /// The encoded size of the first message in `input`, which need only hold that message's length.
    pub(super) fn size_of_first(mut input: &[u8]) -> usize {
        read_array(&mut input).map_or(0, |length| 4 + u32::from_le_bytes(length) as usize)
    }

    /// Takes the first message off `input`, or returns `None` if that message is incomplete.
    pub(super) fn read(input: &mut &'a [u8]) -> Option<Self> {
        let mut rest = *input;
        let mut body = read_bytes(&mut rest)??;
        *input = rest;
        let offset = u64::from_le_bytes(read_array(&mut body)?);
        let timestamp = Some(i64::from_le_bytes(read_array(&mut body)?)).filter(|&millis| millis >= 0);
        Some(Self {
            offset,
            timestamp,
            key: read_bytes(&mut body)?,
            value: read_bytes(&mut body)?,
            headers: body,
        })
    }

    /// A hash that tells this message from a different one at the same offset. Checkpoints store it, so the
    /// formula must not change.
    pub(super) fn digest(&self) -> u64 {
        let of_key = xxh3_64_with_seed(self.key.unwrap_or_default(), self.timestamp.unwrap_or(-1) as u64);
        xxh3_64_with_seed(self.value.unwrap_or_default(), of_key)
    }

    fn headers(&self) -> impl Iterator<Item = (&'a [u8], Option<&'a [u8]>)> {
        let mut rest = self.headers;
        std::iter::from_fn(move || Some((read_bytes(&mut rest)??, read_bytes(&mut rest)?)))
    }

    /// The value of the last header with this `name`.
    pub(super) fn header(&self, name: &str) -> Option<&'a [u8]> {
        self.headers().filter(|(own, _)| *own == name.as_bytes()).last()?.1
    }

    /// Copies the whole message, to be passed on to another topic.
    pub(super) fn envelope(&self) -> Envelope {
        let header = |(name, value): (_, Option<&[u8]>)| {
            (String::from_utf8_lossy(name).into_owned(), value.map(Vec::from))
        };
        Envelope {
            partition: None,
            key: self.key.map(Vec::from),
            value: self.value.map(Vec::from),
            headers: self.headers().map(header).collect(),
            timestamp: self.timestamp,
        }
    }
}
