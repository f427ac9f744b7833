//! One shard's part of a batch.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::batch::StandingId;
use crate::base::clock::Clock;
use crate::base::table_set::TableSet;
use crate::index::rank::RankedList;
use crate::index::store::saved::SavedItem;
use crate::item::Item;
use crate::record::{Id, Question};
use crate::sketch::Bucket;
use crate::sketch::admission::Arrival;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) enum ShardOp {
    Insert(Item, Arrival),
    /// Give the item with this one's id its quality and popularity, and leave its copies be.
    Amend(Item),
    /// Drop any item with this id: it was deleted, or replaced by one that entered these `tables`
    /// on other shards.
    Withdraw {
        id: Id,
        tables: TableSet,
    },
    /// `number` counts the lookups and searches of the batch.
    Lookup {
        number: u32,
        id: Id,
    },
    Search {
        number: u32,
        query: Item,
        question: Arc<Question>,
    },
    Audit {
        number: u32,
        query: Item,
        question: Arc<Question>,
    },
    AddStanding {
        standing_id: StandingId,
        query: Item,
        question: Arc<Question>,
    },
    RemoveStanding(StandingId),
    Save,
    Restore(Box<SavedItem>),
    /// Only the clock has changed.
    Pass,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Step {
    /// The record's position in its batch.
    pub(crate) index: u32,
    pub(crate) clock: Clock,
    pub(crate) change: ShardOp,
    /// Where in the parcel's `buckets` this shard's part of the sketch is.
    pub(crate) sketch: Range<u32>,
}

/// One shard's part of a batch, in stream order.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct ShardBatch {
    pub(crate) steps: Vec<Step>,
    /// All steps' sketches, end to end, so that a copy costs no allocation.
    pub(crate) buckets: Vec<Bucket>,
    /// The clock after the batch. Shards that got no step must still forget on time.
    pub(crate) end: Clock,
    /// What its queries have cost, for the shard to add up.
    pub(crate) messages: u64,
    pub(crate) hops: u64,
    /// The time that routing took, for one shard to add up.
    pub routing: Duration,
}

/// What a shard has for a query, as it stands.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ShardReply {
    pub(crate) list: Option<RankedList>,
    /// Whether it is past the query's time, or holds copies that would have expired by then.
    pub(crate) is_stale: bool,
}

impl ShardBatch {
    /// Closes the parcel at `end`, and leaves an empty one with room for as much.
    pub(crate) fn take(&mut self, end: Clock) -> Self {
        let (steps, buckets) = (Vec::with_capacity(self.steps.len()), Vec::with_capacity(self.buckets.len()));
        Self { end, ..std::mem::replace(self, Self { steps, buckets, ..Self::default() }) }
    }

    fn assigned_buckets(&self) -> u32 {
        self.steps.last().map_or(0, |step| step.sketch.end)
    }

    /// Whether buckets have been added since the last step.
    pub(crate) fn has_unassigned_buckets(&self) -> bool {
        self.buckets.len() > self.assigned_buckets() as usize
    }

    /// Adds a step, whose sketch is the buckets added since the last one.
    pub(crate) fn push(&mut self, (index, clock): (u32, Clock), change: ShardOp) {
        self.steps.push(Step {
            index,
            clock,
            change,
            sketch: self.assigned_buckets()..self.buckets.len() as u32,
        });
    }
}
