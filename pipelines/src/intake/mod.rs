//! The run's sources as one stream, in the order in which its records take effect.
//!
//! One thread of process 0 decides that order. It only compares times: readers have done the
//! parsing, and workers do the analysis. In return every shard sees the same clock and the same
//! count of items, which is what makes answers independent of the number of workers.

mod backlog;
mod gate;
mod lane;
#[cfg(test)]
mod tests;
mod timeline;

use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvError, Sender, select, select_biased};
use streamlsh_connectors::entry::{Entry, Role};
use streamlsh_connectors::feed::{Event, LaneId, Tap};
use streamlsh_connectors::source::{Pace, Share, Source};
use streamlsh_connectors::spool::Replay;
use streamlsh_core::record::{Action, Id};
use streamlsh_core::time::Time;

pub(crate) use self::gate::{Gate, Record, Verdict};
pub(crate) use self::lane::Queued;
use self::lane::{Lane, Rules};
pub(crate) use self::timeline::Stall;
use self::timeline::Timeline;
use crate::cluster::Followers;
use crate::deadlines::{Notice, Ticket};
use crate::state::Header;
use crate::{Control, Error, Job, memory};

/// The least time that the program writing to a pipe gets to start up.
pub(crate) const PIPE_START_UP: Duration = Duration::from_secs(1);

/// How often a lane that is full of live queries is searched for those past their deadlines.
const SHEDDING_INTERVAL: Duration = Duration::from_millis(5);

/// Credits bound the records among a reader's events; this bounds the rest.
pub(crate) fn event_channel() -> (Sender<Event>, Receiver<Event>) {
    crossbeam_channel::bounded(1024)
}

pub(crate) struct Intake<'a> {
    timeline: Timeline,
    events: Receiver<Event>,
    /// By source.
    taps: Vec<Tap>,
    paces: Vec<Pace>,
    shares: Vec<Share>,
    headings: Vec<Option<Arc<str>>>,
    followers: &'a Followers,
    control: &'a Control,
    /// Readers, of all processes, that have not yet named their lanes.
    unopened: usize,
    /// A moment by which all events had been taken in.
    now: Instant,
    /// Whether events have been taken in since the last record or stall was given out.
    has_unseen_news: bool,
    failure: Option<String>,
    /// Hears of each live query with a deadline as it arrives.
    notices: Option<Sender<Notice>>,
    tickets: u64,
    /// The records given out that are not queries; `None` while they are only being read ahead.
    changes: Option<u64>,
    /// All records given out for good.
    taken: u64,
}

impl<'a> Intake<'a> {
    pub(crate) fn open(
        job: &Job,
        past: &Header,
        followers: &'a Followers,
        control: &'a Control,
        notices: Option<Sender<Notice>>,
    ) -> Result<Self, Error> {
        let (sender, events) = event_channel();
        let (sources, share) = (past.resumed_sources(job), job.share());
        let start = |source: &Source| source.start(&job.read, share, sender.clone(), control.bytes());
        let (taps, paces): (_, Vec<_>) = sources.iter().map(start).collect::<Result<_, _>>()?;
        followers.read(&sources, &sender);
        let lanes = past.sources.iter().filter(|_| job.state.is_some()).map(|source| source.lanes.clone());
        let rules = sources.iter().zip(&paces).map(|(source, &pace)| Rules {
            role: source.role,
            lateness: job.lateness,
            idle: job.idle.into(),
            pace,
        });
        let readers = |source: &Source| source.readers(share.processes);
        Ok(Self {
            timeline: Timeline::new(rules.collect(), lanes.collect(), memory::buffer_bytes(job)),
            events,
            taps,
            paces,
            shares: sources.iter().map(|source| Share { processes: readers(source), ..share }).collect(),
            headings: vec![None; sources.len()],
            followers,
            control,
            unopened: sources.iter().map(readers).sum(),
            now: Instant::now(),
            has_unseen_news: false,
            failure: None,
            notices,
            tickets: 0,
            changes: None,
            taken: 0,
        })
    }

    /// How each source's records come, in the order of [`Job::sources`].
    pub(crate) fn paces(&self) -> &[Pace] {
        &self.paces
    }

    /// The header of a source that is a table. It is known before any of its records.
    pub(crate) fn heading(&self, source: usize) -> Option<Arc<str>> {
        self.headings[source].clone()
    }

    /// The next record, of any role or of the `only` one, if it is known yet. Never waits.
    pub(crate) fn next(&mut self, only: Option<Role>) -> Result<Result<Queued, Stall>, Error> {
        Ok(self.pop(only)?.inspect(|queued| {
            self.taken += 1;
            self.timeline.lane(queued.turn.lane).note_taken(queued);
        }))
    }

    /// The next item likewise, which has no effect until it is put back and comes again.
    pub(crate) fn read_ahead(&mut self) -> Result<Result<Queued, Stall>, Error> {
        self.pop(Some(Role::Items))
    }

    fn pop(&mut self, only: Option<Role>) -> Result<Result<Queued, Stall>, Error> {
        loop {
            if self.timeline.closing
                && self.control.is_stopping()
                && self.failure.is_none()
                && self.timeline.is_rereading()
            {
                return Ok(Err(Stall::Ended));
            }
            let next =
                if self.unopened > 0 { Err(Stall::Backlog) } else { self.timeline.next(self.now, only)? };
            // Looking at each new chunk is often enough to see an idle lane wake, or a stop.
            let is_stop_unseen = self.control.is_stopping() && !self.timeline.closing;
            let must_look = next.is_err() || !self.timeline.owed.is_empty() || is_stop_unseen;
            self.return_credits();
            let has_news = must_look && self.take_events();
            match next {
                // A stall from before the news would wait for an event that has already come.
                Err(_) if has_news => {}
                Err(_) if self.timeline.closing => return Ok(Err(Stall::Ended)),
                next => {
                    let is_change = next
                        .as_ref()
                        .is_ok_and(|queued| self.timeline.role(queued.turn.lane) != Role::Queries);
                    self.changes = only.is_none().then(|| self.changes() + u64::from(is_change));
                    self.has_unseen_news = false;
                    return Ok(next);
                }
            }
        }
    }

    /// Waits until every reader has said where it starts. False if the run is stopped first.
    pub(crate) fn await_lanes(&mut self) -> bool {
        while self.unopened > 0 && !self.timeline.closing {
            self.has_unseen_news = false;
            self.wait(Stall::Backlog);
        }
        self.unopened == 0
    }

    pub(crate) fn taken(&self) -> u64 {
        self.taken
    }

    /// Notes which records those were.
    pub(crate) fn note_progress(&self, header: &mut Header) {
        for Lane { id, progress, .. } in self.timeline.lanes() {
            header.sources[id.source].lanes.extend(progress.clone().map(|progress| (id.partition, progress)));
        }
    }

    pub(crate) fn has_failed(&self) -> bool {
        self.failure.is_some()
    }

    /// Whether a query waits for its turn, in any source or in a live one.
    pub(crate) fn has_waiting_query(&mut self, live_only: bool) -> bool {
        let waiting =
            self.timeline.has_timed_query(self.now, |source| !live_only || self.paces[source] != Pace::File);
        self.return_credits();
        waiting
    }

    /// Makes items that were read ahead come again, each in its turn.
    pub(crate) fn put_back(&mut self, items: Replay<Queued>) {
        self.timeline.put_back(items);
    }

    /// The number of items, deletes and interests given out so far, refused ones too.
    pub(crate) fn changes(&self) -> u64 {
        self.changes.unwrap_or(0)
    }

    /// `None` unless `action` is a query with a deadline.
    pub(crate) fn issue_ticket(&mut self, id: &Id, time: Time, action: &Action) -> Option<Ticket> {
        Ticket::issue(&mut self.tickets, id, time, action)
    }

    /// The queries that were answered by their deadlines, and so never given out.
    pub(crate) fn shed_queries(&self) -> u64 {
        self.timeline.lanes().iter().map(|lane| lane.backlog.shed).sum()
    }

    /// Sleeps until something happens that may end `stall`.
    pub(crate) fn wait(&mut self, stall: Stall) {
        if self.has_unseen_news {
            return;
        }
        let timer = if let Stall::Until(deadline) = stall {
            crossbeam_channel::at(deadline)
        } else {
            crossbeam_channel::never()
        };
        let (events, shedding) = self.ears();
        select! {
            recv(events) -> event => self.hear(Some(event)),
            recv(shedding) -> _ => self.hear(None),
            recv(self.control.bell()) -> _ => self.hear(None),
            recv(timer) -> _ => self.hear(None),
        }
    }

    /// Sends `message` once there is room, and meanwhile listens to the readers. False if nobody is there.
    pub(crate) fn send<T>(&mut self, channel: &Sender<T>, message: T) -> bool {
        loop {
            let (events, shedding) = self.ears();
            select_biased! {
                send(channel, message) -> sent => return sent.is_ok(),
                recv(events) -> event => self.hear(Some(event)),
                recv(shedding) -> _ => self.hear(None),
            }
        }
    }

    /// Waits for a message unless `sender` ends first, and meanwhile listens to the readers.
    pub(crate) fn receive<T>(&mut self, channel: &Receiver<T>, sender: &Receiver<()>) -> Option<T> {
        loop {
            let (events, shedding) = self.ears();
            select_biased! {
                recv(channel) -> message => return message.ok(),
                recv(sender) -> _ => return None,
                recv(events) -> event => self.hear(Some(event)),
                recv(shedding) -> _ => self.hear(None),
            }
        }
    }

    /// What to wake for, besides what is awaited.
    fn ears(&self) -> (Receiver<Event>, Receiver<Instant>) {
        let is_full = self.timeline.lanes().iter().any(|lane| lane.backlog.is_full());
        match (self.timeline.closing, is_full) {
            (true, _) => (crossbeam_channel::never(), crossbeam_channel::never()),
            (false, true) => (self.events.clone(), crossbeam_channel::after(SHEDDING_INTERVAL)),
            (false, false) => (self.events.clone(), crossbeam_channel::never()),
        }
    }

    fn hear(&mut self, event: Option<Result<Event, RecvError>>) {
        match event {
            Some(Ok(event)) => self.take(event),
            // Every reader has ended, and said so first.
            Some(Err(RecvError)) => self.timeline.closing = true,
            None => {}
        }
        self.take_events();
        self.has_unseen_news = true;
    }

    /// Stops the readers, and reports the first that failed.
    pub(crate) fn close(self) -> Result<(), Error> {
        self.failure.map_or(Ok(()), |cause| Err(Error::Failed(cause)))
    }

    fn return_credits(&mut self) {
        for lane in self.timeline.owed.drain(..) {
            match self.shares[lane.source].reader_of(lane.partition) {
                0 => self.taps[lane.source].grant(lane.partition),
                process => self.followers.grant(process, lane),
            }
        }
    }

    /// Returns whether anything has changed.
    fn take_events(&mut self) -> bool {
        // Read first: a lane is idle only if nothing had come by the moment that says so.
        self.now = Instant::now();
        if self.timeline.closing {
            return false;
        }
        let mut changed = false;
        while let Ok(event) = self.events.try_recv() {
            self.take(event);
            changed = true;
        }
        self.timeline.advance_credits(self.now);
        self.return_credits();
        self.timeline.closing = self.control.is_stopping() && (self.failure.is_some() || self.wind_up());
        changed || self.timeline.closing
    }

    /// Returns whether every pipe has handed over all that was read from it, which no later run can read again.
    fn wind_up(&mut self) -> bool {
        let pipes = (0..self.paces.len()).filter(|&source| self.paces[source] == Pace::Pipe);
        pipes.clone().for_each(|source| self.taps[source].wind_up());
        pipes.into_iter().all(|source| {
            self.timeline.lanes().iter().any(|lane| lane.id.source == source && lane.has_ended())
        })
    }

    fn take(&mut self, event: Event) {
        match event {
            Event::Opened(lanes) => {
                lanes.into_iter().for_each(|(lane, position)| self.timeline.lane(lane).start_at(position));
                self.unopened -= 1;
            }
            Event::Heading(source, heading) => self.headings[source] = Some(heading.into()),
            Event::Records(lane, entries) => self.take_records(lane, entries),
            Event::Passed(lane, positions) => self.timeline.lane(lane).pass(positions),
            Event::Drained(lane) => self.timeline.lane(lane).drain(Instant::now()),
            Event::Ended(lane) => self.timeline.lane(lane).end(),
            Event::Failed(cause) => {
                self.failure.get_or_insert(cause);
                self.control.stop();
            }
            Event::Interrupted => self.control.stop(),
        }
    }

    fn take_records(&mut self, lane: LaneId, mut entries: Vec<Entry>) {
        let arrived = Instant::now();
        if let Some(notices) = self.notices.as_ref().filter(|_| self.timeline.lane(lane).backlog.reads_ahead)
        {
            let changes =
                self.changes.filter(|_| self.unopened == 0 && self.timeline.has_taken_all_changes());
            let is_saved =
                self.paces[lane.source] == Pace::Topic && self.timeline.lane(lane).progress.is_some();
            for entry in &mut entries {
                if let Entry { id: Some(id), time: Some(time), action: Ok(action), bookmark, .. } = entry
                    && !self.timeline.lane(lane).was_taken(bookmark.position)
                    && let Some(mut ticket) = Ticket::issue(&mut self.tickets, id, *time, action)
                {
                    ticket.origin = is_saved.then_some((lane, bookmark.position));
                    (entry.ticket, ticket.changes) = (Some(ticket.number), changes);
                    // A writer that has failed has stopped the run.
                    let _ = notices.send(Notice::Arrived(ticket, arrived));
                }
            }
        }
        self.timeline.lane(lane).receive(entries, arrived);
    }
}
