//! Hands the snapshots that this process's workers have taken to the thread that writes a checkpoint. The
//! workers have no further part in it.

use std::sync::{Arc, Mutex};

use streamlsh_core::message::checkpoint::Snapshot;

use crate::Error;
use crate::state::{StateEntries, merge_entries};
use crate::sync::lock;

/// Takes the snapshot that a shard or a tracker made at the last save. `None` if the workers have ended.
type SnapshotSource = Box<dyn Fn() -> Option<Snapshot> + Send>;

/// The holders of state among this process's workers. Clones share them.
#[derive(Clone, Default)]
pub(crate) struct Snapshots(Arc<Mutex<Vec<SnapshotSource>>>);

impl Snapshots {
    /// Adds a `holder`, whose snapshot `take` gives. The holder is not kept alive for this.
    pub(crate) fn offer<T: Send + Sync + 'static>(
        &self,
        holder: &Arc<T>,
        take: impl Fn(&T) -> Option<Snapshot> + Send + 'static,
    ) {
        let holder = Arc::downgrade(holder);
        let source = move || Some(take(&*holder.upgrade()?).unwrap_or_else(|| Box::new(std::iter::empty())));
        lock(&self.0).push(Box::new(source));
    }

    /// The entries of all their snapshots, in order. The batch with the save must have had its results.
    pub(crate) fn take(&self) -> StateEntries {
        let entries_of = |source: &SnapshotSource| -> StateEntries {
            match source() {
                Some(snapshot) => Box::new(snapshot.map(Ok)),
                None => Box::new(std::iter::once(Err(Error::Failed("the workers have failed".into())))),
            }
        };
        merge_entries(lock(&self.0).iter().map(entries_of).collect())
    }
}
