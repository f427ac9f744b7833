//! One shard's side of the standing queries.
//!
//! Invariant: after each moment, a query's list here is what a search of this shard would return.
//! An arrival is looked up in an index of the queries, and put straight into the lists that it
//! enters. A loss makes only the queries that listed the item search again. Each change to a list
//! goes out as an [`Update`], and the dataflow merges the shards' lists.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use hashbrown::HashMap;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::base::clock::Clock;
use crate::base::score::Score;
use crate::base::table_set::TableSet;
use crate::base::time::Time;
use crate::index::Holdings;
use crate::index::candidates::walk;
use crate::index::rank::{Hit, Match, admits};
use crate::index::store::Slot;
use crate::item::{Attributes, Item};
use crate::message::batch::{Moment, Watch};
use crate::record::{Limits, Question, Top};
use crate::sketch::Bucket;
use crate::sketch::admission::Arrival;
use crate::sketch::model::Model;

/// A match enters or leaves one shard's list for a standing query.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Update {
    /// The query, and the most matches that it wants.
    pub query: (Watch, Top),
    /// The match.
    pub found: Match,
    /// When.
    pub moment: Moment,
    /// 1 if it enters, -1 if it leaves.
    pub change: isize,
}

struct Query {
    item: Item,
    question: Arc<Question>,
    sketch: Vec<Bucket>,
    /// Best first.
    best: Vec<(Match, Slot)>,
    /// When the oldest of them passes `max_age`.
    due: Option<Time>,
}

/// What follows from the lists, and is kept in step with them.
#[derive(Default)]
struct Listings {
    by_slot: HashMap<Slot, SmallVec<[Watch; 2]>>,
    timers: BTreeSet<(Time, Watch)>,
    /// The queries with a popularity radius and a match, which each tick may take away.
    fading: BTreeSet<Watch>,
    updates: Vec<Update>,
    /// In all lists.
    matches: usize,
}

impl Listings {
    fn note(&mut self, query: (Watch, Top), (found, slot): (Match, Slot), moment: Moment, change: isize) {
        let watches = self.by_slot.entry(slot).or_default();
        if change > 0 {
            watches.push(query.0);
        } else if let Some(at) = watches.iter().position(|&watch| watch == query.0) {
            watches.swap_remove(at);
        }
        if watches.is_empty() {
            self.by_slot.remove(&slot);
        }
        self.matches = self.matches.wrapping_add_signed(change);
        self.updates.push(Update { query, found, moment, change });
    }

    /// Gives `query` the list `best`.
    fn replace(&mut self, watch: Watch, query: &mut Query, best: Vec<(Match, Slot)>, moment: Moment) {
        let name = (watch, query.question.limits.top);
        for old in query.best.iter().filter(|old| best.binary_search(old).is_err()) {
            self.note(name, old.clone(), moment, -1);
        }
        for new in best.iter().filter(|new| query.best.binary_search(new).is_err()) {
            self.note(name, new.clone(), moment, 1);
        }
        query.best = best;
    }

    fn reschedule(&mut self, watch: Watch, query: &mut Query, clock: Clock) {
        let Limits { max_age, min_popularity, .. } = query.question.limits;
        if let Some(max_age) = max_age {
            let oldest =
                query.best.iter().map(|(found, _)| clock.birth(found.time.unwrap_or(Time::START))).min();
            let due = oldest.and_then(Time::real).map(|oldest| oldest.first_beyond(max_age));
            std::mem::replace(&mut query.due, due)
                .inspect(|&before| _ = self.timers.remove(&(before, watch)));
            self.timers.extend(due.map(|due| (due, watch)));
        }
        if min_popularity.is_some_and(|radius| radius > 0.0) {
            _ = if query.best.is_empty() { self.fading.remove(&watch) } else { self.fading.insert(watch) };
        }
    }
}

pub(super) struct Standing {
    model: Arc<Model>,
    queries: HashMap<Watch, Query>,
    /// The queries as items, each with its `Watch` for an id.
    index: Holdings,
    /// How many queries have each similarity radius. An arrival is looked up at the widest.
    radii: BTreeMap<Score, usize>,
    listings: Listings,
    /// The queries that must search again.
    stale: BTreeSet<Watch>,
    /// The clock when the lists were last settled.
    settled: Clock,
}

impl Standing {
    pub(super) fn new(model: Arc<Model>, items: &mut Holdings) -> Self {
        items.store_mut().record_losses();
        let (index, settled) = (Holdings::of_queries(&model), Clock::default());
        Self {
            model,
            queries: HashMap::new(),
            index,
            radii: BTreeMap::new(),
            listings: Listings::default(),
            stale: BTreeSet::new(),
            settled,
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.queries.is_empty()
    }

    /// Its memory, and that which the merge downstream has for its lists.
    pub(super) fn bytes(&self) -> usize {
        const BYTES_PER_QUERY: usize = 700;
        const BYTES_PER_MATCH: usize = 600;
        self.index.bytes() + self.queries.len() * BYTES_PER_QUERY + self.listings.matches * BYTES_PER_MATCH
    }

    pub(super) fn take_updates(&mut self) -> Vec<Update> {
        std::mem::take(&mut self.listings.updates)
    }

    pub(super) fn watch(&mut self, watch: Watch, query: &Item, question: Arc<Question>, sketch: &[Bucket]) {
        let id = watch.to_string();
        let item = Item::new(&id, Attributes::default(), query.vector());
        self.index.insert(
            item.clone(),
            &Arrival::first(&self.model.plan, &id, Time::START, 1.0, self.settled),
            sketch,
        );
        *self.radii.entry(question.limits.least_score()).or_default() += 1;
        self.queries
            .insert(watch, Query { item, question, sketch: sketch.to_vec(), best: Vec::new(), due: None });
        self.stale.insert(watch);
    }

    pub(super) fn unwatch(&mut self, watch: Watch, moment: Moment) {
        let Some(mut query) = self.queries.remove(&watch) else { return };
        self.listings.replace(watch, &mut query, Vec::new(), moment);
        self.listings.reschedule(watch, &mut query, self.settled);
        self.index.withdraw(watch.to_string().as_bytes(), &TableSet::default());
        self.index.forget(self.settled);
        let radius = query.question.limits.least_score();
        self.radii.entry(radius).and_modify(|count| *count -= 1);
        if self.radii.get(&radius) == Some(&0) {
            self.radii.remove(&radius);
        }
    }

    /// The next time at which the clock alone may change a list.
    pub(super) fn next_due(&self, items: &Holdings, clock: Clock) -> Option<Time> {
        let tick = self.model.plan.tick;
        let fade = self.listings.fading.first().and_then(|_| clock.end_of(clock.tick(tick), tick));
        [items.next_expiry(clock), self.listings.timers.first().map(|&(due, _)| due), fade]
            .into_iter()
            .flatten()
            .min()
    }

    /// Brings the lists up to `clock`, and up to an item that has just `entered` with this sketch.
    pub(super) fn settle(
        &mut self,
        items: &mut Holdings,
        clock: Clock,
        moment: Moment,
        entered: Option<(Slot, &[Bucket])>,
    ) {
        items.forget(clock);
        let (plan, before) = (&self.model.plan, std::mem::replace(&mut self.settled, clock));
        if plan.is_small(before) && !plan.is_small(clock) {
            self.stale.extend(self.queries.keys());
        }
        if !self.listings.fading.is_empty() && before.tick(plan.tick) != clock.tick(plan.tick) {
            self.stale.extend(&self.listings.fading);
        }
        self.stale.extend(
            self.listings.timers.iter().take_while(|&&(due, _)| due <= clock.now()).map(|&(_, watch)| watch),
        );
        while let Some(slot) = items.store_mut().take_loss() {
            self.lose(slot, items.store().get(slot).is_none(), moment);
        }
        if let Some((slot, sketch)) = entered.filter(|_| !self.queries.is_empty()) {
            self.gain(items, slot, sketch, moment);
        }
        while let Some(watch) = self.stale.pop_first() {
            let Some(query) = self.queries.get_mut(&watch) else { continue };
            let matches = items
                .search(&self.model, &query.item, &query.question, &query.sketch, clock)
                .0
                .into_matches();
            let with_slot = |found: Match| items.store().find(found.id.as_bytes()).map(|slot| (found, slot));
            self.listings.replace(watch, query, matches.into_iter().filter_map(with_slot).collect(), moment);
            self.listings.reschedule(watch, query, clock);
        }
    }

    /// The item in `slot` has lost a copy or changed, and perhaps `is_gone`.
    fn lose(&mut self, slot: Slot, is_gone: bool, moment: Moment) {
        for watch in self.listings.by_slot.get(&slot).cloned().unwrap_or_default() {
            match self.queries.get_mut(&watch) {
                // A list with room to spare hides no runner-up.
                Some(query) if is_gone && query.best.len() < query.question.limits.top.get() => {
                    for lost in query.best.extract_if(.., |&mut (_, listed)| listed == slot) {
                        self.listings.note((watch, query.question.limits.top), lost, moment, -1);
                    }
                    self.listings.reschedule(watch, query, self.settled);
                }
                _ => _ = self.stale.insert(watch),
            }
        }
    }

    fn gain(&mut self, items: &Holdings, slot: Slot, sketch: &[Bucket], moment: Moment) {
        let (store, plan, clock) = (items.store(), &self.model.plan, self.settled);
        let (Some(item), Some((widest, _))) = (store.get(slot), self.radii.first_key_value()) else { return };
        let held: Vec<_> = sketch
            .iter()
            .copied()
            .filter(|bucket| !plan.has_buckets() || store.has_copy(slot, bucket.table))
            .collect();
        let limits = Limits { top: Top::ALL, min_similarity: Some(widest.value()), ..Limits::default() };
        let is_too_deep = |query: &Query, closeness| {
            let depth = plan.depth(query.question.limits.top, clock);
            depth < 1.0
                && !walk::judge(&query.item, depth, plan.metric, self.model.weights())(item, closeness)
        };
        let anyone = Question { limits, ..Question::default() };
        for Hit { score, closeness, item: met } in
            self.index.search(&self.model, item, &anyone, &held, clock).0.into_hits()
        {
            let watch = met.id().iter().fold(0, |number, digit| 10 * number + Watch::from(digit - b'0'));
            let Some(query) = self.queries.get_mut(&watch) else { continue };
            let limits = query.question.limits;
            let least = query
                .best
                .get(limits.top.get() - 1)
                .map_or_else(|| limits.least_score(), |(last, _)| last.score);
            if score < least
                || self.stale.contains(&watch)
                || !admits(&query.question, item, clock.now(), plan, clock)
                || is_too_deep(query, closeness)
            {
                continue;
            }
            // Full buckets drop a spread item one by one, and only a search knows which are left.
            if plan.may_lose_part_of_a_copy() {
                self.stale.insert(watch);
                continue;
            }
            let entry = (Match::new(item, score, plan, clock), slot);
            let place = query.best.partition_point(|listed| *listed < entry);
            if place < limits.top.get() {
                query.best.insert(place, entry.clone());
                self.listings.note((watch, limits.top), entry, moment, 1);
                for displaced in query.best.drain(limits.top.get().min(query.best.len())..) {
                    self.listings.note((watch, limits.top), displaced, moment, -1);
                }
                self.listings.reschedule(watch, query, clock);
            }
        }
    }
}
