//! Runs a dataflow on this process's workers. Each batch that goes in is one epoch, and yields one message of
//! results.
//!
//! The dispatcher holds the [`Engine`], and each worker a [`WorkerContext`]. Only worker 0 of the cluster
//! talks to the threads outside the dataflow: it feeds in their batches and requests, and sends out the
//! results. A batch has only the places of the records whose bodies are held, and those bodies enter the
//! dataflow in the processes that hold them.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::thread::Thread;

use crossbeam_channel::{Receiver, Sender, TryRecvError};
use streamlsh_core::base::stats::Stats;
use streamlsh_operators::{Epoch, Stream};
use timely::container::CapacityContainerBuilder;
use timely::dataflow::Scope;
use timely::dataflow::operators::ActivateCapability;
use timely::dataflow::operators::core::unordered_input::{UnorderedHandle, UnorderedInput};
use timely::worker::Worker;

use super::network::Mesh;
use super::sink_share::SinkShare;
use super::snapshots::Snapshots;
use super::workers::{WorkerGroup, WorkerThreads};
use crate::job::monitor::{self, WorkerStatus};
use crate::sync::lock;
use crate::{Control, Error, Job};

/// The sending end of the channel of batches.
///
/// Worker 0 parks while it has no work. So dropping this, even in a panic, closes the channel and then wakes
/// it.
struct BatchSender<I> {
    batches: Sender<Vec<I>>,
    first_worker: Thread,
}

impl<I> Drop for BatchSender<I> {
    fn drop(&mut self) {
        // Replacing the sender closes the channel before the worker wakes.
        self.batches = crossbeam_channel::bounded(0).0;
        self.first_worker.unpark();
    }
}

/// A handle on this process's running workers, whose dataflow takes input of type `I`.
pub(crate) struct Engine<I> {
    sender: BatchSender<I>,
    workers: WorkerThreads<Vec<Stats>>,
    pub(crate) snapshots: Snapshots,
    pub(crate) sink_share: SinkShare,
}

impl<I: Send + 'static> Engine<I> {
    /// Starts the workers. Each runs `work`, which builds and drives its dataflows.
    ///
    /// On worker 0, `work` returns the stats of each plan, summed over all workers. On the others it returns
    /// none.
    pub(crate) fn start<R: Send + 'static>(
        job: &Job,
        mesh: Mesh,
        results: Sender<R>,
        control: &Control,
        work: impl Fn(WorkerContext<'_, I, R>) -> Vec<Stats> + Send + Sync + 'static,
    ) -> Result<Self, Error> {
        let (batch_sender, batches) = crossbeam_channel::unbounded();
        let channels = Mutex::new(Some(DriverChannels { batches, results }));
        let (snapshots, sink_share) = (Snapshots::default(), SinkShare::default());
        let shared = (snapshots.clone(), sink_share.clone());
        let workers = WorkerThreads::start(job.workers.get(), mesh, control, move |worker, group| {
            let channels = if worker.index() == 0 { lock(&channels).take() } else { None };
            work(WorkerContext { worker, group, channels, snapshots: &shared.0, sink_share: &shared.1 })
        })?;
        let sender = BatchSender { batches: batch_sender, first_worker: workers.first().clone() };
        Ok(Self { sender, workers, snapshots, sink_share })
    }

    /// Queues a batch for the workers. The queue is unbounded, so the caller must limit the batches under
    /// way.
    pub(crate) fn submit(&self, batch: Vec<I>) {
        // If the workers have failed, `finish` says why.
        let _ = self.sender.batches.send(batch);
        self.first_worker().unpark();
    }

    /// The thread of worker 0. Whoever sends that worker a request must unpark it.
    pub(crate) fn first_worker(&self) -> &Thread {
        &self.sender.first_worker
    }

    /// Waits until the workers have completed all batches and ended. On process 0, returns the stats of each
    /// plan.
    pub(crate) fn finish(self) -> Result<Vec<Stats>, Error> {
        drop(self.sender);
        Ok(self.workers.join()?.concat())
    }
}

/// One worker, with what it needs to run a dataflow that takes input `I` and yields results `R` for each
/// batch.
pub(crate) struct WorkerContext<'a, I, R> {
    pub(crate) worker: &'a mut Worker,
    group: &'a WorkerGroup,
    /// Only worker 0 has them.
    channels: Option<DriverChannels<I, R>>,
    pub(crate) snapshots: &'a Snapshots,
    pub(crate) sink_share: &'a SinkShare,
}

/// Where the parcels of each batch enter a dataflow.
pub(crate) struct ParcelInput<I: Clone + 'static> {
    handle: UnorderedHandle<Epoch, CapacityContainerBuilder<Vec<I>>>,
    /// For the epoch of the next batch.
    capability: ActivateCapability<Epoch>,
}

impl<I: Clone + 'static> ParcelInput<I> {
    pub(crate) fn new(scope: Scope<'_, Epoch>) -> (Self, Stream<'_, I>) {
        let ((handle, capability), parcels) = scope.new_unordered_input();
        (Self { handle, capability }, parcels)
    }
}

/// What worker 0 does with the results of one kind of dataflow.
pub(crate) trait ResultSource<I, R> {
    /// The results of an epoch, or `None` while they are incomplete. Epochs are taken in order.
    fn take(&mut self, epoch: Epoch) -> Option<R>;

    /// Whether `parcel` needs the results of the epoch before its own. Later batches do not wait for that.
    fn is_needed_by(&self, _parcel: &I) -> bool {
        false
    }

    /// Completes such a `parcel` from the results that were last taken.
    fn complete(&mut self, _parcel: &mut I) {}
}

impl<I: Clone + 'static, R> WorkerContext<'_, I, R> {
    /// Steps the worker until the stream has ended and its dataflows are done, or any worker has failed.
    ///
    /// - `input` is where worker 0 feeds in the batches.
    /// - `forward_requests` moves waiting requests into the direct channels. Worker 0 calls it whenever it
    ///   wakes.
    /// - `read_status` describes this worker, and is called only when a monitor asks.
    pub(crate) fn drive(
        &mut self,
        input: ParcelInput<I>,
        results: impl ResultSource<I, R>,
        mut forward_requests: impl FnMut(),
        read_status: impl Fn() -> WorkerStatus,
    ) {
        let monitor = self.group.control().monitor();
        let mut report_status = monitor::status_reporter(monitor, self.worker.index(), read_status);
        match self.channels.take() {
            Some(channels) => {
                let on_wake = || {
                    forward_requests();
                    report_status();
                };
                self.run_batches(channels, input, results, on_wake);
            }
            None => drop(input),
        }
        // This owns the inputs of the direct channels, and no dataflow ends until its inputs are dropped.
        drop(forward_requests);
        self.group.run_to_end(self.worker, report_status);
    }

    /// Steps the worker until the dataflows that were built after [`Self::drive`] are done.
    pub(crate) fn run_to_end(&mut self) {
        self.group.run_to_end(self.worker, || ());
    }

    /// Worker 0's loop. It ends when the engine is finished and all results are sent, or any worker has
    /// failed.
    fn run_batches(
        &mut self,
        channels: DriverChannels<I, R>,
        ParcelInput { mut handle, capability }: ParcelInput<I>,
        mut results: impl ResultSource<I, R>,
        mut on_wake: impl FnMut(),
    ) {
        let (mut next, mut incomplete) = (Some(capability), VecDeque::new());
        let (mut submitted, mut answered) = (0, 0);
        loop {
            on_wake();
            while let Some(capability) = &mut next {
                match channels.batches.try_recv() {
                    Ok(mut parcels) => {
                        let needy = parcels.extract_if(.., |parcel| results.is_needed_by(parcel));
                        incomplete
                            .extend(needy.map(|parcel| (submitted, capability.delayed(&submitted), parcel)));
                        handle.activate().session(capability).give_iterator(parcels.into_iter());
                        submitted += 1;
                        capability.downgrade(&submitted);
                    }
                    Err(TryRecvError::Empty) => break,
                    Err(TryRecvError::Disconnected) => next = None,
                }
            }
            while answered < submitted
                && let Some(taken) = results.take(answered)
            {
                // If the writer has failed, it has stopped the run and reports why.
                let _ = channels.results.send(taken);
                answered += 1;
            }
            while incomplete.front().is_some_and(|&(epoch, ..)| epoch == answered)
                && let Some((_, capability, mut parcel)) = incomplete.pop_front()
            {
                results.complete(&mut parcel);
                handle.activate().session(&capability).give(parcel);
            }
            let is_done = next.is_none() && answered == submitted;
            if is_done || !self.group.step(self.worker) {
                return;
            }
        }
    }
}

/// Worker 0's ends of the channels from the dispatcher and to the writer.
struct DriverChannels<I, R> {
    batches: Receiver<Vec<I>>,
    results: Sender<R>,
}
