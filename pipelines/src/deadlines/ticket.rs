//! The copy of a query with a deadline from which the writer can answer it early.

use std::num::NonZeroU64;
use std::sync::Arc;
use std::time::Duration;

use streamlsh_connectors::handoff::call::Caller;
use streamlsh_connectors::handoff::feed::SplitId;
use streamlsh_core::base::time::Time;
use streamlsh_core::record::{Action, Content, Id, Question};

/// Links a [`Ticket`] to its query, which carries the same number through the stream.
pub(crate) type TicketNumber = NonZeroU64;

/// All that is needed to answer a query with a deadline without waiting for its place in the stream.
pub(crate) struct Ticket {
    pub(crate) number: TicketNumber,
    pub(super) id: Id,
    pub(super) time: Time,
    /// `None` if the query is `like` an item, or once the content has been sent to the shards.
    pub(super) content: Option<Content>,
    pub(super) question: Arc<Question>,
    /// How long the answer may take.
    pub(super) time_limit: Duration,
    /// The [`changes`](super::StreamPosition::changes) that the shards must have applied for a direct answer
    /// to be exact. `None` if the number was not known when the query arrived, because earlier changes were
    /// still to be taken.
    pub(crate) changes: Option<u64>,
    /// The query's split and the position after the query, if checkpoints must record that it was answered
    /// early. A resumed run would otherwise answer it again.
    pub(crate) origin: Option<(SplitId, u64)>,
    /// Who gets the answer, if the query came in a call.
    pub(crate) caller: Option<Caller>,
}

impl Ticket {
    /// How long the answer to `action` may take, if it is a query with a deadline.
    pub(crate) fn time_limit_of(action: &Action) -> Option<Duration> {
        let Action::Query { question, .. } = action else { return None };
        question.limits.deadline.map(Duration::from)
    }

    /// Returns the next ticket, or `None` unless `action` is a query with a deadline. `issued` counts the
    /// tickets so far.
    pub(crate) fn issue(issued: &mut u64, id: &Id, time: Time, action: &Action) -> Option<Self> {
        let Action::Query { content, question, .. } = action else { return None };
        let time_limit = Self::time_limit_of(action)?;
        *issued += 1;

        Some(Self {
            number: TicketNumber::new(*issued)?,
            id: id.clone(),
            time,
            content: content.clone(),
            question: Question::clone(question).into(),
            time_limit,
            changes: None,
            origin: None,
            caller: None,
        })
    }
}
