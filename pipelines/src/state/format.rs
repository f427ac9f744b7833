//! A checkpoint as bytes: a line with the version, a sequence of CBOR values, and a checksum.
//!
//! The values are the header, each memento, and a null. Every version begins and ends in this way.

use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Seek, Write};

use serde::Serialize;
use serde::de::DeserializeOwned;
use streamlsh_core::bounds::MAX_RECORD_BYTES;
use streamlsh_core::memento::Memento;
use xxhash_rust::xxh3::Xxh3;

use super::Header;

const MAGIC: &str = "streamlsh checkpoint ";
const VERSION: u32 = 1;
const CHECKSUM_BYTES: u64 = 8;
const BUFFER_BYTES: usize = 1 << 18;

/// Hashes what it passes on.
struct Summed<W>(W, Box<Xxh3>);

impl<W: Write> Write for Summed<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes).inspect(|&written| self.1.update(&bytes[..written]))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

pub(super) fn write(
    file: &File,
    header: &Header,
    mementos: impl Iterator<Item = io::Result<Memento>>,
) -> io::Result<()> {
    fn put(out: &mut impl Write, value: &impl Serialize) -> io::Result<()> {
        ciborium::into_writer(value, out).map_err(|error| match error {
            ciborium::ser::Error::Io(error) => error,
            ciborium::ser::Error::Value(cause) => io::Error::other(cause),
        })
    }
    let mut out = BufWriter::with_capacity(BUFFER_BYTES, Summed(file, Box::default()));
    writeln!(out, "{MAGIC}{VERSION}")?;
    put(&mut out, header)?;
    for memento in mementos {
        put(&mut out, &memento?)?;
    }
    put(&mut out, &None::<Memento>)?;
    let Summed(mut file, sum) = out.into_inner()?;
    file.write_all(&sum.digest().to_le_bytes())
}

/// Whether the file is as it was written. Nothing of it is used before this is known.
pub(super) fn is_whole(mut file: &File) -> io::Result<bool> {
    let Some(length) = file.metadata()?.len().checked_sub(CHECKSUM_BYTES) else { return Ok(false) };
    let (mut sum, mut expected) = (Summed(io::sink(), Box::default()), [0; CHECKSUM_BYTES as usize]);
    io::copy(&mut BufReader::with_capacity(BUFFER_BYTES, file.take(length)), &mut sum)?;
    file.read_exact(&mut expected)?;
    file.rewind()?;
    Ok(sum.1.digest() == u64::from_le_bytes(expected))
}

/// Reads a whole checkpoint, of any released version.
pub(super) struct Reader {
    input: BufReader<File>,
    /// ciborium needs room here for the longest id. Pages that are not touched cost nothing.
    scratch: Vec<u8>,
}

impl Reader {
    pub(super) fn open(file: File) -> io::Result<(Header, Self)> {
        let (mut input, mut line) = (BufReader::with_capacity(BUFFER_BYTES, file), String::new());
        input.by_ref().take(64).read_line(&mut line)?;
        match line.trim_end().strip_prefix(MAGIC).map(str::parse) {
            Some(Ok(VERSION)) => {}
            Some(Ok(version)) => {
                return Err(io::Error::other(format!(
                    "it has format version {version}, and this streamlsh reads up to {VERSION}"
                )));
            }
            _ => return Err(io::Error::other("it is not a checkpoint")),
        }
        let mut reader = Self { input, scratch: vec![0; MAX_RECORD_BYTES] };
        Ok((reader.take()?, reader))
    }

    fn take<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        ciborium::from_reader_with_buffer(&mut self.input, &mut self.scratch).map_err(|error| match error {
            ciborium::de::Error::Io(error) => error,
            ciborium::de::Error::Semantic(_, cause) => io::Error::other(cause),
            _ => io::Error::other("it is malformed"),
        })
    }

    pub(super) fn mementos(mut self) -> impl Iterator<Item = io::Result<Memento>> {
        std::iter::from_fn(move || self.take::<Option<Memento>>().transpose())
    }
}
