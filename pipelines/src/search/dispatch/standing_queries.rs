//! The standing queries that are in force.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use streamlsh_connectors::call::Caller;
use streamlsh_core::message::batch::StandingId;
use streamlsh_core::message::checkpoint::{Snapshot, StandingQuery, StateEntry};
use streamlsh_core::record::Id;

use crate::job::memory;
use crate::{Error, Job};

/// What a query takes on each worker besides its content, with a few matches.
const BYTES_PER_QUERY: usize = 2000;

/// Who may replace or end a query.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum Owner {
    /// Any source of queries, by this id.
    Sources(Id),
    Caller(Caller),
}

impl Owner {
    pub(super) fn of(id: &Id, caller: Option<Caller>) -> Self {
        caller.map_or_else(|| Self::Sources(id.clone()), Self::Caller)
    }
}

pub(super) struct StandingQueries {
    by_owner: HashMap<Owner, StandingId>,
    queries: BTreeMap<StandingId, (Arc<StandingQuery>, Option<Caller>)>,
    last_id: StandingId,
    /// For one worker. Unlike items they are never evicted, so they must leave room for the index.
    bytes: usize,
    max_bytes: usize,
}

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

    /// Refuses to go on with far more than would have been taken, as after a move to more workers.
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

    /// Its owner may have no other.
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

    /// In the order in which they came, which is that of their changes at one moment.
    pub(super) fn all(
        &self,
    ) -> impl Iterator<Item = (StandingId, (Arc<StandingQuery>, Option<Caller>))> + Send + use<> {
        self.queries.clone().into_iter()
    }

    /// Those of callers end with their connections.
    pub(super) fn snapshot(&self) -> Snapshot {
        Box::new(
            self.all()
                .filter_map(|(_, (query, caller))| caller.is_none().then_some(StateEntry::Standing(query))),
        )
    }
}
