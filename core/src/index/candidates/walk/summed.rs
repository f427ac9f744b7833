//! The walk for long items. It takes a query's terms in order of squared weight times rarity, until they make
//! up the depth's share of the query's squared length. A pair counts if those terms contribute enough of its
//! cosine.

use smallvec::SmallVec;

use crate::base::score::Metric;
use crate::item::ItemData;
use crate::item::vector::Feature;
use crate::text::TermWeights;

/// The terms left out may contribute a share of a pair's cosine of up to this many times their length in the
/// unit query.
const LEEWAY: f64 = 1.5;

/// The least share of the cosine to require of the walked terms. Below it, scoring the further candidates
/// costs more than skipping lists saves.
const LEAST_SHARE: f64 = 0.55;

/// The terms that one query walks, and the test of whether a pair counts.
pub(crate) struct Walk {
    /// The terms whose lists are read, in that order.
    pub(crate) terms: SmallVec<[Feature; 16]>,
    /// The length of the whole query vector.
    length: f64,
    /// The share of a pair's cosine that the walked terms must contribute.
    share: f64,
    metric: Metric,
}

impl Walk {
    pub(crate) fn new(query: &ItemData, depth: f64, metric: Metric, weights: &TermWeights) -> Self {
        let depth = super::depth_for(query, depth, weights);
        // Fitted rarities give the same order on every shard. The lengths of a shard's own lists would not.
        let worth =
            |&feature: &Feature| (feature.squared_weight() as f32 * weights.rarity(feature.term()), feature);
        let mut by_worth: SmallVec<[_; 16]> = query.vector().features().iter().map(worth).collect();
        by_worth.sort_by(|a, b| b.0.total_cmp(&a.0));
        let (whole, mut walked) = (f64::from(query.squared_length()), 0.0);
        let is_walked = |feature: &Feature| {
            let is_needed = depth >= 1.0 || walked < depth * whole;
            walked += if is_needed { feature.squared_weight().into() } else { 0.0 };
            is_needed
        };
        let terms = by_worth.into_iter().map(|(_, feature)| feature).take_while(is_walked).collect();
        let rest = 1.0 - walked / whole;
        // The last bound lets an identical item count at any depth.
        let share = (1.0 - LEEWAY * rest.sqrt()).max(LEAST_SHARE).min(1.0 - 1.01 * rest);
        Self { terms, length: whole.sqrt(), share, metric }
    }

    /// The least that the walked terms contribute to the cosine of a pair that counts and is this close.
    pub(crate) fn least_part(&self, closeness: f64) -> f64 {
        self.share * self.metric.least_cosine(closeness.max(0.0))
    }

    /// Whether every term is walked, which makes the search exact.
    pub(crate) fn is_whole(&self) -> bool {
        self.share >= 1.0
    }

    /// Whether the search finds `item`, which has this `closeness` to the query.
    pub(crate) fn counts(&self, item: &ItemData, closeness: f64) -> bool {
        let features = item.vector().features();
        let part = |walked: &Feature| {
            let at = features.binary_search_by_key(&walked.term(), |own| own.term()).ok()?;
            Some((f64::from(walked.weight()) * f64::from(features[at].weight())).abs())
        };
        let least = || self.least_part(closeness) * self.length * f64::from(item.squared_length()).sqrt();
        self.is_whole()
            || self.terms.iter().filter_map(part).reduce(|a, b| a + b).is_some_and(|sum| sum >= least())
    }
}
