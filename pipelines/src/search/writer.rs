//! Pairs the dataflow's answers with their queries and writes them, in stream order.

use std::collections::{BTreeMap, HashMap};
use std::iter::Peekable;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::vec;

use crossbeam_channel::{Receiver, Sender, select_biased};
use streamlsh_connectors::Error;
use streamlsh_connectors::call::{Caller, Reply};
use streamlsh_connectors::feed::SplitId;
use streamlsh_connectors::message::Envelope;
use streamlsh_connectors::output::json::{self, RejectedRecord};
use streamlsh_core::base::time::Time;
use streamlsh_core::index::rank::Match;
use streamlsh_core::item::Item;
use streamlsh_core::message::batch::{LogicalTime, StandingId};
use streamlsh_core::record::Id;
use streamlsh_operators::Revision;

use super::audit::Estimate;
use super::dataflow::BatchResults;
use super::destinations::{AnswerKind, Destinations};
use crate::deadlines::{DeadlineEvent, Deadlines, EarlyAnswer, StreamPosition, Ticket, TicketNumber};
use crate::output::QUIET_CHECK;
use crate::state::{PendingCheckpoint, SplitProgress, WatermarkedOffset};
use crate::{Control, DedupEmit};

/// Something that is owed for a record. The first five kinds each take one of the batch's lists.
pub(super) enum OutputKind {
    Answer {
        query: Id,
        time: Time,
        standing_id: Option<StandingId>,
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
    ResumeStanding(StandingId, Id),
    RemoveStanding(StandingId),
    /// A delete that is passed on from topic to topic, with its id and time.
    Delete(Id, Time, Box<Envelope>),
    Error {
        query: Id,
        cause: String,
    },
    Refusal(Box<RejectedRecord>, Option<Id>),
    /// The last word to a caller.
    Done,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Recipient {
    /// Set if a deadline may have brought the query another answer first.
    pub(super) ticket: Option<TicketNumber>,
    pub(super) caller: Option<Caller>,
}

pub(super) struct PendingOutput {
    pub(super) logical_time: LogicalTime,
    pub(super) line: OutputKind,
    pub(super) recipient: Recipient,
}

/// The output owed for one batch. It goes straight to the writer, past the dataflow.
#[derive(Default)]
pub(super) struct PendingBatch {
    pub(super) lines: Vec<PendingOutput>,
    /// Of replayed queries. Their clocks start once the batches before this one are done.
    pub(super) tickets: Vec<Ticket>,
    /// False if the batch was not submitted, there being no index yet or no record for it.
    pub(super) submitted: bool,
    pub(super) position: StreamPosition,
    pub(super) dispatched: Option<Instant>,
    /// A checkpoint of all up to the end of the batch.
    pub(super) checkpoint: Option<PendingCheckpoint>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct WriterCounts {
    pub(super) revisions: u64,
    pub(super) duplicates: u64,
    pub(super) partial: u64,
}

pub(super) struct SearchWriter<F> {
    destinations: Destinations,
    control: Control,
    emit: DedupEmit,
    /// Sees every query's matches under each plan. The first plan's are written.
    observe: F,
    standing: HashMap<StandingId, (Id, Option<Caller>)>,
    notices: Receiver<DeadlineEvent>,
    deadlines: Deadlines,
    /// For replayed queries that are yet to be observed: the matches that were written ahead of their turn.
    overtakers: HashMap<TicketNumber, Vec<Match>>,
    /// The live queries that were answered ahead of their turn.
    answered_early: BTreeMap<SplitId, SplitProgress>,
    pub(super) estimate: Estimate,
    pub(super) counts: WriterCounts,
}

impl<F: FnMut(Time, &[Vec<Match>])> SearchWriter<F> {
    pub(super) fn new(
        destinations: Destinations,
        emit: DedupEmit,
        notices: Receiver<DeadlineEvent>,
        estimate: Estimate,
        control: &Control,
        observe: F,
    ) -> Self {
        Self {
            destinations,
            control: control.clone(),
            emit,
            observe,
            standing: HashMap::new(),
            notices,
            estimate,
            deadlines: Deadlines::default(),
            overtakers: HashMap::new(),
            answered_early: BTreeMap::new(),
            counts: WriterCounts::default(),
        }
    }

    /// Writes each manifest once its answers have come, until there are no more.
    pub(super) fn write_all(
        &mut self,
        pending_batches: Receiver<PendingBatch>,
        answers: Receiver<BatchResults>,
    ) -> Result<(), Error> {
        let written = self.write_each(pending_batches, answers).and_then(|()| self.write_early_answers());
        // Or the intake could wait for room to tell of more queries.
        self.notices = crossbeam_channel::never();
        // One sink's failure must not lose what the other has queued.
        written.and(self.destinations.output.finish())
    }

    fn write_each(
        &mut self,
        pending_batches: Receiver<PendingBatch>,
        answers: Receiver<BatchResults>,
    ) -> Result<(), Error> {
        while let Some(PendingBatch { lines, tickets, submitted, position, dispatched, checkpoint }) =
            self.receive(&pending_batches)?
        {
            let now = Instant::now();
            self.deadlines.await_batch(now);
            for ticket in tickets {
                self.overtakers.insert(ticket.number, Vec::new());
                self.deadlines.admit(ticket, now);
            }
            let answers = if submitted { self.receive(&answers)? } else { Some(BatchResults::default()) };
            // If the workers have failed, the engine reports why.
            let Some(answers) = answers else { break };
            self.deadlines.finish_batch(position);
            self.write(lines, answers)?;
            self.control.time_batch(dispatched);
            checkpoint.map_or(Ok(()), |checkpoint| self.seal(checkpoint))?;
        }
        Ok(())
    }

    fn seal(&mut self, mut checkpoint: PendingCheckpoint) -> Result<(), Error> {
        for (split, answered) in &mut self.answered_early {
            checkpoint.header.sources[split.source]
                .splits
                .entry(split.partition)
                .or_default()
                .take_in(answered);
        }
        self.destinations.output.seal(checkpoint)
    }

    /// Waits for the next message, if there is one to come, and meanwhile keeps the deadlines.
    fn receive<T>(&mut self, channel: &Receiver<T>) -> Result<Option<T>, Error> {
        loop {
            self.write_early_answers()?;
            self.destinations.output.flush()?;
            self.publish();
            let alarm = self.deadlines.next_alarm().map_or(QUIET_CHECK, |alarm| alarm - Instant::now());
            let replies = self.deadlines.replies();
            let message = select_biased! {
                recv(channel) -> message => Some(message.ok()),
                recv(replies) -> reply => {
                    match reply {
                        Ok(reply) => self.deadlines.take_reply(reply, Instant::now()),
                        Err(_) => self.deadlines.drop_client(),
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
        self.destinations.output.differing_answers()
    }

    fn publish(&self) {
        self.control.show(|status| {
            WriterCounts {
                revisions: status.revisions,
                duplicates: status.duplicates,
                partial: status.partial,
            } = self.counts;
            status.differing_answers = self.differing_answers();
            status.estimated_recall = self.estimate.result().0;
        });
    }

    fn write_early_answers(&mut self) -> Result<(), Error> {
        for EarlyAnswer { ticket, origin, caller, query, time, outcome } in
            self.deadlines.advance(Instant::now())
        {
            if let Some((split, position)) = origin {
                self.answered_early
                    .entry(split)
                    .or_default()
                    .add(position - 1, WatermarkedOffset::at(position));
            }
            match outcome {
                Ok((matches, shortfall)) => {
                    self.counts.partial += u64::from(shortfall.is_some());
                    self.destinations.answer(
                        (&query, caller),
                        time,
                        &matches,
                        shortfall.map_or(AnswerKind::Whole, AnswerKind::Partial),
                    )?;
                    self.overtakers.entry(ticket).and_modify(|written| *written = matches);
                }
                Err(cause) => self.destinations.fail((&query, caller), cause)?,
            }
        }
        Ok(())
    }

    fn write(
        &mut self,
        lines: Vec<PendingOutput>,
        BatchResults { mut lists, revisions }: BatchResults,
    ) -> Result<(), Error> {
        lists.iter_mut().for_each(|lists| lists.sort_unstable_by_key(|list| std::cmp::Reverse(list.query)));
        let (mut revisions, mut by_plan, mut number) = (revisions.into_iter().peekable(), Vec::new(), 0);
        for PendingOutput { logical_time, line, recipient: Recipient { ticket, caller } } in lines {
            // A standing query's own moments bring its first list and its last retraction. Neither
            // is a revision, so it is known only between them.
            if let OutputKind::RemoveStanding(_) = line {
                self.revise(&mut revisions, |at| at < logical_time)?;
            } else {
                self.revise(&mut revisions, |at| at <= logical_time)?;
            }
            let (mut item, mut effort) = (None, Duration::ZERO);
            if matches!(
                line,
                OutputKind::Answer { .. }
                    | OutputKind::Verdict { .. }
                    | OutputKind::Audit
                    | OutputKind::Lookup(_)
                    | OutputKind::Screening(_)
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
            if matches!(line, OutputKind::Answer { .. } | OutputKind::Verdict { .. }) {
                self.estimate.observe(matches);
            }
            let is_overtaken = ticket.is_some_and(|ticket| !self.deadlines.claim(ticket));
            let overtaker = ticket.and_then(|ticket| self.overtakers.remove(&ticket));
            match line {
                OutputKind::Answer { time, .. } if is_overtaken => {
                    by_plan.iter_mut().zip(overtaker).for_each(|(own, written)| *own = written);
                    (self.observe)(time, &by_plan);
                }
                OutputKind::Error { .. } if is_overtaken => {}
                OutputKind::Answer { query, time, standing_id } => {
                    (self.observe)(time, &by_plan);
                    let kind = if standing_id.is_some() { AnswerKind::Standing } else { AnswerKind::Whole };
                    self.destinations.answer((&query, caller), time, matches, kind)?;
                    self.standing.extend(standing_id.map(|standing_id| (standing_id, (query, caller))));
                }
                OutputKind::Verdict { id, time, text, heading, envelope } => {
                    self.destinations.output.head(heading)?;
                    self.write_verdict(&id, time, (&text, envelope), matches)?;
                }
                OutputKind::Delete(id, time, envelope) => {
                    self.destinations.output.pass_on(&id, time, "", Some(*envelope))?
                }
                OutputKind::Audit => self.estimate.expect(matches.to_vec(), effort),
                OutputKind::Lookup(reply) => _ = reply.send(item),
                OutputKind::Screening(reply) => {
                    self.counts.duplicates += u64::from(!matches.is_empty());
                    let _ = reply.send(matches.to_vec());
                }
                OutputKind::ResumeStanding(standing_id, query) => {
                    _ = self.standing.insert(standing_id, (query, caller))
                }
                OutputKind::RemoveStanding(standing_id) => _ = self.standing.remove(&standing_id),
                OutputKind::Error { query, cause } => self.destinations.fail((&query, caller), cause)?,
                OutputKind::Done => {
                    caller.into_iter().for_each(|caller| self.destinations.replies.send(caller, Reply::Done))
                }
                OutputKind::Refusal(refusal, query) => {
                    if let Some(caller) = caller.filter(|_| !is_overtaken) {
                        self.destinations.replies.send(caller, Reply::Refused(refusal.reason.clone()));
                    }
                    self.destinations.output.refuse(*refusal, query.as_deref().filter(|_| !is_overtaken))?
                }
            }
        }
        self.revise(&mut revisions, |_| true)
    }

    fn revise(
        &mut self,
        revisions: &mut Peekable<vec::IntoIter<Revision>>,
        is_due: impl Fn(LogicalTime) -> bool,
    ) -> Result<(), Error> {
        while let Some(Revision { logical_time, standing_id, matches }) =
            revisions.next_if(|next| is_due(next.logical_time))
        {
            if let Some((query, caller)) = self.standing.get(&standing_id) {
                self.counts.revisions += 1;
                self.destinations.answer(
                    (query, *caller),
                    logical_time.time(),
                    &matches[..],
                    AnswerKind::Standing,
                )?;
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
                .destinations
                .output
                .answer(id, time, false, |out| json::write_verdict(out, id, time.real(), matches)),
            (DedupEmit::Unique, true) | (DedupEmit::Duplicates, false) => {
                self.destinations.output.pass_on(id, time, text, envelope.map(|envelope| *envelope))
            }
            _ => Ok(()),
        }
    }
}
