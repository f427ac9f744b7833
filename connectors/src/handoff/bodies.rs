//! Keeps the bodies of the records that a process has read, while their [heads](Head) are put in order.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, OnceLock};

use serde::{Deserialize, Serialize};
use streamlsh_core::message::parcel::IdRank;
use streamlsh_core::record::{Action, Kind};
use streamlsh_core::text::{Analysis, HtmlWatch};

use crate::ignore_poison;
use crate::record::entry::Entry;
use crate::record::head::{BodySlot, Head, HeldBody, ItemTraits, RecordClass};
use crate::record::offset::ResumePoint;

/// An event with more tokens than this comes whole, since a batch may have to end within it.
const MOST_HELD_TOKENS: u16 = 256;

/// The store is compacted once it has this many emptied slots, and more than three for each body. That takes
/// `--lateness`, under which one record can outstay the rest of its chunk for long.
const LEAST_COMPACTED: usize = 1 << 14;

/// The content that a run accepts, by which a reader can check a record without the sequencer.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ContentRule {
    /// The run's kind of content. `None` for `follow`.
    pub kind: Option<Kind>,
    /// The run's analysis of text.
    pub analysis: Analysis,
}

/// The bodies that one process holds. Clones share them. The readers' credits bound their number.
#[derive(Debug, Clone, Default)]
pub struct BodyStore(Arc<SharedStore>);

#[derive(Debug, Default)]
struct SharedStore {
    rule: OnceLock<ContentRule>,
    chunks: Mutex<HeldChunks>,
}

#[derive(Debug, Default)]
struct HeldChunks {
    /// Each chunk's slots, and how many of them are full.
    by_number: HashMap<u32, (Vec<Option<Entry>>, usize), foldhash::fast::RandomState>,
    next_number: u32,
    /// The slots of all those chunks, and the full ones.
    slots: usize,
    bodies: usize,
    /// The bodies that compaction has moved out of their chunks.
    stragglers: HashMap<BodySlot, Entry>,
}

impl BodyStore {
    /// Has the readers hold bodies from now on. Until then, the run has no workers to take them.
    pub fn begin_holding(&self, rule: ContentRule) {
        self.0.rule.get_or_init(|| rule);
    }

    /// Removes the body in each of these `slots`, and passes it to `take` with the slot's tag. The sequencer
    /// names each held body once, so all must be there.
    pub fn take<T>(&self, slots: impl Iterator<Item = (BodySlot, T)>, mut take: impl FnMut(Entry, T)) {
        let mut chunks = ignore_poison(self.0.chunks.lock());
        slots.for_each(|(slot, tag)| take(chunks.take(slot).expect("a body is taken once"), tag));
        if chunks.slots - chunks.bodies > LEAST_COMPACTED.max(3 * chunks.bodies) {
            chunks.compact();
        }
    }

    /// Removes the body in one `slot`.
    pub fn take_one(&self, slot: BodySlot) -> Option<Entry> {
        ignore_poison(self.0.chunks.lock()).take(slot)
    }
}

impl HeldChunks {
    #[inline]
    fn take(&mut self, slot: BodySlot) -> Option<Entry> {
        let Some((entries, full)) = self.by_number.get_mut(&slot.chunk) else {
            return self.stragglers.remove(&slot);
        };
        let entry = entries.get_mut(slot.index as usize)?.take()?;
        (*full, self.bodies) = (*full - 1, self.bodies - 1);
        if *full == 0 {
            self.slots -= entries.len();
            self.by_number.remove(&slot.chunk);
        }
        Some(entry)
    }

    /// Frees the chunks that are mostly empty.
    fn compact(&mut self) {
        for (chunk, (entries, full)) in
            self.by_number.extract_if(|_, (entries, full)| 2 * *full < entries.len())
        {
            (self.slots, self.bodies) = (self.slots - entries.len(), self.bodies - full);
            let straggler = |(index, entry): (u32, Option<Entry>)| Some((BodySlot { chunk, index }, entry?));
            self.stragglers.extend((0..).zip(entries).filter_map(straggler));
        }
    }
}

/// Parts one reader's records into heads and bodies.
pub(crate) struct BodyHolder {
    store: BodyStore,
    /// For each partition, the furthest position that an earlier run took. The sequencer drops some of the
    /// records up to there, and nothing would take their bodies.
    reached: BTreeMap<u32, u64>,
    html_watch: HtmlWatch,
}

impl BodyHolder {
    /// A holder for a reader that begins at these `resume_points`, by partition.
    pub(crate) fn new(store: &BodyStore, resume_points: &BTreeMap<u32, ResumePoint>) -> Self {
        let reached = resume_points.iter().map(|(&partition, point)| (partition, point.last_read.position));
        Self { store: store.clone(), reached: reached.collect(), html_watch: HtmlWatch::default() }
    }

    /// The furthest position of a `partition` that an earlier run took.
    pub(crate) fn reached(&self, partition: u32) -> u64 {
        self.reached.get(&partition).copied().unwrap_or(0)
    }

    /// Puts the bodies that can be held in the store, and returns the heads of all these `entries`.
    pub(crate) fn hold(&mut self, partition: u32, entries: Vec<Entry>) -> Vec<Head> {
        self.hold_beyond(entries, std::iter::repeat(self.reached(partition)))
    }

    /// The same for `entries` of several splits, given what was [reached](Self::reached) in each one's.
    pub(crate) fn hold_beyond(
        &mut self,
        entries: Vec<Entry>,
        reached: impl IntoIterator<Item = u64>,
    ) -> Vec<Head> {
        let SharedStore { rule, chunks } = &*self.store.0;
        let Some(rule) = rule.get() else { return entries.into_iter().map(Head::from).collect() };
        let chunk = {
            let next = &mut ignore_poison(chunks.lock()).next_number;
            std::mem::replace(next, next.wrapping_add(1))
        };
        let mut heads = Vec::with_capacity(entries.len());
        let mut entries: Vec<_> = entries.into_iter().map(Some).collect();
        let mut bodies = 0;
        for ((index, slot), reached) in (0..).zip(&mut entries).zip(reached) {
            let held =
                slot.as_ref().filter(|entry| entry.split_offset.position > reached).and_then(|entry| {
                    let (id, class) = (entry.id.as_ref()?, class_of(entry, rule, &mut self.html_watch)?);
                    let key = entry.key.map(|key| Box::new((key, id.clone())));
                    let slot = BodySlot { chunk, index };
                    Some(Head::of_held(entry, HeldBody { slot, class, id_rank: IdRank::of(id), key }))
                });
            bodies += usize::from(held.is_some());
            heads.extend(held.or_else(|| slot.take().map(Head::from)));
        }
        if bodies > 0 {
            let mut chunks = ignore_poison(chunks.lock());
            (chunks.slots, chunks.bodies) = (chunks.slots + entries.len(), chunks.bodies + bodies);
            chunks.by_number.insert(chunk, (entries, bodies));
        }
        heads
    }
}

/// The class of `entry`, if it is an ordinary record that the run is sure to accept.
#[inline]
fn class_of(entry: &Entry, rule: &ContentRule, html_watch: &mut HtmlWatch) -> Option<RecordClass> {
    let action = entry.action.as_ref().ok()?;
    if action
        .content()
        .is_some_and(|content| Some(content.kind()) != rule.kind || rule.analysis.admits(content).is_err())
    {
        return None;
    }
    let traits = ItemTraits::of(entry.id.as_ref()?, action);
    match action {
        Action::Insert { content, .. } => Some(RecordClass::Item(ItemTraits {
            is_html: html_watch.notices(&rule.analysis, content),
            ..traits?
        })),
        Action::Interest { .. } => Some(RecordClass::Interest(traits)),
        Action::Tokens(tokens) => {
            tokens.len().try_into().ok().filter(|&count| count <= MOST_HELD_TOKENS).map(RecordClass::Tokens)
        }
        Action::Delete | Action::Query { .. } => None,
    }
}

#[cfg(test)]
mod tests {
    use streamlsh_core::record::{Content, Term};

    use super::*;
    use crate::record::head::Body;

    fn holder(reached: u64) -> BodyHolder {
        let store = BodyStore::default();
        store.begin_holding(ContentRule { kind: Some(Kind::Set), analysis: Analysis::default() });
        BodyHolder { store, reached: [(0, reached)].into(), html_watch: HtmlWatch::default() }
    }

    fn entry(position: u64, action: Action) -> Entry {
        let mut entry = Entry::made(position.to_string().into(), None, action);
        entry.split_offset.position = position;
        entry
    }

    fn insert(content: Content) -> Action {
        Action::Insert { content, quality: 1.0, meta: None }
    }

    fn set() -> Action {
        insert(Content::set(vec![Term::new("x")]).unwrap())
    }

    fn slot_of(head: &Head) -> Option<BodySlot> {
        if let Body::Held(held) = &head.body { Some(held.slot) } else { None }
    }

    #[test]
    fn only_a_new_record_that_will_be_accepted_is_held() {
        let actions = [set(), set(), Action::Delete, insert(Content::dense(vec![1.0]).unwrap()), set()];
        let entries = (1..).zip(actions).map(|(position, action)| entry(position, action)).collect();
        let are_held: Vec<_> =
            holder(1).hold(0, entries).iter().map(|head| slot_of(head).is_some()).collect();
        assert_eq!(are_held, [false, true, false, false, true]);
    }

    #[test]
    fn records_that_outstay_their_chunks_keep_few_slots_and_are_still_found() {
        let mut holder = holder(0);
        let (store, mut waiting) = (holder.store.clone(), Vec::new());
        for first in (1..200_000).step_by(100) {
            let heads = holder.hold(0, (first..first + 100).map(|position| entry(position, set())).collect());
            waiting.push((first, slot_of(&heads[0]).unwrap()));
            let slots = heads[1..].iter().map(|head| (slot_of(head).unwrap(), head.split_offset));
            store.take(slots, |entry, offset| assert_eq!(entry.split_offset, offset));
            assert!(store.0.chunks.lock().unwrap().slots < 2 * LEAST_COMPACTED);
        }
        for (position, slot) in waiting {
            assert_eq!(store.take_one(slot).unwrap().split_offset.position, position);
            assert!(store.take_one(slot).is_none());
        }
    }
}
