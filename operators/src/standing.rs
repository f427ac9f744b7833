//! Keeps each standing query's top-m over all shards, and reports when it changes.

use streamlsh_core::shard::{Revision, StandingMerge, StandingUpdate};

use crate::Stream;
use crate::by_epoch::by_epoch;

/// Yields the revisions that each epoch's updates cause, in no particular order. A query's are all made on one
/// worker: one for every state that its answer passes through, and none for a logical time whose changes cancel out or
/// fall outside the top-m.
pub fn standing(updates: Stream<'_, StandingUpdate>) -> Stream<'_, Revision> {
    let mut merge = StandingMerge::default();
    by_epoch(updates, "Standing", |update| update.query.0, move |_, updates| merge.revise(&updates))
}
