//! Collects a stream on worker 0, where its records leave the dataflow an epoch at a time.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use streamlsh_operators::{Epoch, Stream};
use timely::ExchangeData;
use timely::dataflow::channels::pact::Exchange;
use timely::dataflow::operators::Operator;

/// A handle on the records that a stream has sent to worker 0. On other workers it stays empty.
pub(crate) struct OutputCollector<D>(Rc<RefCell<Collected<D>>>);

/// What the sink operator shares with its [`OutputCollector`].
struct Collected<D> {
    by_epoch: BTreeMap<Epoch, Vec<D>>,
    /// The stream's frontier: all records of earlier epochs have arrived.
    frontier: Epoch,
}

impl<D: ExchangeData> OutputCollector<D> {
    /// Adds a sink to `stream` that sends all its records to worker 0.
    pub(crate) fn gather(stream: Stream<'_, D>) -> Self {
        let collected = Rc::new(RefCell::new(Collected { by_epoch: BTreeMap::new(), frontier: 0 }));
        let shared = Rc::clone(&collected);
        stream.sink(Exchange::new(|_: &D| 0), "Gather", move |(input, frontier)| {
            let mut collected = shared.borrow_mut();
            input.for_each(|stamp, records| {
                if let Some(&epoch) = stamp.least() {
                    collected.by_epoch.entry(epoch).or_default().append(records);
                }
            });
            collected.frontier = frontier.frontier().first().copied().unwrap_or(Epoch::MAX);
        });
        Self(collected)
    }

    /// Whether all records of `epoch` have arrived.
    pub(crate) fn is_complete(&self, epoch: Epoch) -> bool {
        self.0.borrow().frontier > epoch
    }

    /// Removes and returns the records of `epoch`.
    pub(crate) fn take(&self, epoch: Epoch) -> Vec<D> {
        self.0.borrow_mut().by_epoch.remove(&epoch).unwrap_or_default()
    }
}
