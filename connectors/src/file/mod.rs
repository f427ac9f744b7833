//! Reads and writes files and pipes.

mod bytes;
mod chunks;
mod compression;
mod decoder_memory;
pub(crate) mod listing;
mod parsers;
mod rotation;
mod rows;
mod sink;
mod sort;
mod tail;

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use rustix::fs::OFlags;
use streamlsh_core::base::time::Time;

use self::bytes::PipeHooks;
use self::chunks::{Chunks, unreadable};
pub(crate) use self::compression::WindowBudget;
pub(crate) use self::decoder_memory::{READER_STACK_BYTES, decoder_bytes};
use self::parsers::Parsers;
pub(crate) use self::rows::{RowSink, read_rows};
pub(crate) use self::sink::open_sink;
pub use self::sink::{OriginalFiles, SinkContent};
use self::sort::{SORTED_CHUNK, Sorter};
use crate::Error;
use crate::format::Input;
use crate::handoff::cpu_time::CpuTimes;
use crate::handoff::feed::{ReaderEvent, RecordSender};
use crate::record::entry::Entry;
use crate::record::offset::{ResumePoint, RunningDigest};
use crate::source::{ByteCount, ReadOptions, Source, SourceKind};

/// A smaller file is decoded too soon for parsers to be worth starting.
const LEAST_BYTES_FOR_PARSERS: u64 = 1 << 18;

/// Opens a file without blocking. A plain `open` of a named pipe would wait for its writer, and the reader
/// could neither report the pipe as drained nor be stopped meanwhile.
fn open_without_waiting(path: &Path) -> io::Result<File> {
    File::options().read(true).custom_flags(OFlags::NONBLOCK.bits() as i32).open(path)
}

/// What the readers of one process's files and pipes share.
#[derive(Clone)]
pub(crate) struct FileContext {
    pub(crate) options: Arc<ReadOptions>,
    pub(crate) bytes: Arc<ByteCount>,
    pub(crate) cpu_times: CpuTimes,
    pub(crate) window: WindowBudget,
    /// When the run began to read.
    pub(crate) started: Time,
}

/// Checks a `source` that is a file or a pipe, and says how it will be read.
pub(crate) fn check(source: &Source, context: &FileContext) -> Result<SourceKind, Error> {
    source.endpoint.check_end(true)?;
    let metadata = source.endpoint.source_metadata().map_err(|error| Error::at(&source.endpoint, error))?;
    if metadata.is_dir() {
        return Err(Error::at(&source.endpoint, "this is a folder, not a file"));
    }
    if !metadata.is_file() {
        // Sorting waits for the end of a pipe, so a sorted pipe behaves as a file does.
        return Ok(if context.options.sort { SourceKind::File } else { SourceKind::Pipe });
    }
    if context.options.tail
        && tail::can_follow(source, context).map_err(|error| unreadable(source, 0, &error))?
    {
        return Ok(SourceKind::Tail);
    }
    if metadata.len() == 0 {
        source.log().warn("the file is empty");
    }
    context.bytes.total.fetch_add(metadata.len(), Ordering::Relaxed);
    Ok(SourceKind::File)
}

/// Reads a `source` that [`check`] has found to be of this kind.
pub(crate) fn read(
    source: &Source,
    source_kind: SourceKind,
    context: &FileContext,
    sender: &mut RecordSender,
) -> Result<(), Error> {
    let path = source.endpoint.path();
    if let (SourceKind::Tail, Some(path)) = (source_kind, path) {
        return tail::follow(path, source, context, sender);
    }
    let FileContext { options, bytes, cpu_times, window, .. } = context;
    let metadata = source.endpoint.source_metadata().map_err(|error| Error::at(&source.endpoint, error))?;
    let digest = RunningDigest::new(source.resume_point(), metadata.is_file());
    sender.report(ReaderEvent::Opened(vec![(sender.split(0), digest.start())]))?;
    let is_winding_up = Arc::clone(&sender.is_winding_up);
    let pipe = (source_kind == SourceKind::Pipe)
        .then(|| PipeHooks { on_drained: Box::new(sender.drain_reporter()), is_winding_up });
    let is_whole = path.is_some() && metadata.is_file();
    let read = |sender: &mut RecordSender| {
        let file = match path {
            Some(path) => open_without_waiting(path),
            None => source.endpoint.descriptor(io::stdin()),
        };
        let input = file
            .and_then(|file| bytes::open(file, is_whole, Arc::clone(bytes), pipe, window))
            .map_err(|error| unreadable(source, 0, &error))?;
        let mut chunks = Chunks::open(input, source, options, source_kind, digest)?;
        if is_whole && let Some(path) = path {
            let (path, window) = (path.clone(), window.clone());
            chunks.builder.reopen = Some(Box::new(move || bytes::reopen(&path, &window)));
        }
        // Parsers hold some chunks back, which the records of a live pipe must not wait for.
        if metadata.is_file() && metadata.len() >= LEAST_BYTES_FOR_PARSERS && chunks.are_of_text() {
            let number = if sender.taker.is_some() { "in turn".into() } else { source.number.to_string() };
            chunks.builder.parsers = Parsers::start(source.parsers, &number, cpu_times)
                .map_err(|error| Error::at(&source.endpoint, error))?;
        }
        if options.sort { send_sorted(chunks, source, sender) } else { send(chunks, source, sender) }
    };
    let sent = read(sender);
    // Winding up ends a compressed pipe in mid-stream, and the error from that is no failure.
    if !sender.is_winding_up.load(Ordering::Relaxed) {
        sent?;
    }
    sender.report(ReaderEvent::Ended(sender.split(0)))
}

/// Sends the records in the file's order, and checks that it still has all that an earlier run read.
fn send(mut chunks: Chunks<'_>, source: &Source, sender: &mut RecordSender) -> Result<(), Error> {
    chunks.send(sender)?;
    chunks.builder.digest.end().map_err(|cause| Error::at(&source.endpoint, cause))
}

/// Reads the whole source, and then sends its records in the order of time. Offsets count and hash the
/// records in that order.
fn send_sorted(mut chunks: Chunks<'_>, source: &Source, sender: &mut RecordSender) -> Result<(), Error> {
    // While the file is read, its records are only numbered. The real digest is kept for the sorted order.
    let numbering = RunningDigest::new(
        ResumePoint { last_read: chunks.builder.digest.last(), ..ResumePoint::default() },
        false,
    );
    let mut digest = std::mem::replace(&mut chunks.builder.digest, numbering);
    chunks.builder.decoder.keeps_text = true;
    chunks.builder.decoder.keeps_row_json |= digest.needs_row_json();
    let mut sorter = Sorter::new(source.role, source.buffer_bytes);
    chunks.read(|heading, entries| {
        sender.report_heading(heading)?;
        entries.into_iter().try_for_each(|entry| sorter.push(entry))?;
        sender.wait(false)
    })?;
    let changed = |cause| Error::at(&source.endpoint, cause);
    let mut entries = Vec::new();
    for entry in sorter.finish()? {
        let entry = entry?;
        let added = match entry.row_hash {
            Some(hash) => digest.add_row(hash, || &entry.text),
            None => digest.add_text(entry.text.as_bytes()),
        };
        if let Some(split_offset) = added.map_err(changed)? {
            entries.push(Entry { split_offset, ..entry });
        }
        if entries.len() == SORTED_CHUNK {
            sender.send(0, std::mem::take(&mut entries))?;
            sender.await_credit(0)?;
        }
    }
    digest.end().map_err(changed)?;
    sender.send(0, entries)
}

/// Decodes all of `bytes`, as the file `source` would be if it held them.
pub(crate) fn read_all(
    source: &Source,
    options: &ReadOptions,
    bytes: impl Read + 'static,
) -> Result<Vec<Entry>, Error> {
    let window = WindowBudget { memory_bytes: source.memory_bytes, ..WindowBudget::default() };
    let input = compression::decompressed(Input::new(bytes, None), &window)
        .map_err(|error| unreadable(source, 0, &error))?;
    let mut chunks = Chunks::open(
        input,
        source,
        options,
        SourceKind::File,
        RunningDigest::new(ResumePoint::default(), true),
    )?;
    let mut all = Vec::new();
    chunks.read(|_, entries| {
        all.extend(entries);
        Ok(())
    })?;
    Ok(all)
}
