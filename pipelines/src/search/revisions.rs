//! The standing queries whose revisions the writer writes.

use std::collections::HashMap;

use streamlsh_connectors::Error;
use streamlsh_connectors::handoff::call::Caller;
use streamlsh_core::index::rank::Match;
use streamlsh_core::kernels::prefetch_list;
use streamlsh_core::message::batch::StandingId;
use streamlsh_core::record::Id;
use streamlsh_core::shard::Revision;

use super::destinations::{AnswerKind, Destinations};

/// A standing query, and how its later answers are written.
#[derive(Clone, Copy)]
pub(super) struct Subscription {
    pub(super) standing_id: StandingId,
    pub(super) wants_changes: bool,
}

struct Subscriber {
    query: Id,
    caller: Option<Caller>,
    wants_changes: bool,
}

#[derive(Default)]
struct FollowedQuery {
    answer: Vec<Match>,
    /// The shards report a query's first list just before it has one, and retract its last just after.
    subscriber: Option<Subscriber>,
}

/// Writes each revision for whoever has asked for it.
#[derive(Default)]
pub(super) struct RevisionWriter {
    /// The queries that have a subscriber or a match.
    queries: HashMap<StandingId, FollowedQuery, foldhash::fast::RandomState>,
    has_warned_of_table: bool,
}

impl RevisionWriter {
    /// From here on, writes the revisions of a standing query, whose first answer has been written.
    pub(super) fn add(
        &mut self,
        subscription: Subscription,
        query: Id,
        caller: Option<Caller>,
        destinations: &Destinations,
    ) {
        let Subscription { standing_id, mut wants_changes } = subscription;
        if wants_changes && caller.is_none() && destinations.is_table {
            wants_changes = false;
            if !std::mem::replace(&mut self.has_warned_of_table, true) {
                tracing::warn!("a table has no columns for `changes`, so such queries get whole answers");
            }
        }
        self.queries.entry(standing_id).or_default().subscriber =
            Some(Subscriber { query, caller, wants_changes });
    }

    pub(super) fn remove(&mut self, standing_id: StandingId) {
        match self.queries.get_mut(&standing_id) {
            Some(followed) if !followed.answer.is_empty() => followed.subscriber = None,
            _ => _ = self.queries.remove(&standing_id),
        }
    }

    /// Follows `revision`, and writes it if its query has a subscriber. Returns whether it has.
    pub(super) fn write(
        &mut self,
        revision: Revision,
        destinations: &mut Destinations,
    ) -> Result<bool, Error> {
        let (standing_id, time) = (revision.standing_id, revision.logical_time.time());
        let FollowedQuery { answer, subscriber } = self.queries.entry(standing_id).or_default();
        prefetch_list(answer);
        let Some(Subscriber { query, caller, wants_changes }) = subscriber else {
            revision.apply_to(answer);
            self.remove(standing_id);
            return Ok(false);
        };
        let recipient = (query.as_str(), *caller);
        if *wants_changes {
            let left = revision.left.iter().map(|&position| &answer[position as usize]);
            destinations.answer_changes(recipient, time, &revision.entered, left)?;
            revision.apply_to(answer);
        } else {
            revision.apply_to(answer);
            destinations.answer(recipient, time, answer, AnswerKind::Standing)?;
        }
        Ok(true)
    }
}
