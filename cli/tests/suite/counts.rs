//! Nothing is dropped, replaced or ignored without a count and a word.

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::client::{item, serve};
use crate::harness::{Finished, Folder, lines};

#[track_caller]
fn assert_logged(run: &Finished, parts: &[&str]) {
    for part in parts {
        assert!(run.log.contains(part), "expected {part:?} in:\n{}", run.log);
    }
}

#[test]
fn replaced_items_and_unknown_deletes_are_counted_once_on_any_workers() {
    let item = |number: u32| json!({"id": number % 100, "time": 1, "set": [number, number + 1, number + 2]});
    let delete = |id: i32| json!({"id": id, "time": 1, "delete": true});
    let mut items = vec![delete(-1)];
    items.extend((0..130).map(item).chain([5, 5, 99, 100].map(delete)).chain([item(5)]));
    let folder = Folder::with(&items, &[json!({"id": "never asked", "delete": true})]);
    folder.write("interests", lines(&[json!({"id": 7, "time": 1})]));
    for flags in [
        "--workers 1",
        "--workers 3 --replicas 2",
        "--workers 4 --hashes 2",
        "--hashes 2 --interests interests --retention window:1d",
    ] {
        let run = folder.search(flags);
        assert_eq!([run.count("replaced"), run.count("unknown_deletes")], [30, 4], "{flags}");
        assert_logged(
            &run,
            &["the id \"0\" repeats", "--id-field none", "30 replaced", "4 of 6 deletes removed nothing"],
        );
    }
}

#[test]
fn ids_that_start_again_in_each_shard_are_warned_of() {
    let folder = Folder::new();
    folder.write("one.csv", "id,text\n0,red fox\n1,blue jay\n");
    folder.write("two.csv", "id,text\n0,grey seal\n1,red fox\n");
    let run = |flags| {
        folder.run(&format!("dedup --items one.csv --items two.csv --emit unique {flags}")).succeeded()
    };
    assert_logged(&run(""), &["2 of 4 items replaced", "--id-field none"]);
    let kept_apart = run("--id-field none");
    assert_eq!((kept_apart.stdout.lines().count(), kept_apart.log.contains("WARN")), (4, false));
}

#[test]
fn the_log_says_how_to_use_a_frames_labels() {
    let folder = Folder::new();
    folder.write("frame.csv", ",text\n70,red fox\n90,red fox\n");
    assert_logged(&folder.run("dedup --items frame.csv").succeeded(), &["give --id-field \"\""]);
    assert_eq!(folder.run("dedup --items frame.csv --id-field=").succeeded().matches(), ["", "70"]);
}

#[test]
fn refused_records_are_in_neither_output_unless_they_are_passed() {
    let rows = [
        "time,text,quality",
        "2020-01-01,first,",
        "2023-01-01,wild,",
        "2020-01-01,first,",
        "2020-01-01,?!,",
        "broken",
        "2020-01-01,good,7",
    ];
    let folder = Folder::new();
    folder.write("in.csv", rows.join("\n"));
    let run = folder.run("dedup --items in.csv --emit unique").succeeded();
    assert_eq!((run.stdout.lines().collect::<Vec<_>>(), run.count("unwritten")), (rows[..2].into(), 4));
    assert_logged(&run, &["4 in neither output", "--pass-refused"]);

    let run = folder.run("dedup --items in.csv --emit unique --pass-refused --rejects rejects").succeeded();
    assert_eq!(run.stdout.lines().collect::<Vec<_>>(), [0, 1, 2, 4, 6].map(|row| rows[row]));
    assert_eq!([run.count("unwritten"), run.count("rejected")], [1, 4]);
    assert_eq!(folder.read("rejects").lines().count(), 4);
}

#[test]
fn quality_thins_out_copies_in_dedup_only_on_request() {
    let items: Vec<_> = (0..200).map(|number| json!({"set": [number / 2], "quality": 0.02})).collect();
    let folder = Folder::with(&items, &[]);
    let run = |command: &str| folder.run(&format!("{command} --items items")).succeeded();
    assert_eq!(run("dedup").count("duplicates"), 100);
    assert_eq!(run("dedup --min-quality 0.5").count("duplicates"), 0);
    assert!(run("dedup --quality-field quality").count("duplicates") < 50);
    let searched = run("run");
    assert_eq!(searched.count("unindexed") + searched.count("live_items"), 200);
    assert_logged(&searched, &["not indexed for low quality", "--ignore-quality"]);

    // The write log must give the items their copies again.
    for expected in [100, 0] {
        let (_server, client) = serve(&folder, "--state state --checkpoint-every 1d");
        assert_eq!(client.post("/dedup", json!(items[..2]))["accepted"], expected / 100);
        assert_eq!(client.post("/dedup", json!(items[2..]))["accepted"], expected * 99 / 100);
    }
}

/// A corpus of some 30 MB in the index, whose last documents repeat its first.
fn corpus() -> Folder {
    let document = |number: u32| json!({"set": [number % 6000], "meta": {"body": "x".repeat(4000)}});
    Folder::with(&(0..7000).map(document).collect::<Vec<_>>(), &[])
}

#[test]
fn a_full_memory_is_owned_up_to_with_a_budget_that_would_do() {
    let folder = corpus();
    let run = |memory| {
        folder.run(&format!("dedup --items items --workers 1 --output out --memory {memory}")).succeeded()
    };
    let small = run(48 << 20);
    let needed = small.count("memory_needed");
    assert!(small.count("duplicates") < 1000 && !small.log.contains("recall about"), "{}", small.log);
    assert_logged(
        &small,
        &["forgotten items were missed", &format!("--memory {}MiB would have held", needed >> 20)],
    );
    let large = run(needed);
    assert_eq!([large.count("evicted"), large.count("duplicates")], [0, 1000]);
    assert!(needed < 160 << 20 && large.report["memory_needed"].is_null(), "{needed}");
}

#[test]
fn when_full_fail_forgets_nothing_and_can_be_resumed() {
    let folder = corpus();
    let command = "dedup --items items --workers 1 --when-full fail";
    let expected = folder.run(command).succeeded().stdout;
    let failed = folder.run(&format!("{command} --memory 48MiB")).failed(1, "--memory 48MiB is full");
    assert!(expected.starts_with(&failed.stdout) && failed.stdout.len() < expected.len());

    let saved = format!("{command} --state state --output out");
    folder.run(&format!("{saved} --memory 48MiB")).failed(1, "run again with more");
    folder.run(&format!("{saved} --memory 48MiB")).failed(1, "is full");
    folder.run(&saved).succeeded();
    assert!(folder.read("out") == expected);

    for process in folder.spawn_cluster(2, &format!("{command} --memory 44MiB --output out-of-two")) {
        process.finish().failed(1, "is full");
    }
    folder.write("objects", lines(&[json!({"set": ["a"]})]));
    folder.write(
        "events",
        lines(
            &(0..60_000).map(|key| json!({"key": format!("{key:0200}"), "token": "a"})).collect::<Vec<_>>(),
        ),
    );
    let follow = "follow --objects objects --events events --workers 1 --memory 40MiB --output answers";
    folder.run(&format!("{follow} --when-full fail")).failed(1, "keys, and --when-full is fail");
    assert_logged(&folder.run(follow).succeeded(), &["idle keys were forgotten"]);
}

#[test]
fn a_stray_first_record_fails_the_run_and_fixes_nothing() {
    let good: Vec<_> = (0..40).map(|number| json!({"vector": [1, number, 2]})).collect();
    let folder = Folder::with(&[&[json!({"vector": [1]})], &good[..]].concat(), &[]);
    folder.run("run --items items --state state").failed(1, "that item is items, line 1");
    folder.write("items", lines(&good));
    assert_eq!(folder.run("run --items items --state state").succeeded().count("live_items"), 40);

    // A batch of strays after many good records, even those of earlier runs, is only refused.
    folder.write("items", lines(&good) + &lines(&vec![json!({"vector": [1]}); 120]));
    assert_eq!(folder.run("run --items items --state state").succeeded().count("rejected"), 120);
    folder.write("items", lines(&good[..2]) + &"junk\n".repeat(120));
    folder.run("run --items items").failed(1, "nearly every record of a source was refused (120, against 2");
}

#[test]
fn a_half_written_line_is_read_again_once_it_is_whole() {
    let long = "é".repeat(900);
    let json =
        lines(&["red fox", &format!("blue jay {long}"), "grey seal"].map(|text| json!({"text": text})));
    let table = format!("n,text\n1,red fox\n2,blue jay {long}\n3,grey seal\n");
    for (name, whole) in [("in.jsonl", json), ("in.csv", table)] {
        let folder = Folder::with(&[], &["jay", "seal"].map(|text| json!({"text": text})));
        let (start, command) = (whole.find("blue").unwrap(), format!("run --items {name} --state state"));
        // The second cut is within a character.
        for cut in [start + 2, start + 1000] {
            folder.write(name, &whole.as_bytes()[..cut]);
            folder.run(&command).succeeded();
        }
        folder.write(name, &whole);
        let run = folder.run(&format!("{command} --queries queries")).succeeded();
        assert_eq!((run.matches(), run.count("live_items")), (vec!["2".into(), "3".into()], 3), "{name}");
        assert_logged(&run, &["so it is read again"]);
        assert_eq!(folder.run(&command).succeeded().count("items"), 0);
        folder.write(name, whole.replace("grey", "gray"));
        folder.run(&command).failed(1, "has changed");
    }
}

#[test]
fn a_line_is_no_duplicate_of_its_own_start() {
    let (folder, line) =
        (Folder::new(), "The night ferry sails again after a long winter of repairs in dock");
    for text in [&line[..line.len() - 2], line] {
        folder.write("in.txt", text);
        let run = folder.run("dedup --items in.txt --state state --emit unique").succeeded();
        assert_eq!((run.stdout.trim_end(), run.count("replaced")), (text, 0));
    }
}

#[test]
fn a_state_without_a_part_of_its_write_log_is_refused() {
    let folder = Folder::new();
    for words in [&["oil", "gas"][..], &["coal"], &["wind"]] {
        let (server, client) = serve(&folder, "--state state --checkpoint-every 1d");
        words.iter().for_each(|word| _ = client.post("/items", item(word)));
        server.signal(Signal::KILL);
        server.wait();
    }
    for file in ["writes-0", "writes-2", "writes-3"].map(|name| folder.path(&format!("state/{name}"))) {
        std::fs::rename(&file, folder.path("aside")).unwrap();
        folder.run("serve --listen 127.0.0.1:0 --state state").failed(1, "missing");
        std::fs::rename(folder.path("aside"), &file).unwrap();
    }
    let (_server, client) = serve(&folder, "--state state");
    assert_eq!(client.find("oil gas coal wind"), "wind coal gas oil");
}

#[test]
fn queries_that_were_answered_already_are_said_to_be() {
    let folder = Folder::with(&[item("oil")], &[item("oil")]);
    assert!(!folder.search("--state state").log.contains("already"));
    assert_logged(
        &folder.search("--state state"),
        &["queries: earlier runs with this state have already answered"],
    );
}

#[test]
fn a_flag_without_effect_is_warned_of() {
    let vector: Value = json!({"time": 1, "vector": [1, 2]});
    let folder = Folder::with(&[vector], &[]);
    assert!(
        !folder
            .run("dedup --items items --retention half-life:1d --tick 1m")
            .succeeded()
            .log
            .contains("WARN")
    );
    for flags in [
        "--language de",
        "--shingles 2",
        "--analysis 1",
        "--stop-words none",
        "--mask links",
        "--mask-pattern x",
        "--markup html",
        "--until-end",
        "--accept-gaps",
        "--kafka client.id=x",
        "--idle 5s",
        "--max-skew 5s",
        "--peer-timeout 5s",
        "--tick 1m",
        "--insertion-factor 0.5",
        "--pass-refused",
        "--keep time --emit unique",
        "--recall 0.5 --exact",
        "--time-zone +01:00 --time-field none",
    ] {
        let run = folder.run(&format!("dedup --items items {flags}")).succeeded();
        assert_logged(&run, &[&format!("{} has no effect", flags.split(' ').next().unwrap())]);
    }
}
