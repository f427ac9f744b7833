//! Pairs the dataflow's answers with their queries and writes them, in stream order.

use std::collections::{BTreeMap, HashMap};
use std::iter::Peekable;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::vec;

use crossbeam_channel::{Receiver, Sender, select_biased};
use streamlsh_connectors::Error;
use streamlsh_connectors::call::{Caller, Reply};
use streamlsh_connectors::feed::LaneId;
use streamlsh_connectors::message::Envelope;
use streamlsh_connectors::output::json::{self, Refusal};
use streamlsh_core::base::time::Time;
use streamlsh_core::index::rank::Match;
use streamlsh_core::item::Item;
use streamlsh_core::message::batch::{Moment, Watch};
use streamlsh_core::record::Id;
use streamlsh_operators::Revision;

use super::audit::Estimate;
use super::dataflow::Answers;
use super::destinations::{AnswerKind, Outlets};
use crate::deadlines::{Deadlines, Hurried, Notice, Position, Ticket, TicketNumber};
use crate::output::QUIET_CHECK;
use crate::state::{Cut, Milestone, Progress};
use crate::{Control, DedupEmit};

/// Something that is owed for a record. The first five kinds each take one of the batch's lists.
pub(super) enum Line {
    Answer {
        query: Id,
        time: Time,
        watch: Option<Watch>,
    },
    /// With the item as it was written and the header above it, if that is what is emitted.
    Verdict {
        id: Id,
        time: Time,
        text: String,
        heading: Option<Arc<str>>,
        envelope: Option<Box<Envelope>>,
    },
    /// The ideal answer to the query or item that follows.
    Audit,
    /// The dispatcher waits for this item.
    Lookup(Sender<Option<Item>>),
    /// The dispatcher waits for an item's matches, to know whether to index it.
    Screening(Sender<Vec<Match>>),
    /// A standing query of an earlier run, whose answer has been written.
    Rewatch(Watch, Id),
    Unwatch(Watch),
    /// A delete that is passed on from topic to topic, with its id and time.
    Delete(Id, Time, Box<Envelope>),
    Error {
        query: Id,
        cause: String,
    },
    Refusal(Box<Refusal>, Option<Id>),
    /// The last word to a caller.
    Done,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Asker {
    /// Set if a deadline may have brought the query another answer first.
    pub(super) ticket: Option<TicketNumber>,
    pub(super) caller: Option<Caller>,
}

pub(super) struct Owed {
    pub(super) moment: Moment,
    pub(super) line: Line,
    pub(super) asker: Asker,
}

/// The output owed for one batch. It goes straight to the writer, past the dataflow.
#[derive(Default)]
pub(super) struct Manifest {
    pub(super) lines: Vec<Owed>,
    /// Of replayed queries. Their clocks start once the batches before this one are done.
    pub(super) tickets: Vec<Ticket>,
    /// False if the batch was not submitted, there being no index yet or no record for it.
    pub(super) submitted: bool,
    pub(super) position: Position,
    pub(super) dispatched: Option<Instant>,
    /// A checkpoint of all up to the end of the batch.
    pub(super) cut: Option<Cut>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Counts {
    pub(super) revisions: u64,
    pub(super) duplicates: u64,
    pub(super) partial: u64,
}

pub(super) struct Writer<F> {
    outlets: Outlets,
    control: Control,
    emit: DedupEmit,
    /// Sees every query's matches under each plan. The first plan's are written.
    observe: F,
    standing: HashMap<Watch, (Id, Option<Caller>)>,
    notices: Receiver<Notice>,
    deadlines: Deadlines,
    /// For replayed queries that are yet to be observed: the matches that were written ahead of their turn.
    overtakers: HashMap<TicketNumber, Vec<Match>>,
    /// The live queries that were answered ahead of their turn.
    answered_early: BTreeMap<LaneId, Progress>,
    pub(super) estimate: Estimate,
    pub(super) counts: Counts,
}

impl<F: FnMut(Time, &[Vec<Match>])> Writer<F> {
    pub(super) fn new(
        outlets: Outlets,
        emit: DedupEmit,
        notices: Receiver<Notice>,
        estimate: Estimate,
        control: &Control,
        observe: F,
    ) -> Self {
        Self {
            outlets,
            control: control.clone(),
            emit,
            observe,
            standing: HashMap::new(),
            notices,
            estimate,
            deadlines: Deadlines::default(),
            overtakers: HashMap::new(),
            answered_early: BTreeMap::new(),
            counts: Counts::default(),
        }
    }

    /// Writes each manifest once its answers have come, until there are no more.
    pub(super) fn write_all(
        &mut self,
        manifests: Receiver<Manifest>,
        answers: Receiver<Answers>,
    ) -> Result<(), Error> {
        let written = self.write_each(manifests, answers).and_then(|()| self.write_hurried());
        // Or the intake could wait for room to tell of more queries.
        self.notices = crossbeam_channel::never();
        // One sink's failure must not lose what the other has queued.
        written.and(self.outlets.output.finish())
    }

    fn write_each(&mut self, manifests: Receiver<Manifest>, answers: Receiver<Answers>) -> Result<(), Error> {
        while let Some(Manifest { lines, tickets, submitted, position, dispatched, cut }) =
            self.receive(&manifests)?
        {
            let now = Instant::now();
            self.deadlines.await_batch(now);
            for ticket in tickets {
                self.overtakers.insert(ticket.number, Vec::new());
                self.deadlines.admit(ticket, now);
            }
            let answers = if submitted { self.receive(&answers)? } else { Some(Answers::default()) };
            // If the workers have failed, the engine reports why.
            let Some(answers) = answers else { break };
            self.deadlines.finish_batch(position);
            self.write(lines, answers)?;
            self.control.time_batch(dispatched);
            cut.map_or(Ok(()), |cut| self.seal(cut))?;
        }
        Ok(())
    }

    fn seal(&mut self, mut cut: Cut) -> Result<(), Error> {
        for (lane, answered) in &mut self.answered_early {
            cut.header.sources[lane.source].lanes.entry(lane.partition).or_default().take_in(answered);
        }
        self.outlets.output.seal(cut)
    }

    /// Waits for the next message, if there is one to come, and meanwhile keeps the deadlines.
    fn receive<T>(&mut self, channel: &Receiver<T>) -> Result<Option<T>, Error> {
        loop {
            self.write_hurried()?;
            self.outlets.output.flush()?;
            self.publish();
            let alarm = self.deadlines.next_alarm().map_or(QUIET_CHECK, |alarm| alarm - Instant::now());
            let replies = self.deadlines.replies();
            let message = select_biased! {
                recv(channel) -> message => Some(message.ok()),
                recv(replies) -> reply => {
                    match reply {
                        Ok(reply) => self.deadlines.take_reply(reply, Instant::now()),
                        Err(_) => self.deadlines.dismiss_courier(),
                    }
                    None
                }
                recv(self.notices) -> notice => {
                    match notice {
                        Ok(notice) => self.deadlines.hear(notice),
                        Err(_) => self.notices = crossbeam_channel::never(),
                    }
                    None
                }
                default(alarm.min(QUIET_CHECK)) => None,
            };
            // A query's ticket is sent before its manifest, and must be known first.
            self.notices.try_iter().take(self.notices.len()).for_each(|notice| self.deadlines.hear(notice));
            if let Some(message) = message {
                return Ok(message);
            }
        }
    }

    pub(super) fn differing_answers(&self) -> u64 {
        self.outlets.output.differing_answers()
    }

    fn publish(&self) {
        self.control.show(|status| {
            Counts { revisions: status.revisions, duplicates: status.duplicates, partial: status.partial } =
                self.counts;
            status.differing_answers = self.differing_answers();
            status.estimated_recall = self.estimate.result().0;
        });
    }

    fn write_hurried(&mut self) -> Result<(), Error> {
        for Hurried { ticket, origin, caller, query, time, outcome } in self.deadlines.advance(Instant::now())
        {
            if let Some((lane, position)) = origin {
                self.answered_early.entry(lane).or_default().add(position - 1, Milestone::at(position));
            }
            match outcome {
                Ok((matches, shortfall)) => {
                    self.counts.partial += u64::from(shortfall.is_some());
                    self.outlets.answer(
                        (&query, caller),
                        time,
                        &matches,
                        shortfall.map_or(AnswerKind::Whole, AnswerKind::Partial),
                    )?;
                    self.overtakers.entry(ticket).and_modify(|written| *written = matches);
                }
                Err(cause) => self.outlets.fail((&query, caller), cause)?,
            }
        }
        Ok(())
    }

    fn write(&mut self, lines: Vec<Owed>, Answers { mut lists, revisions }: Answers) -> Result<(), Error> {
        lists.iter_mut().for_each(|lists| lists.sort_unstable_by_key(|list| std::cmp::Reverse(list.query)));
        let (mut revisions, mut by_plan, mut number) = (revisions.into_iter().peekable(), Vec::new(), 0);
        for Owed { moment, line, asker: Asker { ticket, caller } } in lines {
            // A standing query's own moments bring its first list and its last retraction. Neither
            // is a revision, so it is known only between them.
            if let Line::Unwatch(_) = line {
                self.revise(&mut revisions, |at| at < moment)?;
            } else {
                self.revise(&mut revisions, |at| at <= moment)?;
            }
            let (mut item, mut effort) = (None, Duration::ZERO);
            if matches!(
                line,
                Line::Answer { .. }
                    | Line::Verdict { .. }
                    | Line::Audit
                    | Line::Lookup(_)
                    | Line::Screening(_)
            ) {
                by_plan.clear();
                for list in lists.iter_mut().map(|lists| lists.pop_if(|list| list.query == number)) {
                    let (matches, found, time) =
                        list.map(|list| (list.matches, list.item, list.effort)).unwrap_or_default();
                    by_plan.push(matches);
                    (item, effort) = (item.or(found), effort + time);
                }
                number += 1;
            }
            let matches = by_plan.first().map_or(&[][..], Vec::as_slice);
            if matches!(line, Line::Answer { .. } | Line::Verdict { .. }) {
                self.estimate.observe(matches);
            }
            let is_overtaken = ticket.is_some_and(|ticket| !self.deadlines.claim(ticket));
            let overtaker = ticket.and_then(|ticket| self.overtakers.remove(&ticket));
            match line {
                Line::Answer { time, .. } if is_overtaken => {
                    by_plan.iter_mut().zip(overtaker).for_each(|(own, written)| *own = written);
                    (self.observe)(time, &by_plan);
                }
                Line::Error { .. } if is_overtaken => {}
                Line::Answer { query, time, watch } => {
                    (self.observe)(time, &by_plan);
                    let kind = if watch.is_some() { AnswerKind::Standing } else { AnswerKind::Whole };
                    self.outlets.answer((&query, caller), time, matches, kind)?;
                    self.standing.extend(watch.map(|watch| (watch, (query, caller))));
                }
                Line::Verdict { id, time, text, heading, envelope } => {
                    self.outlets.output.head(heading)?;
                    self.write_verdict(&id, time, (&text, envelope), matches)?;
                }
                Line::Delete(id, time, envelope) => {
                    self.outlets.output.pass_on(&id, time, "", Some(*envelope))?
                }
                Line::Audit => self.estimate.expect(matches.to_vec(), effort),
                Line::Lookup(reply) => _ = reply.send(item),
                Line::Screening(reply) => {
                    self.counts.duplicates += u64::from(!matches.is_empty());
                    let _ = reply.send(matches.to_vec());
                }
                Line::Rewatch(watch, query) => _ = self.standing.insert(watch, (query, caller)),
                Line::Unwatch(watch) => _ = self.standing.remove(&watch),
                Line::Error { query, cause } => self.outlets.fail((&query, caller), cause)?,
                Line::Done => {
                    caller.into_iter().for_each(|caller| self.outlets.replies.send(caller, Reply::Done))
                }
                Line::Refusal(refusal, query) => {
                    if let Some(caller) = caller.filter(|_| !is_overtaken) {
                        self.outlets.replies.send(caller, Reply::Refused(refusal.reason.clone()));
                    }
                    self.outlets.output.refuse(*refusal, query.as_deref().filter(|_| !is_overtaken))?
                }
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
            if let Some((query, caller)) = self.standing.get(&watch) {
                self.counts.revisions += 1;
                self.outlets.answer((query, *caller), moment.time(), &matches[..], AnswerKind::Standing)?;
            }
        }
        Ok(())
    }

    fn write_verdict(
        &mut self,
        id: &str,
        time: Time,
        (text, envelope): (&str, Option<Box<Envelope>>),
        matches: &[Match],
    ) -> Result<(), Error> {
        self.counts.duplicates += u64::from(!matches.is_empty());
        match (self.emit, matches.is_empty()) {
            (DedupEmit::All, _) => self
                .outlets
                .output
                .answer(id, time, false, |out| json::write_verdict(out, id, time.real(), matches)),
            (DedupEmit::Unique, true) | (DedupEmit::Duplicates, false) => {
                self.outlets.output.pass_on(id, time, text, envelope.map(|envelope| *envelope))
            }
            _ => Ok(()),
        }
    }
}
