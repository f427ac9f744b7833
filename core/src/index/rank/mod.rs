//! Top-m selection: once on each shard, and once more over the shards' lists.

mod hit;
mod meta;
pub(crate) mod near_copies;
mod order;
mod ranking;
mod recency;
mod scorer;
mod selection;
#[cfg(test)]
mod tests;

use std::cmp::Ordering;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub(crate) use self::hit::Hit;
pub use self::meta::Meta;
use self::near_copies::{NearCopy, flood_matches};
pub use self::order::MatchOrder;
pub(crate) use self::order::TieOrder;
pub(crate) use self::ranking::{FloodCheck, Ranking, admits};
pub use self::recency::RecencyRank;
pub(crate) use self::scorer::Scorer;
pub use self::selection::MatchSelection;
use crate::base::clock::Clock;
use crate::base::popularity::Popularity;
use crate::base::score::Score;
use crate::base::time::{Span, Time};
use crate::index::store::LONGEST_CELL;
use crate::item::{Item, ItemData, LONGEST_COPIED_META};
use crate::plan::Plan;
use crate::record::{Id, Limits, Membership, Top};

/// One item of an answer. Better matches sort first.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Match {
    /// The item's id.
    pub id: Id,
    /// The item's similarity to the query. It is an estimate only if the index keeps no content.
    pub score: Score,
    /// The item's time, if it has one.
    pub time: Option<Time>,
    /// The item's `meta`, as a JSON object.
    pub meta: Option<Meta>,
    /// The item's quality. Answers do not show it, so comparisons of matches ignore it.
    pub quality: f32,
    /// The item's popularity. Comparisons of matches ignore it too.
    pub popularity: f32,
    /// `None` unless the query has `recency` or `distinct`.
    details: Option<Box<RankDetails>>,
}

/// What it takes to order and to pick a match, besides its score.
#[derive(Debug, Clone, Serialize, Deserialize)]
struct RankDetails {
    /// The match's rank, with the half-life.
    recency: Option<(RecencyRank, Span)>,
    /// The item, for `distinct`.
    item: Option<Item>,
}

impl Match {
    /// The key by which matches are sorted.
    #[inline]
    pub fn order(&self) -> MatchOrder<&[u8]> {
        self.order_with(self.id.as_bytes())
    }

    #[inline]
    fn order_with<I>(&self, id: I) -> MatchOrder<I> {
        let rank = self.recency().map_or_else(RecencyRank::default, |(rank, _)| rank);
        MatchOrder::new(rank, self.score, self.time.unwrap_or(Time::START), id)
    }

    #[inline]
    fn recency(&self) -> Option<(RecencyRank, Span)> {
        self.details.as_ref()?.recency
    }

    fn item(&self) -> Option<&Item> {
        self.details.as_ref()?.item.as_ref()
    }

    /// Under `recency`, the decayed score at the time `now`.
    #[inline]
    pub fn rank_score(&self, now: Time) -> Option<Score> {
        let (rank, half_life) = self.recency()?;
        // The verdict on a late item has matches from after its time.
        let most = self.score.value().abs();
        Some(Score::new(rank.score_at(now, half_life).clamp(-most, most)))
    }

    /// About the size of the match, written out or in another process.
    pub fn bytes(&self) -> usize {
        size_of::<Self>() + self.id.len() + self.meta.as_ref().map_or(0, Meta::bytes)
    }

    /// The same for a match with `item`.
    pub(crate) fn bytes_of(item: &ItemData) -> usize {
        size_of::<Self>() + item.id().len() + item.meta_bytes()
    }

    /// About the memory that the match takes in a run on this many `processes`, before it is written out.
    pub(crate) fn memory(&self, processes: usize) -> usize {
        let is_copied = |bytes: &usize| *bytes <= LONGEST_COPIED_META || processes > 1;
        let meta = self.meta.as_ref().map(Meta::bytes).filter(is_copied);
        let item = self.item().map(|item| size_of_val(item.words())).filter(|&bytes| bytes <= LONGEST_CELL);
        size_of::<Self>() + self.id.len() + meta.unwrap_or(0) + item.unwrap_or(0)
    }

    /// The match with `item`, which `share` gives to keep if the match needs more than its id and its attributes.
    pub(crate) fn new(
        item: &ItemData,
        share: impl Fn() -> Option<Item>,
        score: Score,
        limits: &Limits,
        plan: &Plan,
        clock: Clock,
    ) -> Self {
        let details = || RankDetails {
            recency: limits
                .recency
                .map(|half_life| (RecencyRank::new(score, clock.birth(item.time()), half_life), half_life)),
            item: limits.distinct.and_then(|_| share()),
        };
        Self {
            details: (limits.recency.is_some() || limits.distinct.is_some()).then(|| details().into()),
            id: item.name().into(),
            score,
            time: item.time().real(),
            meta: Meta::of(item, &share),
            quality: item.quality(),
            popularity: popularity(item, plan, clock) as f32,
        }
    }
}

impl Ord for Match {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        // Most pairs differ in score or time, which are quicker to read than ids.
        let coarse = |found: &Self| found.order_with(());
        coarse(self)
            .cmp(&coarse(other))
            .then_with(|| self.order().cmp(&other.order()))
            .then_with(|| self.meta.as_deref().cmp(&other.meta.as_deref()))
    }
}

impl PartialEq for Match {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Match {}

impl PartialOrd for Match {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// The best matches for one query, from one shard or from all.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct RankedList {
    /// The query's [number](crate::message::parcel::ParcelLabel::query_number) in its batch.
    pub query: u32,
    /// Which matches the query wants.
    pub(crate) selection: MatchSelection,
    /// The matches, best first.
    pub matches: Vec<Match>,
    /// The most bytes that the matches may take.
    pub(crate) room: usize,
    /// Whether the matches would take more than that. There are then none.
    pub is_too_large: bool,
    /// Under `distinct`, the place in the order after which some shard has left out matches, until the list is settled.
    pub(crate) cut: Option<MatchOrder<()>>,
    /// Whether the answer reaches beyond that place, and so may lack some matches.
    pub is_cut_short: bool,
    /// The shards' evidence that the query is in a flood, until the list is settled.
    pub(crate) near_copies: Vec<NearCopy>,
    /// Whether the matches are from a sample of a flood of near copies.
    pub is_in_flood: bool,
    /// The item that was found, if the query is a lookup.
    pub item: Option<Item>,
    /// The time that the shards took, if the query is an audit.
    pub effort: Duration,
    /// The live items that the batch has removed by id, in order, if `query` is [`Self::OF_BATCH`].
    pub removals: Vec<Removal>,
    /// Likewise the ids of the items that have been evicted for lack of memory, if items are put in groups.
    pub(crate) evicted: Vec<Id>,
    /// The group that the item has joined, if the query is its verdict.
    pub membership: Option<Box<Membership>>,
}

impl RankedList {
    /// The number of the list that belongs to no query, and has the batch's removals. Several shards may have
    /// held a removed item, so removals are merged as matches are.
    pub const OF_BATCH: u32 = u32::MAX;

    pub(crate) fn new(query: u32, top: Top, matches: Vec<Match>) -> Self {
        Self {
            query,
            selection: MatchSelection::of_best(top),
            cut: None,
            is_cut_short: false,
            matches,
            room: usize::MAX,
            is_too_large: false,
            near_copies: Vec::new(),
            is_in_flood: false,
            item: None,
            effort: Duration::ZERO,
            removals: Vec::new(),
            evicted: Vec::new(),
            membership: None,
        }
    }

    pub(crate) fn of_batch() -> Self {
        Self::new(Self::OF_BATCH, Top::ALL, Vec::new())
    }

    /// Cuts the list to its best matches, once it has the parts of all shards.
    fn settle(&mut self) {
        if let Some(matches) = flood_matches(&mut std::mem::take(&mut self.near_copies), self.selection.top) {
            (self.matches, self.is_in_flood, self.is_too_large) = (matches, true, false);
        }
        self.matches.sort();
        // An item that collided with the query on two shards comes from both.
        self.matches.dedup_by(|a, b| a.id == b.id);
        self.matches.retain(self.selection.picker());
        if let Some(cut) = self.cut.take() {
            let last = self.matches.get(self.selection.top.get() - 1);
            self.is_cut_short = last.is_none_or(|last| last.order().without_id() > cut);
        }
        self.is_too_large |= self.matches.iter().map(Match::bytes).sum::<usize>() > self.room;
        if self.is_too_large {
            self.matches = Vec::new();
        }
    }
}

/// Why a record removes any live item with its id.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum RemovalCause {
    /// The record is a delete.
    Deleted,
    /// The record is a new item.
    Replaced,
}

/// A live item that a record has removed.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Removal {
    /// The record's position in its batch.
    pub(crate) index: u32,
    /// The item's id.
    pub id: Id,
    /// What the record was.
    pub cause: RemovalCause,
}

/// Joins the shards' lists into one for each query, in the order of the queries.
pub fn merge(mut lists: Vec<RankedList>) -> Vec<RankedList> {
    lists.sort_by_key(|list| list.query);
    lists.dedup_by(|other, list| {
        let same_query = other.query == list.query;
        if same_query {
            list.matches.append(&mut other.matches);
            list.near_copies.append(&mut other.near_copies);
            list.cut = list.cut.into_iter().chain(other.cut).min();
            list.room = list.room.min(other.room);
            list.is_too_large |= other.is_too_large;
            list.item = list.item.take().or(other.item.take());
            list.effort += other.effort;
            list.removals.append(&mut other.removals);
            list.evicted.append(&mut other.evicted);
        }
        same_query
    });
    for list in &mut lists {
        list.removals.sort_by_key(|removal| removal.index);
        list.removals.dedup_by_key(|removal| removal.index);
        list.settle();
    }
    lists
}

/// The item's popularity, decayed to the current tick.
fn popularity(item: &ItemData, plan: &Plan, clock: Clock) -> f64 {
    item.popularity()
        .map_or(0.0, |last| Popularity::at(Some(last), clock.tick(plan.tick), plan.interest_decay))
}
