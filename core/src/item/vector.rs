//! Fixed-point vectors.
//!
//! Weights are 16-bit integers, scaled so that a vector's length is about [`UNIT`]. A dot product is
//! then an exact 32-bit integer, whatever the order of its sum. That is why vector kernels, bucket
//! scans and the inverted index all give the same score to the last bit.

use bytemuck::{Pod, Zeroable};

use crate::base::scope::ScopeHash;
use crate::kernels::ShortQuery;
use crate::plan::SIGNATURE_HASHES;
use crate::record::Term;

/// The length of an encoded vector, before rounding.
pub(crate) const UNIT: f64 = i16::MAX as f64;

/// The offset with which a [`quantizer`] rounds to the nearest integer.
pub(crate) const NEAREST: f64 = 0.5;

/// The words of a signature that come before its keys, at two bits a hash.
pub(super) const SIGNATURE_WORDS: usize = SIGNATURE_HASHES / 32;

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

/// [Salts](Term::salted) the terms of `features`, and keeps them sorted.
pub(crate) fn salt(features: &mut [Feature], scope: ScopeHash) {
    features
        .iter_mut()
        .for_each(|feature| *feature = Feature::new(feature.term().salted(scope), feature.weight()));
    features.sort_by_key(|feature| feature.term());
}

/// An encoded vector, borrowed.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Vector<'a> {
    /// Sorted by term.
    Sparse(&'a [Feature]),
    /// Padded with zeros to a multiple of [`crate::kernels::DENSE_LANES`].
    Dense(&'a [i16]),
    /// The [signature](super::signature) of a set of terms.
    Signature(&'a [u64]),
}

impl<'a> Vector<'a> {
    /// The terms of a sparse vector. Any other has none.
    pub(crate) fn features(self) -> &'a [Feature] {
        match self {
            Self::Sparse(features) => features,
            _ => &[],
        }
    }

    /// The components of a dense vector. Any other has none.
    pub(crate) fn values(self) -> &'a [i16] {
        match self {
            Self::Dense(values) => values,
            _ => &[],
        }
    }

    pub(crate) fn bytes(self) -> &'a [u8] {
        match self {
            Self::Sparse(features) => bytemuck::cast_slice(features),
            Self::Dense(values) => bytemuck::cast_slice(values),
            Self::Signature(words) => bytemuck::cast_slice(words),
        }
    }

    /// Whether the vector is not zero, and is short enough that a dot product of two such vectors cannot
    /// overflow.
    pub(crate) fn can_be_scored(self) -> bool {
        let squared_length: u64 = match self {
            Self::Sparse(features) => {
                features.iter().map(|feature| u64::from(feature.squared_weight())).sum()
            }
            Self::Dense(values) => values.iter().map(|&value| i64::from(value).pow(2) as u64).sum(),
            Self::Signature(words) => return words.len() > SIGNATURE_WORDS,
        };
        (1..=i32::MAX as u64).contains(&squared_length)
    }

    pub(crate) fn squared_length(self) -> u32 {
        match self {
            Self::Sparse(features) => features.iter().map(|feature| feature.squared_weight()).sum(),
            Self::Dense(values) => values.iter().map(|&value| i32::from(value).pow(2) as u32).sum(),
            Self::Signature(_) => super::OF_SIGNATURE,
        }
    }
}

/// Returns a function that scales one of `weights` to an integer, such that the whole vector has length
/// [`UNIT`].
///
/// The function's second argument is an offset from 0 to 1, which is added to the magnitude before
/// truncation.
pub(crate) fn quantizer<I: Iterator<Item = f32>>(weights: I) -> impl Fn(f32, f64) -> i16 + use<I> {
    let scale = UNIT / weights.map(|weight| f64::from(weight).powi(2)).sum::<f64>().sqrt();
    move |weight, offset| {
        let scaled = f64::from(weight) * scale;
        (scaled + offset.copysign(scaled)) as i16
    }
}

/// Does what a [`quantizer`] does when it rounds to the [`NEAREST`] integer, in loops that the compiler vectorises.
#[inline]
pub(crate) fn quantize_dense(values: &[f32]) -> impl Iterator<Item = i16> {
    /// Adding this to a number rounds it, and leaves the integer in the low bits.
    const ROUNDER: f64 = (3_u64 << 51) as f64;
    /// That rounds a tie to the even integer. This factor moves a tie away from zero first.
    const AWAY: f64 = 1.0 + f64::EPSILON;
    let mut sums = [0.0; 8];
    let mut add = |values: &[f32]| {
        sums.iter_mut().zip(values).for_each(|(sum, &value)| *sum += f64::from(value).powi(2))
    };
    let (chunks, rest) = values.as_chunks::<8>();
    chunks.iter().for_each(|chunk| add(chunk));
    add(rest);
    let scale = UNIT / sums.iter().sum::<f64>().sqrt();
    values.iter().map(move |&value| (f64::from(value) * scale * AWAY + ROUNDER).to_bits() as i16)
}

/// A sparse query, in the form that scores it fastest.
#[derive(Clone)]
pub(crate) enum PreparedQuery<'a> {
    Short(ShortQuery),
    Long(SparseProbe<'a>),
}

impl<'a> PreparedQuery<'a> {
    pub(crate) fn new(features: &'a [Feature]) -> Self {
        ShortQuery::new(bytemuck::cast_slice(features))
            .map_or_else(|| Self::Long(SparseProbe::new(features)), Self::Short)
    }
}

/// Marks an entry of [`SparseProbe::positions`] to which several of the query's terms map.
const COLLISION: u16 = u16::MAX;

/// The entries of [`SparseProbe::positions`] for each query term. About one entry in 500 then has a
/// collision.
const PLACES_PER_TERM: usize = 16;
const MOST_PLACES: usize = 1 << 20;

/// A sparse query, laid out for dot products with many short vectors.
#[derive(Clone)]
pub(crate) struct SparseProbe<'a> {
    features: &'a [Feature],
    /// A hash table from a term's low bits to the index of the only feature that can have that term. An
    /// unused entry holds 0, which is harmless because `dot` compares the terms anyway.
    positions: Vec<u16>,
}

impl<'a> SparseProbe<'a> {
    /// [`Self::overlap`] compares this many members at a time.
    const RUN: usize = 64;

    pub(crate) fn new(features: &'a [Feature]) -> Self {
        let places = (PLACES_PER_TERM * features.len()).next_power_of_two().clamp(256, MOST_PLACES);
        let mut positions = vec![0; places];
        // Go backwards, so that index 0 is written last: an entry of 0 also means "unused".
        for (at, feature) in features.iter().enumerate().rev() {
            let position = &mut positions[feature.term().0 as usize & (places - 1)];
            *position = if *position == 0 { at.try_into().unwrap_or(COLLISION) } else { COLLISION };
        }
        Self { features, positions }
    }

    /// The members that this set shares with the `other`. `None` if there are none, or as soon as it is plain that they are
    /// fewer than `least`.
    pub(crate) fn overlap(&self, other: &[Feature], least: usize) -> Option<i32> {
        let mut spare = other.len().checked_sub(least.max(1))?;
        let mut shared = 0;
        for run in other.chunks(Self::RUN) {
            let of_run = self.dot(run).unwrap_or(0);
            spare = spare.checked_sub(run.len().saturating_sub(of_run as usize))?;
            shared += of_run;
        }
        Some(shared)
    }

    /// The dot product with `other`, or `None` if they share no term. Whether a term is shared is
    /// unpredictable, so the loop does not branch on it.
    #[inline]
    pub(crate) fn dot(&self, other: &[Feature]) -> Option<i32> {
        let (positions, mut sum, mut any_shared) = (&self.positions[..], 0, false);
        for &feature in other {
            let at = match positions[feature.term().0 as usize & (positions.len() - 1)] {
                COLLISION => {
                    self.features.binary_search_by_key(&feature.term(), |own| own.term()).unwrap_or(0)
                }
                at => at.into(),
            };
            let own = self.features.get(at)?;
            let is_shared = own.term() == feature.term();
            sum += i32::from(is_shared) * i32::from(own.weight()) * i32::from(feature.weight());
            any_shared |= is_shared;
        }
        any_shared.then_some(sum)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use rand::{Rng, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::*;

    #[test]
    fn a_dense_vector_is_rounded_as_any_other() {
        let mut rng = ChaCha8Rng::seed_from_u64(0);
        for length in 1..300 {
            // Small whole numbers give ties.
            let whole = (0..length % 9 + 1).map(|_| [-3.0, -1.0, 1.0, 2.0][rng.random_range(0..4)]).collect();
            let any: Vec<f32> = (0..length).map(|_| rng.random_range(-1e20..1e20)).collect();
            for values in [whole, any] {
                let quantize = quantizer(values.iter().copied());
                assert!(
                    quantize_dense(&values).eq(values.iter().map(|&value| quantize(value, NEAREST))),
                    "{values:?}"
                );
            }
        }
    }

    #[test]
    fn a_probe_gives_the_plain_dot_product_however_its_terms_clash() {
        let mut rng = ChaCha8Rng::seed_from_u64(0);
        for (terms, spacing) in [(1, 1), (3, 256), (9, 64), (40, 7), (100_000, 1)] {
            for _ in 0..1 + 300 / terms {
                let mut draw = || -> BTreeMap<_, i16> {
                    (0..terms)
                        .map(|_| (Term(spacing * rng.random_range(0..2 * terms)), rng.random_range(-9..9)))
                        .collect()
                };
                let (a, b) = (draw(), draw());
                let products = a.iter().filter_map(|(term, weight)| Some(i32::from(weight * b.get(term)?)));
                let expected = products.reduce(|sum, product| sum + product);
                let [a, b]: [Vec<_>; 2] = [a, b].map(|weights| {
                    weights.into_iter().map(|(term, weight)| Feature::new(term, weight)).collect()
                });
                assert_eq!(SparseProbe::new(&a).dot(&b), expected, "{terms} terms");
            }
        }
    }
}
