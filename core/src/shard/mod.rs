//! One worker's part of the index.
//!
//! The `store` knows which items and copies are alive, a retention `Policy` decides when they die,
//! and a `Finder` leads from a query to its candidates. Death only clears a bit in the store. The
//! stale entries elsewhere are skipped when met, and swept out together once there are enough.

mod bits;
mod blocks;
mod codes;
mod inverted;
mod lists;
pub(crate) mod store;
mod tables;
mod term_tables;

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use self::store::{Slot, Store};
use crate::clock::Clock;
use crate::hash;
use crate::item::Item;
use crate::parcel::{Arrival, Change, Parcel, Step};
use crate::plan::{Family, Partition, Search};
use crate::rank::{Match, Ranked, Ranking};
use crate::record::{Kind, Limits};
use crate::retention::{Policy, Retention};
use crate::router::Model;
use crate::sketch::Bucket;

/// A way to find a query's candidates among the items of a store.
trait Finder: Send {
    /// Lists the item that has just been stored in `slot`.
    fn insert(&mut self, _slot: Slot, _sketch: &[Bucket], _store: &mut Store) {}

    /// Offers each candidate to `ranking` once, and returns how many were scored.
    fn search<'a>(&mut self, sketch: &[Bucket], store: &'a Store, ranking: &mut Ranking<'a>) -> usize;

    /// Drops every mention of a dead copy, so that its slot can be used again.
    fn sweep(&mut self, _store: &Store) {}
}

/// Scores every live item.
struct FullScan;

impl Finder for FullScan {
    fn search<'a>(&mut self, _: &[Bucket], store: &'a Store, ranking: &mut Ranking<'a>) -> usize {
        store.items().for_each(|(_, item)| ranking.consider(item));
        store.len()
    }
}

/// What shards hold and have done. The counts of several shards add up.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Census {
    /// Items with a live copy.
    pub live_items: u64,
    /// Live copies.
    pub entries: u64,
    /// Candidates scored.
    pub comparisons: u64,
    /// Queries received.
    pub messages: u64,
}

impl std::iter::Sum for Census {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), |a, b| Self {
            live_items: a.live_items + b.live_items,
            entries: a.entries + b.entries,
            comparisons: a.comparisons + b.comparisons,
            messages: a.messages + b.messages,
        })
    }
}

/// One worker's items, tables and retention.
pub struct Shard {
    model: Arc<Model>,
    store: Store,
    finder: Box<dyn Finder>,
    policy: Box<dyn Policy>,
    comparisons: u64,
    messages: u64,
}

impl Shard {
    /// An empty shard.
    pub fn new(model: Arc<Model>) -> Self {
        let plan = &model.plan;
        let capacity = plan.retention.bucket_capacity();
        let finder: Box<dyn Finder> = match (plan.search, plan.kind) {
            (Search::Buckets { family: Family::MinHash, hashes: 1 }, _) if capacity.is_none() => {
                Box::new(term_tables::TermTables::new(plan.metric, model.kernels))
            }
            (Search::Buckets { .. }, _) => Box::new(tables::Tables::new(plan.tables, capacity)),
            (Search::Codes { recall }, _) => Box::new(codes::Codes::new(recall, model.kernels)),
            (Search::Exact, Kind::Dense(_)) => Box::new(FullScan),
            (Search::Exact, _) => Box::new(inverted::Inverted::default()),
        };
        Self {
            store: Store::new(plan.tables),
            finder,
            policy: Retention::policy(plan),
            model,
            comparisons: 0,
            messages: 0,
        }
    }

    /// Applies the next parcel of the stream, and returns this shard's matches for its queries.
    pub fn apply(&mut self, parcel: Parcel) -> Vec<Ranked> {
        let mut lists = Vec::new();
        for Step { clock, change, sketch } in parcel.steps {
            let sketch = &parcel.buckets[sketch.start as usize..sketch.end as usize];
            self.forget(clock);
            match change {
                Change::Insert(item, arrival) => self.insert(item, &arrival, sketch),
                Change::Withdraw { id, tables } => {
                    self.store.withdraw(id.as_bytes());
                    self.policy.count(&tables, &mut self.store);
                }
                Change::Search { number, query, limits } => {
                    let matches = self.search(&query, limits, sketch, clock);
                    if !matches.is_empty() {
                        lists.push(Ranked { query: number, top: limits.top, matches });
                    }
                }
            }
        }
        self.forget(parcel.end);
        lists
    }

    fn forget(&mut self, clock: Clock) {
        self.policy.expire(clock, &mut self.store);
        if self.store.needs_sweep() {
            self.finder.sweep(&self.store);
            self.policy.sweep(&self.store);
            self.store.reclaim();
        }
    }

    fn insert(&mut self, item: Item, arrival: &Arrival, sketch: &[Bucket]) {
        let held = match self.model.plan.partition {
            Partition::Sketch if sketch.len() < arrival.tables.len() => {
                &sketch.iter().map(|bucket| bucket.table).collect()
            }
            _ => &arrival.tables,
        };
        self.policy.count(&arrival.tables, &mut self.store);
        let slot = self.store.insert(item, held);
        self.policy.admit(slot, arrival, held);
        self.finder.insert(slot, sketch, &mut self.store);
    }

    fn search(&mut self, query: &Item, limits: Limits, sketch: &[Bucket], clock: Clock) -> Vec<Match> {
        let plan = &self.model.plan;
        let mut ranking = Ranking::new(query, limits, plan.metric, self.model.kernels, clock);
        let finder = if plan.is_small(clock.items()) { &mut FullScan } else { self.finder.as_mut() };
        self.comparisons += finder.search(sketch, &self.store, &mut ranking) as u64;
        self.messages += 1;
        ranking.into_matches()
    }

    /// This shard's counts, and the hashed ids of the live items that other shards may hold too.
    /// Those items are left out of the counts, for the caller to count once.
    pub fn census(&self, shards: usize) -> (Census, impl Iterator<Item = u64>) {
        let shared = shards > 1 && self.model.plan.partition == Partition::Sketch;
        let census = Census {
            live_items: if shared { 0 } else { self.store.len() as u64 },
            entries: self.store.copies() as u64,
            comparisons: self.comparisons,
            messages: self.messages,
        };
        let items = shared.then(|| self.store.items()).into_iter().flatten();
        (census, items.map(|(_, item)| hash::of_text(item.id())))
    }
}
