//! A store's side of a snapshot, which is copied a few slots at a time while the store goes on changing.

use std::sync::Arc;

use super::capture::Capture;
use super::saved::{RetentionStates, SavedItem};
use super::{Slot, Store};
use crate::base::table_set;

impl Store {
    /// Begins a snapshot of the live items, in place of any that has not been taken.
    pub(crate) fn begin_snapshot(&mut self, marks_of: RetentionStates) {
        *self.capture.get_mut() = Some((Capture::new(self.slots(), self.len(), self.stride), marks_of));
    }

    /// Whether a snapshot is being copied or read.
    pub(super) fn has_snapshot(&self) -> bool {
        Arc::strong_count(&self.snapshots) > 1
            || self.capture.try_lock().is_none_or(|capture| capture.is_some())
    }

    /// Copies the next few slots into the snapshot. Returns false once all have been.
    pub(crate) fn continue_snapshot(&self) -> bool {
        /// These take some tens of microseconds, during which the store cannot change.
        const SLOTS_AT_A_TIME: usize = 1024;
        const AHEAD: Slot = 16;
        let Some((capture, _)) = &mut *self.capture.lock() else { return false };
        for _ in 0..SLOTS_AT_A_TIME {
            let Some(slot) = capture.next_slot() else { return false };
            self.prefetch(slot + AHEAD);
            let copies = &self.copies[slot as usize * self.stride..][..self.stride];
            capture.add(slot, self.serial(slot), (&self.arena.items, self.place(slot)), copies);
        }
        true
    }

    /// Completes and takes the snapshot, oldest item first. Sorting is put off until the first is read, when
    /// the store is no longer borrowed.
    pub(crate) fn take_snapshot(&self) -> Option<impl Iterator<Item = SavedItem> + use<>> {
        while self.continue_snapshot() {}
        let (Capture { mut items, mut kept, copies, .. }, marks_of) = self.capture.lock().take()?;
        let (stride, token) = (self.stride, Arc::clone(&self.snapshots));
        let sorted = std::iter::once_with(move || {
            items.sort_unstable_by_key(|&(serial, ..)| serial);
            items
        });
        Some(sorted.flatten().filter_map(move |(serial, slot, position, place)| {
            // Mentioning the token moves it into the closure, so it lives as long as the snapshot.
            let _captured = &token;
            let tables = table_set::tables_in(&copies[position as usize * stride..][..stride]).collect();
            Some(SavedItem { serial, item: kept.take(place)?, tables, marks: marks_of(slot) })
        }))
    }

    /// Lets any snapshot that is being copied keep `slot` as it is. It must be called before the slot's item,
    /// serial or copies change.
    #[inline]
    pub(super) fn before_change(&mut self, slot: Slot) {
        if let Some((capture, _)) = self.capture.get_mut()
            && capture.claim(slot)
        {
            let copies = &self.copies[slot as usize * self.stride..][..self.stride];
            capture.add(
                slot,
                self.serials.get(slot),
                (&self.arena.items, self.places[slot as usize]),
                copies,
            );
        }
    }
}
