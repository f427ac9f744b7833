//! Deals events out to the workers that have their keys, a batch at a time.

use std::sync::Arc;
use std::time::Instant;

use crossbeam_channel::{Receiver, Sender};
use streamlsh_core::base::clock::Clock;
use streamlsh_core::base::stats::Census;
use streamlsh_core::follow::{Event, Objects, worker_of};
use streamlsh_core::message::checkpoint::Memento;
use streamlsh_core::record::{Action, Id, Term};
use streamlsh_operators::Share;

use super::writer::Manifest;
use crate::intake::Inlet;
use crate::intake::merger::Stall;
use crate::intake::validator::{Message, Verdict};
use crate::runtime::engine::Engine;
use crate::runtime::snapshots::Pager;
use crate::{Error, FollowOptions, Job};

/// The load at which a batch is full, in bytes of its records and their answers.
const BATCH_LOAD: usize = 1 << 19;
const MATCH_LOAD: usize = 16;

pub(super) struct Dealer<'a, 'run> {
    inlet: &'a mut Inlet<'run>,
    options: &'a FollowOptions,
    objects: Arc<Objects>,
    engine: Engine<Share>,
    pager: Pager,
    manifests: Sender<Manifest>,
    has_writer: bool,
    /// By worker.
    shares: Vec<Share>,
    manifest: Manifest,
    records: u32,
    load: usize,
    answer_load: usize,
    clock: Clock,
}

impl<'a, 'run> Dealer<'a, 'run> {
    pub(super) fn new(
        job: &'a Job,
        inlet: &'a mut Inlet<'run>,
        objects: Arc<Objects>,
        (engine, pager): (Engine<Share>, Pager),
        manifests: Sender<Manifest>,
    ) -> Self {
        Self {
            options: &job.follow,
            engine,
            pager,
            manifests,
            has_writer: true,
            shares: vec![Share::default(); job.layout().workers()],
            manifest: Manifest::default(),
            records: 0,
            load: 0,
            answer_load: size_of::<Event>() + MATCH_LOAD * job.follow.top.get().min(objects.count()),
            clock: inlet.keeper.past.clock,
            objects,
            inlet,
        }
    }

    /// Takes the saved `windows`, and then records until there are no more. Returns the census of each plan.
    pub(super) fn run(
        mut self,
        windows: impl Iterator<Item = Result<Memento, Error>>,
        writer: &Receiver<()>,
    ) -> Result<Vec<Census>, Error> {
        let dealt = self.restore(windows).and_then(|()| self.take_all());
        self.send();
        let saved = dealt.and_then(|()| {
            if self.inlet.is_due_at_end(self.clock, writer)? {
                self.save();
            }
            self.inlet.keeper.settle(writer)
        });
        // Workers that fail take a checkpoint under way with them, and they know why.
        self.engine.finish().and_then(|censuses| saved.map(|()| censuses))
    }

    fn restore(&mut self, windows: impl Iterator<Item = Result<Memento, Error>>) -> Result<(), Error> {
        for memento in windows {
            let (bytes, key, window) = match memento.map(|memento| (memento.bytes(), memento))? {
                (bytes, Memento::Window(key, window)) if window.fits(self.options) => (bytes, key, window),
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
        while !self.inlet.gate.is_shut() && self.has_writer {
            match self.inlet.intake.next(None)? {
                Ok(queued) => {
                    self.load += queued.entry.size();
                    let verdict = self.inlet.gate.judge(queued);
                    self.take(verdict);
                }
                Err(Stall::Ended) => break,
                Err(stall) => {
                    self.send();
                    self.inlet.wait(stall);
                }
            }
            if self.inlet.is_due()? {
                self.save();
            }
        }
        Ok(())
    }

    /// Ends the batch with a checkpoint.
    fn save(&mut self) {
        let (header, objects) = (self.inlet.header(self.clock), Arc::clone(&self.objects).snapshot());
        self.manifest.cut = self.inlet.keeper.cut(header, objects, Some(self.pager.clone()));
        self.send();
    }

    fn take(&mut self, verdict: Verdict) {
        match verdict {
            Verdict::Accepted(mut record) => {
                self.clock.advance(record.time);
                match record.action {
                    Action::Tokens(tokens) => {
                        tokens.into_iter().for_each(|token| self.deal(&record.id, Some(token)))
                    }
                    _ => Message::deleted_ids(&mut record.message, &record.id)
                        .iter()
                        .for_each(|key| self.deal(key, None)),
                }
            }
            Verdict::Refused(refusal, _) => {
                self.manifest.refusals.push((self.records, refusal));
                self.count_record();
            }
        }
    }

    fn deal(&mut self, key: &Id, token: Option<Term>) {
        if token.is_some() {
            self.clock.count_item();
        }
        let event = Event { index: self.records, clock: self.clock, key: key.clone(), token };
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
        self.inlet.publish();
        let (end, saves) = (self.clock, self.manifest.cut.is_some());
        if std::mem::take(&mut self.records) == 0 && !saves {
            return;
        }
        (self.load, self.manifest.dispatched) = (0, Some(Instant::now()));
        let share = |(worker, share)| Share { worker, end, saves, ..std::mem::take(share) };
        let shares = self.shares.iter_mut().enumerate().map(share).collect();
        self.has_writer = self.manifests.send(std::mem::take(&mut self.manifest)).is_ok();
        if self.has_writer {
            self.engine.submit(shares);
        }
    }
}
