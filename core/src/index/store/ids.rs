//! A map from an item's id to its slot. It stores only a hash: the id itself stays in the item.
//!
//! The entry of an item that has expired stays until a sweep, since finding it would cost three cache misses.

use std::hint::black_box;

use hashbrown::HashTable;

use super::Slot;
use crate::base::budget::{PARTS, part_of};
use crate::base::hash;
use crate::item::hashes::IdHash;
use crate::kernels::prefetch;

impl IdHash {
    fn part(self) -> usize {
        part_of((self.0 >> 16) as u16)
    }

    /// Spreads the hash over 64 bits, since `HashTable` uses both the low and the high ones.
    fn widened(self) -> u64 {
        u64::from(self.0).wrapping_mul(hash::GOLDEN_RATIO)
    }
}

/// The map, in parts so that it never doubles all at once. The hash is stored beside the slot, so that a part
/// can grow without reading any item.
pub(crate) struct Ids {
    parts: Box<[HashTable<(IdHash, Slot)>; PARTS]>,
}

impl Default for Ids {
    fn default() -> Self {
        Self { parts: Box::new(std::array::from_fn(|_| HashTable::new())) }
    }
}

impl Ids {
    pub(crate) fn insert(&mut self, key: IdHash, slot: Slot) {
        self.parts[key.part()].insert_unique(key.widened(), (key, slot), |(key, _)| key.widened());
    }

    /// Finds an id's slot. Different ids may have the same `key`, so `has_id` checks the item in a slot.
    pub(crate) fn find(&self, key: IdHash, has_id: impl Fn(Slot) -> bool) -> Option<Slot> {
        let found = self.parts[key.part()].find(key.widened(), |&(other, slot)| other == key && has_id(slot));
        found.map(|&(_, slot)| slot)
    }

    /// The part of `key`, and the bucket at which its search there begins.
    fn first_bucket(&self, key: IdHash) -> (&HashTable<(IdHash, Slot)>, usize) {
        let part = &self.parts[key.part()];
        (part, key.widened() as usize & (part.num_buckets() - 1))
    }

    /// Loads the control bytes that a search for `key` reads. No branch depends on them, so the cache misses
    /// of several calls overlap.
    #[inline]
    pub(crate) fn load_controls(&self, key: IdHash) {
        const GROUP: usize = 16;
        let (part, first) = self.first_bucket(key);
        black_box([first, first + GROUP - 1].map(|bucket| part.get_bucket(bucket).is_some()));
    }

    /// Prefetches the entries among which `key` is, or would be put.
    #[inline]
    pub(crate) fn prefetch_entries(&self, key: IdHash) {
        let (part, first) = self.first_bucket(key);
        (first..first + 3).find_map(|bucket| part.get_bucket(bucket)).inspect(|&entry| prefetch(entry));
    }

    /// Removes an entry of `key` whose slot `is_taken`, and returns that slot.
    #[inline]
    pub(crate) fn take(&mut self, key: IdHash, is_taken: impl Fn(Slot) -> bool) -> Option<Slot> {
        let part = &mut self.parts[key.part()];
        let entry = part.find_entry(key.widened(), |&(other, slot)| other == key && is_taken(slot)).ok()?;
        Some(entry.remove().0.1)
    }

    pub(crate) fn retain(&mut self, is_kept: impl Fn(Slot) -> bool) {
        self.parts.iter_mut().for_each(|part| part.retain(|&mut (_, slot)| is_kept(slot)));
    }

    pub(crate) fn bytes(&self) -> usize {
        self.parts.iter().map(HashTable::allocation_size).sum()
    }
}
