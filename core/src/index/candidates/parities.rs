//! An exact search among a few sets, for a high Jaccard similarity. For long items it costs far less than building
//! an inverted index.
//!
//! Each term of an item flips one bit of the item's *parities*. Shared terms cancel out, so two items differ in at
//! least as many terms as their parities do in bits. Close pairs differ in few terms, and unrelated parities in
//! nearly half of their bits.

use super::Finder;
use crate::index::rank::Ranking;
use crate::index::store::{Slot, Store};
use crate::item::ItemData;
use crate::kernels::Kernels;
use crate::sketch::Bucket;

/// Below this similarity, unrelated items could pass the test.
pub(super) const LEAST_RADIUS: f64 = 0.5;

/// The scan is quadratic, and among more items than this an inverted index is faster.
pub(super) const MOST_ITEMS: u64 = 4096;

/// The words of parities that an item with this many `terms` gets: at least two bits a term.
fn words_for(terms: u32) -> usize {
    (terms as usize).div_ceil(32).next_power_of_two()
}

fn parities(item: &ItemData, words: usize) -> Box<[u64]> {
    let mut parities = vec![0_u64; words];
    for feature in item.vector().features() {
        let bit = feature.term().short() as usize;
        parities[(bit / 64) & (words - 1)] ^= 1 << (bit % 64);
    }
    parities.into()
}

struct ListedSet {
    slot: Slot,
    terms: u32,
    parities: Box<[u64]>,
}

/// The finder that tests the parities of every item.
pub(super) struct ParityScan {
    kernels: Kernels,
    sets: Vec<ListedSet>,
    /// The words of all their parities.
    words: usize,
}

impl ParityScan {
    pub(super) fn new(kernels: Kernels) -> Self {
        Self { kernels, sets: Vec::new(), words: 0 }
    }
}

impl Finder for ParityScan {
    fn insert(&mut self, slot: Slot, _: &[Bucket], store: &mut Store) {
        let Some(item) = store.get(slot) else { return };
        let terms = item.squared_length();
        self.words += words_for(terms);
        self.sets.push(ListedSet { slot, terms, parities: parities(item, words_for(terms)) });
    }

    fn search(&mut self, _: &[Bucket], ranking: &mut Ranking<'_>) -> usize {
        let (query, floor) = (ranking.query(), ranking.floor().max(0.0));
        let (terms, share) = (query.squared_length(), (1.0 - floor) / (1.0 + floor));
        // The query's parities, by the logarithm of their length.
        let mut own: [Option<Box<[u64]>>; 32] = Default::default();
        let may_be_close = |set: &&ListedSet| {
            let (most, words) = ((share * f64::from(terms + set.terms)) as u32 + 1, set.parities.len());
            terms.abs_diff(set.terms) <= most && {
                let own = own[words.ilog2() as usize].get_or_insert_with(|| parities(query, words));
                self.kernels.differ_in_at_most(most, own, &set.parities)
            }
        };
        let candidates: Vec<_> = self.sets.iter().rev().filter(may_be_close).map(|set| set.slot).collect();
        ranking.consider_each(&candidates)
    }

    fn sweep(&mut self, store: &Store) {
        self.sets.retain(|set| store.is_live(set.slot));
        self.words = self.sets.iter().map(|set| set.parities.len()).sum();
    }

    fn bytes(&self) -> usize {
        size_of_val(&self.sets[..]) + self.words * size_of::<u64>()
    }
}
