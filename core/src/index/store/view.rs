//! A store as a search reads it: at one version.

use super::{Slot, Store, Version};
use crate::item::Item;
use crate::kernels::prefetch;

/// The items that a store held at one version of the current round.
#[derive(Clone, Copy)]
pub(crate) struct StoreView<'a> {
    pub(super) store: &'a Store,
    pub(super) version: Version,
}

impl<'a> StoreView<'a> {
    #[inline]
    pub(crate) fn get(self, slot: Slot) -> Option<&'a Item> {
        let history = self.store.history.as_ref().filter(|history| history.has_changed(slot));
        history
            .and_then(|history| history.content_at(slot, self.version))
            .unwrap_or_else(|| self.store.get(slot))
    }

    /// The store as it is now. Single copies have no history, so hash tables are searched only at the latest
    /// version.
    pub(crate) fn latest(self) -> &'a Store {
        self.store
    }

    /// The items and representatives that the finder lists.
    pub(crate) fn listed(self) -> impl Iterator<Item = (Slot, &'a Item)> {
        let slots = (0..self.store.slots() as Slot).filter(|&slot| !self.store.unlisted.contains(slot));
        slots.filter_map(move |slot| Some((slot, self.get(slot)?)))
    }

    /// Calls `visit` with each live item among `slots`, and its position in `slots`.
    ///
    /// Reading an item costs two dependent cache misses: its slot, and then the item. Both are prefetched
    /// several items ahead, so that they overlap.
    #[inline]
    pub(crate) fn visit(self, slots: &[Slot], mut visit: impl FnMut(usize, &'a Item)) {
        const AHEAD: usize = 8;
        if slots.is_empty() {
            return;
        }
        for index in 0..slots.len() + 2 * AHEAD {
            let slot_at = |back: usize| slots.get(index.checked_sub(back)?).copied();
            if let Some(entry) = slot_at(0).and_then(|slot| self.store.items.get(slot as usize)) {
                prefetch(entry);
            }
            if let Some(slot) = slot_at(AHEAD) {
                self.store.prefetch(slot);
            }
            if let Some(item) = slot_at(2 * AHEAD).and_then(|slot| self.get(slot)) {
                visit(index - 2 * AHEAD, item);
            }
        }
    }
}
