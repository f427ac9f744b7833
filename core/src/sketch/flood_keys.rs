//! The keys under which the near copies of a content meet.

use super::{Bucket, Sketch, Sketcher};
use crate::item::vector::Vector;
use crate::kernels::Kernels;
use crate::plan::{Family, KEY_BITS, Plan, Search};
use crate::record::Kind;

/// A content has this many keys. A copy that differs in a fifth of its weight keeps one almost surely.
const KEYS: u16 = 8;

const HYPERPLANES: u8 = 16;
const MINHASHES: u8 = 2;

/// A dense vector has this many more keys, whose signs make its signature.
const SIGNATURE_KEYS: u16 = 64 / HYPERPLANES as u16;

/// Computes the keys of contents.
pub(crate) struct FloodKeys(Sketcher);

impl FloodKeys {
    /// `None` if `plan` has hash tables, whose buckets serve as the keys.
    pub(crate) fn new(plan: &Plan, kernels: Kernels) -> Option<Self> {
        let (family, hashes, tables) = match (plan.search, plan.kind) {
            (Search::Buckets { .. }, _) => return None,
            (_, Kind::Dense(_)) => (Family::Hyperplane, HYPERPLANES, KEYS + SIGNATURE_KEYS),
            _ => (Family::MinHash, MINHASHES, KEYS),
        };
        Sketcher::new(&Plan { search: Search::Buckets { family, hashes }, tables, ..plan.clone() }, kernels)
            .map(Self)
    }

    /// Leaves the keys of `vector` in `sketch`. Returns the signature of a dense vector, or else 0.
    pub(crate) fn compute(&self, vector: Vector<'_>, sketch: &mut Sketch) -> u64 {
        sketch.buckets.clear();
        self.0.sketch(vector, sketch);
        let join =
            |bits: u64, Bucket { key, .. }| bits << HYPERPLANES | u64::from(key >> (KEY_BITS - HYPERPLANES));
        sketch.buckets.drain(usize::from(KEYS)..).fold(0, join)
    }
}
