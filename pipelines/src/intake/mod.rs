//! The run's sources as one stream, in the order in which its records take effect.
//!
//! One thread of process 0 decides that order. It only compares times: readers have done the
//! parsing, and workers do the analysis. In return every shard sees the same clock and the same
//! count of items, which is what makes answers independent of the number of workers.

mod gate;
mod lane;
#[cfg(test)]
mod tests;
mod timeline;

use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender, select};
use streamlsh_connectors::entry::Role;
use streamlsh_connectors::feed::{Event, Tap};
use streamlsh_connectors::source::{Pace, Share, Source};
use streamlsh_connectors::spool::Replay;

pub(crate) use self::gate::{Gate, Record, Verdict};
pub(crate) use self::lane::Queued;
use self::lane::Rules;
pub(crate) use self::timeline::Stall;
use self::timeline::Timeline;
use crate::cluster::Followers;
use crate::{Control, Endpoint, Error, Job};

/// The least time that the program writing to a pipe gets to start up.
pub(crate) const PIPE_START_UP: Duration = Duration::from_secs(1);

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
    share: Share,
    followers: &'a Followers,
    control: &'a Control,
    /// Readers, of all processes, that have not yet named their lanes.
    unopened: usize,
    /// A moment by which all events had been taken in.
    now: Instant,
    failure: Option<String>,
}

impl<'a> Intake<'a> {
    pub(crate) fn open(job: &Job, followers: &'a Followers, control: &'a Control) -> Result<Self, Error> {
        let (sender, events) = event_channel();
        let (sources, share) = (job.sources(), job.share());
        let start = |source: &Source| source.start(&job.read, share, sender.clone(), control.bytes());
        let (taps, paces): (_, Vec<_>) = sources.iter().map(start).collect::<Result<_, _>>()?;
        followers.forward_events(&sender)?;
        let rules = sources.iter().zip(&paces).map(|(source, &pace)| {
            let start_up = if pace == Pace::Pipe { PIPE_START_UP } else { Duration::ZERO };
            Rules { role: source.role, lateness: job.lateness, idle: job.idle.into(), start_up }
        });
        let readers =
            |source: &Source| if matches!(source.endpoint, Endpoint::Kafka(_)) { share.processes } else { 1 };
        Ok(Self {
            timeline: Timeline::new(rules.collect()),
            events,
            taps,
            paces,
            share,
            followers,
            control,
            unopened: sources.iter().map(readers).sum(),
            now: Instant::now(),
            failure: None,
        })
    }

    /// How each source's records come, in the order of [`Job::sources`].
    pub(crate) fn paces(&self) -> &[Pace] {
        &self.paces
    }

    /// The next record, of any role or of the `only` one, if it is known yet. Never waits.
    pub(crate) fn next(&mut self, only: Option<Role>) -> Result<Result<Queued, Stall>, Error> {
        loop {
            let next =
                if self.unopened > 0 { Err(Stall::Backlog) } else { self.timeline.next(self.now, only)? };
            // Looking at each new chunk is often enough to see an idle lane wake, or a stop.
            let must_look = next.is_err() || !self.timeline.owed.is_empty();
            self.return_credits();
            let has_news = must_look && self.take_events();
            match next {
                // A stall from before the news would wait for an event that has already come.
                Err(_) if has_news => {}
                Err(_) if self.timeline.closing => return Ok(Err(Stall::Ended)),
                next => return Ok(next),
            }
        }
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

    /// Sleeps until something happens that may end `stall`.
    pub(crate) fn wait(&mut self, stall: Stall) {
        let timer = if let Stall::Until(deadline) = stall {
            crossbeam_channel::at(deadline)
        } else {
            crossbeam_channel::never()
        };
        select! {
            recv(self.events) -> event => match event {
                Ok(event) => self.take(event),
                // Every reader has ended, and said so first.
                Err(_) => self.timeline.closing = true,
            },
            recv(self.control.bell()) -> _ => {}
            recv(timer) -> _ => {}
        }
        self.take_events();
    }

    /// Stops the readers, and reports the first that failed.
    pub(crate) fn close(self) -> Result<(), Error> {
        self.failure.map_or(Ok(()), |cause| Err(Error::Failed(cause)))
    }

    fn return_credits(&mut self) {
        for lane in self.timeline.owed.drain(..) {
            match self.share.reader_of(lane.partition) {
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
        self.timeline.closing = self.control.is_stopping();
        changed || self.timeline.closing
    }

    fn take(&mut self, event: Event) {
        match event {
            Event::Opened(lanes) => {
                lanes.into_iter().for_each(|lane| _ = self.timeline.lane(lane));
                self.unopened -= 1;
            }
            Event::Records(lane, entries) => self.timeline.lane(lane).receive(entries),
            Event::Drained(lane) => self.timeline.lane(lane).drain(Instant::now()),
            Event::Ended(lane) => self.timeline.lane(lane).end(),
            Event::Failed(cause) => {
                self.failure.get_or_insert(cause);
                self.control.stop();
            }
            Event::Interrupted => self.control.stop(),
        }
    }
}
