//! The ways to find a query's candidates.

mod best;
mod blocks;
mod by_scope;
pub(crate) mod cells;
mod codes;
mod divided;
mod parities;
pub(crate) mod signature;
pub(crate) mod tables;
mod term_tables;
mod terms;
#[cfg(test)]
mod tests;
pub(crate) mod walk;

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use self::by_scope::{MeasuredList, ScopeLists};
use self::cells::CellFinder;
use self::codes::Codes;
use self::parities::ParityScan;
use self::tables::LshTables;
use self::term_tables::TermTables;
use super::rank::Ranking;
use super::store::saved::{RetentionStates, no_marks};
use super::store::{Slot, Store};
use crate::base::clock::Clock;
use crate::base::score::Metric;
use crate::kernels::Kernels;
use crate::plan::{Family, Plan, Search};
use crate::record::Kind;
use crate::sketch::Bucket;
use crate::sketch::cells::CellSketcher;
use crate::sketch::codebook::Codebook;
use crate::sketch::model::Model;
use crate::text::TermWeights;

/// Finds a query's candidates among the items of a store.
///
/// Whether an item is a candidate for a query depends only on those two. Except in a term search, it does not
/// even depend on which of them is the query, so the same finders also find the standing queries that a new
/// item may match.
pub(crate) trait Finder: Send {
    /// Tells the finder how far the stream has come.
    fn advance(&mut self, _clock: Clock) {}

    /// Lists the item that has just been stored in `slot`.
    fn insert(&mut self, slot: Slot, sketch: &[Bucket], store: &mut Store);

    /// Announces the sketches of the coming searches, in order. Unannounced searches may come between them.
    fn announce_searches(&mut self, _sketches: &mut dyn Iterator<Item = &[Bucket]>) {}

    /// Offers each candidate to `ranking` once, and returns how many were examined.
    fn search(&mut self, sketch: &[Bucket], ranking: &mut Ranking<'_>) -> usize;

    /// Drops every reference to a dead copy, so that its slot can be reused.
    fn sweep(&mut self, _store: &Store) {}

    /// Runs one part of a sweep. It is called for each of [`crate::base::budget::PARTS`] in turn, and by the
    /// last must have dropped the copies that were dead at the first. The default does all the work in the
    /// first part.
    fn sweep_part(&mut self, part: usize, store: &Store) {
        if part == 0 {
            self.sweep(store);
        }
    }

    /// The bytes that the finder's own structures take.
    fn bytes(&self) -> usize;

    /// Marks each item with the buckets that hold it, for a snapshot. Only buckets with a capacity need this.
    fn marks(&self, _store: &Store) -> RetentionStates {
        no_marks()
    }

    /// The finder's type, so that a test can check which one a plan has given it.
    #[cfg(test)]
    fn type_name(&self) -> &'static str {
        std::any::type_name::<Self>()
    }
}

/// A finder that a shard's threads share. It works in *rounds*: the changes to the store come first, and then
/// each thread calls the three methods that take a `thread`, in order.
pub(crate) trait SharedFinder: Send + Sync {
    /// Notes that the item which has just been stored in `slot` is to be listed.
    fn insert(&mut self, slot: Slot);

    /// The number of items that this round is to list.
    fn unlisted_items(&self) -> usize;

    /// Makes the postings of this thread's share of the new items.
    fn make_postings(&self, thread: usize, store: &Store);

    /// Sweeps these parts of the lists that the thread owns, and adds the round's postings to those lists.
    fn update_lists(&self, thread: usize, swept: Range<usize>, store: &Store);

    /// Offers each of `rankings` its candidates, each once. Returns how many were examined.
    fn search(&self, thread: usize, rankings: &mut [Ranking<'_>]) -> usize;

    /// The most queries that one call of [`Self::search`] should get.
    fn queries_at_once(&self) -> usize;

    fn end_round(&mut self, store: &Store);

    /// The bytes that the finder's own structures take.
    fn bytes(&self) -> usize;

    /// This finder, if it is the one with a codebook.
    fn as_cells(&self) -> Option<&CellFinder> {
        None
    }

    fn as_cells_mut(&mut self) -> Option<&mut CellFinder> {
        None
    }

    #[cfg(test)]
    fn type_name(&self) -> &'static str;
}

/// An index's finder, of either kind.
pub(crate) enum AnyFinder {
    /// It lists and searches at once, on one thread. The lock lets it search through a shared reference.
    Immediate(Mutex<Box<dyn Finder>>),
    Shared(Box<dyn SharedFinder>),
}

impl From<Box<dyn Finder>> for AnyFinder {
    fn from(finder: Box<dyn Finder>) -> Self {
        Self::Immediate(finder.into())
    }
}

impl AnyFinder {
    /// Lists the item that has just been stored in `slot`, now or later in the round.
    pub(crate) fn insert(&mut self, slot: Slot, sketch: &[Bucket], store: &mut Store) {
        match self {
            Self::Immediate(finder) => finder.get_mut().insert(slot, sketch, store),
            Self::Shared(finder) => finder.insert(slot),
        }
    }

    pub(crate) fn bytes(&self) -> usize {
        match self {
            Self::Immediate(finder) => finder.lock().bytes(),
            Self::Shared(finder) => finder.bytes(),
        }
    }

    #[cfg(test)]
    fn type_name(&self) -> &'static str {
        match self {
            Self::Immediate(finder) => finder.lock().type_name(),
            Self::Shared(finder) => finder.type_name(),
        }
    }
}

/// Makes the finder for the items of one shard of `model`.
pub(crate) fn for_items(model: &Model) -> AnyFinder {
    let plan = &model.plan;
    if plan.searches_terms() {
        AnyFinder::Shared(terms::finder(plan, model.weights(), model.kernels, model.shard_threads(), false))
    } else if let (Search::Cells { .. }, Kind::Dense(dimension)) = (plan.search, plan.kind) {
        let cells = CellSketcher::new(plan, model.kernels, Codebook::untrained(dimension).into());
        AnyFinder::Shared(Box::new(CellFinder::new(cells.into(), model.shard_threads())))
    } else {
        immediate(model, plan.retention.bucket_capacity()).into()
    }
}

/// Makes the finder for standing queries, which items search. If the items are in `cells`, it finds all the
/// queries whose codes are near enough, whatever their cells.
pub(crate) fn for_queries(model: &Model, cells: Option<&CellSketcher>) -> AnyFinder {
    let shared: Box<dyn SharedFinder> = match cells {
        Some(cells) => Box::new(CellFinder::new(cells.without_centroids().into(), 1)),
        None if model.plan.searches_terms() => {
            terms::finder(&model.plan, model.weights(), model.kernels, 1, true)
        }
        None => return immediate(model, None).into(),
    };
    AnyFinder::Immediate(Mutex::new(Box::new(Unshared(shared))))
}

/// Makes a finder for one thread, by the plan of `model`. `capacity` limits the copies in each bucket.
fn immediate(model: &Model, capacity: Option<usize>) -> Box<dyn Finder> {
    let plan = &model.plan;
    let exact = || exact(plan, model.weights(), model.kernels);
    let hashed: Box<dyn Finder> = match plan.search {
        Search::Buckets { family: Family::MinHash, hashes: 1 }
            if capacity.is_none() && plan.keeps_content() =>
        {
            Box::new(TermTables::new(plan.metric, model.kernels))
        }
        Search::Buckets { .. } => Box::new(LshTables::new(plan.tables, capacity)),
        Search::Codes => Box::new(Codes::new(plan, model.kernels)),
        Search::Exact | Search::Terms { .. } | Search::Cells { .. } => return exact(),
    };
    if plan.exact_until == 0 {
        return hashed;
    }
    // Tables that the user gave have no radius of their own, but `dedup` has one.
    let radius = plan.radius.unwrap_or_else(|| plan.least_closeness());
    let is_for_close_sets = plan.metric == Metric::Jaccard && radius >= parities::LEAST_RADIUS;
    let exact = if is_for_close_sets && plan.exact_until <= parities::MOST_ITEMS && plan.keeps_content() {
        Box::new(ParityScan::new(model.kernels))
    } else {
        exact()
    };
    Box::new(ExactAtFirst { plan: plan.clone(), exact: Some(exact), hashed })
}

/// Makes a finder that misses no match, provided that the ranking is at full depth.
pub(crate) fn exact(plan: &Plan, weights: &Arc<TermWeights>, kernels: Kernels) -> Box<dyn Finder> {
    if matches!(plan.kind, Kind::Dense(_)) || !plan.keeps_content() {
        Box::new(FullScan::default())
    } else {
        Box::new(Unshared(terms::finder(plan, weights, kernels, 1, false)))
    }
}

/// Runs a [`SharedFinder`] of one thread as a [`Finder`], by ending a round whenever that is needed.
struct Unshared(Box<dyn SharedFinder>);

impl Unshared {
    fn flush(&mut self, swept: Range<usize>, store: &Store) {
        self.0.make_postings(0, store);
        self.0.update_lists(0, swept, store);
        self.0.end_round(store);
    }
}

impl Finder for Unshared {
    fn insert(&mut self, slot: Slot, _: &[Bucket], store: &mut Store) {
        const MOST_UNLISTED: usize = 64;
        self.0.insert(slot);
        if self.0.unlisted_items() >= MOST_UNLISTED {
            self.flush(0..0, store);
        }
    }

    fn search(&mut self, _: &[Bucket], ranking: &mut Ranking<'_>) -> usize {
        self.flush(0..0, ranking.store().latest());
        self.0.search(0, std::slice::from_mut(ranking))
    }

    fn sweep_part(&mut self, part: usize, store: &Store) {
        self.flush(part..part + 1, store);
    }

    fn bytes(&self) -> usize {
        self.0.bytes()
    }
}

/// Searches exactly while the stream is small, with the hashed finder ready to take over.
struct ExactAtFirst {
    plan: Plan,
    /// `None` once the stream has had more items than the plan's `exact_until`.
    exact: Option<Box<dyn Finder>>,
    hashed: Box<dyn Finder>,
}

impl Finder for ExactAtFirst {
    fn advance(&mut self, clock: Clock) {
        if self.exact.is_some() && !self.plan.is_small(clock) {
            self.exact = None;
        }
    }

    fn insert(&mut self, slot: Slot, sketch: &[Bucket], store: &mut Store) {
        if let Some(exact) = &mut self.exact {
            exact.insert(slot, sketch, store);
        }
        self.hashed.insert(slot, sketch, store);
    }

    fn announce_searches(&mut self, sketches: &mut dyn Iterator<Item = &[Bucket]>) {
        self.hashed.announce_searches(sketches);
    }

    fn search(&mut self, sketch: &[Bucket], ranking: &mut Ranking<'_>) -> usize {
        self.exact.as_mut().unwrap_or(&mut self.hashed).search(sketch, ranking)
    }

    fn sweep_part(&mut self, part: usize, store: &Store) {
        if let Some(exact) = &mut self.exact {
            exact.sweep_part(part, store);
        }
        self.hashed.sweep_part(part, store);
    }

    fn bytes(&self) -> usize {
        self.exact.as_ref().map_or(0, |exact| exact.bytes()) + self.hashed.bytes()
    }

    fn marks(&self, store: &Store) -> RetentionStates {
        self.hashed.marks(store)
    }
}

/// Finds nothing. It serves an index that only tracks which copies are alive.
pub(crate) struct NullFinder;

impl Finder for NullFinder {
    fn insert(&mut self, _: Slot, _: &[Bucket], _: &mut Store) {}

    fn search(&mut self, _: &[Bucket], _: &mut Ranking<'_>) -> usize {
        0
    }

    fn bytes(&self) -> usize {
        0
    }
}

/// Scores every item of the query's scope.
#[derive(Default)]
struct FullScan(ScopeLists<Vec<Slot>>);

impl MeasuredList for Vec<Slot> {
    fn bytes(&self) -> usize {
        size_of_val(&self[..])
    }
}

impl Finder for FullScan {
    fn insert(&mut self, slot: Slot, _: &[Bucket], store: &mut Store) {
        self.0.change(store.scope_hash(slot), |slots| slots.push(slot));
    }

    fn search(&mut self, _: &[Bucket], ranking: &mut Ranking<'_>) -> usize {
        self.0.get(ranking.query().scope_hash()).map_or(0, |slots| ranking.consider_each(slots))
    }

    fn sweep(&mut self, store: &Store) {
        self.0.sweep(|slots| {
            slots.retain(|&slot| store.is_live(slot));
            !slots.is_empty()
        });
    }

    fn bytes(&self) -> usize {
        self.0.bytes()
    }
}
