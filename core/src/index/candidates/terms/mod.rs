//! Search on sparse vectors by an inverted index. It is exact at depth 1, and
//! [`crate::index::candidates::walk`] defines what it finds at a lower depth.
//!
//! Each finder computes from the postings an upper bound on each item's score, and scores the items with the
//! highest bounds first. That raises the ranking's floor, so most items are never read.

mod demotion;
mod overlaps;
mod postings;
mod prefixes;
mod rarities;
mod rests;
mod scale;
mod shortlist;
mod steps;
mod sums;
mod tiers;

use std::sync::Arc;

use self::overlaps::Overlaps;
use self::prefixes::Prefixes;
use self::scale::Scale;
use self::sums::Sums;
use super::SharedFinder;
use super::divided::Divided;
use crate::base::score::Metric;
use crate::kernels::Kernels;
use crate::plan::Plan;
use crate::text::TermWeights;

/// Picks the finder by the items' mean length, the metric and any radius. The few bits of a [`Prefixes`] posting can describe the other
/// terms of a short item, but not those of a long one, and they bound no containment. If the index `is_reversed`,
/// it holds queries and is searched with items.
pub(crate) fn finder(
    plan: &Plan,
    weights: &Arc<TermWeights>,
    kernels: Kernels,
    threads: usize,
    is_reversed: bool,
) -> Box<dyn SharedFinder> {
    let are_short = weights.are_of_short_items();
    if are_short && Overlaps::suits(plan) {
        Box::new(Divided::new(Overlaps::new(plan, Arc::clone(weights), kernels), threads))
    } else if are_short && plan.metric != Metric::Containment {
        Box::new(Divided::new(Prefixes::new(plan, Arc::clone(weights), kernels), threads))
    } else {
        let [query, item] = Scale::of(plan.metric);
        let (query_scale, item_scale) = if is_reversed { (item, query) } else { (query, item) };
        Box::new(Divided::new(Sums { weights: Arc::clone(weights), query_scale, item_scale }, threads))
    }
}
