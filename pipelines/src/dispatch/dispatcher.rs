//! The dispatcher's loop: restore a checkpoint, take records until they end, and take checkpoints on the way.

use std::time::Instant;

use crossbeam_channel::{Receiver, Sender};
use streamlsh_core::base::clock::Clock;
use streamlsh_core::base::stats::Stats;
use streamlsh_core::message::checkpoint::{Snapshot, StateEntry};

use super::PendingBatch;
use crate::cluster::Followers;
use crate::intake::Intake;
use crate::intake::merger::{InOrderRecord, OrderedEntry, Stall};
use crate::intake::validator::{HeldRecord, Sequenced};
use crate::runtime::engine::Engine;
use crate::state::{NewParts, PendingCheckpoint, SavedIndex, StateEntries, merge_entries};
use crate::{Control, Error};

/// The most records that are taken at a time. They stay in the processor's first cache.
const RUN_RECORDS: usize = 256;

/// What one kind of job makes of its records. It builds the batches, and sends them through its
/// [`Dispatcher`].
pub(crate) trait Pipeline<'a, 'run: 'a> {
    /// What the dataflow takes in. A batch is one or several of these.
    type Input: Send + 'static;
    /// What the writer is told of one batch's records.
    type Outputs;

    /// The [load](Dispatcher::load) at which a batch is full.
    fn batch_load(&self) -> usize;

    fn dispatcher(&mut self) -> &mut Dispatcher<'a, 'run, Self::Input, Self::Outputs>;

    /// The stream's clock after the last record that was added.
    fn clock(&self) -> Clock;

    /// Adds an entry of the checkpoint that the run resumes to the batch.
    fn restore(&mut self, entry: StateEntry) -> Result<(), Error>;

    /// Hears that the whole checkpoint has been restored, or that there was none.
    fn finish_restoring(&mut self) -> Result<(), Error> {
        Ok(())
    }

    /// Validates the next record of the sources, adds it to the batch, and sends the batch if that fills it.
    fn add(&mut self, entry: OrderedEntry) -> Result<(), Error>;

    /// The same for an accepted record whose body is held.
    fn add_held(&mut self, record: HeldRecord) -> Result<(), Error>;

    /// Hears that this many more `records` of the sources have been added.
    fn after_records(&mut self, _records: usize) -> Result<(), Error> {
        Ok(())
    }

    /// Does any other work that is waiting while the sources have stalled. Returns whether there was some.
    fn work_during(&mut self, _stall: Stall) -> Result<bool, Error> {
        Ok(false)
    }

    /// Sends whatever should not wait for the end of `stall`. Returns the stall to wait for, which may end
    /// sooner.
    fn prepare_to_wait(&mut self, stall: Stall) -> Stall {
        self.flush();
        stall
    }

    /// Sends the batch, full or not.
    fn flush(&mut self);

    /// Ends the batch with a checkpoint, and sends it.
    fn save(&mut self);

    fn is_full(&mut self) -> bool {
        self.dispatcher().load >= self.batch_load()
    }

    fn flush_if_full(&mut self) {
        if self.is_full() {
            self.flush();
        }
    }
}

/// A pipeline's connections: to the intake, to workers that take input of type `I`, and to a writer that
/// takes `O`.
pub(crate) struct Dispatcher<'a, 'run, I, O> {
    pub(crate) control: &'a Control,
    pub(crate) followers: &'a Followers,
    pub(crate) intake: &'a mut Intake<'run>,
    /// About how many bytes the batch so far takes, with the answers that it may get.
    pub(crate) load: usize,
    /// `None` until the workers have been started.
    workers: Option<Engine<I>>,
    pending_batches: Sender<PendingBatch<O>>,
    /// Disconnects when the writer ends.
    writer_ended: Receiver<()>,
    /// The checkpoint that goes with the next batch.
    checkpoint: Option<PendingCheckpoint>,
    /// Whether the writer has gone, or the job was stopped before its state was all restored.
    is_cut_short: bool,
}

impl<'a, 'run, I, O> Dispatcher<'a, 'run, I, O> {
    pub(super) fn new(
        control: &'a Control,
        followers: &'a Followers,
        intake: &'a mut Intake<'run>,
        pending_batches: Sender<PendingBatch<O>>,
        writer_ended: Receiver<()>,
    ) -> Self {
        Self {
            control,
            followers,
            intake,
            load: 0,
            workers: None,
            pending_batches,
            writer_ended,
            checkpoint: None,
            is_cut_short: false,
        }
    }
}

impl<I: Send + 'static, O> Dispatcher<'_, '_, I, O> {
    /// Sends later batches to these workers.
    pub(crate) fn attach(&mut self, engine: Engine<I>) {
        self.workers = Some(engine);
    }

    pub(crate) fn is_cut_short(&self) -> bool {
        self.is_cut_short
    }

    /// Whether a checkpoint has been begun, and waits for the next batch to be sent.
    pub(crate) fn has_checkpoint(&self) -> bool {
        self.checkpoint.is_some()
    }

    /// Accepts or refuses a record of the sources, and adds its size to the load.
    #[inline]
    pub(crate) fn validate(&mut self, ordered: OrderedEntry) -> Sequenced {
        self.load += ordered.record.size();
        self.intake.validator.validate(ordered)
    }

    /// Ends a batch: sends its `outputs` to the writer, once there is room, and then any `input` to the
    /// workers.
    pub(crate) fn send(&mut self, input: Option<Vec<I>>, outputs: O) {
        self.load = 0;
        let pending = PendingBatch {
            outputs,
            is_submitted: input.is_some() && self.workers.is_some(),
            dispatched: Instant::now(),
            checkpoint: self.checkpoint.take(),
        };
        self.is_cut_short |= !self.intake.merger.send(&self.pending_batches, pending);
        if let (Some(input), Some(engine)) = (input, &self.workers) {
            engine.submit(input);
        }
    }

    /// Waits for something that the writer sends back. `None` if the writer has ended first.
    pub(crate) fn await_writer<T>(&mut self, reply: &Receiver<T>) -> Option<T> {
        self.intake.merger.receive(reply, &self.writer_ended)
    }

    /// Begins a checkpoint of every record taken so far. The next batch to be sent must have the workers take
    /// snapshots.
    ///
    /// `own` is the state that the pipeline holds itself, and no worker does.
    pub(crate) fn begin_checkpoint(&mut self, clock: Clock, index: Option<SavedIndex>, own: Snapshot) {
        let mut header = self.intake.checkpoint_header(clock);
        header.index = index;
        let workers = self.workers.as_ref().map(|engine| (engine.snapshots.clone(), self.followers.clone()));
        let gather = move |parts: &mut NewParts<'_>| {
            let own: StateEntries = Box::new(own.map(Ok));
            let Some((snapshots, followers)) = workers else { return Ok(own) };
            followers.gather_checkpoint(parts, || vec![own, snapshots.take()])
        };
        self.checkpoint = self.intake.checkpoints.begin(header, gather);
    }

    /// The entries of the snapshots that the workers have taken at the last save, which was not for a
    /// checkpoint.
    pub(crate) fn fetch_snapshots(&self) -> StateEntries {
        let own = self.workers.iter().map(|engine| engine.snapshots.take());
        merge_entries(own.chain(self.followers.fetch_snapshots()).collect())
    }

    /// Waits until the checkpoint under way has been written, if there is one.
    pub(crate) fn await_checkpoint(&mut self) -> Result<(), Error> {
        self.intake.checkpoints.settle(&self.writer_ended)
    }
}

/// Restores the `saved` entries, and then dispatches records until there are no more. Returns the workers'
/// stats for each plan, or none if the workers were never started.
pub(crate) fn dispatch_all<'a, 'run: 'a>(
    pipeline: &mut impl Pipeline<'a, 'run>,
    saved: impl Iterator<Item = Result<StateEntry, Error>>,
) -> Result<Vec<Stats>, Error> {
    let dispatched = restore(pipeline, saved).and_then(|()| take_records(pipeline));
    pipeline.flush();
    let saved = dispatched.and_then(|()| save_at_end(pipeline));
    // Workers that fail make a checkpoint under way fail too. Their error has the cause, so it comes first.
    let stats = match pipeline.dispatcher().workers.take() {
        Some(engine) => engine.finish()?,
        None => Vec::new(),
    };
    saved.map(|()| stats)
}

/// Saved entries pass through the dataflow as records do, which is how they find their new workers.
fn restore<'a, 'run: 'a>(
    pipeline: &mut impl Pipeline<'a, 'run>,
    saved: impl Iterator<Item = Result<StateEntry, Error>>,
) -> Result<(), Error> {
    for entry in saved {
        let entry = entry?;
        pipeline.dispatcher().load += entry.bytes();
        pipeline.restore(entry)?;
        if pipeline.is_full() {
            pipeline.flush();
            let dispatcher = pipeline.dispatcher();
            // A stop need not wait for the rest of the state, unless there are new records to save with it,
            // as the objects of `follow` are.
            dispatcher.is_cut_short |=
                dispatcher.control.is_stopping() && dispatcher.intake.merger.taken() == 0;
            if dispatcher.is_cut_short {
                tracing::warn!(
                    "stopped while resuming: the state is as it was, and only a part of it is counted"
                );
                return Ok(());
            }
        }
    }
    pipeline.finish_restoring()
}

fn take_records<'a, 'run: 'a>(pipeline: &mut impl Pipeline<'a, 'run>) -> Result<(), Error> {
    let mut run = Vec::with_capacity(RUN_RECORDS);
    loop {
        let dispatcher = pipeline.dispatcher();
        // A stop still takes all that was read from a pipe. With no state to save that in, it would only
        // overfill memory.
        dispatcher.is_cut_short |=
            dispatcher.control.is_out_of_memory() && !dispatcher.intake.checkpoints.is_saving();
        if dispatcher.is_cut_short || dispatcher.intake.validator.has_failed_strict() {
            return Ok(());
        }
        // A logged write may belong between any two records.
        if !dispatcher.intake.checkpoints.log.has_unapplied()? {
            dispatcher.intake.merger.take_run(&mut run, RUN_RECORDS);
        }
        if !run.is_empty() {
            add_run(pipeline, &mut run)?;
        } else {
            match dispatcher.intake.merger.next(None)? {
                Ok(entry) => pipeline.add(entry).and_then(|()| pipeline.after_records(1))?,
                Err(stall) if pipeline.work_during(stall)? => {}
                Err(Stall::Ended) => return Ok(()),
                Err(stall) => {
                    let stall = pipeline.prepare_to_wait(stall);
                    pipeline.dispatcher().intake.wait(stall);
                }
            }
        }
        if pipeline.dispatcher().intake.is_checkpoint_due()? {
            pipeline.save();
        }
    }
}

/// Adds all the records of `run`, and leaves it empty.
fn add_run<'a, 'run: 'a>(
    pipeline: &mut impl Pipeline<'a, 'run>,
    run: &mut Vec<InOrderRecord>,
) -> Result<(), Error> {
    let records = run.len();
    for record in run.drain(..) {
        let dispatcher = pipeline.dispatcher();
        dispatcher.load += record.size as usize;
        let record = dispatcher.intake.validator.accept(record);
        pipeline.add_held(record)?;
    }
    pipeline.after_records(records)
}

fn save_at_end<'a, 'run: 'a>(pipeline: &mut impl Pipeline<'a, 'run>) -> Result<(), Error> {
    let clock = pipeline.clock();
    let dispatcher = pipeline.dispatcher();
    if dispatcher.intake.is_checkpoint_due_at_end(clock, &dispatcher.writer_ended)?
        && !dispatcher.is_cut_short
    {
        pipeline.save();
    }
    pipeline.dispatcher().await_checkpoint()
}
