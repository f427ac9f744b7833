//! The ways to find a query's candidates.

use super::codes::Codes;
use super::inverted::Inverted;
use super::store::{Slot, Store};
use super::tables::Tables;
use super::term_tables::TermTables;
use crate::plan::{Family, Search};
use crate::rank::Ranking;
use crate::record::Kind;
use crate::router::Model;
use crate::sketch::Bucket;

/// Leads from a query to its candidates among the items of a store.
///
/// Whether a pair meets depends only on the two, and not on which of them is the query. So the same
/// finders lead from an item to the standing queries that it may match.
pub(super) trait Finder: Send {
    /// Lists the item that has just been stored in `slot`.
    fn insert(&mut self, slot: Slot, sketch: &[Bucket], store: &mut Store);

    /// Offers each candidate to `ranking` once, and returns how many were examined.
    fn search<'a>(&mut self, sketch: &[Bucket], store: &'a Store, ranking: &mut Ranking<'a>) -> usize;

    /// Drops every mention of a dead copy, so that its slot can be used again.
    fn sweep(&mut self, store: &Store);
}

/// The finder of `model`'s plan, with buckets of this `capacity`.
pub(super) fn choose(model: &Model, capacity: Option<usize>) -> Box<dyn Finder> {
    let plan = &model.plan;
    match (plan.search, plan.kind) {
        (Search::Buckets { family: Family::MinHash, hashes: 1 }, _) if capacity.is_none() => {
            Box::new(TermTables::new(plan.metric, model.kernels))
        }
        (Search::Buckets { .. }, _) => Box::new(Tables::new(plan.tables, capacity)),
        (Search::Codes { recall }, _) => Box::new(Codes::new(recall, model.kernels)),
        (Search::Exact, Kind::Dense(_)) => Box::new(Scan::default()),
        (Search::Exact, _) => Box::new(Inverted::default()),
    }
}

/// Scores every item.
#[derive(Default)]
pub(super) struct Scan(Vec<Slot>);

impl Finder for Scan {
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
        self.0.retain(|&slot| store.get(slot).is_some());
    }
}
