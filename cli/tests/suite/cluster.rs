//! Processes that disagree, stray or die.

use std::io::Write;
use std::net::TcpStream;

use rustix::process::Signal;
use serde_json::json;

use crate::harness::{Folder, Process, hosts, ids, until};

fn folder() -> Folder {
    Folder::with(&[json!({"id": "a", "text": "oil"})], &[json!({"text": "oil"})])
}

/// A cluster that has answered a live query.
fn serving(folder: &Folder, processes: usize) -> Vec<Process> {
    let hosts = hosts(processes);
    let start =
        |process| folder.spawn(&format!("run --items items --queries - --hosts {hosts} --process {process}"));
    let mut cluster: Vec<_> = (0..processes).map(start).collect();
    cluster[0].send(&json!({"text": "oil"}));
    assert_eq!(ids(&cluster[0].answer()), ["a"]);
    cluster
}

#[test]
fn a_process_with_other_settings_is_refused_by_name() {
    for (flag, values) in [("--seed", [1, 2]), ("--workers", [1, 2])] {
        let (folder, hosts) = (folder(), hosts(2));
        let start = |process: usize| {
            folder.spawn(&format!(
                "run --items items --hosts {hosts} --process {process} {flag} {}",
                values[process]
            ))
        };
        for process in [0, 1].map(start) {
            process.finish().failed(2, &format!("{flag} differs"));
        }
    }
}

#[test]
fn a_stray_connection_is_ignored() {
    let (folder, hosts) = (folder(), hosts(2));
    let start = |process| {
        folder.spawn(&format!("run --items items --queries queries --hosts {hosts} --process {process}"))
    };
    let leader = start(0);
    let knock = || {
        TcpStream::connect(hosts.split(',').next().unwrap())
            .and_then(|mut stray| stray.write_all(b"GET / HTTP/1.1\r\n\r\n"))
    };
    until(|| knock().is_ok(), || "the listener".into());
    start(1).finish().succeeded();
    assert_eq!(leader.finish().succeeded().matches(), ["a"]);
}

#[test]
fn when_one_process_dies_the_others_exit_with_an_error() {
    for victim in [0, 1] {
        let folder = folder();
        let mut cluster = serving(&folder, 3);
        drop(cluster.remove(victim));
        for survivor in cluster {
            survivor.wait().failed(1, "lost the connection");
        }
    }
}

#[test]
fn an_interrupt_to_any_process_ends_all_cleanly() {
    for interrupted in [0, 1] {
        let folder = folder();
        let cluster = serving(&folder, 2);
        cluster[interrupted].signal(Signal::INT);
        for process in cluster {
            process.wait().succeeded();
        }
    }
}

#[test]
fn a_failure_of_process_0_fails_all() {
    let (folder, hosts) = (folder(), hosts(2));
    folder.write("queries", "nonsense");
    let start = |process| {
        folder.spawn(&format!(
            "run --items items --queries queries --strict --hosts {hosts} --process {process}"
        ))
    };
    for process in [0, 1].map(start) {
        process.finish().failed(1, "queries, line 1");
    }
}
