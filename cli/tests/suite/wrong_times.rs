//! A search changes nothing, and a record that is dated too far ahead moves no clock.

use std::time::{SystemTime, UNIX_EPOCH};

use rand::Rng;
use rand::seq::IndexedRandom;
use serde_json::{Value, json};

use crate::client::{serve, stop};
use crate::harness::{Folder, ids, lines};
use crate::synthetic::rng;

const HOUR: u64 = 3600;

/// A time long ago, at which the archives of these tests begin.
const THEN: u64 = 400_000 * HOUR;

fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs()
}

fn post(id: &str, time: u64) -> Value {
    json!({"id": id, "time": time, "set": ["x"]})
}

#[test]
fn no_sequence_of_searches_changes_a_later_answer() {
    for (seed, retention) in (1..).zip(["window:6h", "half-life:3h", "smooth:0.7 --hashes 1", "threshold:25"])
    {
        let (folder, mut rng) = (Folder::new(), rng(seed));
        let flags = |state| format!("--retention {retention} --state {state} --workers 2");
        let mut servers = ["quiet", "searched"].map(|state| serve(&folder, &flags(state)));
        let (mut time, mut matches) = (THEN, 0);
        for step in 0..120 {
            time += rng.random_range(0..HOUR / 2);
            let id = rng.random_range(0..60);
            let set = [rng.random_range(0..4), rng.random_range(4..9)];
            let (route, write) = match rng.random_range(0..10) {
                0 => ("/items", json!({"id": id, "delete": true})),
                1 | 2 => ("/interests", json!({"id": id, "time": time})),
                _ => ("/items", json!({"id": id, "time": time, "set": set})),
            };
            let [quiet, searched] = [&servers[0].1, &servers[1].1];
            assert_eq!(quiet.post(route, &write), searched.post(route, &write));

            let times = [
                json!(null),
                json!(time + 9 * HOUR),
                json!(time + 1),
                json!(time - HOUR),
                json!(now()),
                json!(now() + HOUR),
            ];
            let mut search = json!({"set": set, "time": times.choose(&mut rng)});
            match rng.random_range(0..6) {
                0 => _ = searched.watch(search).next(),
                1 => _ = searched.send("POST /search", json!({"like": id, "time": search["time"]})),
                2 => {
                    search["deadline"] = "5s".into();
                    searched.post("/search", search);
                }
                _ => _ = searched.post("/search", search),
            }
            // The quiet server is asked only at the time of the latest write, and seldom.
            if step % 20 == 19 {
                let probe = json!({"id": "probe", "set": set, "top": "all", "time": time});
                let answer = quiet.post("/search", &probe);
                assert_eq!(searched.post("/search", &probe), answer, "{retention}, step {step}");
                matches += ids(&answer).len();
            }
            if step == 60 {
                let reports = servers
                    .map(|(process, _)| stop(process))
                    .map(|run| ["live_items", "entries", "late"].map(|name| run.count(name)));
                assert_eq!(reports[0], reports[1], "{retention}");
                servers = ["quiet", "searched"].map(|state| serve(&folder, &flags(state)));
            }
        }
        assert!(matches > 20, "{retention}: {matches}");
    }
}

#[test]
fn a_window_and_max_age_count_back_from_a_search() {
    let folder = Folder::new();
    let (_server, client) = serve(&folder, "--retention window:6h");
    client.post("/items", json!([post("old", THEN), post("liked", THEN), post("new", THEN + 4 * HOUR)]));
    client.post("/interests", json!({"id": "liked", "time": THEN + 5 * HOUR}));
    let find = |hours: u64, max_age: Option<&str>| {
        ids(&client.post("/search", json!({"set": ["x"], "time": THEN + hours * HOUR, "max_age": max_age})))
            .join(" ")
    };
    assert_eq!([99, 11, 7, 6].map(|hours| find(hours, None)), ["", "liked", "new liked", "new liked old"]);
    assert_eq!(find(7, Some("3h")), "new");
}

#[test]
fn an_untimed_query_on_a_pipe_leaves_an_archive_as_it_is() {
    let folder = Folder::with(&[post("a", THEN), post("b", THEN + HOUR)], &[]);
    let mut run = folder.spawn("run --items items --queries - --retention window:6h");
    for (time, expected) in [(None, "b a"), (Some(THEN + 7 * HOUR), "b"), (None, "b")] {
        run.send(&json!({"set": ["x"], "time": time}));
        assert_eq!(ids(&run.answer()).join(" "), expected);
    }
    let run = run.finish().succeeded();
    assert_eq!([run.count("live_items"), run.count("late")], [1, 0]);
}

#[test]
fn a_live_record_ahead_of_the_host_is_early() {
    let (folder, start) = (Folder::new(), now() - 60);
    let records = [post("a", start), post("fast", start + 9 * HOUR)];
    let (server, client) = serve(&folder, "--retention window:6h --state state");
    assert_eq!(client.post("/items", json!(records))["early"], 1);
    let found = client.post("/search", json!({"id": "q", "set": ["x"], "time": start}));
    assert_eq!(ids(&found), ["a", "fast"]);
    assert!(
        server.log().contains("line 1 is early") && server.log().contains("--max-skew"),
        "{}",
        server.log()
    );
    drop(server);
    let (_server, client) = serve(&folder, "--retention window:6h --state state");
    assert_eq!(client.post("/search", json!({"id": "q", "set": ["x"], "time": start})), found);

    for (flags, early, live) in [("", 1, 2), ("--max-skew 10h", 0, 1)] {
        let mut piped = folder.spawn(&format!("dedup --items - --retention window:6h {flags}"));
        records.iter().for_each(|record| piped.send(record));
        let run = piped.finish().succeeded();
        assert_eq!([run.count("early"), run.count("live_items")], [early, live], "{flags}");
    }
}

/// Posts a minute apart, each of which repeats the one ten before it. Those at `wrong` are dated that many
/// hours ahead.
fn posts(wrong: &[(u64, u64)]) -> Vec<Value> {
    let ahead = |number| wrong.iter().find(|(at, _)| *at == number).map_or(0, |(_, hours)| hours * HOUR);
    (0..60)
        .map(|number| json!({"id": number, "time": THEN + 60 * number + ahead(number), "set": [number % 10]}))
        .collect()
}

#[test]
fn a_wrong_date_in_a_file_costs_no_duplicate_and_is_named() {
    let run_of_five: Vec<_> = (30..35).map(|number| (number, 50)).collect();
    for wrong in [
        &[(20, 3)][..],
        &[(20, 2000)],
        &[(20, 9), (21, 9)],
        &[(0, 2000)],
        &[(0, 9), (1, 90), (40, 5)],
        &[(7, 20_000), (8, 20_000)],
        &run_of_five,
    ] {
        let folder = Folder::with(&posts(wrong), &[]);
        let run = folder.run("dedup --items items --retention window:30m").succeeded();
        let counts = ["duplicates", "early", "late", "rejected"].map(|name| run.count(name));
        assert_eq!(counts, [50, wrong.len() as u64, 0, 0], "{wrong:?}");
        assert!(run.log.contains(&format!("items, line {} is early", wrong[0].0 + 1)), "{}", run.log);
    }
    let within_lateness =
        Folder::with(&posts(&[(20, 3)]), &[]).run("dedup --items items --lateness 4h").succeeded();
    assert_eq!((within_lateness.count("early"), &within_lateness.answers()[59]["id"]), (0, &json!("20")));
}

#[test]
fn an_early_query_is_asked_at_the_clock() {
    let queries = [post("q1", THEN + 60), post("q2", THEN + 99 * HOUR), post("q3", THEN + 120)];
    let run =
        Folder::with(&[post("a", THEN), post("b", THEN + 90)], &queries).search("--retention window:1h");
    assert_eq!((run.matches(), run.count("early")), (["a", "a", "b a"].map(String::from).into(), 1));
}

#[test]
fn early_records_give_the_same_bytes_on_any_workers_and_through_any_restart() {
    let mut records =
        posts(&[(0, 9), (1, 90), (7, 20_000), (8, 20_000), (30, 50), (31, 50), (32, 50), (45, 4)]);
    records.insert(32, json!("junk"));
    let folder = Folder::with(&records, &[]);
    let command = "dedup --items items --retention window:30m";
    let expected = folder.run(&format!("{command} --workers 1")).succeeded().stdout;
    assert_eq!(folder.run(&format!("{command} --workers 3")).succeeded().stdout, expected);
    // Under `--strict` a run stops at a refusal, and its last checkpoint is then from a record or a few
    // before.
    for stop_at in [2, 8, 9, 31, 32, 34, 47] {
        let time = THEN + 60 * stop_at - 1;
        folder.write("stopper", lines(&[json!({"id": "s", "time": time, "delete": true}), json!("junk")]));
        let saved = format!(
            "{command} --items stopper --state state-{stop_at} --output out-{stop_at} --checkpoint-every 0s"
        );
        folder.run(&format!("{saved} --strict")).failed(1, "--strict");
        folder.run(&saved).succeeded();
        assert_eq!(folder.read(&format!("out-{stop_at}")), expected, "{stop_at}");
    }
}

#[test]
fn a_last_record_that_ages_everything_is_warned_of() {
    let run =
        Folder::with(&posts(&[(59, 3)]), &[]).run("dedup --items items --retention window:30m").succeeded();
    assert!(run.log.contains("items, line 60: it moves the clock from"), "{}", run.log);
}
