//! The feeds of the files that there is no memory to read at once.
//!
//! The source merger needs the next record of every file. So one thread reads these files one at a time, and
//! puts their events in a temporary file. It then hands each file's events on as credit comes, in small
//! chunks.

use std::io::{self, Read, Seek, SeekFrom, Write};
use std::ops::Range;

use crossbeam_channel::{Receiver, Sender};
use tempfile::SpooledTempFile;

use super::feed::ReaderEvent;
use crate::Error;
use crate::memory::spool::{failed, temporary_file};

/// The events of all spooled files, end to end, each after its length.
pub(crate) struct EventSpool {
    file: SpooledTempFile,
    end: u64,
    /// The size to which chunks of records are cut.
    chunk_bytes: usize,
    buffer: Vec<u8>,
}

impl EventSpool {
    pub(crate) fn new(chunk_bytes: usize) -> Self {
        Self { file: temporary_file(0), end: 0, chunk_bytes, buffer: Vec::new() }
    }

    /// The position after the last event.
    pub(crate) fn end(&self) -> u64 {
        self.end
    }

    pub(crate) fn push(&mut self, event: ReaderEvent) -> Result<(), Error> {
        self.buffer.clear();
        if let ReaderEvent::Records(split, entries) = event {
            let (mut chunk, mut bytes, last) = (Vec::new(), 0, entries.len());
            for (number, entry) in (1..).zip(entries) {
                bytes += entry.size();
                chunk.push(entry);
                if bytes >= self.chunk_bytes || number == last {
                    self.encode(&ReaderEvent::Records(split, std::mem::take(&mut chunk)))?;
                    bytes = 0;
                }
            }
        } else {
            self.encode(&event)?;
        }
        self.file.write_all(&self.buffer).map_err(failed)?;
        self.end += self.buffer.len() as u64;
        Ok(())
    }

    fn encode(&mut self, event: &ReaderEvent) -> Result<(), Error> {
        let start = self.buffer.len();
        self.buffer.extend([0; 8]);
        bincode::serialize_into(&mut self.buffer, event).map_err(failed)?;
        let length = (self.buffer.len() - start - 8) as u64;
        self.buffer[start..][..8].copy_from_slice(&length.to_le_bytes());
        Ok(())
    }

    /// Takes the first of the `unread` events.
    fn pop(&mut self, unread: &mut Range<u64>) -> io::Result<ReaderEvent> {
        let mut length = [0; 8];
        self.file.seek(SeekFrom::Start(unread.start))?;
        self.file.read_exact(&mut length)?;
        self.buffer.resize(u64::from_le_bytes(length) as usize, 0);
        self.file.read_exact(&mut self.buffer)?;
        unread.start += 8 + self.buffer.len() as u64;
        bincode::deserialize(&self.buffer).map_err(io::Error::other)
    }

    /// Sends a file's `unread` events, up to and with its next chunk of records.
    fn send_chunk(&mut self, unread: &mut Range<u64>, events: &Sender<ReaderEvent>) -> Result<(), Error> {
        while !unread.is_empty() {
            let event = self.pop(unread).map_err(failed)?;
            let is_chunk = matches!(event, ReaderEvent::Records(..));
            events.send(event).map_err(|_| Error::Closed)?;
            if is_chunk {
                break;
            }
        }
        Ok(())
    }

    /// Sends the first chunk of each of `files`, and then another for each credit, which names its file's
    /// position.
    pub(crate) fn serve(
        &mut self,
        mut files: Vec<Range<u64>>,
        credits: &Receiver<usize>,
        events: &Sender<ReaderEvent>,
    ) -> Result<(), Error> {
        (0..files.len()).chain(credits).try_for_each(|file| self.send_chunk(&mut files[file], events))
    }
}
