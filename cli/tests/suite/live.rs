//! Pipes that stay open, signals, and readers that go away.

use std::io::{BufRead, BufReader, ErrorKind, Write};
use std::time::Duration;

use rustix::process::Signal;
use serde_json::json;

use crate::harness::{Folder, ids};
use crate::synthetic::{Shape, stream};

#[test]
fn a_live_query_waits_for_no_tick_and_no_idle_source() {
    let folder = Folder::with(&[json!({"id": "a", "text": "oil"}), json!({"id": "b", "text": "gas"})], &[]);
    let mut process = folder
        .spawn("run --items items --queries - --tick 365d --idle 24h --retention smooth:0.5 --workers 3");
    for (text, expected) in [("oil", "a"), ("gas", "b")] {
        process.send(&json!({"text": text}));
        assert_eq!(ids(&process.answer()), [expected]);
    }
    assert_eq!(process.finish().succeeded().count("queries"), 2);
}

#[test]
fn items_and_queries_can_both_be_live() {
    let folder = Folder::new();
    assert!(std::process::Command::new("mkfifo").arg(folder.path("items")).status().unwrap().success());
    let mut process = folder.spawn("run --items items --queries -");
    process.send(&json!({"text": "oil"}));
    assert!(ids(&process.answer()).is_empty());

    let mut items = std::fs::OpenOptions::new().write(true).open(folder.path("items")).unwrap();
    writeln!(items, "{}", json!({"id": "a", "text": "oil price"})).unwrap();
    process.await_log("all terms weigh the same");
    process.send(&json!({"text": "oil"}));
    let answer = process.answer();
    assert_eq!(answer["matches"][0]["score"].to_string(), "0.7071");
    assert!(answer["time"].is_string() && answer["matches"][0]["time"].is_string());
    drop(items);
    process.finish().succeeded();
}

#[test]
fn a_signal_ends_the_run_cleanly() {
    for signal in [Signal::INT, Signal::TERM] {
        let folder = Folder::with(&[json!({"text": "oil"})], &[]);
        let mut process = folder.spawn("run --items items --queries -");
        process.send(&json!({"text": "oil"}));
        process.answer();
        process.signal(signal);
        let run = process.wait().succeeded();
        assert_eq!([run.count("items"), run.count("queries"), run.count("live_items")], [1, 1, 1]);
    }
}

#[test]
fn a_closed_pipe_ends_the_run_cleanly() {
    let (items, queries) = stream(Shape::Text, 1000, 20_000);
    let folder = Folder::with(&items, &queries);
    let mut process = folder.spawn("run --items items --queries queries");
    BufReader::new(process.child.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    assert!(process.wait().succeeded().count("queries") < 20_000);
}

#[test]
fn a_sink_that_is_not_read_stops_the_intake() {
    const FAR_PAST_ALL_BUFFERS: usize = 500_000;
    let folder = Folder::with(&[json!({"text": "oil"})], &[]);
    let mut process = folder.spawn("run --items items --queries - --workers 2");
    let input = process.input.as_mut().unwrap();
    rustix::io::ioctl_fionbio(&*input, true).unwrap();
    let (mut sent, mut refusals_in_a_row) = (0, 0);
    while refusals_in_a_row < 50 {
        // A write this short is all or nothing.
        match input.write(b"{\"text\": \"oil\"}\n") {
            Ok(_) => (sent, refusals_in_a_row) = (sent + 1, 0),
            Err(error) => {
                assert_eq!(error.kind(), ErrorKind::WouldBlock);
                refusals_in_a_row += 1;
                // The polling interval. The pipe must stay full for 50 polls in a row.
                std::thread::sleep(Duration::from_millis(20));
            }
        }
        assert!(sent < FAR_PAST_ALL_BUFFERS, "the run reads on with nowhere to write");
    }
    assert_eq!(process.finish().succeeded().stdout.lines().count(), sent);
}

#[test]
fn a_closed_pipe_of_rejects_loses_no_answer() {
    let (mut items, queries) = stream(Shape::Text, 5000, 100);
    items.iter_mut().step_by(2).for_each(|item| item["text"] = 0.into());
    let folder = Folder::with(&items, &queries);
    let mut process = folder.spawn("run --items items --queries queries --output answers --rejects -");
    drop(process.child.stdout.take());
    process.wait().succeeded();
    assert_eq!(folder.read("answers").lines().count(), 100);
}
