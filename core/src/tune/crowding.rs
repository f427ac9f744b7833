//! Decides whether, at a high similarity radius, a term search will be faster than hash tables. It is if the
//! items have rare terms, whose posting lists are short, or if their common terms would crowd the tables too.

use std::hash::Hash;

use hashbrown::{HashMap, HashSet};

use super::ItemSample;
use crate::base::score::Metric;
use crate::index::candidates::walk::ordered::{Reach, TermOrder};
use crate::item::encode::Encoder;
use crate::item::{Attributes, Item};
use crate::plan::Plan;
use crate::sketch::Sketch;
use crate::text::TemplateFinder;

/// A smaller sample says too little about which terms are rare.
const LEAST_ITEMS: usize = 1000;

/// The postings that a query may read for each live item. Below this, a term search of a million items is faster
/// than 15 hash tables, even if their buckets are empty.
const FREE_CROWDING: f64 = 0.005;

/// A candidate from a bucket must be read and scored, which takes as long as this many postings.
const POSTINGS_PER_CANDIDATE: f64 = 5.0;

/// Whether a term search for this `closeness` would do less work on the sample than the plan with `tables`.
pub(super) fn favours_terms(sample: &ItemSample, tables: Plan, closeness: f64) -> bool {
    if sample.contents.len() < LEAST_ITEMS || !sample.weights.are_of_short_items() {
        return false;
    }
    let items = without_floods(sample, tables.metric);
    let least_rest = Reach::whole(tables.metric).least_rest(closeness);
    let of_lists = crowding(items.iter().map(|item| {
        TermOrder::of(item, &sample.weights).prefix(least_rest).iter().map(|ordered| ordered.term).collect()
    }));
    let of_buckets = || {
        let (model, mut sketch) = (sample.model(tables), Sketch::default());
        // An index lists identical items once, and here each pair of them would count in every table.
        let mut seen = HashSet::new();
        crowding(items.iter().filter(|item| seen.insert(item.words())).map(|item| {
            model.sketch(item.vector(), &mut sketch);
            sketch.buckets.to_vec()
        }))
    };
    of_lists <= FREE_CROWDING || of_lists <= FREE_CROWDING + POSTINGS_PER_CANDIDATE * of_buckets()
}

/// The mean number of keys that two items share, given the keys of each.
fn crowding<K: Hash + Eq>(keys: impl Iterator<Item = Vec<K>>) -> f64 {
    let (mut lengths, mut collisions, mut pairs) = (HashMap::<K, usize>::new(), 0, 0);
    for (earlier_items, keys) in keys.enumerate() {
        pairs += earlier_items;
        for key in keys {
            let length = lengths.entry(key).or_default();
            collisions += *length;
            *length += 1;
        }
    }
    collisions as f64 / pairs.max(1) as f64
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
