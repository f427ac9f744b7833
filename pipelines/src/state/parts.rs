//! The parts of a checkpoint, which the processes besides 0 write if they share the state folder.
//!
//! Process 0 makes an empty file for each, under a name that has never been used. A process that finds that
//! file shares the folder, and fills it. The checkpoint's own file names the parts, and is renamed into place
//! only after they are all durable. So a process of an earlier run can never write into a checkpoint.

use std::fs::{self, File};
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::path::{Path, PathBuf};

use itertools::Itertools;
use streamlsh_core::message::checkpoint::StateEntry;

use super::{StateEntries, failed, format};
use crate::Error;

/// How the names of parts begin. The number of the checkpoint, the process and a random number follow.
const PREFIX: &str = "part-";

/// The number of the checkpoint that a file with this `name` is a part of, if it is a part.
pub(super) fn checkpoint_of(name: &str) -> Option<u64> {
    let (checkpoint, process, random) = name.strip_prefix(PREFIX)?.split('-').collect_tuple()?;
    process.parse::<usize>().ok().and(u64::from_str_radix(random, 16).ok()).and(checkpoint.parse().ok())
}

/// Removes the parts in `folder` of each checkpoint that `is_dropped`.
pub(super) fn remove(folder: &Path, is_dropped: impl Fn(u64) -> bool) {
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        if entry.file_name().to_str().and_then(checkpoint_of).is_some_and(&is_dropped) {
            let _ = fs::remove_file(entry.path());
        }
    }
}

/// The parts of the checkpoint that is being written.
pub(crate) struct NewParts<'a> {
    pub(super) folder: &'a Path,
    pub(super) checkpoint: u64,
    pub(super) names: Vec<String>,
}

impl NewParts<'_> {
    /// Makes an empty part for `process`, and returns its name.
    pub(crate) fn create(&mut self, process: usize) -> Result<String, Error> {
        let name = format!("{PREFIX}{}-{process}-{:016x}", self.checkpoint, RandomState::new().hash_one(()));
        let path = self.folder.join(&name);
        File::create_new(&path).map_err(|error| failed(&path, error))?;
        self.names.push(name.clone());
        Ok(name)
    }

    /// Removes a part that its process cannot reach.
    pub(crate) fn discard(&mut self, name: &str) {
        self.names.retain(|other| other != name);
        let _ = fs::remove_file(self.folder.join(name));
    }
}

/// A part that this process is to fill.
pub(crate) struct PartWriter {
    file: File,
    path: PathBuf,
    name: String,
}

impl PartWriter {
    /// `None` unless this process's state `folder` has that part, and may be written.
    pub(crate) fn open(folder: &Path, name: String) -> Option<Self> {
        let path = checkpoint_of(&name).map(|_| folder.join(&name))?;
        Some(Self { file: File::options().write(true).open(&path).ok()?, path, name })
    }

    /// Writes the part, durably.
    pub(crate) fn write(self, entries: StateEntries) -> Result<(), Error> {
        format::write(
            &self.file,
            format::PART,
            &self.name,
            entries.map(|entry| entry.map_err(io::Error::other)),
        )
        .and_then(|()| self.file.sync_all())
        .map_err(|error| failed(&self.path, error))
    }
}

/// Merges sequences of entries that are each in order. The pieces of an item that several shards hold are
/// joined, and an error comes as soon as it is met.
pub(crate) fn merge_entries(mut sequences: Vec<StateEntries>) -> StateEntries {
    if sequences.len() == 1 {
        return sequences.remove(0);
    }
    let order = |entry: &Result<StateEntry, Error>| entry.as_ref().ok().map(StateEntry::order);
    #[expect(clippy::result_large_err, reason = "it is how `coalesce` is told to keep both")]
    let join = |mut first: Result<StateEntry, Error>, next| {
        let is_joined =
            if let (Ok(first), Ok(next)) = (&mut first, &next) { first.absorb(next) } else { false };
        if is_joined { Ok(first) } else { Err((first, next)) }
    };
    Box::new(sequences.into_iter().kmerge_by(move |a, b| order(a) < order(b)).coalesce(join))
}
