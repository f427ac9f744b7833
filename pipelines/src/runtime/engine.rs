//! A dataflow on this process's workers: batches go in, one to an epoch, and each epoch's answers come out.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Mutex;
use std::thread::Thread;

use crossbeam_channel::{Receiver, Sender, TryRecvError};
use streamlsh_core::base::stats::Stats;
use streamlsh_operators::{Epoch, Stream};
use timely::ExchangeData;
use timely::dataflow::InputHandleVec;
use timely::dataflow::channels::pact::Exchange;
use timely::dataflow::operators::Operator;
use timely::worker::Worker;

use super::network::Mesh;
use super::workers::{WorkerGroup, WorkerThreads};
use crate::job::monitor::{self, WorkerStatus};
use crate::sync::lock;
use crate::{Control, Error, Job};

/// Worker 0 sleeps until it is told, so it must hear of a closing too, even of one by a panic.
struct BatchSender<B> {
    batches: Sender<Vec<B>>,
    first_worker: Thread,
}

impl<B> Drop for BatchSender<B> {
    fn drop(&mut self) {
        self.batches = crossbeam_channel::bounded(0).0;
        self.first_worker.unpark();
    }
}

/// Takes batches of `B`.
pub(crate) struct Engine<B> {
    sender: BatchSender<B>,
    workers: WorkerThreads<Vec<Stats>>,
}

impl<B: Send + 'static> Engine<B> {
    /// Runs `work` on each worker, and gives worker 0 the door. It returns the census of each plan.
    pub(crate) fn start<A: Send + 'static>(
        job: &Job,
        mesh: Mesh,
        answers: Sender<A>,
        control: &Control,
        work: impl Fn(&mut Worker, &WorkerGroup, Option<DriverChannels<B, A>>) -> Vec<Stats>
        + Send
        + Sync
        + 'static,
    ) -> Result<Self, Error> {
        let (batches, received) = crossbeam_channel::unbounded();
        let channels = Mutex::new(Some(DriverChannels { batches: received, answers }));
        let workers = WorkerThreads::start(job.workers.get(), mesh, control, move |worker, group| {
            let channels = lock(&channels).take_if(|_| worker.index() == 0);
            work(worker, group, channels)
        })?;
        Ok(Self { sender: BatchSender { batches, first_worker: workers.first().clone() }, workers })
    }

    /// The queue is unbounded: the caller limits how many batches are unanswered.
    pub(crate) fn submit(&self, batch: Vec<B>) {
        // If the workers have failed, `finish` says why.
        let _ = self.sender.batches.send(batch);
        self.first_worker().unpark();
    }

    /// Worker 0, to wake it by.
    pub(crate) fn first_worker(&self) -> &Thread {
        &self.sender.first_worker
    }

    /// Completes the batches submitted. On process 0, returns the census of each plan.
    pub(crate) fn finish(self) -> Result<Vec<Stats>, Error> {
        drop(self.sender);
        Ok(self.workers.join()?.concat())
    }
}

/// Worker 0's ends of the channels from and to the rest of the process.
pub(crate) struct DriverChannels<B, A> {
    batches: Receiver<Vec<B>>,
    answers: Sender<A>,
}

/// Steps `worker` until its dataflows are done. If it has the `channels`, it feeds `input`, passes on each epoch's
/// answers once `take` has them whole, and calls `relay` whenever it wakes. `read` is for whoever watches.
pub(crate) fn drive<B: Clone + 'static, A>(
    (worker, group): (&mut Worker, &WorkerGroup),
    (channels, input): (Option<DriverChannels<B, A>>, InputHandleVec<Epoch, B>),
    take: impl FnMut(Epoch) -> Option<A>,
    mut relay: impl FnMut(),
    read: impl Fn() -> WorkerStatus,
) {
    let mut post = monitor::post(group.control().monitor(), worker.index(), read);
    // `relay` holds inputs too, and no dataflow is done until its inputs are dropped.
    match channels {
        Some(channels) => {
            let post = &mut post;
            channels.serve((worker, group), input, take, move || {
                relay();
                post();
            })
        }
        None => drop((input, relay)),
    }
    group.complete(worker, post);
}

impl<B: Clone + 'static, A> DriverChannels<B, A> {
    /// Steps `worker` until every batch is answered.
    fn serve(
        self,
        (worker, group): (&mut Worker, &WorkerGroup),
        input: InputHandleVec<Epoch, B>,
        mut take: impl FnMut(Epoch) -> Option<A>,
        mut tend: impl FnMut(),
    ) {
        let (mut input, mut submitted, mut answered) = (Some(input), 0, 0);
        loop {
            tend();
            while let Some(open) = &mut input {
                match self.batches.try_recv() {
                    Ok(mut batch) => {
                        open.send_batch(&mut batch);
                        submitted += 1;
                        open.advance_to(submitted);
                    }
                    Err(TryRecvError::Empty) => break,
                    Err(TryRecvError::Disconnected) => input = None,
                }
            }
            while let Some(answers) = (answered < submitted).then(|| take(answered)).flatten() {
                // If the writer has failed, it has stopped the run and reports why.
                let _ = self.answers.send(answers);
                answered += 1;
            }
            if (input.is_none() && answered == submitted) || !group.step(worker) {
                return;
            }
        }
    }
}

/// Where a stream leaves the dataflow, on worker 0.
pub(crate) struct OutputCollector<D>(Rc<RefCell<Collected<D>>>);

struct Collected<D> {
    by_epoch: BTreeMap<Epoch, Vec<D>>,
    whole_before: Epoch,
}

impl<D: ExchangeData> OutputCollector<D> {
    pub(crate) fn gather(stream: Stream<'_, D>) -> Self {
        let collector = Rc::new(RefCell::new(Collected { by_epoch: BTreeMap::new(), whole_before: 0 }));
        let shared = Rc::clone(&collector);
        stream.sink(Exchange::new(|_: &D| 0), "Gather", move |(input, frontier)| {
            let mut collector = shared.borrow_mut();
            input.for_each(|stamp, records| {
                if let Some(&epoch) = stamp.least() {
                    collector.by_epoch.entry(epoch).or_default().append(records);
                }
            });
            collector.whole_before = frontier.frontier().first().copied().unwrap_or(Epoch::MAX);
        });
        Self(collector)
    }

    pub(crate) fn is_whole(&self, epoch: Epoch) -> bool {
        self.0.borrow().whole_before > epoch
    }

    pub(crate) fn take(&self, epoch: Epoch) -> Vec<D> {
        self.0.borrow_mut().by_epoch.remove(&epoch).unwrap_or_default()
    }
}
