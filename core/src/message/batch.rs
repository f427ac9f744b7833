//! What enters the dataflow: consecutive records of the stream, with their ids and times settled.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::checkpoint::StateEntry;
use super::parcel::{IdRank, ParcelLabel, RecordPlace};
use super::term_splits::TermSplits;
use crate::base::clock::Clock;
use crate::base::popularity::Popularity;
use crate::base::time::Time;
use crate::item::{Item, OriginalItem, Subject};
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

/// An item of a checkpoint, and how it enters an index with another plan.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Reindexed {
    pub(crate) item: Item,
    pub(crate) arrival: Arrival,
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
    /// Answer a query whose content is the item that a `Lookup` of the previous batch has found.
    /// [`Batch::resolve_likes`] turns it into a `Search`. If it does not, the query has no matches.
    SearchLike {
        /// The lookup's position among the queries of its parcel.
        lookup: u32,
        /// Which matches are wanted.
        question: Arc<Question>,
    },
    /// Answer a query exactly, to measure the recall of the `Search` for the same query that follows.
    Audit(Content, Arc<Question>),
    /// End a standing query.
    RemoveStanding(StandingId),
    /// Have every holder of state take a snapshot.
    Save,
    /// Load one entry of a checkpoint.
    Restore(Box<StateEntry>),
    /// Index anew an item of a checkpoint that has another plan.
    Reindex(Box<Reindexed>),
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
            Operation::Reindex(reindexed) => Some(reindexed.item.name()),
            _ => None,
        }
    }

    /// Moves `clock` past this record.
    fn advance(&self, clock: &mut Clock) {
        match &self.operation {
            Operation::Search { question, .. }
            | Operation::SearchLike { question, .. }
            | Operation::Audit(_, question)
                if question.is_passive => {}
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

/// Where a parcel's records go on after some that are in other parcels.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
struct Gap {
    /// The position in the parcel of the first record after the gap.
    record: u32,
    /// That record's index in the batch, and the clock before it.
    index: u32,
    before: Clock,
}

/// Consecutive records of the stream, or one [parcel](super::parcel) of them. Answers depend neither on where
/// the stream is cut into batches, nor on how those are divided.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Batch {
    /// The clock before the first record of the whole batch, and after its last.
    start: Clock,
    end: Clock,
    /// The number of records in the whole batch.
    length: u32,
    pub(crate) records: Vec<BatchRecord>,
    gaps: Vec<Gap>,
    /// The index after that of the last of `records`.
    next_index: u32,
    /// The greatest rank of any id that an item of the stream has had.
    greatest_rank: IdRank,
    /// For each record, whether no item has had its id. Such an item replaces none.
    pub(crate) has_new_id: Vec<bool>,
    /// Which parcel of the batch this is.
    pub label: ParcelLabel,
    /// The terms whose lists are split, if the shards hold items by their terms.
    pub term_splits: Option<Arc<TermSplits>>,
    /// Whether the stream has had a standing query.
    pub(crate) has_standing: bool,
    /// Whether the interest trackers are to pass over the batch, because the stream has had no interest yet.
    pub is_untracked: bool,
    /// Whether a shard may put off making its map of ids until it needs one, and then pause for that.
    pub may_defer_ids: bool,
}

/// A record of a parcel, with its place in the stream.
pub(crate) struct PlacedRecord<'a> {
    pub(crate) index: u32,
    /// The clock before the record, and after it.
    pub(crate) before: Clock,
    pub(crate) clock: Clock,
    pub(crate) record: &'a BatchRecord,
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
        let place = self.next_place(record.stored_id().map(IdRank::of).unwrap_or_default());
        record.advance(&mut self.end);
        self.append(place, record);
        LogicalTime::of_record(self.end, place.index)
    }

    /// Gives the next place in the stream to an insert or an interest that another parcel will carry. It
    /// `is_item` if it has content.
    #[inline]
    pub fn reserve(&mut self, rank: IdRank, time: Time, is_item: bool) -> RecordPlace {
        let place = self.next_place(rank);
        self.end.advance(time);
        if is_item {
            self.end.count_item();
        }
        self.end.count_arrival();
        place
    }

    /// Gives the next place to an audit at this `time` that another parcel will carry.
    pub fn reserve_audit(&mut self, time: Time) -> RecordPlace {
        let place = self.next_place(IdRank::default());
        self.end.advance(time);
        place
    }

    #[inline]
    fn next_place(&mut self, rank: IdRank) -> RecordPlace {
        let place =
            RecordPlace { index: self.length, before: self.end, has_new_id: rank > self.greatest_rank };
        self.length += 1;
        self.greatest_rank = self.greatest_rank.max(rank);
        place
    }

    /// An empty parcel of this batch, which must be complete, with room for that many `records`.
    pub fn new_parcel(&self, records: usize) -> Self {
        Self {
            records: Vec::with_capacity(records),
            has_new_id: Vec::with_capacity(records),
            length: self.length,
            end: self.end,
            has_standing: self.has_standing,
            is_untracked: self.is_untracked,
            may_defer_ids: self.may_defer_ids,
            ..Self::after(self.start)
        }
    }

    /// Appends a record to a parcel, at the `place` that was reserved for it. Returns its logical time.
    pub fn put(&mut self, place: RecordPlace, id: Id, time: Time, operation: Operation) -> LogicalTime {
        let (record, mut clock) = (BatchRecord { id, time, operation }, place.before);
        record.advance(&mut clock);
        self.append(place, record);
        LogicalTime::of_record(clock, place.index)
    }

    #[inline]
    fn append(&mut self, RecordPlace { index, before, has_new_id }: RecordPlace, record: BatchRecord) {
        if std::mem::replace(&mut self.next_index, index + 1) != index {
            self.gaps.push(Gap { record: self.records.len() as u32, index, before });
        }
        self.has_new_id.push(has_new_id);
        self.records.push(record);
    }

    /// Whether this parcel has no record. The batch may have others.
    pub fn is_empty(&self) -> bool {
        self.records.is_empty()
    }

    /// The logical time of the last record of the whole batch so far, or the earliest if it has none.
    #[inline]
    pub fn logical_time(&self) -> LogicalTime {
        self.length.checked_sub(1).map_or(LogicalTime(0), |index| LogicalTime::of_record(self.end, index))
    }

    /// The clock after the last record.
    pub fn clock(&self) -> Clock {
        self.end
    }

    /// Takes the records so far as a batch, and leaves an empty batch that continues from them. `None` if no
    /// record has been pushed, and no place reserved.
    pub fn take(&mut self) -> Option<Self> {
        if self.length == 0 {
            return None;
        }
        let next = Self {
            start: self.end,
            length: 0,
            greatest_rank: self.greatest_rank,
            ..self.new_parcel(self.records.len())
        };
        Some(std::mem::replace(self, next))
    }

    /// The position among `records` of the record with this `index` in the batch, if this parcel has it.
    pub fn position_of(&self, index: u32) -> Option<usize> {
        let next_gap = self.gaps.partition_point(|gap| gap.index <= index);
        let position = match next_gap.checked_sub(1).map(|last| self.gaps[last]) {
            Some(gap) => gap.record + (index - gap.index),
            None => index,
        };
        let end = self.gaps.get(next_gap).map_or(self.records.len(), |gap| gap.record as usize);
        Some(position as usize).filter(|&position| position < end)
    }

    /// Applies the interest tracker's decision for the record at this `position` of the parcel. `original` is
    /// the record's item, from the catalogue.
    pub fn renew(&mut self, position: usize, renewal: Renewal, original: Arc<OriginalItem>) {
        match &mut self.records[position].operation {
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

    /// Gives each [`Operation::SearchLike`] the item that its lookup has `found`.
    pub fn resolve_likes(&mut self, mut found: impl FnMut(u32) -> Option<Item>) {
        for BatchRecord { operation, .. } in &mut self.records {
            if let Operation::SearchLike { lookup, question } = operation
                && let Some(item) = found(*lookup)
            {
                let (sought, question) = (Subject::Item(item), Arc::clone(question));
                *operation = Operation::Search { sought, question, answer: true, standing_id: None };
            }
        }
    }

    /// Prefetches the contents of the records shortly after this `position`. Another thread wrote them, so
    /// they are not in this core's cache.
    pub(crate) fn prefetch_after(&self, position: usize) {
        let ahead = |distance: usize| self.records.get(position + distance).map(|record| &record.operation);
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

    /// The parcel's records, in order.
    pub(crate) fn steps(&self) -> impl Iterator<Item = PlacedRecord<'_>> {
        let (mut gaps, mut next_index, mut clock) = (self.gaps.iter().peekable(), 0, self.start);
        (0..).zip(&self.records).map(move |(position, record)| {
            if let Some(gap) = gaps.next_if(|gap| gap.record == position) {
                (next_index, clock) = (gap.index, gap.before);
            }
            let (index, before) = (next_index, clock);
            next_index += 1;
            record.advance(&mut clock);
            PlacedRecord { index, before, clock, record }
        })
    }
}
