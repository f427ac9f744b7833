//! Searches for the fastest index that meets the recall target within the memory budget.

use itertools::Itertools;
use serde::Serialize;
use streamlsh_core::plan::Plan;
use streamlsh_core::record::Kind;

use super::{Measured, Measurement, measure};
use crate::{Control, Error, Family, IndexOptions, Job, Probe, Report};

/// The recall targets to try, as multiples of the miss rate that the job allows. Parameters are chosen with a
/// margin, so an index that is planned for another target may meet the job's and be faster.
const MISS_FACTORS: [f64; 5] = [1.0, 4.0, 2.5, 1.5, 0.25];

/// The depths below 1 at which a term search is tried.
const DEPTHS: [f64; 2] = [0.9, 0.75];

/// What [`tune`] found.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Tuning {
    /// Whether any index met the target. If not, the one chosen is the one that came closest.
    pub reachable: bool,
    /// The recall that was asked for.
    pub target: f64,
    /// The index to use.
    #[serde(flatten)]
    pub chosen: Measurement,
    /// The chosen index's recall on the held-back half of the queries, which is used only to confirm a
    /// choice.
    pub held_back_recall: f64,
    /// Every index that was tried.
    pub tried: Vec<Measurement>,
    /// The report of the run, for the first index that was tried.
    pub report: Report,
}

/// The indexes to try: the `given` one, and variations of the settings that it leaves unset.
fn candidates(given: &IndexOptions, kind: Kind) -> Vec<IndexOptions> {
    // By default a small stream is searched exactly, which would make any index look good on a sample.
    let mut given = given.clone();
    given.exact_until.get_or_insert(0);
    let given = &given;
    let vary = |change: &dyn Fn(&mut IndexOptions)| {
        let mut index = given.clone();
        change(&mut index);
        index
    };
    let is_settled =
        given.exact || given.depth.is_some() || (given.hashes.is_some() && given.tables.is_some());
    if is_settled {
        return vec![given.clone()];
    }
    let targets = MISS_FACTORS.map(|factor| (1e4 - 1e4 * factor * (1.0 - given.recall)).round() / 1e4);
    let mut indexes = vec![given.clone()];
    indexes.extend(targets[1..].iter().map(|&recall| vary(&|index| index.recall = recall)));
    if given.family.is_none() && given.hashes.is_none() && given.probe == Probe::Auto {
        indexes.push(match kind {
            Kind::Dense(_) => vary(&|index| index.probe = Probe::Near),
            _ => vary(&|index| index.family = Some(Family::MinHash)),
        });
        if !matches!(kind, Kind::Dense(_)) {
            indexes.extend(DEPTHS.map(|depth| vary(&|index| index.depth = Some(depth))));
        }
        indexes.push(vary(&|index| index.exact = true));
    }
    indexes.retain(|index| index == given || index.check().is_ok());
    indexes
}

/// Runs several indexes over the job's stream, each within its memory budget, beside exact search under the
/// same retention. If the job has no queries, about `samples` items are asked as queries when they arrive.
///
/// Returns `None` on any process of a cluster but the first.
pub fn tune(job: &Job, samples: u64, control: &Control) -> Result<Option<Tuning>, Error> {
    let job = &job.stateless().listed()?;
    job.check_searching()?;
    let indexes = |kind| candidates(&job.index, kind);
    let Some(Measured { measurements, tally, run }) =
        measure(job, &indexes, Plan::unhashed, samples, control)?
    else {
        return Ok(None);
    };
    let halves = |index| tally.recall_on_half(index, 0).zip(tally.recall_on_half(index, 1));
    let Some(recalls) = (0..measurements.len()).map(halves).collect::<Option<Vec<_>>>() else {
        return Err(Error::Failed("too few queries had any match to measure recall on".into()));
    };
    // Sampled queries say nothing of how many real ones there will be, so assume one for each item.
    let queries_per_item =
        if job.queries.is_empty() { 1.0 } else { run.report.queries as f64 / run.report.items.max(1) as f64 };
    let time = |&index: &usize| {
        measurements[index].microseconds_per_item
            + queries_per_item * measurements[index].microseconds_per_query
    };
    let distinct: Vec<_> = (0..measurements.len()).unique_by(|&index| &measurements[index].index).collect();
    let mut by_speed = distinct.clone();
    by_speed.sort_by(|a, b| time(a).total_cmp(&time(b)));

    // Choose the fastest index that meets the target on both halves of the queries. Failing that, choose the
    // one with the best recall on the first half.
    let target = job.index.recall;
    let fastest =
        by_speed.iter().copied().find(|&index| recalls[index].0 >= target && recalls[index].1 >= target);
    let closest = || by_speed.iter().copied().rev().max_by(|&a, &b| recalls[a].0.total_cmp(&recalls[b].0));
    let chosen = fastest.or_else(closest).unwrap_or(0);
    Ok(Some(Tuning {
        reachable: fastest.is_some(),
        target,
        chosen: measurements[chosen].clone(),
        held_back_recall: recalls[chosen].1,
        tried: distinct.into_iter().map(|index| measurements[index].clone()).collect(),
        report: run.report,
    }))
}
