//! A round: some consecutive steps of the stream, and the work that they leave for a shard's threads.

#[cfg(test)]
mod tests;

use std::ops::Range;
use std::sync::Arc;

use crate::base::clock::Clock;
use crate::index::PlacedQuery;
use crate::index::store::{Slot, Version};
use crate::item::Item;
use crate::message::batch::{LogicalTime, StandingId};
use crate::record::Question;
use crate::sketch::Bucket;

/// What the threads do in a round, after its changes to the store. All end one phase before any begins the
/// next.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Phase {
    /// Each thread makes the postings of a share of the new items.
    MakePostings,
    /// Each thread sweeps the lists that it owns, and adds their postings.
    UpdateLists,
    /// Each thread answers a share of the queries, and brings its standing queries up to date.
    Search,
}

impl Phase {
    pub(super) const ALL: [Self; 3] = [Self::MakePostings, Self::UpdateLists, Self::Search];
}

/// A place in a round.
#[derive(Clone, Copy)]
pub(super) struct RoundPlace {
    /// The batch, counted among those that the shard has begun and not finished.
    pub(super) batch: usize,
    pub(super) clock: Clock,
    pub(super) version: Version,
}

/// A search or an audit that has yet to run.
pub(super) struct DeferredSearch {
    pub(super) place: RoundPlace,
    /// The query's number in its batch.
    pub(super) number: u32,
    pub(super) item: Item,
    pub(super) question: Arc<Question>,
    /// A range of [`Round::buckets`], as are the sketches below.
    pub(super) sketch: Range<usize>,
}

/// What a step does that concerns standing queries, apart from the items that are lost by it.
pub(super) enum StandingEvent {
    /// The item in this slot has just been stored or amended.
    Entered(Slot, Range<usize>),
    Added(StandingId, Item, Arc<Question>, Range<usize>),
    Removed(StandingId),
}

/// A logical time at which the answers of standing queries may change.
pub(super) struct Moment {
    /// The place just after all that happens then.
    pub(super) place: RoundPlace,
    pub(super) logical_time: LogicalTime,
    /// A range of [`Round::losses`].
    pub(super) losses: Range<usize>,
    pub(super) event: Option<StandingEvent>,
}

impl Moment {
    /// The standing query that is added at this moment, if one is.
    pub(super) fn added(&self) -> Option<StandingId> {
        if let Some(StandingEvent::Added(standing_id, ..)) = self.event { Some(standing_id) } else { None }
    }
}

/// The searches of a round, and its log for standing queries, each in stream order.
#[derive(Default)]
pub(super) struct Round {
    pub(super) searches: Vec<DeferredSearch>,
    pub(super) audits: Vec<DeferredSearch>,
    /// Empty while the shard has no standing query.
    pub(super) moments: Vec<Moment>,
    pub(super) buckets: Vec<Bucket>,
    /// The slots whose items have lost a copy or changed.
    pub(super) losses: Vec<Slot>,
}

impl Round {
    /// Keeps `sketch` for the rest of the round, and returns its range of `buckets`.
    pub(super) fn keep(&mut self, sketch: &[Bucket]) -> Range<usize> {
        self.buckets.extend_from_slice(sketch);
        self.buckets.len() - sketch.len()..self.buckets.len()
    }

    pub(super) fn placed<'a>(&'a self, query: &'a DeferredSearch) -> PlacedQuery<'a> {
        let DeferredSearch { place: RoundPlace { clock, version, .. }, ref item, ref question, .. } = *query;
        PlacedQuery { item, question, sketch: &self.buckets[query.sketch.clone()], clock, version }
    }

    pub(super) fn clear(&mut self) {
        self.searches.clear();
        self.audits.clear();
        self.moments.clear();
        self.buckets.clear();
        self.losses.clear();
    }
}
