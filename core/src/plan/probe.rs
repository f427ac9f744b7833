//! The probe plans as settings. [`crate::route::probe`] has the code that lists buckets by them.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::{Invalid, invalid};

crate::choice_enum! {
    /// Which buckets a query visits. The last five select that many shards, each one replica of one bucket.
    #[derive(Default, Eq)]
    Probe {
        /// Whatever meets the recall target.
        #[default]
        Auto = "auto",
        /// The query's own bucket in each table.
        Exact = "exact",
        /// Those, and every bucket that is one bit away: NearBucket-LSH.
        Near = "near",
        /// Its own, and in each table this many that are one random bit away.
        Random(count: u8) = "random:F",
        /// The same, for the bits whose hyperplanes are nearest to the query.
        Distance(count: u8) = "distance:F",
        /// The likeliest buckets of all tables, this many.
        Best(count: u32) = "best:N",
        /// One replica each of the best buckets of one table.
        NoRed(shards: u32) = "no-red:N",
        /// Every replica of the best buckets of one table.
        RFullRed(shards: u32) = "r-full-red:N",
        /// The replicas, in one table, that add most to the chance of success.
        RSmartRed(shards: u32) = "r-smart-red:N",
        /// The best buckets of each table, as many from each.
        PTop(shards: u32) = "p-top:N",
        /// The best buckets of each table, as many from the i-th as rSmartRed takes i-th replicas.
        PSmartRed(shards: u32) = "p-smart-red:N",
    }
}

impl Probe {
    pub(crate) fn extent(self) -> Extent {
        match self {
            Self::Auto | Self::Exact => Extent::Own,
            Self::Near => Extent::Near,
            Self::Random(count) | Self::Distance(count) => Extent::Flips(count),
            Self::Best(count)
            | Self::NoRed(count)
            | Self::RFullRed(count)
            | Self::RSmartRed(count)
            | Self::PTop(count)
            | Self::PSmartRed(count) => Extent::Visits(count),
        }
    }

    /// The scheme of shard selection, if the plan is one.
    pub(crate) fn scheme(self) -> Option<Scheme> {
        match self {
            Self::Auto | Self::Exact | Self::Near | Self::Random(_) | Self::Distance(_) | Self::Best(_) => {
                None
            }
            Self::NoRed(_) => Some(Scheme::NoRed),
            Self::RFullRed(_) => Some(Scheme::RFullRed),
            Self::RSmartRed(_) => Some(Scheme::RSmartRed),
            Self::PTop(_) => Some(Scheme::PTop),
            Self::PSmartRed(_) => Some(Scheme::PSmartRed),
        }
    }
}

/// How far a plan goes, which is what the checks and the formulas need to know of it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Extent {
    /// The query's own buckets. All others go by the bits of a key, which only hyperplanes give a meaning.
    Own,
    /// Those, and in each table this many that are one bit away.
    Flips(u8),
    /// Those, and all that are one bit away.
    Near,
    /// This many in all.
    Visits(u32),
}

/// A scheme of shard selection. The variant of [`Probe`] with the same name describes each.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Scheme {
    NoRed,
    RFullRed,
    RSmartRed,
    PTop,
    PSmartRed,
}

impl Scheme {
    pub(crate) fn repartitions(self) -> bool {
        matches!(self, Self::PTop | Self::PSmartRed)
    }

    pub(crate) fn replicates(self) -> bool {
        matches!(self, Self::RFullRed | Self::RSmartRed)
    }
}

/// Which bits of each key to flip, one at a time.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Flips {
    /// This many, at random.
    Random(u8),
    /// Those whose hyperplanes are nearest to the vector, this many.
    Distance(u8),
}

crate::spellings!(Flips { Random(count: u8) = "random:F", Distance(count: u8) = "distance:F", });

impl Flips {
    pub(crate) fn count(self) -> u8 {
        let (Self::Random(count) | Self::Distance(count)) = self;
        count
    }
}

crate::named_enum! {
    /// Where shard selection gets its probabilities from.
    #[derive(Default)]
    Estimator {
        /// The query's distances from the hyperplanes.
        #[default]
        Margin = "margin",
        /// CRCS-Linear: the shards of the query's best matches in a sample of the live items.
        Sample = "sample",
        /// All shards alike, in a random order.
        Uniform = "uniform",
    }
}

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
