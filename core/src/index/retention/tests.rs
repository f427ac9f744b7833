//! Each policy against a plain model or its formula, on one shard and on several.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::base::clock::{Clock, Tick};
use crate::base::time::Span;
use crate::index::LocalIndex;
use crate::index::store::saved::SavedItem;
use crate::message::batch::{BatchRecord, Operation};
use crate::message::checkpoint::StateEntry;
use crate::plan::{Flips, IndexOptions, Retention};
use crate::record::Id;
use crate::sketch::Bucket;
use crate::sketch::admission::Arrival;
use crate::sketch::model::Model;
use crate::test_support::*;

const TABLES: u16 = 4;
const DATA: TestData = TestData::Dense;
const TEN_SECONDS: Tick = Tick::Every(Span::seconds(10));

/// Live copies, each as its item's id and its table.
type Copies = BTreeSet<(Id, u16)>;

fn options(retention: Retention) -> IndexOptions {
    IndexOptions { retention, tick: TEN_SECONDS, ..hashed(4, TABLES) }
}

fn saved_items(index: &mut TestIndex) -> impl Iterator<Item = SavedItem> + use<> {
    index
        .save()
        .into_iter()
        .filter_map(|entry| if let StateEntry::Item(saved) = entry { Some(saved) } else { None })
}

fn live_copies(index: &mut TestIndex) -> Copies {
    let mut copies = Copies::new();
    for saved in saved_items(index) {
        copies.extend(saved.tables.iter().map(|table| (saved.item.name().into(), table)));
    }
    copies
}

/// `count` new items, with the numbers from 0 for ids, all at time zero.
fn items(count: usize) -> Vec<BatchRecord> {
    let mut generator = ContentGenerator::new(DATA);
    (0..count).map(|number| insert(&number.to_string(), 0, generator.content())).collect()
}

/// Asserts that `successes` is within four standard deviations of the binomial mean.
#[track_caller]
fn assert_binomial(successes: usize, trials: usize, chance: f64) {
    let mean = trials as f64 * chance;
    let deviation = (mean * (1.0 - chance)).sqrt();
    assert!((successes as f64 - mean).abs() <= 4.0 * deviation, "{successes} of {trials}, expected {mean}");
}

/// Runs a stream of writes on 1 and on 3 shards, and compares the live copies with a model's after each.
///
/// `step` updates the model's `state` for a record and the buckets that it enters, and returns its copies.
fn check_against_model<S: Default>(
    retention: Retention,
    step: impl Fn(&mut S, &BatchRecord, &[Bucket]) -> Copies,
) {
    for workers in [1, 3] {
        let model = model(&options(retention), DATA, workers);
        let (mut index, mut state) = (TestIndex::new(&model), S::default());
        // Enough copies die for several sweeps, after which slots are reused.
        for write in ContentGenerator::new(DATA).writes(500) {
            index.apply([write.clone()]);
            let mut entered = Vec::new();
            if let Operation::Insert { content, quality, .. } = &write.operation {
                let arrival = Arrival::first(&model.plan, &write.id, write.time, *quality, index.clock());
                entered = model.buckets_of_item(model.encoder().encode(content));
                entered.retain(|bucket| arrival.tables.contains(bucket.table));
            }
            let expected = step(&mut state, &write, &entered);
            assert_eq!(live_copies(&mut index), expected, "{retention} on {workers} workers, at {write:?}");
            assert_eq!(index.stats().entries, expected.len() as u64);
        }
    }
}

#[test]
fn none_and_auto_keep_an_item_until_it_is_replaced_or_deleted() {
    for retention in [Retention::None, Retention::Auto] {
        check_against_model(retention, |copies: &mut Copies, write, entered| {
            copies.retain(|(id, _)| *id != write.id);
            copies.extend(entered.iter().map(|bucket| (write.id.clone(), bucket.table)));
            copies.clone()
        });
    }
}

#[test]
fn threshold_keeps_each_tables_newest_arrivals_and_a_delete_leaves_a_gap() {
    const CAPACITY: usize = 25;
    let step = |tables: &mut BTreeMap<u16, Vec<Option<Id>>>, write: &BatchRecord, entered: &[Bucket]| {
        for place in tables.values_mut().flatten().filter(|place| place.as_ref() == Some(&write.id)) {
            *place = None;
        }
        for bucket in entered {
            tables.entry(bucket.table).or_default().push(Some(write.id.clone()));
        }
        let mut copies = Copies::new();
        for (&table, arrivals) in tables.iter() {
            copies.extend(arrivals.iter().rev().take(CAPACITY).flatten().map(|id| (id.clone(), table)));
        }
        copies
    };
    check_against_model(Retention::Threshold(CAPACITY as u32), step);
}

#[test]
fn bucket_keeps_each_buckets_newest_copies_and_a_delete_makes_room() {
    const CAPACITY: usize = 3;
    let step = |buckets: &mut BTreeMap<Bucket, Vec<Id>>, write: &BatchRecord, entered: &[Bucket]| {
        buckets.values_mut().for_each(|ids| ids.retain(|id| *id != write.id));
        for &bucket in entered {
            let ids = buckets.entry(bucket).or_default();
            ids.push(write.id.clone());
            if ids.len() > CAPACITY {
                ids.remove(0);
            }
        }
        buckets.iter().flat_map(|(bucket, ids)| ids.iter().map(|id| (id.clone(), bucket.table))).collect()
    };
    check_against_model(Retention::Bucket(CAPACITY as u32), step);
}

#[test]
fn a_window_keeps_an_item_while_its_age_is_at_most_the_length_even_if_it_came_late() {
    const LENGTH: Span = Span::seconds(20);
    let step = |(now, copies): &mut (i64, Vec<(i64, Id, u16)>), write: &BatchRecord, entered: &[Bucket]| {
        *now = write.time.nanos().max(*now);
        copies.retain(|(_, id, _)| *id != write.id);
        copies.extend(entered.iter().map(|bucket| (write.time.nanos(), write.id.clone(), bucket.table)));
        copies.retain(|(time, ..)| *now - time <= LENGTH.nanos());
        copies.iter().map(|(_, id, table)| (id.clone(), *table)).collect()
    };
    check_against_model(Retention::Window(LENGTH), step);
}

#[test]
fn smooth_and_half_life_keep_each_copy_independently_with_probability_p_to_the_age() {
    const ITEMS: usize = 1500;
    let half_life_of_three_ticks = (Retention::HalfLife(Span::seconds(30)), 0.5f64.powf(1.0 / 3.0));
    for (retention, survival) in [(Retention::Smooth(0.7), 0.7), half_life_of_three_ticks] {
        let mut index = TestIndex::new(&model(&options(retention), DATA, 1));
        index.apply(items(ITEMS));
        let mut before = live_copies(&mut index);
        for age in [0, 1, 2, 3, 6, 12] {
            // This is the last second of the tick.
            index.apply([record("", 10 * i64::from(age) + 9, Operation::Pass)]);
            let (copies, chance) = (live_copies(&mut index), survival.powi(age));
            assert_binomial(copies.len(), ITEMS * usize::from(TABLES), chance);
            assert_binomial(
                index.stats().live_items as usize,
                ITEMS,
                1.0 - (1.0 - chance).powi(TABLES.into()),
            );
            assert!(copies.is_subset(&before));
            before = copies;
        }
    }
}

#[test]
fn smooth_with_a_tick_of_items_ages_copies_by_later_arrivals() {
    const PER_TICK: usize = 300;
    let options = IndexOptions { tick: Tick::Items(PER_TICK as u64), ..options(Retention::Smooth(0.6)) };
    let mut index = TestIndex::new(&model(&options, DATA, 1));
    index.apply(items(4 * PER_TICK));
    let copies = live_copies(&mut index);
    for tick in 0..4 {
        let of_tick = copies.iter().filter(|(id, _)| id.parse::<usize>().unwrap() / PER_TICK == tick);
        assert_binomial(of_tick.count(), PER_TICK * usize::from(TABLES), 0.6f64.powi(3 - tick as i32));
    }
}

#[test]
fn a_restore_on_any_number_of_shards_evicts_the_same_copies_later() {
    let cases = [
        options(Retention::None),
        options(Retention::Smooth(0.8)),
        options(Retention::HalfLife(Span::seconds(40))),
        options(Retention::Threshold(60)),
        options(Retention::Bucket(3)),
        IndexOptions { spread: Some(Flips::Distance(1)), ..options(Retention::Bucket(3)) },
        options(Retention::Window(Span::seconds(50))),
    ];
    let writes = ContentGenerator::new(DATA).writes(400);
    for options in cases {
        // The first cut comes before any item of low quality, and the others after.
        for (cut, workers_before, workers_after) in [(100, 1, 3), (160, 2, 1), (250, 3, 2)] {
            let mut original = TestIndex::new(&model(&options, DATA, workers_before));
            original.apply(writes[..cut].to_vec());
            let model = model(&options, DATA, workers_after);
            let mut restored = TestIndex::restored(&model, original.save(), original.clock());
            for batch in writes[cut..].chunks(10) {
                original.apply(batch.to_vec());
                restored.apply(batch.to_vec());
                assert_eq!(live_copies(&mut restored), live_copies(&mut original), "{cut}: {options:?}");
            }
        }
    }
}

/// A bare index that holds the `saved` items.
fn local_index(model: &Model, saved: impl Iterator<Item = SavedItem>) -> LocalIndex {
    let mut index = LocalIndex::of_items(model);
    for saved in saved {
        let sketch = model.buckets_of_item(saved.item.vector());
        index.restore(saved, &sketch);
    }
    index
}

/// A bare index that holds `count` new items, and the clock after them.
fn full_index(model: &Arc<Model>, count: usize) -> (LocalIndex, Clock) {
    let mut source = TestIndex::new(model);
    source.apply(items(count));
    (local_index(model, saved_items(&mut source)), source.clock())
}

#[test]
fn eviction_for_memory_takes_the_share_asked_for_and_halves_copies_with_each_half_life() {
    const ITEMS: usize = 2000;
    const COHORT: usize = 200;
    let (mut index, clock) = full_index(&model(&options(Retention::Auto), DATA, 1), ITEMS);
    index.evict_share(0.3, clock, |_| {});
    let stats = index.eviction_stats();
    assert!((595..=610).contains(&stats.evicted), "{} evicted", stats.evicted);
    assert_eq!(index.store().len() + stats.evicted as usize, ITEMS);

    let mut copies_by_cohort = [0; ITEMS / COHORT];
    for saved in index.snapshot() {
        copies_by_cohort[saved.item.name().parse::<usize>().unwrap() / COHORT] += saved.tables.len();
    }
    for (cohort, copies) in copies_by_cohort.into_iter().enumerate() {
        let age = (ITEMS - cohort * COHORT - COHORT / 2) as f64;
        let survival = 0.5f64.powf(age / stats.half_life.unwrap().items);
        assert_binomial(copies, COHORT * usize::from(TABLES), survival);
    }
}

#[test]
fn eviction_for_memory_takes_the_same_copies_after_a_restore() {
    let model = model(&options(Retention::Auto), DATA, 1);
    let (mut original, clock) = full_index(&model, 1000);
    original.evict_share(0.2, clock, |_| {});
    let restored = local_index(&model, original.snapshot());
    let [original, restored] = [original, restored].map(|mut index| {
        index.evict_share(0.5, clock, |_| {});
        index
            .snapshot()
            .map(|saved| (saved.serial, saved.tables.iter().collect::<Vec<_>>()))
            .collect::<Vec<_>>()
    });
    assert!((390..=400).contains(&original.len()), "{} are left", original.len());
    assert_eq!(original, restored);
}

#[test]
fn a_shard_stays_within_its_budget_and_counts_what_it_evicts() {
    const ALLOWANCE: usize = 200_000;
    let model = model(&options(Retention::Auto), DATA, 1);
    model.budget.allow(ALLOWANCE);
    let mut index = TestIndex::new(&model);
    for batch in items(4000).chunks(100) {
        index.apply(batch.to_vec());
        assert!(model.budget.used() <= ALLOWANCE);
    }
    let stats = index.stats();
    assert!(stats.evicted > 1000 && stats.bytes > ALLOWANCE as u64 / 2, "{stats:?}");
    assert_eq!(stats.live_items + stats.evicted, 4000);
}

#[test]
fn an_interest_makes_an_item_the_newest_under_auto_but_not_under_none() {
    for (retention, oldest_first) in [(Retention::Auto, ["1", "2", "0"]), (Retention::None, ["0", "1", "2"])]
    {
        let mut index = TestIndex::with_interests(&model(&options(retention), DATA, 1));
        index.apply(items(3).into_iter().chain([interest("0", 1)]));
        let ids = saved_items(&mut index).map(|saved| saved.item.name().to_owned());
        assert_eq!(ids.collect::<Vec<_>>(), oldest_first, "{retention}");
    }
}
