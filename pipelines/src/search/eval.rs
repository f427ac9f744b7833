//! Measures an index against exact search that forgets nothing, both in one dataflow.

use serde::Serialize;
use streamlsh_core::rank::Match;

use super::{Task, search};
use crate::quality::Quality;
use crate::report::Outcome;
use crate::{Control, Error, Job, Report};

/// How a job's answers compare with the ideal ones.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Evaluation {
    /// The share of its ideal matches that a query found, averaged over `evaluated` queries.
    pub recall: Option<f64>,
    /// A query's summed scores over its ideal sum, averaged likewise. Negative scores count as 0.
    pub ncs: Option<f64>,
    /// Candidates scored per query.
    pub comparisons: f64,
    /// Requests to workers per query.
    pub messages: f64,
    /// Hops per query on a CAN with a peer for each key.
    pub hops: f64,
    /// Candidates scored per query by exact search.
    pub exact_comparisons: f64,
    /// Queries with at least one ideal match.
    pub evaluated: u64,
    /// All queries.
    pub queries: u64,
    /// The run of the index that was measured.
    pub report: Report,
}

/// Runs the job beside exact search over the whole stream, whose items are all kept in memory.
///
/// Returns `None` on any process of a cluster but the first.
pub fn evaluate(job: &Job, control: &Control) -> Result<Option<Evaluation>, Error> {
    if job.queries.is_empty() {
        return Err(Error::Usage("there is nothing to measure: give --queries".into()));
    }
    let mut quality = Quality::default();
    let observe = |by_plan: &[Vec<Match>]| {
        if let [found, ideal] = by_plan {
            quality.add(found, ideal, |found| (&found.id, found.score.value()));
        }
    };
    let Outcome { report, censuses } = search(job, Task::Evaluate, control, observe)?;
    let per_query = |total: u64| total as f64 / report.queries.max(1) as f64;
    Ok((job.process == 0).then(|| Evaluation {
        recall: quality.recall(),
        ncs: quality.ncs(),
        comparisons: per_query(report.comparisons),
        messages: per_query(report.messages),
        hops: per_query(report.hops),
        exact_comparisons: per_query(censuses.get(1).map_or(0, |ideal| ideal.comparisons)),
        evaluated: quality.count(),
        queries: report.queries,
        report: report.clone(),
    }))
}
