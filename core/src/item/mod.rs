//! An encoded record, as one run of words.

pub(crate) mod centroid;
pub mod decode;
pub(crate) mod encode;
pub(crate) mod hashes;
pub(crate) mod min_hashes;
pub(crate) mod rng;
pub(crate) mod signature;
mod stored;
mod subject;
pub(crate) mod vector;

use std::ops::Deref;

use bytemuck::{Pod, TransparentWrapper, Zeroable, cast_slice, cast_slice_mut};
use smallvec::SmallVec;
use triomphe::Arc;

pub use self::subject::{OriginalItem, Subject};
use self::vector::{Feature, Vector};
use crate::base::bounds::MAX_TERMS;
use crate::base::budget::allocated;
use crate::base::popularity::Popularity;
use crate::base::scope::{self, ScopeHash};
use crate::base::time::Time;
use crate::kernels::{DENSE_LANES, prefetch, prefetch_address};
use crate::plan::Plan;
use crate::record::{Kind, Term};

/// The first two words of an [`Item`].
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct ItemHeader {
    time: i64,
    /// [`OF_SIGNATURE`] for a signature.
    squared_length: u32,
    /// From the top bit down: four flags, the length in bytes of a short id (6 bits), and the length in words
    /// of the vector (22 bits).
    shape: u32,
}

/// An optional word after the vector. Most items have quality 1 and a short id, and so omit it.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Details {
    quality: f32,
    id_bytes: u32,
}

const HEADER_WORDS: usize = size_of::<ItemHeader>() / 8;
const POPULARITY_WORDS: usize = size_of::<Popularity>() / 8;
// The flags in `ItemHeader::shape`. `POPULAR` and `DETAILED` say which optional parts the item has.
const DENSE: u32 = 1 << 31;
const POPULAR: u32 = 1 << 30;
const REPRESENTATIVE: u32 = 1 << 29;
const DETAILED: u32 = 1 << 28;
/// No vector that can be scored has this squared length.
const OF_SIGNATURE: u32 = u32::MAX;
const VECTOR_BITS: u32 = 22;
const LONGEST_VECTOR: usize = (1 << VECTOR_BITS) - 1;
const LONGEST_SHORT_ID: u32 = 63;
const _: () = assert!(MAX_TERMS <= LONGEST_VECTOR && LONGEST_SHORT_ID << VECTOR_BITS < DETAILED);

/// A match shares a longer `meta` with its item. It copies a shorter one, since sharing writes to the item's reference
/// count, in a cache line that other threads are reading.
pub(crate) const LONGEST_COPIED_META: usize = 256;

/// What an item has besides its id and its vector.
#[derive(Clone, Copy)]
pub(crate) struct Attributes<'a> {
    /// [`Time::START`] for an untimed item.
    pub(crate) time: Time,
    pub(crate) quality: f32,
    pub(crate) popularity: Option<Popularity>,
    pub(crate) meta: Option<&'a str>,
}

impl Default for Attributes<'_> {
    fn default() -> Self {
        Self { time: Time::START, quality: 1.0, popularity: None, meta: None }
    }
}

/// An encoded item or query, wherever it is kept. Its words hold, in order: a header, the vector, optional
/// details, optional popularity, the id and optional `meta`, padded with zeros.
///
/// Scoring reads only the front, so a short item costs one or two cache lines.
#[derive(Debug, TransparentWrapper)]
#[repr(transparent)]
pub struct ItemData([u64]);

/// [`ItemData`] in an allocation of its own, which all its clones share.
#[derive(Debug, Clone)]
pub struct Item(Arc<[u64]>);

impl Deref for Item {
    type Target = ItemData;

    #[inline]
    fn deref(&self) -> &ItemData {
        ItemData::wrap_ref(&self.0)
    }
}

impl Item {
    pub(crate) fn new(id: &str, attributes: Attributes<'_>, vector: Vector<'_>) -> Self {
        Self::with_flags(id, attributes, vector, if attributes.popularity.is_some() { POPULAR } else { 0 })
    }

    fn with_flags(id: &str, attributes: Attributes<'_>, vector: Vector<'_>, flags: u32) -> Self {
        let Attributes { time, quality, popularity, meta } = attributes;
        let vector_bytes = vector.bytes();
        let dense_flag = if let Vector::Sparse(_) = vector { 0 } else { DENSE };
        let id_bytes = id.len() as u32;
        let details =
            (quality != 1.0 || id_bytes > LONGEST_SHORT_ID).then_some(Details { quality, id_bytes });
        let id_shape = if details.is_some() { DETAILED } else { id_bytes << VECTOR_BITS };
        let header = ItemHeader {
            time: time.nanos(),
            squared_length: vector.squared_length(),
            shape: dense_flag | flags | id_shape | (vector_bytes.len() / 8) as u32,
        };
        let parts = [
            bytemuck::bytes_of(&header),
            vector_bytes,
            cast_slice(details.as_slice()),
            cast_slice(popularity.as_slice()),
            id.as_bytes(),
            meta.unwrap_or("").as_bytes(),
        ];
        let size: usize = parts.iter().map(|part| part.len()).sum();
        // Fill a buffer and then copy it, because writing into an `Arc` costs a locked instruction.
        let mut words: SmallVec<[u64; 64]> = SmallVec::from_elem(0, size.div_ceil(8));
        let mut rest: &mut [u8] = cast_slice_mut(&mut words);
        for part in parts {
            let (place, after) = rest.split_at_mut(part.len());
            place.copy_from_slice(part);
            rest = after;
        }
        Self(words[..].into())
    }

    /// The heap memory that the item takes, with its reference count.
    pub(crate) fn bytes(&self) -> usize {
        allocated(size_of::<usize>() + size_of_val(&self.0[..]))
    }

    /// The reference count: the number of clones that share this allocation.
    pub(crate) fn holders(&self) -> usize {
        Arc::count(&self.0)
    }

    /// Starts loading the reference count, which comes just before the item's words.
    #[inline]
    pub(crate) fn prefetch_count(&self) {
        prefetch_address(self.0.heap_ptr());
    }
}

impl ItemData {
    /// The item whose [`Self::words`] these are.
    #[inline]
    pub(crate) fn of_words(words: &[u64]) -> &Self {
        Self::wrap_ref(words)
    }

    pub(crate) fn words(&self) -> &[u64] {
        &self.0
    }

    /// A copy of the item.
    pub(crate) fn to_item(&self) -> Item {
        Item(self.0.into())
    }

    /// The representative of the items that are identical to this one. It is indexed in their place, and is never a
    /// match itself.
    pub(crate) fn representative(&self) -> Item {
        Item::with_flags(
            &self.name()[..self.scope().len()],
            Attributes::default(),
            self.vector(),
            REPRESENTATIVE,
        )
    }

    /// An item with this one's id and these `attributes`, and the least vector that can be stored.
    pub(crate) fn without_content(&self, attributes: Attributes<'_>) -> Item {
        Item::new(self.name(), attributes, Vector::Sparse(&[Feature::new(Term(0), 1)]))
    }

    #[inline]
    fn header(&self) -> &ItemHeader {
        bytemuck::cast_ref::<[u64; HEADER_WORDS], _>(self.0.first_chunk().expect("every item has a header"))
    }

    /// The index of the first word after the vector.
    #[inline]
    fn vector_end(&self) -> usize {
        HEADER_WORDS + (self.header().shape as usize & LONGEST_VECTOR)
    }

    #[inline]
    fn has(&self, flag: u32) -> bool {
        self.header().shape & flag != 0
    }

    /// The item's details, or their defaults if it omits them, and the words that come after them.
    #[inline]
    fn details(&self) -> (Details, &[u64]) {
        let id_bytes = self.header().shape >> VECTOR_BITS & LONGEST_SHORT_ID;
        match &self.0[self.vector_end()..] {
            [details, rest @ ..] if self.has(DETAILED) => (bytemuck::cast(*details), rest),
            rest => (Details { quality: 1.0, id_bytes }, rest),
        }
    }

    /// The bytes of the id, and those of `meta` with its padding.
    #[inline]
    fn id_and_meta(&self) -> (&[u8], &[u8]) {
        let (details, rest) = self.details();
        let start = if self.has(POPULAR) { POPULARITY_WORDS } else { 0 };
        cast_slice(&rest[start..]).split_at(details.id_bytes as usize)
    }

    pub(crate) fn is_representative(&self) -> bool {
        self.has(REPRESENTATIVE)
    }

    pub(crate) fn popularity(&self) -> Option<Popularity> {
        self.has(POPULAR).then(|| cast_slice(&self.details().1[..POPULARITY_WORDS])[0])
    }

    /// [`Time::START`] for an untimed item.
    #[inline]
    pub fn time(&self) -> Time {
        Time::from_nanos(self.header().time)
    }

    /// From 0 to 1.
    pub fn quality(&self) -> f32 {
        self.details().0.quality
    }

    #[inline]
    pub(crate) fn squared_length(&self) -> u32 {
        self.header().squared_length
    }

    #[inline]
    pub(crate) fn vector(&self) -> Vector<'_> {
        let words = &self.0[HEADER_WORDS..self.vector_end()];
        match self.squared_length() {
            _ if !self.has(DENSE) => Vector::Sparse(cast_slice(words)),
            OF_SIGNATURE => Vector::Signature(words),
            _ => Vector::Dense(cast_slice(words)),
        }
    }

    /// The id in UTF-8, whose byte order is the order of the text.
    #[inline]
    pub fn id(&self) -> &[u8] {
        self.id_and_meta().0
    }

    /// The id as a string.
    pub fn name(&self) -> &str {
        str::from_utf8(self.id()).unwrap_or_default()
    }

    /// The [prefix](scope::prefix) of the id.
    #[inline]
    pub(crate) fn scope(&self) -> &[u8] {
        scope::prefix(self.id())
    }

    /// Whether both are of one scope, or of none.
    #[inline]
    pub(crate) fn shares_scope(&self, other: &Self) -> bool {
        // Even empty slices are compared by a call of `memcmp`.
        match (self.scope(), other.scope()) {
            ([], []) => true,
            (own, other) => own == other,
        }
    }

    #[inline]
    pub(crate) fn scope_hash(&self) -> ScopeHash {
        ScopeHash::of(self.id())
    }

    pub(crate) fn attributes(&self) -> Attributes<'_> {
        Attributes {
            time: self.time(),
            quality: self.quality(),
            popularity: self.popularity(),
            meta: self.meta(),
        }
    }

    /// Whether an index with this `plan` could have encoded the vector.
    pub(crate) fn is_of(&self, plan: &Plan) -> bool {
        match (self.vector(), plan.kind) {
            (Vector::Dense(values), Kind::Dense(dimension)) => {
                Some(values.len()) == dimension.checked_next_multiple_of(DENSE_LANES)
            }
            (Vector::Dense(_), _) | (_, Kind::Dense(_)) => false,
            (Vector::Sparse(_), _) => plan.keeps_content(),
            (Vector::Signature(words), _) => {
                !plan.keeps_content() && words.len() == signature::words_for(plan.tables)
            }
        }
    }

    /// The `meta`, as a JSON object.
    pub fn meta(&self) -> Option<&str> {
        // JSON never holds a raw zero byte, so those at the end are padding.
        let (_, padded) = self.id_and_meta();
        if padded.first().is_none_or(|&byte| byte == 0) {
            return None;
        }
        Some(str::from_utf8(padded).ok()?.trim_end_matches('\0'))
    }

    /// The length of `meta`, which this finds without reading it all.
    pub fn meta_bytes(&self) -> usize {
        let (_, padded) = self.id_and_meta();
        padded.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)
    }

    /// Whether matches share the item's allocation for its `meta`.
    #[inline]
    pub(crate) fn has_long_meta(&self) -> bool {
        size_of_val(&self.0) > LONGEST_COPIED_META && self.meta_bytes() > LONGEST_COPIED_META
    }

    /// Starts loading the item's first cache line and its last, which are all that a short item has.
    #[inline]
    pub(crate) fn prefetch_ends(&self) {
        let words = self.0.as_ptr_range();
        prefetch_address(words.start);
        prefetch_address(words.end.wrapping_sub(1));
    }

    /// Starts loading the first cache lines between those. The hardware prefetcher takes care of the rest of a long
    /// vector.
    #[inline]
    pub(crate) fn prefetch_middle(&self) {
        const WORDS_PER_LINE: usize = 8;
        const LINES: usize = 9;
        if self.0.len() > 2 * WORDS_PER_LINE {
            self.0.iter().step_by(WORDS_PER_LINE).take(LINES).skip(1).for_each(prefetch);
        } else {
            prefetch_address(self.0.as_ptr().wrapping_add(self.0.len() / 2));
        }
    }

    #[inline]
    pub(crate) fn prefetch(&self) {
        self.prefetch_ends();
        self.prefetch_middle();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_item_gives_back_each_part_whichever_others_it_has() {
        let (vector, time) = (Vector::Dense(&[7; DENSE_LANES]), Time::from_nanos(5));
        let popular = Some(bytemuck::cast([3_u64; POPULARITY_WORDS]));
        for id in [0, 8, 63, 64, 70_000].map(|bytes| "i".repeat(bytes)) {
            for parts in 0..8 {
                let (quality, popularity, meta) = (
                    [1.0, 0.5][parts & 1],
                    popular.filter(|_| parts & 2 != 0),
                    (parts & 4 != 0).then_some("{}"),
                );
                let item = Item::new(&id, Attributes { time, quality, popularity, meta }, vector);
                assert_eq!((item.name(), item.vector(), item.time()), (&*id, vector, time));
                assert_eq!((item.quality(), item.popularity(), item.meta()), (quality, popularity, meta));
            }
        }
    }
}
