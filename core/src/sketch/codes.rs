//! Sign codes: lists of them, a query's nearness to each, and how near two must be for their pair to count.

use smallvec::SmallVec;

use crate::base::bits::set_bits;
use crate::base::score::angular;
use crate::kernels::{CLASSES, COUNT_LANES, Code, CodeBlock, Kernels, LANES, Rotations, nearness, prefetch};
use crate::plan::formulas::binomial_upper_quantile;
use crate::record::Kind;

const CODE_BITS: u32 = 512;

/// A scan takes its codes in *tiles* of this many chunks, which stay in the nearest cache for all its
/// queries.
const TILE_CHUNKS: usize = 8;
/// It compares a tile with this many queries at a time.
const TILE_QUERIES: usize = 32;

/// Allowances are tabulated at this many steps of cosine from -1 to 1.
const STEPS: usize = 512;

/// For each step of cosine, the least [`nearness`] of codes at which a pair with that cosine counts.
#[derive(Clone)]
pub(crate) struct Allowances(Vec<u8>);

impl Allowances {
    /// The allowances under which every pair counts with at least this probability of `recall`.
    pub(crate) fn new(recall: f64, kind: Kind) -> Self {
        let at_step = |step: usize| {
            let flip = 1.0 - angular(2.0 * step as f64 / STEPS as f64 - 1.0);
            // Below 60 degrees, allow far fewer misses than the target does. Losing an obvious match is the
            // worst kind of miss, and few codes are that near, so the wider allowance costs little.
            let miss = (1.0 - recall) * libm::pow(3.0 * flip, 6.0).min(1.0);
            let narrowing = match kind {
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

    pub(crate) fn at(&self, cosine: f64) -> u8 {
        self.0[(((cosine + 1.0) / 2.0 * STEPS as f64) as usize).min(STEPS)]
    }

    /// For each nearness, a cosine that no pair exceeds which counts at that nearness.
    pub(crate) fn most_cosines(&self) -> [f32; 256] {
        std::array::from_fn(|nearness| {
            let steps = self.0.partition_point(|&least| usize::from(least) <= nearness);
            2.0 * steps.min(STEPS) as f32 / STEPS as f32 - 1.0
        })
    }
}

/// One query's nearness to each stored code. An entry is 0 if it is padding or has been taken for scoring.
#[derive(Default)]
pub(crate) struct NearnessRow {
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

    /// Makes the row cover no code, and keeps its allocation.
    pub(crate) fn reset(&mut self) {
        self.covered = 0;
    }

    pub(crate) fn bytes(&self) -> usize {
        self.chunks.capacity() * COUNT_LANES
    }

    /// The nearness at which to start scoring. At least `count` entries reach it (or [`COUNT_LANES`], if that
    /// is fewer), and usually not many more.
    pub(crate) fn first_band(&self, count: usize) -> u8 {
        let mut nearest = [0; COUNT_LANES];
        raise_to_maxima(&mut nearest, &self.chunks);
        // A binary search has no branch to mispredict, as a selection would.
        let reaching = |band: u8| nearest.iter().map(|&nearness| u8::from(nearness >= band)).sum::<u8>();
        let count = count.min(COUNT_LANES) as u8;
        (0..8).rev().fold(0, |band, bit| band | u8::from(reaching(band | 1 << bit) >= count) << bit)
    }

    /// Calls `take` with the position and nearness of each entry that is at least `least`, and zeroes the
    /// entry.
    pub(crate) fn take(&mut self, least: u8, kernels: Kernels, mut take: impl FnMut(usize, u8)) {
        let mut first = 0;
        while let Some(found) = kernels.find_at_least(&self.chunks[first..], least) {
            let position = first * COUNT_LANES + found;
            take(position, std::mem::take(&mut self.chunks.as_flattened_mut()[position]));
            first = position / COUNT_LANES;
        }
    }

    /// Like [`Self::take`], with a `least` for each of the entries' `classes`.
    #[inline]
    pub(crate) fn take_by_class(
        &mut self,
        classes: &[[u8; COUNT_LANES]],
        least: [u8; CLASSES],
        kernels: Kernels,
        mut take: impl FnMut(usize, u8),
    ) {
        const AT_ONCE: usize = 64;
        let mut masks = [0; AT_ONCE];
        for (run, (chunks, classes)) in
            self.chunks.chunks_mut(AT_ONCE).zip(classes.chunks(AT_ONCE)).enumerate()
        {
            let (first, masks) = (run * AT_ONCE * COUNT_LANES, &mut masks[..chunks.len()]);
            kernels.mask_at_least(chunks, classes, least, masks);
            for_each_bit(masks, |at| take(first + at, std::mem::take(&mut chunks.as_flattened_mut()[at])));
        }
    }
}

/// Calls `visit` with the position of each bit that is set in `masks`, of which there are 64 at most.
#[inline]
fn for_each_bit(masks: &[u64], mut visit: impl FnMut(usize)) {
    // Most masks are empty, and which are is unpredictable. So the others are listed without a branch.
    let occupied = (0..).zip(masks).fold(0, |occupied, (at, &mask)| occupied | u64::from(mask != 0) << at);
    for chunk in set_bits(occupied) {
        set_bits(masks[chunk]).for_each(|lane| visit(chunk * COUNT_LANES + lane));
    }
}

/// The nearness of some queries to one tile of codes.
pub(crate) struct NearnessTile(Box<[[[u8; COUNT_LANES]; TILE_CHUNKS]; TILE_QUERIES]>);

impl NearnessTile {
    pub(crate) const BYTES: usize = COUNT_LANES * TILE_CHUNKS * TILE_QUERIES;
}

impl Default for NearnessTile {
    fn default() -> Self {
        Self(Box::new([[[0; COUNT_LANES]; TILE_CHUNKS]; TILE_QUERIES]))
    }
}

/// The queries of one scan: their codes, and for each class of items the least nearness that they want.
#[derive(Default)]
pub(crate) struct CodeQueries {
    pub(crate) codes: Vec<Code>,
    pub(crate) least: Vec<[u8; CLASSES]>,
}

/// Raises each lane of `maxima` to the most that it has in any of `chunks`. If this were inlined, the
/// compiler would take the lanes apart.
#[inline(never)]
fn raise_to_maxima(maxima: &mut [u8; COUNT_LANES], chunks: &[[u8; COUNT_LANES]]) {
    for chunk in chunks {
        *maxima = std::array::from_fn(|lane| maxima[lane].max(chunk[lane]));
    }
}

/// Codes in the layout in which they are compared.
#[derive(Default)]
pub(crate) struct CodeList {
    /// The codes, and then padding.
    blocks: Vec<CodeBlock>,
    len: usize,
}

impl CodeList {
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn push(&mut self, code: Code) {
        if self.len == self.blocks.len() * LANES {
            if self.blocks.len() == self.blocks.capacity() {
                self.blocks.reserve_exact(self.blocks.len() / 8 + 1);
            }
            self.blocks.push(CodeBlock::default());
        }
        self.len += 1;
        self.set(self.len - 1, code);
    }

    /// Starts to load the first codes. A comparison loads the others as it goes.
    pub(crate) fn prefetch(&self) {
        self.blocks.iter().take(2).flat_map(|block| &block.0).for_each(prefetch);
    }

    pub(crate) fn get(&self, position: usize) -> Code {
        std::array::from_fn(|word| self.blocks[position / LANES].0[word][position % LANES])
    }

    fn set(&mut self, position: usize, code: Code) {
        for (words, word) in self.blocks[position / LANES].0.iter_mut().zip(code) {
            words[position % LANES] = word;
        }
    }

    /// Keeps the codes whose positions are `kept`, and returns those positions.
    pub(crate) fn retain(&mut self, is_kept: impl Fn(usize) -> bool) -> Vec<usize> {
        let kept: Vec<_> = (0..self.len).filter(|&position| is_kept(position)).collect();
        for (to, &from) in kept.iter().enumerate().filter(|&(to, &from)| to < from) {
            self.set(to, self.get(from));
        }
        self.len = kept.len();
        self.blocks.truncate(self.len.div_ceil(LANES));
        self.blocks.shrink_to(2 * self.blocks.len());
        kept
    }

    /// Compares `queries` with the codes that their `rows` do not cover yet. All rows must cover the same
    /// codes.
    pub(crate) fn compare(&self, kernels: Kernels, queries: &[Code], rows: &mut [NearnessRow]) {
        let first = rows[0].covered / LANES;
        let mut parts: SmallVec<[_; 16]> = rows.iter_mut().map(|row| row.extend(first, self.len)).collect();
        kernels.compare_codes(&self.blocks[first..], queries, &mut parts);
        drop(parts);
        rows.iter_mut().for_each(|row| row.chunks.as_flattened_mut()[self.len..].fill(0));
    }

    /// Calls `found` with the position of each of `queries`, and the position and nearness of each code that
    /// is as near as that query wants for the code's class. Unlike rows, this takes no memory for each code.
    #[inline]
    pub(crate) fn scan(
        &self,
        kernels: Kernels,
        classes: &[[u8; COUNT_LANES]],
        queries: &CodeQueries,
        tile: &mut NearnessTile,
        mut found: impl FnMut(usize, usize, u8),
    ) {
        const TILE_CODES: usize = TILE_CHUNKS * COUNT_LANES;
        let tiles = self.blocks.chunks(TILE_CODES / LANES).zip(classes.chunks(TILE_CHUNKS));
        for (first_code, (blocks, classes)) in (0..).step_by(TILE_CODES).zip(tiles) {
            for (first_query, codes) in (0..).step_by(TILE_QUERIES).zip(queries.codes.chunks(TILE_QUERIES)) {
                let mut rows = tile
                    .0
                    .each_mut()
                    .map(|row| &mut row.as_flattened_mut().as_chunks_mut().0[..blocks.len()]);
                kernels.compare_codes(blocks, codes, &mut rows[..codes.len()]);
                for (query, row) in (first_query..).zip(&tile.0[..codes.len()]) {
                    let (row, mut masks) = (&row[..classes.len()], [0; TILE_CHUNKS]);
                    kernels.mask_at_least(row, classes, queries.least[query], &mut masks[..row.len()]);
                    // The last chunk ends in padding.
                    masks[row.len() - 1] &=
                        u64::MAX >> (first_code + row.len() * COUNT_LANES).saturating_sub(self.len);
                    for_each_bit(&masks, |at| found(query, first_code + at, row.as_flattened()[at]));
                }
            }
        }
    }

    pub(crate) fn bytes(&self) -> usize {
        self.blocks.capacity() * size_of::<CodeBlock>()
    }
}

impl FromIterator<Code> for CodeList {
    fn from_iter<I: IntoIterator<Item = Code>>(codes: I) -> Self {
        let mut list = Self::default();
        codes.into_iter().for_each(|code| list.push(code));
        list
    }
}
