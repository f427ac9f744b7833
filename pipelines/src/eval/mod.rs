//! Measures indexes against exact search that forgets nothing, all in one dataflow.
//!
//! This is internal to streamlsh, and may change in any release.

mod equalize;
mod follow;
mod forecast;
mod tally;
mod tune;

use serde::Serialize;
use streamlsh_core::plan::Plan;
use streamlsh_core::record::{Action, Kind};

pub use self::equalize::Equal;
pub use self::follow::{FollowEvaluation, evaluate_follow};
pub use self::forecast::{Forecast, Scenario, forecast};
use self::tally::Tally;
pub use self::tally::{Curves, Point};
pub use self::tune::{Tuning, tune};
use crate::cluster::Followers;
use crate::intake::merger::{SourceMerger, Stall};
use crate::job::memory;
use crate::search::{Searched, Task, Trial, search};
use crate::state::CheckpointHeader;
use crate::{Control, Endpoint, Error, IndexOptions, Job, Report};

/// If the length of the stream cannot be known in advance, one item in this many is asked as a query.
const DEFAULT_STRIDE: u64 = 100;

/// What [`evaluate`] needs besides its [`Job`].
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Eval {
    /// Further indexes to measure beside the job's.
    pub compare: Vec<IndexOptions>,
    /// For each of these measures of size, every index in `compare` is run with its retention scaled until it
    /// is as large as the job's index.
    pub equal: Vec<Equal>,
    /// If the job has no queries, about this many items are asked as queries when they arrive.
    pub samples: u64,
}

impl Default for Eval {
    fn default() -> Self {
        Self { compare: Vec::new(), equal: Vec::new(), samples: 1000 }
    }
}

/// The quality, cost and size of one index.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Measurement {
    /// The index's settings, as flags.
    pub index: String,
    /// The measure of size in which the index was made equal to the job's, if any.
    pub equal: Option<Equal>,
    /// The share of its ideal matches that a query found, averaged over the queries that have any.
    pub recall: Option<f64>,
    /// The recall that the formulas predict for the same ideal matches.
    pub predicted_recall: Option<f64>,
    /// The sum of an answer's scores over the sum of the ideal answer's, averaged as `recall` is. Negative
    /// scores count as 0.
    pub ncs: Option<f64>,
    /// Candidates per query.
    pub comparisons: f64,
    /// Requests to workers per query.
    pub messages: f64,
    /// Hops per query in a simulated peer-to-peer network (a CAN) with one peer for each bucket key.
    pub hops: f64,
    /// The time that the workers spent searching, per query.
    pub microseconds_per_query: f64,
    /// The time that the workers spent on everything else, per item.
    pub microseconds_per_item: f64,
    /// Items with a live copy at the end.
    pub live_items: u64,
    /// Live copies at the end.
    pub entries: u64,
    /// The number of live copies that the formulas predict for a steady stream.
    pub predicted_entries: Option<f64>,
    /// The index's memory at the end.
    pub index_bytes: u64,
    /// The resident memory that a process of `run` would reach with this index.
    pub memory: u64,
    /// Whether the index evicted items for lack of memory.
    pub memory_was_full: bool,
    /// Recall within each radius.
    #[serde(flatten)]
    pub curves: Curves,
}

/// How a job's answers compare with the ideal ones.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Evaluation {
    /// The measurement of the job's own index.
    #[serde(flatten)]
    pub measured: Measurement,
    /// The measurements of the indexes in [`Eval::compare`].
    pub compared: Vec<Measurement>,
    /// Candidates per query for exact search.
    pub exact_comparisons: f64,
    /// The number of queries with at least one ideal match.
    pub evaluated: u64,
    /// The number of all queries.
    pub queries: u64,
    /// The report of the run, for the job's own index.
    pub report: Report,
}

/// Runs the job beside exact search over the whole stream, whose items are all kept in memory.
///
/// Returns `None` on any process of a cluster but the first.
pub fn evaluate(job: &Job, options: &Eval, control: &Control) -> Result<Option<Evaluation>, Error> {
    let job = &job.stateless().listed()?;
    job.check_searching()?;
    options.compare.iter().try_for_each(IndexOptions::check)?;
    let (equals, compared): (Vec<_>, Vec<_>) =
        equalize::equalized(job, options, control)?.into_iter().unzip();
    let indexes = |_| [job.index.clone()].into_iter().chain(compared.iter().cloned()).collect();
    let Some(Measured { mut measurements, tally, run }) =
        measure(job, &indexes, Plan::ideal, options.samples, control)?
    else {
        return Ok(None);
    };
    for (measurement, equal) in measurements.iter_mut().skip(1).zip(equals) {
        measurement.equal = equal;
    }
    let exact_comparisons = run.plan_stats.last().map_or(0, |ideal| ideal.comparisons);
    Ok(Some(Evaluation {
        measured: measurements.remove(0),
        compared: measurements,
        exact_comparisons: exact_comparisons as f64 / run.report.queries.max(1) as f64,
        evaluated: tally.evaluated(),
        queries: run.report.queries,
        report: run.report,
    }))
}

/// The outcome of [`measure`].
struct Measured {
    /// One for each index but the reference. There is at least one.
    measurements: Vec<Measurement>,
    tally: Tally,
    run: Searched,
}

/// Runs `indexes` beside a plan that gives the ideal answers, which `reference` derives from the first
/// index's plan. `None` on any process but the first.
fn measure(
    job: &Job,
    indexes: &dyn Fn(Kind) -> Vec<IndexOptions>,
    reference: fn(&Plan) -> Plan,
    samples: u64,
    control: &Control,
) -> Result<Option<Measured>, Error> {
    let stride =
        (job.queries.is_empty() && job.process == 0).then(|| stride(job, samples, control)).transpose()?;
    let mut tally = Tally::default();
    let trial = Trial { indexes, reference: Some(reference), stride };
    let run = search(job, Task::Try(trial), control, |time, by_plan| tally.add(time, by_plan))?;
    if job.process != 0 {
        return Ok(None);
    }
    if run.plans.is_empty() {
        return Err(Error::Failed("there were no items to measure on".into()));
    }
    if stride.is_some() && run.report.queries == 0 {
        return Err(Error::Failed("there were too few items to sample queries from: give --queries".into()));
    }
    let per_query = |total: f64| total / run.report.queries.max(1) as f64;
    let measurement = |number: usize| {
        let (plan, stats) = (&run.plans[number], &run.plan_stats[number]);
        // The formulas do not account for eviction, so nothing is predicted for an index that was full.
        let memory_was_full = stats.evicted > 0;
        let flow = run.flow(plan);
        let (predicted_recall, curves) =
            tally.curves(number, job.read.limits, (!memory_was_full).then_some((plan, run.clock, flow)));
        Measurement {
            index: plan.to_string(),
            equal: None,
            recall: tally.quality(number).recall(),
            predicted_recall,
            ncs: tally.quality(number).ncs(),
            comparisons: per_query(stats.comparisons as f64),
            messages: per_query(stats.messages as f64),
            hops: per_query(stats.hops as f64),
            microseconds_per_query: per_query(stats.searching.as_secs_f64() * 1e6),
            microseconds_per_item: stats.busy.saturating_sub(stats.searching).as_secs_f64() * 1e6
                / run.report.items.max(1) as f64,
            live_items: stats.live_items,
            entries: stats.entries,
            predicted_entries: plan
                .expected_size(flow)
                .filter(|_| !memory_was_full)
                .map(|(entries, _)| entries * plan.cache_factor(job.layout().workers())),
            index_bytes: stats.bytes,
            memory: memory::expected(job, run.weight_bytes, stats.peak_bytes / job.share().processes as u64),
            memory_was_full,
            curves,
        }
    };
    Ok(Some(Measured { measurements: (0..run.plans.len() - 1).map(measurement).collect(), tally, run }))
}

/// Whether the job's sources give the same records when they are read again.
fn can_be_reread(job: &Job) -> bool {
    job.inputs().all(|source| match source {
        Endpoint::Path(path) => path.is_file() && (job.read.until_end || !job.read.tail),
        topic => topic.is_topic() && job.read.until_end,
    })
}

/// Chooses N such that asking every Nth item gives about `samples` queries. It counts the items in a pass of
/// its own, if the sources can be read twice.
fn stride(job: &Job, samples: u64, control: &Control) -> Result<u64, Error> {
    if !can_be_reread(job) {
        return Ok(DEFAULT_STRIDE);
    }
    let alone = Job { interests: Vec::new(), hosts: Vec::new(), ..job.clone() };
    let followers = Followers::default();
    let control = control.child();
    let header = CheckpointHeader::new(&alone, Vec::new(), None);
    let mut merger = SourceMerger::open(&alone, &header, &followers, &control, None)?;
    let mut items = 0;
    loop {
        match merger.read_ahead()? {
            Ok(queued) => {
                let action = queued.record.entry().map(|entry| &entry.action);
                items += u64::from(matches!(action, Some(Ok(Action::Insert { .. }))));
            }
            Err(Stall::Ended) => return merger.close().map(|()| (items / samples.max(1)).max(1)),
            Err(stall) => merger.wait(stall),
        }
    }
}
