//! Bounds on cosines from eight bytes an item.

use bytemuck::{Pod, Zeroable};

use super::LANES;

pub(super) const SIGNATURE_BITS: u32 = 22;

/// A weight is rounded up to one of this many steps.
pub(super) const STEPS: u32 = 31;
pub(super) const STEP_BITS: u32 = 5;
pub(super) const STEP: f32 = 1.0 / STEPS as f32;

/// An item in the list of one of its terms, with a summary of the terms that come later in it.
#[derive(Debug, Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
pub struct BoundedPosting {
    slot: u32,
    /// From the top: the term's weight, that of the heaviest later term, and the later terms' signature.
    summary: u32,
}

impl BoundedPosting {
    /// For a unit vector, whose terms after this one weigh at most `heaviest`.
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

    /// Which item it is.
    #[inline]
    pub fn slot(self) -> u32 {
        self.slot
    }
}

/// A unit query, at one of its terms.
#[derive(Debug, Clone, Copy)]
pub struct QueryBound<'a> {
    /// That term's.
    pub weight: f32,
    /// The signatures and weights of later terms.
    pub tested: &'a [(u32, f32)],
    /// The summed weights of any others.
    pub untested: f32,
    /// The least bound that is of interest.
    pub least: f32,
}

/// Each later term of the query that the item may have gives at most its weight times the item's heaviest.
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
        sums[lane] = (query_bound.weight * weight + sums[lane] * heaviest) * STEP;
    }
    sums
}

/// By some version of [`bounds`]. `at_least_mask` gives a bit for each lane that is at least some value.
#[inline(always)]
pub(super) fn bound(
    postings: &[BoundedPosting],
    query_bound: &QueryBound<'_>,
    out: &mut Vec<u64>,
    bounds: impl Fn(&[BoundedPosting; LANES]) -> [f32; LANES],
    at_least_mask: impl Fn([f32; LANES], f32) -> u32,
) {
    let (groups, rest) = postings.as_chunks::<LANES>();
    // Most lists are short, so the rest matters too.
    let mut padded = [BoundedPosting::default(); LANES];
    padded[..rest.len()].copy_from_slice(rest);
    for index in 0..postings.len().div_ceil(LANES) {
        let (group, count) = groups.get(index).map_or((&padded, rest.len()), |group| (group, LANES));
        let bounds = bounds(group);
        let mut passed = at_least_mask(bounds, query_bound.least) & ((1 << count) - 1);
        while passed != 0 {
            let lane = passed.trailing_zeros() as usize % LANES;
            out.push(u64::from(bounds[lane].to_bits()) << 32 | u64::from(group[lane].slot));
            passed &= passed - 1;
        }
    }
}
