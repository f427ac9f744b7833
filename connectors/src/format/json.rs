//! JSON: a record's syntax, and the `json` format, in which line ends mean nothing.

use std::io::{self, BufRead};

use streamlsh_core::Invalid;
use streamlsh_core::base::bounds::MAX_RECORD_BYTES;

use super::{Codec, Frame, FrameVisitor, Input, Opening, Splitter, Syntax, malformed};
use crate::fields::{Object, python};
use crate::record::entry::Role;

/// The codec of the `jsonl` format.
pub(super) struct JsonLinesCodec;

impl Codec for JsonLinesCodec {
    fn extensions(&self) -> &[&str] {
        &["ndjson"]
    }

    fn syntax(&self, _: Role) -> Option<&'static dyn Syntax> {
        Some(&Json)
    }
}

/// The codec of the `json` format.
pub(super) struct JsonCodec;

impl Codec for JsonCodec {
    fn syntax(&self, _: Role) -> Option<&'static dyn Syntax> {
        Some(&Json)
    }

    fn open(&self, input: Input, _: &Opening<'_>) -> io::Result<Box<dyn Splitter>> {
        Ok(Box::new(JsonSplitter::new(input)))
    }
}

/// The syntax of a JSON object.
#[derive(Clone)]
pub(super) struct Json;

impl Syntax for Json {
    fn parse<'a>(&'a self, text: &'a str) -> Result<Object<'a>, Invalid> {
        Object::parse(text)
    }

    fn translate(&self, text: &str) -> Option<String> {
        python::to_json(text)
    }
}

/// Splits the `json` format. A record is a member of a top-level array, or any other top-level value.
pub(super) struct JsonSplitter {
    input: Input,
    scanner: RecordScanner,
}

/// Finds where records end. It follows only strings and brackets, so any other syntax error spoils only the
/// record that has it.
#[derive(Default)]
struct RecordScanner {
    /// Whether a top-level array is open.
    is_in_array: bool,
    /// The first line of the current record, or `None` between records.
    place: Option<u64>,
    /// The current record, on one line. Once it is over the limit it has been refused, and no more is added.
    record: Vec<u8>,
    /// The brackets that are open within the current record.
    depth: u64,
    is_in_string: bool,
    is_escaped: bool,
    /// The line ends so far.
    line_ends: u64,
    /// The byte before the current one.
    previous: u8,
}

impl JsonSplitter {
    pub(super) fn new(input: Input) -> Self {
        Self { input, scanner: RecordScanner::default() }
    }
}

impl Splitter for JsonSplitter {
    fn read_some(&mut self, visit: &mut FrameVisitor<'_>) -> io::Result<bool> {
        let bytes = self.input.fill_buf()?;
        let length = bytes.len();
        bytes.iter().for_each(|&byte| self.scanner.take(byte, visit));
        self.input.consume(length);
        match self.scanner.place {
            _ if length > 0 => Ok(true),
            Some(line) => Err(malformed(format_args!(
                "the JSON that starts on line {line} is cut off, or lacks a bracket"
            ))),
            None if self.scanner.is_in_array => {
                Err(malformed("the JSON array is cut off before its closing bracket"))
            }
            None => Ok(false),
        }
    }
}

impl RecordScanner {
    #[inline]
    fn take(&mut self, byte: u8, visit: &mut FrameVisitor<'_>) {
        let is_line_end = matches!(byte, b'\n' | b'\r');
        let previous = std::mem::replace(&mut self.previous, byte);
        self.line_ends += u64::from(is_line_end && (previous, byte) != (b'\r', b'\n'));
        if self.is_in_string {
            // A line end closes a string too, so that a missing quote spoils only one record.
            self.is_in_string = !is_line_end && (self.is_escaped || byte != b'"');
            self.is_escaped = self.is_in_string && !self.is_escaped && byte == b'\\';
            return self.push(byte, visit);
        }
        if self.depth == 0 && (is_line_end || byte == b',' || (byte == b']' && self.is_in_array)) {
            self.is_in_array &= byte != b']';
            return self.close(visit);
        }
        match byte {
            _ if byte.is_ascii_whitespace() && (self.place.is_none() || previous.is_ascii_whitespace()) => {}
            _ if is_line_end => self.push(b' ', visit),
            b'[' if self.place.is_none() && !self.is_in_array => self.is_in_array = true,
            _ => {
                self.place.get_or_insert(self.line_ends + 1);
                self.push(byte, visit);
                match byte {
                    b'"' => self.is_in_string = true,
                    b'[' | b'{' => self.depth += 1,
                    b']' | b'}' if self.depth > 1 => self.depth -= 1,
                    b']' | b'}' => self.close(visit),
                    _ => {}
                }
            }
        }
    }

    #[inline]
    fn push(&mut self, byte: u8, visit: &mut FrameVisitor<'_>) {
        if self.record.len() <= MAX_RECORD_BYTES {
            self.record.push(byte);
            if self.record.len() > MAX_RECORD_BYTES {
                visit(Frame::too_long(self.place.unwrap_or_default(), &self.record));
            }
        }
    }

    /// Ends the current record, and visits it unless it has been refused as too long.
    fn close(&mut self, visit: &mut FrameVisitor<'_>) {
        if let Some(place) = self.place.take()
            && self.record.len() <= MAX_RECORD_BYTES
        {
            visit(Frame::text(place, &self.record, &Json));
        }
        self.record.clear();
        self.record.shrink_to(super::input::READ_BYTES);
        self.depth = 0;
    }
}
