//! Many MinHashes of a set, for about one hash of each member if the set is long (Dahlgaard, Knudsen and Thorup, "Fast
//! Similarity Sketching"). Stored signatures are made of them, so they never change.

use super::vector::Feature;
use crate::base::hash::{GOLDEN_RATIO, mix, of_sequence};

/// The low bits of a hash, by which it is ranked. The others choose its bin.
const RANK_BITS: u32 = 40;

/// Fills `bins` with the MinHashes of a set of `features`.
///
/// In each round, every term falls into one random bin. A bin keeps the least hash of the first round that reaches it.
pub(crate) fn fill(bins: &mut [u64], seed: u64, features: &[Feature]) {
    bins.fill(u64::MAX);
    let (mut empty, mut round) = (bins.len(), 0_u64);
    while empty > 0 && !features.is_empty() {
        let salt = mix(seed).wrapping_add(round.wrapping_mul(GOLDEN_RATIO));
        for feature in features {
            let hash = mix(feature.term().0.wrapping_add(salt));
            let bin = &mut bins[(((hash >> RANK_BITS) * bins.len() as u64) >> (64 - RANK_BITS)) as usize];
            empty -= usize::from(*bin == u64::MAX);
            *bin = (round << RANK_BITS | hash & ((1 << RANK_BITS) - 1)).min(*bin);
        }
        round += 1;
    }
}

/// The key of the table that has these `min_hashes`.
pub(crate) fn key(min_hashes: &[u64]) -> u32 {
    (of_sequence(min_hashes.iter().copied()) >> 32) as u32
}
