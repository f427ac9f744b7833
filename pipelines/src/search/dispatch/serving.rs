//! The dispatcher's part in serving: it gives calls their turns, and replays the writes of earlier runs.
//!
//! A write is acknowledged only once it has its place in the stream. So any later search comes after it.

use std::collections::HashMap;
use std::vec;

use streamlsh_connectors::call::{Caller, RefusedRecord, Reply, WriteReceipt, WriteRequest};
use streamlsh_connectors::entry::{Entry, Role};
use streamlsh_connectors::output::json;
use streamlsh_core::base::time::Time;
use streamlsh_core::index::rank::Match;
use streamlsh_core::item::Subject;
use streamlsh_core::message::batch::Operation;
use streamlsh_core::record::{Action, Id, Kind, Question};

use super::Dispatcher;
use super::standing_queries::Owner;
use crate::intake::calls::ReadRequest;
use crate::intake::validator::{ValidRecord, Validated};
use crate::search::writer::{OutputKind, Recipient};
use crate::state::log::{LogFrame, LoggedRecord};
use crate::{Error, Top};

/// Calls and sources take turns, with this many records each. So a large write keeps no search waiting.
pub(super) const SLICE: usize = 256;

/// A write that has begun.
pub(super) struct Writing {
    caller: Caller,
    role: Role,
    entries: std::iter::Enumerate<vec::IntoIter<Entry>>,
    unless_similar: Option<f64>,
    receipt: WriteReceipt,
}

impl Dispatcher<'_, '_> {
    /// Takes the inquiries that wait, and a slice of the oldest write. Returns whether there were any.
    pub(super) fn attend(&mut self) -> Result<bool, Error> {
        if !self.job.is_served() {
            return Ok(false);
        }
        // The run would fail at its end, but has none.
        if self.intake.validator.barren_sources().any(|source| self.intake.merger.is_exhausted(source)) {
            self.control.stop();
        }
        if !self.intake.merger.calls.is_open && !self.open_calls()? {
            return Ok(false);
        }
        let reads = self.intake.merger.calls.take_reads();
        let has_asked = reads.len() > 0;
        for (caller, read_request) in reads {
            self.add_read(caller, read_request)?;
            self.flush_if_full();
        }
        if has_asked {
            self.flush();
        }
        let Some(writing) = self.writing.take().or_else(|| self.begin_write()) else { return Ok(has_asked) };
        self.write_slice(writing).map(|()| true)
    }

    /// Calls wait for the sources' backlogs, which a record stamped with the present would make late.
    fn open_calls(&mut self) -> Result<bool, Error> {
        if !self.intake.merger.has_caught_up() {
            return Ok(false);
        }
        self.replay(Time::END)?;
        self.intake.merger.calls.is_open = !self.intake.checkpoints.log.has_unapplied()?;
        Ok(self.intake.merger.calls.is_open)
    }

    fn add_read(&mut self, caller: Caller, read_request: ReadRequest) -> Result<(), Error> {
        let recipient = Recipient { caller: Some(caller), ticket: None };
        match read_request {
            ReadRequest::Search(entry) => {
                self.load += entry.size();
                let recipient = Recipient { ticket: entry.ticket, ..recipient };
                match self.intake.validator.validate_call(Role::Queries, *entry) {
                    Validated::Accepted(record) => {
                        self.add(ValidRecord { caller: Some(caller), ..record })?
                    }
                    Validated::Refused(refusal, _) => {
                        self.owe(OutputKind::Refusal(refusal.into(), None), recipient)
                    }
                }
            }
            ReadRequest::Hangup => {
                // Its query may be among them.
                self.resolve_deferred();
                self.remove_standing(&Owner::Caller(caller), Time::START);
                self.owe(OutputKind::Done, recipient);
            }
            ReadRequest::Ping => {
                self.push(Id::default(), Time::START, Operation::Pass);
                self.owe(OutputKind::Done, recipient);
            }
        }
        Ok(())
    }

    fn begin_write(&mut self) -> Option<Writing> {
        let (caller, WriteRequest { role, mut entries, unless_similar }) =
            self.intake.merger.calls.take_write()?;
        self.refuse_unsuitable(&mut entries);
        self.learn_from(entries.iter().filter_map(|entry| entry.action.as_ref().ok()));
        let entries = entries.into_iter().enumerate();
        Some(Writing { caller, role, entries, unless_similar, receipt: WriteReceipt::default() })
    }

    /// A source's first item fails the run if the flags do not suit it. A caller's must not.
    fn refuse_unsuitable(&self, entries: &mut [Entry]) {
        let (Some(launch), mut first) = (&self.launch, None) else { return };
        let mut validation_errors = HashMap::new();
        for entry in entries {
            let content = entry.action.as_ref().ok().and_then(Action::content);
            let Some(content) = content.filter(|content| Kind::admits(first, content).is_ok()) else {
                continue;
            };
            let sort = (content.kind().to_string(), content.is_signed());
            match validation_errors.entry(sort).or_insert_with(|| launch.validation_error(content)) {
                Some(cause) => entry.refuse(cause.clone()),
                None => first = Some(content.kind()),
            }
        }
    }

    /// The first write does for the first items, if no source had any.
    fn learn_from<'a>(&mut self, actions: impl Iterator<Item = &'a Action>) {
        if let Some(launch) = &mut self.launch {
            launch.fit.make_up_from(launch.job, actions);
        }
    }

    fn write_slice(&mut self, mut writing: Writing) -> Result<(), Error> {
        let had_index = self.launched.is_some();
        let size = match (had_index, writing.unless_similar) {
            // As one frame, so that a replay learns from the same items.
            (false, _) => usize::MAX,
            (_, Some(_)) => 1,
            (_, None) => SLICE,
        };
        let Writing { role, entries, unless_similar, receipt, .. } = &mut writing;
        let mut changes = Vec::new();
        for (index, entry) in entries.take(size) {
            let (line, id) = (entry.place, entry.id.clone());
            self.load += entry.size();
            match self.intake.validator.validate_call(*role, entry) {
                Validated::Accepted(record) if self.is_duplicate(&record, *unless_similar, receipt)? => {}
                Validated::Accepted(record) => {
                    receipt.ids.push(record.id.clone());
                    changes.extend(self.intake.checkpoints.is_saving().then(|| logged(&record)));
                    self.add_written(record)?;
                }
                Validated::Refused(refusal, _) => {
                    receipt.refused.push(RefusedRecord { index, line, id, reason: refusal.reason.clone() });
                    self.owe(OutputKind::Refusal(refusal.into(), None), Recipient::default());
                }
            }
            self.flush_if_full();
        }
        let (after, unnamed) = (self.intake.merger.passed(), self.intake.validator.unnamed);
        self.intake.checkpoints.log.append(LogFrame { after, unnamed, changes });
        if !had_index
            && self.launched.is_some()
            && self.intake.checkpoints.is_saving()
            && self.intake.validator.may_be_saved()
        {
            // The log has no plan or weights, and a restart might choose others.
            self.intake.checkpoints.settle(&self.writer)?;
            self.save();
            self.intake.checkpoints.settle(&self.writer)?;
        }
        if writing.entries.len() > 0 {
            self.writing = Some(writing);
        } else {
            self.intake.publish();
            let replies = self.intake.merger.calls.replies.clone();
            self.intake
                .checkpoints
                .log
                .once_safe(move || replies.send(writing.caller, Reply::Receipt(writing.receipt)));
        }
        Ok(())
    }

    fn add_written(&mut self, record: ValidRecord) -> Result<(), Error> {
        let time = record.time;
        self.add(record)?;
        self.changes = self.intake.merger.count_written(time);
        Ok(())
    }

    /// Whether an item has a match at that `radius`. Nothing takes effect until that is known.
    fn is_duplicate(
        &mut self,
        record: &ValidRecord,
        radius: Option<f64>,
        receipt: &mut WriteReceipt,
    ) -> Result<bool, Error> {
        let (Some(radius), Action::Insert { content, .. }) = (radius, &record.action) else {
            return Ok(false);
        };
        let mut limits = self.job.read.limits;
        (limits.top, limits.min_similarity, limits.deadline) = (Top::ONE, Some(radius), None);
        self.resolve_deferred();
        let (sought, (reply, found)) = (Subject::Content(content.clone()), crossbeam_channel::bounded(1));
        self.ask(record.id.clone(), record.time, sought, Question::of_item(limits).into(), None);
        self.owe(OutputKind::Screening(reply), Recipient::default());
        self.send();
        let matches: Vec<Match> = (self.intake.merger.receive(&found, &self.writer))
            .ok_or_else(|| Error::Failed("the output or the workers have failed".into()))?;
        let mut verdict = Vec::new();
        json::write_verdict(&mut verdict, &record.id, record.time.real(), &matches)
            .map_err(|error| Error::Failed(error.to_string()))?;
        receipt.verdicts.push(String::from_utf8_lossy(&verdict).into_owned());
        Ok(!matches.is_empty())
    }

    /// Applies the logged writes that came before the sources had got to `turn`.
    pub(super) fn replay(&mut self, turn: Time) -> Result<(), Error> {
        while !self.is_cut_short
            && let Some(LogFrame { unnamed, changes, .. }) = self.intake.checkpoints.log.next_before(turn)?
        {
            self.intake.validator.unnamed = unnamed;
            self.learn_from(changes.iter().map(|change| &change.action));
            for LoggedRecord { role, id, time, action } in changes {
                let entry = Entry { stamped: true, ..Entry::made(id, time.real(), action) };
                self.load += entry.size()
                    + entry
                        .action
                        .iter()
                        .flat_map(Action::content)
                        .map(|each| 2 * each.bytes())
                        .sum::<usize>();
                match self.intake.validator.validate_call(role, entry) {
                    Validated::Accepted(record) => self.add_written(record)?,
                    Validated::Refused(refusal, _) => {
                        let reason = refusal.reason;
                        return Err(Error::Failed(format!(
                            "the write log does not fit these sources: {reason}"
                        )));
                    }
                }
                self.flush_if_full();
            }
        }
        Ok(())
    }
}

/// A caller's record as the write log keeps it.
fn logged(record: &ValidRecord) -> LoggedRecord {
    LoggedRecord {
        role: record.role,
        id: record.id.clone(),
        time: record.time,
        action: record.action.clone(),
    }
}
