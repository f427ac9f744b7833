//! The standing queries that are in force.

use std::collections::{BTreeMap, HashMap};

use streamlsh_core::batch::{Operation, Watch};
use streamlsh_core::record::Id;

const MAX_STANDING_QUERIES: usize = 1_000_000;

#[derive(Default)]
pub(super) struct Watches {
    by_id: HashMap<Id, Watch>,
    last: Watch,
    /// Those from before the first item, for the index to start with.
    early: BTreeMap<Watch, (Id, Operation)>,
}

impl Watches {
    pub(super) fn len(&self) -> usize {
        self.by_id.len()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.by_id.is_empty()
    }

    /// Why there can be no standing query with this id, if there cannot.
    pub(super) fn objection(&self, id: &Id) -> Option<String> {
        (self.len() >= MAX_STANDING_QUERIES && !self.by_id.contains_key(id))
            .then(|| format!("there are already {MAX_STANDING_QUERIES} standing queries"))
    }

    pub(super) fn add(&mut self, id: Id) -> Watch {
        self.last += 1;
        self.by_id.insert(id, self.last);
        self.last
    }

    pub(super) fn remove(&mut self, id: &Id) -> Option<Watch> {
        self.by_id.remove(id).inspect(|watch| _ = self.early.remove(watch))
    }

    pub(super) fn keep_for_start(&mut self, watch: Watch, id: Id, search: Operation) {
        self.early.insert(watch, (id, search));
    }

    pub(super) fn take_early(&mut self) -> impl Iterator<Item = (Id, Operation)> + use<> {
        std::mem::take(&mut self.early).into_values()
    }
}
