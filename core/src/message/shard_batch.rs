//! One shard's part of a batch.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;
use std::vec;

use serde::{Deserialize, Serialize};

use super::batch::StandingId;
use super::cell_state::CellState;
use super::parcel::ParcelLabel;
use crate::base::clock::Clock;
use crate::base::stats::Stats;
use crate::base::table_set::TableSet;
use crate::index::rank::{RankedList, RemovalCause};
use crate::index::store::saved::SavedItem;
use crate::item::Item;
use crate::item::hashes::ItemHashes;
use crate::record::{Id, Question};
use crate::sketch::Bucket;
use crate::sketch::admission::Arrival;

/// What one record asks of one shard.
#[derive(Debug, Clone, Serialize, Deserialize)]
// A whole word for the tag lets a step be moved in whole words. Reading a field that was written in pieces
// stalls the store's owner until all its earlier writes have reached the cache.
#[repr(u64)]
pub(crate) enum ShardOp {
    Insert(Item, ItemHashes, Arrival),
    /// Update the quality and popularity of the stored item with this item's id, and leave its copies alone.
    Amend(Item),
    /// Drop any item with this id: it was deleted, or replaced by one that entered these `tables`
    /// on other shards.
    Withdraw {
        id: Id,
        tables: TableSet,
        /// `None` if the item was only renewed.
        cause: Option<RemovalCause>,
    },
    /// Count this many items that have entered these `tables` on other shards, and replace none here.
    CountArrivals {
        arrivals: u32,
        tables: TableSet,
    },
    /// Return the item with this id. Here and below, `number` is from [`ParcelLabel::query_number`].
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
    RestoreCells(Box<CellState>),
    /// The stream has reached a place at which the review of the codebook may go on.
    Milestone,
    /// Only the clock has changed.
    Pass,
}

/// One operation of a [`ShardBatch`].
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Step {
    /// The record's position in its batch.
    pub(crate) index: u32,
    /// The clock after the record.
    pub(crate) clock: Clock,
    pub(crate) change: ShardOp,
    /// The range of [`ShardBatch::buckets`] that holds this shard's part of the record's sketch.
    pub(crate) sketch: Range<u32>,
}

impl Step {
    /// The item that the step inserts, if it does.
    pub(crate) fn inserted(&self) -> Option<(&Item, ItemHashes)> {
        if let ShardOp::Insert(item, hashes, _) = &self.change { Some((item, *hashes)) } else { None }
    }
}

/// One shard's part of a batch, in stream order.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct ShardBatch {
    pub(crate) steps: Vec<Step>,
    /// The sketches of all steps, end to end, so that no step needs an allocation for its own.
    pub(crate) buckets: Vec<Bucket>,
    /// The clock after the batch. A shard needs it to expire items on time even if it got no step.
    pub(crate) end: Clock,
    /// The parcel that the steps are from.
    pub label: ParcelLabel,
    /// The requests that the batch's queries sent to this shard. The shard adds them to its stats.
    pub(crate) messages: u64,
    /// Hops in the simulated peer-to-peer network, for the shard's stats. Each query's hops are charged to
    /// one shard, so that they count once.
    pub(crate) hops: u64,
    /// The batch's items that entered no table. Only one shard is told of them, for its stats.
    pub(crate) unindexed: u64,
    /// The time that routing the batch took. It is set for one shard only, which adds it to its stats.
    pub routing: Duration,
}

/// A shard's reply to a direct query, from whatever the shard holds when the query reaches it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ShardReply {
    /// `None` if the shard found nothing.
    pub(crate) list: Option<RankedList>,
    /// Whether the shard is past the query's time, or holds copies that would have expired by then.
    pub(crate) is_stale: bool,
}

impl ShardBatch {
    /// Takes the steps so far as a batch that ends at `end`, and leaves an empty one with room for as many.
    pub(crate) fn take(&mut self, end: Clock) -> Self {
        let (steps, buckets) = (Vec::with_capacity(self.steps.len()), Vec::with_capacity(self.buckets.len()));
        Self { end, ..std::mem::replace(self, Self { steps, buckets, ..Self::default() }) }
    }

    /// Joins a shard's `parts` of all the parcels of one batch, in stream order.
    pub fn join(mut parts: Vec<Self>) -> Self {
        if parts.len() <= 1 {
            return parts.pop().unwrap_or_default();
        }
        let steps = Vec::with_capacity(parts.iter().map(|part| part.steps.len()).sum());
        let mut whole = Self { steps, end: parts[0].end, ..Self::default() };
        let mut rests = Vec::new();
        for mut part in parts {
            whole.messages += part.messages;
            whole.hops += part.hops;
            whole.unindexed += part.unindexed;
            whole.routing += part.routing;
            rests.push((whole.buckets.len() as u32, part.steps.into_iter()));
            whole.buckets.append(&mut part.buckets);
        }
        let head = |(part, (_, rest)): (usize, &(u32, vec::IntoIter<Step>))| {
            Some(Reverse((rest.as_slice().first()?.index, part)))
        };
        let mut heads: BinaryHeap<_> = rests.iter().enumerate().filter_map(head).collect();
        while let Some(Reverse((_, part))) = heads.pop() {
            let (offset, rest) = &mut rests[part];
            let until = heads.peek().map_or(u32::MAX, |&Reverse((index, _))| index);
            let run = rest.as_slice().iter().take_while(|step| step.index < until).count();
            let moved =
                |step: Step| Step { sketch: step.sketch.start + *offset..step.sketch.end + *offset, ..step };
            whole.steps.extend(rest.take(run).map(moved));
            heads.extend(head((part, &rests[part])));
        }
        whole
    }

    /// Adds to `stats` what it has cost to route the batch.
    pub(crate) fn add_costs_to(&self, stats: &mut Stats) {
        stats.messages += self.messages;
        stats.hops += self.hops;
        stats.unindexed += self.unindexed;
        stats.busy += self.routing;
    }

    /// The number of `buckets` that belong to a step already.
    fn assigned_buckets(&self) -> u32 {
        self.steps.last().map_or(0, |step| step.sketch.end)
    }

    /// Whether buckets have been added since the last step.
    pub(crate) fn has_unassigned_buckets(&self) -> bool {
        self.buckets.len() > self.assigned_buckets() as usize
    }

    /// Tells the shard of an item that has entered `tables` elsewhere. If the last step told of others like it,
    /// and its index is at least `merges_from`, that step is moved on to this `position` and stands for them all.
    pub(crate) fn count_arrival(&mut self, position: (u32, Clock), tables: &TableSet, merges_from: u32) {
        match self.steps.last_mut() {
            Some(Step {
                index, clock, change: ShardOp::CountArrivals { arrivals, tables: same }, ..
            }) if *index >= merges_from && same == tables => {
                (*index, *clock) = position;
                *arrivals += 1;
            }
            _ => self.push(position, ShardOp::CountArrivals { arrivals: 1, tables: tables.clone() }),
        }
    }

    /// Adds a step, whose sketch is the buckets added since the last one.
    #[inline(always)]
    pub(crate) fn push(&mut self, (index, clock): (u32, Clock), change: ShardOp) {
        self.steps.push(Step {
            index,
            clock,
            change,
            sketch: self.assigned_buckets()..self.buckets.len() as u32,
        });
    }
}
