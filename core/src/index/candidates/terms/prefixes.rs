//! The term search for short items, by [`crate::index::candidates::walk::ordered`].
//!
//! An item's [`BoundedPosting`] in the list of a term bounds the item's cosine with any query whose first
//! shared term is that one. Each list can therefore be read on its own, with no other access to memory.

use std::sync::Arc;

use smallvec::SmallVec;

use super::postings::Postings;
use super::rarities::Rarities;
use super::shortlist::{Shortlist, offer_disjoint_items};
use crate::index::candidates::Finder;
use crate::index::candidates::walk::ordered::{OrderedTerm, ROUNDING, Reach, TermOrder};
use crate::index::rank::Ranking;
use crate::index::store::{Slot, Store};
use crate::item::Item;
use crate::kernels::{BoundedPosting, Kernels, QueryBound, prefetch};
use crate::plan::Plan;
use crate::record::Term;
use crate::sketch::Bucket;
use crate::text::TermWeights;

/// Lists are read in chunks of this many postings, each against the ranking's latest floor.
const CHUNK: usize = 512;

/// This many of a query's later terms are tested against signatures. The rest are assumed to be shared.
const MOST_TESTED: usize = 16;

/// The finder that filters by prefixes. The fields from `order` on are scratch space.
pub(crate) struct Prefixes {
    postings: Postings<[BoundedPosting; 2]>,
    rarities: Rarities,
    kernels: Kernels,
    /// An item is listed only under the terms at which its rest is at least this, so no query may need a
    /// shorter rest. That leaves terms out only in `dedup`, where all queries have the same known radius.
    least_rest: f32,
    order: TermOrder,
    /// The signature and weight of each of a query's terms.
    query_terms: Vec<(u32, f32)>,
    shortlist: Shortlist,
}

impl Prefixes {
    pub(crate) fn new(plan: &Plan, weights: Arc<TermWeights>, kernels: Kernels) -> Self {
        let floor = plan.dedup.map_or(0.0, |limits| plan.metric.least_closeness(limits.least_score()));
        Self {
            postings: Postings::new(),
            rarities: Rarities::new(plan, weights),
            kernels,
            least_rest: Reach::whole(plan.metric).least_rest(floor),
            order: TermOrder::default(),
            query_terms: Vec::new(),
            shortlist: Shortlist::default(),
        }
    }

    /// Lists `item` under each term of its prefix for which `wanted` is true.
    #[inline]
    fn list(&mut self, slot: Slot, item: &Item, wanted: impl Fn(&Rarities, Term) -> bool) {
        self.order.make(item, |term| self.rarities.of(term));
        let (mut later, mut heaviest) = (0, 0.0);
        for entry in self.order.terms.iter().rev() {
            if entry.rest >= self.least_rest && wanted(&self.rarities, entry.term) {
                self.postings.add(entry.term, BoundedPosting::new(slot, entry.weight, heaviest, later));
            }
            later |= BoundedPosting::signature(entry.term.short());
            heaviest = entry.weight.max(heaviest);
        }
    }

    /// Moves `term`, which has proved common, to a later place in the order. Only the items in its list need
    /// new postings, under `term` and the terms that it moves past. Their old postings under the latter stay,
    /// which can only add candidates.
    #[cold]
    fn demote(&mut self, term: Term, store: &Store) {
        let mut slots: Vec<_> = self.postings.take(term).iter().map(|posting| posting.slot()).collect();
        let before = self.rarities.of(term);
        self.rarities.revise(term, slots.len(), store.len());
        let passed = self.rarities.of(term)..=before;
        self.order = TermOrder::default();
        slots.sort_unstable();
        slots.dedup();
        store.visit(&slots, |at, item| {
            self.list(slots[at], item, |rarities, term| passed.contains(&rarities.of(term)));
        });
    }
}

/// Prefetches the first cache lines of `chunk`. The processor's own prefetching takes over from there.
fn prefetch_start(chunk: &[BoundedPosting]) {
    const POSTINGS_PER_LINE: usize = 64 / size_of::<BoundedPosting>();
    chunk.iter().step_by(POSTINGS_PER_LINE).take(4).for_each(prefetch);
}

/// An upper bound on the summed weights of `terms`, the last terms of a vector, by the Cauchy-Schwarz
/// inequality.
fn most_weight(terms: &[OrderedTerm]) -> f32 {
    terms.first().map_or(0.0, |first| first.rest * (terms.len() as f32).sqrt())
}

impl Finder for Prefixes {
    fn insert(&mut self, slot: Slot, _: &[Bucket], store: &mut Store) {
        if let Some(item) = store.get(slot) {
            self.list(slot, item, |_, _| true);
        }
    }

    fn search<'a>(&mut self, _: &[Bucket], store: &'a Store, ranking: &mut Ranking<'a>) -> usize {
        let Self { postings, rarities, kernels, order, query_terms, shortlist, .. } = self;
        order.make(ranking.query(), |term| rarities.of(term));
        let (lists, metric) = (postings.lists(), ranking.metric());
        let reach = Reach::new(ranking.query(), ranking.depth(), metric, &rarities.fitted);
        debug_assert!(self.least_rest <= reach.least_rest(ranking.floor()));
        let prefix = order.prefix(reach.least_rest(ranking.floor()));
        prefix.iter().for_each(|entry| lists.prefetch(&entry.term));
        query_terms.clear();
        query_terms.extend(
            order.terms.iter().map(|entry| (BoundedPosting::signature(entry.term.short()), entry.weight)),
        );
        let mut shortest_first: SmallVec<[(usize, &[BoundedPosting]); 16]> = prefix
            .iter()
            .enumerate()
            .filter_map(|(at, entry)| Some((at, &lists.get(&entry.term)?[..])))
            .collect();
        shortest_first.iter().filter_map(|(_, list)| list.rchunks(CHUNK).next()).for_each(prefetch_start);
        shortest_first.sort_unstable_by_key(|&(at, list)| (list.len(), at));
        let mut lengths = shortest_first.iter().map(|&(at, list)| (order.terms[at].term, list.len()));
        let outdated = lengths.find(|&(term, length)| rarities.is_outdated(term, length, store.len()));

        let least = |floor: f64| (metric.least_cosine(floor.max(0.0)) as f32 - ROUNDING).max(0.0);
        let score = |shortlist: &mut Shortlist, ranking: &mut Ranking<'a>| {
            let least = least(ranking.floor()).to_bits();
            shortlist.score(least, store, ranking, |item, closeness| reach.counts(order, item, closeness));
        };
        let mut read = 0;
        shortlist.begin(ranking);
        for (at, list) in shortest_first {
            let (entry, later) = (order.terms[at], &query_terms[at + 1..]);
            let tested = &later[..later.len().min(MOST_TESTED)];
            let untested = most_weight(&order.terms[at + 1 + tested.len()..]);
            // Read the newest first. Ties go to the newer item, so older ones are then rejected without a
            // change to the heap.
            for chunk in list.rchunks(CHUNK) {
                if shortlist.is_due_before(chunk.len()) {
                    score(shortlist, ranking);
                }
                if entry.rest < reach.least_rest(ranking.floor()) {
                    break;
                }
                let query_bound =
                    QueryBound { weight: entry.weight, tested, untested, least: least(ranking.floor()) };
                kernels.bound(chunk, &query_bound, &mut shortlist.promising);
                read += chunk.len();
            }
        }
        shortlist.finish(|shortlist| score(shortlist, ranking));
        // If the floor is low enough for disjoint items, every item that shares a term has been scored. The
        // unscored items are therefore the disjoint ones.
        read += offer_disjoint_items(store, ranking, |slot| !shortlist.has_scored(slot));
        if let Some((term, _)) = outdated {
            self.demote(term, store);
        }
        read
    }

    fn sweep_part(&mut self, part: usize, store: &Store) {
        self.postings.sweep_part(part, |posting| store.is_live(posting.slot()));
    }

    fn bytes(&self) -> usize {
        self.postings.bytes() + self.rarities.bytes()
    }
}
