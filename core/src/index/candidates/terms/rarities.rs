//! The rarities by which one shard orders terms.
//!
//! They start as those that were fitted. But a stream drifts: today's date is unseen in the fit, and
//! in every line of a log. Left first in the order, its list would be read whole by every query.

use std::sync::Arc;

use hashbrown::HashMap;

use crate::plan::Plan;
use crate::record::Term;
use crate::text::TermWeights;

/// A term is revised once its list is this long, and that many times as long as its rarity would have it.
const LEAST_LENGTH: usize = 256;
const EXCESS: f32 = 8.0;

/// No revision can be undone, since the items that have a term late in their order are in no list of it.
const MOST_REVISED: usize = 50_000;

pub(crate) struct Rarities {
    pub(crate) fitted: Arc<TermWeights>,
    revised: HashMap<Term, f32>,
    /// Only an exact search gives the same answers in any order.
    may_revise: bool,
}

impl Rarities {
    pub(crate) fn new(plan: &Plan, fitted: Arc<TermWeights>) -> Self {
        Self { fitted, revised: HashMap::new(), may_revise: plan.is_exact() }
    }

    #[inline]
    pub(crate) fn of(&self, term: Term) -> f32 {
        self.revised.get(&term).copied().unwrap_or_else(|| self.fitted.rarity(term))
    }

    /// Whether `term` is far commoner than was thought, given the `length` of its list and the live `items`.
    pub(crate) fn is_outdated(&self, term: Term, length: usize, items: usize) -> bool {
        length >= LEAST_LENGTH
            && self.may_revise
            && self.revised.len() < MOST_REVISED
            && self.of(term) > EXCESS * observed_rarity(length, items)
    }

    pub(crate) fn revise(&mut self, term: Term, length: usize, items: usize) {
        self.revised.insert(term, observed_rarity(length, items));
    }

    pub(crate) fn bytes(&self) -> usize {
        self.revised.allocation_size()
    }
}

/// A list also holds dead items, so it can be the longer.
fn observed_rarity(length: usize, items: usize) -> f32 {
    items.max(length) as f32 / length as f32
}
