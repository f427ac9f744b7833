//! Keeps each standing query's top-m over all shards, and reports when it changes.
//!
//! Differential's time here is (epoch, moment), so it yields every state that an answer passes
//! through, and nothing for a moment whose changes cancel or fall below the cut.

use differential_dataflow::AsCollection;
use serde::{Deserialize, Serialize};
use streamlsh_core::batch::{Moment, Watch};
use streamlsh_core::rank::Match;
use streamlsh_core::shard::Update;
use timely::dataflow::operators::vec::Map;
use timely::dataflow::operators::{Enter, Leave};

use crate::by_epoch::{at_own_epoch, by_epoch};
use crate::{Epoch, Stream};

/// A standing query's new answer.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Revision {
    /// When it changed.
    pub moment: Moment,
    /// The query.
    pub watch: Watch,
    /// Best first.
    pub matches: Vec<Match>,
}

/// Yields, on worker 0 and in order, the revisions that each epoch's updates cause.
pub fn standing(updates: Stream<'_, (Epoch, Update)>) -> Stream<'_, Revision> {
    let outer = updates.scope();
    let changes = outer.scoped::<(Epoch, u128), _, _>("Standing", |inner| {
        let listed = updates
            .enter(inner)
            .map(|(epoch, update)| ((update.query, update.found), (epoch, update.moment.0), update.change));
        // The input is sorted best first, and an item that several shards list comes once.
        let answers = listed.as_collection().reduce(|&(_, top), listed, answer| {
            answer.push((
                listed.iter().take(top.get()).map(|&(found, _)| found.clone()).collect::<Vec<Match>>(),
                1isize,
            ));
        });
        // A retraction with no new answer beside it leaves the answer empty.
        let revision = |(((watch, _), matches), (epoch, moment), change)| {
            (
                epoch,
                Revision {
                    moment: Moment(moment),
                    watch,
                    matches: if change > 0 { matches } else { Vec::new() },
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
            revisions.sort_unstable_by_key(|revision| {
                (revision.moment, revision.watch, revision.matches.is_empty())
            });
            revisions.dedup_by_key(|revision| (revision.moment, revision.watch));
            revisions
        },
    )
}
