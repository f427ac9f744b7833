//! gzip and zstd, in both directions.

use std::io::{self, Read, Write};
use std::path::Path;

use flate2::bufread::MultiGzDecoder;
use flate2::write::GzEncoder;

use crate::format::Input;
use crate::memory::extra_memory::{ExtraMemory, Reservation};

/// The largest zstd window that is set aside whole. `zstd --long=31` declares 2 GiB, whatever the file's size.
pub(super) const USUAL_WINDOW: usize = 1 << 27;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Compression {
    Gzip,
    Zstd,
}

impl Compression {
    /// The compression of a file that starts with `head`.
    pub(super) fn of_head(head: &[u8]) -> Option<Self> {
        match head {
            // The third byte is needed, since an fvecs file of 35,615 components starts with gzip's first two.
            [0x1f, 0x8b, 8, ..] => Some(Self::Gzip),
            // A zstd frame, or the skippable frame with which parallel compressors begin.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Some(Self::Zstd),
            _ => None,
        }
    }

    pub(super) fn of_file(path: &Path) -> io::Result<Option<Self>> {
        let mut head = Vec::new();
        std::fs::File::open(path)?.take(4).read_to_end(&mut head).map(|_| Self::of_head(&head))
    }

    /// The compression that a sink's `name` asks for.
    pub(super) fn of_name(name: &Path) -> Option<Self> {
        match name.extension()?.to_ascii_lowercase().to_str()? {
            "gz" => Some(Self::Gzip),
            "zst" => Some(Self::Zstd),
            _ => None,
        }
    }
}

/// Where the memory for an unusual zstd window comes from.
#[derive(Clone, Default)]
pub(crate) struct WindowBudget {
    pub(crate) extra: ExtraMemory,
    /// The memory budget of the whole process.
    pub(crate) memory_bytes: usize,
}

/// Decompresses `input` if its first bytes are those of gzip or zstd.
pub(super) fn decompressed(mut input: Input, budget: &WindowBudget) -> io::Result<Input> {
    const LONGEST_HEADER: usize = 14;
    Ok(match Compression::of_head(input.signature(4)?) {
        None => input,
        Some(Compression::Gzip) => Input::new(MultiGzDecoder::new(input), None),
        Some(Compression::Zstd) => {
            let head = input.peek(|head| head.len() >= LONGEST_HEADER)?;
            let window = zstd_window(head).filter(|&window| head[0] == 0x28 && window > USUAL_WINDOW);
            let mut decoder = zstd::Decoder::with_buffer(input)?;
            let Some(window) = window else { return Ok(Input::new(decoder, None)) };
            decoder.window_log_max(31)?;
            let (reservation, most) = (budget.extra.reserve(0), budget.memory_bytes / 2);
            Input::new(LongWindow { decoder, window, filled: 0, most, reservation }, None)
        }
    })
}

/// A decoder whose window takes memory only as it is filled.
struct LongWindow<R> {
    decoder: R,
    window: usize,
    filled: usize,
    /// The most that may be filled.
    most: usize,
    reservation: Reservation,
}

impl<R: Read> Read for LongWindow<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.decoder.read(buffer)?;
        self.filled = self.window.min(self.filled + read);
        self.reservation.resize(self.filled);
        if self.filled > self.most {
            let mebibytes = self.window.div_ceil(1 << 20);
            return Err(io::Error::other(format!(
                "its zstd window of {mebibytes} MiB may take at most half of --memory; give {}MiB or more, or pipe \
                 it through `zstd -dc --long=31`",
                2 * mebibytes
            )));
        }
        Ok(read)
    }
}

/// Writes one gzip member, one zstd frame, or plain bytes. Members and frames may follow each other in a file.
pub(super) enum Compressor<W: Write> {
    Plain(W),
    Gzip(Box<GzEncoder<W>>),
    Zstd(zstd::Encoder<'static, W>),
}

impl<W: Write> Compressor<W> {
    pub(super) fn new(out: W, compression: Option<Compression>) -> io::Result<Self> {
        Ok(match compression {
            None => Self::Plain(out),
            Some(Compression::Gzip) => Self::Gzip(GzEncoder::new(out, flate2::Compression::default()).into()),
            Some(Compression::Zstd) => {
                let mut encoder = zstd::Encoder::new(out, zstd::DEFAULT_COMPRESSION_LEVEL)?;
                encoder.include_checksum(true)?;
                Self::Zstd(encoder)
            }
        })
    }

    /// Ends the member or the frame.
    pub(super) fn finish(self) -> io::Result<()> {
        match self {
            Self::Plain(out) => Ok(out),
            Self::Gzip(encoder) => encoder.finish(),
            Self::Zstd(encoder) => encoder.finish(),
        }?
        .flush()
    }

    fn writer(&mut self) -> &mut dyn Write {
        match self {
            Self::Plain(out) => out,
            Self::Gzip(encoder) => encoder,
            Self::Zstd(encoder) => encoder,
        }
    }
}

impl<W: Write> Write for Compressor<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.writer().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.writer().flush()
    }
}

/// The window of the zstd frame that begins with `head`, by section 3.1.1.1 of RFC 8878.
pub(super) fn zstd_window(head: &[u8]) -> Option<usize> {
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
