//! Starts the workers from a checkpoint and restores its entries, under another plan if the job migrates it.

use streamlsh_core::index::store::saved::SavedItem;
use streamlsh_core::message::batch::Operation;
use streamlsh_core::message::checkpoint::StateEntry;
use streamlsh_core::migration::Migration;
use streamlsh_core::plan::Plan;

use super::SearchPipeline;
use crate::dispatch::Pipeline;
use crate::fit;
use crate::state::{CheckpointCoordinator, SavedIndex, check_entry};
use crate::{Error, IndexOptions};

/// The items of the checkpoint, which has this `plan`, up to any fault. Restoring them reports that fault.
fn saved_items<'a>(
    checkpoints: &CheckpointCoordinator,
    plan: &'a Plan,
) -> impl Iterator<Item = SavedItem> + use<'a> {
    let entries = checkpoints.state_entries().into_iter().flatten().map_while(Result::ok);
    entries
        .take_while(|entry| entry.fits(Some(plan)))
        .filter_map(|entry| if let StateEntry::Item(saved) = entry { Some(saved) } else { None })
}

impl SearchPipeline<'_, '_> {
    /// Starts the workers, if the checkpoint that the run resumes has an index.
    pub(super) fn resume_index(&mut self) -> Result<(), Error> {
        let (job, checkpoints) = (self.job, &mut self.dispatcher.intake.checkpoints);
        let Some(mut index) = checkpoints.past.index.clone() else { return Ok(()) };
        let mut cells = None;
        let plan = if let Some(settings) = checkpoints.new_settings.take() {
            let SavedIndex { plan: old, weights, .. } = &index;
            let (clock, items) = (checkpoints.past.clock, || saved_items(checkpoints, old));
            let migration = Migration::new(old, weights, clock, (&job.index, job.read.limits), items())?;
            fit::warn_of_surprises(job, &migration.plan);
            cells = migration.train_cells(job.kernels, items);
            checkpoints.past.settings = settings;
            index.plan = self.migration.insert(migration).plan.clone();
            index.plan.clone()
        } else {
            IndexOptions::from_settings(&checkpoints.past.settings).resumed(index.plan.clone())
        };
        if let Some(launch) = self.take_launch() {
            let launched = launch.resume(index, plan, &mut self.dispatcher)?;
            self.set_launched(launched);
        }
        cells.into_iter().for_each(|cells| self.batch.push_control(cells));
        Ok(())
    }

    pub(super) fn restore_entry(&mut self, entry: StateEntry) -> Result<(), Error> {
        check_entry(&entry, self.dispatcher.intake.checkpoints.past.index.as_ref().map(|index| &index.plan))?;
        if let StateEntry::Item(saved) = &entry {
            self.answers.note_item(saved.item.id().len(), saved.item.meta_bytes());
        }
        match (entry, &mut self.migration) {
            // Their answers belong to the output of the run that has the state.
            (StateEntry::Standing(_), _) if self.job.read_only => {}
            (StateEntry::Standing(_), _) if self.dedup.is_some() => {
                return Err(Error::Usage(
                    "the state has standing queries, which dedup cannot answer; delete them with run".into(),
                ));
            }
            (StateEntry::Standing(query), _) => _ = self.standing.add(query, None),
            (entry, Some(migration)) => {
                migration.migrate(entry).into_iter().for_each(|operation| self.batch.push_control(operation))
            }
            (entry, None) => self.batch.push_control(Operation::Restore(entry.into())),
        }
        Ok(())
    }

    /// Sends the standing queries after the items, and saves a migrated index at once.
    pub(super) fn finish_resuming(&mut self) -> Result<(), Error> {
        self.standing.check()?;
        let is_migrated = self.migration.take().is_some();
        self.resend_standing(is_migrated);
        if is_migrated {
            self.save();
            self.dispatcher.await_checkpoint()?;
        }
        Ok(())
    }
}
