//! The state folder: going on with a finished run, and all that may have changed in between.

use std::io::Write;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::{Finished, Folder, ids, lines, until};
use crate::synthetic::{START, Shape, stream};

fn item(id: &str, time: u32) -> Value {
    json!({"id": id, "time": time, "set": ["x"]})
}

fn append(folder: &Folder, name: &str, text: &str) {
    std::fs::File::options()
        .append(true)
        .create(true)
        .open(folder.path(name))
        .unwrap()
        .write_all(text.as_bytes())
        .unwrap();
}

fn resume(folder: &Folder, flags: &str) -> Finished {
    folder.run(&format!("run --items items --queries queries --state state {flags}"))
}

/// A folder whose state has two checkpoints: after the item `a`, and after `b`.
fn twice_saved(flags: &str) -> Folder {
    let folder = Folder::new();
    for (id, time) in [("a", 1), ("b", 2)] {
        append(&folder, "items", &lines(&[item(id, time)]));
        append(&folder, "queries", &lines(&[item("q", time)]));
        resume(&folder, flags).succeeded();
    }
    folder
}

#[test]
fn a_finished_run_goes_on_with_new_files_on_other_workers() {
    let (items, queries) = stream(Shape::Text, 3000, 200);
    let folder = Folder::with(&items, &queries);
    folder.run("idf --items items --output idf").succeeded();
    let flags = "--idf idf --hashes 1 --tables 20 --retention half-life:4h";
    let (mut answers, mut done) = (String::new(), 0);
    for (day, workers) in [1, 4, 2, 3, 1].into_iter().enumerate() {
        let is_due = |record: &&Value| (record["time"].as_u64().unwrap() - START) / 20_000 == day as u64;
        for (name, records) in [("items", &items), ("queries", &queries)] {
            folder.write(
                &format!("{name}{day}"),
                lines(&records.iter().filter(is_due).cloned().collect::<Vec<_>>()),
            );
        }
        let run = folder.run(&format!(
            "run --items items{day} --queries queries{day} {flags} --state state --workers {workers}"
        ));
        let run = run.succeeded();
        assert_eq!(run.count("resumed_items"), done);
        (answers, done) = (answers + &run.stdout, done + run.count("items"));
    }
    assert!(answers == folder.search(flags).stdout && done == 3000);
}

#[test]
fn the_same_command_again_does_nothing_and_a_state_alone_can_be_asked() {
    let folder = twice_saved("--output answers");
    let (answers, checkpoints) = (folder.read("answers"), folder.checkpoints("state"));
    let again =
        folder.run("run --items ./items --queries queries --state state --output ./answers").succeeded();
    assert_eq!([again.count("items"), again.count("resumed_items"), again.count("live_items")], [0, 2, 2]);
    assert!(
        folder.read("answers") == answers
            && answers.lines().count() == 2
            && folder.checkpoints("state") == checkpoints
    );
    folder.write("more", lines(&[item("r", 3)]));
    assert_eq!(folder.run("run --queries more --state state").succeeded().matches(), ["b a"]);
    // The last run wrote to another sink. The state must still remember what the first sink holds.
    resume(&folder, "--output answers").succeeded();
    assert_eq!(folder.read("answers"), answers);
}

#[test]
fn a_source_that_was_all_refused_is_read_again_with_the_right_flag() {
    let folder = Folder::with(&vec![json!({"label": "oil"}); 20_000], &[]);
    resume(&folder, "--checkpoint-every 0s").failed(1, "every record");
    assert_eq!(resume(&folder, "--text-field label").succeeded().count("items"), 20_000);
}

#[test]
fn a_sink_that_was_moved_away_is_begun_again_and_survives_a_crash() {
    let folder = twice_saved("--output answers");
    std::fs::remove_file(folder.path("answers")).unwrap();
    let mut crashing =
        folder.spawn("run --items items --queries - --state state --output answers --checkpoint-every 1h");
    crashing.send(&item("lost", 3));
    until(|| std::fs::read(folder.path("answers")).is_ok_and(|bytes| !bytes.is_empty()), || crashing.log());
    drop(crashing);
    resume(&folder, "--output answers").succeeded();
    assert_eq!(folder.read("answers"), "");
}

#[test]
fn dedup_takes_a_state_only_once_its_standing_queries_have_ended() {
    let item = |id: &str| json!({"id": id, "set": ["x"]});
    let folder = Folder::with(&[item("a")], &[json!({"id": "q", "set": ["x"], "standing": true})]);
    folder.write("more", lines(&[item("b")]));
    folder.write("ending", lines(&[json!({"id": "q", "delete": true})]));
    folder.search("--state state");
    folder.run("dedup --items more --state state").failed(2, "the state has standing queries");
    folder.run("run --queries ending --state state").succeeded();
    assert_eq!(folder.run("dedup --items more --state state").succeeded().matches(), ["a"]);
}

#[test]
fn a_stop_leaves_in_a_pipe_all_that_it_has_not_used() {
    const ITEMS: usize = 60_000;
    let folder = Folder::new();
    assert!(std::process::Command::new("mkfifo").arg(folder.path("pipe")).status().unwrap().success());
    // Open for reading too, so that the pipe outlasts each run.
    let pipe = std::fs::File::options().read(true).write(true).open(folder.path("pipe")).unwrap();
    let items = lines(&(0..ITEMS).map(|number| json!({"id": number, "set": [number]})).collect::<Vec<_>>());
    let writer = std::thread::spawn(move || (&pipe).write_all(items.as_bytes()).map(|()| pipe));
    let mut verdicts = String::new();
    while verdicts.lines().count() < ITEMS {
        let mut process = folder.spawn("dedup --items pipe --state state");
        verdicts += &process.lines((ITEMS - verdicts.lines().count()).min(10_000));
        process.signal(Signal::TERM);
        verdicts += &process.finish().succeeded().stdout;
        let last = verdicts.lines().last().unwrap();
        assert!(last.starts_with(&format!(r#"{{"id":"{}""#, verdicts.lines().count() - 1)), "{last}");
    }
    writer.join().unwrap().unwrap();
}

#[test]
fn follow_tells_of_a_change_that_new_objects_bring() {
    let folder = Folder::new();
    let mut found = Vec::new();
    for objects in [
        vec![json!({"id": "a", "set": ["x"]}), json!({"id": "b", "set": ["x"]})],
        vec![json!({"id": "a", "delete": true})],
    ] {
        append(&folder, "objects", &lines(&objects));
        append(&folder, "events", "x\n");
        let flags = "--window 1 --top 1 --emit changes --state state";
        found.extend(
            folder.run(&format!("follow --objects objects --events events {flags}")).succeeded().matches(),
        );
    }
    assert_eq!(found, ["a", "b"]);
}

#[test]
fn records_without_ids_in_a_later_file_or_pipe_replace_nothing() {
    let (folder, nameless) = (Folder::new(), json!({"set": ["x"]}));
    for name in ["first", "second"] {
        folder.write(name, format!("{nameless}\n"));
        folder.run(&format!("run --items {name} --state state")).succeeded();
        let mut piped = folder.spawn("run --items - --state state");
        piped.send(&nameless);
        piped.finish().succeeded();
    }
    let mut found = folder.run("run --queries first --state state").succeeded().answers();
    assert_eq!(ids(&found.remove(0)), ["-:2", "-:1", "second:1", "1"]);
}

#[test]
fn interests_can_begin_in_a_later_run() {
    let folder = twice_saved("--retention window:10s");
    folder.write("interests", lines(&[json!({"id": "a", "time": 9})]));
    append(&folder, "queries", &lines(&[item("q", 15)]));
    assert_eq!(resume(&folder, "--retention window:10s --interests interests").succeeded().matches(), ["a"]);
}

#[test]
fn standing_queries_outlast_runs_from_before_the_first_item() {
    let folder =
        Folder::with(&[], &[json!({"id": "s", "time": 0, "set": ["x"], "standing": true, "top": 1})]);
    let mut found = resume(&folder, "--retention window:10s").succeeded().matches();
    for record in [item("a", 5), item("b", 6), json!({"id": "c", "time": 30, "set": ["y"]})] {
        append(&folder, "items", &lines(&[record]));
        found.extend(resume(&folder, "--retention window:10s").succeeded().matches());
    }
    assert_eq!(found, ["", "a", "b", ""]);
}

#[test]
fn other_settings_are_refused_by_name() {
    let folder = Folder::with(&[json!({"vector": [1, 2]})], &[]);
    resume(&folder, "--seed 1").succeeded();
    folder.write("idf", include_str!("../fixtures/idf-v1.json"));
    for (flags, name) in [
        ("--seed 2", "--seed differs: the state in state has 1, and this run has 2"),
        ("--seed 1 --family hyperplane", "--family differs"),
        ("--seed 1 --retention window:1d", "--retention differs"),
        ("--seed 1 --shingles 2", "--shingles differs"),
        ("--seed 1 --idf idf", "--idf differs"),
    ] {
        resume(&folder, flags).failed(2, name);
    }
    folder.run("follow --objects items --events queries --state state").failed(2, "the command differs");
    folder.run("run --items items --checkpoint-every 1s").failed(2, "needs --state");
    folder.write("longer", r#"{"vector": [1, 2, 3]}"#);
    resume(&folder, "--seed 1 --items longer").failed(1, "dimension");
    assert_eq!(folder.checkpoints("state").len(), 1);
}

#[test]
fn a_file_that_has_changed_is_detected() {
    for flags in ["", "--sort"] {
        let folder = twice_saved(flags);
        for (items, cause) in [
            (vec![item("z", 1), item("b", 2), item("c", 3)], "no longer the same"),
            (vec![item("a", 1)], "it now has 1"),
        ] {
            folder.write("items", lines(&items));
            resume(&folder, flags).failed(1, "items: the file has changed").failed(1, cause);
        }
    }
    let folder = twice_saved("--output answers");
    let other = folder.read("answers").replace('a', "z");
    folder.write("answers", &other);
    resume(&folder, "--output answers").failed(1, "answers: the file has changed");
    assert_eq!(folder.read("answers"), other);
}

#[test]
fn a_damaged_checkpoint_gives_way_to_the_one_before_and_never_to_a_fresh_start() {
    let truncate = |bytes: &mut Vec<u8>| bytes.truncate(bytes.len() / 2);
    let damages: [fn(&mut Vec<u8>); 3] = [truncate, |bytes| bytes[100] ^= 1, Vec::clear];
    for damage in damages {
        let folder = twice_saved("--output answers");
        let harm = |number: u64| {
            let mut bytes = std::fs::read(folder.path(&format!("state/checkpoint-{number}"))).unwrap();
            damage(&mut bytes);
            folder.write(&format!("state/checkpoint-{number}"), bytes);
        };
        let answers = folder.read("answers");
        harm(2);
        folder.run("run --queries queries --state state").failed(1, "may lack records of items");
        let run = resume(&folder, "--output answers").succeeded();
        assert!(
            run.log.contains("checkpoint-2 is damaged") && run.count("resumed_items") == 1,
            "{}",
            run.log
        );
        assert_eq!((folder.read("answers"), folder.checkpoints("state")), (answers, vec![1, 3]));
        [1, 3].into_iter().for_each(harm);
        resume(&folder, "--output answers").failed(1, "no whole one is left");
    }
}

#[test]
fn the_folder_is_locked_against_a_second_run() {
    let folder = Folder::with(&[item("a", 1)], &[]);
    let mut first = folder.spawn("run --items items --queries - --state state --checkpoint-every 1ms");
    first.send(&item("q", 2));
    first.answer();
    folder.write("answers", "precious");
    resume(&folder, "--output answers").failed(1, "another run is using it");
    assert_eq!(folder.read("answers"), "precious");
    // A quiet stream is saved without waiting for another record.
    until(|| !folder.checkpoints("state").is_empty(), || first.log());
    drop(first);
    assert_eq!(resume(&folder, "").succeeded().count("resumed_items"), 1);
}

#[cfg(target_os = "linux")]
#[test]
fn a_full_disk_stops_the_run_with_the_last_checkpoint_intact() {
    let folder = twice_saved("");
    append(&folder, "queries", &lines(&[item("q", 3)]));
    resume(&folder, "--output /dev/full").failed(1, "No space left");
    std::os::unix::fs::symlink("/dev/full", folder.path("state/draft")).unwrap();
    resume(&folder, "").failed(1, "cannot write a checkpoint: No space left");
    assert_eq!(folder.checkpoints("state"), [1, 2]);
    assert_eq!(resume(&folder, "").succeeded().matches(), ["b a"]);
}

#[test]
fn a_stop_at_any_moment_loses_and_repeats_nothing_even_on_standard_output() {
    let (items, queries) = stream(Shape::Text, 8000, 3000);
    let (folder, mut answers) = (Folder::with(&items, &queries), String::new());
    for (awaited, workers) in [(0, 1), (1, 3), (400, 2), (0, 1), (1, 2)] {
        let mut process =
            folder.spawn(&format!("run --items items --queries queries --state state --workers {workers}"));
        // Once the lock file exists, the process has installed its signal handlers.
        until(|| folder.path("state/lock").exists(), || process.log());
        let early = process.lines(awaited);
        process.signal(Signal::TERM);
        answers = answers + &early + &process.finish().succeeded().stdout;
        std::fs::remove_file(folder.path("state/lock")).unwrap();
    }
    assert!(answers + &resume(&folder, "").succeeded().stdout == folder.search("").stdout);
}

/// Each fixture holds the state that its `job.toml` left after reading the synthetic files `*-1`.
#[test]
fn checkpoints_of_format_1_keep_their_meaning() {
    for (name, command, roles) in [
        ("text", "run", &["items", "interests", "queries"][..]),
        ("dense", "run", &["items", "queries"]),
        ("follow", "follow", &["objects", "events"]),
    ] {
        let folder = Folder::of_fixtures(&format!("state-v1/{name}"));
        let run = |state: &str, part: u32| {
            let sources = roles.iter().map(|role| format!("--{role} {role}-{part}"));
            let sources: Vec<_> =
                sources.filter(|flag| folder.path(flag.split(' ').nth(1).unwrap()).exists()).collect();
            folder
                .run(&format!("{command} --config job.toml {} --state {state}", sources.join(" ")))
                .succeeded()
        };
        run("fresh", 1);
        assert_eq!(run(".", 1).stdout, "", "{name}");
        let (old, new) = (run(".", 2), run("fresh", 2));
        assert!(
            old.stdout == new.stdout && old.matches().iter().filter(|ids| !ids.is_empty()).count() >= 3,
            "{name}"
        );
        for counter in ["resumed_items", "live_items", "entries", "catalogue", "live_keys"] {
            assert_eq!(old.count(counter), new.count(counter), "{counter} of {name}");
        }
    }
}
