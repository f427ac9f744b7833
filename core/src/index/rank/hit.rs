//! A scored item during a search.

use std::cmp::Ordering;

use super::{MatchOrder, RecencyRank};
use crate::base::score::Score;
use crate::index::store::Slot;
use crate::item::ItemData;

/// A scored item, borrowed from the store. Better hits sort first.
pub(crate) struct Hit<'a> {
    pub(super) rank: RecencyRank,
    pub(crate) score: Score,
    pub(crate) closeness: f64,
    pub(crate) slot: Slot,
    pub(crate) item: &'a ItemData,
}

impl Hit<'_> {
    #[inline]
    pub(super) fn order(&self) -> MatchOrder<&[u8]> {
        MatchOrder::new(self.rank, self.score, self.item.time(), self.item.id())
    }
}

impl Ord for Hit<'_> {
    fn cmp(&self, other: &Self) -> Ordering {
        // Most pairs differ in score. Comparing that first saves reading their items.
        let by_score =
            MatchOrder::of_score(self.rank, self.score).cmp(&MatchOrder::of_score(other.rank, other.score));
        let by_time = |hit: &Self| MatchOrder::new(hit.rank, hit.score, hit.item.time(), ());
        by_score
            .then_with(|| by_time(self).cmp(&by_time(other)))
            .then_with(|| self.order().cmp(&other.order()))
    }
}

impl PartialOrd for Hit<'_> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Hit<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Hit<'_> {}
