//! Files and pipes.

mod bytes;
mod lines;
mod sink;
mod sort;

use std::fs::{self, File};
use std::io::{self, BufRead};
use std::os::fd::AsFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use rustix::fs::OFlags;
use streamlsh_core::time::Time;

use self::bytes::Live;
use self::lines::{Line, Lines};
pub(crate) use self::sink::open_sink;
use self::sort::Sorter;
use crate::Error;
use crate::bookmark::{Reprise, Trail};
use crate::entry::{Entry, MAX_RECORD_BYTES, wall_clock};
use crate::feed::{Event, Outlet};
use crate::format::Decoder;
use crate::source::{ByteCount, Pace, Reader, Source};

/// Records in a chunk of sorted input.
const SORTED_CHUNK: usize = 512;

fn standard_input() -> io::Result<File> {
    Ok(io::stdin().as_fd().try_clone_to_owned()?.into())
}

/// A plain `open` of a named pipe would wait for its writer, unseen.
fn open_without_waiting(path: PathBuf) -> io::Result<File> {
    File::options().read(true).custom_flags(OFlags::NONBLOCK.bits() as i32).open(path)
}

/// Prepares to read `path`, or standard input if there is none.
pub(crate) fn open(
    source: &Source,
    path: Option<&PathBuf>,
    decoder: Decoder,
    sort: bool,
    bytes: &Arc<ByteCount>,
) -> Result<(Reader, Pace), Error> {
    let metadata = path.map_or_else(|| standard_input()?.metadata(), fs::metadata);
    let metadata = metadata.map_err(|error| Error::at(&source.endpoint, error))?;
    if metadata.is_dir() {
        return Err(Error::at(&source.endpoint, "this is a folder, not a file"));
    }
    if metadata.is_file() {
        bytes.total.fetch_add(metadata.len(), Ordering::Relaxed);
    }
    // Sorting waits for the end of a pipe, which makes a file of it.
    let pace = if metadata.is_file() || sort { Pace::File } else { Pace::Pipe };
    let (source, path, bytes) = (source.clone(), path.cloned(), Arc::clone(bytes));
    let reader = move |outlet: &mut Outlet| {
        let trail = Trail::new(source.reprises.get(&0).copied().unwrap_or_default(), metadata.is_file());
        outlet.report(Event::Opened(vec![(outlet.lane(0), trail.start())]))?;
        let is_winding_up = Arc::clone(&outlet.is_winding_up);
        let live = (pace == Pace::Pipe)
            .then(|| Live { on_drained: Box::new(outlet.drain_reporter(0)), is_winding_up });
        let input = path
            .map_or_else(standard_input, open_without_waiting)
            .and_then(|file| bytes::decompressed(file, bytes, live))
            .map_err(|error| Error::at(&source.endpoint, error))?;
        let chunks = Chunks {
            lines: Lines::new(input),
            decoder,
            source,
            pace,
            trail,
            last_chunk: 0,
            now: Time::START,
        };
        let sent = if sort { send_sorted(chunks, outlet) } else { send(chunks, outlet) };
        // A compressed pipe that is wound up ends in mid-stream, through no fault.
        if !outlet.is_winding_up.load(Ordering::Relaxed) {
            sent?;
        }
        outlet.report(Event::Ended(outlet.lane(0)))
    };
    Ok((Box::new(reader), pace))
}

fn send(mut chunks: Chunks<impl BufRead>, outlet: &mut Outlet) -> Result<(), Error> {
    while let Some(entries) = chunks.next()? {
        outlet.send(0, entries)?;
        outlet.wait(false)?;
        outlet.await_credit(0)?;
    }
    chunks.trail.end().map_err(|cause| Error::at(&chunks.source.endpoint, cause))
}

/// Its positions are those of the sorted order.
fn send_sorted(mut chunks: Chunks<impl BufRead>, outlet: &mut Outlet) -> Result<(), Error> {
    let numbering = Trail::new(Reprise { proof: chunks.trail.last(), ..Reprise::default() }, false);
    let mut trail = std::mem::replace(&mut chunks.trail, numbering);
    let mut sorter = Sorter::new(chunks.source.role, chunks.source.buffer_bytes);
    while let Some(entries) = chunks.next()? {
        entries.into_iter().try_for_each(|entry| sorter.push(entry))?;
        outlet.wait(false)?;
    }
    let (changed, mut entries) = (|cause| Error::at(&chunks.source.endpoint, cause), Vec::new());
    for entry in sorter.finish()? {
        let entry = entry?;
        entries.extend(
            trail.pass(entry.text.as_bytes()).map_err(changed)?.map(|bookmark| Entry { bookmark, ..entry }),
        );
        if entries.len() == SORTED_CHUNK {
            outlet.send(0, std::mem::take(&mut entries))?;
            outlet.await_credit(0)?;
        }
    }
    trail.end().map_err(changed)?;
    outlet.send(0, entries)
}

/// Decodes lines, one read at a time, so that a live record never waits for the next.
struct Chunks<R> {
    lines: Lines<R>,
    decoder: Decoder,
    source: Source,
    pace: Pace,
    trail: Trail,
    last_chunk: usize,
    /// Never goes back, though the wall clock may.
    now: Time,
}

impl<R: BufRead> Chunks<R> {
    fn next(&mut self) -> Result<Option<Vec<Entry>>, Error> {
        let mut entries = Vec::with_capacity(self.last_chunk + self.last_chunk / 8);
        let mut change = None;
        let more = self.lines.read_some(|number, line| {
            let (Line::Whole(bytes) | Line::TooLong(bytes)) = line;
            if !self.decoder.is_record(bytes) {
                return;
            }
            let passed = self.trail.pass(bytes).unwrap_or_else(|cause| {
                change = Some(cause);
                None
            });
            let Some(bookmark) = passed else { return };
            let entry = match line {
                Line::Whole(_) => self.decoder.decode(number, bytes, None),
                Line::TooLong(_) => {
                    let reason =
                        format!("the line is longer than the limit of {} MiB", MAX_RECORD_BYTES >> 20);
                    Entry::refused(number, reason, String::from_utf8_lossy(bytes).into_owned())
                }
            };
            entries.push(Entry { bookmark, ..entry });
        });
        change.map_or(Ok(()), |cause| Err(Error::at(&self.source.endpoint, cause)))?;
        let more = more.map_err(|error| {
            Error::at(
                &self.source.endpoint,
                format_args!("cannot read past line {}: {error}", self.lines.count()),
            )
        })?;
        self.last_chunk = entries.len();
        self.now = self.now.max(wall_clock());
        for entry in &mut entries {
            let position = entry.bookmark.position;
            let arrival = (self.pace == Pace::Pipe).then_some(self.now);
            entry.complete(self.now, arrival, || self.source.positional_id(0, position));
        }
        Ok((more || !entries.is_empty()).then_some(entries))
    }
}
