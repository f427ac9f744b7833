//! The `follow` dataflow, as each worker builds it.

use std::sync::{Arc, Mutex};

use crossbeam_channel::Sender;
use serde::{Deserialize, Serialize};
use streamlsh_connectors::handoff::bodies::{BodyStore, ContentRule};
use streamlsh_connectors::output::Columns;
use streamlsh_connectors::output::record::WindowAnswer;
use streamlsh_connectors::sink::RecordLabel;
use streamlsh_core::base::budget::Budget;
use streamlsh_core::base::stats::Stats;
use streamlsh_core::follow::{KeyAnswer, ObjectIndex, Objects, WindowTracker};
use streamlsh_core::text::Analysis;
use streamlsh_operators::{Epoch, Stream, TimedWindows, WindowResults, update_windows};
use timely::dataflow::operators::core::ToStream;
use timely::dataflow::operators::vec::Map;
use timely::dataflow::operators::{Exchange, OkErr};

use super::parcel::EventParcel;
use crate::job::governor::MemoryGovernor;
use crate::job::memory;
use crate::job::monitor::WorkerStatus;
use crate::output::formatted::{Delivery, FormattedKind, FormattedRecords, Formatter, OutputSpec};
use crate::runtime::collector::OutputCollector;
use crate::runtime::engine::{Engine, ParcelInput, ResultSource, WorkerContext};
use crate::runtime::network::Mesh;
use crate::runtime::sink_share::SinkShare;
use crate::sync::lock;
use crate::{Control, Error, FollowEmit, FollowOptions, Job};

/// All that the workers need to build the dataflow. Process 0 sends it to the other processes.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct FollowSpec {
    /// Each plan is run over the same events.
    pub(super) plans: Vec<FollowOptions>,
    pub(super) objects: Arc<Objects>,
    pub(super) output: OutputSpec,
}

/// What the workers send the writer for one batch.
#[derive(Default)]
pub(super) struct FollowResults {
    /// The output of the first plan.
    pub(super) records: Vec<FormattedRecords>,
    /// If there are several plans, the answers under each, in no particular order.
    pub(super) by_plan: Vec<Vec<KeyAnswer>>,
}

/// Starts this process's workers. On process 0, each batch that is submitted yields one message on `results`.
pub(super) fn start(
    job: &Job,
    FollowSpec { plans, objects, output }: FollowSpec,
    mesh: Mesh,
    results: Sender<FollowResults>,
    control: &Control,
) -> Result<Engine<EventParcel>, Error> {
    let emit = plans[0].emit;
    let allowance = memory::allowance(job, objects.bytes(&job.follow) as u64);
    let build_index = |options| {
        (
            ObjectIndex::new(options, Arc::clone(&objects), job.kernels).into(),
            Budget::with(allowance, job.when_full, usize::MAX),
        )
    };
    let indexes: Vec<_> = plans.into_iter().map(build_index).collect();
    // A process that runs several plans holds more than a run would, so its resident memory is not watched.
    let governor = (indexes.len() == 1).then(|| MemoryGovernor::new(job, &indexes[0].1, control).into());
    let (bodies, threads) = (control.bodies().clone(), job.workers.get());
    bodies.begin_holding(ContentRule { kind: None, analysis: Analysis::default() });
    let shared = FollowWorkers { indexes, governor, objects, emit, output, bodies, threads };
    Engine::start(job, mesh, results, control, move |context| shared.work(context))
}

/// What the workers of one process share.
struct FollowWorkers {
    /// For each plan, the index of the objects and the memory budget of the windows.
    indexes: Vec<(Arc<ObjectIndex>, Arc<Budget>)>,
    /// `None` if there are several plans.
    governor: Option<Arc<MemoryGovernor>>,
    objects: Arc<Objects>,
    emit: FollowEmit,
    output: OutputSpec,
    bodies: BodyStore,
    /// The workers of each process.
    threads: usize,
}

/// Where results leave the dataflow.
struct FollowOutputs {
    records: OutputCollector<FormattedRecords>,
    by_plan: Vec<OutputCollector<KeyAnswer>>,
    /// Set if other processes write a share of the sink.
    written: Option<OutputCollector<()>>,
}

impl ResultSource<EventParcel, FollowResults> for FollowOutputs {
    fn take(&mut self, epoch: Epoch) -> Option<FollowResults> {
        let is_complete = self.records.is_complete(epoch)
            && self.by_plan.iter().all(|answers| answers.is_complete(epoch))
            && self.written.iter().all(|written| written.is_complete(epoch));
        is_complete.then(|| FollowResults {
            records: self.records.take(epoch),
            by_plan: self.by_plan.iter().map(|answers| answers.take(epoch)).collect(),
        })
    }
}

impl FollowWorkers {
    /// Formats each worker's answers on that worker. Yields those for process 0, and those for the others.
    fn format<'scope>(
        &self,
        results: Stream<'scope, WindowResults>,
    ) -> (Stream<'scope, FormattedRecords>, Stream<'scope, Delivery>) {
        let (objects, emit, is_first) = (Arc::clone(&self.objects), self.emit, results.scope().index() == 0);
        let mut formatter = Formatter::new(self.output, Columns::WINDOWS);
        let format = move |WindowResults { answers, saves }| {
            for KeyAnswer { index, key, n, matches, is_changed } in answers {
                if is_changed || emit == FollowEmit::All {
                    let label = RecordLabel { key: Some(&key), turn: Some(n as i64), is_revision: false };
                    let matches = matches.iter().map(|found| (objects.id(found.object), found.score));
                    let answer = WindowAnswer { key: &key, n, matches };
                    formatter.add(index.into(), label, FormattedKind::Event, &answer);
                    formatter.show(&answer);
                }
            }
            let (own, deliveries) = formatter.take(saves && is_first);
            deliveries.into_iter().map(Err).chain((!own.is_empty()).then_some(Ok(own)))
        };
        results.flat_map(format).ok_err(|output| output)
    }

    /// Builds the main dataflow, with one of this worker's `trackers` for each plan.
    fn build(
        &self,
        parcels: Stream<'_, EventParcel>,
        trackers: &[Arc<Mutex<TimedWindows>>],
        sink_share: &SinkShare,
    ) -> FollowOutputs {
        let governor = self.governor.clone();
        let check_memory = move |tracker: &WindowTracker| {
            let Some(governor) = &governor else { return };
            if tracker.has_evicted() {
                governor.warn_once(|| "the keys that have been idle longest are now evicted".into());
            }
            governor.check();
        };
        let (bodies, workers) = (self.bodies.clone(), parcels.scope().peers());
        let events = parcels
            .exchange(|parcel| parcel.worker() as u64)
            .flat_map(move |parcel| parcel.complete(&bodies, workers));
        let update = |tracker| update_windows(events.clone(), Arc::clone(tracker), check_memory.clone());
        let mut results: Vec<_> = trackers.iter().map(update).collect();
        let observed = results.iter().filter(|_| trackers.len() > 1);
        let by_plan = observed
            .map(|results| OutputCollector::gather(results.clone().flat_map(|results| results.answers)))
            .collect();
        let (records, deliveries) = self.format(results.swap_remove(0));
        let written = self.output.division.map(|_| sink_share.write(deliveries, self.threads));
        FollowOutputs { records: OutputCollector::gather(records), by_plan, written }
    }

    /// Builds one worker's dataflows, runs them, and then sums the stats of each plan.
    fn work(&self, mut context: WorkerContext<'_, EventParcel, FollowResults>) -> Vec<Stats> {
        let new_tracker = |(index, budget): &(_, _)| {
            Arc::new(Mutex::new(TimedWindows::new(WindowTracker::new(Arc::clone(index), budget))))
        };
        let trackers: Vec<_> = self.indexes.iter().map(new_tracker).collect();
        context.snapshots.offer(&trackers[0], |tracker| lock(tracker).snapshot.take());
        let (input, outputs) = context.worker.dataflow(|scope| {
            let (input, parcels) = ParcelInput::new(scope);
            (input, self.build(parcels, &trackers, context.sink_share))
        });
        let read_status = || WorkerStatus { stats: lock(&trackers[0]).stats(), age_samples: Vec::new() };
        context.drive(input, outputs, || (), read_status);

        let totals: Vec<_> = context.worker.dataflow(|scope| {
            trackers
                .iter()
                .map(|tracker| OutputCollector::gather([lock(tracker).stats()].to_stream(scope)))
                .collect()
        });
        context.run_to_end();
        if context.worker.index() != 0 {
            return Vec::new();
        }
        totals.iter().map(|collector| collector.take(0).into_iter().sum()).collect()
    }
}
