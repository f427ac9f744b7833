//! A buffered stream that can be looked into before it is read.

use std::fs::File;
use std::io::{self, BufRead, Read, Seek};

/// The size of a read, and so of a chunk of records.
pub(super) const READ_BYTES: usize = 1 << 16;

/// Room for the header of the widest table.
const MAX_PEEK_BYTES: usize = 2 << 20;

pub(crate) struct Input {
    stream: Box<dyn Read>,
    /// The regular file that holds these very bytes, if one does.
    file: Option<File>,
    buffer: Vec<u8>,
    start: usize,
    end: usize,
    has_ended: bool,
}

impl Input {
    pub(crate) fn new(stream: impl Read + 'static, file: Option<File>) -> Self {
        Self { stream: Box::new(stream), file, buffer: Vec::new(), start: 0, end: 0, has_ended: false }
    }

    /// All that there is to read.
    pub(crate) fn of(bytes: Vec<u8>) -> Self {
        Self { end: bytes.len(), buffer: bytes, has_ended: true, ..Self::new(io::empty(), None) }
    }

    /// The bytes ahead, once they are enough, or all that there are, or too many to hold.
    pub(crate) fn peek(&mut self, is_enough: impl Fn(&[u8]) -> bool) -> io::Result<&[u8]> {
        while !self.has_ended
            && self.end - self.start < MAX_PEEK_BYTES
            && !is_enough(&self.buffer[self.start..self.end])
        {
            self.read_more()?;
        }
        Ok(&self.buffer[self.start..self.end])
    }

    /// Enough to show a signature of that `length`. A shorter line on a live pipe does not wait for it.
    pub(crate) fn signature(&mut self, length: usize) -> io::Result<&[u8]> {
        self.peek(|head| head.len() >= length || head.contains(&b'\n'))
    }

    /// The bytes that can be read without asking the stream.
    pub(super) fn at_hand(&self) -> usize {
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

    /// For a format that is not read from front to back: a file that ends in the bytes still ahead.
    /// That is a temporary one for a pipe or an archive.
    pub(super) fn into_file(mut self) -> io::Result<File> {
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
