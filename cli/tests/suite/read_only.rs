//! `--read-only`: answers from a state that is left as it is.

use serde_json::{Value, json};

use crate::client::{item, serve, stop};
use crate::harness::{Folder, lines};
use crate::synthetic::{Shape, stream};

#[test]
fn it_answers_as_a_resumed_run_does_without_the_states_flags_and_as_often_as_asked() {
    let (items, mut queries) = stream(Shape::Text, 3000, 30);
    queries.iter_mut().for_each(|query| query["time"] = Value::Null);
    let folder = Folder::with(&items, &queries);
    folder.run("idf --items items --shingles 2 --output idf").succeeded();
    for flags in ["--idf idf --retention half-life:5h --hashes 1 --seed 3", "--language none --depth 0.5"] {
        let _ = std::fs::remove_dir_all(folder.path("state"));
        folder.search(&format!("{flags} --state state --output answers"));
        let before = folder.files("state");
        for processes in [1, 2] {
            let answered = folder.run_cluster(processes, "run --queries queries --state state --read-only");
            assert_eq!(answered.stdout, folder.read("answers"), "{flags}");
        }
        let with_flags = format!("run --queries queries --state state --read-only {flags} --output");
        folder.run(&format!("{with_flags} again")).succeeded();
        folder.run(&format!("{with_flags} ./answers")).failed(2, "must be given another");
        assert_eq!(folder.read("again"), folder.read("answers"));
        assert_eq!(folder.read("answers").lines().count(), 30);
        folder.run("run --state state --read-only --seed 8").failed(2, "--seed differs");
        assert!(folder.files("state") == before);
    }
}

#[test]
fn it_sees_the_acknowledged_writes_of_a_running_server_and_takes_none() {
    let folder = Folder::with(&[], &[json!({"text": "oil gas"})]);
    let (_writer, client) = serve(&folder, "--state state --checkpoint-every 1d");
    client.post("/items", item("oil"));
    client.post("/items", item("gas"));
    let before = folder.files("state");
    assert_eq!(
        folder.run("run --queries queries --state state --read-only").succeeded().matches(),
        ["gas oil"]
    );

    let (reader, client) = serve(&folder, "--state state --read-only");
    for route in ["POST /items", "POST /interests", "POST /dedup", "DELETE /items/oil"] {
        client.send(route, item("oil")).fails(403, "--read-only");
    }
    assert_eq!(client.find("oil gas"), "gas oil");
    stop(reader);
    assert!(folder.files("state") == before);
}

#[test]
fn it_sees_a_servers_first_interests_before_they_are_in_a_checkpoint() {
    let folder = Folder::with(&[], &[json!({"text": "oil gas", "min_popularity": 0.01})]);
    let (_writer, client) = serve(&folder, "--state state --checkpoint-every 1d");
    client.post("/items", item("oil"));
    client.post("/items", item("gas"));
    client.post("/interests", json!({"id": "gas"}));
    assert_eq!(folder.run("run --queries queries --state state --read-only").succeeded().matches(), ["gas"]);
}

#[test]
fn dedup_checks_new_items_against_a_state_without_adding_them() {
    let folder = Folder::with(&[item("oil"), item("gas")], &[json!({"text": "oil", "standing": true})]);
    folder.search("--state state");
    folder.write("new", lines(&[json!({"text": "oil"}), item("tin"), json!({"text": "tin"})]));
    for _ in 0..2 {
        assert_eq!(
            folder.run("dedup --items new --state state --read-only").succeeded().matches(),
            ["oil", "", "tin"]
        );
    }
}

#[test]
fn it_needs_a_state_and_goes_with_nothing_that_writes() {
    let folder = Folder::with(&[item("oil")], &[]);
    folder.run("run --items items --read-only").failed(2, "--read-only needs --state");
    folder
        .run("run --items items --read-only --migrate --state state")
        .failed(2, "--migrate needs checkpoints");
}
