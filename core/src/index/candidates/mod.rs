//! The ways to find a query's candidates.

mod blocks;
mod codes;
mod signature;
pub(crate) mod tables;
mod term_tables;
mod terms;
#[cfg(test)]
mod tests;
pub(crate) mod walk;

use std::sync::Arc;

use self::codes::Codes;
use self::tables::LshTables;
use self::term_tables::TermTables;
use super::rank::Ranking;
use super::store::saved::{RetentionStates, no_marks};
use super::store::{Slot, Store};
use crate::base::clock::Clock;
use crate::kernels::Kernels;
use crate::plan::{Family, Plan, Search};
use crate::record::Kind;
use crate::sketch::Bucket;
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
    fn search<'a>(&mut self, sketch: &[Bucket], store: &'a Store, ranking: &mut Ranking<'a>) -> usize;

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

/// Makes the finder that the plan of `model` calls for. `capacity` limits the copies in each bucket.
pub(crate) fn choose(model: &Model, capacity: Option<usize>) -> Box<dyn Finder> {
    let plan = &model.plan;
    let exact = || exact(plan, model.weights(), model.kernels);
    let hashed: Box<dyn Finder> = match plan.search {
        Search::Buckets { family: Family::MinHash, hashes: 1 } if capacity.is_none() => {
            Box::new(TermTables::new(plan.metric, model.kernels))
        }
        Search::Buckets { .. } => Box::new(LshTables::new(plan.tables, capacity)),
        Search::Codes => Box::new(Codes::new(plan, model.kernels)),
        Search::Exact | Search::Terms { .. } => return exact(),
    };
    if plan.exact_until == 0 {
        hashed
    } else {
        Box::new(ExactAtFirst { plan: plan.clone(), exact: Some(exact()), hashed })
    }
}

/// Makes a finder that misses no match, provided that the ranking is at full depth.
pub(crate) fn exact(plan: &Plan, weights: &Arc<TermWeights>, kernels: Kernels) -> Box<dyn Finder> {
    if let Kind::Dense(_) = plan.kind {
        Box::new(FullScan::default())
    } else {
        terms::finder(plan, weights, kernels)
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

    fn search<'a>(&mut self, sketch: &[Bucket], store: &'a Store, ranking: &mut Ranking<'a>) -> usize {
        self.exact.as_mut().unwrap_or(&mut self.hashed).search(sketch, store, ranking)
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

    fn search<'a>(&mut self, _: &[Bucket], _: &'a Store, _: &mut Ranking<'a>) -> usize {
        0
    }

    fn bytes(&self) -> usize {
        0
    }
}

/// Scores every item.
#[derive(Default)]
struct FullScan(Vec<Slot>);

impl Finder for FullScan {
    fn insert(&mut self, slot: Slot, _: &[Bucket], _: &mut Store) {
        self.0.push(slot);
    }

    fn search<'a>(&mut self, _: &[Bucket], store: &'a Store, ranking: &mut Ranking<'a>) -> usize {
        let mut scored = 0;
        store.visit(&self.0, |_, item| {
            scored += 1;
            ranking.consider(item);
        });
        scored
    }

    fn sweep(&mut self, store: &Store) {
        self.0.retain(|&slot| store.is_live(slot));
    }

    fn bytes(&self) -> usize {
        size_of_val(&self.0[..])
    }
}
