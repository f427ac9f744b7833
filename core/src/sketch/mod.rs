//! Locality-sensitive hashing: from a vector to one key for each table.

mod hyperplanes;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde::{Deserialize, Serialize};

use self::hyperplanes::DensePlanes;
use crate::hash;
use crate::kernels::{Code, Kernels, LANES};
use crate::plan::{Family, Plan, Search};
use crate::record::Kind;
use crate::score::Metric;
use crate::vector::{Feature, Vector};

/// The bits in a key, and so the most hyperplanes that a table can have.
pub(crate) const KEY_BITS: u8 = 32;

/// A sign code is sketched, and travels, as this many full keys.
const CODE_KEYS: u16 = 16;

/// One bucket of one table.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Bucket {
    pub(crate) table: u16,
    /// Hyperplane signs fill it from the top bit down, so a prefix is a zone of the hypercube.
    pub(crate) key: u32,
}

/// Joins the keys of a code sketch.
pub(crate) fn code_of(sketch: &[Bucket]) -> Code {
    std::array::from_fn(|word| u64::from(sketch[2 * word].key) << 32 | u64::from(sketch[2 * word + 1].key))
}

enum Functions {
    DenseHyperplanes(DensePlanes),
    SparseHyperplanes(Vec<[u32; LANES]>),
    MinHash(Vec<[u32; LANES]>),
    WeightedMinHash(Vec<[u32; LANES]>),
}

/// A run's hash functions. They follow from the plan alone, so every host derives the same.
pub(crate) struct Sketcher {
    functions: Functions,
    hashes: usize,
    tables: u16,
    kernels: Kernels,
}

/// One thread's working space for a [`Sketcher`].
#[derive(Default)]
pub(crate) struct Scratch {
    terms: Vec<(u32, f32)>,
    projections: Vec<[f32; LANES]>,
    winners: Vec<[u32; LANES]>,
}

impl Sketcher {
    /// `None` if the plan hashes nothing.
    pub(crate) fn new(plan: &Plan, kernels: Kernels) -> Option<Self> {
        let (family, hashes, tables) = match plan.search {
            Search::Exact => return None,
            Search::Codes { .. } => (Family::Hyperplane, KEY_BITS, CODE_KEYS),
            Search::Buckets { family, hashes } => (family, hashes, plan.tables),
        };
        let hashes = usize::from(hashes);
        let groups = (hashes * usize::from(tables)).div_ceil(LANES);
        let mut rng = ChaCha8Rng::seed_from_u64(plan.seed);
        let mut salts = || (0..groups).map(|_| std::array::from_fn(|_| rng.random())).collect();
        let functions = match (family, plan.kind) {
            (_, Kind::Dense(dimension)) => {
                Functions::DenseHyperplanes(DensePlanes::new(&mut rng, groups, dimension))
            }
            (Family::Hyperplane, _) => Functions::SparseHyperplanes(salts()),
            (Family::MinHash, _) if plan.metric == Metric::Jaccard => Functions::MinHash(salts()),
            (Family::MinHash, _) => Functions::WeightedMinHash(salts()),
        };
        Some(Self { functions, hashes, tables, kernels })
    }

    /// Appends the bucket of `vector` in each table.
    pub(crate) fn sketch(&self, vector: Vector<'_>, scratch: &mut Scratch, out: &mut Vec<Bucket>) {
        let Scratch { terms, projections, winners } = scratch;
        let groups = (self.hashes * usize::from(self.tables)).div_ceil(LANES);
        projections.resize(groups, [0.0; LANES]);
        winners.resize(groups, [0; LANES]);
        match (&self.functions, vector) {
            (Functions::DenseHyperplanes(planes), Vector::Dense(values)) => {
                self.kernels.project_dense(planes.rows(), values, projections);
                self.append_keys(projections, sign_key, out);
            }
            (Functions::SparseHyperplanes(salts), Vector::Sparse(features)) => {
                self.kernels.project_sparse(salts, load(terms, features, |weight| weight), projections);
                self.append_keys(projections, sign_key, out);
            }
            (Functions::MinHash(salts), Vector::Sparse(features)) => {
                self.kernels.min_hash(salts, load(terms, features, |weight| weight), winners);
                self.append_keys(winners, winners_key, out);
            }
            (Functions::WeightedMinHash(salts), Vector::Sparse(features)) => {
                // A term wins in proportion to its squared weight: its share of the vector.
                let cost = |weight: f32| 1.0 / (weight * weight);
                self.kernels.weighted_min_hash(salts, load(terms, features, cost), winners);
                self.append_keys(winners, winners_key, out);
            }
            _ => unreachable!("the router admits only content of the plan's kind"),
        }
    }

    fn append_keys<T>(&self, values: &[[T; LANES]], key: impl Fn(&[T]) -> u32, out: &mut Vec<Bucket>) {
        let per_table = (0..self.tables).zip(values.as_flattened().chunks_exact(self.hashes));
        out.extend(per_table.map(|(table, values)| Bucket { table, key: key(values) }));
    }
}

/// Lays features out for the kernels.
fn load<'a>(
    terms: &'a mut Vec<(u32, f32)>,
    features: &[Feature],
    number: impl Fn(f32) -> f32,
) -> &'a [(u32, f32)] {
    terms.clear();
    terms.extend(features.iter().map(|feature| (feature.term().short(), number(feature.weight().into()))));
    terms
}

fn sign_key(projections: &[f32]) -> u32 {
    let signs = projections.iter().fold(0, |key, &projection| key << 1 | u32::from(projection > 0.0));
    signs << (usize::from(KEY_BITS) - projections.len())
}

/// The table plays no part, so with one hash a term has the same key, and worker, in every table.
fn winners_key(winners: &[u32]) -> u32 {
    match *winners {
        [only] => only,
        _ => (hash::of_sequence(winners.iter().copied().map(u64::from)) >> 32) as u32,
    }
}
