//! `state show`, `state export` and `state copy`.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use serde_json::{Value, json};

use crate::client::{item, serve};
use crate::harness::{Folder, lines, until};
use crate::synthetic::{Shape, stream};

fn show(folder: &Folder, state: &str) -> Value {
    folder.run(&format!("state show {state} --json")).succeeded().answers().remove(0)
}

/// The ids that `state export` gives, in order.
pub fn exported_ids(folder: &Folder, state: &str) -> Vec<String> {
    let items = folder.run(&format!("state export {state}")).succeeded().answers();
    items.iter().map(|item| item["id"].as_str().unwrap().into()).collect()
}

#[test]
fn show_gives_the_format_settings_positions_items_and_size() {
    let dated = |id, day| json!({"id": id, "text": "oil", "time": format!("2020-01-{day:02}")});
    let standing = json!({"text": "oil", "standing": true, "time": "2020-01-09"});
    let folder = Folder::with(&[dated("a", 1), dated("b", 8), dated("c", 9)], &[standing]);
    folder.search("--retention window:3d --state state --output answers");
    let shown = show(&folder, "state");
    let expected = json!({
        "format": 2, "checkpoint": "checkpoint-1", "parts": 0, "time": "2020-01-09T00:00:00Z",
        "bytes": folder.files("state").values().map(Vec::len).sum::<usize>(),
        "items": 3, "live_items": 2, "standing_queries": 1, "logged_writes": 0,
        "sources": [
            {"name": "items", "role": "items", "positions": {"0": 3}},
            {"name": "queries", "role": "queries", "positions": {"0": 1}},
        ],
        "sinks": [{"name": "answers", "positions": {"0": folder.read("answers").len()}}],
    });
    expected.as_object().unwrap().iter().for_each(|(key, value)| assert_eq!(&shown[key], value, "{key}"));
    assert_eq!([&shown["settings"]["retention"], &shown["settings"]["shingles"]], ["window:3d", "1"]);
    let text =
        folder.run("state show state").succeeded().stdout.split_whitespace().collect::<Vec<_>>().join(" ");
    for line in ["format 2", "live items 2", "source of items items at 3", "retention = window:3d"] {
        assert!(text.contains(line), "{text}");
    }
}

#[test]
fn the_states_of_the_first_release_are_shown_exported_and_copied() {
    for name in ["text", "dense", "follow"] {
        let folder = Folder::of_fixtures(&format!("state-v1/{name}"));
        let (shown, ids) = (show(&folder, "."), exported_ids(&folder, "."));
        assert!(shown["format"] == 1 && shown["live_items"] == ids.len() && ids.len() > 3, "{shown}");
        folder.run("state copy . copy").succeeded();
        assert_eq!(exported_ids(&folder, "copy"), ids);
    }
}

#[test]
fn exported_items_answer_as_the_state_does() {
    for shape in [Shape::Set, Shape::Dense, Shape::Signed, Shape::Text] {
        let (mut items, mut queries) = stream(shape, 600, 20);
        items.iter_mut().for_each(|item| item["meta"] = json!({"was": item["id"], "note": "a \"b\"\n"}));
        for (number, query) in queries.iter_mut().enumerate() {
            query["time"] = Value::Null;
            // The export of a text is its vector, which no text can be asked against.
            if let Shape::Text = shape {
                *query = json!({"like": items[599 - number]["id"]});
            }
        }
        let (folder, flags) =
            (Folder::with(&items, &queries), "--exact --ignore-quality --top 4 --min-quality 0.5");
        let original = folder.search(&format!("{flags} --retention threshold:200 --state state"));
        folder.write("items", folder.run("state export state").succeeded().stdout);
        let again = folder.search(flags);
        assert_eq!([again.count("items"), again.count("rejected")], [original.count("live_items"), 0]);
        assert!(original.matches().iter().filter(|ids| !ids.is_empty()).count() > 10, "{shape:?}");
        assert_eq!(again.stdout, original.stdout, "{shape:?}");
    }
}

#[test]
fn an_export_has_the_writes_that_only_the_log_has() {
    let folder = Folder::new();
    let (process, client) = serve(&folder, "--state state --checkpoint-every 1d");
    client.post("/items", json!([item("oil"), item("gas"), item("tin")]));
    client.post("/items", json!([item("coal"), {"id": "oil", "text": "gas"}, {"id": "tin", "delete": true}]));
    assert_eq!(show(&folder, "state")["logged_writes"], 3);
    drop(process);
    assert_eq!(exported_ids(&folder, "state"), ["gas", "coal", "oil"]);
    let items = folder.run("state export state").succeeded().answers();
    assert!(items[0]["sparse"].is_object() && items[0]["sparse"] == items[2]["sparse"]);
}

#[test]
fn a_copy_of_a_busy_server_has_every_write_acknowledged_before_it_and_no_gap() {
    let (folder, acknowledged) = (Folder::new(), AtomicU64::new(0));
    let (process, client) = serve(&folder, "--state state --checkpoint-every 1ms");
    let mut least = Vec::new();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let write = |number| client.try_send("POST /items", &[], item(&format!("w{number}")).to_string());
            while write(acknowledged.load(SeqCst)).is_ok_and(|reply| reply.status == 200) {
                acknowledged.fetch_add(1, SeqCst);
            }
        });
        let _killed_at_the_end = process;
        for copy in 0..20 {
            until(|| acknowledged.load(SeqCst) > 10 * copy, || "some writes".into());
            least.push(acknowledged.load(SeqCst));
            folder.run(&format!("state copy state copies/{copy}")).succeeded();
        }
    });
    for (copy, &least) in least.iter().enumerate() {
        let ids = exported_ids(&folder, &format!("copies/{copy}"));
        assert!(
            ids.len() as u64 >= least && ids.iter().zip(0..).all(|(id, number)| *id == format!("w{number}"))
        );
    }
    let last = format!("w{}", least[19] - 1);
    assert_eq!(serve(&folder, "--state copies/19").1.find(&last), last);
}

#[test]
fn a_copy_has_a_clusters_parts_and_replaces_nothing() {
    let (items, queries) = stream(Shape::Set, 500, 0);
    let folder = Folder::with(&items, &queries);
    folder.run_cluster(2, "run --items items --state state --workers 1");
    std::fs::create_dir(folder.path("empty")).unwrap();
    std::os::unix::fs::symlink("empty", folder.path("link")).unwrap();
    folder.run("state copy state link").succeeded();
    let mut files = folder.files("state");
    files.remove("lock");
    assert!(files.len() == 2 && folder.files("empty") == files);
    for to in ["empty", "state"] {
        folder.run(&format!("state copy state {to}")).failed(1, "is not empty");
    }
    folder.run("state copy state items").failed(1, "items: ");
    assert_eq!(folder.read("items"), lines(&items));
}

#[test]
fn a_damaged_or_foreign_folder_gets_an_error_and_is_left_as_it_was() {
    let folder = Folder::with(&[item("oil")], &[item("oil")]);
    folder.search("--state good");
    let mut checkpoint = folder.files("good").remove("checkpoint-1").unwrap();
    checkpoint.truncate(checkpoint.len() - 9);
    folder.write("cut/checkpoint-1", checkpoint);
    folder.write("cut/lock", "");
    folder.write("notes/todo.txt", "milk");
    folder.write("training/checkpoint-500/weights", "0");
    for (state, cause) in [
        ("cut", "checkpoint-1 is damaged"),
        ("notes", "not a state folder"),
        ("training", "not a state folder"),
    ] {
        let before = folder.files(state);
        for command in [
            format!("state show {state}"),
            format!("state export {state}"),
            format!("state copy {state} copy"),
            format!("run --queries queries --read-only --state {state}"),
            format!("run --queries queries --migrate --state {state}"),
        ] {
            assert_eq!(folder.run(&command).failed(1, cause).stdout, "");
            assert!(folder.files(state) == before && !folder.path("copy").exists(), "{command}");
        }
    }
    folder.run("state show absent").failed(1, "absent: ");
    folder.run("run --queries queries --read-only --state absent").failed(1, "absent: ");
    assert!(!folder.path("absent").exists());
}
