//! The live groups. A group ends with its last member.

use hashbrown::HashMap;

use super::members::GroupNumber;
use crate::base::scope::ScopeHash;
use crate::message::group_state::Group;

/// A group's growth halves over a tenth as many items as are live in its scope, within these bounds. So it tells
/// what is new in a stream of any rate.
const LEAST_HALF_LIFE: f64 = 10.0;
const MOST_HALF_LIFE: f64 = 1000.0;

/// A group, and the number of its members that are live.
pub(super) struct LiveGroup {
    pub(super) group: Group,
    pub(super) live: u32,
}

/// How far the items of one scope have come. No group depends on those of another.
#[derive(Default)]
struct ScopeProgress {
    live: u64,
    /// The half-lives of growth that have passed.
    age: f64,
}

/// The groups by their numbers, which are reused.
#[derive(Default)]
pub(super) struct GroupTable {
    groups: Vec<Option<LiveGroup>>,
    free: Vec<GroupNumber>,
    /// The scopes that have live members.
    scopes: HashMap<ScopeHash, ScopeProgress>,
    /// The heap memory of the groups.
    group_bytes: usize,
    /// Whether the shards of this process hold every item.
    shares_items: bool,
}

impl GroupTable {
    pub(super) fn new(shares_items: bool) -> Self {
        Self { shares_items, ..Self::default() }
    }

    pub(super) fn len(&self) -> usize {
        self.groups.len() - self.free.len()
    }

    pub(super) fn get(&self, number: GroupNumber) -> &LiveGroup {
        self.groups[number as usize].as_ref().expect("a group lasts as long as its members")
    }

    /// Whether the group with this `number` is the one with this `serial`.
    pub(super) fn has(&self, number: GroupNumber, serial: u64) -> bool {
        self.groups[number as usize].as_ref().is_some_and(|entry| entry.group.serial == serial)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &LiveGroup> {
        self.groups.iter().flatten()
    }

    /// Adds a `group`, which must get a member before any departs from it.
    pub(super) fn add(&mut self, group: Group) -> GroupNumber {
        self.group_bytes += group.bytes(self.shares_items);
        let number = self.free.pop().unwrap_or_else(|| {
            self.groups.push(None);
            self.groups.len() as GroupNumber - 1
        });
        self.groups[number as usize] = Some(LiveGroup { group, live: 0 });
        number
    }

    pub(super) fn change<T>(&mut self, number: GroupNumber, change: impl FnOnce(&mut LiveGroup) -> T) -> T {
        let entry = self.groups[number as usize].as_mut().expect("a group lasts as long as its members");
        self.group_bytes -= entry.group.bytes(self.shares_items);
        let result = change(entry);
        self.group_bytes += entry.group.bytes(self.shares_items);
        result
    }

    /// Counts a live member of a group.
    pub(super) fn enter(&mut self, number: GroupNumber) {
        let Some(entry) = &mut self.groups[number as usize] else { return };
        entry.live += 1;
        self.scopes.entry(entry.group.first.scope_hash()).or_default().live += 1;
    }

    /// Counts a member out, and returns its group if it was the last.
    pub(super) fn depart(&mut self, number: GroupNumber) -> Option<Group> {
        let entry = self.groups[number as usize].as_mut()?;
        entry.live -= 1;
        let scope = entry.group.first.scope_hash();
        let progress = self.scopes.entry(scope).or_default();
        progress.live -= 1;
        if progress.live == 0 {
            self.scopes.remove(&scope);
        }
        let LiveGroup { group, .. } = self.groups[number as usize].take_if(|entry| entry.live == 0)?;
        self.free.push(number);
        self.group_bytes -= group.bytes(self.shares_items);
        Some(group)
    }

    /// The half-lives of growth that have passed in a `scope`.
    pub(super) fn age(&self, scope: ScopeHash) -> f64 {
        self.scopes.get(&scope).map_or(0.0, |progress| progress.age)
    }

    pub(super) fn restore_age(&mut self, scope: ScopeHash, age: f64) {
        self.scopes.entry(scope).or_default().age = age;
    }

    /// Makes a `scope` older by one item, and returns its age.
    pub(super) fn count_item(&mut self, scope: ScopeHash) -> f64 {
        let progress = self.scopes.entry(scope).or_default();
        progress.age += 1.0 / (progress.live as f64 / 10.0).clamp(LEAST_HALF_LIFE, MOST_HALF_LIFE);
        progress.age
    }

    /// The memory in use. The places of ended groups are left out, since the next ones take them.
    pub(super) fn bytes(&self) -> usize {
        self.group_bytes + self.len() * size_of::<LiveGroup>() + self.scopes.allocation_size()
    }
}
