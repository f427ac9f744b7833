//! Finds the earliest next record among a source's splits, and among sources, with tournament trees. Updating one
//! costs the logarithm of their number.

use std::ops::Range;
use std::time::Instant;

use serde::{Deserialize, Serialize};
use streamlsh_connectors::handoff::feed::SplitId;
use streamlsh_core::base::time::Time;

/// A record's place in the stream. Sources are numbered by role, so at equal times items come first, then
/// interests, then queries.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct SortKey {
    /// The *sort time*: the record's own time, unless the record is late, refused or untimed.
    pub(crate) time: Time,
    pub(crate) split: SplitId,
    /// The record's number within its split, which keeps records with equal times in their order.
    pub(super) number: u64,
}

/// A split's next record, and what must be waited for before any record is taken. The heads of several splits
/// [merge](SplitHead::merge) into one.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(super) struct SplitHead {
    /// The sort time and the split of the earliest record that has arrived. It may be taken only if there is
    /// nothing to wait for.
    pub(super) next: Option<(Time, SplitId)>,
    /// Whether a split needs records that are on their way to know its next one. All splits must wait for
    /// them.
    pub(super) has_backlog: bool,
    /// Until when a drained split is waited for, in case it brings an earlier record.
    pub(super) idle_wait_ends: Option<Instant>,
    /// Until when a pipe that has sent no record yet is waited for. This wait is never skipped.
    pub(super) start_up_ends: Option<Instant>,
    /// Whether a drained split holds no record, but may bring more later.
    pub(super) is_idle: bool,
    /// Whether a split's next record is a query or an event that was stamped on arrival. Such a record skips
    /// the idle wait.
    pub(super) is_urgent: bool,
}

impl SplitHead {
    /// The head of both sets of splits together: the earlier record, and the longer waits.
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

    /// The same for sources that are numbered before those of `later`. A record without a time comes before all that
    /// later sources may have, so they are not waited for. That lets files without times be read in turn.
    #[inline]
    pub(super) fn before(&self, later: &Self) -> Self {
        match self.next {
            Some((Time::START, _)) => Self { is_urgent: self.is_urgent | later.is_urgent, ..*self },
            _ => self.merge(later),
        }
    }

    /// The moment until which the stream must wait, if that is after `now`.
    pub(super) fn wait_until(&self, now: Instant, skip_idle_wait: bool) -> Option<Instant> {
        self.start_up_ends
            .max(self.idle_wait_ends.filter(|_| !skip_idle_wait))
            .filter(|&deadline| now < deadline)
    }
}

/// The key of a split that has no record. It sorts after every other key.
const NO_RECORD: u128 = u128::MAX;

/// The merged head of one source's splits, as two binary trees of the same shape.
///
/// Node 1 is the root, node n merges nodes 2n and 2n + 1, and the second half of each vector holds the
/// leaves, by partition. Nearly every update changes only a split's next record, so the records have a
/// compact tree of their own.
pub(super) struct HeadTree {
    source: usize,
    /// The tree of next records. A key has the sort time in its high bits, and the partition in its low 32.
    keys: Vec<u128>,
    /// The tree of all else in the heads. Their `next` is always `None`.
    waits: Vec<SplitHead>,
}

/// Sets a leaf of `tree`, and recomputes the nodes above it.
#[inline]
fn set_leaf<T: Copy>(tree: &mut [T], leaf: usize, mut value: T, merge: impl Fn(T, T) -> T) {
    let mut node = tree.len() / 2 + leaf;
    while node > 1 {
        tree[node] = value;
        value = merge(value, tree[node ^ 1]);
        node /= 2;
    }
    tree[1] = value;
}

impl HeadTree {
    pub(super) fn new(source: usize) -> Self {
        Self::with_leaves(source, 1)
    }

    fn with_leaves(source: usize, leaves: usize) -> Self {
        Self { source, keys: vec![NO_RECORD; 2 * leaves], waits: vec![SplitHead::default(); 2 * leaves] }
    }

    /// The merged head of all splits.
    #[inline]
    pub(super) fn all(&self) -> SplitHead {
        SplitHead { next: self.next(), ..self.waits[1] }
    }

    /// The `next` of that head.
    #[inline]
    pub(super) fn next(&self) -> Option<(Time, SplitId)> {
        self.decode(self.keys[1])
    }

    #[inline]
    fn decode(&self, key: u128) -> Option<(Time, SplitId)> {
        let time = Time::from_nanos(i64::MIN.wrapping_add_unsigned((key >> 32) as u64));
        (key != NO_RECORD).then_some((time, SplitId { source: self.source, partition: key as u32 }))
    }

    /// Replaces the head of one split.
    #[inline]
    pub(super) fn set(&mut self, partition: u32, head: SplitHead) {
        let leaf = partition as usize;
        if 2 * leaf >= self.keys.len() {
            self.grow((leaf + 1).next_power_of_two());
        }
        self.set_next(partition, head.next.map(|(time, _)| time));
        let wait = SplitHead { next: None, ..head };
        if self.waits[self.keys.len() / 2 + leaf] != wait {
            set_leaf(&mut self.waits, leaf, wait, |a, b| a.merge(&b));
        }
    }

    /// Replaces only the sort time of the next record, for a split that has had a head.
    #[inline]
    pub(super) fn set_next(&mut self, partition: u32, time: Option<Time>) {
        let key = |time: Time| u128::from(time.nanos().abs_diff(i64::MIN)) << 32 | u128::from(partition);
        // Which of two partitions is next is a toss-up, so a branch would be mispredicted at every level.
        let earlier = |a: u128, b: u128| std::hint::select_unpredictable(a < b, a, b);
        set_leaf(&mut self.keys, partition as usize, time.map_or(NO_RECORD, key), earlier);
    }

    /// Rebuilds the trees with this many `leaves`, a power of two.
    #[cold]
    fn grow(&mut self, leaves: usize) {
        let Self { keys, waits, .. } = std::mem::replace(self, Self::with_leaves(self.source, leaves));
        for (partition, (&key, &wait)) in (0..).zip(keys.iter().zip(&waits).skip(keys.len() / 2)) {
            self.set(partition, SplitHead { next: self.decode(key), ..wait });
        }
    }
}

/// The merged head of a range of sources, in a tree of the same shape.
pub(super) struct SourceTree {
    first: usize,
    nodes: Vec<SplitHead>,
    /// The sources whose heads must be set again.
    pub(super) stale: Vec<usize>,
}

impl SourceTree {
    pub(super) fn new(sources: Range<usize>) -> Self {
        let nodes = vec![SplitHead::default(); 2 * sources.len().next_power_of_two()];
        Self { first: sources.start, nodes, stale: Vec::new() }
    }

    #[inline]
    pub(super) fn all(&self) -> SplitHead {
        self.nodes[1]
    }

    #[inline]
    pub(super) fn set(&mut self, source: usize, head: SplitHead) {
        let mut node = self.nodes.len() / 2 + source - self.first;
        self.nodes[node] = head;
        while node > 1 {
            node /= 2;
            self.nodes[node] = self.nodes[2 * node].before(&self.nodes[2 * node + 1]);
        }
    }

    /// The earliest next record of the sources other than this one.
    pub(super) fn next_besides(&self, source: usize) -> Option<(Time, SplitId)> {
        let leaf = self.nodes.len() / 2 + source - self.first;
        (0..leaf.ilog2()).filter_map(|level| self.nodes[leaf >> level ^ 1].next).min()
    }
}
