//! The temporary file in which the entries of many files wait, and the merge by time of those that are sorted.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::ops::Range;

use streamlsh_core::base::time::Time;
use tempfile::SpooledTempFile;

use crate::memory::spool::temporary_file;
use crate::record::entry::Entry;

/// Each entry comes after its length and its sort time.
const HEADER_BYTES: usize = size_of::<u32>() + size_of::<i64>();

/// The entries of all spooled files, end to end.
pub(super) struct EntrySpool {
    file: SpooledTempFile,
    end: u64,
    buffer: Vec<u8>,
}

impl EntrySpool {
    pub(super) fn new() -> Self {
        Self { file: temporary_file(0), end: 0, buffer: Vec::new() }
    }

    /// Appends entries with their sort times, and returns the range that they take.
    pub(super) fn append<'a>(
        &mut self,
        entries: impl Iterator<Item = (Time, &'a Entry)>,
    ) -> io::Result<Range<u64>> {
        self.buffer.clear();
        for (time, entry) in entries {
            let start = self.buffer.len();
            self.buffer.extend([0; 4]);
            self.buffer.extend(time.nanos().to_le_bytes());
            bincode::serialize_into(&mut self.buffer, entry).map_err(io::Error::other)?;
            let length = (self.buffer.len() - start - HEADER_BYTES) as u32;
            self.buffer[start..][..4].copy_from_slice(&length.to_le_bytes());
        }
        let start = self.file.seek(SeekFrom::Start(self.end))?;
        self.file.write_all(&self.buffer)?;
        self.end += self.buffer.len() as u64;
        Ok(start..self.end)
    }

    /// Takes the first of the `unsent` entries, as many as have about that many `bytes`. Also returns their size.
    pub(super) fn take(&mut self, unsent: &mut Range<u64>, bytes: usize) -> io::Result<(Vec<Entry>, usize)> {
        let (mut cursor, mut entries, mut size) = (SpoolCursor::new(unsent.clone()), Vec::new(), 0);
        while size <= bytes && !cursor.is_done() {
            let entry = cursor.entry(self, bytes / 2)?;
            size += entry.size();
            entries.push(entry);
        }
        *unsent = cursor.rest();
        Ok((entries, size))
    }

    fn read_at(&mut self, position: u64, bytes: &mut [u8]) -> io::Result<()> {
        self.file.seek(SeekFrom::Start(position))?;
        self.file.read_exact(bytes)
    }
}

/// Reads one file's range of the spool through a buffer of its own.
struct SpoolCursor {
    /// What has not been read into `buffer` yet.
    unread: Range<u64>,
    buffer: Vec<u8>,
    /// How much of `buffer` has been decoded.
    used: usize,
}

impl SpoolCursor {
    fn new(unread: Range<u64>) -> Self {
        Self { unread, buffer: Vec::new(), used: 0 }
    }

    fn rest(&self) -> Range<u64> {
        self.unread.start - (self.buffer.len() - self.used) as u64..self.unread.end
    }

    fn is_done(&self) -> bool {
        self.rest().is_empty()
    }

    /// Returns the next `needed` bytes. If it must read, it reads `buffer_bytes` or more.
    fn peek(&mut self, spool: &mut EntrySpool, needed: usize, buffer_bytes: usize) -> io::Result<&[u8]> {
        if self.buffer.len() - self.used < needed {
            let Range { start, end } = self.rest();
            // A new buffer, so that one large entry does not leave a large one behind.
            self.buffer = vec![0; needed.max(buffer_bytes).min((end - start) as usize)];
            spool.read_at(start, &mut self.buffer)?;
            (self.unread.start, self.used) = (start + self.buffer.len() as u64, 0);
        }
        self.buffer[self.used..].get(..needed).ok_or_else(|| io::ErrorKind::UnexpectedEof.into())
    }

    /// The length and the sort time of the next entry.
    fn header(&mut self, spool: &mut EntrySpool, buffer_bytes: usize) -> io::Result<(usize, Time)> {
        let (length, nanos): (u32, i64) =
            bincode::deserialize(self.peek(spool, HEADER_BYTES, buffer_bytes)?).map_err(io::Error::other)?;
        Ok((length as usize, Time::from_nanos(nanos)))
    }

    fn entry(&mut self, spool: &mut EntrySpool, buffer_bytes: usize) -> io::Result<Entry> {
        let length = HEADER_BYTES + self.header(spool, buffer_bytes)?.0;
        let entry = bincode::deserialize(&self.peek(spool, length, buffer_bytes)?[HEADER_BYTES..]);
        self.used += length;
        entry.map_err(io::Error::other)
    }
}

/// Where an entry of a [`SpoolMerge`] belongs.
pub(super) struct MergedPlace {
    pub(super) time: Time,
    pub(super) file: usize,
    /// Whether it is the last of its file.
    pub(super) is_last: bool,
}

/// Gives the entries of sorted files in the order of their sort times, and at equal times of their files.
#[derive(Default)]
pub(super) struct SpoolMerge {
    /// Each file's number and cursor, in the order of the numbers. A file has a buffer only between its first
    /// entry and its last.
    cursors: Vec<(usize, SpoolCursor)>,
    /// The sort time of each cursor's next entry, with the cursor's position.
    heads: BinaryHeap<Reverse<(Time, usize)>>,
}

impl SpoolMerge {
    /// Adds a `file` with a higher number than those before, whose `entries` begin at the time `first`.
    pub(super) fn add(&mut self, file: usize, entries: Range<u64>, first: Time) {
        self.heads.push(Reverse((first, self.cursors.len())));
        self.cursors.push((file, SpoolCursor::new(entries)));
    }

    /// Takes the next entry, reading `buffer_bytes` of a file at a time.
    pub(super) fn next(
        &mut self,
        spool: &mut EntrySpool,
        buffer_bytes: usize,
    ) -> io::Result<Option<(MergedPlace, Entry)>> {
        let Some(mut head) = self.heads.peek_mut() else { return Ok(None) };
        let Reverse((time, position)) = *head;
        let (file, cursor) = &mut self.cursors[position];
        let entry = cursor.entry(spool, buffer_bytes)?;
        let is_last = cursor.is_done();
        if is_last {
            *cursor = SpoolCursor::new(0..0);
            std::collections::binary_heap::PeekMut::pop(head);
        } else {
            *head = Reverse((cursor.header(spool, buffer_bytes)?.1, position));
        }
        Ok(Some((MergedPlace { time, file: *file, is_last }, entry)))
    }
}
