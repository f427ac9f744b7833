//! The term search for short items, by [`crate::index::candidates::walk::ordered`].
//!
//! An item's [`BoundedPosting`] in the list of a term bounds the item's cosine with any query whose first
//! shared term is that one. Each list can therefore be read on its own, with no other access to memory.

use std::sync::Arc;

use smallvec::SmallVec;

use super::demotion::{RarestFirst, demote_each};
use super::postings::prefetch_start;
use super::rarities::Rarities;
use super::shortlist::{Shortlist, offer_disjoint_items};
use super::steps::turns;
use super::tiers::{PrefixList, PrefixLists, PrefixPosting, TIERS};
use crate::index::candidates::divided::{AllLists, Divided, ListSearch, PostingOutbox};
use crate::index::candidates::walk::ordered::{OrderedTerm, ROUNDING, Reach, TermOrder};
use crate::index::rank::Ranking;
use crate::index::store::{Slot, Store};
use crate::item::ItemData;
use crate::kernels::{BoundedPosting, Kernels, QueryBound};
use crate::plan::Plan;
use crate::record::Term;
use crate::text::TermWeights;

/// Lists are read in chunks of this many postings, each against the ranking's latest floor.
const CHUNK: usize = 512;

/// This many of a query's later terms are tested against signatures. The rest are assumed to be shared.
const MOST_TESTED: usize = 16;

/// The term search that filters by prefixes.
pub(crate) struct Prefixes {
    rarities: Rarities,
    kernels: Kernels,
    /// An item is listed only under the terms at which its rest is at least this, so no query may need a
    /// shorter rest. That leaves terms out only in `dedup`, where all queries have the same known radius.
    least_rest: f32,
}

/// What a pair needs, to reach a ranking's floor.
#[derive(Clone, Copy)]
struct LeastToRank {
    /// The bound on its cosine.
    bound: f32,
    /// The query's rest at its first shared term.
    query_rest: f32,
}

#[derive(Default)]
pub(crate) struct PrefixScratch {
    /// The orders of the query that is being searched and of the next two, or of an item that is being
    /// posted.
    orders: [TermOrder; 3],
    /// The signature of each of a query's terms, and its weight times its [factor](Rarities::factor).
    query_terms: Vec<(u32, f32)>,
    /// Those of them that the postings of one list are tested for.
    tested: Vec<(u32, f32)>,
    shortlist: Shortlist,
    /// The terms that this round's searches have found to be far commoner than their rarities say.
    outdated: Vec<Term>,
}

impl Prefixes {
    pub(crate) fn new(plan: &Plan, weights: Arc<TermWeights>, kernels: Kernels) -> Self {
        Self {
            rarities: Rarities::new(plan, weights),
            kernels,
            least_rest: Reach::whole(plan.metric).least_rest(plan.least_closeness()),
        }
    }

    /// Calls `post` with a posting of `item` for each term of its prefix.
    #[inline]
    fn for_each_posting(
        &self,
        slot: Slot,
        item: &ItemData,
        order: &mut TermOrder,
        mut post: impl FnMut(PrefixPosting),
    ) {
        order.make(item, |term| self.rarities.with_fitted(term));
        let (mut later, mut heaviest) = (0, 0.0);
        for entry in order.terms.iter().rev() {
            let factor = self.rarities.factor(entry.fitted_rarity);
            if entry.rest >= self.least_rest {
                post(PrefixPosting {
                    term: entry.term,
                    posting: BoundedPosting::new(slot, entry.weight, heaviest * factor, later),
                    rest: self.rarities.is_common(entry.rarity).then_some(entry.rest),
                });
            }
            later |= BoundedPosting::signature(entry.term.short());
            heaviest = (entry.weight / factor).max(heaviest);
        }
    }
}

impl RarestFirst for Prefixes {
    fn rarities(&mut self) -> &mut Rarities {
        &mut self.rarities
    }

    fn slots(&self, lists: &PrefixLists, term: Term) -> Vec<Slot> {
        lists.get(term, self.rarities.is_common(self.rarities.of(term))).slots()
    }

    fn remove_list(&self, lists: &mut PrefixLists, term: Term) {
        lists.remove(term, self.rarities.is_common(self.rarities.of(term)));
    }

    fn postings(&self, slot: Slot, item: &ItemData) -> Vec<(Term, PrefixPosting)> {
        let mut postings = Vec::new();
        self.for_each_posting(slot, item, &mut TermOrder::default(), |new| postings.push((new.term, new)));
        postings
    }
}

/// The postings that a search reads first.
fn newest_chunk(postings: &[BoundedPosting]) -> &[BoundedPosting] {
    &postings[postings.len().saturating_sub(CHUNK)..]
}

/// An upper bound on the summed weights of `terms`, the last terms of a vector, by the Cauchy-Schwarz
/// inequality.
fn most_weight(terms: &[OrderedTerm]) -> f32 {
    terms.first().map_or(0.0, |first| first.rest * (terms.len() as f32).sqrt())
}

impl Prefixes {
    /// The terms of the query of `ranking`, which has this `order`, whose lists it may have to read.
    fn prefix<'o>(&self, order: &'o TermOrder, ranking: &Ranking<'_>) -> (Reach, &'o [OrderedTerm]) {
        let reach = Reach::new(ranking.query(), ranking.depth(), ranking.metric(), &self.rarities.fitted);
        debug_assert!(self.least_rest <= reach.least_rest(ranking.floor()));
        (reach, order.prefix(reach.least_rest(ranking.floor())))
    }

    /// Makes the `order` of a coming query, and prefetches the entries of its terms.
    fn prefetch_entries(
        &self,
        lists: &AllLists<'_, PrefixLists>,
        order: &mut TermOrder,
        ranking: &Ranking<'_>,
    ) {
        order.make(ranking.query(), |term| self.rarities.with_fitted(term));
        for entry in self.prefix(order, ranking).1 {
            lists.of(entry.term.short()).prefetch(entry.term, self.rarities.is_common(entry.rarity));
        }
    }

    /// Prefetches the lists of a coming query's rare terms. Which tiers of the others it reads depends on its
    /// floor.
    fn prefetch_lists(&self, lists: &AllLists<'_, PrefixLists>, order: &TermOrder, ranking: &Ranking<'_>) {
        let prefix = self.prefix(order, ranking).1;
        for entry in prefix.iter().take_while(|entry| !self.rarities.is_common(entry.rarity)) {
            if let PrefixList::Whole(postings) = lists.of(entry.term.short()).get(entry.term, false) {
                prefetch_start(newest_chunk(postings));
            }
        }
    }

    /// Searches for a query whose order is the one at this position of `scratch`.
    fn search_one<'a>(
        &self,
        lists: &AllLists<'_, PrefixLists>,
        (scratch, position): (&mut PrefixScratch, usize),
        ranking: &mut Ranking<'a>,
    ) -> usize {
        let Self { rarities, kernels, .. } = self;
        let PrefixScratch { orders, query_terms, tested, shortlist, outdated } = scratch;
        let (order, metric, items) = (&orders[position], ranking.metric(), ranking.store().latest().len());
        let (reach, prefix) = self.prefix(order, ranking);
        query_terms.clear();
        query_terms.extend(order.terms.iter().map(|entry| {
            (
                BoundedPosting::signature(entry.term.short()),
                entry.weight * rarities.factor(entry.fitted_rarity),
            )
        }));
        let mut shortest_first: SmallVec<[_; 16]> = SmallVec::new();
        for (at, entry) in prefix.iter().enumerate() {
            let list = lists.of(entry.term.short()).get(entry.term, rarities.is_common(entry.rarity));
            let length = list.len();
            if length > 0 {
                shortest_first.push((length, at, list));
                outdated.extend(rarities.is_outdated(entry.term, length, items).then_some(entry.term));
            }
        }
        shortest_first.sort_unstable_by_key(|&(length, at, _)| (length, at));
        if ranking.ends_in_flood_before(shortest_first.last().map_or(0, |&(length, ..)| length)) {
            return 0;
        }

        let least_for = |ranking: &Ranking<'_>| LeastToRank {
            bound: (metric.least_cosine(ranking.floor().max(0.0)) as f32 - ROUNDING).max(0.0),
            query_rest: reach.least_rest(ranking.floor()),
        };
        let (mut least, mut read) = (least_for(ranking), 0);
        let score = |shortlist: &mut Shortlist, ranking: &mut Ranking<'a>, least: &mut LeastToRank| {
            shortlist.score(least.bound.to_bits(), ranking, |item, closeness| {
                reach.counts(order, item, closeness)
            });
            *least = least_for(ranking);
        };
        let mut runs: SmallVec<[(&[BoundedPosting], f32); TIERS]> = SmallVec::new();
        shortlist.begin(ranking);
        for &(length, at, list) in &shortest_first {
            let (entry, later) = (&order.terms[at], &query_terms[at + 1..]);
            let may_reach = |item_rest: f32, least: LeastToRank| {
                entry.rest >= least.query_rest && entry.rest * item_rest >= least.bound
            };
            runs.clear();
            match list {
                PrefixList::Single(slot) => {
                    shortlist.promising.push(u64::from(f32::MAX.to_bits()) << 32 | u64::from(slot));
                    read += 1;
                    continue;
                }
                _ if !may_reach(1.0, least) => continue,
                PrefixList::Whole(postings) => runs.push((postings, 1.0)),
                PrefixList::Tiered(list) => {
                    if shortlist.is_due_before(length.min(CHUNK)) {
                        score(shortlist, ranking, &mut least);
                    }
                    for (postings, longest_rest) in list.tiers(|rest| may_reach(rest, least)) {
                        prefetch_start(newest_chunk(postings));
                        runs.push((postings, longest_rest));
                    }
                }
            }
            // The postings' factors are relative to that of the list's own term.
            let scale = 1.0 / rarities.factor(entry.fitted_rarity);
            tested.clear();
            tested.extend(
                later.iter().take(MOST_TESTED).map(|&(signature, weight)| (signature, weight * scale)),
            );
            let untested = scale * most_weight(&order.terms[at + 1 + tested.len()..]);
            for &(postings, item_rest) in &runs {
                // Read the newest first. Ties go to the newer item, so older ones are then rejected without a
                // change to the heap.
                for chunk in postings.rchunks(CHUNK) {
                    if shortlist.is_due_before(chunk.len()) {
                        score(shortlist, ranking, &mut least);
                    }
                    if !may_reach(item_rest, least) {
                        break;
                    }
                    let query_bound =
                        QueryBound { weight: entry.weight, tested, untested, least: least.bound };
                    kernels.bound(chunk, &query_bound, &mut shortlist.promising);
                    read += chunk.len();
                }
            }
        }
        shortlist.finish(|shortlist| score(shortlist, ranking, &mut least));
        // If the floor is low enough for disjoint items, every item that shares a term has been scored. The
        // unscored items are therefore the disjoint ones.
        read + offer_disjoint_items(ranking, |slot| !shortlist.has_scored(slot))
    }
}

impl ListSearch for Prefixes {
    type Lists = PrefixLists;
    type Posting = PrefixPosting;
    type Scratch = PrefixScratch;

    const QUERIES_AT_ONCE: usize = 16;

    fn post(
        &self,
        slot: Slot,
        item: &ItemData,
        scratch: &mut PrefixScratch,
        outbox: &mut PostingOutbox<Self::Posting>,
    ) {
        self.for_each_posting(slot, item, &mut scratch.orders[0], |new| outbox.send(new.term.short(), new));
    }

    fn append(&self, lists: &mut PrefixLists, postings: &[Self::Posting], store: &Store) {
        let mut order = TermOrder::default();
        lists.append(postings, |slot, term| {
            let mut found = SmallVec::new();
            if let Some(item) = store.last_held(slot) {
                self.for_each_posting(slot, item, &mut order, |old| {
                    found.extend((old.term.short() == term.short()).then_some(old.posting));
                });
            }
            found
        });
    }

    fn search(
        &self,
        lists: &AllLists<'_, PrefixLists>,
        scratch: &mut PrefixScratch,
        rankings: &mut [Ranking<'_>],
    ) -> usize {
        // A query's entries and lists are two cache misses, one after the other.
        let mut read = 0;
        for [entering, listing, searching] in turns(rankings.len()) {
            if let Some(query) = entering {
                self.prefetch_entries(lists, &mut scratch.orders[query % 3], &rankings[query]);
            }
            if let Some(query) = listing {
                self.prefetch_lists(lists, &scratch.orders[query % 3], &rankings[query]);
            }
            if let Some(query) = searching {
                read += self.search_one(lists, (scratch, query % 3), &mut rankings[query]);
            }
        }
        read
    }

    fn sweep_part(lists: &mut PrefixLists, part: usize, is_kept: impl Fn(Slot) -> bool) {
        lists.sweep_part(part, is_kept);
    }

    fn maintain(finder: &mut Divided<Self>, store: &Store) {
        let outdated: Vec<_> = finder.scratches().flat_map(|scratch| scratch.outdated.drain(..)).collect();
        if !outdated.is_empty() {
            demote_each(finder, outdated, store);
            finder.scratches().for_each(|scratch| scratch.orders = Default::default());
        }
    }

    fn bytes(&self) -> usize {
        self.rarities.bytes()
    }

    fn list_bytes(lists: &PrefixLists) -> usize {
        lists.bytes()
    }
}
