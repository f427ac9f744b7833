//! Where a query's answer goes: to its caller if it has one, and otherwise to the output.

use std::borrow::Borrow;

use streamlsh_connectors::Error;
use streamlsh_connectors::handoff::call::{Caller, Reply};
use streamlsh_connectors::output::changes::ChangedAnswer;
use streamlsh_connectors::output::json;
use streamlsh_connectors::output::record::{OutputRecord, QueryAnswer, Scored, Shortfall};
use streamlsh_core::base::scope;
use streamlsh_core::base::time::Time;
use streamlsh_core::index::rank::Match;
use streamlsh_core::quoted;

use crate::cluster::Replies;
use crate::job::memory::ANSWER_TOO_LARGE;
use crate::output::Output;

/// Whether an answer is final and complete.
#[derive(Clone, Copy)]
pub(super) enum AnswerKind {
    /// The complete answer to an ordinary query.
    Whole,
    /// An answer that a deadline has cut short.
    Partial(Shortfall),
    /// An answer to a standing query, whose next answer will replace it.
    Standing,
}

/// The job's sinks, and the way back to a server's callers.
pub(super) struct Destinations {
    pub(super) output: Output,
    pub(super) replies: Replies,
    /// The size of the largest answer that is given.
    pub(super) answer_bytes: usize,
    /// The number of answers that were too large for that.
    pub(super) too_large: u64,
    /// Whether the output is a table.
    pub(super) is_table: bool,
    /// Whether scores are estimates.
    pub(super) is_estimated: bool,
}

impl Destinations {
    /// Sends the answer to the query with this id.
    pub(super) fn answer(
        &mut self,
        (query, caller): (&str, Option<Caller>),
        time: Time,
        matches: &[impl Borrow<Match>],
        kind: AnswerKind,
    ) -> Result<(), Error> {
        let size = matches.iter().map(|found| found.borrow().bytes()).sum();
        let shortfall = if let AnswerKind::Partial(shortfall) = kind { Some(shortfall) } else { None };
        let answer = QueryAnswer { query, time: time.real(), shortfall, matches };
        self.send((query, caller), time, (&answer, size), matches!(kind, AnswerKind::Standing))
    }

    /// Sends a standing query the matches that have `entered` its answer, and those that have `left`.
    pub(super) fn answer_changes<'m>(
        &mut self,
        recipient: (&'m str, Option<Caller>),
        time: Time,
        entered: &'m [(u32, Match)],
        left: impl Iterator<Item = &'m Match>,
    ) -> Result<(), Error> {
        let answer =
            ChangedAnswer::new(recipient.0, time.real(), entered.iter().map(|(_, found)| found), left);
        self.send(recipient, time, (&answer, answer.bytes()), true)
    }

    /// Sends an `answer` of this `size`, or an error if that is too large.
    fn send(
        &mut self,
        (query, caller): (&str, Option<Caller>),
        time: Time,
        (answer, size): (&impl OutputRecord, usize),
        is_standing: bool,
    ) -> Result<(), Error> {
        if size > self.answer_bytes {
            return self.refuse_too_large((query, caller));
        }
        let answer = &Scored { record: answer, is_estimated: self.is_estimated };
        let Some(caller) = caller else { return self.output.answer(query, time, is_standing, answer) };
        let mut bytes = Vec::with_capacity(size);
        json::write(&mut bytes, answer);
        self.replies.send(caller, Reply::Answer(bytes));
        Ok(())
    }

    /// Sends an error in place of an answer that the memory budget has no room for.
    pub(super) fn refuse_too_large(&mut self, (query, caller): (&str, Option<Caller>)) -> Result<(), Error> {
        self.count_too_large(query);
        self.fail((query, caller), ANSWER_TOO_LARGE.into())
    }

    /// Counts such an answer, and warns of the first.
    pub(super) fn count_too_large(&mut self, query: &str) {
        self.too_large += 1;
        if self.too_large == 1 {
            tracing::warn!(
                "{} is not answered: {ANSWER_TOO_LARGE}. Such queries are counted",
                quoted(&scope::joined(query))
            );
        }
    }

    /// Sends an error in place of the answer to the query with this id.
    pub(super) fn fail(
        &mut self,
        (query, caller): (&str, Option<Caller>),
        cause: String,
    ) -> Result<(), Error> {
        let Some(caller) = caller else { return self.output.fail_query(query, &cause) };
        self.replies.send(caller, Reply::Unanswerable(cause));
        Ok(())
    }
}
