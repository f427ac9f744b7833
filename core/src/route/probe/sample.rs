//! A bounded sample of the live items, from which CRCS-Linear scores the shards.
//!
//! An item is sampled if the hash of its id is under a cut-off, which moves to keep the size in
//! bounds. The sample runs the index's own retention policy, so it ages exactly as the index does.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::ProbeContext;
use super::margins::ScoredBucket;
use crate::base::clock::Clock;
use crate::base::hash;
use crate::base::table_set::TableSet;
use crate::index::LocalIndex;
use crate::index::store::Slot;
use crate::index::store::saved::SavedItem;
use crate::item::Item;
use crate::message::checkpoint::{Snapshot, StateEntry};
use crate::plan::{ExpiryCause, Plan, Retention};
use crate::record::{Limits, Question, Top};
use crate::sketch::Bucket;
use crate::sketch::admission::Arrival;
use crate::text::TermWeights;

/// The number of best matches that vote for their buckets, γ in the thesis. The match at rank r, counted from
/// 1, votes with weight γ - r.
const VOTERS: usize = 500;

/// The sampled items, in an index of their own, with their bucket keys.
pub(crate) struct SelectionSample {
    items: LocalIndex,
    /// For each slot of `items`, the item's key in each table.
    keys: Vec<u32>,
    tables: usize,
    /// The most items in the sample.
    capacity: usize,
    /// An item is sampled if the [`priority`] of its id is at most this.
    pub(crate) cut_off: u64,
    /// The snapshot made by the last `save`, until it is taken.
    pub(crate) snapshot: Option<Snapshot>,
}

/// A hash of `id` for sampling. It is mixed a second time to be independent of the plain hash, which assigns
/// ids to workers.
fn priority(id: &[u8]) -> u64 {
    hash::mix(hash::of_text(id))
}

impl SelectionSample {
    pub(super) fn new(plan: &Plan, weights: &Arc<TermWeights>) -> Self {
        let retention = match plan.retention.cause() {
            // A sample cannot tell when a bucket is full. Approximate that by a limit on the whole table: the
            // capacity of a bucket times the number of buckets.
            ExpiryCause::FullBucket(capacity) => {
                Retention::Threshold(u32::try_from(u64::from(capacity) << plan.hashes()).unwrap_or(u32::MAX))
            }
            _ => plan.retention,
        };
        Self {
            items: LocalIndex::of_sample(&Plan { retention, dedup: None, ..plan.clone() }, weights),
            keys: Vec::new(),
            tables: plan.tables.into(),
            capacity: plan.sample_size as usize,
            cut_off: u64::MAX,
            snapshot: None,
        }
    }

    /// Offers an item to the sample. It must be called for every item that enters the index. `sketch` starts
    /// with the item's own bucket in each table.
    pub(crate) fn insert(&mut self, item: &Item, arrival: &Arrival, sketch: &[Bucket], clock: Clock) {
        self.items.forget(clock);
        if self.items.store().len() < self.capacity / 2 {
            self.cut_off = self.cut_off.saturating_add(self.cut_off / self.capacity as u64 + 1);
        }
        if priority(item.id()) > self.cut_off {
            return self.items.withdraw(item.id(), &arrival.tables);
        }
        if let Some(slot) = self.items.insert(item.clone(), arrival, &[]) {
            self.note_keys(slot, sketch);
        }
        while self.items.store().len() > self.capacity {
            self.cut_off -= self.cut_off.div_ceil(8);
            self.items.retain(|item| priority(item.id()) < self.cut_off);
        }
    }

    fn note_keys(&mut self, slot: Slot, sketch: &[Bucket]) {
        let start = slot as usize * self.tables;
        self.keys.resize(self.keys.len().max(start + self.tables), 0);
        self.keys[start..].iter_mut().zip(&sketch[..self.tables]).for_each(|(key, own)| *key = own.key);
    }

    pub(crate) fn save(&mut self) {
        let items = self.items.snapshot().map(StateEntry::Sampled);
        self.snapshot = Some(Box::new([StateEntry::SampleCutOff(self.cut_off)].into_iter().chain(items)));
    }

    pub(crate) fn restore(&mut self, saved: SavedItem, sketch: &[Bucket]) {
        if let Some(slot) = self.items.restore(saved, &[]) {
            self.note_keys(slot, sketch);
        }
    }

    pub(crate) fn amend(&mut self, item: &Item) {
        self.items.amend(item.clone());
    }

    pub(crate) fn withdraw(&mut self, id: &str) {
        self.items.withdraw(id.as_bytes(), &TableSet::default());
    }

    /// The buckets of the query's best matches in the sample, each with its share of its table's votes,
    /// highest first.
    pub(super) fn votes(
        &mut self,
        &ProbeContext { model, query, question, clock, .. }: &ProbeContext<'_>,
    ) -> Vec<ScoredBucket> {
        // Ignore the similarity radius: matches just outside it still show which buckets hold those inside
        // it.
        let limits = Limits { top: Top::of(VOTERS), min_similarity: None, ..question.limits };
        let question = Question { limits, ..question.clone() };
        self.items.forget(clock);
        let voters = self
            .items
            .search(model, 0, self.items.place_query(query, &question, &[], clock))
            .0
            .into_matches();
        let (mut votes, mut total) = (BTreeMap::new(), 0.0);
        let slots = voters.iter().filter_map(|voter| self.items.store().find(voter.id.as_bytes()));
        for (slot, weight) in slots.zip((1..VOTERS).rev()) {
            total += weight as f64;
            for (table, &key) in (0..).zip(&self.keys[slot as usize * self.tables..][..self.tables]) {
                *votes.entry(Bucket { table, key }).or_insert(0.0) += weight as f64;
            }
        }
        let mut shares: Vec<ScoredBucket> =
            votes.into_iter().map(|(bucket, votes)| (bucket, votes / total)).collect();
        shares.sort_by(|a, b| b.1.total_cmp(&a.1));
        shares
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::time::{Span, Time};
    use crate::item::Attributes;
    use crate::item::vector::Vector;
    use crate::plan::IndexOptions;
    use crate::record::Kind;
    use crate::tune;

    #[test]
    fn the_sample_stays_bounded_through_a_burst_and_fills_again_after_it() {
        const CAPACITY: usize = 200;
        let options =
            IndexOptions { retention: Retention::Window(Span::seconds(1)), ..IndexOptions::default() };
        let first_items = tune::ItemSample::of_kind(Kind::Set);
        let plan = options.plan(&first_items, Limits::default()).unwrap();
        let plan = Plan { tables: 1, sample_size: CAPACITY as u32, ..plan };
        let (mut sample, mut clock, mut nanos) =
            (SelectionSample::new(&plan, &first_items.weights), Clock::default(), 0);
        // The window holds 20,000 items, and then 1,000.
        for (count, gap) in [(40_000, 50_000), (5000, 1_000_000)] {
            for _ in 0..count {
                nanos += gap;
                let (id, time) = (nanos.to_string(), Time::from_nanos(nanos));
                clock.advance(time);
                let item = Item::new(&id, Attributes { time, ..Attributes::default() }, Vector::Sparse(&[]));
                let arrival = Arrival::first(&plan, &id, time, 1.0, clock);
                sample.insert(&item, &arrival, &[Bucket { table: 0, key: 0 }], clock);
                assert!(sample.items.store().len() <= CAPACITY);
            }
            let ages: Vec<_> =
                sample.items.store().items().map(|(_, item)| clock.now().since(item.time())).collect();
            let older_half = ages.iter().filter(|&&age| age > Span::millis(500)).count();
            assert!(ages.iter().all(|&age| age <= Span::seconds(1)));
            assert!(
                ages.len() >= CAPACITY / 3 && older_half >= ages.len() / 4,
                "{older_half} of {}",
                ages.len()
            );
        }
    }
}
