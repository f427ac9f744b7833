//! The term search for long items.
//!
//! Each item has a running sum. Reading a term's list adds to the sum of each item in it an upper bound on
//! that term's contribution to the cosine. A posting takes five bytes and a sum two, so that the sums of a
//! large index stay in cache.
//!
//! An exact search reads the rare terms first. Before each class of commoner ones it bounds what they could
//! still add, by [`super::rests`], and stops if scoring the items that are left costs less than reading on.

use std::sync::Arc;

use smallvec::SmallVec;

use super::postings::TermLists;
use super::rests::{COMMON_CLASSES, ClassRests, RestColumns, class_of, rests_of};
use super::scale::Scale;
use super::shortlist::{Shortlist, offer_disjoint_items};
use crate::index::candidates::divided::{AllLists, ListSearch, PostingOutbox};
use crate::index::candidates::walk::summed::Walk;
use crate::index::rank::Ranking;
use crate::index::store::{Slot, Store};
use crate::item::ItemData;
use crate::record::Term;
use crate::text::TermWeights;

/// The sum that stands for a cosine of 1. The higher bits of a sum number the search, so that sums need not
/// be cleared between searches.
const FULL: u16 = (1 << 11) - 1;

/// An item in the list of one of its terms.
#[derive(Clone, Copy)]
#[repr(C, packed)]
pub(crate) struct WeightPosting {
    slot: Slot,
    /// The term's weight in the unit vector, in 255ths, rounded up and without its sign.
    weight: u8,
}

/// The term search that sums bounds term by term.
pub(crate) struct Sums {
    pub(super) weights: Arc<TermWeights>,
    pub(super) query_scale: Scale,
    pub(super) item_scale: Scale,
}

/// What an item sends to the owners of lists.
pub(crate) enum SumPosting {
    Term(Term, WeightPosting),
    Rests(Slot, ClassRests),
}

/// The key whose owner has the rests of all items.
const RESTS_KEY: u32 = 0;

/// The lists of one owner.
#[derive(Default)]
pub(crate) struct SumLists {
    terms: TermLists<[WeightPosting; 3], WeightPosting>,
    rests: RestColumns,
}

#[derive(Default)]
pub(crate) struct SumScratch {
    /// For each slot, its sum. A value below `zero` is left from an earlier search.
    sums: Vec<u16>,
    /// The value that stands for a sum of zero in the current search.
    zero: u16,
    shortlist: Shortlist,
}

impl SumScratch {
    /// Starts a new search by raising `zero` above all sums. They are really cleared only when it wraps.
    fn clear_sums(&mut self) {
        self.zero = self.zero.wrapping_add(FULL + 1);
        if self.zero == 0 {
            self.sums.fill(0);
            self.zero = FULL + 1;
        }
    }
}

/// Adds to `sums` the `list` of a term whose weight in the unit query is `weight`. Appends to `out` each sum
/// that is then at least `least`, with its slot. Returns the number of items that this search had not met
/// before.
fn add(
    list: &[WeightPosting],
    weight: f64,
    sums: &mut [u16],
    zero: u16,
    least: u16,
    out: &mut Vec<u64>,
) -> usize {
    let factor = (weight * f64::from(FULL) * 256.0 / 255.0) as u32 + 1;
    let mut new = 0;
    for &WeightPosting { slot, weight } in list {
        let sum = &mut sums[slot as usize];
        new += usize::from(*sum < zero);
        let part = ((factor * u32::from(weight)) >> 8) + 1;
        *sum = (u32::from(zero.max(*sum)) + part).min(u32::from(zero + FULL)) as u16;
        if *sum >= least {
            out.push(u64::from(*sum) << 32 | u64::from(slot));
        }
    }
    new
}

/// Each item's sum so far, with the most that the terms which have not been read could add to it.
struct SumBounds<'a> {
    sums: &'a [u16],
    zero: u16,
    item_rests: &'a [u8],
    query_rest: u8,
}

impl SumBounds<'_> {
    /// The slots that are bounded at a time. The compiler makes vector code of a run.
    const RUN: usize = 64;

    /// Each run of slots, as its first slot and its bounds. A bound is 0 if the item can share no term.
    fn runs(&self) -> impl Iterator<Item = (usize, impl Iterator<Item = u16> + Clone)> {
        // With four bits for a fraction, a product still fits in 16.
        let factor = (u32::from(self.query_rest) * u32::from(FULL) * 16).div_ceil(255 * 255) as u16;
        let zero = self.zero;
        let bound = move |(&sum, &rest): (&u16, &u8)| {
            sum.saturating_sub(zero) + (factor * u16::from(rest)).div_ceil(16)
        };
        let runs = self.sums.chunks(Self::RUN).zip(self.item_rests.chunks(Self::RUN));
        (0..).step_by(Self::RUN).zip(runs.map(move |(sums, rests)| sums.iter().zip(rests).map(bound)))
    }

    /// Appends to `out` each bound that is at least `least`, with its slot. It gives up and returns false
    /// once they promise to be more than `most`.
    fn collect(&self, least: u16, most: usize, out: &mut Vec<u64>) -> bool {
        let least = (least - self.zero).max(1);
        for (first, bounds) in self.runs() {
            if bounds.clone().fold(0, u16::max) >= least {
                let entry =
                    |(slot, bound): (usize, u16)| u64::from(self.zero + bound.min(FULL)) << 32 | slot as u64;
                out.extend((first..).zip(bounds).filter(|&(_, bound)| bound >= least).map(entry));
                if out.len() > most / 4 + most * (first + Self::RUN) / self.item_rests.len() {
                    return false;
                }
            }
        }
        true
    }
}

/// The postings that take as long to read as an item takes to score, besides one for each of its terms.
const POSTINGS_PER_SCORING: usize = 48;
/// The same for bounding an item that proves to be a candidate.
const POSTINGS_PER_CANDIDATE: usize = 16;

impl Sums {
    fn search_one<'a>(
        &self,
        lists: &AllLists<'_, SumLists>,
        scratch: &mut SumScratch,
        ranking: &mut Ranking<'a>,
    ) -> usize {
        scratch.clear_sums();
        let SumScratch { ref mut sums, zero, ref mut shortlist } = *scratch;
        sums.resize(ranking.store().latest().slots(), 0);
        let mut candidates = 0;
        let walk = Walk::new(ranking.query(), ranking.depth(), ranking.metric(), &self.weights);
        // The least sum of an item that counts and reaches the floor.
        let least = |floor| zero + (walk.least_part(floor).min(1.0) * f64::from(FULL)) as u16;
        let score = |shortlist: &mut Shortlist, ranking: &mut Ranking<'a>| {
            let least = least(ranking.floor()).into();
            shortlist.score(least, ranking, |item, closeness| walk.counts(item, closeness));
        };
        let mut classes: [SmallVec<[_; 16]>; 1 + COMMON_CLASSES] = Default::default();
        walk.terms.iter().for_each(|feature| lists.of(feature.term().short()).terms.prefetch(feature.term()));
        let divisor = self.query_scale.divisor(ranking.query().squared_length());
        for feature in &walk.terms {
            let (term, weight) = (feature.term(), f64::from(feature.weight().unsigned_abs()) / divisor);
            let class = if walk.is_whole() { class_of(term, &self.weights) } else { 0 };
            classes[class].push((lists.of(term.short()).terms.get(term).postings(), weight));
        }
        let postings =
            classes.each_ref().map(|terms| terms.iter().map(|(list, _)| list.len()).sum::<usize>());
        if ranking.ends_in_flood_before(postings.iter().sum()) {
            return 0;
        }
        let query_rests = rests_of(ranking.query(), self.query_scale, &self.weights);
        shortlist.begin(ranking);
        for (class, terms) in classes.iter().enumerate() {
            for &(list, weight) in terms {
                if shortlist.is_due_before(list.len()) {
                    score(shortlist, ranking);
                }
                candidates += add(list, weight, sums, zero, least(ranking.floor()), &mut shortlist.promising);
            }
            shortlist.finish(|shortlist| score(shortlist, ranking));
            let next = postings.get(class + 1).copied().unwrap_or(0);
            if next <= sums.len() / 4 || ranking.wants_disjoint_items() {
                continue;
            }
            let item_rests = lists.of(RESTS_KEY).rests.after(class);
            let bounds = SumBounds { sums, zero, item_rests, query_rest: query_rests[class] };
            if bounds.collect(least(ranking.floor()), next / POSTINGS_PER_CANDIDATE, &mut shortlist.promising)
            {
                // The best of them raise the floor, which leaves fewer of the others.
                score(shortlist, ranking);
                let left = shortlist.count_from(least(ranking.floor()).into());
                if left * (POSTINGS_PER_SCORING + walk.terms.len()) <= next {
                    shortlist.finish(|shortlist| score(shortlist, ranking));
                    return candidates + left;
                }
            }
            shortlist.promising.clear();
        }
        if walk.is_whole() {
            candidates += offer_disjoint_items(ranking, |slot| sums[slot as usize] < zero);
        }
        candidates
    }
}

impl ListSearch for Sums {
    type Lists = SumLists;
    type Posting = SumPosting;
    type Scratch = SumScratch;

    const QUERIES_AT_ONCE: usize = 4;

    fn post(
        &self,
        slot: Slot,
        item: &ItemData,
        _: &mut SumScratch,
        outbox: &mut PostingOutbox<Self::Posting>,
    ) {
        let scale = 255.0 / self.item_scale.divisor(item.squared_length()) as f32;
        for feature in item.vector().features() {
            let weight = (f32::from(feature.weight().unsigned_abs()) * scale + 1.0) as u8;
            outbox.send(
                feature.term().short(),
                SumPosting::Term(feature.term(), WeightPosting { slot, weight }),
            );
        }
        outbox.send(RESTS_KEY, SumPosting::Rests(slot, rests_of(item, self.item_scale, &self.weights)));
    }

    fn append(&self, lists: &mut SumLists, postings: &[Self::Posting], _: &Store) {
        const AT_ONCE: usize = 1024;
        let mut of_terms = Vec::with_capacity(AT_ONCE.min(postings.len()));
        for chunk in postings.chunks(AT_ONCE) {
            of_terms.clear();
            for new in chunk {
                match *new {
                    SumPosting::Term(term, posting) => of_terms.push((term, posting)),
                    SumPosting::Rests(slot, rests) => lists.rests.set(slot, rests),
                }
            }
            lists.terms.append(&of_terms, |&(term, posting)| (term, posting, posting), |first, _| [first]);
        }
    }

    fn search(
        &self,
        lists: &AllLists<'_, SumLists>,
        scratch: &mut SumScratch,
        rankings: &mut [Ranking<'_>],
    ) -> usize {
        rankings.iter_mut().map(|ranking| self.search_one(lists, scratch, ranking)).sum()
    }

    fn sweep_part(lists: &mut SumLists, part: usize, is_kept: impl Fn(Slot) -> bool) {
        let is_posting_kept = |posting: &WeightPosting| is_kept(posting.slot);
        lists.terms.sweep_part(part, is_posting_kept, is_posting_kept);
        lists.rests.sweep_part(part, is_kept);
    }

    fn list_bytes(lists: &SumLists) -> usize {
        lists.terms.bytes() + lists.rests.bytes()
    }

    fn scratch_bytes(scratch: &SumScratch) -> usize {
        size_of_val(&scratch.sums[..])
    }
}
