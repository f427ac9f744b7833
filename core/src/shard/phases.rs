//! The phases of a round, in which each of a shard's threads does its share of the work.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::round::{DeferredSearch, Phase, Round};
use super::standing::{ItemsAt, StandingLists};
use super::{Shard, StandingUpdate};
use crate::base::stats::Stats;
use crate::index::rank::{RankedList, Ranking};

/// It pays to wake the other threads for a phase that has this many items or moments.
const LEAST_SHARED_STEPS: usize = 128;
/// The same for searches that are expected to take this long in all.
const LEAST_SHARED_SEARCHING: Duration = Duration::from_micros(200);

/// What one of a shard's threads keeps. The alignment keeps threads from sharing a cache line.
#[derive(Default)]
#[repr(align(128))]
pub(super) struct ShardThread {
    /// The standing queries of this thread. `None` until its first, so that a run without any pays nothing.
    pub(super) standing: Option<StandingLists>,
    /// The round's results, each with its [batch](super::round::RoundPlace::batch).
    pub(super) lists: Vec<(usize, RankedList)>,
    pub(super) updates: Vec<(usize, StandingUpdate)>,
    /// The time that the round's searches have taken.
    pub(super) searching: Duration,
    /// The counts of the work that the thread has done.
    pub(super) work: Stats,
}

impl Shard {
    /// Whether `phase` of this round has enough work for several threads.
    pub(super) fn is_worth_sharing(&self, phase: Phase) -> bool {
        let Round { searches, moments, .. } = &self.round;
        let has_many_items = self.local_index.unlisted_items() >= LEAST_SHARED_STEPS;
        self.threads.len() > 1
            && match phase {
                Phase::MakePostings => has_many_items,
                Phase::UpdateLists => has_many_items || !self.local_index.parts_to_sweep().is_empty(),
                Phase::Search => {
                    let searching = self.search_time.saturating_mul(searches.len() as u32);
                    moments.len() >= LEAST_SHARED_STEPS
                        || (searches.len() > 1 && searching >= LEAST_SHARED_SEARCHING)
                }
            }
    }

    /// Does all threads' shares of `phase` on the calling thread.
    #[inline]
    pub(super) fn run_phase_alone(&self, phase: Phase) {
        (0..self.threads.len()).for_each(|thread| self.run_phase(phase, thread));
    }

    /// Does one thread's share of `phase`.
    #[inline]
    pub(super) fn run_phase(&self, phase: Phase, thread: usize) {
        match phase {
            Phase::MakePostings => self.local_index.make_postings(thread),
            Phase::UpdateLists => self.local_index.update_lists(thread),
            Phase::Search => {
                let state = &mut *self.threads[thread].lock();
                self.run_searches(thread, state);
                self.run_audits(thread, state);
                self.run_standing(thread, state);
            }
        }
    }

    /// The threads take turns at runs of searches, so that a stretch of hard queries is divided too. A thread
    /// that has done its own takes the rest from those that are still working through theirs, and from the
    /// store's owner, which has results to send first. Any other thread is about to be woken for its runs.
    fn run_searches(&self, thread: usize, state: &mut ShardThread) {
        let (searches, threads) = (&self.round.searches, self.threads.len());
        let runs = searches.len().div_ceil(self.local_index.queries_at_once()).next_multiple_of(threads);
        if thread >= searches.len() {
            return;
        }
        let started = (self.stopwatch)();
        let others = (thread + 1..threads).chain(0..thread);
        let is_behind =
            |&other: &usize| other == self.store_owner() || self.runs_taken[other].load(Relaxed) > 0;
        for owner in [thread].into_iter().chain(others.filter(is_behind)) {
            let next_run = || owner + threads * self.runs_taken[owner].fetch_add(1, Relaxed);
            while let Some(run) = searches.chunks(searches.len().div_ceil(runs)).nth(next_run()) {
                self.search_together(run, thread, state);
            }
        }
        state.searching += (self.stopwatch)() - started;
    }

    fn search_together(&self, run: &[DeferredSearch], thread: usize, state: &mut ShardThread) {
        let mut answered = run.iter();
        let answer = |ranking: Ranking<'_>| {
            let Some(query) = answered.next() else { return };
            state
                .lists
                .extend(ranking.into_list(query.number, &self.model).map(|list| (query.place.batch, list)));
        };
        let queries = run.iter().map(|query| self.round.placed(query));
        state.work.comparisons += self.local_index.search_each(&self.model, thread, queries, answer) as u64;
    }

    fn run_audits(&self, thread: usize, state: &mut ShardThread) {
        for query in
            self.round.audits.iter().filter(|query| query.number as usize % self.threads.len() == thread)
        {
            let started = (self.stopwatch)();
            let list = self.local_index.audit(&self.model, thread, self.round.placed(query), query.number);
            state
                .lists
                .push((query.place.batch, RankedList { effort: (self.stopwatch)() - started, ..list }));
        }
    }

    /// Each thread follows the whole log, for the standing queries whose ids are its own.
    fn run_standing(&self, thread: usize, ShardThread { standing, updates, .. }: &mut ShardThread) {
        let is_own = |standing_id| standing_id as usize % self.threads.len() == thread;
        let mut items = ItemsAt::start_of_round(&self.local_index, thread);
        for moment in &self.round.moments {
            if moment.added().is_some_and(is_own) {
                standing.get_or_insert_with(|| StandingLists::new(&self.model));
            }
            let Some(standing) = standing else { continue };
            standing.catch_up(items, moment.place.clock.now());
            items.version = moment.place.version;
            standing.follow(items, &self.round, moment, is_own);
            updates.extend(standing.take_updates().map(|update| (moment.place.batch, update)));
        }
    }
}
