//! How a store finds and withdraws items by their ids.

use super::ids::Ids;
use super::{Slot, Store};
use crate::item::ItemData;
use crate::item::hashes::IdHash;
use crate::record::Id;

impl Store {
    pub(crate) fn find(&self, id: &[u8]) -> Option<Slot> {
        self.mapped_ids().find(IdHash::of(id), |slot| self.get(slot).is_some_and(|item| item.id() == id))
    }

    /// The map of ids, if it has been made.
    pub(crate) fn ids(&self) -> Option<&Ids> {
        self.by_id.get()
    }

    /// The map of ids, which the first call makes.
    #[inline]
    fn mapped_ids(&self) -> &Ids {
        self.by_id.get_or_init(|| self.map_ids())
    }

    #[cold]
    fn map_ids(&self) -> Ids {
        let mut ids = Ids::default();
        let named = self.items().filter(|(_, item)| !item.is_representative());
        named.for_each(|(slot, item)| ids.insert(IdHash::of(item.id()), slot));
        ids
    }

    /// Removes the item with this id, if there is one.
    pub(crate) fn withdraw(&mut self, id: &[u8]) {
        self.withdraw_if(IdHash::of(id), |old| old.id() == id);
    }

    /// Removes the item that `item` replaces, if there is one. `key` is the hash of their id, without which
    /// this would always have to read `item`.
    #[inline]
    pub(crate) fn withdraw_replaced(&mut self, item: &ItemData, key: IdHash) {
        self.withdraw_if(key, |old| old.id() == item.id());
    }

    /// Removes the item under `key` that `has_id`. The entries of dead items under it go too, or an id that
    /// keeps returning would leave many.
    #[inline]
    fn withdraw_if(&mut self, key: IdHash, has_id: impl Fn(&ItemData) -> bool) {
        // `OnceLock` has no stable call that both fills it and lends it mutably.
        self.mapped_ids();
        while let Some(slot) = self.by_id.get_mut().and_then(|ids| {
            let item_in = |slot| self.arena.items.get(self.places[slot as usize]?);
            ids.take(key, |slot| item_in(slot).is_none_or(&has_id))
        }) {
            if let Some(item) = self.get(slot) {
                self.withdrawn = Some(item.name().into());
                self.remove(slot);
            }
        }
    }

    /// The id of the item that has been deleted, replaced or renewed since the last call, if any has.
    pub(crate) fn take_withdrawn(&mut self) -> Option<Id> {
        self.withdrawn.take()
    }
}
