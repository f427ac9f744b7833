//! Posting lists are much of the index's memory, so they grow and shrink more tightly than `Vec`,
//! and what they take is counted.

use std::hash::{BuildHasher, Hash};

use hashbrown::{DefaultHashBuilder, HashTable};
use smallvec::{Array, SmallVec};

use crate::base::budget::{self, PARTS, allocated};
use crate::kernels::prefetch;

/// A list of postings.
pub(crate) trait PostingList: Default {
    type Posting;

    /// Returns the bytes that this adds.
    fn push(&mut self, posting: Self::Posting) -> usize;

    /// Also gives back the memory of a list that a burst once filled.
    fn retain(&mut self, keep: impl Fn(&Self::Posting) -> bool);

    /// What it takes outside itself.
    fn bytes(&self) -> usize;

    fn is_empty(&self) -> bool {
        self.bytes() == 0
    }
}

/// For a full list: by an eighth, where `Vec` would double, and to the end of what the allocator gives.
fn room_to_grow<T>(len: usize) -> usize {
    allocated((len + len / 8 + 2) * size_of::<T>()) / size_of::<T>() - len
}

impl<T> PostingList for Vec<T> {
    type Posting = T;

    #[inline]
    fn push(&mut self, posting: T) -> usize {
        let before = (self.len() == self.capacity()).then(|| self.bytes());
        if before.is_some() {
            self.reserve_exact(room_to_grow::<T>(self.len()));
        }
        Vec::push(self, posting);
        before.map_or(0, |before| self.bytes() - before)
    }

    fn retain(&mut self, keep: impl Fn(&T) -> bool) {
        Vec::retain(self, keep);
        if self.capacity() > 2 * self.len() {
            self.shrink_to(self.len() + self.len() / 4);
        }
    }

    fn bytes(&self) -> usize {
        allocated(self.capacity() * size_of::<T>())
    }
}

/// Most terms are rare. Their lists need no allocation, and a sweep follows no pointer to them.
impl<A: Array> PostingList for SmallVec<A> {
    type Posting = A::Item;

    #[inline]
    fn push(&mut self, posting: A::Item) -> usize {
        let before = (self.len() == self.capacity()).then(|| self.bytes());
        if before.is_some() {
            self.reserve_exact(room_to_grow::<A::Item>(self.len()));
        }
        SmallVec::push(self, posting);
        before.map_or(0, |before| self.bytes() - before)
    }

    fn retain(&mut self, keep: impl Fn(&A::Item) -> bool) {
        SmallVec::retain(self, |posting| keep(posting));
        if self.spilled() && self.capacity() > 2 * self.len() {
            self.shrink_to_fit();
        }
    }

    fn bytes(&self) -> usize {
        if self.spilled() { allocated(self.capacity() * size_of::<A::Item>()) } else { 0 }
    }

    fn is_empty(&self) -> bool {
        SmallVec::is_empty(self)
    }
}

/// A list for each key that has any posting.
pub(crate) struct ListMap<K, L> {
    parts: Box<[HashTable<(K, L)>; PARTS]>,
    hasher: DefaultHashBuilder,
    list_bytes: usize,
}

impl<K, L> Default for ListMap<K, L> {
    fn default() -> Self {
        Self {
            parts: Box::new(std::array::from_fn(|_| HashTable::new())),
            hasher: DefaultHashBuilder::default(),
            list_bytes: 0,
        }
    }
}

/// A table takes its positions from the low bits of a hash and its tags from the high ones.
fn part_of(hash: u64) -> usize {
    budget::part_of((hash >> 40) as u16)
}

impl<K: Hash + Eq, L: PostingList> ListMap<K, L> {
    #[inline]
    pub(crate) fn get(&self, key: &K) -> Option<&L> {
        let hash = self.hasher.hash_one(key);
        self.parts[part_of(hash)].find(hash, |(other, _)| other == key).map(|(_, list)| list)
    }

    /// Starts loading what is most likely the entry of `key`.
    #[inline]
    pub(crate) fn prefetch(&self, key: &K) {
        let hash = self.hasher.hash_one(key);
        if let Some(entry) = self.parts[part_of(hash)].find(hash, |_| true) {
            prefetch(entry);
        }
    }

    #[inline]
    pub(crate) fn push(&mut self, key: K, posting: L::Posting) {
        let hash = self.hasher.hash_one(&key);
        let entry = self.parts[part_of(hash)].entry(
            hash,
            |(other, _)| *other == key,
            |(other, _)| self.hasher.hash_one(other),
        );
        self.list_bytes += entry.or_insert_with(|| (key, L::default())).into_mut().1.push(posting);
    }

    pub(crate) fn take(&mut self, key: &K) -> Option<L> {
        let hash = self.hasher.hash_one(key);
        let ((_, list), _) =
            self.parts[part_of(hash)].find_entry(hash, |(other, _)| other == key).ok()?.remove();
        self.list_bytes -= list.bytes();
        Some(list)
    }

    /// Lets `sweep` at each list, and drops those that it empties.
    pub(crate) fn retain(&mut self, sweep: impl Fn(&K, &mut L)) {
        (0..PARTS).for_each(|part| self.retain_in(part, &sweep));
    }

    /// The same for one of its parts.
    pub(crate) fn retain_in(&mut self, part: usize, sweep: impl Fn(&K, &mut L)) {
        let part = &mut self.parts[part];
        part.retain(|(key, list)| {
            self.list_bytes -= list.bytes();
            sweep(key, list);
            self.list_bytes += if list.is_empty() { 0 } else { list.bytes() };
            !list.is_empty()
        });
        part.shrink_to(part.len() + part.len() / 4, |(key, _)| self.hasher.hash_one(key));
    }

    pub(crate) fn bytes(&self) -> usize {
        self.list_bytes + self.parts.iter().map(HashTable::allocation_size).sum::<usize>()
    }
}
