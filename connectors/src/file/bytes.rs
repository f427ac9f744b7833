//! The bytes of a file or pipe: counted, watched for pauses, and decompressed.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use flate2::bufread::MultiGzDecoder;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::retry_on_intr;

use crate::source::ByteCount;

/// The size of a read, and so of a chunk of records.
const BUFFER_BYTES: usize = 1 << 16;

/// Sits beneath any decompressor, where a pause can be seen for what it is.
struct Watched<F> {
    file: File,
    count: Arc<ByteCount>,
    on_drained: Option<F>,
}

impl<F: Fn()> Read for Watched<F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut readable = [PollFd::new(&self.file, PollFlags::IN)];
        if retry_on_intr(|| poll(&mut readable, Some(&Timespec::default())))? == 0 {
            self.on_drained.iter().for_each(|report| report());
            retry_on_intr(|| poll(&mut readable, None))?;
        }
        let read = self.file.read(buffer)?;
        self.count.read.fetch_add(read as u64, Ordering::Relaxed);
        Ok(read)
    }
}

/// Reads `file` as plain, gzip or zstd, by its first bytes. Calls `on_drained` before a read that
/// will have to wait.
pub(super) fn decompressed(
    file: File,
    count: Arc<ByteCount>,
    on_drained: Option<impl Fn() + 'static>,
) -> io::Result<Box<dyn BufRead>> {
    let mut input = Watched { file, count, on_drained };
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
