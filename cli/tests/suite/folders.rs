//! Folders, globs and many files as sources.

use serde_json::{Value, json};

use crate::client::item;
use crate::harness::{Folder, gzip, lines};
use crate::synthetic::{Shape, stream};

fn ids_of(folder: &Folder, sources: &str) -> Vec<Value> {
    let verdicts = folder.run(&format!("dedup --items {sources}")).succeeded().answers();
    verdicts.iter().map(|verdict| verdict["id"].clone()).collect()
}

#[test]
fn files_come_in_the_order_of_their_names_without_hidden_ones() {
    let folder = Folder::new();
    folder.write("in/b.csv", "id,text\nb,gas\n");
    folder.write("in/a.jsonl.gz", gzip(lines(&[item("a1")]).as_bytes()));
    folder.write("in/day=2/c.jsonl", lines(&[item("c1")]));
    for hidden in ["in/_SUCCESS", "in/.a.crc", "in/_temporary/d.jsonl", "in/day=2/.e.jsonl"] {
        folder.write(hidden, lines(&[item("hidden")]));
    }
    for sources in [
        "in",
        "./in/",
        "in/*",
        "./in/*",
        "in/**",
        "in/a.jsonl.gz in/b.csv in/day=2",
        "in/[ab].* --items in/**/c.*",
    ] {
        assert_eq!(ids_of(&folder, sources), ["a1", "b", "c1"], "{sources}");
    }
    assert_eq!(ids_of(&folder, "in/_temp*"), ["hidden"]);
    folder.run("dedup --items in/*.npy").failed(1, "it has no files");
    for flag in ["--output", "--rejects", "--state"] {
        for sources in ["in", "in/*", "i?", "**/new"] {
            folder
                .run(&format!("dedup --items {sources} {flag} in/new"))
                .failed(2, "would be read as a part of");
        }
    }
    folder.run("dedup --items in/*.csv --output in/new").succeeded();
    std::fs::remove_file(folder.path("in/new")).unwrap();
    // Only process 0 needs the files.
    assert_eq!(folder.run_cluster(2, "dedup --items in --workers 1").count("items"), 3);
}

/// A small budget has room for a few of the files at once, and a large one for all.
#[test]
fn any_number_of_shards_gives_the_answers_of_files_that_are_all_open() {
    let (items, queries) = stream(Shape::Set, 6000, 50);
    let untimed = |record: &Value| json!({"id": record["id"], "set": record["set"]});
    let at_time_of = |record: &Value, other: usize| json!({"id": record["id"], "set": record["set"], "time": items[other]["time"]});
    type Layout<'a> = &'a dyn Fn(usize, &Value) -> (usize, Value);
    let layouts: [(&str, Layout<'_>, &str); 9] = [
        ("without times", &|number, record| (number / 50, untimed(record)), ""),
        ("one after another", &|number, record| (number / 50, record.clone()), ""),
        ("the last first", &|number, record| (119 - number / 50, record.clone()), "--lateness 1h"),
        ("side by side", &|number, record| (number % 120, record.clone()), ""),
        (
            "side by side, with ties",
            &|number, record| (number * 7 % 120, at_time_of(record, number / 9 * 9)),
            "",
        ),
        (
            "side by side, some unsorted, with gaps and refusals",
            &|number, record| {
                let record = match number % 1013 {
                    0 => at_time_of(record, number / 2),
                    1..30 => untimed(record),
                    30..40 => json!({"time": record["time"]}),
                    _ => record.clone(),
                };
                (number % 120, record)
            },
            "--lateness 10s",
        ),
        (
            "some begin untimed",
            &|number, record| (number / 50, if number % 150 < 70 { untimed(record) } else { record.clone() }),
            "",
        ),
        (
            "two large",
            &|number, record| (if number < 20 { number } else { 20 + number / 3000 }, untimed(record)),
            "",
        ),
        ("unsorted", &|number, _| (number % 30, items[number * 7 % 6000].clone()), "--sort"),
    ];
    for (name, layout, flags) in layouts {
        let (folder, mut shards) = (Folder::with(&[], &queries), vec![String::new(); 120]);
        for (shard, record) in items.iter().enumerate().map(|(number, record)| layout(number, record)) {
            shards[shard] += &format!("{record}\n");
        }
        for (number, shard) in shards.iter().enumerate().filter(|(_, shard)| !shard.is_empty()) {
            folder.write(&format!("in/{number:03}"), shard);
        }
        for job in ["dedup --items in", "run --items in --queries queries"] {
            let [open, in_turn] = ["32GiB", "80MiB"].map(|memory| {
                folder.run(&format!("{job} {flags} --workers 1 --memory {memory}")).succeeded()
            });
            assert!(!open.log.contains("read in turn") && in_turn.log.contains("read in turn"), "{name}");
            assert!(in_turn.stdout == open.stdout, "{name}: {job}");
            assert_eq!(in_turn.count("items") + in_turn.count("rejected"), 6000, "{name}: {job}");
        }
    }
}

#[test]
fn a_state_reads_only_what_is_new_in_a_folder() {
    let (folder, job) = (Folder::new(), "dedup --items in --state state --memory 64MiB --workers 1");
    let shard = |number: u32| format!("in/{number:02}");
    for number in 0..40 {
        folder.write(
            &shard(number),
            lines(&[json!({"text": format!("w{number}"), "time": 1_600_000_000 + number})]),
        );
    }
    assert_eq!(folder.run(job).succeeded().count("items"), 40);
    // These have no times, but come after a record that has one.
    let more: Vec<_> = (0..9000).map(|number| json!({"text": format!("w{number}")})).collect();
    folder.write(&shard(20), folder.read(&shard(20)) + &lines(&more));
    folder.write(&shard(99), lines(&[item("new")]));
    let resumed = folder.run(job).succeeded();
    assert_eq!((resumed.count("items"), resumed.count("duplicates")), (9001, 40));
}

#[test]
fn what_all_shards_have_in_common_is_logged_a_few_times() {
    let folder = Folder::new();
    (0..30).for_each(|number| folder.write(&format!("in/{number}"), lines(&[json!({"title": "oil"})])));
    let log = folder.run("dedup --items in").succeeded().log;
    assert_eq!((log.matches(r#"reading "title""#).count(), log.matches("further sources").count()), (5, 1));
}
