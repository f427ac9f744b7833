//! Estimates the memory that it takes to decode a file, from its header or footer.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use super::compression::{USUAL_WINDOW, zstd_window};
use crate::format;

/// A reader's stack is large because the `parquet` crate recurses as deep as a schema is nested. Pages of the
/// stack that are never touched cost nothing.
pub(crate) const READER_STACK_BYTES: usize = 64 << 20;

/// Runs `work` on a thread with a reader's stack.
pub(super) fn on_large_stack<T: Send>(work: impl FnOnce() -> T + Send) -> io::Result<T> {
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().stack_size(READER_STACK_BYTES).spawn_scoped(scope, work)?;
        thread.join().map_err(|_| io::Error::other("its reader panicked"))
    })
}

/// The memory that the reader of the regular file at `path` needs besides its buffers. It is 0 for a file
/// that cannot be read, whose reader will say why.
pub(crate) fn decoder_bytes(path: &Path) -> usize {
    let Ok(file) = File::open(path) else { return 0 };
    let mut head = Vec::new();
    let _ = (&file).take(14).read_to_end(&mut head);
    match head[..] {
        [b'P', b'A', b'R', b'1', ..] => on_large_stack(|| format::parquet_bytes(file)).ok().flatten(),
        [0x28, 0xb5, 0x2f, 0xfd, ..] => zstd_window(&head).filter(|&window| window <= USUAL_WINDOW),
        _ => None,
    }
    .unwrap_or(0)
}
