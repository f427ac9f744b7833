//! The order of matches: the higher score first, then the later time, then the smaller id. Under `recency`,
//! the higher decayed score comes before all those.
//!
//! Everything that sorts matches builds one of these keys. Their derived `Ord` is the only definition.

use std::cmp::Reverse;

use serde::{Deserialize, Serialize};

use super::RecencyRank;
use crate::base::score::Score;
use crate::base::time::Time;

/// A sort key under which better matches come first.
///
/// `I` is the id, in any form that compares as its UTF-8 bytes do, or `()` to leave the id out.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct MatchOrder<I> {
    rank: Reverse<RecencyRank>,
    score: Reverse<Score>,
    tie: TieOrder<I>,
}

impl<I> MatchOrder<I> {
    /// The key of a match. An item without a time has [`Time::START`], and so loses ties to any with one.
    #[inline]
    pub(crate) fn new(rank: RecencyRank, score: Score, time: Time, id: I) -> Self {
        Self { rank: Reverse(rank), score: Reverse(score), tie: TieOrder::new(time, id) }
    }

    /// A coarser key that borrows nothing. Matches with the same score and time are equal under it.
    #[inline]
    pub fn without_id(self) -> MatchOrder<()> {
        MatchOrder { rank: self.rank, score: self.score, tie: TieOrder { time: self.tie.time, id: () } }
    }
}

impl MatchOrder<()> {
    /// A coarser key under which matches with the same score are equal.
    #[inline]
    pub(crate) fn of_score(rank: RecencyRank, score: Score) -> Self {
        Self::new(rank, score, Time::START, ())
    }
}

/// The part of [`MatchOrder`] that decides between matches with the same score.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct TieOrder<I> {
    time: Reverse<Time>,
    id: I,
}

impl<I> TieOrder<I> {
    #[inline]
    pub(crate) fn new(time: Time, id: I) -> Self {
        Self { time: Reverse(time), id }
    }
}
