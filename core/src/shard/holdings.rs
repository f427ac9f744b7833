//! Items that can be found, and that are forgotten.
//!
//! The `Store` knows which items and copies are alive, a retention `Policy` decides when they die,
//! and a `Finder` leads from a query to its candidates. Death only clears a bit in the store. The
//! stale entries elsewhere are skipped when met, and swept out together once there are enough.

use std::borrow::Cow;

use super::finder::{self, Finder, Scan};
use super::store::{Slot, Store};
use super::tables::Tables;
use super::twins::Twins;
use crate::admission::Arrival;
use crate::clock::Clock;
use crate::item::Item;
use crate::plan::Plan;
use crate::rank::Ranking;
use crate::record::Question;
use crate::retention::{Passive, Policy, Retention};
use crate::router::Model;
use crate::sketch::Bucket;
use crate::table_set::TableSet;
use crate::time::Time;

pub(crate) struct Holdings {
    store: Store,
    finder: Box<dyn Finder>,
    policy: Box<dyn Policy>,
    twins: Option<Twins>,
    /// Whether a sketch is a list of buckets, and not a code.
    has_buckets: bool,
    tables: u16,
}

impl Holdings {
    fn new(plan: &Plan, finder: Box<dyn Finder>, policy: Box<dyn Policy>, twins: Option<Twins>) -> Self {
        Self {
            store: Store::new(plan.tables),
            finder,
            policy,
            twins,
            has_buckets: plan.has_buckets(),
            tables: plan.tables,
        }
    }

    /// For a shard's items.
    pub(super) fn of_items(model: &Model) -> Self {
        let (plan, capacity) = (&model.plan, model.plan.retention.bucket_capacity());
        // A bucket with a capacity cannot be flooded, and must see each copy to count it.
        Self::new(
            plan,
            finder::choose(model, capacity),
            Retention::policy(plan),
            capacity.is_none().then(Twins::default),
        )
    }

    /// For standing queries, which are never forgotten.
    pub(super) fn of_queries(model: &Model) -> Self {
        Self::new(&model.plan, finder::choose(model, None), Box::new(Passive), None)
    }

    /// For bare ids, to follow which copies are alive. Only the Bucket policy needs their sketches.
    pub(crate) fn of_ids(plan: &Plan) -> Self {
        let capacity = plan.retention.bucket_capacity();
        let finder: Box<dyn Finder> = if capacity.is_some() {
            Box::new(Tables::new(plan.tables, capacity))
        } else {
            Box::new(Scan::default())
        };
        Self { has_buckets: capacity.is_some(), ..Self::new(plan, finder, Retention::policy(plan), None) }
    }

    pub(crate) fn store(&self) -> &Store {
        &self.store
    }

    pub(super) fn store_mut(&mut self) -> &mut Store {
        &mut self.store
    }

    /// Evicts the copies whose time has come.
    pub(crate) fn forget(&mut self, clock: Clock) {
        self.finder.advance(clock);
        self.policy.expire(clock, &mut self.store);
        if self.store.needs_sweep() {
            self.twins.iter_mut().for_each(|twins| twins.sweep(&mut self.store));
            self.finder.sweep(&self.store);
            self.policy.sweep(&self.store);
            self.store.reclaim();
        }
    }

    /// The next time at which the clock alone may evict a copy.
    pub(super) fn next_expiry(&self, clock: Clock) -> Option<Time> {
        self.policy.next_expiry(clock)
    }

    /// Stores the copies of `item` that fall in `sketch`, in place of any item with its id.
    pub(crate) fn insert(&mut self, item: Item, arrival: &Arrival, sketch: &[Bucket]) -> Option<Slot> {
        self.policy.count(&arrival.tables, &mut self.store);
        let (mut entered, mut held) = (Cow::Borrowed(sketch), Cow::Borrowed(&arrival.tables));
        if self.has_buckets && sketch.len().min(arrival.tables.len()) < self.tables.into() {
            entered = sketch.iter().copied().filter(|bucket| arrival.tables.contains(bucket.table)).collect();
            held = Cow::Owned(entered.iter().map(|bucket| bucket.table).collect());
        }
        self.store.withdraw(item.id());
        if held.is_empty() {
            return None;
        }
        let slot = self.store.insert(item, &held);
        self.policy.admit(slot, arrival, &held);
        if !self.twins.as_mut().is_some_and(|twins| {
            twins.adopt(slot, sketch, self.tables, &mut self.store, self.finder.as_mut())
        }) {
            self.finder.insert(slot, &entered, &mut self.store);
        }
        Some(slot)
    }

    /// Puts `item` in the place of the one with its id and content, if that is held.
    pub(super) fn amend(&mut self, item: Item) -> Option<Slot> {
        self.store.find(item.id()).inspect(|&slot| self.store.replace(slot, item))
    }

    /// Drops the item with this id, for one that entered `tables` elsewhere.
    pub(crate) fn withdraw(&mut self, id: &str, tables: &TableSet) {
        self.store.withdraw(id.as_bytes());
        self.policy.count(tables, &mut self.store);
    }

    /// How an interest makes the item with this id enter again, unless that would change nothing.
    /// All of the item's copies must be here.
    pub(crate) fn renewal(&self, plan: &Plan, id: &str, quality: f32, clock: Clock) -> Option<Arrival> {
        let slot = self.store.find(id.as_bytes());
        let live: TableSet = (0..self.tables)
            .filter(|&table| slot.is_some_and(|slot| self.store.has_copy(slot, table)))
            .collect();
        let arrival = Arrival::renewed(plan, id, quality, &live, clock)?;
        (plan.retention != Retention::None || arrival.tables.len() > live.len()).then_some(arrival)
    }

    /// The best matches here, and the number of candidates examined.
    pub(super) fn search<'a>(
        &'a mut self,
        model: &'a Model,
        query: &'a Item,
        question: &'a Question,
        sketch: &[Bucket],
        clock: Clock,
    ) -> (Ranking<'a>, usize) {
        let mut ranking = Ranking::new(query, question, model, clock);
        self.finder.advance(clock);
        let examined = self.finder.search(sketch, &self.store, &mut ranking);
        if let Some(twins) = &mut self.twins {
            twins.expand(
                &mut ranking,
                (self.has_buckets && !model.plan.is_small(clock)).then_some(sketch),
                &self.store,
            );
        }
        (ranking, examined)
    }
}
