//! The `follow` dataflow, as each worker builds it.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use crossbeam_channel::Sender;
use serde::{Deserialize, Serialize};
use streamlsh_core::base::budget::Budget;
use streamlsh_core::base::stats::Stats;
use streamlsh_core::follow::{KeyAnswer, ObjectIndex, Objects, WindowTracker};
use streamlsh_operators::{TimedTracker, WorkerEvents, track};
use timely::dataflow::InputHandleVec;
use timely::dataflow::operators::core::ToStream;
use timely::worker::Worker;

use crate::job::memory::{self, MemoryGovernor};
use crate::job::monitor::WorkerStatus;
use crate::runtime::engine::{DriverChannels, Engine, OutputCollector, drive};
use crate::runtime::network::Mesh;
use crate::runtime::snapshots::{self, SnapshotClient, SnapshotServer};
use crate::runtime::workers::WorkerGroup;
use crate::{Control, Error, FollowOptions, Job};

/// All that workers need to know.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct FollowSpec {
    /// Each is run over the same events.
    pub(super) plans: Vec<FollowOptions>,
    pub(super) objects: Arc<Objects>,
}

/// One batch's, for each plan and in no order.
pub(super) type KeyAnswers = Vec<Vec<KeyAnswer>>;

pub(super) fn start(
    job: &Job,
    FollowSpec { plans, objects }: FollowSpec,
    mesh: Mesh,
    answers: Sender<KeyAnswers>,
    control: &Control,
) -> Result<(Engine<WorkerEvents>, SnapshotClient), Error> {
    let allowance = memory::allowance(job, objects.bytes(&job.follow) as u64);
    let library = |options| {
        (ObjectIndex::new(options, Arc::clone(&objects), job.kernels).into(), Budget::new(allowance))
    };
    let libraries: Vec<_> = plans.into_iter().map(library).collect();
    // A process that runs several plans holds more than a run would, so its size says nothing.
    let governor = (libraries.len() == 1).then(|| MemoryGovernor::new(job, &libraries[0].1, control).into());
    let (snapshot_server, line) = snapshots::connect(job.layout().workers());
    let shared = FollowWorkers { libraries, governor, snapshot_server };
    let engine = Engine::start(job, mesh, answers, control, move |worker, group, channels| {
        work(&shared, worker, group, channels)
    })?;
    let snapshot_client = line.through(engine.first_worker().clone());
    Ok((engine, snapshot_client))
}

/// What the workers of a process start from.
struct FollowWorkers {
    libraries: Vec<(Arc<ObjectIndex>, Arc<Budget>)>,
    governor: Option<Arc<MemoryGovernor>>,
    snapshot_server: SnapshotServer,
}

fn work(
    shared: &FollowWorkers,
    worker: &mut Worker,
    group: &WorkerGroup,
    channels: Option<DriverChannels<WorkerEvents, KeyAnswers>>,
) -> Vec<Stats> {
    let tracker = |(library, budget): &(_, _)| {
        Rc::new(RefCell::new(TimedTracker::new(WindowTracker::new(Arc::clone(library), budget))))
    };
    let (trackers, mut input) =
        (shared.libraries.iter().map(tracker).collect::<Vec<_>>(), InputHandleVec::new());
    let (first, governor) = (Rc::clone(&trackers[0]), shared.governor.clone());
    let relay = shared
        .snapshot_server
        .open(worker, move || Box::new(first.borrow_mut().snapshot.take().into_iter().flatten()));
    let mind_memory = move |tracker: &WindowTracker| {
        let Some(governor) = &governor else { return };
        if tracker.has_evicted() {
            governor.announce(|| "the keys that have been idle longest are now evicted".into());
        }
        governor.check();
    };
    let collectors: Vec<_> = worker.dataflow(|scope| {
        let wire = |tracker| {
            OutputCollector::gather(track(input.to_stream(scope), Rc::clone(tracker), mind_memory.clone()))
        };
        trackers.iter().map(wire).collect()
    });
    let take = |epoch| {
        collectors
            .iter()
            .all(|collector| collector.is_whole(epoch))
            .then(|| collectors.iter().map(|collector| collector.take(epoch)).collect())
    };
    let read = || WorkerStatus { stats: trackers[0].borrow().stats(), age_samples: Vec::new() };
    drive((worker, group), (channels, input), take, relay, read);

    let totals: Vec<_> = worker.dataflow(|scope| {
        trackers
            .iter()
            .map(|tracker| OutputCollector::gather([tracker.borrow().stats()].to_stream(scope)))
            .collect()
    });
    group.complete(worker, || ());
    totals
        .iter()
        .filter(|_| worker.index() == 0)
        .map(|collector| collector.take(0).into_iter().sum())
        .collect()
}
