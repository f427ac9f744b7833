//! Replaces a job's folders and globs with their files.

use std::path::{Path, PathBuf};

use streamlsh_connectors::{FileListing, would_list};

use super::Job;
use crate::{Endpoint, Error};

impl Job {
    /// This job with a source for each file. Only process 0 reads files, so only it looks for them.
    pub(crate) fn listed(&self) -> Result<Self, Error> {
        let mut job = self.clone();
        if self.process > 0 {
            return Ok(job);
        }
        let sinks = self.sinks().filter_map(|sink| sink.as_path());
        sinks.chain(self.state.as_deref()).try_for_each(|path| self.check_outside_sources(path))?;
        let Self { items, interests, queries, objects, events, shard_names, .. } = &mut job;
        for sources in [items, interests, queries, objects, events] {
            for source in std::mem::take(sources) {
                let Some(mut listing) = FileListing::of(&source)? else {
                    sources.push(source);
                    continue;
                };
                let rotated = if self.read.tail { listing.remove_rotated() } else { 0 };
                if rotated > 0 {
                    tracing::info!("{source}: {rotated} of its files are taken for rotated parts of others");
                }
                let count = listing.files.len();
                tracing::info!("{source}: reading {count} file{}", if count == 1 { "" } else { "s" });
                if self.read.tail {
                    tracing::warn!("{source}: --tail follows the files that are there now, and no others");
                }
                if self.output.as_ref().is_some_and(Endpoint::is_folder) {
                    let named = listing.files.iter().map(|file| (file.clone(), listing.name_of(file).into()));
                    std::sync::Arc::make_mut(shard_names).extend(named);
                }
                sources.extend(listing.files.into_iter().map(Endpoint::Path));
            }
        }
        job.check_rejects_are_no_shard().map(|()| job)
    }

    fn check_rejects_are_no_shard(&self) -> Result<(), Error> {
        let folder = self.output.as_ref().filter(|output| output.is_folder()).and_then(Endpoint::as_path);
        let Some((folder, rejects)) = folder.zip(self.rejects.as_ref()) else { return Ok(()) };
        let absolute = |path: &Path| std::path::absolute(path).ok();
        let is_rejects = |target: PathBuf| {
            absolute(&target) == rejects.as_path().and_then(absolute)
                || Endpoint::Path(target).is_overwritten_by(rejects)
        };
        if self.items.iter().map(|source| folder.join(self.shard_name(source))).any(is_rejects) {
            return Err(Error::Usage(format!(
                "--output and --rejects would overwrite each other in {rejects}"
            )));
        }
        Ok(())
    }

    /// Fails if what is written at `path` would be a source of the next run.
    #[doc(hidden)]
    pub fn check_outside_sources(&self, path: &Path) -> Result<(), Error> {
        match self.inputs().find(|source| would_list(source, path)) {
            Some(folder) => Err(Error::Usage(format!(
                "{} would be read as a part of {folder}; give it another place, or a name that starts with _",
                path.display()
            ))),
            None => Ok(()),
        }
    }

    /// The name that the file `source` has in a folder of output: its path from the folder or glob that it was
    /// found in.
    pub(crate) fn shard_name(&self, source: &Endpoint) -> PathBuf {
        let path = source.as_path().unwrap_or(Path::new(""));
        self.shard_names.get(path).cloned().unwrap_or_else(|| path.file_name().unwrap_or_default().into())
    }
}
