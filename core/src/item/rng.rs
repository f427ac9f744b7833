//! Random numbers that are a function of the seed and a record, so that every worker draws the same.

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::Item;
use super::vector::Vector;
use crate::base::hash::{GOLDEN_RATIO, mix, of_sequence};

/// The random draws of one insertion, one query or one content. Any worker can repeat them.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct KeyedRng(u64);

impl KeyedRng {
    pub(crate) fn new(seed: u64, id: &[u8], tick: i64) -> Self {
        Self(of_sequence([xxh3_64_with_seed(id, seed), tick as u64]))
    }

    /// The same for identical items, which must have identical buckets.
    pub(crate) fn of_content(seed: u64, vector: Vector<'_>) -> Self {
        Self(xxh3_64_with_seed(vector.bytes(), seed))
    }

    pub(crate) fn of_query(seed: u64, query: &Item) -> Self {
        Self(of_sequence([xxh3_64_with_seed(query.id(), seed), query.time().nanos() as u64]))
    }

    /// Decides, against the item's quality, whether it enters `table`.
    pub(crate) fn admission(self, table: u16) -> f64 {
        self.uniform(2 * u64::from(table))
    }

    /// Decides how long the copy in `table` lives.
    pub(crate) fn lifetime(self, table: u16) -> f64 {
        self.uniform(2 * u64::from(table) + 1)
    }

    /// Decides whether an interest puts the item back in `table`.
    pub(crate) fn renewal(self, table: u16) -> f64 {
        self.uniform(1 << 32 | u64::from(table))
    }

    /// Puts the bits of a key in a random order.
    pub(crate) fn flip(self, table: u16, bit: u8) -> u64 {
        self.bits(2 << 32 | u64::from(table) << 8 | u64::from(bit))
    }

    /// An offset and a stride, which put the keys of `table` in a random order.
    pub(crate) fn order(self, table: u16) -> (u64, u64) {
        (self.bits(3 << 32 | u64::from(table)), self.bits(4 << 32 | u64::from(table)))
    }

    /// One of that many tables.
    pub(crate) fn table(self, tables: u16) -> usize {
        (self.bits(5 << 32) % u64::from(tables)) as usize
    }

    /// All of that many replicas, from a random one on, so that they share the load.
    pub(crate) fn replicas(self, replicas: u8) -> impl Iterator<Item = u8> {
        let first = (self.bits(6 << 32) % u64::from(replicas)) as u8;
        (first..replicas).chain(0..first)
    }

    /// The key of the peer at which a query starts.
    pub(crate) fn origin(self) -> u32 {
        self.bits(7 << 32) as u32
    }

    /// Decides whether the reply to one of the requests for a bucket or zone is lost.
    pub(crate) fn drop(self, shard: u64, nth: u8) -> f64 {
        self.uniform(1 << 63 | shard << 8 | u64::from(nth))
    }

    fn bits(self, index: u64) -> u64 {
        mix(self.0.wrapping_add(index.wrapping_mul(GOLDEN_RATIO)))
    }

    /// Uniform on the open interval from 0 to 1.
    fn uniform(self, index: u64) -> f64 {
        ((self.bits(index) >> 12) as f64 + 0.5) / (1u64 << 52) as f64
    }
}
