//! A shard's live items and copies.
//!
//! Invariant: an item lives exactly as long as its last copy, and its slot is not used again until
//! a sweep has removed every mention of it. So a stale slot is empty, and never another item's.

use hashbrown::HashTable;
use xxhash_rust::xxh3::xxh3_64;

use super::bits::SlotSet;
use crate::item::Item;
use crate::kernels::prefetch;
use crate::parcel::TableSet;

/// An item's place in its shard. Tables hold these, at four bytes a copy.
pub(crate) type Slot = u32;

/// A sweep visits every live copy, so it waits until the dead ones are this share of them...
const LIVE_PER_DEAD: usize = 4;
/// ...and until there are this many.
const LEAST_SWEPT: usize = 256;

pub(super) fn hash_id(id: &[u8]) -> u64 {
    xxh3_64(id)
}

/// Half of an id's hash stands beside the slot, so that growing the table reads no item.
#[derive(Clone, Copy)]
struct IdEntry {
    hash: u32,
    slot: Slot,
}

/// The table takes its positions from the low bits of a hash and its tags from the high ones.
fn widen(hash: u32) -> u64 {
    u64::from(hash).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

pub(crate) struct Store {
    items: Vec<Option<Item>>,
    copy_counts: Vec<u16>,
    /// For each table, the slots with a live copy in it.
    tables: Vec<SlotSet>,
    by_id: HashTable<IdEntry>,
    /// Slots emptied since the last sweep.
    emptied: Vec<Slot>,
    free: Vec<Slot>,
    live_copies: usize,
    dead_copies: usize,
    removals: u64,
}

impl Store {
    pub(super) fn new(tables: u16) -> Self {
        Self {
            items: Vec::new(),
            copy_counts: Vec::new(),
            tables: vec![SlotSet::default(); tables.into()],
            by_id: HashTable::new(),
            emptied: Vec::new(),
            free: Vec::new(),
            live_copies: 0,
            dead_copies: 0,
            removals: 0,
        }
    }

    /// The number of live items.
    pub(super) fn len(&self) -> usize {
        self.by_id.len()
    }

    /// The number of live copies.
    pub(super) fn copies(&self) -> usize {
        self.live_copies
    }

    /// How many items have lost all their copies at once.
    pub(super) fn removals(&self) -> u64 {
        self.removals
    }

    #[inline]
    pub(crate) fn get(&self, slot: Slot) -> Option<&Item> {
        self.items.get(slot as usize)?.as_ref()
    }

    #[inline]
    pub(crate) fn has_copy(&self, slot: Slot, table: u16) -> bool {
        self.tables[usize::from(table)].contains(slot)
    }

    pub(super) fn items(&self) -> impl Iterator<Item = (Slot, &Item)> {
        (0..).zip(&self.items).filter_map(|(slot, item)| Some((slot, item.as_ref()?)))
    }

    /// Visits the live items among `slots`, with their positions there.
    ///
    /// Each costs two dependent cache misses, the slot and then the item. Both are started several
    /// items ahead, so that they overlap.
    #[inline]
    pub(super) fn visit<'a>(&'a self, slots: &[Slot], mut visit: impl FnMut(usize, &'a Item)) {
        const AHEAD: usize = 8;
        const WORDS_PER_LINE: usize = 8;
        const LINES_FETCHED: usize = 5;
        for index in 0..slots.len() + 2 * AHEAD {
            if let Some(entry) = slots.get(index).and_then(|&slot| self.items.get(slot as usize)) {
                prefetch(entry);
            }
            let item_at = |back: usize| self.get(*slots.get(index.checked_sub(back)?)?);
            if let Some(item) = item_at(AHEAD) {
                item.words().iter().step_by(WORDS_PER_LINE).take(LINES_FETCHED).for_each(prefetch);
                item.words().last().into_iter().for_each(prefetch);
            }
            if let Some(item) = item_at(2 * AHEAD) {
                visit(index - 2 * AHEAD, item);
            }
        }
    }

    /// Stores `item` with a copy in each of `tables`, in place of any item with its id.
    pub(super) fn insert(&mut self, item: Item, tables: &TableSet) -> Slot {
        self.withdraw(item.id());
        let slot = self.free.pop().unwrap_or_else(|| {
            self.items.push(None);
            self.copy_counts.push(0);
            (self.items.len() - 1) as Slot
        });
        let hash = hash_id(item.id()) as u32;
        self.by_id.insert_unique(widen(hash), IdEntry { hash, slot }, |entry| widen(entry.hash));
        self.items[slot as usize] = Some(item);
        for table in tables.iter() {
            self.tables[usize::from(table)].insert(slot);
            self.copy_counts[slot as usize] += 1;
            self.live_copies += 1;
        }
        slot
    }

    /// Removes the item with this id, if there is one.
    pub(super) fn withdraw(&mut self, id: &[u8]) {
        let hash = hash_id(id) as u32;
        let is_it =
            |entry: &IdEntry| entry.hash == hash && self.get(entry.slot).is_some_and(|item| item.id() == id);
        if let Some(&IdEntry { slot, .. }) = self.by_id.find(widen(hash), is_it) {
            self.remove(slot);
        }
    }

    /// Evicts every copy of the item in `slot`.
    pub(crate) fn remove(&mut self, slot: Slot) {
        self.removals += 1;
        for table in 0..self.tables.len() as u16 {
            self.evict(slot, table);
        }
    }

    /// Evicts one copy, unless it is dead already, and the item with its last copy.
    pub(crate) fn evict(&mut self, slot: Slot, table: u16) {
        if !self.tables[usize::from(table)].remove(slot) {
            return;
        }
        self.live_copies -= 1;
        self.dead_copies += 1;
        self.copy_counts[slot as usize] -= 1;
        if let Some(item) = self.items[slot as usize].take_if(|_| self.copy_counts[slot as usize] == 0) {
            if let Ok(entry) =
                self.by_id.find_entry(widen(hash_id(item.id()) as u32), |entry| entry.slot == slot)
            {
                entry.remove();
            }
            self.emptied.push(slot);
        }
    }

    pub(super) fn needs_sweep(&self) -> bool {
        self.dead_copies >= LEAST_SWEPT.max(self.live_copies / LIVE_PER_DEAD)
    }

    /// Frees the emptied slots. The caller has just swept all mention of them away.
    pub(super) fn reclaim(&mut self) {
        self.free.append(&mut self.emptied);
        self.dead_copies = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::Time;
    use crate::vector::Vector;

    #[test]
    fn an_endless_stream_reuses_its_slots() {
        const LIVE: usize = 1000;
        let mut store = Store::new(2);
        for number in 0..50 * LIVE {
            let item = Item::new(&number.to_string(), Time::START, 1.0, None, Vector::Sparse(&[]));
            store.insert(item, &[0, 1].into_iter().collect());
            if let Some(old) = number.checked_sub(LIVE) {
                store.withdraw(old.to_string().as_bytes());
            }
            if store.needs_sweep() {
                store.reclaim();
            }
        }
        assert_eq!((store.len(), store.copies()), (LIVE, 2 * LIVE));
        assert!(store.items.len() <= LIVE + LIVE / LIVE_PER_DEAD + 1, "{} slots", store.items.len());
    }
}
