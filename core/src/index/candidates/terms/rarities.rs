//! The rarities by which one shard orders terms.
//!
//! They start as the rarities fitted on the first items. But a stream drifts: today's date is absent from the
//! fit, yet in every line of a log. If such a term stayed first in the order, every query would read its
//! whole list.

use std::sync::Arc;

use hashbrown::HashMap;

use crate::plan::Plan;
use crate::record::Term;
use crate::text::TermWeights;

/// A term's rarity is revised only once its list is at least this long.
const LEAST_LENGTH: usize = 256;
/// The list must also be this many times as long as the term's rarity predicts.
const EXCESS: f32 = 8.0;

/// The most terms that are revised, to bound memory. A revision cannot be dropped later, since the postings
/// have been written for the revised order.
const MOST_REVISED: usize = 50_000;

/// A term is *common* if one item in this many has it.
const RAREST_COMMON: f32 = 512.0;
/// It must also be this many times as frequent as an unseen term, or a small sample would make all terms
/// common.
const LEAST_SIGHTINGS: f32 = 16.0;

const FILTER_WORDS: usize = 512;

/// The word and the bit of `term` in [`Rarities::may_be_revised`].
fn filter_place(term: Term) -> (usize, u64) {
    (term.short() as usize / 64 % FILTER_WORDS, 1 << (term.short() % 64))
}

/// Each term's rarity: the number of items for each one that has the term.
pub(crate) struct Rarities {
    pub(crate) fitted: Arc<TermWeights>,
    revised: HashMap<Term, f32>,
    /// A bit for the hash of each revised term, which spares most other terms a second lookup.
    may_be_revised: Box<[u64; FILTER_WORDS]>,
    rarest_common: f32,
    /// Whether the search is exact. Below full depth, the order of terms affects answers and must not change.
    may_revise: bool,
}

impl Rarities {
    pub(crate) fn new(plan: &Plan, fitted: Arc<TermWeights>) -> Self {
        let rarest_common = RAREST_COMMON.min(fitted.unseen_rarity() / LEAST_SIGHTINGS);
        Self {
            fitted,
            revised: HashMap::new(),
            may_be_revised: Box::new([0; _]),
            rarest_common,
            may_revise: plan.is_exact(),
        }
    }

    /// Whether a term of this `rarity` has a list that is worth dividing into tiers.
    #[inline]
    pub(crate) fn is_common(&self, rarity: f32) -> bool {
        rarity <= self.rarest_common
    }

    #[inline]
    pub(crate) fn of(&self, term: Term) -> f32 {
        let (word, bit) = filter_place(term);
        let revised = (self.may_be_revised[word] & bit != 0).then(|| self.revised.get(&term).copied());
        revised.flatten().unwrap_or_else(|| self.fitted.rarity(term))
    }

    /// Whether `term` is far commoner than its rarity says, given its list's `length` and the number of live
    /// `items`.
    pub(crate) fn is_outdated(&self, term: Term, length: usize, items: usize) -> bool {
        length >= LEAST_LENGTH
            && self.may_revise
            && self.revised.len() < MOST_REVISED
            && self.of(term) > EXCESS * observed_rarity(length, items)
    }

    pub(crate) fn revise(&mut self, term: Term, length: usize, items: usize) {
        let (word, bit) = filter_place(term);
        self.may_be_revised[word] |= bit;
        self.revised.insert(term, observed_rarity(length, items));
    }

    pub(crate) fn bytes(&self) -> usize {
        self.revised.allocation_size()
    }
}

/// The rarity that a list of this `length` shows. It is at least 1, although a list with dead entries can be
/// longer than the number of live `items`.
fn observed_rarity(length: usize, items: usize) -> f32 {
    items.max(length) as f32 / length as f32
}
