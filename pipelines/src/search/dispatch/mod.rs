//! Cuts the stream into batches: full ones in a replay, and whatever there is when it stalls.

mod heartbeat;
mod saving;
mod serving;
mod standing;
mod standing_queries;

use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender};
use streamlsh_connectors::entry::Role;
use streamlsh_core::base::time::Time;
use streamlsh_core::item::{Item, OriginalItem, Subject};
use streamlsh_core::message::batch::{Batch, LogicalTime, Operation, StandingId};
use streamlsh_core::message::checkpoint::StandingQuery;
use streamlsh_core::record::{Action, Content, Id, Question};
use xxhash_rust::xxh3::xxh3_64;

use self::heartbeat::Heartbeat;
use self::serving::{SLICE, Writing};
use self::standing_queries::{Owner, StandingQueries};
use super::audit::Schedule;
use super::launch::{Launch, Launched};
use super::writer::{OutputKind, PendingBatch, PendingOutput, Recipient};
use super::{Searched, Task};
use crate::deadlines::{StreamPosition, Ticket};
use crate::intake::Intake;
use crate::intake::merger::{OrderedEntry, Stall};
use crate::intake::validator::{KafkaParts, ValidRecord, Validated};
use crate::{Control, DedupEmit, Error, Job, Top};

/// The load at which a batch is full: some hundreds of short records, which stay in a core's
/// cache from sketching to insertion.
const BATCH_LOAD: usize = 1 << 18;

/// The load of one match that a query may get, and the most matches that a query is charged for.
const MATCH_LOAD: usize = 64;
const MAX_CHARGED_MATCHES: usize = 1024;

/// A batch has one query with a deadline for each such stretch of it, so that none waits long for the others.
const TIME_PER_QUERY: Duration = Duration::from_millis(10);

/// One item of each stride, at a random place in it, so that no period of the stream is favoured.
fn is_sampled(position: u64, stride: u64) -> bool {
    position % stride == xxh3_64(&(position / stride).to_le_bytes()) % stride
}

pub(super) struct Dispatcher<'a, 'run> {
    job: &'a Job,
    control: &'a Control,
    intake: &'a mut Intake<'run>,
    /// Set if each item is owed a verdict.
    emit: Option<DedupEmit>,
    launch: Option<Launch<'a>>,
    launched: Option<Launched>,
    /// `None` if answers are measured anyway, or are exact.
    audits: Option<Schedule>,
    /// One item in this many is first asked as a query.
    stride: Option<u64>,
    /// That of all items.
    total_quality: f64,
    pending_batches: Sender<PendingBatch>,
    /// Disconnects when the writer ends.
    writer: Receiver<()>,
    /// Whether the writer has gone, or a stop has come before the state was whole again.
    is_cut_short: bool,
    batch: Batch,
    pending: PendingBatch,
    /// That of the last record in the batch.
    logical_time: LogicalTime,
    load: usize,
    /// The intake's count, as of the last record that is wholly in a batch.
    changes: u64,
    /// Queries at the clock's time, held back until the items that they are `like` have been found.
    /// The shards know their items by id, so this needs no second copy of them.
    deferred: Vec<(ValidRecord, Option<Receiver<Option<Item>>>)>,
    standing: StandingQueries,
    writing: Option<Writing>,
}

impl<'a, 'run> Dispatcher<'a, 'run> {
    pub(super) fn new(
        launch: Launch<'a>,
        intake: &'a mut Intake<'run>,
        audits: Schedule,
        pending_batches: Sender<PendingBatch>,
        writer: Receiver<()>,
    ) -> Self {
        Self {
            job: launch.job,
            control: launch.control,
            emit: if let Task::Dedup(dedup) = launch.task { Some(dedup.emit) } else { None },
            audits: (!matches!(launch.task, Task::Try(_))).then_some(audits),
            stride: if let Task::Try(trial) = launch.task { trial.stride } else { None },
            total_quality: 0.0,
            standing: StandingQueries::new(launch.job),
            launch: Some(launch),
            launched: None,
            pending_batches,
            writer,
            batch: Batch::after(intake.checkpoints.past.clock),
            intake,
            is_cut_short: false,
            pending: PendingBatch::default(),
            logical_time: LogicalTime(0),
            load: 0,
            changes: 0,
            deferred: Vec::new(),
            writing: None,
        }
    }

    /// Takes records until there are no more, and returns what is not in the gate's report.
    pub(super) fn run(mut self) -> Result<Searched, Error> {
        let dispatched = self.restore().and_then(|()| self.take_all());
        self.flush();
        let saved = dispatched.and_then(|()| self.save_at_end());
        let Some(Launched { engine, plans, index, .. }) = self.launched else {
            return saved.map(|()| Searched::default());
        };
        // Workers that fail take a checkpoint under way with them, and they know why.
        let plan_stats = engine.finish().and_then(|plan_stats| saved.map(|()| plan_stats))?;
        let (clock, total_quality, weight_bytes) =
            (self.batch.clock(), self.total_quality, index.weights.bytes() as u64);
        Ok(Searched { plans, plan_stats, clock, total_quality, weight_bytes, ..Searched::default() })
    }

    fn take_all(&mut self) -> Result<(), Error> {
        let (mut heartbeat, mut in_a_row) = (Heartbeat::default(), 0);
        while !self.intake.validator.is_shut() && !self.is_cut_short {
            let clock = self.batch.clock().now();
            match self.intake.merger.next(None)? {
                Ok(queued) => {
                    self.take(queued)?;
                    self.flush_if_full();
                    (heartbeat, in_a_row) = (Heartbeat::default(), (in_a_row + 1) % SLICE);
                    if in_a_row == 0 {
                        self.attend()?;
                    }
                }
                Err(Stall::Ended) if self.intake.merger.calls.is_open && self.attend()? => {}
                Err(Stall::Ended) => break,
                Err(_) if self.attend()? => heartbeat.restart_if(self.batch.clock().now() > clock),
                Err(stall) => self.sit_out(stall, &mut heartbeat),
            }
            if self.intake.is_due()? {
                self.save();
            }
        }
        Ok(())
    }

    fn take(&mut self, queued: OrderedEntry) -> Result<(), Error> {
        self.replay(queued.turn.time)?;
        self.load += queued.entry.size();
        let ticket = queued.entry.ticket;
        match self.intake.validator.validate(queued) {
            Validated::Accepted(record) => self.add(record)?,
            Validated::Refused(refusal, query) => {
                self.resolve_deferred();
                self.owe(OutputKind::Refusal(refusal.into(), query), Recipient { ticket, caller: None });
            }
        }
        self.changes = self.intake.merger.changes();
        Ok(())
    }

    fn sit_out(&mut self, mut stall: Stall, heartbeat: &mut Heartbeat) {
        if stall == Stall::Idle
            && !self.standing.is_empty()
            && let Some((time, next_beat)) = heartbeat.beat(self.job, self.batch.clock().now())
        {
            self.resolve_deferred();
            self.push(Id::default(), time, Operation::Pass);
            stall = Stall::Until(next_beat);
        }
        // A reader that is only a moment behind is no reason to send a small batch, unless an
        // answer may be waiting in it.
        if stall != Stall::Backlog || !self.pending.lines.is_empty() || !self.standing.is_empty() {
            self.flush();
        }
        self.intake.wait(stall);
    }

    fn add(&mut self, mut record: ValidRecord) -> Result<(), Error> {
        if record.role != Role::Queries {
            // It may revise every standing query, and a batch's revisions are all held at once.
            self.load += self.standing.len() / 2;
        }
        if record.role != Role::Queries || record.time > self.batch.clock().now() {
            self.resolve_deferred();
        }
        self.mind_deadline(&mut record);
        if let Action::Query { question, .. } = &record.action {
            self.charge(question.limits.top);
            if let Some(like) = question.like.clone() {
                let (reply, found) = crossbeam_channel::bounded(1);
                self.push(like, record.time, Operation::Lookup);
                self.owe(OutputKind::Lookup(reply), Recipient::default());
                self.deferred.push((record, Some(found)));
                return Ok(());
            }
        } else if let Some(content) = record.action.content().filter(|_| self.launched.is_none()) {
            self.start(content)?;
        } else if record.role == Role::Interests && self.launched.is_none() {
            self.intake.validator.report.unknown_interests += 1;
        }
        if let Action::Insert { content, quality, .. } = &record.action {
            self.total_quality += f64::from(*quality);
            let report = &mut self.intake.validator.report;
            if self.stride.is_some_and(|stride| is_sampled(report.items - 1, stride)) {
                report.queries += 1;
                self.ask_as_item(&record.id, record.time, content);
            }
        }
        if self.deferred.is_empty() {
            self.apply(record, None);
        } else {
            self.deferred.push((record, None));
        }
        Ok(())
    }

    /// A live query has had a ticket since it arrived. That of a replayed one goes with its batch.
    fn mind_deadline(&mut self, record: &mut ValidRecord) {
        let Some(allowed) = Ticket::allowed_by(&record.action) else { return };
        self.load += (BATCH_LOAD as f64 * TIME_PER_QUERY.div_duration_f64(allowed).min(1.0)) as usize;
        if record.ticket.is_none()
            && let Some(mut ticket) = self.intake.merger.issue_ticket(&record.id, record.time, &record.action)
        {
            (record.ticket, ticket.changes) = (Some(ticket.number), Some(self.changes));
            self.pending.tickets.push(ticket);
        }
    }

    fn apply(
        &mut self,
        ValidRecord { role, source, id, time, action, text, ticket, caller, mut message }: ValidRecord,
        liked: Option<Item>,
    ) {
        match action {
            Action::Insert { content, quality, meta } => {
                let verdict = self.emit.map(|emit| OutputKind::Verdict {
                    id: id.clone(),
                    time,
                    text: if emit == DedupEmit::All { String::new() } else { text },
                    heading: source
                        .filter(|_| emit != DedupEmit::All)
                        .and_then(|source| self.intake.merger.heading(source)),
                    envelope: message.and_then(|message| message.envelope),
                });
                if self.emit.is_some() {
                    let limits = self.job.read.limits;
                    self.audit(&id, time, &content, || Question::of_item(limits));
                }
                self.push(id, time, Operation::Insert { content, quality, meta, popularity: None });
                if let Some(verdict) = verdict {
                    self.charge(self.job.read.limits.top);
                    self.owe(verdict, Recipient::default());
                }
            }
            Action::Interest { content, quality, meta } => {
                let original = content
                    .map(|content| OriginalItem { content: Subject::Content(content), meta, time }.into());
                self.push(id, time, Operation::Interest { original, quality });
            }
            // No source of this pipeline has them.
            Action::Tokens(_) => {}
            Action::Delete => {
                for id in KafkaParts::deleted_ids(&mut message, &id) {
                    if role == Role::Queries {
                        self.remove_standing(&Owner::Sources(id), time);
                    } else {
                        self.push(id, time, Operation::Delete);
                    }
                }
                if let Some(envelope) = message.and_then(|message| message.envelope) {
                    self.owe(OutputKind::Delete(id, time, envelope), Recipient::default());
                }
            }
            Action::Query { content, question, standing } => {
                if let Some(content) = content.as_ref().filter(|_| !standing && ticket.is_none()) {
                    self.audit(&id, time, content, || Question::clone(&question));
                }
                let line = match content.map(Subject::Content).or(liked.map(Subject::Item)) {
                    None => OutputKind::Error { query: id, cause: question.unknown_like() },
                    Some(sought) if standing => self
                        .add_standing(StandingQuery { id, time, sought, question: question.into() }, caller),
                    Some(sought) => self.ask(id, time, sought, question.into(), None),
                };
                self.owe(line, Recipient { ticket, caller });
            }
        }
    }

    fn ask(
        &mut self,
        id: Id,
        time: Time,
        sought: Subject,
        question: Arc<Question>,
        standing_id: Option<StandingId>,
    ) -> OutputKind {
        self.push(id.clone(), time, Operation::Search { sought, question, answer: true, standing_id });
        OutputKind::Answer { query: id, time, standing_id }
    }

    fn ask_as_item(&mut self, id: &Id, time: Time, content: &Content) {
        let question = Question { like: Some(id.clone()), ..Question::of_item(self.job.read.limits) };
        self.charge(question.limits.top);
        let line = self.ask(id.clone(), time, Subject::Content(content.clone()), question.into(), None);
        self.owe(line, Recipient::default());
    }

    /// Has the search that follows answered exactly too, if it is time for that.
    fn audit(&mut self, id: &Id, time: Time, content: &Content, question: impl FnOnce() -> Question) {
        if self.launched.is_some() && self.audits.as_mut().is_some_and(Schedule::take_turn) {
            self.push(id.clone(), time, Operation::Audit(content.clone(), question().into()));
            self.owe(OutputKind::Audit, Recipient::default());
        }
    }

    fn start(&mut self, first_item: &Content) -> Result<(), Error> {
        let Some(launch) = self.launch.take() else { return Ok(()) };
        // Queries so far have empty answers, and no number in the first batch.
        self.send();
        self.adopt(launch.start(first_item)?);
        self.resend_standing();
        Ok(())
    }

    fn adopt(&mut self, launched: Launched) {
        self.audits.take_if(|_| launched.plans[0].is_exact());
        self.launched = Some(launched);
    }

    fn resolve_deferred(&mut self) {
        if self.deferred.is_empty() {
            return;
        }
        self.send();
        for (record, lookup) in std::mem::take(&mut self.deferred) {
            // With no writer there is no reply, and nobody to tell.
            let liked = lookup.and_then(|found| self.intake.merger.receive(&found, &self.writer)?);
            self.apply(record, liked);
        }
    }

    fn push(&mut self, id: Id, time: Time, operation: Operation) {
        self.logical_time = self.batch.push(id, time, operation);
    }

    fn owe(&mut self, line: OutputKind, recipient: Recipient) {
        self.pending.lines.push(PendingOutput { logical_time: self.logical_time, line, recipient });
    }

    fn charge(&mut self, top: Top) {
        self.load += MATCH_LOAD * top.get().min(MAX_CHARGED_MATCHES);
    }

    fn is_full(&self) -> bool {
        self.load >= BATCH_LOAD
    }

    fn flush_if_full(&mut self) {
        if self.is_full() {
            self.flush();
        }
    }

    fn flush(&mut self) {
        self.intake.publish();
        self.resolve_deferred();
        self.send();
    }

    /// Sends what has gathered, once there is room for it.
    fn send(&mut self) {
        (self.load, self.logical_time) = (0, LogicalTime(0));
        let position = StreamPosition { clock: self.batch.clock(), changes: self.changes };
        let batch = self.launched.as_ref().zip(self.batch.take());
        if batch.is_some() || !self.pending.lines.is_empty() || self.pending.checkpoint.is_some() {
            let pending = PendingBatch {
                submitted: batch.is_some(),
                position,
                dispatched: Some(Instant::now()),
                ..std::mem::take(&mut self.pending)
            };
            self.is_cut_short |= !self.intake.merger.send(&self.pending_batches, pending);
        }
        if let Some((launched, batch)) = batch {
            launched.engine.submit(vec![batch]);
        }
    }
}
