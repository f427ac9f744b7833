//! Builds batches for the search dataflow, and pairs the lists that come back with the records that asked for
//! them.

use serde::{Deserialize, Serialize};
use streamlsh_core::base::clock::Clock;
use streamlsh_core::base::time::Time;
use streamlsh_core::index::rank::RankedList;
use streamlsh_core::message::batch::{Batch, LogicalTime, Operation};
use streamlsh_core::record::{Id, Top};

/// The load, in bytes, at which a batch is full: some hundreds of short records, which stay in a core's cache
/// from sketching to insertion.
pub(crate) const BATCH_LOAD: usize = 1 << 18;

/// The load of a batch in a replay, if it is of dense vectors or is divided among processes. With
/// [`BATCH_LOAD`], a worker would get so few records that it spent much of its time being woken.
pub(crate) const LONG_BATCH_LOAD: usize = 4 * BATCH_LOAD;

/// The load of the matches that a query with this `top` may get.
pub(crate) fn answer_load(top: Top) -> usize {
    const BYTES_PER_MATCH: usize = 64;
    const MAX_COUNTED_MATCHES: usize = 1024;
    BYTES_PER_MATCH * top.get().min(MAX_COUNTED_MATCHES)
}

/// Output of some `kind` that is due for a record, once the record's batch has been applied.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct PendingOutput<K> {
    pub(crate) kind: K,
    /// The logical time of the last record that was in the batch before it.
    pub(crate) logical_time: LogicalTime,
    /// The number that the shards give the record's list, if the record asks for one.
    pub(crate) query: Option<u32>,
}

/// The next batch of the stream, and the outputs that are due for it in order.
pub(crate) struct BatchBuilder<K> {
    batch: Batch,
    outputs: Vec<PendingOutput<K>>,
    /// The logical time of the last record in the batch.
    logical_time: LogicalTime,
    /// The number of records in the batch that ask for a list.
    queries: u32,
}

impl<K> BatchBuilder<K> {
    /// Starts on a stream that has come as far as `clock`.
    pub(crate) fn after(clock: Clock) -> Self {
        Self { batch: Batch::after(clock), outputs: Vec::new(), logical_time: LogicalTime(0), queries: 0 }
    }

    /// The stream's clock after the last record.
    pub(crate) fn clock(&self) -> Clock {
        self.batch.clock()
    }

    /// Says whether interest trackers are to see this batch and later ones.
    pub(crate) fn set_tracked(&mut self, is_tracked: bool) {
        self.batch.is_untracked = !is_tracked;
    }

    pub(crate) fn has_outputs(&self) -> bool {
        !self.outputs.is_empty()
    }

    /// Appends the next record of the stream.
    #[inline]
    pub(crate) fn push(&mut self, id: Id, time: Time, operation: Operation) {
        self.logical_time = self.batch.push(id, time, operation);
    }

    /// Appends an operation that has no id and moves no clock, such as a save.
    pub(crate) fn push_control(&mut self, operation: Operation) {
        self.push(Id::default(), Time::START, operation);
    }

    /// Notes output that needs nothing from the shards.
    pub(crate) fn expect(&mut self, kind: K) {
        self.outputs.push(PendingOutput { kind, logical_time: self.logical_time, query: None });
    }

    /// Notes output that is made from the list for the last record.
    ///
    /// The router numbers the lists of a batch by counting the searches, lookups, audits and deduplicated
    /// items in it. So this must be called once for each of those.
    #[inline]
    pub(crate) fn expect_list(&mut self, kind: K) {
        self.outputs.push(PendingOutput { kind, logical_time: self.logical_time, query: Some(self.queries) });
        self.queries += 1;
    }

    /// Takes the batch, if it has any record, and its outputs. The builder goes on with the next batch.
    pub(crate) fn take(&mut self) -> (Option<Batch>, Vec<PendingOutput<K>>) {
        (self.logical_time, self.queries) = (LogicalTime(0), 0);
        (self.batch.take(), std::mem::take(&mut self.outputs))
    }
}

/// The lists of one batch, to be taken in the order of their queries.
pub(crate) struct ListsByQuery(Vec<RankedList>);

impl ListsByQuery {
    pub(crate) fn new(mut lists: Vec<RankedList>) -> Self {
        lists.sort_unstable_by_key(|list| std::cmp::Reverse(list.query));
        Self(lists)
    }

    /// The list of the query with this number. `None` if no shard had a match for it.
    pub(crate) fn take(&mut self, query: u32) -> Option<RankedList> {
        self.0.pop_if(|list| list.query == query)
    }
}
