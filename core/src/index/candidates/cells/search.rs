//! The search through the cells of one codebook, by the bounds of [`crate::sketch::cells`].
//!
//! Each query first scans its nearest cells, and scores the items with the nearest codes. That gives
//! it a floor, which says what other cells it must visit. Reading codes from memory takes longer than
//! comparing them, so those visits are made cell by cell, for all queries together. There are two such
//! *sweeps*: the nearer cells raise the floors, which spares many of the visits to the others.

use std::sync::{Arc, OnceLock};

use smallvec::SmallVec;

use super::lists::{CellList, CellLists, CellPosting, key_of};
use super::query::CellQuery;
use crate::base::bits::set_bits;
use crate::index::candidates::best::retain_unpredictable;
use crate::index::candidates::divided::{AllLists, ListSearch, PostingOutbox};
use crate::index::rank::Ranking;
use crate::index::store::{Slot, Store};
use crate::item::ItemData;
use crate::sketch::cells::{CellBuffers, CellId, CellSketcher, CodedResidual};
use crate::sketch::codes::{CodeQueries, NearnessRow, NearnessTile};

/// The most queries that one scan of a list serves. Each needs a byte of memory for each of the list's codes.
const QUERIES_PER_SCAN: usize = 16;

/// The number of cells that a query scans first, by itself.
const FIRST_CELLS: usize = 4;

/// A query's first sweep takes the cells whose gaps are within this share of its widest.
const FIRST_SWEEP: f32 = 0.6;

/// The search through the cells of one codebook.
pub(crate) struct CellSearch {
    pub(super) cells: Arc<CellSketcher>,
    /// The search of the same lists for audits, from the first audit on.
    thorough: OnceLock<Box<Self>>,
}

/// A query that is to visit a cell: its position among the queries, and the cell's bound for it.
type CellVisit = (u32, f32);

#[derive(Default)]
pub(crate) struct CellScratch {
    buffers: CellBuffers,
    gaps: Vec<f32>,
    rows: Vec<NearnessRow>,
    /// For each cell, the visits to make in the first sweep, and those for the second.
    visits: [Vec<Vec<CellVisit>>; 2],
    /// The queries that visit the current cell.
    scanning: CodeQueries,
    tile: NearnessTile,
}

impl CellSearch {
    pub(super) fn new(cells: Arc<CellSketcher>) -> Self {
        Self { cells, thorough: OnceLock::new() }
    }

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
        list.codes.compare(self.cells.kernels, &codes, rows);
        rows
    }

    fn search_together(
        &self,
        lists: &AllLists<'_, CellLists>,
        scratch: &mut CellScratch,
        rankings: &mut [Ranking<'_>],
    ) -> usize {
        let (mut queries, mut scored) = (Vec::with_capacity(rankings.len()), 0);
        for ranking in rankings {
            if ranking.is_of_small_stream() {
                scored += ranking.consider_all();
            } else {
                let residual = self.cells.code(ranking.query(), &mut scratch.buffers);
                queries.push(CellQuery::new(&self.cells, ranking, residual));
            }
        }
        if self.cells.len() > 1 {
            scratch.visits.iter_mut().for_each(|visits| visits.resize_with(self.cells.len(), Vec::new));
            for (position, query) in queries.iter_mut().enumerate() {
                self.search_nearest(lists, scratch, position, query);
            }
            self.visit_cells(lists, scratch, 0, &mut queries);
            queries.iter_mut().for_each(CellQuery::raise_floor);
            self.visit_cells(lists, scratch, 1, &mut queries);
            queries.iter_mut().for_each(CellQuery::score_all);
        } else if let Some(list) = lists.of(key_of(0)).get(0) {
            self.search_flat(list, scratch, &mut queries);
        }
        scored + queries.iter().map(|query| query.scored).sum::<usize>()
    }

    /// Searches the only cell.
    fn search_flat(&self, list: &CellList, scratch: &mut CellScratch, queries: &mut [CellQuery<'_, '_>]) {
        for queries in queries.chunks_mut(QUERIES_PER_SCAN) {
            let rows = self.scan(list, queries.iter().map(|query| query.residual), &mut scratch.rows);
            for (query, row) in queries.iter_mut().zip(rows) {
                query.search_whole(list, row);
            }
        }
    }

    /// Searches the nearest cells of the query at this `position`, and plans its visits to the others.
    fn search_nearest(
        &self,
        lists: &AllLists<'_, CellLists>,
        CellScratch { buffers, gaps, rows, visits, .. }: &mut CellScratch,
        position: usize,
        query: &mut CellQuery<'_, '_>,
    ) {
        let cells = &*self.cells;
        cells.subtract_centre(query.ranking.query(), buffers);
        cells.gaps(query.residual.code, buffers, gaps);
        let least_bound = cells.least_cell_bound(query.ranking.question());
        let bound_at = |gap| cells.cell_bound(gap).max(least_bound);
        let mut first: SmallVec<[_; FIRST_CELLS]> = SmallVec::new();
        for cell in least_positions(gaps) {
            let bound = bound_at(std::mem::replace(&mut gaps[cell], f32::INFINITY));
            let list = lists.of(key_of(cell as CellId)).get(cell as CellId);
            first
                .extend(list.filter(|_| f64::from(bound) >= query.ranking.floor()).map(|list| (list, bound)));
        }
        rows.resize_with(rows.len().max(first.len()), NearnessRow::default);
        for ((list, _), row) in first.iter().zip(&mut *rows) {
            row.reset();
            list.codes.compare(cells.kernels, &[query.residual.code], std::slice::from_mut(row));
        }
        query.begin(&first, &mut rows[..first.len()]);

        let usual = cells.widest_gap(query.ranking.floor());
        let widest = if f64::from(least_bound) >= query.ranking.floor() { f32::MAX } else { usual };
        for (first, gaps) in (0..).step_by(64).zip(gaps.chunks(64)) {
            // Which cells are near is unpredictable, so they are listed without a branch.
            let near = (0..).zip(gaps).fold(0, |near, (at, &gap)| near | u64::from(gap <= widest) << at);
            for at in set_bits(near) {
                let sweep = usize::from(gaps[at] > FIRST_SWEEP * usual);
                visits[sweep][first + at].push((position as u32, bound_at(gaps[at])));
            }
        }
    }

    /// Makes those of the visits planned for this `sweep` that the `queries` still need.
    fn visit_cells(
        &self,
        lists: &AllLists<'_, CellLists>,
        CellScratch { visits, scanning, tile, .. }: &mut CellScratch,
        sweep: usize,
        queries: &mut [CellQuery<'_, '_>],
    ) {
        let floors: Vec<_> = queries.iter().map(|query| query.ranking.floor()).collect();
        let list_of = |cell: usize| lists.of(key_of(cell as CellId)).get(cell as CellId);
        let visited = visits[sweep].iter_mut().enumerate().filter_map(|(cell, visits)| {
            retain_unpredictable(visits, |(query, bound)| f64::from(bound) >= floors[query as usize]);
            Some((list_of(cell).filter(|_| !visits.is_empty())?.prefetched(), visits))
        });
        // Peeking prefetches the next list while this one is scanned.
        let mut visited = visited.peekable();
        while let Some((list, visits)) = visited.next() {
            visited.peek();
            scanning.codes.clear();
            scanning.least.clear();
            for &(query, _) in &*visits {
                let CellQuery { residual, least_nearness, .. } = &queries[query as usize];
                scanning.codes.push(residual.code);
                scanning.least.push(*least_nearness);
            }
            list.codes.scan(self.cells.kernels, &list.classes, scanning, tile, |visit, at, nearness| {
                let (query, cell_bound) = visits[visit];
                queries[query as usize].add(list.entries[at], nearness, cell_bound);
            });
        }
        visits[sweep].iter_mut().for_each(Vec::clear);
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

    fn post(
        &self,
        slot: Slot,
        item: &ItemData,
        scratch: &mut CellScratch,
        outbox: &mut PostingOutbox<CellPosting>,
    ) {
        let residual = self.cells.code(item, &mut scratch.buffers);
        let (cell, _) = self.cells.assign(residual.code, &mut scratch.buffers);
        outbox.send(
            key_of(cell),
            CellPosting { cell, slot, residual, class: self.cells.class_of(residual.length) },
        );
    }

    fn append(&self, lists: &mut CellLists, postings: &[CellPosting], _: &Store) {
        postings.iter().for_each(|posting| lists.push(posting));
    }

    fn search(
        &self,
        lists: &AllLists<'_, CellLists>,
        scratch: &mut CellScratch,
        rankings: &mut [Ranking<'_>],
    ) -> usize {
        let search = match rankings {
            [only] if only.is_audit() => {
                self.thorough.get_or_init(|| Self::new(self.cells.for_audits(only.plan()).into()).into())
            }
            _ => self,
        };
        search.search_together(lists, scratch, rankings)
    }

    fn sweep_part(lists: &mut CellLists, part: usize, is_kept: impl Fn(Slot) -> bool) {
        lists.sweep_part(part, is_kept);
    }

    fn bytes(&self) -> usize {
        self.cells.bytes()
    }

    fn list_bytes(lists: &CellLists) -> usize {
        lists.bytes()
    }

    fn scratch_bytes(scratch: &CellScratch) -> usize {
        let visits: usize = scratch.visits.iter().flatten().map(Vec::capacity).sum();
        scratch.rows.iter().map(NearnessRow::bytes).sum::<usize>()
            + visits * size_of::<CellVisit>()
            + NearnessTile::BYTES
    }
}
