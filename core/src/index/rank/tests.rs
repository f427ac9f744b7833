//! The order of matches, the cut, the radii and the merge, on examples small enough to check by hand.

use std::time::Duration;

use super::{Match, RankedList, merge};
use crate::base::score::Score;
use crate::base::time::{Span, Time};
use crate::message::batch::{BatchRecord, Operation};
use crate::plan::IndexOptions;
use crate::record::filter::Filter;
use crate::record::{Limits, Question, Top};
use crate::test_support::*;

/// An exact index of sets. Popularity halves every ten seconds.
fn index_of(records: impl IntoIterator<Item = BatchRecord>) -> TestIndex {
    let options =
        IndexOptions { ignore_quality: true, interest_decay: 0.5, tick: "10s".parse().unwrap(), ..exact() };
    let mut index = TestIndex::with_interests(&model(&options, TestData::Sets(8), 1));
    index.apply(records);
    index
}

fn ids_of(matches: &[Match]) -> Vec<String> {
    matches.iter().map(|found| found.id.to_string()).collect()
}

/// The ids that match the set `a b c d`, asked at this second.
fn ask(index: &mut TestIndex, second: i64, question: Question) -> Vec<String> {
    let (lists, _) = index.apply([query(second, set("a b c d"), question)]);
    lists.iter().flat_map(|list| ids_of(&list.matches)).collect()
}

/// Items whose Jaccard similarity to the query is 1, 3/4, 1/2, 1/4 and 0. The closer ones are older.
fn graded() -> TestIndex {
    index_of([
        insert_with("all", 0, set("a b c d"), 0.2, Some(r#"{"lang": "en"}"#)),
        insert_with("three", 10, set("a b c"), 0.5, Some(r#"{"lang": "de"}"#)),
        insert_with("two", 20, set("a b"), 0.9, None),
        insert_with("one", 30, set("a"), 1.0, Some(r#"{"lang": "de"}"#)),
        insert("none", 30, set("z")),
    ])
}

#[test]
fn matches_go_by_score_then_later_time_then_smaller_id_at_every_cut() {
    let mut records = vec![
        BatchRecord { time: Time::START, ..insert("0-untimed", 0, set("a b")) },
        insert("1-older", -5, set("a c")),
        insert("9", 2, set("a d")),
        insert("10", 2, set("b c")),
        insert("z-newer", 3, set("b d")),
        insert("z-best", 1, set("a b c")),
        insert("0-worst", 4, set("a")),
    ];
    // Ids compare as text, so "10" comes before "9".
    let expected = ["z-best", "z-newer", "10", "9", "1-older", "0-untimed", "0-worst"];
    for _ in 0..records.len() {
        records.rotate_left(1);
        let mut index = index_of(records.clone());
        for count in 1..=expected.len() + 1 {
            assert_eq!(ask(&mut index, 9, question(top(count))), expected[..count.min(expected.len())]);
        }
        let mut matches = index.apply([query(9, set("a b c d"), question(top(9)))]).0.remove(0).matches;
        matches.reverse();
        matches.sort();
        assert_eq!(ids_of(&matches), expected, "matches must sort as a shard ranks them");
    }
}

#[test]
fn a_match_has_its_items_score_time_and_meta() {
    let (lists, _) = graded().apply([query(30, set("a b c d"), question(top(2)))]);
    let Match { id, score, time, meta, .. } = &lists[0].matches[1];
    assert_eq!((id.as_str(), score.value(), *time), ("three", 0.75, Some(at(10))));
    assert_eq!(meta.as_deref(), Some(r#"{"lang": "de"}"#));
}

#[test]
fn the_similarity_radius_is_inclusive() {
    let within = |radius| question(Limits { min_similarity: Some(radius), ..top(10) });
    assert_eq!(ask(&mut graded(), 30, within(0.5)), ["all", "three", "two"]);
    assert_eq!(ask(&mut graded(), 30, within(0.5001)), ["all", "three"]);
    assert_eq!(ask(&mut graded(), 30, within(0.0)), ["all", "three", "two", "one"]);
}

#[test]
fn the_age_radius_is_inclusive_and_acts_before_the_cut() {
    let young = question(Limits { max_age: Some(Span::seconds(20)), ..top(2) });
    assert_eq!(ask(&mut graded(), 30, young.clone()), ["three", "two"]);
    assert_eq!(ask(&mut graded(), 31, young), ["two", "one"]);
}

#[test]
fn the_quality_radius_is_inclusive_and_acts_before_the_cut() {
    let good = |radius| question(Limits { min_quality: Some(radius), ..top(2) });
    assert_eq!(ask(&mut graded(), 30, good(0.5)), ["three", "two"]);
    assert_eq!(ask(&mut graded(), 30, good(0.51)), ["two", "one"]);
}

#[test]
fn the_popularity_radius_is_inclusive_and_follows_the_decay() {
    let popular = |radius| question(Limits { min_popularity: Some(radius), ..top(2) });
    let mut index = graded();
    // Each tick with an interest adds 1/2, so "one" reaches 3/4 and "two" 1/2.
    index.apply([interest("one", 30), interest("one", 40), interest("two", 40), interest("two", 41)]);
    assert_eq!(ask(&mut index, 49, popular(0.5)), ["two", "one"]);
    assert_eq!(ask(&mut index, 49, popular(0.75)), ["one"]);
    assert_eq!(ask(&mut index, 50, popular(0.375)), ["one"]);
    assert_eq!(ask(&mut index, 50, popular(0.38)), [""; 0]);
}

#[test]
fn a_filter_and_like_act_before_the_cut() {
    let filtered = |json| Question { filter: Filter::parse(json).unwrap(), ..question(top(2)) };
    assert_eq!(ask(&mut graded(), 30, filtered(r#"{"lang": "de"}"#)), ["three", "one"]);
    assert_eq!(ask(&mut graded(), 30, filtered(r#"{"lang": null}"#)), ["two"]);
    let like = Question { like: Some("all".into()), ..question(top(2)) };
    assert_eq!(ask(&mut graded(), 30, like), ["three", "two"]);
}

#[test]
fn a_late_query_sees_the_items_up_to_its_own_time_and_measures_ages_from_it() {
    let young = question(Limits { max_age: Some(Span::seconds(10)), ..top(10) });
    assert_eq!(ask(&mut graded(), 20, Question::default()), ["all", "three", "two"]);
    assert_eq!(ask(&mut graded(), 19, Question::default()), ["all", "three"]);
    assert_eq!(ask(&mut graded(), 20, young.clone()), ["three", "two"]);
    assert_eq!(ask(&mut graded(), 20, Question { is_current: true, ..young }), ["two", "one"]);
}

fn list(query: u32, top: usize, matches: &[(&str, f64)]) -> RankedList {
    let to_match = |&(id, score): &(&str, f64)| Match {
        id: id.into(),
        score: Score::new(score),
        time: None,
        meta: None,
        quality: 1.0,
        popularity: 0.0,
        details: None,
    };
    let matches = matches.iter().map(to_match).collect();
    RankedList { effort: Duration::from_secs(1), ..RankedList::new(query, Top::of(top), matches) }
}

#[test]
fn a_merge_counts_an_item_from_two_shards_once_before_the_cut() {
    let merged = merge(vec![
        list(4, 3, &[("a", 0.9), ("c", 0.5), ("e", 0.1)]),
        list(1, 1, &[("y", 0.2)]),
        list(4, 3, &[("a", 0.9), ("b", 0.5), ("d", 0.4)]),
        list(1, 1, &[("x", 0.2)]),
    ]);
    let answers: Vec<_> = merged.iter().map(|list| (list.query, ids_of(&list.matches).join(" "))).collect();
    assert_eq!(answers, [(1, "x".into()), (4, "a b c".into())]);
    assert_eq!(merged[1].effort, Duration::from_secs(2));
}

#[test]
fn a_merge_keeps_the_item_of_a_lookup_whichever_shard_found_it() {
    let found = graded().apply([record("two", 30, Operation::Lookup)]).0.remove(0);
    for lists in [vec![found.clone(), list(0, 1, &[])], vec![list(0, 1, &[]), found]] {
        assert_eq!(merge(lists)[0].item.as_ref().map(|item| item.name()), Some("two"));
    }
}
