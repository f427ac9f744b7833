//! A sweep removes the references to dead copies, so that their slots can be reused. It runs in parts, so
//! that no query waits for all of it.

use std::ops::Range;

use super::LocalIndex;
use super::candidates::AnyFinder;
use crate::base::budget::PARTS;

/// A sweep is spread over one record of the stream for every this many live items.
const ITEMS_PER_SWEEPING_RECORD: usize = 64;

/// How far a sweep has come.
pub(super) struct Sweep {
    /// The parts that are due, and have not been swept.
    pub(super) due: Range<usize>,
    records_per_part: usize,
    /// The number of records until the next part is due.
    wait: usize,
}

impl Sweep {
    pub(super) fn count_record(&mut self) {
        self.wait = self.wait.checked_sub(1).unwrap_or_else(|| {
            self.due.end = PARTS.min(self.due.end + 1);
            self.records_per_part
        });
    }
}

impl LocalIndex {
    /// Frees the memory of all dead copies: at once, or with a shared finder in the next round.
    pub(crate) fn sweep(&mut self) {
        self.begin_sweep(PARTS);
        if let AnyFinder::Immediate(_) = self.finder {
            self.sweep_as_due();
        }
    }

    /// Begins a sweep, of which this many `parts` are due at once. No round may be under way.
    fn begin_sweep(&mut self, parts: usize) {
        if let Some(identical) = &mut self.identical {
            identical.sweep(&mut self.store);
        }
        // No search is waiting, so none needs the representatives that have just been removed.
        self.store.end_round();
        self.store.begin_sweep();
        let records_per_part = self.store.len() / ITEMS_PER_SWEEPING_RECORD / PARTS;
        self.sweep = Some(Sweep { due: 0..parts, records_per_part, wait: records_per_part });
    }

    /// Finishes the parts that are due, and begins another sweep if one is needed. The lists of a shared
    /// finder have been swept by their owners, in the round that has just ended.
    #[inline]
    pub(super) fn sweep_as_due(&mut self) {
        if let Some(Sweep { due, .. }) = &mut self.sweep {
            if let AnyFinder::Immediate(finder) = &mut self.finder {
                due.clone().for_each(|part| finder.get_mut().sweep_part(part, &self.store));
            }
            due.start = due.end;
            if due.end == PARTS {
                self.sweep = None;
                self.policy.sweep(&self.store);
                self.floods.iter_mut().for_each(|floods| floods.sweep(&self.store));
                self.store.reclaim();
            }
        } else if self.needs_sweep() {
            self.begin_sweep(1);
        }
    }

    #[inline]
    fn needs_sweep(&self) -> bool {
        if self.has_buckets { self.store.has_many_dead_copies() } else { self.store.has_many_dead_items() }
    }
}
