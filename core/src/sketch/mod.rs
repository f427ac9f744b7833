//! Locality-sensitive hashing: from a vector to one key for each table.

pub(crate) mod admission;
pub(crate) mod cells;
pub(crate) mod codebook;
pub(crate) mod codes;
mod flips;
pub(crate) mod flood_keys;
mod hyperplanes;
pub mod model;
pub(crate) mod placement;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use self::hyperplanes::DensePlanes;
use crate::base::hash;
use crate::item::vector::{Feature, UNIT, Vector};
use crate::item::{min_hashes, signature};
use crate::kernels::{Code, Kernels, LANES, Rotations};
use crate::plan::formulas::halves_of;
use crate::plan::{Family, KEY_BITS, Plan, Search};
use crate::record::Kind;

/// A 512-bit sign code is stored in a sketch, and sent to shards, as this many 32-bit bucket keys.
const CODE_KEYS: u16 = 16;

/// One bucket of one table.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Bucket {
    pub(crate) table: u16,
    /// The bucket's key. Hyperplane signs fill it from the top bit down, so the keys with a common prefix are
    /// one zone of the hypercube.
    pub(crate) key: u32,
}

impl Bucket {
    /// The neighbour across the table's hyperplane number `bit`.
    pub(crate) fn flipped(self, bit: u8) -> Self {
        Self { key: self.key ^ 1 << (KEY_BITS - 1 - bit), ..self }
    }

    /// The number of bits in which the keys differ.
    pub(crate) fn distance(self, other: Self) -> u32 {
        (self.key ^ other.key).count_ones()
    }
}

/// Reassembles a sign code from the keys of its sketch.
pub(crate) fn code_of(sketch: &[Bucket]) -> Code {
    std::array::from_fn(|word| sketch[word].key)
}

/// The hash functions of one family. For sparse vectors, each function is defined by a random salt.
enum Functions {
    Rotations(Rotations),
    DenseHyperplanes(DensePlanes),
    SparseHyperplanes(Vec<[u32; LANES]>),
    MinHash(Vec<[u32; LANES]>),
    WeightedMinHash(Vec<[u32; LANES]>),
    /// [`min_hashes`] with this seed.
    BinnedMinHash(u64),
}

/// A run's hash functions. They follow from the plan alone, so every host derives the same.
pub(crate) struct Sketcher {
    functions: Functions,
    hashes: usize,
    tables: u16,
    /// The number of half-keys, if each table is made of a pair of them.
    halves: Option<usize>,
    /// The standard deviation of a vector's projection on a random hyperplane.
    deviation: f32,
    kernels: Kernels,
}

/// A vector's buckets, with the projections or MinHashes that they came from. One value is reused for vector
/// after vector, to avoid allocation.
#[derive(Default)]
pub(crate) struct Sketch {
    /// The vector's own bucket in each table, in table order. For an item, the buckets of `--spread` follow.
    pub(crate) buckets: Vec<Bucket>,
    hashes: usize,
    deviation: f32,
    /// Scratch space for the terms of a sparse vector, in the kernels' layout.
    terms: Vec<(u32, f32)>,
    /// The projection on each hyperplane, table by table.
    projections: Vec<[f32; LANES]>,
    /// The term that each MinHash chose, table by table.
    winners: Vec<[u32; LANES]>,
    /// Scratch space for binned MinHashes.
    bins: Vec<u64>,
}

impl Sketch {
    /// Each bit of a hyperplane key, with the vector's distance from that plane in standard deviations.
    pub(crate) fn margins(&self, table: u16) -> impl Iterator<Item = (u8, f32)> {
        let projections = &self.projections.as_flattened()[usize::from(table) * self.hashes..][..self.hashes];
        (0..).zip(projections).map(|(bit, projection)| (bit, projection.abs() / self.deviation))
    }

    #[cfg(test)]
    pub(crate) fn of_projections<const HASHES: usize>(tables: &[[f32; HASHES]]) -> Self {
        let buckets =
            (0..).zip(tables).map(|(table, signs)| Bucket { table, key: sign_key(signs) }).collect();
        let projections =
            vec![std::array::from_fn(|at| tables.as_flattened().get(at).copied().unwrap_or(0.0))];
        Self { buckets, hashes: HASHES, deviation: 1.0, projections, ..Self::default() }
    }
}

impl Sketcher {
    /// `None` if the plan hashes nothing, or leaves that to the shards.
    pub(crate) fn new(plan: &Plan, kernels: Kernels) -> Option<Self> {
        let (family, hashes, tables) = match plan.search {
            Search::Exact | Search::Terms { .. } | Search::Cells { .. } => return None,
            Search::Codes => (Family::Hyperplane, KEY_BITS, CODE_KEYS),
            Search::Buckets { family, hashes } => (family, hashes, plan.tables),
        };
        let hashes = usize::from(hashes);
        let halves = if plan.reuse_hashes { halves_of(tables).map(usize::from) } else { None };
        let groups = groups(hashes, tables, halves);
        let mut rng = ChaCha8Rng::seed_from_u64(plan.seed);
        let mut salts = || (0..groups).map(|_| std::array::from_fn(|_| rng.random())).collect();
        let functions = match (family, plan.kind) {
            (_, Kind::Dense(dimension)) if plan.search == Search::Codes => {
                Functions::Rotations(Rotations::new(dimension, || rng.random()))
            }
            (_, Kind::Dense(dimension)) => {
                Functions::DenseHyperplanes(DensePlanes::new(&mut rng, groups, dimension))
            }
            (Family::Hyperplane, _) => Functions::SparseHyperplanes(salts()),
            (Family::MinHash, _) if plan.metric.is_of_sets() => Functions::MinHash(salts()),
            (Family::MinHash, _) => Functions::WeightedMinHash(salts()),
        };
        // A dense plane is stored with length `UNIT`. A sparse plane is implicit, and has standard normal
        // components.
        let component =
            if let Kind::Dense(dimension) = plan.kind { UNIT / (dimension as f64).sqrt() } else { 1.0 };
        Some(Self { functions, hashes, tables, halves, deviation: (UNIT * component) as f32, kernels })
    }

    /// This sketcher, with the MinHashes that are faster for long items if it has any that can be replaced.
    pub(crate) fn for_long_items(self, seed: u64) -> Self {
        match self.functions {
            // With a single hash, a key must be a term.
            Functions::MinHash(_) if self.hashes > 1 && self.halves.is_none() => {
                Self { functions: Functions::BinnedMinHash(seed), ..self }
            }
            _ => self,
        }
    }

    /// Appends the bucket of `vector` in each table.
    pub(crate) fn sketch(&self, vector: Vector<'_>, sketch: &mut Sketch) {
        (sketch.hashes, sketch.deviation) = (self.hashes, self.deviation);
        let Sketch { terms, projections, winners, bins, buckets, .. } = sketch;
        let groups = groups(self.hashes, self.tables, self.halves);
        projections.resize(groups, [0.0; LANES]);
        winners.resize(groups, [0; LANES]);
        match (&self.functions, vector) {
            (Functions::Rotations(rotations), Vector::Dense(values)) => {
                let code = self.kernels.sign_code(rotations, values, projections);
                buckets.extend((0..).zip(code).map(|(table, key)| Bucket { table, key }));
            }
            (Functions::DenseHyperplanes(planes), Vector::Dense(values)) => {
                self.kernels.project_dense(planes.rows(), values, projections);
                self.append_keys(projections, sign_key, buckets);
            }
            (Functions::SparseHyperplanes(salts), Vector::Sparse(features)) => {
                self.kernels.project_sparse(salts, load(terms, features, |weight| weight), projections);
                self.append_keys(projections, sign_key, buckets);
            }
            (Functions::MinHash(salts), Vector::Sparse(features)) => {
                self.kernels.min_hash(salts, load(terms, features, |weight| weight), winners);
                self.append_keys(winners, winners_key, buckets);
            }
            (&Functions::BinnedMinHash(seed), Vector::Sparse(features)) => {
                bins.resize(self.hashes * usize::from(self.tables), 0);
                min_hashes::fill(bins, seed, features);
                let bucket = |(table, hashes)| Bucket { table, key: min_hashes::key(hashes) };
                buckets.extend((0..).zip(bins.chunks(self.hashes)).map(bucket));
            }
            (Functions::WeightedMinHash(salts), Vector::Sparse(features)) => {
                // A term is chosen with a probability proportional to its squared weight, which is its share
                // of the vector's squared length.
                let cost = |weight: f32| 1.0 / (weight * weight);
                self.kernels.weighted_min_hash(salts, load(terms, features, cost), winners);
                self.append_keys(winners, winners_key, buckets);
            }
            (_, Vector::Signature(words)) => {
                buckets.extend(
                    (0..self.tables).zip(signature::keys(words)).map(|(table, &key)| Bucket { table, key }),
                );
            }
            _ => unreachable!("the router admits only content of the plan's kind"),
        }
    }

    /// Makes each table's key from its hash `values`, and appends the buckets to `out`. With half-keys, it
    /// first expands `values` so that each table has its own run of them.
    fn append_keys<T: Copy + Default>(
        &self,
        values: &mut Vec<[T; LANES]>,
        key: impl Fn(&[T]) -> u32,
        out: &mut Vec<Bucket>,
    ) {
        if let Some(halves) = self.halves {
            let computed: SmallVec<[T; 128]> = values.as_flattened().into();
            let half = |number: usize| &computed[number * self.hashes / 2..][..self.hashes / 2];
            let pairs = (1..halves).flat_map(|second| (0..second).flat_map(move |first| [first, second]));
            values.resize(groups(self.hashes, self.tables, None), [T::default(); LANES]);
            values
                .as_flattened_mut()
                .iter_mut()
                .zip(pairs.flat_map(half))
                .for_each(|(place, &value)| *place = value);
        }
        let per_table = (0..self.tables).zip(values.as_flattened().chunks_exact(self.hashes));
        out.extend(per_table.map(|(table, values)| Bucket { table, key: key(values) }));
    }
}

/// The number of groups of [`LANES`] hash functions that a sketch needs.
fn groups(hashes: usize, tables: u16, halves: Option<usize>) -> usize {
    halves.map_or(hashes * usize::from(tables), |halves| halves * hashes / 2).div_ceil(LANES)
}

/// Copies `features` into `terms` in the kernels' layout, with each weight mapped by `number`.
fn load<'a>(
    terms: &'a mut Vec<(u32, f32)>,
    features: &[Feature],
    number: impl Fn(f32) -> f32,
) -> &'a [(u32, f32)] {
    terms.clear();
    terms.extend(features.iter().map(|feature| (feature.term().short(), number(feature.weight().into()))));
    terms
}

/// The key made of the signs of `projections`, from the top bit down.
fn sign_key(projections: &[f32]) -> u32 {
    let signs = projections.iter().fold(0, |key, &projection| key << 1 | u32::from(projection > 0.0));
    signs << (usize::from(KEY_BITS) - projections.len())
}

/// The key made of one table's MinHashes. It does not depend on the table, so with a single hash a term has
/// the same key, and the same worker, in every table.
fn winners_key(winners: &[u32]) -> u32 {
    match *winners {
        [only] => only,
        _ => (hash::of_sequence(winners.iter().copied().map(u64::from)) >> 32) as u32,
    }
}
