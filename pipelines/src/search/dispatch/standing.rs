//! The dispatcher's part in standing queries: it begins and ends them.

use streamlsh_connectors::call::Caller;
use streamlsh_core::base::time::Time;
use streamlsh_core::item::Subject;
use streamlsh_core::message::batch::Operation;
use streamlsh_core::message::checkpoint::StandingQuery;
use streamlsh_core::record::{Id, Kind};

use super::Dispatcher;
use super::standing_queries::Owner;
use crate::search::writer::{OutputKind, Recipient};

impl Dispatcher<'_, '_> {
    pub(super) fn add_standing(&mut self, mut query: StandingQuery, caller: Option<Caller>) -> OutputKind {
        let owner = Owner::of(&query.id, caller);
        if let Some(cause) = self.standing.validation_error(&query, &owner) {
            return OutputKind::Error { query: query.id, cause };
        }
        // A standing query follows the clock, so that is also the time of its first answer.
        query.time = query.time.max(self.batch.clock().now());
        self.remove_standing(&owner, query.time);
        let standing_id = self.standing.add(query.clone().into(), caller);
        self.ask(query.id, query.time, query.sought, query.question, Some(standing_id))
    }

    /// Gives an index that has just started the standing queries that there already are.
    pub(super) fn resend_standing(&mut self) {
        for (standing_id, (query, caller)) in self.standing.all() {
            let recipient = Recipient { ticket: None, caller };
            let (StandingQuery { id, time, sought, question }, kind) =
                (StandingQuery::clone(&query), self.intake.validator.kind);
            if let Subject::Content(content) = &sought
                && let Err(cause) = Kind::admits(kind, content)
            {
                self.remove_standing(&Owner::of(&id, caller), Time::START);
                self.owe(OutputKind::Error { query: id, cause: cause.into_message() }, recipient);
                continue;
            }
            self.charge(question.limits.top);
            self.push(
                id.clone(),
                time,
                Operation::Search { sought, question, answer: false, standing_id: Some(standing_id) },
            );
            self.owe(OutputKind::ResumeStanding(standing_id, id), recipient);
            if self.is_full() {
                self.send();
            }
        }
    }

    pub(super) fn remove_standing(&mut self, owner: &Owner, time: Time) {
        let standing_id = self.standing.remove(owner);
        self.push(Id::default(), time, standing_id.map_or(Operation::Pass, Operation::RemoveStanding));
        standing_id
            .into_iter()
            .for_each(|standing_id| self.owe(OutputKind::RemoveStanding(standing_id), Recipient::default()));
    }
}
