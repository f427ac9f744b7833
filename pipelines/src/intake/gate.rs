//! The last checks on a record, those that depend on the ones before it, and the counts.

use streamlsh_connectors::entry::{Entry, Role};
use streamlsh_connectors::json::Refusal;
use streamlsh_connectors::source::Source;
use streamlsh_core::record::{Action, Content, Id, Kind};
use streamlsh_core::time::Time;

use super::Queued;
use crate::deadlines::TicketNumber;
use crate::state::Header;
use crate::{Error, Job, Report};

/// The log names this many refusals; `--rejects` gets them all.
const LOGGED_REFUSALS: u64 = 10;

/// Only for the log: the output must not show that a run was resumed.
const SAVED_KIND: &str = "; the state fixes the kind and dimension of content";

/// An entry that has passed, with its id and time settled.
pub(crate) struct Record {
    pub(crate) role: Role,
    pub(crate) source: usize,
    pub(crate) id: Id,
    /// [`Time::START`] if the stream has had no time yet.
    pub(crate) time: Time,
    pub(crate) action: Action,
    /// As it was written.
    pub(crate) text: String,
    pub(crate) ticket: Option<TicketNumber>,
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
    sources: Vec<Tally>,
    strict: bool,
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
            sources: job.sources().into_iter().zip(accepted).map(tally).collect(),
            strict: job.strict,
            latest: past.latest,
            first_refusal: None,
        }
    }

    /// Adds what it has seen to the `header` that it started from.
    pub(crate) fn note(&self, header: &mut Header) {
        (header.kind, header.latest) = (self.kind, self.latest);
        header.items += self.report.items;
        header
            .sources
            .iter_mut()
            .zip(&self.sources)
            .for_each(|(saved, tally)| saved.has_accepted = tally.accepted);
    }

    pub(crate) fn judge(&mut self, Queued { turn, entry, .. }: Queued) -> Verdict {
        let Entry { place, id, time, stamped, action, text, ticket, .. } = entry;
        let tally = &mut self.sources[turn.lane.source];
        let origin = |tally: &Tally| tally.source.origin(turn.lane.partition, place);
        let mut hint = "";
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
                let refusal = Refusal { origin: origin(tally), reason, text };
                let describe = || format!("{}: {}{hint}", refusal.origin, refusal.reason);
                tally.first_refusal.get_or_insert_with(describe);
                self.first_refusal.get_or_insert_with(describe);
                self.report.rejected += 1;
                if self.report.rejected <= LOGGED_REFUSALS && !self.strict {
                    tracing::warn!("refused {}", describe());
                } else if self.report.rejected == LOGGED_REFUSALS + 1 {
                    tracing::warn!("further refusals are counted but not logged; --rejects gets them all");
                }
                return Verdict::Refused(refusal, id.filter(|_| tally.source.role == Role::Queries));
            }
        };
        tally.accepted = true;
        match &action {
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
            Action::Tokens(_) if tally.source.role == Role::Objects => self.report.items += 1,
            Action::Tokens(tokens) => self.report.events += tokens.len() as u64,
        }
        // An untimed query is asked at the final clock; an untimed item comes while there is none.
        // Objects are all there before the stream begins, whatever their stamps.
        let time = time.filter(|_| tally.source.role != Role::Objects).unwrap_or(self.latest);
        // Stamps from different threads and producers cross all the time, through no fault.
        if !stamped && time < self.latest.max(turn.time.real().unwrap_or(Time::START)) {
            self.report.late += 1;
            if self.report.late == 1 {
                let cause = if time < turn.time {
                    "its source is newest first, or out of order; give --sort for a file, or else --lateness"
                } else {
                    "the stream had moved on while its source was silent; see --idle"
                };
                tracing::warn!(
                    "{} is late, at {time}: {cause}. Late records still take effect, and are counted",
                    origin(tally)
                );
            }
        }
        self.latest = self.latest.max(time);
        Verdict::Accepted(Record {
            role: tally.source.role,
            source: turn.lane.source,
            id: id.unwrap_or_default(),
            time,
            action,
            text,
            ticket,
        })
    }

    /// Whether `--strict` has seen a refusal.
    pub(crate) fn is_shut(&self) -> bool {
        self.strict && self.first_refusal.is_some()
    }

    /// False while the run looks set to fail on refusals, as under a wrong flag. The next must meet those records again.
    pub(crate) fn may_be_saved(&self) -> bool {
        let is_barren = |tally: &Tally| tally.is_finite && tally.first_refusal.is_some() && !tally.accepted;
        !self.is_shut() && !self.sources.iter().any(is_barren)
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
