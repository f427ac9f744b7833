//! The search pipeline, which `run`, `dedup`, `serve` and `eval` all use.
//!
//! Process 0 looks ahead in its sources to choose the index's parameters, and starts the workers' `dataflow`
//! at the first item. The `dispatch` and `writer` modules are search's two sides of [`crate::dispatch`].

mod answers;
mod audit;
mod counting;
mod dataflow;
pub(crate) mod dedup;
mod destinations;
mod dispatch;
mod groups;
pub(crate) mod idf;
mod launch;
mod look_ahead;
mod parcel;
pub(crate) mod quality;
mod revisions;
mod writer;

use std::sync::Arc;
use std::time::Instant;

use streamlsh_connectors::source::SourceKind;
use streamlsh_core::base::clock::Clock;
use streamlsh_core::base::stats::Stats;
use streamlsh_core::base::time::Time;
use streamlsh_core::index::rank::Match;
use streamlsh_core::plan::{Flow, Plan};
use streamlsh_core::record::{Content, Kind};

use self::answers::AnswerForm;
use self::destinations::Destinations;
use self::dispatch::SearchPipeline;
use self::dispatch::answer_memory::AnswerMemory;
use self::launch::Launch;
use self::look_ahead::look_ahead;
use self::writer::{SearchWriter, WriterCounts};
use crate::cluster::{self, Followers};
use crate::fit::{self, Fit};
use crate::intake::Intake;
use crate::job::memory;
use crate::job::monitor::JobKind;
use crate::runtime::network::Mesh;
use crate::state::CheckpointHeader;
use crate::{Control, DedupOptions, Error, IndexOptions, Job, OutputFormat, Report};

/// The capacity of the channel that tells the writer of live queries with deadlines. If the writer is blocked
/// on its sink, the intake blocks too once this many are waiting.
const MAX_DEADLINE_EVENTS: usize = 1024;

/// Indexes the job's items and answers its queries, until the sources end or `control` stops it.
///
/// In a cluster every process calls this with the same job, and gets the same report.
pub fn run(job: &Job, control: &Control) -> Result<Report, Error> {
    control.claim()?;
    control
        .show(|status| status.job_kind = Some(if job.is_served() { JobKind::Serve } else { JobKind::Run }));
    Ok(search(&job.listed()?, Task::Run, control, |_, _| {})?.report)
}

/// What the search pipeline is run for.
#[derive(Clone, Copy)]
pub(crate) enum Task<'a> {
    /// Answers queries, for `run` and `serve`.
    Run,
    /// Answers each item against the items before it.
    Dedup(DedupOptions),
    /// Measures several indexes, for `eval` and `tune`.
    Try(Trial<'a>),
}

/// Several indexes that are built over one stream, in order to compare them.
#[derive(Clone, Copy)]
pub(crate) struct Trial<'a> {
    /// Gives the settings of the indexes, at least one, once the kind of the items is known.
    pub(crate) indexes: &'a dyn Fn(Kind) -> Vec<IndexOptions>,
    /// Derives from the first plan the one that gives the ideal answers. That plan comes last, and has no
    /// memory budget.
    pub(crate) reference: Option<fn(&Plan) -> Plan>,
    /// One item in this many is asked as a query, just before it is indexed.
    pub(crate) stride: Option<u64>,
}

impl Task<'_> {
    /// What the task writes for `job`.
    fn answer_form(self, job: &Job, past: &CheckpointHeader) -> AnswerForm {
        AnswerForm::new(job, past, if let Self::Dedup(dedup) = self { Some(dedup.emit) } else { None })
    }

    /// The settings of each index to build for items of this `kind`.
    fn indexes(self, job: &Job, kind: Kind) -> Vec<IndexOptions> {
        if let Self::Try(trial) = self { (trial.indexes)(kind) } else { vec![job.index.clone()] }
    }
}

/// The outcome of a search. The fields other than `report` are filled in only on process 0, and only if the
/// workers were started.
#[derive(Default)]
pub(crate) struct Searched {
    pub(crate) report: Report,
    pub(crate) plans: Vec<Plan>,
    /// The workers' stats for each of `plans`.
    pub(crate) plan_stats: Vec<Stats>,
    /// The stream's clock at the end.
    pub(crate) clock: Clock,
    /// The sum of the qualities of all items.
    total_quality: f64,
    /// The number of deletes of items.
    item_deletes: u64,
    /// The memory of the term weights.
    pub(crate) weight_bytes: u64,
}

impl Searched {
    /// The stream's mean rate per tick of `plan`, and its mean quality, for formulas that assume a steady
    /// stream.
    pub(crate) fn flow(&self, plan: &Plan) -> Flow {
        Flow { rate: plan.rate(self.clock), quality: self.total_quality / self.report.items.max(1) as f64 }
    }

    /// If items were evicted, about the `--memory` that would have held all that the retention policy keeps.
    fn memory_needed(&self, job: &Job) -> Option<u64> {
        /// A stream's busiest stretch is taken to have this many times its mean rate.
        const PEAK_RATE: f64 = 1.5;
        let Report { items, resumed_items, live_items, evicted, index_bytes, .. } = self.report;
        let plan = self.plans.first().filter(|_| evicted > 0)?;
        let unforgotten = (live_items + evicted).min(items + resumed_items) as f64;
        let retained =
            plan.expected_size(self.flow(plan)).map_or(f64::INFINITY, |(_, items)| PEAK_RATE * items);
        // At the end the index may be far from full, and what it then holds tells only the size of an item.
        let bytes = unforgotten.min(retained) * index_bytes as f64 / live_items.max(1) as f64;
        let full = memory::allowance(job, self.weight_bytes) as f64 * job.share().processes as f64;
        Some(memory::needed(job, self.weight_bytes, bytes.clamp(full, full * (1.0 + evicted as f64))))
    }
}

/// Runs this process's part of a search. In a trial, `observe` is called on process 0 with each query's time and
/// its matches under each plan.
pub(crate) fn search(
    job: &Job,
    task: Task<'_>,
    control: &Control,
    mut observe: impl FnMut(Time, &[Vec<Match>]) + Send,
) -> Result<Searched, Error> {
    job.check_searching()?;
    let start_follower = |spec, mesh, control: &Control| {
        // Only process 0 gets results, so nothing is ever sent on this channel.
        let (results, _) = crossbeam_channel::unbounded();
        Ok(dataflow::start(job, spec, mesh, results, control)?.engine)
    };
    let mut searched = Searched::default();
    let report = cluster::run(job, control, start_follower, |followers, mesh, control| {
        searched = lead(job, task, control, followers, mesh, &mut observe)?;
        Ok(searched.report.clone())
    })?;
    Ok(Searched { report, ..searched })
}

/// Process 0's part of a search: it reads and writes the files, and orders all records.
fn lead(
    job: &Job,
    task: Task<'_>,
    control: &Control,
    followers: &Followers,
    mesh: Mesh,
    observe: impl FnMut(Time, &[Vec<Match>]) + Send,
) -> Result<Searched, Error> {
    let started = Instant::now();
    let mut initial = fit::initial_frequencies(job)?;
    let fresh = fit::new_header(job, &initial);
    let (deadline_events, writer_events) = crossbeam_channel::bounded(MAX_DEADLINE_EVENTS);
    // The merger may drop a live query that its deadline has answered. `eval` needs every query's ideal
    // answer, so there the merger is not told of deadlines.
    let merger_events = matches!(task, Task::Run).then(|| deadline_events.clone());
    let columns = |past: &CheckpointHeader| task.answer_form(job, past).columns();
    let (mut intake, output) = Intake::open(job, fresh, columns, followers, control, merger_events)?;
    initial.analysis = intake.checkpoints.past.analysis();
    let (schedule, estimate) = audit::connect(intake.checkpoints.past.index_options(job).recall);
    let replies = intake.merger.calls.replies.clone();
    let (answer_bytes, is_table) =
        (memory::answer_bytes(job), job.answer_format() != OutputFormat::JsonLines);
    let form = task.answer_form(job, &intake.checkpoints.past);
    let destinations = Destinations {
        output,
        replies,
        answer_bytes,
        too_large: 0,
        is_table,
        is_estimated: form.is_estimated,
    };
    let mut writer = SearchWriter::new(destinations, writer_events, estimate, control, observe);
    let answers = AnswerMemory::new(job, Arc::clone(&writer.largest_written));

    let searched =
        crate::dispatch::run(job, control, followers, &mut intake, &mut writer, |dispatcher, results| {
            let intake = &mut *dispatcher.intake;
            let item_sources = &intake.merger.source_kinds()[..job.items.len()];
            let is_live = job.is_served() || item_sources.iter().any(|&kind| kind != SourceKind::File);
            let has_pipe = item_sources.contains(&SourceKind::Pipe);
            let mut fit = Fit::default();
            if intake.checkpoints.past.index.is_none() {
                fit = look_ahead(job, task, &mut intake.merger, initial, control.cpu_times())?;
                // Parameters that were fitted on a look-ahead that a stop cut short would be saved for good. So
                // end here, since the next run can read the items again.
                if intake.checkpoints.is_saving() && control.is_stopping() && !has_pipe {
                    return Ok(Searched::default());
                }
                intake.validator.kind = fit.first_item().map(Content::kind);
            }
            let launch =
                Launch { job, task, form, mesh, fit, results, deadline_events, is_live, divided: None };
            SearchPipeline::new(dispatcher, launch, schedule, answers).run()
        })?;

    let mut report = intake.close()?;
    WriterCounts {
        revisions: report.revisions,
        duplicates: report.duplicates,
        partial: report.partial,
        replaced: report.replaced,
        in_floods: report.in_floods,
        cut_short: report.cut_short,
        ..
    } = writer.counts;
    report.unknown_deletes += searched.item_deletes.saturating_sub(writer.counts.deleted);
    report.stale_answers = report.stale_answers.saturating_add(writer.differing_answers());
    report.too_large = writer.too_large_answers();
    let recall;
    (recall, report.audited) = writer.estimate.finish();
    (report.estimated_recall, report.recall_interval) =
        recall.map(|recall| (recall.mean, recall.interval())).unzip();
    if report.items > 0 {
        fit::warn_if_timeless(job, searched.clock);
        if job.group.repeat_after.is_some() && searched.clock.now().real().is_none() {
            tracing::warn!("no record had a time, so --repeat-after repeated nothing; see --time-field");
        }
    }
    report.index = searched.plans.first().map(Plan::to_string).unwrap_or_default();
    let mut searched = Searched {
        report: report.completed(job, control.cpu_times(), started, searched.plan_stats.first()),
        ..searched
    };
    memory::check_not_exceeded(
        job,
        searched.plan_stats.first(),
        &format!("{} items", searched.report.live_items),
    )?;
    searched.report.memory_needed = searched.memory_needed(job);
    groups::complete_report(&mut searched.report, control);
    searched.report.warn_of_losses();
    Ok(searched)
}
