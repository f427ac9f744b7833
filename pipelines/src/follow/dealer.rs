//! Deals events out to the workers that have their keys, a batch at a time.

use crossbeam_channel::Sender;
use streamlsh_core::census::Census;
use streamlsh_core::clock::Clock;
use streamlsh_core::follow::Event;
use streamlsh_core::record::{Action, Id, Term};
use streamlsh_operators::Share;

use super::writer::Manifest;
use crate::engine::Engine;
use crate::intake::{Gate, Intake, Stall, Verdict};
use crate::{Control, Error, Job};

/// The load at which a batch is full, in bytes of its records and their answers.
const BATCH_LOAD: usize = 1 << 19;
const MATCH_LOAD: usize = 16;

pub(super) struct Dealer {
    engine: Engine<Share>,
    manifests: Sender<Manifest>,
    has_writer: bool,
    /// By worker.
    events: Vec<Vec<Event>>,
    manifest: Manifest,
    records: u32,
    load: usize,
    answer_load: usize,
    clock: Clock,
}

impl Dealer {
    pub(super) fn new(job: &Job, objects: usize, engine: Engine<Share>, manifests: Sender<Manifest>) -> Self {
        Self {
            engine,
            manifests,
            has_writer: true,
            events: vec![Vec::new(); job.layout().workers()],
            manifest: Manifest::default(),
            records: 0,
            load: 0,
            answer_load: size_of::<Event>() + MATCH_LOAD * job.follow.top.get().min(objects),
            clock: Clock::default(),
        }
    }

    /// Takes records until there are no more, and returns the census of each plan.
    pub(super) fn run(
        mut self,
        intake: &mut Intake<'_>,
        gate: &mut Gate,
        control: &Control,
    ) -> Result<Vec<Census>, Error> {
        let dealt = self.take_all(intake, gate, control);
        self.send();
        dealt.and(self.engine.finish())
    }

    fn take_all(&mut self, intake: &mut Intake<'_>, gate: &mut Gate, control: &Control) -> Result<(), Error> {
        while !gate.is_shut() && self.has_writer {
            match intake.next(None)? {
                Ok(queued) => {
                    self.load += queued.entry.size();
                    self.take(gate.judge(queued));
                }
                Err(Stall::Ended) => break,
                Err(stall) => {
                    self.send();
                    intake.wait(stall);
                }
            }
            control.publish(&gate.report);
        }
        Ok(())
    }

    fn take(&mut self, verdict: Verdict) {
        match verdict {
            Verdict::Accepted(record) => {
                self.clock.advance(record.time);
                match record.action {
                    Action::Tokens(tokens) => {
                        tokens.into_iter().for_each(|token| self.deal(&record.id, Some(token)))
                    }
                    _ => self.deal(&record.id, None),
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
        let worker = event.worker(self.events.len());
        self.events[worker].push(event);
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
        if std::mem::take(&mut self.records) == 0 {
            return;
        }
        self.load = 0;
        let share = |(worker, events): (usize, &mut Vec<Event>)| Share {
            worker,
            events: std::mem::take(events),
            end: self.clock,
        };
        let shares = self.events.iter_mut().enumerate().map(share).collect();
        self.has_writer = self.manifests.send(std::mem::take(&mut self.manifest)).is_ok();
        if self.has_writer {
            self.engine.submit(shares);
        }
    }
}
