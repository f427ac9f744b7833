//! Which matches a query wants.

use std::num::NonZeroUsize;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::Id;
use super::filter::Filter;
use crate::base::bounds::MAX_TOP;
use crate::base::score::Score;
use crate::base::time::Span;
use crate::{Invalid, invalid, quoted};

/// All that decides a query's answer, but for its content.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Question {
    /// The radii and the cut.
    pub limits: Limits,
    /// Tests on `meta`.
    pub filter: Filter,
    /// The item whose content is sought. It is left out of the answer.
    pub like: Option<Id>,
    /// Whether it is asked at the clock's time, whatever its own: it then sees every live item.
    pub is_current: bool,
}

impl Question {
    /// What an item asks of those that took effect before it, whatever their times.
    pub fn of_item(limits: Limits) -> Self {
        Self { limits, is_current: true, ..Self::default() }
    }

    /// Why there is no answer, if the item that it is `like` is not found.
    pub fn unknown_like(&self) -> String {
        format!("`like`: the index holds no item {}", quoted(self.like.as_deref().unwrap_or("")))
    }
}

/// The most matches that an answer may hold.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Top(NonZeroUsize);

impl Top {
    /// Only the best match.
    pub const ONE: Self = Self(NonZeroUsize::MIN);
    /// Every match inside the radii.
    pub const ALL: Self = Self(NonZeroUsize::MAX);

    /// That many, from 1 to a million.
    pub fn new(count: usize) -> Result<Self, Invalid> {
        match count {
            1..=MAX_TOP => Ok(Self::of(count)),
            _ => Err(invalid!("expected a whole number of at least 1, up to the limit of {MAX_TOP}; or all")),
        }
    }

    /// That many, or one.
    pub(crate) fn of(count: usize) -> Self {
        NonZeroUsize::new(count).map_or(Self::ONE, Self)
    }

    /// The count. It may be far above any index's size, so never allocate by it.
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

/// Which matches a query wants. Radii are inclusive, and act before the cut to `top`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Limits {
    /// The most matches.
    pub top: Top,
    /// The least score.
    pub min_similarity: Option<f64>,
    /// The greatest age, at the query's time.
    pub max_age: Option<Span>,
    /// The least quality.
    pub min_quality: Option<f32>,
    /// The least popularity.
    pub min_popularity: Option<f64>,
    /// How soon the answer is due, from whichever shards have replied by then.
    pub deadline: Option<Span>,
}

impl Limits {
    pub(crate) fn least_score(&self) -> Score {
        Score::new(self.min_similarity.unwrap_or(-1.0))
    }

    /// Checks that each radius is one that a match could meet.
    #[doc(hidden)]
    pub fn check(&self) -> Result<(), Invalid> {
        if let Some(radius) = self.min_similarity.filter(|radius| !(-1.0..=1.0).contains(radius)) {
            return Err(invalid!(Value: "the similarity radius {radius} is outside -1 to 1"));
        }
        if let Some(radius) = self.min_quality.filter(|radius| !(0.0..=1.0).contains(radius)) {
            return Err(invalid!(Value: "the quality radius {radius} is outside 0 to 1"));
        }
        if let Some(radius) = self.min_popularity.filter(|radius| !(0.0..=1.0).contains(radius)) {
            return Err(invalid!(Value: "the popularity radius {radius} is outside 0 to 1"));
        }
        if self.deadline == Some(Span::ZERO) {
            return Err(invalid!(Value: "a deadline of zero leaves no time to search"));
        }
        Ok(())
    }
}
