//! The dispatcher's side of `follow`: it gives each event its place, and has it sent to the worker that has its key.

use std::sync::Arc;

use streamlsh_connectors::record::head::RecordClass;
use streamlsh_core::base::clock::Clock;
use streamlsh_core::follow::{KeyEvent, Objects, worker_of};
use streamlsh_core::message::checkpoint::StateEntry;
use streamlsh_core::record::{Action, Id, Term};
use streamlsh_operators::WorkerEvents;

use super::parcel::{EventParcel, TokenOrder};
use super::writer::BatchRefusals;
use crate::dispatch::{Dispatcher, Pipeline};
use crate::intake::merger::OrderedEntry;
use crate::intake::validator::{HeldRecord, KafkaParts, Sequenced, Validated};
use crate::{Error, FollowOptions, Job};

/// The bytes that one match adds to the load of a batch.
const MATCH_LOAD: usize = 16;

pub(super) struct FollowPipeline<'a, 'run> {
    dispatcher: Dispatcher<'a, 'run, EventParcel, BatchRefusals>,
    options: &'a FollowOptions,
    objects: Arc<Objects>,
    /// The batch's whole events so far, by worker, and its held ones, by process.
    by_worker: Vec<WorkerEvents>,
    by_process: Vec<Vec<TokenOrder>>,
    /// The number of batches so far, by which a process's workers take turns at its held records.
    batches: usize,
    refusals: BatchRefusals,
    /// The number of events, refusals and restored windows in the batch.
    records: u32,
    /// The load of one event with its answer.
    event_load: usize,
    clock: Clock,
}

impl<'a, 'run> FollowPipeline<'a, 'run> {
    pub(super) fn new(
        job: &'a Job,
        dispatcher: Dispatcher<'a, 'run, EventParcel, BatchRefusals>,
        objects: Arc<Objects>,
    ) -> Self {
        Self {
            options: &job.follow,
            by_worker: vec![WorkerEvents::default(); job.layout().workers()],
            by_process: vec![Vec::new(); job.layout().processes],
            batches: 0,
            refusals: Vec::new(),
            records: 0,
            event_load: size_of::<KeyEvent>() + MATCH_LOAD * job.follow.top.get().min(objects.count()),
            clock: dispatcher.intake.checkpoints.past.clock,
            objects,
            dispatcher,
        }
    }

    /// Adds an event that puts `token` in the window of `key`, or without a token forgets the key.
    fn add_event(&mut self, key: &Id, token: Option<Term>) {
        if token.is_some() {
            self.clock.count_item();
        }
        let event = KeyEvent { index: self.records, clock: self.clock, key: key.clone(), token };
        let worker = worker_of(key, self.by_worker.len());
        self.by_worker[worker].events.push(event);
        self.dispatcher.load += self.event_load + 2 * key.len();
        self.records += 1;
        // One record can hold a million tokens, so a batch may end within it.
        self.flush_if_full();
    }

    /// Sends the batch, and has the workers take a snapshot after it if it `saves`.
    fn send(&mut self, saves: bool) {
        self.dispatcher.intake.publish();
        if std::mem::take(&mut self.records) == 0 && !saves {
            return;
        }
        let end = self.clock;
        let whole = |(worker, events)| {
            EventParcel::Whole(WorkerEvents { worker, end, saves, ..std::mem::take(events) })
        };
        let mut input: Vec<_> = self.by_worker.iter_mut().enumerate().map(whole).collect();
        let threads = self.by_worker.len() / self.by_process.len();
        for (process, orders) in
            self.by_process.iter_mut().enumerate().filter(|(_, orders)| !orders.is_empty())
        {
            let worker = process * threads + self.batches % threads;
            input.push(EventParcel::Held { worker, orders: std::mem::take(orders), end });
        }
        self.batches += 1;
        self.dispatcher.send(Some(input), std::mem::take(&mut self.refusals));
    }
}

impl<'a, 'run> Pipeline<'a, 'run> for FollowPipeline<'a, 'run> {
    type Input = EventParcel;
    type Outputs = BatchRefusals;

    fn batch_load(&self) -> usize {
        1 << 19
    }

    fn dispatcher(&mut self) -> &mut Dispatcher<'a, 'run, EventParcel, BatchRefusals> {
        &mut self.dispatcher
    }

    fn clock(&self) -> Clock {
        self.clock
    }

    fn restore(&mut self, entry: StateEntry) -> Result<(), Error> {
        match entry {
            StateEntry::Window(key, window) if window.fits(self.options) => {
                let worker = worker_of(&key, self.by_worker.len());
                self.by_worker[worker].restored.push((key, *window));
                self.records += 1;
                Ok(())
            }
            _ => Err(Error::Failed("the checkpoint holds something that is not from follow".into())),
        }
    }

    /// Orders the process that holds `record` to take its tokens into the stream.
    #[inline]
    fn add_held(&mut self, HeldRecord { process, slot, class, time, .. }: HeldRecord) -> Result<(), Error> {
        let RecordClass::Tokens(tokens) = class else { unreachable!("`follow` has no items or interests") };
        self.clock.advance(time);
        self.by_process[process].push(TokenOrder { slot, index: self.records, clock: self.clock });
        (0..tokens).for_each(|_| self.clock.count_item());
        self.dispatcher.load += usize::from(tokens) * self.event_load;
        self.records += u32::from(tokens);
        self.flush_if_full();
        Ok(())
    }

    fn add(&mut self, entry: OrderedEntry) -> Result<(), Error> {
        let validated = match self.dispatcher.validate(entry) {
            Sequenced::Held(record) => return self.add_held(record),
            Sequenced::Whole(validated) => *validated,
        };
        match validated {
            Validated::Accepted(record) => {
                self.clock.advance(record.time);
                if let Action::Tokens(tokens) = record.action {
                    for token in tokens {
                        self.add_event(&record.id, Some(token));
                    }
                } else {
                    for key in KafkaParts::deleted_ids(record.message.as_deref(), &record.id) {
                        self.add_event(key, None);
                    }
                }
            }
            Validated::Refused(rejection) => {
                self.refusals.push((self.records, rejection.record));
                self.records += 1;
                self.flush_if_full();
            }
        }
        Ok(())
    }

    fn flush(&mut self) {
        self.send(false);
    }

    fn save(&mut self) {
        self.dispatcher.begin_checkpoint(self.clock, None, Arc::clone(&self.objects).snapshot());
        self.send(true);
    }
}
