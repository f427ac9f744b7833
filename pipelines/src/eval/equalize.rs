//! Scales the retention of the indexes to compare, until each is as large as the first.

use streamlsh_core::base::stats::Stats;

use super::tally::IndexSet;
use super::{Eval, can_be_reread};
use crate::search::{Task, Trial, search};
use crate::{Control, Error, IndexOptions, Job};

/// The most passes over the sources. An index's size is nearly proportional to its retention's parameter, so
/// few are needed.
const MAX_PASSES: usize = 6;
/// Two sizes count as equal if their ratio is within this of 1.
const TOLERANCE: f64 = 0.02;

streamlsh_core::named_enum! {
    /// A measure of an index's size, at the end of the stream.
    Equal {
        /// Live copies, as in the papers.
        Copies = "copies",
        /// Memory.
        Bytes = "bytes",
    }
}

impl Equal {
    fn of(self, stats: &Stats) -> f64 {
        (if self == Self::Copies { stats.entries } else { stats.bytes }).max(1) as f64
    }
}

/// The indexes to compare, with their retention scaled as `--equal` asks. Each comes with the measure in
/// which it equals the job's index, or `None` if that was not asked for or not reached.
pub(super) fn equalized(
    job: &Job,
    options: &Eval,
    control: &Control,
) -> Result<Vec<(Option<Equal>, IndexOptions)>, Error> {
    let usage = |message: &str| Err(Error::Usage(message.into()));
    if options.compare.len() * options.equal.len().max(1) >= IndexSet::BITS as usize {
        return usage("at most 63 indexes can be compared");
    }
    if options.compare.iter().any(|index| index.metric != job.index.metric) {
        return usage(
            "--compare cannot change --metric: all indexes are measured against the same ideal answers",
        );
    }
    if options.equal.is_empty() {
        return Ok(options.compare.iter().map(|index| (None, index.clone())).collect());
    }
    if options.compare.is_empty() || options.compare.iter().any(|index| index.retention.scaled(1.0).is_none())
    {
        return usage(
            "--equal scales the retention of each --compare, so each needs one other than auto or none",
        );
    }
    if !can_be_reread(job) || job.hosts.len() > 1 {
        return usage(
            "--equal reads the sources several times, so it needs files or --until-end, and one process",
        );
    }
    let with_each = |&equal: &Equal| options.compare.iter().map(move |index| (equal, index.clone()));
    let mut scaled: Vec<_> = options.equal.iter().flat_map(with_each).collect();
    let quiet = Job { output: None, rejects: None, ..job.clone() };
    let mut is_settled = vec![false; scaled.len()];
    for pass in 1..=MAX_PASSES {
        let indexes = |_| {
            [job.index.clone()].into_iter().chain(scaled.iter().map(|(_, index)| index.clone())).collect()
        };
        let trial = Trial { indexes: &indexes, reference: None, stride: None };
        let plan_stats = search(&quiet, Task::Try(trial), &control.child(), |_, _| {})?.plan_stats;
        if control.is_stopping() {
            break;
        }
        let Some((first, others)) = plan_stats.split_first() else { break };
        is_settled.clear();
        for ((equal, index), stats) in scaled.iter_mut().zip(others) {
            let factor = equal.of(first) / equal.of(stats);
            is_settled.push((factor - 1.0).abs() <= TOLERANCE);
            if (factor - 1.0).abs() > TOLERANCE && pass < MAX_PASSES {
                index.retention = index.retention.scaled(factor).unwrap_or(index.retention);
            }
        }
        if !is_settled.contains(&false) {
            break;
        }
    }
    if is_settled.contains(&false) {
        tracing::warn!(
            "some sizes could not be brought within {:.0}%, and are not marked equal",
            100.0 * TOLERANCE
        );
    }
    Ok(scaled
        .into_iter()
        .zip(is_settled)
        .map(|((equal, index), is_settled)| (is_settled.then_some(equal), index))
        .collect())
}
