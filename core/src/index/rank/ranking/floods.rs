//! A search's side of the check for a flood of near copies, which `index/floods.rs` defines.

use super::Ranking;
use crate::index::rank::near_copies::NearCopy;
use crate::record::Top;

/// Answers a query from a sample, if it is in a flood.
pub(crate) trait FloodCheck {
    /// `ranking` must have had no offer.
    fn answer_if_flooded(&self, ranking: &mut Ranking<'_>);
}

impl<'a> Ranking<'a> {
    /// Whether the query is one that is answered from a sample if it has a flood of near copies.
    pub(crate) fn may_be_in_flood(&self) -> bool {
        self.question.is_verdict
            && self.question.limits.top != Top::ALL
            && self.question.limits.distinct.is_none()
    }

    /// Keeps this shard's evidence of a flood. If that `is_enough`, the search is over.
    pub(crate) fn set_near_copies(&mut self, copies: Vec<NearCopy>, is_enough: bool) {
        (self.near_copies, self.is_in_flood) = (copies, is_enough);
    }

    /// Puts off the `check` for a flood, which costs more than most searches. The finder must miss no match, and must
    /// call [`Self::ends_in_flood_before`].
    pub(crate) fn put_off(&mut self, check: &'a dyn FloodCheck) {
        self.flood_check = self.may_be_in_flood().then_some(check);
    }

    /// Whether the search is over, since the query is in a flood. A finder asks before it reads lists of this many
    /// `postings`, and before its first offer.
    #[inline]
    pub(crate) fn ends_in_flood_before(&mut self, postings: usize) -> bool {
        /// Shorter lists are read sooner than the check is made.
        const LEAST_CHECKED: usize = 512;
        if let Some(check) = self.flood_check.take_if(|_| postings >= LEAST_CHECKED) {
            check.answer_if_flooded(self);
        }
        self.is_in_flood
    }

    /// The same, once the finder is done. A flood has at least as many near copies as the ranking has room for.
    pub(crate) fn ends_in_flood_after_all(&mut self) -> bool {
        if let Some(check) = self.flood_check.take().filter(|_| self.is_full()) {
            let mut from_sample = self.restarted_from(self.least_closeness());
            check.answer_if_flooded(&mut from_sample);
            if from_sample.is_in_flood {
                *self = from_sample;
            }
        }
        self.is_in_flood
    }

    pub(crate) fn is_in_flood(&self) -> bool {
        self.is_in_flood
    }
}
