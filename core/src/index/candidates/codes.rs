//! Search by sign codes: scan every item's 512 bits, and score only those near the query's.
//!
//! For a pair at angle θ, the number of differing bits is Binomial(512, θ/π), or somewhat narrower with
//! [`Rotations`]. Each angle has an *allowance*: the number of differing bits that such a pair stays within,
//! with the probability of the target recall. A pair *counts* if it is within the allowance for its own true
//! angle. That depends on the pair alone, so sharding cannot change an answer.
//!
//! Allowances shrink as pairs get closer. An item whose code is beyond the allowance at the
//! ranking's floor is therefore either too far to rank or does not count, and needs no scoring.
//!
//! Reading the codes from memory takes longer than comparing them, so one scan serves several queries.

use std::collections::VecDeque;

use super::Finder;
use crate::base::score::angular;
use crate::index::rank::Ranking;
use crate::index::store::{Slot, Store};
use crate::kernels::{COUNT_LANES, Code, CodeBlock, Kernels, LANES, Rotations, nearness};
use crate::plan::Plan;
use crate::plan::formulas::binomial_upper_quantile;
use crate::record::Kind;
use crate::sketch::{Bucket, code_of};

const CODE_BITS: u32 = 512;

/// Allowances are tabulated at this many steps of cosine from -1 to 1.
const STEPS: usize = 512;

/// The most queries that one scan serves. Each of them needs a byte of memory for each stored code.
const QUERIES_AT_ONCE: usize = 12;

/// Items are scored in bands of this many differing bits, nearest first, so that the floor rises early.
const BAND: u8 = 8;

/// For each step of cosine, the least [`nearness`] of codes at which a pair with that cosine counts.
struct Allowances(Vec<u8>);

impl Allowances {
    fn new(Plan { recall, kind, .. }: &Plan) -> Self {
        let at_step = |step: usize| {
            let flip = 1.0 - angular(2.0 * step as f64 / STEPS as f64 - 1.0);
            // Below 60 degrees, allow far fewer misses than the target does. Losing an obvious match is the
            // worst kind of miss, and few codes are that near, so the wider allowance costs little.
            let miss = (1.0 - recall) * libm::pow(3.0 * flip, 6.0).min(1.0);
            let narrowing = match *kind {
                Kind::Dense(dimension) => Rotations::variance_ratio(dimension, flip).sqrt(),
                _ => 1.0,
            };
            let (last, mean) = (binomial_upper_quantile(CODE_BITS, flip, miss), f64::from(CODE_BITS) * flip);
            (mean + (f64::from(last) + 0.5 - mean) * narrowing) as u32
        };
        let mut bits: Vec<u32> = (0..=STEPS).map(at_step).collect();
        for step in (0..STEPS).rev() {
            bits[step] = bits[step].max(bits[step + 1]);
        }
        Self(bits.into_iter().map(nearness).collect())
    }

    fn at(&self, cosine: f64) -> u8 {
        self.0[(((cosine + 1.0) / 2.0 * STEPS as f64) as usize).min(STEPS)]
    }
}

/// One query's nearness to each stored code. An entry is 0 if it is padding or has been taken for scoring.
#[derive(Default)]
struct NearnessRow {
    chunks: Vec<[u8; COUNT_LANES]>,
    /// The number of codes, from the first, that the query has been compared with.
    covered: usize,
}

impl NearnessRow {
    /// Grows the row to cover `codes` codes, and returns its entries for the blocks from `first` on.
    fn extend(&mut self, first: usize, codes: usize) -> &mut [[u8; LANES]] {
        let chunks = codes.div_ceil(COUNT_LANES);
        if chunks > self.chunks.capacity() {
            self.chunks.reserve_exact(chunks + chunks / 8 - self.chunks.len());
        }
        self.chunks.resize(chunks, [0; COUNT_LANES]);
        self.covered = codes;
        &mut self.chunks.as_flattened_mut().as_chunks_mut().0[first..codes.div_ceil(LANES)]
    }

    /// The nearness at which to start scoring. At least `count` entries reach it (or [`COUNT_LANES`], if that
    /// is fewer), and usually not many more.
    fn first_band(&self, count: usize) -> u8 {
        let mut nearest = [0; COUNT_LANES];
        for chunk in &self.chunks {
            nearest.iter_mut().zip(chunk).for_each(|(nearest, &next)| *nearest = next.max(*nearest));
        }
        *nearest.select_nth_unstable(COUNT_LANES.saturating_sub(count)).1
    }

    /// Calls `take` with the position and nearness of each entry that is at least `least`, and zeroes the
    /// entry.
    fn take(&mut self, least: u8, kernels: Kernels, mut take: impl FnMut(usize, u8)) {
        let mut first = 0;
        while let Some(found) = kernels.find_at_least(&self.chunks[first..], least) {
            let position = first * COUNT_LANES + found;
            take(position, std::mem::take(&mut self.chunks.as_flattened_mut()[position]));
            first = position / COUNT_LANES;
        }
    }
}

/// The finder that scans sign codes.
pub(crate) struct Codes {
    /// The codes of the `listed` slots, in that order, and then padding.
    blocks: Vec<CodeBlock>,
    listed: Vec<Slot>,
    allowances: Allowances,
    kernels: Kernels,
    /// The codes of the searches that have been announced and not yet run.
    announced: VecDeque<Code>,
    /// The rows already computed for the first few of `announced`.
    rows: VecDeque<NearnessRow>,
    /// Used rows, kept for their allocations.
    spare: Vec<NearnessRow>,
    /// The slots of the band being scored.
    slots: Vec<Slot>,
    /// The nearness of each of `slots`.
    near: Vec<u8>,
}

impl Codes {
    pub(crate) fn new(plan: &Plan, kernels: Kernels) -> Self {
        Self {
            blocks: Vec::new(),
            listed: Vec::new(),
            allowances: Allowances::new(plan),
            kernels,
            announced: VecDeque::new(),
            rows: VecDeque::new(),
            spare: Vec::new(),
            slots: Vec::new(),
            near: Vec::new(),
        }
    }

    /// Appends the code of the item in `slot`.
    fn list(&mut self, slot: Slot, code: Code) {
        let (block, lane) = (self.listed.len() / LANES, self.listed.len() % LANES);
        if block == self.blocks.len() {
            self.blocks.push(CodeBlock::default());
        }
        for (words, word) in self.blocks[block].0.iter_mut().zip(code) {
            words[lane] = word;
        }
        self.listed.push(slot);
    }

    /// Compares `queries` with the codes that their `rows` do not cover yet. All rows must cover the same
    /// codes.
    fn scan(&self, queries: &[Code], rows: &mut [NearnessRow]) {
        let (first, codes) = (rows[0].covered / LANES, self.listed.len());
        let mut parts: Vec<_> = rows.iter_mut().map(|row| row.extend(first, codes)).collect();
        self.kernels.compare_codes(&self.blocks[first..], queries, &mut parts);
        rows.iter_mut().for_each(|row| row.chunks.as_flattened_mut()[codes..].fill(0));
    }

    fn blank_row(&mut self) -> NearnessRow {
        NearnessRow { covered: 0, ..self.spare.pop().unwrap_or_default() }
    }

    /// The row of the query with this `code`. The scan for an announced query also serves the next few, whose
    /// rows then lack only the codes inserted in between.
    fn row_for(&mut self, code: Code) -> NearnessRow {
        let is_announced = self.announced.front() == Some(&code);
        if is_announced && self.rows.is_empty() {
            let queries: Vec<_> = self.announced.iter().copied().take(QUERIES_AT_ONCE).collect();
            let mut rows: Vec<_> = queries.iter().map(|_| self.blank_row()).collect();
            self.scan(&queries, &mut rows);
            self.rows = rows.into();
        }
        let ready = if is_announced {
            self.announced.pop_front();
            self.rows.pop_front()
        } else {
            None
        };
        let mut row = ready.unwrap_or_else(|| self.blank_row());
        self.scan(&[code], std::slice::from_mut(&mut row));
        row
    }
}

impl Finder for Codes {
    fn insert(&mut self, slot: Slot, sketch: &[Bucket], _: &mut Store) {
        self.list(slot, code_of(sketch));
    }

    fn announce_searches(&mut self, sketches: &mut dyn Iterator<Item = &[Bucket]>) {
        self.spare.extend(self.rows.drain(..));
        self.announced.clear();
        self.announced.extend(sketches.map(code_of));
    }

    fn search<'a>(&mut self, sketch: &[Bucket], store: &'a Store, ranking: &mut Ranking<'a>) -> usize {
        let mut row = self.row_for(code_of(sketch));
        let Self { listed, allowances, kernels, slots, near, .. } = self;
        let mut least = row.first_band(ranking.top().saturating_mul(2));
        let mut scored = 0;
        loop {
            least = least.max(allowances.at(ranking.floor()));
            slots.clear();
            near.clear();
            row.take(least, *kernels, |position, nearness| {
                slots.push(position as Slot);
                near.push(nearness);
            });
            // Positions become slots in a separate loop, so that these cache misses overlap.
            slots.iter_mut().for_each(|position| *position = listed[*position as usize]);
            store.visit(slots, |index, item| {
                scored += 1;
                if let Some(cosine) = ranking.closeness(item)
                    && cosine >= ranking.floor()
                    && near[index] >= allowances.at(cosine)
                {
                    ranking.offer(item, cosine);
                }
            });
            if least <= allowances.at(ranking.floor()) {
                break;
            }
            least = least.saturating_sub(BAND);
        }
        self.spare.push(row);
        scored
    }

    fn sweep(&mut self, store: &Store) {
        (self.rows, self.spare) = Default::default();
        for (position, slot) in std::mem::take(&mut self.listed).into_iter().enumerate() {
            if store.is_live(slot) {
                let code =
                    std::array::from_fn(|word| self.blocks[position / LANES].0[word][position % LANES]);
                self.list(slot, code);
            }
        }
        self.blocks.truncate(self.listed.len().div_ceil(LANES));
    }

    fn bytes(&self) -> usize {
        let rows: usize =
            self.rows.iter().chain(&self.spare).map(|row| row.chunks.capacity() * COUNT_LANES).sum();
        size_of_val(&self.blocks[..]) + size_of_val(&self.listed[..]) + rows
    }
}
