//! One worker's part of the index: its items, and its side of the standing queries.

pub mod interests;
mod standing;
#[cfg(test)]
mod tests;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use self::standing::StandingLists;
pub use self::standing::StandingUpdate;
use crate::base::budget::BudgetShare;
use crate::base::clock::Clock;
use crate::base::hash;
use crate::base::stats::{AgeSample, HalfLife, Stats};
use crate::index::LocalIndex;
use crate::index::rank::{Match, RankedList, Removal, RemovalCause};
use crate::index::store::Slot;
use crate::message::batch::LogicalTime;
use crate::message::checkpoint::{Snapshot, StateEntry};
use crate::message::shard_batch::{ShardBatch, ShardOp, ShardReply, Step};
use crate::plan::Partition;
use crate::record::Top;
use crate::sketch::Bucket;
use crate::sketch::model::Model;

/// Reads a monotonic clock. It times the shard's work, and never shows in an answer.
pub type Stopwatch = fn() -> Duration;

/// One worker's items, tables and retention.
pub struct Shard {
    model: Arc<Model>,
    local_index: LocalIndex,
    /// `None` until the first standing query, so that a run without any pays nothing for them.
    standing: Option<StandingLists>,
    /// The clock of the last step.
    clock: Clock,
    /// The counts of work done.
    work: Stats,
    budget_share: BudgetShare,
    stopwatch: Stopwatch,
    /// The snapshot made at the last save, until it is taken.
    snapshot: Option<Snapshot>,
}

impl Shard {
    /// An empty shard.
    pub fn new(model: Arc<Model>, stopwatch: Stopwatch) -> Self {
        Self {
            local_index: LocalIndex::of_items(&model),
            budget_share: BudgetShare::new(&model.budget),
            stopwatch,
            model,
            standing: None,
            snapshot: None,
            clock: Clock::default(),
            work: Stats::default(),
        }
    }

    /// Applies this shard's part of the next batch. Returns the shard's matches for the batch's queries, and
    /// the changes to its matches for standing queries.
    pub fn apply(&mut self, shard_batch: ShardBatch) -> (Vec<RankedList>, Vec<StandingUpdate>) {
        let started = (self.stopwatch)();
        let (mut lists, mut removals) = (Vec::new(), Vec::new());
        self.add_costs(&shard_batch);
        let buckets = |sketch: &Range<u32>| &shard_batch.buckets[sketch.start as usize..sketch.end as usize];
        let searches = shard_batch.steps.iter().filter(|step| matches!(step.change, ShardOp::Search { .. }));
        self.local_index.announce_searches(searches.map(|step| buckets(&step.sketch)));
        for Step { index, clock, change, sketch } in shard_batch.steps {
            let logical_time = LogicalTime::of_record(clock, index);
            self.advance(clock, logical_time);
            let cause = match &change {
                ShardOp::Insert(_, arrival) => arrival.is_first().then_some(RemovalCause::Replaced),
                ShardOp::Withdraw { cause, .. } => *cause,
                _ => None,
            };
            if let Some(list) = self.step(change, buckets(&sketch), logical_time) {
                lists.push(list);
            }
            if let Some((id, cause)) = self.local_index.store_mut().take_withdrawn().zip(cause) {
                removals.push(Removal { index, id, cause });
            }
        }
        if !removals.is_empty() {
            lists
                .push(RankedList { removals, ..RankedList::new(RankedList::OF_BATCH, Top::ALL, Vec::new()) });
        }
        self.advance(shard_batch.end, LogicalTime::at(shard_batch.end.now()));
        self.keep_within_budget();
        self.work.busy += (self.stopwatch)() - started + shard_batch.routing;
        (lists, self.standing.as_mut().map(StandingLists::take_updates).unwrap_or_default())
    }

    /// Answers the one direct query in `shard_batch` from what the shard holds at this moment. The shard's
    /// clock does not move, and nothing is evicted.
    pub fn answer_direct(&mut self, mut shard_batch: ShardBatch) -> ShardReply {
        self.add_costs(&shard_batch);
        let change = shard_batch.steps.pop().map(|step| step.change);
        let clock = self.clock;
        let is_stale = match &change {
            Some(ShardOp::Search { query, .. }) if clock.now() > query.time() => true,
            // In its place in the stream, any other query would first have expired what is due by its time.
            Some(ShardOp::Search { query, question, .. }) if !question.is_passive => {
                self.local_index.next_expiry(clock).is_some_and(|due| due <= query.time())
            }
            _ => false,
        };
        ShardReply {
            list: change.and_then(|change| self.answer(change, &shard_batch.buckets, clock)),
            is_stale,
        }
    }

    /// Evicts items until the memory budget asks no more of this shard.
    fn keep_within_budget(&mut self) {
        let bytes = |shard: &Self| {
            shard.local_index.bytes() + shard.standing.as_ref().map_or(0, StandingLists::bytes)
        };
        if self.budget_share.is_about_to_fail(bytes(self)) {
            self.local_index.sweep();
        }
        while let Some(share) = self.budget_share.update(bytes(self))
            && self.local_index.store().len() > 0
        {
            self.local_index.evict_share(share, self.clock);
            self.advance(self.clock, LogicalTime::after_records(self.clock));
            self.local_index.sweep();
        }
    }

    /// Frees the memory that dead copies still take.
    pub fn compact(&mut self) {
        self.local_index.sweep();
        self.keep_within_budget();
    }

    /// Takes the shard's items as they were at the last [`crate::message::batch::Operation::Save`].
    pub fn take_snapshot(&mut self) -> Option<Snapshot> {
        self.snapshot.take()
    }

    /// The half-life of copies under eviction for lack of memory, if the shard has had to evict.
    pub fn half_life(&self) -> Option<HalfLife> {
        self.local_index.eviction_stats().half_life
    }

    fn add_costs(&mut self, shard_batch: &ShardBatch) {
        self.work.messages += shard_batch.messages;
        self.work.hops += shard_batch.hops;
        self.work.unindexed += shard_batch.unindexed;
    }

    /// Moves the clock to `to`. Standing queries see each expiry on the way, at its own logical time.
    fn advance(&mut self, to: Clock, logical_time: LogicalTime) {
        if let Some(standing) = self.standing.as_mut().filter(|standing| !standing.is_empty()) {
            while let Some(due) =
                standing.next_due(&self.local_index, self.clock).filter(|&due| due <= to.now())
            {
                self.clock.advance(due);
                standing.update(&mut self.local_index, self.clock, LogicalTime::at(due), None);
            }
        }
        self.clock = to;
        match &mut self.standing {
            Some(standing) => standing.update(&mut self.local_index, to, logical_time, None),
            None => self.local_index.forget(to),
        }
    }

    /// Applies one operation. Returns a list if the operation is a query that has one.
    fn step(&mut self, change: ShardOp, sketch: &[Bucket], logical_time: LogicalTime) -> Option<RankedList> {
        let Self { model, local_index, standing, clock, .. } = self;
        let changed = match change {
            ShardOp::Insert(item, arrival) => local_index.insert(item, &arrival, sketch),
            ShardOp::Amend(item) => local_index.amend(item),
            ShardOp::Withdraw { id, tables, .. } => {
                local_index.withdraw(id.as_bytes(), &tables);
                None
            }
            ShardOp::Audit { .. } => return self.answer(change, sketch, self.clock),
            ShardOp::Lookup { .. } | ShardOp::Search { .. } => {
                let list = self.answer(change, sketch, self.clock)?;
                if self.model.plan.refresh
                    && let Some(best) = list.matches.first()
                {
                    self.refresh(best);
                }
                return Some(list);
            }
            ShardOp::AddStanding { standing_id, query, question } => {
                standing.get_or_insert_with(|| StandingLists::new(Arc::clone(model), local_index)).add(
                    standing_id,
                    &query,
                    question,
                    sketch,
                );
                None
            }
            ShardOp::RemoveStanding(standing_id) => {
                standing.as_mut()?.remove(standing_id, logical_time);
                None
            }
            ShardOp::Save => {
                self.snapshot = Some(Box::new(local_index.snapshot().map(StateEntry::Item)));
                None
            }
            ShardOp::Restore(saved) => local_index.restore(*saved, sketch),
            ShardOp::Pass => None,
        };
        if let Some(standing) = standing {
            standing.update(local_index, *clock, logical_time, changed.map(|slot| (slot, sketch)));
        }
        None
    }

    /// Answers a lookup, a search or an audit. A lookup or a search that finds nothing returns `None`.
    fn answer(&mut self, change: ShardOp, sketch: &[Bucket], clock: Clock) -> Option<RankedList> {
        match change {
            ShardOp::Lookup { number, id } => {
                let store = self.local_index.store();
                let item = store.get(store.find(id.as_bytes())?).cloned();
                Some(RankedList { item, ..RankedList::new(number, Top::ALL, Vec::new()) })
            }
            ShardOp::Search { number, query, question } => {
                let started = (self.stopwatch)();
                let (ranking, compared) =
                    self.local_index.search(&self.model, &query, &question, sketch, clock);
                let (matches, top) = (ranking.into_matches(), question.limits.top);
                self.work.comparisons += compared as u64;
                self.work.searching += (self.stopwatch)() - started;
                (!matches.is_empty()).then(|| RankedList::new(number, top, matches))
            }
            ShardOp::Audit { number, query, question } => {
                let started = (self.stopwatch)();
                let matches = self.local_index.audit(&self.model, &query, &question, clock).into_matches();
                let effort = (self.stopwatch)() - started;
                Some(RankedList { effort, ..RankedList::new(number, question.limits.top, matches) })
            }
            _ => None,
        }
    }

    /// Renews the best match of a duplicate, as an interest would, for `dedup --refresh`. Under that plan the
    /// whole index is on this shard.
    fn refresh(&mut self, best: &Match) -> Option<()> {
        let store = self.local_index.store();
        let item = store.get(store.find(best.id.as_bytes())?)?.clone();
        let arrival = self.local_index.renewal(&self.model.plan, &best.id, item.quality(), self.clock)?;
        let sketch = self.model.buckets_of_item(item.vector());
        self.local_index.insert(item, &arrival, &sketch).map(drop)
    }

    /// This shard's counts. They include the items that other shards hold too.
    pub fn local_stats(&self) -> Stats {
        let store = self.local_index.store();
        Stats {
            live_items: store.len() as u64,
            entries: store.copies() as u64,
            bytes: self.budget_share.bytes(),
            peak_bytes: self.budget_share.peak(),
            is_over_budget: self.budget_share.is_exceeded(),
            ..[self.work, self.local_index.eviction_stats()].into_iter().sum()
        }
    }

    /// The ages of the live copies, estimated from an evenly spaced sample of the items.
    pub fn age_samples(&self) -> Vec<AgeSample> {
        const SAMPLED: usize = 4096;
        let (store, clock) = (self.local_index.store(), self.clock);
        let stride = store.slots() / SAMPLED + 1;
        let age_sample = |slot| {
            let item = store.get(slot).filter(|item| !item.is_representative())?;
            let age = clock.now().since(clock.birth(item.time())).into();
            Some(AgeSample { age, copies: (stride * store.tables_of(slot).count()) as u64 })
        };
        (0..store.slots() as Slot).step_by(stride).filter_map(age_sample).collect()
    }

    /// This shard's counts, and the hashed ids of the live items that other shards may hold too.
    /// Those items are left out of the counts, for the caller to count once.
    pub fn stats(&self) -> (Stats, impl Iterator<Item = u64>) {
        let (store, Model { plan, layout, .. }) = (self.local_index.store(), &*self.model);
        let shared = layout.workers() > 1 && (plan.partition == Partition::Sketch || plan.replicas > 1);
        let stats = Stats { live_items: if shared { 0 } else { store.len() as u64 }, ..self.local_stats() };
        let items = shared.then(|| store.items()).into_iter().flatten();
        (stats, items.filter(|(_, item)| !item.is_representative()).map(|(_, item)| hash::of_text(item.id())))
    }
}
