//! Decides whether, at a high similarity radius, a term search will be faster than hash tables. It is if the
//! items have rare terms, whose posting lists are short.

use hashbrown::HashMap;

use super::ItemSample;
use crate::base::score::Metric;
use crate::index::candidates::walk::ordered::{Reach, TermOrder};
use crate::item::encode::Encoder;
use crate::item::{Attributes, Item};

/// A smaller sample says too little about which terms are rare.
const LEAST_ITEMS: usize = 1000;

/// The most postings that a query may read for each live item. Below this, a term search of a million items
/// is faster than 15 hash tables.
const MOST_CROWDING: f64 = 0.005;

/// Whether few pairs of the sample would share a posting list in a term search for this `closeness`.
pub(super) fn is_sparse(sample: &ItemSample, metric: Metric, closeness: f64) -> bool {
    let items = sample.contents.len();
    if items < LEAST_ITEMS || !sample.weights.are_of_short_items() {
        return false;
    }
    let mut encoder = Encoder::new(metric, sample.weights.clone(), 0);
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
