//! Rounds and cells: however a stream is cut into batches, divided among workers, or saved and restored, it
//! has the answers of one worker that takes it a record at a time.

use std::collections::BTreeMap;
use std::sync::Arc;

use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::base::clock::Tick;
use crate::base::time::Span;
use crate::index::rank::MatchSelection;
use crate::index::rank::{Match, RankedList};
use crate::item::Subject;
use crate::message::batch::{BatchRecord, Operation};
use crate::message::cell_state::ReviewStage;
use crate::message::checkpoint::StateEntry;
use crate::plan::{IndexOptions, Partition, Plan, Retention, Search};
use crate::record::{Content, Limits, Question, Top};
use crate::sketch::model::{ClusterLayout, Model};
use crate::test_support::*;

const STANDING_TOP: usize = 3;

/// All that a user would see of a stream.
#[derive(Default, PartialEq)]
struct Outcome {
    answers: Vec<Vec<Match>>,
    /// For each standing query, every answer that it has had.
    revisions: BTreeMap<u64, Vec<Vec<Match>>>,
    removals: usize,
}

/// An index, and what it has answered so far.
struct Run {
    index: TestIndex,
    listed: ListedMatches,
    outcome: Outcome,
}

impl Run {
    fn new(model: &Arc<Model>) -> Self {
        Self { index: TestIndex::new(model), listed: ListedMatches::default(), outcome: Outcome::default() }
    }

    fn apply(&mut self, batch: &[BatchRecord]) {
        let Outcome { answers, revisions, removals } = &mut self.outcome;
        let is_answered =
            |record: &&BatchRecord| matches!(record.operation, Operation::Search { answer: true, .. });
        let first = answers.len();
        answers.resize(first + batch.iter().filter(is_answered).count(), Vec::new());
        let (lists, mut updates) = self.index.apply(batch.to_vec());
        for list in lists {
            match list.query {
                RankedList::OF_BATCH => *removals += list.removals.len(),
                query => answers[first + query as usize] = list.matches,
            }
        }
        updates.sort_by_key(|update| (update.logical_time, update.query.0));
        for updates in updates.chunk_by(|a, b| (a.logical_time, a.query.0) == (b.logical_time, b.query.0)) {
            let (standing_id, selection) = updates[0].query;
            self.listed.apply(updates.to_vec());
            let answers = revisions.entry(standing_id).or_default();
            answers.push(self.listed.best(standing_id, selection));
            answers.dedup();
        }
    }

    fn finish(mut self, stream: &[BatchRecord], batch_size: usize) -> Outcome {
        stream.chunks(batch_size).for_each(|batch| self.apply(batch));
        self.outcome
    }
}

fn standing(content: Content, limits: Limits, standing_id: u64) -> BatchRecord {
    let question = Arc::new(Question { is_current: true, ..question(limits) });
    untimed(Operation::Search {
        sought: Subject::Content(content),
        question,
        answer: false,
        standing_id: Some(standing_id),
    })
}

/// Writes, among which one content floods, with queries of each kind between them.
fn mixed_stream(data: TestData) -> Vec<BatchRecord> {
    let mut generator = ContentGenerator::new(data);
    let (repeated, mut stream) = (generator.content(), Vec::new());
    for (second, write) in (0..).zip(generator.writes(700)) {
        stream.push(write);
        let content = if second % 7 == 0 { repeated.clone() } else { generator.content() };
        stream.push(match second % 5 {
            0 => insert(&format!("r{}", second % 40), second, repeated.clone()),
            1 => query(second + 20, content, Question { is_passive: true, ..question(top(5)) }),
            2 if second % 35 == 7 => standing(content, top(STANDING_TOP), second as u64),
            2 if second % 35 == 2 => standing(
                content,
                Limits { max_age: Some(Span::seconds(30)), ..top(STANDING_TOP) },
                second as u64,
            ),
            3 if second % 35 == 8 => untimed(Operation::RemoveStanding((second as u64).wrapping_sub(141))),
            _ => query(second, content, question(top(5))),
        });
    }
    stream
}

fn layout(processes: usize, threads: usize) -> ClusterLayout {
    ClusterLayout { processes, threads }
}

#[test]
fn rounds_of_any_length_on_any_threads_answer_as_single_records_do() {
    let policies = [
        (Retention::None, Tick::default()),
        (Retention::Smooth(0.6), "10s".parse().unwrap()),
        (Retention::Smooth(0.6), Tick::Items(10)),
        (Retention::Threshold(60), Tick::default()),
        (Retention::Window(Span::seconds(50)), Tick::default()),
    ];
    for data in [TestData::Sets(8), TestData::Sparse(40), TestData::Dense] {
        let stream = mixed_stream(data);
        for (retention, tick) in policies {
            let options = IndexOptions { retention, tick, exact_until: Some(100), ..IndexOptions::default() };
            let one = model(&options, data, 1);
            let expected = Run::new(&one).finish(&stream, 1);
            assert!(expected.revisions.values().map(Vec::len).sum::<usize>() > 100 && expected.removals > 50);
            for (layout, replicas, batch_size) in
                [(layout(1, 1), 1, 1400), (layout(1, 5), 1, 450), (layout(3, 2), 2, 700)]
            {
                let model = model_with(&one, Plan { replicas, ..one.plan.clone() }, layout);
                assert_eq!(model.shard_threads(), layout.threads);
                assert!(
                    Run::new(&model).finish(&stream, batch_size) == expected,
                    "{layout:?}, {}",
                    model.plan
                );
            }
        }
    }
}

#[test]
fn threads_that_share_term_lists_examine_what_one_would_and_answer_as_shards_by_id_do() {
    let (data, options) = (TestData::Sets(8), exact());
    let stream = mixed_stream(data);
    let [one, shared, by_id] =
        [(None, 1), (None, 6), (Some(Partition::Id), 6)].map(|(partition, workers)| {
            let mut run = Run::new(&model(&IndexOptions { partition, ..options.clone() }, data, workers));
            stream.chunks(500).for_each(|batch| run.apply(batch));
            (run.index.stats(), run.outcome)
        });
    assert!(one.1 == shared.1 && one.1 == by_id.1);
    assert_eq!((shared.0.comparisons, shared.0.messages), (one.0.comparisons, one.0.messages));
    assert_eq!(by_id.0.messages, 6 * one.0.messages);
}

/// Makes vectors of 32 components around some topics, all shifted one way.
struct Topics {
    centres: Vec<Vec<f32>>,
    rng: ChaCha8Rng,
}

impl Topics {
    fn new(seed: u64, shift: f32) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let centres =
            (0..200).map(|_| (0..32).map(|_| shift + rng.random_range(-1.0..1.0)).collect()).collect();
        Self { centres, rng }
    }

    fn content(&mut self) -> Content {
        let centre = self.centres.choose(&mut self.rng).unwrap();
        Content::dense(centre.iter().map(|value| value + self.rng.random_range(-0.6..0.6)).collect()).unwrap()
    }

    /// An item for each of `seconds`, with a query after every so many.
    fn stream(&mut self, seconds: std::ops::Range<i64>, items_per_query: i64) -> Vec<BatchRecord> {
        let mut stream = Vec::new();
        for second in seconds {
            stream.push(insert(&format!("i{second}"), second, self.content()));
            if second % items_per_query == 0 {
                stream.push(query(second, self.content(), question(top(10))));
            }
        }
        stream
    }
}

/// A model of one worker whose index has several cells from this many live items on.
fn with_cells(from: u64, retention: Retention) -> Arc<Model> {
    let usual =
        model(&IndexOptions { retention, recall: 0.9, ..IndexOptions::default() }, TestData::Dense, 1);
    model_with(&usual, Plan { search: Search::Cells { from }, ..usual.plan.clone() }, layout(1, 1))
}

/// The number of cells in use, and the stage of the review, by the `entries` of a checkpoint.
fn cell_state(entries: &[StateEntry]) -> (usize, ReviewStage<()>) {
    let Some(StateEntry::Cells(state)) = entries.first() else { panic!("no codebook was saved") };
    (state.codebook.centroids().len().max(1), state.stage.clone().map(drop))
}

fn recall(found: &[Vec<Match>], ideal: &[Vec<Match>]) -> f64 {
    let hits =
        found.iter().zip(ideal).flat_map(|(found, ideal)| ideal.iter().filter(|best| found.contains(best)));
    hits.count() as f64 / ideal.iter().map(Vec::len).sum::<usize>() as f64
}

/// The recall against exact search of a run over `stream`, which must end with trained cells.
fn recall_with_cells(model: &Arc<Model>, stream: &[BatchRecord]) -> f64 {
    let [mut run, exact] = [model, &model_with(model, model.plan.unhashed(), layout(1, 1))].map(Run::new);
    stream.chunks(700).for_each(|batch| run.apply(batch));
    assert!(cell_state(&run.index.save()).0 > 1);
    recall(&run.outcome.answers, &exact.finish(stream, 700).answers)
}

#[test]
fn cells_hold_their_recall_while_the_stream_grows_and_turns_to_other_topics() {
    let model = with_cells(5000, Retention::Threshold(20_000));
    let [mut run, mut exact] =
        [&model, &model_with(&model, model.plan.unhashed(), layout(1, 1))].map(Run::new);
    let mut codebooks = Vec::new();
    for part in 0..6 {
        let mut topics = Topics::new(part as u64 / 3, 0.0);
        topics.rng.set_stream(part as u64);
        let stream = topics.stream(part * 10_000..(part + 1) * 10_000, 100);
        let [found, ideal] = [&mut run, &mut exact].map(|run| {
            stream.chunks(700).for_each(|batch| run.apply(batch));
            std::mem::take(&mut run.outcome.answers)
        });
        assert!(recall(&found, &ideal) >= 0.9, "{} in part {part}", recall(&found, &ideal));
        codebooks.extend(run.index.save().into_iter().find_map(|entry| match entry {
            StateEntry::Cells(state) => Some(state.codebook),
            _ => None,
        }));
    }
    assert!(codebooks[2].centroids().len() > 100, "the cells were not switched to");
    assert!(codebooks[5].latest_serial > 2 * 30_000, "the cells were not renewed");
}

#[test]
fn cells_hold_their_recall_when_the_matches_are_far_more_distant_than_in_the_training() {
    let model = with_cells(3000, Retention::Window(Span::seconds(50_000)));
    let mut topics = Topics::new(0, 1.0);
    let mut stream = topics.stream(1..24_000, i64::MAX);
    // All the items so far expire, and too few follow to train on.
    stream.extend(topics.stream(100_000..100_200, 2));
    let recall = recall_with_cells(&model, &stream);
    assert!(recall >= 0.9, "{recall}");
}

#[test]
fn cells_cost_a_selective_query_none_of_its_distant_matches() {
    let (model, mut topics) = (with_cells(3000, Retention::None), Topics::new(0, 0.0));
    let mut stream = topics.stream(1..24_000, i64::MAX);
    let newest = Limits { max_age: Some(Span::seconds(100)), ..top(10) };
    stream.extend((0..300).map(|_| query(24_000, topics.content(), question(newest))));
    // The codes alone may cause half of the misses that the target of 0.9 allows.
    let recall = recall_with_cells(&model, &stream);
    assert!(recall >= 0.95, "{recall}");
}

#[test]
fn cells_hold_their_recall_for_new_queries_when_most_items_are_copies() {
    let model = with_cells(3000, Retention::None);
    let mut topics = Topics::new(0, 0.0);
    let mut stream = Vec::new();
    for second in 0..24_000 {
        let centre = topics.centres.choose(&mut topics.rng).unwrap();
        let copy = centre.iter().map(|value| value + topics.rng.random_range(-0.01..0.01)).collect();
        stream.push(insert(&format!("i{second}"), second, Content::dense(copy).unwrap()));
    }
    let mut others = Topics::new(1, 0.0);
    stream.extend((0..400).map(|_| query(24_000, others.content(), question(top(10)))));
    let recall = recall_with_cells(&model, &stream);
    assert!(recall >= 0.9, "{recall}");
}

#[test]
fn items_that_equal_the_mean_are_found() {
    let mut topics = Topics::new(0, 1.0);
    for same in [Content::dense(vec![1.0; 32]).unwrap(), topics.content()] {
        let mut stream: Vec<_> =
            (0..6000).map(|second| insert(&format!("i{second}"), second, same.clone())).collect();
        stream.extend((0..200).map(|_| query(6000, topics.content(), question(top(10)))));
        let answers = Run::new(&with_cells(u64::MAX, Retention::None)).finish(&stream, 700).answers;
        assert!(answers.iter().all(|matches| matches.len() == 10));
    }
}

#[test]
fn vectors_that_all_point_one_way_are_filtered_as_well_as_any() {
    let scored = [0.0, 4.0].map(|shift| {
        let (mut run, mut topics) = (Run::new(&with_cells(u64::MAX, Retention::None)), Topics::new(0, shift));
        topics.stream(1..6000, i64::MAX).chunks(700).for_each(|batch| run.apply(batch));
        run.apply(&(0..100).map(|_| query(6000, topics.content(), question(top(10)))).collect::<Vec<_>>());
        run.index.stats().comparisons
    });
    assert!(scored[0] < 100 * 100 && scored[1] < 2 * scored[0], "{scored:?}");
}

#[test]
fn an_item_is_always_found_by_its_own_vector() {
    let (mut run, mut topics) = (Run::new(&with_cells(2000, Retention::None)), Topics::new(0, 1.0));
    let items = topics.stream(1..24_000, i64::MAX);
    items.chunks(700).for_each(|batch| run.apply(batch));
    assert!(cell_state(&run.index.save()).0 > 1);
    let ask = |item: &BatchRecord| {
        let Operation::Insert { content, .. } = &item.operation else { panic!("only items were made") };
        query(
            24_000,
            content.clone(),
            question(Limits { top: Top::ALL, min_similarity: Some(1.0), ..Limits::default() }),
        )
    };
    let answers = run.finish(&items.iter().step_by(5).map(ask).collect::<Vec<_>>(), 500).answers;
    assert!(
        answers
            .iter()
            .zip(items.iter().step_by(5))
            .all(|(found, item)| found.iter().any(|found| found.id == item.id))
    );
}

#[test]
fn codebooks_change_at_the_same_places_on_any_shards_and_through_a_restart_in_any_stage() {
    let one = with_cells(3000, Retention::Threshold(6000));
    let mut stream = Topics::new(0, 1.0).stream(0..24_000, 20);
    stream.extend(Topics::new(1, -1.0).stream(24_000..40_000, 20));
    let expected = Run::new(&one).finish(&stream, 1).answers;

    let layouts =
        [(layout(3, 2), 1), (layout(1, 4), 1), (layout(2, 1), 2), (layout(1, 3), 2), (layout(1, 1), 1)];
    let mut models = layouts
        .iter()
        .cycle()
        .map(|&(layout, replicas)| model_with(&one, Plan { replicas, ..one.plan.clone() }, layout));
    let (mut run, mut seen) = (Run::new(&models.next().unwrap()), [false; 3]);
    for (batch, model) in stream.chunks(520).zip(models) {
        run.apply(batch);
        let entries = run.index.save();
        if let (2.., stage) = cell_state(&entries) {
            seen[match stage {
                ReviewStage::Waiting { .. } => 0,
                ReviewStage::Reviewing(()) => 1,
                ReviewStage::Relisting(_) => 2,
            }] = true;
        }
        assert!(entries.iter().all(|entry| entry.fits(Some(&model.plan))));
        run.index = TestIndex::restored(&model, entries, run.index.clock());
    }
    assert!(run.outcome.answers == expected);
    assert_eq!(seen, [true; 3], "some stage had no restart");
}

#[test]
fn standing_lists_equal_a_fresh_search_under_every_codebook() {
    let one = with_cells(3000, Retention::Threshold(6000));
    let (mut run, mut topics) =
        (Run::new(&model_with(&one, one.plan.clone(), layout(2, 2))), Topics::new(0, 1.0));
    let selective = Limits { max_age: Some(Span::seconds(300)), ..top(20) };
    let sought: Vec<_> =
        (0..40).map(|id| (topics.content(), if id % 8 == 0 { selective } else { top(20) })).collect();
    let begin = |(id, (content, limits)): (u64, &(Content, Limits))| standing(content.clone(), *limits, id);
    run.apply(&(0..).zip(&sought).map(begin).collect::<Vec<_>>());
    for batch in topics.stream(1..26_000, i64::MAX).chunks(900) {
        run.apply(batch);
        let now = batch[batch.len() - 1].time;
        let fresh = sought.iter().map(|(content, limits)| BatchRecord {
            time: now,
            ..query(0, content.clone(), question(*limits))
        });
        run.apply(&fresh.collect::<Vec<_>>());
        for (id, fresh) in (0..).zip(std::mem::take(&mut run.outcome.answers)) {
            assert_eq!(run.listed.best(id, MatchSelection::of_best(Top::of(20))), fresh, "at {now:?}");
        }
    }
    assert!(cell_state(&run.index.save()).0 > 1);
}
