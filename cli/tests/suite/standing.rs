//! Standing queries.

use std::collections::HashMap;
use std::time::{SystemTime, UNIX_EPOCH};

use serde_json::{Value, json};

use crate::harness::{Folder, ids, lines};
use crate::synthetic::{Shape, flood, interests, stream};

#[test]
fn the_runner_up_is_announced_when_the_best_expires() {
    let items =
        [json!({"id": "best", "time": 0, "set": [1, 2]}), json!({"id": "next", "time": 5, "set": [1]})];
    let queries = [
        json!({"id": "q", "time": 6, "set": [1, 2], "top": 1, "standing": true}),
        json!({"id": "q", "time": 99, "delete": true}),
    ];
    let run = Folder::with(&items, &queries).search("--retention window:10s");
    assert_eq!(run.matches(), ["best", "next", ""]);
    assert_eq!(run.answers()[1]["time"], "1970-01-01T00:00:10.000000001Z");
}

#[test]
fn a_late_standing_query_is_answered_as_of_the_clock() {
    let at = |time: u32, standing: bool| json!({"id": time, "time": time, "set": [1], "standing": standing});
    let answers = Folder::with(&[at(40, false)], &[at(50, false), at(30, true)]).search("").answers();
    assert_eq!((ids(&answers[1]), &answers[1]["time"]), (vec!["40"], &answers[0]["time"]));
}

#[test]
fn in_the_present_expiry_is_announced_with_no_record_at_all() {
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs_f64();
    let folder = Folder::with(&[json!({"id": "a", "time": now, "set": [1]})], &[]);
    let mut process = folder.spawn("run --items items --queries - --retention window:1s");
    process.send(&json!({"id": "q", "time": now, "set": [1], "standing": true}));
    assert_eq!(ids(&process.answer()), ["a"]);
    assert!(ids(&process.answer()).is_empty());
    assert_eq!(process.finish().succeeded().count("revisions"), 1);
}

/// Covers what the model in `model_of_change` cannot predict: hash collisions, random insertion and random
/// lifetimes.
#[test]
fn a_standing_answer_is_always_what_asking_again_would_give() {
    let setups = [
        (Shape::Text, "--retention smooth:0.9"),
        (Shape::Text, "--retention smooth:0.9 --tick 150items --min-popularity 0.04 --partition id"),
        (Shape::Set, "--hashes 2 --tables 4 --retention bucket:6 --max-age 5h"),
        (Shape::Set, "--hashes 1 --tables 3 --retention threshold:400 --min-similarity 0.2"),
        (Shape::Dense, "--retention half-life:3h --recall 0.5"),
        (Shape::Text, "--depth 0.6 --exact-until 300 --retention window:6h"),
        (Shape::Text, "--partition sketch --retention smooth:0.9"),
        (Shape::Signed, "--exact --metric angular --retention window:3h --min-quality 0.5"),
    ];
    for (shape, flags) in setups {
        let (mut items, slots) = stream(shape, 3500, 400);
        let originals = items[..5].to_vec();
        flood(&mut items, &originals);
        // Twenty contents, each first made standing and then asked again and again.
        let contents: Vec<_> = originals.iter().chain(&slots[..15]).collect();
        let query = |(number, slot): (usize, &Value)| {
            let mut query = contents[number % 20].clone();
            let (standing, name) = (number < 20, if number < 20 { "standing" } else { "again" });
            (query["id"], query["time"], query["standing"]) =
                (format!("{name} {}", number % 20).into(), slot["time"].clone(), standing.into());
            query
        };
        let folder = Folder::with(&items, &slots.iter().enumerate().map(query).collect::<Vec<_>>());
        folder.write("interests", lines(&interests(&items)));
        let flags = format!("{flags} --interests interests --top 3 --interest-horizon 2h");
        let run = folder.search(&format!("{flags} --workers 1"));
        let mut latest = HashMap::new();
        for answer in run.answers() {
            let (kind, number) = answer["query"].as_str().unwrap().split_once(' ').unwrap();
            if kind == "standing" {
                assert_ne!(
                    latest.insert(number.to_owned(), answer["matches"].clone()).as_ref(),
                    Some(&answer["matches"]),
                    "{flags}"
                );
            } else {
                assert_eq!(latest[number], answer["matches"], "{flags} at {}", answer["time"]);
            }
        }
        assert!(run.count("revisions") > 200, "{flags}");
        let cluster =
            folder.run_cluster(2, &format!("run --items items --queries queries {flags} --workers 2"));
        assert!(run.stdout == cluster.stdout, "{flags}");
    }
}
