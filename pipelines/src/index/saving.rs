//! Saves the synchronous index as a checkpoint in a state folder, and loads it from one.

use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};

use streamlsh_core::text::Frequencies;

use super::Index;
use super::worker::{IndexWorker, WorkerMode};
use crate::Error;
use crate::fit::Fit;
use crate::state::{Folder, check_entry, check_settings, open_log, read_header};

/// For each folder that an index was loaded from or saved to, the checksum of its checkpoint there.
#[derive(Default)]
pub(super) struct OwnCheckpoints(HashMap<PathBuf, u64>);

fn canonical(path: &Path) -> PathBuf {
    fs::canonicalize(path).unwrap_or_else(|_| path.into())
}

impl OwnCheckpoints {
    /// Notes the newest checkpoint of `folder`, which is at `path`.
    fn insert(&mut self, folder: &Folder, path: &Path) -> Result<(), Error> {
        if let Some(checksum) = folder.checksum()? {
            self.0.insert(canonical(path), checksum);
        }
        Ok(())
    }

    /// Whether the newest checkpoint of `folder` is still the one that was noted.
    fn contains(&self, folder: &Folder, path: &Path) -> Result<bool, Error> {
        Ok(folder.checksum()?.is_some_and(|checksum| self.0.get(&canonical(path)) == Some(&checksum)))
    }
}

impl Index {
    /// Loads the index in `folder`, which [`Index::save`] or a job's `--state` has written.
    ///
    /// It has the default limits and memory. For others, use
    /// [`IndexBuilder::load`](super::IndexBuilder::load).
    pub fn load(folder: impl AsRef<Path>) -> Result<Self, Error> {
        Self::builder().load(folder)
    }

    /// Writes the index to `folder`, which is made if need be. `streamlsh run`, `dedup` and `serve` can go on
    /// from it with `--state`, given the same index flags. A save that fails leaves the folder as it was.
    ///
    /// It replaces what an index has saved there. It does not replace the state of a job, which knows how far
    /// that job has read and written, unless the index was loaded from that state and the job has not gone on
    /// since.
    pub fn save(&mut self, folder: impl AsRef<Path>) -> Result<(), Error> {
        let path = folder.as_ref();
        let mut folder = Folder::open(path)?;
        if self.own_checkpoints.contains(&folder, path)? {
            // A server may have logged writes since, without a checkpoint.
            open_log(path, self.header.logged, &self.job)?;
        } else if folder.is_of_a_job()? {
            return Err(Error::Usage(format!(
                "{} holds the state of a job, which this index does not go on from; save to another folder, or remove it",
                path.display()
            )));
        }
        self.header.clock = self.worker.clock();
        folder.write(&mut self.header, |_| Ok(Box::new(self.worker.snapshot().map(Ok))))?;
        // A job falls back on the checkpoint before a damaged one, and reads its sources again. Nothing can
        // bring this index's records again, so there must be none to fall back on.
        folder.remove_older();
        self.own_checkpoints.insert(&folder, path)
    }

    /// Fills an index that was just built from the state at `path`. The builder's settings must agree with
    /// the state's if it `has_settings`.
    pub(super) fn restore(&mut self, path: &Path, has_settings: bool) -> Result<(), Error> {
        let no_state = || Error::NoState(path.into());
        let folder = Folder::open_to_read(path)?.ok_or_else(no_state)?;
        let header = read_header(&folder, &self.job)?.ok_or_else(no_state)?;
        // A state without items has no plan yet, and only the builder's settings can give it one. Otherwise
        // it must just be of a kind that an index can keep whole.
        let mut required = self.header.settings.clone();
        if !has_settings && header.index.is_some() {
            required.retain(|(flag, _)| ["the command", "the grouping", "--scope"].contains(&flag.as_str()));
        }
        check_settings(&header, &required, path)?;
        open_log(path, header.logged, &self.job)?;

        self.header = header;
        self.worker = IndexWorker::after(self.header.clock);
        if let Some(index) = &mut self.header.index {
            index.tracks_interests |= self.tracks_interests;
            // Only the settings that the state was made with say whether its depth or tables were given.
            if has_settings {
                index.plan = self.job.index.resumed(index.plan.clone());
            }
            self.worker.start(
                &self.job,
                index,
                WorkerMode { dedup: None, tracks_interests: index.tracks_interests },
            )?;
            self.fit = Fit::default();
        } else {
            let analysis = self.header.analysis();
            self.fit = Fit::without_items(Frequencies { analysis, ..self.fit.frequencies().clone() });
        }
        for entry in folder.read()?.into_iter().flat_map(|(_, entries)| entries) {
            let entry = entry?;
            check_entry(&entry, self.header.index.as_ref().map(|index| &index.plan))?;
            self.worker.restore(entry);
        }
        self.worker.finish_restoring();
        if let count @ 1.. = self.worker.standing_queries() {
            tracing::warn!(
                "the state's {count} standing queries are kept, but will not be told of changes that this index makes"
            );
        }
        self.own_checkpoints.insert(&folder, path)
    }
}
