//! Queries with deadlines, in a healthy run and beside a process that is paused.

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::{Folder, Process, ids, until};
use crate::synthetic::{Shape, stream};

/// Long enough for a healthy shard on a busy machine. Only the first answers of a pause take this long.
const DEADLINE: &str = "3s";

struct Cluster {
    processes: Vec<Process>,
    queries: Vec<Value>,
    /// The matches of the full answer to each query.
    full: Vec<Value>,
    folder: Folder,
}

impl Cluster {
    /// Three processes that have indexed a file, and take items from a pipe and queries from standard input.
    fn start(flags: &str) -> Self {
        let (items, mut queries) = stream(Shape::Dense, 3000, 40);
        queries.iter_mut().for_each(|record| record["time"] = Value::Null);
        let folder = Folder::with(&items, &[]);
        assert!(std::process::Command::new("mkfifo").arg(folder.path("more")).status().unwrap().success());
        let sources = "--items items --items more --queries - --ignore-quality";
        let processes = folder.spawn_cluster(3, &format!("run {sources} {flags} --workers 1"));
        let mut cluster = Self { processes, queries, full: Vec::new(), folder };
        cluster.full =
            cluster.ask_all(Value::Null).into_iter().map(|answer| answer["matches"].clone()).collect();
        cluster
    }

    fn ask(&mut self, mut query: Value, deadline: &Value) -> Value {
        query["deadline"] = deadline.clone();
        self.processes[0].send(&query);
        self.processes[0].answer()
    }

    fn ask_all(&mut self, deadline: Value) -> Vec<Value> {
        self.queries.clone().into_iter().map(|query| self.ask(query, &deadline)).collect()
    }

    fn pause(&self) {
        self.processes[2].pause();
    }

    /// Resumes the paused process, stops the cluster and returns its report. Checks on the way that answers
    /// are complete again, and that no query is answered twice.
    fn resume_and_finish(mut self) -> Value {
        self.processes[2].signal(Signal::CONT);
        assert_eq!(self.ask(self.queries[0].clone(), &Value::Null)["query"], "q0");
        for (answer, full) in self.ask_all("10m".into()).iter().zip(&self.full) {
            assert!(answer["partial"].is_null() && answer["matches"] == *full, "{answer}");
        }
        self.processes[0].signal(Signal::INT);
        let runs: Vec<_> = self.processes.into_iter().map(|process| process.wait().succeeded()).collect();
        assert_eq!(runs[0].stdout, "");
        runs[0].report.clone()
    }
}

#[test]
fn a_deadline_that_is_met_changes_no_byte() {
    let (items, mut queries) = stream(Shape::Text, 4000, 300);
    queries
        .iter_mut()
        .step_by(7)
        .for_each(|query| *query = json!({"id": query["id"], "time": query["time"], "like": 3}));
    let folder = Folder::with(&items, &queries);
    let [plain, timed] = ["", "--deadline 10m"]
        .map(|flag| folder.search(&format!("--retention window:9h --workers 3 {flag}")));
    assert!(plain.stdout == timed.stdout && timed.count("partial") == 0);
}

#[test]
fn a_deadline_that_cannot_be_met_still_gets_one_answer_each() {
    let (items, queries) = stream(Shape::Text, 2000, 200);
    let folder = Folder::with(&items, &queries);
    let run = folder.search("--deadline 1ns --workers 2");
    let answered: Vec<_> = run.answers().iter().map(|answer| answer["query"].clone()).collect();
    assert_eq!(answered, queries.iter().map(|query| query["id"].clone()).collect::<Vec<_>>());
    assert!(
        run.count("partial") > 100
            && run.answers().iter().all(|answer| answer["partial"] == true || answer["coverage"].is_null())
    );
    let result = folder.evaluate("--deadline 1ns --exact --ignore-quality");
    assert!(
        result["recall"].as_f64().unwrap() < 0.5 && result["evaluated"].as_u64().unwrap() > 190,
        "{result}"
    );
}

#[test]
fn a_bad_deadline_is_refused_alone() {
    let query = |deadline: Value, standing: bool| json!({"id": "q", "set": [1], "deadline": deadline, "standing": standing});
    let queries = [
        query("soon".into(), false),
        query("0ms".into(), false),
        query("1s".into(), true),
        query(Value::Null, true),
    ];
    let answers = Folder::with(&[json!({"set": [1]})], &queries).search("--deadline 10m").answers();
    for (answer, cause) in answers.iter().zip(["not a duration", "no time", "standing"]) {
        assert!(answer["error"].as_str().unwrap().contains(cause), "{answer}");
    }
    assert_eq!(ids(&answers[3]), ["1"]);
}

#[test]
fn queries_are_answered_from_the_shards_that_are_not_paused() {
    for flags in ["--hashes 6 --tables 3 --probe near", "--exact"] {
        let mut cluster = Cluster::start(flags);
        cluster.pause();
        let answers = cluster.ask_all(DEADLINE.into());
        let (mut found, mut coverage) = (0, 0.0);
        for (answer, full) in answers.iter().zip(&cluster.full) {
            assert!(answer["partial"] == true && answer["as_of"].is_null(), "{answer}");
            coverage += answer["coverage"].as_f64().unwrap() / answers.len() as f64;
            found += answer["matches"]
                .as_array()
                .unwrap()
                .iter()
                .filter(|found| full.as_array().unwrap().contains(found))
                .count();
        }
        assert!(
            (0.6..0.73).contains(&coverage) && (220..390).contains(&found),
            "{flags}: {found} at {coverage}"
        );
        assert_eq!(cluster.resume_and_finish()["partial"], answers.len());
    }
}

#[test]
fn replicas_keep_answers_whole_through_a_pause() {
    for flags in ["--hashes 6 --tables 3 --probe near", "--exact", "--hashes 5 --probe r-full-red:12"] {
        let mut cluster = Cluster::start(&format!("{flags} --replicas 2"));
        cluster.pause();
        for (answer, full) in cluster.ask_all(DEADLINE.into()).iter().zip(&cluster.full) {
            assert!(answer["partial"].is_null() && answer["matches"] == *full, "{flags}: {answer}");
        }
        let liked = cluster.ask(json!({"like": 0}), &DEADLINE.into());
        assert!(liked["partial"].is_null() && ids(&liked).len() == 10, "{liked}");
        cluster.resume_and_finish();
    }
}

#[test]
fn a_learnt_miss_rate_steers_queries_away_from_a_paused_process() {
    let mut cluster = Cluster::start("--hashes 5 --probe no-red:8 --replicas 2 --miss-rate auto");
    cluster.pause();
    let answers = cluster.ask_all(DEADLINE.into());
    assert!(answers[20..].iter().all(|answer| answer["partial"].is_null()), "{answers:?}");
    assert!(answers[20..].iter().all(|answer| ids(answer).len() == 10));
}

#[test]
fn an_answer_says_how_old_it_is_while_items_are_held_up() {
    let mut cluster = Cluster::start("--exact --replicas 2");
    cluster.pause();
    let mut item = cluster.queries[0].clone();
    item["id"] = "new".into();
    std::fs::write(cluster.folder.path("more"), format!("{item}\n")).unwrap();
    let is_stale = || {
        let answer = cluster.ask(cluster.queries[1].clone(), &DEADLINE.into());
        answer["partial"] == true
            && answer["coverage"] == 1.0
            && answer["as_of"].as_str().unwrap() < answer["time"].as_str().unwrap()
    };
    until(is_stale, || "a stale answer".into());
    cluster.processes[2].signal(Signal::CONT);
    let answer = cluster.ask(cluster.queries[0].clone(), &"10m".into());
    assert!(answer["partial"].is_null() && ids(&answer)[0] == "new", "{answer}");
}

#[test]
fn a_pause_holds_up_no_flood_of_queries() {
    const FAR_PAST_ALL_BUFFERS: usize = 20_000;
    let mut cluster = Cluster::start("--hashes 8 --tables 2 --probe exact");
    cluster.pause();
    let mut query = cluster.queries[0].clone();
    query["deadline"] = "50ms".into();
    for number in 0..FAR_PAST_ALL_BUFFERS {
        query["id"] = number.into();
        cluster.processes[0].send(&query);
    }
    let answered = |_| cluster.processes[0].answer()["query"].as_str().unwrap().parse().unwrap();
    let mut answered: Vec<usize> = (0..FAR_PAST_ALL_BUFFERS).map(answered).collect();
    answered.sort_unstable();
    assert!(answered.into_iter().eq(0..FAR_PAST_ALL_BUFFERS));
    assert_eq!(cluster.resume_and_finish()["queries"], FAR_PAST_ALL_BUFFERS + 81);
}
