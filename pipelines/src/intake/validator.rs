//! Makes the checks on a record that depend on the records before it, and counts the records for the report.

use streamlsh_connectors::handoff::call::{self, Caller};
use streamlsh_connectors::output::record::RejectedRecord;
use streamlsh_connectors::record::entry::{Entry, Role, wall_clock};
use streamlsh_connectors::record::envelope::Envelope;
use streamlsh_connectors::record::head::{Body, BodySlot, Head, HeldBody, RecordClass};
use streamlsh_connectors::source::{Origin, PartitionShare, Source};
use streamlsh_core::base::scope;
use streamlsh_core::base::time::{Span, Time};
use streamlsh_core::message::parcel::IdRank;
use streamlsh_core::record::{Action, Content, Id, Kind};
use streamlsh_core::text::Analysis;
use streamlsh_core::{Invalid, InvalidKind};

use super::advice::Advice;
use super::merger::heads::SortKey;
use super::merger::{InOrderRecord, OrderedEntry};
use super::pace::Pace;
use super::refusals::SourceRefusals;
use super::tombstones::TombstoneResolver;
use crate::deadlines::TicketNumber;
use crate::job::monitor::JobStatus;
use crate::state::{Answered, CheckpointHeader};
use crate::{Control, Error, Job, Report};

/// The log shows this many refusals. `--rejects` gets them all.
const LOGGED_REFUSALS: u64 = 10;

/// The log shows this many early records.
const LOGGED_EARLY: u64 = 5;

/// A record that has only its Kafka timestamp counts as late if it is more than this far behind the stream.
const STAMP_TOLERANCE: Span = Span::seconds(1);

/// An accepted record, with its id and time filled in.
pub(crate) struct ValidRecord {
    pub(crate) role: Role,
    /// The number of its source, or `None` if it came in a call.
    pub(crate) source: Option<usize>,
    /// Its line, row or offset there.
    pub(crate) place: u64,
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
    /// Whether an item is to enter every table, whatever its quality.
    pub(crate) has_all_copies: bool,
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

/// An accepted record whose body is held by the process that read it.
pub(crate) struct HeldRecord {
    /// The number of its source.
    pub(crate) source: usize,
    pub(crate) process: usize,
    pub(crate) slot: BodySlot,
    pub(crate) class: RecordClass,
    pub(crate) id_rank: IdRank,
    /// [`Time::START`] if the stream has had no time yet.
    pub(crate) time: Time,
}

/// The validator's verdict on a record that has come whole.
pub(crate) enum Validated {
    Accepted(ValidRecord),
    Refused(Box<Rejection>),
}

/// A refused record, with all that its outputs need.
pub(crate) struct Rejection {
    pub(crate) record: RejectedRecord,
    /// The id, if the record is a query that has one, so that an error can be written as its answer.
    pub(crate) query: Option<Id>,
    /// The number of its source, or `None` if it came in a call.
    pub(crate) source: Option<usize>,
    pub(crate) place: u64,
    /// Whether it was read whole, and refused only for what its fields hold.
    pub(crate) is_parsed: bool,
    /// Its whole Kafka message, if the run passes messages on.
    pub(crate) envelope: Option<Box<Envelope>>,
}

/// What the validator makes of a record of the sources.
pub(crate) enum Sequenced {
    Held(HeldRecord),
    Whole(Box<Validated>),
}

/// What decides the time at which an accepted record takes effect.
#[derive(Clone, Copy)]
struct RecordTiming {
    role: Role,
    /// `None` if the record came in a call.
    sort_key: Option<SortKey>,
    place: u64,
    time: Option<Time>,
    stamped: bool,
    is_early: bool,
    was_obstructed: bool,
}

/// What a record does, as far as its time is concerned.
#[derive(Clone, Copy, PartialEq)]
enum TimeEffect {
    /// It inserts or deletes an item.
    Change,
    /// It is answered once. A passive one moves no clock.
    Search {
        is_passive: bool,
    },
    Other {
        is_passive: bool,
    },
}

/// Says where a record was found, for the log and for `--rejects`.
fn origin(sources: &[Source], role: Role, sort_key: Option<SortKey>, place: u64) -> Origin {
    match sort_key {
        Some(SortKey { split, .. }) => sources[split.source].origin(split.partition, place),
        None => Origin::Line { source: call::source_name(role).into(), line: place },
    }
}

/// Accepts or refuses each record, in the order of the stream.
pub(crate) struct Validator {
    /// The run's kind of content, once an item has fixed it.
    pub(crate) kind: Option<Kind>,
    /// Says what fixed `kind`, or is empty. It goes only to the log, because the output must not show that a
    /// run was resumed.
    kind_origin: String,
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
    advice: Advice,
    pace: Pace,
    /// Whether each source is a pipe, a topic, or a file under `--tail`.
    are_live: Vec<bool>,
    share: PartitionShare,
    /// See [`Job::gives_all_copies`].
    gives_all_copies: bool,
    /// The stream's clock: the latest time of any accepted record that moves it.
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
            kind_origin: past
                .kind
                .map_or_else(String::new, |_| "the state fixes the kind and dimension of content".into()),
            analysis: past.analysis(),
            report: Report::default(),
            refusals_by_kind: [0; InvalidKind::ALL.len()],
            unnamed: past.unnamed,
            refusals: SourceRefusals::new(job, &sources, past),
            sources,
            reads_topic: job.items.iter().any(|source| source.is_topic()),
            topics_end: job.read.until_end,
            advice: Advice::new(job, past),
            pace: Pace::new(),
            are_live: job
                .inputs()
                .map(|source| source.is_topic() || job.read.tail || (source.is_pipe() && !job.read.sort))
                .collect(),
            share: job.share(),
            gives_all_copies: job.gives_all_copies(),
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
    #[inline]
    pub(crate) fn validate(&mut self, ordered: OrderedEntry) -> Sequenced {
        let OrderedEntry { sort_key, record, was_obstructed, .. } = ordered;
        let Head { place, time, stamped, is_early, body, .. } = record;
        let role = self.sources[sort_key.split.source].role;
        let timing =
            RecordTiming { role, sort_key: Some(sort_key), place, time, stamped, is_early, was_obstructed };
        match body {
            Body::Held(body) => Sequenced::Held(self.accept_held(timing, sort_key, body)),
            Body::Whole(entry) => Sequenced::Whole(self.validate_entry(timing, *entry).into()),
            Body::Refused(..) => unreachable!("the merger has fetched the body"),
        }
    }

    /// Accepts the next record of the sources, which was in order.
    #[inline(always)]
    pub(crate) fn accept(&mut self, record: InOrderRecord) -> HeldRecord {
        let InOrderRecord { sort_key, place, time, stamped, was_obstructed, body, .. } = record;
        let (role, time) = (self.sources[sort_key.split.source].role, Some(time));
        let timing = RecordTiming {
            role,
            sort_key: Some(sort_key),
            place,
            time,
            stamped,
            is_early: false,
            was_obstructed,
        };
        self.accept_held(timing, sort_key, body)
    }

    /// Like [`Self::validate`], for a run that has not begun to hold bodies.
    pub(crate) fn validate_whole(&mut self, ordered: OrderedEntry) -> Validated {
        let Sequenced::Whole(validated) = self.validate(ordered) else { unreachable!("no body is held yet") };
        *validated
    }

    /// Counts a held record, whose reader has made the checks on its content.
    #[inline(always)]
    fn accept_held(&mut self, timing: RecordTiming, sort_key: SortKey, body: HeldBody) -> HeldRecord {
        let HeldBody { slot, class, id_rank, key } = body;
        self.advice.check_class(class, || origin(&self.sources, timing.role, timing.sort_key, timing.place));
        let (count, added, effect) = match class {
            RecordClass::Item(_) => (&mut self.report.items, 1, TimeEffect::Change),
            RecordClass::Interest(_) => {
                (&mut self.report.interests, 1, TimeEffect::Other { is_passive: false })
            }
            RecordClass::Tokens(tokens) => {
                (&mut self.report.events, tokens, TimeEffect::Other { is_passive: false })
            }
        };
        *count += u64::from(added);
        if let Some(key) = key {
            self.tombstones.note(key.0, &key.1);
        }
        let (source, process) = (sort_key.split.source, self.share.reader_of(sort_key.split.partition));
        HeldRecord { source, process, slot, class, id_rank, time: self.take_effect(timing, effect) }
    }

    /// Accepts or refuses a record of a call. The caller is told of a refusal, so it never fails the run.
    pub(crate) fn validate_call(&mut self, role: Role, mut entry: Entry) -> Validated {
        if role == Role::Queries && entry.stamped {
            // The stream may have moved past the search's stamp while the call was queued.
            entry.time = entry.time.max(self.latest.real());
        }
        let Entry { place, time, stamped, is_early, .. } = entry;
        self.validate_entry(
            RecordTiming { role, sort_key: None, place, time, stamped, is_early, was_obstructed: false },
            entry,
        )
    }

    /// Validates a record that has come whole, from a source or in a call.
    fn validate_entry(&mut self, timing: RecordTiming, entry: Entry) -> Validated {
        let RecordTiming { role, sort_key, place, .. } = timing;
        let Entry { id, is_parsed, action, text, ticket, key, envelope, .. } = entry;
        let source = sort_key.map(|sort_key| sort_key.split.source);
        let action = match action.and_then(|action| self.check_content(action)) {
            Ok(action) => action,
            Err(reason) => {
                let (origin, kind) = (origin(&self.sources, role, sort_key, place), reason.kind());
                let record = RejectedRecord { origin, reason: reason.into_message(), text };
                self.count_refusal(source, &record, kind);
                let query = if role == Role::Queries { id } else { None };
                return Validated::Refused(
                    Rejection { record, query, source, place, is_parsed, envelope }.into(),
                );
            }
        };
        self.advice.check_action(&action, &self.analysis, || origin(&self.sources, role, sort_key, place));
        if self.kind_origin.is_empty() && role != Role::Queries && action.content().is_some() {
            self.kind_origin = format!("that item is {}", origin(&self.sources, role, sort_key, place));
        }
        self.count(role, &action);
        let effect = match action {
            Action::Insert { .. } | Action::Delete if role == Role::Items => TimeEffect::Change,
            Action::Query { standing: false, .. } => TimeEffect::Search { is_passive: action.is_passive() },
            _ => TimeEffect::Other { is_passive: action.is_passive() },
        };
        let time = self.take_effect(timing, effect);
        let deleted = match (key, &action, &id) {
            (Some(key), Action::Delete, id) => self.tombstones.resolve(key, id.as_ref(), &mut self.report),
            (Some(key), _, Some(id)) => {
                self.tombstones.note(key, id);
                None
            }
            _ => None,
        };
        let id = scope::name(id, || match sort_key {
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
            place,
            id,
            time,
            action,
            text,
            ticket,
            caller: None,
            has_all_copies: self.gives_all_copies,
            message,
        })
    }

    /// Notes an accepted record, moves the stream's clock, and returns the record's time from here on.
    #[inline(always)]
    fn take_effect(&mut self, timing: RecordTiming, effect: TimeEffect) -> Time {
        let RecordTiming { role, sort_key, place, mut time, stamped, is_early, was_obstructed } = timing;
        let source = sort_key.map(|sort_key| sort_key.split.source);
        let is_live = source.is_none_or(|source| self.are_live[source]);
        if let Some(own) = time.filter(|_| is_early) {
            self.count_early(origin(&self.sources, role, sort_key, place), own);
            let clock = self.latest.max(sort_key.map_or(Time::START, |sort_key| sort_key.time));
            time = if is_live { self.pace.present(clock, wall_clock()) } else { clock }.real();
        }
        if let Some(source) = source {
            self.refusals.note_accepted(source);
        }
        let is_from_topic = source.is_some_and(|source| self.sources[source].endpoint.is_topic());
        match (effect, time) {
            (TimeEffect::Change, Some(time)) if is_from_topic => self.answered.note_change(time),
            // A search that is dated in the future cannot have missed the items that are yet to be written.
            (TimeEffect::Search { is_passive }, Some(time)) if self.reads_topic => {
                self.answered.note_query(if is_passive { time.min(wall_clock()) } else { time })
            }
            _ => {}
        }
        // A file's untimed queries come last, so `latest` is the final clock. Its untimed items come first,
        // while `latest` is still `Time::START`. Objects precede the stream, whatever their times.
        let time = time.filter(|_| role != Role::Objects).unwrap_or(self.latest);
        if let TimeEffect::Search { is_passive: true } | TimeEffect::Other { is_passive: true } = effect {
            return time;
        }
        // Stamps from different threads and producers often cross, so a stamped record is not counted as late
        // unless it was held up.
        if !stamped || self.was_held_up(time, is_from_topic, was_obstructed) {
            self.count_if_late(role, sort_key, place, time);
        }
        if time > self.latest {
            self.advice
                .check_step(self.latest, time, stamped, || origin(&self.sources, role, sort_key, place));
            self.latest = time;
            if is_live {
                self.pace.note(time, wall_clock);
            }
        }
        time
    }

    /// Passes `action` on, unless its content is of another kind than the run's, or has no terms under its
    /// analysis.
    #[inline]
    fn check_content(&self, action: Action) -> Result<Action, Invalid> {
        if let Some(content) = action.content() {
            Kind::admits(self.kind, content)?;
            self.analysis
                .admits(content)
                .map_err(|cause| Invalid::new(cause.kind(), format!("`text`: {cause}")))?;
        }
        Ok(action)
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
                None => "an earlier record had a later time, or none and so the present",
            };
            tracing::warn!(
                "{} is late, at {time}: {cause}. Late records still take effect, and are counted",
                origin(&self.sources, role, sort_key, place)
            );
        }
    }

    /// Counts a record whose own `time` is too far ahead. The first few are logged.
    fn count_early(&mut self, origin: Origin, time: Time) {
        self.report.early += 1;
        if self.report.early <= LOGGED_EARLY {
            let cause = match time.since(wall_clock()) {
                Span::ZERO => {
                    "well ahead of the records around it; for a file that is not in order, give --sort"
                }
                _ => "in the future; see --time-zone and --max-skew",
            };
            tracing::warn!(
                "{origin} is early: its time, {time}, is {cause}. Early records take effect at the stream's clock, and are counted"
            );
        }
    }

    /// Warns of each file of queries that has had none but those that earlier runs answered.
    pub(super) fn warn_of_answered_files(&self, past: &CheckpointHeader, is_drained: impl Fn(usize) -> bool) {
        for (source, saved) in self.sources.iter().zip(&past.sources) {
            if source.role == Role::Queries
                && !self.are_live[source.number]
                && !source.endpoint.is_pipe()
                && saved.has_accepted
                && self.refusals.has_had_none_of(source.number)
                && is_drained(source.number)
            {
                tracing::warn!(
                    "{}: earlier runs with this state have already answered all its queries; to ask them again, give the file a new name",
                    source.endpoint
                );
            }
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

    /// Counts and logs a refusal of this `kind`.
    fn count_refusal(&mut self, source: Option<usize>, refusal: &RejectedRecord, kind: InvalidKind) {
        self.refusals_by_kind[kind as usize] += 1;
        let describe = || match kind {
            InvalidKind::ContentKind if !self.kind_origin.is_empty() => {
                format!("{}: {}; {}", refusal.origin, refusal.reason, self.kind_origin)
            }
            _ => format!("{}: {}", refusal.origin, refusal.reason),
        };
        if let Some(source) = source {
            self.refusals.note_refused(source, kind, describe);
        }
        self.report.rejected += 1;
        if self.report.rejected <= LOGGED_REFUSALS && !self.has_failed_strict() {
            tracing::warn!("refused {}", describe());
        } else if self.report.rejected == LOGGED_REFUSALS + 1 {
            let is_of_rows = source.is_some_and(|source| self.sources[source].endpoint.is_of_rows());
            let whole = if is_of_rows { "the result has" } else { "--rejects gets" };
            tracing::warn!("further refusals are counted but not logged; {whole} them all");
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

    /// The sources that have had almost nothing but refusals so far, and can be read again.
    pub(crate) fn misread_sources(&self) -> impl Iterator<Item = usize> {
        self.refusals.misread_sources()
    }

    /// Whether `source` is a topic or a file that is read without end.
    pub(crate) fn is_endless(&self, source: usize) -> bool {
        !self.topics_end && self.are_live[source] && !self.sources[source].endpoint.is_pipe()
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
