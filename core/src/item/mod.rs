//! An encoded record in one allocation, shared by all the threads that hold it.

mod stored;

use std::sync::Arc;

use bytemuck::{Pod, Zeroable, cast_slice, cast_slice_mut};
use smallvec::SmallVec;

use crate::budget::allocated;
use crate::hash;
use crate::kernels::DENSE_LANES;
use crate::popularity::Popularity;
use crate::record::Kind;
use crate::time::Time;
use crate::vector::Vector;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Header {
    time: i64,
    quality: f32,
    squared_length: u32,
    /// The vector's size in words, beneath the flags below.
    vector: u32,
    id_bytes: u32,
}

const HEADER_WORDS: usize = size_of::<Header>() / 8;
const POPULARITY_WORDS: usize = size_of::<Popularity>() / 8;
const DENSE: u32 = 1 << 31;
const POPULAR: u32 = 1 << 30;
const STAND_IN: u32 = 1 << 29;
const FLAGS: u32 = DENSE | POPULAR | STAND_IN;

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

/// A header, a vector, any popularity, an id and any `meta`, padded with zeros to whole words.
///
/// Scoring reads only the front, so a short item costs one or two cache lines.
#[derive(Debug, Clone)]
pub struct Item(Arc<[u64]>);

impl Item {
    pub(crate) fn new(id: &str, attributes: Attributes<'_>, vector: Vector<'_>) -> Self {
        Self::with_flags(id, attributes, vector, if attributes.popularity.is_some() { POPULAR } else { 0 })
    }

    /// An item that stands for a group of identical ones, and is never a match itself.
    pub(crate) fn stand_in(vector: Vector<'_>) -> Self {
        Self::with_flags("", Attributes::default(), vector, STAND_IN)
    }

    fn with_flags(id: &str, attributes: Attributes<'_>, vector: Vector<'_>, flags: u32) -> Self {
        let Attributes { time, quality, popularity, meta } = attributes;
        let (vector_bytes, flag) = (vector.bytes(), if let Vector::Dense(_) = vector { DENSE } else { 0 });
        let header = Header {
            time: time.nanos(),
            quality,
            squared_length: vector.squared_length(),
            vector: (vector_bytes.len() / 8) as u32 | flag | flags,
            id_bytes: id.len() as u32,
        };
        let parts = [
            bytemuck::bytes_of(&header),
            vector_bytes,
            cast_slice(popularity.as_slice()),
            id.as_bytes(),
            meta.unwrap_or("").as_bytes(),
        ];
        let size: usize = parts.iter().map(|part| part.len()).sum();
        // Filled apart and then copied: writing into an `Arc` costs a locked instruction.
        let mut words: SmallVec<[u64; 64]> = SmallVec::from_elem(0, size.div_ceil(8));
        let mut rest: &mut [u8] = cast_slice_mut(&mut words);
        for part in parts {
            let (place, after) = rest.split_at_mut(part.len());
            place.copy_from_slice(part);
            rest = after;
        }
        Self(words[..].into())
    }

    #[inline]
    fn header(&self) -> &Header {
        &cast_slice(&self.0[..HEADER_WORDS])[0]
    }

    #[inline]
    fn vector_end(&self) -> usize {
        HEADER_WORDS + (self.header().vector & !FLAGS) as usize
    }

    fn id_and_meta(&self) -> (&[u8], &[u8]) {
        let start =
            self.vector_end() + if self.header().vector & POPULAR == 0 { 0 } else { POPULARITY_WORDS };
        cast_slice(&self.0[start..]).split_at(self.header().id_bytes as usize)
    }

    pub(crate) fn is_stand_in(&self) -> bool {
        self.header().vector & STAND_IN != 0
    }

    pub(crate) fn popularity(&self) -> Option<Popularity> {
        (self.header().vector & POPULAR != 0)
            .then(|| cast_slice(&self.0[self.vector_end()..][..POPULARITY_WORDS])[0])
    }

    pub(crate) fn content_hash(&self) -> u64 {
        hash::of_text(self.vector().bytes())
    }

    /// [`Time::START`] for an untimed item.
    pub(crate) fn time(&self) -> Time {
        Time::from_nanos(self.header().time)
    }

    pub(crate) fn quality(&self) -> f32 {
        self.header().quality
    }

    #[inline]
    pub(crate) fn squared_length(&self) -> u32 {
        self.header().squared_length
    }

    #[inline]
    pub(crate) fn vector(&self) -> Vector<'_> {
        let words = &self.0[HEADER_WORDS..self.vector_end()];
        match self.header().vector & DENSE {
            0 => Vector::Sparse(cast_slice(words)),
            _ => Vector::Dense(cast_slice(words)),
        }
    }

    /// The id in UTF-8, whose byte order is the order of the text.
    pub(crate) fn id(&self) -> &[u8] {
        self.id_and_meta().0
    }

    pub(crate) fn name(&self) -> &str {
        str::from_utf8(self.id()).unwrap_or_default()
    }

    pub(crate) fn attributes(&self) -> Attributes<'_> {
        Attributes {
            time: self.time(),
            quality: self.quality(),
            popularity: self.popularity(),
            meta: self.meta(),
        }
    }

    /// Whether content of this kind can have given its vector.
    pub(crate) fn is_of(&self, kind: Kind) -> bool {
        match (self.vector(), kind) {
            (Vector::Dense(values), Kind::Dense(dimension)) => {
                Some(values.len()) == dimension.checked_next_multiple_of(DENSE_LANES)
            }
            (Vector::Dense(_), _) | (_, Kind::Dense(_)) => false,
            _ => true,
        }
    }

    pub(crate) fn meta(&self) -> Option<&str> {
        // JSON never holds a raw zero byte, so those at the end are padding.
        let meta = str::from_utf8(self.id_and_meta().1).ok()?.trim_end_matches('\0');
        (!meta.is_empty()).then_some(meta)
    }

    /// Its memory.
    pub(crate) fn bytes(&self) -> usize {
        allocated(2 * size_of::<usize>() + size_of_val(&self.0[..]))
    }

    /// How many hold this very allocation.
    pub(crate) fn holders(&self) -> usize {
        Arc::strong_count(&self.0)
    }

    /// The whole allocation, for prefetching.
    #[inline]
    pub(crate) fn words(&self) -> &[u64] {
        &self.0
    }
}
