//! Fixed-point vectors.
//!
//! Weights are 16-bit integers, scaled so that a vector's length is about [`UNIT`]. A dot product is
//! then an exact 32-bit integer, whatever the order of its sum. That is why vector kernels, bucket
//! scans and the inverted index all give the same score to the last bit.

use bytemuck::{Pod, Zeroable};

use crate::record::Term;

/// The length of an encoded vector, before rounding.
pub(crate) const UNIT: f64 = i16::MAX as f64;

pub(crate) const NEAREST: f64 = 0.5;

/// One term of a sparse vector: the term in the high 48 bits, its weight in the low 16.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub(crate) struct Feature(u64);

impl Feature {
    pub(crate) fn new(term: Term, weight: i16) -> Self {
        Self(term.0 << 16 | u64::from(weight as u16))
    }

    pub(crate) fn term(self) -> Term {
        Term(self.0 >> 16)
    }

    pub(crate) fn weight(self) -> i16 {
        self.0 as i16
    }

    pub(crate) fn squared_weight(self) -> u32 {
        u32::from(self.weight().unsigned_abs()).pow(2)
    }
}

/// An encoded vector, borrowed.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Vector<'a> {
    /// Sorted by term.
    Sparse(&'a [Feature]),
    /// Padded with zeros to a multiple of [`crate::kernels::DENSE_LANES`].
    Dense(&'a [i16]),
}

impl<'a> Vector<'a> {
    /// A dense vector has none.
    pub(crate) fn features(self) -> &'a [Feature] {
        match self {
            Self::Sparse(features) => features,
            Self::Dense(_) => &[],
        }
    }

    pub(crate) fn bytes(self) -> &'a [u8] {
        match self {
            Self::Sparse(features) => bytemuck::cast_slice(features),
            Self::Dense(values) => bytemuck::cast_slice(values),
        }
    }

    /// Whether it has a direction, and no dot product with its like can overflow.
    pub(crate) fn can_be_scored(self) -> bool {
        let squared_length: u64 = match self {
            Self::Sparse(features) => {
                features.iter().map(|feature| u64::from(feature.squared_weight())).sum()
            }
            Self::Dense(values) => values.iter().map(|&value| i64::from(value).pow(2) as u64).sum(),
        };
        (1..=i32::MAX as u64).contains(&squared_length)
    }

    pub(crate) fn squared_length(self) -> u32 {
        match self {
            Self::Sparse(features) => features.iter().map(|feature| feature.squared_weight()).sum(),
            Self::Dense(values) => values.iter().map(|&value| i32::from(value).pow(2) as u32).sum(),
        }
    }
}

/// Returns the function that takes each of `weights` to its place in a vector of length [`UNIT`].
///
/// Its second argument, from 0 to 1, is added before truncation: [`NEAREST`] rounds.
pub(crate) fn quantizer<I: Iterator<Item = f32>>(weights: I) -> impl Fn(f32, f64) -> i16 + use<I> {
    let scale = UNIT / weights.map(|weight| f64::from(weight).powi(2)).sum::<f64>().sqrt();
    move |weight, offset| {
        let scaled = f64::from(weight) * scale;
        (scaled + offset.copysign(scaled)) as i16
    }
}

const FILTER_WORDS: usize = 64;

/// A sparse query, laid out for dot products with many short vectors.
pub(crate) struct SparseProbe<'a> {
    features: &'a [Feature],
    /// A one-hash Bloom filter, which turns away nearly every term that the query lacks.
    present: [u64; FILTER_WORDS],
}

impl<'a> SparseProbe<'a> {
    pub(crate) fn new(features: &'a [Feature]) -> Self {
        let mut present = [0; FILTER_WORDS];
        for &feature in features {
            let (word, bit) = Self::position(feature);
            present[word] |= bit;
        }
        Self { features, present }
    }

    fn position(feature: Feature) -> (usize, u64) {
        let term = feature.term().0;
        ((term >> 6) as usize % FILTER_WORDS, 1 << (term & 63))
    }

    /// The dot product, or `None` if no term is shared.
    #[inline]
    pub(crate) fn dot(&self, other: &[Feature]) -> Option<i32> {
        let mut sum = None;
        for &feature in other {
            let (word, bit) = Self::position(feature);
            if self.present[word] & bit != 0
                && let Ok(at) = self.features.binary_search_by_key(&feature.term(), |own| own.term())
            {
                *sum.get_or_insert(0) += i32::from(self.features[at].weight()) * i32::from(feature.weight());
            }
        }
        sum
    }
}
