//! The sketch of a dense vector: its *cell*, and the sign code and length of its residual.
//!
//! Codes of residuals tell vectors apart even if they all point one way. Two codes bound the angle between
//! the residuals, with the probability of the target recall, and with the two lengths that bounds the cosine
//! of the vectors themselves. An item's cell sets a second bound: the further it is from the query's best
//! cell, the more distant a pair must be to be found there.
//!
//! A pair *counts*, and so is found, if its true cosine is within both bounds. That depends only on the pair
//! and the codebook, so sharding cannot change an answer. And a search can skip whatever has a bound below
//! its floor, so one whose matches are distant visits more cells.

use std::sync::Arc;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::codebook::Codebook;
use super::codes::{Allowances, CodeList, NearnessRow};
use crate::item::ItemData;
use crate::item::vector::UNIT;
use crate::kernels::{CLASSES, Code, Kernels, LANES, PlaneRow, Rotations};
use crate::plan::{MOST_FITTED_MATCHES, Plan};
use crate::record::{Kind, Question};

/// A residual is stored at half the scale of a vector, since it can be twice as long.
pub(crate) const RESIDUAL_UNIT: f32 = UNIT as f32 / 2.0;

/// Turns the dot product of a residual and a centroid into a length.
const PROJECTION_UNIT: f32 = 1.0 / (RESIDUAL_UNIT * UNIT as f32);

/// A vector's cell is the best of about this many whose centroids have the nearest codes.
const SHORTLISTED_CELLS: usize = 8;

/// With several cells, the codes may cause this share of the misses that the recall target allows.
const CODE_MISSES: f64 = 0.5;

/// Widens the range of lengths, so that it holds all residuals if they are equally long.
const LENGTH_MARGIN: f32 = 1e-3;

/// A residual whose components have a smaller root mean square than this is much changed by their rounding.
/// Its code and length then bound nothing, so its pairs are always scored.
const LEAST_CODED: f32 = 16.0;

/// A selective query finds a pair in any cell if it is at least this share of the codebook's fitted distance
/// apart.
const UNPRUNED_DISTANCE: f32 = 0.75;

/// Covers the rounding of the bounds.
const ROUNDING: f32 = 1e-5;

/// The number of a cell.
pub(crate) type CellId = u32;

/// The code and the length of a residual.
#[derive(Clone, Copy)]
pub(crate) struct CodedResidual {
    pub(crate) code: Code,
    /// In units of a whole vector's length.
    pub(crate) length: f32,
}

/// One thread's buffers for sketching.
#[derive(Default)]
pub(crate) struct CellBuffers {
    /// The residual of the last vector.
    pub(crate) residual: Vec<i16>,
    rotated: Vec<[f32; LANES]>,
    row: NearnessRow,
}

/// A codebook, ready to sketch vectors and to bound the cosines of pairs.
#[derive(Clone)]
pub(crate) struct CellSketcher {
    pub(crate) codebook: Arc<Codebook>,
    pub(crate) kernels: Kernels,
    rotations: Arc<Rotations>,
    centroid_codes: Arc<CodeList>,
    /// The centroids again, in the layout for projecting on all at once.
    centroid_planes: Arc<[PlaneRow]>,
    /// A cell with no wider gap than this is visited, whatever the floor is.
    least_gap: f32,
    /// The shortest residual of each class, and then the longest of all. Class 0 has those that are too short
    /// to be coded.
    class_edges: [f32; CLASSES + 1],
    allowances: Allowances,
    /// For each nearness of two codes, the bound on the cosine of their residuals.
    most_cosines: [f32; 256],
}

impl CellSketcher {
    /// The cells of `codebook`, for a `plan` of dense vectors.
    pub(crate) fn new(plan: &Plan, kernels: Kernels, codebook: Arc<Codebook>) -> Self {
        let Kind::Dense(dimension) = plan.kind else { unreachable!("only dense vectors have cells") };
        let mut rng = ChaCha8Rng::seed_from_u64(plan.seed);
        let misses = (1.0 - plan.recall) * if codebook.centroids.is_empty() { 1.0 } else { CODE_MISSES };
        let allowances = Allowances::new(1.0 - misses, plan.kind);
        Self::with(codebook, kernels, Rotations::new(dimension, || rng.random()).into(), allowances)
    }

    /// The cells of another `codebook`, with the same allowances for codes.
    pub(crate) fn with_codebook(&self, codebook: Codebook) -> Self {
        Self::with(codebook.into(), self.kernels, Arc::clone(&self.rotations), self.allowances.clone())
    }

    /// The same cells as an audit searches them: it visits all, and its codes miss a hundredth as many pairs
    /// as the `plan` allows. Scoring every item would take ten times as long.
    pub(crate) fn for_audits(&self, plan: &Plan) -> Self {
        let allowances = Allowances::new(1.0 - (1.0 - plan.recall) / 100.0, plan.kind);
        Self { most_cosines: allowances.most_cosines(), allowances, least_gap: f32::MAX, ..self.clone() }
    }

    /// The same codes and bounds on them, in one cell.
    pub(crate) fn without_centroids(&self) -> Self {
        let Codebook { ref centre, lengths, .. } = *self.codebook;
        self.with_codebook(Codebook { lengths, ..Codebook::of_centre(centre.clone()) })
    }

    fn with(
        codebook: Arc<Codebook>,
        kernels: Kernels,
        rotations: Arc<Rotations>,
        allowances: Allowances,
    ) -> Self {
        let (shortest, longest) = (codebook.lengths.0 - LENGTH_MARGIN, codebook.lengths.1 + LENGTH_MARGIN);
        let least_coded = LEAST_CODED * (codebook.centre.len() as f32).sqrt() / RESIDUAL_UNIT;
        let class_edges = std::array::from_fn(|edge| match edge {
            0 => 0.0,
            1 => least_coded,
            CLASSES => f32::INFINITY,
            _ => {
                (shortest + (longest - shortest) * (edge - 2) as f32 / (CLASSES - 3) as f32).max(least_coded)
            }
        });
        let mut rotated = Vec::new();
        let code = |centroid| kernels.sign_code(&rotations, centroid, &mut rotated);
        let centroid_codes = Arc::new(codebook.centroids().map(code).collect());
        Self {
            most_cosines: allowances.most_cosines(),
            allowances,
            class_edges,
            centroid_codes,
            centroid_planes: as_planes(&codebook).into(),
            least_gap: codebook.least_gap,
            rotations,
            kernels,
            codebook,
        }
    }

    /// The number of cells.
    pub(crate) fn len(&self) -> usize {
        self.centroid_codes.len().max(1)
    }

    /// Leaves the residual of `item` in `buffers`.
    pub(crate) fn subtract_centre(&self, item: &ItemData, buffers: &mut CellBuffers) {
        let half_difference = |(&value, &centre): (&i16, &i16)| (value >> 1) - (centre >> 1);
        buffers.residual.clear();
        buffers
            .residual
            .extend(item.vector().values().iter().zip(&self.codebook.centre).map(half_difference));
    }

    /// Codes the residual of `item`, and leaves that residual in `buffers`.
    pub(crate) fn code(&self, item: &ItemData, buffers: &mut CellBuffers) -> CodedResidual {
        self.subtract_centre(item, buffers);
        let CellBuffers { residual, rotated, .. } = buffers;
        CodedResidual {
            code: self.kernels.sign_code(&self.rotations, residual, rotated),
            length: self.length_of(residual),
        }
    }

    pub(crate) fn length_of(&self, residual: &[i16]) -> f32 {
        (self.kernels.dot(residual, residual) as f32).sqrt() / RESIDUAL_UNIT
    }

    /// The length of the projection of `residual` on `centroid`.
    #[inline]
    fn project(&self, residual: &[i16], centroid: &[i16]) -> f32 {
        self.kernels.dot(residual, centroid) as f32 * PROJECTION_UNIT
    }

    /// The cell of the residual in `buffers`, which has this `code`, and its projection on that cell's
    /// centroid.
    pub(crate) fn assign(&self, code: Code, buffers: &mut CellBuffers) -> (CellId, f32) {
        if self.len() == 1 {
            return (0, 0.0);
        }
        let CellBuffers { residual, row, .. } = buffers;
        row.reset();
        self.centroid_codes.compare(self.kernels, &[code], std::slice::from_mut(row));
        let mut best = (0, f32::NEG_INFINITY);
        // The least nearness stands for all that are unrelated or worse, and is no reason to be shortlisted.
        row.take(row.first_band(SHORTLISTED_CELLS).max(2), self.kernels, |cell, _| {
            let projection =
                self.project(residual, &self.codebook.centroids[cell * residual.len()..][..residual.len()]);
            if projection > best.1 {
                best = (cell as CellId, projection);
            }
        });
        if best.1.is_finite() {
            best
        } else {
            (0, self.project(residual, &self.codebook.centroids[..residual.len()]))
        }
    }

    /// Replaces `projections` with those of the residual in `buffers` on each centroid. Returns the greatest.
    pub(crate) fn project_on_all(&self, buffers: &CellBuffers, projections: &mut Vec<f32>) -> f32 {
        let centroids = self.centroid_codes.len();
        projections.resize(centroids.next_multiple_of(LANES), 0.0);
        self.kernels.project_dense(&self.centroid_planes, &buffers.residual, projections.as_chunks_mut().0);
        projections.truncate(centroids);
        projections.iter_mut().for_each(|projection| *projection *= PROJECTION_UNIT);
        projections.iter().copied().fold(f32::NEG_INFINITY, f32::max)
    }

    /// Replaces `gaps` with the gap of each cell, for the query whose residual is in `buffers`. The cell that
    /// the query itself would be in has none, so an identical item is always found.
    pub(crate) fn gaps(&self, code: Code, buffers: &mut CellBuffers, gaps: &mut Vec<f32>) {
        let best = self.project_on_all(buffers, gaps);
        gaps.iter_mut().for_each(|gap| *gap = best - *gap);
        gaps.resize(self.len(), 0.0);
        gaps[self.assign(code, buffers).0 as usize] = 0.0;
    }

    /// The bound on the cosine of an item whose cell has this `gap`.
    #[inline]
    pub(crate) fn cell_bound(&self, gap: f32) -> f32 {
        let Codebook { reach, fitted_distance, .. } = *self.codebook;
        let linear = gap / reach;
        if gap <= self.least_gap { f32::INFINITY } else { 1.0 - linear * linear.min(fitted_distance) / 2.0 }
    }

    /// The least bound that any cell has for a query with this `question`.
    ///
    /// The reach is fitted on the ten best of all items. A query that admits only some items, or wants very
    /// many, has more distant matches, and cells say little about where those are.
    pub(crate) fn least_cell_bound(&self, question: &Question) -> f32 {
        let is_selective = question.leaves_items_out() || question.limits.top.get() > MOST_FITTED_MATCHES;
        let distance = UNPRUNED_DISTANCE * self.codebook.fitted_distance;
        if is_selective { 1.0 - distance * distance / 2.0 } else { f32::NEG_INFINITY }
    }

    /// A gap beyond which every cell's bound is below `floor`.
    pub(crate) fn widest_gap(&self, floor: f64) -> f32 {
        let Codebook { reach, fitted_distance, .. } = *self.codebook;
        let squared = squared_distance(floor);
        (reach * squared.sqrt().max(squared / fitted_distance)).max(self.least_gap)
    }

    /// The bound on the cosine of two vectors whose residuals have these `lengths`, and codes of this
    /// `nearness`. It is the same whichever of the two is the query.
    #[inline]
    pub(crate) fn code_bound(&self, (a, b): (f32, f32), nearness: u8) -> f32 {
        if a < self.class_edges[1] || b < self.class_edges[1] {
            return f32::INFINITY;
        }
        1.0 - (a * a + b * b) / 2.0 + a * b * self.most_cosines[usize::from(nearness)] + ROUNDING
    }

    /// The class of a residual of this `length`. A scan compares each code with a threshold for its class.
    pub(crate) fn class_of(&self, length: f32) -> u8 {
        self.class_edges[1..CLASSES].iter().map(|&edge| u8::from(edge <= length)).sum()
    }

    /// For each class of items, a nearness below which the code bound is below `floor`, for a query whose
    /// residual has this `length`.
    pub(crate) fn least_nearness(&self, length: f32, floor: f64) -> [u8; CLASSES] {
        const ANY: u8 = 1;
        if length < self.class_edges[1] {
            return [ANY; CLASSES];
        }
        // By the law of cosines, this is the item's length at which the widest angle is still close enough.
        let excess = length * length - squared_distance(floor);
        let best = excess.max(0.0).sqrt();
        let least_cosines: [f32; CLASSES] = std::array::from_fn(|class| {
            let other = best.max(self.class_edges[class]).min(self.class_edges[class + 1]);
            (excess + other * other) / (2.0 * length * other) - ROUNDING
        });
        let mut least = least_cosines.map(|cosine| self.allowances.at(cosine.into()));
        least[0] = ANY;
        least
    }

    /// Whether the cell of `item` lets it be found by `query` with its `question`, if they have this
    /// `cosine`.
    pub(crate) fn reaches(
        &self,
        query: &ItemData,
        question: &Question,
        item: &ItemData,
        cosine: f64,
    ) -> bool {
        if self.len() == 1 || cosine <= self.least_cell_bound(question).into() {
            return true;
        }
        let (mut buffers, mut gaps) = (CellBuffers::default(), Vec::new());
        let (cell, _) = self.assign(self.code(item, &mut buffers).code, &mut buffers);
        self.gaps(self.code(query, &mut buffers).code, &mut buffers, &mut gaps);
        cosine <= self.cell_bound(gaps[cell as usize]).into()
    }

    pub(crate) fn bytes(&self) -> usize {
        size_of_val(&self.codebook.centroids[..])
            + size_of_val(&self.centroid_planes[..])
            + self.centroid_codes.bytes()
    }
}

/// The centroids of `codebook` as hyperplanes. The last group is padded with zeros.
fn as_planes(codebook: &Codebook) -> Vec<PlaneRow> {
    let pairs = codebook.centre.len() / 2;
    let mut planes = vec![PlaneRow::default(); codebook.centroids().len().div_ceil(LANES) * pairs];
    for (cell, centroid) in codebook.centroids().enumerate() {
        for (row, pair) in planes[cell / LANES * pairs..].iter_mut().zip(centroid.as_chunks::<2>().0) {
            row.0.as_chunks_mut().0[cell % LANES] = *pair;
        }
    }
    planes
}

/// The squared distance between unit vectors with this `cosine`, rounded up.
fn squared_distance(cosine: f64) -> f32 {
    2.0 * (1.0 - cosine as f32 + 2.0 * ROUNDING)
}
