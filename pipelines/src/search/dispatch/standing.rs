//! Begins and ends standing queries, on the shards and in the writer.

use streamlsh_connectors::handoff::call::Caller;
use streamlsh_core::base::time::Time;
use streamlsh_core::item::Subject;
use streamlsh_core::message::batch::Operation;
use streamlsh_core::message::checkpoint::StandingQuery;
use streamlsh_core::record::{Id, Kind};

use super::SearchPipeline;
use super::standing_queries::Owner;
use crate::dispatch::Pipeline;
use crate::dispatch::batch::answer_load;
use crate::search::revisions::Subscription;
use crate::search::writer::{OutputKind, Recipient};

impl SearchPipeline<'_, '_> {
    /// Begins `query`, in place of any that its owner has. Returns its first answer to expect, or the error.
    pub(super) fn add_standing(&mut self, mut query: StandingQuery, caller: Option<Caller>) -> OutputKind {
        let owner = Owner::of(&query.id, caller);
        if !self.standing.has_room_for(&query, &owner) {
            let count = self.standing.len();
            let cause =
                format!("--memory has no room for it beside the {count} standing queries that there are");
            return OutputKind::Error { query: query.id, cause };
        }
        if query.question.is_passive {
            // Its first answer should not have the items that the next beat would take out of it.
            self.beat();
        }
        // A standing query follows the stream's clock, so its first answer is never of an earlier time.
        query.time = query.time.max(self.batch.clock().now());
        self.remove_standing(&owner, if query.question.is_passive { Time::START } else { query.time });
        let standing_id = self.standing.add(query.clone().into(), caller);
        self.push_search(query.id, query.time, query.sought, query.question, Some(standing_id))
    }

    /// Sends the standing queries in force to workers that have just started. Their answers so far are
    /// already written, so only later changes are due, unless each is to be `answered` anew.
    pub(super) fn resend_standing(&mut self, answered: bool) {
        for (standing_id, (query, caller)) in self.standing.all() {
            let recipient = Recipient { ticket: None, caller };
            let StandingQuery { id, time, sought, question } = StandingQuery::clone(&query);
            // A query that came before the first item may turn out to be of another kind.
            if let Subject::Content(content) = &sought
                && let Err(cause) = Kind::admits(self.dispatcher.intake.validator.kind, content)
            {
                self.remove_standing(&Owner::of(&id, caller), Time::START);
                self.expect(OutputKind::Error { query: id, cause: cause.into_message() }, recipient);
                continue;
            }
            self.dispatcher.load += answer_load(question.limits.top);
            let kind = if answered {
                let now = time.max(self.batch.clock().now());
                self.push_search(id, now, sought, question, Some(standing_id))
            } else {
                let subscription = Subscription { standing_id, wants_changes: question.limits.changes };
                let search =
                    Operation::Search { sought, question, answer: false, standing_id: Some(standing_id) };
                self.batch.push(id.clone(), time, search);
                OutputKind::ResumeStanding(subscription, id)
            };
            self.expect(kind, recipient);
            if self.is_full() {
                self.send();
            }
        }
    }

    /// Ends the standing query of `owner`, and returns whether it had one. The clock moves to `time` either
    /// way.
    pub(super) fn remove_standing(&mut self, owner: &Owner, time: Time) -> bool {
        let removed = self.standing.remove(owner);
        match removed {
            Some(standing_id) => {
                self.batch.push(Id::default(), time, Operation::RemoveStanding(standing_id));
                self.expect(OutputKind::RemoveStanding(standing_id), Recipient::default());
            }
            None => self.batch.push(Id::default(), time, Operation::Pass),
        }
        removed.is_some()
    }
}
