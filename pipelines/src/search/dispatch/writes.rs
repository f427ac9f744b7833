//! Applies what a server's callers write, logs it, and replays the log of earlier runs.
//!
//! A write is acknowledged only once it has its place in the stream and is in the log. So any search that is
//! made after the acknowledgement sees it, even after a crash.

use std::collections::HashMap;
use std::iter::Enumerate;
use std::vec;

use streamlsh_connectors::handoff::call::{Caller, RefusedRecord, Reply, WriteReceipt, WriteRequest};
use streamlsh_connectors::output::json;
use streamlsh_connectors::output::record::{DedupVerdict, Scored};
use streamlsh_connectors::record::entry::{Entry, Role};
use streamlsh_core::base::time::Time;
use streamlsh_core::item::Subject;
use streamlsh_core::record::filter::Filter;
use streamlsh_core::record::{Action, Kind, Question};

use super::SearchPipeline;
use crate::dispatch::Pipeline;
use crate::intake::validator::{ValidRecord, Validated};
use crate::search::writer::{OutputKind, Recipient};
use crate::state::log::{LogFrame, LoggedRecord};
use crate::{Error, Top};

/// A write and the sources take turns, with this many records each, and reads are taken between the turns. So
/// a large write keeps no search waiting.
pub(super) const RECORDS_PER_TURN: usize = 256;

/// A write of which some records have taken effect.
pub(super) struct WriteInProgress {
    caller: Caller,
    role: Role,
    /// The remaining records, with their positions in the request.
    entries: Enumerate<vec::IntoIter<Entry>>,
    unless_similar: Option<f64>,
    /// See [`WriteRequest::filters`].
    filters: Vec<Filter>,
    receipt: WriteReceipt,
}

impl SearchPipeline<'_, '_> {
    /// Gives the oldest write a turn, and acknowledges it if that completes it. Returns whether there was a
    /// write.
    pub(super) fn continue_writing(&mut self) -> Result<bool, Error> {
        let Some(mut write) = self.write.take().or_else(|| self.begin_write()) else { return Ok(false) };
        let had_index = self.launched.is_some();
        let count = match (had_index, write.unless_similar) {
            // The write that the index is fitted on is logged as one frame, so that a replay fits on the same
            // items.
            (false, _) => usize::MAX,
            // Each of these items waits for a round trip to the shards.
            (true, Some(_)) => 1,
            (true, None) => RECORDS_PER_TURN,
        };
        let changes = self.add_part(&mut write, count)?;
        let intake = &mut self.dispatcher.intake;
        let frame =
            LogFrame { after: intake.merger.source_time(), unnamed: intake.validator.unnamed, changes };
        intake.checkpoints.log.append(frame);
        if !had_index
            && self.launched.is_some()
            && intake.checkpoints.is_saving()
            && intake.validator.may_be_saved()
        {
            // The log holds no plan or term weights, and a restart might choose others. So save them now.
            self.dispatcher.await_checkpoint()?;
            self.save();
            self.dispatcher.await_checkpoint()?;
        }
        if write.entries.len() > 0 {
            self.write = Some(write);
        } else {
            let intake = &self.dispatcher.intake;
            intake.publish();
            let replies = intake.merger.calls.replies.clone();
            intake
                .checkpoints
                .log
                .when_durable(move || replies.send(write.caller, Reply::Receipt(write.receipt)));
        }
        Ok(true)
    }

    fn begin_write(&mut self) -> Option<WriteInProgress> {
        let (caller, WriteRequest { role, mut entries, unless_similar, filters }) =
            self.dispatcher.intake.merger.calls.take_write()?;
        self.refuse_unsuitable(&mut entries);
        self.fit_on(entries.iter().filter_map(|entry| entry.action.as_ref().ok()));
        let entries = entries.into_iter().enumerate();
        Some(WriteInProgress {
            caller,
            role,
            entries,
            unless_similar,
            filters,
            receipt: WriteReceipt::default(),
        })
    }

    /// Before there is an index, refuses the items for which the flags allow none. Such an item from a source
    /// fails the run, but a caller must not be able to do that.
    fn refuse_unsuitable(&self, entries: &mut [Entry]) {
        let Some(launch) = &self.launch else { return };
        let mut kind = None;
        // The outcome depends only on the kind of content and on whether it has negative weights.
        let mut outcomes = HashMap::new();
        for entry in entries {
            let Some(content) = entry.action.as_ref().ok().and_then(Action::content) else { continue };
            if Kind::admits(kind, content).is_err() {
                continue;
            }
            let key = (content.kind().to_string(), content.is_signed());
            match outcomes.entry(key).or_insert_with(|| launch.check_suits(content)) {
                Ok(()) => kind = Some(content.kind()),
                Err(cause) => entry.refuse(cause.clone()),
            }
        }
    }

    /// Fits term weights and parameters on the first write, if the sources had no items to fit on.
    fn fit_on<'a>(&mut self, actions: impl Iterator<Item = &'a Action>) {
        if let Some(launch) = &mut self.launch {
            let items = actions.filter(|action| matches!(action, Action::Insert { .. }));
            launch.fit.learn_from_first_write(launch.job, items.filter_map(Action::content));
        }
    }

    /// Adds the next `count` records of `write` to the stream. Returns those to log.
    fn add_part(&mut self, write: &mut WriteInProgress, count: usize) -> Result<Vec<LoggedRecord>, Error> {
        let WriteInProgress { role, entries, unless_similar, filters, receipt, .. } = write;
        let mut logged = Vec::new();
        for (index, entry) in entries.take(count) {
            let (line, id, is_early) = (entry.place, entry.id.clone(), entry.is_early);
            let likeness =
                unless_similar.map(|radius| (radius, filters.get(index).cloned().unwrap_or_default()));
            self.dispatcher.load += entry.size();
            match self.dispatcher.intake.validator.validate_call(*role, entry) {
                Validated::Accepted(record) if self.is_duplicate(&record, likeness, receipt)? => {}
                Validated::Accepted(mut record) => {
                    record.has_all_copies = unless_similar.is_some() && !self.job.names_quality();
                    receipt.early += u64::from(is_early);
                    receipt.ids.push(record.id.clone());
                    if self.dispatcher.intake.checkpoints.is_saving() {
                        let (id, action) = (record.id.clone(), record.action.clone());
                        logged.push(LoggedRecord {
                            role: record.role,
                            id,
                            time: record.time,
                            action,
                            has_all_copies: record.has_all_copies,
                        });
                    }
                    self.add_written(record)?;
                }
                Validated::Refused(rejection) => {
                    let refusal = rejection.record;
                    receipt.refused.push(RefusedRecord { index, line, id, reason: refusal.reason.clone() });
                    self.expect(OutputKind::Refusal(refusal.into(), None), Recipient::default());
                }
            }
            self.flush_if_full();
        }
        Ok(logged)
    }

    fn add_written(&mut self, record: ValidRecord) -> Result<(), Error> {
        let time = record.time;
        self.add_record(record)?;
        self.changes = self.dispatcher.intake.merger.count_written(time);
        Ok(())
    }

    /// Whether `record` is an item with a match within the radius and the filter of `likeness`. If it is an
    /// item and there are such, its verdict goes in the `receipt`. The stream waits for the shards meanwhile.
    fn is_duplicate(
        &mut self,
        record: &ValidRecord,
        likeness: Option<(f64, Filter)>,
        receipt: &mut WriteReceipt,
    ) -> Result<bool, Error> {
        let (Some((radius, filter)), Action::Insert { content, .. }) = (likeness, &record.action) else {
            return Ok(false);
        };
        let mut limits = self.job.read.limits;
        (limits.top, limits.min_similarity, limits.deadline) = (Top::ONE, Some(radius), None);
        self.resolve_deferred();
        let sought = Subject::Content(content.clone());
        self.push_search(
            record.id.clone(),
            record.time,
            sought,
            Question { filter, ..Question::of_item(limits) }.into(),
            None,
        );
        let (reply, matches) = crossbeam_channel::bounded(1);
        self.expect(OutputKind::DuplicateCheck(reply), Recipient::default());
        self.send();
        let Some(matches) = self.dispatcher.await_writer(&matches) else {
            return Err(Error::Failed("the output or the workers have failed".into()));
        };
        let verdict =
            DedupVerdict { id: &record.id, time: record.time.real(), matches: &matches, cluster: None };
        let is_estimated = self.form.is_estimated;
        receipt.verdicts.push(json::to_string(&Scored { record: &verdict, is_estimated }));
        Ok(!matches.is_empty())
    }

    /// Applies the writes that an earlier run logged before its sources had reached `time`.
    pub(super) fn replay_write_log(&mut self, time: Time) -> Result<(), Error> {
        while !self.dispatcher.is_cut_short()
            && let Some(LogFrame { unnamed, changes, .. }) =
                self.dispatcher.intake.checkpoints.log.next_before(time)?
        {
            self.dispatcher.intake.validator.unnamed = unnamed;
            self.fit_on(changes.iter().map(|change| &change.action));
            for LoggedRecord { role, id, time, action, has_all_copies } in changes {
                // The entry has no text, so its content stands for that in the load.
                self.dispatcher.load += action.content().map_or(0, |content| 2 * content.bytes());
                let entry = Entry { stamped: true, ..Entry::made(id, time.real(), action) };
                self.dispatcher.load += entry.size();
                match self.dispatcher.intake.validator.validate_call(role, entry) {
                    Validated::Accepted(record) => {
                        self.add_written(ValidRecord { has_all_copies, ..record })?
                    }
                    Validated::Refused(rejection) => {
                        let reason = rejection.record.reason;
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
