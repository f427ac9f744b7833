//! One shard's index: it stores items, finds a query's candidates among them, and forgets them.
//!
//! The `Store` knows which items and copies are alive, a retention `Policy` decides when they die, and a
//! `Finder` lists a query's candidates. A copy dies by the clearing of one bit in the store. Its entries in
//! the finder and the policy are skipped from then on, and a *sweep* removes such entries together once there
//! are enough.

pub(crate) mod candidates;
mod identical;
mod lists;
pub mod rank;
pub mod retention;
pub mod store;

use std::borrow::Cow;
use std::sync::Arc;

use self::candidates::tables::LshTables;
use self::candidates::{Finder, NullFinder};
use self::identical::IdenticalGroups;
use self::rank::Ranking;
use self::retention::pressure::MemoryPressure;
use self::retention::{NoEviction, Policy, policy_for};
use self::store::saved::{SavedItem, mark};
use self::store::{Slot, Store};
use crate::base::budget::PARTS;
use crate::base::clock::Clock;
use crate::base::stats::Stats;
use crate::base::table_set::TableSet;
use crate::base::time::Time;
use crate::item::Item;
use crate::kernels::Kernels;
use crate::plan::{Plan, Retention, Search};
use crate::record::{Id, Question};
use crate::sketch::Bucket;
use crate::sketch::admission::Arrival;
use crate::sketch::model::Model;
use crate::text::TermWeights;

/// A sweep runs in parts, so that no query waits for all of it. It is spread over one record of the stream
/// for every this many live items.
const ITEMS_PER_SWEEPING_RECORD: usize = 64;

/// A store with its finder and its retention policy.
pub(crate) struct LocalIndex {
    store: Store,
    finder: Box<dyn Finder>,
    policy: Box<dyn Policy>,
    /// `None` if this index lists identical items one by one.
    identical: Option<IdenticalGroups>,
    pressure: MemoryPressure,
    /// While a sweep is under way: its next part, and the number of records until that part is due.
    sweeping: Option<(usize, usize)>,
    /// Whether a sketch is a list of buckets, rather than a sign code or nothing.
    has_buckets: bool,
    /// Whether `--spread` puts an item in several buckets of a table. Each of them counts as a copy.
    is_spread: bool,
    /// Whether a spread item can leave its buckets one by one as they fill. A snapshot must then say which
    /// buckets still hold it.
    marks_buckets: bool,
    /// Whether the index holds standing queries and is searched with items. Its searches run at full depth,
    /// and the caller applies each query's own depth.
    is_reversed: bool,
    tables: u16,
}

impl LocalIndex {
    fn new(
        plan: &Plan,
        finder: Box<dyn Finder>,
        policy: Box<dyn Policy>,
        identical: Option<IdenticalGroups>,
    ) -> Self {
        Self {
            store: Store::new(plan.tables),
            finder,
            policy,
            identical,
            pressure: MemoryPressure::default(),
            sweeping: None,
            has_buckets: plan.has_buckets(),
            is_spread: plan.spread.is_some(),
            marks_buckets: plan.may_lose_part_of_a_copy(),
            is_reversed: false,
            tables: plan.tables,
        }
    }

    /// An index for a shard's items.
    pub(crate) fn of_items(model: &Model) -> Self {
        let plan = &model.plan;
        let capacity = plan.retention.bucket_capacity();
        // Identical items are not grouped if buckets have a capacity: they cannot flood such a bucket, and
        // the bucket must hold each copy to count it.
        Self::new(
            plan,
            candidates::choose(model, capacity),
            policy_for(plan),
            capacity.is_none().then(IdenticalGroups::default),
        )
    }

    /// An index for standing queries. It never evicts them.
    pub(crate) fn of_queries(model: &Model) -> Self {
        Self {
            is_spread: false,
            is_reversed: true,
            ..Self::new(&model.plan, candidates::choose(model, None), Box::new(NoEviction), None)
        }
    }

    /// An index of ids without content, which only tracks which copies are alive. Only the Bucket policy
    /// needs the sketches.
    pub(crate) fn of_ids(plan: &Plan) -> Self {
        let capacity = plan.retention.bucket_capacity();
        match capacity {
            Some(_) => {
                Self::new(plan, Box::new(LshTables::new(plan.tables, capacity)), policy_for(plan), None)
            }
            None => Self::without_buckets(plan, Box::new(NullFinder)),
        }
    }

    /// An index for the shard-selection sample, which is searched exactly.
    pub(crate) fn of_sample(plan: &Plan, weights: &Arc<TermWeights>) -> Self {
        Self::without_buckets(plan, candidates::exact(plan, weights, Kernels::default()))
    }

    fn without_buckets(plan: &Plan, finder: Box<dyn Finder>) -> Self {
        Self { has_buckets: false, is_spread: false, ..Self::new(plan, finder, policy_for(plan), None) }
    }

    pub(crate) fn store(&self) -> &Store {
        &self.store
    }

    pub(crate) fn store_mut(&mut self) -> &mut Store {
        &mut self.store
    }

    /// Evicts the copies that have expired by `clock`, and runs the next part of a sweep if one is due.
    pub(crate) fn forget(&mut self, clock: Clock) {
        self.finder.advance(clock);
        self.policy.expire(clock, &mut self.store);
        match &mut self.sweeping {
            Some((_, wait @ 1..)) => *wait -= 1,
            &mut Some((part, 0)) => self.sweep_part(part),
            None if self.store.needs_sweep() => self.sweep_part(0),
            None => {}
        }
    }

    /// Runs a whole sweep at once, which frees the memory of all dead copies.
    pub(crate) fn sweep(&mut self) {
        (0..PARTS).for_each(|part| self.sweep_part(part));
    }

    fn sweep_part(&mut self, part: usize) {
        if part == 0 {
            if let Some(identical) = &mut self.identical {
                identical.sweep(&mut self.store);
            }
            self.store.begin_sweep();
        }
        self.finder.sweep_part(part, &self.store);
        self.sweeping =
            (part + 1 < PARTS).then(|| (part + 1, self.store.len() / ITEMS_PER_SWEEPING_RECORD / PARTS));
        if self.sweeping.is_none() {
            self.policy.sweep(&self.store);
            self.store.reclaim();
        }
    }

    pub(crate) fn bytes(&self) -> usize {
        self.store.bytes()
            + self.finder.bytes()
            + self.policy.bytes()
            + self.identical.as_ref().map_or(0, IdenticalGroups::bytes)
    }

    /// Evicts about this `share` of the items, for lack of memory. Their memory is freed by the next sweep.
    pub(crate) fn evict_share(&mut self, share: f64, clock: Clock) {
        self.pressure.evict_share(&mut self.store, share, clock);
    }

    /// The number of items evicted for lack of memory, and the half-life that this amounts to.
    pub(crate) fn eviction_stats(&self) -> Stats {
        Stats {
            evicted: self.pressure.evicted,
            half_life: self.pressure.half_life(&self.store),
            ..Stats::default()
        }
    }

    /// The next time at which a copy may expire even if no record arrives.
    pub(crate) fn next_expiry(&self, clock: Clock) -> Option<Time> {
        self.policy.next_expiry(clock)
    }

    /// Stores `item` in place of any with its id. `sketch` is this shard's part of the item's sketch. Returns
    /// the item's slot, or `None` if no copy of it belongs on this shard.
    pub(crate) fn insert(&mut self, item: Item, arrival: &Arrival, sketch: &[Bucket]) -> Option<Slot> {
        self.policy.on_arrival(&arrival.tables, &mut self.store);
        self.place(item, arrival.serial, &arrival.tables, sketch, |policy, slot, held| {
            policy.admit(slot, arrival, held)
        })
    }

    /// The live items, oldest first. Taking the snapshot copies a few arrays, and later changes to the index
    /// do not affect it.
    pub(crate) fn snapshot(&self) -> impl Iterator<Item = SavedItem> + use<> {
        let marks =
            if self.marks_buckets { self.finder.marks(&self.store) } else { self.policy.marks(&self.store) };
        self.store.snapshot(marks)
    }

    /// Restores those copies of a saved item that fall in `sketch`. Items must be restored oldest first.
    pub(crate) fn restore(
        &mut self,
        SavedItem { serial, item, tables, marks }: SavedItem,
        sketch: &[Bucket],
    ) -> Option<Slot> {
        let mut sketch = Cow::Borrowed(sketch);
        if self.marks_buckets {
            sketch.to_mut().retain(|bucket| marks.contains(&mark(bucket.table, bucket.key)));
        }
        let id = Id::from(item.name());
        self.place(item, serial, &tables, &sketch, |policy, slot, held| {
            policy.readmit(slot, &id, &marks, held)
        })
    }

    /// Stores the copies of `item` that are both in `tables` and in `sketch`, hands them to the policy
    /// through `admit`, and lists the item in the finder or in a group.
    fn place(
        &mut self,
        item: Item,
        serial: u64,
        tables: &TableSet,
        sketch: &[Bucket],
        admit: impl FnOnce(&mut dyn Policy, Slot, &TableSet),
    ) -> Option<Slot> {
        let (mut entered, mut held) = (Cow::Borrowed(sketch), Cow::Borrowed(tables));
        let is_whole = || sketch.iter().map(|bucket| bucket.table).eq(0..self.tables);
        if self.has_buckets && !(tables.len() == usize::from(self.tables) && is_whole()) {
            entered = sketch.iter().copied().filter(|bucket| tables.contains(bucket.table)).collect();
            held = Cow::Owned(entered.iter().map(|bucket| bucket.table).collect());
        }
        self.store.withdraw(item.id());
        if held.is_empty() {
            return None;
        }
        let slot = self.store.insert(item, &held, serial);
        if self.is_spread {
            self.store.count_spread(slot, &entered);
        }
        admit(self.policy.as_mut(), slot, &held);
        let is_grouped = self.identical.as_mut().is_some_and(|identical| {
            identical.try_group(slot, sketch, self.tables, &mut self.store, self.finder.as_mut())
        });
        if !is_grouped {
            self.finder.insert(slot, &entered, &mut self.store);
        }
        Some(slot)
    }

    /// Replaces the stored item that has the same id and content as `item`, and keeps its copies. Returns its
    /// slot, or `None` if there is no such item.
    pub(crate) fn amend(&mut self, item: Item) -> Option<Slot> {
        let slot = self.store.find(item.id())?;
        self.store.replace(slot, item);
        Some(slot)
    }

    /// Drops the item with this id. If it is being replaced on other shards, `tables` are those that the new
    /// item entered there, which the policy must still count.
    pub(crate) fn withdraw(&mut self, id: &[u8], tables: &TableSet) {
        self.store.withdraw(id);
        self.policy.on_arrival(tables, &mut self.store);
    }

    /// Removes the items for which `keep` is false.
    pub(crate) fn retain(&mut self, keep: impl Fn(&Item) -> bool) {
        let rejected: Vec<_> =
            self.store.items().filter(|(_, item)| !keep(item)).map(|(slot, _)| slot).collect();
        for slot in rejected {
            self.store.remove(slot);
        }
    }

    /// The arrival by which an interest renews the item with this id, or `None` if that would change nothing.
    /// All of the item's copies must be in this index.
    pub(crate) fn renewal(&self, plan: &Plan, id: &str, quality: f32, clock: Clock) -> Option<Arrival> {
        let slot = self.store.find(id.as_bytes());
        let live: TableSet = (0..self.tables)
            .filter(|&table| slot.is_some_and(|slot| self.store.has_copy(slot, table)))
            .collect();
        let arrival = Arrival::renewed(plan, id, quality, &live, clock)?;
        (plan.retention != Retention::None || arrival.tables.len() > live.len()).then_some(arrival)
    }

    /// Announces the sketches of the coming searches, so that the finder can share work between them.
    pub(crate) fn announce_searches<'a>(&mut self, mut sketches: impl Iterator<Item = &'a [Bucket]>) {
        self.finder.announce_searches(&mut sketches);
    }

    /// Returns this index's best matches for `query`, and the number of candidates examined.
    pub(crate) fn search<'a>(
        &'a mut self,
        model: &'a Model,
        query: &'a Item,
        question: &'a Question,
        sketch: &[Bucket],
        clock: Clock,
    ) -> (Ranking<'a>, usize) {
        let mut ranking =
            Ranking::new(query, question, model, clock).ahead_of(clock, &self.store, self.policy.as_ref());
        if self.is_reversed {
            ranking = ranking.at_full_depth();
        }
        self.finder.advance(clock);
        let examined = self.finder.search(sketch, &self.store, &mut ranking);
        if let Some(identical) = &mut self.identical {
            identical.expand(
                &mut ranking,
                (self.has_buckets && !model.plan.is_small(clock)).then_some(sketch),
                &self.store,
            );
        }
        (ranking, examined)
    }

    /// Searches all live items exactly, whatever the plan would find.
    pub(crate) fn audit<'a>(
        &'a mut self,
        model: &'a Model,
        query: &'a Item,
        question: &'a Question,
        clock: Clock,
    ) -> Ranking<'a> {
        let mut ranking = Ranking::new(query, question, model, clock)
            .ahead_of(clock, &self.store, self.policy.as_ref())
            .at_full_depth();
        if let Search::Terms { .. } = model.plan.search {
            self.finder.search(&[], &self.store, &mut ranking);
        } else {
            self.store.listed().for_each(|(_, item)| ranking.consider(item));
        }
        if let Some(identical) = &mut self.identical {
            identical.expand(&mut ranking, None, &self.store);
        }
        ranking
    }
}
