//! Decodes the chunks of a text file on several threads, so that its reader can keep up with many workers.
//!
//! A decoder *learns* from records: the order of day and month, say, or that a warning has been given. A
//! parser works with a silent copy of the reader's decoder. Its entries stand only if the two know the same
//! afterwards, and otherwise the reader decodes the chunk itself. So neither entries nor the log depend on
//! the number of parsers.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::{io, ptr, thread};

use crossbeam_channel::{Receiver, Sender};
use tracing::subscriber::NoSubscriber;

use crate::fields::Learned;
use crate::format::{Frame, FrameBody, FrameDecoder, Syntax};
use crate::handoff::cpu_time::{CpuTimes, ThreadMeter};
use crate::record::entry::Entry;
use crate::record::offset::SplitOffset;

/// A longer record is left to the reader, so that the chunks under way stay small.
const LONGEST_RECORD: usize = 1 << 18;

/// A record of a [`TextChunk`].
struct TextFrame {
    place: u64,
    split_offset: SplitOffset,
    bytes: Range<usize>,
    /// A position in [`TextChunk::syntaxes`].
    syntax: usize,
}

/// Copies of some consecutive frames.
#[derive(Default)]
pub(super) struct TextChunk {
    frames: Vec<TextFrame>,
    bytes: Vec<u8>,
    syntaxes: Vec<Box<dyn Syntax>>,
}

impl TextChunk {
    /// Makes an entry of each frame by `decode`.
    pub(super) fn decode(&self, mut decode: impl FnMut(&Frame<'_>) -> Entry) -> Vec<Entry> {
        let entry = |&TextFrame { place, split_offset, ref bytes, syntax }| Entry {
            split_offset,
            ..decode(&Frame::text(place, &self.bytes[bytes.clone()], &*self.syntaxes[syntax]))
        };
        self.frames.iter().map(entry).collect()
    }
}

/// A chunk's entries, and what the parser's decoder knew after them.
type ParsedChunk = (Vec<Entry>, Learned);

struct ParseRequest {
    chunk: Arc<TextChunk>,
    decoder: FrameDecoder,
    reply: Sender<ParsedChunk>,
}

/// The parsers of one file, and the chunks that they have been given. The default has no parsers, and takes
/// no frame.
#[derive(Default)]
pub(super) struct Parsers {
    requests: Option<Sender<ParseRequest>>,
    count: usize,
    /// The frames that have not been sent yet.
    next: TextChunk,
    /// The syntax of the last frame in `next`. It is only compared, since a syntax never changes in place.
    last_syntax: Option<*const dyn Syntax>,
    /// The chunks that have been sent, oldest first.
    sent: VecDeque<(Arc<TextChunk>, Receiver<ParsedChunk>)>,
}

impl Parsers {
    /// Starts `count` parsers for the source with this `number` in reports. They end when this is dropped.
    pub(super) fn start(count: usize, number: &str, cpu_times: &CpuTimes) -> io::Result<Self> {
        let (sender, requests) = crossbeam_channel::unbounded();
        for parser in 0..count {
            let (requests, cpu_times, name) =
                (requests.clone(), cpu_times.clone(), format!("parser {number}.{parser}"));
            thread::Builder::new().name("parser".into()).spawn(move || {
                let meter = cpu_times.meter(name);
                tracing::subscriber::with_default(NoSubscriber::new(), || parse_all(&requests, meter));
            })?;
        }
        Ok(Self { requests: (count > 0).then_some(sender), count, ..Self::default() })
    }

    /// Copies `frame` into the next chunk, if it is one for a parser. Returns whether it did.
    #[inline]
    pub(super) fn take_frame(&mut self, frame: &Frame<'_>, split_offset: SplitOffset) -> bool {
        let FrameBody::Text(text, syntax) = frame.body else { return false };
        if self.requests.is_none() || text.len() > LONGEST_RECORD {
            return false;
        }
        let TextChunk { frames, bytes, syntaxes } = &mut self.next;
        if self.last_syntax.replace(syntax).is_none_or(|last| !ptr::eq(last, syntax)) {
            syntaxes.push(syntax.boxed());
        }
        let range = bytes.len()..bytes.len() + text.len();
        bytes.extend_from_slice(text);
        frames.push(TextFrame { place: frame.place, split_offset, bytes: range, syntax: syntaxes.len() - 1 });
        true
    }

    /// The number of frames in the next chunk.
    pub(super) fn unsent_frames(&self) -> usize {
        self.next.frames.len()
    }

    /// Gives the next chunk to a parser, with a copy of the reader's `decoder`.
    pub(super) fn send(&mut self, decoder: &FrameDecoder) {
        let Some(requests) = self.requests.as_ref().filter(|_| !self.next.frames.is_empty()) else { return };
        let (frames, bytes) =
            (Vec::with_capacity(self.next.frames.len()), Vec::with_capacity(self.next.bytes.len()));
        let chunk =
            Arc::new(std::mem::replace(&mut self.next, TextChunk { frames, bytes, syntaxes: Vec::new() }));
        let (reply, parsed) = crossbeam_channel::bounded(1);
        // If all parsers have panicked, there is no reply, and the reader meets the same panic.
        let _ = requests.send(ParseRequest { chunk: Arc::clone(&chunk), decoder: decoder.clone(), reply });
        self.sent.push_back((chunk, parsed));
        self.last_syntax = None;
    }

    /// Whether any frame that has been taken has yet to be returned by [`Self::receive`].
    #[inline]
    pub(super) fn has_frames(&self) -> bool {
        !self.sent.is_empty() || !self.next.frames.is_empty()
    }

    /// Whether every parser has a chunk to work on, and another that waits for it.
    pub(super) fn are_busy(&self) -> bool {
        self.sent.len() > 2 * self.count
    }

    /// Waits for the entries of the oldest chunk. Returns the chunk instead if the reader's `decoder` must
    /// decode it again.
    pub(super) fn receive(&mut self, decoder: &FrameDecoder) -> Option<Result<Vec<Entry>, Arc<TextChunk>>> {
        let (chunk, parsed) = self.sent.pop_front()?;
        Some(match parsed.recv() {
            Ok((entries, learned)) if learned == decoder.fields.learned() => Ok(entries),
            _ => Err(chunk),
        })
    }
}

/// A parser's loop. A decoder that learns from its chunk gives no reply.
fn parse_all(requests: &Receiver<ParseRequest>, mut meter: ThreadMeter) {
    for ParseRequest { chunk, decoder, reply } in requests {
        let learned = decoder.fields.learned();
        let entries = chunk.decode(|frame| decoder.decode(frame, None));
        meter.report();
        if decoder.fields.learned() == learned {
            // A reader that has stopped wants no more entries.
            let _ = reply.send((entries, learned));
        }
    }
}
