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
pub(super) struct Head {
    /// The earliest turn among the records in hand. It may be taken only if nothing is to be waited for.
    pub(super) next: Option<SortKey>,
    /// Whether a backlog is on its way, which all must wait for.
    pub(super) is_coming: bool,
    /// Until when a drained lane is waited for, in case an earlier record comes.
    pub(super) awaited: Option<Instant>,
    /// The same for a pipe that is yet to begin, which is waited for even in a hurry.
    pub(super) starting: Option<Instant>,
    /// Whether a drained lane has nothing, and may bring more later.
    pub(super) is_idle: bool,
    /// Whether a lane's next record is a query or an event stamped on arrival, which waits for no drained lane.
    pub(super) is_urgent: bool,
}

impl Head {
    #[inline]
    pub(super) fn merge(&self, other: &Self) -> Self {
        Self {
            next: match (self.next, other.next) {
                (Some(own), Some(other)) => Some(own.min(other)),
                (own, other) => own.or(other),
            },
            is_coming: self.is_coming | other.is_coming,
            awaited: self.awaited.max(other.awaited),
            starting: self.starting.max(other.starting),
            is_idle: self.is_idle | other.is_idle,
            is_urgent: self.is_urgent | other.is_urgent,
        }
    }

    /// The moment after `now` until which the stream must wait, if any.
    pub(super) fn wait(&self, now: Instant, hurry: bool) -> Option<Instant> {
        self.starting.max(self.awaited.filter(|_| !hurry)).filter(|&deadline| now < deadline)
    }
}

/// Stands for a lane without a record, and is after every other key.
const NO_RECORD: u128 = u128::MAX;

/// Two trees of one shape: node 1 is the root, node n merges 2n and 2n + 1, and the second half are the
/// leaves, by partition. Nearly every change is of the next record alone, so that has a small tree of its own.
pub(super) struct Heads {
    /// The time of the earliest record, above its partition.
    keys: Vec<u128>,
    /// Without their `next`.
    waits: Vec<Head>,
    /// By partition.
    turns: Vec<Option<SortKey>>,
}

impl Default for Heads {
    fn default() -> Self {
        Self { keys: vec![NO_RECORD; 2], waits: vec![Head::default(); 2], turns: vec![None] }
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

impl Heads {
    #[inline]
    pub(super) fn all(&self) -> Head {
        Head { next: self.turns.get(self.keys[1] as u32 as usize).copied().flatten(), ..self.waits[1] }
    }

    #[inline]
    pub(super) fn set(&mut self, partition: u32, head: Head) {
        let leaf = partition as usize;
        if leaf >= self.turns.len() {
            self.grow((leaf + 1).next_power_of_two());
        }
        let key =
            |turn: SortKey| u128::from(turn.time.nanos().abs_diff(i64::MIN)) << 32 | u128::from(partition);
        set_leaf(&mut self.keys, leaf, head.next.map_or(NO_RECORD, key), u128::min);
        self.turns[leaf] = head.next;
        let wait = Head { next: None, ..head };
        if self.waits[self.turns.len() + leaf] != wait {
            set_leaf(&mut self.waits, leaf, wait, |a, b| a.merge(&b));
        }
    }

    #[cold]
    fn grow(&mut self, leaves: usize) {
        let grown = Self {
            keys: vec![NO_RECORD; 2 * leaves],
            waits: vec![Head::default(); 2 * leaves],
            turns: vec![None; leaves],
        };
        let Self { waits, turns, .. } = std::mem::replace(self, grown);
        for (partition, (&next, &wait)) in (0..).zip(turns.iter().zip(&waits[turns.len()..])) {
            self.set(partition, Head { next, ..wait });
        }
    }
}
