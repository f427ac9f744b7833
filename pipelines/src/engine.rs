//! The search dataflow, running on this process's workers.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::{Arc, Mutex, PoisonError};

use crossbeam_channel::{Receiver, Sender, TryRecvError};
use serde::{Deserialize, Serialize};
use streamlsh_core::parcel::Batch;
use streamlsh_core::plan::Plan;
use streamlsh_core::rank::Ranked;
use streamlsh_core::router::Model;
use streamlsh_core::shard::{Census, Shard};
use streamlsh_core::text::{Frequencies, TermWeights};
use streamlsh_operators::{Epoch, Stream, census, merge, shard, sketch};
use timely::ExchangeData;
use timely::dataflow::InputHandleVec;
use timely::dataflow::channels::pact::Exchange;
use timely::dataflow::operators::Operator;
use timely::worker::Worker;

use crate::threads::{Crew, Mesh, Workers};
use crate::{Control, Error, Job};

/// All that workers need to know. Process 0 settles it from the first items.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Blueprint {
    /// One index is built for each, over the same stream.
    pub(crate) plans: Vec<Plan>,
    pub(crate) frequencies: Frequencies,
}

/// The answers to one batch: for each plan, the lists of the queries that had a match.
pub(crate) type Answers = Vec<Vec<Ranked>>;

/// Worker 0's ends of the channels from and to the rest of the process.
struct Door {
    batches: Receiver<Batch>,
    answers: Sender<Answers>,
}

pub(crate) struct Engine {
    batches: Sender<Batch>,
    workers: Workers<Vec<Census>>,
}

impl Engine {
    /// Starts the workers. On process 0, each batch submitted yields one message on `answers`.
    pub(crate) fn start(
        job: &Job,
        blueprint: Blueprint,
        mesh: Mesh,
        answers: Sender<Answers>,
        control: &Control,
    ) -> Result<Self, Error> {
        let weights = Arc::new(TermWeights::new(&blueprint.frequencies));
        let model = |plan| Arc::new(Model::new(plan, Arc::clone(&weights), job.kernels));
        let models: Vec<_> = blueprint.plans.into_iter().map(model).collect();
        let (batches, received) = crossbeam_channel::unbounded();
        let door = Mutex::new(Some(Door { batches: received, answers }));
        let workers = Workers::start(job.workers.get(), mesh, control, move |worker, crew| {
            let door = door.lock().unwrap_or_else(PoisonError::into_inner).take_if(|_| worker.index() == 0);
            work(worker, crew, &models, door)
        })?;
        Ok(Self { batches, workers })
    }

    /// The queue is unbounded: the caller limits how many batches are unanswered.
    pub(crate) fn submit(&self, batch: Batch) {
        // If the workers have failed, `finish` says why.
        let _ = self.batches.send(batch);
        self.workers.wake_first();
    }

    /// Completes the batches submitted. On process 0, returns the census of each plan's index.
    pub(crate) fn finish(self) -> Result<Vec<Census>, Error> {
        drop(self.batches);
        self.workers.wake_first();
        Ok(self.workers.join()?.concat())
    }
}

fn work(worker: &mut Worker, crew: &Crew, models: &[Arc<Model>], door: Option<Door>) -> Vec<Census> {
    let shards: Vec<_> =
        models.iter().map(|model| Rc::new(RefCell::new(Shard::new(Arc::clone(model))))).collect();
    let mut input = InputHandleVec::new();
    let trays: Vec<_> = worker.dataflow(|scope| {
        let index = |(model, state): (&Arc<Model>, _)| {
            let parcels = sketch(input.to_stream(scope), Arc::clone(model));
            gather(merge(shard(parcels, Rc::clone(state))))
        };
        models.iter().zip(&shards).map(index).collect()
    });
    match door {
        Some(door) => serve(worker, crew, input, &trays, &door),
        None => drop(input),
    }
    while worker.has_dataflows() && crew.step(worker) {}

    let totals: Vec<_> =
        worker.dataflow(|scope| shards.iter().map(|shard| gather(census(scope, &shard.borrow()))).collect());
    while worker.has_dataflows() && crew.step(worker) {}
    // Freeing millions of items takes a while, and a process that is about to exit need not wait.
    let shards: Vec<_> = shards.into_iter().filter_map(Rc::into_inner).collect();
    let _ = std::thread::Builder::new().spawn(move || drop(shards));
    totals.iter().flat_map(|tray| tray.borrow_mut().take(0)).collect()
}

/// Worker 0's loop: batches in, one to an epoch, and each epoch's answers out once they are whole.
fn serve(
    worker: &mut Worker,
    crew: &Crew,
    input: InputHandleVec<Epoch, Batch>,
    trays: &[Rc<RefCell<Tray<Ranked>>>],
    door: &Door,
) {
    let mut input = Some(input);
    let (mut submitted, mut answered) = (0, 0);
    loop {
        while let Some(open) = &mut input {
            match door.batches.try_recv() {
                Ok(batch) => {
                    open.send_batch(&mut vec![batch]);
                    submitted += 1;
                    open.advance_to(submitted);
                }
                Err(TryRecvError::Empty) => break,
                Err(TryRecvError::Disconnected) => input = None,
            }
        }
        while answered < submitted && trays.iter().all(|tray| tray.borrow().whole_before > answered) {
            // If the writer has failed, it has stopped the run and reports why.
            let _ = door.answers.send(trays.iter().map(|tray| tray.borrow_mut().take(answered)).collect());
            answered += 1;
        }
        if (input.is_none() && answered == submitted) || !crew.step(worker) {
            return;
        }
    }
}

/// Where a stream leaves the dataflow.
struct Tray<D> {
    by_epoch: BTreeMap<Epoch, Vec<D>>,
    whole_before: Epoch,
}

impl<D> Tray<D> {
    fn take(&mut self, epoch: Epoch) -> Vec<D> {
        self.by_epoch.remove(&epoch).unwrap_or_default()
    }
}

/// Brings `stream` to worker 0's tray.
fn gather<D: ExchangeData>(stream: Stream<'_, D>) -> Rc<RefCell<Tray<D>>> {
    let tray = Rc::new(RefCell::new(Tray { by_epoch: BTreeMap::new(), whole_before: 0 }));
    let shared = Rc::clone(&tray);
    stream.sink(Exchange::new(|_: &D| 0), "Gather", move |(input, frontier)| {
        let mut tray = shared.borrow_mut();
        input.for_each(|stamp, records| {
            if let Some(&epoch) = stamp.least() {
                tray.by_epoch.entry(epoch).or_default().append(records);
            }
        });
        tray.whole_before = frontier.frontier().first().copied().unwrap_or(Epoch::MAX);
    });
    tray
}
