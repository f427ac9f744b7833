//! Measures a method of `follow` against the exact one, both in one dataflow.

use serde::Serialize;
use streamlsh_core::follow::ObjectMatch;

use crate::follow::follow_each;
use crate::search::quality::Quality;
use crate::{Control, Error, Job, Report};

/// How a `follow` job's answers compare with the ideal ones.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct FollowEvaluation {
    /// The share of an answer that scores no less than the ideal k-th match, averaged over `evaluated`
    /// events.
    pub accuracy: Option<f64>,
    /// The share of its ideal matches that an answer has, averaged over the same events. Another object with
    /// the same score counts as a miss.
    pub recall: Option<f64>,
    /// The sum of an answer's scores over the sum of the ideal answer's, averaged over the same events.
    pub ncs: Option<f64>,
    /// Objects scored per event.
    pub comparisons: f64,
    /// The share of the objects that were not scored for an event, on average.
    pub pruned: f64,
    /// A worker's time per event, without reading and writing.
    pub microseconds_per_event: f64,
    /// The number of events with at least one ideal match.
    pub evaluated: u64,
    /// The number of all events.
    pub events: u64,
    /// The report of the run, for the method that was measured.
    pub report: Report,
}

/// Runs the job's method beside the exact one. Returns `None` on any process of a cluster but the first.
pub fn evaluate_follow(job: &Job, control: &Control) -> Result<Option<FollowEvaluation>, Error> {
    let (mut quality, mut accuracy) = (Quality::default(), 0.0);
    let observe = |by_plan: &[Vec<ObjectMatch>]| {
        if let [found, ideal] = by_plan
            && let Some(kth) = ideal.last()
        {
            accuracy +=
                found.iter().filter(|found| found.score >= kth.score).count() as f64 / ideal.len() as f64;
            quality.add(found, ideal, |found| (found.object, found.score));
        }
    };
    let (report, stats) =
        follow_each(&job.stateless(), vec![job.follow.clone(), job.follow.ideal()], control, observe)?;
    let Some(stats) = stats else { return Ok(None) };
    let per_event = |total: f64| total / report.events.max(1) as f64;
    let comparisons = per_event(report.comparisons as f64);
    Ok(Some(FollowEvaluation {
        accuracy: quality.mean(accuracy),
        recall: quality.recall(),
        ncs: quality.ncs(),
        comparisons,
        pruned: 1.0 - comparisons / report.live_items.max(1) as f64,
        microseconds_per_event: per_event(stats.busy.as_secs_f64() * 1e6),
        evaluated: quality.count(),
        events: report.events,
        report,
    }))
}
