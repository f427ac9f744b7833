//! The writer's loop: pair each pending batch with the workers' results, write it, and seal its checkpoint.

use crossbeam_channel::{Receiver, RecvTimeoutError};
use streamlsh_connectors::Error;

use super::PendingBatch;
use crate::Control;
use crate::cluster::Followers;
use crate::output::{FLUSH_INTERVAL, Output};
use crate::state::CheckpointHeader;

/// How one kind of job turns the workers' results into output.
pub(crate) trait BatchWriter: Send {
    /// What the dispatcher says of one batch's records.
    type Outputs: Send;
    /// What the workers make of one batch. The default stands for a batch that they were not given.
    type Results: Default + Send;

    fn output(&mut self) -> &mut Output;

    /// Flushes the output, and waits for the next message on `channel`. `None` if there will be no more.
    fn receive<T>(&mut self, channel: &Receiver<T>) -> Result<Option<T>, Error> {
        loop {
            self.output().flush()?;
            match channel.recv_timeout(FLUSH_INTERVAL) {
                Ok(message) => return Ok(Some(message)),
                Err(RecvTimeoutError::Disconnected) => return Ok(None),
                Err(RecvTimeoutError::Timeout) => {}
            }
        }
    }

    /// Hears that all earlier batches are written, and that the results for these `outputs` are now awaited.
    fn begin_batch(&mut self, _outputs: &mut Self::Outputs) {}

    /// Writes the output of one batch, in stream order.
    fn write_batch(&mut self, outputs: Self::Outputs, results: Self::Results) -> Result<(), Error>;

    /// Adds to the `header` of a checkpoint what only the writer knows.
    fn complete_header(&mut self, _header: &mut CheckpointHeader) {}

    /// Hears that no more batches will be written, because they have ended or because of this `outcome`.
    fn close(&mut self, outcome: Result<(), Error>) -> Result<(), Error> {
        outcome
    }
}

/// Writes each batch once its results have come, until there are no more, and waits for the output to arrive.
pub(super) fn write_all<W: BatchWriter>(
    writer: &mut W,
    pending_batches: Receiver<PendingBatch<W::Outputs>>,
    results: Receiver<W::Results>,
    followers: &Followers,
    control: &Control,
) -> Result<(), Error> {
    let written = write_batches(writer, pending_batches, results, followers, control);
    let closed = writer.close(written);
    // This runs after a failure too, so that the failure of one sink does not lose what the other has queued.
    let finished = writer.output().close();
    closed.and(finished)?;
    writer.output().differing_elsewhere = followers.finish_sink().map_err(in_share)?;
    Ok(())
}

/// The error for another process's failure to write its share of the sink.
fn in_share(cause: crate::Error) -> Error {
    Error::at("--output", cause)
}

fn write_batches<W: BatchWriter>(
    writer: &mut W,
    pending_batches: Receiver<PendingBatch<W::Outputs>>,
    results: Receiver<W::Results>,
    followers: &Followers,
    control: &Control,
) -> Result<(), Error> {
    while let Some(PendingBatch { mut outputs, is_submitted, dispatched, checkpoint }) =
        writer.receive(&pending_batches)?
    {
        writer.begin_batch(&mut outputs);
        let results = if is_submitted { writer.receive(&results)? } else { Some(W::Results::default()) };
        // There are no results if the workers have failed, and the dispatcher then reports why.
        let Some(results) = results else { break };
        writer.write_batch(outputs, results)?;
        control.time_batch(dispatched);
        if let Some(mut checkpoint) = checkpoint {
            writer.complete_header(&mut checkpoint.header);
            let shares = followers.sink_positions().map_err(in_share)?;
            let files = writer.output().note_positions(&mut checkpoint.header, shares)?;
            checkpoint.seal(files);
        }
    }
    Ok(())
}
