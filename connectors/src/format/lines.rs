//! Splits bytes into numbered lines, whatever ends them, in bounded memory.

use std::io::{self, BufRead};

use streamlsh_core::base::bounds::MAX_RECORD_BYTES;

use super::json::Json;
use super::{Frame, FrameVisitor, Input, Splitter, Syntax, is_json};

const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

/// The number of lines from which a format or a table's layout is detected.
pub(super) const SAMPLED_LINES: usize = 64;

/// One line, without its line end.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Line<'a> {
    /// Counted from 1.
    pub(super) number: u64,
    /// The line end before this line. Its own end is not known until the byte after a CR has come.
    pub(super) after: &'static [u8],
    /// A line that is over the limit on a record may be cut short, but stays over that limit.
    pub(super) bytes: &'a [u8],
}

impl Line<'_> {
    pub(super) fn is_too_long(&self) -> bool {
        self.bytes.len() > MAX_RECORD_BYTES
    }
}

/// Finds the lines in bytes that arrive in pieces.
#[derive(Default)]
pub(super) struct Lines {
    /// The line that the last read cut short.
    partial: Vec<u8>,
    /// Whether the current line is over the limit. It has then been visited already, and its rest is dropped.
    is_skipping: bool,
    /// The latest line end.
    after: &'static [u8],
    count: u64,
}

impl Lines {
    /// For bytes that follow `count` lines.
    pub(super) fn following(count: u64) -> Self {
        Self { count, ..Self::default() }
    }

    /// Reads once, and visits the lines that this completes. Returns false at the end.
    pub(super) fn read_some(
        &mut self,
        input: &mut Input,
        mut visit: impl FnMut(Line<'_>),
    ) -> io::Result<bool> {
        let bytes = input.fill_buf()?;
        let length = bytes.len();
        if length == 0 {
            self.finish(&mut visit)
        } else {
            self.feed(bytes, &mut visit)
        }
        input.consume(length);
        Ok(length > 0)
    }

    /// Visits the lines that `bytes` complete, and keeps the rest for the next call.
    pub(super) fn feed(&mut self, bytes: &[u8], visit: &mut impl FnMut(Line<'_>)) {
        let mut start = 0;
        for end in memchr::memchr2_iter(b'\n', b'\r', bytes) {
            let piece = &bytes[start..end];
            let is_begun = self.is_skipping || !self.partial.is_empty();
            start = end + 1;
            if bytes[end] == b'\n' && self.after == b"\r" && piece.is_empty() && !is_begun {
                self.after = b"\r\n";
                continue;
            }
            if is_begun {
                self.hold(piece, visit);
                self.finish(visit);
            } else {
                self.emit(piece, visit);
            }
            self.after = if bytes[end] == b'\n' { b"\n" } else { b"\r" };
        }
        self.hold(&bytes[start..], visit);
    }

    /// Ends the line under way, if there is one.
    pub(super) fn finish(&mut self, visit: &mut impl FnMut(Line<'_>)) {
        let line = std::mem::take(&mut self.partial);
        if !line.is_empty() {
            self.emit(&line, visit);
        }
        self.is_skipping = false;
    }

    /// Adds `piece` to the unfinished line.
    fn hold(&mut self, piece: &[u8], visit: &mut impl FnMut(Line<'_>)) {
        if !self.is_skipping {
            self.partial.extend(&piece[..piece.len().min(MAX_RECORD_BYTES + 1 - self.partial.len())]);
        }
        // An overlong line is visited at once, since it may never end.
        if self.partial.len() > MAX_RECORD_BYTES {
            self.finish(visit);
            self.is_skipping = true;
        }
    }

    fn emit(&mut self, bytes: &[u8], visit: &mut impl FnMut(Line<'_>)) {
        self.count += 1;
        // Files that were joined with `cat` have byte-order marks on later lines too.
        let bytes = match bytes.strip_prefix(BYTE_ORDER_MARK) {
            Some(unmarked) if bytes.len() <= MAX_RECORD_BYTES => unmarked,
            _ => bytes,
        };
        visit(Line { number: self.count, after: self.after, bytes });
    }
}

/// All of `head` up to its last line end.
pub(super) fn whole(head: &[u8]) -> &[u8] {
    &head[..memchr::memrchr2(b'\n', b'\r', head).map_or(0, |end| end + 1)]
}

/// The first lines of `head` that are not blank. An unfinished last line counts only if it is the only one.
pub(super) fn sample(head: &[u8]) -> Vec<Line<'_>> {
    let head = if whole(head).trim_ascii().is_empty() { head } else { whole(head) };
    let lines = head
        .split(|&byte| byte == b'\n')
        .flat_map(|line| line.strip_suffix(b"\r").unwrap_or(line).split(|&byte| byte == b'\r'));
    let numbered = (1..).zip(lines).map(|(number, bytes)| Line { number, after: b"", bytes });
    numbered.filter(|line| !line.bytes.trim_ascii().is_empty()).take(SAMPLED_LINES).collect()
}

/// The splitter of any format with a record on each line.
pub(super) struct LineSplitter {
    input: Input,
    lines: Lines,
    syntax: &'static dyn Syntax,
    /// Whether a line that looks like JSON is read as JSON. It is set if the format was guessed, so that one
    /// stray first line on a pipe does not have all the JSON after it read as words.
    yields_to_json: bool,
}

impl LineSplitter {
    pub(super) fn new(input: Input, syntax: &'static dyn Syntax, yields_to_json: bool) -> Self {
        Self { input, lines: Lines::default(), syntax, yields_to_json }
    }
}

impl Splitter for LineSplitter {
    fn read_some(&mut self, visit: &mut FrameVisitor<'_>) -> io::Result<bool> {
        self.lines.read_some(&mut self.input, |line @ Line { number: place, bytes, .. }| {
            let syntax = if self.yields_to_json && is_json(bytes) { &Json } else { self.syntax };
            if line.is_too_long() {
                visit(Frame::too_long(place, bytes));
            } else if !bytes.trim_ascii().is_empty() && syntax.is_record(bytes) {
                visit(Frame::text(place, bytes, syntax));
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_are_the_same_wherever_reads_end() {
        let text = b"\xef\xbb\xbfone\r\n\r\n  \ntwo\rthree\n\rfour";
        let expected = [
            ("", "one"),
            ("\r\n", ""),
            ("\r\n", "  "),
            ("\n", "two"),
            ("\r", "three"),
            ("\n", ""),
            ("\r", "four"),
        ];
        for size in 1..text.len() {
            let (mut lines, mut expected) = (Lines::default(), (1..).zip(expected));
            let mut visit = |line: Line<'_>| {
                let (number, (after, bytes)) = expected.next().unwrap();
                assert_eq!(line, Line { number, after: after.as_bytes(), bytes: bytes.as_bytes() });
            };
            text.chunks(size).for_each(|chunk| lines.feed(chunk, &mut visit));
            lines.finish(&mut visit);
            assert_eq!(expected.next(), None);
        }
        assert_eq!(sample(text).iter().map(|line| line.number).collect::<Vec<_>>(), [1, 4, 5]);
    }

    #[test]
    fn an_overlong_line_is_refused_before_it_ends_and_is_not_held() {
        let (mut lines, mut found, chunk) = (Lines::default(), Vec::new(), vec![b'x'; 1 << 20]);
        for _ in 0..3 * (MAX_RECORD_BYTES >> 20) {
            lines.feed(&chunk, &mut |line| found.push((line.number, line.is_too_long())));
        }
        assert!(found == [(1, true)] && lines.partial.is_empty());
        lines.feed(b"\nnext\n", &mut |line| found.push((line.number, line.is_too_long())));
        assert_eq!(found, [(1, true), (2, false)]);
    }
}
