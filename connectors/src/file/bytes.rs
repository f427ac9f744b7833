//! The bytes of a file or pipe: counted, watched for pauses, and decompressed.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::retry_on_intr;

use super::compression::{WindowBudget, decompressed};
use crate::format::Input;
use crate::source::ByteCount;

/// How often the reader of a silent pipe checks whether to stop, and how long it then waits for the rest of a
/// line.
const TIMEOUT: Timespec = Timespec { tv_sec: 0, tv_nsec: 250_000_000 };

/// What the reader of a pipe needs in addition to that of a file.
pub(super) struct PipeHooks {
    /// Called before a read that will have to wait.
    pub(super) on_drained: Box<dyn Fn()>,
    /// Set when the reader is to stop at the next line end.
    pub(super) is_winding_up: Arc<AtomicBool>,
}

/// Counts a file's bytes, and notices when a pipe has none ready. It sits beneath any decompressor, which
/// would hide such a pause.
struct PolledFile {
    file: File,
    count: Arc<ByteCount>,
    pipe: Option<PipeHooks>,
    /// Whether the last byte read was a line end.
    is_between_lines: bool,
}

impl Read for PolledFile {
    fn read(&mut self, mut buffer: &mut [u8]) -> io::Result<usize> {
        let is_ready = |wait: &Timespec| {
            retry_on_intr(|| poll(&mut [PollFd::new(&self.file, PollFlags::IN)], Some(wait)))
                .map(|count| count > 0)
        };
        let is_winding_up =
            || self.pipe.as_ref().is_some_and(|pipe| pipe.is_winding_up.load(Ordering::Relaxed));
        if !is_ready(&Timespec::default())? {
            if let Some(pipe) = &self.pipe {
                (pipe.on_drained)();
            }
            while !is_winding_up() && !is_ready(&TIMEOUT)? {}
        }
        if is_winding_up() {
            if self.is_between_lines || !is_ready(&TIMEOUT)? {
                return Ok(0);
            }
            // Read a byte at a time, so that what follows the line stays in the pipe for the next run.
            let length = buffer.len().min(1);
            buffer = &mut buffer[..length];
        }
        let read = self.file.read(buffer)?;
        self.count.read.fetch_add(read as u64, Ordering::Relaxed);
        self.is_between_lines = buffer[..read].last().is_none_or(|last| matches!(last, b'\n' | b'\r'));
        Ok(read)
    }
}

/// Reads `file` from its current position. `is_whole` says that it is a regular file at its start, in which a
/// format may seek.
pub(super) fn open(
    file: File,
    is_whole: bool,
    count: Arc<ByteCount>,
    pipe: Option<PipeHooks>,
    window: &WindowBudget,
) -> io::Result<Input> {
    let seekable = is_whole.then(|| file.try_clone()).transpose()?;
    decompressed(Input::new(PolledFile { file, count, pipe, is_between_lines: true }, seekable), window)
}

/// Reads the regular file at `path` once more, without counting its bytes.
pub(super) fn reopen(path: &Path, window: &WindowBudget) -> io::Result<Input> {
    open(File::open(path)?, true, Arc::default(), None, window)
}
