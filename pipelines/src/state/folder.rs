//! The state folder: a lock, and the last two checkpoints.

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};

use streamlsh_connectors::endpoint::sync_parent;
use streamlsh_core::message::checkpoint::StateEntry;

use super::format::{self, CheckpointReader};
use super::{CheckpointHeader, StateEntries};
use crate::Error;

/// How the names of checkpoint files begin. A number follows.
const PREFIX: &str = "checkpoint-";

/// How the names of the write log's files begin.
pub(super) const LOG_PREFIX: &str = "writes-";

/// The name of the file that is locked while a run uses the folder.
const LOCK: &str = "lock";

/// A state folder that this process has locked.
pub(crate) struct Folder {
    pub(super) path: PathBuf,
    /// The locked file. The operating system releases the lock when the process ends, even in a crash.
    /// `None` if a folder that is only read has no such file.
    _lock: Option<File>,
    /// The numbers of the checkpoints in the folder, ascending.
    numbers: Vec<u64>,
    /// The number of the newest checkpoint whose checksum is right.
    current: Option<u64>,
}

/// The numbers of the files in `folder` whose names are `prefix` and a number, ascending.
pub(super) fn numbers_in(folder: &Path, prefix: &str) -> io::Result<Vec<u64>> {
    let mut numbers = Vec::new();
    for entry in fs::read_dir(folder)? {
        let name = entry?.file_name();
        if let Some(number) = name.to_str().and_then(|name| name.strip_prefix(prefix)?.parse::<u64>().ok()) {
            numbers.push(number);
        }
    }
    numbers.sort_unstable();
    Ok(numbers)
}

/// An error that names the `path` that it is about.
pub(super) fn failed(path: &Path, cause: impl std::fmt::Display) -> Error {
    Error::Failed(format!("{}: {cause}", path.display()))
}

fn lock_error(error: TryLockError) -> io::Error {
    match error {
        TryLockError::WouldBlock => io::Error::other("this state folder is locked: another run is using it"),
        TryLockError::Error(error) => error,
    }
}

impl Folder {
    /// Creates the folder if need be, locks it, and finds its newest intact checkpoint.
    pub(crate) fn open(path: &Path) -> Result<Self, Error> {
        let lock = || {
            let new: Vec<_> = path
                .ancestors()
                .take_while(|folder| !folder.as_os_str().is_empty() && !folder.exists())
                .collect();
            fs::create_dir_all(path)?;
            new.into_iter().try_for_each(sync_parent)?;
            let lock = File::options().append(true).create(true).open(path.join(LOCK))?;
            lock.try_lock().map_err(lock_error)?;
            io::Result::Ok(lock)
        };
        Self::scan(path, Some(lock().map_err(|error| failed(path, error))?))
    }

    /// Opens the folder without writing to it, under a lock that other readers can share. `None` if there is
    /// no folder.
    pub(crate) fn open_to_read(path: &Path) -> Result<Option<Self>, Error> {
        if !path.is_dir() {
            return Ok(None);
        }
        let lock = File::open(path.join(LOCK)).ok();
        if let Some(lock) = &lock {
            lock.try_lock_shared().map_err(|error| failed(path, lock_error(error)))?;
        }
        Self::scan(path, lock).map(Some)
    }

    /// Lists the folder's checkpoints, and finds the newest intact one.
    fn scan(path: &Path, lock: Option<File>) -> Result<Self, Error> {
        let numbers = numbers_in(path, PREFIX).map_err(|error| failed(path, error))?;
        let mut folder = Self { path: path.to_owned(), _lock: lock, numbers, current: None };
        for &number in folder.numbers.iter().rev() {
            let file = folder.file(number);
            if File::open(&file)
                .and_then(|file| format::is_intact(&file))
                .map_err(|error| failed(&file, error))?
            {
                folder.current = Some(number);
                break;
            }
        }
        Ok(folder)
    }

    /// The checksum of the newest intact checkpoint, which tells it from any other.
    pub(crate) fn checksum(&self) -> Result<Option<u64>, Error> {
        let Some(path) = self.current.map(|number| self.file(number)) else { return Ok(None) };
        File::open(&path).and_then(format::stored_checksum).map(Some).map_err(|error| failed(&path, error))
    }

    fn file(&self, number: u64) -> PathBuf {
        self.path.join(format!("{PREFIX}{number}"))
    }

    /// Whether a job has kept its state here, and not only a synchronous index: there is a write log, or the
    /// checkpoint knows of sources or sinks.
    pub(crate) fn is_of_a_job(&self) -> Result<bool, Error> {
        let has_endpoints =
            |(header, _): (CheckpointHeader, _)| !header.sources.is_empty() || !header.sinks.is_empty();
        let logs = numbers_in(&self.path, LOG_PREFIX).map_err(|error| failed(&self.path, error))?;
        Ok(!logs.is_empty() || self.read()?.is_some_and(has_endpoints))
    }

    /// Removes every checkpoint but the newest intact one.
    pub(crate) fn remove_older(&mut self) {
        for old in std::mem::replace(&mut self.numbers, self.current.into_iter().collect()) {
            if Some(old) != self.current {
                let _ = fs::remove_file(self.file(old));
            }
        }
    }

    /// The path of the newest checkpoint, if its checksum is wrong.
    pub(super) fn damaged(&self) -> Option<PathBuf> {
        self.numbers.last().filter(|&&newest| Some(newest) != self.current).map(|&newest| self.file(newest))
    }

    /// Opens the newest intact checkpoint, if there is one.
    pub(crate) fn read(&self) -> Result<Option<(CheckpointHeader, StateEntries)>, Error> {
        let Some(path) = self.current.map(|number| self.file(number)) else { return Ok(None) };
        let (header, reader) =
            File::open(&path).and_then(CheckpointReader::open).map_err(|error| failed(&path, error))?;
        let state_entries =
            reader.state_entries().map(move |state_entry| state_entry.map_err(|error| failed(&path, error)));
        Ok(Some((header, Box::new(state_entries))))
    }

    /// Adds a checkpoint atomically and durably. If that fails, the earlier checkpoints are left as they
    /// were.
    pub(crate) fn write(
        &mut self,
        header: &CheckpointHeader,
        state_entries: impl Iterator<Item = Result<StateEntry, Error>>,
    ) -> Result<(), Error> {
        let number = self.numbers.last().map_or(1, |newest| newest.saturating_add(1));
        let draft = self.path.join("draft");
        let write = || {
            let file = File::create(&draft)?;
            format::write(
                &file,
                header,
                state_entries.map(|state_entry| state_entry.map_err(io::Error::other)),
            )?;
            file.sync_all()?;
            fs::rename(&draft, self.file(number))?;
            File::open(&self.path)?.sync_all()
        };
        write().map_err(|error| {
            let _ = fs::remove_file(&draft);
            failed(&self.path, format_args!("cannot write a checkpoint: {error}"))
        })?;
        // The previous checkpoint stays, as a fallback in case the new one is damaged later.
        self.remove_older();
        self.numbers.push(number);
        self.current = Some(number);
        Ok(())
    }
}
