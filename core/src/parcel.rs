//! What travels through the dataflow: a batch of records, then its parcel for each shard.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::clock::Clock;
use crate::hash::Draws;
use crate::item::Item;
use crate::record::{Action, Id, Limits};
use crate::sketch::Bucket;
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

/// A set of tables.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct TableSet(SmallVec<[u64; 1]>);

impl TableSet {
    pub(crate) fn contains(&self, table: u16) -> bool {
        self.0.get(usize::from(table / 64)).is_some_and(|word| word >> (table % 64) & 1 == 1)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = u16> {
        (0..).zip(&self.0).flat_map(|(index, &word): (u16, _)| {
            let rests = std::iter::successors(Some(word), |rest| Some(rest & rest.wrapping_sub(1)));
            rests.take_while(|&rest| rest != 0).map(move |rest| 64 * index + rest.trailing_zeros() as u16)
        })
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl FromIterator<u16> for TableSet {
    fn from_iter<I: IntoIterator<Item = u16>>(tables: I) -> Self {
        let mut words = SmallVec::new();
        for table in tables {
            let index = usize::from(table / 64);
            if index >= words.len() {
                words.resize(index + 1, 0);
            }
            words[index] |= 1 << (table % 64);
        }
        Self(words)
    }
}

/// An item for a shard to hold.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Arrival {
    pub(crate) item: Item,
    /// The tick from which it ages.
    pub(crate) tick: i64,
    pub(crate) draws: Draws,
    /// The tables that it enters, on any shard.
    pub(crate) tables: TableSet,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) enum Change {
    Insert(Arrival),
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
