//! The buckets that are one bit away from a vector's own. A query may visit them, and `--spread` puts an item
//! in them.

use smallvec::SmallVec;

use super::{Bucket, Sketch};
use crate::item::rng::KeyedRng;
use crate::plan::{Flips, KEY_BITS};

impl Flips {
    /// The chosen neighbours of `own`, which must be one of the buckets of `sketch`.
    pub(crate) fn of(
        self,
        own: Bucket,
        sketch: &Sketch,
        rng: KeyedRng,
    ) -> impl Iterator<Item = Bucket> + use<> {
        let rank = |(bit, margin): (u8, f32)| match self {
            Self::Random(_) => (rng.flip(own.table, bit), bit),
            // Non-negative floats sort as their bits do.
            Self::Distance(_) => (margin.to_bits().into(), bit),
        };
        let mut bits: SmallVec<[_; KEY_BITS as usize]> = sketch.margins(own.table).map(rank).collect();
        bits.sort_unstable();
        bits.into_iter().take(self.count().into()).map(move |(_, bit)| own.flipped(bit))
    }
}
