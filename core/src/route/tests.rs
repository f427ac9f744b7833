//! Which shards get each record, and that neither batches nor shards show in an answer.

use std::collections::BTreeSet;

use rand::Rng;

use super::Router;
use super::probe::SelectionStats;
use crate::base::clock::Tick;
use crate::base::hash;
use crate::base::time::Span;
use crate::index::rank::{Match, RankedList};
use crate::item::Subject;
use crate::message::batch::{Batch, BatchRecord, Operation};
use crate::message::shard_batch::{ShardBatch, ShardOp, Step};
use crate::plan::{IndexOptions, Partition, Probe, Retention};
use crate::record::{Content, Question};
use crate::sketch::Bucket;
use crate::test_support::*;

const WORKERS: usize = 5;
const TABLES: u16 = 3;
const DATA: TestData = TestData::Sets(8);

/// A router to [`WORKERS`] shards, with MinHash tables.
struct RouterFixture {
    router: Router,
    next: Batch,
    replicas: usize,
}

impl RouterFixture {
    fn new(partition: Partition, replicas: u8, retention: Retention) -> Self {
        let options = IndexOptions { partition: Some(partition), replicas, retention, ..hashed(2, TABLES) };
        let model = model(&options, DATA, WORKERS);
        let selection = SelectionStats::new(&model);
        Self { router: Router::new(model, selection), next: Batch::default(), replicas: replicas.into() }
    }

    fn route(&mut self, records: impl IntoIterator<Item = BatchRecord>) -> Vec<ShardBatch> {
        self.router.route(&batch_of(&mut self.next, records)).collect()
    }

    fn sketch(&self, content: &Content) -> Vec<Bucket> {
        self.router.model.buckets_of_item(self.router.model.encoder().encode(content))
    }

    /// In one process, a zone's replicas are on the workers that follow its owner.
    fn holders_of_zone(&self, zone: usize) -> BTreeSet<usize> {
        (zone..zone + self.replicas).map(|worker| worker % WORKERS).collect()
    }

    fn holders_of_id(&self, id: &str) -> BTreeSet<usize> {
        self.holders_of_zone(hash::share_of(id, WORKERS))
    }

    /// The workers own equal ranges of MinHash keys.
    fn holders_of_bucket(&self, bucket: Bucket) -> BTreeSet<usize> {
        self.holders_of_zone((f64::from(bucket.key) / 2f64.powi(32) * WORKERS as f64) as usize)
    }
}

/// The shards that have a step for which `is_wanted` is true.
fn receivers(parts: &[ShardBatch], is_wanted: impl Fn(&ShardOp) -> bool) -> BTreeSet<usize> {
    (0..WORKERS).filter(|&shard| parts[shard].steps.iter().any(|step| is_wanted(&step.change))).collect()
}

fn is_insert(change: &ShardOp) -> bool {
    matches!(change, ShardOp::Insert(..))
}

fn is_search(change: &ShardOp) -> bool {
    matches!(change, ShardOp::Search { .. })
}

/// A test for a withdraw that reports an arrival in this many tables.
fn is_withdraw(entered: u16) -> impl Fn(&ShardOp) -> bool {
    move |change| matches!(change, ShardOp::Withdraw { tables, .. } if tables.len() == usize::from(entered))
}

fn all_but(shards: &BTreeSet<usize>) -> BTreeSet<usize> {
    (0..WORKERS).filter(|shard| !shards.contains(shard)).collect()
}

fn items() -> impl Iterator<Item = (String, Content)> {
    let mut generator = ContentGenerator::new(DATA);
    (0..40).map(move |number| (format!("i{number}"), generator.content()))
}

#[test]
fn by_id_an_insert_and_a_delete_go_only_to_the_holders_of_the_id() {
    for replicas in 1..=3 {
        let mut fixture = RouterFixture::new(Partition::Id, replicas, Retention::None);
        for (id, content) in items() {
            let (holders, sketch) = (fixture.holders_of_id(&id), fixture.sketch(&content));
            let parts = fixture.route([insert(&id, 0, content)]);
            assert_eq!(receivers(&parts, is_insert), holders);
            assert_eq!(receivers(&parts, |_| true), holders);
            assert!(holders.iter().all(|&shard| parts[shard].buckets == sketch));

            let parts = fixture.route([record(&id, 0, Operation::Delete)]);
            assert_eq!(receivers(&parts, is_withdraw(0)), holders);
            assert_eq!(receivers(&parts, |_| true), holders);
        }
    }
}

#[test]
fn by_sketch_each_copy_goes_to_its_buckets_holders_and_all_others_withdraw_an_id_that_may_be_old() {
    for replicas in 1..=3 {
        let mut fixture = RouterFixture::new(Partition::Sketch, replicas, Retention::None);
        for (id, content) in items() {
            let sketch = fixture.sketch(&content);
            let holders = sketch.iter().flat_map(|&bucket| fixture.holders_of_bucket(bucket)).collect();
            let parts = fixture.route([insert(&id, 0, content.clone())]);
            assert_eq!(receivers(&parts, |_| true), holders);

            let parts = fixture.route([insert(&id, 0, content)]);
            for (shard, part) in parts.iter().enumerate() {
                let mut held = sketch.clone();
                held.retain(|&bucket| fixture.holders_of_bucket(bucket).contains(&shard));
                assert_eq!((&part.buckets, part.steps.len()), (&held, 1));
            }
            assert_eq!(receivers(&parts, is_insert), holders);
            assert_eq!(receivers(&parts, is_withdraw(TABLES)), all_but(&holders));

            let parts = fixture.route([record(&id, 0, Operation::Delete)]);
            assert_eq!(receivers(&parts, is_withdraw(0)).len(), WORKERS);
        }
    }
}

#[test]
fn under_threshold_every_shard_learns_of_every_arrival() {
    let mut fixture = RouterFixture::new(Partition::Id, 2, Retention::Threshold(10));
    for (id, content) in items() {
        let parts = fixture.route([insert(&id, 0, content)]);
        assert_eq!(receivers(&parts, is_insert), fixture.holders_of_id(&id));
        let is_count = |change: &ShardOp| matches!(change, ShardOp::CountArrivals { arrivals: 1, .. });
        assert_eq!(receivers(&parts, is_count), all_but(&fixture.holders_of_id(&id)));
    }
    // The arrivals between two of a shard's own items take one step.
    for part in fixture.route(items().map(|(id, content)| insert(&id, 0, content))) {
        let arrivals = |step: &Step| match step.change {
            ShardOp::CountArrivals { arrivals, .. } => arrivals as usize,
            _ => 1,
        };
        assert_eq!(part.steps.iter().map(arrivals).sum::<usize>(), items().count());
        assert!(part.steps.windows(2).all(|pair| pair.iter().any(|step| is_insert(&step.change))));
    }
}

#[test]
fn an_id_is_new_only_if_no_item_interest_or_restored_entry_has_had_it() {
    let mut saved = TestIndex::new(&model(&exact(), DATA, 1));
    saved.apply([insert("50", 0, set("x"))]);
    let restored = saved.save().into_iter().map(|entry| untimed(Operation::Restore(entry.into())));
    let mut next = Batch::default();
    batch_of(&mut next, restored.chain([query(0, set("x"), Question::default())]));
    let are_new = |next: &mut Batch, ids: &[&str]| {
        batch_of(next, ids.iter().map(|id| insert(id, 0, set("x")))).has_new_id
    };
    assert_eq!(are_new(&mut next, &["9", "50", "51", "51", "100"]), [false, false, true, false, true]);
    batch_of(&mut next, [interest("200", 0)]);
    assert_eq!(are_new(&mut next, &["200", "201", ""]), [false, true, false]);
}

#[test]
fn with_standing_queries_an_item_concerns_other_shards_only_at_a_counted_tick() {
    let options = IndexOptions { partition: Some(Partition::Id), tick: Tick::Items(10), ..exact() };
    let model = model(&options, DATA, WORKERS);
    let (mut router, mut next) = (Router::new(model.clone(), SelectionStats::new(&model)), Batch::default());
    let (sought, question) = (Subject::Content(set("x")), Question::default().into());
    batch_of(
        &mut next,
        [record("q", 0, Operation::Search { sought, question, answer: false, standing_id: Some(0) })],
    );
    for (number, (id, content)) in items().enumerate() {
        let parts: Vec<_> =
            router.route(&batch_of(&mut next, [insert(&id, number as i64, content)])).collect();
        let begins_tick = number > 0 && number % 10 == 0;
        assert_eq!(receivers(&parts, |_| true).len(), if begins_tick { WORKERS } else { 1 });
    }
}

#[test]
fn an_item_that_enters_no_table_only_withdraws_its_id() {
    let mut fixture = RouterFixture::new(Partition::Id, 2, Retention::None);
    fixture.route([insert("a", 0, set("x"))]);
    let parts = fixture.route([insert_with("a", 0, set("x y"), 0.0, None)]);
    assert_eq!(receivers(&parts, is_insert), BTreeSet::new());
    assert_eq!(receivers(&parts, is_withdraw(0)), fixture.holders_of_id("a"));
}

#[test]
fn by_id_a_query_reaches_a_holder_of_every_zone_and_replicas_save_messages() {
    for (replicas, most_asked) in [(1, WORKERS), (2, WORKERS - 1), (5, 1)] {
        let mut fixture = RouterFixture::new(Partition::Id, replicas, Retention::None);
        for (second, (_, content)) in (0..).zip(items()) {
            let sketch = fixture.sketch(&content);
            let parts = fixture.route([query(second, content, Question::default())]);
            let asked = receivers(&parts, is_search);
            assert!((0..WORKERS).all(|zone| !fixture.holders_of_zone(zone).is_disjoint(&asked)));
            assert!(asked.len() <= most_asked, "{asked:?} with {replicas} replicas");
            assert!(asked.iter().all(|&shard| parts[shard].buckets == sketch));
            assert_eq!(parts.iter().map(|part| part.messages).sum::<u64>(), asked.len() as u64);
        }
    }
}

#[test]
fn by_sketch_a_query_asks_one_holder_for_each_of_its_buckets() {
    for replicas in 1..=3 {
        let mut fixture = RouterFixture::new(Partition::Sketch, replicas, Retention::None);
        for (second, (_, content)) in (0..).zip(items()) {
            let sketch = fixture.sketch(&content);
            let parts = fixture.route([query(second, content, Question::default())]);
            let mut asked = Vec::new();
            for (shard, part) in parts.iter().enumerate() {
                assert!(
                    part.buckets.iter().all(|&bucket| fixture.holders_of_bucket(bucket).contains(&shard))
                );
                assert_eq!(receivers(&parts, is_search).contains(&shard), !part.buckets.is_empty());
                asked.extend_from_slice(&part.buckets);
            }
            asked.sort();
            assert_eq!(asked, sketch);
        }
    }
}

#[test]
fn queries_are_numbered_from_zero_in_each_batch_even_if_no_shard_gets_them() {
    let mut fixture = RouterFixture::new(Partition::Id, 1, Retention::None);
    let records = [
        query(0, set("x y"), Question::default()),
        insert("a", 0, set("x y")),
        record("a", 0, Operation::Lookup),
        // Content of another kind reaches no shard, but takes its number.
        query(0, Content::dense(vec![1.0]).unwrap(), Question::default()),
        record("a", 0, Operation::Delete),
        record("audit", 0, Operation::Audit(set("x y"), Question::default().into())),
        query(0, set("x z"), Question::default()),
    ];
    for _ in 0..2 {
        for part in fixture.route(records.clone()) {
            let numbers = part.steps.iter().filter_map(|step| match step.change {
                ShardOp::Search { number, .. }
                | ShardOp::Lookup { number, .. }
                | ShardOp::Audit { number, .. } => Some((step.index, number)),
                _ => None,
            });
            assert_eq!(numbers.collect::<Vec<_>>(), [(0, 0), (2, 1), (5, 3), (6, 4)]);
        }
    }
}

/// Each query's matches, if `stream` is cut into batches of the sizes that `batch_size` gives.
fn answers(
    mut index: TestIndex,
    mut stream: &[BatchRecord],
    mut batch_size: impl FnMut() -> usize,
) -> Vec<Vec<Match>> {
    let mut answers = Vec::new();
    while let Some(batch) = stream.split_off(..batch_size().min(stream.len()))
        && !batch.is_empty()
    {
        let first = answers.len();
        let queries = batch.iter().filter(|record| matches!(record.operation, Operation::Search { .. }));
        answers.resize(first + queries.count(), Vec::new());
        for list in
            index.apply(batch.to_vec()).0.into_iter().filter(|list| list.query != RankedList::OF_BATCH)
        {
            answers[first + list.query as usize] = list.matches;
        }
    }
    answers
}

#[test]
fn neither_the_batches_nor_the_number_of_shards_changes_an_answer() {
    let smooth =
        IndexOptions { retention: Retention::Smooth(0.8), tick: "20s".parse().unwrap(), ..hashed(2, 6) };
    let cases = [
        (DATA, IndexOptions { retention: Retention::Window(Span::seconds(90)), ..exact() }),
        (DATA, IndexOptions { partition: Some(Partition::Id), ..smooth.clone() }),
        (DATA, smooth),
        (DATA, IndexOptions { retention: Retention::Threshold(80), exact_until: Some(100), ..hashed(1, 4) }),
        (DATA, IndexOptions { depth: Some(0.5), exact_until: Some(0), ..IndexOptions::default() }),
        (
            TestData::Sparse(40),
            IndexOptions { depth: Some(0.5), exact_until: Some(0), ..IndexOptions::default() },
        ),
        (TestData::Dense, IndexOptions { exact_until: Some(0), ..IndexOptions::default() }),
        (TestData::Dense, IndexOptions { retention: Retention::Bucket(3), ..hashed(5, 4) }),
        (TestData::Dense, IndexOptions { probe: Probe::Near, cache_near: true, ..hashed(8, 2) }),
    ];
    for (data, options) in cases {
        let mut generator = ContentGenerator::new(data);
        let mut stream = Vec::new();
        for (second, write) in (0..).zip(generator.writes(300)) {
            stream.extend([write, query(second, generator.content(), question(top(5)))]);
        }
        let expected = answers(TestIndex::new(&model(&options, data, 1)), &stream, || usize::MAX);
        assert!(expected.iter().filter(|matches| !matches.is_empty()).count() > 150, "{options:?}");
        for (workers, replicas, largest_batch) in [(1, 1, 1), (2, 1, 7), (3, 2, 100), (7, 3, 30)] {
            let index = TestIndex::new(&model(&IndexOptions { replicas, ..options.clone() }, data, workers));
            let found = answers(index, &stream, || generator.rng.random_range(1..=largest_batch));
            assert!(found == expected, "{workers} workers, {replicas} replicas, {options:?}");
        }
    }
}
