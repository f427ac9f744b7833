//! `follow`, from its sources to its answers. Its methods are tested against a model in `core`.

use std::collections::HashMap;

use rand::Rng;
use serde_json::{Value, json};

use crate::harness::{Finished, Folder, ids, lines, parse};
use crate::synthetic::{Shape, rng, stream};

fn folder(objects: &str, events: &str) -> Folder {
    let folder = Folder::new();
    folder.write("objects", objects);
    folder.write("events", events);
    folder
}

fn follow(folder: &Folder, flags: &str) -> Finished {
    folder.run(&format!("follow --objects objects --events events {flags}")).succeeded()
}

/// Objects, and the events of a few keys, which take their tokens from the objects.
pub fn shop() -> (Vec<Value>, Vec<Value>) {
    let (objects, _) = stream(Shape::Set, 1500, 0);
    let mut rng = rng(7);
    let event = |number: usize| {
        let token = &objects[rng.random_range(0..objects.len())]["set"][0];
        json!({"key": 300f64.powf(rng.random()) as u32, "token": token, "time": number})
    };
    let events = (0..3000).map(event).collect();
    (objects, events)
}

fn shop_folder() -> Folder {
    let (objects, events) = shop();
    folder(&lines(&objects), &lines(&events))
}

#[test]
fn an_answer_has_the_documented_bytes() {
    let objects =
        [json!({"id": "x", "set": ["a", "a", "b"]}), json!({"id": 7, "set": ["a"]}), json!({"set": ["z"]})];
    let folder =
        folder(&lines(&objects), &lines(&["a", "a", "q"].map(|token| json!({"key": "u1", "token": token}))));
    let answers = |flags| follow(&folder, flags).stdout.lines().map(String::from).collect::<Vec<_>>();
    assert_eq!(
        answers("")[1],
        r#"{"key":"u1","n":2,"matches":[{"id":"x","score":0.6667},{"id":"7","score":0.5}]}"#
    );
    assert_eq!(
        answers("--metric overlap")[2],
        r#"{"key":"u1","n":3,"matches":[{"id":"x","score":2.0},{"id":"7","score":1.0}]}"#
    );
    assert_eq!(answers("--window 1")[2], r#"{"key":"u1","n":3,"matches":[]}"#);
}

#[test]
fn the_bytes_are_the_same_for_any_exact_method_cluster_and_kernels() {
    let folder = shop_folder();
    let flags = "--window 6 --top 4 --key-idle 500items";
    let one = follow(&folder, &format!("{flags} --workers 1 --method brute"));
    let cluster =
        folder.run_cluster(2, &format!("follow --objects objects --events events {flags} --workers 2"));
    let others = ["--workers 3 --kernels portable", "--workers 8", "--workers 2 --method pruning"];
    for other in others.map(|more| follow(&folder, &format!("{flags} {more}"))).into_iter().chain([cluster]) {
        assert!(
            other.stdout == one.stdout && other.count("live_keys") == one.count("live_keys"),
            "{}",
            other.report
        );
    }
    let [indexed, scanned] = ["minhash --workers 3", "minhash-scan --workers 1"]
        .map(|method| follow(&folder, &format!("--method {method}")));
    assert!(indexed.stdout == scanned.stdout && indexed.count("events") == 3000);
    assert!(indexed.stdout != follow(&folder, "--method minhash --seed 1").stdout);
}

#[test]
fn only_changes_are_emitted_on_request() {
    let folder = shop_folder();
    let mut last = HashMap::new();
    let mut changes = follow(&folder, "--top 1 --window 3").answers();
    changes.retain(|answer| {
        last.insert(answer["key"].to_string(), answer["matches"].clone()).as_ref() != Some(&answer["matches"])
    });
    assert!(
        changes.len() < 2900 && follow(&folder, "--top 1 --window 3 --emit changes").answers() == changes
    );
}

#[test]
fn sets_are_read_with_or_without_the_markers_of_spmf() {
    let plain = follow(&folder("1 2 2 \r\n\r\n3\t-1 4\n", "2 2\n-1 3\n"), "--top 1");
    assert_eq!(plain.matches(), ["1", "1", "1", "1"]);
    let scores = |run: &Finished| {
        run.answers().iter().map(|answer| answer["matches"][0]["score"].clone()).collect::<Vec<_>>()
    };
    assert_eq!(scores(&plain), [0.3333, 0.6667, 0.5, 0.4]);
    assert_eq!((&plain.answers()[3]["key"], &plain.answers()[3]["n"]), (&json!("default"), &json!(4)));
    let marked = follow(
        &folder(
            "@CONVERTED_FROM_TEXT\n@ITEM=1=tea\n1 -1 2 2 -1 -2\n3 -1 4 -1 -2\n",
            "2 -1 2 -1 -2\n9 -1 3 -1 -2\n",
        ),
        "--top 1",
    );
    assert_eq!(marked.stdout, plain.stdout);
}

#[test]
fn json_events_may_come_beside_sets_and_under_other_names() {
    let folder = folder("a b\n", &lines(&[json!({"user": {"id": 5}, "page": "b"})]));
    let answers = follow(&folder, "--format sets --key-field user.id --token-field page").answers();
    assert_eq!(answers, [json!({"key": "5", "n": 1, "matches": [{"id": "1", "score": 0.5}]})]);
}

#[test]
fn a_replaced_object_keeps_its_place_and_a_deleted_one_is_gone() {
    let object = |id: &str, token: &str| json!({"id": id, "set": [token]});
    let objects = [
        object("c", "old"),
        object("b", "x"),
        object("a", "x"),
        object("c", "x"),
        json!({"id": "b", "delete": true}),
    ];
    let run = follow(&folder(&lines(&objects), "old x"), "");
    assert_eq!((run.matches(), run.count("live_items")), (vec![String::new(), "c a".into()], 2));
}

#[test]
fn an_idle_or_deleted_key_starts_again() {
    let event = |(key, time): (&str, u32)| json!({"key": key, "time": time, "token": "a"});
    let mut events = [("u", 0), ("v", 5), ("u", 10), ("u", 21), ("v", 21), ("v", 22)].map(event).to_vec();
    events.insert(5, json!({"key": "v", "time": 21, "delete": true}));
    let folder = folder("a", &lines(&events));
    for (idle, expected) in
        [("10s", [1, 1, 2, 1, 1, 1]), ("2items", [1, 1, 2, 3, 1, 1]), ("1h", [1, 1, 2, 3, 2, 1])]
    {
        let answers = follow(&folder, &format!("--key-idle {idle} --workers 3")).answers();
        assert!(answers.iter().map(|answer| &answer["n"]).eq(&expected), "{idle}: {answers:?}");
    }
}

#[test]
fn bad_records_are_refused_alone() {
    let folder = folder(
        "{\"set\": [1]}\n{\"set\": []}\n{\"text\": \"x\"}\n",
        "{\"token\": 1}\n{\"token\": [1]}\n{\"key\": \n{\"token\": 1}",
    );
    let run = follow(&folder, "--rejects rejects");
    assert_eq!(
        (run.matches(), run.count("rejected"), &run.answers()[1]["n"]),
        (vec!["1".to_owned(); 2], 4, &json!(2))
    );
    let rejects = parse(&folder.read("rejects"));
    for (refusal, cause) in
        rejects.iter().zip(["is empty", "no `set`", "`token`: expected", "not valid JSON"])
    {
        assert!(refusal["reason"].as_str().unwrap().contains(cause), "{refusal}");
    }
    folder.run("follow --objects objects --events events --strict").failed(1, "objects, line 2");
    folder.write("objects", "{}");
    folder
        .spawn("follow --objects objects --events -")
        .wait()
        .failed(1, "every record of a source was refused");
    for (flags, cause) in [
        ("--window 0", "at least 1"),
        ("--method minhash --metric dice", "estimates Jaccard"),
        ("--hashes 0", "from 1"),
    ] {
        folder.run(&format!("follow --objects objects --events events {flags}")).failed(2, cause);
    }
    folder.run("follow --objects objects").failed(2, "--events");
}

#[test]
fn a_live_event_is_answered_at_once() {
    let folder = folder("a b\nc\n", "");
    let mut process = folder.spawn("follow --objects objects --events - --window 1 --idle 24h --workers 2");
    for (token, expected) in [("a", "1"), ("c", "2")] {
        process.send(&json!({"key": "u", "token": token}));
        assert_eq!(ids(&process.answer()), [expected]);
    }
    assert_eq!(process.finish().succeeded().count("live_keys"), 1);
}

#[test]
fn eval_gives_the_papers_accuracy_and_the_share_pruned() {
    let folder = shop_folder();
    folder.write("job.toml", "objects = 'objects'\nevents = 'events'");
    let evaluate = |flags| {
        folder.run(&format!("eval --config job.toml --json --top 5 {flags}")).succeeded().answers().remove(0)
    };
    let [ideal, found] = ["", "--method minhash --hashes 8"]
        .map(|flags| follow(&folder, &format!("--top 5 {flags}")).answers());
    let scores = |answer: &Value| {
        answer["matches"]
            .as_array()
            .unwrap()
            .iter()
            .map(|found| found["score"].as_f64().unwrap())
            .collect::<Vec<_>>()
    };
    let accuracy = |(ideal, found): (Vec<f64>, Vec<f64>)| {
        ideal.last().map(|kth| found.iter().filter(|&score| score >= kth).count() as f64 / ideal.len() as f64)
    };
    let each: Vec<_> = ideal.iter().map(scores).zip(found.iter().map(scores)).filter_map(accuracy).collect();
    let (result, expected) =
        (evaluate("--method minhash --hashes 8"), each.iter().sum::<f64>() / each.len() as f64);
    assert!(
        expected < 0.9 && (result["accuracy"].as_f64().unwrap() - expected).abs() < 1e-9,
        "{result}, not {expected}"
    );

    let [brute, pruning] = ["--method brute", "--method pruning"].map(evaluate);
    assert!(
        brute["pruned"] == 0.0 && pruning["accuracy"] == 1.0 && pruning["pruned"].as_f64().unwrap() > 0.2,
        "{pruning}"
    );
    assert!(
        folder
            .run("eval --objects objects --events events")
            .succeeded()
            .stdout
            .contains("microseconds per event")
    );
}
