//! The standing queries that are in force.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use streamlsh_connectors::handoff::call::Caller;
use streamlsh_core::message::batch::StandingId;
use streamlsh_core::message::checkpoint::{Snapshot, StandingQuery, StateEntry};
use streamlsh_core::record::Id;

use crate::job::memory;
use crate::{Error, Job};

/// The memory that a query with a few matches takes on each worker, besides its content.
const BYTES_PER_QUERY: usize = 2000;

/// Who may replace or end a query.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum Owner {
    /// The query came from a source, and any source of queries may replace or end it by this id.
    Sources(Id),
    /// The query came from this caller of a server.
    Caller(Caller),
}

impl Owner {
    pub(super) fn of(id: &Id, caller: Option<Caller>) -> Self {
        caller.map_or_else(|| Self::Sources(id.clone()), Self::Caller)
    }
}

/// The dispatcher's registry of standing queries. It numbers them, and keeps them within their share of
/// memory.
pub(super) struct StandingQueries {
    by_owner: HashMap<Owner, StandingId>,
    queries: BTreeMap<StandingId, (Arc<StandingQuery>, Option<Caller>)>,
    /// The id of the query that was added last.
    last_id: StandingId,
    /// The memory that the queries take on each worker.
    bytes: usize,
    /// The limit of `bytes`. Standing queries are never evicted, so they may take only half of the index's
    /// allowance.
    max_bytes: usize,
}

/// An estimate of the memory that `query` takes on each worker.
fn bytes_of(query: &StandingQuery) -> usize {
    BYTES_PER_QUERY + 4 * (query.id.len() + query.sought.bytes())
}

impl StandingQueries {
    pub(super) fn new(job: &Job) -> Self {
        let max_bytes = memory::allowance(job, 0) / 2 / job.workers;
        Self { by_owner: HashMap::new(), queries: BTreeMap::new(), last_id: 0, bytes: 0, max_bytes }
    }

    pub(super) fn len(&self) -> usize {
        self.by_owner.len()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.by_owner.is_empty()
    }

    /// Whether the memory budget allows `query`, in place of any that its `owner` has.
    pub(super) fn has_room_for(&self, query: &StandingQuery, owner: &Owner) -> bool {
        let replaced =
            self.by_owner.get(owner).map_or(0, |standing_id| bytes_of(&self.queries[standing_id].0));
        self.bytes - replaced + bytes_of(query) <= self.max_bytes
    }

    /// Fails if the restored queries take over one and a half times their limit, as they may when a state is
    /// resumed with more workers or less memory.
    pub(super) fn check(&self) -> Result<(), Error> {
        if self.bytes <= self.max_bytes + self.max_bytes / 2 {
            return Ok(());
        }
        Err(Error::Usage(format!(
            "the state's {} standing queries need about {:.1} times this --memory, or fewer --workers",
            self.len(),
            self.bytes as f64 / self.max_bytes as f64
        )))
    }

    /// Registers a query and returns its new id. Any earlier query of the same owner must have been removed.
    pub(super) fn add(&mut self, query: Arc<StandingQuery>, caller: Option<Caller>) -> StandingId {
        self.last_id += 1;
        self.bytes += bytes_of(&query);
        self.by_owner.insert(Owner::of(&query.id, caller), self.last_id);
        self.queries.insert(self.last_id, (query, caller));
        self.last_id
    }

    pub(super) fn remove(&mut self, owner: &Owner) -> Option<StandingId> {
        let standing_id = self.by_owner.remove(owner)?;
        if let Some((query, _)) = self.queries.remove(&standing_id) {
            self.bytes -= bytes_of(&query);
        }
        Some(standing_id)
    }

    /// All queries, in the order in which they were added. Revisions that have the same logical time are
    /// written in this order.
    pub(super) fn all(
        &self,
    ) -> impl Iterator<Item = (StandingId, (Arc<StandingQuery>, Option<Caller>))> + Send + use<> {
        self.queries.clone().into_iter()
    }

    /// The queries that a checkpoint saves. Callers' queries are left out, because they end with their
    /// connections.
    pub(super) fn snapshot(&self) -> Snapshot {
        Box::new(
            self.all()
                .filter_map(|(_, (query, caller))| caller.is_none().then_some(StateEntry::Standing(query))),
        )
    }
}
