//! Decides whether, at a high similarity radius, a term search will be faster than hash tables. It is if the
//! items have rare terms, whose posting lists are short.

use hashbrown::HashMap;

use super::ItemSample;
use crate::base::score::Metric;
use crate::index::candidates::walk::ordered::{Reach, TermOrder};
use crate::item::encode::Encoder;
use crate::item::{Attributes, Item};
use crate::text::TemplateFinder;

/// A smaller sample says too little about which terms are rare.
const LEAST_ITEMS: usize = 1000;

/// The most postings that a query may read for each live item. Below this, a term search of a million items
/// is faster than 15 hash tables.
const MOST_CROWDING: f64 = 0.005;

/// Whether few pairs of the sample would share a posting list in a term search for this `closeness`.
pub(super) fn is_sparse(sample: &ItemSample, metric: Metric, closeness: f64) -> bool {
    if sample.contents.len() < LEAST_ITEMS || !sample.weights.are_of_short_items() {
        return false;
    }
    let least_rest = Reach::whole(metric).least_rest(closeness);
    let (items, mut lengths, mut collisions) =
        (without_floods(sample, metric), HashMap::<_, usize>::new(), 0);
    for item in &items {
        for ordered in TermOrder::of(item, &sample.weights).prefix(least_rest) {
            let length = lengths.entry(ordered.term).or_default();
            collisions += *length;
            *length += 1;
        }
    }
    collisions as f64 <= MOST_CROWDING * (items.len() * items.len().saturating_sub(1) / 2) as f64
}

/// The sample's items, but for those in floods of near copies, which crowd any index alike.
fn without_floods(sample: &ItemSample, metric: Metric) -> Vec<Item> {
    let (mut encoder, mut templates) =
        (Encoder::new(metric, sample.weights.clone(), 0), TemplateFinder::default());
    let encode = |content| Item::new("", Attributes::default(), encoder.encode(content));
    let items: Vec<_> = sample.contents.iter().map(encode).collect();
    let mut are_copies = Vec::new();
    for (number, item) in (1..).zip(&items) {
        if templates.add(item.vector().features().iter().map(|feature| feature.term()))
            || number == items.len()
        {
            templates.end_block(|_, is_copy| are_copies.push(is_copy));
        }
    }
    items.into_iter().zip(are_copies).filter_map(|(item, is_copy)| (!is_copy).then_some(item)).collect()
}
