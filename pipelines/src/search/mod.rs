//! The search pipeline, from sources to sinks.
//!
//! ```text
//! readers --> intake --> dispatcher --batches--> engine --answers--> writer
//!                             \------------manifests-----------------^
//! ```
//!
//! The channel of manifests is the run's one throttle. It has room for a few batches, and a batch
//! keeps its place until its answers are written. So slow workers or a slow sink stop the
//! dispatcher, which stops returning credit to the readers.

mod audit;
mod dataflow;
pub(crate) mod dedup;
mod destinations;
mod dispatch;
pub(crate) mod idf;
mod launch;
pub(crate) mod quality;
mod writer;

use std::time::Instant;

use streamlsh_connectors::output::csv::Columns;
use streamlsh_connectors::source::SourceKind;
use streamlsh_core::base::clock::Clock;
use streamlsh_core::base::stats::Stats;
use streamlsh_core::base::time::Time;
use streamlsh_core::index::rank::Match;
use streamlsh_core::or_unset;
use streamlsh_core::plan::{ExpiryCause, Flow, Plan};
use streamlsh_core::record::{Content, Kind};
use streamlsh_core::text::Frequencies;

use self::destinations::Destinations;
use self::dispatch::Dispatcher;
use self::launch::Launch;
use self::writer::{SearchWriter, WriterCounts};
use crate::cluster::{self, Followers};
use crate::fit::{self, Fit};
use crate::intake::Intake;
use crate::job::Settings;
use crate::output::beside_writer;
use crate::runtime::network::Mesh;
use crate::{Control, DedupEmit, DedupOptions, Error, IndexOptions, Job, Report, Tick};

/// A writer that is stuck on its sink holds back the intake after this many live queries with deadlines.
const MAX_NOTICES: usize = 1024;

/// Indexes the job's items and answers its queries, until the sources end or `control` stops it.
///
/// In a cluster every process calls this with the same job, and gets the same report.
pub fn run(job: &Job, control: &Control) -> Result<Report, Error> {
    control.claim()?;
    Ok(search(job, Task::Run, control, |_, _| {})?.report)
}

/// The uses of the one pipeline.
#[derive(Clone, Copy)]
pub(crate) enum Task<'a> {
    Run,
    Dedup(DedupOptions),
    Try(Trial<'a>),
}

/// Several indexes over one stream.
#[derive(Clone, Copy)]
pub(crate) struct Trial<'a> {
    /// For items of a kind; at least one.
    pub(crate) indexes: &'a dyn Fn(Kind) -> Vec<IndexOptions>,
    /// Makes a last plan, which has no memory budget, from the first.
    pub(crate) reference: Option<fn(&Plan) -> Plan>,
    /// One item in this many is asked as a query, just before it is indexed.
    pub(crate) stride: Option<u64>,
}

impl Task<'_> {
    pub(crate) fn indexes(self, job: &Job, kind: Kind) -> Vec<IndexOptions> {
        if let Self::Try(trial) = self { (trial.indexes)(kind) } else { vec![job.index.clone()] }
    }
}

/// How a search ended. Only process 0 knows more than the report, and only if an item came.
#[derive(Default)]
pub(crate) struct Searched {
    pub(crate) report: Report,
    pub(crate) plans: Vec<Plan>,
    /// For each plan.
    pub(crate) plan_stats: Vec<Stats>,
    pub(crate) clock: Clock,
    /// That of all items.
    total_quality: f64,
    pub(crate) weight_bytes: u64,
}

impl Searched {
    /// The stream as if it had been steady, in the ticks of `plan`.
    pub(crate) fn flow(&self, plan: &Plan) -> Flow {
        Flow { rate: plan.rate(self.clock), quality: self.total_quality / self.report.items.max(1) as f64 }
    }
}

/// `observe` sees each query's time, and its matches under each plan.
pub(crate) fn search(
    job: &Job,
    task: Task<'_>,
    control: &Control,
    observe: impl FnMut(Time, &[Vec<Match>]) + Send,
) -> Result<Searched, Error> {
    job.check_searching()?;
    let start =
        |spec, mesh| Ok(dataflow::start(job, spec, mesh, crossbeam_channel::unbounded().0, control)?.0);
    let mut searched = Searched::default();
    let report = cluster::run(job, control, start, |followers, mesh| {
        searched = lead(job, task, control, followers, mesh, observe)?;
        Ok(searched.report.clone())
    })?;
    Ok(Searched { report, ..searched })
}

/// What a state must have been made with. Which matches are wanted may change from run to run.
fn settings(job: &Job, given: Option<&Frequencies>) -> Settings {
    let analysis = job.analysis(given.map(|given| given.analysis).unwrap_or_default());
    let own = streamlsh_core::settings! {
        "the command": "run or dedup",
        "--idf": or_unset(given.map(|given| format!("weights {:016x}", given.fingerprint()))),
        "--language": analysis.language,
        "--shingles": analysis.shingles,
    };
    [own, job.index.settings()].concat()
}

/// Process 0's part: it reads the files, orders all records and writes all output.
fn lead(
    job: &Job,
    task: Task<'_>,
    control: &Control,
    followers: &Followers,
    mesh: Mesh,
    observe: impl FnMut(Time, &[Vec<Match>]) + Send,
) -> Result<Searched, Error> {
    let (started, workers) = (Instant::now(), job.layout().workers());
    let emit = if let Task::Dedup(dedup) = task { Some(dedup.emit) } else { None };
    let given = fit::given_frequencies(job)?;
    let (notices, noticed) = crossbeam_channel::bounded(MAX_NOTICES);
    // `eval` needs every query's ideal answer, so none may go without its turn.
    let watches_arrivals = matches!(task, Task::Run).then(|| notices.clone());
    let settings = settings(job, given.as_ref());
    let columns =
        emit.map_or(Some(Columns::ANSWERS), |emit| (emit == DedupEmit::All).then_some(Columns::VERDICTS));
    let (mut intake, output) = Intake::open(job, settings, columns, followers, control, watches_arrivals)?;
    let (schedule, estimate) = audit::connect();
    let destinations = Destinations { output, replies: intake.merger.calls.replies.clone() };
    let mut writer =
        SearchWriter::new(destinations, emit.unwrap_or_default(), noticed, estimate, control, observe);

    // Two batches a worker keep each one sketching while the others' parcels are applied.
    let (pending_batches, owed) = crossbeam_channel::bounded(2 * workers);
    let (answers, answered) = crossbeam_channel::unbounded();
    let dispatch = |has_written| {
        let source_kinds = &intake.merger.source_kinds()[..job.items.len()];
        let (is_live, has_pipe) = (
            job.is_served() || source_kinds.iter().any(|&source_kind| source_kind != SourceKind::File),
            source_kinds.contains(&SourceKind::Pipe),
        );
        let mut fit = Fit::default();
        if intake.checkpoints.past.index.is_none() {
            fit = fit::look_ahead(job, task, &mut intake.merger, given)?;
            // What is fitted on half a look would stay for good. The next run can read it all again.
            if intake.checkpoints.is_saving() && control.is_stopping() && !has_pipe {
                return Ok(Searched::default());
            }
            intake.validator.kind = fit.contents.first().map(Content::kind);
        }
        let launch = Launch { job, task, control, followers, mesh, fit, answers, notices, is_live };
        Dispatcher::new(launch, &mut intake, schedule, pending_batches, has_written).run()
    };
    let searched = beside_writer(control, || writer.write_all(owed, answered), dispatch)?;
    let mut report = intake.close()?;
    WriterCounts { revisions: report.revisions, duplicates: report.duplicates, partial: report.partial } =
        writer.counts;
    report.stale_answers = report.stale_answers.saturating_add(writer.differing_answers());
    (report.estimated_recall, report.audited) = writer.estimate.result();
    warn_if_timeless(job, &report, searched.clock);
    report.index = searched.plans.first().map(Plan::to_string).unwrap_or_default();
    Ok(Searched { report: report.completed(job, started, searched.plan_stats.first()), ..searched })
}

fn warn_if_timeless(job: &Job, report: &Report, clock: Clock) {
    let IndexOptions { retention, tick, .. } = job.index;
    let goes_by_time =
        matches!((retention.cause(), tick), (ExpiryCause::Age, _) | (ExpiryCause::Chance, Tick::Every(_)));
    if goes_by_time && report.items > 0 && clock.now().real().is_none() {
        tracing::warn!(
            "no record had a time, so --retention {retention} forgot nothing; see --time-field, or threshold:N"
        );
    }
}
