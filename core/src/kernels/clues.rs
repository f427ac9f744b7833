//! Bounds on cosines from eight bytes an item.

use super::LANES;

const SIGNATURE_BITS: u32 = 22;

/// A weight or a length is rounded up to one of this many steps.
const STEPS: u32 = 31;
const STEP_BITS: u32 = 5;

/// An item in the list of one of its terms, with a summary of the terms that come later in it.
#[derive(Debug, Clone, Copy, Default)]
pub struct Clue {
    slot: u32,
    /// From the top: the term's weight, the length of the later terms, and their signature.
    summary: u32,
}

impl Clue {
    /// For a unit vector, whose terms after this one have the length `beyond`.
    #[inline]
    pub fn new(slot: u32, weight: f32, beyond: f32, signature: u32) -> Self {
        let steps = |length: f32| ((length * STEPS as f32) as u32 + u32::from(length > 0.0)).min(STEPS);
        Self { slot, summary: (steps(weight) << STEP_BITS | steps(beyond)) << SIGNATURE_BITS | signature }
    }

    /// Two bits for a term with this hash. The signature of several terms is the union of theirs.
    #[inline]
    pub fn signature(hash: u32) -> u32 {
        1 << (((hash & 0xffff) * SIGNATURE_BITS) >> 16) | 1 << (((hash >> 16) * SIGNATURE_BITS) >> 16)
    }

    /// Which item it is.
    #[inline]
    pub fn slot(self) -> u32 {
        self.slot
    }
}

/// A unit query, at one of its terms.
#[derive(Debug, Clone, Copy)]
pub struct Inquiry<'a> {
    /// That term's.
    pub weight: f32,
    /// The signatures and squared weights of later terms.
    pub tested: &'a [(u32, f32)],
    /// The squared length of any others.
    pub untested: f32,
    /// The least bound that is of interest.
    pub least: f32,
}

/// By Cauchy and Schwarz, later terms give at most the item's length there times that of the query's which it may have.
#[inline(always)]
pub(super) fn bounds(clues: &[Clue; LANES], inquiry: &Inquiry<'_>) -> [f32; LANES] {
    let (mut summaries, mut masses) = ([0; LANES], [inquiry.untested; LANES]);
    for lane in 0..LANES {
        summaries[lane] = clues[lane].summary;
    }
    for &(signature, mass) in inquiry.tested {
        for lane in 0..LANES {
            masses[lane] += if signature & !summaries[lane] == 0 { mass } else { 0.0 };
        }
    }
    for lane in 0..LANES {
        let steps = summaries[lane] >> SIGNATURE_BITS;
        let (weight, beyond) = ((steps >> STEP_BITS) as i32 as f32, (steps & STEPS) as i32 as f32);
        masses[lane] = (inquiry.weight * weight + masses[lane].sqrt() * beyond) * (1.0 / STEPS as f32);
    }
    masses
}

/// `reaching` gives a bit for each lane that is at least some value.
#[inline(always)]
pub(super) fn bound(
    clues: &[Clue],
    inquiry: &Inquiry<'_>,
    out: &mut Vec<u64>,
    reaching: impl Fn([f32; LANES], f32) -> u32,
) {
    let (groups, rest) = clues.as_chunks::<LANES>();
    // Most lists are short, so the rest matters too.
    let mut padded = [Clue::default(); LANES];
    padded[..rest.len()].copy_from_slice(rest);
    for index in 0..clues.len().div_ceil(LANES) {
        let (group, count) = groups.get(index).map_or((&padded, rest.len()), |group| (group, LANES));
        let bounds = bounds(group, inquiry);
        let mut passed = reaching(bounds, inquiry.least) & ((1 << count) - 1);
        while passed != 0 {
            let lane = passed.trailing_zeros() as usize % LANES;
            out.push(u64::from(bounds[lane].to_bits()) << 32 | u64::from(group[lane].slot));
            passed &= passed - 1;
        }
    }
}
