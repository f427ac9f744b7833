//! Prepares batches for interests. A server begins to track items only at its first, so that one without any pays
//! nothing for the catalogue.

use streamlsh_core::message::batch::Operation;
use streamlsh_core::message::checkpoint::StateEntry;

use super::SearchPipeline;
use crate::Error;
use crate::dispatch::Pipeline;
use crate::search::writer::{OutputKind, Recipient};

/// What an interest adds to a batch's load besides its record: its event, its fetch from the catalogue, and its renewal.
const INTEREST_LOAD: usize = 384;

impl SearchPipeline<'_, '_> {
    /// Prepares the batch for an interest.
    #[inline]
    pub(super) fn begin_interest(&mut self) -> Result<(), Error> {
        self.dispatcher.load += INTEREST_LOAD;
        self.begin_tracking()
    }

    /// Tells the interest trackers of all live items, unless they have been tracking. The stream waits
    /// meanwhile.
    #[inline]
    fn begin_tracking(&mut self) -> Result<(), Error> {
        let Some(launched) = self.launched.as_mut().filter(|launched| !launched.index.tracks_interests)
        else {
            return Ok(());
        };
        launched.index.tracks_interests = true;
        tracing::info!("the first interest has come, so the live items are now put in the catalogue");
        // A shard keeps one snapshot at a time.
        self.dispatcher.await_checkpoint()?;
        self.batch.push_control(Operation::Save);
        let (reply, is_saved) = crossbeam_channel::bounded(1);
        self.expect(OutputKind::Mark(reply), Recipient::default());
        self.send();
        if self.dispatcher.await_writer(&is_saved).is_none() {
            return Err(Error::Failed("the output or the workers have failed".into()));
        }
        self.batch.set_tracked(true);
        for entry in self.dispatcher.fetch_snapshots() {
            if let item @ StateEntry::Item(_) = entry? {
                self.dispatcher.load += item.bytes();
                self.batch.push_control(Operation::Track(item.into()));
                if self.is_full() {
                    self.send();
                }
            }
        }
        Ok(())
    }
}
