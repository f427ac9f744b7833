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

use std::time::Instant;

use streamlsh_connectors::source::Pace;
use streamlsh_core::rank::Match;
use streamlsh_core::shard::Census;

use crate::cluster::{self, Followers, Membership};
use crate::dispatch::Dispatcher;
use crate::intake::{Gate, Intake};
use crate::launch::Launch;
use crate::output::Output;
use crate::threads::Mesh;
use crate::writer::{Counts, Writer};
use crate::{Control, Dedup, Error, Job, Report, fit};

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
pub(crate) enum Task {
    Run,
    /// With the ideal index as a second plan.
    Evaluate,
    Dedup(Dedup),
}

pub(crate) struct Outcome {
    pub(crate) report: Report,
    /// For each plan. Empty on any process but the first, or if no item came.
    pub(crate) censuses: Vec<Census>,
}

/// `observe` sees each query's matches under each plan.
pub(crate) fn search(
    job: &Job,
    task: Task,
    control: &Control,
    observe: impl FnMut(&[Vec<Match>]) + Send,
) -> Result<Outcome, Error> {
    job.check()?;
    match cluster::join(job, control)? {
        Membership::Follower(follower) => {
            Ok(Outcome { report: follower.serve(job, control)?, censuses: Vec::new() })
        }
        Membership::Leader(followers, mesh) => {
            let outcome = lead(job, task, control, &followers, mesh, observe);
            followers.dismiss(outcome.as_ref().map(|outcome| &outcome.report));
            outcome
        }
    }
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
    let (is_writing, has_written) = crossbeam_channel::bounded(0);
    let (censuses, written) = std::thread::scope(|scope| {
        let writing = scope.spawn(move || {
            let _until_it_ends = (StopOnDrop(control), is_writing);
            (writer.write_all(owed, answered), writer.counts)
        });
        let censuses = fit::look_ahead(job, &mut intake, given, emit.is_some()).and_then(|fit| {
            gate.kind = fit.sample.map(|sample| sample.kind);
            let is_live = intake.paces()[..job.items.len()].iter().any(|&pace| pace != Pace::File);
            let launch = Launch { job, task, control, followers, mesh, fit, answers, notices, is_live };
            Dispatcher::new(launch, &mut intake, emit, manifests, has_written).run(&mut gate)
        });
        match writing.join().map_err(|_| Error::Failed("the writer panicked".into()))? {
            // A closed pipe is how `head` says that it has seen enough.
            (Ok(()) | Err(streamlsh_connectors::Error::Closed), counts) => Ok((censuses?, counts)),
            (Err(error), _) => Err(Error::from(error)),
        }
    })?;
    gate.report.queries += intake.shed_queries();
    intake.close()?;
    let mut report = gate.close()?;
    report.record(censuses.first().copied().unwrap_or_default());
    Counts { revisions: report.revisions, duplicates: report.duplicates, partial: report.partial } = written;
    (report.workers, report.kernels, report.seconds) =
        (workers, job.kernels.to_string(), started.elapsed().as_secs_f64());
    Ok(Outcome { report, censuses })
}

/// However the writer ends, nothing more should be read.
struct StopOnDrop<'a>(&'a Control);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.stop();
    }
}
