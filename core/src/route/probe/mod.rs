//! Which buckets a query visits.
//!
//! A probe plan names buckets, and never workers: the placement does that. So a plan finds the same
//! candidates on any cluster.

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

/// A query, as a probe plan sees it.
pub(crate) struct ProbeContext<'a> {
    pub(crate) model: &'a Model,
    pub(crate) selection: &'a SelectionStats,
    pub(crate) query: &'a Item,
    pub(crate) question: &'a Question,
    pub(crate) sketch: &'a Sketch,
    pub(crate) clock: Clock,
}

impl ProbeContext<'_> {
    /// These follow from the content, so a standing query visits what it would if it were asked anew.
    fn rng(&self) -> KeyedRng {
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
    fn visit(&mut self, context: &ProbeContext<'_>, visits: &mut Vec<Visit>);
}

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

/// Starts the probe plan of `plan`, for one router.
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
