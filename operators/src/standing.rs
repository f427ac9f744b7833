//! Keeps each standing query's top-m over all shards, and reports when it changes.
//!
//! Differential's timestamp here is (epoch, logical time). It therefore yields every state that an answer
//! passes through, and nothing for a logical time whose changes cancel out or fall outside the top-m.

use std::borrow::Borrow;
use std::sync::Arc;

use differential_dataflow::AsCollection;
use serde::{Deserialize, Serialize};
use streamlsh_core::index::rank::{Match, MatchOrder, MatchSelection};
use streamlsh_core::message::batch::{LogicalTime, StandingId};
use streamlsh_core::shard::StandingUpdate;
use timely::dataflow::operators::vec::Map;
use timely::dataflow::operators::{Enter, Leave};

use crate::by_epoch::{at_own_epoch, by_epoch};
use crate::named::Named;
use crate::{Epoch, Stream};

/// A standing query's new answer.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Revision {
    /// When the answer changed.
    pub logical_time: LogicalTime,
    /// The query.
    pub standing_id: StandingId,
    /// The matches, best first.
    pub matches: Arc<[Arc<Match>]>,
}

/// A match in the reduction, under its place in the order and its fingerprint.
struct ListedMatch<'a>(&'a Named<(MatchOrder<()>, u64), Arc<Match>>);

impl Borrow<Match> for ListedMatch<'_> {
    fn borrow(&self) -> &Match {
        &self.0.value
    }
}

/// Yields, on worker 0 and in order, the revisions that each epoch's updates cause.
pub fn standing(updates: Stream<'_, (Epoch, StandingUpdate)>) -> Stream<'_, Revision> {
    let outer = updates.scope();
    let changes = outer.scoped::<(Epoch, u128), _, _>("Standing", |inner| {
        let listed =
            updates.enter(inner).map(|(epoch, StandingUpdate { query, found, logical_time, change })| {
                // Differential sorts and copies these many times, so the key is small and follows no pointer:
                // a fingerprint takes the place of the id.
                let name = (found.order().without_id(), found.fingerprint());
                ((query, Named { name, value: Arc::new(found) }), (epoch, logical_time.0), change)
            });
        // An item that several shards list has one key, so it comes once, with a higher count.
        let answers =
            listed.as_collection().reduce(|&(_, selection): &(_, MatchSelection), listed, answer| {
                let mut best: Vec<_> = listed.iter().map(|&(found, _)| found).collect();
                // Matches with the same score and time arrive in order of fingerprint. Put them in order of id.
                for ties in best.chunk_by_mut(|a, b| a.name.0 == b.name.0) {
                    ties.sort_by_key(|found| &*found.value);
                }
                let mut best: Vec<_> = best.into_iter().map(ListedMatch).collect();
                selection.apply(&mut best);
                let name = best.iter().fold(0u64, |sum, found| sum.wrapping_add(found.0.name.1));
                answer.push((
                    Named { name, value: best.iter().map(|found| Arc::clone(&found.0.value)).collect() },
                    1isize,
                ));
            });
        // A retraction with no new answer beside it leaves the answer empty.
        let revision =
            |(((standing_id, _), answer), (epoch, logical_time), change): ((_, Named<u64, _>), _, _)| {
                (
                    epoch,
                    Revision {
                        logical_time: LogicalTime(logical_time),
                        standing_id,
                        matches: if change > 0 { answer.value } else { Arc::default() },
                    },
                )
            };
        answers.inner.map(revision).leave(outer)
    });
    by_epoch(
        at_own_epoch(changes),
        "Revisions",
        |_| 0,
        |_, mut revisions| {
            // A changed answer comes as a retraction, which is empty here, and an insertion. Keep the
            // insertion.
            revisions.sort_unstable_by_key(|revision| {
                (revision.logical_time, revision.standing_id, revision.matches.is_empty())
            });
            revisions.dedup_by_key(|revision| (revision.logical_time, revision.standing_id));
            revisions
        },
    )
}
