//! The caches of an [`Analyzer`](super::Analyzer). Most words repeat, and stemming one costs several times as
//! much as all other steps.

use std::ops::RangeInclusive;

use crate::base::hash::GOLDEN_RATIO;
use crate::kernels::prefetch;
use crate::record::Term;

/// The least and the most sets in a cache, which then takes 32 KiB to 2 MiB.
const SETS: RangeInclusive<usize> = 1 << 9..=1 << 15;

/// A term and its weight. A weight of zero stands for no term, as of a stop word.
pub(super) type Analyzed = (Term, f32);

pub(super) const NO_TERM: Analyzed = (Term(0), 0.0);

/// One set of a cache, with the newest entry first. It fills one cache line.
#[derive(Clone, Copy)]
#[repr(align(64))]
struct CacheSet<K, const WAYS: usize> {
    keys: [K; WAYS],
    terms: [Term; WAYS],
    weights: [f32; WAYS],
}

/// What is looked up in a [`Cache`]. The default value is never looked up.
pub(super) trait CacheKey: Copy + Default + PartialEq {
    fn hash(self) -> usize;
}

/// The hash of a word.
impl CacheKey for u64 {
    #[inline]
    fn hash(self) -> usize {
        self as usize
    }
}

/// The key of a chunk.
impl CacheKey for [u64; 2] {
    #[inline]
    fn hash(self) -> usize {
        let product = u128::from(self[0] ^ GOLDEN_RATIO) * u128::from(self[1] ^ GOLDEN_RATIO.rotate_left(32));
        (product as u64 ^ (product >> 64) as u64) as usize
    }
}

/// A set-associative cache of analysed words or chunks.
pub(super) struct Cache<K, const WAYS: usize> {
    /// Empty until [`Self::allocate`], and then of `length`, which is a power of two.
    sets: Vec<CacheSet<K, WAYS>>,
    length: usize,
}

pub(super) type WordCache = Cache<u64, 3>;

/// It holds only the chunks that have at most one term.
pub(super) type ChunkCache = Cache<[u64; 2], 2>;

const _: () = assert!(size_of::<CacheSet<u64, 3>>() == 64 && size_of::<CacheSet<[u64; 2], 2>>() == 64);

impl<K: CacheKey, const WAYS: usize> Cache<K, WAYS> {
    /// A cache that will take up to about this many `bytes`.
    pub(super) fn new(bytes: usize) -> Self {
        let length = (bytes / size_of::<CacheSet<K, WAYS>>()).clamp(*SETS.start(), *SETS.end());
        Self { sets: Vec::new(), length: 1 << length.ilog2() }
    }

    /// It must be called before any lookup. A run without text never takes the memory.
    #[inline]
    pub(super) fn allocate(&mut self) {
        if self.sets.is_empty() {
            let empty = CacheSet { keys: [K::default(); WAYS], terms: [Term(0); WAYS], weights: [0.0; WAYS] };
            self.sets = vec![empty; self.length];
        }
    }

    #[inline]
    fn position(&self, key: K) -> usize {
        key.hash() & (self.sets.len() - 1)
    }

    #[inline]
    pub(super) fn prefetch(&self, key: K) {
        prefetch(&self.sets[self.position(key)]);
    }

    /// Which way has the key is unpredictable, so this does not branch on it.
    #[inline]
    pub(super) fn get(&self, key: K) -> Option<Analyzed> {
        let set = &self.sets[self.position(key)];
        let way = (1..WAYS).map(|way| way * usize::from(set.keys[way] == key)).sum::<usize>() % WAYS;
        (set.keys[way] == key).then_some((set.terms[way], set.weights[way]))
    }

    /// Adds a `key` that is not there.
    pub(super) fn insert(&mut self, key: K, (term, weight): Analyzed) {
        fn put_first<T: Copy, const WAYS: usize>(ways: &mut [T; WAYS], value: T) {
            *ways = std::array::from_fn(|way| way.checked_sub(1).map_or(value, |newer| ways[newer]));
        }
        let position = self.position(key);
        let set = &mut self.sets[position];
        put_first(&mut set.keys, key);
        put_first(&mut set.terms, term);
        put_first(&mut set.weights, weight);
    }
}
