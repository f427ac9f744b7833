//! Which buckets a query visits.
//!
//! A probe plan names buckets, and never workers: the placement does that. So a plan finds the same
//! candidates on any cluster.

mod estimate;
mod flips;
mod margins;
pub(crate) mod sample;
mod selection;
pub(crate) mod selection_stats;

pub use self::estimate::Estimator;
pub use self::flips::Flips;
use self::selection::ProbeBudget;
pub(crate) use self::selection::Scheme;
pub use self::selection_stats::MissRate;
use crate::base::clock::Clock;
use crate::base::hash::KeyedRng;
use crate::item::Item;
use crate::plan::Plan;
use crate::record::Question;
use crate::sketch::model::Model;
use crate::sketch::{Bucket, Sketch};

crate::registry! {
    /// Which buckets a query visits. The last five select that many shards, each one replica of one bucket.
    #[derive(Default, Eq)]
    Probe: ProbeRule {
        /// Whatever meets the recall target.
        #[default]
        Auto = "auto" => OwnBuckets,
        /// The query's own bucket in each table.
        Exact = "exact" => OwnBuckets,
        /// Those, and every bucket that is one bit away: NearBucket-LSH.
        Near = "near" => flips::Near,
        /// Its own, and in each table this many that are one random bit away.
        Random(count: u8) = "random:F" => Flips::Random(count),
        /// The same, for the bits whose hyperplanes are nearest to the query.
        Distance(count: u8) = "distance:F" => Flips::Distance(count),
        /// The likeliest buckets of all tables, this many.
        Best(count: u32) = "best:N" => margins::Likeliest(count),
        /// One replica each of the best buckets of one table.
        NoRed(shards: u32) = "no-red:N" => ProbeBudget(Scheme::NoRed, shards),
        /// Every replica of the best buckets of one table.
        RFullRed(shards: u32) = "r-full-red:N" => ProbeBudget(Scheme::RFullRed, shards),
        /// The replicas, in one table, that add most to the chance of success.
        RSmartRed(shards: u32) = "r-smart-red:N" => ProbeBudget(Scheme::RSmartRed, shards),
        /// The best buckets of each table, as many from each.
        PTop(shards: u32) = "p-top:N" => ProbeBudget(Scheme::PTop, shards),
        /// The best buckets of each table, as many from the i-th as rSmartRed takes i-th replicas.
        PSmartRed(shards: u32) = "p-smart-red:N" => ProbeBudget(Scheme::PSmartRed, shards),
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

/// A plan with its parameter, before there is an index.
trait ProbeRule {
    fn extent(&self) -> Extent;

    fn start(&self, plan: &Plan) -> Box<dyn ProbePlan>;

    /// If it selects shards.
    fn scheme(&self) -> Option<Scheme> {
        None
    }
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
    fn draws(&self) -> KeyedRng {
        KeyedRng::of_content(self.model.plan.seed, self.query.vector())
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

impl ProbeRule for OwnBuckets {
    fn extent(&self) -> Extent {
        Extent::Own
    }

    fn start(&self, _: &Plan) -> Box<dyn ProbePlan> {
        Box::new(Self)
    }
}

impl Probe {
    pub(crate) fn plan(plan: &Plan) -> Box<dyn ProbePlan> {
        plan.probe.ask(|rule| rule.start(plan))
    }

    pub(crate) fn extent(self) -> Extent {
        self.ask(|rule| rule.extent())
    }

    pub(crate) fn scheme(self) -> Option<Scheme> {
        self.ask(|rule| rule.scheme())
    }
}
