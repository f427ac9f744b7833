//! The state folder: a lock, and the last two checkpoints.

use std::fs::{self, File, TryLockError};
use std::io::{self, Seek};
use std::path::{Path, PathBuf};

use streamlsh_connectors::endpoint::sync_parent;

use super::format::{self, CheckpointReader};
use super::parts::{self, NewParts, merge_entries};
use super::{CheckpointHeader, StateEntries, failed};
use crate::Error;

/// How the names of checkpoint files begin. A number follows.
const PREFIX: &str = "checkpoint-";

/// How the names of the write log's files begin.
pub(super) const LOG_PREFIX: &str = "writes-";

/// The name of the file that is locked while a run uses the folder.
pub(super) const LOCK: &str = "lock";

/// A state folder, which this process has locked if it is to write there.
pub(crate) struct Folder {
    pub(super) path: PathBuf,
    /// The locked file. The operating system releases the lock when the process ends, even in a crash.
    /// `None` if the folder is only read, and has no such file or may be in use.
    _lock: Option<File>,
    /// The numbers of the checkpoints in the folder, ascending.
    numbers: Vec<u64>,
    /// The number of the newest checkpoint whose checksums are right.
    current: Option<u64>,
    /// That checkpoint's file and then its parts, if it was found when the folder was opened. They are kept
    /// open, so that a run which has the folder cannot remove them from under a reader.
    files: Vec<(PathBuf, File)>,
    /// What is wrong with the newest checkpoint, if that is not the current one.
    damage: Option<String>,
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

/// Copies all of the open file `from` to a new one, durably.
pub(super) fn copy_file(mut from: &File, to: &Path) -> io::Result<()> {
    let mut copy = File::create_new(to)?;
    from.rewind()?;
    io::copy(&mut from, &mut copy)?;
    copy.sync_all()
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
    pub(super) fn scan(path: &Path, lock: Option<File>) -> Result<Self, Error> {
        let numbers = numbers_in(path, PREFIX).map_err(|error| failed(path, error))?;
        let mut folder = Self {
            path: path.to_owned(),
            _lock: lock,
            numbers,
            current: None,
            files: Vec::new(),
            damage: None,
        };
        for &number in folder.numbers.iter().rev() {
            match folder.open_checkpoint(number)? {
                Ok(files) => {
                    (folder.current, folder.files) = (Some(number), files);
                    break;
                }
                Err(damage) => _ = folder.damage.get_or_insert(damage),
            }
        }
        Ok(folder)
    }

    /// Opens the files of a checkpoint. The inner error says how it is damaged.
    fn open_checkpoint(&self, number: u64) -> Result<Result<Vec<(PathBuf, File)>, String>, Error> {
        let own = self.file(number);
        let damaged = |how: String| Ok(Err(format!("{} is damaged: {how}", own.display())));
        let open = |path: &Path| match File::open(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Err("is missing")),
            opened => opened
                .and_then(|file| Ok(format::is_intact(&file)?.then_some(file).ok_or("has a wrong checksum")))
                .map_err(|error| failed(path, error)),
        };
        let Ok(file) = open(&own)? else { return damaged("its checksum is wrong".into()) };
        let (header, _) = read_header(&own, &file)?;
        let mut files = vec![(own.clone(), file)];
        for name in header.parts {
            let path = self.path.join(&name);
            match open(&path)? {
                Ok(file) => files.push((path, file)),
                Err(fault) => return damaged(format!("its part {name} {fault}")),
            }
        }
        Ok(Ok(files))
    }

    /// The checksum of the newest intact checkpoint, which tells it from any other.
    pub(crate) fn checksum(&self) -> Result<Option<u64>, Error> {
        let Some(path) = self.current.map(|number| self.file(number)) else { return Ok(None) };
        let read = || format::stored_checksum(&File::open(&path)?);
        read().map(Some).map_err(|error| failed(&path, error))
    }

    fn file(&self, number: u64) -> PathBuf {
        self.path.join(format!("{PREFIX}{number}"))
    }

    /// The open files of the newest intact checkpoint, as the folder was found: its own, and then its parts.
    pub(super) fn files(&self) -> &[(PathBuf, File)] {
        &self.files
    }

    /// Whether the folder has any checkpoint or write log, intact or not.
    pub(super) fn has_state(path: &Path) -> io::Result<bool> {
        let is_file = |prefix| {
            let numbers = numbers_in(path, prefix)?;
            io::Result::Ok(numbers.iter().any(|number| path.join(format!("{prefix}{number}")).is_file()))
        };
        Ok(is_file(PREFIX)? || is_file(LOG_PREFIX)?)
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
        self.keep_only(self.current.into_iter().collect());
    }

    fn keep_only(&mut self, kept: Vec<u64>) {
        for &old in self.numbers.iter().filter(|number| !kept.contains(number)) {
            let _ = fs::remove_file(self.file(old));
        }
        parts::remove(&self.path, |number| !kept.contains(&number));
        self.numbers = kept;
    }

    /// What is wrong with the newest checkpoint, if it is damaged.
    pub(super) fn damage(&self) -> Option<&str> {
        self.damage.as_deref()
    }

    /// Reads the newest intact checkpoint, if there is one. The entries of an earlier call can then no longer
    /// be read.
    pub(crate) fn read(&self) -> Result<Option<(CheckpointHeader, StateEntries)>, Error> {
        let Some(number) = self.current else { return Ok(None) };
        let reopened;
        let files = if self.files.is_empty() {
            reopened = self.open_checkpoint(number)?.map_err(Error::Failed)?;
            &reopened
        } else {
            &self.files
        };
        let entries_of = |path: &Path, reader: CheckpointReader| -> StateEntries {
            let path = path.to_owned();
            Box::new(reader.state_entries().map(move |entry| entry.map_err(|error| failed(&path, error))))
        };
        let (header, reader) = read_header(&files[0].0, &files[0].1)?;
        let mut sequences = vec![entries_of(&files[0].0, reader)];
        for ((path, file), name) in files[1..].iter().zip(&header.parts) {
            let (own_name, reader) =
                CheckpointReader::open::<String>(file, format::PART).map_err(|error| failed(path, error))?;
            if own_name != *name {
                return Err(failed(path, "it is a part of another checkpoint"));
            }
            sequences.push(entries_of(path, reader));
        }
        Ok(Some((header, merge_entries(sequences))))
    }

    /// Adds a checkpoint atomically and durably. If that fails, the earlier checkpoints are left as they were.
    ///
    /// `gather` may have other processes write parts, and returns the entries that they do not. Those must end
    /// only once the parts are durable.
    pub(crate) fn write(
        &mut self,
        header: &mut CheckpointHeader,
        gather: impl FnOnce(&mut NewParts<'_>) -> Result<StateEntries, Error>,
    ) -> Result<(), Error> {
        let number = self.numbers.last().map_or(1, |newest| newest.saturating_add(1));
        let draft = self.path.join("draft");
        // A run that has crashed may have left some.
        let remove_parts = || parts::remove(&self.path, |other| other == number);
        remove_parts();
        let write = || {
            let mut parts = NewParts { folder: &self.path, checkpoint: number, names: Vec::new() };
            let entries = gather(&mut parts).map_err(io::Error::other)?;
            header.parts = parts.names;
            let file = File::create(&draft)?;
            format::write(
                &file,
                format::CHECKPOINT,
                header,
                entries.map(|entry| entry.map_err(io::Error::other)),
            )?;
            file.sync_all()?;
            if !header.parts.is_empty() {
                File::open(&self.path)?.sync_all()?;
            }
            fs::rename(&draft, self.file(number))
        };
        let cannot = |error| failed(&self.path, format_args!("cannot write a checkpoint: {error}"));
        write().map_err(|error| {
            let _ = fs::remove_file(&draft);
            remove_parts();
            cannot(error)
        })?;
        File::open(&self.path).and_then(|folder| folder.sync_all()).map_err(cannot)?;
        // The previous checkpoint stays, as a fallback in case the new one is damaged later.
        self.keep_only(self.current.into_iter().chain([number]).collect());
        (self.current, self.files, self.damage) = (Some(number), Vec::new(), None);
        Ok(())
    }
}

/// Reads and checks the header of the checkpoint in `file`, which is at `path`.
fn read_header(path: &Path, file: &File) -> Result<(CheckpointHeader, CheckpointReader), Error> {
    let (mut header, reader): (CheckpointHeader, _) =
        CheckpointReader::open(file, format::CHECKPOINT).map_err(|error| failed(path, error))?;
    header.version = reader.version;
    header.check().map_err(|cause| failed(path, format_args!("no run can have written it: {cause}")))?;
    if header.parts.iter().any(|name| parts::checkpoint_of(name).is_none()) {
        return Err(failed(path, "no run can have written it: it names a file that is no part"));
    }
    Ok((header, reader))
}
