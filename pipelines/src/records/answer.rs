//! What comes out: answers with their matches, and refusals.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use streamlsh_core::base::time::Time;
use streamlsh_core::index::rank;

/// The matches of a query, or under dedup the earlier items that an item duplicates.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Answer {
    /// The id of the query or item.
    pub id: String,
    /// When the query or item took effect, if the stream has had a time.
    pub time: Option<SystemTime>,
    /// The matches, from the highest score. Ties go to the later item, and then to the smaller id.
    pub matches: Vec<Match>,
}

/// An item that was found.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Match {
    /// The item's id.
    pub id: String,
    /// Its true similarity to the query, to four decimals.
    pub score: f64,
    /// Under [`Limits::recency`](crate::Limits::recency), that score decayed by its age, by which it is ranked.
    pub rank_score: Option<f64>,
    /// Its time, if it has one.
    pub time: Option<SystemTime>,
    /// Its `meta`, as it was given, except that a synchronous index turns line ends into spaces.
    pub meta: Option<String>,
}

impl Answer {
    pub(crate) fn new(id: String, time: Time, matches: Vec<rank::Match>) -> Self {
        let convert = |found: rank::Match| Match {
            score: found.score.value(),
            rank_score: found.rank_score(time).map(|score| score.value()),
            time: found.time.map(system_time),
            meta: found.meta.as_deref().map(String::from),
            id: found.id.into(),
        };
        Self { id, time: time.real().map(system_time), matches: matches.into_iter().map(convert).collect() }
    }
}

/// `time`, which must be a real one, as the public API has it.
pub fn system_time(time: Time) -> SystemTime {
    let distance = Duration::from_nanos(time.nanos().unsigned_abs());
    if time.nanos() < 0 { UNIX_EPOCH - distance } else { UNIX_EPOCH + distance }
}
