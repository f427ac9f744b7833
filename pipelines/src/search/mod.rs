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

mod dataflow;
pub(crate) mod dedup;
mod dispatch;
pub(crate) mod eval;
pub(crate) mod fit;
mod launch;
mod writer;

use std::time::Instant;

use streamlsh_connectors::source::Pace;
use streamlsh_core::rank::Match;

use self::dispatch::Dispatcher;
use self::launch::Launch;
use self::writer::{Counts, Writer};
use crate::cluster::{self, Followers};
use crate::intake::{Gate, Intake};
use crate::output::{Output, beside_writer};
use crate::report::Outcome;
use crate::threads::Mesh;
use crate::{Control, Dedup, Error, Job, Report};

/// A writer that is stuck on its sink holds back the intake after this many live queries with deadlines.
const MAX_NOTICES: usize = 1024;

/// Indexes the job's items and answers its queries, until the sources end or `control` stops it.
///
/// In a cluster every process calls this with the same job, and gets the same report.
pub fn run(job: &Job, control: &Control) -> Result<Report, Error> {
    Ok(search(job, Task::Run, control, |_| {})?.report)
}

/// The uses of the one pipeline.
#[derive(Debug, Clone, Copy)]
enum Task {
    Run,
    /// With the ideal index as a second plan.
    Evaluate,
    Dedup(Dedup),
}

/// `observe` sees each query's matches under each plan.
fn search(
    job: &Job,
    task: Task,
    control: &Control,
    observe: impl FnMut(&[Vec<Match>]) + Send,
) -> Result<Outcome, Error> {
    job.check_searching()?;
    let start = |blueprint, mesh| {
        Ok(dataflow::start(job, blueprint, mesh, crossbeam_channel::unbounded().0, control)?.0)
    };
    cluster::run(job, control, start, |followers, mesh| lead(job, task, control, followers, mesh, observe))
}

/// Process 0's part: it reads the files, orders all records and writes all output.
fn lead(
    job: &Job,
    task: Task,
    control: &Control,
    followers: &Followers,
    mesh: Mesh,
    observe: impl FnMut(&[Vec<Match>]) + Send,
) -> Result<Outcome, Error> {
    let (started, workers) = (Instant::now(), job.layout().workers());
    let emit = if let Task::Dedup(dedup) = task { Some(dedup.emit) } else { None };
    let given = fit::given_frequencies(job)?;
    let (notices, noticed) = crossbeam_channel::bounded(MAX_NOTICES);
    // `eval` needs every query's ideal answer, so none may go without its turn.
    let watches_arrivals = matches!(task, Task::Run).then(|| notices.clone());
    let mut intake = Intake::open(job, followers, control, watches_arrivals)?;
    let mut writer = Writer::new(Output::open(job, control)?, emit.unwrap_or_default(), noticed, observe);
    let mut gate = Gate::new(job);

    // Two batches a worker keep each one sketching while the others' parcels are applied.
    let (manifests, owed) = crossbeam_channel::bounded(2 * workers);
    let (answers, answered) = crossbeam_channel::unbounded();
    let dispatch = |has_written| {
        let fit = fit::look_ahead(job, &mut intake, given, emit.is_some())?;
        gate.kind = fit.sample.map(|sample| sample.kind);
        let is_live = intake.paces()[..job.items.len()].iter().any(|&pace| pace != Pace::File);
        let launch = Launch { job, task, control, followers, mesh, fit, answers, notices, is_live };
        Dispatcher::new(launch, &mut intake, emit, manifests, has_written).run(&mut gate)
    };
    let censuses = beside_writer(control, || writer.write_all(owed, answered), dispatch)?;
    gate.report.queries += intake.shed_queries();
    intake.close()?;
    let mut report = gate.close()?;
    Counts { revisions: report.revisions, duplicates: report.duplicates, partial: report.partial } =
        writer.counts;
    Ok(Outcome::new(job, started, report, censuses))
}
