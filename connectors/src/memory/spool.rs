//! A write-once, read-once queue that moves to a temporary file when it grows.

use std::io::{self, BufReader, BufWriter, Read, Seek, Write};
use std::marker::PhantomData;

use serde::Serialize;
use serde::de::DeserializeOwned;
use tempfile::SpooledTempFile;

use crate::Error;

/// Sorting has many spools at once, so no buffer keeps the room of a value that is larger than this.
const USUAL_BYTES: usize = 1 << 14;

pub(crate) fn failed(cause: impl std::fmt::Display) -> Error {
    Error::at(format_args!("a temporary file in {}", std::env::temp_dir().display()), cause)
}

/// A file that is in memory until it has this many bytes, or for good if no temporary file can be made.
pub(crate) fn temporary_file(bytes_in_memory: usize) -> SpooledTempFile {
    SpooledTempFile::new(if tempfile::tempfile().is_ok() { bytes_in_memory } else { usize::MAX })
}

/// The queue while it is being written.
pub struct Spool<T> {
    file: BufWriter<SpooledTempFile>,
    len: usize,
    /// Each value passes through this, since bincode is much faster on a slice than on a stream.
    buffer: Vec<u8>,
    values: PhantomData<T>,
}

impl<T: Serialize + DeserializeOwned> Spool<T> {
    /// A spool that moves to a file once it has `bytes_in_memory`. If no temporary file can be made, it stays
    /// in memory.
    pub fn new(bytes_in_memory: usize) -> Self {
        Self {
            file: BufWriter::with_capacity(1 << 16, temporary_file(bytes_in_memory)),
            len: 0,
            buffer: Vec::new(),
            values: PhantomData,
        }
    }

    /// Appends a value.
    pub fn push(&mut self, value: &T) -> Result<(), Error> {
        self.len += 1;
        bincode::serialize_into(&mut self.buffer, value).map_err(failed)?;
        let length = self.buffer.len().to_le_bytes();
        let written = self.file.write_all(&length).and_then(|()| self.file.write_all(&self.buffer));
        self.buffer.clear();
        self.buffer.shrink_to(USUAL_BYTES);
        written.map_err(failed)
    }

    /// Ends the writing, and returns the values to be read from the first.
    pub fn rewind(self) -> Result<Replay<T>, Error> {
        let mut file = self.file.into_inner().map_err(io::IntoInnerError::into_error).map_err(failed)?;
        file.rewind().map_err(failed)?;
        let mut replay = Replay {
            file: BufReader::with_capacity(1 << 16, file),
            unread: self.len,
            buffer: Vec::new(),
            head: None,
        };
        replay.pop()?;
        Ok(replay)
    }
}

/// A [`Spool`] while it is being read.
pub struct Replay<T> {
    file: BufReader<SpooledTempFile>,
    /// The values still in `file`.
    unread: usize,
    buffer: Vec<u8>,
    /// The next value, which has been read ahead.
    head: Option<T>,
}

impl<T: DeserializeOwned> Replay<T> {
    /// The next value, without taking it.
    pub fn peek(&self) -> Option<&T> {
        self.head.as_ref()
    }

    /// Takes the next value.
    pub fn pop(&mut self) -> Result<Option<T>, Error> {
        let following = (self.unread > 0).then(|| self.read());
        self.unread = self.unread.saturating_sub(1);
        Ok(std::mem::replace(&mut self.head, following.transpose().map_err(failed)?))
    }

    fn read(&mut self) -> bincode::Result<T> {
        let mut length = [0; size_of::<usize>()];
        self.file.read_exact(&mut length)?;
        self.buffer.resize(usize::from_le_bytes(length), 0);
        self.file.read_exact(&mut self.buffer)?;
        let value = bincode::deserialize(&self.buffer);
        self.buffer.clear();
        self.buffer.shrink_to(USUAL_BYTES);
        value
    }
}
