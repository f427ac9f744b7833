//! Standing queries: the lists that their updates build must equal a fresh search at every point.

use crate::base::score::Metric;
use crate::index::rank::MatchSelection;
use std::sync::Arc;

use rand::Rng;

use crate::base::clock::Tick;
use crate::base::time::{Span, Time};
use crate::item::Subject;
use crate::message::batch::{BatchRecord, Operation, StandingId};
use crate::plan::{Flips, IndexOptions, Retention};
use crate::record::{Content, Limits, Question, Top};
use crate::test_support::*;

const SETS: TestData = TestData::Sets(8);

/// A search at the clock's time, which stands if it has a `standing_id` and is answered once otherwise.
fn search(content: &Content, limits: Limits, standing_id: Option<StandingId>) -> BatchRecord {
    let sought = Subject::Content(content.clone());
    let question = Arc::new(Question { is_current: true, ..question(limits) });
    untimed(Operation::Search { sought, question, answer: standing_id.is_none(), standing_id })
}

/// Feeds `stream` record by record while standing queries start and end, and checks their lists after each.
fn check_stream(
    mut index: TestIndex,
    (data, metric): (TestData, Metric),
    stream: Vec<BatchRecord>,
    limits: &[Limits],
    case: &str,
) {
    let mut generator = ContentGenerator::new(data);
    let mut listed = ListedMatches::default();
    let mut standing: Vec<(StandingId, Content, Limits)> = Vec::new();
    let mut retractions = 0;
    for (position, record) in stream.into_iter().enumerate() {
        let mut batch = vec![record];
        let mut ended = None;
        if position % 15 == 0 {
            let (content, limits) = (generator.content(), limits[position / 15 % limits.len()]);
            batch.push(search(&content, limits, Some(position as StandingId)));
            standing.push((position as StandingId, content, limits));
        } else if standing.len() > 6 {
            let (standing_id, ..) = standing.remove(0);
            batch.push(untimed(Operation::RemoveStanding(standing_id)));
            ended = Some(standing_id);
        }
        batch.extend(standing.iter().map(|(_, content, limits)| search(content, *limits, None)));

        let (fresh, updates) = index.apply(batch);
        retractions += updates.iter().filter(|update| update.change < 0 && ended.is_none()).count();
        listed.apply(updates);
        for (number, (standing_id, _, limits)) in (0..).zip(&standing) {
            let fresh = fresh.iter().find(|list| list.query == number).map_or(&[][..], |list| &list.matches);
            assert_eq!(
                listed.best(*standing_id, MatchSelection::new(limits, metric)),
                fresh,
                "record {position}, {limits:?}, {case}"
            );
        }
        if let Some(standing_id) = ended {
            assert_eq!(
                listed.best(standing_id, MatchSelection::of_best(Top::ALL)),
                [],
                "an ended query kept matches: {case}"
            );
        }
    }
    assert!(retractions >= 10, "only {retractions} matches ever left a list: {case}");
}

fn check_writes(data: TestData, options: &IndexOptions) {
    let limits = [
        top(1),
        top(4),
        Limits { top: Top::ALL, min_similarity: Some(0.2), ..Limits::default() },
        Limits { max_age: Some(Span::seconds(25)), ..top(3) },
        Limits { min_quality: Some(0.9), min_similarity: Some(0.05), ..top(3) },
        Limits { recency: Some(Span::seconds(20)), max_similarity: Some(0.7), ..top(3) },
        Limits { distinct: Some(0.6), ..top(3) },
    ];
    let mut generator = ContentGenerator::new(data);
    // Skip the contents that the queries will have.
    generator.writes(20);
    let stream = generator.writes(250);
    for workers in [1, 3] {
        let model = model(options, data, workers);
        let case = format!("{workers} workers, {}", model.plan);
        check_stream(TestIndex::new(&model), (data, model.plan.metric), stream.clone(), &limits, &case);
    }
}

#[test]
fn standing_lists_equal_a_fresh_search_under_each_retention_policy() {
    let policies = [
        Retention::None,
        Retention::Smooth(0.7),
        Retention::Threshold(40),
        Retention::Bucket(3),
        Retention::Window(Span::seconds(40)),
    ];
    for retention in policies {
        check_writes(
            TestData::Dense,
            &IndexOptions { retention, tick: "10s".parse().unwrap(), ..hashed(4, 4) },
        );
    }
    let spread = Some(Flips::Distance(1));
    check_writes(TestData::Dense, &IndexOptions { retention: Retention::Bucket(3), spread, ..hashed(4, 4) });
}

#[test]
fn standing_lists_equal_a_fresh_search_with_each_finder() {
    let never_exact = IndexOptions { exact_until: Some(0), ..IndexOptions::default() };
    let shallow = IndexOptions { depth: Some(0.4), ..never_exact.clone() };
    let cases = [
        (TestData::Dense, exact()),
        (TestData::Dense, never_exact),
        (SETS, exact()),
        (SETS, IndexOptions { metric: Some(Metric::Containment), ..IndexOptions::default() }),
        (SETS, hashed(1, 6)),
        (SETS, IndexOptions { exact_until: Some(100), ..hashed(2, 10) }),
        (SETS, shallow.clone()),
        (TestData::Sparse(30), shallow),
    ];
    for (data, options) in cases {
        check_writes(data, &IndexOptions { retention: Retention::Window(Span::seconds(60)), ..options });
    }
}

#[test]
fn standing_lists_follow_popularity_as_interests_raise_it_and_ticks_decay_it() {
    let mut generator = ContentGenerator::new(TestData::Dense);
    let mut stream = Vec::new();
    for (second, write) in (0..).zip(generator.writes(150)) {
        stream.extend([write, interest(&format!("i{}", generator.rng.random_range(0..=second)), second)]);
    }
    let tick = "10s".parse().unwrap();
    let limits = [top(3), Limits { min_popularity: Some(0.2), ..top(3) }];
    for retention in [Retention::None, Retention::Smooth(0.8)] {
        let options = IndexOptions { retention, tick, interest_decay: 0.5, ..exact() };
        let index = TestIndex::with_interests(&model(&options, TestData::Dense, 1));
        check_stream(
            index,
            (TestData::Dense, Metric::Cosine),
            stream.clone(),
            &limits,
            &retention.to_string(),
        );
    }
}

#[test]
fn expiries_between_two_records_each_have_their_own_time() {
    let window = IndexOptions { retention: Retention::Window(Span::seconds(10)), ..exact() };
    let young = Limits { max_age: Some(Span::seconds(10)), ..top(1) };
    for (options, limits) in [(window, top(1)), (exact(), young)] {
        let mut index = TestIndex::new(&model(&options, SETS, 1));
        index.apply([
            insert("best", 0, set("a b")),
            insert("next", 5, set("a")),
            search(&set("a b"), limits, Some(0)),
        ]);
        let (_, updates) = index.apply([record("", 100, Operation::Pass)]);
        let changes: Vec<_> = updates
            .iter()
            .map(|update| (update.logical_time.time(), update.found.id.as_str(), update.change))
            .collect();
        let just_after = |second| Time::from_nanos(at(second).nanos() + 1);
        assert_eq!(
            changes,
            [(just_after(10), "best", -1), (just_after(10), "next", 1), (just_after(15), "next", -1)]
        );
    }
}

#[test]
fn within_a_batch_an_answer_changes_at_the_same_logical_times_on_any_number_of_shards() {
    // With a tick of items, a record can expire copies on shards that it is not sent to.
    let options = IndexOptions { retention: Retention::Smooth(0.5), tick: Tick::Items(5), ..exact() };
    let mut generator = ContentGenerator::new(TestData::Dense);
    let mut stream = vec![search(&generator.content(), top(3), Some(0))];
    stream.extend(generator.writes(200));
    let [on_one, on_four] = [1, 4].map(|workers| {
        let (_, mut updates) =
            TestIndex::new(&model(&options, TestData::Dense, workers)).apply(stream.clone());
        updates.sort_by_key(|update| update.logical_time);
        let (mut listed, mut answers) = (ListedMatches::default(), Vec::new());
        for simultaneous in updates.chunk_by(|a, b| a.logical_time == b.logical_time) {
            listed.apply(simultaneous.to_vec());
            answers.push((simultaneous[0].logical_time, listed.best(0, MatchSelection::of_best(Top::of(3)))));
        }
        answers.dedup_by(|later, earlier| later.1 == earlier.1);
        answers
    });
    assert!(on_one.len() > 20, "only {} changes", on_one.len());
    assert_eq!(on_one, on_four);
}
