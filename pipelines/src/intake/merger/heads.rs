//! What a source's lanes have next, as a tournament tree. A change of one lane costs the logarithm of their number.

use std::time::Instant;

use serde::{Deserialize, Serialize};
use streamlsh_connectors::feed::SplitId;
use streamlsh_core::base::time::Time;

/// A record's place in the stream. Lanes are numbered so that items come first, then interests.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct SortKey {
    pub(crate) time: Time,
    pub(crate) split: SplitId,
    pub(super) number: u64,
}

/// What one lane has next, or several together.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(super) struct SplitHead {
    /// The earliest turn among the records in hand. It may be taken only if nothing is to be waited for.
    pub(super) next: Option<SortKey>,
    /// Whether a backlog is on its way, which all must wait for.
    pub(super) has_backlog: bool,
    /// Until when a drained lane is waited for, in case an earlier record comes.
    pub(super) idle_wait_ends: Option<Instant>,
    /// The same for a pipe that is yet to begin, which is waited for even in a hurry.
    pub(super) start_up_ends: Option<Instant>,
    /// Whether a drained lane has nothing, and may bring more later.
    pub(super) is_idle: bool,
    /// Whether a lane's next record is a query or an event stamped on arrival, which waits for no drained lane.
    pub(super) is_urgent: bool,
}

impl SplitHead {
    #[inline]
    pub(super) fn merge(&self, other: &Self) -> Self {
        Self {
            next: match (self.next, other.next) {
                (Some(own), Some(other)) => Some(own.min(other)),
                (own, other) => own.or(other),
            },
            has_backlog: self.has_backlog | other.has_backlog,
            idle_wait_ends: self.idle_wait_ends.max(other.idle_wait_ends),
            start_up_ends: self.start_up_ends.max(other.start_up_ends),
            is_idle: self.is_idle | other.is_idle,
            is_urgent: self.is_urgent | other.is_urgent,
        }
    }

    /// The moment after `now` until which the stream must wait, if any.
    pub(super) fn wait_until(&self, now: Instant, skip_idle_wait: bool) -> Option<Instant> {
        self.start_up_ends
            .max(self.idle_wait_ends.filter(|_| !skip_idle_wait))
            .filter(|&deadline| now < deadline)
    }
}

/// Stands for a lane without a record, and is after every other key.
const NO_RECORD: u128 = u128::MAX;

/// Two trees of one shape: node 1 is the root, node n merges 2n and 2n + 1, and the second half are the
/// leaves, by partition. Nearly every change is of the next record alone, so that has a small tree of its own.
pub(super) struct HeadTree {
    /// The time of the earliest record, above its partition.
    keys: Vec<u128>,
    /// Without their `next`.
    waits: Vec<SplitHead>,
    /// By partition.
    sort_keys: Vec<Option<SortKey>>,
}

impl Default for HeadTree {
    fn default() -> Self {
        Self { keys: vec![NO_RECORD; 2], waits: vec![SplitHead::default(); 2], sort_keys: vec![None] }
    }
}

fn set_leaf<T: Copy>(tree: &mut [T], leaf: usize, value: T, merge: impl Fn(T, T) -> T) {
    let mut node = tree.len() / 2 + leaf;
    tree[node] = value;
    while node > 1 {
        tree[node / 2] = merge(tree[node], tree[node ^ 1]);
        node /= 2;
    }
}

impl HeadTree {
    #[inline]
    pub(super) fn all(&self) -> SplitHead {
        SplitHead {
            next: self.sort_keys.get(self.keys[1] as u32 as usize).copied().flatten(),
            ..self.waits[1]
        }
    }

    #[inline]
    pub(super) fn set(&mut self, partition: u32, head: SplitHead) {
        let leaf = partition as usize;
        if leaf >= self.sort_keys.len() {
            self.grow((leaf + 1).next_power_of_two());
        }
        let key = |sort_key: SortKey| {
            u128::from(sort_key.time.nanos().abs_diff(i64::MIN)) << 32 | u128::from(partition)
        };
        set_leaf(&mut self.keys, leaf, head.next.map_or(NO_RECORD, key), u128::min);
        self.sort_keys[leaf] = head.next;
        let wait = SplitHead { next: None, ..head };
        if self.waits[self.sort_keys.len() + leaf] != wait {
            set_leaf(&mut self.waits, leaf, wait, |a, b| a.merge(&b));
        }
    }

    #[cold]
    fn grow(&mut self, leaves: usize) {
        let grown = Self {
            keys: vec![NO_RECORD; 2 * leaves],
            waits: vec![SplitHead::default(); 2 * leaves],
            sort_keys: vec![None; leaves],
        };
        let Self { waits, sort_keys, .. } = std::mem::replace(self, grown);
        for (partition, (&next, &wait)) in (0..).zip(sort_keys.iter().zip(&waits[sort_keys.len()..])) {
            self.set(partition, SplitHead { next, ..wait });
        }
    }
}
