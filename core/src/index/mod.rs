//! One shard's index: it stores items, finds a query's candidates among them, and forgets them.
//!
//! The `Store` knows which items and copies are alive, a retention `Policy` decides when they die, and a
//! `Finder` lists a query's candidates. A copy dies by the clearing of one bit in the store. Its entries in
//! the finder and the policy are skipped from then on, and a *sweep* removes such entries together once there
//! are enough.

pub(crate) mod candidates;
mod floods;
mod identical;
mod lists;
pub mod rank;
pub mod retention;
mod rounds;
mod search;
pub mod store;
mod sweep;

use std::borrow::Cow;
use std::sync::Arc;

use self::candidates::tables::LshTables;
use self::candidates::{AnyFinder, Finder, NullFinder};
use self::floods::FloodSample;
use self::identical::IdenticalGroups;
use self::retention::pressure::MemoryPressure;
use self::retention::{NoEviction, Policy, policy_for};
pub(crate) use self::search::PlacedQuery;
use self::store::saved::{SavedItem, mark};
use self::store::{Slot, Store};
use self::sweep::Sweep;
use crate::base::clock::Clock;
use crate::base::stats::Stats;
use crate::base::table_set::TableSet;
use crate::base::time::Time;
use crate::item::hashes::ItemHashes;
use crate::item::{Item, ItemData};
use crate::kernels::Kernels;
use crate::plan::{Plan, Retention};
use crate::record::Id;
use crate::sketch::Bucket;
use crate::sketch::admission::Arrival;
use crate::sketch::cells::CellSketcher;
use crate::sketch::model::Model;
use crate::text::TermWeights;

/// A store with its finder and its retention policy.
pub(crate) struct LocalIndex {
    store: Store,
    finder: AnyFinder,
    policy: Box<dyn Policy>,
    /// `None` if this index lists identical items one by one.
    identical: Option<IdenticalGroups>,
    /// `None` until the first verdict, or if this index gives no special answers to floods of near copies.
    floods: Option<FloodSample>,
    pressure: MemoryPressure,
    /// The sweep that is under way, if any is.
    sweep: Option<Sweep>,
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
        finder: AnyFinder,
        policy: Box<dyn Policy>,
        identical: Option<IdenticalGroups>,
    ) -> Self {
        let mut store = Store::new(plan.tables);
        if let AnyFinder::Shared(_) = finder {
            store.keep_history();
        }
        Self {
            store,
            finder,
            policy,
            identical,
            floods: None,
            pressure: MemoryPressure::default(),
            sweep: None,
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
        // Identical items are not grouped if buckets have a capacity: they cannot flood such a bucket, and
        // the bucket must hold each copy to count it.
        let identical = plan.retention.bucket_capacity().is_none().then(IdenticalGroups::default);
        let mut index = Self::new(plan, candidates::for_items(model), policy_for(plan), identical);
        let shards = model.layout.threads / model.shard_threads();
        index
            .store
            .set_layout(if model.placement.repeats_items() { shards } else { 1 }, model.shard_threads());
        index
    }

    /// Prepares for queries that ask whether an item is a duplicate. An index that gets none pays nothing for
    /// them.
    #[inline]
    pub(crate) fn expect_verdicts(&mut self, model: &Model) {
        if self.floods.is_none() && FloodSample::suits(&model.plan) {
            self.floods = Some(FloodSample::of(&self.store, model));
        }
    }

    /// An index for standing queries. It never evicts them. `cells` are those of the items, if they have any.
    pub(crate) fn of_queries(model: &Model, cells: Option<&CellSketcher>) -> Self {
        Self {
            is_spread: false,
            is_reversed: true,
            ..Self::new(&model.plan, candidates::for_queries(model, cells), Box::new(NoEviction), None)
        }
    }

    /// An index of ids without content, which only tracks which copies are alive. Only the Bucket policy
    /// needs the sketches.
    pub(crate) fn of_ids(plan: &Plan) -> Self {
        let capacity = plan.retention.bucket_capacity();
        match capacity {
            Some(_) => {
                let tables: Box<dyn Finder> = Box::new(LshTables::new(plan.tables, capacity));
                Self::new(plan, tables.into(), policy_for(plan), None)
            }
            None => Self::without_buckets(plan, Box::new(NullFinder)),
        }
    }

    /// An index for the shard-selection sample, which is searched exactly.
    pub(crate) fn of_sample(plan: &Plan, weights: &Arc<TermWeights>) -> Self {
        Self::without_buckets(plan, candidates::exact(plan, weights, Kernels::default()))
    }

    fn without_buckets(plan: &Plan, finder: Box<dyn Finder>) -> Self {
        Self {
            has_buckets: false,
            is_spread: false,
            ..Self::new(plan, finder.into(), policy_for(plan), None)
        }
    }

    pub(crate) fn store(&self) -> &Store {
        &self.store
    }

    pub(crate) fn store_mut(&mut self) -> &mut Store {
        &mut self.store
    }

    /// Evicts the copies that have expired by `clock`, and moves any sweep on by one record.
    pub(crate) fn forget(&mut self, clock: Clock) {
        self.policy.expire(clock, &mut self.store);
        if let Some(sweep) = &mut self.sweep {
            sweep.count_record();
        }
        if let AnyFinder::Immediate(finder) = &mut self.finder {
            finder.get_mut().advance(clock);
            self.sweep_as_due();
        }
    }

    pub(crate) fn bytes(&self) -> usize {
        self.store.bytes()
            + self.finder.bytes()
            + self.policy.bytes()
            + self.identical.as_ref().map_or(0, IdenticalGroups::bytes)
            + self.floods.as_ref().map_or(0, FloodSample::bytes)
    }

    /// Evicts about this `share` of the items, for lack of memory, and calls `on_evicted` with each. Their memory is
    /// freed by the next sweep.
    pub(crate) fn evict_share(&mut self, share: f64, clock: Clock, on_evicted: impl FnMut(&ItemData)) {
        self.pressure.evict_share(&mut self.store, share, clock, on_evicted);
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
        let hashes = ItemHashes::of(&item);
        self.insert_hashed(item, hashes, arrival, sketch)
    }

    /// The same, for an item whose `hashes` are known.
    #[inline]
    pub(crate) fn insert_hashed(
        &mut self,
        item: Item,
        hashes: ItemHashes,
        arrival: &Arrival,
        sketch: &[Bucket],
    ) -> Option<Slot> {
        self.count_arrival(&arrival.tables);
        self.place(item, hashes, arrival.serial, &arrival.tables, sketch, |policy, slot, held| {
            policy.admit(slot, arrival, held)
        })
    }

    /// The live items, oldest first, copied at once.
    pub(crate) fn snapshot(&mut self) -> impl Iterator<Item = SavedItem> + use<> {
        self.begin_snapshot();
        self.store.take_snapshot().into_iter().flatten()
    }

    /// Begins a snapshot, which is to be taken from the store. This copies only the policy's marks, and later
    /// changes to the index do not affect it.
    pub(crate) fn begin_snapshot(&mut self) {
        let marks = match &self.finder {
            AnyFinder::Immediate(finder) if self.marks_buckets => finder.lock().marks(&self.store),
            _ => self.policy.marks(&self.store),
        };
        self.store.begin_snapshot(marks);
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
        let (id, hashes) = (Id::from(item.name()), ItemHashes::of(&item));
        self.place(item, hashes, serial, &tables, &sketch, |policy, slot, held| {
            policy.readmit(slot, &id, &marks, held)
        })
    }

    /// Stores the copies of `item` that are both in `tables` and in `sketch`, hands them to the policy
    /// through `admit`, and lists the item in the finder or in a group.
    fn place(
        &mut self,
        item: Item,
        hashes: ItemHashes,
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
        if hashes.may_replace {
            self.store.withdraw_replaced(&item, hashes.id);
        }
        if held.is_empty() {
            return None;
        }
        let slot = self.store.insert(item, hashes.id, &held, serial);
        if self.is_spread {
            self.store.count_spread(slot, &entered);
        }
        admit(self.policy.as_mut(), slot, &held);
        let representative = self.identical.as_mut().and_then(|identical| {
            identical.try_group(slot, hashes.content, sketch, self.tables, &mut self.store, &mut self.finder)
        });
        if representative.is_none() {
            self.finder.insert(slot, &entered, &mut self.store);
        }
        if let Some(floods) = self.floods.as_mut().filter(|floods| floods.takes(hashes.content))
            && let Some(item) = self.store.get(slot)
        {
            floods.insert(representative.unwrap_or(slot), item, hashes.content, sketch);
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
        self.count_arrival(tables);
    }

    /// Tells the policy of an item that has entered these `tables`, on this shard or on others.
    #[inline]
    pub(crate) fn count_arrival(&mut self, tables: &TableSet) {
        self.policy.on_arrival(tables, &mut self.store);
    }

    /// Removes the items for which `keep` is false.
    pub(crate) fn retain(&mut self, keep: impl Fn(&ItemData) -> bool) {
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
        if let AnyFinder::Immediate(finder) = &mut self.finder {
            finder.get_mut().announce_searches(&mut sketches);
        }
    }
}
