//! The finder for dense vectors: a list of codes for each cell, which a new codebook replaces without a
//! pause.
//!
//! The lists of the next codebook are filled beside those in use, a few items for each that arrives. Answers
//! change only at the switch, and then depend on the new codebook alone.

mod lists;
mod query;
mod search;

use std::ops::Range;
use std::sync::Arc;

use self::search::CellSearch;
use super::SharedFinder;
use super::divided::Divided;
use crate::index::rank::Ranking;
use crate::index::store::{Slot, Store};
use crate::sketch::cells::CellSketcher;

/// The number of older items that enter the next lists for each new one.
pub(crate) const RELISTED_PER_ITEM: usize = 16;

/// The lists of the next codebook.
struct NextLists {
    finder: Divided<CellSearch>,
    /// The items in all slots before this one are listed.
    cursor: Slot,
    /// The number of items that are due to be listed.
    due: usize,
}

/// The lists of the codebook that is in use, and perhaps of the next.
pub(crate) struct CellFinder {
    current: Divided<CellSearch>,
    next: Option<NextLists>,
    threads: usize,
}

impl CellFinder {
    pub(crate) fn new(cells: Arc<CellSketcher>, threads: usize) -> Self {
        Self { current: Divided::new(CellSearch::new(cells), threads), next: None, threads }
    }

    pub(crate) fn cells(&self) -> &Arc<CellSketcher> {
        &self.current.method.cells
    }

    /// Goes back to empty lists, under these `cells`.
    pub(crate) fn reset(&mut self, cells: Arc<CellSketcher>) {
        *self = Self::new(cells, self.threads);
    }

    /// Begins to fill the lists of the `cells` that are to be used next.
    pub(crate) fn prepare(&mut self, cells: Arc<CellSketcher>) {
        self.next =
            Some(NextLists { finder: Divided::new(CellSearch::new(cells), self.threads), cursor: 0, due: 0 });
    }

    /// Has this round add to the next lists the older items that are due, or with `is_last` all that are
    /// left.
    pub(crate) fn relist(&mut self, store: &Store, is_last: bool) {
        let Some(NextLists { finder, cursor, due }) = &mut self.next else { return };
        while (*cursor as usize) < store.slots() && (*due > 0 || is_last) {
            if store.is_listed(*cursor) {
                finder.insert(*cursor);
                *due = due.saturating_sub(1);
            }
            *cursor += 1;
        }
    }

    /// Goes over to the next lists, which must be complete. No round may be under way.
    pub(crate) fn switch(&mut self) {
        if let Some(next) = self.next.take() {
            self.current = next.finder;
        }
    }

    fn both(&self) -> impl Iterator<Item = &Divided<CellSearch>> {
        [&self.current].into_iter().chain(self.next.as_ref().map(|next| &next.finder))
    }
}

impl SharedFinder for CellFinder {
    fn insert(&mut self, slot: Slot) {
        self.current.insert(slot);
        if let Some(next) = &mut self.next {
            next.due += RELISTED_PER_ITEM + 1;
            if slot < next.cursor {
                next.finder.insert(slot);
            }
        }
    }

    fn unlisted_items(&self) -> usize {
        self.both().map(Divided::unlisted_items).sum()
    }

    fn make_postings(&self, thread: usize, store: &Store) {
        self.both().for_each(|finder| finder.make_postings(thread, store));
    }

    fn update_lists(&self, thread: usize, swept: Range<usize>, store: &Store) {
        self.both().for_each(|finder| finder.update_lists(thread, swept.clone(), store));
    }

    fn search(&self, thread: usize, rankings: &mut [Ranking<'_>]) -> usize {
        self.current.search(thread, rankings)
    }

    fn queries_at_once(&self) -> usize {
        self.current.queries_at_once()
    }

    fn end_round(&mut self, store: &Store) {
        self.current.end_round(store);
        self.next.iter_mut().for_each(|next| next.finder.end_round(store));
    }

    fn bytes(&self) -> usize {
        // The usual postings of a round are part of each worker's overhead, but the next lists get many more.
        self.both().map(Divided::bytes).sum::<usize>()
            + self.next.as_ref().map_or(0, |next| next.finder.outbox_bytes())
    }

    fn as_cells(&self) -> Option<&Self> {
        Some(self)
    }

    fn as_cells_mut(&mut self) -> Option<&mut Self> {
        Some(self)
    }

    #[cfg(test)]
    fn type_name(&self) -> &'static str {
        self.current.type_name()
    }
}
