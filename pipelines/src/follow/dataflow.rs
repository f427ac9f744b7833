//! The `follow` dataflow, as each worker builds it.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use crossbeam_channel::Sender;
use serde::{Deserialize, Serialize};
use streamlsh_core::base::budget::Budget;
use streamlsh_core::base::stats::Stats;
use streamlsh_core::follow::{KeyAnswer, ObjectIndex, Objects, WindowTracker};
use streamlsh_operators::{TimedWindows, WorkerEvents, update_windows};
use timely::dataflow::InputHandleVec;
use timely::dataflow::operators::core::ToStream;

use crate::job::governor::MemoryGovernor;
use crate::job::memory;
use crate::job::monitor::WorkerStatus;
use crate::runtime::collector::OutputCollector;
use crate::runtime::engine::{Engine, WorkerContext};
use crate::runtime::network::Mesh;
use crate::runtime::snapshots::SnapshotClient;
use crate::{Control, Error, FollowOptions, Job};

/// All that the workers need to build the dataflow. Process 0 sends it to the other processes.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct FollowSpec {
    /// Each plan is run over the same events.
    pub(super) plans: Vec<FollowOptions>,
    pub(super) objects: Arc<Objects>,
}

/// The answers to one batch: a list for each plan, in no particular order.
pub(super) type KeyAnswers = Vec<Vec<KeyAnswer>>;

/// Starts this process's workers. On process 0, each batch that is submitted yields one message on `results`.
pub(super) fn start(
    job: &Job,
    FollowSpec { plans, objects }: FollowSpec,
    mesh: Mesh,
    results: Sender<KeyAnswers>,
    control: &Control,
) -> Result<(Engine<WorkerEvents>, SnapshotClient), Error> {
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
    let shared = FollowWorkers { indexes, governor };
    Engine::start(job, mesh, results, control, move |context| shared.work(context))
}

/// What the workers of one process share.
struct FollowWorkers {
    /// For each plan, the index of the objects and the memory budget of the windows.
    indexes: Vec<(Arc<ObjectIndex>, Arc<Budget>)>,
    /// `None` if there are several plans.
    governor: Option<Arc<MemoryGovernor>>,
}

impl FollowWorkers {
    /// Builds one worker's dataflows, runs them, and then sums the stats of each plan.
    fn work(&self, mut context: WorkerContext<'_, WorkerEvents, KeyAnswers>) -> Vec<Stats> {
        let new_tracker = |(index, budget): &(_, _)| {
            Rc::new(RefCell::new(TimedWindows::new(WindowTracker::new(Arc::clone(index), budget))))
        };
        let trackers: Vec<_> = self.indexes.iter().map(new_tracker).collect();

        let first_tracker = Rc::clone(&trackers[0]);
        let forward_requests = context.serve_snapshots(move || {
            Box::new(first_tracker.borrow_mut().snapshot.take().into_iter().flatten())
        });

        let governor = self.governor.clone();
        let check_memory = move |tracker: &WindowTracker| {
            let Some(governor) = &governor else { return };
            if tracker.has_evicted() {
                governor.warn_once(|| "the keys that have been idle longest are now evicted".into());
            }
            governor.check();
        };
        let mut input = InputHandleVec::new();
        let outputs: Vec<_> = context.worker.dataflow(|scope| {
            let build = |tracker| {
                OutputCollector::gather(update_windows(
                    input.to_stream(scope),
                    Rc::clone(tracker),
                    check_memory.clone(),
                ))
            };
            trackers.iter().map(build).collect()
        });
        let take_results = |epoch| {
            let is_complete = outputs.iter().all(|output| output.is_complete(epoch));
            is_complete.then(|| outputs.iter().map(|output| output.take(epoch)).collect())
        };
        let read_status = || WorkerStatus { stats: trackers[0].borrow().stats(), age_samples: Vec::new() };
        context.drive(input, take_results, forward_requests, read_status);

        let totals: Vec<_> = context.worker.dataflow(|scope| {
            trackers
                .iter()
                .map(|tracker| OutputCollector::gather([tracker.borrow().stats()].to_stream(scope)))
                .collect()
        });
        context.run_to_end();
        if context.worker.index() != 0 {
            return Vec::new();
        }
        totals.iter().map(|collector| collector.take(0).into_iter().sum()).collect()
    }
}
