//! Search on sparse vectors by an inverted index: exact at depth 1, and otherwise as in [`crate::index::candidates::walk`].
//!
//! Both finders read from a posting an upper bound on its item's score, and score the items with the
//! highest first. That raises the ranking's floor, and most items are then never read.

mod postings;
mod prefixes;
mod rarities;
mod shortlist;
mod sums;

use std::sync::Arc;

use self::prefixes::Prefixes;
use self::sums::Sums;
use super::Finder;
use crate::kernels::Kernels;
use crate::plan::Plan;
use crate::text::TermWeights;

/// A posting's few bits can describe the other terms of a short item, but not those of a long one.
pub(crate) fn finder(plan: &Plan, weights: &Arc<TermWeights>, kernels: Kernels) -> Box<dyn Finder> {
    if weights.are_of_short_items() {
        Box::new(Prefixes::new(plan, Arc::clone(weights), kernels))
    } else {
        Box::new(Sums::new(Arc::clone(weights)))
    }
}
