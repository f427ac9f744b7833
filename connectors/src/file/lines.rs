//! Splits bytes into numbered lines, in bounded memory.

use std::io::{self, BufRead};

use crate::entry::MAX_RECORD_BYTES;

const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

/// How much of an overlong line is kept, to show which it was.
const SHOWN_BYTES: usize = 1024;

pub(super) enum Line<'a> {
    /// Not blank, and without its line end.
    Whole(&'a [u8]),
    /// The start of a line that is over the limit.
    TooLong(&'a [u8]),
}

pub(super) struct Lines<R> {
    input: R,
    /// The line that the last read cut short, up to one byte past the limit.
    partial: Vec<u8>,
    count: u64,
}

impl<R: BufRead> Lines<R> {
    pub(super) fn new(input: R) -> Self {
        Self { input, partial: Vec::new(), count: 0 }
    }

    /// The number of whole lines so far.
    pub(super) fn count(&self) -> u64 {
        self.count
    }

    /// Reads once, and visits the lines that this completes. Returns false at the end of input.
    pub(super) fn read_some(&mut self, mut visit: impl FnMut(u64, Line<'_>)) -> io::Result<bool> {
        let Self { input, partial, count } = self;
        let buffer = match input.fill_buf() {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => return Ok(true),
            buffer => buffer?,
        };
        let mut emit = |line: &[u8]| {
            *count += 1;
            if line.len() > MAX_RECORD_BYTES {
                return visit(*count, Line::TooLong(&line[..SHOWN_BYTES]));
            }
            // Files joined with `cat` have marks past their first line too.
            let line = line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(line);
            if !line.trim_ascii().is_empty() {
                visit(*count, Line::Whole(line.strip_suffix(b"\r").unwrap_or(line)));
            }
        };
        let hold = |partial: &mut Vec<u8>, bytes: &[u8]| {
            partial.extend(&bytes[..bytes.len().min(MAX_RECORD_BYTES + 1 - partial.len())]);
        };
        if buffer.is_empty() {
            if !partial.is_empty() {
                emit(&std::mem::take(partial));
            }
            return Ok(false);
        }
        let mut start = 0;
        for end in memchr::memchr_iter(b'\n', buffer) {
            if partial.is_empty() {
                emit(&buffer[start..end]);
            } else {
                hold(partial, &buffer[start..end]);
                emit(&std::mem::take(partial));
            }
            start = end + 1;
        }
        hold(partial, &buffer[start..]);
        let used = buffer.len();
        input.consume(used);
        Ok(true)
    }
}

#[cfg(test)]
mod tests {
    use std::io::{BufReader, Read};

    use super::*;

    fn read_all(input: impl Read, buffer_bytes: usize) -> Vec<(u64, String)> {
        let mut lines = Lines::new(BufReader::with_capacity(buffer_bytes, input));
        let mut found = Vec::new();
        let mut visit = |number, line: Line<'_>| match line {
            Line::Whole(bytes) => found.push((number, String::from_utf8(bytes.to_vec()).unwrap())),
            Line::TooLong(_) => found.push((number, "too long".into())),
        };
        while lines.read_some(&mut visit).unwrap() {
            assert!(lines.partial.len() <= MAX_RECORD_BYTES + 1);
        }
        found
    }

    #[test]
    fn lines_are_the_same_wherever_reads_end() {
        for buffer_bytes in 1..30 {
            let found = read_all(&b"\xef\xbb\xbfone\r\n\r\n  \ntwo\nthree"[..], buffer_bytes);
            assert_eq!(found, [(1, "one".into()), (4, "two".into()), (5, "three".into())]);
        }
    }

    #[test]
    fn an_overlong_line_is_skipped_without_being_held() {
        let input = io::repeat(b'x').take(3 * MAX_RECORD_BYTES as u64).chain(&b"\nnext\n"[..]);
        assert_eq!(read_all(input, 1 << 16), [(1, "too long".into()), (2, "next".into())]);
    }
}
