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
    /// The record's position among the queries of its parcel, if it asks for a list.
    pub(crate) query: Option<u32>,
}

/// The next batch of the stream, and the outputs that are due for it in order.
pub(crate) struct BatchBuilder<K> {
    batch: Batch,
    outputs: Vec<PendingOutput<K>>,
    /// The number of records in the batch that ask for a list.
    queries: u32,
}

impl<K> BatchBuilder<K> {
    /// Starts on a stream that has come as far as `clock`.
    pub(crate) fn after(clock: Clock) -> Self {
        Self { batch: Batch::after(clock), outputs: Vec::new(), queries: 0 }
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
        self.batch.push(id, time, operation);
    }

    /// Appends an operation that has no id and moves no clock, such as a save.
    pub(crate) fn push_control(&mut self, operation: Operation) {
        self.push(Id::default(), Time::START, operation);
    }

    /// The batch so far, in which to reserve places for records that other parcels will carry.
    #[inline]
    pub(crate) fn batch_mut(&mut self) -> &mut Batch {
        &mut self.batch
    }

    /// Output of some `kind` that is due after the last record, and is made from its list if it `has_list`.
    ///
    /// The router numbers the lists of a parcel by counting the searches, lookups, audits and deduplicated
    /// items in it. So there must be one output with a list for each of those.
    #[inline]
    pub(crate) fn pending<D>(&mut self, kind: D, has_list: bool) -> PendingOutput<D> {
        let query = has_list.then_some(self.queries);
        self.queries += u32::from(has_list);
        PendingOutput { kind, logical_time: self.batch.logical_time(), query }
    }

    /// Notes output that needs nothing from the shards.
    pub(crate) fn expect(&mut self, kind: K) {
        let output = self.pending(kind, false);
        self.outputs.push(output);
    }

    /// Notes output that is made from the list for the last record, and returns that list's position.
    #[inline]
    pub(crate) fn expect_list(&mut self, kind: K) -> u32 {
        let output = self.pending(kind, true);
        self.outputs.push(output);
        self.queries - 1
    }

    /// Takes the batch, if it has any record, and its outputs. The builder goes on with the next batch.
    pub(crate) fn take(&mut self) -> (Option<Batch>, Vec<PendingOutput<K>>) {
        self.queries = 0;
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
