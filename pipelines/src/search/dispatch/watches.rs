//! The standing queries that are in force.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use streamlsh_core::batch::Watch;
use streamlsh_core::memento::{Memento, Snapshot, Vigil};
use streamlsh_core::record::Id;

use crate::{Error, Job, memory};

/// What a query takes on each worker besides its content, with a few matches.
const BYTES_PER_QUERY: usize = 2000;

pub(super) struct Watches {
    by_id: HashMap<Id, Watch>,
    queries: BTreeMap<Watch, Arc<Vigil>>,
    last: Watch,
    /// For one worker. Unlike items they are never evicted, so they must leave room for the index.
    bytes: usize,
    max_bytes: usize,
}

fn bytes_of(query: &Vigil) -> usize {
    BYTES_PER_QUERY + 4 * (query.id.len() + query.sought.bytes())
}

impl Watches {
    pub(super) fn new(job: &Job) -> Self {
        let max_bytes = memory::allowance(job, 0) / 2 / job.workers;
        Self { by_id: HashMap::new(), queries: BTreeMap::new(), last: 0, bytes: 0, max_bytes }
    }

    pub(super) fn len(&self) -> usize {
        self.by_id.len()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.by_id.is_empty()
    }

    /// Why there can be no such standing query, if there cannot.
    pub(super) fn objection(&self, query: &Vigil) -> Option<String> {
        let replaced = self.by_id.get(&query.id).map_or(0, |watch| bytes_of(&self.queries[watch]));
        (self.bytes - replaced + bytes_of(query) > self.max_bytes).then(|| {
            format!("--memory has no room for it beside the {} standing queries that there are", self.len())
        })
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

    /// No other may have its id.
    pub(super) fn add(&mut self, query: Arc<Vigil>) -> Watch {
        (self.last, self.bytes) = (self.last + 1, self.bytes + bytes_of(&query));
        self.by_id.insert(query.id.clone(), self.last);
        self.queries.insert(self.last, query);
        self.last
    }

    pub(super) fn remove(&mut self, id: &Id) -> Option<Watch> {
        self.by_id
            .remove(id)
            .inspect(|watch| self.bytes -= self.queries.remove(watch).map_or(0, |query| bytes_of(&query)))
    }

    /// In the order in which they came, which is that of their changes at one moment.
    pub(super) fn all(&self) -> impl Iterator<Item = (Watch, Arc<Vigil>)> + Send + use<> {
        self.queries.clone().into_iter()
    }

    pub(super) fn snapshot(&self) -> Snapshot {
        Box::new(self.all().map(|(_, query)| Memento::Standing(query)))
    }
}
