//! Estimates the memory that it takes to decode a file, from its header or footer.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use crate::format;

/// A reader's stack is large because the `parquet` crate recurses as deep as a schema is nested. Pages of the
/// stack that are never touched cost nothing.
pub(crate) const READER_STACK_BYTES: usize = 64 << 20;

/// The decoder refuses a zstd window that is larger than this.
const LARGEST_ZSTD_WINDOW: usize = 1 << 27;

/// The memory that the reader of the regular file at `path` needs besides its buffers. It is 0 for a file
/// that cannot be read, whose reader will say why.
pub(crate) fn decoder_bytes(path: &Path) -> usize {
    let Ok(file) = File::open(path) else { return 0 };
    let mut head = Vec::new();
    let _ = (&file).take(14).read_to_end(&mut head);
    match head[..] {
        [b'P', b'A', b'R', b'1', ..] => std::thread::scope(|scope| {
            let thread = std::thread::Builder::new().stack_size(READER_STACK_BYTES);
            thread.spawn_scoped(scope, || format::parquet_bytes(file)).ok()?.join().ok()?
        }),
        [0x28, 0xb5, 0x2f, 0xfd, ..] => zstd_window(&head).filter(|&window| window <= LARGEST_ZSTD_WINDOW),
        _ => None,
    }
    .unwrap_or(0)
}

/// The window of the zstd frame that begins with `head`, by section 3.1.1.1 of RFC 8878.
fn zstd_window(head: &[u8]) -> Option<usize> {
    const SINGLE_SEGMENT: u8 = 1 << 5;
    let &[_, _, _, _, descriptor, window, ..] = head else { return None };
    if descriptor & SINGLE_SEGMENT != 0 {
        return zstd::zstd_safe::get_frame_content_size(head).ok()??.try_into().ok();
    }
    let base = 1_usize.checked_shl(10 + u32::from(window >> 3))?;
    Some(base + base / 8 * usize::from(window & 7))
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn a_zstd_window_is_what_the_encoder_was_given_or_else_the_whole_content() {
        let mut encoder = zstd::Encoder::new(Vec::new(), 1).unwrap();
        encoder.window_log(23).unwrap();
        encoder.write_all(&[7; 5000]).unwrap();
        assert_eq!(zstd_window(&encoder.finish().unwrap()[..14]), Some(1 << 23));
        assert_eq!(zstd_window(&zstd::bulk::compress(&[7; 5000], 1).unwrap()[..14]), Some(5000));
    }
}
