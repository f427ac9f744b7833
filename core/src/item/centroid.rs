//! The running mean of a group's vectors.

use itertools::{EitherOrBoth, Itertools};
use serde::{Deserialize, Serialize};

use super::vector::{UNIT, Vector};
use crate::base::budget::allocated;
use crate::base::score::Metric;
use crate::kernels::DENSE_LANES;
use crate::record::{Kind, Term};

/// A sparse centroid keeps at least this many terms, or as many as its members have. It is cut back to those once it
/// has twice as many, which gives a new term time to gain weight.
const LEAST_KEPT_TERMS: usize = 32;

/// A new member has at least this share of the mean, so that rounding never loses it.
const LEAST_SHARE: f32 = 1.0 / 65_536.0;

/// The mean of some unit vectors, or of some sets, in which a term then weighs the share of them that have it. Every
/// sum is taken in a fixed order, so it has the same bits on any processor.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Centroid {
    /// The heaviest terms of a sparse mean, sorted. A dense one has none.
    terms: Vec<Term>,
    /// The weight of each term, or the components.
    weights: Vec<f32>,
    /// The mean number of terms that the members have.
    mean_terms: f32,
    squared_length: f32,
}

/// What turns the weights of an encoded vector into those of a unit vector, or of a set.
fn scale(metric: Metric) -> f32 {
    if metric.is_of_sets() { 1.0 } else { 1.0 / UNIT as f32 }
}

impl Centroid {
    /// The mean of one `vector`.
    pub(crate) fn of(vector: Vector<'_>, metric: Metric) -> Self {
        let mut centroid = Self::default();
        centroid.add(vector, 1.0, metric);
        centroid
    }

    /// Moves the mean towards `vector`, which gets this `share` of it.
    pub(crate) fn add(&mut self, vector: Vector<'_>, share: f32, metric: Metric) {
        let share = share.max(LEAST_SHARE);
        let (kept, added) = (1.0 - share, share * scale(metric));
        match vector {
            Vector::Dense(values) => {
                self.weights.resize(values.len(), 0.0);
                for (weight, &value) in self.weights.iter_mut().zip(values) {
                    *weight = kept * *weight + added * f32::from(value);
                }
            }
            Vector::Sparse(features) => {
                let old = self.terms.iter().zip(&self.weights).map(|(&term, weight)| (term, kept * weight));
                let new =
                    features.iter().map(|feature| (feature.term(), added * f32::from(feature.weight())));
                let joined = old.merge_join_by(new, |a, b| a.0.cmp(&b.0));
                let mut all: Vec<_> =
                    joined.map(|both| EitherOrBoth::reduce(both, |a, b| (a.0, a.1 + b.1))).collect();
                self.mean_terms = kept * self.mean_terms + share * features.len() as f32;
                let wanted = LEAST_KEPT_TERMS.max(self.mean_terms.ceil() as usize);
                if all.len() > 2 * wanted {
                    all.select_nth_unstable_by(wanted, heavier_first);
                    all.truncate(wanted);
                    all.sort_unstable_by_key(|&(term, _)| term);
                }
                (self.terms, self.weights) = all.into_iter().unzip();
            }
            // Signatures have no mean.
            Vector::Signature(_) => {}
        }
        self.squared_length = self.weights.iter().map(|weight| weight * weight).sum();
    }

    fn weight(&self, term: Term) -> Option<f32> {
        self.terms.binary_search(&term).ok().map(|at| self.weights[at])
    }

    pub(crate) fn has(&self, term: Term) -> bool {
        self.weight(term).is_some()
    }

    /// The closeness of `vector` to the mean. That of two sets is their own, and in general their weighted one.
    pub(crate) fn closeness(&self, vector: Vector<'_>, squared_length: u32, metric: Metric) -> f64 {
        let dot: f32 = match vector {
            Vector::Sparse(features) => features
                .iter()
                .filter_map(|feature| Some(self.weight(feature.term())? * f32::from(feature.weight())))
                .sum(),
            Vector::Dense(values) => {
                // Separate sums let the compiler use vector instructions without changing the order of any.
                let mut sums = [0.0; DENSE_LANES];
                let chunks =
                    self.weights.as_chunks::<DENSE_LANES>().0.iter().zip(values.as_chunks::<DENSE_LANES>().0);
                for (weights, values) in chunks {
                    (0..DENSE_LANES).for_each(|lane| sums[lane] += weights[lane] * f32::from(values[lane]));
                }
                sums.iter().sum()
            }
            Vector::Signature(_) => 0.0,
        };
        let own = if metric.is_of_sets() { self.mean_terms } else { self.squared_length };
        // Opposite members can cancel out.
        if own > 0.0 { metric.closeness_of(dot.into(), (squared_length.into(), own.into())) } else { 0.0 }
    }

    /// The terms, heaviest first.
    pub(crate) fn heaviest_terms(&self) -> impl Iterator<Item = Term> {
        let all = self.terms.iter().copied().zip(self.weights.iter().copied());
        all.sorted_by(heavier_first).map(|(term, _)| term)
    }

    /// Whether this could be the mean of content of this `kind`. It checks what was read from a checkpoint.
    pub(crate) fn fits(&self, kind: Kind) -> bool {
        let length = match kind {
            Kind::Dense(dimension) if self.terms.is_empty() => dimension.next_multiple_of(DENSE_LANES),
            _ => self.terms.len(),
        };
        let mut numbers = self.weights.iter().chain([&self.mean_terms, &self.squared_length]);
        self.weights.len() == length && self.terms.is_sorted() && numbers.all(|number| number.abs() < 1e9)
    }

    pub(crate) fn bytes(&self) -> usize {
        allocated(size_of_val(&self.terms[..])) + allocated(size_of_val(&self.weights[..]))
    }
}

fn heavier_first(a: &(Term, f32), b: &(Term, f32)) -> std::cmp::Ordering {
    b.1.abs().total_cmp(&a.1.abs()).then(a.0.cmp(&b.0))
}
