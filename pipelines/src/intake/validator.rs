//! Makes the checks on a record that depend on the records before it, and counts the records for the report.

use streamlsh_connectors::handoff::call::{self, Caller};
use streamlsh_connectors::output::record::RejectedRecord;
use streamlsh_connectors::record::entry::{Entry, Role};
use streamlsh_connectors::record::envelope::Envelope;
use streamlsh_connectors::source::{Origin, Source};
use streamlsh_core::base::time::{Span, Time};
use streamlsh_core::plan::ExpiryCause;
use streamlsh_core::record::{Action, Content, Id, Kind};
use streamlsh_core::text::Analysis;
use streamlsh_core::{Invalid, InvalidKind};

use super::merger::OrderedEntry;
use super::merger::heads::SortKey;
use super::merger::search_clock::MAX_LIVE_AGE;
use super::refusals::SourceRefusals;
use super::tombstones::TombstoneResolver;
use crate::deadlines::TicketNumber;
use crate::job::monitor::JobStatus;
use crate::state::{Answered, CheckpointHeader};
use crate::{Control, Error, Job, Report};

/// The log shows this many refusals. `--rejects` gets them all.
const LOGGED_REFUSALS: u64 = 10;

/// A record that has only its Kafka timestamp counts as late if it is more than this far behind the stream.
const STAMP_TOLERANCE: Span = Span::seconds(1);

/// Explains a refusal that is due to the checkpoint. It goes only to the log, because the output must not
/// show that a run was resumed.
const SAVED_KIND_HINT: &str = "; the state fixes the kind and dimension of content";

/// An accepted record, with its id and time filled in.
pub(crate) struct ValidRecord {
    pub(crate) role: Role,
    /// The number of its source, or `None` if it came in a call.
    pub(crate) source: Option<usize>,
    pub(crate) id: Id,
    /// [`Time::START`] if the stream has had no time yet.
    pub(crate) time: Time,
    pub(crate) action: Action,
    /// The record as it was written.
    pub(crate) text: String,
    /// Set for a query with a deadline, once it has a ticket.
    pub(crate) ticket: Option<TicketNumber>,
    /// The caller who gets the answers. With `None` they go to the output.
    pub(crate) caller: Option<Caller>,
    /// `None` for nearly all records, so it is boxed to keep them small.
    pub(crate) message: Option<Box<KafkaParts>>,
}

/// The parts of a Kafka message that a [`ValidRecord`] has no other place for.
pub(crate) struct KafkaParts {
    /// The whole message, if the run passes messages on.
    pub(crate) envelope: Option<Box<Envelope>>,
    /// The ids that a tombstone deletes. `None` if it just deletes the record's own id.
    pub(crate) deleted: Option<Vec<Id>>,
}

impl KafkaParts {
    /// The ids that a delete with this `id` and `message` acts on.
    pub(crate) fn deleted_ids<'a>(message: Option<&'a Self>, id: &'a Id) -> &'a [Id] {
        message.and_then(|message| message.deleted.as_deref()).unwrap_or(std::slice::from_ref(id))
    }
}

/// The validator's verdict on a record.
pub(crate) enum Validated {
    Accepted(ValidRecord),
    /// The id is set for a query that has one, so that an error can be written as its answer.
    Refused(RejectedRecord, Option<Id>),
}

/// Accepts or refuses each record, in the order of the stream.
pub(crate) struct Validator {
    /// The run's kind of content, once an item has fixed it.
    pub(crate) kind: Option<Kind>,
    /// Whether `kind` comes from a checkpoint.
    is_kind_saved: bool,
    analysis: Analysis,
    pub(crate) report: Report,
    /// The number of refusals for each [`InvalidKind`].
    refusals_by_kind: [u64; InvalidKind::ALL.len()],
    /// How many items callers have written without ids, in all runs. Such an item's id is made from this
    /// count.
    pub(crate) unnamed: u64,
    sources: Vec<Source>,
    refusals: SourceRefusals,
    /// Whether any source of items is a topic.
    reads_topic: bool,
    /// Whether topics end where they ended at start-up, as under `--until-end`.
    topics_end: bool,
    /// Whether a jump of the clock would expire items, and the log has not yet warned of one.
    warns_of_clock_jump: bool,
    /// The latest time of any accepted record.
    latest: Time,
    answered: Answered,
    tombstones: TombstoneResolver,
}

impl Validator {
    /// Goes on from `past`. The table of Kafka keys is moved out of `past`, since it may be large.
    pub(crate) fn new(job: &Job, past: &mut CheckpointHeader, control: &Control) -> Self {
        let sources = job.sources();
        Self {
            kind: past.kind,
            is_kind_saved: past.kind.is_some(),
            analysis: past.analysis(),
            report: Report::default(),
            refusals_by_kind: [0; InvalidKind::ALL.len()],
            unnamed: past.unnamed,
            refusals: SourceRefusals::new(job, &sources, past),
            sources,
            reads_topic: job.items.iter().any(|source| source.is_topic()),
            topics_end: job.read.until_end,
            warns_of_clock_jump: matches!(
                job.index.retention.cause(),
                ExpiryCause::Age | ExpiryCause::Chance
            ),
            latest: past.latest,
            answered: past.answered.clone(),
            tombstones: TombstoneResolver::new(std::mem::take(&mut past.keys), job, control),
        }
    }

    /// Brings `header`, a copy of the one that this run started from, up to date with the records validated.
    pub(crate) fn save_to(&self, header: &mut CheckpointHeader) {
        header.kind = self.kind;
        header.latest = self.latest;
        header.unnamed = self.unnamed;
        header.items += self.report.items;
        header.answered = self.answered.clone();
        header.keys = self.tombstones.keys().clone();
        self.refusals.save_to(header);
    }

    /// Copies the counts so far into the `status` that monitoring shows.
    pub(crate) fn show(&self, status: &mut JobStatus) {
        status.taken = self.report.clone();
        status.taken.stale_answers = self.answered.stale;
        status.refusals = self.refusals_by_kind;
        status.clock = self.latest.real();
        status.kind = self.kind;
    }

    /// Accepts or refuses the next record of the sources.
    pub(crate) fn validate(&mut self, ordered: OrderedEntry) -> Validated {
        let OrderedEntry { sort_key, entry, was_obstructed, .. } = ordered;
        self.validate_entry(self.sources[sort_key.split.source].role, Some(sort_key), was_obstructed, entry)
    }

    /// Accepts or refuses a record of a call. The caller is told of a refusal, so it never fails the run.
    pub(crate) fn validate_call(&mut self, role: Role, mut entry: Entry) -> Validated {
        if role == Role::Queries && entry.stamped {
            // The stream may have moved past the search's stamp while the call was queued.
            entry.time = entry.time.max(self.latest.real());
        }
        self.validate_entry(role, None, false, entry)
    }

    /// Validates a record from a source or, if there is no `sort_key`, from a call.
    #[inline]
    fn validate_entry(
        &mut self,
        role: Role,
        sort_key: Option<SortKey>,
        was_obstructed: bool,
        entry: Entry,
    ) -> Validated {
        let Entry { place, id, time, stamped, action, text, ticket, key, envelope, .. } = entry;
        let source = sort_key.map(|sort_key| sort_key.split.source);
        let mut hint = "";
        let action = action.and_then(|action| {
            if let Some(content) = action.content()
                && let Err(reason) = Kind::admits(self.kind, content)
            {
                if self.is_kind_saved {
                    hint = SAVED_KIND_HINT;
                }
                return Err(reason);
            }
            if let Some(content) = action.content() {
                self.analysis
                    .admits(content)
                    .map_err(|cause| Invalid::new(cause.kind(), format!("`text`: {cause}")))?;
            }
            Ok(action)
        });
        let action = match action {
            Ok(action) => action,
            Err(reason) => {
                self.refusals_by_kind[reason.kind() as usize] += 1;
                let refusal = RejectedRecord {
                    origin: self.origin(role, sort_key, place),
                    reason: reason.into_message(),
                    text,
                };
                self.count_refusal(source, &refusal, hint);
                return Validated::Refused(refusal, if role == Role::Queries { id } else { None });
            }
        };
        if let Some(source) = source {
            self.refusals.note_accepted(source);
        }
        self.count(role, &action);
        let is_from_topic = source.is_some_and(|source| self.sources[source].endpoint.is_topic());
        match (&action, time) {
            (Action::Insert { .. } | Action::Delete, Some(time)) if is_from_topic && role == Role::Items => {
                self.answered.note_change(time)
            }
            (Action::Query { standing: false, .. }, Some(time)) if self.reads_topic => {
                self.answered.note_query(time)
            }
            _ => {}
        }
        let time = match time {
            Some(time) if role != Role::Objects => time,
            // A file's untimed queries come last, so `latest` is the final clock. Its untimed items come
            // first, while `latest` is still `Time::START`. Objects precede the stream, whatever their times.
            _ => self.latest,
        };
        // Stamps from different threads and producers often cross, so a stamped record is not counted as
        // late unless it was held up.
        let is_fresh_stamp = stamped && !self.was_held_up(time, is_from_topic, was_obstructed);
        if !is_fresh_stamp {
            self.count_if_late(role, sort_key, place, time);
        } else if role == Role::Queries {
            self.warn_of_clock_jump(time);
        }
        self.latest = self.latest.max(time);
        let deleted = match (key, &action, &id) {
            (Some(key), Action::Delete, id) => self.tombstones.resolve(key, id.as_ref(), &mut self.report),
            (Some(key), _, Some(id)) => {
                self.tombstones.note(key, id);
                None
            }
            _ => None,
        };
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

    /// Whether a record that was stamped at `stamp` reached the stream much later: its partition was
    /// unreadable for a while, or it is from a topic and well behind the stream.
    #[inline]
    fn was_held_up(&self, stamp: Time, is_from_topic: bool, was_obstructed: bool) -> bool {
        was_obstructed
            || (is_from_topic
                && self.latest.real().is_some_and(|latest| latest.since(stamp) > STAMP_TOLERANCE))
    }

    /// Counts a record as late if the stream, or its own split, had already passed its `time`. The first late
    /// record is logged.
    #[inline]
    fn count_if_late(&mut self, role: Role, sort_key: Option<SortKey>, place: u64, time: Time) {
        // A caller may ask about the past.
        if sort_key.is_none() && role == Role::Queries {
            return;
        }
        let sort_time = sort_key.and_then(|sort_key| sort_key.time.real()).unwrap_or(Time::START);
        if time >= self.latest.max(sort_time) {
            return;
        }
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
                self.origin(role, sort_key, place)
            );
        }
    }

    /// Says where a record was found, for the log and for `--rejects`.
    fn origin(&self, role: Role, sort_key: Option<SortKey>, place: u64) -> Origin {
        match sort_key {
            Some(SortKey { split, .. }) => self.sources[split.source].origin(split.partition, place),
            None => Origin::Line { source: call::source_name(role).into(), line: place },
        }
    }

    /// Warns, once, if a query's `stamp` moves the clock of a historical stream to the present.
    fn warn_of_clock_jump(&mut self, stamp: Time) {
        if self.warns_of_clock_jump
            && let Some(latest) = self.latest.real()
            && stamp.since(latest) > MAX_LIVE_AGE
        {
            self.warns_of_clock_jump = false;
            tracing::warn!(
                "a live query without a time is asked now, which ages the items from {latest} to the present, for good; \
                 give it a `time`, or put it in a file"
            );
        }
    }

    /// Counts an accepted record, and fixes the run's kind of content if the record has one.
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

    /// Counts and logs a refusal. `hint` is appended to its reason in the log and in the run's error.
    fn count_refusal(&mut self, source: Option<usize>, refusal: &RejectedRecord, hint: &str) {
        let describe = || format!("{}: {}{hint}", refusal.origin, refusal.reason);
        if let Some(source) = source {
            self.refusals.note_refused(source, describe);
        }
        self.report.rejected += 1;
        if self.report.rejected <= LOGGED_REFUSALS && !self.has_failed_strict() {
            tracing::warn!("refused {}", describe());
        } else if self.report.rejected == LOGGED_REFUSALS + 1 {
            tracing::warn!("further refusals are counted but not logged; --rejects gets them all");
        }
    }

    /// Whether a record of a source has been refused under `--strict`. No more records may be taken then.
    pub(crate) fn has_failed_strict(&self) -> bool {
        self.refusals.has_failed_strict()
    }

    /// Whether a checkpoint may be written. It may not while the run looks set to fail on its refusals, as
    /// under a wrong flag, because the next run must read those records again.
    pub(crate) fn may_be_saved(&self) -> bool {
        !self.has_failed_strict() && self.misread_sources().next().is_none()
    }

    /// The sources that can be read again, and have had nothing but refusals so far.
    pub(crate) fn misread_sources(&self) -> impl Iterator<Item = usize> {
        self.refusals.misread_sources()
    }

    /// Whether `source` is a topic that is read without end.
    pub(crate) fn is_live_topic(&self, source: usize) -> bool {
        !self.topics_end && self.sources[source].endpoint.is_topic()
    }

    /// Returns an error if the refusals so far would fail a run that ended here.
    pub(crate) fn check_sources(&self) -> Result<(), Error> {
        self.refusals.check()
    }

    /// Returns the counts, or an error if the refusals fail the run.
    pub(crate) fn close(self) -> Result<Report, Error> {
        self.check_sources()?;
        Ok(Report { stale_answers: self.answered.stale, ..self.report })
    }
}
