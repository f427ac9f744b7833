//! Merges all lanes into the one order in which records take effect.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use streamlsh_connectors::entry::Role;
use streamlsh_connectors::feed::SplitId;
use streamlsh_connectors::source::SourceKind;
use streamlsh_connectors::spool::Replay;
use streamlsh_core::base::time::Time;

use super::heads::{Head, Heads};
use super::split::{OrderedEntry, Split, SplitOptions};
use crate::Error;
use crate::state::SplitProgress;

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

/// The lanes of one source.
struct SourceSplits {
    rules: SplitOptions,
    /// By partition, as an earlier run left it. `None` if the run keeps no state.
    past: Option<BTreeMap<u32, SplitProgress>>,
    /// By partition.
    splits: Vec<Option<Split>>,
    heads: Heads,
    /// The partitions whose heads must be looked at again. Each has [`Split::is_changed`] set.
    changed: Vec<u32>,
}

impl SourceSplits {
    fn iter(&self) -> impl Iterator<Item = &Split> {
        self.splits.iter().flatten()
    }

    /// Brings the heads up to date. Each chunk that this begins adds a credit to `owed`.
    #[inline]
    fn refresh(&mut self, now: Instant, hurry: bool, owed: &mut Vec<SplitId>) -> Head {
        self.changed.retain(|&partition| {
            let Some(split) = &mut self.splits[partition as usize] else { return false };
            self.heads.set(partition, split.head(now, hurry, owed));
            split.is_changed = split.has_suspect();
            split.is_changed
        });
        self.heads.all()
    }
}

pub(super) struct Timeline {
    sources: Vec<SourceSplits>,
    /// The most that all lanes hold back for `--lateness`.
    max_held_bytes: usize,
    split_count: usize,
    /// Whether lanes have been added since the buffers were last divided among them.
    has_new_splits: bool,
    /// The lanes of live queries that have chunks whose credits are not back.
    reading_ahead: BTreeSet<SplitId>,
    /// Items that were read ahead. They come before whatever the item lanes hold.
    read_ahead: Option<Replay<OrderedEntry>>,
    /// Credits that readers have earned.
    pub(super) owed: Vec<SplitId>,
    /// Once set, no more records will arrive.
    pub(super) closing: bool,
    /// Whether a caller waits for the lanes to catch up, so that none waits for an idle one.
    pub(super) is_hurried: bool,
}

impl Timeline {
    /// Both `rules` and `past` are by source. `past` is empty if the run keeps no state.
    pub(super) fn new(
        rules: Vec<SplitOptions>,
        past: Vec<BTreeMap<u32, SplitProgress>>,
        max_held_bytes: usize,
    ) -> Self {
        let mut past = past.into_iter();
        let source = |rules| SourceSplits {
            rules,
            past: past.next(),
            splits: Vec::new(),
            heads: Heads::default(),
            changed: Vec::new(),
        };
        Self {
            sources: rules.into_iter().map(source).collect(),
            max_held_bytes,
            split_count: 0,
            has_new_splits: false,
            reading_ahead: BTreeSet::new(),
            read_ahead: None,
            owed: Vec::new(),
            closing: false,
            is_hurried: false,
        }
    }

    /// The lane with this id, which is added if it is new. The caller may change what it has next.
    #[inline]
    pub(super) fn split(&mut self, id: SplitId) -> &mut Split {
        let SourceSplits { rules, past, splits, changed, .. } = &mut self.sources[id.source];
        if splits.len() <= id.partition as usize {
            splits.resize_with(id.partition as usize + 1, || None);
        }
        let split = splits[id.partition as usize].get_or_insert_with(|| {
            (self.split_count, self.has_new_splits) = (self.split_count + 1, true);
            Split::new(id, *rules, past.as_mut().map(|past| past.remove(&id.partition).unwrap_or_default()))
        });
        if !std::mem::replace(&mut split.is_changed, true) {
            changed.push(id.partition);
        }
        if split.backlog.reads_ahead {
            self.reading_ahead.insert(id);
        }
        split
    }

    pub(super) fn find_split(&self, id: SplitId) -> Option<&Split> {
        self.sources[id.source].splits.get(id.partition as usize)?.as_ref()
    }

    pub(super) fn put_back(&mut self, items: Replay<OrderedEntry>) {
        self.read_ahead = Some(items);
    }

    /// Whether items that were read ahead are waiting, and a later run could read them again.
    pub(super) fn is_rereading(&self) -> bool {
        let is_pipe_of_items = |source: &SourceSplits| {
            source.rules.role == Role::Items && source.rules.source_kind == SourceKind::Pipe
        };
        self.read_ahead.is_some() && !self.sources.iter().any(is_pipe_of_items)
    }

    pub(super) fn role(&self, split: SplitId) -> Role {
        self.sources[split.source].rules.role
    }

    pub(super) fn splits(&self) -> impl Iterator<Item = &Split> {
        self.sources.iter().flat_map(SourceSplits::iter)
    }

    pub(super) fn splits_of(&self, source: usize) -> impl Iterator<Item = &Split> {
        self.sources[source].iter()
    }

    fn sources_of_changes(&self) -> impl Iterator<Item = &SourceSplits> {
        self.sources.iter().filter(|source| source.rules.role != Role::Queries)
    }

    /// Whether no item or interest is waiting for its turn.
    pub(super) fn has_taken_all_changes(&self) -> bool {
        self.read_ahead.is_none()
            && self.sources_of_changes().flat_map(SourceSplits::iter).all(Split::is_caught_up)
    }

    /// Whether each lane of items or interests has given out the backlog that it began with.
    pub(super) fn has_caught_up(&self) -> bool {
        self.read_ahead.is_none()
            && self.sources_of_changes().flat_map(SourceSplits::iter).all(Split::has_caught_up)
    }

    /// The queries that were answered by their deadlines, and so never given out.
    pub(super) fn shed_queries(&self) -> u64 {
        let queries = self.sources.iter().filter(|source| source.rules.role == Role::Queries);
        queries.flat_map(SourceSplits::iter).map(|split| split.backlog.shed).sum()
    }

    /// Many lanes have small chunks, so their credits go back together, and wake a reader only once.
    pub(super) fn are_credits_due(&self) -> bool {
        self.owed.len() > (self.split_count / 8).min(64)
    }

    /// Lets the lanes of live queries read on, as far as they have room.
    pub(super) fn advance_credits(&mut self, now: Instant) {
        self.divide_buffers();
        self.reading_ahead.retain(|&id| {
            let Some(split) = &mut self.sources[id.source].splits[id.partition as usize] else {
                return false;
            };
            self.owed.extend(std::iter::repeat_n(id, split.backlog.advance_credits(now)));
            split.backlog.is_full()
        });
    }

    /// Whether a lane of live queries can read on only by dropping those that are past their deadlines.
    pub(super) fn has_full_split(&self) -> bool {
        self.reading_ahead.iter().filter_map(|&id| self.find_split(id)).any(|split| split.backlog.is_full())
    }

    fn divide_buffers(&mut self) {
        if !std::mem::take(&mut self.has_new_splits) {
            return;
        }
        let max_held_bytes = self.max_held_bytes / self.split_count;
        for source in &mut self.sources {
            let siblings = source.iter().count();
            for split in source.splits.iter_mut().flatten() {
                (split.max_held_bytes, split.backlog.siblings) = (max_held_bytes, siblings);
            }
        }
    }

    /// Whether any source of queries has one that does not wait for the end of the stream.
    pub(super) fn has_timed_query(&mut self, now: Instant, source_matters: impl Fn(usize) -> bool) -> bool {
        let sources = self.sources.iter_mut().enumerate();
        let mut queries =
            sources.filter(|(number, source)| source.rules.role == Role::Queries && source_matters(*number));
        queries.any(|(_, source)| {
            source.refresh(now, false, &mut self.owed).next.is_some_and(|turn| turn.time != Time::END)
        })
    }

    /// The next record, of any role or of the `only` one.
    pub(super) fn next(
        &mut self,
        now: Instant,
        only: Option<Role>,
    ) -> Result<Result<OrderedEntry, Stall>, Error> {
        self.read_ahead.take_if(|items| items.peek().is_none());
        let mut earliest = self.earliest(now, self.closing || (self.is_hurried && only.is_none()), only);
        let is_urgent = |source: &mut SourceSplits| {
            source.rules.role.asks() && source.refresh(now, false, &mut self.owed).is_urgent
        };
        if matches!(earliest, Err(Stall::Until(_))) && self.sources.iter_mut().any(is_urgent) {
            earliest = self.earliest(now, true, only);
        }
        let queued = match (earliest, &mut self.read_ahead) {
            (Err(stall), _) => return Ok(Err(stall)),
            (Ok(Some(split)), _) => self.split(split).pop(),
            (Ok(None), items) => items.as_mut().map_or(Ok(None), Replay::pop)?,
        };
        Ok(queued.ok_or(Stall::Ended))
    }

    /// The lane whose turn it is, or `None` for the items read ahead.
    fn earliest(&mut self, now: Instant, hurry: bool, only: Option<Role>) -> Result<Option<SplitId>, Stall> {
        let ahead = self.read_ahead.as_ref().and_then(Replay::peek).map(|item| item.turn);
        let (mut head, passed_over) = (Head { next: ahead, ..Head::default() }, ahead.map(|_| Role::Items));
        for source in &mut self.sources {
            if only.is_none_or(|role| role == source.rules.role) && passed_over != Some(source.rules.role) {
                head = head.merge(&source.refresh(now, hurry, &mut self.owed));
            }
        }
        match (head.next, head.wait(now, hurry).filter(|_| !self.closing)) {
            _ if head.is_coming => Err(Stall::Backlog),
            (_, Some(deadline)) => Err(Stall::Until(deadline)),
            // A file's untimed queries come last, after whatever an idle lane may still bring.
            (Some(turn), _) if turn.time != Time::END || !head.is_idle || self.closing => {
                Ok((Some(turn) != ahead).then_some(turn.split))
            }
            _ => Err(if head.is_idle { Stall::Idle } else { Stall::Ended }),
        }
    }
}
