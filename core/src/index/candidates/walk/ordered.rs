//! The walk for short items: prefix filtering (Chaudhuri, Ganti and Kaushik; Bayardo, Ma and Srikant).
//!
//! All items put their terms in one order, from the rarest. All that a pair shares lies in each side's
//! *rest*, the terms from their first shared one on. So a close pair has long rests, and meets in a
//! list early in both orders, where lists are short. Below a depth of 1, a query asks a longer rest
//! of itself than the pair's closeness does.

use smallvec::SmallVec;

use crate::base::score::Metric;
use crate::item::Item;
use crate::item::vector::Feature;
use crate::record::Term;
use crate::text::TermWeights;

/// More than sums in `f32` can be off by.
pub(crate) const ROUNDING: f32 = 1e-5;

/// No depth asks for a longer rest. Close pairs are then always found, and they are the ones that a large index has.
const LONGEST_ASKED_REST: f32 = 0.6;

/// A term of a unit vector.
#[derive(Clone, Copy)]
pub(crate) struct OrderedTerm {
    pub(crate) term: Term,
    /// Without its sign.
    pub(crate) weight: f32,
    /// The length of the vector from this term on.
    pub(crate) rest: f32,
}

/// A vector's terms, from the rarest.
#[derive(Default)]
pub(crate) struct TermOrder {
    pub(crate) terms: Vec<OrderedTerm>,
    features: Vec<Feature>,
}

impl TermOrder {
    pub(crate) fn of(item: &Item, weights: &TermWeights) -> Self {
        let mut order = Self::default();
        order.make(item, |term| weights.rarity(term));
        order
    }

    /// Becomes that of `item`. It often is already, since `dedup` inserts what it has just asked.
    pub(crate) fn make(&mut self, item: &Item, rarity: impl Fn(Term) -> f32) {
        let features = item.vector().features();
        if self.features == features {
            return;
        }
        features.clone_into(&mut self.features);
        // Features are sorted by term, so their positions break ties alike for all. Rarities order as their bits do.
        let key = |(at, feature): (u64, &Feature)| u64::from(rarity(feature.term()).to_bits()) << 32 | at;
        let mut commonest_first: SmallVec<[u64; 32]> = (0..).zip(features).map(key).collect();
        commonest_first.sort_unstable();
        let (scale, mut mass) = (1.0 / (item.squared_length() as f32).sqrt(), 0);
        self.terms.clear();
        self.terms.extend(commonest_first.iter().map(|&key| {
            let feature = features[key as u32 as usize];
            mass += feature.squared_weight();
            OrderedTerm {
                term: feature.term(),
                weight: f32::from(feature.weight().unsigned_abs()) * scale,
                rest: (mass as f32).sqrt() * scale,
            }
        }));
        self.terms.reverse();
    }

    /// The terms in whose lists it may first meet a vector for which it needs this rest.
    pub(crate) fn prefix(&self, least_rest: f32) -> &[OrderedTerm] {
        &self.terms[..self.terms.iter().take_while(|entry| entry.rest >= least_rest).count()]
    }
}

/// The rest that a vector needs for a pair of some closeness.
#[derive(Clone, Copy)]
pub(crate) struct Reach {
    metric: Metric,
    depth: f32,
}

impl Reach {
    pub(crate) fn new(query: &Item, depth: f64, metric: Metric, weights: &TermWeights) -> Self {
        Self { metric, depth: super::depth_for(query, depth, weights) as f32 }
    }

    pub(crate) fn whole(metric: Metric) -> Self {
        Self { metric, depth: 1.0 }
    }

    /// What any such pair has. A set shares at least that part of its members.
    fn implied(self, closeness: f64) -> f32 {
        let closeness = closeness.max(0.0) as f32;
        if self.metric == Metric::Jaccard { closeness.sqrt() } else { closeness }
    }

    /// What it must have to count.
    fn asked(self, closeness: f64) -> f32 {
        if self.depth < 1.0 { (self.implied(closeness) / self.depth).min(LONGEST_ASKED_REST) } else { 0.0 }
    }

    /// That of every pair that counts and is at least this close.
    pub(crate) fn least_rest(self, closeness: f64) -> f32 {
        self.asked(closeness).max(self.implied(closeness)) - ROUNDING
    }

    pub(crate) fn counts(self, query: &TermOrder, item: &Item, closeness: f64) -> bool {
        let (asked, features) = (self.asked(closeness), item.vector().features());
        // Items are short, and a search among their terms would mispredict at each step.
        let is_shared =
            |entry: &OrderedTerm| features.iter().fold(false, |has, own| has | (own.term() == entry.term));
        asked <= self.implied(closeness) || query.prefix(asked).iter().any(is_shared)
    }
}
