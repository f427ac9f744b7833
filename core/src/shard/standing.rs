//! One shard's side of the standing queries. Its threads divide them by id.
//!
//! Invariant: after each logical time, a query's list here is what a search of this shard would return. A new
//! item is looked up in an index of the queries, and inserted directly into the lists that it enters. When an
//! item is lost, only the queries that listed it search again. Each change to a list goes out as a
//! [`StandingUpdate`], and the dataflow merges the shards' lists.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use hashbrown::HashMap;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::round::{Moment, Round, StandingEvent};
use crate::base::clock::Clock;
use crate::base::score::Score;
use crate::base::table_set::TableSet;
use crate::base::time::Time;
use crate::index::candidates::cells::CellFinder;
use crate::index::candidates::walk;
use crate::index::rank::{Hit, Match, MatchSelection, Scorer, admits};
use crate::index::store::{Slot, StoreView, Version};
use crate::index::{LocalIndex, PlacedQuery};
use crate::item::{Attributes, Item, ItemData};
use crate::kernels::prefetch_list;
use crate::message::batch::{LogicalTime, StandingId};
use crate::record::{Limits, Question, Top};
use crate::sketch::Bucket;
use crate::sketch::admission::Arrival;
use crate::sketch::cells::CellSketcher;
use crate::sketch::model::Model;

/// A match enters or leaves one shard's list for a standing query.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct StandingUpdate {
    /// The query, and which matches it wants.
    pub query: (StandingId, MatchSelection),
    /// The match.
    pub found: Match,
    /// When the list changed.
    pub logical_time: LogicalTime,
    /// 1 if the match enters the list, and -1 if it leaves.
    pub change: isize,
}

/// A standing query, and its current matches on this shard.
struct StandingList {
    /// The query's vector, as an item.
    item: Item,
    question: Arc<Question>,
    selection: MatchSelection,
    sketch: Vec<Bucket>,
    /// The matches with their slots, best first.
    best: Vec<(Match, Slot)>,
    /// Whether the last search left out no match for lack of room.
    had_all_matches: bool,
    /// The time at which the oldest match becomes too old for the query's `max_age`.
    due: Option<Time>,
}

/// Lookups that are derived from the lists and kept up to date with them, and the updates not yet sent.
#[derive(Default)]
struct ListLookups {
    /// For each listed item, the queries that list it.
    by_slot: HashMap<Slot, SmallVec<[StandingId; 2]>>,
    /// The `due` time of each list that has one.
    timers: BTreeSet<(Time, StandingId)>,
    /// The queries that have a popularity radius and a match. Popularity decays, so they search again at each
    /// tick.
    decaying: BTreeSet<StandingId>,
    updates: Vec<StandingUpdate>,
    /// The memory of the matches in all lists.
    match_bytes: usize,
    processes: usize,
}

impl ListLookups {
    /// Records that a match has entered (`change` is 1) or left (-1) the list of `query`.
    fn note(
        &mut self,
        query: (StandingId, MatchSelection),
        (found, slot): (Match, Slot),
        logical_time: LogicalTime,
        change: isize,
    ) {
        let standing_ids = self.by_slot.entry(slot).or_default();
        if change > 0 {
            standing_ids.push(query.0);
        } else if let Some(at) = standing_ids.iter().position(|&standing_id| standing_id == query.0) {
            standing_ids.swap_remove(at);
        }
        if standing_ids.is_empty() {
            self.by_slot.remove(&slot);
        }
        /// A match is kept in its list, in the merge and by the writer. Those lists have room to spare.
        const OVERHEAD: usize = 160;
        self.match_bytes = self
            .match_bytes
            .wrapping_add_signed(change * (OVERHEAD + 3 * found.memory(self.processes)) as isize);
        self.updates.push(StandingUpdate { query, found, logical_time, change });
    }

    /// Replaces the list of `query` with `best`, and records the differences.
    fn replace(
        &mut self,
        standing_id: StandingId,
        query: &mut StandingList,
        best: Vec<(Match, Slot)>,
        logical_time: LogicalTime,
    ) {
        let name = (standing_id, query.selection);
        for old in query.best.iter().filter(|old| best.binary_search(old).is_err()) {
            self.note(name, old.clone(), logical_time, -1);
        }
        for new in best.iter().filter(|new| query.best.binary_search(new).is_err()) {
            self.note(name, new.clone(), logical_time, 1);
        }
        query.best = best;
    }

    /// Updates `timers` and `decaying` after the list of `query` has changed.
    fn reschedule(&mut self, standing_id: StandingId, query: &mut StandingList, clock: Clock) {
        let Limits { max_age, min_popularity, .. } = query.question.limits;
        if let Some(max_age) = max_age {
            let oldest =
                query.best.iter().map(|(found, _)| clock.birth(found.time.unwrap_or(Time::START))).min();
            let due = oldest.and_then(Time::real).map(|oldest| oldest.first_beyond(max_age));
            if let Some(before) = std::mem::replace(&mut query.due, due) {
                self.timers.remove(&(before, standing_id));
            }
            if let Some(due) = due {
                self.timers.insert((due, standing_id));
            }
        }
        if min_popularity.is_some_and(|radius| radius > 0.0) {
            if query.best.is_empty() {
                self.decaying.remove(&standing_id);
            } else {
                self.decaying.insert(standing_id);
            }
        }
    }
}

/// A shard's items at one version, as one of its threads searches them.
#[derive(Clone, Copy)]
pub(super) struct ItemsAt<'a> {
    index: &'a LocalIndex,
    thread: usize,
    pub(super) version: Version,
}

impl<'a> ItemsAt<'a> {
    pub(super) fn start_of_round(index: &'a LocalIndex, thread: usize) -> Self {
        Self { index, thread, version: Version::START_OF_ROUND }
    }

    fn store(self) -> StoreView<'a> {
        self.index.store().at(self.version)
    }

    fn search(self, model: &Model, query: &mut StandingList, clock: Clock) -> Vec<(Match, Slot)> {
        let StandingList { item, question, sketch, had_all_matches, .. } = query;
        let placed = PlacedQuery { item, question, sketch, clock, version: self.version };
        let (ranking, _) = self.index.search(model, self.thread, placed);
        *had_all_matches = ranking.has_all_matches();
        ranking.into_matches_with_slots().collect()
    }
}

/// Adds a standing query to the `index` of them.
fn index_query(index: &mut LocalIndex, model: &Model, query: &Item, sketch: &[Bucket]) {
    index.insert(
        query.clone(),
        &Arrival::first(&model.plan, query.name(), Time::START, 1.0, Clock::default()),
        sketch,
    );
}

/// The standing queries that one of a shard's threads serves, with their lists.
pub(super) struct StandingLists {
    model: Arc<Model>,
    queries: HashMap<StandingId, StandingList>,
    /// An index of the queries. Each is stored as an item whose id is its `StandingId` in decimal, in its own scope.
    index: LocalIndex,
    /// The items' cells at the last [`Self::update`], if they have any.
    cells: Option<Arc<CellSketcher>>,
    /// The number of queries with each similarity radius. A new item is looked up with the widest radius.
    radii: BTreeMap<Score, usize>,
    lookups: ListLookups,
    /// The queries that must search again.
    stale: BTreeSet<StandingId>,
    /// The clock at the last [`Self::update`].
    updated_at: Clock,
}

impl StandingLists {
    pub(super) fn new(model: &Arc<Model>) -> Self {
        Self {
            index: LocalIndex::of_queries(model, None),
            cells: None,
            model: Arc::clone(model),
            queries: HashMap::new(),
            radii: BTreeMap::new(),
            lookups: ListLookups { processes: model.layout.processes, ..ListLookups::default() },
            stale: BTreeSet::new(),
            updated_at: Clock::default(),
        }
    }

    /// The memory of the queries and their lists, including an estimate for their state in the merge
    /// downstream.
    pub(super) fn bytes(&self) -> usize {
        const BYTES_PER_QUERY: usize = 700;
        self.index.bytes() + self.queries.len() * BYTES_PER_QUERY + self.lookups.match_bytes
    }

    pub(super) fn take_updates(&mut self) -> impl Iterator<Item = StandingUpdate> {
        self.lookups.updates.drain(..)
    }

    /// Adds a standing query. The next [`Self::update`] fills its list.
    fn add(&mut self, standing_id: StandingId, query: &ItemData, question: Arc<Question>, sketch: &[Bucket]) {
        let name = format!("{}{standing_id}", &query.name()[..query.scope().len()]);
        let item = Item::new(&name, Attributes::default(), query.vector());
        index_query(&mut self.index, &self.model, &item, sketch);
        *self.radii.entry(question.limits.least_score()).or_default() += 1;
        let (selection, sketch) =
            (MatchSelection::new(&question.limits, self.model.plan.metric), sketch.to_vec());
        self.queries.insert(
            standing_id,
            StandingList {
                item,
                question,
                selection,
                sketch,
                best: Vec::new(),
                had_all_matches: true,
                due: None,
            },
        );
        self.stale.insert(standing_id);
    }

    /// Ends a standing query, and retracts its matches.
    fn remove(&mut self, standing_id: StandingId, logical_time: LogicalTime) {
        let Some(mut query) = self.queries.remove(&standing_id) else { return };
        self.lookups.replace(standing_id, &mut query, Vec::new(), logical_time);
        self.lookups.reschedule(standing_id, &mut query, self.updated_at);
        self.index.withdraw(query.item.id(), &TableSet::default());
        self.index.forget(self.updated_at);
        let radius = query.question.limits.least_score();
        self.radii.entry(radius).and_modify(|count| *count -= 1);
        if self.radii.get(&radius) == Some(&0) {
            self.radii.remove(&radius);
        }
    }

    /// Fires the timers that are due by `time`, each at its own logical time. No item changes before then.
    pub(super) fn catch_up(&mut self, items: ItemsAt<'_>, time: Time) {
        while let Some(due) = self.next_timer().filter(|&due| due <= time) {
            let mut clock = self.updated_at;
            clock.advance(due);
            self.update(items, clock, LogicalTime::at(due), &[], None);
        }
    }

    /// The next time at which a list may change even if no item does.
    fn next_timer(&self) -> Option<Time> {
        let (clock, tick) = (self.updated_at, self.model.plan.tick);
        let decay = self.lookups.decaying.first().and_then(|_| clock.end_of(clock.tick(tick), tick));
        self.lookups.timers.first().map(|&(due, _)| due).into_iter().chain(decay).min()
    }

    /// Brings the lists up to a `moment` of the `round`. It adds only a query that `is_own`.
    pub(super) fn follow(
        &mut self,
        items: ItemsAt<'_>,
        round: &Round,
        moment: &Moment,
        is_own: impl Fn(StandingId) -> bool,
    ) {
        let mut entered = None;
        match &moment.event {
            Some(StandingEvent::Entered(slot, sketch)) => {
                entered = Some((*slot, &round.buckets[sketch.clone()]))
            }
            Some(StandingEvent::Added(standing_id, query, question, sketch)) if is_own(*standing_id) => {
                self.add(*standing_id, query, Arc::clone(question), &round.buckets[sketch.clone()]);
            }
            Some(StandingEvent::Removed(standing_id)) => self.remove(*standing_id, moment.logical_time),
            _ => {}
        }
        let losses = &round.losses[moment.losses.clone()];
        self.update(items, moment.place.clock, moment.logical_time, losses, entered);
    }

    /// Brings the lists up to `clock`. `losses` are the slots whose items have lost a copy or changed, and
    /// `entered` is the slot and sketch of an item that has just been stored or amended, if any.
    fn update(
        &mut self,
        items: ItemsAt<'_>,
        clock: Clock,
        logical_time: LogicalTime,
        losses: &[Slot],
        entered: Option<(Slot, &[Bucket])>,
    ) {
        self.follow_codebook(items);
        let plan = &self.model.plan;
        let before = std::mem::replace(&mut self.updated_at, clock);
        if plan.is_small(before) && !plan.is_small(clock) {
            self.stale.extend(self.queries.keys());
        }
        if before.origin() != clock.origin() {
            // The items without times now have an age.
            let by_age = self.queries.iter().filter(|(_, query)| query.question.limits.recency.is_some());
            self.stale.extend(by_age.map(|(standing_id, _)| standing_id));
        }
        if !self.lookups.decaying.is_empty() && before.tick(plan.tick) != clock.tick(plan.tick) {
            self.stale.extend(&self.lookups.decaying);
        }
        self.stale.extend(
            self.lookups
                .timers
                .iter()
                .take_while(|&&(due, _)| due <= clock.now())
                .map(|&(_, standing_id)| standing_id),
        );
        for &slot in losses {
            self.on_loss(slot, items.store().get(slot).is_none(), logical_time);
        }
        if let Some((slot, sketch)) = entered
            && !self.queries.is_empty()
        {
            self.on_arrival(items, slot, sketch, logical_time);
        }
        while let Some(standing_id) = self.stale.pop_first() {
            let Some(query) = self.queries.get_mut(&standing_id) else { continue };
            let matches = items.search(&self.model, query, clock);
            self.lookups.replace(standing_id, query, matches, logical_time);
            self.lookups.reschedule(standing_id, query, clock);
        }
    }

    /// If the items have gone over to another codebook, codes the queries by it and has them all search
    /// again.
    fn follow_codebook(&mut self, items: ItemsAt<'_>) {
        let Some(cells) = items.index.cell_finder().map(CellFinder::cells) else { return };
        if self.cells.as_ref().is_none_or(|own| !Arc::ptr_eq(own, cells)) {
            self.cells = Some(Arc::clone(cells));
            self.index = LocalIndex::of_queries(&self.model, Some(cells));
            self.queries
                .values()
                .for_each(|query| index_query(&mut self.index, &self.model, &query.item, &[]));
            self.stale.extend(self.queries.keys());
        }
    }

    /// Updates the lists that hold the item in `slot`, which has changed or lost a copy. It `is_gone` if that
    /// was its last copy.
    fn on_loss(&mut self, slot: Slot, is_gone: bool, logical_time: LogicalTime) {
        for standing_id in self.lookups.by_slot.get(&slot).cloned().unwrap_or_default() {
            match self.queries.get_mut(&standing_id) {
                // A list that is not full holds every match, so no search for a replacement is needed.
                Some(query)
                    if is_gone
                        && query.question.limits.distinct.is_none()
                        && query.best.len() < query.selection.top.get() =>
                {
                    for lost in query.best.extract_if(.., |&mut (_, listed)| listed == slot) {
                        self.lookups.note((standing_id, query.selection), lost, logical_time, -1);
                    }
                    self.lookups.reschedule(standing_id, query, self.updated_at);
                }
                _ => _ = self.stale.insert(standing_id),
            }
        }
    }

    /// Inserts the new item in `slot` into each list in which it belongs.
    fn on_arrival(&mut self, items: ItemsAt<'_>, slot: Slot, sketch: &[Bucket], logical_time: LogicalTime) {
        let (store, plan, clock) = (items.store(), &self.model.plan, self.updated_at);
        let (Some(item), Some((widest, _))) = (store.get(slot), self.radii.first_key_value()) else { return };
        let held: Vec<_> = sketch
            .iter()
            .copied()
            .filter(|bucket| !plan.has_buckets() || store.latest().has_copy(slot, bucket.table))
            .collect();
        let limits = Limits { top: Top::ALL, min_similarity: Some(widest.value()), ..Limits::default() };
        // The index of queries makes only the part of a search's test that is the same both ways.
        let is_missed_by_search = |query: &StandingList, closeness| {
            if let Some(cells) = &self.cells {
                return !plan.is_small(clock)
                    && !cells.reaches(&query.item, &query.question, item, closeness);
            }
            // A query that is beyond the tables makes the new item meet all the others too.
            if plan.is_hashed(query.question.limits, clock) && plan.is_beyond_tables(limits) {
                return !held.iter().any(|bucket| query.sketch.contains(bucket));
            }
            let depth = plan.depth(query.question.limits.top, clock);
            depth < 1.0
                && !walk::judge(&query.item, depth, plan.metric, self.model.weights())(item, closeness)
        };
        let any_query = Question { limits, ..Question::default() };
        let placed = self.index.place_query(item, &any_query, &held, clock);
        for Hit { mut score, closeness, item: candidate, .. } in
            self.index.search(&self.model, 0, placed).0.into_hits()
        {
            let digits = &candidate.id()[candidate.scope().len()..];
            let standing_id =
                digits.iter().fold(0, |number, digit| 10 * number + StandingId::from(digit - b'0'));
            let Some(query) = self.queries.get_mut(&standing_id) else { continue };
            prefetch_list(&query.best);
            let limits = query.question.limits;
            // An estimate counts by each query's own radius.
            if let Some(allowance) = self.model.allowance {
                let estimate = Scorer::new(item, plan.metric, self.model.kernels).closeness(candidate, 0.0);
                score = Score::new(
                    allowance.closeness(estimate.unwrap_or_default(), limits.least_score().value()),
                );
            }
            // The match that a new one must beat, if the list has no room.
            let last = match limits.distinct {
                None => query.best.get(limits.top.get() - 1),
                Some(_) => query.best.last().filter(|_| !query.had_all_matches),
            };
            let least = last
                .filter(|_| limits.recency.is_none())
                .map_or_else(|| limits.least_score(), |(last, _)| last.score);
            if !(least..=limits.most_score()).contains(&score)
                || self.stale.contains(&standing_id)
                || !admits(&query.question, item, clock.now(), plan, clock)
                || is_missed_by_search(query, closeness)
            {
                continue;
            }
            let entry = (Match::new(item, || store.share(slot), score, &limits, plan, clock), slot);
            // Only a search can tell which buckets still hold a spread item, which leaves them one by one as they
            // fill, or which matches are repeats now.
            if plan.may_lose_part_of_a_copy() || limits.distinct.is_some() {
                self.stale.extend(last.is_none_or(|last| entry < *last).then_some(standing_id));
                continue;
            }
            let place = query.best.partition_point(|listed| *listed < entry);
            if place < limits.top.get() {
                query.best.insert(place, entry.clone());
                self.lookups.note((standing_id, query.selection), entry, logical_time, 1);
                for displaced in query.best.drain(limits.top.get().min(query.best.len())..) {
                    self.lookups.note((standing_id, query.selection), displaced, logical_time, -1);
                }
                self.lookups.reschedule(standing_id, query, clock);
            }
        }
    }
}
