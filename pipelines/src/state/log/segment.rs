//! One file of the write log: a line with the version, and then frames.
//!
//! A frame is its length, that length with its bits inverted, a checksum, and a CBOR value. The inverted
//! length tells a file that a crash has cut short, which is harmless, from one in which a length is damaged.

use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::path::Path;

use streamlsh_core::base::bounds::MAX_ID_BYTES;
use xxhash_rust::xxh3::xxh3_64;

use super::LogFrame;
use crate::state::label::version_in;

const MAGIC: &str = "streamlsh log ";
const VERSION: u32 = 1;
const HEAD_BYTES: usize = 16;

/// The bytes that precede a frame's `body`.
fn head_of(length: u32, body: &[u8]) -> Vec<u8> {
    [&length.to_le_bytes()[..], &(!length).to_le_bytes(), &xxh3_64(body).to_le_bytes()].concat()
}

/// Appends frames to a new log file.
pub(super) struct SegmentWriter {
    out: BufWriter<File>,
    /// The size of all frames appended so far.
    bytes: u64,
    /// The value of `bytes` at the last sync.
    synced: u64,
}

impl SegmentWriter {
    pub(super) fn create(path: &Path) -> io::Result<Self> {
        let mut out = BufWriter::new(File::create(path)?);
        writeln!(out, "{MAGIC}{VERSION}")?;
        if let Some(folder) = path.parent() {
            File::open(folder)?.sync_all()?;
        }
        Ok(Self { out, bytes: 0, synced: 0 })
    }

    pub(super) fn bytes(&self) -> u64 {
        self.bytes
    }

    pub(super) fn append(&mut self, frame: &LogFrame) -> io::Result<()> {
        let mut body = Vec::new();
        ciborium::into_writer(frame, &mut body).map_err(io::Error::other)?;
        self.out.write_all(&head_of(body.len().try_into().map_err(io::Error::other)?, &body))?;
        self.bytes += (HEAD_BYTES + body.len()) as u64;
        self.out.write_all(&body)
    }

    /// Makes all frames so far durable. Does nothing if they already are.
    pub(super) fn sync(&mut self) -> io::Result<()> {
        if std::mem::replace(&mut self.synced, self.bytes) == self.bytes {
            return Ok(());
        }
        self.out.flush()?;
        self.out.get_ref().sync_data()
    }
}

/// Reads a log file of any released version.
pub(super) struct SegmentReader {
    input: BufReader<File>,
    /// The position in the file just after the last complete frame.
    offset: u64,
    /// ciborium's buffer, which must have room for the longest id.
    scratch: Vec<u8>,
}

impl SegmentReader {
    pub(super) fn new(file: File) -> io::Result<Self> {
        let mut reader = Self { input: BufReader::new(file), offset: 0, scratch: vec![0; MAX_ID_BYTES] };
        let mut line = Vec::new();
        reader.input.by_ref().take(64).read_until(b'\n', &mut line)?;
        match version_in(&line, MAGIC, VERSION)? {
            Some(_) => reader.offset = line.len() as u64,
            // A crash has cut the first line short, so the file has no frames.
            None if MAGIC.as_bytes().starts_with(&line) => {}
            None => reader.expect_only_zeros(&line)?,
        }
        Ok(reader)
    }

    /// Reads the next frame. `None` at the end of the file, or at a frame that was never finished, and so
    /// never acknowledged.
    pub(super) fn read(&mut self) -> io::Result<Option<LogFrame>> {
        let Some(head) = self.read_bytes(HEAD_BYTES as u32)? else { return Ok(None) };
        let length = u32::from_le_bytes([head[0], head[1], head[2], head[3]]);
        if head[4..8] != (!length).to_le_bytes() {
            return self.expect_only_zeros(&head).map(|()| None);
        }
        let Some(body) = self.read_bytes(length)? else { return Ok(None) };
        if head != head_of(length, &body) {
            // No frame's value ends in a zero byte. So if only zeros remain from its last byte on, the frame
            // is unfinished and not damaged.
            return self.expect_only_zeros(&body[body.len().saturating_sub(1)..]).map(|()| None);
        }
        let frame =
            ciborium::from_reader_with_buffer(&body[..], &mut self.scratch).map_err(|_| self.damage())?;
        self.offset += (head.len() + body.len()) as u64;
        Ok(Some(frame))
    }

    /// Reads exactly `length` bytes. `None` if the file ends first.
    fn read_bytes(&mut self, length: u32) -> io::Result<Option<Vec<u8>>> {
        let mut bytes = Vec::new();
        let read = self.input.by_ref().take(length.into()).read_to_end(&mut bytes)?;
        Ok((read == length as usize).then_some(bytes))
    }

    /// Reports damage unless the bytes just `read` and the rest of the file are all zeros. After a loss of
    /// power, a file may have its full length but zeros in place of its last bytes.
    fn expect_only_zeros(&mut self, read: &[u8]) -> io::Result<()> {
        let first_other =
            BufReader::new(read.chain(&mut self.input)).bytes().find(|byte| !matches!(byte, Ok(0)));
        match first_other.transpose()? {
            Some(_) => Err(self.damage()),
            None => Ok(()),
        }
    }

    fn damage(&self) -> io::Error {
        io::Error::other(format!(
            "the write log is damaged after byte {0}. To go on without the writes from there on, cut the file to \
             {0} bytes, and remove any later log files",
            self.offset
        ))
    }
}
