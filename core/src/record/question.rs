//! Which matches a query wants.

use std::num::NonZeroUsize;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::Id;
use super::filter::Filter;
use crate::base::bounds::MAX_TOP;
use crate::base::scope;
use crate::base::score::Score;
use crate::base::time::Span;
use crate::{Invalid, invalid, quoted};

/// Everything that decides a query's answer, apart from the query's content.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Question {
    /// The radii, and the number of matches.
    pub limits: Limits,
    /// Tests on `meta`.
    pub filter: Filter,
    /// The id of an item whose content is the query. That item is left out of the answer.
    pub like: Option<Id>,
    /// Whether the query is asked at the stream's current time instead of its own, and so sees every live
    /// item.
    pub is_current: bool,
    /// Whether the query leaves the stream's clock where it is, and so makes nothing be forgotten. If its
    /// time is ahead of the clock, ages and a window still count back from that time.
    #[serde(default)]
    pub is_passive: bool,
    /// Whether the query asks if an item is a duplicate. In a flood of near copies it then needs only some.
    #[serde(default)]
    pub is_verdict: bool,
}

impl Question {
    /// The question that `dedup` asks for each item. It sees all items that were indexed earlier, whatever
    /// their times.
    pub fn of_item(limits: Limits) -> Self {
        Self { limits, is_current: true, is_verdict: true, ..Self::default() }
    }

    /// Whether some items cannot be matches, however similar they are.
    pub(crate) fn leaves_items_out(&self) -> bool {
        let Limits { max_age, min_quality, min_popularity, .. } = self.limits;
        !self.filter.is_empty()
            || max_age.is_some()
            || min_quality.is_some()
            || min_popularity.is_some()
            || self.limits.passes_over_the_nearest()
    }

    /// The message for a query whose `like` item is not in the index.
    pub fn unknown_like(&self) -> String {
        format!(
            "`like`: the index holds no item {}",
            quoted(scope::local(self.like.as_deref().unwrap_or("")))
        )
    }
}

/// The most matches that an answer may hold.
///
/// It parses from a number or from `all`. The default is 10.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Top(NonZeroUsize);

impl Top {
    /// Only the best match.
    pub const ONE: Self = Self(NonZeroUsize::MIN);
    /// Every match that is within the other [`Limits`].
    pub const ALL: Self = Self(NonZeroUsize::MAX);

    /// At most `count` matches. It is an error unless `count` is from 1 to 1,000,000.
    pub fn new(count: usize) -> Result<Self, Invalid> {
        match count {
            1..=MAX_TOP => Ok(Self::of(count)),
            _ => Err(invalid!("expected a whole number of at least 1, up to the limit of {MAX_TOP}; or all")),
        }
    }

    /// At most `count` matches, without the range check. Zero becomes one.
    pub(crate) fn of(count: usize) -> Self {
        NonZeroUsize::new(count).map_or(Self::ONE, Self)
    }

    /// The number of matches. For [`Top::ALL`] it is `usize::MAX`, so do not allocate by it.
    pub fn get(self) -> usize {
        self.0.get()
    }
}

impl Default for Top {
    fn default() -> Self {
        Self(const { NonZeroUsize::new(10).unwrap() })
    }
}

impl FromStr for Top {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        if text == "all" { Ok(Self::ALL) } else { Self::new(text.parse().unwrap_or(0)) }
    }
}

/// Which matches a query wants.
///
/// The bounds on similarity, age, quality and popularity are called *radii*. They are inclusive, and are
/// applied before the answer is cut to the best `top`. By default an answer has the best 10 matches, and
/// there are no radii.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Limits {
    /// The most matches in the answer.
    pub top: Top,
    /// The least score of a match, from -1 to 1.
    pub min_similarity: Option<f64>,
    /// The greatest age of a match, at the query's time.
    pub max_age: Option<Span>,
    /// The least quality of a match, from 0 to 1.
    pub min_quality: Option<f32>,
    /// The least popularity of a match, from 0 to 1.
    pub min_popularity: Option<f64>,
    /// How long to wait for the shards. The answer is then made from those that have replied. It cannot be
    /// zero.
    pub deadline: Option<Span>,
    /// The greatest score of a match, from -1 to 1.
    #[serde(default)]
    pub max_similarity: Option<f64>,
    /// A half-life, of up to ten years. Matches are then ranked by their scores, halved for each half-life of
    /// their age.
    #[serde(default)]
    pub recency: Option<Span>,
    /// A match is left out if it is at least this similar to a better one that is kept.
    #[serde(default)]
    pub distinct: Option<f64>,
    /// Whether a standing query's later answers list only what has entered and left.
    #[serde(default)]
    pub changes: bool,
}

/// The longest half-life of `recency`, which keeps a [rank](crate::index::rank::RecencyRank) within 64 bits.
const MAX_RECENCY: Span = Span::seconds(3653 * 86_400);

impl Limits {
    /// The least score of a match, rounded as scores are.
    pub(crate) fn least_score(&self) -> Score {
        Score::new(self.min_similarity.unwrap_or(-1.0))
    }

    /// The greatest score of a match, rounded as scores are.
    pub(crate) fn most_score(&self) -> Score {
        Score::new(self.max_similarity.unwrap_or(1.0))
    }

    /// Whether the most similar items need not be the best matches.
    pub(crate) fn passes_over_the_nearest(&self) -> bool {
        self.max_similarity.is_some() || self.recency.is_some() || self.distinct.is_some()
    }

    /// Checks that each radius is one that a match could meet.
    #[doc(hidden)]
    pub fn check(&self) -> Result<(), Invalid> {
        for (key, radius, least) in [
            ("min_similarity", self.min_similarity, -1.0),
            ("max_similarity", self.max_similarity, -1.0),
            ("distinct", self.distinct, -1.0),
            ("min_quality", self.min_quality.map(f64::from), 0.0),
            ("min_popularity", self.min_popularity, 0.0),
        ] {
            if let Some(radius) = radius.filter(|radius| !(least..=1.0).contains(radius)) {
                return Err(invalid!(Value: "`{key}`: {} is outside {least} to 1", radius as f32));
            }
        }
        if let Some((least, most)) =
            self.min_similarity.zip(self.max_similarity).filter(|(least, most)| least > most)
        {
            return Err(invalid!(Value: "no score is at least {least} and at most {most}"));
        }
        if self.recency.is_some_and(|half_life| half_life == Span::ZERO || half_life > MAX_RECENCY) {
            return Err(invalid!(Value: "`recency` must be above zero, and at most ten years"));
        }
        if self.deadline == Some(Span::ZERO) {
            return Err(invalid!(Value: "a deadline of zero leaves no time to search"));
        }
        Ok(())
    }
}
