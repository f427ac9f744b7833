//! The write-ahead log of what a server's callers have written. Unlike the records of a source, those writes
//! cannot be read again after a crash.
//!
//! The log is a sequence of frames, which are numbered through all runs. A checkpoint's header says how many
//! frames it covers, and each file is named after the number of its first frame. One thread writes the
//! frames, and syncs once for all callers that are waiting.

mod segment;

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::thread::JoinHandle;

use crossbeam_channel::{Receiver, Sender};
use serde::{Deserialize, Serialize};
use streamlsh_connectors::record::entry::Role;
use streamlsh_core::base::clock::MAX_COUNT;
use streamlsh_core::base::time::Time;
use streamlsh_core::record::{Action, Id};

use self::segment::{SegmentReader, SegmentWriter};
use super::failed;
use super::folder::{LOG_PREFIX, copy_file, numbers_in};
use crate::{Control, Error};

/// A file is closed at this size, so that it can be removed once checkpoints cover it.
const SEGMENT_BYTES: u64 = 16 << 20;

/// How the name of an empty file begins that has the number of the newest log file. A gap shows the loss of
/// any other log file, but nothing else would show the loss of that one.
const MARKER_PREFIX: &str = "newest-writes-";

/// Written records that took effect together. This type and those in it are a stored format: fields may be
/// added, but stored names never change.
#[derive(Serialize, Deserialize)]
pub(crate) struct LogFrame {
    /// The time that the sources had reached. A replay applies the frame after their records up to this time.
    pub(crate) after: Time,
    /// The number of items so far that came without an id, and were given one.
    pub(crate) unnamed: u64,
    pub(crate) changes: Vec<LoggedRecord>,
}

/// An insert, a delete or an interest from a caller.
#[derive(Serialize, Deserialize)]
pub(crate) struct LoggedRecord {
    pub(crate) role: Role,
    pub(crate) id: Id,
    pub(crate) time: Time,
    pub(crate) action: Action,
    /// Whether the item entered every table, whatever its quality.
    #[serde(default)]
    pub(crate) has_all_copies: bool,
}

impl LogFrame {
    /// Whether the frame has only values that a run can have written.
    fn is_possible(&self) -> bool {
        let is_possible = |LoggedRecord { role, time, action, .. }: &LoggedRecord| {
            let is_in_role = match action {
                Action::Insert { .. } | Action::Delete => *role == Role::Items,
                Action::Interest { .. } => *role == Role::Interests,
                Action::Query { .. } | Action::Tokens(_) => false,
            };
            is_in_role && *time != Time::END && action.is_well_formed()
        };
        self.unnamed < MAX_COUNT && self.after != Time::END && self.changes.iter().all(is_possible)
    }
}

/// A message to the thread that writes the log.
enum LogCommand {
    /// Writes the frame, which has this number.
    Append(u64, LogFrame),
    /// Calls the function once all earlier frames have been synced.
    Acknowledge(Box<dyn FnOnce() + Send>),
}

/// Replays the frames that earlier runs left, and appends new ones. The default has no frames and writes
/// none, for a run without a state.
#[derive(Default)]
pub(crate) struct WriteLog {
    /// The number of frames that have taken effect, in this run or before.
    pub(super) applied: u64,
    replay: ReplayReader,
    /// The thread that writes frames, and its queue. `None` unless [`Self::start`] has been called.
    appender: Option<(Sender<LogCommand>, JoinHandle<io::Result<()>>)>,
}

impl WriteLog {
    /// Opens the log in `folder`. A checkpoint covers its first `applied` frames, so replay begins after
    /// those.
    ///
    /// The files are all opened now, so that a run which has the folder cannot remove them from under a reader.
    pub(super) fn open(folder: &Path, applied: u64) -> Result<Self, Error> {
        let numbers = |prefix| numbers_in(folder, prefix).map_err(|error| failed(folder, error));
        let (marked, mut firsts) = (numbers(MARKER_PREFIX)?.pop(), numbers(LOG_PREFIX)?);
        if let Some(newest) = marked.filter(|newest| !firsts.contains(newest)) {
            return Err(failed(
                &file(folder, newest),
                format_args!(
                    "this part of the write log is missing, and may hold acknowledged writes. \
                     Put it back, or remove {MARKER_PREFIX}{newest} to go on without it"
                ),
            ));
        }
        if firsts.is_empty() && applied > 0 {
            tracing::warn!(
                "{} has no write log, so it lacks any writes that came after its checkpoint",
                folder.display()
            );
        }
        // A file ends where the next one begins, and is skipped if its frames have all been applied.
        firsts.drain(..firsts.partition_point(|&first| first <= applied).saturating_sub(1));
        let open = |first| {
            let path = file(folder, first);
            File::open(&path).map(|opened| (first, opened)).map_err(|error| failed(&path, error))
        };
        let unread = firsts.into_iter().map(open).collect::<Result<_, _>>()?;
        let replay = ReplayReader { folder: folder.into(), unread, ..ReplayReader::default() };
        Ok(Self { applied, replay, appender: None })
    }

    /// Makes the frames that are to be replayed durable. A killed run may have left some that it never synced, and
    /// this run is about to build on them.
    pub(super) fn sync(&self) -> Result<(), Error> {
        let ReplayReader { folder, unread, .. } = &self.replay;
        unread.iter().try_for_each(|(first, log)| {
            log.sync_data().map_err(|error| failed(&file(folder, *first), error))
        })
    }

    /// Copies the files that are to be replayed into the folder `to`, durably. None may have been read yet.
    pub(super) fn copy(self, to: &Path) -> io::Result<()> {
        for (first, log) in &self.replay.unread {
            copy_file(log, &file(to, *first))?;
        }
        // The first release kept no marker, and that decides how the texts in its logs are analysed.
        let has_marker = !numbers_in(&self.replay.folder, MARKER_PREFIX)?.is_empty();
        let newest = self.replay.unread.back().filter(|_| has_marker);
        newest.map_or(Ok(()), |&(first, _)| mark_newest(to, first))
    }

    /// Starts the thread that writes new frames. If one cannot be written, the thread stops `control`.
    pub(super) fn start(&mut self, control: &Control) {
        let folder = self.replay.folder.clone();
        let control = control.clone();
        let (commands, received) = crossbeam_channel::unbounded();
        let thread =
            std::thread::spawn(move || append_all(&folder, &received).inspect_err(|_| control.stop()));
        self.appender = Some((commands, thread));
    }

    /// Whether an earlier run has left frames that are still to be replayed.
    pub(crate) fn has_unapplied(&mut self) -> Result<bool, Error> {
        Ok(self.replay.peek(self.applied)?.is_some())
    }

    /// Whether there are frames to replay that the first release wrote. It kept no marker.
    pub(super) fn is_of_first_release(&mut self) -> Result<bool, Error> {
        let folder = &self.replay.folder;
        Ok(numbers_in(folder, MARKER_PREFIX).map_err(|error| failed(folder, error))?.is_empty()
            && self.has_unapplied()?)
    }

    /// Takes the next frame to replay, if it belongs before a source's record with this `time`. The caller
    /// must apply it.
    #[inline]
    pub(crate) fn next_before(&mut self, time: Time) -> Result<Option<LogFrame>, Error> {
        let frame = self.replay.peek(self.applied)?.take_if(|frame| frame.after < time);
        if frame.is_some() {
            self.applied += 1;
        }
        Ok(frame)
    }

    /// Queues a frame that has just taken effect. All frames of earlier runs must have been replayed first.
    pub(crate) fn append(&mut self, frame: LogFrame) {
        if let Some((commands, _)) = &self.appender
            && !frame.changes.is_empty()
        {
            // If the thread has failed, `close` says why.
            let _ = commands.send(LogCommand::Append(self.applied, frame));
            self.applied += 1;
        }
    }

    /// Calls `acknowledge` once all frames so far have been synced. It is never called if they cannot be
    /// written.
    pub(crate) fn when_durable(&self, acknowledge: impl FnOnce() + Send + 'static) {
        match &self.appender {
            Some((commands, _)) => _ = commands.send(LogCommand::Acknowledge(Box::new(acknowledge))),
            None => acknowledge(),
        }
    }

    /// Waits for the log's thread to end, and reports its failure if it had one.
    pub(crate) fn close(&mut self) -> Result<(), Error> {
        let Some((commands, thread)) = self.appender.take() else { return Ok(()) };
        drop(commands);
        let outcome = thread.join().unwrap_or_else(|_| Err(io::Error::other("its thread panicked")));
        outcome
            .map_err(|error| failed(&self.replay.folder, format_args!("cannot write the write log: {error}")))
    }
}

/// The path of the log file that begins with frame number `first`.
fn file(folder: &Path, first: u64) -> PathBuf {
    folder.join(format!("{LOG_PREFIX}{first}"))
}

/// Removes the files that hold only frames below `covered`.
pub(super) fn trim(folder: &Path, covered: u64) {
    let first_frames = numbers_in(folder, LOG_PREFIX).unwrap_or_default();
    for pair in first_frames.windows(2) {
        // A file ends where the next one begins.
        if pair[1] <= covered {
            let _ = fs::remove_file(file(folder, pair[0]));
        }
    }
}

/// The loop of the log's thread. Each run begins a new file, so nothing ever follows a frame that a crash has
/// cut short.
fn append_all(folder: &Path, commands: &Receiver<LogCommand>) -> io::Result<()> {
    let mut open: Option<SegmentWriter> = None;
    let mut waiting = Vec::new();
    for first in commands {
        // All commands that are already queued share one sync.
        for command in [first].into_iter().chain(commands.try_iter().take(commands.len())) {
            match command {
                LogCommand::Acknowledge(acknowledge) => waiting.push(acknowledge),
                LogCommand::Append(number, frame) => {
                    if let Some(segment) = &mut open
                        && segment.bytes() >= SEGMENT_BYTES
                    {
                        segment.sync()?;
                        open = None;
                    }
                    let segment = match &mut open {
                        Some(segment) => segment,
                        None => open.insert(begin_file(folder, number)?),
                    };
                    segment.append(&frame)?;
                }
            }
        }
        if !waiting.is_empty() {
            if let Some(segment) = &mut open {
                segment.sync()?;
            }
            waiting.drain(..).for_each(|acknowledge| acknowledge());
        }
    }
    Ok(())
}

/// Creates the log file that begins with frame number `first`, and marks it as the newest.
fn begin_file(folder: &Path, first: u64) -> io::Result<SegmentWriter> {
    let segment = SegmentWriter::create(&file(folder, first))?;
    mark_newest(folder, first).map(|()| segment)
}

fn mark_newest(folder: &Path, first: u64) -> io::Result<()> {
    let marker = |number| folder.join(format!("{MARKER_PREFIX}{number}"));
    File::create(marker(first))?;
    for older in numbers_in(folder, MARKER_PREFIX)?.into_iter().filter(|&number| number != first) {
        fs::remove_file(marker(older))?;
    }
    File::open(folder)?.sync_all()
}

/// Reads the frames that earlier runs left, one at a time as they are needed.
#[derive(Default)]
struct ReplayReader {
    folder: PathBuf,
    /// The files that have not been begun, each with the number of its first frame.
    unread: VecDeque<(u64, File)>,
    /// The file that is being read, and the number of its next frame.
    open: Option<(PathBuf, SegmentReader, u64)>,
    /// The frame that has been read but not yet applied.
    next: Option<LogFrame>,
}

impl ReplayReader {
    /// Reads on to frame number `wanted`. The result holds `None` if the log ends before it.
    #[inline]
    fn peek(&mut self, wanted: u64) -> Result<&mut Option<LogFrame>, Error> {
        while self.next.is_none() && (self.open.is_some() || !self.unread.is_empty()) {
            self.advance(wanted)?;
        }
        Ok(&mut self.next)
    }

    /// Takes one step towards frame number `wanted`: reads a frame, or moves on to the next file.
    fn advance(&mut self, wanted: u64) -> Result<(), Error> {
        if let Some((path, reader, number)) = &mut self.open {
            match reader.read().map_err(|error| failed(path, error))? {
                Some(frame) if !frame.is_possible() => {
                    return Err(failed(path, "no run can have written it"));
                }
                Some(frame) => {
                    self.next = (*number == wanted).then_some(frame);
                    *number += 1;
                }
                None => self.open = None,
            }
        } else if let Some((first, log)) = self.unread.pop_front() {
            let path = file(&self.folder, first);
            if first > wanted {
                return Err(failed(
                    &path,
                    "writes before it are missing, from the log and from the checkpoints",
                ));
            }
            let reader = SegmentReader::new(log).map_err(|error| failed(&path, error))?;
            self.open = Some((path, reader, first));
        }
        Ok(())
    }
}
