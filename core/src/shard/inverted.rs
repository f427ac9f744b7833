//! Search on sparse vectors by an inverted index: exact at depth 1, and otherwise as in [`crate::walk`].
//!
//! Walking a list adds, for each of its items, an upper bound on that term's part of the cosine.
//! Only items whose sum gets near the floor are read and scored. A posting takes five bytes and a sum
//! two, so that the sums of a large index stay in cache.

use std::sync::Arc;

use smallvec::SmallVec;

use super::bits::SlotSet;
use super::finder::Finder;
use super::lists::{List, ListMap};
use super::store::{Slot, Store};
use crate::budget::PARTS;
use crate::kernels::prefetch;
use crate::rank::Ranking;
use crate::record::Term;
use crate::sketch::Bucket;
use crate::text::TermWeights;
use crate::walk::Walk;

/// A sum for a cosine of 1. The bits above it count searches, so that older sums need no clearing.
const FULL: u16 = (1 << 11) - 1;

/// The floor is first raised after this many postings, and then each time that their number has doubled.
const FIRST_POSTINGS: usize = 32;

/// Postings are added this many at a time, so that their cache misses overlap.
const POSTINGS_AT_ONCE: usize = 128;

#[derive(Clone, Copy)]
#[repr(C, packed)]
struct Posting {
    slot: Slot,
    /// The term's weight in the unit vector, in 255ths, rounded up and without its sign.
    weight: u8,
}

pub(super) struct Inverted {
    lists: ListMap<Term, SmallVec<[Posting; 3]>>,
    /// Not yet in their lists.
    waiting: Vec<(Term, Posting)>,
    weights: Arc<TermWeights>,
    /// By slot. Those below `zero` are from earlier searches.
    sums: Vec<u16>,
    zero: u16,
    /// Each time that a slot's sum has been high enough: that sum, above the slot.
    promising: Vec<u64>,
    scored: Vec<Slot>,
    /// The slots in `scored`. Empty between searches.
    seen: SlotSet,
}

impl Inverted {
    pub(super) fn new(weights: Arc<TermWeights>) -> Self {
        let (lists, waiting, sums, promising, scored, seen) = Default::default();
        Self { lists, waiting, weights, sums, zero: 0, promising, scored, seen }
    }

    /// Each costs two dependent misses: the term's entry, and the end of its list.
    fn post_waiting(&mut self) {
        let Self { lists, waiting, .. } = self;
        waiting.iter().for_each(|(term, _)| lists.prefetch(term));
        waiting.iter().filter_map(|(term, _)| lists.get(term)?.last()).for_each(prefetch);
        waiting.drain(..).for_each(|(term, posting)| lists.push(term, posting));
    }

    fn clear_sums(&mut self) {
        self.zero = self.zero.wrapping_add(FULL + 1);
        if self.zero == 0 {
            self.sums.fill(0);
            self.zero = FULL + 1;
        }
    }

    /// The least sum of an item that may count and reach the floor.
    fn threshold(&self, walk: &Walk, ranking: &Ranking<'_>) -> u16 {
        self.zero + (walk.least_part(ranking.floor()).min(1.0) * f64::from(FULL)) as u16
    }

    /// Adds the list of a term whose weight in the unit query is `weight`. Returns how many of its items are new.
    fn add(&mut self, term: Term, weight: f64, threshold: u16) -> usize {
        let Self { lists, sums, promising, zero, .. } = self;
        let (list, sums, zero) = (lists.get(&term).map_or(&[][..], SmallVec::as_slice), &mut sums[..], *zero);
        let factor = (weight * f64::from(FULL) * 256.0 / 255.0) as u32 + 1;
        let mut new = 0;
        for &Posting { slot, weight } in list {
            let sum = &mut sums[slot as usize];
            new += usize::from(*sum < zero);
            let part = ((factor * u32::from(weight)) >> 8) + 1;
            *sum = (u32::from(zero.max(*sum)) + part).min(u32::from(zero + FULL)) as u16;
            if *sum >= threshold {
                promising.push(u64::from(*sum) << 32 | u64::from(slot));
            }
        }
        new
    }

    /// Scores the most promising items, at most `count` of them, which raises the floor for the rest.
    fn score<'a>(&mut self, count: usize, walk: &Walk, store: &'a Store, ranking: &mut Ranking<'a>) {
        let threshold = self.threshold(walk, ranking);
        let Self { promising, scored, seen, .. } = self;
        promising.retain(|&entry| entry >> 32 >= threshold.into());
        let rest = promising.len().saturating_sub(count);
        if rest > 0 {
            // Ties go to the newer item, which is mostly the one in the higher slot.
            promising.select_nth_unstable(rest);
        }
        let first = scored.len();
        scored.extend(promising.drain(rest..).map(|entry| entry as Slot).filter(|&slot| seen.insert(slot)));
        store.visit(&scored[first..], |_, item| {
            if let Some(closeness) = ranking.closeness(item).filter(|&closeness| closeness >= ranking.floor())
                && walk.counts(item, closeness)
            {
                ranking.offer(item, closeness);
            }
        });
    }
}

impl Finder for Inverted {
    fn insert(&mut self, slot: Slot, _: &[Bucket], store: &mut Store) {
        let Some(item) = store.get(slot) else { return };
        let scale = 255.0 / (item.squared_length() as f32).sqrt();
        for feature in item.vector().features() {
            let weight = (f32::from(feature.weight().unsigned_abs()) * scale + 1.0) as u8;
            self.waiting.push((feature.term(), Posting { slot, weight }));
            if self.waiting.len() == POSTINGS_AT_ONCE {
                self.post_waiting();
            }
        }
        self.sums.resize(self.sums.len().max(slot as usize + 1), 0);
    }

    fn search<'a>(&mut self, _: &[Bucket], store: &'a Store, ranking: &mut Ranking<'a>) -> usize {
        let walk = Walk::new(ranking.query(), ranking.depth(), ranking.metric(), &self.weights);
        let (mut candidates, mut count) = (0, ranking.top().min(1024) + 4);
        let (mut postings, mut due) = (0, FIRST_POSTINGS);
        self.post_waiting();
        self.clear_sums();
        for feature in &walk.terms {
            postings += self.lists.get(&feature.term()).map_or(0, SmallVec::len);
            if postings >= due && !self.promising.is_empty() {
                self.score(count, &walk, store, ranking);
                due = 2 * postings;
            }
            let weight = f64::from(feature.weight().unsigned_abs()) / walk.length;
            candidates += self.add(feature.term(), weight, self.threshold(&walk, ranking));
        }
        while !self.promising.is_empty() {
            self.score(count, &walk, store, ranking);
            count *= 2;
        }
        if ranking.wants_strangers() && walk.is_whole() {
            for (_, item) in store.listed().filter(|&(slot, _)| self.sums[slot as usize] < self.zero) {
                ranking.offer(item, 0.0);
                candidates += 1;
            }
        }
        self.seen.remove_all(&self.scored);
        self.scored.clear();
        candidates
    }

    fn sweep(&mut self, store: &Store) {
        (0..PARTS).for_each(|part| self.sweep_part(part, store));
    }

    fn sweep_part(&mut self, part: usize, store: &Store) {
        self.post_waiting();
        self.lists.retain_in(part, |_, list| List::retain(list, |posting| store.is_live(posting.slot)));
    }

    fn bytes(&self) -> usize {
        self.lists.bytes() + size_of_val(&self.sums[..])
    }
}
