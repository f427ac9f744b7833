//! One query's search through cells: its candidates, and the order in which they are scored.
//!
//! Scoring an item costs as much as comparing hundreds of codes. So until all its cells have been scanned, a
//! query scores only its most promising candidates, which raise the floor that the others must reach.

use smallvec::SmallVec;

use super::lists::{CellEntry, CellList};
use crate::index::candidates::best::move_best_to_end;
use crate::index::rank::Ranking;
use crate::index::store::Slot;
use crate::kernels::{CLASSES, prefetch};
use crate::sketch::cells::{CellSketcher, CodedResidual};
use crate::sketch::codes::NearnessRow;

/// Without a floor, items are scored in bands of this many differing bits.
const BAND: u8 = 12;

/// A query keeps at most this many candidates while others are being searched, which bounds their memory.
const MOST_CANDIDATES: usize = 1024;

/// The state of one query's search.
pub(super) struct CellQuery<'a, 'r> {
    cells: &'a CellSketcher,
    pub(super) ranking: &'a mut Ranking<'r>,
    pub(super) residual: CodedResidual,
    /// For each class of items, the least nearness at which one can reach the floor.
    pub(super) least_nearness: [u8; CLASSES],
    /// The unscored items, each with the bound on its cosine.
    candidates: Vec<(f32, Slot)>,
    pub(super) scored: usize,
}

impl<'a, 'r> CellQuery<'a, 'r> {
    pub(super) fn new(
        cells: &'a CellSketcher,
        ranking: &'a mut Ranking<'r>,
        residual: CodedResidual,
    ) -> Self {
        let least_nearness = cells.least_nearness(residual.length, ranking.floor());
        Self { cells, ranking, residual, least_nearness, candidates: Vec::new(), scored: 0 }
    }

    /// Searches `list`, which is the only one, from the nearest codes outwards.
    pub(super) fn search_whole(&mut self, list: &CellList, row: &mut NearnessRow) {
        self.score_bands(&[(list, f32::INFINITY)], std::slice::from_mut(row), |_| false);
        self.collect_from(0, list, f32::INFINITY, row);
        self.score_all();
        self.candidates = Vec::new();
    }

    /// Takes the first `lists`, each with its cell's bound and one of `rows`. There is no floor yet by which
    /// to pick candidates, so the items with the nearest codes are scored first.
    pub(super) fn begin(&mut self, lists: &[(&CellList, f32)], rows: &mut [NearnessRow]) {
        self.score_bands(lists, rows, Ranking::is_full);
        lists
            .iter()
            .zip(rows)
            .for_each(|(&(list, cell_bound), row)| self.collect_from(0, list, cell_bound, row));
        self.score(self.ranking.top().min(MOST_CANDIDATES) + 6);
        self.score_down_to(MOST_CANDIDATES / 2);
        self.candidates.shrink_to(MOST_CANDIDATES);
        self.candidates.reserve_exact(MOST_CANDIDATES - self.candidates.len());
    }

    /// Scores enough of the best candidates to bring the floor near its final value.
    pub(super) fn raise_floor(&mut self) {
        self.score(3 * self.ranking.top().min(MOST_CANDIDATES) + 6);
    }

    /// Scores the items of `lists` band by band, until the ranking `has_enough` or a band reaches the
    /// least nearness of some class.
    fn score_bands(
        &mut self,
        lists: &[(&CellList, f32)],
        rows: &mut [NearnessRow],
        has_enough: fn(&Ranking<'r>) -> bool,
    ) {
        let wanted = self.ranking.top().saturating_mul(2);
        let mut band = rows.iter().map(|row| row.first_band(wanted)).max().unwrap_or(0);
        loop {
            for (&(list, cell_bound), row) in lists.iter().zip(&mut *rows) {
                self.collect_from(band, list, cell_bound, row);
            }
            self.score_all();
            if has_enough(self.ranking) || self.least_nearness.iter().any(|&least| band <= least) {
                return;
            }
            band = band.saturating_sub(BAND);
        }
    }

    /// Takes an item whose code has this `nearness`, and whose cell has this bound.
    #[inline]
    pub(super) fn add(&mut self, CellEntry { slot, length }: CellEntry, nearness: u8, cell_bound: f32) {
        let bound = self.cells.code_bound((self.residual.length, length), nearness).min(cell_bound);
        self.candidates.push((bound, slot));
        if self.candidates.len() >= MOST_CANDIDATES {
            self.score_down_to(MOST_CANDIDATES / 2);
        }
    }

    /// Takes from `row` the items of `list` that are at least as near as `band`, and could reach the floor
    /// given the list's `cell_bound`.
    fn collect_from(&mut self, band: u8, list: &CellList, cell_bound: f32, row: &mut NearnessRow) {
        let Self { cells, residual, least_nearness, candidates, .. } = self;
        // Each entry is a cache miss, and those overlap only if no mispredicted branch lies between them.
        let mut taken: SmallVec<[(u32, u8); 256]> = SmallVec::new();
        let least = least_nearness.map(|least| least.max(band));
        row.take_by_class(&list.classes, least, cells.kernels, |position, nearness| {
            prefetch(&list.entries[position]);
            taken.push((position as u32, nearness));
        });
        candidates.extend(taken.iter().map(|&(position, nearness)| {
            let CellEntry { slot, length } = list.entries[position as usize];
            (cells.code_bound((residual.length, length), nearness).min(cell_bound), slot)
        }));
    }

    /// Scores the candidates from the highest bounds down, for as long as they can reach the floor.
    pub(super) fn score_all(&mut self) {
        self.score_down_to(0);
    }

    /// The same, until at most this many candidates are `left`.
    fn score_down_to(&mut self, left: usize) {
        let mut count = 32;
        while self.candidates.len() > left {
            self.score(count);
            count *= 2;
        }
    }

    /// Drops the candidates that cannot reach the floor, and scores the best `count` of the others.
    fn score(&mut self, count: usize) {
        let Self { ranking, candidates, scored, .. } = self;
        let floor = ranking.floor();
        let may_reach_floor = |(bound, _): (f32, Slot)| f64::from(bound) >= floor;
        let rest = move_best_to_end(candidates, may_reach_floor, count, |a, b| a.0.total_cmp(&b.0));
        let slots: SmallVec<[Slot; 128]> = candidates[rest..].iter().map(|&(_, slot)| slot).collect();
        ranking.store().visit(&slots, |at, item| {
            *scored += 1;
            let counts = |cosine: &f64| *cosine <= candidates[rest + at].0.into();
            if let Some(cosine) = ranking.closeness(item).filter(counts) {
                ranking.offer(slots[at], item, cosine);
            }
        });
        candidates.truncate(rest);
        if ranking.floor() > floor {
            self.least_nearness = self.cells.least_nearness(self.residual.length, self.ranking.floor());
        }
    }
}
