//! `--tail`: a file that grows and is rotated, while a job runs and between its runs.

use std::io::Write;
use std::time::{Duration, SystemTime};

use rustix::process::Signal;
use serde_json::json;

use crate::harness::{Folder, gzip, ids, lines, parse, until};

const JOB: &str = "dedup --items app.log --format lines --tail --emit unique --language none";

fn append(folder: &Folder, name: &str, text: &str) {
    let mut file = std::fs::File::options().append(true).create(true).open(folder.path(name)).unwrap();
    file.write_all(text.as_bytes()).unwrap();
}

fn rename(folder: &Folder, from: &str, to: &str) {
    std::fs::rename(folder.path(from), folder.path(to)).unwrap();
}

#[test]
fn each_line_is_read_once_and_whole_through_every_kind_of_rotation() {
    let folder = Folder::new();
    folder.write("app.log", "");
    let mut job = folder.spawn(JOB);
    append(&folder, "app.log", "one\ntw");
    assert_eq!(job.lines(1), "one\n");
    append(&folder, "app.log", "o\n");
    assert_eq!(job.lines(1), "two\n");

    // The program goes on writing to the old file until it is told to open the new one.
    rename(&folder, "app.log", "app.log.1");
    folder.write("app.log", "");
    append(&folder, "app.log.1", "three\n");
    assert_eq!(job.lines(1), "three\n");
    append(&folder, "app.log.1", "four");
    append(&folder, "app.log", "five\n");
    assert_eq!(job.lines(2), "four\nfive\n");

    // The file is copied and truncated, and has grown past its old length before the job looks again.
    job.pause();
    append(&folder, "app.log", "six\n");
    std::fs::copy(folder.path("app.log"), folder.path("app.log.2")).unwrap();
    folder.write("app.log", "seven and more\n");
    job.signal(Signal::CONT);
    assert_eq!(job.lines(2), "six\nseven and more\n");
    assert!(!job.log().contains("are lost"), "{}", job.log());

    folder.write("app.log", "eight\n");
    assert_eq!(job.lines(1), "eight\n");
    append(&folder, "app.log", "unfinish");
    job.signal(Signal::TERM);
    let finished = job.wait().succeeded();
    assert_eq!((finished.count("items"), finished.count("replaced")), (8, 0));
    assert_eq!(finished.log.matches("are lost").count(), 1);
}

#[test]
fn a_state_finds_its_place_in_files_that_were_rotated_meanwhile() {
    let (folder, job) = (Folder::new(), format!("{JOB} --state state --until-end"));
    let run = || folder.run(&job).succeeded();
    folder.write("app.log", "one\ntw");
    assert_eq!(run().stdout, "one\n");
    append(&folder, "app.log", "o\n");
    folder.write("app.log.2.gz", gzip(folder.read("app.log").as_bytes()));
    let old = std::fs::File::options().append(true).open(folder.path("app.log.2.gz")).unwrap();
    old.set_modified(SystemTime::now() - Duration::from_secs(60)).unwrap();
    folder.write("app.log.1", "three\n");
    ["app.log.errors", "app-2.log"].into_iter().for_each(|name| folder.write(name, "unrelated\n"));
    folder.write("app.log", "four\n");
    assert_eq!(run().stdout, "two\nthree\nfour\n");
    assert_eq!(run().count("items"), 0);

    rename(&folder, "app.log", "elsewhere");
    folder.write("app.log", "five\n");
    let after_loss = run();
    assert!(after_loss.stdout == "five\n" && after_loss.log.contains("are lost"), "{}", after_loss.log);
    assert_eq!((after_loss.count("resumed_items"), after_loss.count("replaced")), (4, 0));
}

#[test]
fn kills_and_rotations_lose_and_repeat_nothing() {
    let (folder, job) = (Folder::new(), format!("{JOB} --state state --checkpoint-every 10ms --output out"));
    let mut written = String::new();
    let mut write = |folder: &Folder| {
        let more: String = (0..300).map(|number| format!("w{}x{number}\n", written.len())).collect();
        append(folder, "app.log", &more);
        written += &more;
    };
    write(&folder);
    for round in 0..6 {
        let (before, _killed) = (folder.checkpoints("state").pop(), folder.spawn(&job));
        write(&folder);
        until(|| folder.checkpoints("state").pop() > before, || "a checkpoint".into());
        write(&folder);
        rename(&folder, "app.log", &format!("app.log-2024010{round}"));
        // Rotated files are told apart by when they were last written.
        std::thread::sleep(Duration::from_millis(20));
        write(&folder);
    }
    folder.run(&format!("{job} --until-end")).succeeded();
    assert!(folder.read("out") == written);
}

#[test]
fn queries_come_after_the_items_that_were_there_and_see_later_ones() {
    let items: Vec<_> =
        (0..20_000).map(|number| json!({"id": number, "text": format!("w{number}")})).collect();
    let folder = Folder::with(&items, &[json!({"text": "w19999"}), json!({"text": "oil", "standing": true})]);
    let mut job = folder.spawn("run --items items --queries queries --tail");
    assert_eq!(parse(&job.lines(2)).iter().map(ids).collect::<Vec<_>>(), [vec!["19999"], vec![]]);
    append(&folder, "items", &lines(&[json!({"id": "new", "text": "oil"})]));
    assert_eq!(ids(&job.answer()), ["new"]);
}

#[test]
fn in_a_folder_a_rotated_file_is_no_source_of_its_own() {
    let folder = Folder::new();
    let run = |flags: &str| {
        folder.run(&format!("{} --until-end {flags}", JOB.replace("app.log", "logs"))).succeeded()
    };
    folder.write("logs/app.log", "one\n");
    assert_eq!(run("--state state").count("items"), 1);
    append(&folder, "logs/app.log", "two\n");
    rename(&folder, "logs/app.log", "logs/app.log.1");
    folder.write("logs/app.log", "three\nfour");
    let resumed = run("--state state");
    assert!(resumed.count("items") == 2 && resumed.log.contains("left for the next run"));
    let fresh = run("");
    assert!(fresh.stdout == "three\nfour\n" && fresh.log.contains("beside it are not read"));
}

#[test]
fn rows_are_never_written_beneath_another_header() {
    let (folder, job) =
        (Folder::new(), "dedup --items a.csv --tail --until-end --state state --emit unique --output out");
    folder.write("a.csv", "id,text\n1,oil\n");
    folder.run(job).succeeded();
    rename(&folder, "a.csv", "a.csv.1");
    folder.write("a.csv", "text,id\ngas,2\n");
    folder.run(job).failed(1, "its header has changed");
    assert_eq!(folder.read("out"), "id,text\n1,oil\n");
}
