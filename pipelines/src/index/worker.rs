//! The synchronous index's one worker, and the batches that it is fed.

use std::sync::Arc;

use streamlsh_core::base::budget::Budget;
use streamlsh_core::base::clock::Clock;
use streamlsh_core::base::stats::Stats;
use streamlsh_core::base::time::Time;
use streamlsh_core::message::batch::Operation;
use streamlsh_core::message::checkpoint::{Snapshot, StandingQuery, StateEntry};
use streamlsh_core::single_worker::SingleWorker;
use streamlsh_core::sketch::model::{ClusterLayout, Model};

use crate::dispatch::batch::{BATCH_LOAD, BatchBuilder, LONG_BATCH_LOAD, answer_load};
use crate::job::memory;
use crate::job::refusal::Refusal;
use crate::records::answer::Answer;
use crate::records::batch::{self, PendingAnswer};
use crate::records::check::CheckedRecord;
use crate::state::SavedIndex;
use crate::sync::stopwatch;
use crate::{Error, Job, Limits};

/// About what a record takes in a batch, besides its content.
const RECORD_LOAD: usize = 256;

/// What a worker is built for. A pipeline knows this from its flags, and the index only from the calls that
/// come.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct WorkerMode {
    /// Set while the worker can answer only items, with these limits. It then indexes fewer terms, which is
    /// faster.
    pub(super) dedup: Option<Limits>,
    pub(super) tracks_interests: bool,
}

pub(super) struct IndexWorker {
    /// `None` until the first item. Records before it only move the clock, and queries find nothing.
    worker: Option<SingleWorker>,
    mode: WorkerMode,
    batch: BatchBuilder<PendingAnswer>,
    /// About how many bytes the batch takes, with its answers. The memory budget is enforced after each
    /// batch.
    load: usize,
    /// The load at which a batch is applied.
    batch_load: usize,
    /// The standing queries of a state that was loaded. They are not answered here, but are saved again.
    standing: Vec<Arc<StandingQuery>>,
    /// Above every 64-bit number that has been the id of an item here.
    unused_number: u128,
    /// The items that earlier workers evicted for lack of memory.
    evicted_before: u64,
    /// Whether the log has said that memory is full.
    has_warned: bool,
}

impl IndexWorker {
    /// A worker with no index yet, for a stream that has come as far as `clock`.
    pub(super) fn after(clock: Clock) -> Self {
        Self {
            worker: None,
            mode: WorkerMode::default(),
            batch: BatchBuilder::after(clock),
            load: 0,
            batch_load: BATCH_LOAD,
            standing: Vec::new(),
            unused_number: 0,
            evicted_before: 0,
            has_warned: false,
        }
    }

    pub(super) fn mode(&self) -> WorkerMode {
        self.mode
    }

    pub(super) fn clock(&self) -> Clock {
        self.batch.clock()
    }

    pub(super) fn stats(&self) -> Stats {
        let stats = self.worker.as_ref().map(SingleWorker::stats).unwrap_or_default();
        Stats { evicted: self.evicted_before + stats.evicted, ..stats }
    }

    /// Builds `index` in this `mode`, and moves any items that there are to it, as a resumed run would. A
    /// failure changes nothing.
    pub(super) fn start(&mut self, job: &Job, index: &SavedIndex, mode: WorkerMode) -> Result<(), Error> {
        check_replicas(index.plan.least_workers())?;
        let budget = Budget::new(memory::allowance_in_library(job, index.weights.bytes() as u64)?);
        let plan = match mode.dedup {
            Some(limits) => index.plan.clone().deduplicating(limits, false),
            None => index.plan.clone(),
        };
        // Only threads that share one shard can do without a dataflow between them.
        let layout = ClusterLayout {
            processes: 1,
            threads: if plan.can_share_shard() { job.workers.get() } else { 1 },
        };
        self.batch_load = if layout.threads > 1 { LONG_BATCH_LOAD } else { BATCH_LOAD };
        let model = Model::new(plan, Arc::clone(&index.weights), job.kernels, layout, budget);
        let entries = self.snapshot();
        self.evicted_before = self.stats().evicted;
        self.standing.clear();
        self.worker =
            Some(SingleWorker::with_threads(model.into(), mode.tracks_interests, on_new_threads, stopwatch));
        self.mode = mode;
        for entry in entries {
            match entry {
                // A query that came before the first item may turn out to be of another kind.
                StateEntry::Standing(ref query) if !entry.fits(Some(&index.plan)) => {
                    tracing::warn!(
                        "the standing query {:?} has ended, since it is not of the kind of the items",
                        query.id
                    );
                }
                entry => self.restore(entry),
            }
        }
        self.finish_restoring();
        Ok(())
    }

    /// Applies `records` in order, and returns the answers and refusals. Under `dedup`, each item is answered
    /// with those limits. `latest` is the time of the latest record, and is kept up to date.
    pub(super) fn apply(
        &mut self,
        records: Vec<Result<CheckedRecord, Refusal>>,
        dedup: Option<Limits>,
        latest: &mut Time,
    ) -> Vec<Result<Answer, Refusal>> {
        if let Some(worker) = &mut self.worker {
            worker.ask_items(dedup);
        }
        let mut answers = Vec::new();
        for record in records {
            match record {
                Ok(record) => {
                    if record.item_content().is_some() {
                        self.note_id(&record.id);
                    }
                    self.load += load_of(&record, dedup);
                    *latest = record.time.map_or(*latest, |time| time.max(*latest));
                    batch::push(&mut self.batch, record, *latest, dedup.is_some());
                }
                Err(refusal) => self.batch.expect(Err(refusal)),
            }
            if self.load >= self.batch_load {
                answers.extend(self.flush());
            }
        }
        answers.extend(self.flush());
        answers
    }

    /// Takes back the next entry of a checkpoint.
    pub(super) fn restore(&mut self, entry: StateEntry) {
        if let StateEntry::Standing(query) = entry {
            return self.standing.push(query);
        }
        if let StateEntry::Item(saved) = &entry {
            self.note_id(saved.item.name());
        }
        self.load += entry.bytes();
        self.batch.push_control(Operation::Restore(entry.into()));
        if self.load >= self.batch_load {
            self.finish_restoring();
        }
    }

    /// Applies the entries that have been restored so far.
    pub(super) fn finish_restoring(&mut self) {
        drop(self.flush());
    }

    /// The entries of a checkpoint of the index as it is now.
    pub(super) fn snapshot(&mut self) -> Snapshot {
        self.batch.push_control(Operation::Save);
        drop(self.flush());
        let of_worker = self.worker.as_mut().map(SingleWorker::take_snapshot).into_iter().flatten();
        Box::new(of_worker.chain(self.standing.clone().into_iter().map(StateEntry::Standing)))
    }

    pub(super) fn standing_queries(&self) -> usize {
        self.standing.len()
    }

    pub(super) fn unused_number(&self) -> u128 {
        self.unused_number
    }

    fn note_id(&mut self, id: &str) {
        if let Ok(number) = id.parse::<u64>() {
            self.unused_number = self.unused_number.max(u128::from(number) + 1);
        }
    }

    /// Applies the batch so far, and returns its answers and refusals.
    fn flush(&mut self) -> impl Iterator<Item = Result<Answer, Refusal>> + use<> {
        self.load = 0;
        let (batch, pending) = self.batch.take();
        let (Some(worker), Some(batch)) = (&mut self.worker, batch) else {
            return batch::answers(pending, Vec::new());
        };
        let lists = worker.apply(batch).lists;
        if worker.stats().evicted > 0 && !std::mem::replace(&mut self.has_warned, true) {
            tracing::warn!("the index's memory is full, so old items are now evicted gradually");
        }
        batch::answers(pending, lists)
    }
}

/// Runs each of `count` shares on a thread of its own. No thread outlives the call, so the process may fork.
fn on_new_threads(count: usize, share: &(dyn Fn(usize) + Sync)) {
    std::thread::scope(|scope| {
        for number in 1..count {
            if std::thread::Builder::new().spawn_scoped(scope, move || share(number)).is_err() {
                share(number);
            }
        }
        share(0);
    });
}

fn load_of(record: &CheckedRecord, dedup: Option<Limits>) -> usize {
    let (content, top) = match &record.operation {
        Operation::Search { sought, question, .. } => (sought.bytes(), Some(question.limits.top)),
        Operation::Insert { content, meta, .. } => {
            (content.bytes() + meta.as_deref().map_or(0, str::len), dedup.map(|limits| limits.top))
        }
        _ => (record.item_content().map_or(0, |content| content.bytes()), None),
    };
    RECORD_LOAD + record.id.len() + 2 * content + top.map_or(0, answer_load)
}

pub(super) fn check_replicas(replicas: usize) -> Result<(), Error> {
    if replicas > 1 {
        return Err(Error::Usage("an Index has one worker, so it can have no replicas".into()));
    }
    Ok(())
}
