//! `streamlsh dedup`.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::harness::{Finished, Folder, ids};
use crate::synthetic::{Shape, flood, stream};

fn dedup(folder: &Folder, flags: &str) -> Finished {
    folder.run(&format!("dedup --items items {flags}")).succeeded()
}

#[test]
fn each_item_gets_a_verdict_or_passes_unchanged() {
    let folder = Folder::new();
    let records = [
        r#"{ "text":"red", "x": 1.50 }"#,
        r#"{"text":"blue"}"#,
        r#"{"text": "RED"}"#,
        r#"{"text":""}"#,
        r#"{"text":"?!"}"#,
    ];
    folder.write("items", records.join("\n"));
    let run = dedup(&folder, "--shingles 5");
    let expected = [
        r#"{"id":"1","duplicate":false,"matches":[]}"#,
        r#"{"id":"2","duplicate":false,"matches":[]}"#,
        r#"{"id":"3","duplicate":true,"matches":[{"id":"1","score":1.0}]}"#,
    ];
    assert_eq!(run.stdout.lines().collect::<Vec<_>>(), expected);
    assert_eq!([run.count("duplicates"), run.count("rejected")], [1, 2]);
    assert_eq!(dedup(&folder, "--emit unique").stdout.lines().collect::<Vec<_>>(), records[..2]);
    assert_eq!(dedup(&folder, "--emit duplicates").stdout.lines().collect::<Vec<_>>(), records[2..3]);
}

#[test]
fn the_self_join_lists_each_true_pair_once() {
    let sets: Vec<BTreeSet<String>> = stream(Shape::Set, 3000, 1)
        .0
        .iter()
        .map(|item| serde_json::from_value(item["set"].clone()).unwrap())
        .collect();
    // Times run backwards, since a late item must still meet all those before it.
    let items: Vec<_> =
        sets.iter().enumerate().map(|(id, set)| json!({"id": id, "time": 9999 - id, "set": set})).collect();
    let is_near = |&(a, b): &(usize, usize)| {
        2 * sets[a].intersection(&sets[b]).count() >= sets[a].union(&sets[b]).count()
    };
    let truth: Vec<_> = (0..sets.len())
        .flat_map(|later| (0..later).map(move |earlier| (later, earlier)))
        .filter(is_near)
        .collect();
    let folder = Folder::with(&items, &[]);
    let pairs = |flags: &str| {
        let verdicts =
            dedup(&folder, &format!("--top all --min-similarity 0.5 --workers 3 {flags}")).answers();
        let earlier =
            |(later, verdict)| ids(verdict).into_iter().map(move |id| (later, id.parse::<usize>().unwrap()));
        let mut pairs: Vec<_> = verdicts.iter().enumerate().flat_map(earlier).collect();
        pairs.sort_unstable();
        pairs
    };
    assert!(truth.len() > 1000 && pairs("--exact") == truth);
    let found = pairs("--recall 0.9 --probe exact");
    assert!(found.iter().all(is_near) && found.is_sorted_by(|a, b| a < b));
    assert!(found.len() as f64 >= 0.9 * truth.len() as f64, "{} of {}", found.len(), truth.len());
}

#[test]
fn refresh_keeps_what_keeps_coming() {
    // Each copy is near the story, but too far from the other copies.
    let copy = |time: u32| json!({"id": time, "time": time, "set": [1, 2, 3, 4, 100 + time]});
    let folder = Folder::with(
        &[json!({"id": "story", "time": 0, "set": [1, 2, 3, 4]}), copy(8), copy(16), copy(27)],
        &[],
    );
    assert_eq!(dedup(&folder, "--retention window:10s").matches(), ["", "story", "", ""]);
    assert_eq!(dedup(&folder, "--retention window:10s --refresh").matches(), ["", "story", "story", ""]);
}

#[test]
fn verdicts_are_the_same_on_any_workers() {
    for (shape, flags) in [
        (Shape::Text, "--retention smooth:0.7 --refresh"),
        (Shape::Set, "--retention threshold:300 --top 3"),
        (Shape::Dense, "--retention window:1h"),
    ] {
        let mut items = stream(shape, 4000, 1).0;
        let originals = items[..5].to_vec();
        flood(&mut items, &originals);
        let folder = Folder::with(&items, &[]);
        let one = dedup(&folder, &format!("{flags} --workers 1"));
        let many = folder.run_cluster(2, &format!("dedup --items items {flags} --workers 3"));
        assert!(one.count("duplicates") > 500 && one.stdout == many.stdout, "{flags}");
    }
}

#[test]
fn a_flood_costs_no_more_per_item_and_hides_nothing() {
    const FLOOD: usize = 20_000;
    for (shape, flags) in
        [(Shape::Text, ""), (Shape::Set, "--exact"), (Shape::Set, "--hashes 1"), (Shape::Dense, "")]
    {
        let untimed =
            |item: &Value| json!({"text": item["text"], "set": item["set"], "vector": item["vector"]});
        let others: Vec<_> = stream(shape, 201, 1).0.iter().map(untimed).collect();
        let among_copies = |copies: usize| {
            let items = others[1..]
                .iter()
                .flat_map(|other| std::iter::repeat_n(&others[0], copies / 200).chain([other]));
            dedup(&Folder::with(&items.chain(&others[1..]).cloned().collect::<Vec<_>>(), &[]), flags)
        };
        let (short, long) = (among_copies(FLOOD / 4), among_copies(FLOOD));
        assert!(long.count("comparisons") < 5 * short.count("comparisons"), "{shape:?} {flags}");
        let verdicts = long.answers();
        assert!(verdicts[FLOOD + 200..].iter().all(|again| again["matches"][0]["score"] == 1.0));
        assert_eq!(ids(&verdicts[FLOOD + 198]), ["1"], "of equal times, the smallest id");
    }
}
