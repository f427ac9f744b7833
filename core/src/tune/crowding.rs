//! Whether a term search will serve a close radius faster than tables, which it does if it has rare terms to go by.

use hashbrown::HashMap;

use super::ItemSample;
use crate::base::score::Metric;
use crate::index::candidates::walk::ordered::{Reach, TermOrder};
use crate::item::encode::Encoder;
use crate::item::{Attributes, Item};

/// Fewer items say too little of which terms are rare.
const LEAST_ITEMS: usize = 1000;

/// The postings that a query may read for each live item. Under this, a million items take less time than 15 tables.
const MOST_CROWDING: f64 = 0.005;

/// Whether few pairs of the sample would meet in a list, at this `closeness`.
pub(super) fn is_sparse(sample: &ItemSample, metric: Metric, closeness: f64) -> bool {
    let items = sample.contents.len();
    if items < LEAST_ITEMS || !sample.weights.are_of_short_items() {
        return false;
    }
    let mut encoder = Encoder::new(metric, sample.weights.clone());
    let least_rest = Reach::whole(metric).least_rest(closeness);
    let (mut lengths, mut collisions) = (HashMap::<_, usize>::new(), 0);
    for content in &sample.contents {
        let item = Item::new("", Attributes::default(), encoder.encode(content));
        for ordered in TermOrder::of(&item, &sample.weights).prefix(least_rest) {
            let length = lengths.entry(ordered.term).or_default();
            collisions += *length;
            *length += 1;
        }
    }
    collisions as f64 <= MOST_CROWDING * (items * (items - 1) / 2) as f64
}
