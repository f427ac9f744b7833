//! The dispatcher's part in standing queries: it begins and ends them.

use streamlsh_connectors::call::Caller;
use streamlsh_core::base::time::Time;
use streamlsh_core::message::batch::{Operation, Subject};
use streamlsh_core::message::checkpoint::Vigil;
use streamlsh_core::record::{Id, Kind};

use super::Dispatcher;
use super::standing_queries::Owner;
use crate::search::writer::{Asker, Line};

impl Dispatcher<'_, '_> {
    pub(super) fn watch(&mut self, mut query: Vigil, caller: Option<Caller>) -> Line {
        let owner = Owner::of(&query.id, caller);
        if let Some(cause) = self.watches.objection(&query, &owner) {
            return Line::Error { query: query.id, cause };
        }
        // A standing query follows the clock, so that is also the time of its first answer.
        query.time = query.time.max(self.batch.clock().now());
        self.unwatch(&owner, query.time);
        let watch = self.watches.add(query.clone().into(), caller);
        self.ask(query.id, query.time, query.sought, query.question, Some(watch))
    }

    /// Gives an index that has just started the standing queries that there already are.
    pub(super) fn rewatch(&mut self) {
        for (watch, (query, caller)) in self.watches.all() {
            let asker = Asker { ticket: None, caller };
            let (Vigil { id, time, sought, question }, kind) = (Vigil::clone(&query), self.inlet.gate.kind);
            if let Subject::Content(content) = &sought
                && let Err(cause) = Kind::admits(kind, content)
            {
                self.unwatch(&Owner::of(&id, caller), Time::START);
                self.owe(Line::Error { query: id, cause: cause.0 }, asker);
                continue;
            }
            self.charge(question.limits.top);
            self.push(
                id.clone(),
                time,
                Operation::Search { sought, question, answer: false, watch: Some(watch) },
            );
            self.owe(Line::Rewatch(watch, id), asker);
            if self.is_full() {
                self.send();
            }
        }
    }

    pub(super) fn unwatch(&mut self, owner: &Owner, time: Time) {
        let watch = self.watches.remove(owner);
        self.push(Id::default(), time, watch.map_or(Operation::Pass, Operation::Unwatch));
        watch.into_iter().for_each(|watch| self.owe(Line::Unwatch(watch), Asker::default()));
    }
}
