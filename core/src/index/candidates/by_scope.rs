//! A list for each scope, for the finders that scan. A query then reads only the items of its own.

use hashbrown::HashMap;

use crate::base::scope::ScopeHash;

/// One list of type `L` for each scope that has items.
#[derive(Default)]
pub(super) struct ScopeLists<L> {
    lists: HashMap<ScopeHash, L>,
    /// The heap memory of the lists, which is kept up to date because there may be very many.
    list_bytes: usize,
}

/// A list that knows its heap memory.
pub(super) trait MeasuredList: Default {
    fn bytes(&self) -> usize;
}

impl<L: MeasuredList> ScopeLists<L> {
    pub(super) fn get(&self, scope: ScopeHash) -> Option<&L> {
        self.lists.get(&scope)
    }

    pub(super) fn change(&mut self, scope: ScopeHash, change: impl FnOnce(&mut L)) {
        let list = self.lists.entry(scope).or_default();
        let before = list.bytes();
        change(list);
        self.list_bytes = self.list_bytes + list.bytes() - before;
    }

    /// Calls `sweep` on each list, and drops those for which it returns false.
    pub(super) fn sweep(&mut self, mut sweep: impl FnMut(&mut L) -> bool) {
        self.lists.retain(|_, list| sweep(list));
        self.list_bytes = self.lists.values().map(L::bytes).sum();
    }

    pub(super) fn bytes(&self) -> usize {
        self.lists.allocation_size() + self.list_bytes
    }
}
