//! Posting lists, and a map from keys to them.
//!
//! Lists take much of the index's memory, so they keep less spare room than a plain `Vec`, and they report
//! the bytes that they take.

use std::hash::{BuildHasher, Hash};

use hashbrown::hash_table::Entry;
use hashbrown::{DefaultHashBuilder, HashTable};
use smallvec::{Array, SmallVec};

use crate::base::budget::{self, PARTS, allocated};
use crate::kernels::{prefetch, prefetch_address};

/// A list of postings.
pub(crate) trait PostingList: Default {
    type Posting: Copy;

    /// Appends `posting`, and returns the number of bytes by which the list's allocation grew.
    fn push(&mut self, posting: Self::Posting) -> usize;

    /// Prefetches what [`Self::prefetch_end`] reads, if that is not at the start of the list's entry.
    fn prefetch_length(&self, _posting: &Self::Posting) {}

    /// Prefetches the place at which `posting` would go.
    fn prefetch_end(&self, _posting: &Self::Posting) {}

    /// Keeps the postings that pass `keep`, and shrinks the allocation if it is then mostly empty.
    fn retain(&mut self, keep: impl Fn(&Self::Posting) -> bool);

    /// The bytes that the list has allocated on the heap.
    fn bytes(&self) -> usize;

    fn is_empty(&self) -> bool {
        self.bytes() == 0
    }
}

/// The number of postings to reserve for a full list of length `len`: an eighth more and a few, where `Vec` would
/// double, rounded up to what the allocator hands out anyway.
fn room_to_grow<T>(len: usize) -> usize {
    allocated((len + len / 8 + len.clamp(2, 6)) * size_of::<T>()) / size_of::<T>() - len
}

/// Moves the `entries` that are kept to the front, in order, and returns their number. It has no branch on which those
/// are, since that would often be mispredicted.
#[inline]
pub(crate) fn compact<T: Copy>(entries: &mut [T], is_kept: impl Fn(&T) -> bool) -> usize {
    let mut kept = 0;
    for at in 0..entries.len() {
        let entry = entries[at];
        entries[kept] = entry;
        kept += usize::from(is_kept(&entry));
    }
    kept
}

impl<T: Copy> PostingList for Vec<T> {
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

    #[inline]
    fn prefetch_end(&self, _: &T) {
        prefetch_address(self.as_ptr_range().end);
    }

    fn retain(&mut self, keep: impl Fn(&T) -> bool) {
        let kept = compact(self, keep);
        self.truncate(kept);
        if self.capacity() > 2 * self.len() {
            self.shrink_to(self.len() + self.len() / 4);
        }
    }

    fn bytes(&self) -> usize {
        allocated(self.capacity() * size_of::<T>())
    }
}

/// Most terms are rare. Their lists fit inline, so they need no allocation and a sweep follows no pointer.
impl<A: Array<Item: Copy>> PostingList for SmallVec<A> {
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

    #[inline]
    fn prefetch_end(&self, _: &A::Item) {
        prefetch_address(self.as_ptr_range().end);
    }

    fn retain(&mut self, keep: impl Fn(&A::Item) -> bool) {
        let kept = compact(self, keep);
        self.truncate(kept);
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

/// A hash map in separate parts, so that it never doubles all at once and can be swept a part at a time.
pub(crate) struct PartedMap<K, V> {
    parts: Box<[HashTable<(K, V)>; PARTS]>,
    hasher: DefaultHashBuilder,
}

impl<K, V> Default for PartedMap<K, V> {
    fn default() -> Self {
        Self {
            parts: Box::new(std::array::from_fn(|_| HashTable::new())),
            hasher: DefaultHashBuilder::default(),
        }
    }
}

/// Picks a part by the middle bits of `hash`, since `HashTable` uses the low and the high ones.
fn part_of(hash: u64) -> usize {
    budget::part_of((hash >> 40) as u16)
}

impl<K: Hash + Eq, V> PartedMap<K, V> {
    #[inline]
    pub(crate) fn get(&self, key: &K) -> Option<&V> {
        let hash = self.hasher.hash_one(key);
        self.parts[part_of(hash)].find(hash, |(other, _)| other == key).map(|(_, value)| value)
    }

    /// Prefetches the entry of `key`, and returns false if there is none. It compares no keys, so it may
    /// rarely fetch another entry.
    #[inline]
    pub(crate) fn prefetch(&self, key: &K) -> bool {
        let hash = self.hasher.hash_one(key);
        self.parts[part_of(hash)].find(hash, |_| true).map(prefetch).is_some()
    }

    #[inline]
    pub(crate) fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        let hash = self.hasher.hash_one(key);
        self.parts[part_of(hash)].find_mut(hash, |(other, _)| other == key).map(|(_, value)| value)
    }

    #[inline]
    pub(crate) fn entry(&mut self, key: &K) -> Entry<'_, (K, V)> {
        let hash = self.hasher.hash_one(key);
        self.parts[part_of(hash)].entry(
            hash,
            |(other, _)| other == key,
            |(other, _)| self.hasher.hash_one(other),
        )
    }

    /// Removes the value of `key` and returns it.
    pub(crate) fn take(&mut self, key: &K) -> Option<V> {
        let hash = self.hasher.hash_one(key);
        let ((_, value), _) =
            self.parts[part_of(hash)].find_entry(hash, |(other, _)| other == key).ok()?.remove();
        Some(value)
    }

    /// Drops the entries of one part that are not `kept`, and frees the room that the part can spare.
    pub(crate) fn retain_in(&mut self, part: usize, mut is_kept: impl FnMut(&K, &mut V) -> bool) {
        let part = &mut self.parts[part];
        part.retain(|(key, value)| is_kept(key, value));
        part.shrink_to(part.len() + part.len() / 8, |(key, _)| self.hasher.hash_one(key));
    }

    pub(crate) fn bytes(&self) -> usize {
        self.parts.iter().map(HashTable::allocation_size).sum()
    }
}

/// A map from each key to its list. A key without postings has no entry.
pub(crate) struct ListMap<K, L> {
    map: PartedMap<K, L>,
    /// The heap bytes of all lists.
    list_bytes: usize,
}

impl<K, L> Default for ListMap<K, L> {
    fn default() -> Self {
        Self { map: PartedMap::default(), list_bytes: 0 }
    }
}

impl<K: Hash + Eq, L: PostingList> ListMap<K, L> {
    #[inline]
    pub(crate) fn get(&self, key: &K) -> Option<&L> {
        self.map.get(key)
    }

    /// See [`PartedMap::prefetch`].
    #[inline]
    pub(crate) fn prefetch(&self, key: &K) -> bool {
        self.map.prefetch(key)
    }

    #[inline]
    pub(crate) fn push(&mut self, key: K, posting: L::Posting) {
        self.list_bytes +=
            self.map.entry(&key).or_insert_with(|| (key, L::default())).into_mut().1.push(posting);
    }

    /// Adds those of the `new` postings whose keys have lists already, and calls `on_unlisted` with each of the others.
    ///
    /// Adding one costs two dependent cache misses: the key's entry, and the end of its list. Those of many are
    /// started together.
    #[inline]
    pub(crate) fn push_listed<N>(
        &mut self,
        new: &[N],
        split: impl Fn(&N) -> (K, L::Posting),
        mut on_unlisted: impl FnMut(&N),
    ) {
        const OVERLAPPED: usize = 64;
        let PartedMap { parts, hasher } = &mut self.map;
        for new in new.chunks(OVERLAPPED) {
            // Each key's part, and a bucket there that is very likely its own.
            let mut places = [(0, usize::MAX); OVERLAPPED];
            for (place, (key, posting)) in places.iter_mut().zip(new.iter().map(&split)) {
                let hash = hasher.hash_one(&key);
                let part = &parts[part_of(hash)];
                *place = (part_of(hash), part.find_bucket_index(hash, |_| true).unwrap_or(usize::MAX));
                part.get_bucket(place.1)
                    .inspect(|&entry| prefetch(entry))
                    .inspect(|(_, list)| list.prefetch_length(&posting));
            }
            for (&(part, bucket), (_, posting)) in places.iter().zip(new.iter().map(&split)) {
                parts[part].get_bucket(bucket).inspect(|(_, list)| list.prefetch_end(&posting));
            }
            for (&(part, bucket), new) in places.iter().zip(new) {
                let ((key, posting), part) = (split(new), &mut parts[part]);
                let entry = match part.get_bucket_mut(bucket) {
                    Some((other, _)) if *other != key => {
                        part.find_mut(hasher.hash_one(&key), |(other, _)| *other == key)
                    }
                    entry => entry,
                };
                match entry {
                    Some((_, list)) => self.list_bytes += list.push(posting),
                    None => on_unlisted(new),
                }
            }
        }
    }

    /// Adds all the `new` postings.
    #[inline]
    pub(crate) fn push_each<N>(&mut self, new: &[N], split: impl Fn(&N) -> (K, L::Posting)) {
        let mut unlisted = Vec::new();
        self.push_listed(new, &split, |new| unlisted.push(split(new)));
        unlisted.into_iter().for_each(|(key, posting)| self.push(key, posting));
    }

    /// Adds `posting` only if `key` has a list already, and returns whether it has.
    #[inline]
    pub(crate) fn push_if_listed(&mut self, key: &K, posting: L::Posting) -> bool {
        self.map.get_mut(key).map(|list| self.list_bytes += list.push(posting)).is_some()
    }

    /// Removes the list of `key` and returns it.
    pub(crate) fn take(&mut self, key: &K) -> Option<L> {
        self.map.take(key).inspect(|list| self.list_bytes -= list.bytes())
    }

    /// Calls `sweep` on each list, and drops the lists that it leaves empty.
    pub(crate) fn retain(&mut self, sweep: impl Fn(&K, &mut L)) {
        (0..PARTS).for_each(|part| self.retain_in(part, &sweep));
    }

    /// Like [`Self::retain`], for one part of the map.
    pub(crate) fn retain_in(&mut self, part: usize, sweep: impl Fn(&K, &mut L)) {
        self.map.retain_in(part, |key, list| {
            self.list_bytes -= list.bytes();
            sweep(key, list);
            self.list_bytes += if list.is_empty() { 0 } else { list.bytes() };
            !list.is_empty()
        });
    }

    pub(crate) fn bytes(&self) -> usize {
        self.list_bytes + self.map.bytes()
    }
}
