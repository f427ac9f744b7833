//! The last checks on a record, those that depend on the ones before it, and the counts.

use streamlsh_connectors::call::{self, Caller};
use streamlsh_connectors::cause::{self, CAUSES};
use streamlsh_connectors::entry::{Entry, Role};
use streamlsh_connectors::json::Refusal;
use streamlsh_connectors::source::{Origin, Source};
use streamlsh_core::record::{Action, Content, Id, Kind};
use streamlsh_core::retention::Cause;
use streamlsh_core::time::Time;

use super::Queued;
use super::lane::Turn;
use super::present::NEAR_THE_PRESENT;
use crate::deadlines::TicketNumber;
use crate::monitor::Status;
use crate::state::Header;
use crate::{Error, Job, Report};

/// The log names this many refusals; `--rejects` gets them all.
const LOGGED_REFUSALS: u64 = 10;

/// Only for the log: the output must not show that a run was resumed.
const SAVED_KIND: &str = "; the state fixes the kind and dimension of content";

/// An entry that has passed, with its id and time settled.
pub(crate) struct Record {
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
}

pub(crate) enum Verdict {
    Accepted(Record),
    /// With the id to send an error to, if it was a query that has one.
    Refused(Refusal, Option<Id>),
}

struct Tally {
    source: Source,
    /// Whether it ends, and can be read again.
    is_finite: bool,
    accepted: bool,
    first_refusal: Option<String>,
}

pub(crate) struct Gate {
    /// The run's kind of content, once an item has fixed it.
    pub(crate) kind: Option<Kind>,
    is_kind_saved: bool,
    pub(crate) report: Report,
    /// By cause.
    refusals: [u64; CAUSES],
    /// The items of all runs that callers have written without ids.
    pub(crate) unnamed: u64,
    sources: Vec<Tally>,
    strict: bool,
    /// Whether a leap of the clock would cost items, and that is yet to be said.
    minds_leaps: bool,
    /// The time of the latest record accepted.
    latest: Time,
    first_refusal: Option<String>,
}

impl Gate {
    pub(crate) fn new(job: &Job, past: &Header) -> Self {
        let accepted = past.sources.iter().map(|source| source.has_accepted);
        let tally = |(source, accepted): (Source, _)| {
            let is_finite =
                if source.endpoint.is_topic() { job.read.until_end } else { !source.endpoint.is_pipe() };
            Tally { source, is_finite, accepted, first_refusal: None }
        };
        Self {
            kind: past.kind,
            is_kind_saved: past.kind.is_some(),
            report: Report::default(),
            refusals: [0; CAUSES],
            unnamed: past.unnamed,
            sources: job.sources().into_iter().zip(accepted).map(tally).collect(),
            strict: job.strict,
            minds_leaps: matches!(job.index.retention.cause(), Cause::Age | Cause::Chance),
            latest: past.latest,
            first_refusal: None,
        }
    }

    /// Adds what it has seen to the `header` that it started from.
    pub(crate) fn note(&self, header: &mut Header) {
        (header.kind, header.latest, header.unnamed) = (self.kind, self.latest, self.unnamed);
        header.items += self.report.items;
        header
            .sources
            .iter_mut()
            .zip(&self.sources)
            .for_each(|(saved, tally)| saved.has_accepted = tally.accepted);
    }

    pub(crate) fn show(&self, status: &mut Status) {
        (status.taken, status.refusals) = (self.report.clone(), self.refusals);
        (status.clock, status.kind) = (self.latest.real(), self.kind);
    }

    pub(crate) fn judge(&mut self, Queued { turn, entry, .. }: Queued) -> Verdict {
        self.weigh(self.sources[turn.lane.source].source.role, Some(turn), entry)
    }

    /// A caller hears of its own faults, so they never fail the run.
    pub(crate) fn judge_call(&mut self, role: Role, mut entry: Entry) -> Verdict {
        if role == Role::Queries && entry.stamped {
            // The stream may have moved on while it waited.
            entry.time = entry.time.max(self.latest.real());
        }
        self.weigh(role, None, entry)
    }

    /// A record without a `turn` came in a call.
    #[inline]
    fn weigh(&mut self, role: Role, turn: Option<Turn>, entry: Entry) -> Verdict {
        let Entry { place, id, time, stamped, action, text, ticket, .. } = entry;
        let origin = |gate: &Self| match turn {
            Some(Turn { lane, .. }) => gate.sources[lane.source].source.origin(lane.partition, place),
            None => Origin::Line { source: call::source_name(role).into(), line: place },
        };
        let (source, mut hint) = (turn.map(|turn| turn.lane.source), "");
        let action = action.and_then(|action| {
            action
                .content()
                .map_or(Ok(()), |content| Kind::admits(self.kind, content))
                .inspect_err(|_| hint = if self.is_kind_saved { SAVED_KIND } else { "" })
                .map_err(|cause| cause.0)?;
            Ok(action)
        });
        let action = match action {
            Ok(action) => action,
            Err(reason) => {
                let refusal = Refusal { origin: origin(self), reason, text };
                self.count_refusal(source, &refusal, hint);
                return Verdict::Refused(refusal, id.filter(|_| role == Role::Queries));
            }
        };
        source.into_iter().for_each(|source| self.sources[source].accepted = true);
        self.count(role, &action);
        // An untimed query is asked at the final clock; an untimed item comes while there is none.
        // Objects are all there before the stream begins, whatever their stamps.
        let time = time.filter(|_| role != Role::Objects).unwrap_or(self.latest);
        // Stamps from different threads and producers cross all the time, through no fault. Nor is it one
        // for a caller to ask about the past.
        let is_excused = stamped || (turn.is_none() && role == Role::Queries);
        if !is_excused
            && time < self.latest.max(turn.and_then(|turn| turn.time.real()).unwrap_or(Time::START))
        {
            self.report.late += 1;
            if self.report.late == 1 {
                let cause = match turn {
                    Some(turn) if time < turn.time => {
                        "its source is newest first, or out of order; give --sort for a file, or else --lateness"
                    }
                    Some(_) => "the stream had moved on while its source was silent; see --idle",
                    None => "an earlier record or search had a later time, or none and so the present",
                };
                tracing::warn!(
                    "{} is late, at {time}: {cause}. Late records still take effect, and are counted",
                    origin(self)
                );
            }
        }
        if stamped && role == Role::Queries {
            self.warn_of_leap(time);
        }
        self.latest = self.latest.max(time);
        let id = id.unwrap_or_else(|| {
            self.unnamed += 1;
            format!("http:{}", self.unnamed).into()
        });
        Verdict::Accepted(Record { role, source, id, time, action, text, ticket, caller: None })
    }

    fn warn_of_leap(&mut self, stamp: Time) {
        if let Some(latest) =
            self.latest.real().filter(|&latest| self.minds_leaps && stamp.since(latest) > NEAR_THE_PRESENT)
        {
            self.minds_leaps = false;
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

    fn count_refusal(&mut self, source: Option<usize>, refusal: &Refusal, hint: &str) {
        let describe = || format!("{}: {}{hint}", refusal.origin, refusal.reason);
        if let Some(source) = source {
            self.sources[source].first_refusal.get_or_insert_with(describe);
            self.first_refusal.get_or_insert_with(describe);
        }
        self.report.rejected += 1;
        self.refusals[cause::of(&refusal.reason)] += 1;
        if self.report.rejected <= LOGGED_REFUSALS && !self.is_shut() {
            tracing::warn!("refused {}", describe());
        } else if self.report.rejected == LOGGED_REFUSALS + 1 {
            tracing::warn!("further refusals are counted but not logged; --rejects gets them all");
        }
    }

    /// Whether `--strict` has seen a refusal.
    pub(crate) fn is_shut(&self) -> bool {
        self.strict && self.first_refusal.is_some()
    }

    /// False while the run looks set to fail on refusals, as under a wrong flag. The next must meet those records again.
    pub(crate) fn may_be_saved(&self) -> bool {
        !self.is_shut() && self.barren_sources().next().is_none()
    }

    /// Those that end, and have had nothing but refusals so far.
    pub(crate) fn barren_sources(&self) -> impl Iterator<Item = usize> {
        let is_barren = |tally: &&Tally| tally.is_finite && tally.first_refusal.is_some() && !tally.accepted;
        self.sources.iter().filter(is_barren).map(|tally| tally.source.number)
    }

    /// The counts, unless the refusals amount to a failure.
    pub(crate) fn close(self) -> Result<Report, Error> {
        self.check_sources().map(|()| self.report)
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
