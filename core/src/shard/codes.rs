//! Search by sign codes: scan every item's 512 bits, and score only those near the query's.
//!
//! For a pair at angle θ, the number of differing bits is Binomial(512, θ/π). A pair *counts* if
//! that number is within an allowance for its own true angle, set so that it does with the target
//! probability. That is a property of the pair alone, so sharding cannot change an answer.
//!
//! Allowances shrink as pairs get closer. An item whose code is beyond the allowance at the
//! ranking's floor is therefore either too far to rank or does not count, and needs no scoring.

use super::finder::Finder;
use super::store::{Slot, Store};
use crate::formulas::binomial_upper_quantile;
use crate::kernels::{Code, CodeBlock, Kernels, Near};
use crate::rank::Ranking;
use crate::score::angular;
use crate::sketch::{Bucket, code_of};

const CODE_BITS: u32 = 512;

/// Allowances are tabulated at this many steps of cosine from -1 to 1.
const STEPS: usize = 512;

/// The floor is read again after a stretch of blocks. Stretches start short, while it rises fast.
const LONGEST_STRETCH: usize = 256;

struct Allowances(Vec<u32>);

impl Allowances {
    fn new(recall: f64) -> Self {
        let at_step = |step: usize| {
            let flip = 1.0 - angular(2.0 * step as f64 / STEPS as f64 - 1.0);
            // Inside 60 degrees the chance of a miss falls steeply. Losing an obvious match is
            // the worst kind of miss, and few codes are that near, so the room costs little.
            let miss = (1.0 - recall) * libm::pow(3.0 * flip, 6.0).min(1.0);
            binomial_upper_quantile(CODE_BITS, flip, miss)
        };
        let mut bits: Vec<u32> = (0..=STEPS).map(at_step).collect();
        for step in (0..STEPS).rev() {
            bits[step] = bits[step].max(bits[step + 1]);
        }
        Self(bits)
    }

    fn at(&self, cosine: f64) -> u32 {
        self.0[(((cosine + 1.0) / 2.0 * STEPS as f64) as usize).min(STEPS)]
    }
}

pub(super) struct Codes {
    /// The codes of the `listed` slots, in that order, and then padding.
    blocks: Vec<CodeBlock>,
    listed: Vec<Slot>,
    allowances: Allowances,
    kernels: Kernels,
    near: Vec<Near>,
    slots: Vec<Slot>,
}

impl Codes {
    pub(super) fn new(recall: f64, kernels: Kernels) -> Self {
        Self {
            blocks: Vec::new(),
            listed: Vec::new(),
            allowances: Allowances::new(recall),
            kernels,
            near: Vec::new(),
            slots: Vec::new(),
        }
    }

    fn list(&mut self, slot: Slot, code: Code) {
        let (block, lane) = (self.listed.len() / CodeBlock::CODES, self.listed.len() % CodeBlock::CODES);
        if block == self.blocks.len() {
            self.blocks.push(CodeBlock::default());
        }
        for (words, word) in self.blocks[block].0.iter_mut().zip(code) {
            words[lane] = word;
        }
        self.listed.push(slot);
    }
}

impl Finder for Codes {
    fn insert(&mut self, slot: Slot, sketch: &[Bucket], _: &mut Store) {
        self.list(slot, code_of(sketch));
    }

    fn search<'a>(&mut self, sketch: &[Bucket], store: &'a Store, ranking: &mut Ranking<'a>) -> usize {
        let code = code_of(sketch);
        let (mut start, mut scored) = (0, 0);
        while start < self.blocks.len() {
            let end = self.blocks.len().min(start + start.clamp(2, LONGEST_STRETCH));
            self.near.clear();
            self.kernels.hamming_filter(
                &self.blocks[start..end],
                &code,
                self.allowances.at(ranking.floor()),
                &mut self.near,
            );
            self.slots.clear();
            let listed = &self.listed[start * CodeBlock::CODES..];
            self.slots.extend(self.near.iter().map_while(|near| listed.get(near.index as usize)));
            store.visit(&self.slots, |index, item| {
                scored += 1;
                if let Some(cosine) = ranking.closeness(item)
                    && cosine >= ranking.floor()
                    && self.near[index].distance <= self.allowances.at(cosine)
                {
                    ranking.offer(item, cosine);
                }
            });
            start = end;
        }
        scored
    }

    fn sweep(&mut self, store: &Store) {
        for (position, slot) in std::mem::take(&mut self.listed).into_iter().enumerate() {
            if store.get(slot).is_some() {
                self.list(
                    slot,
                    self.blocks[position / CodeBlock::CODES]
                        .0
                        .map(|words| words[position % CodeBlock::CODES]),
                );
            }
        }
        self.blocks.truncate(self.listed.len().div_ceil(CodeBlock::CODES));
    }

    fn bytes(&self) -> usize {
        size_of_val(&self.blocks[..]) + size_of_val(&self.listed[..])
    }
}
