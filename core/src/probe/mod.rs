//! Which buckets a query visits.
//!
//! A probe plan names buckets, and never workers: the placement does that. So a plan finds the same
//! candidates on any cluster.

mod estimate;
mod flips;
mod margins;
pub(crate) mod sample;
mod selection;
pub(crate) mod survey;

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

pub use self::estimate::Estimator;
pub use self::flips::Flips;
pub use self::selection::Scheme;
pub use self::survey::MissRate;
use crate::clock::Clock;
use crate::hash::Draws;
use crate::item::Item;
use crate::model::Model;
use crate::plan::Plan;
use crate::record::Question;
use crate::sketch::{Bucket, Sketch};
use crate::{Invalid, invalid};

/// A probe plan, as users name it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Probe {
    /// Whatever meets the recall target.
    #[default]
    Auto,
    /// The query's own bucket in each table.
    Exact,
    /// Those, and every bucket that is one bit away: NearBucket-LSH.
    Near,
    /// Those, and some of the buckets that are one bit away.
    Flipped(Flips),
    /// The likeliest buckets of all tables, this many.
    Best(u32),
    /// Tail-tolerant selection of this many shards, each of which is one replica of one bucket.
    Select(Scheme, u32),
}

/// A query, as a probe plan sees it.
pub(crate) struct Probing<'a> {
    pub(crate) model: &'a Model,
    pub(crate) query: &'a Item,
    pub(crate) question: &'a Question,
    pub(crate) sketch: &'a Sketch,
    pub(crate) clock: Clock,
}

impl Probing<'_> {
    /// These follow from the content, so a standing query visits what it would if it were asked anew.
    fn draws(&self) -> Draws {
        Draws::of_content(self.model.plan.seed, self.query.vector())
    }
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Visit {
    pub(crate) bucket: Bucket,
    /// `None` if any will do.
    pub(crate) replica: Option<u8>,
    /// The visits to other replicas of the bucket that come before this one.
    pub(crate) nth: u8,
}

impl From<Bucket> for Visit {
    fn from(bucket: Bucket) -> Self {
        Self { bucket, replica: None, nth: 0 }
    }
}

pub(crate) trait ProbePlan: Send {
    /// Appends the query's visits, each once.
    fn visit(&mut self, probing: &Probing<'_>, visits: &mut Vec<Visit>);
}

struct OwnBuckets;

impl ProbePlan for OwnBuckets {
    fn visit(&mut self, probing: &Probing<'_>, visits: &mut Vec<Visit>) {
        visits.extend(probing.sketch.buckets.iter().copied().map(Visit::from));
    }
}

impl Probe {
    pub(crate) fn plan(plan: &Plan) -> Box<dyn ProbePlan> {
        match plan.probe {
            Self::Auto | Self::Exact => Box::new(OwnBuckets),
            Self::Near => Box::new(Flips::Distance(plan.hashes())),
            Self::Flipped(flips) => Box::new(flips),
            Self::Best(count) => Box::new(margins::Best::new(count)),
            Self::Select(scheme, budget) => Box::new(selection::Selection::new(scheme, budget)),
        }
    }

    /// Whether it goes by the bits of a key, which only hyperplanes give a meaning.
    pub(crate) fn needs_bits(self) -> bool {
        !matches!(self, Self::Auto | Self::Exact)
    }

    pub(crate) fn scheme(self) -> Option<Scheme> {
        if let Self::Select(scheme, _) = self { Some(scheme) } else { None }
    }
}

impl FromStr for Probe {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let count = |text: &str| text.parse().map_err(|_| invalid!("N must be a whole number"));
        let unknown = || {
            invalid!(
                "expected auto, exact, near, random:F, distance:F, best:N, no-red:N, r-full-red:N, \
                 r-smart-red:N, p-top:N or p-smart-red:N"
            )
        };
        Ok(match text.split_once(':') {
            None if text == "auto" => Self::Auto,
            None if text == "exact" => Self::Exact,
            None if text == "near" => Self::Near,
            None => return Err(unknown()),
            Some(("random" | "distance", _)) => Self::Flipped(text.parse()?),
            Some(("best", buckets)) => Self::Best(count(buckets)?),
            Some((scheme, budget)) => Self::Select(scheme.parse().map_err(|_| unknown())?, count(budget)?),
        })
    }
}

impl fmt::Display for Probe {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Auto => f.write_str("auto"),
            Self::Exact => f.write_str("exact"),
            Self::Near => f.write_str("near"),
            Self::Flipped(flips) => flips.fmt(f),
            Self::Best(count) => write!(f, "best:{count}"),
            Self::Select(scheme, budget) => write!(f, "{scheme}:{budget}"),
        }
    }
}
