//! A bit for each of an item's terms: enough to rule most candidates out without reading them.
//!
//! A bit that one side has and the other lacks proves a term that they do not share. So the bounds
//! here are never too low, and cannot change an answer.

use crate::base::score::Metric;
use crate::item::Item;
use crate::item::vector::Feature;

fn bit(feature: &Feature) -> u32 {
    (feature.term().0 >> 32) as u32 % 64
}

/// Zero for a dense vector, which rules nothing out.
pub(crate) fn term_signature(item: &Item) -> u64 {
    item.vector().features().iter().fold(0, |bits, feature| bits | 1 << bit(feature))
}

/// A query, ready to be set against many outlines.
pub(crate) struct SignatureFilter {
    metric: Metric,
    own: u64,
    squared_length: f64,
    /// The squared weight behind each bit.
    masses: [u32; 64],
}

impl SignatureFilter {
    pub(crate) fn new(metric: Metric, query: &Item) -> Self {
        let mut masses = [0; 64];
        for feature in query.vector().features() {
            masses[bit(feature) as usize] += feature.squared_weight();
        }
        Self { metric, own: term_signature(query), squared_length: query.squared_length().into(), masses }
    }

    /// False only if an item with this outline is less close than `floor`.
    #[inline]
    pub(crate) fn may_reach(&self, other: u64, floor: f64) -> bool {
        let mut lacking = self.own & !other;
        if self.metric == Metric::Jaccard {
            let extra = (other & !self.own).count_ones();
            return self.squared_length - f64::from(lacking.count_ones())
                >= floor * (self.squared_length + f64::from(extra));
        }
        // A cosine is at most the length of the part of the unit query that the item shares.
        let mut lost = 0;
        while lacking != 0 {
            lost += self.masses[lacking.trailing_zeros() as usize];
            lacking &= lacking - 1;
        }
        floor <= 0.0 || self.squared_length - f64::from(lost) >= floor * floor * self.squared_length
    }
}
