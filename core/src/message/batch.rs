//! What enters the dataflow: consecutive records of the stream, with their ids and times settled.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::checkpoint::StateEntry;
use super::term_splits::TermSplits;
use crate::base::clock::Clock;
use crate::base::popularity::Popularity;
use crate::base::time::Time;
use crate::item::{OriginalItem, Subject};
use crate::kernels::prefetch;
use crate::record::{Content, Id, Question};
use crate::sketch::admission::Arrival;

/// Identifies a standing query. A query that replaces another gets a new id.
pub type StandingId = u64;

/// Orders what happens within a batch: by the stream's time, and then by the record's position. An expiry
/// that falls between two records has a logical time of its own, which is the same on every shard.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LogicalTime(pub u128);

impl LogicalTime {
    /// The logical time just before any record at `time`.
    pub(crate) fn at(time: Time) -> Self {
        Self(u128::from(time.nanos().abs_diff(i64::MIN)) << 32)
    }

    /// The logical time of the record at `index` in its batch, given the `clock` after that record.
    pub(crate) fn of_record(clock: Clock, index: u32) -> Self {
        Self(Self::at(clock.now()).0 + u128::from(index) + 1)
    }

    /// A logical time after every record of a batch that ends at `clock`.
    pub(crate) fn after_records(clock: Clock) -> Self {
        Self::of_record(clock, u32::MAX - 1)
    }

    /// The stream's time at this logical time.
    pub fn time(self) -> Time {
        Time::from_nanos(i64::MIN.wrapping_add_unsigned((self.0 >> 32) as u64))
    }
}

/// What the interest tracker has decided for one record: its item's new quality and popularity, and whether
/// the item enters the index again.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Renewal {
    pub(crate) quality: f32,
    pub(crate) popularity: Popularity,
    /// `None` leaves the item's copies as they are.
    pub(crate) arrival: Option<Arrival>,
}

/// What a record asks of the dataflow.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Operation {
    /// Index an item. Under `dedup`, answer it first.
    Insert {
        /// The item's content.
        content: Content,
        /// From 0 to 1: the chance that the item enters each table.
        quality: f32,
        /// Whether the item enters every table, whatever its quality, so that a repeat of it is sure to be
        /// seen.
        has_all_copies: bool,
        /// A JSON object, returned with every match.
        meta: Option<Box<str>>,
        /// The popularity of the item that this one replaces. [`Batch::renew`] fills it in.
        popularity: Option<Popularity>,
    },
    /// Remove the item with the record's id.
    Delete,
    /// Count an interest. If that changes anything, [`Batch::renew`] turns it into a `Renew`.
    Interest {
        /// The item, if the interest came with content. It is used if the item has been forgotten.
        original: Option<Arc<OriginalItem>>,
        /// The item's new quality.
        quality: Option<f32>,
    },
    /// Update an item, or index it again, because of an interest.
    Renew {
        /// The item, from the catalogue.
        original: Arc<OriginalItem>,
        /// What changes for the item.
        renewal: Box<Renewal>,
        /// Whether the interest had content, and so counted as an item.
        had_content: bool,
    },
    /// Answer with the live item that has the record's id.
    Lookup,
    /// Answer a query, make it a standing one, or both.
    Search {
        /// What to look for.
        sought: Subject,
        /// Which matches are wanted.
        question: Arc<Question>,
        /// Whether to answer now.
        answer: bool,
        /// If set, the query becomes a standing one, and each later change is reported under this id.
        standing_id: Option<StandingId>,
    },
    /// Answer a query exactly, to measure the recall of the `Search` for the same query that follows.
    Audit(Content, Arc<Question>),
    /// End a standing query.
    RemoveStanding(StandingId),
    /// Have every holder of state take a snapshot.
    Save,
    /// Load one entry of a checkpoint.
    Restore(Box<StateEntry>),
    /// Tell the interest trackers of a live item that came before they began to track.
    Track(Box<StateEntry>),
    /// Only move the clock.
    Pass,
}

impl Operation {
    /// Whether the operation adds one to the clock's count of items.
    pub(crate) fn counts_as_item(&self) -> bool {
        matches!(
            self,
            Self::Insert { .. }
                | Self::Interest { original: Some(_), .. }
                | Self::Renew { had_content: true, .. }
        )
    }
}

/// One record of a batch.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct BatchRecord {
    pub(crate) id: Id,
    /// The record's own time, which for a late record is behind the clock. [`Time::START`] if it has none.
    pub(crate) time: Time,
    pub(crate) operation: Operation,
}

impl BatchRecord {
    /// The id of the item that the record may put in the index.
    fn stored_id(&self) -> Option<&str> {
        match &self.operation {
            Operation::Insert { .. } | Operation::Interest { .. } | Operation::Renew { .. } => Some(&self.id),
            Operation::Restore(state_entry) => match &**state_entry {
                StateEntry::Item(saved) => Some(saved.item.name()),
                _ => None,
            },
            _ => None,
        }
    }

    /// Moves `clock` past this record.
    fn advance(&self, clock: &mut Clock) {
        match &self.operation {
            Operation::Search { question, .. } | Operation::Audit(_, question) if question.is_passive => {}
            _ => clock.advance(self.time),
        }
        if self.operation.counts_as_item() {
            clock.count_item();
        }
        if matches!(
            self.operation,
            Operation::Insert { .. } | Operation::Interest { .. } | Operation::Renew { .. }
        ) {
            clock.count_arrival();
        }
    }
}

/// Consecutive records of the stream. Answers do not depend on where the stream is cut into batches.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Batch {
    /// The clock before the first record.
    pub(crate) start: Clock,
    end: Clock,
    pub(crate) records: Vec<BatchRecord>,
    /// The greatest id that any item of the stream has had, by length and then by bytes.
    greatest_id: Id,
    /// For each record, whether its id became the greatest. Such an item replaces none. That holds for every
    /// item if ids are counters, positions or times.
    pub(crate) has_new_id: Vec<bool>,
    /// The terms whose lists are split, if the shards hold items by their terms.
    pub(crate) term_splits: Option<Arc<TermSplits>>,
    /// Whether the stream has had a standing query.
    pub(crate) has_standing: bool,
    /// Whether the interest trackers are to pass over the batch, because the stream has had no interest yet.
    pub is_untracked: bool,
}

impl Batch {
    /// An empty batch that continues a stream from `clock`. All the items that the stream has left in the
    /// index must be restored through this batch or its successors.
    pub fn after(clock: Clock) -> Self {
        Self { start: clock, end: clock, ..Self::default() }
    }

    /// Appends the next record of the stream, and returns its logical time.
    pub fn push(&mut self, id: Id, time: Time, operation: Operation) -> LogicalTime {
        self.has_standing |= matches!(operation, Operation::Search { standing_id: Some(_), .. });
        let record = BatchRecord { id, time, operation };
        record.advance(&mut self.end);
        let greatest = (self.greatest_id.len(), self.greatest_id.as_str());
        let new_id = record.stored_id().filter(|&id| (id.len(), id) > greatest);
        self.has_new_id.push(new_id.is_some());
        if let Some(id) = new_id {
            self.greatest_id = id.into();
        }
        self.records.push(record);
        LogicalTime::of_record(self.end, self.records.len() as u32 - 1)
    }

    /// The clock after the last record.
    pub fn clock(&self) -> Clock {
        self.end
    }

    /// Takes the records so far as a batch, and leaves an empty batch that continues from them. `None` if
    /// there are no records.
    pub fn take(&mut self) -> Option<Self> {
        if self.records.is_empty() {
            return None;
        }
        let next = Self {
            records: Vec::with_capacity(self.records.len()),
            greatest_id: self.greatest_id.clone(),
            has_new_id: Vec::with_capacity(self.records.len()),
            has_standing: self.has_standing,
            is_untracked: self.is_untracked,
            ..Self::after(self.end)
        };
        Some(std::mem::replace(self, next))
    }

    /// Applies the interest tracker's decision for the record at `index`. `original` is the record's item,
    /// from the catalogue.
    pub fn renew(&mut self, index: u32, renewal: Renewal, original: Arc<OriginalItem>) {
        match &mut self.records[index as usize].operation {
            Operation::Insert { popularity, .. } => *popularity = Some(renewal.popularity),
            interest => {
                *interest = Operation::Renew {
                    original,
                    renewal: renewal.into(),
                    had_content: interest.counts_as_item(),
                }
            }
        }
    }

    /// Prefetches the contents of the records shortly after `index`. Another thread wrote them, so they are
    /// not in this core's cache.
    pub(crate) fn prefetch_after(&self, index: u32) {
        let ahead =
            |distance: usize| self.records.get(index as usize + distance).map(|record| &record.operation);
        match ahead(2) {
            Some(Operation::Insert { content, .. }) => content.prefetch(),
            Some(Operation::Restore(state_entry)) => {
                if let StateEntry::Item(saved) = &**state_entry {
                    saved.item.prefetch();
                }
                if let Some(Operation::Restore(later)) = ahead(6) {
                    prefetch(&**later);
                }
            }
            _ => {}
        }
    }

    /// Each record with its index and the clock after it.
    pub(crate) fn steps(&self) -> impl Iterator<Item = (u32, Clock, &BatchRecord)> {
        (0..).zip(&self.records).scan(self.start, |clock, (index, record)| {
            record.advance(clock);
            Some((index, *clock, record))
        })
    }
}
