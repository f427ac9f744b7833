//! Merges all lanes into the one order in which records take effect.

use std::collections::BTreeMap;
use std::time::Instant;

use streamlsh_connectors::entry::Role;
use streamlsh_connectors::feed::LaneId;
use streamlsh_connectors::source::Pace;
use streamlsh_connectors::spool::Replay;
use streamlsh_core::time::Time;

use super::lane::{Head, Lane, Queued, Rules, Turn};
use crate::Error;
use crate::state::Progress;

/// Why there is no next record.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stall {
    /// A lane has a backlog that has not arrived yet.
    Backlog,
    /// A drained lane may hold back the others until then.
    Until(Instant),
    /// Every lane that has not ended is idle.
    Idle,
    /// Every lane has ended.
    Ended,
}

pub(super) struct Timeline {
    /// By source.
    rules: Vec<Rules>,
    /// By source and partition, as an earlier run left it. Empty if the run keeps no state.
    past: Vec<BTreeMap<u32, Progress>>,
    /// The most that all lanes hold back for `--lateness`.
    max_held_bytes: usize,
    lanes: Vec<Lane>,
    /// Items that were read ahead. They come before whatever the item lanes hold.
    read_ahead: Option<Replay<Queued>>,
    /// Credits that readers have earned.
    pub(super) owed: Vec<LaneId>,
    /// Once set, no more records will arrive.
    pub(super) closing: bool,
    /// Whether a caller waits for the lanes to catch up, so that none waits for an idle one.
    pub(super) is_hurried: bool,
}

impl Timeline {
    pub(super) fn new(rules: Vec<Rules>, past: Vec<BTreeMap<u32, Progress>>, max_held_bytes: usize) -> Self {
        Self {
            rules,
            past,
            max_held_bytes,
            lanes: Vec::new(),
            read_ahead: None,
            owed: Vec::new(),
            closing: false,
            is_hurried: false,
        }
    }

    /// The lane with this id, which is added if it is new.
    pub(super) fn lane(&mut self, id: LaneId) -> &mut Lane {
        let index = self.lanes.binary_search_by_key(&id, |lane| lane.id).unwrap_or_else(|index| {
            let progress =
                self.past.get_mut(id.source).map(|lanes| lanes.remove(&id.partition).unwrap_or_default());
            self.lanes.insert(index, Lane::new(id, self.rules[id.source], progress));
            let share = self.max_held_bytes / self.lanes.len();
            self.lanes.iter_mut().for_each(|lane| lane.max_held_bytes = share);
            index
        });
        &mut self.lanes[index]
    }

    pub(super) fn put_back(&mut self, items: Replay<Queued>) {
        self.read_ahead = Some(items);
    }

    /// Whether items that were read ahead are waiting, and a later run could read them again.
    pub(super) fn is_rereading(&self) -> bool {
        self.read_ahead.is_some()
            && !self.rules.iter().any(|rules| rules.role == Role::Items && rules.pace == Pace::Pipe)
    }

    pub(super) fn role(&self, lane: LaneId) -> Role {
        self.rules[lane.source].role
    }

    pub(super) fn lanes(&self) -> &[Lane] {
        &self.lanes
    }

    /// Whether no item or interest is waiting for its turn.
    pub(super) fn has_taken_all_changes(&self) -> bool {
        let mut changes = self.lanes.iter().filter(|lane| lane.rules.role != Role::Queries);
        self.read_ahead.is_none() && changes.all(Lane::is_caught_up)
    }

    /// Whether each lane of items or interests has had nothing waiting, at one time or another.
    pub(super) fn has_caught_up(&mut self) -> bool {
        self.lanes.iter_mut().for_each(|lane| lane.has_caught_up |= lane.is_caught_up());
        self.read_ahead.is_none()
            && self.lanes.iter().all(|lane| lane.has_caught_up || lane.rules.role == Role::Queries)
    }

    /// Lets the lanes of live queries read on, as far as they have room.
    pub(super) fn advance_credits(&mut self, now: Instant) {
        for lane in &mut self.lanes {
            self.owed.extend(std::iter::repeat_n(lane.id, lane.backlog.advance_credits(now)));
        }
    }

    /// Whether any lane of queries has one that does not wait for the end of the stream.
    pub(super) fn has_timed_query(&mut self, now: Instant, source_matters: impl Fn(usize) -> bool) -> bool {
        let lanes = self
            .lanes
            .iter_mut()
            .filter(|lane| lane.rules.role == Role::Queries && source_matters(lane.id.source));
        lanes
            .map(|lane| lane.head(now, false, &mut self.owed))
            .any(|head| matches!(head, Head::Ready(turn) if turn.time != Time::END))
    }

    /// The next record, of any role or of the `only` one.
    pub(super) fn next(&mut self, now: Instant, only: Option<Role>) -> Result<Result<Queued, Stall>, Error> {
        self.read_ahead.take_if(|items| items.peek().is_none());
        let mut earliest = self.earliest(now, self.closing || (self.is_hurried && only.is_none()), only);
        let is_urgent = |lane: &mut Lane| lane.is_urgent(now, &mut self.owed);
        if matches!(earliest, Err(Stall::Until(_))) && self.lanes.iter_mut().any(is_urgent) {
            earliest = self.earliest(now, true, only);
        }
        let queued = match (earliest, &mut self.read_ahead) {
            (Err(stall), _) => return Ok(Err(stall)),
            (Ok(Some(lane)), _) => self.lanes[lane].pop(),
            (Ok(None), items) => items.as_mut().map_or(Ok(None), Replay::pop)?,
        };
        Ok(queued.ok_or(Stall::Ended))
    }

    /// The lane whose turn it is, or `None` for the items read ahead.
    fn earliest(&mut self, now: Instant, hurry: bool, only: Option<Role>) -> Result<Option<usize>, Stall> {
        let ahead = self.read_ahead.as_ref().and_then(Replay::peek);
        let mut best: Option<(Turn, Option<usize>)> = ahead.map(|item| (item.turn, None));
        let passed_over = ahead.map(|_| Role::Items);
        let (mut backlog, mut until, mut idle) = (false, None, false);
        for (index, lane) in self.lanes.iter_mut().enumerate() {
            if only.is_some_and(|role| role != lane.rules.role) || passed_over == Some(lane.rules.role) {
                continue;
            }
            match lane.head(now, hurry, &mut self.owed) {
                Head::Ready(turn) if best.is_none_or(|(best, _)| turn < best) => {
                    best = Some((turn, Some(index)))
                }
                Head::Coming => backlog = true,
                Head::Awaited(_) if self.closing => {}
                Head::Awaited(deadline) => until = until.max(Some(deadline)),
                Head::Idle => idle = true,
                Head::Ready(_) | Head::Ended => {}
            }
        }
        match (best, until) {
            _ if backlog => Err(Stall::Backlog),
            (_, Some(deadline)) => Err(Stall::Until(deadline)),
            // A file's untimed queries come last, after whatever an idle lane may still bring.
            (Some((turn, lane)), _) if turn.time != Time::END || !idle || self.closing => Ok(lane),
            _ => Err(if idle { Stall::Idle } else { Stall::Ended }),
        }
    }
}
