//! A buffered stream that can be looked into before it is read.

use std::fs::File;
use std::io::{self, BufRead, Read, Seek};

/// The size of a read, and so of a chunk of records.
pub(super) const READ_BYTES: usize = 1 << 16;

/// The most that is buffered to look ahead: room for the header of the widest table.
const MAX_PEEK_BYTES: usize = 2 << 20;

/// The bytes of a source, with a buffer.
pub(crate) struct Input {
    stream: Box<dyn Read>,
    /// The regular file that `stream` reads, if the bytes are neither decompressed nor transcoded.
    file: Option<File>,
    buffer: Vec<u8>,
    /// The unread bytes are `buffer[start..end]`.
    start: usize,
    end: usize,
    has_ended: bool,
}

impl Input {
    pub(crate) fn new(stream: impl Read + 'static, file: Option<File>) -> Self {
        Self { stream: Box::new(stream), file, buffer: Vec::new(), start: 0, end: 0, has_ended: false }
    }

    /// An input of these `bytes` and no more.
    pub(crate) fn of(bytes: Vec<u8>) -> Self {
        Self { end: bytes.len(), buffer: bytes, has_ended: true, ..Self::new(io::empty(), None) }
    }

    /// Reads until the unread bytes satisfy `is_enough`, the stream ends, or they reach [`MAX_PEEK_BYTES`].
    /// Returns them without consuming them.
    pub(crate) fn peek(&mut self, is_enough: impl Fn(&[u8]) -> bool) -> io::Result<&[u8]> {
        while !self.has_ended
            && self.end - self.start < MAX_PEEK_BYTES
            && !is_enough(&self.buffer[self.start..self.end])
        {
            self.read_more()?;
        }
        Ok(&self.buffer[self.start..self.end])
    }

    /// Peeks at `length` bytes or more. It settles for fewer that have a line end, so that a short line on a
    /// pipe is not held back.
    pub(crate) fn signature(&mut self, length: usize) -> io::Result<&[u8]> {
        self.peek(|head| head.len() >= length || head.contains(&b'\n'))
    }

    /// The number of bytes that can be read without asking the stream.
    pub(super) fn buffered(&self) -> usize {
        self.end - self.start
    }

    fn read_more(&mut self) -> io::Result<()> {
        if self.start > 0 {
            self.buffer.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
        }
        self.buffer.resize(self.buffer.len().max(self.end + READ_BYTES), 0);
        match self.stream.read(&mut self.buffer[self.end..self.end + READ_BYTES]) {
            Ok(read) => (self.end, self.has_ended) = (self.end + read, read == 0),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Returns a file that is positioned at the unread bytes, for a format that needs to seek. A pipe or a
    /// compressed file is first copied to a temporary file.
    pub(crate) fn into_file(mut self) -> io::Result<File> {
        if let Some(mut file) = self.file.take() {
            file.seek_relative(-((self.end - self.start) as i64))?;
            return Ok(file);
        }
        let mut file = tempfile::tempfile()?;
        io::copy(&mut self, &mut file)?;
        file.rewind().map(|()| file)
    }
}

impl Read for Input {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.fill_buf()?.read(buffer)?;
        self.consume(read);
        Ok(read)
    }
}

impl BufRead for Input {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        self.peek(|ahead| !ahead.is_empty())
    }

    fn consume(&mut self, amount: usize) {
        self.start += amount;
    }
}
