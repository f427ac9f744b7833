//! Gives a server's calls their places in the stream, between the records of the sources.

use streamlsh_connectors::handoff::call::Caller;
use streamlsh_connectors::record::entry::Role;
use streamlsh_core::base::time::Time;
use streamlsh_core::message::batch::Operation;

use super::SearchPipeline;
use super::standing_queries::Owner;
use crate::Error;
use crate::dispatch::Pipeline;
use crate::intake::calls::ReadRequest;
use crate::intake::validator::{ValidRecord, Validated};
use crate::search::writer::{OutputKind, Recipient};

impl SearchPipeline<'_, '_> {
    /// Takes all the reads that are waiting, and then a part of the oldest write. Returns whether there were
    /// any.
    pub(super) fn take_calls(&mut self) -> Result<bool, Error> {
        if !self.job.is_served() {
            return Ok(false);
        }
        self.dispatcher.intake.stop_if_misread();
        if !self.open_calls()? {
            return Ok(false);
        }
        let reads = self.dispatcher.intake.merger.calls.take_reads();
        let had_reads = reads.len() > 0;
        for (caller, request) in reads {
            self.add_read(caller, request)?;
            self.flush_if_full();
        }
        if had_reads {
            self.flush();
        }
        let had_write = self.continue_writing()?;
        Ok(had_reads || had_write)
    }

    /// Returns whether calls may be taken yet. They wait for the backlogs of the sources and for the write
    /// log, because a call is stamped with the present, which would make all those records late.
    fn open_calls(&mut self) -> Result<bool, Error> {
        let merger = &self.dispatcher.intake.merger;
        if !merger.calls.is_open && merger.has_passed_backlog() {
            self.replay_write_log(Time::END)?;
            let intake = &mut self.dispatcher.intake;
            intake.merger.calls.is_open = !intake.checkpoints.log.has_unapplied()?;
        }
        Ok(self.dispatcher.intake.merger.calls.is_open)
    }

    fn add_read(&mut self, caller: Caller, request: ReadRequest) -> Result<(), Error> {
        let recipient = Recipient { caller: Some(caller), ticket: None };
        match request {
            ReadRequest::Search(entry) => {
                self.dispatcher.load += entry.size();
                let recipient = Recipient { ticket: entry.ticket, ..recipient };
                match self.dispatcher.intake.validator.validate_call(Role::Queries, *entry) {
                    Validated::Accepted(record) => {
                        self.add_record(ValidRecord { caller: Some(caller), ..record })?
                    }
                    Validated::Refused(rejection) => {
                        self.expect(OutputKind::Refusal(rejection.record.into(), None), recipient)
                    }
                }
            }
            ReadRequest::Lookup(id) => {
                self.batch.push(id, Time::START, Operation::Lookup);
                self.expect(OutputKind::Describe, recipient);
            }
            ReadRequest::Hangup => {
                // The caller's standing query may still be among the deferred ones.
                self.resolve_deferred();
                self.remove_standing(&Owner::Caller(caller), Time::START);
                self.expect(OutputKind::Done, recipient);
            }
            ReadRequest::Ping => {
                self.batch.push_control(Operation::Pass);
                self.expect(OutputKind::Done, recipient);
            }
        }
        Ok(())
    }
}
