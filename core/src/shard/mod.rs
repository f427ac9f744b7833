//! One worker's part of the index: its `holdings`, and the `standing` queries that watch them.

pub mod interests;
mod standing;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use self::standing::Standing;
pub use self::standing::Update;
use crate::base::budget::Claim;
use crate::base::clock::Clock;
use crate::base::hash;
use crate::base::stats::{Census, Cohort, HalfLife};
use crate::index::Holdings;
use crate::index::rank::{Match, Ranked};
use crate::index::store::Slot;
use crate::message::batch::Moment;
use crate::message::checkpoint::{Memento, Snapshot};
use crate::message::shard_batch::{Change, Parcel, Step};
use crate::plan::Partition;
use crate::record::Top;
use crate::route::gather::Reply;
use crate::sketch::Bucket;
use crate::sketch::model::Model;

/// Reads a monotonic clock. It times the shard's work, and never shows in an answer.
pub type Stopwatch = fn() -> Duration;

/// One worker's items, tables and retention.
pub struct Shard {
    model: Arc<Model>,
    holdings: Holdings,
    /// Made for the first standing query, so that a run without one pays nothing.
    standing: Option<Standing>,
    /// The clock of the last step.
    clock: Clock,
    /// The counts of work done.
    work: Census,
    claim: Claim,
    stopwatch: Stopwatch,
    snapshot: Option<Snapshot>,
}

impl Shard {
    /// An empty shard.
    pub fn new(model: Arc<Model>, stopwatch: Stopwatch) -> Self {
        Self {
            holdings: Holdings::of_items(&model),
            claim: Claim::new(&model.budget),
            stopwatch,
            model,
            standing: None,
            snapshot: None,
            clock: Clock::default(),
            work: Census::default(),
        }
    }

    /// Applies the next parcel of the stream. Returns this shard's matches for its queries, and the
    /// changes to its matches for standing queries.
    pub fn apply(&mut self, parcel: Parcel) -> (Vec<Ranked>, Vec<Update>) {
        let (mut lists, started) = (Vec::new(), (self.stopwatch)());
        self.add_costs(&parcel);
        let buckets = |sketch: &Range<u32>| &parcel.buckets[sketch.start as usize..sketch.end as usize];
        let searches = parcel.steps.iter().filter(|step| matches!(step.change, Change::Search { .. }));
        self.holdings.foresee(searches.map(|step| buckets(&step.sketch)));
        for Step { index, clock, change, sketch } in parcel.steps {
            let moment = Moment::of_record(clock, index);
            self.advance(clock, moment);
            lists.extend(self.step(change, buckets(&sketch), moment));
        }
        self.advance(parcel.end, Moment::at(parcel.end.now()));
        self.keep_within_budget();
        self.work.busy += (self.stopwatch)() - started + parcel.routing;
        (lists, self.standing.as_mut().map(Standing::take_updates).unwrap_or_default())
    }

    /// Answers the one query of `parcel` from what the shard holds now. Nothing is changed or forgotten.
    pub fn glance(&mut self, mut parcel: Parcel) -> Reply {
        self.add_costs(&parcel);
        let (change, mut clock) = (parcel.steps.pop().map(|step| step.change), self.clock);
        let mut is_past = false;
        if let Some(Change::Search { query, .. }) = &change {
            is_past = clock.now() > query.time();
            clock.advance(query.time());
        }
        let is_stale = is_past || self.holdings.next_expiry(self.clock).is_some_and(|due| due <= clock.now());
        Reply { list: change.and_then(|change| self.answer(change, &parcel.buckets, clock)), is_stale }
    }

    fn keep_within_budget(&mut self) {
        let bytes =
            |shard: &Self| shard.holdings.bytes() + shard.standing.as_ref().map_or(0, Standing::bytes);
        while let Some(share) = self.claim.update(bytes(self)).filter(|_| self.holdings.store().len() > 0) {
            self.holdings.relieve(share, self.clock);
            self.advance(self.clock, Moment::after_records(self.clock));
            self.holdings.sweep();
        }
    }

    /// Frees what dead copies still take.
    pub fn compact(&mut self) {
        self.holdings.sweep();
        self.keep_within_budget();
    }

    /// What it held at the last [`crate::message::batch::Operation::Save`].
    pub fn take_snapshot(&mut self) -> Option<Snapshot> {
        self.snapshot.take()
    }

    /// How fast it forgets for lack of memory, if it has had to.
    pub fn half_life(&self) -> Option<HalfLife> {
        self.holdings.losses().half_life
    }

    fn add_costs(&mut self, parcel: &Parcel) {
        self.work.messages += parcel.messages;
        self.work.hops += parcel.hops;
    }

    /// Moves the clock. Standing queries see each expiry on the way, at its own moment.
    fn advance(&mut self, to: Clock, moment: Moment) {
        if let Some(standing) = self.standing.as_mut().filter(|standing| !standing.is_empty()) {
            while let Some(due) = standing.next_due(&self.holdings, self.clock).filter(|&due| due <= to.now())
            {
                self.clock.advance(due);
                standing.settle(&mut self.holdings, self.clock, Moment::at(due), None);
            }
        }
        self.clock = to;
        match &mut self.standing {
            Some(standing) => standing.settle(&mut self.holdings, to, moment, None),
            None => self.holdings.forget(to),
        }
    }

    fn step(&mut self, change: Change, sketch: &[Bucket], moment: Moment) -> Option<Ranked> {
        let Self { model, holdings, standing, clock, .. } = self;
        let changed = match change {
            Change::Insert(item, arrival) => holdings.insert(item, &arrival, sketch),
            Change::Amend(item) => holdings.amend(item),
            Change::Withdraw { id, tables } => {
                holdings.withdraw(id.as_bytes(), &tables);
                None
            }
            Change::Audit { .. } => return self.answer(change, sketch, self.clock),
            Change::Lookup { .. } | Change::Search { .. } => {
                let list = self.answer(change, sketch, self.clock)?;
                if let Some(best) = list.matches.first().filter(|_| self.model.plan.refresh) {
                    self.refresh(best);
                }
                return Some(list);
            }
            Change::Watch { watch, query, question } => {
                standing
                    .get_or_insert_with(|| Standing::new(Arc::clone(model), holdings))
                    .watch(watch, &query, question, sketch);
                None
            }
            Change::Unwatch(watch) => {
                standing.as_mut()?.unwatch(watch, moment);
                None
            }
            Change::Save => {
                self.snapshot = Some(Box::new(holdings.snapshot().map(Memento::Item)));
                None
            }
            Change::Restore(kept) => holdings.restore(*kept, sketch),
            Change::Pass => None,
        };
        standing.as_mut()?.settle(holdings, *clock, moment, changed.map(|slot| (slot, sketch)));
        None
    }

    /// `None` if nothing is found.
    fn answer(&mut self, change: Change, sketch: &[Bucket], clock: Clock) -> Option<Ranked> {
        match change {
            Change::Lookup { number, id } => {
                let store = self.holdings.store();
                let item = store.get(store.find(id.as_bytes())?).cloned();
                Some(Ranked {
                    query: number,
                    top: Top::ALL,
                    matches: Vec::new(),
                    item,
                    effort: Duration::ZERO,
                })
            }
            Change::Search { number, query, question } => {
                let started = (self.stopwatch)();
                let (ranking, compared) = self.holdings.search(&self.model, &query, &question, sketch, clock);
                let (matches, top) = (ranking.into_matches(), question.limits.top);
                self.work.comparisons += compared as u64;
                self.work.searching += (self.stopwatch)() - started;
                (!matches.is_empty()).then_some(Ranked {
                    query: number,
                    top,
                    matches,
                    item: None,
                    effort: Duration::ZERO,
                })
            }
            Change::Audit { number, query, question } => {
                let started = (self.stopwatch)();
                let matches = self.holdings.audit(&self.model, &query, &question, clock).into_matches();
                let (top, effort) = (question.limits.top, (self.stopwatch)() - started);
                Some(Ranked { query: number, top, matches, item: None, effort })
            }
            _ => None,
        }
    }

    /// Counts a duplicate as interest in its match. The plan has put the whole index on this shard.
    fn refresh(&mut self, best: &Match) -> Option<()> {
        let store = self.holdings.store();
        let item = store.get(store.find(best.id.as_bytes())?)?.clone();
        let arrival = self.holdings.renewal(&self.model.plan, &best.id, item.quality(), self.clock)?;
        let sketch = self.model.buckets_of_item(item.vector());
        self.holdings.insert(item, &arrival, &sketch).map(drop)
    }

    /// This shard's counts, whatever the others hold.
    pub fn own_census(&self) -> Census {
        let store = self.holdings.store();
        Census {
            live_items: store.len() as u64,
            entries: store.copies() as u64,
            bytes: self.claim.bytes(),
            peak_bytes: self.claim.peak(),
            ..[self.work, self.holdings.losses()].into_iter().sum()
        }
    }

    /// Its live copies by age, from an even sample of its items.
    pub fn cohorts(&self) -> Vec<Cohort> {
        const SAMPLED: usize = 4096;
        let (store, clock) = (self.holdings.store(), self.clock);
        let stride = store.slots() / SAMPLED + 1;
        let cohort = |slot| {
            let item = store.get(slot).filter(|item| !item.is_stand_in())?;
            let age = clock.now().since(clock.birth(item.time())).into();
            Some(Cohort { age, copies: (stride * store.tables_of(slot).count()) as u64 })
        };
        (0..store.slots() as Slot).step_by(stride).filter_map(cohort).collect()
    }

    /// This shard's counts, and the hashed ids of the live items that other shards may hold too.
    /// Those items are left out of the counts, for the caller to count once.
    pub fn census(&self) -> (Census, impl Iterator<Item = u64>) {
        let (store, Model { plan, layout, .. }) = (self.holdings.store(), &*self.model);
        let shared = layout.workers() > 1 && (plan.partition == Partition::Sketch || plan.replicas > 1);
        let census = Census { live_items: if shared { 0 } else { store.len() as u64 }, ..self.own_census() };
        let items = shared.then(|| store.items()).into_iter().flatten();
        (census, items.filter(|(_, item)| !item.is_stand_in()).map(|(_, item)| hash::of_text(item.id())))
    }
}
