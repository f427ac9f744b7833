//! Adds each kind of valid record that has come whole to the batch, with the output that it is due.

use std::sync::Arc;
use std::time::Duration;

use streamlsh_connectors::record::entry::Role;
use streamlsh_connectors::record::envelope::Envelope;
use streamlsh_connectors::sink::OriginalParts;
use streamlsh_core::base::time::Time;
use streamlsh_core::item::{Item, Subject};
use streamlsh_core::message::batch::{Operation, StandingId};
use streamlsh_core::message::checkpoint::StandingQuery;
use streamlsh_core::message::parcel::IdRank;
use streamlsh_core::record::{Action, Content, Id, Limits, Question};
use xxhash_rust::xxh3::xxh3_64;

use super::SearchPipeline;
use super::standing_queries::Owner;
use crate::Error;
use crate::deadlines::{Ticket, TicketNumber};
use crate::dispatch::batch::answer_load;
use crate::intake::validator::{KafkaParts, Rejection, ValidRecord};
use crate::search::answers::{DueAnswer, OriginalRecord};
use crate::search::parcel::operation_of;
use crate::search::revisions::Subscription;
use crate::search::writer::{OutputKind, Recipient};

/// A batch takes one query with a deadline for each stretch of this length in that deadline. So no such query
/// waits long for the others in its batch.
const TIME_PER_QUERY: Duration = Duration::from_millis(10);

/// Picks one item of each `stride`, at a random place in it, so that no period of the stream is favoured.
fn is_sampled(position: u64, stride: u64) -> bool {
    position % stride == xxh3_64(&(position / stride).to_le_bytes()) % stride
}

fn parts_of(source: Option<usize>, place: u64, envelope: Option<Box<Envelope>>) -> OriginalParts {
    OriginalParts { source: source.unwrap_or_default() as u32, place, envelope }
}

impl SearchPipeline<'_, '_> {
    /// Adds `record` to the batch, or defers it. The first record with an item's content starts the workers.
    pub(super) fn add_record(&mut self, mut record: ValidRecord) -> Result<(), Error> {
        if record.role != Role::Queries {
            self.begin_change();
        } else if record.time > self.batch.clock().now() && !record.action.is_passive() {
            self.resolve_deferred();
        }
        self.track_deadline(&mut record);
        if let Action::Query { question, .. } = &record.action {
            if let like @ Some(_) = question.like.clone() {
                self.defer(record, like);
                return Ok(());
            }
        } else if self.launched.is_none() {
            if let Some(content) = record.action.content() {
                self.start_workers(content)?;
            } else if record.role == Role::Interests {
                self.dispatcher.intake.validator.report.unknown_interests += 1;
            }
        }
        if let Action::Interest { .. } = record.action {
            self.begin_interest()?;
        }
        if let Action::Insert { meta, .. } | Action::Interest { content: Some(_), meta, .. } = &record.action
        {
            self.answers.note_item(record.id.len(), meta.as_deref().map_or(0, str::len));
        }
        if let Action::Insert { content, quality, .. } = &record.action {
            self.total_quality += f64::from(*quality);
            let report = &mut self.dispatcher.intake.validator.report;
            if self.stride.is_some_and(|stride| is_sampled(report.items - 1, stride)) {
                report.queries += 1;
                self.ask_sampled_item(&record.id, record.time, content);
            }
        }
        if self.deferred.is_empty() {
            self.push_record(record, None);
        } else {
            self.defer(record, None);
        }
        Ok(())
    }

    /// Prepares the batch for an item, a delete or an interest.
    #[inline]
    pub(super) fn begin_change(&mut self) {
        // A change may revise every standing query, and the revisions of a batch are all held at once.
        self.dispatcher.load += self.standing.len() / 4;
        self.resolve_deferred();
    }

    /// Tells the writer of the header of `source`, whose next record may be passed on, unless it has had that one.
    #[inline]
    pub(super) fn note_heading(&mut self, source: usize) {
        if self.job.emits_records && self.heading.as_ref().is_none_or(|&(last, _)| last != source) {
            let heading = self.dispatcher.intake.merger.heading(source);
            if self.heading.replace((source, heading.clone())).is_none_or(|(_, last)| last != heading) {
                self.expect(OutputKind::Heading(heading), Recipient::default());
            }
        }
    }

    /// Notes the outputs of a source's refused record, which has this `ticket` if it is a query with a
    /// deadline.
    pub(super) fn add_rejection(&mut self, rejection: Rejection, ticket: Option<TicketNumber>) {
        let Rejection { record, query, source, place, is_parsed, envelope } = rejection;
        self.resolve_deferred();
        if is_parsed && self.dedup.is_some_and(|dedup| dedup.pass_refused) {
            source.into_iter().for_each(|source| self.note_heading(source));
            // The record may have no id or time, so its place and the clock identify it.
            let (id, time) = (record.origin.to_string().into(), self.batch.clock().now());
            let original = OriginalRecord {
                id,
                time,
                text: record.text.clone(),
                parts: parts_of(source, place, envelope),
            };
            self.expect_of_worker(DueAnswer::PassOn(original));
        } else {
            self.dispatcher.intake.validator.report.unwritten += u64::from(self.job.emits_records);
        }
        self.expect(OutputKind::Refusal(record.into(), query), Recipient { ticket, caller: None });
    }

    /// Gives a replayed query with a deadline its ticket, which goes to the writer with the batch. A live
    /// query has had a ticket since it arrived.
    fn track_deadline(&mut self, record: &mut ValidRecord) {
        let Some(time_limit) = Ticket::time_limit_of(&record.action) else { return };
        self.dispatcher.load +=
            (self.batch_load as f64 * TIME_PER_QUERY.div_duration_f64(time_limit).min(1.0)) as usize;
        if record.ticket.is_none()
            && let Some(mut ticket) =
                self.dispatcher.intake.merger.issue_ticket(&record.id, record.time, &record.action)
        {
            record.ticket = Some(ticket.number);
            ticket.changes = Some(self.changes);
            self.tickets.push(ticket);
        }
    }

    /// Appends the operations of `record`. `liked` is the item that it is like, if it is such a query.
    pub(super) fn push_record(&mut self, record: ValidRecord, liked: Option<Item>) {
        let ValidRecord {
            role,
            source,
            place,
            id,
            time,
            action,
            text,
            ticket,
            caller,
            has_all_copies,
            message,
        } = record;
        match action {
            Action::Insert { ref content, .. } if self.dedup.is_some() => {
                let limits = self.verdict_limits;
                source.into_iter().for_each(|source| self.note_heading(source));
                self.audit_if_due(&id, time, content, &Question::of_item(limits));
                self.batch.push(id.clone(), time, operation_of(action, time, has_all_copies));
                self.count_answer(limits, false);
                let text = if self.job.emits_records { text } else { String::new() };
                let parts = parts_of(source, place, message.and_then(|message| message.envelope));
                self.expect_of_worker(DueAnswer::Verdict(OriginalRecord { id, time, text, parts }));
            }
            Action::Insert { .. } | Action::Interest { .. } => {
                self.batch.push(id, time, operation_of(action, time, has_all_copies))
            }
            Action::Delete => {
                for id in KafkaParts::deleted_ids(message.as_deref(), &id).iter().cloned() {
                    if role == Role::Queries {
                        let is_known = self.remove_standing(&Owner::Sources(id), time);
                        self.dispatcher.intake.validator.report.unknown_deletes += u64::from(!is_known);
                    } else {
                        self.item_deletes += 1;
                        self.batch.push(id, time, Operation::Delete);
                    }
                }
                if let Some(envelope) = message.and_then(|message| message.envelope) {
                    let original = OriginalRecord {
                        id,
                        time,
                        text: String::new(),
                        parts: parts_of(source, place, Some(envelope)),
                    };
                    self.expect_of_worker(DueAnswer::PassOn(original));
                } else {
                    self.dispatcher.intake.validator.report.unwritten += u64::from(self.job.emits_records);
                }
            }
            Action::Query { content, question, standing } => {
                if let Some(content) = &content
                    && !standing
                    && ticket.is_none()
                {
                    self.audit_if_due(&id, time, content, &question);
                }
                self.count_answer(question.limits, caller.is_some());
                let kind = match content.map(Subject::Content).or(liked.map(Subject::Item)) {
                    None => OutputKind::Error { query: id, cause: question.unknown_like() },
                    Some(sought) if standing => self
                        .add_standing(StandingQuery { id, time, sought, question: question.into() }, caller),
                    Some(sought) => self.push_search(id, time, sought, question.into(), None),
                };
                match (kind, ticket, caller) {
                    (OutputKind::Answer { query, time, subscription: None }, None, None)
                        if !self.is_trial =>
                    {
                        self.expect_of_worker(DueAnswer::Matches { query, time })
                    }
                    (kind, ..) => self.expect(kind, Recipient { ticket, caller }),
                }
            }
            // Only the sources of `follow` have tokens.
            Action::Tokens(_) => {}
        }
    }

    /// Appends a search, and returns the answer that the caller must then expect.
    pub(super) fn push_search(
        &mut self,
        id: Id,
        time: Time,
        sought: Subject,
        question: Arc<Question>,
        standing_id: Option<StandingId>,
    ) -> OutputKind {
        let subscription = standing_id
            .map(|standing_id| Subscription { standing_id, wants_changes: question.limits.changes });
        self.batch.push(id.clone(), time, Operation::Search { sought, question, answer: true, standing_id });
        OutputKind::Answer { query: id, time, subscription }
    }

    /// Asks an item as a query just before it is indexed, for `eval`. An earlier item with its id is no
    /// match.
    fn ask_sampled_item(&mut self, id: &Id, time: Time, content: &Content) {
        let limits = self.job.read.limits;
        let question = Question { limits, like: Some(id.clone()), is_current: true, ..Question::default() };
        self.count_answer(limits, false);
        let answer =
            self.push_search(id.clone(), time, Subject::Content(content.clone()), question.into(), None);
        self.expect(answer, Recipient::default());
    }

    /// Counts the answer to a query with these `limits` in the batch's load.
    #[inline]
    pub(super) fn count_answer(&mut self, limits: Limits, is_of_caller: bool) {
        self.dispatcher.load += answer_load(limits.top);
        self.answers.add_query(limits, is_of_caller);
        if !self.has_warned_of_radius
            && self.launched.as_ref().is_some_and(|launched| launched.plans[0].is_beyond_tables(limits))
        {
            self.has_warned_of_radius = true;
            tracing::warn!(
                "a query wants more distant matches than the --min-similarity that the index was made for. Such queries score every item, which is slow"
            );
        }
    }

    /// The weight of an audit, if one is due for the next query, which has these `limits` and an id of this `rank`.
    #[inline]
    pub(super) fn pick_audit(&mut self, rank: IdRank, limits: Limits) -> Option<f64> {
        let weight = self
            .audits
            .as_mut()
            .filter(|_| self.launched.is_some())?
            .pick(rank, self.batch.clock().items())?;
        self.answers.add_query(limits, false);
        Some(weight)
    }

    /// If an audit is due, has the shards answer exactly the search that is about to be added.
    fn audit_if_due(&mut self, id: &Id, time: Time, content: &Content, question: &Question) {
        if let Some(weight) = self.pick_audit(IdRank::of(id), question.limits) {
            self.batch.push(id.clone(), time, Operation::Audit(content.clone(), question.clone().into()));
            self.expect_of_worker(DueAnswer::Audit { weight });
        }
    }
}
