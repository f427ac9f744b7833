//! A dataflow on this process's workers: batches go in, one to an epoch, and each epoch's answers come out.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Mutex;
use std::thread::Thread;

use crossbeam_channel::{Receiver, Sender, TryRecvError};
use streamlsh_core::base::stats::Census;
use streamlsh_operators::{Epoch, Stream};
use timely::ExchangeData;
use timely::dataflow::InputHandleVec;
use timely::dataflow::channels::pact::Exchange;
use timely::dataflow::operators::Operator;
use timely::worker::Worker;

use super::workers::{Crew, Mesh, Workers};
use crate::job::monitor::{self, Reading};
use crate::sync::lock;
use crate::{Control, Error, Job};

/// Worker 0 sleeps until it is told, so it must hear of a closing too, even of one by a panic.
struct Entrance<B> {
    batches: Sender<Vec<B>>,
    doorkeeper: Thread,
}

impl<B> Drop for Entrance<B> {
    fn drop(&mut self) {
        self.batches = crossbeam_channel::bounded(0).0;
        self.doorkeeper.unpark();
    }
}

/// Takes batches of `B`.
pub(crate) struct Engine<B> {
    entrance: Entrance<B>,
    workers: Workers<Vec<Census>>,
}

impl<B: Send + 'static> Engine<B> {
    /// Runs `work` on each worker, and gives worker 0 the door. It returns the census of each plan.
    pub(crate) fn start<A: Send + 'static>(
        job: &Job,
        mesh: Mesh,
        answers: Sender<A>,
        control: &Control,
        work: impl Fn(&mut Worker, &Crew, Option<Door<B, A>>) -> Vec<Census> + Send + Sync + 'static,
    ) -> Result<Self, Error> {
        let (batches, received) = crossbeam_channel::unbounded();
        let door = Mutex::new(Some(Door { batches: received, answers }));
        let workers = Workers::start(job.workers.get(), mesh, control, move |worker, crew| {
            let door = lock(&door).take_if(|_| worker.index() == 0);
            work(worker, crew, door)
        })?;
        Ok(Self { entrance: Entrance { batches, doorkeeper: workers.first().clone() }, workers })
    }

    /// The queue is unbounded: the caller limits how many batches are unanswered.
    pub(crate) fn submit(&self, batch: Vec<B>) {
        // If the workers have failed, `finish` says why.
        let _ = self.entrance.batches.send(batch);
        self.doorkeeper().unpark();
    }

    /// Worker 0, to wake it by.
    pub(crate) fn doorkeeper(&self) -> &Thread {
        &self.entrance.doorkeeper
    }

    /// Completes the batches submitted. On process 0, returns the census of each plan.
    pub(crate) fn finish(self) -> Result<Vec<Census>, Error> {
        drop(self.entrance);
        Ok(self.workers.join()?.concat())
    }
}

/// Worker 0's ends of the channels from and to the rest of the process.
pub(crate) struct Door<B, A> {
    batches: Receiver<Vec<B>>,
    answers: Sender<A>,
}

/// Steps `worker` until its dataflows are done. If it has the `door`, it feeds `input`, passes on each epoch's
/// answers once `take` has them whole, and calls `relay` whenever it wakes. `read` is for whoever watches.
pub(crate) fn drive<B: Clone + 'static, A>(
    (worker, crew): (&mut Worker, &Crew),
    (door, input): (Option<Door<B, A>>, InputHandleVec<Epoch, B>),
    take: impl FnMut(Epoch) -> Option<A>,
    mut relay: impl FnMut(),
    read: impl Fn() -> Reading,
) {
    let mut post = monitor::post(crew.control(), worker.index(), read);
    // `relay` holds inputs too, and no dataflow is done until its inputs are dropped.
    match door {
        Some(door) => {
            let post = &mut post;
            door.serve((worker, crew), input, take, move || {
                relay();
                post();
            })
        }
        None => drop((input, relay)),
    }
    crew.complete(worker, post);
}

impl<B: Clone + 'static, A> Door<B, A> {
    /// Steps `worker` until every batch is answered.
    fn serve(
        self,
        (worker, crew): (&mut Worker, &Crew),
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
            if (input.is_none() && answered == submitted) || !crew.step(worker) {
                return;
            }
        }
    }
}

/// Where a stream leaves the dataflow, on worker 0.
pub(crate) struct Tray<D>(Rc<RefCell<Gathered<D>>>);

struct Gathered<D> {
    by_epoch: BTreeMap<Epoch, Vec<D>>,
    whole_before: Epoch,
}

impl<D: ExchangeData> Tray<D> {
    pub(crate) fn gather(stream: Stream<'_, D>) -> Self {
        let tray = Rc::new(RefCell::new(Gathered { by_epoch: BTreeMap::new(), whole_before: 0 }));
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
        Self(tray)
    }

    pub(crate) fn is_whole(&self, epoch: Epoch) -> bool {
        self.0.borrow().whole_before > epoch
    }

    pub(crate) fn take(&self, epoch: Epoch) -> Vec<D> {
        self.0.borrow_mut().by_epoch.remove(&epoch).unwrap_or_default()
    }
}
