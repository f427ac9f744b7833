//! Merges all splits into the one order in which records take effect.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use streamlsh_connectors::handoff::feed::SplitId;
use streamlsh_connectors::memory::spool::Replay;
use streamlsh_connectors::record::entry::Role;
use streamlsh_connectors::record::head::Body;
use streamlsh_connectors::source::SourceKind;
use streamlsh_core::base::time::Time;

use super::heads::{HeadTree, SourceTree, SplitHead};
use super::merged::MergedFiles;
use super::split::{InOrderRecord, OrderedEntry, Split, SplitOptions};
use crate::Error;
use crate::state::SplitProgress;

/// Why there is no next record.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stall {
    /// A split has records on their way, which may come first.
    Backlog,
    /// A drained split is waited for until this moment, in case it brings an earlier record.
    Until(Instant),
    /// Every split that has not ended is drained, and is no longer waited for.
    Idle,
    /// Every split has ended, or the run is stopping.
    Ended,
}

/// The splits of one source.
struct SourceSplits {
    options: SplitOptions,
    /// What earlier runs have taken from each partition that has no split yet. `None` if the run keeps no
    /// state.
    past: Option<BTreeMap<u32, SplitProgress>>,
    /// By partition.
    splits: Vec<Option<Split>>,
    heads: HeadTree,
    /// The partitions whose heads must be computed again. Each has [`Split::is_head_stale`] set.
    stale_heads: Vec<u32>,
    /// Whether the source is among the [stale](SourceTree::stale) ones of its tree.
    is_stale: bool,
}

impl SourceSplits {
    fn is_indexed(&self) -> bool {
        matches!(self.options.role, Role::Items | Role::Objects)
    }

    fn iter(&self) -> impl Iterator<Item = &Split> {
        self.splits.iter().flatten()
    }

    /// Computes the stale heads again, and returns the source's merged head. Each chunk that this begins adds
    /// its credit to `earned_credits`.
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

    /// Appends to `run` this source's next records, as long as they are in order and nothing is to be waited for.
    #[inline]
    fn take_run(
        &mut self,
        now: Instant,
        skip_idle_wait: bool,
        end: RunEnd,
        run: &mut Vec<InOrderRecord>,
        earned_credits: &mut Vec<SplitId>,
    ) {
        let Self { splits, heads, stale_heads, .. } = self;
        while run.len() < end.most
            && let Some(next @ (_, id)) = heads.next()
            && end.before.is_none_or(|other| next < other)
            && let Some(split) = &mut splits[id.partition as usize]
            && let Some(record) = split.take_in_order()
        {
            let was_urgent = split.options.role.asks() && record.stamped;
            run.push(record);
            match split.next_in_order() {
                Some((time, is_urgent)) if is_urgent == was_urgent => {
                    heads.set_next(id.partition, Some(time))
                }
                _ => {
                    let head = split.head(now, skip_idle_wait, earned_credits);
                    heads.set(id.partition, head);
                    if head.has_backlog || head.idle_wait_ends.is_some() || split.has_pending_jump() {
                        // Only the timeline knows whether the others must wait for this split.
                        if !std::mem::replace(&mut split.is_head_stale, true) {
                            stale_heads.push(id.partition);
                        }
                        return;
                    }
                }
            }
        }
    }
}

/// Where a run of one source's records must end.
#[derive(Clone, Copy)]
struct RunEnd {
    /// The next record of any other source.
    before: Option<(Time, SplitId)>,
    /// The most records that the run may have.
    most: usize,
}

/// The splits of all sources. The merger passes the time in and sends the credits out, so the timeline itself
/// uses no clock or channel.
pub(super) struct Timeline {
    sources: Vec<SourceSplits>,
    /// The heads of the sources of items or objects, which come first and can be read alone, and of all others.
    trees: [SourceTree; 2],
    pub(super) merged: MergedFiles,
    /// The most that all splits together hold back for `--lateness`.
    max_held_bytes: usize,
    split_count: usize,
    /// How many of the splits are partitions of topics.
    partition_count: usize,
    /// Whether splits have been added since the buffers were last divided among them.
    has_new_splits: bool,
    /// The splits of live queries that may have credits to return early.
    prefetching: BTreeSet<SplitId>,
    /// Items that were read ahead and put back. They come before whatever the splits of items hold.
    reread_items: Option<Replay<OrderedEntry>>,
    /// The credits that are yet to be returned to readers, one entry for each.
    pub(super) earned_credits: Vec<SplitId>,
    /// Set once no more records will arrive. No drained split is waited for then.
    pub(super) closing: bool,
    /// Whether calls are waiting for the splits to catch up. The idle wait is skipped then.
    pub(super) has_blocked_calls: bool,
}

impl Timeline {
    /// Each of `sources` has its options, and what earlier runs took from it if the run keeps state.
    pub(super) fn new(
        sources: impl Iterator<Item = (SplitOptions, Option<BTreeMap<u32, SplitProgress>>)>,
        max_held_bytes: usize,
    ) -> Self {
        let source = |(number, (options, past))| SourceSplits {
            options,
            past,
            splits: Vec::new(),
            heads: HeadTree::new(number),
            stale_heads: Vec::new(),
            is_stale: false,
        };
        let sources: Vec<_> = sources.enumerate().map(source).collect();
        let items = sources.iter().take_while(|source| source.is_indexed()).count();
        Self {
            trees: [SourceTree::new(0..items), SourceTree::new(items..sources.len())],
            sources,
            merged: MergedFiles::default(),
            partition_count: 0,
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

    /// Returns the split with this id, and adds it if it is new. Its head is marked stale, since the caller
    /// may change it.
    #[inline]
    pub(super) fn split(&mut self, id: SplitId) -> &mut Split {
        self.mark_stale(id.source);
        let SourceSplits { options, past, splits, stale_heads, .. } = &mut self.sources[id.source];
        if splits.len() <= id.partition as usize {
            splits.resize_with(id.partition as usize + 1, || None);
        }
        let split = splits[id.partition as usize].get_or_insert_with(|| {
            self.split_count += 1;
            self.partition_count += usize::from(options.source_kind == SourceKind::Topic);
            self.has_new_splits = true;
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

    /// The position in `trees` of the one that has this `source`.
    fn tree_of(&self, source: usize) -> usize {
        usize::from(!self.sources[source].is_indexed())
    }

    #[inline]
    fn mark_stale(&mut self, source: usize) {
        if !std::mem::replace(&mut self.sources[source].is_stale, true) {
            self.trees[self.tree_of(source)].stale.push(source);
        }
    }

    /// Sets the stale heads of one of the `trees` again, and returns its merged head.
    #[inline]
    fn refresh(&mut self, tree: usize, now: Instant, skip_idle_wait: bool) -> SplitHead {
        let (tree, mut kept) = (&mut self.trees[tree], 0);
        for index in 0..tree.stale.len() {
            let number = tree.stale[index];
            let source = &mut self.sources[number];
            tree.set(number, source.refresh(now, skip_idle_wait, &mut self.earned_credits));
            source.is_stale = !source.stale_heads.is_empty();
            tree.stale[kept] = number;
            kept += usize::from(source.is_stale);
        }
        tree.stale.truncate(kept);
        tree.all()
    }

    pub(super) fn find_split(&self, id: SplitId) -> Option<&Split> {
        self.sources[id.source].splits.get(id.partition as usize)?.as_ref()
    }

    pub(super) fn put_back(&mut self, items: Replay<OrderedEntry>) {
        self.reread_items = Some(items);
    }

    /// Whether items that were read ahead and put back are still waiting. Their splits count them as given
    /// out.
    pub(super) fn has_items_to_reread(&self) -> bool {
        self.reread_items.is_some()
    }

    /// Whether items that were put back are still waiting, and a later run could read them from their sources
    /// again.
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

    /// The sources of all roles but queries.
    fn sources_of_changes(&self) -> impl Iterator<Item = &SourceSplits> {
        self.sources.iter().filter(|source| source.options.role != Role::Queries)
    }

    /// Whether every item and interest that the sources have had so far has been taken.
    pub(super) fn has_taken_all_changes(&self) -> bool {
        self.reread_items.is_none()
            && self.sources_of_changes().flat_map(SourceSplits::iter).all(Split::is_all_taken)
    }

    /// Whether each split of items or interests has handed out the backlog that it began with.
    pub(super) fn has_passed_backlog(&self) -> bool {
        self.reread_items.is_none()
            && self.sources_of_changes().flat_map(SourceSplits::iter).all(Split::has_passed_backlog)
    }

    /// The number of queries that the splits have dropped, because their deadlines had answered them.
    pub(super) fn shed_queries(&self) -> u64 {
        let queries = self.sources.iter().filter(|source| source.options.role == Role::Queries);
        queries.flat_map(SourceSplits::iter).map(|split| split.backlog.shed).sum()
    }

    /// Whether enough credits have been earned to return them. With many partitions the chunks are small, so
    /// their credits go back in groups, each of which wakes a reader only once.
    pub(super) fn are_credits_due(&self) -> bool {
        self.earned_credits.len() > (self.partition_count / 8).min(64)
    }

    /// Adds to `earned_credits` for each split of live queries that has room to prefetch more.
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

    /// Whether a split of live queries can prefetch more only by dropping those that are past their
    /// deadlines.
    pub(super) fn has_full_split(&self) -> bool {
        self.prefetching.iter().filter_map(|&id| self.find_split(id)).any(|split| split.backlog.is_full())
    }

    /// Gives each split an equal share of the buffers, if splits have been added.
    fn divide_buffers(&mut self) {
        if !std::mem::take(&mut self.has_new_splits) {
            return;
        }
        let max_held_bytes = self.max_held_bytes / self.split_count;
        for source in &mut self.sources {
            let source_splits = source.iter().count();
            for split in source.splits.iter_mut().flatten() {
                split.max_held_bytes = max_held_bytes;
                split.backlog.source_splits = source_splits;
            }
        }
    }

    /// Whether any source for which `source_matters` holds a query with a time. Untimed queries do not count,
    /// since they wait for the end of the stream.
    pub(super) fn has_timed_query(&mut self, now: Instant, source_matters: impl Fn(usize) -> bool) -> bool {
        let sources = self.sources.iter_mut().enumerate();
        let mut queries = sources
            .filter(|(number, source)| source.options.role == Role::Queries && source_matters(*number));
        queries.any(|(_, source)| {
            source
                .refresh(now, false, &mut self.earned_credits)
                .next
                .is_some_and(|(time, _)| time != Time::END)
        })
    }

    /// Takes the next record, or says why there is none yet. With `only`, which is items or objects, sources of
    /// other roles are ignored.
    pub(super) fn next(
        &mut self,
        now: Instant,
        only: Option<Role>,
    ) -> Result<Result<OrderedEntry, Stall>, Error> {
        if self.reread_items.as_ref().is_some_and(|items| items.peek().is_none()) {
            self.reread_items = None;
        }
        let mut earliest =
            self.earliest(now, self.closing || (self.has_blocked_calls && only.is_none()), only);
        if matches!(earliest, Err(Stall::Until(_))) && self.refresh(1, now, false).is_urgent {
            earliest = self.earliest(now, true, only);
        }
        let ordered = match (earliest, &mut self.reread_items) {
            (Err(stall), _) => return Ok(Err(stall)),
            (Ok(Some(split)), _) if self.merged.peek().is_some_and(|next| next.split == split) => {
                self.pop_merged()
            }
            (Ok(Some(split)), _) => self.split(split).pop(),
            (Ok(None), Some(items)) => items.pop()?,
            (Ok(None), None) => None,
        };
        Ok(ordered.ok_or(Stall::Ended))
    }

    /// Appends to `run` the next records, as long as they are in order, up to the `most`. They are those that
    /// [`Self::next`] would give one by one.
    pub(super) fn take_run(&mut self, now: Instant, run: &mut Vec<InOrderRecord>, most: usize) {
        let skip_idle_wait = self.has_blocked_calls;
        while run.len() < most
            && self.reread_items.is_none()
            && let Ok(Some(SplitId { source, .. })) = self.earliest(now, skip_idle_wait, None)
        {
            let (tree, before) = (self.tree_of(source), run.len());
            let merged = self.merged.peek().map(|next| (next.time, next.split));
            let other_tree = self.trees[1 - tree].all().next;
            let end = |others: &[_]| RunEnd { before: others.iter().copied().flatten().min(), most };
            if merged.is_some_and(|(_, split)| split.source == source) {
                self.take_merged_run(end(&[self.trees[tree].all().next, other_tree]), run);
            } else {
                let end = end(&[self.trees[tree].next_besides(source), other_tree, merged]);
                self.mark_stale(source);
                self.sources[source].take_run(now, skip_idle_wait, end, run, &mut self.earned_credits);
            }
            if run.len() == before {
                return;
            }
        }
    }

    /// Appends to `run` the next merged records, as long as they are in order.
    fn take_merged_run(&mut self, end: RunEnd, run: &mut Vec<InOrderRecord>) {
        while run.len() < end.most
            && let Some(next) = self.merged.peek()
            && end.before.is_none_or(|other| (next.time, next.split) < other)
            && matches!((&next.head.body, next.head.time), (Body::Held(_), Some(_)))
            && let Some(split) = &mut self.sources[next.split.source].splits[0]
            && let Some(record) = self.merged.pop()
        {
            let head = split.receive_merged(record);
            run.push(split.take_effect(head));
        }
    }

    /// Takes the next merged record. `None` if an earlier run took it.
    fn pop_merged(&mut self) -> Option<OrderedEntry> {
        let record = self.merged.pop()?;
        self.split(record.split).take_merged(record)
    }

    /// Returns the split that has the next record, or `None` if that record is among the items that were put
    /// back. It wakes any dormant file that may have it.
    #[inline]
    fn earliest(
        &mut self,
        now: Instant,
        skip_idle_wait: bool,
        only: Option<Role>,
    ) -> Result<Option<SplitId>, Stall> {
        loop {
            match self.earliest_head(now, skip_idle_wait, only)? {
                Some(id) if self.find_split(id).is_some_and(|split| split.dormant_until.is_some()) => {
                    self.split(id).dormant_until = None;
                    self.earned_credits.push(id);
                }
                Some(id) if self.is_merged_and_taken(id) => _ = self.pop_merged(),
                earliest => return Ok(earliest),
            }
        }
    }

    /// Whether the next record of the split with this `id` is a merged one that an earlier run took.
    #[inline]
    fn is_merged_and_taken(&self, id: SplitId) -> bool {
        let next = self.merged.peek().filter(|next| next.split == id);
        next.is_some_and(|next| {
            self.find_split(id).is_some_and(|split| split.was_taken(next.head.split_offset))
        })
    }

    fn earliest_head(
        &mut self,
        now: Instant,
        skip_idle_wait: bool,
        only: Option<Role>,
    ) -> Result<Option<SplitId>, Stall> {
        let reread = self
            .reread_items
            .as_ref()
            .and_then(Replay::peek)
            .map(|item| (item.sort_key.time, item.sort_key.split));
        // The items that were put back come before all that the splits of items still hold.
        let mut head = match reread {
            Some(_) => SplitHead { next: reread, ..SplitHead::default() },
            None => self.refresh(0, now, skip_idle_wait).before(&self.merged.head(&mut self.earned_credits)),
        };
        if only.is_none() {
            head = head.before(&self.refresh(1, now, skip_idle_wait));
        }
        let wait_until = if self.closing { None } else { head.wait_until(now, skip_idle_wait) };
        match (head.next, wait_until) {
            _ if head.has_backlog => Err(Stall::Backlog),
            (_, Some(deadline)) => Err(Stall::Until(deadline)),
            // A file's untimed queries come last, so they wait for whatever an idle split may still bring.
            (Some((time, split)), _) if time != Time::END || !head.is_idle || self.closing => {
                Ok((head.next != reread).then_some(split))
            }
            _ => Err(if head.is_idle { Stall::Idle } else { Stall::Ended }),
        }
    }
}
