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
    Epoch, Revision, ShardHandle, Spawn, Stream, WorkerMessage, catalogue, direct_channel, merge, route,
    shard, standing, stats,
};
use timely::dataflow::InputHandleVec;

use crate::deadlines::DeadlineClient;
use crate::job::governor::MemoryGovernor;
use crate::job::memory;
use crate::job::monitor::WorkerStatus;
use crate::runtime::collector::OutputCollector;
use crate::runtime::engine::{Engine, WorkerContext};
use crate::runtime::network::Mesh;
use crate::runtime::snapshots::SnapshotClient;
use crate::{Control, Error, Job};

/// All that the workers need to build the dataflow. Process 0 decides it, and sends it to the other
/// processes.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct SearchSpec {
    /// The workers build one index for each plan, over the same stream.
    pub(super) plans: Vec<Plan>,
    /// How many of the plans, from the first, each get the memory budget of a whole run. The rest have no
    /// limit.
    pub(super) budgeted: usize,
    /// Whether this is a trial. The process then holds more than one run would, so its resident memory is not
    /// watched.
    pub(super) is_trial: bool,
    pub(super) weights: Arc<TermWeights>,
    /// Whether the dataflow has a catalogue, and so can take interests.
    pub(super) tracks_interests: bool,
}

/// What the workers send the writer for one batch.
#[derive(Default)]
pub(super) struct BatchResults {
    /// For each plan, the ranked lists of the queries that had a match.
    pub(super) lists: Vec<Vec<RankedList>>,
    /// The new answers of standing queries under the first plan, in order.
    pub(super) revisions: Vec<Revision>,
}

/// Starts this process's workers. On process 0, each batch that is submitted yields one message on `results`,
/// and the deadline client reaches the shards of the first plan.
pub(super) fn start(
    job: &Job,
    spec: SearchSpec,
    mesh: Mesh,
    results: Sender<BatchResults>,
    control: &Control,
) -> Result<(Engine<Batch>, DeadlineClient, SnapshotClient), Error> {
    let SearchSpec { plans, budgeted, is_trial, weights, tracks_interests } = spec;
    let allowance = memory::allowance(job, weights.bytes() as u64);
    // A trial compares whole answers, however large.
    let answer_bytes = if is_trial { usize::MAX } else { memory::answer_bytes(job) };
    let budget = |plan| {
        Budget::with(if plan < budgeted { allowance } else { usize::MAX }, job.when_full, answer_bytes)
    };
    let budgets: Vec<_> = (0..plans.len()).map(budget).collect();
    let governor = (!is_trial).then(|| MemoryGovernor::new(job, &budgets[0], control).into());
    let model = |(plan, budget)| {
        let model = Model::new(plan, Arc::clone(&weights), job.kernels, job.layout(), budget);
        let selection = SelectionStats::new(&model);
        let model = Arc::new(model);
        let shards = (0..job.workers.get() / model.shard_threads())
            .map(|_| ShardHandle::new(&model, stopwatch, trainer(control)));
        ProcessIndex { shards: shards.collect(), model, selection }
    };
    let models: Vec<_> = plans.into_iter().zip(budgets).map(model).collect();
    let (request_sender, requests) = crossbeam_channel::unbounded();
    let (replies, reply_receiver) = crossbeam_channel::unbounded();
    let (first_model, selection) = (Arc::clone(&models[0].model), models[0].selection.clone());
    let shared = SearchWorkers { indexes: models, governor, tracks_interests, requests, replies };
    let (engine, snapshot_client) =
        Engine::start(job, mesh, results, control, move |context| shared.work(context))?;
    let peers_read = job.sources().iter().any(|source| source.readers(job.hosts.len()) > 1);
    let deadline_client = DeadlineClient::new(
        first_model,
        selection,
        request_sender,
        reply_receiver,
        engine.first_worker().clone(),
        peers_read,
    );
    Ok((engine, deadline_client, snapshot_client))
}

/// The end of the warning that memory is full.
fn describe_eviction(HalfLife { items, time }: HalfLife) -> String {
    let in_time = if time.is_zero() { String::new() } else { format!(", or {time:.0?}") };
    format!(
        "old items are now evicted gradually, at a half-life of {items:.0} items{in_time}, and matches with them are missed"
    )
}

/// Runs each review of a codebook on a thread of its own, so that the workers go on answering.
fn trainer(control: &Control) -> Spawn {
    let cpu_times = control.cpu_times().clone();
    Box::new(move |review| {
        let cpu_times = cpu_times.clone();
        std::thread::spawn(move || {
            let _meter = cpu_times.meter("trainer");
            review();
        });
    })
}

/// A monotonic clock, by which shards time their work.
fn stopwatch() -> Duration {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    START.elapsed()
}

/// One process's state for one plan.
struct ProcessIndex {
    model: Arc<Model>,
    selection: SelectionStats,
    shards: Vec<Arc<ShardHandle>>,
}

/// One worker's state for one plan.
#[derive(Clone)]
struct WorkerIndex {
    model: Arc<Model>,
    selection: SelectionStats,
    handle: Arc<ShardHandle>,
    /// Which of its shard's threads the worker is.
    thread: usize,
    owns_store: bool,
    /// A run without interests has no catalogue, and pays nothing for one.
    interest_tracker: Option<Rc<RefCell<InterestTracker>>>,
}

/// Where the results of one plan leave the dataflow.
struct IndexOutputs {
    lists: OutputCollector<RankedList>,
    revisions: OutputCollector<Revision>,
}

impl WorkerIndex {
    fn new(
        ProcessIndex { model, selection, shards }: &ProcessIndex,
        worker: usize,
        tracks_interests: bool,
    ) -> Self {
        let (shard, thread) = (worker / model.shard_threads(), worker % model.shard_threads());
        let interest_tracker =
            tracks_interests.then(|| RefCell::new(InterestTracker::new(Arc::clone(model))).into());
        Self {
            model: Arc::clone(model),
            selection: selection.clone(),
            handle: Arc::clone(&shards[shard % shards.len()]),
            thread,
            owns_store: model.store_owner(shard) == worker,
            interest_tracker,
        }
    }

    fn status(&self) -> WorkerStatus {
        let shard = self.handle.shard.read();
        let mut stats = shard.thread_stats(self.thread);
        if let Some(tracker) = &self.interest_tracker {
            stats = [stats, tracker.borrow().stats()].into_iter().sum();
        }
        WorkerStatus { stats, age_samples: if self.owns_store { shard.age_samples() } else { Vec::new() } }
    }

    /// Takes the snapshots that this worker's operators made at the last checkpoint. Only worker 0 puts the
    /// shard-selection sample in its snapshot.
    fn take_snapshot(&self, is_first_worker: bool) -> Snapshot {
        let interests =
            self.interest_tracker.as_ref().and_then(|tracker| tracker.borrow_mut().take_snapshot());
        let sample = if is_first_worker { self.selection.take_snapshot() } else { None };
        let items = if self.owns_store { self.handle.shard.read().take_snapshot() } else { None };
        Box::new([interests, sample, items].into_iter().flatten().flatten())
    }

    /// Adds this index's operators to the stream of `batches`.
    fn build(&self, mut batches: Stream<'_, Batch>, governor: Option<Arc<MemoryGovernor>>) -> IndexOutputs {
        if let Some(interest_tracker) = &self.interest_tracker {
            batches = catalogue(batches, Arc::clone(&self.model), Rc::clone(interest_tracker));
        }
        let check_memory = move |shard: &Shard| {
            let Some(governor) = &governor else { return };
            if let Some(half_life) = shard.half_life() {
                governor.warn_once(|| describe_eviction(half_life));
            }
            governor.check();
        };
        let shard_batches = route(batches, Arc::clone(&self.model), self.selection.clone());
        let (lists, updates) = shard(shard_batches, &self.handle, check_memory);
        IndexOutputs {
            lists: OutputCollector::gather(if self.model.shards() > 1 { merge(lists) } else { lists }),
            revisions: OutputCollector::gather(standing(updates)),
        }
    }
}

/// Takes the results of `epoch` from the `outputs` of every plan. `None` until they are all complete.
fn take_results(outputs: &[IndexOutputs], epoch: Epoch) -> Option<BatchResults> {
    if !outputs.iter().all(|plan| plan.lists.is_complete(epoch) && plan.revisions.is_complete(epoch)) {
        return None;
    }
    // Every plan's revisions are taken, so that none pile up, but only the first plan's are written.
    let (lists, revisions): (_, Vec<_>) =
        outputs.iter().map(|plan| (plan.lists.take(epoch), plan.revisions.take(epoch))).unzip();
    Some(BatchResults { lists, revisions: revisions.into_iter().next().unwrap_or_default() })
}

/// What the workers of one process share.
struct SearchWorkers {
    /// One for each plan.
    indexes: Vec<ProcessIndex>,
    /// `None` in a trial.
    governor: Option<Arc<MemoryGovernor>>,
    tracks_interests: bool,
    /// The deadline client's direct requests, which worker 0 forwards to the shards.
    requests: Receiver<WorkerMessage<ShardBatch>>,
    /// Takes the shards' replies from worker 0 to the deadline client.
    replies: Sender<WorkerMessage<ShardReply>>,
}

impl Drop for SearchWorkers {
    fn drop(&mut self) {
        // Freeing millions of items takes a while, and a process that is about to exit need not wait.
        let indexes = std::mem::take(&mut self.indexes);
        let _ = std::thread::Builder::new().spawn(move || drop(indexes));
    }
}

impl SearchWorkers {
    /// Builds one worker's dataflows, runs them, and then sums the stats of each plan.
    fn work(&self, mut context: WorkerContext<'_, Batch, BatchResults>) -> Vec<Stats> {
        let worker = context.worker.index();
        let indexes: Vec<_> =
            self.indexes.iter().map(|index| WorkerIndex::new(index, worker, self.tracks_interests)).collect();

        // timely steps dataflows in the order in which they were built, so direct queries come first.
        let (first_handle, first_model) = (Arc::clone(&indexes[0].handle), &self.indexes[0].model);
        let answer_direct = move |shard_batch| first_handle.shard.answer_direct(shard_batch);
        // The deadline client numbers shards, and the direct channel workers.
        let (replies, shard_threads) = (self.replies.clone(), first_model.shard_threads());
        let deliver = move |reply: WorkerMessage<_>| {
            _ = replies.send(WorkerMessage { worker: reply.worker / shard_threads, ..reply })
        };
        let mut direct_channel =
            context.worker.dataflow(|scope| direct_channel(scope, answer_direct, deliver));

        let first_index = indexes[0].clone();
        let mut forward_page_requests =
            context.serve_snapshots(move || first_index.take_snapshot(worker == 0));

        let mut input = InputHandleVec::new();
        let outputs: Vec<_> = context.worker.dataflow(|scope| {
            indexes.iter().map(|index| index.build(input.to_stream(scope), self.governor.clone())).collect()
        });
        let forward_requests = move || {
            for request in self.requests.try_iter() {
                direct_channel
                    .send(WorkerMessage { worker: first_model.store_owner(request.worker), ..request });
            }
            forward_page_requests();
        };
        context.drive(input, |epoch| take_results(&outputs, epoch), forward_requests, || indexes[0].status());

        // A trial compares the sizes of indexes, which should not depend on when each was last swept.
        if self.governor.is_none() {
            indexes
                .iter()
                .filter(|index| index.owns_store)
                .for_each(|index| index.handle.shard.write().compact());
        }
        let totals: Vec<_> = context.worker.dataflow(|scope| {
            let sum_stats = |index: &WorkerIndex| {
                let tracker = index.interest_tracker.as_deref().map(RefCell::borrow);
                let shard = index.owns_store.then(|| index.handle.shard.read());
                stats(scope, shard.as_deref(), tracker.as_deref())
            };
            indexes.iter().map(sum_stats).map(OutputCollector::gather).collect()
        });
        context.run_to_end();
        totals.iter().flat_map(|collector| collector.take(0)).collect()
    }
}
