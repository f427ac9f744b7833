//! The dispatcher and the writer: the two threads of process 0 between which every pipeline's dataflow runs.
//!
//! ```text
//! intake --records--> dispatcher --batches--> workers --results--> writer --> sinks
//!                          \-----------pending batches-------------^
//! ```
//!
//! The dispatcher cuts the stream into batches. For each, it sends the workers their input, and sends the
//! writer a [`PendingBatch`] that says what output the records are due. The writer pairs that with the
//! workers' results. Ordinary answers need neither thread's attention: the workers format them, and in a cluster
//! each process writes its own partitions of a topic.
//!
//! The channel of pending batches is the run's one throttle. It has room for a few, and the writer takes the
//! next only when it has written the last. So slow workers or a slow sink stop the dispatcher, which then
//! stops returning credits to the readers.
//!
//! `search` and `follow` differ only in their [`Pipeline`] and their [`BatchWriter`]. The library's operators
//! and its synchronous index have no sources, sinks or threads, and share the part that needs none:
//! [`batch`].

pub(crate) mod batch;
mod dispatcher;
mod writer;

use std::time::Instant;

use crossbeam_channel::Sender;

pub(crate) use self::dispatcher::{Dispatcher, Pipeline, dispatch_all};
pub(crate) use self::writer::BatchWriter;
use crate::cluster::Followers;
use crate::intake::Intake;
use crate::state::PendingCheckpoint;
use crate::{Control, Error, Job};

/// What the writer needs to know of a batch, besides the workers' results for it.
struct PendingBatch<O> {
    /// What is to be written for the batch's records.
    outputs: O,
    /// Whether the workers were given the batch, and so will have results for it.
    is_submitted: bool,
    dispatched: Instant,
    /// A checkpoint of the stream up to the end of the batch.
    checkpoint: Option<PendingCheckpoint>,
}

/// Stops a job when it is dropped, which happens even in a panic.
struct StopOnDrop<'a>(&'a Control);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.stop();
    }
}

/// Runs `writer` on a thread of its own, and `dispatch` on this one, until both have ended.
///
/// `dispatch` gets the dispatcher, and the channel on which its workers are to send their results.
pub(crate) fn run<'a, 'run, I, W: BatchWriter, T>(
    job: &Job,
    control: &'a Control,
    followers: &'a Followers,
    intake: &'a mut Intake<'run>,
    writer: &mut W,
    dispatch: impl FnOnce(Dispatcher<'a, 'run, I, W::Outputs>, Sender<W::Results>) -> Result<T, Error>,
) -> Result<T, Error> {
    // With two batches for each worker, one can be sketched while the other is applied.
    let (pending_sender, pending_batches) = crossbeam_channel::bounded(2 * job.layout().workers());
    let (result_sender, results) = crossbeam_channel::unbounded();
    let (is_writing, writer_ended) = crossbeam_channel::bounded(0);
    std::thread::scope(|scope| {
        let writing = scope.spawn(move || {
            // However the writer ends, nothing more should be read.
            let _until_it_ends = (StopOnDrop(control), is_writing);
            let _meter = control.cpu_times().meter("writer");
            writer::write_all(writer, pending_batches, results, followers, control)
        });
        let _meter = control.cpu_times().meter("dispatcher");
        let dispatched = dispatch(
            Dispatcher::new(control, followers, intake, pending_sender, writer_ended),
            result_sender,
        );
        match writing.join().map_err(|_| Error::Failed("the writer panicked".into()))? {
            // A closed pipe is how `head` says that it has seen enough.
            Ok(()) | Err(streamlsh_connectors::Error::Closed) => dispatched,
            Err(error) => Err(error.into()),
        }
    })
}
