//! Stable hashes. Their values are stored in files and compared between hosts, so they never change.

use xxhash_rust::xxh3::xxh3_64;

/// 2^64 divided by the golden ratio: the increment of SplitMix64.
pub(crate) const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;

#[inline]
pub(crate) fn of_text(text: impl AsRef<[u8]>) -> u64 {
    xxh3_64(text.as_ref())
}

/// Assigns `id` to one of `shares` partitions, such as workers, by its hash.
#[inline]
pub(crate) fn share_of(id: &str, shares: usize) -> usize {
    (of_text(id) % shares as u64) as usize
}

/// SplitMix64's finaliser: a bijection in which every input bit affects every output bit.
pub(crate) fn mix(mut x: u64) -> u64 {
    x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}

/// Hashes a sequence, in order.
pub(crate) fn of_sequence(parts: impl IntoIterator<Item = u64>) -> u64 {
    parts.into_iter().fold(0, extended)
}

/// The hash of a sequence that has one more `part` than that with this `hash`.
#[inline]
pub(crate) fn extended(hash: u64, part: u64) -> u64 {
    mix(hash.wrapping_add(GOLDEN_RATIO) ^ part)
}
