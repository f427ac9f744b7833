//! What travels through the dataflow: a batch of records, then its parcel for each shard.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::clock::Clock;
use crate::hash::Draws;
use crate::item::Item;
use crate::record::{Action, Id, Limits};
use crate::sketch::Bucket;
use crate::table_set::TableSet;
use crate::time::Time;

/// A record with its id and time settled.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Record {
    /// The id of the item or query.
    pub id: Id,
    /// Its own time, which for a late record is behind the clock. [`Time::START`] if it has none.
    pub time: Time,
    /// What it asks for.
    pub action: Action,
}

impl Record {
    /// Moves `clock` past this record.
    pub(crate) fn advance(&self, clock: &mut Clock) {
        clock.advance(self.time);
        if matches!(self.action, Action::Insert { .. }) {
            clock.count_item();
        }
    }
}

/// Consecutive records of the stream. Where a batch ends never shows in an answer.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Batch {
    pub(crate) start: Clock,
    end: Clock,
    pub(crate) records: Vec<Record>,
}

impl Batch {
    /// Appends the next record of the stream.
    pub fn push(&mut self, record: Record) {
        record.advance(&mut self.end);
        self.records.push(record);
    }

    /// The clock after the last record.
    pub fn clock(&self) -> Clock {
        self.end
    }

    /// Moves the clock for a record that no shard needs to see. The batch must be empty.
    pub fn skip_to(&mut self, time: Time) {
        debug_assert!(self.records.is_empty());
        self.end.advance(time);
        self.start = self.end;
    }

    /// Takes the records so far, if any, and leaves the batch that follows them.
    pub fn take(&mut self) -> Option<Self> {
        let next = |end, capacity| Self { start: end, end, records: Vec::with_capacity(capacity) };
        (!self.records.is_empty()).then(|| std::mem::replace(self, next(self.end, self.records.len())))
    }
}

/// How an item enters the index.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Arrival {
    pub(crate) time: Time,
    /// The tick from which it ages.
    pub(crate) tick: i64,
    pub(crate) draws: Draws,
    /// The tables that it enters, on any shard.
    pub(crate) tables: TableSet,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) enum Change {
    Insert(Item, Arrival),
    /// Drop any item with this id: it was deleted, or replaced by one that entered these `tables`
    /// on other shards.
    Withdraw {
        id: Id,
        tables: TableSet,
    },
    Search {
        number: u32,
        query: Item,
        limits: Limits,
    },
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Step {
    pub(crate) clock: Clock,
    pub(crate) change: Change,
    /// Where in the parcel's `buckets` this shard's part of the sketch is.
    pub(crate) sketch: Range<u32>,
}

/// One shard's part of a batch, in stream order.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Parcel {
    pub(crate) steps: Vec<Step>,
    /// All steps' sketches, end to end, so that a copy costs no allocation.
    pub(crate) buckets: Vec<Bucket>,
    /// The clock after the batch. Shards that got no step must still forget on time.
    pub(crate) end: Clock,
}

impl Parcel {
    fn claimed_buckets(&self) -> u32 {
        self.steps.last().map_or(0, |step| step.sketch.end)
    }

    /// Whether buckets have been added since the last step.
    pub(crate) fn has_loose_buckets(&self) -> bool {
        self.buckets.len() > self.claimed_buckets() as usize
    }

    /// Adds a step, whose sketch is the buckets added since the last one.
    pub(crate) fn push(&mut self, clock: Clock, change: Change) {
        self.steps.push(Step { clock, change, sketch: self.claimed_buckets()..self.buckets.len() as u32 });
    }
}
