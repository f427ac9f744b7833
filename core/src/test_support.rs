//! What the tests of routing, indexing and ranking share: seeded content, records, and an index to feed.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::base::budget::Budget;
use crate::base::clock::Clock;
use crate::base::stats::Stats;
use crate::base::time::Time;
use crate::index::rank::{self, Match, MatchSelection, RankedList};
use crate::item::Subject;
use crate::kernels::Kernels;
use crate::message::batch::{Batch, BatchRecord, Operation, StandingId};
use crate::message::checkpoint::StateEntry;
use crate::plan::{IndexOptions, Plan};
use crate::record::{Content, Limits, Question, Term, Top};
use crate::route::Router;
use crate::route::hot_terms::{HotTerms, PrefixSampler};
use crate::route::probe::SelectionStats;
use crate::shard::{
    Review, Shard, ShardInbox, ShardOutbox, ShardResults, ShardSample, SharedShard, StandingUpdate, Wakeup,
};
use crate::single_worker::SingleWorker;
use crate::sketch::model::{ClusterLayout, Model};
use crate::text::{Analysis, FrequencyCounter, TermWeights};
use crate::tune::ItemSample;

/// The kind of content that a [`ContentGenerator`] makes.
#[derive(Debug, Clone, Copy)]
pub(crate) enum TestData {
    /// Vectors of 32 components.
    Dense,
    /// Sets of up to this many members.
    Sets(usize),
    /// Sparse vectors of up to this many terms.
    Sparse(usize),
}

/// Makes seeded variations of a few centres, so that each content has both near and far neighbours.
pub(crate) struct ContentGenerator {
    data: TestData,
    centres: Vec<Vec<(Term, f32)>>,
    pub(crate) rng: ChaCha8Rng,
}

impl ContentGenerator {
    pub(crate) fn new(data: TestData) -> Self {
        let mut generator = Self { data, centres: Vec::new(), rng: ChaCha8Rng::seed_from_u64(7) };
        let length = if let TestData::Sets(terms) | TestData::Sparse(terms) = data { terms } else { 32 };
        generator.centres = (0..30).map(|_| (0..length).map(|_| generator.component()).collect()).collect();
        generator
    }

    /// A term and a weight. A few terms are common and most are rare, as in text.
    fn component(&mut self) -> (Term, f32) {
        let rank = (2000.0 * self.rng.random::<f64>().powi(3)) as u32;
        (Term::new(&rank.to_string()), self.rng.random_range(0.1..1.0))
    }

    pub(crate) fn content(&mut self) -> Content {
        let mut components = self.centres[self.rng.random_range(0..self.centres.len())].clone();
        let changed_share = self.rng.random_range(0.05..0.5);
        for component in &mut components {
            if self.rng.random_bool(changed_share) {
                *component = self.component();
            }
        }
        match self.data {
            TestData::Dense => Content::dense(components.iter().map(|(_, weight)| weight - 0.55).collect()),
            TestData::Sets(_) => Content::set(components.iter().map(|&(term, _)| term).collect()),
            TestData::Sparse(_) => Content::sparse(components),
        }
        .unwrap()
    }

    /// A stream of a record a second: new items, replacements and deletes, some late or of low quality.
    pub(crate) fn writes(&mut self, count: i64) -> Vec<BatchRecord> {
        let write = |second: i64| {
            let earlier_id = format!("i{}", (second - self.rng.random_range(1..40)).max(0));
            let (new_id, content) = (format!("i{second}"), self.content());
            match self.rng.random_range(0..10) {
                0 => record(&earlier_id, second, Operation::Delete),
                1 => insert(&earlier_id, second, content),
                2 => insert(&new_id, second - self.rng.random_range(0..30), content),
                // Until then every item enters every table, for which Threshold has a path of its own.
                3 | 4 if second > count / 3 => insert_with(&new_id, second, content, 0.5, None),
                _ => insert(&new_id, second, content),
            }
        };
        (0..count).map(write).collect()
    }
}

/// The model that `options` give for `data`, if queries will have these `limits`.
pub(crate) fn model_for(
    options: &IndexOptions,
    data: TestData,
    limits: Limits,
    workers: usize,
) -> Arc<Model> {
    let mut generator = ContentGenerator::new(data);
    // Tables are fitted for an index of the sample's size. The tests of recall hold about this many items.
    let contents: Vec<_> = (0..240).map(|_| generator.content()).collect();
    let mut counter = FrequencyCounter::new(Analysis::default(), usize::MAX);
    contents.iter().for_each(|content| counter.add(content));
    let weights = Arc::new(TermWeights::new(&counter.finish().0, false));
    let sample = ItemSample { kind: contents[0].kind(), contents, weights: Arc::clone(&weights) };
    let plan = options.plan(&sample, limits).unwrap();
    let layout = ClusterLayout { processes: 1, threads: workers };
    Arc::new(Model::new(plan, weights, Kernels::default(), layout, Budget::new(usize::MAX)))
}

pub(crate) fn model(options: &IndexOptions, data: TestData, workers: usize) -> Arc<Model> {
    model_for(options, data, Limits::default(), workers)
}

/// A model with the weights of `model`, and another `plan` and `layout`.
pub(crate) fn model_with(model: &Model, plan: Plan, layout: ClusterLayout) -> Arc<Model> {
    Arc::new(Model::new(
        plan,
        Arc::clone(model.weights()),
        Kernels::default(),
        layout,
        Budget::new(usize::MAX),
    ))
}

pub(crate) fn exact() -> IndexOptions {
    IndexOptions { exact: true, ..IndexOptions::default() }
}

pub(crate) fn hashed(hashes: u8, tables: u16) -> IndexOptions {
    IndexOptions { hashes: Some(hashes), tables: Some(tables), ..IndexOptions::default() }
}

pub(crate) fn top(count: usize) -> Limits {
    Limits { top: Top::of(count), ..Limits::default() }
}

/// The set of the words in `members`.
pub(crate) fn set(members: &str) -> Content {
    Content::set(members.split(' ').map(Term::new).collect()).unwrap()
}

pub(crate) fn at(second: i64) -> Time {
    Time::from_nanos(second * 1_000_000_000)
}

pub(crate) fn record(id: &str, second: i64, operation: Operation) -> BatchRecord {
    BatchRecord { id: id.into(), time: at(second), operation }
}

pub(crate) fn insert(id: &str, second: i64, content: Content) -> BatchRecord {
    insert_with(id, second, content, 1.0, None)
}

pub(crate) fn insert_with(
    id: &str,
    second: i64,
    content: Content,
    quality: f32,
    meta: Option<&str>,
) -> BatchRecord {
    record(
        id,
        second,
        Operation::Insert {
            content,
            quality,
            has_all_copies: false,
            meta: meta.map(Box::from),
            popularity: None,
        },
    )
}

pub(crate) fn interest(id: &str, second: i64) -> BatchRecord {
    record(id, second, Operation::Interest { original: None, quality: None })
}

pub(crate) fn query(second: i64, content: Content, question: Question) -> BatchRecord {
    let (sought, question) = (Subject::Content(content), Arc::new(question));
    record("query", second, Operation::Search { sought, question, answer: true, standing_id: None })
}

pub(crate) fn question(limits: Limits) -> Question {
    Question { limits, ..Question::default() }
}

/// Makes a batch of `records`. `next` is the stream's empty next batch, before and after.
pub(crate) fn batch_of(next: &mut Batch, records: impl IntoIterator<Item = BatchRecord>) -> Batch {
    for BatchRecord { id, time, operation } in records {
        next.push(id, time, operation);
    }
    next.take().unwrap()
}

enum TestWorkers {
    One(Box<SingleWorker>),
    Several(Box<TestCluster>),
}

/// Several workers, whose calls are made in a seeded random order.
struct TestCluster {
    hot_terms: Option<(PrefixSampler, HotTerms)>,
    router: Router,
    shards: Vec<SharedShard>,
    rng: ChaCha8Rng,
}

/// Something that is to happen to a shard.
enum TestEvent {
    Wake(Wakeup),
    Sample(ShardSample),
    Review(Review),
}

impl TestCluster {
    fn new(model: &Arc<Model>) -> Self {
        // Searches seem slow by this stopwatch, so the threads share them.
        let stopwatch = || {
            static READINGS: AtomicU64 = AtomicU64::new(0);
            Duration::from_secs(READINGS.fetch_add(1, Ordering::Relaxed))
        };
        Self {
            hot_terms: PrefixSampler::new(model).map(|sampler| (sampler, HotTerms::new(model))),
            router: Router::new(Arc::clone(model), SelectionStats::new(model)),
            shards: (0..model.shards()).map(|_| Shard::new(Arc::clone(model), stopwatch).into()).collect(),
            rng: ChaCha8Rng::seed_from_u64(0),
        }
    }

    /// The results of each shard for `batch`.
    fn apply(&mut self, mut batch: Batch) -> Vec<ShardResults> {
        batch.term_splits =
            self.hot_terms.as_mut().map(|(sampler, hot_terms)| hot_terms.split([sampler.sample(&batch)]));
        let inbox = |part| ShardInbox { batches: vec![part], samples: Vec::new() };
        let mut inboxes: Vec<_> = self.router.route(&batch).map(inbox).collect();
        let events: RefCell<Vec<_>> = (0..inboxes.len())
            .map(|shard| (shard, TestEvent::Wake(Wakeup::StoreOwner)))
            .collect::<Vec<_>>()
            .into();
        let mut results = Vec::new();
        while !events.borrow().is_empty() {
            let next = self.rng.random_range(0..events.borrow().len());
            let (shard, event) = events.borrow_mut().swap_remove(next);
            let wake = |wake| events.borrow_mut().push((shard, TestEvent::Wake(wake)));
            match event {
                TestEvent::Wake(Wakeup::Thread(thread)) => {
                    self.shards[shard].work(thread, wake);
                    continue;
                }
                TestEvent::Wake(Wakeup::StoreOwner) => {}
                TestEvent::Sample(sample) => inboxes[shard].samples.push(sample),
                TestEvent::Review(review) => review.run(),
            }
            let ShardOutbox { finished, sample, review } =
                self.shards[shard].advance(&mut inboxes[shard], wake);
            results.extend(finished);
            let others = (0..self.shards.len()).filter(|&other| other != shard);
            events
                .borrow_mut()
                .extend(others.filter_map(|other| Some((other, TestEvent::Sample(sample.clone()?)))));
            events.borrow_mut().extend(review.map(|review| (shard, TestEvent::Review(review))));
        }
        assert_eq!(results.len(), self.shards.len(), "a shard has not finished the batch");
        results
    }
}

/// A whole index, on the workers of its model, driven by plain calls.
pub(crate) struct TestIndex {
    workers: TestWorkers,
    next: Batch,
}

impl TestIndex {
    pub(crate) fn new(model: &Arc<Model>) -> Self {
        let workers = if model.workers() == 1 {
            TestWorkers::One(SingleWorker::new(Arc::clone(model), false).into())
        } else {
            TestWorkers::Several(TestCluster::new(model).into())
        };
        Self { workers, next: Batch::default() }
    }

    /// An index on one worker that also tracks interests.
    pub(crate) fn with_interests(model: &Arc<Model>) -> Self {
        let worker = SingleWorker::new(Arc::clone(model), true);
        Self { workers: TestWorkers::One(worker.into()), next: Batch::default() }
    }

    /// An index that goes on from the `entries` that another saved at `clock`.
    pub(crate) fn restored(model: &Arc<Model>, entries: Vec<StateEntry>, clock: Clock) -> Self {
        let mut index = Self { next: Batch::after(clock), ..Self::new(model) };
        let restores = entries.into_iter().map(|entry| Operation::Restore(entry.into()));
        index.apply(restores.chain([Operation::Pass]).map(untimed));
        index
    }

    pub(crate) fn clock(&self) -> Clock {
        self.next.clock()
    }

    /// Applies `records` as one batch. Returns the merged answers, and all shards' standing updates.
    pub(crate) fn apply(
        &mut self,
        records: impl IntoIterator<Item = BatchRecord>,
    ) -> (Vec<RankedList>, Vec<StandingUpdate>) {
        let batch = batch_of(&mut self.next, records);
        let results = match &mut self.workers {
            TestWorkers::One(worker) => vec![worker.apply(batch)],
            TestWorkers::Several(cluster) => cluster.apply(batch),
        };
        let (lists, updates): (Vec<_>, Vec<_>) =
            results.into_iter().map(|part| (part.lists, part.updates)).unzip();
        (rank::merge(lists.concat()), updates.concat())
    }

    /// The state as a checkpoint would hold it, with the shards' parts of each item joined.
    pub(crate) fn save(&mut self) -> Vec<StateEntry> {
        self.apply([untimed(Operation::Save)]);
        let mut entries: Vec<_> = match &mut self.workers {
            TestWorkers::One(worker) => worker.take_snapshot().collect(),
            TestWorkers::Several(cluster) => {
                cluster.shards.iter().filter_map(|shard| shard.read().take_snapshot()).flatten().collect()
            }
        };
        entries.sort_by_key(StateEntry::order);
        entries.dedup_by(|other, first| first.absorb(other));
        entries
    }

    pub(crate) fn stats(&self) -> Stats {
        self.shard_stats().into_iter().sum()
    }

    pub(crate) fn shard_stats(&self) -> Vec<Stats> {
        match &self.workers {
            TestWorkers::One(worker) => vec![worker.stats()],
            TestWorkers::Several(cluster) => {
                cluster.shards.iter().map(|shard| shard.read().local_stats()).collect()
            }
        }
    }
}

/// A record that does not move the clock.
pub(crate) fn untimed(operation: Operation) -> BatchRecord {
    BatchRecord { id: "untimed".into(), time: Time::START, operation }
}

/// For each standing query, the number of shards that list each match.
#[derive(Default)]
pub(crate) struct ListedMatches(BTreeMap<StandingId, BTreeMap<Match, isize>>);

impl ListedMatches {
    pub(crate) fn apply(&mut self, updates: Vec<StandingUpdate>) {
        for StandingUpdate { query: (standing_id, _), found, change, .. } in updates {
            let counts = self.0.entry(standing_id).or_default();
            let count = counts.remove(&found).unwrap_or(0) + change;
            assert!(count >= 0, "{found:?} left a list that it was not in");
            if count > 0 {
                counts.insert(found, count);
            }
        }
    }

    pub(crate) fn best(&self, standing_id: StandingId, selection: MatchSelection) -> Vec<Match> {
        let mut listed: Vec<Match> =
            self.0.get(&standing_id).map_or(Vec::new(), |counts| counts.keys().cloned().collect());
        listed.retain(selection.picker());
        listed
    }
}
