//! The partitions of the sink's topic that a process other than 0 writes.
//!
//! That process's first worker writes them. It blocks while the sink's buffer is full, and holds its epoch
//! back meanwhile, so a slow broker slows the whole run just as it does on process 0.

use std::sync::{Arc, Mutex};

use streamlsh_connectors::Error;
use streamlsh_connectors::sink::SinkPosition;
use streamlsh_operators::{Stream, by_epoch};

use super::collector::OutputCollector;
use crate::output::Output;
use crate::output::formatted::{Delivery, OrderedRecords};
use crate::sync::lock;

/// One process's share. Clones act on the same one.
#[derive(Clone, Default)]
pub(crate) struct SinkShare(Arc<Mutex<ShareState>>);

#[derive(Default)]
struct ShareState {
    /// `None` until process 0 has given the share.
    output: Option<Output>,
    /// The first error, after which nothing more is written.
    failure: Option<Error>,
    /// The position after the last batch that ended in a checkpoint.
    saved: Option<SinkPosition>,
}

impl ShareState {
    /// Acts on the output, unless it has failed. `None` if there is no share.
    fn act<T>(&mut self, act: impl FnOnce(&mut Output) -> Result<T, Error>) -> Result<Option<T>, Error> {
        if let Some(failure) = &self.failure {
            return Err(failure.clone());
        }
        self.output.as_mut().map(act).transpose().inspect_err(|error| self.failure = Some(error.clone()))
    }
}

impl SinkShare {
    pub(crate) fn open(&self, output: Output) {
        lock(&self.0).output = Some(output);
    }

    /// Reports any failure that is known, unless the share is being written. It must be called now and then,
    /// since an idle producer finds nothing out by itself.
    pub(crate) fn poll(&self) -> Result<(), Error> {
        self.0.try_lock().map_or(Ok(()), |mut state| state.act(Output::flush).map(drop))
    }

    /// The position for the checkpoint whose batch has just been written.
    pub(crate) fn take_position(&self) -> Result<Option<SinkPosition>, Error> {
        let mut state = lock(&self.0);
        state.act(|_| Ok(()))?;
        Ok(state.saved.take())
    }

    /// Waits until all output has arrived, and returns [`Output::differing_answers`].
    pub(crate) fn finish(&self) -> Result<u64, Error> {
        let finished = lock(&self.0).act(|output| output.finish().map(|()| output.differing_answers()));
        finished.map(Option::unwrap_or_default)
    }

    /// Sends each of the `deliveries` to its process, which has this many `threads`, and writes it there. The
    /// collector stays empty, and shows worker 0 which epochs have been written.
    pub(crate) fn write(&self, deliveries: Stream<'_, Delivery>, threads: usize) -> OutputCollector<()> {
        let share = self.clone();
        let write = move |_, deliveries: Vec<Delivery>| {
            let saves = deliveries.iter().any(|delivery| delivery.saves);
            let mut records =
                OrderedRecords::new(deliveries.into_iter().map(|delivery| delivery.records).collect());
            let mut state = lock(&share.0);
            let written = state.act(|output| {
                output.write_while(&mut records, |_| true)?;
                if saves { output.position_in_share() } else { output.flush().map(|()| None) }
            });
            // An error is kept, and the next poll reports it.
            if let Ok(Some(Some(position))) = written {
                state.saved = Some(position);
            }
            Vec::new()
        };
        OutputCollector::gather(by_epoch(
            deliveries,
            "Write",
            move |delivery| (delivery.process * threads) as u64,
            write,
        ))
    }
}
