//! The standing queries whose revisions the writer writes.

use std::collections::HashMap;
use std::sync::Arc;

use streamlsh_connectors::Error;
use streamlsh_connectors::handoff::call::Caller;
use streamlsh_core::index::rank::Match;
use streamlsh_core::message::batch::StandingId;
use streamlsh_core::record::Id;
use streamlsh_operators::Revision;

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
    /// Its last answer, if it wants changes. The dataflow holds the same list.
    last: Option<Arc<[Arc<Match>]>>,
}

/// Writes each revision for whoever has asked for it.
#[derive(Default)]
pub(super) struct RevisionWriter {
    subscribers: HashMap<StandingId, Subscriber>,
    /// The latest list of a query that is not here. The shards report a query's first list just before it is added.
    first_list: Option<Revision>,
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
        let first = self.first_list.take().filter(|first| first.standing_id == standing_id);
        let last = wants_changes.then(|| first.map(|first| first.matches).unwrap_or_default());
        self.subscribers.insert(standing_id, Subscriber { query, caller, last });
    }

    pub(super) fn remove(&mut self, standing_id: StandingId) {
        self.subscribers.remove(&standing_id);
    }

    /// Writes `revision` if its query is here, and returns whether it is.
    pub(super) fn write(
        &mut self,
        revision: Revision,
        destinations: &mut Destinations,
    ) -> Result<bool, Error> {
        let Some(Subscriber { query, caller, last }) = self.subscribers.get_mut(&revision.standing_id) else {
            self.first_list = Some(revision);
            return Ok(false);
        };
        let (recipient, time) = ((query.as_str(), *caller), revision.logical_time.time());
        match last {
            Some(last) => {
                let old = std::mem::replace(last, revision.matches);
                destinations.answer_changes(recipient, time, &old, last)?
            }
            None => destinations.answer(recipient, time, &revision.matches[..], AnswerKind::Standing)?,
        }
        Ok(true)
    }
}
