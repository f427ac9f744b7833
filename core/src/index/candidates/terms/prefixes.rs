//! The term search for short items, by [`crate::index::candidates::walk::ordered`].
//!
//! An item's [`BoundedPosting`] in the list of a term bounds its cosine with any query that it first meets there.
//! So a list is read from end to end with no other access to memory, and needs no other list.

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

/// The floor is read again after this many clues.
const CHUNK: usize = 512;

/// A query's later terms past these are taken to be shared, untested.
const MOST_TESTED: usize = 16;

pub(crate) struct Prefixes {
    postings: Postings<[BoundedPosting; 2]>,
    rarities: Rarities,
    kernels: Kernels,
    /// An item is listed under the terms from which it has this rest, so no query may ask for less.
    /// That is all its terms, except in `dedup`, whose only queries are its items.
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

    /// Lists `item` under those of its first terms that are `wanted`.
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

    /// Moves `term` to a later place in the order. That changes the clues only of the items in its list,
    /// and only under the terms that it passes. Their old clues stay, and can only add candidates.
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

/// The processor's own prefetching takes over from there.
fn prefetch_start(chunk: &[BoundedPosting]) {
    const POSTINGS_PER_LINE: usize = 64 / size_of::<BoundedPosting>();
    chunk.iter().step_by(POSTINGS_PER_LINE).take(4).for_each(prefetch);
}

/// At least the summed weights of these last `terms` of a vector, by Cauchy and Schwarz.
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
            // Newest first: ties go to the newer item, so the older ones are then turned away.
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
        // At a floor that lets strangers in, every item that shares a term has been scored.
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
