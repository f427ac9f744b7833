//! Collects the replies to a direct query, which bypasses the frontiers to meet a deadline, and tracks how
//! much of the index they cover.

use super::fan_out::{RequestTarget, ShardRequest};
use crate::index::rank::{self, Match, RankedList};
use crate::item::Item;
use crate::message::shard_batch::ShardReply;

/// The replies to one search or lookup.
pub struct GatherState {
    /// The targets that no reply has covered, each with every worker that was asked for it.
    uncovered: Vec<(RequestTarget, usize)>,
    /// The number of distinct targets that the query has.
    targets: usize,
    awaited: Vec<usize>,
    lists: Vec<RankedList>,
    is_stale: bool,
}

impl GatherState {
    pub(crate) fn new(requests: &[ShardRequest]) -> Self {
        let mut uncovered: Vec<_> = requests.iter().map(|request| (request.target, request.worker)).collect();
        uncovered.sort_unstable();
        let mut awaited: Vec<_> =
            requests.iter().filter(|request| !request.is_lost).map(|request| request.worker).collect();
        awaited.sort_unstable();
        awaited.dedup();
        Self { targets: count_targets(&uncovered), uncovered, awaited, lists: Vec::new(), is_stale: false }
    }

    /// Adds a worker's reply, which covers every target that the worker was asked for.
    pub fn add(&mut self, worker: usize, reply: ShardReply) {
        self.awaited.retain(|&other| other != worker);
        let remaining = self
            .uncovered
            .chunk_by(|a, b| a.0 == b.0)
            .filter(|requests| requests.iter().all(|request| request.1 != worker));
        self.uncovered = remaining.flatten().copied().collect();
        if let Some(list) = reply.list {
            self.lists.push(list);
        }
        self.is_stale |= reply.is_stale;
    }

    /// The workers that have not replied.
    pub fn awaited(&self) -> &[usize] {
        &self.awaited
    }

    /// The share of the query's targets, which are buckets or zones, for which some holder has replied.
    pub fn coverage(&self) -> f64 {
        1.0 - count_targets(&self.uncovered) as f64 / self.targets.max(1) as f64
    }

    /// Whether further replies could add nothing.
    pub fn is_covered(&self) -> bool {
        self.uncovered.is_empty()
    }

    /// Whether any reply may show the index as of another time than the query's.
    pub fn is_stale(&self) -> bool {
        self.is_stale
    }

    /// What a lookup has found.
    pub fn item(&self) -> Option<&Item> {
        self.lists.iter().find_map(|list| list.item.as_ref())
    }

    /// The best matches over all replies so far, or `None` if they are too large for the memory budget.
    pub fn into_matches(self) -> Option<Vec<Match>> {
        rank::merge(self.lists)
            .pop()
            .map_or(Some(Vec::new()), |list| (!list.is_too_large).then_some(list.matches))
    }
}

/// The number of distinct targets in `sorted`.
fn count_targets(sorted: &[(RequestTarget, usize)]) -> usize {
    sorted.chunk_by(|a, b| a.0 == b.0).count()
}
