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
    /// Reading an item costs two dependent cache misses: its slot, and then the item. Each is mostly the
    /// translation of an address, and those overlap only if few instructions lie between them. So both are
    /// started for a run of items in tight loops, before any item is read.
    #[inline]
    pub(crate) fn visit(self, slots: &[Slot], mut visit: impl FnMut(usize, &'a Item)) {
        const RUN: usize = 32;
        const AHEAD: usize = 4;
        let entries = |run: usize| {
            let slots = slots.chunks(RUN).nth(run).unwrap_or_default();
            slots.iter().filter_map(|&slot| self.store.items.get(slot as usize))
        };
        entries(0).for_each(prefetch);
        for (number, run) in slots.chunks(RUN).enumerate() {
            entries(number).flatten().for_each(Item::prefetch_ends);
            entries(number + 1).for_each(prefetch);
            run.iter().take(AHEAD).for_each(|&slot| self.store.prefetch(slot));
            for (at, &slot) in run.iter().enumerate() {
                run.get(at + AHEAD).inspect(|&&later| self.store.prefetch(later));
                if let Some(item) = self.get(slot) {
                    visit(number * RUN + at, item);
                }
            }
        }
    }
}
