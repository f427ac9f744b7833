//! How an answer is picked from matches that are in order: the first `top`, or under `distinct`, the first `top`
//! that are not too similar to any that was picked before.

use serde::{Deserialize, Serialize};

use super::{Match, Scorer};
use crate::base::score::{Metric, Score};
use crate::item::{Item, ItemData};
use crate::kernels::Kernels;
use crate::record::{Limits, Top};

/// What a query picks.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct MatchSelection {
    pub(crate) top: Top,
    /// The score from which a match repeats a better one, and its metric.
    distinct: Option<(Score, Metric)>,
}

impl MatchSelection {
    pub(crate) fn new(limits: &Limits, metric: Metric) -> Self {
        Self { top: limits.top, distinct: limits.distinct.map(|score| (Score::new(score), metric)) }
    }

    pub(crate) fn of_best(top: Top) -> Self {
        Self { top, distinct: None }
    }

    /// The filter for repeats, under `distinct`.
    pub(crate) fn repeats(self) -> Option<RepeatFilter> {
        self.distinct.map(|(least, metric)| RepeatFilter {
            least,
            metric,
            kernels: Kernels::default(),
            kept: Vec::new(),
        })
    }

    /// A function that is given matches in order, and says of each whether it is in the answer.
    pub(crate) fn picker(self) -> impl FnMut(&Match) -> bool {
        let (mut repeats, mut room) = (self.repeats(), self.top.get());
        move |found| {
            let is_picked = room > 0
                && repeats.as_mut().is_none_or(|repeats| {
                    found.item().is_none_or(|item| repeats.keep(item, || Some(item.clone())))
                });
            room -= usize::from(is_picked);
            is_picked
        }
    }
}

/// Is given items from the best on, and keeps those that repeat none that it has kept.
pub(crate) struct RepeatFilter {
    /// The least score of a repeat.
    pub(crate) least: Score,
    metric: Metric,
    kernels: Kernels,
    kept: Vec<Item>,
}

impl RepeatFilter {
    /// Keeps `item`, as `share` gives it, unless it is a repeat, and returns whether it did.
    pub(crate) fn keep(&mut self, item: &ItemData, share: impl FnOnce() -> Option<Item>) -> bool {
        let scorer = Scorer::new(item, self.metric, self.kernels);
        let is_repeated = |better: &Item| {
            self.metric.score(scorer.closeness(better, f64::MIN).unwrap_or(0.0)) >= self.least
        };
        let is_new = !self.kept.iter().any(is_repeated);
        self.kept.extend(is_new.then(share).flatten());
        is_new
    }
}
