//! Pairs the dataflow's answers with their queries and writes them, in stream order.

use std::collections::HashMap;
use std::iter::Peekable;
use std::time::Duration;
use std::vec;

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use streamlsh_connectors::Error;
use streamlsh_connectors::json::{self, Refusal};
use streamlsh_core::batch::{Moment, Watch};
use streamlsh_core::item::Item;
use streamlsh_core::rank::Match;
use streamlsh_core::record::Id;
use streamlsh_core::time::Time;
use streamlsh_operators::Revision;

use crate::Emit;
use crate::engine::Answers;
use crate::output::Output;

/// How soon a delivery that fails in a quiet spell is noticed.
const QUIET_CHECK: Duration = Duration::from_millis(500);

/// Something that is owed for a record. The first three kinds each take one of the batch's lists.
pub(crate) enum Line {
    Answer {
        query: Id,
        time: Time,
        watch: Option<Watch>,
    },
    /// With the item as it was written, if that is what is emitted.
    Verdict {
        id: Id,
        time: Time,
        text: String,
    },
    /// The dispatcher waits for this item.
    Lookup(Sender<Option<Item>>),
    Unwatch(Watch),
    Error {
        query: Id,
        cause: String,
    },
    Refusal(Box<Refusal>, Option<Id>),
}

/// The output owed for one batch. It goes straight to the writer, past the dataflow.
pub(crate) struct Manifest {
    pub(crate) lines: Vec<(Moment, Line)>,
    /// False if the batch was not submitted, there being no index yet or no record for it.
    pub(crate) submitted: bool,
}

pub(crate) struct Writer<F> {
    output: Output,
    emit: Emit,
    /// Sees every query's matches under each plan. The first plan's are written.
    observe: F,
    standing: HashMap<Watch, Id>,
    pub(crate) revisions: u64,
    pub(crate) duplicates: u64,
}

impl<F: FnMut(&[Vec<Match>])> Writer<F> {
    pub(crate) fn new(output: Output, emit: Emit, observe: F) -> Self {
        Self { output, emit, observe, standing: HashMap::new(), revisions: 0, duplicates: 0 }
    }

    /// Writes each manifest once its answers have come, until there are no more.
    pub(crate) fn write_all(
        &mut self,
        manifests: Receiver<Manifest>,
        answers: Receiver<Answers>,
    ) -> Result<(), Error> {
        let written = self.write_each(manifests, answers);
        // One sink's failure must not lose what the other has queued.
        written.and(self.output.finish())
    }

    fn write_each(&mut self, manifests: Receiver<Manifest>, answers: Receiver<Answers>) -> Result<(), Error> {
        loop {
            match manifests.recv_timeout(QUIET_CHECK) {
                Ok(Manifest { lines, submitted: false }) => self.write(lines, Answers::default())?,
                Ok(Manifest { lines, submitted: true }) => match answers.recv() {
                    Ok(answers) => self.write(lines, answers)?,
                    // The workers have failed, and the engine reports why.
                    Err(_) => return Ok(()),
                },
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return Ok(()),
            }
            self.output.flush()?;
        }
    }

    fn write(
        &mut self,
        lines: Vec<(Moment, Line)>,
        Answers { mut lists, revisions }: Answers,
    ) -> Result<(), Error> {
        lists.iter_mut().for_each(|lists| lists.sort_unstable_by_key(|list| std::cmp::Reverse(list.query)));
        let (mut revisions, mut by_plan, mut number) = (revisions.into_iter().peekable(), Vec::new(), 0);
        for (moment, line) in lines {
            // A standing query's own moments bring its first list and its last retraction. Neither
            // is a revision, so it is known only between them.
            if let Line::Unwatch(_) = line {
                self.revise(&mut revisions, |at| at < moment)?;
            } else {
                self.revise(&mut revisions, |at| at <= moment)?;
            }
            let mut item = None;
            if matches!(line, Line::Answer { .. } | Line::Verdict { .. } | Line::Lookup(_)) {
                by_plan.clear();
                for list in lists.iter_mut().map(|lists| lists.pop_if(|list| list.query == number)) {
                    let (matches, found) = list.map(|list| (list.matches, list.item)).unwrap_or_default();
                    by_plan.push(matches);
                    item = item.or(found);
                }
                number += 1;
            }
            let matches = by_plan.first().map_or(&[][..], Vec::as_slice);
            match line {
                Line::Answer { query, time, watch } => {
                    (self.observe)(&by_plan);
                    self.output
                        .answer(&query, |out| json::write_answer(out, &query, time.real(), matches))?;
                    self.standing.extend(watch.map(|watch| (watch, query)));
                }
                Line::Verdict { id, time, text } => self.write_verdict(&id, time, &text, matches)?,
                Line::Lookup(reply) => _ = reply.send(item),
                Line::Unwatch(watch) => _ = self.standing.remove(&watch),
                Line::Error { query, cause } => self.output.fail_query(&query, &cause)?,
                Line::Refusal(refusal, query) => self.output.refuse(*refusal, query.as_deref())?,
            }
        }
        self.revise(&mut revisions, |_| true)
    }

    fn revise(
        &mut self,
        revisions: &mut Peekable<vec::IntoIter<Revision>>,
        is_due: impl Fn(Moment) -> bool,
    ) -> Result<(), Error> {
        while let Some(Revision { moment, watch, matches }) = revisions.next_if(|next| is_due(next.moment)) {
            if let Some(query) = self.standing.get(&watch) {
                self.revisions += 1;
                self.output.answer(query, |out| {
                    json::write_answer(out, query, moment.time().real(), &matches[..])
                })?;
            }
        }
        Ok(())
    }

    fn write_verdict(&mut self, id: &str, time: Time, text: &str, matches: &[Match]) -> Result<(), Error> {
        self.duplicates += u64::from(!matches.is_empty());
        match (self.emit, matches.is_empty()) {
            (Emit::All, _) => {
                self.output.answer(id, |out| json::write_verdict(out, id, time.real(), matches))
            }
            (Emit::Unique, true) | (Emit::Duplicates, false) => {
                self.output.answer(id, |out| std::io::Write::write_all(out, text.as_bytes()))
            }
            _ => Ok(()),
        }
    }
}
