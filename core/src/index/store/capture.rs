//! A snapshot of a store that is copied a little at a time, so that taking one causes no pause.
//!
//! The snapshot's reader copies the slots in order. A slot that is about to change before its turn is copied
//! first, by the store's owner.

use super::Slot;
use super::arena::{ArenaPlace, PlacedItems};
use super::slot_set::SlotSet;

/// The slots of a store as they were when the capture began, as far as they have been copied.
#[derive(Default)]
pub(super) struct Capture {
    /// The slots that the reader has yet to come to.
    pub(super) unread: std::ops::Range<Slot>,
    /// Those of them that the owner has copied.
    copied_early: SlotSet,
    /// Each live item with its serial, its slot, and its position among the items as they were copied.
    pub(super) items: Vec<(u64, Slot, u32, ArenaPlace)>,
    /// The items themselves.
    pub(super) kept: PlacedItems,
    /// The words that show each item's tables, in that order.
    pub(super) copies: Vec<u16>,
}

impl Capture {
    /// Starts on a store that has this many `slots`, `items`, and words for the copies of each.
    pub(super) fn new(slots: usize, items: usize, stride: usize) -> Self {
        let (items, copies) = (Vec::with_capacity(items), Vec::with_capacity(items * stride));
        Self {
            unread: 0..slots as Slot,
            copied_early: SlotSet::default(),
            items,
            kept: PlacedItems::default(),
            copies,
        }
    }

    /// Whether the owner must copy `slot` before it changes it. It must then do so.
    #[inline]
    pub(super) fn claim(&mut self, slot: Slot) -> bool {
        let is_due = self.unread.contains(&slot) && !self.copied_early.contains(slot);
        if is_due {
            self.copied_early.insert(slot);
        }
        is_due
    }

    /// The next slot for the reader to copy.
    pub(super) fn next_slot(&mut self) -> Option<Slot> {
        self.unread.find(|&slot| !self.copied_early.contains(slot))
    }

    /// Adds the item in `slot`, which is at `place` among the store's `items`.
    pub(super) fn add(
        &mut self,
        slot: Slot,
        serial: u64,
        (items, place): (&PlacedItems, Option<ArenaPlace>),
        copies: &[u16],
    ) {
        if let Some(place) =
            place.filter(|&place| items.get(place).is_some_and(|item| !item.is_representative()))
        {
            self.items.push((serial, slot, self.items.len() as u32, items.keep_in(&mut self.kept, place)));
            self.copies.extend(copies);
        }
    }
}
