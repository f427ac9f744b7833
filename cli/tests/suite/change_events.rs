//! Debezium's change events, in the shapes that its converters and transforms give them.

use serde_json::{Value, json};

use crate::harness::{Folder, lines};

const START: i64 = 1_700_000_000_000;

/// Each change with its operation, the id of its row, and the row's text after it.
const CHANGES: [(&str, u32, &str); 6] = [
    ("r", 1, "oil tanker"),
    ("c", 2, "oil well"),
    ("c", 3, "oil lamp"),
    ("u", 2, "gas well"),
    ("d", 1, ""),
    ("c", 4, "oil can"),
];

fn envelope(op: &str, id: u32, text: &str, millis: i64) -> Value {
    let (row, key) = (json!({"id": id, "body": text}), json!({"id": id, "body": null}));
    let (before, after) = if op == "d" { (key, Value::Null) } else { (Value::Null, row) };
    json!({"before": before, "after": after, "source": {"table": "posts", "ts_ms": millis}, "op": op, "ts_ms": millis})
}

type Shape = fn(&str, u32, &str, i64) -> Value;

/// A folder with the changes in this `shape`, a second apart, and a query just after each.
fn folder(shape: Shape) -> Folder {
    let times = (START..).step_by(1000);
    let items: Vec<_> =
        CHANGES.iter().zip(times.clone()).map(|(&(op, id, text), at)| shape(op, id, text, at)).collect();
    let queries: Vec<_> =
        times.take(CHANGES.len()).map(|at| json!({"text": "oil gas", "time": at / 1000})).collect();
    Folder::with(&items, &queries)
}

#[test]
fn each_shape_gives_the_answers_of_plain_records() {
    let plain: Shape =
        |op, id, text, at| json!({"id": id, "text": text, "delete": op == "d", "time": at / 1000});
    let expected = folder(plain).search("--exact");
    assert_eq!(expected.matches()[5].split(' ').count(), 3);
    let wrapped: Shape =
        |op, id, text, at| json!({"schema": {"type": "struct"}, "payload": envelope(op, id, text, at)});
    let of_mongo: Shape = |op, id, text, at| {
        let mut event = envelope(op, id, text, at);
        let side = if op == "d" { "before" } else { "after" };
        event[side] = event[side].to_string().into();
        event
    };
    let flattened: Shape = |op, id, text, at| json!({"id": id, "body": text, "__deleted": (op == "d").to_string(), "__source_ts_ms": at});
    let with_op: Shape = |op, id, text, at| json!({"id": id, "body": text, "__op": op, "__ts_ms": at});
    let soft: Shape =
        |op, id, text, at| json!({"id": id, "body": text, "gone": u8::from(op == "d"), "ts": at});
    for (shape, flags) in [
        (envelope as Shape, ""),
        (envelope, "--text-field after.body --id-field after.id --time-field source.ts_ms"),
        (wrapped, ""),
        (wrapped, "--text-field payload.after.body --id-field payload.after.id"),
        (of_mongo, ""),
        (flattened, ""),
        (with_op, ""),
        (soft, "--delete-field gone"),
    ] {
        let found = folder(shape).search(&format!("--exact {flags}"));
        assert_eq!((&found.stdout, found.count("deletes")), (&expected.stdout, 1), "{}", found.log);
        assert!(!found.log.contains("has no field"), "{}", found.log);
    }
}

#[test]
fn a_delete_does_not_mix_debeziums_clock_with_that_of_the_rows() {
    let found = folder(|op, id, text, at| {
        let mut event = envelope(op, id, text, at);
        event[if op == "d" { "before" } else { "after" }]["created_at"] =
            if op == "d" { 0 } else { 1_200_000_000 }.into();
        event
    })
    .search("");
    assert_eq!([found.count("deletes"), found.count("rejected"), found.count("late")], [1, 0, 0]);
}

#[test]
fn what_cannot_be_applied_is_refused_by_name() {
    let folder = folder(envelope);
    let mut events = [("c", "oil"), ("u", "__debezium_unavailable_value"), ("t", ""), ("d", "")]
        .map(|(op, text)| envelope(op, 1, text, START));
    events[3]["before"] = json!({"post": 1});
    folder.write("items", lines(&events));
    let found = folder.search("");
    assert_eq!((found.matches()[0].as_str(), found.count("rejected")), ("1", 3));
    for reason in ["REPLICA IDENTITY FULL", "was truncated", "this delete is not applied"] {
        assert!(found.log.contains(reason), "{}", found.log);
    }
}
