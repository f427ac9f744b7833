//! Trains a codebook on a sample of the live vectors, by spherical k-means, and tells when one is outdated.
//!
//! Every process of a cluster trains on the same sample, and must get the same bits. So sums are made in the
//! sample's order.

use crate::base::score::Metric;
use crate::index::store::saved::SampledItem;
use crate::item::Item;
use crate::item::vector::{NEAREST, quantizer};
use crate::kernels::Code;
use crate::plan::Plan;
use crate::sketch::cells::{CellBuffers, CellId, CellSketcher, RESIDUAL_UNIT};
use crate::sketch::codebook::{Codebook, MOST_CELLS};
use crate::sketch::codes::{CodeList, NearnessRow};

/// With fewer live items than this, one scan of all codes is faster than cells are.
pub(crate) const LEAST_ITEMS_FOR_CELLS: u64 = 100_000;

/// The size of a sample that finds a centre, or checks a codebook.
pub(crate) const SMALL_SAMPLE: usize = 2048;

/// A smaller sample says too little.
pub(crate) const LEAST_SAMPLE: usize = 256;

const SAMPLED_PER_CELL: usize = 24;
const ITERATIONS: usize = 4;

/// At most this many sampled items take no part in the training, and are asked as queries instead.
const HELD_OUT: usize = 512;
/// The reach is fitted on this many matches of each, which are the best of three times as many near codes.
const MATCHES: usize = 10;

/// Items whose codes are at least this near, which is within about 30 degrees, count as copies of each other.
const NEARNESS_OF_COPIES: u8 = 170;

/// The share of the misses allowed by the recall target that the cells may cause on the sample. Matches in
/// the whole index are closer, and so are missed less often.
const CELL_MISSES: f64 = 0.7;
/// The same for the matches that are not copies, which are the harder part.
const CELL_MISSES_WITHOUT_COPIES: f64 = 0.85;

/// Cells are not worth having if a query of the sample visits more than this share of it.
const MOST_VISITED: f64 = 0.6;

/// A codebook is outdated once the mean residual has this share of the residuals' mean squared length.
const MOST_OFFSET: f64 = 0.04;
/// It is also outdated once newer items have raised the mean error of all by this share.
const MOST_DRIFT: f64 = 0.04;

/// Trains and checks the codebooks of one index.
pub(crate) struct Trainer<'a> {
    pub(crate) plan: &'a Plan,
    /// The cells that are in use.
    pub(crate) current: &'a CellSketcher,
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
    fn wanted_cells(&self) -> usize {
        let dimension = self.current.codebook.centre.len();
        if self.live_items < self.plan.cells_from() {
            return 1;
        }
        ((36.0 * (self.live_items as f64 / dimension.max(256) as f64).sqrt()) as usize).clamp(2, MOST_CELLS)
    }

    /// The size of the sample that the next codebook should be trained on.
    pub(crate) fn wanted_sample(&self) -> usize {
        SMALL_SAMPLE.max(SAMPLED_PER_CELL * self.wanted_cells() + HELD_OUT)
    }

    /// Whether the index has outgrown its cells, or shrunk, or its vectors are no longer like those of the
    /// training.
    pub(crate) fn is_outdated(&self) -> bool {
        let cells = self.current;
        let (Codebook { live_items: then, error, latest_serial, .. }, now) =
            (&*cells.codebook, self.live_items);
        if self.sample.len() < LEAST_SAMPLE {
            return false;
        }
        let has_grown = now >= self.plan.cells_from() && (*then < self.plan.cells_from() || now >= 3 * then);
        if has_grown || (cells.len() > 1 && now <= then / 4) {
            return true;
        }
        let (sample, mut buffers) =
            (&self.sample[..self.sample.len().min(SMALL_SAMPLE)], CellBuffers::default());
        let mut sum = vec![0.0; cells.codebook.centre.len()];
        let (mut squared_lengths, mut further_error) = (0.0, 0.0);
        for SampledItem { serial, item } in sample {
            let residual = cells.code(item, &mut buffers);
            add(&mut sum, &buffers.residual);
            squared_lengths += f64::from(residual.length * RESIDUAL_UNIT).powi(2);
            if cells.len() > 1 && serial > latest_serial {
                further_error +=
                    error_of(residual.length, cells.assign(residual.code, &mut buffers).1) - error;
            }
        }
        let offset = sum.iter().map(|&sum| f64::from(sum).powi(2)).sum::<f64>() / sample.len() as f64;
        offset > MOST_OFFSET * squared_lengths || further_error > MOST_DRIFT * error * sample.len() as f64
    }

    /// Trains the next codebook.
    pub(crate) fn train(&self) -> Codebook {
        let mut sum = vec![0.0; self.current.codebook.centre.len()];
        self.items_from(0).for_each(|(_, item)| add(&mut sum, item.vector().values()));
        let centre = sum.iter().map(|sum| (sum / self.sample.len() as f32) as i16).collect();
        let latest_serial = self.sample.iter().map(|sampled| sampled.serial).max().unwrap_or(0);
        let mut flat = Codebook { live_items: self.live_items, latest_serial, ..Codebook::of_centre(centre) };
        flat.lengths = self.usual_lengths(&self.current.with_codebook(flat.clone()));
        match self.wanted_cells() {
            1 => flat,
            count => self.train_cells(&flat, count).unwrap_or(flat),
        }
    }

    /// The sampled items from position `first` on, with their positions. Each is prefetched a little before
    /// its turn.
    fn items_from(&self, first: usize) -> impl Iterator<Item = (usize, &Item)> {
        const AHEAD: usize = 4;
        (first..self.sample.len()).map(|at| {
            self.sample.get(at + AHEAD).inspect(|later| later.item.prefetch());
            (at, &self.sample[at].item)
        })
    }

    /// The range of the residuals' lengths, without the most extreme.
    fn usual_lengths(&self, centred: &CellSketcher) -> (f32, f32) {
        let mut buffers = CellBuffers::default();
        let length = |sampled: &SampledItem| {
            centred.subtract_centre(&sampled.item, &mut buffers);
            centred.length_of(&buffers.residual)
        };
        let mut lengths: Vec<_> = self.sample.iter().take(SMALL_SAMPLE).map(length).collect();
        lengths.sort_by(f32::total_cmp);
        let extreme = lengths.len() / 1000;
        (lengths[extreme], lengths[lengths.len() - 1 - extreme])
    }

    fn held_out(&self) -> usize {
        HELD_OUT.min(self.sample.len() / 4)
    }

    /// Adds `count` centroids to the codebook `flat`. `None` if they would spare a search too little.
    fn train_cells(&self, flat: &Codebook, count: usize) -> Option<Codebook> {
        let (centred, mut buffers) = (self.current.with_codebook(flat.clone()), CellBuffers::default());
        let codes: Vec<_> =
            self.items_from(0).map(|(_, item)| centred.code(item, &mut buffers).code).collect();
        let mut codebook = Codebook { centroids: self.k_means(&centred, &codes, count), ..flat.clone() };
        let cells = self.current.with_codebook(codebook.clone());
        // Copies share their cells, and say nothing of where a query that has none must look.
        let [matches, others] = [false, true].map(|skips_copies| self.find_matches(&codes, skips_copies));
        (codebook.error, codebook.least_gap) = self.errors(&cells);
        let mut distances: Vec<_> = others.iter().flatten().map(|&(_, distance)| distance).collect();
        distances.sort_by(f32::total_cmp);
        codebook.fitted_distance = distances.get(distances.len() / 2)?.max(f32::EPSILON);

        // A stream may turn to topics that the centroids know nothing of, and its matches must be found until
        // the next training. Centroids with scrambled signs stand for that case.
        let scramble = |(at, &value): (usize, &i16)| {
            if (at % flat.centre.len()).count_ones().is_multiple_of(2) { value } else { -value }
        };
        let unrelated = Codebook {
            centroids: codebook.centroids.iter().enumerate().map(scramble).collect(),
            ..flat.clone()
        };
        let reach = |cells: &CellSketcher| {
            let fit = |matches, misses| self.fit_reach(cells, &codes, matches, codebook.least_gap, misses);
            fit(&matches, CELL_MISSES).max(fit(&others, CELL_MISSES_WITHOUT_COPIES))
        };
        codebook.reach = reach(&cells).max(reach(&self.current.with_codebook(unrelated)));
        (self.visited_share(&self.current.with_codebook(codebook.clone()), &codes, &matches) <= MOST_VISITED)
            .then_some(codebook)
    }

    /// Returns the centroids, end to end. They start as the first residuals that are not held out.
    fn k_means(&self, centred: &CellSketcher, codes: &[Code], count: usize) -> Vec<i16> {
        let (width, mut buffers) = (centred.codebook.centre.len(), CellBuffers::default());

        let mut sums = vec![0.0; count * width];
        for (sum, (_, item)) in sums.chunks_exact_mut(width).zip(self.items_from(self.held_out())) {
            centred.subtract_centre(item, &mut buffers);
            add(sum, &buffers.residual);
        }
        for _ in 0..ITERATIONS {
            let cells = self.current.with_codebook(Codebook {
                centroids: directions(&sums, width),
                ..Codebook::clone(&centred.codebook)
            });
            sums.fill(0.0);
            for (at, item) in self.items_from(self.held_out()) {
                cells.subtract_centre(item, &mut buffers);
                let (cell, _) = cells.assign(codes[at], &mut buffers);
                add(&mut sums[cell as usize * width..][..width], &buffers.residual);
            }
        }
        directions(&sums, width)
    }

    /// Finds the best matches of each held-out item among the others, or if it `skips_copies` the best that
    /// are not its copies.
    fn find_matches(&self, codes: &[Code], skips_copies: bool) -> SampleMatches {
        let (queries, others) = codes.split_at(self.held_out());
        let (others, mut row): (CodeList, _) = (others.iter().copied().collect(), NearnessRow::default());
        let matches_of = |(query, &code): (&SampledItem, &Code)| {
            row.reset();
            others.compare(self.current.kernels, &[code], std::slice::from_mut(&mut row));
            if skips_copies {
                row.take(NEARNESS_OF_COPIES, self.current.kernels, |_, _| {});
            }
            let mut matches = Vec::new();
            row.take(row.first_band(3 * MATCHES).max(1), self.current.kernels, |at, _| {
                let at = queries.len() + at;
                matches.push((at, self.distance(&query.item, &self.sample[at].item)));
            });
            matches.sort_by(|a, b| a.1.total_cmp(&b.1));
            matches.truncate(MATCHES);
            matches
        };
        self.sample.iter().zip(queries).map(matches_of).collect()
    }

    /// The distance between two items, as unit vectors.
    fn distance(&self, a: &Item, b: &Item) -> f32 {
        let dot = self.current.kernels.dot(a.vector().values(), b.vector().values());
        let cosine = Metric::Cosine.closeness(dot, (a.squared_length(), b.squared_length()));
        (2.0 - 2.0 * cosine).max(0.0).sqrt() as f32
    }

    fn cell_of(&self, cells: &CellSketcher, codes: &[Code], at: usize, buffers: &mut CellBuffers) -> CellId {
        cells.subtract_centre(&self.sample[at].item, buffers);
        cells.assign(codes[at], buffers).0
    }

    /// The mean error of the held-out items, and the most by which one of them has missed its best cell for
    /// not being on the shortlist. A near copy of that item would see a gap as wide.
    fn errors(&self, cells: &CellSketcher) -> (f64, f32) {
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

    /// The least reach at which the cells cause only this share of the `misses` that the target allows among
    /// the `matches`.
    fn fit_reach(
        &self,
        cells: &CellSketcher,
        codes: &[Code],
        matches: &SampleMatches,
        least_gap: f32,
        misses: f64,
    ) -> f32 {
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
        reaches
            .get((misses * (1.0 - self.plan.recall) * reaches.len() as f64) as usize)
            .copied()
            .unwrap_or(2.0)
    }

    /// The mean share of the sample that is in the cells which a held-out query visits.
    fn visited_share(&self, cells: &CellSketcher, codes: &[Code], matches: &SampleMatches) -> f64 {
        let (mut buffers, mut gaps, mut sizes) = (CellBuffers::default(), Vec::new(), vec![0; cells.len()]);
        let counted = self.sample.len().min(SMALL_SAMPLE);
        (0..counted).for_each(|at| sizes[self.cell_of(cells, codes, at, &mut buffers) as usize] += 1);
        let mut visited = 0;
        for (query, matches) in matches.iter().enumerate() {
            cells.subtract_centre(&self.sample[query].item, &mut buffers);
            cells.gaps(codes[query], &mut buffers, &mut gaps);
            // The sample is a small part of the index, so its best match is about as distant as the index's
            // last.
            let distance = matches.first().map_or(2.0, |&(_, distance)| distance);
            let widest = cells.widest_gap((1.0 - distance * distance / 2.0).into());
            visited += gaps
                .iter()
                .zip(&sizes)
                .filter(|&(&gap, _)| gap <= widest)
                .map(|(_, size)| size)
                .sum::<usize>();
        }
        visited as f64 / (counted * matches.len()) as f64
    }
}

fn add(sum: &mut [f32], values: &[i16]) {
    sum.iter_mut().zip(values).for_each(|(sum, &value)| *sum += f32::from(value));
}

/// The squared distance of a residual of this `length` from the line of a centroid on which it has this
/// `projection`.
fn error_of(length: f32, projection: f32) -> f64 {
    f64::from(length * length - projection * projection)
}

/// Scales each vector of `sums` to the length of an item, and leaves out those that are zero.
fn directions(sums: &[f32], width: usize) -> Vec<i16> {
    let mut directions = Vec::with_capacity(sums.len());
    for sum in sums.chunks_exact(width).filter(|sum| sum.iter().any(|&value| value != 0.0)) {
        let quantize = quantizer(sum.iter().copied());
        directions.extend(sum.iter().map(|&value| quantize(value, NEAREST)));
    }
    directions
}
