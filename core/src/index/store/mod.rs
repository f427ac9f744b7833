//! A shard's live items and copies.
//!
//! Invariant: an item lives exactly as long as its last copy, and its slot is not reused until a sweep has
//! removed every reference to it. A stale reference therefore finds an empty slot, never another item.

mod arena;
mod by_id;
mod capture;
mod eviction;
mod history;
mod ids;
pub mod saved;
mod serials;
pub(crate) mod slot_set;
mod snapshot;
#[cfg(test)]
mod tests;
mod view;

use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

pub(crate) use self::arena::LONGEST_CELL;
use self::arena::{Arena, ArenaPlace};
use self::capture::Capture;
use self::history::History;
pub(crate) use self::history::Version;
use self::ids::Ids;
use self::saved::{RetentionStates, SampledItem};
use self::serials::Serials;
use self::slot_set::SlotSet;
pub(crate) use self::view::StoreView;
use crate::base::scope::ScopeHash;
use crate::base::table_set::{self, TableSet, WORD_TABLES, position};
use crate::item::hashes::IdHash;
use crate::item::{Item, ItemData};
use crate::record::Id;
use crate::sketch::Bucket;

/// An item's position in its shard's store. Tables refer to items by slot, which takes four bytes a copy.
pub(crate) type Slot = u32;

/// The items by slot, and the tables in which each has a live copy.
pub(crate) struct Store {
    places: Vec<Option<ArenaPlace>>,
    arena: Arena,
    /// For each slot, `stride` words with a bit for each table in which the item has a live copy.
    copies: Vec<u16>,
    stride: usize,
    /// The slots that have any of those bits.
    live: SlotSet,
    tables: usize,
    /// For each slot and table, the number of buckets beyond the first that hold the copy. Empty without
    /// `--spread`.
    spread: Vec<u8>,
    serials: Serials,
    latest_serial: u64,
    /// The memory of all live items.
    item_bytes: usize,
    /// The fraction of `item_bytes` that this shard counts as its own. Shards of one process share items.
    share: Mutex<f64>,
    /// The most shards of this process that hold one item. Matches and queries may hold it too, for a while.
    most_holders: usize,
    /// Each live snapshot holds a clone of this, so its count tells whether there is one.
    snapshots: Arc<()>,
    /// The snapshot that is being copied, and the marks of its items.
    capture: Mutex<Option<(Capture, RetentionStates)>>,
    /// Unset until an item is first sought by its id, which in many replays never happens.
    by_id: OnceLock<Ids>,
    /// The number of slots that hold an item or a representative, and of those that hold a representative.
    occupied: usize,
    representatives: usize,
    /// The slots emptied since the last sweep began.
    emptied: Vec<Slot>,
    /// The slots that the sweep under way will free.
    being_swept: Vec<Slot>,
    /// The slots that can be reused.
    free: Vec<Slot>,
    live_copies: usize,
    /// The copies that have died since the last sweep began.
    dead_copies: usize,
    removals: u64,
    /// The id of the last item that [`Self::withdraw`] found, until it is taken.
    withdrawn: Option<Id>,
    /// The members of identical groups, which the finder knows only through their representative.
    unlisted: SlotSet,
    /// The part of `live_copies` that belongs to representatives, and so is not reported.
    representative_copies: usize,
    /// The slots whose items have lost a copy or changed. `None` unless [`Self::record_losses`] has asked.
    losses: Option<Vec<Slot>>,
    /// `None` unless [`Self::keep_history`] has asked.
    history: Option<History>,
}

impl Store {
    pub(crate) fn new(tables: u16) -> Self {
        Self {
            places: Vec::new(),
            arena: Arena::default(),
            copies: Vec::new(),
            stride: tables.div_ceil(WORD_TABLES).into(),
            tables: tables.into(),
            live: SlotSet::default(),
            spread: Vec::new(),
            serials: Serials::default(),
            latest_serial: 0,
            share: Mutex::new(1.0),
            most_holders: 1,
            snapshots: Arc::default(),
            capture: Mutex::default(),
            item_bytes: 0,
            by_id: OnceLock::new(),
            occupied: 0,
            representatives: 0,
            emptied: Vec::new(),
            being_swept: Vec::new(),
            free: Vec::new(),
            live_copies: 0,
            dead_copies: 0,
            removals: 0,
            withdrawn: None,
            unlisted: SlotSet::default(),
            representative_copies: 0,
            losses: None,
            history: None,
        }
    }

    /// Notes that up to this many shards of the process hold each item, and that each shard has this many `threads`.
    pub(super) fn set_layout(&mut self, most_holders: usize, threads: usize) {
        self.most_holders = most_holders;
        self.arena.set_layout(most_holders, threads);
    }

    /// The number of live items.
    pub(crate) fn len(&self) -> usize {
        self.occupied - self.representatives
    }

    /// The number of live copies.
    pub(crate) fn copies(&self) -> usize {
        self.live_copies - self.representative_copies
    }

    /// The number of calls to [`Self::remove`], which evicts all of an item's copies at once.
    pub(crate) fn removals(&self) -> u64 {
        self.removals
    }

    #[inline]
    pub(crate) fn get(&self, slot: Slot) -> Option<&ItemData> {
        self.arena.items.get(self.place(slot)?)
    }

    #[inline]
    fn place(&self, slot: Slot) -> Option<ArenaPlace> {
        *self.places.get(slot as usize)?
    }

    /// The item in `slot`, to keep.
    pub(crate) fn share(&self, slot: Slot) -> Option<Item> {
        self.arena.items.share(self.place(slot)?)
    }

    /// The scope of the item in `slot`.
    pub(crate) fn scope_hash(&self, slot: Slot) -> ScopeHash {
        self.get(slot).map(ItemData::scope_hash).unwrap_or_default()
    }

    /// Prefetches the item in `slot`, if there is one.
    #[inline]
    pub(crate) fn prefetch(&self, slot: Slot) {
        if let Some(item) = self.get(slot) {
            item.prefetch();
        }
    }

    #[inline]
    pub(crate) fn has_copy(&self, slot: Slot, table: u16) -> bool {
        let (word, bit) = position(table);
        self.copies[slot as usize * self.stride + word] & bit != 0
    }

    /// Whether `slot` holds an item. This reads only a bit for each slot, and those stay in cache.
    #[inline]
    pub(crate) fn is_live(&self, slot: Slot) -> bool {
        self.live.contains(slot)
    }

    #[inline]
    fn has_any_copy(&self, slot: Slot) -> bool {
        self.copies[slot as usize * self.stride..][..self.stride].iter().any(|&word| word != 0)
    }

    /// The tables in which `slot` has a live copy.
    pub(crate) fn tables_of(&self, slot: Slot) -> impl Iterator<Item = u16> {
        table_set::tables_in(&self.copies[slot as usize * self.stride..][..self.stride])
    }

    /// The number of slots, live or not.
    pub(crate) fn slots(&self) -> usize {
        self.places.len()
    }

    pub(crate) fn latest_serial(&self) -> u64 {
        self.latest_serial
    }

    pub(crate) fn serial(&self, slot: Slot) -> u64 {
        self.serials.get(slot)
    }

    /// The store's memory. An item that several threads hold is split evenly between them, as estimated from
    /// a sample.
    pub(crate) fn bytes(&self) -> usize {
        const SAMPLED: usize = 64;
        // A snapshot holds the items too but counts none of their memory, so keep the last estimate while
        // there is one.
        if self.most_holders > 1 && !self.has_snapshot() {
            let sample = self.places.iter().step_by(self.slots() / SAMPLED + 1).flatten();
            let (count, shares) = sample.filter_map(|&place| self.arena.items.whole(place)).fold(
                (0.0, 0.0),
                |(count, shares), item| {
                    (count + 1.0, shares + 1.0 / item.holders().min(self.most_holders) as f64)
                },
            );
            *self.share.lock() = if count > 0.0 { shares / count } else { 1.0 };
        }
        let by_slot = size_of_val(&self.places[..])
            + size_of_val(&self.copies[..])
            + self.serials.bytes()
            + self.spread.len();
        (*self.share.lock() * self.item_bytes as f64) as usize
            + by_slot
            + self.arena.bytes()
            + self.ids().map_or(0, Ids::bytes)
    }

    #[inline]
    fn copies_mut(&mut self, slot: Slot) -> &mut [u16] {
        self.before_change(slot);
        &mut self.copies[slot as usize * self.stride..][..self.stride]
    }

    /// The live items and representatives, by slot.
    pub(crate) fn items(&self) -> impl Iterator<Item = (Slot, &ItemData)> {
        (0..self.slots() as Slot).filter_map(|slot| Some((slot, self.get(slot)?)))
    }

    /// The live items whose serials are `picked`.
    pub(crate) fn sample(&self, is_picked: impl Fn(u64) -> bool) -> Vec<SampledItem> {
        let slots: Vec<_> = (0..self.slots() as Slot).filter(|&slot| is_picked(self.serial(slot))).collect();
        let mut sample = Vec::with_capacity(slots.len());
        self.at(self.version()).visit(&slots, |at, item| {
            if !item.is_representative() {
                let serial = self.serial(slots[at]);
                sample.extend(self.share(slots[at]).map(|item| SampledItem { serial, item }));
            }
        });
        sample
    }

    /// Whether `slot` holds an item or a representative that the finder is to list.
    pub(crate) fn is_listed(&self, slot: Slot) -> bool {
        self.is_live(slot) && !self.unlisted.contains(slot)
    }

    /// Notes that the item in `slot` has joined an identical group.
    pub(crate) fn unlist(&mut self, slot: Slot) {
        self.unlisted.insert(slot);
    }

    /// Starts or stops recording the slots whose items lose a copy or change, for standing queries.
    pub(crate) fn record_losses(&mut self, records: bool) {
        self.losses = records.then(|| self.losses.take().unwrap_or_default());
    }

    /// Takes the recorded slots.
    pub(crate) fn take_losses(&mut self) -> impl Iterator<Item = Slot> {
        self.losses.iter_mut().flat_map(|losses| losses.drain(..))
    }

    /// From now on, keeps each version of the store until the round ends.
    pub(crate) fn keep_history(&mut self) {
        self.history = Some(History::default());
    }

    /// The latest version.
    pub(crate) fn version(&self) -> Version {
        self.history.as_ref().map(History::version).unwrap_or_default()
    }

    /// The store as it was at `version`. Without a history, that is as it is now.
    pub(crate) fn at(&self, version: Version) -> StoreView<'_> {
        StoreView { store: self, version }
    }

    /// The item that is in `slot`, or that has been removed from it in this round.
    pub(crate) fn last_held(&self, slot: Slot) -> Option<&ItemData> {
        self.arena.items.get(self.place(slot).or_else(|| self.history.as_ref()?.last_replaced(slot))?)
    }

    /// Whether `slot` holds an item at any version of this round.
    #[inline]
    pub(crate) fn was_live_in_round(&self, slot: Slot) -> bool {
        self.is_live(slot) | self.history.as_ref().is_some_and(|history| history.has_changed(slot))
    }

    /// Drops all versions but the latest.
    pub(crate) fn end_round(&mut self) {
        if let Some(history) = &mut self.history {
            self.arena.remove_each(history.replaced());
            history.clear();
        }
    }

    /// Puts `item` in `slot`, in place of what it holds. Every change of a slot's item goes through here.
    fn set(&mut self, slot: Slot, item: Option<Item>) {
        self.before_change(slot);
        let place = item.map(|item| self.arena.insert(item));
        let before = std::mem::replace(&mut self.places[slot as usize], place);
        self.item_bytes += place.map_or(0, |place| self.arena.bytes_at(place));
        self.item_bytes -= before.map_or(0, |place| self.arena.bytes_at(place));
        match &mut self.history {
            Some(history) => history.record(slot, before),
            None => before.into_iter().for_each(|place| self.arena.remove(place)),
        }
    }

    fn note_loss(&mut self, slot: Slot) {
        if let Some(losses) = &mut self.losses {
            losses.push(slot);
        }
    }

    /// Stores `item` with a copy in each of `tables`. No live item may have its id, whose hash is `key`.
    pub(crate) fn insert(&mut self, item: Item, key: IdHash, tables: &TableSet, serial: u64) -> Slot {
        self.latest_serial = serial;
        let slot = self.occupy(item, tables);
        if let Some(ids) = self.by_id.get_mut() {
            ids.insert(key, slot);
        }
        slot
    }

    /// Counts a copy of the item just stored in `slot` for each of `buckets`, rather than one for each table.
    pub(crate) fn count_spread(&mut self, slot: Slot, buckets: &[Bucket]) {
        self.spread.resize(self.slots() * self.tables, 0);
        let counts = &mut self.spread[slot as usize * self.tables..][..self.tables];
        buckets.iter().for_each(|bucket| counts[usize::from(bucket.table)] += 1);
        counts.iter_mut().for_each(|count| *count = count.saturating_sub(1));
        self.live_copies += counts.iter().copied().map(usize::from).sum::<usize>();
    }

    fn spread_mut(&mut self, slot: Slot) -> &mut [u8] {
        let start = slot as usize * self.tables;
        self.spread.get_mut(start..start + self.tables).unwrap_or_default()
    }

    /// Stores the representative of an identical group. It has no id, and counts as neither item nor copies.
    pub(crate) fn insert_representative(&mut self, representative: Item, tables: &TableSet) -> Slot {
        self.representatives += 1;
        self.representative_copies += tables.len();
        self.occupy(representative, tables)
    }

    pub(crate) fn remove_representative(&mut self, slot: Slot) {
        let before = self.live_copies;
        self.remove(slot);
        self.representatives -= 1;
        self.representative_copies -= before - self.live_copies;
    }

    fn occupy(&mut self, item: Item, tables: &TableSet) -> Slot {
        let slot = self.free.pop().unwrap_or_else(|| {
            self.places.push(None);
            self.copies.resize(self.places.len() * self.stride, 0);
            (self.places.len() - 1) as Slot
        });
        self.set(slot, Some(item));
        self.live.insert(slot);
        self.occupied += 1;
        self.serials.set(slot, self.latest_serial);
        self.copies_mut(slot).iter_mut().zip(tables.words()).for_each(|(own, &word)| *own = word);
        self.live_copies += tables.len();
        slot
    }

    /// Replaces the item in `slot` with `item`, which must have the same id and content.
    pub(crate) fn replace(&mut self, slot: Slot, item: Item) {
        self.set(slot, Some(item));
        self.note_loss(slot);
    }
}
