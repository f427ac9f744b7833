//! Upper bounds on the Jaccard similarity of a query and a short set, from an eight-byte posting.
//!
//! Each member of a set flips one of its *parities*. Shared members cancel out, so two sets differ in at least as many
//! members as their parities do in bits.

use bytemuck::{Pod, Zeroable};

use super::LANES;

pub(super) const PARITY_BITS: u32 = 27;
pub(super) const PARITIES: u32 = (1 << PARITY_BITS) - 1;

/// A larger set is listed as having this size.
const LARGEST: u32 = u32::MAX >> PARITY_BITS;

/// A set's entry in the posting list of one of its members.
#[derive(Debug, Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct SetPosting {
    slot: u32,
    /// The set's size, and below that its parities.
    summary: u32,
}

fn parities(hashes: impl Iterator<Item = u32>) -> u32 {
    hashes.fold(0, |parities, hash| parities ^ 1 << ((u64::from(hash) * u64::from(PARITY_BITS)) >> 32))
}

impl SetPosting {
    /// The posting of the set in `slot`, whose members have these `hashes`.
    #[inline]
    pub fn new(slot: u32, hashes: impl ExactSizeIterator<Item = u32>) -> Self {
        Self { slot, summary: (hashes.len() as u32).min(LARGEST) << PARITY_BITS | parities(hashes) }
    }

    /// The set's slot in the store.
    #[inline]
    pub fn slot(self) -> u32 {
        self.slot
    }
}

/// A query, and the bound that a set needs.
#[derive(Debug, Clone, Copy)]
pub struct SetFilter {
    pub(super) size: u32,
    pub(super) parities: u32,
    /// The listed size that bounds nothing: [`LARGEST`], unless the query is too small to match any set of that size.
    pub(super) unknown_size: u32,
    pub(super) least: f32,
}

impl SetFilter {
    /// The filter for the query whose members have these `hashes`. It drops a set whose bound is below `least`.
    #[inline]
    pub fn new(hashes: impl ExactSizeIterator<Item = u32>, least: f32) -> Self {
        let size = hashes.len() as u32;
        let unknown_size = LARGEST + u32::from((size as f32 / LARGEST as f32) < least);
        Self { size, parities: parities(hashes), unknown_size, least }
    }
}

/// The bound for each posting: the similarity of two sets of these sizes that differ in no more members than they must.
#[inline(always)]
pub(super) fn bounds(postings: &[SetPosting; LANES], filter: &SetFilter) -> [f32; LANES] {
    let mut bounds = [0.0; LANES];
    for (bound, &SetPosting { summary, .. }) in bounds.iter_mut().zip(postings) {
        let (size, flipped) = (summary >> PARITY_BITS, (summary ^ filter.parities) & PARITIES);
        let differing = flipped.count_ones().max(filter.size.abs_diff(size)) as i32 as f32;
        let sum = (filter.size + size) as i32 as f32;
        *bound = if size == filter.unknown_size { 1.0 } else { (sum - differing) / (sum + differing) };
    }
    bounds
}
