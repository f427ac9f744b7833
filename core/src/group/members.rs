//! Which group each live item is in.
//!
//! The shards never hear of groups. So this runs the retention policy again, over items without content, and thereby
//! knows at each place of the stream which of them the shards still hold.

use std::sync::Arc;

use crate::base::clock::Clock;
use crate::base::table_set::TableSet;
use crate::index::LocalIndex;
use crate::index::store::Slot;
use crate::index::store::saved::SavedItem;
use crate::item::{Attributes, Item, ItemData};
use crate::sketch::Bucket;
use crate::sketch::admission::Arrival;
use crate::sketch::model::Model;

/// A group's position in the grouper's table.
pub(super) type GroupNumber = u32;

/// Marks a slot that has no member.
const NO_GROUP: GroupNumber = GroupNumber::MAX;

/// The live items, each with its group.
pub(super) struct LiveMembers {
    model: Arc<Model>,
    copies: LocalIndex,
    /// By slot.
    groups: Vec<GroupNumber>,
    /// The group of each member that has died since [`Self::take_departures`].
    departures: Vec<GroupNumber>,
}

impl LiveMembers {
    pub(super) fn new(model: Arc<Model>) -> Self {
        let mut copies = LocalIndex::of_ids(&model.plan);
        copies.store_mut().record_losses(true);
        Self { model, copies, groups: Vec::new(), departures: Vec::new() }
    }

    pub(super) fn len(&self) -> usize {
        self.copies.store().len()
    }

    pub(super) fn group_of(&self, id: &[u8]) -> Option<GroupNumber> {
        self.copies.store().find(id).map(|slot| self.groups[slot as usize])
    }

    /// Applies a `change` to the copies, and notes the members that it has left with none.
    fn change<T>(&mut self, change: impl FnOnce(&mut LocalIndex) -> T) -> T {
        let result = change(&mut self.copies);
        let losses: Vec<_> = self.copies.store_mut().take_losses().collect();
        let dead = losses.into_iter().filter(|&slot| !self.copies.store().is_live(slot));
        let groups =
            dead.filter_map(|slot| Some(std::mem::replace(self.groups.get_mut(slot as usize)?, NO_GROUP)));
        self.departures.extend(groups.filter(|&group| group != NO_GROUP));
        result
    }

    /// Gives this `group` to the item that `place` stores. An item that gets no copy departs at once.
    fn place(&mut self, group: GroupNumber, place: impl FnOnce(&mut LocalIndex) -> Option<Slot>) {
        match self.change(place).filter(|&slot| self.copies.store().is_live(slot)) {
            Some(slot) => {
                self.groups.resize(self.groups.len().max(slot as usize + 1), NO_GROUP);
                self.groups[slot as usize] = group;
            }
            None => self.departures.push(group),
        }
    }

    /// Only the Bucket policy goes by the items' sketches, and so needs their content.
    fn needs_content(&self) -> bool {
        self.model.plan.retention.bucket_capacity().is_some()
    }

    fn sketch(&self, item: &ItemData) -> Vec<Bucket> {
        if self.needs_content() { self.model.buckets_of_item(item.vector()) } else { Vec::new() }
    }

    /// Adds `item` to a `group`, in place of any member with its id.
    pub(super) fn insert(&mut self, item: &Item, arrival: &Arrival, group: GroupNumber) {
        let attributes = Attributes { meta: None, ..item.attributes() };
        let (kept, sketch) = (
            if self.needs_content() { item.clone() } else { item.without_content(attributes) },
            self.sketch(item),
        );
        self.place(group, |copies| copies.insert(kept, arrival, &sketch));
    }

    /// Renews the member with this `id`, as `--refresh` does on the shard. If it did, the member has both departed from
    /// its group and joined it again, and that group is returned.
    pub(super) fn refresh(&mut self, id: &str, clock: Clock) -> Option<GroupNumber> {
        let slot = self.copies.store().find(id.as_bytes())?;
        let (item, group) = (self.copies.store().share(slot)?, self.groups[slot as usize]);
        let arrival = self.copies.renewal(&self.model.plan, id, item.quality(), clock)?;
        self.insert(&item, &arrival, group);
        Some(group)
    }

    pub(super) fn restore(&mut self, saved: SavedItem, group: GroupNumber) {
        let sketch = self.sketch(&saved.item);
        self.place(group, |copies| copies.restore(saved, &sketch));
    }

    pub(super) fn remove(&mut self, id: &str) {
        self.change(|copies| copies.withdraw(id.as_bytes(), &TableSet::default()));
    }

    /// Drops the members that have expired by `clock`.
    pub(super) fn forget(&mut self, clock: Clock) {
        self.change(|copies| copies.forget(clock));
    }

    /// Drops about this `share` of the members, for lack of memory.
    pub(super) fn evict_share(&mut self, share: f64, clock: Clock) {
        self.change(|copies| copies.evict_share(share, clock, |_| {}));
    }

    /// Frees the memory of the dead members.
    pub(super) fn sweep(&mut self) {
        self.copies.sweep();
    }

    pub(super) fn take_departures(&mut self) -> Vec<GroupNumber> {
        std::mem::take(&mut self.departures)
    }

    /// The members with their groups, oldest first.
    pub(super) fn snapshot(&mut self) -> impl Iterator<Item = (SavedItem, GroupNumber)> {
        self.copies.snapshot().filter_map(|saved| self.group_of(saved.item.id()).map(|group| (saved, group)))
    }

    pub(super) fn bytes(&self) -> usize {
        self.copies.bytes() + size_of_val(&self.groups[..])
    }
}
