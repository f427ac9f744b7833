//! Merges the shards' lists of each standing query into its answer, and tells how that changes.

use hashbrown::HashMap;
use itertools::Itertools;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::StandingUpdate;
use crate::index::rank::{Match, MatchSelection};
use crate::kernels::prefetch_list;
use crate::message::batch::{LogicalTime, StandingId};

/// How a standing query's answer has changed.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Revision {
    /// When the answer changed.
    pub logical_time: LogicalTime,
    /// The query.
    pub standing_id: StandingId,
    /// The positions in the old answer of the matches that have left it, in order.
    pub left: SmallVec<[u32; 4]>,
    /// The matches that have entered, in order, each with its position in the new answer.
    pub entered: SmallVec<[(u32, Match); 1]>,
}

impl Revision {
    /// Turns the old `answer` into the new.
    pub fn apply_to(self, answer: &mut Vec<Match>) {
        // Usually one match takes the place of another. Many, one at a time, would take quadratic time.
        if self.left.len() + self.entered.len() <= 2 {
            self.left.iter().rev().for_each(|&position| _ = answer.remove(position as usize));
            self.entered.into_iter().for_each(|(position, found)| answer.insert(position as usize, found));
            return;
        }
        let kept =
            (0..).zip(answer.drain(..)).filter(|(position, _)| self.left.binary_search(position).is_err());
        *answer =
            kept.map(|(_, found)| found).merge(self.entered.into_iter().map(|(_, found)| found)).collect();
    }
}

/// A match that some shard lists.
struct ListedMatch {
    found: Match,
    /// The number of shards that list it.
    shards: i32,
    is_in_answer: bool,
}

/// The lists of some standing queries. A query without a match takes no memory.
#[derive(Default)]
pub struct StandingMerge {
    /// For each query, the matches of all shards, best first.
    lists: HashMap<StandingId, Vec<ListedMatch>>,
}

impl StandingMerge {
    /// Applies all shards' `updates` of the next batch. Returns a revision for each logical time at which they have
    /// changed an answer, by query.
    pub fn revise(&mut self, updates: &[StandingUpdate]) -> Vec<Revision> {
        let key = |update: &StandingUpdate| (update.query.0, update.logical_time);
        // The updates are large, so only their positions are sorted.
        let mut order: Vec<_> = updates.iter().map(key).zip(0_usize..).collect();
        order.sort_unstable();
        let mut revisions = Vec::new();
        let mut runs = order.chunk_by_mut(|a, b| a.0 == b.0).peekable();
        while let Some(run) = runs.next() {
            // A list has left the cache since its last revision, and its binary search would miss at each step.
            runs.peek().and_then(|next| self.lists.get(&next[0].0.0)).inspect(|list| prefetch_list(list));
            let ((standing_id, logical_time), first) = run[0];
            let (list, selection) = (self.lists.entry(standing_id).or_default(), updates[first].query.1);
            // In this order, the many matches of a new query are each appended.
            run.sort_by(|a, b| updates[a.1].found.cmp(&updates[b.1].found));
            for &(_, position) in &*run {
                let StandingUpdate { found, change, .. } = &updates[position];
                count(list, found, *change as i32);
            }
            let mut revision =
                Revision { logical_time, standing_id, left: SmallVec::new(), entered: SmallVec::new() };
            pick_answer(list, selection, &mut revision);
            if list.is_empty() {
                self.lists.remove(&standing_id);
            }
            revisions
                .extend(Some(revision).filter(|revision| revision.left.len() + revision.entered.len() > 0));
        }
        revisions
    }
}

/// Adds `change` to the number of shards that list `found`.
fn count(list: &mut Vec<ListedMatch>, found: &Match, change: i32) {
    match list.binary_search_by(|listed| listed.found.cmp(found)) {
        Ok(position) => list[position].shards += change,
        Err(position) => {
            if list.len() == list.capacity() {
                list.reserve_exact(2 + list.len() / 4);
            }
            list.insert(position, ListedMatch { found: found.clone(), shards: change, is_in_answer: false });
        }
    }
}

/// Picks the answer from `list` anew, notes the differences in `revision`, and drops the matches that no shard lists.
fn pick_answer(list: &mut Vec<ListedMatch>, selection: MatchSelection, revision: &mut Revision) {
    let (mut is_picked, mut old_position, mut new_position) = (selection.picker(), 0, 0);
    list.retain_mut(|listed| {
        let is_in_answer = listed.shards > 0 && is_picked(&listed.found);
        match (listed.is_in_answer, is_in_answer) {
            (true, false) => revision.left.push(old_position),
            (false, true) => revision.entered.push((new_position, listed.found.clone())),
            _ => {}
        }
        old_position += u32::from(std::mem::replace(&mut listed.is_in_answer, is_in_answer));
        new_position += u32::from(is_in_answer);
        listed.shards != 0
    });
}
