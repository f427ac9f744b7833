//! The write log: what callers have written since the last checkpoints, which no source could bring again.
//!
//! Frames are numbered through all runs, and a checkpoint's header says how many it covers. Each file is
//! named after its first. A thread writes them, and syncs once for all callers that are waiting.

mod segment;

use std::collections::VecDeque;
use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::thread::JoinHandle;

use crossbeam_channel::{Receiver, Sender};
use serde::{Deserialize, Serialize};
use streamlsh_connectors::entry::Role;
use streamlsh_core::base::clock::MAX_COUNT;
use streamlsh_core::base::time::Time;
use streamlsh_core::record::{Action, Id};

use self::segment::{SegmentReader, SegmentWriter};
use super::folder::{LOG_PREFIX, failed, numbers_in};
use crate::{Control, Error};

/// A file is closed at this size, so that it can be removed once checkpoints cover it.
const SEGMENT_BYTES: u64 = 16 << 20;

/// Records that took effect together. This and the types in it are a stored format: names may only be added.
#[derive(Serialize, Deserialize)]
pub(crate) struct LogFrame {
    /// How far the sources had come. A replay puts it back there among their records.
    pub(crate) after: Time,
    /// The items so far that were given ids for lack of their own.
    pub(crate) unnamed: u64,
    pub(crate) changes: Vec<LoggedRecord>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct LoggedRecord {
    pub(crate) role: Role,
    pub(crate) id: Id,
    pub(crate) time: Time,
    pub(crate) action: Action,
}

impl LogFrame {
    /// Whether a run can have written it.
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

enum LogCommand {
    Append(u64, LogFrame),
    Acknowledge(Box<dyn FnOnce() + Send>),
}

/// The default keeps nothing, for a run without a state or without callers.
#[derive(Default)]
pub(crate) struct WriteLog {
    /// The frames that have taken effect, in this run or before.
    pub(super) applied: u64,
    replay: ReplayReader,
    appender: Option<(Sender<LogCommand>, JoinHandle<io::Result<()>>)>,
}

impl WriteLog {
    /// That in `folder`, of which a checkpoint covers the first `applied` frames.
    pub(super) fn open(folder: &Path, applied: u64) -> Result<Self, Error> {
        let unopened = numbers_in(folder, LOG_PREFIX).map_err(|error| failed(folder, error))?.into();
        let replay = ReplayReader { folder: folder.into(), unopened, ..ReplayReader::default() };
        Ok(Self { applied, replay, appender: None })
    }

    /// Lets it take new frames. If one cannot be written, `control` is stopped.
    pub(super) fn start(&mut self, control: &Control) {
        let folder = self.replay.folder.clone();
        let control = control.clone();
        let (commands, received) = crossbeam_channel::unbounded();
        let thread =
            std::thread::spawn(move || append_all(&folder, &received).inspect_err(|_| control.stop()));
        self.appender = Some((commands, thread));
    }

    pub(crate) fn has_unapplied(&mut self) -> Result<bool, Error> {
        Ok(self.replay.peek(self.applied)?.is_some())
    }

    /// The next frame of an earlier run, if its place is before `turn`. The caller applies it.
    #[inline]
    pub(crate) fn next_before(&mut self, time: Time) -> Result<Option<LogFrame>, Error> {
        let frame = self.replay.peek(self.applied)?.take_if(|frame| frame.after < time);
        if frame.is_some() {
            self.applied += 1;
        }
        Ok(frame)
    }

    /// Adds a frame that has just taken effect, as all those of earlier runs must have.
    pub(crate) fn append(&mut self, frame: LogFrame) {
        if let Some((commands, _)) = &self.appender
            && !frame.changes.is_empty()
        {
            // If the thread has failed, `close` says why.
            let _ = commands.send(LogCommand::Append(self.applied, frame));
            self.applied += 1;
        }
    }

    /// Calls `acknowledge` once all frames so far would outlast a crash, and never if they cannot be written.
    pub(crate) fn when_durable(&self, acknowledge: impl FnOnce() + Send + 'static) {
        match &self.appender {
            Some((commands, _)) => _ = commands.send(LogCommand::Acknowledge(Box::new(acknowledge))),
            None => acknowledge(),
        }
    }

    /// Waits until all that was appended is written.
    pub(crate) fn close(&mut self) -> Result<(), Error> {
        let Some((commands, thread)) = self.appender.take() else { return Ok(()) };
        drop(commands);
        let outcome = thread.join().unwrap_or_else(|_| Err(io::Error::other("its thread panicked")));
        outcome
            .map_err(|error| failed(&self.replay.folder, format_args!("cannot write the write log: {error}")))
    }
}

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

/// Each run begins a file of its own, so nothing ever follows a frame that a crash has cut short.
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
                        None => open.insert(SegmentWriter::create(&file(folder, number))?),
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

/// The frames that earlier runs left, read as they are wanted.
#[derive(Default)]
struct ReplayReader {
    folder: PathBuf,
    /// Of the files not yet opened.
    unopened: VecDeque<u64>,
    /// With the number of its next frame.
    open: Option<(PathBuf, SegmentReader, u64)>,
    next: Option<LogFrame>,
}

impl ReplayReader {
    /// Frame number `wanted`, if there is one.
    #[inline]
    fn peek(&mut self, wanted: u64) -> Result<&mut Option<LogFrame>, Error> {
        while self.next.is_none() && (self.open.is_some() || !self.unopened.is_empty()) {
            self.advance(wanted)?;
        }
        Ok(&mut self.next)
    }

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
        } else if let Some(first) = self.unopened.pop_front() {
            let path = file(&self.folder, first);
            if first > wanted {
                return Err(failed(
                    &path,
                    "writes before it are missing, from the log and from the checkpoints",
                ));
            }
            // A file whose frames have all been applied is skipped.
            if self.unopened.front().is_none_or(|&next| next > wanted) {
                let reader = SegmentReader::open(&path).map_err(|error| failed(&path, error))?;
                self.open = Some((path, reader, first));
            }
        }
        Ok(())
    }
}
