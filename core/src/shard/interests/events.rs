//! Turns a batch into events for the interest trackers, each of which owns a share of the ids.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::base::clock::Clock;
use crate::base::hash;
use crate::item::{OriginalItem, Subject};
use crate::message::batch::{Batch, Operation, PlacedRecord, Reindexed};
use crate::message::checkpoint::StateEntry;
use crate::plan::{ExpiryCause, Plan};
use crate::record::Id;

/// The operations that matter to a tracker. The `f32` of an insert or an interest is a quality.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) enum InterestEventKind {
    Insert { original: Arc<OriginalItem>, quality: f32, has_all_copies: bool },
    Delete,
    Interest(Option<Arc<OriginalItem>>, Option<f32>),
    Save,
    Restore(Box<StateEntry>),
    Reindex(Box<Reindexed>),
}

/// Where a record waits for the tracker's decision.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct RecordAddress {
    /// The record's index in its batch.
    pub index: u32,
    /// The worker that has the record's parcel.
    pub worker: u32,
}

/// A record of a batch, reduced to what the tracker of its id needs.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct InterestEvent {
    /// Where the record is. Events are applied in this order.
    pub address: RecordAddress,
    pub(super) clock: Clock,
    pub(super) id: Id,
    pub(super) event: InterestEventKind,
}

/// Splits `batch`, which `worker` has, into a list of events for each tracker, in stream order. Some policies
/// use only the first tracker, and then there is only one list.
pub fn interest_events(batch: &Batch, plan: &Plan, worker: u32, trackers: usize) -> Vec<Vec<InterestEvent>> {
    if batch.is_untracked {
        return Vec::new();
    }
    // If arrivals evict other items, a single tracker must see them all.
    let trackers = if matches!(plan.retention.cause(), ExpiryCause::FullTable | ExpiryCause::FullBucket(_)) {
        1
    } else {
        trackers
    };
    let mut by_tracker = vec![Vec::new(); trackers];
    for PlacedRecord { index, clock, record, .. } in batch.steps() {
        let address = RecordAddress { index, worker };
        let mut id = record.id.clone();
        let event = match &record.operation {
            Operation::Insert { content, quality, has_all_copies, meta, .. } => InterestEventKind::Insert {
                original: OriginalItem {
                    content: Subject::Content(content.clone()),
                    meta: meta.clone(),
                    time: record.time,
                }
                .into(),
                quality: *quality,
                has_all_copies: *has_all_copies,
            },
            Operation::Delete => InterestEventKind::Delete,
            Operation::Interest { original, quality } => {
                InterestEventKind::Interest(original.clone(), *quality)
            }
            Operation::Restore(state_entry) | Operation::Track(state_entry) => {
                id = match &**state_entry {
                    StateEntry::Account(id, _) => id.clone(),
                    StateEntry::Item(saved) => saved.item.name().into(),
                    _ => continue,
                };
                InterestEventKind::Restore(state_entry.clone())
            }
            Operation::Reindex(reindexed) => {
                id = reindexed.item.name().into();
                InterestEventKind::Reindex(reindexed.clone())
            }
            Operation::Save => {
                let save = InterestEvent { address, clock, id, event: InterestEventKind::Save };
                for events in &mut by_tracker {
                    events.push(save.clone());
                }
                continue;
            }
            _ => continue,
        };
        by_tracker[hash::share_of(&id, trackers)].push(InterestEvent { address, clock, id, event });
    }
    by_tracker
}
