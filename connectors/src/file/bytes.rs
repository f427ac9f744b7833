//! The bytes of a file or pipe: counted, watched for pauses, and decompressed.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use flate2::bufread::MultiGzDecoder;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::retry_on_intr;

use crate::source::ByteCount;

/// The size of a read, and so of a chunk of records.
const BUFFER_BYTES: usize = 1 << 16;

/// How soon the reader of a silent pipe notices a stop, and how long it then waits for the rest of a line.
const PATIENCE: Timespec = Timespec { tv_sec: 0, tv_nsec: 250_000_000 };

/// What the reader of a pipe has besides that of a file.
pub(super) struct Live {
    /// Called before a read that will have to wait.
    pub(super) on_drained: Box<dyn Fn()>,
    pub(super) is_winding_up: Arc<AtomicBool>,
}

/// Sits beneath any decompressor, where a pause can be seen for what it is.
struct Watched {
    file: File,
    count: Arc<ByteCount>,
    live: Option<Live>,
    is_between_lines: bool,
}

impl Read for Watched {
    fn read(&mut self, mut buffer: &mut [u8]) -> io::Result<usize> {
        let is_ready = |wait: &Timespec| {
            retry_on_intr(|| poll(&mut [PollFd::new(&self.file, PollFlags::IN)], Some(wait)))
                .map(|count| count > 0)
        };
        let is_winding_up =
            || self.live.as_ref().is_some_and(|live| live.is_winding_up.load(Ordering::Relaxed));
        if !is_ready(&Timespec::default())? {
            self.live.iter().for_each(|live| (live.on_drained)());
            while !is_winding_up() && !is_ready(&PATIENCE)? {}
        }
        if is_winding_up() {
            if self.is_between_lines || !is_ready(&PATIENCE)? {
                return Ok(0);
            }
            // What follows the line stays in the pipe, for the next run.
            let length = buffer.len().min(1);
            buffer = &mut buffer[..length];
        }
        let read = self.file.read(buffer)?;
        self.count.read.fetch_add(read as u64, Ordering::Relaxed);
        self.is_between_lines = buffer[..read].last().is_none_or(|&last| last == b'\n');
        Ok(read)
    }
}

/// Reads `file` as plain, gzip or zstd, by its first bytes.
pub(super) fn decompressed(
    file: File,
    count: Arc<ByteCount>,
    live: Option<Live>,
) -> io::Result<Box<dyn BufRead>> {
    let mut input = Watched { file, count, live, is_between_lines: true };
    let mut magic = Vec::new();
    // A record is longer than this, so no live record waits here.
    input.by_ref().take(4).read_to_end(&mut magic)?;
    let input = BufReader::with_capacity(BUFFER_BYTES, Cursor::new(magic.clone()).chain(input));
    Ok(match magic[..] {
        [0x1f, 0x8b, ..] => Box::new(BufReader::with_capacity(BUFFER_BYTES, MultiGzDecoder::new(input))),
        // A zstd frame, or the skippable frame with which parallel compressors begin.
        [0x28, 0xb5, 0x2f, 0xfd] | [0x50..=0x5f, 0x2a, 0x4d, 0x18] => {
            Box::new(BufReader::with_capacity(BUFFER_BYTES, zstd::Decoder::with_buffer(input)?))
        }
        _ => Box::new(input),
    })
}
