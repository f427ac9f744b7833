//! The walk for short items: prefix filtering (Chaudhuri, Ganti and Kaushik; Bayardo, Ma and Srikant).
//!
//! All items sort their terms in the same order, rarest first. A vector's *rest* at a term is the length of
//! the unit vector from that term on. Everything that a pair shares lies at or after its first shared term,
//! so a close pair has long rests there. It therefore meets early in both orders, where lists are short.
//! Below a depth of 1, a pair counts only if the query's rest is longer than the pair's closeness alone
//! implies.

use crate::base::score::Metric;
use crate::base::sort;
use crate::item::ItemData;
use crate::item::vector::Feature;
use crate::record::Term;
use crate::text::TermWeights;

/// A margin that exceeds the rounding error of sums in `f32`.
pub(crate) const ROUNDING: f32 = 1e-5;

/// No depth requires a longer rest than this. Close pairs are then always found, and in a large index the
/// best matches are close pairs.
const LONGEST_ASKED_REST: f32 = 0.6;

/// A term of a unit vector.
#[derive(Clone, Copy)]
pub(crate) struct OrderedTerm {
    pub(crate) term: Term,
    pub(crate) rarity: f32,
    /// The rarity that was fitted, from which `rarity` may have been revised.
    pub(crate) fitted_rarity: f32,
    /// The term's weight, without its sign.
    pub(crate) weight: f32,
    /// The Euclidean norm of this term and all commoner ones, with the vector scaled to norm 1.
    pub(crate) rest: f32,
}

/// A vector's terms, from the rarest.
#[derive(Default)]
pub(crate) struct TermOrder {
    pub(crate) terms: Vec<OrderedTerm>,
    /// The vector from which `terms` was made.
    features: Vec<Feature>,
    /// Room to sort in, for each term's rarities and its position in `features`.
    unordered: Vec<([f32; 2], u32)>,
}

impl TermOrder {
    pub(crate) fn of(item: &ItemData, weights: &TermWeights) -> Self {
        let mut order = Self::default();
        order.make(item, |term| [weights.rarity(term); 2]);
        order
    }

    /// Sets this to the order of `item`. That is free if it is that order already, as for a repeat. `rarities`
    /// gives a term's rarity, and then its fitted one.
    pub(crate) fn make(&mut self, item: &ItemData, rarities: impl Fn(Term) -> [f32; 2]) {
        let features = item.vector().features();
        if self.features == features {
            return;
        }
        features.clone_into(&mut self.features);
        let scale = 1.0 / (item.squared_length() as f32).sqrt();
        let commonest_first = &mut self.unordered;
        commonest_first.clear();
        commonest_first.extend((0..).zip(features).map(|(at, feature)| (rarities(feature.term()), at)));
        // Features are sorted by term, so a stable sort breaks ties the same way in every item. Rarities are
        // positive floats, which sort as their bits do.
        sort::by_network(commonest_first, |([rarity, _], _)| rarity.to_bits().into());
        self.terms.resize(
            features.len(),
            OrderedTerm { term: Term(0), rarity: 0.0, fitted_rarity: 0.0, weight: 0.0, rest: 0.0 },
        );
        let mut mass = 0;
        for (entry, &([rarity, fitted_rarity], at)) in self.terms.iter_mut().rev().zip(&*commonest_first) {
            let feature = features[at as usize];
            mass += feature.squared_weight();
            let weight = f32::from(feature.weight().unsigned_abs()) * scale;
            *entry = OrderedTerm {
                term: feature.term(),
                rarity,
                fitted_rarity,
                weight,
                rest: (mass as f32).sqrt() * scale,
            };
        }
    }

    /// The first terms, at which the rest is at least `least_rest`.
    pub(crate) fn prefix(&self, least_rest: f32) -> &[OrderedTerm] {
        &self.terms[..self.terms.iter().take_while(|entry| entry.rest >= least_rest).count()]
    }
}

/// Computes the rest that a vector needs, at its first shared term, to be in a pair of a given closeness.
#[derive(Clone, Copy)]
pub(crate) struct Reach {
    metric: Metric,
    depth: f32,
}

impl Reach {
    pub(crate) fn new(query: &ItemData, depth: f64, metric: Metric, weights: &TermWeights) -> Self {
        Self { metric, depth: super::depth_for(query, depth, weights) as f32 }
    }

    /// The reach of an exact search.
    pub(crate) fn whole(metric: Metric) -> Self {
        Self { metric, depth: 1.0 }
    }

    /// The rest that every pair with this closeness has. Under Jaccard a set shares at least that fraction of
    /// its members, and a rest is the square root of such a fraction.
    fn implied(self, closeness: f64) -> f32 {
        let closeness = closeness.max(0.0) as f32;
        if self.metric.is_of_sets() { closeness.sqrt() } else { closeness }
    }

    /// The rest that the query must have for a pair with this closeness to count.
    fn asked(self, closeness: f64) -> f32 {
        if self.depth < 1.0 { (self.implied(closeness) / self.depth).min(LONGEST_ASKED_REST) } else { 0.0 }
    }

    /// A lower bound on the query's rest in every pair that counts and is at least this close.
    pub(crate) fn least_rest(self, closeness: f64) -> f32 {
        self.asked(closeness).max(self.implied(closeness)) - ROUNDING
    }

    /// Whether the search finds `item`, which has this `closeness` to `query`.
    #[inline]
    pub(crate) fn counts(self, query: &TermOrder, item: &ItemData, closeness: f64) -> bool {
        if self.depth >= 1.0 {
            return true;
        }
        let (asked, features) = (self.asked(closeness), item.vector().features());
        // Items are short, so a scan without branches beats a binary search, which would mispredict at each
        // step.
        let is_shared =
            |entry: &OrderedTerm| features.iter().fold(false, |has, own| has | (own.term() == entry.term));
        asked <= self.implied(closeness) || query.prefix(asked).iter().any(is_shared)
    }
}
