//! The term search for long items.
//!
//! Each item has a running sum. Reading a term's list adds to the sum of each item in it an upper bound on
//! that term's contribution to the cosine. A posting takes five bytes and a sum two, so that the sums of a
//! large index stay in cache.

use std::sync::Arc;

use smallvec::SmallVec;

use super::postings::TermLists;
use super::shortlist::{Shortlist, offer_disjoint_items};
use crate::index::candidates::divided::{AllLists, ListSearch, PostingOutbox};
use crate::index::candidates::walk::summed::Walk;
use crate::index::rank::Ranking;
use crate::index::store::Slot;
use crate::item::Item;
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
}

type SumLists = TermLists<[WeightPosting; 3]>;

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
        shortlist.begin(ranking);
        for feature in &walk.terms {
            let list =
                lists.of(feature.term().short()).get(&feature.term()).map_or(&[][..], SmallVec::as_slice);
            if shortlist.is_due_before(list.len()) {
                score(shortlist, ranking);
            }
            let weight = f64::from(feature.weight().unsigned_abs()) / walk.length;
            candidates += add(list, weight, sums, zero, least(ranking.floor()), &mut shortlist.promising);
        }
        shortlist.finish(|shortlist| score(shortlist, ranking));
        if walk.is_whole() {
            candidates += offer_disjoint_items(ranking, |slot| sums[slot as usize] < zero);
        }
        candidates
    }
}

impl ListSearch for Sums {
    type Lists = SumLists;
    type Posting = (Term, WeightPosting);
    type Scratch = SumScratch;

    const QUERIES_AT_ONCE: usize = 4;

    fn post(&self, slot: Slot, item: &Item, _: &mut SumScratch, outbox: &mut PostingOutbox<Self::Posting>) {
        let scale = 255.0 / (item.squared_length() as f32).sqrt();
        for feature in item.vector().features() {
            let weight = (f32::from(feature.weight().unsigned_abs()) * scale + 1.0) as u8;
            outbox.send(feature.term().short(), (feature.term(), WeightPosting { slot, weight }));
        }
    }

    fn append(lists: &mut SumLists, postings: &[Self::Posting]) {
        lists.append(postings);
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
        lists.sweep_part(part, |posting| is_kept(posting.slot));
    }

    fn list_bytes(lists: &SumLists) -> usize {
        lists.bytes()
    }

    fn scratch_bytes(scratch: &SumScratch) -> usize {
        size_of_val(&scratch.sums[..])
    }
}
