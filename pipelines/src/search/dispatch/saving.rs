//! The dispatcher's part in checkpoints: it cuts them, and feeds one back in to resume.

use streamlsh_core::base::time::Time;
use streamlsh_core::message::batch::Operation;
use streamlsh_core::message::checkpoint::StateEntry;
use streamlsh_core::record::Id;

use super::Dispatcher;
use crate::Error;
use crate::runtime::snapshots;
use crate::state::check_entry;

impl Dispatcher<'_, '_> {
    /// Saved items pass through the dataflow as new ones do, which is how they find their new workers.
    pub(super) fn restore(&mut self) -> Result<(), Error> {
        if let Some((index, launch)) =
            self.intake.checkpoints.past.index.clone().and_then(|index| Some((index, self.launch.take()?)))
        {
            self.adopt(launch.resume(index)?);
        }
        for state_entry in self.intake.checkpoints.state_entries()? {
            let plan = self.launched.as_ref().map(|launched| &launched.plans[0]);
            let state_entry = state_entry?;
            check_entry(&state_entry, plan)?;
            match state_entry {
                StateEntry::Standing(_) if self.emit.is_some() => {
                    return Err(Error::Usage(
                        "the state has standing queries, which dedup cannot answer; delete them with run"
                            .into(),
                    ));
                }
                StateEntry::Standing(query) => _ = self.standing.add(query, None),
                state_entry => {
                    self.load += state_entry.bytes();
                    self.push(Id::default(), Time::START, Operation::Restore(state_entry.into()));
                }
            }
            if self.is_full() {
                self.send();
                // Nothing has been taken, so nothing will be saved.
                self.is_cut_short |= self.control.is_stopping();
            }
            if self.is_cut_short {
                tracing::warn!(
                    "stopped while resuming: the state is as it was, and only a part of it is counted"
                );
                return Ok(());
            }
        }
        self.standing.check()?;
        self.resend_standing();
        Ok(())
    }

    /// Ends the batch with a checkpoint.
    pub(super) fn save(&mut self) {
        self.resolve_deferred();
        self.push(Id::default(), Time::START, Operation::Save);
        let mut header = self.intake.header(self.batch.clock());
        header.index = self.launched.as_ref().map(|launched| launched.index.clone());
        let snapshot_client = self.launched.as_ref().map(|launched| launched.snapshot_client.clone());
        let own = self.standing.snapshot();
        self.pending.checkpoint =
            self.intake.checkpoints.begin(header, || snapshots::fetch_all(snapshot_client, own));
        self.send();
    }

    pub(super) fn save_at_end(&mut self) -> Result<(), Error> {
        if self.intake.is_due_at_end(self.batch.clock(), &self.writer)? && !self.is_cut_short {
            self.save();
        }
        self.intake.checkpoints.settle(&self.writer)
    }
}
