//! Merges all lanes into the one order in which records take effect.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use streamlsh_connectors::entry::Role;
use streamlsh_connectors::feed::SplitId;
use streamlsh_connectors::source::SourceKind;
use streamlsh_connectors::spool::Replay;
use streamlsh_core::base::time::Time;

use super::heads::{HeadTree, SplitHead};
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
    options: SplitOptions,
    /// By partition, as an earlier run left it. `None` if the run keeps no state.
    past: Option<BTreeMap<u32, SplitProgress>>,
    /// By partition.
    splits: Vec<Option<Split>>,
    heads: HeadTree,
    /// The partitions whose heads must be looked at again. Each has [`Split::is_head_stale`] set.
    stale_heads: Vec<u32>,
}

impl SourceSplits {
    fn iter(&self) -> impl Iterator<Item = &Split> {
        self.splits.iter().flatten()
    }

    /// Brings the heads up to date. Each chunk that this begins adds a credit to `earned_credits`.
    #[inline]
    fn refresh(
        &mut self,
        now: Instant,
        skip_idle_wait: bool,
        earned_credits: &mut Vec<SplitId>,
    ) -> SplitHead {
        self.stale_heads.retain(|&partition| {
            let Some(split) = &mut self.splits[partition as usize] else { return false };
            self.heads.set(partition, split.head(now, skip_idle_wait, earned_credits));
            split.is_head_stale = split.has_pending_jump();
            split.is_head_stale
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
    prefetching: BTreeSet<SplitId>,
    /// Items that were read ahead. They come before whatever the item lanes hold.
    reread_items: Option<Replay<OrderedEntry>>,
    /// Credits that readers have earned.
    pub(super) earned_credits: Vec<SplitId>,
    /// Once set, no more records will arrive.
    pub(super) closing: bool,
    /// Whether a caller waits for the lanes to catch up, so that none waits for an idle one.
    pub(super) has_blocked_calls: bool,
}

impl Timeline {
    /// Both `options` and `past` are by source. `past` is empty if the run keeps no state.
    pub(super) fn new(
        sources: impl Iterator<Item = (SplitOptions, Option<BTreeMap<u32, SplitProgress>>)>,
        max_held_bytes: usize,
    ) -> Self {
        let source = |(options, past)| SourceSplits {
            options,
            past,
            splits: Vec::new(),
            heads: HeadTree::default(),
            stale_heads: Vec::new(),
        };
        Self {
            sources: sources.map(source).collect(),
            max_held_bytes,
            split_count: 0,
            has_new_splits: false,
            prefetching: BTreeSet::new(),
            reread_items: None,
            earned_credits: Vec::new(),
            closing: false,
            has_blocked_calls: false,
        }
    }

    /// The lane with this id, which is added if it is new. The caller may change what it has next.
    #[inline]
    pub(super) fn split(&mut self, id: SplitId) -> &mut Split {
        let SourceSplits { options, past, splits, stale_heads, .. } = &mut self.sources[id.source];
        if splits.len() <= id.partition as usize {
            splits.resize_with(id.partition as usize + 1, || None);
        }
        let split = splits[id.partition as usize].get_or_insert_with(|| {
            (self.split_count, self.has_new_splits) = (self.split_count + 1, true);
            Split::new(id, *options, past.as_mut().map(|past| past.remove(&id.partition).unwrap_or_default()))
        });
        if !std::mem::replace(&mut split.is_head_stale, true) {
            stale_heads.push(id.partition);
        }
        if split.backlog.prefetches {
            self.prefetching.insert(id);
        }
        split
    }

    pub(super) fn find_split(&self, id: SplitId) -> Option<&Split> {
        self.sources[id.source].splits.get(id.partition as usize)?.as_ref()
    }

    pub(super) fn put_back(&mut self, items: Replay<OrderedEntry>) {
        self.reread_items = Some(items);
    }

    /// Whether items that were read ahead are waiting, and a later run could read them again.
    pub(super) fn is_rereading(&self) -> bool {
        let is_pipe_of_items = |source: &SourceSplits| {
            source.options.role == Role::Items && source.options.source_kind == SourceKind::Pipe
        };
        self.reread_items.is_some() && !self.sources.iter().any(is_pipe_of_items)
    }

    pub(super) fn role(&self, split: SplitId) -> Role {
        self.sources[split.source].options.role
    }

    pub(super) fn splits(&self) -> impl Iterator<Item = &Split> {
        self.sources.iter().flat_map(SourceSplits::iter)
    }

    pub(super) fn splits_of(&self, source: usize) -> impl Iterator<Item = &Split> {
        self.sources[source].iter()
    }

    fn sources_of_changes(&self) -> impl Iterator<Item = &SourceSplits> {
        self.sources.iter().filter(|source| source.options.role != Role::Queries)
    }

    /// Whether no item or interest is waiting for its turn.
    pub(super) fn has_taken_all_changes(&self) -> bool {
        self.reread_items.is_none()
            && self.sources_of_changes().flat_map(SourceSplits::iter).all(Split::is_caught_up)
    }

    /// Whether each lane of items or interests has given out the backlog that it began with.
    pub(super) fn has_caught_up(&self) -> bool {
        self.reread_items.is_none()
            && self.sources_of_changes().flat_map(SourceSplits::iter).all(Split::has_caught_up)
    }

    /// The queries that were answered by their deadlines, and so never given out.
    pub(super) fn shed_queries(&self) -> u64 {
        let queries = self.sources.iter().filter(|source| source.options.role == Role::Queries);
        queries.flat_map(SourceSplits::iter).map(|split| split.backlog.shed).sum()
    }

    /// Many lanes have small chunks, so their credits go back together, and wake a reader only once.
    pub(super) fn are_credits_due(&self) -> bool {
        self.earned_credits.len() > (self.split_count / 8).min(64)
    }

    /// Lets the lanes of live queries read on, as far as they have room.
    pub(super) fn prefetch_credits(&mut self, now: Instant) {
        self.divide_buffers();
        self.prefetching.retain(|&id| {
            let Some(split) = &mut self.sources[id.source].splits[id.partition as usize] else {
                return false;
            };
            self.earned_credits.extend(std::iter::repeat_n(id, split.backlog.prefetch_credits(now)));
            split.backlog.is_full()
        });
    }

    /// Whether a lane of live queries can read on only by dropping those that are past their deadlines.
    pub(super) fn has_full_split(&self) -> bool {
        self.prefetching.iter().filter_map(|&id| self.find_split(id)).any(|split| split.backlog.is_full())
    }

    fn divide_buffers(&mut self) {
        if !std::mem::take(&mut self.has_new_splits) {
            return;
        }
        let max_held_bytes = self.max_held_bytes / self.split_count;
        for source in &mut self.sources {
            let source_splits = source.iter().count();
            for split in source.splits.iter_mut().flatten() {
                (split.max_held_bytes, split.backlog.source_splits) = (max_held_bytes, source_splits);
            }
        }
    }

    /// Whether any source of queries has one that does not wait for the end of the stream.
    pub(super) fn has_timed_query(&mut self, now: Instant, source_matters: impl Fn(usize) -> bool) -> bool {
        let sources = self.sources.iter_mut().enumerate();
        let mut queries = sources
            .filter(|(number, source)| source.options.role == Role::Queries && source_matters(*number));
        queries.any(|(_, source)| {
            source
                .refresh(now, false, &mut self.earned_credits)
                .next
                .is_some_and(|sort_key| sort_key.time != Time::END)
        })
    }

    /// The next record, of any role or of the `only` one.
    pub(super) fn next(
        &mut self,
        now: Instant,
        only: Option<Role>,
    ) -> Result<Result<OrderedEntry, Stall>, Error> {
        self.reread_items.take_if(|items| items.peek().is_none());
        let mut earliest =
            self.earliest(now, self.closing || (self.has_blocked_calls && only.is_none()), only);
        let is_urgent = |source: &mut SourceSplits| {
            source.options.role.asks() && source.refresh(now, false, &mut self.earned_credits).is_urgent
        };
        if matches!(earliest, Err(Stall::Until(_))) && self.sources.iter_mut().any(is_urgent) {
            earliest = self.earliest(now, true, only);
        }
        let ordered = match (earliest, &mut self.reread_items) {
            (Err(stall), _) => return Ok(Err(stall)),
            (Ok(Some(split)), _) => self.split(split).pop(),
            (Ok(None), items) => items.as_mut().map_or(Ok(None), Replay::pop)?,
        };
        Ok(ordered.ok_or(Stall::Ended))
    }

    /// The lane whose turn it is, or `None` for the items read ahead.
    fn earliest(
        &mut self,
        now: Instant,
        skip_idle_wait: bool,
        only: Option<Role>,
    ) -> Result<Option<SplitId>, Stall> {
        let reread = self.reread_items.as_ref().and_then(Replay::peek).map(|item| item.sort_key);
        let (mut head, passed_over) =
            (SplitHead { next: reread, ..SplitHead::default() }, reread.map(|_| Role::Items));
        for source in &mut self.sources {
            if only.is_none_or(|role| role == source.options.role) && passed_over != Some(source.options.role)
            {
                head = head.merge(&source.refresh(now, skip_idle_wait, &mut self.earned_credits));
            }
        }
        match (head.next, head.wait_until(now, skip_idle_wait).filter(|_| !self.closing)) {
            _ if head.has_backlog => Err(Stall::Backlog),
            (_, Some(deadline)) => Err(Stall::Until(deadline)),
            // A file's untimed queries come last, after whatever an idle lane may still bring.
            (Some(sort_key), _) if sort_key.time != Time::END || !head.is_idle || self.closing => {
                Ok((Some(sort_key) != reread).then_some(sort_key.split))
            }
            _ => Err(if head.is_idle { Stall::Idle } else { Stall::Ended }),
        }
    }
}
