//! Deals events out to the workers that have their keys, a batch at a time.

use std::sync::Arc;
use std::time::Instant;

use crossbeam_channel::{Receiver, Sender};
use streamlsh_core::base::clock::Clock;
use streamlsh_core::base::stats::Stats;
use streamlsh_core::follow::{KeyEvent, Objects, worker_of};
use streamlsh_core::message::checkpoint::StateEntry;
use streamlsh_core::record::{Action, Id, Term};
use streamlsh_operators::WorkerEvents;

use super::writer::Manifest;
use crate::intake::Intake;
use crate::intake::merger::Stall;
use crate::intake::validator::{KafkaParts, Validated};
use crate::runtime::engine::Engine;
use crate::runtime::snapshots::{self, SnapshotClient};
use crate::{Error, FollowOptions, Job};

/// The load at which a batch is full, in bytes of its records and their answers.
const BATCH_LOAD: usize = 1 << 19;
const MATCH_LOAD: usize = 16;

pub(super) struct Dealer<'a, 'run> {
    intake: &'a mut Intake<'run>,
    options: &'a FollowOptions,
    objects: Arc<Objects>,
    engine: Engine<WorkerEvents>,
    snapshot_client: SnapshotClient,
    pending_batches: Sender<Manifest>,
    has_writer: bool,
    /// By worker.
    shares: Vec<WorkerEvents>,
    pending: Manifest,
    records: u32,
    load: usize,
    answer_load: usize,
    clock: Clock,
}

impl<'a, 'run> Dealer<'a, 'run> {
    pub(super) fn new(
        job: &'a Job,
        intake: &'a mut Intake<'run>,
        objects: Arc<Objects>,
        (engine, snapshot_client): (Engine<WorkerEvents>, SnapshotClient),
        pending_batches: Sender<Manifest>,
    ) -> Self {
        Self {
            options: &job.follow,
            engine,
            snapshot_client,
            pending_batches,
            has_writer: true,
            shares: vec![WorkerEvents::default(); job.layout().workers()],
            pending: Manifest::default(),
            records: 0,
            load: 0,
            answer_load: size_of::<KeyEvent>() + MATCH_LOAD * job.follow.top.get().min(objects.count()),
            clock: intake.checkpoints.past.clock,
            objects,
            intake,
        }
    }

    /// Takes the saved `windows`, and then records until there are no more. Returns the census of each plan.
    pub(super) fn run(
        mut self,
        windows: impl Iterator<Item = Result<StateEntry, Error>>,
        writer: &Receiver<()>,
    ) -> Result<Vec<Stats>, Error> {
        let dealt = self.restore(windows).and_then(|()| self.take_all());
        self.send();
        let saved = dealt.and_then(|()| {
            if self.intake.is_due_at_end(self.clock, writer)? {
                self.save();
            }
            self.intake.checkpoints.settle(writer)
        });
        // Workers that fail take a checkpoint under way with them, and they know why.
        self.engine.finish().and_then(|plan_stats| saved.map(|()| plan_stats))
    }

    fn restore(&mut self, windows: impl Iterator<Item = Result<StateEntry, Error>>) -> Result<(), Error> {
        for state_entry in windows {
            let (bytes, key, window) = match state_entry
                .map(|state_entry| (state_entry.bytes(), state_entry))?
            {
                (bytes, StateEntry::Window(key, window)) if window.fits(self.options) => (bytes, key, window),
                _ => {
                    return Err(Error::Failed(
                        "the checkpoint holds something that is not from follow".into(),
                    ));
                }
            };
            let worker = worker_of(&key, self.shares.len());
            self.shares[worker].restored.push((key, *window));
            self.load += bytes;
            self.count_record();
        }
        Ok(())
    }

    fn take_all(&mut self) -> Result<(), Error> {
        while !self.intake.validator.is_shut() && self.has_writer {
            match self.intake.merger.next(None)? {
                Ok(queued) => {
                    self.load += queued.entry.size();
                    let verdict = self.intake.validator.validate(queued);
                    self.take(verdict);
                }
                Err(Stall::Ended) => break,
                Err(stall) => {
                    self.send();
                    self.intake.wait(stall);
                }
            }
            if self.intake.is_due()? {
                self.save();
            }
        }
        Ok(())
    }

    /// Ends the batch with a checkpoint.
    fn save(&mut self) {
        let (header, objects) = (self.intake.header(self.clock), Arc::clone(&self.objects).snapshot());
        let client = Some(self.snapshot_client.clone());
        self.pending.checkpoint =
            self.intake.checkpoints.begin(header, || snapshots::fetch_all(client, objects));
        self.send();
    }

    fn take(&mut self, verdict: Validated) {
        match verdict {
            Validated::Accepted(mut record) => {
                self.clock.advance(record.time);
                match record.action {
                    Action::Tokens(tokens) => {
                        tokens.into_iter().for_each(|token| self.deal(&record.id, Some(token)))
                    }
                    _ => KafkaParts::deleted_ids(&mut record.message, &record.id)
                        .iter()
                        .for_each(|key| self.deal(key, None)),
                }
            }
            Validated::Refused(refusal, _) => {
                self.pending.refusals.push((self.records, refusal));
                self.count_record();
            }
        }
    }

    fn deal(&mut self, key: &Id, token: Option<Term>) {
        if token.is_some() {
            self.clock.count_item();
        }
        let event = KeyEvent { index: self.records, clock: self.clock, key: key.clone(), token };
        let worker = worker_of(key, self.shares.len());
        self.shares[worker].events.push(event);
        self.load += self.answer_load + 2 * key.len();
        self.count_record();
    }

    fn count_record(&mut self) {
        self.records += 1;
        if self.load >= BATCH_LOAD {
            self.send();
        }
    }

    /// Sends what has gathered, once there is room for it.
    fn send(&mut self) {
        self.intake.publish();
        let (end, saves) = (self.clock, self.pending.checkpoint.is_some());
        if std::mem::take(&mut self.records) == 0 && !saves {
            return;
        }
        (self.load, self.pending.dispatched) = (0, Some(Instant::now()));
        let share = |(worker, share)| WorkerEvents { worker, end, saves, ..std::mem::take(share) };
        let shares = self.shares.iter_mut().enumerate().map(share).collect();
        self.has_writer = self.pending_batches.send(std::mem::take(&mut self.pending)).is_ok();
        if self.has_writer {
            self.engine.submit(shares);
        }
    }
}
