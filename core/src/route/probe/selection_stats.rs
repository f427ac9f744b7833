//! What shard selection learns as the stream goes by: a sample of its items, and who misses.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::margins::ScoredBucket;
use super::sample::SelectionSample;
use super::{Estimator, Probing};
use crate::plan::Plan;
use crate::text::TermWeights;
use crate::{Invalid, invalid};

/// The weight of a worker's latest request in its miss rate. A stall shows within some ten queries.
const LEARNING_RATE: f64 = 1.0 / 16.0;

/// The chance that a worker's reply comes too late.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum MissRate {
    /// The same for all.
    Fixed(f64),
    /// Learnt for each worker, from the deadlines that it meets and misses.
    Auto,
}

/// The thesis's usual figure, which also stands until a rate has been learnt.
pub(crate) const USUAL_MISS_RATE: f64 = 0.1;

/// Only process 0 keeps one, and so only its first worker routes the batches of such a plan.
pub(crate) struct SelectionStats {
    pub(crate) sample: Option<SelectionSample>,
    /// By worker.
    pub(crate) miss_rates: Option<Vec<f64>>,
}

impl SelectionStats {
    /// `None` if the plan learns nothing.
    pub(crate) fn new(plan: &Plan, weights: &Arc<TermWeights>, workers: usize) -> Option<Self> {
        let sample = (plan.estimator == Estimator::Sample).then(|| SelectionSample::new(plan, weights));
        let miss_rates = (plan.miss_rate == MissRate::Auto).then(|| vec![USUAL_MISS_RATE; workers]);
        (sample.is_some() || miss_rates.is_some()).then_some(Self { sample, miss_rates })
    }

    pub(super) fn votes(&mut self, probing: &Probing<'_>) -> Vec<ScoredBucket> {
        self.sample.as_mut().map(|sample| sample.votes(probing)).unwrap_or_default()
    }

    pub(crate) fn note_reply(&mut self, worker: usize, is_missed: bool) {
        if let Some(rates) = &mut self.miss_rates {
            rates[worker] += LEARNING_RATE * (f64::from(is_missed) - rates[worker]);
        }
    }
}

impl FromStr for MissRate {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        match text {
            "auto" => Ok(Self::Auto),
            _ => text.parse().map(Self::Fixed).map_err(|_| invalid!("expected a probability, or auto")),
        }
    }
}

impl fmt::Display for MissRate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Fixed(rate) => rate.fmt(f),
            Self::Auto => f.write_str("auto"),
        }
    }
}
