//! A file or a pipe of lines. A resumed file is truncated to its length at the checkpoint, where a compressed one
//! has the end of a gzip member or a zstd frame.

use std::fs::File;
use std::io::{self, BufWriter, Read, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64;

use crate::Error;
use crate::endpoint::{Endpoint, is_same_file, sync_parent};
use crate::file::bytes;
use crate::file::compression::{Compression, Compressor, WindowBudget};
use crate::sink::{RecordLabel, Sink, SinkOptions, SinkPosition};

/// A checkpoint hashes this many of a file's last bytes, to recognise the file.
const TAIL_BYTES: u64 = 4096;

/// Writes each record as a line.
pub(super) struct LineSink {
    file: Arc<File>,
    compression: Option<Compression>,
    /// `None` if all that has been sent is in the file, and whole.
    writer: Option<BufWriter<Compressor<Arc<File>>>>,
    /// Whether [`Sink::flush`] has an effect. It has none on a compressed file in a replay, whose bytes would then
    /// depend on timing.
    flushes: bool,
    has_unflushed: bool,
    endpoint: Endpoint,
    /// Whether nothing has been written, by this run or an earlier one.
    is_empty: bool,
}

/// Opens a file, a pipe or standard output. `is_saved` says whether checkpoints will cover it.
pub(super) fn open_file(
    endpoint: &Endpoint,
    resume: Option<SinkPosition>,
    is_saved: bool,
) -> Result<File, Error> {
    endpoint.check_end(false)?;
    let file = match (endpoint.path(), resume) {
        (Some(path), Some(SinkPosition::File { length: length @ 1.., tail })) => {
            truncate_to_checkpoint(path, length, tail)
        }
        (Some(path), _) => File::create(path),
        // Write to the descriptor, because `Stdout` would search each buffer for line ends.
        (None, _) => endpoint.descriptor(io::stdout()),
    };
    let file = file.map_err(|error| explain(endpoint, error))?;
    // Without this, a power cut could keep a checkpoint and lose the name of the file that it covers.
    if let Some(path) = endpoint.path().filter(|path| is_saved && path.is_file()) {
        sync_parent(path).map_err(|error| explain(endpoint, error))?;
    }
    Ok(file)
}

impl LineSink {
    pub(super) fn open(endpoint: &Endpoint, options: SinkOptions<'_>) -> Result<Self, Error> {
        let file = open_file(endpoint, options.resume, options.is_saved)?;
        let is_empty = !file.metadata().is_ok_and(|found| found.is_file() && found.len() > 0);
        let compression = endpoint.file_name().and_then(Compression::of_name);
        let (flushes, endpoint) = (compression.is_none() || options.is_live, endpoint.clone());
        Ok(Self {
            file: file.into(),
            compression,
            writer: None,
            flushes,
            has_unflushed: false,
            endpoint,
            is_empty,
        })
    }

    fn writer(&mut self) -> io::Result<&mut impl Write> {
        (self.is_empty, self.has_unflushed) = (false, true);
        if self.writer.is_none() {
            let compressor = Compressor::new(Arc::clone(&self.file), self.compression)?;
            self.writer = Some(BufWriter::with_capacity(1 << 16, compressor));
        }
        Ok(self.writer.as_mut().expect("it has just been set"))
    }
}

/// Opens a file for appending, and truncates it to `length`. Fails if the bytes before `length` do not hash
/// to `tail`, unless the file is empty or missing.
fn truncate_to_checkpoint(path: &Path, length: u64, tail: u64) -> io::Result<File> {
    let file = File::options().append(true).create(true).open(path)?;
    match file.metadata()?.len() {
        0 => tracing::warn!(
            "{} was emptied or moved, and so lacks the output from before the checkpoint",
            path.display()
        ),
        found if found >= length && hash_tail(path, length)? == tail => file.set_len(length)?,
        _ => {
            return Err(io::Error::other(format!(
                "the file has changed since the checkpoint, which covers its first {length} bytes. \
                 Put it back as it was, or move it away"
            )));
        }
    }
    Ok(file)
}

/// Hashes the last [`TAIL_BYTES`] of the file's first `length` bytes.
fn hash_tail(path: &Path, length: u64) -> io::Result<u64> {
    let mut tail = vec![0; length.min(TAIL_BYTES) as usize];
    File::open(path)?.read_exact_at(&mut tail, length.saturating_sub(TAIL_BYTES))?;
    Ok(xxh3_64(&tail))
}

/// Names the sink in an I/O error. A broken pipe only means that its reader has gone.
pub(super) fn explain(endpoint: &Endpoint, error: io::Error) -> Error {
    match endpoint {
        _ if error.kind() == io::ErrorKind::BrokenPipe => Error::Closed,
        Endpoint::Standard => Error::at("standard output", error),
        named => Error::at(named, error),
    }
}

impl Sink for LineSink {
    fn write_header(&mut self, heading: &str) -> Result<(), Error> {
        if self.is_empty {
            return self.send(RecordLabel::default(), heading.as_bytes());
        }
        let Some(path) = self.endpoint.path() else { return Ok(()) };
        let line = format!("{heading}\n");
        let mut start = vec![0; line.len()];
        match bytes::reopen(path, &WindowBudget::default()).and_then(|mut file| file.read_exact(&mut start)) {
            Ok(()) if start == line.as_bytes() => Ok(()),
            _ => Err(Error::at(
                path.display(),
                "its header is not that of the rows that would follow; give another file",
            )),
        }
    }

    fn send(&mut self, _: RecordLabel<'_>, record: &[u8]) -> Result<(), Error> {
        let written = self.writer().and_then(|out| out.write_all(record).and_then(|()| out.write_all(b"\n")));
        written.map_err(|error| explain(&self.endpoint, error))
    }

    fn flush(&mut self) -> Result<(), Error> {
        let writer = self.writer.as_mut().filter(|_| self.flushes && std::mem::take(&mut self.has_unflushed));
        writer.map_or(Ok(()), Write::flush).map_err(|error| explain(&self.endpoint, error))
    }

    fn finish(&mut self) -> Result<(), Error> {
        let Some(writer) = self.writer.take() else { return Ok(()) };
        let compressor = writer.into_inner().map_err(io::IntoInnerError::into_error);
        compressor.and_then(Compressor::finish).map_err(|error| explain(&self.endpoint, error))
    }

    fn close(&mut self) -> Result<(), Error> {
        // An empty file is neither gzip nor zstd, so it gets an empty member.
        if self.is_empty {
            self.writer().map(drop).map_err(|error| explain(&self.endpoint, error))?;
        }
        self.finish()
    }

    fn position(&mut self) -> Result<Option<(SinkPosition, Option<File>)>, Error> {
        let Some(path) = self.endpoint.path() else { return Ok(None) };
        let file = &self.file;
        let measure = || {
            let (own, named) = (file.metadata()?, path.metadata());
            // A file that was moved away while open is not the one that a later run will find.
            if !own.is_file() || !named.is_ok_and(|named| is_same_file(&own, &named)) {
                return Ok(None);
            }
            let position = SinkPosition::File { length: own.len(), tail: hash_tail(path, own.len())? };
            Ok(Some((position, Some(file.try_clone()?))))
        };
        measure().map_err(|error| explain(&self.endpoint, error))
    }
}
