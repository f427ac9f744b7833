//! Reads a text file as it grows, and through rotation.

use std::cell::Cell;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use streamlsh_core::base::time::Time;

use super::chunks::{Chunks, unreadable};
use super::compression::{Compression, decompressed};
use super::rotation::{self, Generations};
use super::{FileContext, bytes};
use crate::Error;
use crate::endpoint::is_same_file;
use crate::format::{self, FileLayout, Input};
use crate::handoff::feed::{ReaderEvent, RecordSender};
use crate::record::entry::Role;
use crate::record::offset::{ResumePoint, RunningDigest};
use crate::source::{Source, SourceKind};

/// How often a file that has nothing new is looked at.
const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// A file counts as truncated if this many bytes before the next are no longer those that were read.
const CHECKED_BYTES: usize = 256;

/// Whether the regular file `source` is one that can grow. The log names one that cannot.
pub(super) fn can_follow(source: &Source, context: &FileContext) -> io::Result<bool> {
    let Some(path) = source.endpoint.path().filter(|_| source.role != Role::Objects) else {
        return Ok(false);
    };
    let layout =
        || format::layout_of(bytes::reopen(path, &context.window)?, &source.format_hints(&context.options));
    let can_grow = Compression::of_file(path)?.is_none() && matches!(layout()?, FileLayout::Lines { .. });
    if !can_grow {
        source
            .log()
            .warn("--tail follows only lines of text that are not compressed, so this file is read once");
    }
    Ok(can_grow)
}

/// Reads the generations of the log at `path` in turn, until the run is stopped.
pub(super) fn follow(
    path: &Path,
    source: &Source,
    context: &FileContext,
    sender: &mut RecordSender,
) -> Result<(), Error> {
    let mut point = source.resume_point();
    sender.report(ReaderEvent::Opened(vec![(sender.split(0), point.skip)]))?;
    let ending = Rc::new(Cell::new(Ending::Replaced));
    // Untimed records that were there at the start all get its time. So queries come after all such items.
    let backlog_time = Rc::new(Cell::new(Some(context.started)));
    let (mut has_read_to_end, mut heading) = (false, None);
    if point.last_read.position == 0 && rotation::has_rotated_files(path) {
        source.log().warn("no record of it has been read yet, so the rotated files beside it are not read");
    }
    loop {
        let found = Generations::find(path, point, source, context);
        let Generations { files, mut start, is_continued } =
            found.map_err(|error| unreadable(source, 0, &error))?;
        if !is_continued && !has_read_to_end {
            tracing::warn!(
                "{}: the last record that was read is neither in it nor in a rotated file beside it, so any that \
                 followed that one are lost. It is read from its start",
                source.name()
            );
        }
        // Until the new file has something in it, the program may still be writing to the old one.
        let last =
            files.iter().rposition(|file| file.metadata().is_ok_and(|found| found.len() > 0)).unwrap_or(0);
        for (number, file) in files.into_iter().enumerate().take(last + 1) {
            ending.set(Ending::Replaced);
            let growth = Growth {
                path: path.into(),
                until_end: context.options.until_end,
                is_last_run: context.options.until_end && !source.needs.digest,
                on_drained: Box::new(sender.drain_reporter()),
                is_closed: Arc::clone(&sender.is_closed),
                ending: Rc::clone(&ending),
                backlog_time: Rc::clone(&backlog_time),
            };
            let input = GrowingFile::new(file, (number == last).then_some(growth))
                .and_then(|file| decompressed(Input::new(file, None), &context.window))
                .map_err(|error| unreadable(source, 0, &error))?;
            let digest = RunningDigest::after(start, point);
            let mut chunks = Chunks::open(input, source, &context.options, SourceKind::Tail, digest)?;
            chunks.builder.backlog_time = Rc::clone(&backlog_time);
            // All rows that are written out again go beneath one header.
            chunks.builder.required_heading = heading.take().filter(|_| source.needs.all_columns);
            chunks.send(sender)?;
            heading = chunks.builder.heading.take().or(chunks.builder.required_heading.take());
            let reached = chunks.builder.digest.last();
            if reached.position > point.last_read.position {
                point = ResumePoint { skip: reached.position, last_read: reached, ..point };
            }
            start = reached.position;
        }
        point.skip = point.skip.max(start);
        match ending.get() {
            Ending::End => return sender.report(ReaderEvent::Ended(sender.split(0))),
            ending => has_read_to_end = ending == Ending::Replaced,
        }
        tracing::info!("{} has been rotated", source.name());
    }
}

/// Why a generation has no more bytes.
#[derive(Clone, Copy, PartialEq)]
enum Ending {
    /// All have been read, and another file has its name.
    Replaced,
    Truncated,
    /// All have been read, and the run is not to wait for more.
    End,
}

/// What it takes to wait for the newest generation to grow.
struct Growth {
    path: PathBuf,
    until_end: bool,
    /// Whether no later run will go on from this one, so that a last line without an end must be read now.
    is_last_run: bool,
    on_drained: Box<dyn Fn()>,
    is_closed: Arc<AtomicBool>,
    ending: Rc<Cell<Ending>>,
    /// It is cleared once the bytes that the file had at first have been read.
    backlog_time: Rc<Cell<Option<Time>>>,
}

/// The bytes of one generation. A line is held back until it is whole, or its generation is over.
struct GrowingFile {
    file: File,
    offset: u64,
    first_length: u64,
    /// False for a rotated file that has been compressed.
    has_lines: bool,
    /// The bytes just before `offset`.
    checked: Vec<u8>,
    /// `None` once no more will be written to the file.
    growth: Option<Growth>,
}

impl GrowingFile {
    fn new(file: File, growth: Option<Growth>) -> io::Result<Self> {
        let mut head = [0; 4];
        let length = file.read_at(&mut head, 0)?;
        let (first_length, has_lines) =
            (file.metadata()?.len(), Compression::of_head(&head[..length]).is_none());
        Ok(Self { file, offset: 0, first_length, has_lines, checked: Vec::new(), growth })
    }

    /// A file that is truncated may have grown past the old length again, so the length alone would not show it.
    fn is_truncated(&self) -> bool {
        let mut now = vec![0; self.checked.len()];
        self.file.read_exact_at(&mut now, self.offset - self.checked.len() as u64).is_err()
            || now != self.checked
    }

    fn advance(&mut self, read: &[u8]) -> usize {
        self.offset += read.len() as u64;
        self.checked.extend(&read[read.len().saturating_sub(CHECKED_BYTES)..]);
        self.checked.drain(..self.checked.len().saturating_sub(CHECKED_BYTES));
        read.len()
    }
}

/// The length of the whole lines in `bytes`. In UTF-16, a zero may follow a line end.
fn whole_lines(bytes: &[u8]) -> usize {
    memchr::memrchr2(b'\n', b'\r', bytes)
        .map_or(0, |end| end + 1 + usize::from(bytes.get(end + 1) == Some(&0)))
}

impl Read for GrowingFile {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut is_drained = false;
        loop {
            let mut length = self.file.read_at(buffer, self.offset)?;
            let Some(growth) = &self.growth else { return Ok(self.advance(&buffer[..length])) };
            if self.is_truncated() {
                growth.ending.set(Ending::Truncated);
                return Ok(0);
            }
            if self.offset >= self.first_length || is_drained {
                growth.backlog_time.set(None);
            }
            let has_unread = length > 0;
            if self.has_lines && length < buffer.len() && !growth.is_last_run {
                length = whole_lines(&buffer[..length]);
            }
            if length > 0 {
                return Ok(self.advance(&buffer[..length]));
            }
            let own = self.file.metadata()?;
            if growth.path.metadata().is_ok_and(|named| named.len() > 0 && !is_same_file(&named, &own)) {
                self.growth = None;
            } else if growth.until_end {
                if has_unread {
                    tracing::info!(
                        "{}: its last line has no end yet, and is left for the next run",
                        growth.path.display()
                    );
                }
                growth.ending.set(Ending::End);
                return Ok(0);
            } else if growth.is_closed.load(Relaxed) {
                return Err(io::Error::other("the run has ended"));
            } else {
                if !std::mem::replace(&mut is_drained, true) {
                    (growth.on_drained)();
                }
                std::thread::sleep(POLL_INTERVAL);
            }
        }
    }
}
