//! Which buckets a query visits.
//!
//! A probe plan names buckets, never workers; the placement maps buckets to workers afterwards. So a plan
//! finds the same candidates on any cluster.

mod estimate;
mod margins;
pub(crate) mod sample;
mod selection;
mod selection_stats;

use self::margins::BestBuckets;
use self::selection::Selection;
pub use self::selection_stats::SelectionStats;
use crate::base::clock::Clock;
use crate::item::Item;
use crate::item::rng::KeyedRng;
use crate::plan::{Flips, Plan, Probe, Scheme};
use crate::record::Question;
use crate::sketch::model::Model;
use crate::sketch::{Bucket, Sketch};

/// A query, with all that a probe plan may consult about it.
pub(crate) struct ProbeContext<'a> {
    pub(crate) model: &'a Model,
    pub(crate) selection: &'a SelectionStats,
    pub(crate) query: &'a Item,
    pub(crate) question: &'a Question,
    pub(crate) sketch: &'a Sketch,
    pub(crate) clock: Clock,
}

impl ProbeContext<'_> {
    /// The plan's random numbers. They depend only on the query's content, so a standing query visits the
    /// same buckets as it would if it were asked again.
    fn rng(&self) -> KeyedRng {
        KeyedRng::of_content(self.model.plan.seed, self.query.vector())
    }
}

/// One bucket that a query searches.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Visit {
    pub(crate) bucket: Bucket,
    /// The replica to ask, or `None` if any will do.
    pub(crate) replica: Option<u8>,
    /// The number of this query's earlier visits to other replicas of the same bucket.
    pub(crate) nth: u8,
}

impl From<Bucket> for Visit {
    fn from(bucket: Bucket) -> Self {
        Self { bucket, replica: None, nth: 0 }
    }
}

/// A strategy that chooses the buckets for a query.
pub(crate) trait ProbePlan: Send {
    /// Appends the query's visits, each once.
    fn visit(&mut self, context: &ProbeContext<'_>, visits: &mut Vec<Visit>);
}

/// The plan `exact`: the query's own bucket in each table.
struct OwnBuckets;

impl ProbePlan for OwnBuckets {
    fn visit(&mut self, context: &ProbeContext<'_>, visits: &mut Vec<Visit>) {
        visits.extend(context.sketch.buckets.iter().copied().map(Visit::from));
    }
}

impl ProbePlan for Flips {
    fn visit(&mut self, context: &ProbeContext<'_>, visits: &mut Vec<Visit>) {
        let rng = context.rng();
        for &own in &context.sketch.buckets {
            visits.extend([own].into_iter().chain(self.of(own, context.sketch, rng)).map(Visit::from));
        }
    }
}

/// Builds the probe plan that `plan` names. It has buffers, so each router needs its own.
pub(crate) fn probe_plan_for(plan: &Plan) -> Box<dyn ProbePlan> {
    let select = |scheme, budget| Box::new(Selection::new(scheme, budget));
    match plan.probe {
        Probe::Auto | Probe::Exact => Box::new(OwnBuckets),
        Probe::Near => Box::new(Flips::Distance(plan.hashes())),
        Probe::Random(count) => Box::new(Flips::Random(count)),
        Probe::Distance(count) => Box::new(Flips::Distance(count)),
        Probe::Best(count) => Box::new(BestBuckets::new(count)),
        Probe::NoRed(budget) => select(Scheme::NoRed, budget),
        Probe::RFullRed(budget) => select(Scheme::RFullRed, budget),
        Probe::RSmartRed(budget) => select(Scheme::RSmartRed, budget),
        Probe::PTop(budget) => select(Scheme::PTop, budget),
        Probe::PSmartRed(budget) => select(Scheme::PSmartRed, budget),
    }
}
