//! Upper bounds on the cosine of a query and an item, from an eight-byte posting and without reading the
//! item.
//!
//! The terms of every vector are taken in one order, rarest first. "Later" terms are those after a given term
//! in that order. Their weights may be divided by any factors in the item, if they are multiplied by those in the query.

use bytemuck::{Pod, Zeroable};

use super::LANES;

/// The bits in a posting's signature, which is a Bloom filter of terms.
pub(super) const SIGNATURE_BITS: u32 = 22;

/// A weight is rounded up to one of this many steps.
pub(super) const STEPS: u32 = 31;
pub(super) const STEP_BITS: u32 = 5;
pub(super) const STEP: f32 = 1.0 / STEPS as f32;

/// The last step of a heaviest weight stands for this weight, and the steps below it for themselves. A line through the
/// last two gives both, as the greater of itself and the step.
const HEAVIEST: u32 = 4;
pub(super) const LAST_SLOPE: f32 = (HEAVIEST * STEPS - (STEPS - 1)) as f32;
pub(super) const LAST_OFFSET: f32 = (STEPS - 1) as f32 * (LAST_SLOPE - 1.0);

/// An item's entry in the posting list of one of its terms, with a summary of the item's later terms.
#[derive(Debug, Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
pub struct BoundedPosting {
    slot: u32,
    /// From the top bit down: the term's weight (5 bits), the weight of the heaviest later term (5 bits), and
    /// the signature of the later terms.
    summary: u32,
}

impl BoundedPosting {
    /// The most that the `heaviest` of [`Self::new`] may be.
    pub const HEAVIEST: f32 = HEAVIEST as f32;

    /// The posting for a term of this `weight` in a unit vector. The later terms have this `signature`, and
    /// weigh at most `heaviest`.
    #[inline]
    pub fn new(slot: u32, weight: f32, heaviest: f32, signature: u32) -> Self {
        let steps = |weight: f32| ((weight * STEPS as f32) as u32 + u32::from(weight > 0.0)).min(STEPS);
        Self { slot, summary: (steps(weight) << STEP_BITS | steps(heaviest)) << SIGNATURE_BITS | signature }
    }

    /// Three bits for a term with this hash. The signature of several terms is the union of theirs.
    #[inline]
    pub fn signature(hash: u32) -> u32 {
        let bit = |shift: u32| 1 << (((hash >> shift & 0x3ff) * SIGNATURE_BITS) >> 10);
        bit(0) | bit(10) | bit(20)
    }

    /// The item's slot in the store.
    #[inline]
    pub fn slot(self) -> u32 {
        self.slot
    }
}

/// A query of unit length, as needed to bound the postings in the list of one of its terms.
#[derive(Debug, Clone, Copy)]
pub struct QueryBound<'a> {
    /// The query's weight for the list's term.
    pub weight: f32,
    /// The signature and weight of each later term that is looked for in the postings' signatures.
    pub tested: &'a [(u32, f32)],
    /// The summed weights of the other later terms, which every item is assumed to have.
    pub untested: f32,
    /// A posting is dropped if its bound is below this.
    pub least: f32,
}

/// The bound for each posting: the product of the two weights for the list's term, plus, for each later query
/// term that the item may have, its weight times the item's heaviest later weight.
#[inline(always)]
pub(super) fn bounds(postings: &[BoundedPosting; LANES], query_bound: &QueryBound<'_>) -> [f32; LANES] {
    let (mut summaries, mut sums) = ([0; LANES], [query_bound.untested; LANES]);
    for lane in 0..LANES {
        summaries[lane] = postings[lane].summary;
    }
    for &(signature, weight) in query_bound.tested {
        for lane in 0..LANES {
            sums[lane] += if signature & !summaries[lane] == 0 { weight } else { 0.0 };
        }
    }
    for lane in 0..LANES {
        let steps = summaries[lane] >> SIGNATURE_BITS;
        let (weight, heaviest) = ((steps >> STEP_BITS) as i32 as f32, (steps & STEPS) as i32 as f32);
        let heaviest = heaviest.max(heaviest * LAST_SLOPE - LAST_OFFSET);
        sums[lane] = (query_bound.weight * weight + sums[lane] * heaviest) * STEP;
    }
    sums
}

/// The loop of the kernels that bound postings, for the instruction sets that share it. A posting has its slot in its
/// first half. `bounds` gives those of a group, and `at_least_mask` a bit for each lane that is at least some value.
#[inline(always)]
pub(super) fn append_bounded<P: Pod>(
    postings: &[P],
    least: f32,
    out: &mut Vec<u64>,
    bounds: impl Fn(&[P; LANES]) -> [f32; LANES],
    at_least_mask: impl Fn([f32; LANES], f32) -> u32,
) {
    let (groups, rest) = postings.as_chunks::<LANES>();
    // Most lists are short, so the last, partial group is padded and takes the vector code too.
    let mut padded = [P::zeroed(); LANES];
    padded[..rest.len()].copy_from_slice(rest);
    for index in 0..postings.len().div_ceil(LANES) {
        let (group, count) = groups.get(index).map_or((&padded, rest.len()), |group| (group, LANES));
        let bounds = bounds(group);
        let mut passed = at_least_mask(bounds, least) & ((1 << count) - 1);
        while passed != 0 {
            let lane = passed.trailing_zeros() as usize % LANES;
            let [slot, _]: [u32; 2] = bytemuck::cast(group[lane]);
            out.push(u64::from(bounds[lane].to_bits()) << 32 | u64::from(slot));
            passed &= passed - 1;
        }
    }
}
