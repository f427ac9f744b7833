//! The rarities by which one shard orders terms.
//!
//! They start as the rarities fitted on the first items. But a stream drifts: today's date is absent from the
//! fit, yet in every line of a log. If such a term stayed first in the order, every query would read its
//! whole list.

use std::sync::Arc;

use hashbrown::HashMap;

use crate::kernels::BoundedPosting;
use crate::plan::Plan;
use crate::record::{Kind, Term};
use crate::text::{RoughRarities, TermWeights};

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
    /// One over the rough weight of an unseen term. `None` unless terms are weighed by their rarities.
    factor_scale: Option<f32>,
    /// Set if the search is exact. Below full depth the order of terms affects answers, and so must be the fitted one.
    rough: Option<Arc<RoughRarities>>,
}

impl Rarities {
    pub(crate) fn new(plan: &Plan, fitted: Arc<TermWeights>) -> Self {
        let rarest_common = RAREST_COMMON.min(fitted.unseen_rarity() / LEAST_SIGHTINGS);
        let is_weighed = plan.kind == Kind::Text && !plan.metric.is_of_sets();
        Self {
            factor_scale: is_weighed.then(|| 1.0 / rough_weight(fitted.unseen_rarity())),
            rough: plan.is_exact().then(|| fitted.rough_rarities()),
            fitted,
            revised: HashMap::new(),
            may_be_revised: Box::new([0; _]),
            rarest_common,
        }
    }

    /// Whether a term of this `rarity` has a list that is worth dividing into tiers.
    #[inline]
    pub(crate) fn is_common(&self, rarity: f32) -> bool {
        rarity <= self.rarest_common
    }

    #[inline]
    pub(crate) fn of(&self, term: Term) -> f32 {
        self.with_fitted(term)[0]
    }

    /// The rarity of `term`, and then what that was before any revision.
    #[inline]
    pub(crate) fn with_fitted(&self, term: Term) -> [f32; 2] {
        let Some(rough) = &self.rough else { return [self.fitted.rarity(term); 2] };
        let ((word, bit), fitted) = (filter_place(term), rough.of(term));
        let revised = (self.may_be_revised[word] & bit != 0).then(|| self.revised.get(&term).copied());
        [revised.flatten().unwrap_or(fitted), fitted]
    }

    /// About how much a term of this `fitted` rarity weighs in any item, beside the item's other terms: from
    /// 1 / [`BoundedPosting::HEAVIEST`] to 1.
    ///
    /// A posting bounds an item's later terms by the heaviest of them. In a text the common ones weigh far less, and the
    /// bound is much tighter if it is on their weights over these factors.
    #[inline]
    pub(crate) fn factor(&self, fitted: f32) -> f32 {
        self.factor_scale
            .map_or(1.0, |scale| (rough_weight(fitted) * scale).clamp(1.0 / BoundedPosting::HEAVIEST, 1.0))
    }

    /// Whether `term` is far commoner than its rarity says, given its list's `length` and the number of live
    /// `items`.
    #[inline]
    pub(crate) fn is_outdated(&self, term: Term, length: usize, items: usize) -> bool {
        length >= LEAST_LENGTH
            && self.rough.is_some()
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

/// One more than the logarithm of `rarity`, to within 0.03. The bits of a float are nearly linear in its logarithm.
#[inline]
fn rough_weight(rarity: f32) -> f32 {
    (rarity.to_bits() as i32 as f32 / (1 << 23) as f32 - 126.957) * std::f32::consts::LN_2 + 1.0
}

/// The rarity that a list of this `length` shows. It is at least 1, although a list with dead entries can be
/// longer than the number of live `items`.
fn observed_rarity(length: usize, items: usize) -> f32 {
    items.max(length) as f32 / length as f32
}
