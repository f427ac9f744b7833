//! With `--state`, a write that the server has acknowledged survives a crash.

use std::collections::BTreeMap;
use std::time::Duration;

use rand::Rng;
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::client::{Client, item, serve, serve_cluster, stop};
use crate::crashes::kills;
use crate::harness::{Folder, ids, lines, until};
use crate::synthetic::rng;

const NO_CHECKPOINT: &str = "--state state --checkpoint-every 1d";

/// For each id, the versions that it may have. `None` is deleted.
pub type Possible = BTreeMap<String, Vec<Option<u64>>>;

/// Writes, replaces and deletes the ids of one user until the server has gone.
pub fn write_until_killed(client: &Client, possible: &mut Possible, user: u64, seed: u64) -> u64 {
    let mut rng = rng(seed);
    for acknowledged in 0.. {
        let version = rng.random_bool(0.8).then(|| rng.random::<u32>().into());
        let (first, count) = (rng.random_range(0..3000), if rng.random_bool(0.1) { 300 } else { 1 });
        let written: Vec<_> = (first..first + count).map(|number| format!("{user}-{number}")).collect();
        let record = |id| json!({"id": id, "text": format!("all {id}"), "meta": {"v": version}, "delete": version.is_none()});
        let reply =
            client.try_send("POST /items", &[], written.iter().map(record).collect::<Value>().to_string());
        let is_acknowledged = reply.is_ok_and(|reply| reply.status == 200);
        for id in written {
            let versions = possible.entry(id).or_insert(vec![None]);
            versions.retain(|_| !is_acknowledged);
            versions.push(version);
        }
        if !is_acknowledged {
            return acknowledged;
        }
    }
    unreachable!()
}

/// Checks that each id has one of its possible versions, which is then the only one.
pub fn check_versions(client: &Client, users: &mut [Possible]) {
    let answer = client.post("/search", json!({"text": "all", "top": "all"}));
    let versions =
        answer["matches"].as_array().unwrap().iter().map(|found| found["meta"]["v"].as_u64().unwrap());
    let mut held: BTreeMap<_, _> = ids(&answer).into_iter().zip(versions).collect();
    for (id, versions) in users.iter_mut().flatten() {
        let version = held.remove(id.as_str());
        assert!(versions.contains(&version), "{id} is {version:?}, and not one of {versions:?}");
        *versions = vec![version];
    }
    assert!(held.is_empty(), "{held:?}");
}

#[test]
fn no_acknowledged_write_is_lost_to_a_kill() {
    let (folder, mut rng, mut acknowledged) = (Folder::new(), rng(5), 0);
    let mut users: [Possible; 3] = Default::default();
    for _ in 0..=kills() {
        let flags = format!(
            "--state state --language none --exact --checkpoint-every {}",
            ["1ms", "30ms", "1d"][rng.random_range(0..3)]
        );
        let (cluster, clients) = serve_cluster(&folder, rng.random_range(1..=2), &flags);
        check_versions(&clients[0], &mut users);

        let (seed, victim) = (rng.random::<u32>(), rng.random_range(0..cluster.len()));
        let before = clients[0].metric("items_total");
        acknowledged += std::thread::scope(|scope| {
            let writers =
                (0..).zip(&mut users).zip(clients.iter().cycle()).map(|((user, possible), client)| {
                    scope.spawn(move || write_until_killed(client, possible, user, u64::from(seed) + user))
                });
            let writers: Vec<_> = writers.collect();
            until(
                || clients[0].metric("items_total") > before.map(|items| items + 1000.0),
                || "some writes".into(),
            );
            // This sleep is the stimulus: it picks a random moment for the kill.
            std::thread::sleep(Duration::from_millis(rng.random_range(0..200)));
            cluster[victim].signal(Signal::KILL);
            writers.into_iter().map(|writer| writer.join().unwrap()).sum::<u64>()
        });
    }
    println!("{acknowledged} writes were acknowledged");
    assert!(acknowledged > u64::from(kills()));
}

#[test]
fn a_replay_keeps_its_place_among_the_records_of_the_sources() {
    let folder = Folder::new();
    let dated = |id, text, day| json!({"id": id, "text": text, "time": format!("2020-01-{day:02}")});
    let mut items = vec![dated("a", "oil", 1), dated("b", "oil", 2)];
    folder.write("items", lines(&items));
    let flags = format!("--items items {NO_CHECKPOINT}");
    let (process, client) = serve(&folder, &flags);
    client.send("DELETE /items/a", "").json(200);
    assert_eq!(
        client.post("/items", json!([dated("c", "oil", 3), {"text": "oil", "time": "2020-01-03"}]))["ids"][1],
        "http:1"
    );
    drop(process);

    items.push(dated("c", "gas", 4));
    folder.write("items", lines(&items));
    let (_process, client) = serve(&folder, &flags);
    assert_eq!([client.find("oil"), client.find("gas")], ["http:1 b", "c"]);
    assert_eq!(client.post("/items", json!({"text": "coal"}))["ids"][0], "http:2");
}

#[test]
fn what_was_learnt_from_the_first_write_outlasts_a_kill() {
    let (folder, query) = (Folder::new(), json!({"id": "q", "text": "oil", "time": "2020-01-01"}));
    let (process, client) = serve(&folder, NO_CHECKPOINT);
    let items = ["oil gas", "oil gas", "oil gas", "gas coal", "bank"]
        .map(|text| json!({"text": text, "time": "2020-01-01"}));
    assert_eq!(client.post("/dedup", json!(items))["accepted"], 3);
    let answer = client.post("/search", &query);
    drop(process);
    let (_process, client) = serve(&folder, NO_CHECKPOINT);
    assert!(client.post("/search", &query) == answer && ids(&answer) == ["http:1"]);
}

fn logs(folder: &Folder) -> Vec<String> {
    let names = std::fs::read_dir(folder.path("state"))
        .unwrap()
        .map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let mut logs: Vec<_> = names.filter(|name| name.starts_with("writes-")).collect();
    logs.sort();
    logs
}

#[test]
fn a_log_that_was_cut_short_is_read_and_a_damaged_one_is_refused() {
    let folder = Folder::new();
    let (process, client) = serve(&folder, NO_CHECKPOINT);
    let read = || std::fs::read(folder.path("state/writes-0")).unwrap();
    let [first, whole] = ["oil", "gas"].map(|word| (client.post("/items", item(word)), read()).1);
    drop(process);
    // Remove the checkpoint that the first write caused, so that only the log is left.
    std::fs::remove_file(folder.path("state/checkpoint-1")).unwrap();
    folder.run("run --state state").failed(2, "only `streamlsh serve` can recover");

    let zeros = [&first[..], &[0; 100]].concat();
    for (bytes, expected) in [
        (&whole[..5], ""),
        (&whole[..first.len() + 7], "oil"),
        (&whole[..whole.len() - 1], "oil"),
        (&zeros, "oil"),
        (&[&whole[..whole.len() - 9], &[0; 20]].concat(), "oil"),
    ] {
        folder.write("state/writes-0", bytes);
        let (_process, client) = serve(&folder, NO_CHECKPOINT);
        assert_eq!(client.find("oil gas"), expected);
    }
    for at in (0..whole.len()).step_by(17) {
        let mut damaged = whole.clone();
        damaged[at] ^= 0x40;
        folder.write("state/writes-0", damaged);
        folder.run("serve --listen 127.0.0.1:0 --state state").failed(1, "the write log is damaged");
        assert_eq!(folder.checkpoints("state"), [0; 0]);
    }
    folder.write("state/writes-0", "streamlsh log 2\n");
    folder.run("serve --listen 127.0.0.1:0 --state state").failed(1, "format version 2");
    std::fs::rename(folder.path("state/writes-0"), folder.path("state/writes-1")).unwrap();
    std::fs::remove_file(folder.path("state/newest-writes-0")).unwrap();
    folder.run("serve --listen 127.0.0.1:0 --state state").failed(1, "writes before it are missing");
}

#[test]
fn the_log_keeps_what_the_older_checkpoint_lacks_and_no_more() {
    let folder = Folder::new();
    for word in ["a1", "a2", "a3", "a4"] {
        let (process, client) = serve(&folder, NO_CHECKPOINT);
        client.post("/items", item(word));
        stop(process);
    }
    assert_eq!(logs(&folder), ["writes-3"]);
    assert_eq!(folder.run("run --state state").succeeded().count("live_items"), 4);
    folder.write("state/checkpoint-4", "damaged");
    let (_process, client) = serve(&folder, NO_CHECKPOINT);
    assert_eq!(client.find("a1 a2 a3 a4"), "a4 a3 a2 a1");
}

#[test]
fn a_write_that_cannot_be_logged_is_not_acknowledged() {
    let folder = Folder::new();
    let (process, client) = serve(&folder, NO_CHECKPOINT);
    client.await_ready();
    std::fs::create_dir(folder.path("state/writes-0")).unwrap();
    client.send("POST /items", item("oil")).fails(503, "has stopped");
    process.wait().failed(1, "cannot write the write log");
}

/// Each log was left by a server that was killed after it had been sent these synthetic files, in this order.
#[test]
fn logs_of_format_1_keep_their_meaning() {
    for kind in ["text", "vector", "sparse", "set"] {
        let folder = Folder::of_fixtures(&format!("log-v1/{kind}"));
        let ((_old, old), (_new, new)) = (serve(&folder, "--state ."), serve(&folder, ""));
        new.post("/items", folder.read("items"));
        new.post("/interests", folder.read("interests"));
        let query = json!({"id": "q", "like": "a", "time": "2020-01-02", "min_popularity": 0.01});
        let answer = old.post("/search", &query);
        assert!(answer == new.post("/search", &query) && ids(&answer).len() == 2, "{kind}: {answer}");
    }
}
