//! LSH tables with one MinHash each, where a bucket's key is a term.
//!
//! The candidates are the same as in [`super::tables`]. But buckets of one term are long, and reading each
//! candidate's item would cost a cache miss. So all of an item's copies under one term share a posting, which
//! also holds the term's weight in the item and a signature of the item's terms. These bound the item's
//! score, and only items whose bound reaches the ranking's floor are read. The bound is never too low, so it
//! cannot change an answer.

use smallvec::SmallVec;

use super::Finder;
use super::blocks::BlockList;
use crate::base::score::Metric;
use crate::base::table_set::each_table;
use crate::index::lists::{ListMap, PostingList};
use crate::index::rank::Ranking;
use crate::index::store::slot_set::SlotSet;
use crate::index::store::{Slot, Store};
use crate::item::ItemData;
use crate::item::vector::Feature;
use crate::kernels::{Kernels, Posting, PostingFilter};
use crate::sketch::Bucket;

/// This many of a query's heaviest terms are tested against signatures. The rest are assumed to be present.
const MOST_TESTED_TERMS: usize = 12;

/// Postings are added to their lists this many at a time, so that the cache misses overlap.
const PENDING_POSTINGS: usize = 64;

/// Names a list: a term, and the first of the [`Posting::TABLES`] consecutive tables that the list covers.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct ListId {
    key: u32,
    first_table: u16,
}

/// The buckets of a sketch that share a list.
struct ListVisit {
    list: ListId,
    /// A bit for each of those buckets' tables, counted from the list's first table.
    tables: u32,
    /// The weight of the list's term, without its sign.
    weight: u16,
}

/// The finder for keys of one MinHash. The fields from `hints` on are scratch space.
pub(crate) struct TermTables {
    lists: ListMap<ListId, BlockList>,
    /// Postings that are not yet in their lists.
    pending: Vec<(ListId, Posting)>,
    metric: Metric,
    kernels: Kernels,
    /// Indexed by the low byte of a key: the likely position of that term among the item's features.
    hints: [usize; 256],
    /// For each feature, a bit for each table whose key is that feature's term. All zero between items.
    tables_by_feature: Vec<u32>,
    visits: Vec<ListVisit>,
    heaviest: Vec<Feature>,
    filter: PostingFilter,
    passed: Vec<Posting>,
    candidates: Vec<Slot>,
    /// The slots in `candidates`. Empty between searches.
    seen: SlotSet,
}

/// A term's bits in a posting's signature. Three bits a term suit items of about seven terms, such as
/// headlines.
fn signature(feature: &Feature) -> u64 {
    let bits = feature.term().0 >> 30;
    1 << (bits & 63) | 1 << (bits >> 6 & 63) | 1 << (bits >> 12 & 63)
}

impl TermTables {
    pub(crate) fn new(metric: Metric, kernels: Kernels) -> Self {
        Self {
            lists: ListMap::default(),
            pending: Vec::new(),
            metric,
            kernels,
            hints: [0; 256],
            tables_by_feature: Vec::new(),
            visits: Vec::new(),
            heaviest: Vec::new(),
            filter: PostingFilter::default(),
            passed: Vec::new(),
            candidates: Vec::new(),
            seen: SlotSet::default(),
        }
    }

    fn flush_pending(&mut self) {
        self.pending.iter().filter_map(|(list, _)| self.lists.get(list)).for_each(BlockList::prefetch_end);
        for (list, posting) in self.pending.drain(..) {
            self.lists.push(list, posting);
        }
    }

    /// Fills `self.visits` with the buckets of `sketch`, grouped by list. The sketch must be in order of
    /// table.
    fn plan_visits(&mut self, item: &ItemData, sketch: &[Bucket]) {
        let features = item.vector().features();
        // Hints are checked before use, so those left by earlier items do no harm.
        for (index, feature) in features.iter().enumerate() {
            self.hints[usize::from(feature.term().short() as u8)] = index;
        }
        self.tables_by_feature.resize(self.tables_by_feature.len().max(features.len()), 0);
        self.visits.clear();
        let mut rest = sketch;
        while let Some(first) = rest.first() {
            let first_table = first.table - first.table % Posting::TABLES;
            let group;
            (group, rest) =
                rest.split_at(rest.partition_point(|bucket| bucket.table < first_table + Posting::TABLES));
            for &Bucket { table, key } in group {
                let has_key = |feature: &Feature| feature.term().short() == key;
                let hint = Some(self.hints[usize::from(key as u8)])
                    .filter(|&hint| features.get(hint).is_some_and(has_key));
                if let Some(index) = hint.or_else(|| features.iter().position(has_key)) {
                    self.tables_by_feature[index] |= 1 << (table - first_table);
                }
            }
            for (feature, tables_by_feature) in features
                .iter()
                .zip(&mut self.tables_by_feature)
                .filter(|(_, tables_by_feature)| **tables_by_feature != 0)
            {
                let list = ListId { key: feature.term().short(), first_table };
                self.visits.push(ListVisit {
                    list,
                    tables: std::mem::take(tables_by_feature),
                    weight: feature.weight().unsigned_abs(),
                });
            }
        }
    }
}

/// Returns a function from a term's weight to the *level* stored in its posting. Under Jaccard the level is
/// the item's number of terms. Otherwise it is the weight, in steps of 1/32 of the item's length.
fn level_by_weight(metric: Metric, item: &ItemData) -> impl Fn(u16) -> u32 {
    let (size, step) = if metric.is_of_sets() {
        (item.squared_length(), 0.0)
    } else {
        (0, PostingFilter::LEVELS as f32 / (item.squared_length() as f32).sqrt())
    };
    move |weight| (size + (f32::from(weight) * step) as u32).min(PostingFilter::LEVELS as u32 - 1)
}

/// For each level, the least *mass* (summed squared weight) of the query's other terms that an item must
/// share to reach `floor`, given that it shares the query's term of this `weight`.
fn needed_masses(metric: Metric, query: &ItemData, weight: u16, floor: f64) -> [u32; PostingFilter::LEVELS] {
    /// Covers the rounding of `f32`.
    const SLACK: f32 = 1e-4;
    let (floor, squared_length) = (floor as f32 - SLACK, query.squared_length() as f32);
    if metric.is_of_sets() {
        // Solve shared / (a + b - shared) >= floor. The top level understates an item's size, which only lets
        // more items pass.
        let floor = floor.max(0.0);
        return std::array::from_fn(|size| (floor * (squared_length + size as f32) / (1.0 + floor)) as u32);
    }
    // For unit vectors in which the shared term weighs q and w, the Cauchy-Schwarz inequality gives cosine <=
    // q w + sqrt(mass) sqrt(1 - w^2).
    let own = f32::from(weight) / squared_length.sqrt();
    std::array::from_fn(|level| {
        let (least, most) =
            (level as f32 / PostingFilter::LEVELS as f32, (level + 1) as f32 / PostingFilter::LEVELS as f32);
        let shortfall = (floor - own * most).max(0.0);
        (shortfall * shortfall / (1.0 - least * least) * squared_length) as u32
    })
}

impl Finder for TermTables {
    fn insert(&mut self, slot: Slot, sketch: &[Bucket], store: &mut Store) {
        let Some(item) = store.get(slot) else { return };
        self.plan_visits(item, sketch);
        let signature = item.vector().features().iter().fold(0, |all, feature| all | signature(feature));
        let level = level_by_weight(self.metric, item);
        for visit in &self.visits {
            let tag = level(visit.weight) << Posting::TABLES | visit.tables;
            self.pending.push((visit.list, Posting { signature, slot, tag }));
        }
        if self.pending.len() >= PENDING_POSTINGS {
            self.flush_pending();
        }
    }

    fn search(&mut self, sketch: &[Bucket], ranking: &mut Ranking<'_>) -> usize {
        self.flush_pending();
        let (query, store) = (ranking.query(), ranking.store().latest());
        self.plan_visits(query, sketch);
        let Self { lists, metric, kernels, visits, heaviest, filter, passed, candidates, seen, .. } = self;
        // Rare terms first: their short lists hold the best matches, which raise the floor.
        let mut found: SmallVec<[_; 16]> =
            visits.iter().filter_map(|visit| Some((visit, lists.get(&visit.list)?))).collect();
        found.sort_unstable_by_key(|(_, list)| list.len());
        heaviest.clear();
        heaviest.extend(query.vector().features());
        heaviest.sort_unstable_by_key(|feature| std::cmp::Reverse(feature.squared_weight()));
        heaviest.truncate(MOST_TESTED_TERMS);
        candidates.clear();
        let mut compared = 0;
        for (visit, list) in found {
            let others = heaviest.iter().filter(|feature| feature.term().short() != visit.list.key);
            filter.tables = visit.tables;
            filter.terms.clear();
            filter.terms.extend(others.map(|feature| (signature(feature), feature.squared_weight())));
            let accounted: u32 = filter.terms.iter().map(|&(_, mass)| mass).sum();
            filter.base_mass = query.squared_length() - accounted - u32::from(visit.weight).pow(2);
            let mut floor = f64::NAN;
            // Read the newest first. Ties go to the newer item, so older ones are then rejected without a
            // change to the heap.
            for block in list.newest_first() {
                if floor != ranking.floor() {
                    floor = ranking.floor();
                    filter.needed = needed_masses(*metric, query, visit.weight, floor);
                }
                passed.clear();
                compared += kernels.sift(block, filter, passed);
                let fresh = candidates.len();
                for &Posting { slot, tag, .. } in passed.iter().rev() {
                    let mut shared = each_table(visit.list.first_table, tag & visit.tables);
                    if shared.any(|table| store.has_copy(slot, table)) && seen.insert(slot) {
                        candidates.push(slot);
                    }
                }
                ranking.consider_each(&candidates[fresh..]);
            }
        }
        seen.remove_all(candidates);
        compared
    }

    fn sweep(&mut self, store: &Store) {
        const ALL_TABLES: u32 = (1 << Posting::TABLES) - 1;
        self.flush_pending();
        self.lists.retain(|id, list| {
            list.retain(|posting| {
                each_table(id.first_table, posting.tag & ALL_TABLES)
                    .any(|table| store.has_copy(posting.slot, table))
            });
        });
    }

    fn bytes(&self) -> usize {
        self.lists.bytes()
    }
}
