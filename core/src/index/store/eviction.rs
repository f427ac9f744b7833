//! How a store loses copies and items, and frees their slots.

use super::{Slot, Store, Version};
use crate::base::table_set::position;
use crate::kernels::prefetch;

/// A sweep visits every live copy, so it starts only when there is a dead copy for every this many live ones.
pub(super) const LIVE_PER_DEAD: usize = 4;
/// A sweep also waits for at least this many dead copies.
const LEAST_SWEPT: usize = 256;

impl Store {
    /// Evicts every copy of the item in `slot`.
    pub(crate) fn remove(&mut self, slot: Slot) {
        self.removals += 1;
        let copies: usize =
            self.copies_mut(slot).iter_mut().map(|word| std::mem::take(word).count_ones() as usize).sum();
        let spread: usize = self.spread_mut(slot).iter_mut().map(std::mem::take).map(usize::from).sum();
        self.note_dead_copies(slot, copies + spread);
    }

    /// Evicts one copy, unless it is dead already.
    #[inline]
    pub(crate) fn evict(&mut self, slot: Slot, table: u16) {
        if self.has_copy(slot, table) {
            let (word, bit) = position(table);
            self.copies_mut(slot)[word] &= !bit;
            let spread = self.spread_mut(slot).get_mut(usize::from(table)).map_or(0, std::mem::take);
            self.note_dead_copies(slot, 1 + usize::from(spread));
        }
    }

    /// Evicts these `copies`, each a slot and a table, unless they are dead already.
    pub(crate) fn evict_each(&mut self, copies: impl ExactSizeIterator<Item = (Slot, u16)>) {
        if self.capture.get_mut().is_some() || self.losses.is_some() || !self.spread.is_empty() {
            return copies.for_each(|(slot, table)| self.evict(slot, table));
        }
        // Which copies are the last of their items is unpredictable, so those are listed without a branch.
        let (mut last, mut items, mut dead) = (vec![0; copies.len()], 0, 0);
        for (slot, table) in copies {
            let ((word, bit), own) =
                (position(table), &mut self.copies[slot as usize * self.stride..][..self.stride]);
            let was_live = own[word] & bit != 0;
            own[word] &= !bit;
            last[items] = slot;
            items += usize::from(was_live & (own.iter().fold(0, |any, word| any | word) == 0));
            dead += usize::from(was_live);
        }
        (self.live_copies, self.dead_copies) = (self.live_copies - dead, self.dead_copies + dead);
        for slots in last[..items].chunks(32) {
            slots.iter().for_each(|&slot| prefetch(&self.places[slot as usize]));
            slots.iter().for_each(|&slot| self.empty(slot));
        }
    }

    /// Notes that one bucket of `table` has dropped the item. The copy lives on while another bucket of that
    /// table holds it.
    pub(crate) fn evict_from_one_bucket(&mut self, slot: Slot, table: u16) {
        match self.spread_mut(slot).get_mut(usize::from(table)) {
            Some(others @ 1..) => {
                *others -= 1;
                self.note_dead_copies(slot, 1);
            }
            _ => self.evict(slot, table),
        }
    }

    /// Updates the counts for `copies` that have just died, and drops the item if they were its last.
    #[inline]
    fn note_dead_copies(&mut self, slot: Slot, copies: usize) {
        self.live_copies -= copies;
        self.dead_copies += copies;
        self.note_loss(slot);
        if copies > 0 && !self.has_any_copy(slot) {
            self.empty(slot);
        }
    }

    fn empty(&mut self, slot: Slot) {
        self.set(slot, None);
        self.live.remove_all(&[slot]);
        self.occupied -= 1;
        self.emptied.push(slot);
    }

    /// Whether a sweep is due, if the finder lists each copy.
    pub(crate) fn has_many_dead_copies(&self) -> bool {
        self.dead_copies >= LEAST_SWEPT.max(self.live_copies / LIVE_PER_DEAD)
    }

    /// Whether a sweep is due, if the finder lists each item once.
    pub(crate) fn has_many_dead_items(&self) -> bool {
        self.dead_copies >= LEAST_SWEPT && self.emptied.len() > self.occupied / LIVE_PER_DEAD
    }

    /// Fixes the slots that this sweep will free. Slots emptied later wait for the next sweep.
    pub(crate) fn begin_sweep(&mut self) {
        self.being_swept.append(&mut self.emptied);
        self.dead_copies = 0;
    }

    /// Frees the slots that were empty when the sweep began. The caller must have removed every reference to
    /// them.
    pub(crate) fn reclaim(&mut self) {
        if let Some(ids) = self.by_id.get_mut() {
            ids.retain(|slot| self.live.contains(slot));
        }
        self.unlisted.remove_all(&self.being_swept);
        self.free.append(&mut self.being_swept);
        if !self.has_snapshot() && self.version() == Version::START_OF_ROUND {
            self.arena.compact(&mut self.places);
        }
    }
}
