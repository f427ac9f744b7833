//! Gives a held record its place in the batch. This is all that the sequencer does for most records.

use streamlsh_connectors::record::head::{ItemTraits, RecordClass};

use super::SearchPipeline;
use crate::Error;
use crate::intake::validator::HeldRecord;
use crate::search::parcel::RecordOrder;

impl SearchPipeline<'_, '_> {
    /// Orders the process that holds `record` to take it into the stream.
    #[inline(always)]
    pub(super) fn order_held(&mut self, record: HeldRecord) -> Result<(), Error> {
        let HeldRecord { source, process, slot, class, id_rank, time } = record;
        self.begin_change();
        let traits = match class {
            RecordClass::Item(traits) => {
                self.total_quality += f64::from(traits.quality);
                Some(traits)
            }
            RecordClass::Interest(traits) => self.begin_interest().map(|()| traits)?,
            RecordClass::Tokens(_) => unreachable!("only the sources of `follow` have tokens"),
        };
        if let Some(ItemTraits { id_bytes, meta_bytes, .. }) = traits {
            self.answers.note_item(id_bytes.into(), meta_bytes as usize);
        }
        let mut audit = None;
        if self.dedup.is_some() {
            let limits = self.verdict_limits;
            self.note_heading(source);
            self.count_answer(limits, false);
            if let Some(weight) = self.pick_audit(id_rank, limits) {
                audit = Some(Box::new((self.batch.batch_mut().reserve_audit(time), weight)));
            }
        }
        let place = self.batch.batch_mut().reserve(id_rank, time, traits.is_some());
        self.parcels.order(process, RecordOrder { slot, place, time, audit });
        Ok(())
    }
}
