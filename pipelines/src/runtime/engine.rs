//! Runs a dataflow on this process's workers. Each batch that goes in is one epoch, and yields one message of
//! results.
//!
//! The dispatcher holds the [`Engine`], and each worker a [`WorkerContext`]. Only worker 0 of the cluster
//! talks to the threads outside the dataflow: it feeds in their batches and requests, and sends out the
//! results.

use std::sync::{Arc, Mutex};
use std::thread::Thread;

use crossbeam_channel::{Receiver, Sender, TryRecvError};
use streamlsh_core::base::stats::Stats;
use streamlsh_core::message::checkpoint::Snapshot;
use streamlsh_operators::Epoch;
use timely::dataflow::InputHandleVec;
use timely::worker::Worker;

use super::network::Mesh;
use super::snapshots::{SnapshotClient, SnapshotServer};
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
    ) -> Result<(Self, SnapshotClient), Error> {
        let (batch_sender, batches) = crossbeam_channel::unbounded();
        let channels = Mutex::new(Some(DriverChannels { batches, results }));
        let snapshot_server = Arc::new(SnapshotServer::new(job.layout().workers()));
        let shared_server = Arc::clone(&snapshot_server);
        let workers = WorkerThreads::start(job.workers.get(), mesh, control, move |worker, group| {
            let channels = if worker.index() == 0 { lock(&channels).take() } else { None };
            work(WorkerContext { worker, group, channels, snapshot_server: &shared_server })
        })?;
        let snapshot_client = snapshot_server.client(workers.first().clone());
        let sender = BatchSender { batches: batch_sender, first_worker: workers.first().clone() };
        Ok((Self { sender, workers }, snapshot_client))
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
    snapshot_server: &'a SnapshotServer,
}

impl<I: Clone + 'static, R> WorkerContext<'_, I, R> {
    /// Builds the dataflow that serves this worker's snapshots to checkpoints.
    ///
    /// Returns the function that forwards requests to that dataflow, for [`Self::drive`].
    pub(crate) fn serve_snapshots(
        &mut self,
        take_snapshot: impl FnMut() -> Snapshot + 'static,
    ) -> Box<dyn FnMut()> {
        self.snapshot_server.serve_on(self.worker, take_snapshot)
    }

    /// Steps the worker until the stream has ended and its dataflows are done, or any worker has failed.
    ///
    /// - `input` is where worker 0 feeds in the batches.
    /// - `take_results` gives worker 0 the results of an epoch, or `None` while they are incomplete.
    /// - `forward_requests` moves waiting requests into the direct channels. Worker 0 calls it whenever it
    ///   wakes.
    /// - `read_status` describes this worker, and is called only when a monitor asks.
    pub(crate) fn drive(
        &mut self,
        input: InputHandleVec<Epoch, I>,
        take_results: impl FnMut(Epoch) -> Option<R>,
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
                self.run_batches(channels, input, take_results, on_wake);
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
        input: InputHandleVec<Epoch, I>,
        mut take_results: impl FnMut(Epoch) -> Option<R>,
        mut on_wake: impl FnMut(),
    ) {
        let mut input = Some(input);
        let (mut submitted, mut answered) = (0, 0);
        loop {
            on_wake();
            while let Some(open_input) = &mut input {
                match channels.batches.try_recv() {
                    Ok(mut batch) => {
                        open_input.send_batch(&mut batch);
                        submitted += 1;
                        open_input.advance_to(submitted);
                    }
                    Err(TryRecvError::Empty) => break,
                    Err(TryRecvError::Disconnected) => input = None,
                }
            }
            while answered < submitted
                && let Some(results) = take_results(answered)
            {
                // If the writer has failed, it has stopped the run and reports why.
                let _ = channels.results.send(results);
                answered += 1;
            }
            let is_done = input.is_none() && answered == submitted;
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
