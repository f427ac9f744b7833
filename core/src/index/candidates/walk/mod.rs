//! Which pairs a term search finds at a given *depth*.
//!
//! A search *walks* (reads) the lists of its query's terms. Below a depth of 1, it leaves out the commonest
//! terms. A pair of query and item *counts*, and so is found, if the walked terms contribute enough to its
//! similarity. That test depends on the pair alone, so no answer depends on which shard holds what.

pub(crate) mod ordered;
pub(crate) mod summed;

use self::ordered::{Reach, TermOrder};
use self::summed::Walk;
use crate::base::score::Metric;
use crate::item::ItemData;
use crate::text::TermWeights;

/// Tells whether an item, at the given closeness to one query, counts.
type Judge = Box<dyn Fn(&ItemData, f64) -> bool>;

/// Makes the test for `query`, by the same walk that a finder with these `weights` uses.
pub(crate) fn judge(query: &ItemData, depth: f64, metric: Metric, weights: &TermWeights) -> Judge {
    if weights.are_of_short_items() {
        let (order, reach) = (TermOrder::of(query, weights), Reach::new(query, depth, metric, weights));
        Box::new(move |item, closeness| reach.counts(&order, item, closeness))
    } else {
        let walk = Walk::new(query, depth, metric, weights);
        Box::new(move |item, closeness| walk.counts(item, closeness))
    }
}

/// The depth to use for `query`. A depth that suits items of the usual length does not suit a far longer or
/// shorter query, which is searched exactly.
fn depth_for(query: &ItemData, depth: f64, weights: &TermWeights) -> f64 {
    if weights.is_usual_length(query.vector().features().len()) { depth } else { 1.0 }
}
