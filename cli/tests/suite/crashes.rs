//! Compares runs that are killed at random moments with runs that are not. `STREAMLSH_TEST_KILLS` sets the
//! number of kills for each set-up.

use std::time::Duration;

use rand::Rng;
use rand::seq::IndexedRandom;
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::follow::shop;
use crate::harness::{Folder, Process, lines, until};
use crate::synthetic::{Shape, flood, interests, rng, stream};

pub fn kills() -> u32 {
    std::env::var("STREAMLSH_TEST_KILLS").map_or(4, |kills| kills.parse().unwrap())
}

/// Kills and restarts a job, each time with a random number of processes and workers, until it ends by
/// itself.
pub struct CrashLoop<'a> {
    pub folder: &'a Folder,
    pub max_processes: usize,
    /// Takes the broker down and up again. It is called before some of the kills.
    pub outage: Option<&'a dyn Fn()>,
}

impl CrashLoop<'_> {
    /// Runs the job from an empty state, and subtracts each kill from `kills`. Returns the largest number of
    /// items that any restart resumed from.
    pub fn run(&self, arguments: &str, kills: &mut u32, rng: &mut impl Rng) -> u64 {
        let mut resumed = 0;
        let _ = std::fs::remove_dir_all(self.folder.path("state"));
        for attempt in 0.. {
            let (processes, workers) = (rng.random_range(1..=self.max_processes), rng.random_range(2..=4));
            let workers = if arguments.contains("--replicas") { workers } else { workers - 1 };
            let flags = format!("--state state --checkpoint-every 1ms --workers {workers}");
            let before = self.newest_checkpoint();
            let mut cluster = self.folder.spawn_cluster(processes, &format!("{arguments} {flags}"));
            if *kills > 0 {
                // Some kills come during start-up, and the others after the job has written a new checkpoint.
                if attempt == 0 || rng.random_bool(0.7) {
                    self.await_progress(before, &mut cluster[0]);
                    if let Some(outage) = self.outage {
                        outage();
                        // Half of these kills come while the job reconnects, and half once it is moving
                        // again.
                        if rng.random_bool(0.5) {
                            self.await_progress(self.newest_checkpoint(), &mut cluster[0]);
                        }
                    }
                }
                // This sleep is the stimulus: it picks a random moment for the kill.
                std::thread::sleep(Duration::from_micros(rng.random_range(0..50_000)));
            }
            let log = cluster[0].log();
            let count = |line: &str| line.split(", after ").nth(1)?.split(' ').next()?.parse().ok();
            resumed = log.lines().find_map(count).unwrap_or(0).max(resumed);
            if *kills == 0 || cluster[0].has_ended() {
                let ends: Vec<_> = cluster.into_iter().map(|process| process.finish().succeeded()).collect();
                return ends[0].count("resumed_items").max(resumed);
            }
            *kills -= 1;
            cluster.choose(rng).unwrap().signal(Signal::KILL);
            // This sleep is the stimulus too: the survivors get a random time to notice the loss before they
            // are killed.
            std::thread::sleep(Duration::from_millis(rng.random_range(0..20)));
        }
        unreachable!("the kills run out")
    }

    fn newest_checkpoint(&self) -> Option<u64> {
        self.folder.checkpoints("state").pop()
    }

    /// Waits until the job has written a checkpoint after the one numbered `before`, or has ended.
    fn await_progress(&self, before: Option<u64>, leader: &mut Process) {
        until(|| self.newest_checkpoint() != before || leader.has_ended(), || "a checkpoint".into());
    }
}

/// Items out of order, with deletes, floods and junk; interests; and queries of every kind.
pub fn unruly(shape: Shape) -> (Vec<Value>, Vec<Value>, Vec<Value>) {
    let ((mut items, mut queries), mut rng) = (stream(shape, 6000, 500), rng(5));
    let (originals, interests) = (items[..5].to_vec(), interests(&items));
    flood(&mut items[3000..], &originals);
    for number in 10..items.len() {
        match rng.random_range(0..100) {
            0..3 => items[number] = json!({"id": number - 9, "time": items[number]["time"], "delete": true}),
            3 => items[number] = json!("junk"),
            4..9 => items.swap(number, number - 8),
            9..14 => items[number]["id"] = Value::Null,
            _ => {}
        }
    }
    for (number, query) in queries.iter_mut().enumerate() {
        let standing = format!("standing {}", number % 7);
        match number % 20 {
            0 => (query["id"], query["standing"]) = (standing.into(), true.into()),
            1 => {
                *query = json!({"id": standing, "time": query["time"], "like": number * 12, "standing": true})
            }
            2 => *query = json!({"time": query["time"], "like": number * 11}),
            3 if number % 3 == 0 => *query = json!({"id": standing, "time": query["time"], "delete": true}),
            4 => query["time"] = Value::Null,
            5 => *query = json!({"id": "of another kind", "time": query["time"], "vector": [1]}),
            _ => {}
        }
    }
    (items, interests, queries)
}

fn assert_kills_change_nothing(folder: &Folder, max_processes: usize, arguments: &str) {
    let arguments = format!("{arguments} --output answers --rejects rejects");
    folder.run(&format!("{arguments} --workers 2")).succeeded();
    let sinks: Vec<_> =
        ["answers", "rejects", "groups"].into_iter().filter(|sink| arguments.contains(sink)).collect();
    let expected: Vec<_> = sinks.iter().map(|sink| folder.read(sink)).collect();
    let (mut kills, mut resumed) = (kills(), 0);
    assert!(expected[0].lines().count() > 400, "{arguments}");
    let mut rng = rng(arguments.len() as u64);
    for _ in 0..20 * kills {
        resumed += CrashLoop { folder, max_processes, outage: None }.run(&arguments, &mut kills, &mut rng);
        for (sink, expected) in sinks.iter().zip(&expected) {
            let found = folder.read(sink);
            let difference = found.lines().zip(expected.lines()).find(|(found, expected)| found != expected);
            assert!(found == *expected, "{arguments}: {sink} differs at {difference:#?}");
        }
        if kills == 0 {
            break;
        }
    }
    assert!(kills == 0 && resumed > 0, "{arguments}: {kills} kills left, and {resumed} items resumed");
}

fn search(max_processes: usize, setups: &[(Shape, &str)]) {
    for &(shape, flags) in setups {
        let (items, interests, queries) = unruly(shape);
        let folder = Folder::with(&items, &queries);
        folder.write("interests", lines(&interests));
        assert_kills_change_nothing(
            &folder,
            max_processes,
            &format!("run --items items --queries queries --top 3 {flags}"),
        );
    }
}

#[test]
fn kills_change_no_answer_under_any_retention() {
    search(
        1,
        &[
            (Shape::Text, "--retention smooth:0.9 --interests interests --interest-horizon 3h --lateness 5m"),
            (Shape::Text, "--partition sketch --retention threshold:700 --interests interests"),
            (Shape::Set, "--retention window:6h --min-similarity 0.6 --sort"),
            (
                Shape::Dense,
                "--retention smooth:0.8 --tick 200items --interests interests --min-popularity 0.01",
            ),
            (
                Shape::Dense,
                "--hashes 5 --tables 3 --spread distance:2 --retention bucket:9 --interests interests",
            ),
        ],
    );
}

#[test]
fn kills_change_no_answer_in_a_cluster() {
    search(
        2,
        &[
            (Shape::Text, "--hashes 1 --retention half-life:5h --interests interests --lateness 2m"),
            (Shape::Signed, "--hashes 6 --tables 20 --cache-near --retention threshold:900"),
            (Shape::Set, "--exact --replicas 2"),
        ],
    );
}

#[test]
fn kills_change_no_selection_by_sample() {
    let (items, queries) = stream(Shape::Dense, 8000, 500);
    let flags = "--probe p-top:6 --estimator sample --sample-size 300 --retention threshold:2000";
    assert_kills_change_nothing(
        &Folder::with(&items, &queries),
        2,
        &format!("run --items items --queries queries {flags}"),
    );
}

#[test]
fn kills_change_no_verdict_of_dedup() {
    let folder = Folder::with(&unruly(Shape::Text).0, &[]);
    for flags in ["--retention threshold:500 --refresh --emit unique", "--retention window:9h --top 3"] {
        assert_kills_change_nothing(&folder, 2, &format!("dedup --items items --min-similarity 0.5 {flags}"));
    }
}

#[test]
fn kills_change_no_group() {
    for (shape, job) in [
        (Shape::Text, "group --groups groups --retention window:6h --emit first --repeat-after 1h"),
        (Shape::Dense, "group --groups groups --retention half-life:3h"),
        (Shape::Set, "dedup --clusters --min-similarity 0.5 --retention bucket:4 --hashes 2 --tables 4"),
    ] {
        assert_kills_change_nothing(&Folder::with(&unruly(shape).0, &[]), 2, &format!("{job} --items items"));
    }
}

#[test]
fn kills_change_no_verdict_on_shards_that_their_reader_merges() {
    let (folder, (items, _)) = (Folder::new(), stream(Shape::Set, 6000, 0));
    for shard in 0..200 {
        let mut records: Vec<_> = items.iter().skip(shard).step_by(200).cloned().collect();
        records.insert(shard % 30, json!("junk"));
        folder.write(&format!("in/{shard:03}"), lines(&records));
    }
    assert_kills_change_nothing(&folder, 1, "dedup --items in --min-similarity 0.5 --memory 200MiB");
}

#[test]
fn kills_change_no_window_of_follow() {
    let ((mut objects, events), folder) = (shop(), Folder::new());
    objects[7] = json!("junk");
    let untimed = |event: &Value| json!({"key": event["key"], "token": event["token"]});
    folder.write("objects", lines(&objects));
    folder.write("events", lines(&events.iter().cycle().take(30_000).map(untimed).collect::<Vec<_>>()));
    let arguments = "follow --objects objects --events events --top 2 --emit changes --key-idle 900items";
    assert_kills_change_nothing(&folder, 2, arguments);
}
