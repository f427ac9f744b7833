//! Which pairs a term search finds at a given *depth*.
//!
//! A query's terms are walked from the rarest, by weight, to the commonest. The common ones have the
//! longest lists and add least to a score, so the walk stops early: the sooner, the better the
//! matches that it already has. To keep that from depending on a shard's matches, it is stated as a
//! test on each pair alone.
//!
//! A pair at cosine c *counts* at depth d if the terms that make up [`FOUND_SHARE`] of c are all
//! walked while the rest of the query still has a squared length of at least c² (1 - d) / d. Closer
//! pairs must be found sooner, so a walk that is long enough for the floor is long enough for all.

use smallvec::SmallVec;

use crate::item::Item;
use crate::score::Metric;
use crate::text::TermWeights;
use crate::vector::Feature;

/// A candidate is read and scored once the terms so far give it this share of the floor.
pub(crate) const FOUND_SHARE: f64 = 0.7;

/// One term of a query.
pub(crate) struct Stride {
    pub(crate) feature: Feature,
    /// The share of the query's squared length that is in this term and those after it.
    rest: f64,
}

pub(crate) struct Walk {
    pub(crate) strides: SmallVec<[Stride; 16]>,
    pub(crate) length: f64,
    metric: Metric,
}

impl Walk {
    pub(crate) fn new(query: &Item, metric: Metric, weights: &TermWeights) -> Self {
        // The order holds on every shard, which one by the lengths of their lists would not.
        let worth =
            |&feature: &Feature| (feature.squared_weight() as f32 * weights.rarity(feature.term()), feature);
        let mut terms: SmallVec<[_; 16]> = query.vector().features().iter().map(worth).collect();
        terms.sort_by(|a, b| b.0.total_cmp(&a.0));
        let squared_length = f64::from(query.squared_length());
        let strides = terms.into_iter().scan(squared_length, |rest, (_, feature)| {
            let stride = Stride { feature, rest: *rest / squared_length };
            *rest -= f64::from(feature.squared_weight());
            Some(stride)
        });
        Self { strides: strides.collect(), length: squared_length.sqrt(), metric }
    }

    /// The least cosine of a pair that is this close. For sets, that is their Dice similarity.
    pub(crate) fn cosine_at(&self, closeness: f64) -> f64 {
        let closeness = closeness.max(0.0);
        if self.metric == Metric::Jaccard { 2.0 * closeness / (1.0 + closeness) } else { closeness }
    }

    /// The least depth at which the term at `position` is walked for pairs that are this close.
    pub(crate) fn depth_of(&self, position: usize, closeness: f64) -> f64 {
        let squared = self.cosine_at(closeness).powi(2);
        if position == 0 || squared == 0.0 { 0.0 } else { squared / (squared + self.strides[position].rest) }
    }

    /// The least depth at which `item` counts.
    pub(crate) fn depth_needed(&self, item: &Item, closeness: f64) -> f64 {
        let features = item.vector().features();
        let mut lacking =
            FOUND_SHARE * self.cosine_at(closeness) * self.length * f64::from(item.squared_length()).sqrt();
        let is_enough = |Stride { feature, .. }: &Stride| {
            let Ok(at) = features.binary_search_by_key(&feature.term(), |own| own.term()) else {
                return false;
            };
            lacking -= (f64::from(feature.weight()) * f64::from(features[at].weight())).abs();
            lacking <= 0.0
        };
        self.strides.iter().position(is_enough).map_or(0.0, |position| self.depth_of(position, closeness))
    }
}
