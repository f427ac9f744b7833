//! Trains a codebook on a sample of the live vectors, by spherical k-means, and tells when one is outdated.
//!
//! Every process of a cluster trains on the same sample, and must get the same bits. So sums are of integers,
//! or are made in the sample's order.

use std::sync::Arc;

use crate::index::store::saved::SampledItem;
use crate::item::vector::{NEAREST, Vector, quantizer};
use crate::kernels::{Code, Kernels};
use crate::plan::Plan;
use crate::sketch::cells::{CellBuffers, CellId, Cells, RESIDUAL_UNIT};
use crate::sketch::codebook::{Codebook, MOST_CELLS};
use crate::sketch::codes::{CodeList, NearnessRow};

/// With fewer live items than this, one scan of all codes is faster than cells are.
pub(crate) const LEAST_ITEMS_FOR_CELLS: u64 = 100_000;

/// The size of a sample that finds a centre, or checks a codebook.
pub(crate) const SMALL_SAMPLE: usize = 2048;

/// A smaller sample says too little.
const LEAST_SAMPLE: usize = 256;

const SAMPLED_PER_CELL: usize = 24;
const ITERATIONS: usize = 4;

/// At most this many sampled items take no part in the training, and are asked as queries instead.
const HELD_OUT: usize = 512;
/// The reach is fitted on this many matches of each, which are the best of three times as many near codes.
const MATCHES: usize = 10;

/// The share of the misses allowed by the recall target that the cells may cause on the sample. Matches in the
/// whole index are closer, and so are missed less often.
const CELL_MISSES: f64 = 0.8;

/// Cells are not worth having if a query of the sample visits more than this share of it.
const MOST_VISITED: f64 = 0.6;

/// A codebook is outdated once the mean residual has this share of the residuals' mean squared length.
const MOST_OFFSET: f64 = 0.04;
/// It is also outdated once newer items have raised the mean error of all by this share.
const MOST_DRIFT: f64 = 0.03;

/// Trains and checks the codebooks of one index.
pub(crate) struct Trainer<'a> {
    pub(crate) plan: &'a Plan,
    pub(crate) kernels: Kernels,
    /// The number of live items that the sample stands for.
    pub(crate) live_items: u64,
    /// In an order that is random, and the same everywhere.
    pub(crate) sample: &'a [SampledItem],
}

/// The held-out queries' matches: for each query, the position in the sample and the distance of each.
type SampleMatches = Vec<Vec<(usize, f32)>>;

impl Trainer<'_> {
    /// The number of cells to train. Scanning a query's share of them should cost about as much as finding
    /// its gaps, which takes longer for longer vectors.
    fn wanted_cells(&self, dimension: usize) -> usize {
        if self.live_items < self.plan.cells_from {
            return 1;
        }
        ((32.0 * (self.live_items as f64 / dimension.max(256) as f64).sqrt()) as usize).clamp(2, MOST_CELLS)
    }

    /// The size of the sample that the next codebook after `current` should be trained on.
    pub(crate) fn wanted_sample(&self, current: &Codebook) -> usize {
        SMALL_SAMPLE.max(SAMPLED_PER_CELL * self.wanted_cells(current.centre.len()) + HELD_OUT)
    }

    /// Whether the index has outgrown `cells`, or shrunk, or its vectors are no longer like those of the training.
    pub(crate) fn is_outdated(&self, cells: &Cells) -> bool {
        let (Codebook { live_items: then, error, latest_serial, .. }, now) = (&*cells.codebook, self.live_items);
        if self.sample.len() < LEAST_SAMPLE {
            return false;
        }
        let has_grown = now >= self.plan.cells_from && (*then < self.plan.cells_from || now >= 2 * then);
        if has_grown || (cells.len() > 1 && now <= then / 4) {
            return true;
        }
        let (sample, mut buffers) = (&self.sample[..self.sample.len().min(SMALL_SAMPLE)], CellBuffers::default());
        let mut sum = vec![0; cells.codebook.centre.len()];
        let (mut squared_lengths, mut further_error) = (0.0, 0.0);
        for SampledItem { serial, item } in sample {
            let residual = cells.code(item, &mut buffers);
            add(&mut sum, &buffers.residual);
            squared_lengths += f64::from(residual.length * RESIDUAL_UNIT).powi(2);
            if cells.len() > 1 && serial > latest_serial {
                further_error += error_of(residual.length, cells.assign(residual.code, &mut buffers).1) - error;
            }
        }
        let offset = sum.iter().map(|&sum| sum as f64 * sum as f64).sum::<f64>() / sample.len() as f64;
        offset > MOST_OFFSET * squared_lengths || further_error > MOST_DRIFT * error * sample.len() as f64
    }

    /// Trains a codebook for vectors as long as those of `current`.
    pub(crate) fn train(&self, current: &Codebook) -> Codebook {
        let mut sum = vec![0; current.centre.len()];
        for sampled in self.sample {
            if let Vector::Dense(values) = sampled.item.vector() {
                add(&mut sum, values);
            }
        }
        let centre = sum.iter().map(|sum| (sum / self.sample.len() as i64) as i16).collect();
        let latest_serial = self.sample.iter().map(|sampled| sampled.serial).max().unwrap_or(0);
        let flat = Codebook { live_items: self.live_items, latest_serial, ..Codebook::of_centre(centre) };
        match self.wanted_cells(flat.centre.len()) {
            1 => flat,
            count => self.train_cells(&flat, count).unwrap_or(flat),
        }
    }

    fn cells(&self, codebook: Codebook) -> Cells {
        Cells::new(self.plan, self.kernels, Arc::new(codebook))
    }

    fn held_out(&self) -> usize {
        HELD_OUT.min(self.sample.len() / 4)
    }

    /// Adds `count` centroids to the codebook `flat`. `None` if they would spare a search too little.
    fn train_cells(&self, flat: &Codebook, count: usize) -> Option<Codebook> {
        let (centred, mut buffers) = (self.cells(flat.clone()), CellBuffers::default());
        let codes: Vec<_> = self.sample.iter().map(|sampled| centred.code(&sampled.item, &mut buffers).code).collect();
        let mut codebook = Codebook { centroids: self.k_means(&centred, &codes, count), ..flat.clone() };
        let (cells, matches) = (self.cells(codebook.clone()), self.find_matches(&centred, &codes));
        (codebook.error, codebook.least_gap) = self.errors(&cells);

        // A stream may turn to topics that the centroids know nothing of, and its matches must be found until
        // the next training. Centroids with scrambled signs stand for that case.
        let scramble = |(at, &value): (usize, &i16)| if (at % flat.centre.len()).count_ones() % 2 == 0 { value } else { -value };
        let unrelated = Codebook { centroids: codebook.centroids.iter().enumerate().map(scramble).collect(), ..flat.clone() };
        let reach = |cells| self.fit_reach(cells, &codes, &matches, codebook.least_gap);
        codebook.reach = reach(&cells).max(reach(&self.cells(unrelated)));
        (self.visited_share(&self.cells(codebook.clone()), &codes, &matches) <= MOST_VISITED).then_some(codebook)
    }

    /// Returns the centroids, end to end. They start as the first residuals that are not held out.
    fn k_means(&self, centred: &Cells, codes: &[Code], count: usize) -> Vec<i16> {
        let (width, mut buffers) = (centred.codebook.centre.len(), CellBuffers::default());
        let training = || self.sample.iter().zip(codes).skip(self.held_out());
        let mut sums = vec![0; count * width];
        for (sum, (sampled, _)) in sums.chunks_exact_mut(width).zip(training()) {
            centred.subtract_centre(&sampled.item, &mut buffers);
            add(sum, &buffers.residual);
        }
        for _ in 0..ITERATIONS {
            let cells = self.cells(Codebook { centroids: directions(&sums, width), ..Codebook::clone(&centred.codebook) });
            sums.fill(0);
            for (sampled, &code) in training() {
                cells.subtract_centre(&sampled.item, &mut buffers);
                let (cell, _) = cells.assign(code, &mut buffers);
                add(&mut sums[cell as usize * width..][..width], &buffers.residual);
            }
        }
        directions(&sums, width)
    }

    /// Finds the best matches of each held-out item among the others.
    fn find_matches(&self, centred: &Cells, codes: &[Code]) -> SampleMatches {
        let (queries, others) = codes.split_at(self.held_out());
        let (others, mut row): (CodeList, _) = (others.iter().copied().collect(), NearnessRow::default());
        let matches_of = |(query, &code): (&SampledItem, &Code)| {
            row.reset();
            others.compare(self.kernels, &[code], std::slice::from_mut(&mut row));
            let mut matches = Vec::new();
            row.take(row.first_band(3 * MATCHES).max(1), self.kernels, |at, _| {
                let at = queries.len() + at;
                matches.push((at, centred.distance(&query.item, &self.sample[at].item)));
            });
            matches.sort_by(|a, b| a.1.total_cmp(&b.1));
            matches.truncate(MATCHES);
            matches
        };
        self.sample.iter().zip(queries).map(matches_of).collect()
    }

    fn cell_of(&self, cells: &Cells, codes: &[Code], at: usize, buffers: &mut CellBuffers) -> CellId {
        cells.subtract_centre(&self.sample[at].item, buffers);
        cells.assign(codes[at], buffers).0
    }

    /// The mean error of the held-out items, and the most by which one of them has missed its best cell for
    /// not being on the shortlist. A near copy of that item would see a gap as wide.
    fn errors(&self, cells: &Cells) -> (f64, f32) {
        let (mut buffers, mut projections) = (CellBuffers::default(), Vec::new());
        let (mut error, mut widest) = (0.0, 0.0_f32);
        for sampled in &self.sample[..self.held_out()] {
            let residual = cells.code(&sampled.item, &mut buffers);
            let (_, projection) = cells.assign(residual.code, &mut buffers);
            error += error_of(residual.length, projection);
            widest = widest.max(cells.project_on_all(&buffers, &mut projections) - projection);
        }
        (error / self.held_out() as f64, widest)
    }

    /// The least reach at which the cells miss no more of the `matches` than they may.
    fn fit_reach(&self, cells: &Cells, codes: &[Code], matches: &SampleMatches, least_gap: f32) -> f32 {
        let (mut buffers, mut gaps, mut reaches) = (CellBuffers::default(), Vec::new(), Vec::new());
        for (query, matches) in matches.iter().enumerate() {
            cells.subtract_centre(&self.sample[query].item, &mut buffers);
            cells.gaps(codes[query], &mut buffers, &mut gaps);
            for &(at, distance) in matches {
                let gap = gaps[self.cell_of(cells, codes, at, &mut buffers) as usize];
                // A gap can grow only twice as fast as the distance.
                reaches.push(if gap <= least_gap { 0.0 } else { (gap / distance).min(2.0) });
            }
        }
        reaches.sort_by(|a, b| b.total_cmp(a));
        reaches.get((CELL_MISSES * (1.0 - self.plan.recall) * reaches.len() as f64) as usize).copied().unwrap_or(2.0)
    }

    /// The mean share of the sample that is in the cells which a held-out query visits.
    fn visited_share(&self, cells: &Cells, codes: &[Code], matches: &SampleMatches) -> f64 {
        let (mut buffers, mut gaps, mut sizes) = (CellBuffers::default(), Vec::new(), vec![0; cells.len()]);
        let counted = self.sample.len().min(SMALL_SAMPLE);
        (0..counted).for_each(|at| sizes[self.cell_of(cells, codes, at, &mut buffers) as usize] += 1);
        let mut visited = 0;
        for (query, matches) in matches.iter().enumerate() {
            cells.subtract_centre(&self.sample[query].item, &mut buffers);
            cells.gaps(codes[query], &mut buffers, &mut gaps);
            // The sample is a small part of the index, so its best match is about as distant as the index's last.
            let distance = matches.first().map_or(2.0, |&(_, distance)| distance);
            let widest = cells.widest_gap((1.0 - distance * distance / 2.0).into());
            visited += gaps.iter().zip(&sizes).filter(|&(&gap, _)| gap <= widest).map(|(_, size)| size).sum::<usize>();
        }
        visited as f64 / (counted * matches.len()) as f64
    }
}

fn add(sum: &mut [i64], values: &[i16]) {
    sum.iter_mut().zip(values).for_each(|(sum, &value)| *sum += i64::from(value));
}

/// The squared distance of a residual of this `length` from the line of a centroid on which it has this
/// `projection`.
fn error_of(length: f32, projection: f32) -> f64 {
    f64::from(length * length - projection * projection)
}

/// Scales each vector of `sums` to the length of an item, and leaves out those that are zero.
fn directions(sums: &[i64], width: usize) -> Vec<i16> {
    let mut directions = Vec::with_capacity(sums.len());
    for sum in sums.chunks_exact(width).filter(|sum| sum.iter().any(|&value| value != 0)) {
        let quantize = quantizer(sum.iter().map(|&value| value as f32));
        directions.extend(sum.iter().map(|&value| quantize(value as f32, NEAREST)));
    }
    directions
}
