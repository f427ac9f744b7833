//! LSH tables: a query's candidates are the live copies in its buckets.

use hashbrown::HashMap;
use hashbrown::hash_map::Entry;

use super::Finder;
use super::signature::{SignatureFilter, term_signature};
use crate::base::budget::{self, PARTS};
use crate::index::lists::PostingList;
use crate::index::rank::Ranking;
use crate::index::store::saved::{RetentionState, RetentionStates, mark};
use crate::index::store::slot_set::SlotSet;
use crate::index::store::{Slot, Store};
use crate::sketch::Bucket;

/// Marks a map value as an index into `lists`. Without it, the value is the bucket's only slot.
const LIST: u32 = 1 << 31;

/// Candidates are filtered in chunks of this many, each against the ranking's latest floor.
const CHUNK: usize = 128;

/// Each table's map is split into this many parts. All tables fill at the same rate, so whole maps would all
/// double at the same moment.
const TABLE_PARTS: usize = 16;

fn part_of(key: u32) -> usize {
    budget::part_of((key.rotate_left(16).wrapping_mul(0x9e37_79b9) >> 16) as u16) / (PARTS / TABLE_PARTS)
}

/// One table's buckets. With long keys most buckets hold one copy, which costs nine bytes and no allocation.
#[derive(Clone, Default)]
struct LshTable {
    /// From a bucket's key to its only slot, or to its index in `lists` with the [`LIST`] bit set.
    buckets: [HashMap<u32, u32>; TABLE_PARTS],
    /// The buckets that hold several copies, each in order of arrival.
    lists: Vec<Vec<Slot>>,
    list_bytes: usize,
}

impl LshTable {
    fn slots(&self, key: u32) -> &[Slot] {
        match self.buckets[part_of(key)].get(&key) {
            None => &[],
            Some(value) if value & LIST == 0 => std::slice::from_ref(value),
            Some(value) => &self.lists[(value & !LIST) as usize],
        }
    }

    /// Appends `slot` to the bucket of `key`. Returns the bucket's list, unless `slot` is its first copy.
    fn push(&mut self, key: u32, slot: Slot) -> Option<&mut Vec<Slot>> {
        let value = match self.buckets[part_of(key)].entry(key) {
            Entry::Occupied(bucket) => bucket.into_mut(),
            Entry::Vacant(bucket) => {
                bucket.insert(slot);
                return None;
            }
        };
        if *value & LIST == 0 {
            self.lists.push(vec![*value]);
            self.list_bytes += size_of::<u64>();
            *value = (self.lists.len() - 1) as u32 | LIST;
        }
        let list = &mut self.lists[(*value & !LIST) as usize];
        self.list_bytes += PostingList::push(list, slot);
        Some(list)
    }

    fn retain(&mut self, is_live: impl Fn(Slot) -> bool) {
        let mut kept = Vec::with_capacity(self.lists.len());
        let mut keeps = |value: &mut u32| {
            if *value & LIST == 0 {
                return is_live(*value);
            }
            let mut list = std::mem::take(&mut self.lists[(*value & !LIST) as usize]);
            PostingList::retain(&mut list, |&slot| is_live(slot));
            match list[..] {
                [] => return false,
                [only] => *value = only,
                _ => {
                    *value = kept.len() as u32 | LIST;
                    kept.push(list);
                }
            }
            true
        };
        for part in &mut self.buckets {
            part.retain(|_, value| keeps(value));
            part.shrink_to(part.len() + part.len() / 4);
        }
        self.list_bytes = kept.iter().map(PostingList::bytes).sum();
        self.lists = kept;
    }
}

/// The finder that looks a query's buckets up in hash tables.
pub(crate) struct LshTables {
    tables: Vec<LshTable>,
    /// The most copies in a bucket, under the Bucket policy.
    capacity: Option<usize>,
    /// [`Store::removals`] at the last sweep. While that count is unchanged, a full bucket need not be
    /// checked for dead copies.
    removals_swept: u64,
    /// For each slot, the term signature of its item.
    signatures: Vec<u64>,
    /// The candidates of the current chunk that passed the signature filter.
    passed: Vec<Slot>,
    candidates: Vec<Slot>,
    /// The slots in `candidates`. Empty between searches.
    seen: SlotSet,
}

impl LshTables {
    pub(crate) fn new(tables: u16, capacity: Option<usize>) -> Self {
        let tables = vec![LshTable::default(); tables.into()];
        Self {
            tables,
            capacity,
            removals_swept: 0,
            signatures: Vec::new(),
            passed: Vec::new(),
            candidates: Vec::new(),
            seen: SlotSet::default(),
        }
    }
}

impl Finder for LshTables {
    fn insert(&mut self, slot: Slot, sketch: &[Bucket], store: &mut Store) {
        self.signatures.resize(self.signatures.len().max(slot as usize + 1), 0);
        self.signatures[slot as usize] = store.get(slot).map_or(0, term_signature);
        for &Bucket { table, key } in sketch {
            let Some(list) = self.tables[usize::from(table)].push(key, slot) else { continue };
            let Some(capacity) = self.capacity.filter(|&capacity| list.len() > capacity) else { continue };
            if store.removals() != self.removals_swept {
                list.retain(|&slot| store.has_copy(slot, table));
            }
            if list.len() > capacity {
                store.evict_from_one_bucket(list.remove(0), table);
            }
        }
    }

    fn search(&mut self, sketch: &[Bucket], ranking: &mut Ranking<'_>) -> usize {
        let store = ranking.store().latest();
        self.candidates.clear();
        for &Bucket { table, key } in sketch {
            // Read the newest first. Ties go to the newer item, so older ones are then rejected without a
            // change to the heap.
            for &slot in self.tables[usize::from(table)].slots(key).iter().rev() {
                if store.has_copy(slot, table) && self.seen.insert(slot) {
                    self.candidates.push(slot);
                }
            }
        }
        let filter = SignatureFilter::new(ranking.metric(), ranking.query());
        for chunk in self.candidates.chunks(CHUNK) {
            let floor = ranking.floor();
            self.passed.clear();
            self.passed.extend(
                chunk.iter().filter(|&&slot| filter.may_reach(self.signatures[slot as usize], floor)),
            );
            ranking.consider_each(&self.passed);
        }
        self.seen.remove_all(&self.candidates);
        self.candidates.len()
    }

    fn sweep(&mut self, store: &Store) {
        for (number, table) in (0..).zip(&mut self.tables) {
            table.retain(|slot| store.has_copy(slot, number));
        }
        self.removals_swept = store.removals();
    }

    fn bytes(&self) -> usize {
        let of_table = |table: &LshTable| {
            table.buckets.iter().map(HashMap::allocation_size).sum::<usize>()
                + size_of_val(&table.lists[..])
                + table.list_bytes
        };
        self.tables.iter().map(of_table).sum::<usize>() + size_of_val(&self.signatures[..])
    }

    fn marks(&self, store: &Store) -> RetentionStates {
        let mut marks = vec![RetentionState::new(); store.slots()];
        for (number, table) in (0..).zip(&self.tables) {
            for &key in table.buckets.iter().flat_map(HashMap::keys) {
                table.slots(key).iter().for_each(|&slot| marks[slot as usize].push(mark(number, key)));
            }
        }
        Box::new(move |slot| marks[slot as usize].clone())
    }
}
