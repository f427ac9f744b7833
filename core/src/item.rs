//! An encoded record in one allocation, shared by all the threads that hold it.

use std::sync::Arc;

use bytemuck::{Pod, Zeroable, cast_slice, cast_slice_mut};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::time::Time;
use crate::vector::Vector;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Header {
    time: i64,
    quality: f32,
    squared_length: u32,
    /// The vector's size in words, with [`DENSE`] set for a dense one.
    vector: u32,
    id_bytes: u32,
}

const HEADER_WORDS: usize = size_of::<Header>() / 8;
const DENSE: u32 = 1 << 31;

/// A header, a vector, an id and any `meta`, in that order and padded with zeros to whole words.
///
/// Scoring reads only the front, so a short item costs one or two cache lines.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Item(Arc<[u64]>);

impl Item {
    pub(crate) fn new(id: &str, time: Time, quality: f32, meta: Option<&str>, vector: Vector<'_>) -> Self {
        let (vector_bytes, flag): (&[u8], _) = match vector {
            Vector::Sparse(features) => (cast_slice(features), 0),
            Vector::Dense(values) => (cast_slice(values), DENSE),
        };
        let header = Header {
            time: time.nanos(),
            quality,
            squared_length: vector.squared_length(),
            vector: (vector_bytes.len() / 8) as u32 | flag,
            id_bytes: id.len() as u32,
        };
        let parts = [bytemuck::bytes_of(&header), vector_bytes, id.as_bytes(), meta.unwrap_or("").as_bytes()];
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
        HEADER_WORDS + (self.header().vector & !DENSE) as usize
    }

    fn id_and_meta(&self) -> (&[u8], &[u8]) {
        cast_slice(&self.0[self.vector_end()..]).split_at(self.header().id_bytes as usize)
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

    pub(crate) fn meta(&self) -> Option<&str> {
        // JSON never holds a raw zero byte, so those at the end are padding.
        let meta = str::from_utf8(self.id_and_meta().1).ok()?.trim_end_matches('\0');
        (!meta.is_empty()).then_some(meta)
    }

    /// The whole allocation, for prefetching.
    #[inline]
    pub(crate) fn words(&self) -> &[u64] {
        &self.0
    }
}
