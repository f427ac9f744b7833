//! A store as a search reads it: at one version.

use super::arena::ArenaPlace;
use super::{Slot, Store, Version};
use crate::item::{Item, ItemData};
use crate::kernels::prefetch_address;

/// The items that a store held at one version of the current round.
#[derive(Clone, Copy)]
pub(crate) struct StoreView<'a> {
    pub(super) store: &'a Store,
    pub(super) version: Version,
}

impl<'a> StoreView<'a> {
    #[inline]
    pub(crate) fn get(self, slot: Slot) -> Option<&'a ItemData> {
        self.store.arena.items.get(self.place(slot)?)
    }

    /// The item in `slot`, to keep.
    pub(crate) fn share(self, slot: Slot) -> Option<Item> {
        self.store.arena.items.share(self.place(slot)?)
    }

    /// Whether `slot` holds an item. For most slots this reads only bits, which stay in cache.
    #[inline]
    pub(crate) fn is_live(self, slot: Slot) -> bool {
        let has_changed = self.store.history.as_ref().is_some_and(|history| history.has_changed(slot));
        if has_changed { self.place(slot).is_some() } else { self.store.is_live(slot) }
    }

    #[inline]
    fn place(self, slot: Slot) -> Option<ArenaPlace> {
        let history = self.store.history.as_ref().filter(|history| history.has_changed(slot));
        history
            .and_then(|history| history.content_at(slot, self.version))
            .unwrap_or_else(|| self.store.place(slot))
    }

    /// The store as it is now. Single copies have no history, so hash tables are searched only at the latest
    /// version.
    pub(crate) fn latest(self) -> &'a Store {
        self.store
    }

    /// The items and representatives that the finder lists.
    pub(crate) fn listed(self) -> impl Iterator<Item = (Slot, &'a ItemData)> {
        let slots = (0..self.store.slots() as Slot).filter(|&slot| !self.store.unlisted.contains(slot));
        slots.filter_map(move |slot| Some((slot, self.get(slot)?)))
    }

    /// Calls `visit` with each live item among `slots`, and its position in `slots`.
    ///
    /// Reading an item costs two dependent cache misses: its slot, and then the item. Each is mostly the
    /// translation of an address, and those overlap only if few instructions lie between them. So both are
    /// started for a run of items in tight loops, before any item is read.
    #[inline]
    pub(crate) fn visit(self, slots: &[Slot], mut visit: impl FnMut(usize, &'a ItemData)) {
        const RUN: usize = 32;
        const AHEAD: usize = 4;
        let places = &self.store.places[..];
        let prefetch_entries = |run: &[Slot]| {
            run.iter().for_each(|&slot| prefetch_address(places.as_ptr().wrapping_add(slot as usize)))
        };
        prefetch_entries(&slots[..slots.len().min(RUN)]);
        for (first, run) in (0..).step_by(RUN).zip(slots.chunks(RUN)) {
            let mut found = [None; RUN];
            for (place, &slot) in found.iter_mut().zip(run) {
                *place = self.get(slot).inspect(|item| item.prefetch_ends());
            }
            prefetch_entries(&slots[first + run.len()..slots.len().min(first + 2 * RUN)]);
            let found = &found[..run.len()];
            found.iter().take(AHEAD).flatten().for_each(|item| item.prefetch_middle());
            for (at, item) in found.iter().enumerate() {
                found.get(at + AHEAD).copied().flatten().inspect(|later| later.prefetch_middle());
                item.inspect(|item| visit(first + at, item));
            }
        }
    }
}
