//! The exact search for duplicates among short sets, by Jaccard similarity (Xiao, Wang, Lin and Yu).
//!
//! Two sets within the radius share most of their members, and so one of the few rarest of each: its *prefix*. A set
//! is listed only under those, and its [`SetPosting`] rules out nearly all other pairs unread.

use std::sync::Arc;

use smallvec::SmallVec;

use super::demotion::{RarestFirst, demote_each};
use super::postings::{TermLists, prefetch_start};
use super::rarities::Rarities;
use super::shortlist::Shortlist;
use super::steps::turns;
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

/// The rarest members of a set, from the rarest.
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
    /// The number of its first terms whose lists have been read.
    sifted: usize,
    /// As in [`Shortlist::promising`].
    candidates: Vec<u64>,
}

/// A search has this many [steps](super::steps).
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

/// One member more than a match of this `similarity` may lack.
fn prefix_length(set: &ItemData, similarity: f64) -> usize {
    let size = set.vector().features().len();
    size.min(((1.0 - similarity) * size as f64 + 1e-6) as usize + 1)
}

impl Overlaps {
    /// Whether this search serves a `plan` whose items are short.
    pub(super) fn suits(plan: &Plan) -> bool {
        plan.metric == Metric::Jaccard && plan.is_exact() && plan.least_closeness() >= LEAST_RADIUS
    }

    pub(super) fn new(plan: &Plan, weights: Arc<TermWeights>, kernels: Kernels) -> Self {
        Self { rarities: Rarities::new(plan, weights), kernels, radius: plan.least_closeness() }
    }

    /// Sets `prefix` to that of `set`.
    #[inline]
    fn find_prefix(&self, set: &ItemData, prefix: &mut Prefix) {
        /// Up to this many are picked without a branch on their rarities.
        const FEW: usize = 4;
        let members = set.vector().features();
        let length = prefix_length(set, self.radius);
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
            keys.sort_unstable();
            prefix.extend(keys.iter().rev().take(length).map(term_of));
        }
    }

    /// A posting of `set` for each term of its prefix, which is left in `prefix`.
    #[inline]
    fn postings_of(
        &self,
        slot: Slot,
        set: &ItemData,
        prefix: &mut Prefix,
    ) -> impl Iterator<Item = (Term, SetPosting)> {
        let posting = SetPosting::new(slot, hashes(set));
        self.find_prefix(set, prefix);
        prefix.iter().map(move |&term| (term, posting))
    }

    /// Adds the candidates in `lists` to `out`. Returns the number of postings that it has read.
    fn sift(&self, lists: &[&[SetPosting]], ranking: &Ranking<'_>, out: &mut Vec<u64>) -> usize {
        let (filter, store) =
            (SetFilter::new(hashes(ranking.query()), least_bound(ranking)), ranking.store());
        lists.iter().for_each(|postings| self.kernels.sift_sets(postings, &filter, out));
        // The query's own item is usually listed already, and would have the best bound.
        retain_unpredictable(out, |entry| store.is_live(entry as Slot));
        lists.iter().map(|postings| postings.len()).sum()
    }

    /// Reads the first list of `search`, and the next ones if they are short. Prefetches the best of their candidates.
    fn begin(&self, search: &mut SetSearch, lists: &[&[SetPosting]], ranking: &mut Ranking<'_>) -> usize {
        /// A longer list waits for the floor that the earlier ones set.
        const LONGEST_SHORT: usize = 48;
        /// Candidates that tie for the best bound may all be scored, so this many more than the top are prefetched.
        const EXTRA_TIES: usize = 4;
        debug_assert!(self.radius <= ranking.floor());
        if ranking.ends_in_flood_before(lists.iter().map(|postings| postings.len()).sum()) {
            search.sifted = lists.len();
            return 0;
        }
        search.sifted = (1..lists.len()).find(|&at| lists[at].len() > LONGEST_SHORT).unwrap_or(lists.len());
        let read = self.sift(&lists[..search.sifted], ranking, &mut search.candidates);
        let best = search.candidates.iter().max().map_or(0, |entry| entry >> 32);
        let tied = search.candidates.iter().filter(|&entry| entry >> 32 == best);
        tied.take(ranking.top().saturating_add(EXTRA_TIES))
            .for_each(|&entry| ranking.store().latest().prefetch(entry as Slot));
        read
    }

    /// Scores the candidates so far, and then those of each other list that a better match could be in.
    fn finish(
        &self,
        search: &mut SetSearch,
        lists: &[&[SetPosting]],
        shortlist: &mut Shortlist,
        ranking: &mut Ranking<'_>,
    ) -> usize {
        let (mut next, mut read) = (search.sifted, 0);
        shortlist.begin_with_tight_bounds(ranking);
        std::mem::swap(&mut shortlist.promising, &mut search.candidates);
        loop {
            shortlist
                .finish(|shortlist| shortlist.score(least_bound(ranking).to_bits(), ranking, |_, _| true));
            if next >= prefix_length(ranking.query(), ranking.floor().max(self.radius)) {
                return read;
            }
            read += self.sift(&lists[next..=next], ranking, &mut shortlist.promising);
            next += 1;
        }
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
        self.postings_of(slot, item, &mut Prefix::new()).map(|new| (new.0, new)).collect()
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
        self.postings_of(slot, item, &mut scratch.searches[0].prefix)
            .for_each(|new| outbox.send(new.0.short(), new));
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
        let mut found: [SmallVec<[&[SetPosting]; 8]>; STEPS] = Default::default();
        for [entering, listing, beginning, finishing] in turns::<STEPS>(rankings.len()) {
            if let Some(query) = entering {
                rankings.get(query + 1).inspect(|next| next.query().prefetch());
                let prefix = &mut searches[query % STEPS].prefix;
                self.find_prefix(rankings[query].query(), prefix);
                prefix.iter().for_each(|&term| lists.of(term.short()).prefetch(term));
            }
            if let Some(query) = listing {
                let (found, items) = (&mut found[query % STEPS], rankings[query].store().latest().len());
                found.clear();
                for &term in &searches[query % STEPS].prefix {
                    let postings = lists.of(term.short()).get(term).postings();
                    prefetch_start(postings);
                    found.push(postings);
                    if self.rarities.is_outdated(term, postings.len(), items) {
                        outdated.push(term);
                    }
                }
            }
            if let Some(query) = beginning {
                read += self.begin(&mut searches[query % STEPS], &found[query % STEPS], &mut rankings[query]);
            }
            if let Some(query) = finishing {
                read += self.finish(
                    &mut searches[query % STEPS],
                    &found[query % STEPS],
                    shortlist,
                    &mut rankings[query],
                );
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
        demote_each(finder, outdated, store);
    }

    fn bytes(&self) -> usize {
        self.rarities.bytes()
    }

    fn list_bytes(lists: &SetLists) -> usize {
        lists.bytes()
    }
}
