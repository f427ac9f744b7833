//! The exact search for duplicates among short sets, by Jaccard similarity (Xiao, Wang, Lin and Yu).
//!
//! Two sets within the radius share most of their members, and so one of the few rarest of each: its *prefix*. A set
//! is listed only under those, and its [`SetPosting`] rules out nearly all other pairs unread.

use std::sync::Arc;

use smallvec::SmallVec;

use super::demotion::{RarestFirst, demote};
use super::postings::{TermLists, prefetch_start};
use super::rarities::Rarities;
use super::shortlist::Shortlist;
use crate::base::score::Metric;
use crate::index::candidates::best::retain_unpredictable;
use crate::index::candidates::divided::{AllLists, Divided, ListSearch, PostingOutbox};
use crate::index::candidates::walk::ordered::ROUNDING;
use crate::index::rank::Ranking;
use crate::index::store::{Slot, Store};
use crate::item::ItemData;
use crate::kernels::{Kernels, SetFilter, SetPosting};
use crate::plan::Plan;
use crate::record::Term;
use crate::text::TermWeights;

/// Below this radius, too many unrelated sets pass the filter.
const LEAST_RADIUS: f64 = 0.55;

/// The rarest members of a set, in no order.
type Prefix = SmallVec<[Term; 8]>;

type SetLists = TermLists<[SetPosting; 2], SetPosting>;

/// The search of sets by their prefixes.
pub(crate) struct Overlaps {
    rarities: Rarities,
    kernels: Kernels,
    /// The similarity below which no query has matches.
    radius: f64,
}

/// A search on its way through its steps.
#[derive(Default)]
struct SetSearch {
    prefix: Prefix,
    /// As in [`Shortlist::promising`].
    candidates: Vec<u64>,
}

/// A search has this many steps. Each starts the cache misses of the next, and steps of other searches come between.
const STEPS: usize = 4;

#[derive(Default)]
pub(crate) struct OverlapScratch {
    searches: [SetSearch; STEPS],
    shortlist: Shortlist,
    /// The terms that this round's searches have found to be far commoner than their rarities say.
    outdated: Vec<Term>,
}

fn hashes(set: &ItemData) -> impl ExactSizeIterator<Item = u32> {
    set.vector().features().iter().map(|member| member.term().short())
}

fn least_bound(ranking: &Ranking<'_>) -> f32 {
    ranking.floor() as f32 - ROUNDING
}

impl Overlaps {
    /// Whether this search serves a `plan` whose items are short.
    pub(super) fn suits(plan: &Plan) -> bool {
        plan.metric == Metric::Jaccard && plan.is_exact() && plan.least_closeness() >= LEAST_RADIUS
    }

    pub(super) fn new(plan: &Plan, weights: Arc<TermWeights>, kernels: Kernels) -> Self {
        Self { rarities: Rarities::new(plan, weights), kernels, radius: plan.least_closeness() }
    }

    /// Sets `prefix` to that of `set`: one member more than a match may lack.
    #[inline]
    fn find_prefix(&self, set: &ItemData, prefix: &mut Prefix) {
        /// Up to this many are picked without a branch on their rarities.
        const FEW: usize = 4;
        let members = set.vector().features();
        let length = members.len().min(((1.0 - self.radius) * members.len() as f64 + 1e-6) as usize + 1);
        // Rarities are positive floats, which sort as their bits do. Members are sorted, so all sets break ties alike.
        let keys = (0..)
            .zip(members)
            .map(|(at, member)| u64::from(self.rarities.of(member.term()).to_bits()) << 32 | at);
        let term_of = |&key: &u64| members[key as u32 as usize].term();
        prefix.clear();
        if length <= FEW {
            let mut rarest = [0; FEW];
            for mut key in keys {
                rarest.iter_mut().for_each(|kept| (*kept, key) = (key.max(*kept), key.min(*kept)));
            }
            rarest[..length].iter().for_each(|key| prefix.push(term_of(key)));
        } else {
            let mut keys: SmallVec<[u64; 32]> = keys.collect();
            keys.select_nth_unstable(members.len() - length);
            prefix.extend(keys[members.len() - length..].iter().map(term_of));
        }
    }

    /// Lists the candidates of `search`, and prefetches the best. Returns the number of postings that it has read.
    fn sift(
        &self,
        lists: &AllLists<'_, SetLists>,
        search: &mut SetSearch,
        ranking: &mut Ranking<'_>,
        outdated: &mut Vec<Term>,
    ) -> usize {
        debug_assert!(self.radius <= ranking.floor());
        let (filter, store) =
            (SetFilter::new(hashes(ranking.query()), least_bound(ranking)), ranking.store());
        let mut read = 0;
        for &term in &search.prefix {
            let postings = lists.of(term.short()).get(term).postings();
            if ranking.ends_in_flood_before(postings.len()) {
                search.candidates.clear();
                break;
            }
            self.kernels.sift_sets(postings, &filter, &mut search.candidates);
            if self.rarities.is_outdated(term, postings.len(), store.latest().len()) {
                outdated.push(term);
            }
            read += postings.len();
        }
        // The query's own item is usually listed already, and has the best bound.
        retain_unpredictable(&mut search.candidates, |entry| store.is_live(entry as Slot));
        let best = search.candidates.iter().max().map_or(0, |entry| entry >> 32);
        for &entry in search
            .candidates
            .iter()
            .filter(|&entry| entry >> 32 == best)
            .take(ranking.top().saturating_add(4))
        {
            store.latest().prefetch(entry as Slot);
        }
        read
    }
}

impl RarestFirst for Overlaps {
    fn rarities(&mut self) -> &mut Rarities {
        &mut self.rarities
    }

    fn slots(&self, lists: &SetLists, term: Term) -> Vec<Slot> {
        lists.get(term).postings().iter().map(|posting| posting.slot()).collect()
    }

    fn remove_list(&self, lists: &mut SetLists, term: Term) {
        lists.remove(term);
    }

    fn postings(&self, slot: Slot, item: &ItemData) -> Vec<(Term, Self::Posting)> {
        let (mut prefix, posting) = (Prefix::new(), SetPosting::new(slot, hashes(item)));
        self.find_prefix(item, &mut prefix);
        prefix.into_iter().map(|term| (term, (term, posting))).collect()
    }
}

impl ListSearch for Overlaps {
    type Lists = SetLists;
    type Posting = (Term, SetPosting);
    type Scratch = OverlapScratch;

    const QUERIES_AT_ONCE: usize = 32;

    fn post(
        &self,
        slot: Slot,
        item: &ItemData,
        scratch: &mut OverlapScratch,
        outbox: &mut PostingOutbox<Self::Posting>,
    ) {
        let (prefix, posting) = (&mut scratch.searches[0].prefix, SetPosting::new(slot, hashes(item)));
        self.find_prefix(item, prefix);
        prefix.iter().for_each(|&term| outbox.send(term.short(), (term, posting)));
    }

    fn append(&self, lists: &mut SetLists, postings: &[Self::Posting], _: &Store) {
        lists.append(postings, |&(term, posting)| (term, posting, posting), |first, _| [first]);
    }

    fn search(
        &self,
        lists: &AllLists<'_, SetLists>,
        scratch: &mut OverlapScratch,
        rankings: &mut [Ranking<'_>],
    ) -> usize {
        let (OverlapScratch { searches, shortlist, outdated }, mut read) = (scratch, 0);
        for turn in 0..rankings.len() + STEPS - 1 {
            let behind = |steps| turn.checked_sub(steps).filter(|&query| query < rankings.len());
            let [entering, listing, sifting, scoring] = [0, 1, 2, 3].map(behind);
            if let Some(query) = entering {
                let prefix = &mut searches[query % STEPS].prefix;
                self.find_prefix(rankings[query].query(), prefix);
                prefix.iter().for_each(|&term| lists.of(term.short()).prefetch(term));
            }
            for &term in listing.map_or(&[][..], |query| &searches[query % STEPS].prefix) {
                prefetch_start(lists.of(term.short()).get(term).postings());
            }
            if let Some(query) = sifting {
                read += self.sift(lists, &mut searches[query % STEPS], &mut rankings[query], outdated);
            }
            if let Some(query) = scoring {
                let ranking = &mut rankings[query];
                std::mem::swap(&mut shortlist.promising, &mut searches[query % STEPS].candidates);
                shortlist.begin_with_tight_bounds(ranking);
                shortlist.finish(|shortlist| {
                    shortlist.score(least_bound(ranking).to_bits(), ranking, |_, _| true);
                });
            }
        }
        read
    }

    fn sweep_part(lists: &mut SetLists, part: usize, is_kept: impl Fn(Slot) -> bool) {
        let is_posting_kept = |posting: &SetPosting| is_kept(posting.slot());
        lists.sweep_part(part, is_posting_kept, is_posting_kept);
    }

    fn maintain(finder: &mut Divided<Self>, store: &Store) {
        let outdated: Vec<_> = finder.scratches().flat_map(|scratch| scratch.outdated.drain(..)).collect();
        outdated.into_iter().for_each(|term| demote(finder, term, store));
    }

    fn bytes(&self) -> usize {
        self.rarities.bytes()
    }

    fn list_bytes(lists: &SetLists) -> usize {
        lists.bytes()
    }
}
