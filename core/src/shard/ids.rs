//! From an item's id to its slot. The id itself stays in the item.

use hashbrown::HashTable;

use super::store::Slot;
use crate::budget::{PARTS, part_of};
use crate::hash;

/// Half of an id's hash. It stands beside the slot, so that growing a table reads no item.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Key(u32);

impl Key {
    fn part(self) -> usize {
        part_of((self.0 >> 16) as u16)
    }

    /// A table takes its positions from the low bits of a hash and its tags from the high ones.
    fn widened(self) -> u64 {
        u64::from(self.0).wrapping_mul(hash::GOLDEN_RATIO)
    }
}

pub(super) struct Ids {
    parts: Box<[HashTable<(Key, Slot)>; PARTS]>,
    len: usize,
}

impl Default for Ids {
    fn default() -> Self {
        Self { parts: Box::new(std::array::from_fn(|_| HashTable::new())), len: 0 }
    }
}

impl Ids {
    pub(super) fn key(id: &[u8]) -> Key {
        Key(hash::of_text(id) as u32)
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn insert(&mut self, key: Key, slot: Slot) {
        self.parts[key.part()].insert_unique(key.widened(), (key, slot), |(key, _)| key.widened());
        self.len += 1;
    }

    /// Ids may share a key, so the caller tells which slot `has_id`.
    pub(super) fn find(&self, key: Key, has_id: impl Fn(Slot) -> bool) -> Option<Slot> {
        let found = self.parts[key.part()].find(key.widened(), |&(other, slot)| other == key && has_id(slot));
        found.map(|&(_, slot)| slot)
    }

    pub(super) fn remove(&mut self, key: Key, slot: Slot) {
        if let Ok(entry) = self.parts[key.part()].find_entry(key.widened(), |&entry| entry == (key, slot)) {
            entry.remove();
            self.len -= 1;
        }
    }

    pub(super) fn bytes(&self) -> usize {
        self.parts.iter().map(HashTable::allocation_size).sum()
    }
}
