//! `dedup` on shards that hold items by their terms: it answers as one worker does, with few messages and an
//! even load.

use std::sync::Arc;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::base::clock::Tick;
use crate::base::score::Metric;
use crate::base::time::Span;
use crate::index::rank::{Match, RankedList};
use crate::message::batch::{BatchRecord, Operation};
use crate::plan::{IndexOptions, Partition, Plan, Retention};
use crate::record::Limits;
use crate::sketch::model::{ClusterLayout, Model};
use crate::sketch::placement::ShardKey;
use crate::test_support::*;

const SHARDS: usize = 16;
const SETS: TestData = TestData::Sets(8);

/// A model of one worker that deduplicates at this `similarity`.
fn deduplicating(options: &IndexOptions, data: TestData, similarity: f64) -> Arc<Model> {
    let limits = Limits { min_similarity: Some(similarity), ..top(3) };
    let usual = model_for(options, data, limits, 1);
    model_with(&usual, usual.plan.clone().deduplicating(limits, false), usual.layout)
}

fn on_processes(one: &Model, processes: usize, replicas: u8) -> Arc<Model> {
    model_with(one, Plan { replicas, ..one.plan.clone() }, ClusterLayout { processes, threads: 2 })
}

/// The matches of each item of `stream` that has any, and the ids that its records have removed.
fn outcome(index: &mut TestIndex, stream: &[BatchRecord]) -> (Vec<(u32, Vec<Match>)>, Vec<String>) {
    let (mut matches, mut removed) = (Vec::new(), Vec::new());
    for list in stream.chunks(300).flat_map(|batch| index.apply(batch.to_vec()).0) {
        match list.query {
            RankedList::OF_BATCH => {
                removed.extend(list.removals.iter().map(|removal| removal.id.to_string()))
            }
            query => matches.push((query, list.matches)),
        }
    }
    (matches, removed)
}

#[test]
fn only_a_dedup_of_short_prefixes_on_many_shards_goes_by_terms() {
    let key = |model: &Model, processes| on_processes(model, processes, 1).placement.key;
    let by_id = IndexOptions { partition: Some(Partition::Id), ..exact() };
    assert_eq!(key(&deduplicating(&exact(), SETS, 0.7), 8), ShardKey::Terms);
    assert_eq!(key(&deduplicating(&exact(), SETS, 0.7), 4), ShardKey::Id);
    assert_eq!(key(&deduplicating(&exact(), SETS, 0.1), 8), ShardKey::Id);
    assert_eq!(key(&deduplicating(&exact(), TestData::Sets(80), 0.7), SHARDS), ShardKey::Id);
    assert_eq!(key(&deduplicating(&exact(), TestData::Dense, 0.9), SHARDS), ShardKey::Id);
    assert_eq!(key(&deduplicating(&by_id, SETS, 0.7), SHARDS), ShardKey::Id);
    assert_eq!(key(&model(&exact(), SETS, 1), SHARDS), ShardKey::Id);
}

#[test]
fn answers_are_those_of_one_worker_under_every_policy_and_through_restarts() {
    let policies = [
        (Retention::None, Tick::default()),
        (Retention::Smooth(0.6), Tick::Items(40)),
        (Retention::Threshold(300), Tick::default()),
        (Retention::Window(Span::seconds(300)), Tick::default()),
    ];
    let searches = [
        (SETS, Metric::Jaccard, 0.55, 1.0),
        (TestData::Sparse(8), Metric::Cosine, 0.75, 1.0),
        (TestData::Sparse(8), Metric::Angular, 0.8, 0.7),
        (TestData::Sparse(16), Metric::Cosine, 0.8, 0.7),
    ];
    for ((retention, tick), (data, metric, similarity, depth)) in
        policies.into_iter().flat_map(|policy| searches.map(|search| (policy, search)))
    {
        let (metric, depth) = (Some(metric), Some(depth));
        let options = IndexOptions {
            retention,
            tick,
            metric,
            depth,
            exact_until: Some(100),
            ..IndexOptions::default()
        };
        let (one, stream) =
            (deduplicating(&options, data, similarity), ContentGenerator::new(data).writes(1800));
        let (mut alone, mut spread) = (TestIndex::new(&one), TestIndex::new(&one));
        for (part, (processes, replicas)) in stream.chunks(600).zip([(SHARDS, 1), (33, 2), (19, 1)]) {
            let model = on_processes(&one, processes, replicas);
            assert_eq!(model.placement.key, ShardKey::Terms);
            spread = TestIndex::restored(&model, spread.save(), spread.clock());
            let expected = outcome(&mut alone, part);
            assert!(expected.0.len() > 40 && expected.1.len() > 20, "{}", one.plan);
            assert!(outcome(&mut spread, part) == expected, "{}", model.plan);
        }
    }
}

/// Sets of six terms from a large vocabulary, a tenth of which repeat an earlier one. One in `period` also
/// has the term "hot", which the weights have never seen, in place of one of its own.
fn stream_with_hot_term(period: i64) -> Vec<BatchRecord> {
    let item = |second: i64| {
        let mut rng = ChaCha8Rng::seed_from_u64(second as u64);
        let original = if rng.random_bool(0.1) { rng.random_range(0..=second) } else { second };
        let mut rng = ChaCha8Rng::seed_from_u64(!original as u64);
        let mut terms: Vec<_> = (0..6).map(|_| format!("t{}", rng.random_range(0..100_000))).collect();
        if original % period == 0 {
            // The weights know these terms, so they are the commonest and leave "hot" in the prefix.
            terms.splice(..4, ["hot", "0", "1", "2"].map(String::from));
        }
        insert(&format!("i{second}"), second, set(&terms.join(" ")))
    };
    (0..40_000).map(item).collect()
}

/// Checks the answers to `stream` against one worker's. Returns, for its second half, the messages and the
/// copies of an item, and the most items that a shard has gained over the mean.
fn costs(stream: &[BatchRecord]) -> [f64; 3] {
    let one = deduplicating(&exact(), SETS, 0.6);
    let (mut alone, mut spread) = (TestIndex::new(&one), TestIndex::new(&on_processes(&one, SHARDS, 1)));
    let [first, second] = [0, 1].map(|half| {
        let part = &stream[half * stream.len() / 2..][..stream.len() / 2];
        let expected = outcome(&mut alone, part);
        assert!(expected.0.len() > 1000 && outcome(&mut spread, part) == expected);
        spread.shard_stats()
    });
    let gains =
        first.iter().zip(&second).map(|(a, b)| (b.messages - a.messages, b.held_items - a.held_items));
    let (messages, held): (Vec<_>, Vec<_>) = gains.unzip();
    let (items, copies) = (stream.len() as f64 / 2.0, held.iter().sum::<u64>() as f64);
    let most = held.into_iter().max().unwrap_or(0) as f64;
    [messages.iter().sum::<u64>() as f64 / items, copies / items, most * SHARDS as f64 / copies]
}

#[test]
fn an_item_goes_to_as_many_shards_as_its_prefix_has_terms() {
    // A set of six has a prefix of three at 0.6, and three of 16 zones are 2.82 distinct ones on average.
    let [messages, copies, skew] = costs(&stream_with_hot_term(i64::MAX));
    assert!((messages - 2.82).abs() < 0.03 && messages == copies && skew < 1.1, "{messages} {copies} {skew}");
}

#[test]
fn a_hot_term_is_split_and_its_older_items_are_still_found() {
    // Unsplit, the term would give one shard a quarter of the items, which is 2.2 times the mean.
    let [messages, copies, skew] = costs(&stream_with_hot_term(4));
    assert!(messages < 6.5 && copies < 2.82 && skew < 1.1, "{messages} {copies} {skew}");
}

#[test]
fn if_a_term_is_in_every_prefix_then_items_are_held_once_by_their_ids() {
    let [messages, copies, skew] = costs(&stream_with_hot_term(1));
    assert!(messages == SHARDS as f64 && copies == 1.0 && skew < 1.1, "{messages} {copies} {skew}");
}

#[test]
fn a_restored_index_splits_its_hot_terms_too() {
    let one = deduplicating(&exact(), SETS, 0.6);
    let (mut alone, mut stream) = (TestIndex::new(&one), stream_with_hot_term(1));
    outcome(&mut alone, &stream);
    let mut spread = TestIndex::restored(&on_processes(&one, SHARDS, 1), alone.save(), alone.clock());
    assert_eq!(spread.stats().held_items, stream.len() as u64);
    stream.truncate(600);
    stream[7].operation = Operation::Delete;
    assert!(outcome(&mut spread, &stream) == outcome(&mut alone, &stream));
}

#[test]
fn items_are_held_once_from_when_half_of_the_memory_is_used() {
    let (one, stream) = (deduplicating(&exact(), SETS, 0.6), stream_with_hot_term(i64::MAX));
    let (model, (first, rest)) = (on_processes(&one, SHARDS, 1), stream[..9000].split_at(6000));
    let (mut alone, mut spread) = (TestIndex::new(&one), TestIndex::new(&model));
    assert!(outcome(&mut spread, first) == outcome(&mut alone, first));
    let before = spread.stats().held_items;
    model.budget.allow(model.budget.used() * 19 / 10);
    assert!(outcome(&mut spread, rest) == outcome(&mut alone, rest));
    assert!(before > 2 * 6000 && spread.stats().held_items == before + 3000);
}
