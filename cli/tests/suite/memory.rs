//! What is forgotten for lack of memory. How much the process takes is for bench/forever.py.

use serde_json::{Value, json};

use crate::harness::{Folder, ids, lines};

const ITEMS: usize = 100_000;
const TIGHT: &str = "--memory 48MiB --workers 2";

/// An item that shares no member with any other.
fn item(number: usize) -> Value {
    json!({"id": number, "time": number, "set": (8 * number..8 * number + 8).collect::<Vec<_>>()})
}

/// A query for the item `number`. It has no time, so it is asked after all the items.
fn query(number: usize) -> Value {
    json!({"set": item(number)["set"]})
}

#[test]
fn the_newest_items_stay_and_older_ones_fade() {
    let folder = Folder::with(
        &(0..ITEMS).map(item).collect::<Vec<_>>(),
        &(0..ITEMS).step_by(20).map(query).collect::<Vec<_>>(),
    );
    for flags in ["", "--hashes 2 --retention window:30d", "--retention none --state state"] {
        let run = folder.search(&format!("{TIGHT} {flags}"));
        let found: Vec<_> = run.matches().iter().map(|ids| usize::from(!ids.is_empty())).collect();
        let shares: Vec<usize> = found.chunks(50).map(|chunk| chunk.iter().sum()).collect();
        assert!(
            shares[0] == 0 && shares[99] == 50 && shares.iter().any(|share| (10..40).contains(share)),
            "{shares:?}"
        );
        assert!(
            run.log.matches("--memory 48MiB is full").count() == 1 && run.count("index_bytes") < 16 << 20,
            "{}",
            run.log
        );
    }
    // An item lives until the last of its 15 copies goes, which takes about five half-lives. One worker is
    // used, because each worker has its own half-life.
    let run = folder.search("--memory 64MiB --workers 1");
    let [items, seconds] =
        ["half_life_items", "half_life_seconds"].map(|key| run.report[key].as_f64().unwrap());
    let ratio = run.count("live_items") as f64 / items;
    assert!((2.5..7.0).contains(&ratio) && (seconds / items - 1.0).abs() < 0.01, "{}", run.report);
    assert_eq!(folder.search("").count("evicted"), 0);
}

#[test]
fn better_and_more_popular_items_last_longer() {
    let rated = |number| {
        let mut item = item(number);
        item["quality"] = if number % 2 == 0 { 1.0 } else { 0.4 }.into();
        item
    };
    let asked = (0..ITEMS).step_by(5).collect::<Vec<_>>();
    let folder = Folder::with(
        &(0..ITEMS).map(rated).collect::<Vec<_>>(),
        &asked.iter().copied().map(query).collect::<Vec<_>>(),
    );
    let found = folder.search(TIGHT).matches();
    let count = |parity| {
        asked.iter().zip(&found).filter(|(number, ids)| *number % 2 == parity && !ids.is_empty()).count()
    };
    assert!(count(0) > count(1) * 11 / 10, "{} {}", count(0), count(1));

    folder.write(
        "interests",
        lines(&(0..ITEMS).step_by(200).map(|time| json!({"id": 0, "time": time})).collect::<Vec<_>>()),
    );
    let found = folder.search(&format!("{TIGHT} --interests interests --tick 100s")).matches();
    assert_eq!(found[..3], ["0", "", ""]);
}

#[test]
fn a_budget_too_small_is_refused_with_the_least_that_runs() {
    let folder = Folder::with(&[item(1)], &[query(1)]);
    let log = folder.run("run --items items --queries queries --memory 1MiB").failed(2, "needs at least").log;
    let least: u32 = log.split("at least ").nth(1).unwrap().trim().trim_end_matches("MiB").parse().unwrap();
    assert_eq!(folder.search(&format!("--memory {least}MiB")).matches(), ["1"]);
    folder
        .run(&format!("run --items items --queries queries --memory {}MiB", least - 1))
        .failed(2, "too small");
}

#[test]
fn standing_queries_are_refused_before_they_crowd_out_the_index() {
    let standing = |number: usize| json!({"id": number, "time": 0, "set": [8], "standing": true});
    let run = Folder::with(&[item(1)], &(0..5000).map(standing).collect::<Vec<_>>()).search(TIGHT);
    let (refused, taken): (Vec<_>, Vec<_>) =
        run.answers().into_iter().partition(|answer| answer["error"].is_string());
    assert!(refused[0]["error"].as_str().unwrap().contains("--memory has no room"));
    assert_eq!(taken.iter().filter(|answer| ids(answer) == ["1"]).count(), 5000 - refused.len());

    let folder = Folder::with(&[item(1)], &(0..9000).map(standing).collect::<Vec<_>>());
    folder.search("--state state");
    folder.run(&format!("run --state state {TIGHT}")).failed(2, "9000 standing queries need");
}

#[test]
fn follow_loses_the_keys_that_have_been_idle_longest() {
    let (folder, event) = (Folder::new(), |key: usize| json!({"key": key, "token": "a"}));
    folder.write("objects", "a b");
    // Key 0 keeps coming, and key 1 comes only first and last.
    let keys = (0..200_000).map(|number| if number % 1000 == 0 { 0 } else { number });
    folder.write("events", lines(&keys.chain([0, 1]).map(event).collect::<Vec<_>>()));
    let run = folder.run(&format!("follow --objects objects --events events {TIGHT}")).succeeded();
    let last: Vec<_> =
        run.stdout.lines().rev().take(2).map(|line| line.split(r#","matches""#).next().unwrap()).collect();
    assert_eq!(last, [r#"{"key":"1","n":1"#, r#"{"key":"0","n":201"#]);
    assert!(run.count("evicted") > 0 && run.log.contains("is full"), "{}", run.log);
}
