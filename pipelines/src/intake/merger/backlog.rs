//! The chunks that a lane has received and not begun, and the credits that its reader is owed for them.

use std::collections::VecDeque;
use std::time::Instant;

use streamlsh_connectors::entry::Entry;

use crate::deadlines::Ticket;

/// How far a source of live queries reads ahead, so that deadlines are seen while the stream is held up.
const PREFETCH_BYTES: usize = 4 << 20;

struct Chunk {
    entries: Vec<Entry>,
    arrived: Instant,
    /// Counted only in a lane that reads ahead.
    bytes: usize,
}

impl Chunk {
    /// Drops the queries that are past their deadlines, and so have been answered. Returns how many.
    fn shed(&mut self, now: Instant) -> u64 {
        let is_overdue = |entry: &mut Entry| {
            let time_limit = entry.action.as_ref().ok().and_then(Ticket::time_limit_of);
            entry.ticket.is_some() && time_limit.is_some_and(|time_limit| self.arrived + time_limit <= now)
        };
        let sizes = self.entries.extract_if(.., is_overdue).map(|entry| self.bytes -= entry.size());
        let count = sizes.count() as u64;
        if count > 0 {
            self.entries.shrink_to_fit();
        }
        count
    }
}

#[derive(Default)]
pub(super) struct Backlog {
    chunks: VecDeque<Chunk>,
    bytes: usize,
    /// The newest chunks, this many, have not had their credits back.
    uncredited: usize,
    pub(super) prefetches: bool,
    /// The lanes of its source, which share the room for reading ahead.
    pub(super) source_splits: usize,
    /// Queries that never had their turn.
    pub(super) shed: u64,
}

impl Backlog {
    pub(super) fn is_empty(&self) -> bool {
        self.chunks.is_empty()
    }

    /// Whether only shedding can make room for more.
    pub(super) fn is_full(&self) -> bool {
        self.bytes * self.source_splits.max(1) > PREFETCH_BYTES
    }

    pub(super) fn push(&mut self, entries: Vec<Entry>, arrived: Instant) {
        let bytes = if self.prefetches { entries.iter().map(Entry::size).sum() } else { 0 };
        self.bytes += bytes;
        self.uncredited += 1;
        self.chunks.push_back(Chunk { entries, arrived, bytes });
    }

    /// The oldest chunk, and whether that earns a credit.
    pub(super) fn pop(&mut self, now: Instant) -> Option<(Vec<Entry>, bool)> {
        let mut chunk = self.chunks.pop_front()?;
        self.bytes -= chunk.bytes;
        if self.prefetches {
            self.shed += chunk.shed(now);
        }
        let earns = self.uncredited > self.chunks.len();
        self.uncredited -= usize::from(earns);
        Some((chunk.entries, earns))
    }

    /// The credits to return at once, for reading ahead.
    pub(super) fn prefetch_credits(&mut self, now: Instant) -> usize {
        if self.is_full() {
            self.shed += self.chunks.iter_mut().map(|chunk| chunk.shed(now)).sum::<u64>();
            self.chunks.retain(|chunk| !chunk.entries.is_empty());
            self.bytes = self.chunks.iter().map(|chunk| chunk.bytes).sum();
        }
        if self.prefetches && !self.is_full() { std::mem::take(&mut self.uncredited) } else { 0 }
    }
}
