//! The search through the cells of one codebook, by the bounds of [`crate::sketch::cells`].
//!
//! Each query first scans its nearest cells, and scores their items from the nearest code outwards. That gives
//! it a floor, which says what other cells it must visit. Reading codes from memory takes longer than comparing
//! them, so those visits are made cell by cell, for all queries together.

use std::sync::Arc;

use smallvec::SmallVec;

use super::lists::{CellList, CellLists, CellPosting, key_of};
use crate::index::candidates::divided::{AllLists, ListSearch, Outbox};
use crate::index::rank::Ranking;
use crate::index::store::Slot;
use crate::item::Item;
use crate::sketch::cells::{CellBuffers, CellId, Cells, CodedResidual};
use crate::sketch::codes::NearnessRow;

/// The most queries that one scan of a list serves. Each needs a byte of memory for each of the list's codes.
const QUERIES_PER_SCAN: usize = 12;

/// The number of cells that a query scans first, by itself.
const FIRST_CELLS: usize = 3;

/// Their items are scored in bands of this many differing bits, nearest first, so that the floor rises early.
const BAND: u8 = 8;

/// The other cells are visited in two passes, of which the first takes those within this share of the widest
/// gap. What it finds narrows the second.
const FIRST_PASS_SHARE: f32 = 0.7;

/// A query's candidates are scored as soon as it has this many, which bounds their memory.
const MOST_CANDIDATES: usize = 1024;

/// Candidates are scored this many at a time, each time against the latest floor.
const SCORED_AT_ONCE: usize = 32;

/// The search through one set of [`Cells`].
pub(crate) struct CellSearch(pub(crate) Arc<Cells>);

/// A query that is to visit a cell: its position among the queries, and the cell's bound for it.
type CellVisit = (usize, f32);

#[derive(Default)]
pub(crate) struct CellScratch {
    buffers: CellBuffers,
    gaps: Vec<f32>,
    rows: Vec<NearnessRow>,
    /// For each pass and cell, the visits to make.
    visits: [Vec<Vec<CellVisit>>; 2],
}

/// The state of one query's search.
struct CellQuery<'a, 'r> {
    cells: &'a Cells,
    ranking: &'a mut Ranking<'r>,
    residual: CodedResidual,
    /// The unscored items, each with the bound on its cosine.
    candidates: Vec<(f32, Slot)>,
    scored: usize,
}

impl CellQuery<'_, '_> {
    fn least_nearness(&self, list: &CellList) -> u8 {
        self.cells.least_nearness(self.residual.length, list.lengths, self.ranking.floor())
    }

    /// Takes from `row` the items of `list` whose codes are at least this `near`, and keeps as candidates
    /// those that could reach the floor. The list's cell has this `cell_bound`.
    fn collect(&mut self, list: &CellList, cell_bound: f32, row: &mut NearnessRow, near: u8) {
        row.take(near, self.cells.kernels, |position, nearness| {
            let (slot, length) = list.entries[position];
            let bound = self.cells.code_bound((self.residual.length, length), nearness).min(cell_bound);
            if f64::from(bound) >= self.ranking.floor() {
                self.candidates.push((bound, slot));
            }
        });
    }

    /// Scores the candidates from the highest bound down, for as long as they can reach the floor.
    fn score(&mut self) {
        let Self { ranking, candidates, scored, .. } = self;
        candidates.sort_unstable_by(|a, b| b.0.total_cmp(&a.0));
        for chunk in candidates.chunks(SCORED_AT_ONCE) {
            let promising = chunk.iter().take_while(|&&(bound, _)| f64::from(bound) >= ranking.floor());
            let slots: SmallVec<[Slot; SCORED_AT_ONCE]> = promising.map(|&(_, slot)| slot).collect();
            ranking.store().visit(&slots, |at, item| {
                *scored += 1;
                let counts = |cosine: &f64| (ranking.floor()..=chunk[at].0.into()).contains(cosine);
                if let Some(cosine) = ranking.closeness(item).filter(counts) {
                    ranking.offer(slots[at], item, cosine);
                }
            });
        }
        candidates.clear();
    }

    /// Scores `lists`, each of which has its cell's bound and one of `rows`, from the nearest codes outwards.
    fn score_in_bands(&mut self, lists: &[(&CellList, f32)], rows: &mut [NearnessRow]) {
        let wanted = self.ranking.top().saturating_mul(2);
        let mut band = rows.iter().map(|row| row.first_band(wanted)).max().unwrap_or(0);
        loop {
            let mut is_last = true;
            for (&(list, cell_bound), row) in lists.iter().zip(&mut *rows) {
                let least = self.least_nearness(list);
                self.collect(list, cell_bound, row, band.max(least));
                is_last &= band <= least;
            }
            self.score();
            if is_last || lists.iter().all(|(list, _)| band <= self.least_nearness(list)) {
                return;
            }
            band = band.saturating_sub(BAND);
        }
    }
}

impl CellSearch {
    /// Compares `list` with each of `queries`, and returns their rows.
    fn scan<'a>(
        &self,
        list: &CellList,
        queries: impl Iterator<Item = CodedResidual>,
        rows: &'a mut Vec<NearnessRow>,
    ) -> &'a mut [NearnessRow] {
        let codes: SmallVec<[_; QUERIES_PER_SCAN]> = queries.map(|query| query.code).collect();
        rows.resize_with(rows.len().max(codes.len()), NearnessRow::default);
        let rows = &mut rows[..codes.len()];
        rows.iter_mut().for_each(NearnessRow::reset);
        list.codes.compare(self.0.kernels, &codes, rows);
        rows
    }

    /// Searches the only cell.
    fn search_flat(&self, list: &CellList, scratch: &mut CellScratch, queries: &mut [CellQuery<'_, '_>]) {
        for queries in queries.chunks_mut(QUERIES_PER_SCAN) {
            let rows = self.scan(list, queries.iter().map(|query| query.residual), &mut scratch.rows);
            for (query, row) in queries.iter_mut().zip(rows) {
                query.score_in_bands(&[(list, f32::INFINITY)], std::slice::from_mut(row));
            }
        }
    }

    /// Searches the nearest cells of the query at this `position`, and plans its visits to the others.
    fn search_nearest(
        &self,
        lists: &AllLists<'_, CellLists>,
        CellScratch { buffers, gaps, rows, visits }: &mut CellScratch,
        position: usize,
        query: &mut CellQuery<'_, '_>,
    ) {
        let cells = &*self.0;
        cells.subtract_centre(query.ranking.query(), buffers);
        cells.gaps(query.residual.code, buffers, gaps);
        let mut first: SmallVec<[_; FIRST_CELLS]> = SmallVec::new();
        for cell in least_positions(gaps) {
            let bound = cells.cell_bound(std::mem::replace(&mut gaps[cell], f32::INFINITY));
            let list = lists.of(key_of(cell as CellId)).get(cell as CellId);
            first.extend(list.filter(|_| f64::from(bound) >= query.ranking.floor()).map(|list| (list, bound)));
        }
        rows.resize_with(rows.len().max(first.len()), NearnessRow::default);
        for ((list, _), row) in first.iter().zip(&mut *rows) {
            row.reset();
            list.codes.compare(cells.kernels, &[query.residual.code], std::slice::from_mut(row));
        }
        query.score_in_bands(&first, &mut rows[..first.len()]);

        let widest = cells.widest_gap(query.ranking.floor());
        for (cell, &gap) in gaps.iter().enumerate().filter(|&(_, &gap)| gap <= widest) {
            visits[usize::from(gap > FIRST_PASS_SHARE * widest)][cell].push((position, cells.cell_bound(gap)));
        }
    }

    /// Makes the `visits` of one pass, and scores what they find.
    fn visit_cells(
        &self,
        lists: &AllLists<'_, CellLists>,
        visits: &mut [Vec<CellVisit>],
        rows: &mut Vec<NearnessRow>,
        queries: &mut [CellQuery<'_, '_>],
    ) {
        for (cell, visits) in (0..).zip(visits).filter(|(_, visits)| !visits.is_empty()) {
            visits.retain(|&(query, bound)| f64::from(bound) >= queries[query].ranking.floor());
            if let Some(list) = lists.of(key_of(cell)).get(cell) {
                for visits in visits.chunks(QUERIES_PER_SCAN) {
                    let rows = self.scan(list, visits.iter().map(|&(query, _)| queries[query].residual), rows);
                    for (&(query, bound), row) in visits.iter().zip(rows) {
                        let query = &mut queries[query];
                        query.collect(list, bound, row, query.least_nearness(list));
                        if query.candidates.len() >= MOST_CANDIDATES {
                            query.score();
                        }
                    }
                }
            }
            visits.clear();
        }
        queries.iter_mut().for_each(CellQuery::score);
    }
}

/// The positions of the [`FIRST_CELLS`] least `gaps`.
fn least_positions(gaps: &[f32]) -> SmallVec<[usize; FIRST_CELLS + 1]> {
    let (mut least, mut limit) = (SmallVec::<[usize; FIRST_CELLS + 1]>::new(), f32::INFINITY);
    for (position, &gap) in gaps.iter().enumerate() {
        if gap < limit {
            least.insert(least.partition_point(|&other| gaps[other] <= gap), position);
            least.truncate(FIRST_CELLS);
            limit = least.get(FIRST_CELLS - 1).map_or(limit, |&last| gaps[last]);
        }
    }
    least
}

impl ListSearch for CellSearch {
    type Lists = CellLists;
    type Posting = CellPosting;
    type Scratch = CellScratch;

    const QUERIES_AT_ONCE: usize = 256;

    fn post(&self, slot: Slot, item: &Item, scratch: &mut CellScratch, outbox: &mut Outbox<CellPosting>) {
        let residual = self.0.code(item, &mut scratch.buffers);
        let (cell, _) = self.0.assign(residual.code, &mut scratch.buffers);
        outbox.send(key_of(cell), CellPosting { cell, slot, residual });
    }

    fn append(lists: &mut CellLists, postings: &[CellPosting]) {
        postings.iter().for_each(|posting| lists.push(posting));
    }

    fn search(&self, lists: &AllLists<'_, CellLists>, scratch: &mut CellScratch, rankings: &mut [Ranking<'_>]) -> usize {
        let (mut queries, mut scored) = (Vec::with_capacity(rankings.len()), 0);
        for ranking in rankings {
            if ranking.is_of_small_stream() {
                scored += ranking.consider_all();
            } else {
                let residual = self.0.code(ranking.query(), &mut scratch.buffers);
                queries.push(CellQuery { cells: &self.0, ranking, residual, candidates: Vec::new(), scored: 0 });
            }
        }
        if self.0.len() > 1 {
            scratch.visits.iter_mut().for_each(|visits| visits.resize_with(self.0.len(), Vec::new));
            for (position, query) in queries.iter_mut().enumerate() {
                self.search_nearest(lists, scratch, position, query);
            }
            for visits in &mut scratch.visits {
                self.visit_cells(lists, visits, &mut scratch.rows, &mut queries);
            }
        } else if let Some(list) = lists.of(key_of(0)).get(0) {
            self.search_flat(list, scratch, &mut queries);
        }
        scored + queries.iter().map(|query| query.scored).sum::<usize>()
    }

    fn sweep_part(lists: &mut CellLists, part: usize, is_kept: impl Fn(Slot) -> bool) {
        lists.sweep_part(part, is_kept);
    }

    fn bytes(&self) -> usize {
        self.0.bytes()
    }

    fn list_bytes(lists: &CellLists) -> usize {
        lists.bytes()
    }

    fn scratch_bytes(scratch: &CellScratch) -> usize {
        let visits: usize = scratch.visits.iter().flatten().map(Vec::capacity).sum();
        scratch.rows.iter().map(NearnessRow::bytes).sum::<usize>() + visits * size_of::<CellVisit>()
    }
}
