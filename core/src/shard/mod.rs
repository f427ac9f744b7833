//! One part of the index: its items, and its side of the standing queries.
//!
//! A shard works in *rounds*. One of its threads, the store's *owner*, applies the changes of some steps to
//! the store. All its threads then divide the rest of those steps' work, in phases. Each
//! search reads the store as it was at the search's own step, so answers do not depend on where rounds end.
//!
//! Hash tables and flat codes keep no versions. Their shards have one thread, and end a round at every
//! search.

mod changes;
pub mod interests;
mod phases;
mod reviews;
mod round;
mod shared;
mod standing;
mod standing_merge;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::Duration;

use hashbrown::HashSet;
use parking_lot::Mutex;

use self::changes::OpenBatch;
use self::phases::ShardThread;
use self::reviews::Reviews;
pub use self::reviews::{Review, ShardSample};
use self::round::{Phase, Round};
pub use self::shared::{ShardInbox, ShardOutbox, SharedShard, Wakeup};
use self::standing::StandingLists;
pub use self::standing::StandingUpdate;
pub use self::standing_merge::{Revision, StandingMerge};
use crate::base::budget::BudgetShare;
use crate::base::clock::Clock;
use crate::base::hash;
use crate::base::stats::{AgeSample, HalfLife, Stats};
use crate::base::time::Time;
use crate::index::rank::RankedList;
use crate::index::store::{Slot, Version};
use crate::index::{LocalIndex, PlacedQuery};
use crate::message::batch::{LogicalTime, StandingId};
use crate::message::cell_state::CellState;
use crate::message::checkpoint::{Snapshot, StateEntry};
use crate::message::shard_batch::{ShardBatch, ShardOp, ShardReply};
use crate::sketch::model::Model;

/// Reads a monotonic clock. It times the shard's work, and never shows in an answer.
pub type Stopwatch = fn() -> Duration;

/// Calls a function with each number below a count, perhaps on several threads, and returns when all calls have.
pub type RunShares = fn(usize, &(dyn Fn(usize) + Sync));

/// The [`RunShares`] that needs no other thread.
pub(crate) fn one_after_another(count: usize, share: &(dyn Fn(usize) + Sync)) {
    (0..count).for_each(share);
}

/// What a shard makes of its part of one batch.
#[derive(Debug, Default)]
pub struct ShardResults {
    /// The shard's matches for each query that has any, in no particular order.
    pub lists: Vec<RankedList>,
    /// The changes to its matches for standing queries.
    pub updates: Vec<StandingUpdate>,
}

/// The items, lists and retention of one worker, or of all the workers of a process.
pub struct Shard {
    model: Arc<Model>,
    local_index: LocalIndex,
    threads: Vec<Mutex<ShardThread>>,
    /// Whether each search must run before the next step is applied.
    is_immediate: bool,
    round: Round,
    /// For each thread, how many of its runs of the round's searches have been taken, by any thread.
    runs_taken: Vec<AtomicUsize>,
    /// The batches that have not been begun.
    waiting: VecDeque<ShardBatch>,
    /// The rest of a batch within which the last round has ended.
    open: Option<OpenBatch>,
    /// The results so far of the batches that have been begun. A batch is finished once its last round has
    /// ended, and the shard is within its budget.
    unfinished: Vec<ShardResults>,
    finished: Vec<ShardResults>,
    /// `None` unless the index has a codebook.
    reviews: Option<Reviews>,
    /// The standing queries of all threads.
    standing_ids: HashSet<StandingId>,
    /// The clock of the last step.
    clock: Clock,
    /// The clock when the last round ended, and the next time at which a copy was then to expire.
    settled: (Clock, Option<Time>),
    /// The mean time of a search in the last round that had any.
    search_time: Duration,
    budget_share: BudgetShare,
    /// Whether the last round has swept the index, in the hope that the job need not fail for lack of memory.
    has_swept_to_fit: bool,
    stopwatch: Stopwatch,
    /// The codebook as it was at the last save, until the snapshot is taken.
    saved_cells: Mutex<Option<Box<CellState>>>,
}

impl Shard {
    /// An empty shard.
    pub fn new(model: Arc<Model>, stopwatch: Stopwatch) -> Self {
        let (local_index, threads) = (LocalIndex::of_items(&model), model.shard_threads());
        Self {
            // What `--refresh` does depends on each answer, and the next answer on that.
            is_immediate: !local_index.keeps_versions() || model.plan.refresh,
            local_index,
            threads: (0..threads).map(|_| Mutex::default()).collect(),
            round: Round::default(),
            runs_taken: (0..threads).map(|_| AtomicUsize::new(0)).collect(),
            waiting: VecDeque::new(),
            open: None,
            reviews: model.plan.has_cells().then(|| Reviews::new(&model)),
            unfinished: Vec::new(),
            finished: Vec::new(),
            standing_ids: HashSet::new(),
            clock: Clock::default(),
            settled: Default::default(),
            search_time: Duration::ZERO,
            budget_share: BudgetShare::of_threads(&model.budget, threads),
            has_swept_to_fit: false,
            stopwatch,
            saved_cells: Mutex::default(),
            model,
        }
    }

    /// Applies this shard's part of the next batch, all on the calling thread. If the index has a codebook,
    /// this must be its only shard.
    pub fn apply(&mut self, shard_batch: ShardBatch) -> ShardResults {
        self.apply_with(shard_batch, one_after_another)
    }

    /// Like [`Self::apply`], but has `run_shares` run each phase that is worth sharing.
    pub(crate) fn apply_with(&mut self, shard_batch: ShardBatch, run_shares: RunShares) -> ShardResults {
        self.waiting.push_back(shard_batch);
        loop {
            while self.timed(Self::run_until_shared) {
                self.timed(|shard| {
                    for phase in Phase::ALL {
                        let run = if shard.is_worth_sharing(phase) { run_shares } else { one_after_another };
                        run(shard.threads.len(), &|thread| shard.run_phase(phase, thread));
                    }
                    shard.end_round();
                });
            }
            match self.take_review() {
                Some(review) => review.run(),
                None => return self.finished.pop().unwrap_or_default(),
            }
        }
    }

    /// Takes the review of the codebook, if one is ready to run.
    fn take_review(&mut self) -> Option<Review> {
        self.reviews.as_mut()?.take_review(self.local_index.cell_finder()?.cells())
    }

    /// Runs rounds until one needs all threads, and returns true, or until there is nothing left to do.
    fn run_until_shared(&mut self) -> bool {
        loop {
            self.settled = (self.clock, self.local_index.next_expiry(self.clock));
            // Evicting within a batch would put its standing queries' changes out of order.
            if self.unfinished.is_empty() || self.open.is_some() || !self.free_memory() {
                let whole = self.unfinished.len() - usize::from(self.open.is_some());
                self.finished.extend(self.unfinished.drain(..whole));
                if !self.apply_waiting() {
                    return false;
                }
            }
            if Phase::ALL.into_iter().any(|phase| self.is_worth_sharing(phase)) {
                return true;
            }
            self.run_round_alone();
        }
    }

    fn run_round_alone(&mut self) {
        Phase::ALL.into_iter().for_each(|phase| self.run_phase_alone(phase));
        self.end_round();
    }

    /// Collects the threads' results, and drops the versions that their searches have needed.
    fn end_round(&mut self) {
        let searches = self.round.searches.len() as u32;
        self.round.clear();
        self.runs_taken.fill_with(AtomicUsize::default);
        self.local_index.end_round();
        let (mut searching, mut best) = (Duration::ZERO, None);
        for thread in self.threads.iter_mut().map(Mutex::get_mut) {
            searching += thread.searching;
            thread.work.searching += std::mem::take(&mut thread.searching);
            for (batch, list) in thread.lists.drain(..) {
                if self.model.plan.refresh && searches > 0 {
                    best = list.matches.first().cloned();
                }
                self.unfinished[batch].lists.push(list);
            }
            thread.updates.drain(..).for_each(|(batch, update)| self.unfinished[batch].updates.push(update));
        }
        self.search_time = searching.checked_div(searches).unwrap_or(self.search_time);
        if let Some(best) = best {
            self.refresh(&best);
        }
    }

    /// Begins a round that frees memory, if the budget asks for that. Returns whether it did.
    fn free_memory(&mut self) -> bool {
        let standing = self.threads.iter_mut().filter_map(|thread| thread.get_mut().standing.as_ref());
        let bytes = standing.map(StandingLists::bytes).sum::<usize>() + self.local_index.bytes();
        self.has_swept_to_fit = !self.has_swept_to_fit && self.budget_share.is_about_to_fail(bytes);
        if !self.has_swept_to_fit {
            let excess = self.budget_share.update(bytes).filter(|_| self.local_index.store().len() > 0);
            let Some(share) = excess else { return false };
            let (mut evicted, is_grouped) = (Vec::new(), self.model.plan.grouping.is_some());
            self.local_index.evict_share(share, self.clock, |item| {
                evicted.extend(is_grouped.then(|| item.name().into()))
            });
            if is_grouped {
                self.budget_share.note_eviction(share);
                self.add_list(RankedList { evicted, ..RankedList::of_batch() });
            }
            self.note_moment(LogicalTime::after_records(self.clock), None);
        }
        self.local_index.sweep();
        true
    }

    /// Frees the memory that dead copies still take.
    pub fn compact(&mut self) {
        self.local_index.sweep();
        self.run_round_alone();
        self.apply(ShardBatch { end: self.clock, ..ShardBatch::default() });
    }

    /// The thread that owns the store.
    fn store_owner(&self) -> usize {
        self.threads.len() - 1
    }

    /// The counts of the store's owner.
    fn owner_work(&mut self) -> &mut Stats {
        let owner = self.store_owner();
        &mut self.threads[owner].get_mut().work
    }

    /// Runs `work`, and charges its time to the store's owner.
    fn timed<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        let started = (self.stopwatch)();
        let result = work(self);
        let elapsed = (self.stopwatch)() - started;
        self.owner_work().busy += elapsed;
        result
    }

    /// Answers the one direct query in `shard_batch` from what the shard held when its last round ended. The
    /// shard's clock does not move, and nothing is evicted.
    pub fn answer_direct(&self, mut shard_batch: ShardBatch) -> ShardReply {
        let (owner, (clock, next_expiry)) = (self.store_owner(), self.settled);
        let work = &mut self.threads[owner].lock().work;
        shard_batch.add_costs_to(work);
        match shard_batch.steps.pop().map(|step| step.change) {
            Some(ShardOp::Lookup { number, id }) => {
                ShardReply { list: self.look_up(number, &id), is_stale: false }
            }
            Some(ShardOp::Search { number, query, question }) => {
                // In its place in the stream, a query that is not passive would first have expired what is
                // due by its time.
                let is_stale = clock.now() > query.time()
                    || (!question.is_passive && next_expiry.is_some_and(|due| due <= query.time()));
                let (sketch, version) = (&shard_batch.buckets, Version::START_OF_ROUND);
                let placed = PlacedQuery { item: &query, question: &question, sketch, clock, version };
                let (ranking, compared) = self.local_index.search(&self.model, owner, placed);
                work.comparisons += compared as u64;
                ShardReply { list: ranking.into_list(number, &self.model), is_stale }
            }
            _ => ShardReply { list: None, is_stale: false },
        }
    }

    /// Takes the shard's items as they were at the last [`crate::message::batch::Operation::Save`].
    pub fn take_snapshot(&self) -> Option<Snapshot> {
        let items = self.local_index.store().take_snapshot()?.map(StateEntry::Item);
        Some(Box::new(self.saved_cells.lock().take().map(StateEntry::Cells).into_iter().chain(items)))
    }

    /// The half-life of copies under eviction for lack of memory, if the shard has had to evict.
    pub fn half_life(&self) -> Option<HalfLife> {
        self.local_index.eviction_stats().half_life
    }

    /// The counts of one thread. Those of the store's owner include all that the shard holds, even the items
    /// that other shards hold too.
    pub fn thread_stats(&self, thread: usize) -> Stats {
        let (store, work) = (self.local_index.store(), self.threads[thread].lock().work);
        if thread != self.store_owner() {
            return work;
        }
        Stats {
            live_items: store.len() as u64,
            held_items: store.len() as u64,
            entries: store.copies() as u64,
            bytes: self.budget_share.bytes(),
            peak_bytes: self.budget_share.peak(),
            is_over_budget: self.budget_share.is_exceeded(),
            ..[work, self.local_index.eviction_stats()].into_iter().sum()
        }
    }

    /// The counts of all threads.
    pub fn local_stats(&self) -> Stats {
        (0..self.threads.len()).map(|thread| self.thread_stats(thread)).sum()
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
        let (store, shared) = (self.local_index.store(), self.model.placement.repeats_items());
        let stats = Stats { live_items: if shared { 0 } else { store.len() as u64 }, ..self.local_stats() };
        let items = shared.then(|| store.items()).into_iter().flatten();
        (stats, items.filter(|(_, item)| !item.is_representative()).map(|(_, item)| hash::of_text(item.id())))
    }
}
