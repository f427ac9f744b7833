//! Random numbers that are a function of the seed and a record, so that every worker draws the same.

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::ItemData;
use super::vector::Vector;
use crate::base::hash::{GOLDEN_RATIO, mix, of_sequence};

/// Stateless random numbers for one insertion, one query or one content. Each method hashes the key with an
/// index of its own, so any worker gets the same values, in whatever order it asks.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct KeyedRng(u64);

impl KeyedRng {
    /// The numbers for the item with this `id` that arrives, or is renewed, in `tick`.
    pub(crate) fn new(seed: u64, id: &[u8], tick: i64) -> Self {
        Self(of_sequence([xxh3_64_with_seed(id, seed), tick as u64]))
    }

    /// The numbers for a vector. They ignore the id, because identical items must get identical buckets.
    pub(crate) fn of_content(seed: u64, vector: Vector<'_>) -> Self {
        Self(xxh3_64_with_seed(vector.bytes(), seed))
    }

    /// The numbers for a query, keyed by its id and time.
    pub(crate) fn of_query(seed: u64, query: &ItemData) -> Self {
        Self(of_sequence([xxh3_64_with_seed(query.id(), seed), query.time().nanos() as u64]))
    }

    /// A uniform draw. The item enters `table` if the draw is below its quality.
    pub(crate) fn admission(self, table: u16) -> f64 {
        self.uniform(2 * u64::from(table))
    }

    /// A uniform draw that decides how long the copy in `table` lives.
    pub(crate) fn lifetime(self, table: u16) -> f64 {
        self.uniform(2 * u64::from(table) + 1)
    }

    /// A uniform draw that decides whether an interest puts the item back in `table`.
    pub(crate) fn renewal(self, table: u16) -> f64 {
        self.uniform(1 << 32 | u64::from(table))
    }

    /// A uniform draw that decides whether the item outlasts a migration.
    pub(crate) fn survival(self) -> f64 {
        self.uniform(8 << 32)
    }

    /// A sort key for `bit`, which puts the bits of the key in `table` in a random order.
    pub(crate) fn flip(self, table: u16, bit: u8) -> u64 {
        self.bits(2 << 32 | u64::from(table) << 8 | u64::from(bit))
    }

    /// An offset and a stride, which put the keys of `table` in a random order.
    pub(crate) fn order(self, table: u16) -> (u64, u64) {
        (self.bits(3 << 32 | u64::from(table)), self.bits(4 << 32 | u64::from(table)))
    }

    /// A random table, out of this many `tables`.
    pub(crate) fn table(self, tables: u16) -> usize {
        (self.bits(5 << 32) % u64::from(tables)) as usize
    }

    /// Every replica number, starting from a random one so that the replicas share the load.
    pub(crate) fn replicas(self, replicas: u8) -> impl Iterator<Item = u8> {
        let first = (self.bits(6 << 32) % u64::from(replicas)) as u8;
        (first..replicas).chain(0..first)
    }

    /// The key of the simulated peer at which a query starts, for counting hops.
    pub(crate) fn origin(self) -> u32 {
        self.bits(7 << 32) as u32
    }

    /// A uniform draw that decides whether `--drop-rate` loses the reply to the `nth` request for a bucket or
    /// zone.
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
