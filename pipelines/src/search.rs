//! The search pipeline, from sources to sinks.
//!
//! ```text
//! readers --> intake --> dispatcher --batches--> engine --answers--> output
//!                             \------------manifests-----------------^
//! ```
//!
//! The channel of manifests is the run's one throttle. It has room for a few batches, and a batch
//! keeps its place until its answers are written. So slow workers or a slow sink stop the
//! dispatcher, which stops returning credit to the readers.

use std::time::Instant;

use crossbeam_channel::Sender;
use streamlsh_connectors::source::Pace;
use streamlsh_core::parcel::{Batch, Record};
use streamlsh_core::plan::{Plan, Sample};
use streamlsh_core::rank::Match;
use streamlsh_core::record::{Action, Kind};
use streamlsh_core::shard::Census;
use streamlsh_core::text::Frequencies;

use crate::cluster::{self, Followers, Membership};
use crate::engine::{Answers, Blueprint, Engine};
use crate::fit::{self, Fit};
use crate::intake::{Gate, Intake, Stall, Verdict};
use crate::output::{Line, Manifest, Output};
use crate::threads::Mesh;
use crate::{Control, Error, Job, Metric, Report};

/// The load at which a batch is full: some hundreds of short records, which stay in a core's
/// cache from sketching to insertion.
const BATCH_LOAD: usize = 1 << 18;

/// The load of one match that a query may get, and the most matches that a query is charged for.
const MATCH_LOAD: usize = 64;
const MAX_CHARGED_MATCHES: usize = 1024;

/// With fewer texts than this, fitted weights say little about which terms are rare.
const FEW_TEXTS: u64 = 100;

/// Indexes the job's items and answers its queries, until the sources end or `control` stops it.
///
/// In a cluster every process calls this with the same job, and gets the same report.
pub fn run(job: &Job, control: &Control) -> Result<Report, Error> {
    Ok(search(job, control, |plan| vec![plan], |_| {})?.report)
}

pub(crate) struct Outcome {
    pub(crate) report: Report,
    /// For each plan. Empty on any process but the first, or if no item came.
    pub(crate) censuses: Vec<Census>,
}

/// Runs the pipeline with an index for each of the `plans` derived from the job's own. `observe`
/// sees each query's matches under each.
pub(crate) fn search(
    job: &Job,
    control: &Control,
    plans: fn(Plan) -> Vec<Plan>,
    observe: impl FnMut(&[Vec<Match>]) + Send,
) -> Result<Outcome, Error> {
    job.check()?;
    match cluster::join(job, control)? {
        Membership::Follower(follower) => {
            Ok(Outcome { report: follower.serve(job, control)?, censuses: Vec::new() })
        }
        Membership::Leader(followers, mesh) => {
            let outcome = lead(job, control, &followers, mesh, plans, observe);
            followers.dismiss(outcome.as_ref().map(|outcome| &outcome.report));
            outcome
        }
    }
}

/// Process 0's part: it reads the files, orders all records and writes all output.
fn lead(
    job: &Job,
    control: &Control,
    followers: &Followers,
    mesh: Mesh,
    plans: fn(Plan) -> Vec<Plan>,
    observe: impl FnMut(&[Vec<Match>]) + Send,
) -> Result<Outcome, Error> {
    let started = Instant::now();
    let workers = job.workers.get() * job.share().processes;
    let given = fit::given_frequencies(job)?;
    let mut intake = Intake::open(job, followers, control)?;
    let output = Output::open(job, control)?;
    let Fit { sample, frequencies } = fit::look_ahead(job, &mut intake, given)?;
    let mut gate = Gate::new(job);
    gate.kind = sample.map(|sample| sample.kind);

    // Two batches a worker keep each one sketching while the others' parcels are applied.
    let (manifests, owed) = crossbeam_channel::bounded(2 * workers);
    let (answers, answered) = crossbeam_channel::unbounded();
    let is_live = intake.paces()[..job.items.len()].iter().any(|&pace| pace != Pace::File);
    let launch = Launch { job, control, followers, mesh, plans, sample, frequencies, answers, is_live };
    let mut dispatcher = Dispatcher {
        launch: Some(launch),
        engine: None,
        batch: Batch::default(),
        lines: Vec::new(),
        load: 0,
        manifests,
    };
    let censuses = std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let _stop = StopOnDrop(control);
            output.write_all(owed, answered, observe)
        });
        let dispatched = dispatcher.run(&mut intake, &mut gate, control);
        let censuses = dispatcher.finish();
        match writer.join().map_err(|_| Error::Failed("the writer panicked".into()))? {
            // A closed pipe is how `head` says that it has seen enough.
            Ok(()) | Err(streamlsh_connectors::Error::Closed) => dispatched.and(censuses),
            Err(error) => Err(error.into()),
        }
    })?;
    intake.close()?;
    let mut report = gate.close()?;
    report.record(censuses.first().copied().unwrap_or_default());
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

/// All that the engine needs but an item, which decides what kind of index it builds.
struct Launch<'a> {
    job: &'a Job,
    control: &'a Control,
    followers: &'a Followers,
    mesh: Mesh,
    plans: fn(Plan) -> Vec<Plan>,
    sample: Option<Sample>,
    frequencies: Frequencies,
    answers: Sender<Answers>,
    is_live: bool,
}

impl Launch<'_> {
    /// Returns the engine, and its plan as flags.
    fn start(self, first_item: Sample) -> Result<(Engine, String), Error> {
        let Self { job, frequencies, .. } = self;
        let sample = self.sample.unwrap_or(first_item);
        let plan = job.index.plan(sample, job.read.limits.min_similarity)?;
        let flags = plan.to_string();
        tracing::info!("indexing with {flags}");
        let is_weighted_text = sample.kind == Kind::Text && job.index.metric != Some(Metric::Jaccard);
        if is_weighted_text && job.idf.is_none() && self.is_live && frequencies.documents < FEW_TEXTS {
            let effect = match frequencies.documents {
                0 => "all terms weigh the same, as there were no items to fit weights on".into(),
                texts => format!("term weights were fitted on very few items ({texts})"),
            };
            tracing::warn!(
                "{effect}; for better matches, run `streamlsh idf` on a sample and pass its file as --idf"
            );
        }
        let blueprint = Blueprint { plans: (self.plans)(plan), frequencies };
        self.followers.start(&blueprint);
        Ok((Engine::start(job, blueprint, self.mesh, self.answers, self.control)?, flags))
    }
}

/// Cuts the stream into batches: full ones in a replay, and whatever there is when it stalls.
struct Dispatcher<'a> {
    launch: Option<Launch<'a>>,
    engine: Option<Engine>,
    batch: Batch,
    lines: Vec<Line>,
    load: usize,
    manifests: Sender<Manifest>,
}

impl Dispatcher<'_> {
    fn run(&mut self, intake: &mut Intake<'_>, gate: &mut Gate, control: &Control) -> Result<(), Error> {
        while !gate.is_shut() {
            let stall = match intake.next(None)? {
                Ok(queued) => {
                    self.load += queued.entry.size();
                    match gate.judge(queued) {
                        Verdict::Accepted(record) => self.add(record, &mut gate.report)?,
                        Verdict::Refused(refusal, query) => {
                            self.lines.push(Line::Refusal(refusal.into(), query))
                        }
                    }
                    None
                }
                Err(Stall::Ended) => break,
                Err(stall) => Some(stall),
            };
            // A reader that is only a moment behind is no reason to send a small batch, unless an
            // answer is waiting in it.
            let may_wait = stall == Some(Stall::Backlog) && self.lines.is_empty();
            if self.load >= BATCH_LOAD || (stall.is_some() && !may_wait) {
                control.publish(&gate.report);
                if !self.send() {
                    break;
                }
            }
            if let Some(stall) = stall {
                intake.wait(stall);
            }
        }
        Ok(())
    }

    fn add(&mut self, record: Record, report: &mut Report) -> Result<(), Error> {
        match &record.action {
            Action::Query { limits, .. } => {
                self.lines.push(Line::Answer { query: record.id.clone(), time: record.time.real() });
                self.load += MATCH_LOAD * limits.top.get().min(MAX_CHARGED_MATCHES);
            }
            Action::Insert { content, .. } => {
                if let Some(launch) = self.launch.take() {
                    // Queries so far have empty answers, and no number in the first batch.
                    self.send();
                    let (engine, flags) = launch.start(fit::sample_of(content))?;
                    (self.engine, report.index) = (Some(engine), flags);
                }
            }
            Action::Delete => {}
        }
        match self.engine {
            Some(_) => self.batch.push(record),
            None => self.batch.skip_to(record.time),
        }
        Ok(())
    }

    /// Sends what has gathered, once there is room for it. Returns false if the writer has gone.
    fn send(&mut self) -> bool {
        self.load = 0;
        let (batch, lines) = (self.batch.take(), std::mem::take(&mut self.lines));
        if batch.is_none() && lines.is_empty() {
            return true;
        }
        let has_writer = self.manifests.send(Manifest { lines, submitted: batch.is_some() }).is_ok();
        if let (Some(engine), Some(batch)) = (&self.engine, batch) {
            engine.submit(batch);
        }
        has_writer
    }

    fn finish(mut self) -> Result<Vec<Census>, Error> {
        self.send();
        self.engine.map_or(Ok(Vec::new()), Engine::finish)
    }
}
