//! An index's side of a round. With a finder that lists its items at once, there is little to it.

use std::ops::Range;

use super::LocalIndex;
use super::candidates::cells::CellFinder;
use super::candidates::{AnyFinder, SharedFinder};
use super::store::Store;

impl LocalIndex {
    fn shared_finder(&self) -> Option<&dyn SharedFinder> {
        match &self.finder {
            AnyFinder::Immediate(_) => None,
            AnyFinder::Shared(finder) => Some(finder.as_ref()),
        }
    }

    /// The finder, if it has a codebook.
    pub(crate) fn cell_finder(&self) -> Option<&CellFinder> {
        self.shared_finder()?.as_cells()
    }

    /// The same, to change it, and the store whose items it lists.
    pub(crate) fn cell_finder_mut(&mut self) -> Option<(&mut CellFinder, &Store)> {
        let AnyFinder::Shared(finder) = &mut self.finder else { return None };
        Some((finder.as_cells_mut()?, &self.store))
    }

    /// Whether a search may wait until the later changes of its round have been applied.
    pub(crate) fn keeps_versions(&self) -> bool {
        self.shared_finder().is_some()
    }

    /// The number of items that this round is to list.
    pub(crate) fn unlisted_items(&self) -> usize {
        self.shared_finder().map_or(0, SharedFinder::unlisted_items)
    }

    /// The parts of the lists that this round is to sweep.
    pub(crate) fn parts_to_sweep(&self) -> Range<usize> {
        self.shared_finder().and(self.sweep.as_ref()).map_or(0..0, |sweep| sweep.due.clone())
    }

    /// Makes the postings of this thread's share of the round's new items.
    pub(crate) fn make_postings(&self, thread: usize) {
        self.shared_finder().inspect(|finder| finder.make_postings(thread, &self.store));
    }

    /// Brings the lists that this thread owns up to date. All threads must have made their postings.
    pub(crate) fn update_lists(&self, thread: usize) {
        self.shared_finder()
            .inspect(|finder| finder.update_lists(thread, self.parts_to_sweep(), &self.store));
    }

    /// The most queries that one call of [`Self::search_each`] should get.
    pub(crate) fn queries_at_once(&self) -> usize {
        self.shared_finder().map_or(1, SharedFinder::queries_at_once)
    }

    /// Ends a round whose lists have been updated, and whose searches are done.
    pub(crate) fn end_round(&mut self) {
        if let Some(identical) = &mut self.identical {
            identical.end_round(&self.store);
        }
        if let AnyFinder::Shared(finder) = &mut self.finder {
            self.store.end_round();
            finder.end_round(&self.store);
            self.sweep_as_due();
        }
    }

    /// Runs a round without searches on an index of one thread, so that all its items can be found.
    pub(crate) fn flush(&mut self) {
        self.make_postings(0);
        self.update_lists(0);
        self.end_round();
    }
}
