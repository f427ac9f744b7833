//! One shard's search for one query.

mod floods;

use std::collections::BinaryHeap;

pub(crate) use self::floods::FloodCheck;
use super::near_copies::NearCopy;
use super::{Hit, Match, MatchOrder, MatchSelection, RankedList, RecencyRank, Scorer, popularity};
use crate::base::clock::Clock;
use crate::base::score::{Metric, Score};
use crate::base::time::Time;
use crate::index::retention::Policy;
use crate::index::store::{Slot, StoreView};
use crate::item::ItemData;
use crate::item::signature::Allowance;
use crate::plan::Plan;
use crate::record::Question;
use crate::sketch::model::Model;

/// Under `distinct`, a search begins with room for this many times the hits that it needs, and takes this many times
/// more whenever too few of them are distinct.
const DEEPENING: usize = 4;

/// Other shards' matches may make repeats of a shard's own. So each lists this many distinct ones for every match
/// that is wanted, and for a few more.
const SPARES_PER_MATCH: usize = 4;
const SPARE_MATCHES: usize = 4;

/// One shard's search for one query: scores candidates, applies the radii and keeps the best.
pub(crate) struct Ranking<'a> {
    /// The items as they are at the query's place in the stream.
    store: StoreView<'a>,
    query: &'a ItemData,
    scorer: Scorer<'a>,
    question: &'a Question,
    /// The time from which ages are measured. Later items are not matches.
    query_time: Time,
    plan: &'a Plan,
    metric: Metric,
    /// Set if the items are signatures.
    allowance: Option<Allowance>,
    /// The stream's clock, or for a query that is ahead of it, that clock as it will read then.
    clock: Clock,
    /// Set for a query that is ahead of the stream's clock, and so meets items that will have expired by its
    /// time.
    retention: Option<&'a dyn Policy>,
    least_score: Score,
    most_score: Score,
    /// The most hits that are kept.
    capacity: usize,
    /// Under `distinct`, the last hit of a finished search that may have left others out.
    cut: Option<MatchOrder<()>>,
    floor: f64,
    depth: f64,
    is_audit: bool,
    /// The best hits so far, with the worst of them on top.
    best: BinaryHeap<Hit<'a>>,
    /// The representatives that were offered, each with its closeness. Their groups are yet to be expanded.
    representatives: Vec<(&'a ItemData, f64)>,
    /// This shard's evidence that the query is in a flood.
    near_copies: Vec<NearCopy>,
    /// Whether that evidence is enough by itself.
    is_in_flood: bool,
    /// The check for a flood, if it has been put off.
    flood_check: Option<&'a dyn FloodCheck>,
}

impl<'a> Ranking<'a> {
    pub(crate) fn new(
        query: &'a ItemData,
        question: &'a Question,
        model: &'a Model,
        store: StoreView<'a>,
        mut clock: Clock,
    ) -> Self {
        let (plan, metric) = (&model.plan, model.plan.metric);
        let query_time = if question.is_current { clock.now() } else { query.time() };
        clock.advance(query_time);
        let least_score = question.limits.least_score();
        let floor = metric.least_closeness(least_score);
        Self {
            store,
            query,
            scorer: Scorer::new(query, metric, model.kernels),
            question,
            query_time,
            plan,
            metric,
            allowance: model.allowance,
            clock,
            retention: None,
            least_score,
            most_score: question.limits.most_score(),
            capacity: question
                .limits
                .top
                .get()
                .saturating_mul(question.limits.distinct.map_or(1, |_| DEEPENING)),
            cut: None,
            floor,
            depth: plan.depth(question.limits.top, clock),
            is_audit: false,
            best: BinaryHeap::new(),
            representatives: Vec::new(),
            near_copies: Vec::new(),
            is_in_flood: false,
            flood_check: None,
        }
    }

    /// A new search for the same query, which wants only the items that are at least this close.
    pub(crate) fn restarted_from(&self, floor: f64) -> Self {
        Self {
            scorer: self.scorer.clone(),
            floor,
            best: BinaryHeap::new(),
            representatives: Vec::new(),
            near_copies: Vec::new(),
            is_in_flood: false,
            flood_check: None,
            ..*self
        }
    }

    /// Takes the hits so far as matches, in no particular order, and goes on from this `floor`.
    pub(crate) fn drain_matches(&mut self, floor: f64) -> impl Iterator<Item = Match> {
        self.floor = floor;
        let (store, limits, plan, clock) = (self.store, &self.question.limits, self.plan, self.clock);
        self.best
            .drain()
            .map(move |hit| Match::new(hit.item, || store.share(hit.slot), hit.score, limits, plan, clock))
    }

    /// Leaves out the items that `policy` finds too old at the query's time, if that is ahead of
    /// `clock`.
    pub(crate) fn ahead_of(self, clock: Clock, policy: &'a dyn Policy) -> Self {
        Self { retention: (self.query_time > clock.now()).then_some(policy), ..self }
    }

    pub(crate) fn store(&self) -> StoreView<'a> {
        self.store
    }

    /// Makes this the search of an item among standing queries. A term search is then exact, whatever the plan's
    /// depth.
    pub(crate) fn reversed(self) -> Self {
        Self { depth: 1.0, scorer: self.scorer.reversed(), ..self }
    }

    /// Makes the search as thorough as its finder can be.
    pub(crate) fn for_audit(self) -> Self {
        Self { is_audit: true, depth: 1.0, ..self }
    }

    pub(crate) fn is_audit(&self) -> bool {
        self.is_audit
    }

    /// Whether any hit scores as well as a pair with this `closeness` does.
    pub(crate) fn has_hit_from(&self, closeness: f64) -> bool {
        self.best.iter().any(|hit| hit.score >= self.metric.score(closeness))
    }

    /// The floor that the search began with.
    pub(crate) fn least_closeness(&self) -> f64 {
        self.metric.least_closeness(self.least_score)
    }

    pub(crate) fn question(&self) -> &'a Question {
        self.question
    }

    pub(crate) fn plan(&self) -> &'a Plan {
        self.plan
    }

    /// The depth of a term search for this query. At 1 the search is exact.
    pub(crate) fn depth(&self) -> f64 {
        self.depth
    }

    /// Whether the stream is still so short that every item is to be scored.
    pub(crate) fn is_of_small_stream(&self) -> bool {
        self.plan.is_small(self.clock)
    }

    /// The most hits that the search keeps.
    pub(crate) fn top(&self) -> usize {
        self.capacity
    }

    pub(crate) fn query(&self) -> &'a ItemData {
        self.query
    }

    /// The closeness below which no item can enter the answer any more. It only rises during a search.
    #[inline]
    pub(crate) fn floor(&self) -> f64 {
        self.floor
    }

    /// Whether an item that shares no term with the query could still enter the answer.
    pub(crate) fn wants_disjoint_items(&self) -> bool {
        self.metric == Metric::Angular && self.floor <= 0.0
    }

    /// The closeness of `item`, or `None` if it is below the floor or cannot be a match at all.
    #[inline]
    pub(crate) fn closeness(&self, item: &ItemData) -> Option<f64> {
        let Some(allowance) = self.allowance else { return self.scorer.closeness(item, self.floor) };
        let closeness = allowance.closeness(self.scorer.closeness(item, 0.0)?, self.least_score.value());
        Some(closeness).filter(|&closeness| closeness >= self.floor)
    }

    /// Scores the `item` in `slot` and offers it.
    #[inline]
    fn consider(&mut self, slot: Slot, item: &'a ItemData) {
        if let Some(closeness) = self.closeness(item) {
            self.offer(slot, item, closeness);
        }
    }

    /// Scores and offers the item in `slot`, if there is one.
    pub(crate) fn consider_slot(&mut self, slot: Slot) {
        if let Some(item) = self.store.get(slot) {
            self.consider(slot, item);
        }
    }

    /// Scores and offers the live items among `slots`. Returns their number.
    #[inline]
    pub(crate) fn consider_each(&mut self, slots: &[Slot]) -> usize {
        let mut scored = 0;
        self.store.visit(slots, |at, item| {
            scored += 1;
            self.consider(slots[at], item);
        });
        scored
    }

    /// Scores and offers every item. Returns their number.
    pub(crate) fn consider_all(&mut self) -> usize {
        self.store.listed().map(|(slot, item)| self.consider(slot, item)).count()
    }

    #[inline]
    fn hit(&self, slot: Slot, item: &'a ItemData, closeness: f64) -> Hit<'a> {
        let score = self.metric.score(closeness);
        let rank = |half_life| RecencyRank::new(score, self.clock.birth(item.time()), half_life);
        Hit { rank: self.question.limits.recency.map(rank).unwrap_or_default(), score, closeness, slot, item }
    }

    /// Keeps `item` if the question admits it and it is among the best so far, and returns whether it did. No item
    /// may be offered twice.
    pub(crate) fn offer(&mut self, slot: Slot, item: &'a ItemData, closeness: f64) -> bool {
        if item.is_representative() {
            self.representatives.push((item, closeness));
            return false;
        }
        let hit = self.hit(slot, item, closeness);
        if !self.is_within_radii(hit.score)
            || !self.would_rank(&hit)
            || (self.plan.is_scoped && !item.shares_scope(self.query))
            || !admits(self.question, item, self.query_time, self.plan, self.clock)
            || self.retention.is_some_and(|policy| policy.is_too_old(slot, self.clock))
        {
            return false;
        }
        if !self.is_full() {
            self.best.push(hit);
        } else if let Some(mut worst) = self.best.peek_mut() {
            *worst = hit;
        }
        if self.is_full()
            && let Some(worst) = self.best.peek()
        {
            self.floor = match self.question.limits.recency {
                None => self.metric.least_closeness(worst.score),
                // Decay raises a negative score, so only a positive one rules any item out.
                Some(_) if worst.score.value() <= 0.0 => self.floor,
                Some(half_life) => {
                    let decayed = Score::new(worst.rank.score_at(self.query_time, half_life));
                    self.floor.max(self.metric.least_closeness(decayed))
                }
            };
        }
        true
    }

    /// Whether the ranking has as many hits as it keeps.
    pub(crate) fn is_full(&self) -> bool {
        self.best.len() >= self.capacity
    }

    fn is_within_radii(&self, score: Score) -> bool {
        (self.least_score..=self.most_score).contains(&score)
    }

    /// Whether `hit` would be among the best so far.
    fn would_rank(&self, hit: &Hit<'a>) -> bool {
        !(self.is_full() && self.best.peek().is_some_and(|worst| worst < hit))
    }

    /// Whether identical items that come after `item` in the order of ties rank after it too. Under `recency`, age
    /// favours a negative score, and an item without a time may be younger than a late one.
    fn ranks_as_ties_do(&self, item: &ItemData, closeness: f64) -> bool {
        self.question.limits.recency.is_none()
            || (self.metric.score(closeness).value() >= 0.0 && item.time() >= self.clock.birth(Time::START))
    }

    /// Whether `item`, or an identical one that comes after it in the order of ties, may still enter the answer.
    pub(crate) fn has_room_for(&self, slot: Slot, item: &'a ItemData, closeness: f64) -> bool {
        let hit = self.hit(slot, item, closeness);
        self.is_within_radii(hit.score)
            && (self.would_rank(&hit) || !self.ranks_as_ties_do(item, closeness))
            && is_young(self.question, item, self.query_time, self.clock)
    }

    /// Whether `item`, once it has been kept, makes repeats of the identical items that come after it.
    pub(crate) fn leaves_out_copies_of(&self, item: &ItemData, closeness: f64) -> bool {
        self.question.limits.distinct.is_some() && self.ranks_as_ties_do(item, closeness)
    }

    /// Ends a pass of the finder. If `distinct` leaves too few of the hits, this makes room for more and returns
    /// true, and the finder must search again. One of several shards keeps its repeats, since the merge may drop
    /// what they repeat.
    #[inline]
    pub(crate) fn deepen(&mut self, is_divided: bool) -> bool {
        let Some(mut repeats) = self.selection().repeats() else { return false };
        let (is_full, top) = (self.is_full(), self.question.limits.top.get());
        let mut needed =
            if is_divided { top.saturating_add(SPARE_MATCHES).saturating_mul(SPARES_PER_MATCH) } else { top };
        for hit in std::mem::take(&mut self.best).into_sorted_vec() {
            let is_kept = repeats.keep(hit.item, || self.store.share(hit.slot));
            // A copy of the query on another shard would make repeats of all that are this near to it.
            needed -= usize::from(is_kept && !(is_divided && hit.score >= repeats.least));
            self.cut = (needed == 0).then(|| hit.order().without_id());
            self.best.extend((is_kept || is_divided).then_some(hit));
            if needed == 0 {
                return false;
            }
        }
        if is_full {
            self.best.clear();
            (self.capacity, self.floor) = (self.capacity.saturating_mul(DEEPENING), self.least_closeness());
        }
        is_full
    }

    /// Whether a finished search has left out no match for lack of room.
    pub(crate) fn has_all_matches(&self) -> bool {
        if self.question.limits.distinct.is_some() { self.cut.is_none() } else { !self.is_full() }
    }

    fn selection(&self) -> MatchSelection {
        MatchSelection::new(&self.question.limits, self.metric)
    }

    pub(crate) fn metric(&self) -> Metric {
        self.metric
    }

    pub(crate) fn query_time(&self) -> Time {
        self.query_time
    }

    /// Takes one of the representatives that were offered, with its closeness.
    pub(crate) fn take_representative(&mut self) -> Option<(&'a ItemData, f64)> {
        self.representatives.pop()
    }

    /// The best hits, in no particular order.
    pub(crate) fn into_hits(self) -> impl Iterator<Item = Hit<'a>> {
        self.best.into_iter()
    }

    /// The best hits as matches, best first.
    pub(crate) fn into_matches(self) -> Vec<Match> {
        self.into_matches_with_slots().map(|(found, _)| found).collect()
    }

    /// The outcome as the list of the query with this `number`, unless there is nothing to tell.
    pub(crate) fn into_list(mut self, number: u32, model: &Model) -> Option<RankedList> {
        let mut list = RankedList::new(number, self.question.limits.top, Vec::new());
        if model.is_divided() {
            (list.selection, list.cut) = (self.selection(), self.cut);
        }
        // A standing query's list is kept whatever its size, and is measured whenever it is written.
        if self.question.is_verdict || !self.question.is_current {
            list.room = model.budget.answer_bytes();
        }
        // The size is found from the items, so that the matches of too large an answer are never made.
        let bytes: usize = self.best.iter().map(|hit| Match::bytes_of(hit.item)).sum();
        list.is_too_large = bytes > list.room;
        list.near_copies = std::mem::take(&mut self.near_copies);
        if self.is_in_flood() && !model.is_divided() {
            list.settle();
        } else if !list.is_too_large {
            model.budget.note_answer(bytes.min(model.budget.answer_bytes()));
            list.matches = self.into_matches();
        }
        (!list.matches.is_empty() || !list.near_copies.is_empty() || list.is_too_large).then_some(list)
    }

    /// The best hits as matches, each with the slot of its item.
    pub(crate) fn into_matches_with_slots(self) -> impl Iterator<Item = (Match, Slot)> {
        let hits = self.best.into_sorted_vec().into_iter();
        hits.map(move |hit| {
            (
                Match::new(
                    hit.item,
                    || self.store.share(hit.slot),
                    hit.score,
                    &self.question.limits,
                    self.plan,
                    self.clock,
                ),
                hit.slot,
            )
        })
    }
}

/// Whether `item` is within the question's `max_age`.
fn is_young(question: &Question, item: &ItemData, query_time: Time, clock: Clock) -> bool {
    question.limits.max_age.is_none_or(|radius| query_time.since(clock.birth(item.time())) <= radius)
}

/// Whether `item` meets every condition of `question` other than those on its score.
pub(crate) fn admits(
    question: &Question,
    item: &ItemData,
    query_time: Time,
    plan: &Plan,
    clock: Clock,
) -> bool {
    /// Radii are inclusive, and 1 - 0.9 is not quite 0.1.
    const ROUNDING: f64 = 1e-9;
    // A late query meets items from after its own time, which it must not see.
    item.time() <= query_time
        && is_young(question, item, query_time, clock)
        && question.limits.min_quality.is_none_or(|radius| item.quality() >= radius)
        && question
            .limits
            .min_popularity
            .is_none_or(|radius| popularity(item, plan, clock) >= radius * (1.0 - ROUNDING))
        && question.like.as_ref().is_none_or(|like| like.as_bytes() != item.id())
        && question.filter.passes(item.meta())
}
