//! Which pairs a term search finds at a given *depth*.
//!
//! A search walks the lists of its query's terms, and below a depth of 1 leaves out the commonest.
//! A pair *counts* if the terms that are walked matter enough to it. That is a test on the pair alone,
//! so no answer depends on which shard holds what.

pub(crate) mod ordered;
pub(crate) mod summed;

use self::ordered::{Reach, TermOrder};
use self::summed::Walk;
use crate::base::score::Metric;
use crate::item::Item;
use crate::text::TermWeights;

/// Tells whether an item at some closeness counts.
type Judge = Box<dyn Fn(&Item, f64) -> bool>;

/// For `query`, by the walk that `weights` call for.
pub(crate) fn judge(query: &Item, depth: f64, metric: Metric, weights: &TermWeights) -> Judge {
    if weights.are_of_short_items() {
        let (order, reach) = (TermOrder::of(query, weights), Reach::new(query, depth, metric, weights));
        Box::new(move |item, closeness| reach.counts(&order, item, closeness))
    } else {
        let walk = Walk::new(query, depth, metric, weights);
        Box::new(move |item, closeness| walk.counts(item, closeness))
    }
}

/// A depth is fitted on items, and says little of a query that is far longer or shorter.
fn depth_for(query: &Item, depth: f64, weights: &TermWeights) -> f64 {
    if weights.is_usual_length(query.vector().features().len()) { depth } else { 1.0 }
}
