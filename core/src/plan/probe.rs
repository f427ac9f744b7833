//! The probe plans as settings. [`crate::route::probe`] has the code that lists buckets by them.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::{Invalid, invalid};

crate::choice_enum! {
    /// Which buckets a query visits. A plan parses from the text shown beside it.
    ///
    /// Every plan but `Auto` and `Exact` works on the bits of a key, and so needs
    /// [`Family::Hyperplane`](super::Family::Hyperplane).
    ///
    /// The last five are schemes of *shard selection*, for clusters in which a reply may come too late. Each
    /// spends a budget of N requests per query, where a request asks one replica of one bucket.
    #[derive(Default, Eq)]
    Probe {
        /// Let the index choose a search that meets the recall target. If that uses hash tables, a query
        /// visits its own buckets, or under `cache_near` the near ones too.
        #[default]
        Auto = "auto",
        /// The query's own bucket in each table.
        Exact = "exact",
        /// The query's own bucket in each table, and every bucket whose key is one bit away: NearBucket-LSH.
        Near = "near",
        /// In each table, the query's own bucket and this many that are one random bit away.
        Random(count: u8) = "random:F",
        /// In each table, the query's own bucket and this many that are one bit away. The bits are those
        /// whose hyperplanes are nearest to the query.
        Distance(count: u8) = "distance:F",
        /// This many buckets over all tables: those likeliest to hold a match.
        Best(count: u32) = "best:N",
        /// No redundancy: one replica of each of the likeliest buckets of one table.
        NoRed(shards: u32) = "no-red:N",
        /// Full redundancy: every replica of the likeliest buckets of one table. It needs two or more
        /// replicas.
        RFullRed(shards: u32) = "r-full-red:N",
        /// The replicas, in one table, that add most to the chance of finding a match, given the miss rate.
        /// It needs two or more replicas.
        RSmartRed(shards: u32) = "r-smart-red:N",
        /// The likeliest buckets of each table, with the budget split evenly among the tables. It needs two
        /// or more tables.
        PTop(shards: u32) = "p-top:N",
        /// The likeliest buckets of each table, with the budget split as `RSmartRed` would split it among
        /// first replicas, second replicas and so on. It needs two or more tables.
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

/// How many buckets a probe plan visits. The checks and the formulas need to know no more about it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Extent {
    /// Only the query's own buckets. The other extents flip bits of a key, which makes sense only for
    /// hyperplanes.
    Own,
    /// The query's own buckets, and in each table this many that are one bit away.
    Flips(u8),
    /// The query's own buckets, and all that are one bit away.
    Near,
    /// This many visits over all tables.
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
    /// Whether the scheme gets its redundancy from several tables, each an independent partition of the
    /// items.
    pub(crate) fn repartitions(self) -> bool {
        matches!(self, Self::PTop | Self::PSmartRed)
    }

    /// Whether the scheme gets its redundancy from several replicas of a bucket.
    pub(crate) fn replicates(self) -> bool {
        matches!(self, Self::RFullRed | Self::RSmartRed)
    }
}

/// Which neighbours of a bucket to use. Each neighbour has the bucket's key with one bit flipped.
///
/// It parses from `random:F` or `distance:F`, where F is the number of neighbours.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Flips {
    /// Flip this many bits, chosen at random.
    Random(u8),
    /// Flip this many bits: those whose hyperplanes are nearest to the vector.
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
    /// How shard selection estimates the chance that each bucket holds a query's matches.
    #[derive(Default)]
    Estimator {
        /// From the query's distances to the hyperplanes.
        #[default]
        Margin = "margin",
        /// From the buckets of the query's best matches in a sample of the live items: CRCS-Linear.
        Sample = "sample",
        /// No estimate: all buckets count as equally likely, and are taken in a random order.
        Uniform = "uniform",
    }
}

/// The chance that a worker's reply comes too late for a query's deadline, as shard selection assumes it.
///
/// It parses from a probability or from `auto`.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum MissRate {
    /// The same chance for every worker: at least 0 and below 1.
    Fixed(f64),
    /// Learn a chance for each worker, from the deadlines that the worker meets and misses.
    Auto,
}

/// The default miss rate, taken from the thesis. A learnt rate also starts from it.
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
