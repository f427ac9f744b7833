//! Where a query's answer goes: to its caller if it has one, and otherwise to the output.

use std::borrow::Borrow;

use streamlsh_connectors::Error;
use streamlsh_connectors::call::{Caller, Reply};
use streamlsh_connectors::output::json::{self, Shortfall};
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
        let format = |out: &mut Vec<u8>| json::write_answer(out, query, time.real(), matches, shortfall);
        let Some(caller) = caller else {
            return self.output.answer(query, time, matches!(kind, AnswerKind::Standing), format);
        };
        let mut answer = Vec::new();
        format(&mut answer).map_err(|error| Error::at("formatting output", error))?;
        self.replies.send(caller, Reply::Answer(answer));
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
