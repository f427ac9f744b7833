//! `--rejoin`: a killed process is started again, and the others go on without exiting. `STREAMLSH_TEST_KILLS`
//! sets the number of kills for each set-up.

use std::time::Duration;

use rand::Rng;
use rustix::process::Signal;
use serde_json::json;

use crate::client::{Client, item};
use crate::crashes::{kills, unruly};
use crate::harness::{Folder, Process, lines, until};
use crate::ports::Hosts;
use crate::synthetic::{Shape, rng};
use crate::write_log::{Possible, check_versions, write_until_killed};

const SERVE: &str = "serve --listen 127.0.0.1:0 --request-timeout 10m --language none --exact";

/// A cluster of which one process at a time is killed and started again.
pub struct RejoinLoop<'a> {
    folder: &'a Folder,
    hosts: Hosts,
    arguments: String,
    processes: Vec<Process>,
}

impl<'a> RejoinLoop<'a> {
    /// Starts the job from an empty state. Its `arguments` may override the flags that this adds.
    pub fn start(folder: &'a Folder, processes: usize, arguments: &str) -> Self {
        let _ = std::fs::remove_dir_all(folder.path("state"));
        let (command, flags) = arguments.split_once(' ').unwrap();
        let arguments =
            format!("{command} --state state --checkpoint-every 1ms --rejoin 10m --workers 1 {flags}");
        let mut cluster = Self { folder, hosts: Hosts::reserve(processes), arguments, processes: Vec::new() };
        cluster.processes = (0..processes).map(|number| cluster.spawn(number)).collect();
        cluster
    }

    fn spawn(&self, number: usize) -> Process {
        self.folder.spawn(&format!("{} --hosts {} --process {number}", self.arguments, self.hosts))
    }

    fn kill(&mut self, number: usize) {
        self.processes[number].child.kill().unwrap();
        self.processes[number].child.wait().unwrap();
    }

    fn restart(&mut self, number: usize) {
        self.processes[number] = self.spawn(number);
    }

    /// Kills random processes until the job ends, and subtracts each kill from `kills`.
    pub fn run(mut self, kills: &mut u32, rng: &mut impl Rng) {
        let newest_checkpoint = || self.folder.checkpoints("state").pop();
        while *kills > 0 && !self.processes.iter_mut().any(Process::has_ended) {
            // Some kills come while the others are joining or resuming, and most once they are moving again.
            if rng.random_bool(0.7) {
                let before = newest_checkpoint();
                let has_moved =
                    || newest_checkpoint() != before || self.processes.iter_mut().any(Process::has_ended);
                until(has_moved, || "a checkpoint".into());
            }
            // This sleep is the stimulus: it picks a random moment for the kill.
            std::thread::sleep(Duration::from_micros(rng.random_range(0..30_000)));
            let victim = rng.random_range(0..self.processes.len());
            if !self.processes[victim].has_ended() {
                self.kill(victim);
                self.restart(victim);
                *kills -= 1;
            }
        }
        // No process exits before all output is written. One that was killed just then has no one to rejoin.
        let logs = |processes: &[Process]| processes.iter().map(Process::log).collect::<Vec<_>>().join("\n");
        let before = logs(&self.processes);
        until(|| self.processes.iter_mut().any(Process::has_ended), || format!("the end:\n{before}"));
        for mut process in self.processes {
            if process.has_ended() {
                process.wait().succeeded();
            }
        }
    }
}

#[test]
fn kills_of_single_processes_change_no_output() {
    let (items, interests, queries) = unruly(Shape::Text);
    let folder = Folder::with(&items, &queries);
    folder.write("interests", lines(&interests));
    for job in ["run --queries queries --interests interests --top 3", "dedup --min-similarity 0.5"] {
        let job = format!("{job} --items items --retention half-life:5h --output answers --rejects rejects");
        let output = || ["answers", "rejects"].map(|sink| folder.read(sink));
        folder.run(&job).succeeded();
        let (expected, mut kills, mut rng) = (output(), kills(), rng(3));
        while kills > 0 {
            RejoinLoop::start(&folder, 3, &job).run(&mut kills, &mut rng);
            assert!(output() == expected, "{job}, with {kills} kills left");
        }
    }
}

#[test]
fn servers_keep_their_ports_and_every_acknowledged_write() {
    let (folder, mut rng, mut acknowledged) = (Folder::new(), rng(7), 0);
    let mut cluster = RejoinLoop::start(&folder, 3, &format!("{SERVE} --checkpoint-every 30ms"));
    let mut clients: Vec<_> = cluster.processes.iter().map(Client::of).collect();
    let mut users: [Possible; 3] = Default::default();
    for round in 0..kills() as usize {
        clients.iter().for_each(Client::await_ready);
        let (seed, victim) = (rng.random::<u32>(), if round < 3 { round } else { rng.random_range(0..3) });
        let before = clients[0].metric("items_total");
        acknowledged += std::thread::scope(|scope| {
            let writers = (0..).zip(&mut users).zip(&clients).map(|((user, possible), client)| {
                scope.spawn(move || write_until_killed(client, possible, user, u64::from(seed) + user))
            });
            let writers: Vec<_> = writers.collect();
            let has_written = || clients[0].metric("items_total") > before.map(|items| items + 500.0);
            until(has_written, || "some writes".into());
            // This sleep is the stimulus: it picks a random moment for the kill.
            std::thread::sleep(Duration::from_millis(rng.random_range(0..100)));
            cluster.kill(victim);
            writers.into_iter().map(|writer| writer.join().unwrap()).sum::<u64>()
        });
        let survivor = &clients[(victim + 1) % 3];
        survivor.await_metric("rejoining", 1.0);
        survivor.send("POST /search", json!({"text": "all"})).fails(503, "rejoin");
        assert_eq!(
            [survivor.send("GET /readyz", "").status, survivor.send("GET /healthz", "").status],
            [503, 200]
        );

        cluster.restart(victim);
        clients[victim] = Client::of(&cluster.processes[victim]);
        clients.iter().for_each(Client::await_ready);
        check_versions(&clients[(victim + 1) % 3], &mut users);
    }
    assert!(acknowledged > u64::from(kills()));
    cluster.processes[1].signal(Signal::TERM);
    cluster.processes.into_iter().for_each(|process| _ = process.wait().succeeded());
}

#[test]
fn a_process_that_stays_away_or_comes_back_changed_is_named() {
    let folder = Folder::new();
    let mut cluster = RejoinLoop::start(&folder, 3, &format!("{SERVE} --rejoin 5s"));
    Client::of(&cluster.processes[0]).post("/items", item("oil"));
    cluster.kill(2);
    cluster.arguments += " --seed 9";
    cluster.spawn(2).wait().failed(2, "--seed differs");
    cluster.processes.pop();
    for survivor in cluster.processes {
        survivor.wait().failed(1, "process 2 (127.0.0.1:").failed(1, "did not rejoin within 5s");
    }
}

#[test]
fn the_others_outlast_a_process_0_that_comes_back_changed() {
    let folder = Folder::new();
    folder.write("words", "oil");
    let mut cluster = RejoinLoop::start(&folder, 3, &format!("{SERVE} --checkpoint-every 30ms"));
    Client::of(&cluster.processes[1]).post("/items", item("oil"));
    let checkpointed = || !folder.checkpoints("state").is_empty();
    until(checkpointed, || "a checkpoint".into());
    cluster.kill(0);
    let arguments = cluster.arguments.clone();
    // The handshake finds the first difference, and only the state shows the second.
    for (flag, error) in [("--seed 9", "--seed differs"), ("--stop-words words", "--stop-words")] {
        cluster.arguments = format!("{arguments} {flag}");
        cluster.spawn(0).wait().failed(2, error);
    }
    cluster.arguments = arguments;
    cluster.restart(0);
    let survivor = Client::of(&cluster.processes[2]);
    survivor.await_ready();
    assert_eq!(survivor.find("oil"), "oil");
}

#[test]
fn an_interrupt_ends_the_wait() {
    let folder = Folder::new();
    let mut cluster = RejoinLoop::start(&folder, 2, SERVE);
    Client::of(&cluster.processes[0]).await_ready();
    cluster.kill(1);
    let leader = cluster.processes.remove(0);
    leader.await_log("for all processes to rejoin");
    leader.signal(Signal::TERM);
    leader.wait().failed(1, "stopped while waiting for process 1");
}

#[test]
fn it_needs_a_state_and_sources_that_can_be_read_again() {
    let (folder, hosts) = (Folder::new(), Hosts::reserve(2));
    let job = format!("dedup --items - --rejoin 1m --hosts {hosts}");
    folder.run(&job).failed(2, "--rejoin needs --state");
    folder.run(&format!("{job} --state state")).failed(2, "it is a pipe");
    folder.write("items", "oil");
    let to_standard_output = format!("dedup --items items --rejoin 1m --hosts {hosts} --state state");
    folder.run(&to_standard_output).failed(2, "would write some records to - twice");
}
