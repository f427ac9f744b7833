//! What a store's slots held earlier in the current round.
//!
//! A shard applies all the changes of a round before it runs the round's searches. Each search then reads the
//! store as it was at the search's own place in the stream.

use hashbrown::HashMap;

use super::Slot;
use super::arena::ArenaPlace;
use super::slot_set::SlotSet;

/// A state of the store: the number of changes that it has had since the round began.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Version(u32);

impl Version {
    pub(crate) const START_OF_ROUND: Self = Self(0);
}

/// One change to a slot.
struct SlotChange {
    before: Option<ArenaPlace>,
    /// The version to which the slot's previous change was made, if it has had one in this round.
    previous: Option<Version>,
}

/// An undo log.
#[derive(Default)]
pub(super) struct History {
    /// Indexed by the version to which each change was made.
    changes: Vec<SlotChange>,
    /// The slot of each of `changes`.
    slots: Vec<Slot>,
    /// For each of `slots`, the version to which its last change was made.
    last_change: HashMap<Slot, Version>,
    /// The keys of `last_change`. Most slots have not changed, and this says so without hashing.
    changed: SlotSet,
}

impl History {
    pub(super) fn version(&self) -> Version {
        Version(self.changes.len() as u32)
    }

    /// Notes that `slot` has changed, and held `before` until now.
    pub(super) fn record(&mut self, slot: Slot, before: Option<ArenaPlace>) {
        let previous = self.last_change.insert(slot, self.version());
        self.changes.push(SlotChange { before, previous });
        self.slots.push(slot);
        self.changed.insert(slot);
    }

    #[inline]
    pub(super) fn has_changed(&self, slot: Slot) -> bool {
        self.changed.contains(slot)
    }

    /// What `slot` held at `version`. `None` if it has not changed since.
    pub(super) fn content_at(&self, slot: Slot, version: Version) -> Option<Option<ArenaPlace>> {
        let since = |at: Option<Version>| Some(&self.changes[at.filter(|&at| at >= version)?.0 as usize]);
        let newest_first = std::iter::successors(since(self.last_change.get(&slot).copied()), |change| {
            since(change.previous)
        });
        Some(newest_first.last()?.before)
    }

    /// What `slot` held before its last change.
    pub(super) fn last_replaced(&self, slot: Slot) -> Option<ArenaPlace> {
        self.changes[self.last_change.get(&slot)?.0 as usize].before
    }

    /// The items that have been removed or replaced.
    pub(super) fn replaced(&self) -> impl Iterator<Item = ArenaPlace> + Clone {
        self.changes.iter().filter_map(|change| change.before)
    }

    /// Forgets all changes.
    pub(super) fn clear(&mut self) {
        /// Only a mass eviction makes more changes than this, and its room is not kept.
        const USUAL_CHANGES: usize = 1 << 15;
        self.changed.remove_all(&self.slots);
        if self.changes.len() > USUAL_CHANGES {
            *self = Self::default();
        }
        self.changes.clear();
        self.slots.clear();
        self.last_change.clear();
    }
}
