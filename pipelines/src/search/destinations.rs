//! Where a query's answer goes: to its caller if it has one, and otherwise to the output.

use std::borrow::Borrow;

use streamlsh_connectors::Error;
use streamlsh_connectors::call::{Caller, Reply};
use streamlsh_connectors::output::json;
use streamlsh_connectors::output::record::{QueryAnswer, Shortfall};
use streamlsh_core::base::time::Time;
use streamlsh_core::index::rank::Match;

use crate::cluster::Replies;
use crate::output::Output;

#[derive(Clone, Copy)]
pub(super) enum AnswerKind {
    Whole,
    /// A deadline has cut it short.
    Partial(Shortfall),
    /// Of a standing query, whose next answer will replace it.
    Standing,
}

pub(super) struct Destinations {
    pub(super) output: Output,
    pub(super) replies: Replies,
}

impl Destinations {
    pub(super) fn answer(
        &mut self,
        (query, caller): (&str, Option<Caller>),
        time: Time,
        matches: &[impl Borrow<Match>],
        kind: AnswerKind,
    ) -> Result<(), Error> {
        let shortfall = if let AnswerKind::Partial(shortfall) = kind { Some(shortfall) } else { None };
        let answer = QueryAnswer { query, time: time.real(), shortfall, matches };
        let Some(caller) = caller else {
            return self.output.answer(query, time, matches!(kind, AnswerKind::Standing), &answer);
        };
        let mut bytes = Vec::new();
        json::write(&mut bytes, &answer);
        self.replies.send(caller, Reply::Answer(bytes));
        Ok(())
    }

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
