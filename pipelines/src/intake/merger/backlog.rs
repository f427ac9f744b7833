//! The chunks that a split has received and not yet begun to sort, and the credits that they hold.
//!
//! A chunk's credit normally goes back to the reader when the split begins that chunk. A split of live
//! queries *prefetches* instead: it returns credits as chunks arrive, so that queries are read, and their
//! deadlines noticed, even while the stream is held up.

use std::collections::VecDeque;
use std::time::Instant;

use streamlsh_connectors::record::head::Head;

use crate::deadlines::Ticket;

/// The most that one source of live queries prefetches.
const PREFETCH_BYTES: usize = 4 << 20;

/// The records of one message from a reader.
struct Chunk {
    heads: Vec<Head>,
    arrived: Instant,
    /// The size of `heads`, or 0 if the split was not prefetching when they arrived.
    bytes: usize,
}

impl Chunk {
    /// Drops the queries that are past their deadlines, which the writer has answered. Returns how many.
    fn shed(&mut self, now: Instant) -> u64 {
        let is_overdue = |head: &mut Head| {
            let ticketed = head.entry().filter(|entry| entry.ticket.is_some());
            let time_limit = ticketed.and_then(|entry| Ticket::time_limit_of(entry.action.as_ref().ok()?));
            time_limit.is_some_and(|time_limit| self.arrived + time_limit <= now)
        };
        let mut count = 0;
        for head in self.heads.extract_if(.., is_overdue) {
            self.bytes -= head.size();
            count += 1;
        }
        if count > 0 {
            self.heads.shrink_to_fit();
        }
        count
    }
}

/// One split's queue of chunks, oldest first.
#[derive(Default)]
pub(super) struct Backlog {
    chunks: VecDeque<Chunk>,
    bytes: usize,
    /// How many of the newest chunks have not had their credits returned.
    uncredited: usize,
    /// Whether the split holds live queries, and so returns credits early.
    pub(super) prefetches: bool,
    /// How many splits its source has. They share [`PREFETCH_BYTES`] equally.
    pub(super) source_splits: usize,
    /// The number of queries that were dropped for being past their deadlines.
    pub(super) shed: u64,
}

impl Backlog {
    pub(super) fn is_empty(&self) -> bool {
        self.chunks.is_empty()
    }

    /// Whether the split has prefetched its share, so that only shedding can make room for more.
    pub(super) fn is_full(&self) -> bool {
        self.bytes * self.source_splits.max(1) > PREFETCH_BYTES
    }

    pub(super) fn push(&mut self, heads: Vec<Head>, arrived: Instant) {
        let bytes = if self.prefetches { heads.iter().map(Head::size).sum() } else { 0 };
        self.bytes += bytes;
        self.uncredited += 1;
        self.chunks.push_back(Chunk { heads, arrived, bytes });
    }

    /// Takes the oldest chunk, and says whether its credit is still to be returned.
    pub(super) fn pop(&mut self, now: Instant) -> Option<(Vec<Head>, bool)> {
        let mut chunk = self.chunks.pop_front()?;
        self.bytes -= chunk.bytes;
        if self.prefetches {
            self.shed += chunk.shed(now);
        }
        let earns = self.uncredited > self.chunks.len();
        self.uncredited -= usize::from(earns);
        Some((chunk.heads, earns))
    }

    /// Sheds overdue queries if the backlog is full. Returns how many credits a prefetching split can return
    /// now.
    pub(super) fn prefetch_credits(&mut self, now: Instant) -> usize {
        if self.is_full() {
            self.shed += self.chunks.iter_mut().map(|chunk| chunk.shed(now)).sum::<u64>();
            self.chunks.retain(|chunk| !chunk.heads.is_empty());
            self.bytes = self.chunks.iter().map(|chunk| chunk.bytes).sum();
        }
        if self.prefetches && !self.is_full() { std::mem::take(&mut self.uncredited) } else { 0 }
    }
}
