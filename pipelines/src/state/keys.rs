//! Remembers which ids came with which Kafka keys, so that a tombstone finds its items however the key is
//! serialised.
//!
//! Only a key that is not its record's id is noted. Such a key seldom gets a tombstone, so noting is made
//! cheap: it appends to one of many buckets, and a tombstone scans that bucket.

use std::collections::HashSet;
use std::num::NonZeroU64;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use streamlsh_core::record::Id;

const BUCKETS: usize = 1024;

/// The bytes of an entry before its id: the hash of the key and the length of the id.
const ENTRY_HEAD_BYTES: usize = 10;

/// A map from the hash of a Kafka key to ids, which is stored in checkpoints. A clone shares each bucket
/// until either side changes it.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct KeyIds {
    /// Each bucket is a sequence of entries, the oldest first. An entry is a key's hash in 64 bits and an
    /// id's length in 16, both little-endian, and then the id. There are no buckets until a key is noted.
    buckets: Vec<Arc<ByteBuf>>,
    /// The number of entries that were dropped for lack of memory.
    pub(crate) forgotten: u64,
    /// The buckets' total capacity. `None` until it is first needed.
    #[serde(skip)]
    bytes: Option<usize>,
}

/// Iterates over a bucket, giving each entry's key hash, its id, and all its bytes.
fn entries(mut bucket: &[u8]) -> impl Iterator<Item = (u64, &[u8], &[u8])> {
    std::iter::from_fn(move || {
        let (hash, rest) = bucket.split_first_chunk()?;
        let (length, rest) = rest.split_first_chunk()?;
        let id = rest.get(..usize::from(u16::from_le_bytes(*length)))?;
        Some((u64::from_le_bytes(*hash), id, bucket.split_off(..ENTRY_HEAD_BYTES + id.len())?))
    })
}

impl KeyIds {
    pub(crate) fn is_empty(&self) -> bool {
        self.buckets.is_empty()
    }

    /// The memory that the buckets take.
    pub(crate) fn bytes(&mut self) -> usize {
        *self.bytes.get_or_insert_with(|| self.buckets.iter().map(|bucket| bucket.capacity()).sum())
    }

    /// Applies `change` to the bucket of `key`, and keeps the count of bytes up to date.
    fn change<T>(&mut self, key: NonZeroU64, change: impl FnOnce(&mut Vec<u8>) -> T) -> T {
        self.buckets.resize_with(BUCKETS, Arc::default);
        let total = self.bytes();
        let bucket = &mut self.buckets[(key.get() >> 32) as usize % BUCKETS];
        let before = bucket.capacity();
        let outcome = change(&mut *Arc::make_mut(bucket));
        self.bytes = Some((total + bucket.capacity()).saturating_sub(before));
        outcome
    }

    /// Records that `id` came with `key`. A bucket that outgrows its share of `max_bytes` forgets its oldest
    /// entries.
    pub(crate) fn note(&mut self, key: NonZeroU64, id: &str, max_bytes: usize) {
        let Ok(length) = u16::try_from(id.len()) else { return };
        let size = ENTRY_HEAD_BYTES + id.len();
        let limit = max_bytes / BUCKETS;
        self.forgotten += self.change(key, |bucket| {
            let forgotten = if bucket.len() + size > limit { shrink(bucket, limit / 4 * 3) } else { 0 };
            if bucket.len() + size > bucket.capacity() {
                bucket.reserve_exact(size.max((bucket.len() / 4).min(limit.saturating_sub(bucket.len()))));
            }
            bucket.extend(
                [&key.get().to_le_bytes()[..], &length.to_le_bytes(), id.as_bytes()].into_iter().flatten(),
            );
            forgotten
        });
    }

    /// Removes the ids that came with `key`, and returns them without repeats, the oldest first.
    pub(crate) fn take(&mut self, key: NonZeroU64) -> Vec<Id> {
        if self.is_empty() {
            return Vec::new();
        }
        self.change(key, |bucket| {
            let mut seen = HashSet::new();
            let found = entries(bucket).filter(|&(hash, id, _)| hash == key.get() && seen.insert(id));
            let ids: Vec<_> = found.map(|(_, id, _)| Id::from_utf8_lossy(id)).collect();
            if !ids.is_empty() {
                let others = entries(bucket).filter(|&(hash, ..)| hash != key.get());
                *bucket = others.map(|(.., entry)| entry).collect::<Vec<_>>().concat();
            }
            ids
        })
    }
}

/// Keeps the newest distinct entries that fit in `max_bytes`, and returns the number of distinct entries that
/// were dropped.
fn shrink(bucket: &mut Vec<u8>, max_bytes: usize) -> u64 {
    let mut kept: Vec<_> = entries(bucket).map(|(.., entry)| entry).collect();
    kept.reverse();
    let mut seen = HashSet::new();
    kept.retain(|&entry| seen.insert(entry));
    let mut bytes = 0;
    let fits = |entry: &&&[u8]| {
        bytes += entry.len();
        bytes <= max_bytes
    };
    let count = kept.iter().take_while(fits).count();
    let forgotten = kept.drain(count..).count();
    kept.reverse();
    *bucket = kept.concat();
    forgotten as u64
}

#[cfg(test)]
mod tests {
    use xxhash_rust::xxh3::xxh3_64;

    use super::*;

    fn key(number: u64) -> NonZeroU64 {
        NonZeroU64::MIN | xxh3_64(&number.to_le_bytes())
    }

    #[test]
    fn a_key_gives_each_of_its_ids_once_and_a_snapshot_keeps_them() {
        let mut keys = KeyIds::default();
        for (number, id) in [(1, "a"), (2, "b"), (1, "c"), (1, "a")] {
            keys.note(key(number), id, 1 << 20);
        }
        let mut snapshot = keys.clone();
        assert_eq!([1, 1, 2, 3].map(|number| keys.take(key(number)).join("")), ["ac", "", "b", ""]);
        assert_eq!(snapshot.take(key(1)).join(""), "ac");
    }

    #[test]
    fn the_oldest_keys_go_when_memory_is_full_but_repeats_cost_nothing() {
        let (mut keys, max_bytes) = (KeyIds::default(), 1 << 20);
        for number in 0..200_000 {
            keys.note(key(number % 1000), "again", max_bytes);
        }
        assert_eq!(keys.forgotten, 0);
        for number in 1000..300_000 {
            keys.note(key(number), &number.to_string(), max_bytes);
        }
        assert!(keys.bytes() <= max_bytes && keys.forgotten > 200_000 && keys.take(key(0)).is_empty());
        assert!((290_000..300_000).all(|number| keys.take(key(number)) == [number.to_string()]));
    }
}
