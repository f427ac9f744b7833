//! Exact search on sparse vectors: an inverted index that sums dot products a term at a time.

use hashbrown::HashMap;

use super::bits::SlotSet;
use super::finder::Finder;
use super::lists::{push_frugally, retain_frugally};
use super::store::{Slot, Store};
use crate::rank::Ranking;
use crate::record::Term;
use crate::sketch::Bucket;

/// Kept side by side, so that scoring an item reads one cache line and not the item.
#[derive(Clone, Copy, Default)]
struct Accumulator {
    /// Zero between searches.
    dot: i32,
    squared_length: u32,
}

#[derive(Default)]
pub(super) struct Inverted {
    postings: HashMap<Term, Vec<(Slot, i16)>>,
    accumulators: Vec<Accumulator>,
    touched: Vec<Slot>,
    /// The slots in `touched`. Empty between searches.
    seen: SlotSet,
}

impl Finder for Inverted {
    fn insert(&mut self, slot: Slot, _: &[Bucket], store: &mut Store) {
        let Some(item) = store.get(slot) else { return };
        for feature in item.vector().features() {
            push_frugally(self.postings.entry(feature.term()).or_default(), (slot, feature.weight()));
        }
        if slot as usize >= self.accumulators.len() {
            self.accumulators.resize(slot as usize + 1, Accumulator::default());
        }
        self.accumulators[slot as usize].squared_length = item.squared_length();
    }

    fn search<'a>(&mut self, _: &[Bucket], store: &'a Store, ranking: &mut Ranking<'a>) -> usize {
        self.touched.clear();
        for feature in ranking.query().vector().features() {
            for &(slot, weight) in self.postings.get(&feature.term()).into_iter().flatten().rev() {
                self.accumulators[slot as usize].dot += i32::from(weight) * i32::from(feature.weight());
                if self.seen.insert(slot) {
                    self.touched.push(slot);
                }
            }
        }
        for &slot in &self.touched {
            let accumulator = &mut self.accumulators[slot as usize];
            let closeness =
                ranking.closeness_from(std::mem::take(&mut accumulator.dot), accumulator.squared_length);
            if closeness >= ranking.floor()
                && let Some(item) = store.get(slot)
            {
                ranking.offer(item, closeness);
            }
        }
        let mut scored = self.touched.len();
        if ranking.wants_strangers() {
            for (_, item) in store.listed().filter(|&(slot, _)| !self.seen.contains(slot)) {
                ranking.offer(item, 0.0);
                scored += 1;
            }
        }
        self.seen.remove_all(&self.touched);
        scored
    }

    fn sweep(&mut self, store: &Store) {
        self.postings.retain(|_, list| {
            retain_frugally(list, |&(slot, _)| store.get(slot).is_some());
            !list.is_empty()
        });
        self.postings.shrink_to(2 * self.postings.len());
    }
}
