//! Files and pipes as sinks. A resumed file is truncated to its length at the checkpoint.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;

use xxhash_rust::xxh3::xxh3_64;

use crate::Error;
use crate::endpoint::{Endpoint, is_same_file, sync_parent};
use crate::sink::{RecordLabel, Sink, SinkPosition};

/// A checkpoint hashes this many of a file's last bytes, to recognise the file.
const TAIL_BYTES: u64 = 4096;

/// Writes each record as a line.
struct FileSink {
    file: BufWriter<File>,
    endpoint: Endpoint,
    /// Whether a table's header must be written. It is false for a resumed file that has content.
    is_empty: bool,
}

/// Opens a file, a pipe or standard output. `is_saved` says whether checkpoints will cover it.
pub(crate) fn open_sink(
    endpoint: &Endpoint,
    resume: Option<SinkPosition>,
    is_saved: bool,
) -> Result<Box<dyn Sink>, Error> {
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
    let is_empty = !file.metadata().is_ok_and(|found| found.is_file() && found.len() > 0);
    Ok(Box::new(FileSink {
        file: BufWriter::with_capacity(1 << 16, file),
        endpoint: endpoint.clone(),
        is_empty,
    }))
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
fn explain(endpoint: &Endpoint, error: io::Error) -> Error {
    match endpoint {
        _ if error.kind() == io::ErrorKind::BrokenPipe => Error::Closed,
        Endpoint::Standard => Error::at("standard output", error),
        named => Error::at(named, error),
    }
}

impl Sink for FileSink {
    fn write_header(&mut self, heading: &str) -> Result<(), Error> {
        if std::mem::take(&mut self.is_empty) {
            return self.send(RecordLabel::default(), heading.as_bytes());
        }
        let Some(path) = self.endpoint.path() else { return Ok(()) };
        let line = format!("{heading}\n");
        let mut start = vec![0; line.len()];
        match File::open(path).and_then(|file| file.read_exact_at(&mut start, 0)) {
            Ok(()) if start == line.as_bytes() => Ok(()),
            _ => Err(Error::at(
                path.display(),
                "its header is not that of the rows that would follow; give another file",
            )),
        }
    }

    fn send(&mut self, _: RecordLabel<'_>, record: &[u8]) -> Result<(), Error> {
        let written = self.file.write_all(record).and_then(|()| self.file.write_all(b"\n"));
        written.map_err(|error| explain(&self.endpoint, error))
    }

    fn flush(&mut self) -> Result<(), Error> {
        self.file.flush().map_err(|error| explain(&self.endpoint, error))
    }

    fn position(&mut self) -> Result<Option<(SinkPosition, Option<File>)>, Error> {
        let Some(path) = self.endpoint.path() else { return Ok(None) };
        let file = self.file.get_ref();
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
