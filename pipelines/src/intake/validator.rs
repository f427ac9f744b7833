//! The last checks on a record, those that depend on the ones before it, and the counts.

use std::num::NonZeroU64;

use streamlsh_connectors::call::{self, Caller};
use streamlsh_connectors::entry::{Entry, Role};
use streamlsh_connectors::extra_memory::Reservation;
use streamlsh_connectors::message::Envelope;
use streamlsh_connectors::output::record::RejectedRecord;
use streamlsh_connectors::source::{Origin, Source};
use streamlsh_core::InvalidKind;
use streamlsh_core::base::time::{Span, Time};
use streamlsh_core::plan::ExpiryCause;
use streamlsh_core::record::{Action, Content, Id, Kind};

use super::merger::OrderedEntry;
use super::merger::heads::SortKey;
use super::merger::search_clock::MAX_LIVE_AGE;
use crate::deadlines::TicketNumber;
use crate::job::memory;
use crate::job::monitor::JobStatus;
use crate::state::{Answered, CheckpointHeader, KeyIds};
use crate::{Control, Error, Job, Report};

/// The log names this many refusals; `--rejects` gets them all.
const LOGGED_REFUSALS: u64 = 10;

/// A live topic has been misread once it has had this many refusals and nothing else. Fewer may be strays.
const MISREAD_TOPIC_REFUSALS: u64 = 10;

/// Stamps from different producers cross all the time. One from a topic is late only if it is this far behind.
const STAMP_TOLERANCE: Span = Span::seconds(1);

/// Only for the log: the output must not show that a run was resumed.
const SAVED_KIND: &str = "; the state fixes the kind and dimension of content";

/// An entry that has passed, with its id and time settled.
pub(crate) struct ValidRecord {
    pub(crate) role: Role,
    /// `None` if it came in a call.
    pub(crate) source: Option<usize>,
    pub(crate) id: Id,
    /// [`Time::START`] if the stream has had no time yet.
    pub(crate) time: Time,
    pub(crate) action: Action,
    /// As it was written.
    pub(crate) text: String,
    pub(crate) ticket: Option<TicketNumber>,
    /// Who gets its answers, if not the output.
    pub(crate) caller: Option<Caller>,
    /// What it has only if it came from a topic, and then seldom.
    pub(crate) message: Option<Box<KafkaParts>>,
}

/// The parts of a Kafka message that a [`ValidRecord`] has no other place for.
pub(crate) struct KafkaParts {
    /// Set if the run passes messages on.
    pub(crate) envelope: Option<Box<Envelope>>,
    /// For a tombstone, the ids that it deletes, if they are not just the record's own.
    pub(crate) deleted: Option<Vec<Id>>,
}

impl KafkaParts {
    /// The ids that a delete with this `id` and `message` acts on.
    pub(crate) fn deleted_ids(message: &mut Option<Box<Self>>, id: &Id) -> Vec<Id> {
        message.as_mut().and_then(|message| message.deleted.take()).unwrap_or_else(|| vec![id.clone()])
    }
}

pub(crate) enum Validated {
    Accepted(ValidRecord),
    /// With the id to send an error to, if it was a query that has one.
    Refused(RejectedRecord, Option<Id>),
}

struct SourceCounts {
    source: Source,
    /// Whether it ends, and can be read again.
    is_finite: bool,
    is_topic: bool,
    accepted: bool,
    refused: u64,
    first_refusal: Option<String>,
}

pub(crate) struct Validator {
    /// The run's kind of content, once an item has fixed it.
    pub(crate) kind: Option<Kind>,
    is_kind_saved: bool,
    pub(crate) report: Report,
    /// By cause.
    refusals: [u64; InvalidKind::ALL.len()],
    /// The items of all runs that callers have written without ids.
    pub(crate) unnamed: u64,
    sources: Vec<SourceCounts>,
    /// Whether any source of items is a topic.
    reads_topic: bool,
    strict: bool,
    /// Whether a leap of the clock would cost items, and that is yet to be said.
    warns_of_clock_jump: bool,
    /// The time of the latest record accepted.
    latest: Time,
    first_refusal: Option<String>,
    answered: Answered,
    keys: KeyIds,
    max_key_bytes: usize,
    /// The copies of `keys` that there may be: a checkpoint under way has one.
    key_copies: usize,
    key_memory: Reservation,
}

impl Validator {
    /// Takes over the parts of `past` that only the gate changes.
    pub(crate) fn new(job: &Job, past: &mut CheckpointHeader, control: &Control) -> Self {
        let (mut keys, key_copies) = (std::mem::take(&mut past.keys), 1 + usize::from(job.state.is_some()));
        let accepted = past.sources.iter().map(|source| source.has_accepted);
        let tally = |(source, accepted): (Source, _)| {
            let is_topic = source.endpoint.is_topic();
            let is_finite = if is_topic { job.read.until_end } else { !source.endpoint.is_pipe() };
            SourceCounts { source, is_finite, is_topic, accepted, refused: 0, first_refusal: None }
        };
        Self {
            kind: past.kind,
            is_kind_saved: past.kind.is_some(),
            report: Report::default(),
            refusals: [0; InvalidKind::ALL.len()],
            unnamed: past.unnamed,
            sources: job.sources().into_iter().zip(accepted).map(tally).collect(),
            reads_topic: job.items.iter().any(|source| source.is_topic()),
            strict: job.strict,
            warns_of_clock_jump: matches!(
                job.index.retention.cause(),
                ExpiryCause::Age | ExpiryCause::Chance
            ),
            latest: past.latest,
            first_refusal: None,
            answered: past.answered.clone(),
            key_memory: control.extra_memory().reserve(keys.bytes() * key_copies),
            keys,
            max_key_bytes: memory::key_bytes(job),
            key_copies,
        }
    }

    /// Adds what it has seen to the `header` that it started from.
    pub(crate) fn note(&self, header: &mut CheckpointHeader) {
        (header.kind, header.latest, header.unnamed) = (self.kind, self.latest, self.unnamed);
        header.items += self.report.items;
        (header.answered, header.keys) = (self.answered.clone(), self.keys.clone());
        header
            .sources
            .iter_mut()
            .zip(&self.sources)
            .for_each(|(saved, tally)| saved.has_accepted = tally.accepted);
    }

    pub(crate) fn show(&self, status: &mut JobStatus) {
        (status.taken, status.refusals) = (self.report.clone(), self.refusals);
        status.taken.stale_answers = self.answered.stale;
        (status.clock, status.kind) = (self.latest.real(), self.kind);
    }

    pub(crate) fn validate(
        &mut self,
        OrderedEntry { sort_key, mut entry, was_obstructed, .. }: OrderedEntry,
    ) -> Validated {
        // A stamp then excuses nothing: the record waited for its partition, and is late if the stream went on.
        entry.stamped &= !was_obstructed;
        self.validate_entry(self.sources[sort_key.split.source].source.role, Some(sort_key), entry)
    }

    /// A caller hears of its own faults, so they never fail the run.
    pub(crate) fn validate_call(&mut self, role: Role, mut entry: Entry) -> Validated {
        if role == Role::Queries && entry.stamped {
            // The stream may have moved on while it waited.
            entry.time = entry.time.max(self.latest.real());
        }
        self.validate_entry(role, None, entry)
    }

    /// A record without a `sort_key` came in a call.
    #[inline]
    fn validate_entry(&mut self, role: Role, sort_key: Option<SortKey>, entry: Entry) -> Validated {
        let Entry { place, id, time, stamped, action, text, ticket, key, envelope, .. } = entry;
        let origin = |validator: &Self| match sort_key {
            Some(SortKey { split, .. }) => {
                validator.sources[split.source].source.origin(split.partition, place)
            }
            None => Origin::Line { source: call::source_name(role).into(), line: place },
        };
        let (source, mut hint) = (sort_key.map(|sort_key| sort_key.split.source), "");
        let action = action.and_then(|action| {
            action
                .content()
                .map_or(Ok(()), |content| Kind::admits(self.kind, content))
                .inspect_err(|_| hint = if self.is_kind_saved { SAVED_KIND } else { "" })?;
            Ok(action)
        });
        let action = match action {
            Ok(action) => action,
            Err(reason) => {
                self.refusals[reason.kind() as usize] += 1;
                let refusal = RejectedRecord { origin: origin(self), reason: reason.into_message(), text };
                self.count_refusal(source, &refusal, hint);
                return Validated::Refused(refusal, id.filter(|_| role == Role::Queries));
            }
        };
        source.into_iter().for_each(|source| self.sources[source].accepted = true);
        self.count(role, &action);
        let is_from_topic = source.is_some_and(|source| self.sources[source].is_topic);
        match (&action, time) {
            (Action::Insert { .. } | Action::Delete, Some(time)) if is_from_topic && role == Role::Items => {
                self.answered.note_change(time)
            }
            (Action::Query { standing: false, .. }, Some(time)) if self.reads_topic => {
                self.answered.note_query(time)
            }
            _ => {}
        }
        // An untimed query is asked at the final clock; an untimed item comes while there is none.
        // Objects are all there before the stream begins, whatever their stamps.
        let time = time.filter(|_| role != Role::Objects).unwrap_or(self.latest);
        // Stamps from different threads cross all the time, through no fault. Nor is it one for a caller
        // to ask about the past.
        let is_held_up =
            is_from_topic && self.latest.real().is_some_and(|latest| latest.since(time) > STAMP_TOLERANCE);
        let is_excused = (stamped && !is_held_up) || (sort_key.is_none() && role == Role::Queries);
        if !is_excused
            && time
                < self.latest.max(sort_key.and_then(|sort_key| sort_key.time.real()).unwrap_or(Time::START))
        {
            self.report.late += 1;
            if self.report.late == 1 {
                let cause = match sort_key {
                    Some(sort_key) if time < sort_key.time => {
                        "its source is newest first, or out of order; give --sort for a file, or else --lateness"
                    }
                    Some(_) => "the stream had moved on while its source was silent or held up; see --idle",
                    None => "an earlier record or search had a later time, or none and so the present",
                };
                tracing::warn!(
                    "{} is late, at {time}: {cause}. Late records still take effect, and are counted",
                    origin(self)
                );
            }
        }
        if stamped && role == Role::Queries {
            self.warn_of_clock_jump(time);
        }
        self.latest = self.latest.max(time);
        let deleted = key.and_then(|key| self.follow_key(key, id.as_ref(), &action));
        let id = id.unwrap_or_else(|| match sort_key {
            Some(_) => Id::default(),
            None => {
                self.unnamed += 1;
                format!("http:{}", self.unnamed).into()
            }
        });
        let message =
            (envelope.is_some() || deleted.is_some()).then(|| KafkaParts { envelope, deleted }.into());
        Validated::Accepted(ValidRecord {
            role,
            source,
            id,
            time,
            action,
            text,
            ticket,
            caller: None,
            message,
        })
    }

    /// Notes the `id` that came with a Kafka `key`, or for a tombstone returns the ids that did.
    fn follow_key(&mut self, key: NonZeroU64, id: Option<&Id>, action: &Action) -> Option<Vec<Id>> {
        if !matches!(action, Action::Delete) {
            let had_room = self.keys.forgotten == 0;
            self.keys.note(key, id?, self.max_key_bytes);
            self.key_memory.resize(self.keys.bytes() * self.key_copies);
            if had_room && self.keys.forgotten > 0 {
                tracing::info!(
                    "the table of Kafka keys is full, so tombstones will not find the oldest items; see --memory"
                );
            }
            return None;
        }
        let ids = self.keys.take(key);
        if !ids.is_empty() {
            return Some(ids);
        }
        if !self.keys.is_empty() || id.is_none() {
            self.report.unknown_tombstones += 1;
            if self.report.unknown_tombstones == 1 {
                tracing::warn!(
                    "a tombstone has a key that no record is known to have come with, so it may have deleted nothing. \
                     Such tombstones are counted"
                );
            }
        }
        // The key may be an id itself.
        id.is_none().then(Vec::new)
    }

    fn warn_of_clock_jump(&mut self, stamp: Time) {
        if let Some(latest) = self
            .latest
            .real()
            .filter(|&latest| self.warns_of_clock_jump && stamp.since(latest) > MAX_LIVE_AGE)
        {
            self.warns_of_clock_jump = false;
            tracing::warn!(
                "a live query without a time is asked now, which ages the items from {latest} to the present, for good; \
                 give it a `time`, or put it in a file"
            );
        }
    }

    fn count(&mut self, role: Role, action: &Action) {
        match action {
            Action::Insert { content, .. } => {
                self.kind = Some(content.kind());
                self.report.items += 1;
            }
            Action::Interest { content, .. } => {
                self.kind = self.kind.or(content.as_ref().map(Content::kind));
                self.report.interests += 1;
            }
            Action::Delete => self.report.deletes += 1,
            Action::Query { .. } => self.report.queries += 1,
            Action::Tokens(_) if role == Role::Objects => self.report.items += 1,
            Action::Tokens(tokens) => self.report.events += tokens.len() as u64,
        }
    }

    fn count_refusal(&mut self, source: Option<usize>, refusal: &RejectedRecord, hint: &str) {
        let describe = || format!("{}: {}{hint}", refusal.origin, refusal.reason);
        if let Some(source) = source {
            self.sources[source].refused += 1;
            self.sources[source].first_refusal.get_or_insert_with(describe);
            self.first_refusal.get_or_insert_with(describe);
        }
        self.report.rejected += 1;
        if self.report.rejected <= LOGGED_REFUSALS && !self.has_failed_strict() {
            tracing::warn!("refused {}", describe());
        } else if self.report.rejected == LOGGED_REFUSALS + 1 {
            tracing::warn!("further refusals are counted but not logged; --rejects gets them all");
        }
    }

    /// Whether `--strict` has seen a refusal.
    pub(crate) fn has_failed_strict(&self) -> bool {
        self.strict && self.first_refusal.is_some()
    }

    /// False while the run looks set to fail on refusals, as under a wrong flag. The next must meet those records again.
    pub(crate) fn may_be_saved(&self) -> bool {
        !self.has_failed_strict() && self.misread_sources().next().is_none()
    }

    /// The sources that can be read again, and have had nothing but refusals so far.
    pub(crate) fn misread_sources(&self) -> impl Iterator<Item = usize> {
        let is_barren = |tally: &&SourceCounts| {
            !tally.accepted
                && ((tally.is_finite && tally.refused > 0)
                    || (tally.is_topic && tally.refused >= MISREAD_TOPIC_REFUSALS))
        };
        self.sources.iter().filter(is_barren).map(|tally| tally.source.number)
    }

    /// Those of them that are live topics.
    pub(crate) fn barren_topics(&self) -> impl Iterator<Item = usize> {
        self.misread_sources().filter(|&source| !self.sources[source].is_finite)
    }

    /// The counts, unless the refusals amount to a failure.
    pub(crate) fn close(self) -> Result<Report, Error> {
        self.check_sources().map(|()| Report { stale_answers: self.answered.stale, ..self.report })
    }

    /// Fails if the refusals so far do.
    pub(crate) fn check_sources(&self) -> Result<(), Error> {
        if let Some(refusal) = self.first_refusal.as_ref().filter(|_| self.strict) {
            return Err(Error::Failed(format!("--strict: refused {refusal}")));
        }
        match self.sources.iter().find_map(|tally| tally.first_refusal.as_ref().filter(|_| !tally.accepted)) {
            Some(first) => {
                Err(Error::Failed(format!("every record of a source was refused, the first at {first}")))
            }
            None => Ok(()),
        }
    }
}
