//! Term signatures: 64 bits, with one set for each of an item's terms. They rule out most candidates without
//! reading the items.
//!
//! A bit that one signature has and the other lacks proves that there is a term which the two do not share.
//! The bounds here are therefore never too low, and cannot change an answer.

use crate::base::score::Metric;
use crate::item::ItemData;
use crate::item::vector::Feature;

fn bit(feature: &Feature) -> u32 {
    (feature.term().0 >> 32) as u32 % 64
}

/// The term signature of `item`. That of a dense vector is zero, and rules nothing out.
pub(crate) fn term_signature(item: &ItemData) -> u64 {
    let mut bits = 0;
    // A long item soon has all bits.
    for features in item.vector().features().chunks(64) {
        bits = features.iter().fold(bits, |bits, feature| bits | 1 << bit(feature));
        if bits == u64::MAX {
            break;
        }
    }
    bits
}

/// A query, prepared for tests against many term signatures.
pub(crate) struct SignatureFilter {
    metric: Metric,
    /// The query's own signature.
    own: u64,
    squared_length: f64,
    /// For each bit, the summed squared weights of the query's terms that set it. Sets need none.
    masses: [u32; 64],
}

impl SignatureFilter {
    pub(crate) fn new(metric: Metric, query: &ItemData) -> Self {
        let mut masses = [0; 64];
        for feature in if metric.is_of_sets() { &[] } else { query.vector().features() } {
            masses[bit(feature) as usize] += feature.squared_weight();
        }
        Self { metric, own: term_signature(query), squared_length: query.squared_length().into(), masses }
    }

    /// Returns false only if every item with the signature `other` has a closeness below `floor`.
    #[inline]
    pub(crate) fn may_reach(&self, other: u64, floor: f64) -> bool {
        let mut lacking = self.own & !other;
        if self.metric.is_of_sets() {
            let shared = self.squared_length - f64::from(lacking.count_ones());
            return shared >= floor * self.squared_length
                && shared >= floor * (self.squared_length + f64::from((other & !self.own).count_ones()));
        }
        // The cosine is at most the length of the unit query once the terms that the item lacks are removed.
        let mut lost = 0;
        while lacking != 0 {
            lost += self.masses[lacking.trailing_zeros() as usize];
            lacking &= lacking - 1;
        }
        floor <= 0.0 || self.squared_length - f64::from(lost) >= floor * floor * self.squared_length
    }
}
