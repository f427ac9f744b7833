//! DynaPop, popularity and the catalogue.

use rand::Rng;
use serde_json::{Value, json};

use crate::harness::{Finished, Folder, lines};
use crate::synthetic::{START, rng};

const HOUR: u64 = 3600;

fn run(items: &[Value], interests: &[Value], queries: &[Value], flags: &str) -> Finished {
    let folder = Folder::with(items, queries);
    folder.write("interests", lines(interests));
    folder.search(&format!("--interests interests {flags}"))
}

#[test]
fn the_share_of_copies_held_meets_proposition_2() {
    const ITEMS: usize = 2500;
    const TICKS: u64 = 40;
    let (survival, factor, mut rng) = (0.8, 0.9, rng(1));
    for (rate, quality) in [(0.03, 1.0), (0.2, 1.0), (0.2, 0.5), (0.6, 0.5), (1.0, 1.0)] {
        let items: Vec<_> =
            (0..ITEMS).map(|id| json!({"id": id, "time": START, "set": [id], "quality": quality})).collect();
        let mut interests = Vec::new();
        for time in (1..=TICKS).map(|tick| START + tick * HOUR) {
            for id in 0..ITEMS {
                // A second interest in a tick must add nothing.
                let count = usize::from(rng.random_bool(rate)) * (1 + id % 2);
                interests.extend(vec![json!({"id": id, "time": time}); count]);
            }
        }
        let flags =
            format!("--tables 10 --retention smooth:{survival} --insertion-factor {factor} --workers 3");
        let held = run(&items, &interests, &[], &flags).count("entries") as f64 / (10 * ITEMS) as f64;
        let inserted = quality * factor * rate;
        let expected = inserted / (1.0 - survival * (1.0 - inserted));
        // The copies of an item are correlated through its interests, so the sample size is taken as the
        // number of items.
        let tolerance = 3.0 * (expected * (1.0 - expected) / ITEMS as f64).sqrt();
        assert!(
            (held - expected).abs() < tolerance,
            "rate {rate}, quality {quality}: held {held}, expected {expected}"
        );
    }
}

#[test]
fn popularity_meets_its_definition() {
    let at = |tick: u64, minute: u64| START + tick * HOUR + 60 * minute;
    let interests =
        [(0, 1), (2, 0), (2, 59), (5, 30)].map(|(tick, minute)| json!({"id": "a", "time": at(tick, minute)}));
    let popularity = 0.1 * (0.9f64.powi(7) + 0.9f64.powi(5) + 0.9f64.powi(2));
    let query = |radius: f64| json!({"time": at(7, 15), "set": ["x"], "min_popularity": radius});
    let items = ["a", "b"].map(|id| json!({"id": id, "time": START, "set": ["x"]}));
    let found =
        run(&items, &interests, &[0.0, popularity, popularity + 1e-6].map(query), "--interest-decay 0.9")
            .matches();
    assert_eq!(found, ["a b", "a", ""]);
}

#[test]
fn a_forgotten_item_is_revived_within_the_horizon_or_by_its_content() {
    let items = ["a", "b", "c"].map(|id| json!({"id": id, "time": 0, "text": "oil"}));
    let interests = [
        json!({"id": "a", "time": 60}),
        json!({"id": "b", "time": 61}),
        json!({"id": "c", "time": 62, "text": "oil"}),
    ];
    let queries = [59, 65].map(|time| json!({"time": time, "text": "oil"}));
    let run = run(&items, &interests, &queries, "--retention window:10s --interest-horizon 1m");
    assert_eq!(run.matches(), ["", "c a"]);
    assert_eq!([run.count("interests"), run.count("unknown_interests")], [3, 1]);
}

#[test]
fn an_interest_restarts_a_window_whatever_the_coins() {
    let items: Vec<_> =
        (0..200).map(|id| json!({"id": id, "time": 0, "set": ["x"], "quality": 0.05})).collect();
    let interests: Vec<_> = (0..200).map(|id| json!({"id": id, "time": 8})).collect();
    let queries = [9, 18, 19].map(|time| json!({"time": time, "set": ["x"], "top": "all"}));
    let found = run(&items, &interests, &queries, "--retention window:10s").matches();
    assert!(!found[0].is_empty() && found[1] == found[0] && found[2].is_empty());
}

#[test]
fn an_interest_renews_a_place_in_a_bucket() {
    let item = |time: u32| json!({"id": time, "time": time, "set": ["x"]});
    let flags = "--retention bucket:2 --insertion-factor 1 --interest-horizon 0 --workers 3";
    let run = run(
        &[1, 2, 4].map(item),
        &[json!({"id": 1, "time": 3}), json!({"id": 2, "time": 5})],
        &[item(6)],
        flags,
    );
    assert_eq!((run.matches(), run.count("unknown_interests")), (vec!["4 1".into()], 1));
}

#[test]
fn the_catalogue_stays_bounded_and_unknown_ids_leave_nothing() {
    let items: Vec<_> = (0..30_000).map(|id| json!({"id": id, "time": id, "set": [id]})).collect();
    let interests: Vec<_> =
        (0..30_000).map(|id| json!({"id": format!("unknown {id}"), "time": id})).collect();
    let run = run(&items, &interests, &[], "--retention window:100s --interest-horizon 999s --workers 1");
    assert_eq!([run.count("unknown_interests"), run.count("live_items")], [30_000, 101]);
    assert!((1000..1300).contains(&run.count("catalogue")), "{}", run.report);
}
