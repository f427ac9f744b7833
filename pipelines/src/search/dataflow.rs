//! The search dataflow, as each worker builds it.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender};
use serde::{Deserialize, Serialize};
use streamlsh_core::base::budget::Budget;
use streamlsh_core::base::stats::{HalfLife, Stats};
use streamlsh_core::index::rank::RankedList;
use streamlsh_core::message::batch::Batch;
use streamlsh_core::message::checkpoint::Snapshot;
use streamlsh_core::message::shard_batch::{ShardBatch, ShardReply};
use streamlsh_core::plan::Plan;
use streamlsh_core::route::probe::SelectionStats;
use streamlsh_core::shard::Shard;
use streamlsh_core::shard::interests::InterestTracker;
use streamlsh_core::sketch::model::Model;
use streamlsh_core::text::TermWeights;
use streamlsh_operators::{
    Epoch, Revision, Stream, WorkerMessage, catalogue, direct_channel, merge, shard, sketch, standing, stats,
};
use timely::dataflow::InputHandleVec;
use timely::worker::Worker;

use crate::deadlines::DeadlineClient;
use crate::job::memory::{self, MemoryGovernor};
use crate::job::monitor::WorkerStatus;
use crate::runtime::engine::{DriverChannels, Engine, OutputCollector, drive};
use crate::runtime::network::Mesh;
use crate::runtime::snapshots::{self, SnapshotClient, SnapshotServer};
use crate::runtime::workers::WorkerGroup;
use crate::{Control, Error, Job};

/// All that workers need to know. Process 0 settles it from the first items.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct SearchSpec {
    /// One index is built for each, over the same stream.
    pub(super) plans: Vec<Plan>,
    /// The first plans, this many, each have the memory that a run would.
    pub(super) budgeted: usize,
    /// Whether the process holds more than one run would, so that its size says nothing.
    pub(super) is_trial: bool,
    pub(super) weights: Arc<TermWeights>,
    pub(super) tracks_interests: bool,
}

/// What one batch yields.
#[derive(Default)]
pub(super) struct BatchResults {
    /// For each plan, the lists of the queries that had a match.
    pub(super) lists: Vec<Vec<RankedList>>,
    /// For the first plan, in order.
    pub(super) revisions: Vec<Revision>,
}

/// Starts the workers. On process 0, each batch submitted yields one message on `answers`, and the
/// courier reaches the shards of the first plan.
pub(super) fn start(
    job: &Job,
    spec: SearchSpec,
    mesh: Mesh,
    answers: Sender<BatchResults>,
    control: &Control,
) -> Result<(Engine<Batch>, DeadlineClient, SnapshotClient), Error> {
    let SearchSpec { plans, budgeted, is_trial, weights, tracks_interests } = spec;
    let allowance = memory::allowance(job, weights.bytes() as u64);
    let budgets: Vec<_> = (0..plans.len())
        .map(|plan| Budget::new(if plan < budgeted { allowance } else { usize::MAX }))
        .collect();
    let governor = (!is_trial).then(|| MemoryGovernor::new(job, &budgets[0], control).into());
    let model = |(plan, budget)| {
        let model = Model::new(plan, Arc::clone(&weights), job.kernels, job.layout(), budget);
        let selection = SelectionStats::new(&model);
        (Arc::new(model), selection)
    };
    let models: Vec<_> = plans.into_iter().zip(budgets).map(model).collect();
    let ((requests, requested), (replies, replied)) =
        (crossbeam_channel::unbounded(), crossbeam_channel::unbounded());
    let (first_model, selection) = models[0].clone();
    let (snapshot_server, line) = snapshots::connect(job.layout().workers());
    let shared =
        SearchWorkers { models, governor, tracks_interests, requests: requested, replies, snapshot_server };
    let engine = Engine::start(job, mesh, answers, control, move |worker, group, channels| {
        shared.work(worker, group, channels)
    })?;
    let peers_read = job.sources().iter().any(|source| source.readers(job.hosts.len()) > 1);
    let client = DeadlineClient::new(
        first_model,
        selection,
        requests,
        replied,
        engine.first_worker().clone(),
        peers_read,
    );
    let snapshot_client = line.through(engine.first_worker().clone());
    Ok((engine, client, snapshot_client))
}

fn describe(HalfLife { items, time }: HalfLife) -> String {
    let in_time = if time.is_zero() { String::new() } else { format!(", or {time:.0?}") };
    format!("old items are now evicted gradually, at a half-life of {items:.0} items{in_time}")
}

fn stopwatch() -> Duration {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    START.elapsed()
}

/// One worker's state for one plan.
#[derive(Clone)]
struct WorkerIndex {
    model: Arc<Model>,
    selection: SelectionStats,
    shard: Rc<RefCell<Shard>>,
    /// A run without interests has no catalogue, and pays nothing for one.
    interest_tracker: Option<Rc<RefCell<InterestTracker>>>,
}

struct IndexOutputs {
    lists: OutputCollector<RankedList>,
    revisions: OutputCollector<Revision>,
}

impl WorkerIndex {
    fn new((model, selection): &(Arc<Model>, SelectionStats), tracks_interests: bool) -> Self {
        let interest_tracker =
            tracks_interests.then(|| RefCell::new(InterestTracker::new(Arc::clone(model))).into());
        Self {
            model: Arc::clone(model),
            selection: selection.clone(),
            shard: RefCell::new(Shard::new(Arc::clone(model), stopwatch)).into(),
            interest_tracker,
        }
    }

    fn read(&self) -> WorkerStatus {
        let (shard, interest_tracker) = (
            self.shard.borrow(),
            self.interest_tracker.as_ref().map(|interest_tracker| interest_tracker.borrow().stats()),
        );
        WorkerStatus {
            stats: [shard.local_stats()].into_iter().chain(interest_tracker).sum(),
            age_samples: shard.age_samples(),
        }
    }

    /// Only the worker that routes has the sample's.
    fn take_snapshot(&self, routes: bool) -> Snapshot {
        let accounts = self
            .interest_tracker
            .as_ref()
            .and_then(|interest_tracker| interest_tracker.borrow_mut().take_snapshot());
        let sample = routes.then(|| self.selection.take_snapshot()).flatten();
        Box::new([accounts, sample, self.shard.borrow_mut().take_snapshot()].into_iter().flatten().flatten())
    }

    fn wire(&self, mut batches: Stream<'_, Batch>, governor: Option<Arc<MemoryGovernor>>) -> IndexOutputs {
        if let Some(interest_tracker) = &self.interest_tracker {
            batches = catalogue(batches, Arc::clone(&self.model), Rc::clone(interest_tracker));
        }
        let mind_memory = move |shard: &Shard| {
            let Some(governor) = &governor else { return };
            shard.half_life().into_iter().for_each(|half_life| governor.announce(|| describe(half_life)));
            governor.check();
        };
        let (lists, updates) = shard(
            sketch(batches, Arc::clone(&self.model), self.selection.clone()),
            Rc::clone(&self.shard),
            mind_memory,
        );
        IndexOutputs {
            lists: OutputCollector::gather(merge(lists)),
            revisions: OutputCollector::gather(standing(updates)),
        }
    }
}

fn take_answers(destinations: &[IndexOutputs], epoch: Epoch) -> Option<BatchResults> {
    destinations
        .iter()
        .all(|outputs| outputs.lists.is_whole(epoch) && outputs.revisions.is_whole(epoch))
        .then(|| {
            let (lists, revisions): (_, Vec<_>) = destinations
                .iter()
                .map(|outputs| (outputs.lists.take(epoch), outputs.revisions.take(epoch)))
                .unzip();
            BatchResults { lists, revisions: revisions.into_iter().next().unwrap_or_default() }
        })
}

/// What the workers of a process start from.
struct SearchWorkers {
    models: Vec<(Arc<Model>, SelectionStats)>,
    /// `None` in a trial.
    governor: Option<Arc<MemoryGovernor>>,
    tracks_interests: bool,
    /// From and to the courier, by way of worker 0.
    requests: Receiver<WorkerMessage<ShardBatch>>,
    replies: Sender<WorkerMessage<ShardReply>>,
    snapshot_server: SnapshotServer,
}

impl SearchWorkers {
    fn work(
        &self,
        worker: &mut Worker,
        group: &WorkerGroup,
        channels: Option<DriverChannels<Batch, BatchResults>>,
    ) -> Vec<Stats> {
        let indexes: Vec<_> =
            self.models.iter().map(|model| WorkerIndex::new(model, self.tracks_interests)).collect();
        let (first_shard, replies) = (Rc::clone(&indexes[0].shard), self.replies.clone());
        // Built first, so that it is served first.
        let answer_direct = move |shard_batch| first_shard.borrow_mut().answer_direct(shard_batch);
        let mut direct_channel = worker
            .dataflow(|scope| direct_channel(scope, answer_direct, move |reply| _ = replies.send(reply)));
        let (first, routes) = (indexes[0].clone(), worker.index() == 0);
        let mut relay_pages = self.snapshot_server.open(worker, move || first.take_snapshot(routes));
        let mut input = InputHandleVec::new();
        let destinations: Vec<_> = worker.dataflow(|scope| {
            indexes.iter().map(|index| index.wire(input.to_stream(scope), self.governor.clone())).collect()
        });
        let relay = move || {
            self.requests.try_iter().for_each(|request| direct_channel.send(request));
            relay_pages();
        };
        drive(
            (worker, group),
            (channels, input),
            |epoch| take_answers(&destinations, epoch),
            relay,
            || indexes[0].read(),
        );

        // Sizes are compared in a trial, and should not hang on when the last sweep was.
        indexes
            .iter()
            .filter(|_| self.governor.is_none())
            .for_each(|index| index.shard.borrow_mut().compact());
        let totals: Vec<_> = worker.dataflow(|scope| {
            let count = |index: &WorkerIndex| {
                stats(
                    scope,
                    &index.shard.borrow(),
                    index.interest_tracker.as_deref().map(RefCell::borrow).as_deref(),
                )
            };
            indexes.iter().map(count).map(OutputCollector::gather).collect()
        });
        group.complete(worker, || ());
        // Freeing millions of items takes a while, and a process that is about to exit need not wait.
        let shards: Vec<_> = indexes.into_iter().filter_map(|index| Rc::into_inner(index.shard)).collect();
        let _ = std::thread::Builder::new().spawn(move || drop(shards));
        totals.iter().flat_map(|collector| collector.take(0)).collect()
    }
}
