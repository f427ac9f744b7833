//! Clusters with mismatched settings, stray connections, and processes that stall or die.

use std::fmt::Display;
use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};

use rustix::process::Signal;
use serde_json::json;

use crate::harness::{Folder, Process, ids, until};
use crate::ports::Hosts;
use crate::synthetic::{Shape, stream};

fn folder() -> Folder {
    Folder::with(&[json!({"id": "a", "text": "oil"})], &[json!({"text": "oil"})])
}

/// A cluster that has answered a live query.
fn serving(folder: &Folder, processes: usize, flags: &str) -> Vec<Process> {
    let mut cluster = folder.spawn_cluster(processes, &format!("run --items items --queries - {flags}"));
    cluster[0].send(&json!({"text": "oil"}));
    assert_eq!(ids(&cluster[0].answer()), ["a"]);
    cluster
}

#[test]
fn a_process_with_other_settings_is_refused_by_name() {
    for (flag, values) in [("--seed", [1, 2]), ("--workers", [1, 2])] {
        let (folder, hosts) = (folder(), Hosts::reserve(2));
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
    let (folder, hosts) = (folder(), Hosts::reserve(2));
    let start = |process| {
        folder.spawn(&format!("run --items items --queries queries --hosts {hosts} --process {process}"))
    };
    let leader = start(0);
    let knock = || {
        TcpStream::connect(hosts.addresses[0])
            .and_then(|mut stray| stray.write_all(b"GET / HTTP/1.1\r\n\r\n"))
    };
    until(|| knock().is_ok(), || "the listener".into());
    let _silent: Vec<_> = (0..20).map(|_| TcpStream::connect(hosts.addresses[0])).collect();
    start(1).finish().succeeded();
    assert_eq!(leader.finish().succeeded().matches(), ["a"]);
}

#[test]
fn when_one_process_dies_the_others_exit_with_an_error() {
    for victim in [0, 1] {
        let folder = folder();
        let mut cluster = serving(&folder, 3, "");
        drop(cluster.remove(victim));
        for survivor in cluster {
            survivor.wait().failed(1, &format!("lost the connection to process {victim} (127.0.0.1:"));
        }
    }
}

#[test]
fn one_that_dies_while_many_workers_send_to_it_aborts_no_other() {
    let folder = Folder::with(&stream(Shape::Text, 20_000, 0).0, &[]);
    for _ in 0..6 {
        let hosts = Hosts::reserve(2);
        let flags = format!("--items items --items - --hashes 2 --workers 3 --hosts {hosts}");
        let [mut leader, follower] =
            [0, 1].map(|process| folder.spawn(&format!("dedup {flags} --process {process}")));
        leader.lines(1000);
        drop(follower);
        leader.wait().failed(1, "lost the connection to process 1");
    }
}

#[test]
fn a_process_that_never_joins_is_named() {
    let (folder, hosts) = (folder(), Hosts::reserve(2));
    for (process, missing) in hosts.addresses.iter().rev().enumerate() {
        let run =
            folder.run(&format!("run --items items --hosts {hosts} --process {process} --peer-timeout 1s"));
        run.failed(1, &format!("process {} ({missing}) did not join", 1 - process));
    }
}

#[test]
fn a_stalled_process_is_named_and_at_last_given_up() {
    for victim in [0, 1] {
        let folder = folder();
        let mut cluster = serving(&folder, 2, "--peer-timeout 8s");
        let (stalled, watcher) = (cluster.remove(victim), cluster.remove(0));
        stalled.pause();
        watcher.await_log("has stalled");
        watcher
            .wait()
            .failed(1, &format!("process {victim} (127.0.0.1:"))
            .failed(1, "has been silent for 8s");
        stalled.signal(Signal::CONT);
        stalled.wait().failed(1, "lost the connection");
    }
}

#[test]
fn only_a_process_with_the_secret_joins_and_none_shows_it() {
    const SECRET: &str = "correct horse battery staple";
    let (folder, hosts) = (folder(), Hosts::reserve(2));
    folder.write("ours", format!("{SECRET}\n"));
    folder.write("theirs", "another secret altogether");
    let start = |hosts: &dyn Display, process: usize, secret: &str| {
        folder.spawn(&format!(
            "run --items items --queries queries --log debug --hosts {hosts} --process {process} {secret}"
        ))
    };
    let leader = start(&hosts, 0, "--secret-file ours");
    for secret in ["", "--secret-file theirs"] {
        start(&hosts, 1, secret).finish().failed(2, "the shared secret differs");
    }
    // The follower joins through a relay, which records all the traffic.
    let relay = TcpListener::bind("127.0.0.1:0").unwrap();
    let (first, second) = (hosts.addresses[0], hosts.addresses[1]);
    let follower = start(&format!("{},{second}", relay.local_addr().unwrap()), 1, "--secret-file ours");
    let tap = |mut from: TcpStream, mut to: TcpStream| {
        std::thread::spawn(move || {
            let (mut seen, mut buffer) = (Vec::new(), [0; 4096]);
            while let Ok(read @ 1..) = from.read(&mut buffer) {
                seen.extend(&buffer[..read]);
                let _ = to.write_all(&buffer[..read]);
            }
            let _ = to.shutdown(Shutdown::Write);
            String::from_utf8_lossy(&seen).into_owned()
        })
    };
    let connect = |near: TcpStream| {
        let far = TcpStream::connect(first).unwrap();
        [tap(near.try_clone().unwrap(), far.try_clone().unwrap()), tap(far, near)]
    };
    let taps: Vec<_> = relay.incoming().take(2).map(Result::unwrap).flat_map(connect).collect();
    let (leader, follower) = (leader.finish().succeeded(), follower.finish().succeeded());
    let traffic: String = taps.into_iter().map(|tap| tap.join().unwrap()).collect();
    assert!(
        leader.matches() == ["a"]
            && leader.log.contains("has another secret")
            && traffic.contains("--workers")
    );
    assert!([traffic, leader.log, follower.log].iter().all(|text| !text.contains(SECRET)));
}

#[test]
fn off_loopback_a_secret_is_required() {
    // Process 0 dials no one, and is refused before it listens.
    let own = Hosts::reserve(1);
    let hosts = format!("{own},elsewhere.invalid:1");
    folder().run(&format!("run --items items --hosts {hosts}")).failed(2, "needs a shared secret");
}

#[test]
fn an_interrupt_to_any_process_ends_all_cleanly() {
    for interrupted in [0, 1] {
        let folder = folder();
        let cluster = serving(&folder, 2, "");
        cluster[interrupted].signal(Signal::INT);
        for process in cluster {
            process.wait().succeeded();
        }
    }
}

#[test]
fn a_failure_of_process_0_fails_all() {
    let (folder, hosts) = (folder(), Hosts::reserve(2));
    folder.write("queries", "{nonsense");
    let start = |process| {
        folder.spawn(&format!(
            "run --items items --queries queries --strict --hosts {hosts} --process {process}"
        ))
    };
    for process in [0, 1].map(start) {
        process.finish().failed(1, "queries, line 1");
    }
}
