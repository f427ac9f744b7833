//! The library's pipelines and operators give the answers of the binary.

use std::io::{self, Write};
use std::sync::{Arc, Mutex};
use std::time::{Duration, UNIX_EPOCH};

use serde_json::{Value, json};
use streamlsh_pipelines::operators::timely::dataflow::InputHandleVec;
use streamlsh_pipelines::operators::timely::dataflow::operators::Inspect;
use streamlsh_pipelines::operators::{Answer, Content, Delete, Index, Item, Query, Record, Refusal, timely};
use streamlsh_pipelines::{Control, Endpoint, IndexOptions, Job, Limits, Top, follow, run};

use crate::harness::{Folder, lines};
use crate::synthetic::{Shape, stream};

pub fn content(record: &Value) -> Content {
    let number = |value: &Value| value.as_f64().unwrap() as f32;
    match [&record["text"], &record["vector"], &record["set"], &record["sparse"]] {
        [Value::String(text), ..] => Content::text(text),
        [_, Value::Array(vector), ..] => Content::vector(vector.iter().map(number).collect::<Vec<_>>()),
        [.., Value::Array(set), _] => Content::set(set.iter().flat_map(Value::as_str)),
        [.., sparse] => {
            Content::sparse(sparse.as_object().unwrap().iter().map(|(term, weight)| (term, number(weight))))
        }
    }
}

/// Both kinds, in the order of time.
fn records(items: &[Value], queries: &[Value]) -> Vec<Record> {
    let mut all: Vec<_> = items.iter().chain(queries).collect();
    all.sort_by_key(|record| record["time"].as_u64());
    let convert = |record: &Value| {
        let time = UNIX_EPOCH + Duration::from_secs(record["time"].as_u64().unwrap());
        match (record["id"].as_str(), record["quality"].as_f64()) {
            (None, Some(quality)) => {
                Item::new(record["id"].to_string(), content(record)).at(time).quality(quality as f32).into()
            }
            (id, _) => Query::new(id.unwrap(), content(record)).at(time).into(),
        }
    };
    all.into_iter().map(convert).collect()
}

/// The workers take turns to give an epoch.
fn search(index: &Index, records: Vec<Record>, workers: usize, epoch: usize) -> Vec<Result<Answer, Refusal>> {
    let (index, results) = (index.clone(), Arc::new(Mutex::new(Vec::new())));
    let shared = Arc::clone(&results);
    let work = move |worker: &mut timely::worker::Worker| {
        let (mut input, results) = (InputHandleVec::new(), Arc::clone(&shared));
        worker.dataflow(|scope| {
            index
                .search(input.to_stream(scope))
                .inspect(move |result| results.lock().unwrap().push(result.clone()));
        });
        for (number, records) in records.chunks(epoch).enumerate().skip(worker.index()).step_by(workers) {
            input.advance_to(number as u64);
            input.send_batch(&mut records.to_vec());
        }
    };
    drop(timely::execute(timely::Config::process(workers), work).unwrap());
    std::mem::take(&mut results.lock().unwrap())
}

pub fn assert_same(found: Vec<Result<Answer, Refusal>>, expected: &[Value], key: &str) {
    assert_eq!(found.len(), expected.len());
    assert!(expected.iter().any(|answer| answer["matches"] != json!([])));
    for (answer, expected) in found.into_iter().map(Result::unwrap).zip(expected) {
        let own: Vec<_> = answer.matches.iter().map(|found| json!([found.id, found.score])).collect();
        let theirs =
            expected["matches"].as_array().unwrap().iter().map(|found| json!([found["id"], found["score"]]));
        assert_eq!((json!(answer.id), own), (expected[key].clone(), theirs.collect()));
    }
}

#[test]
fn the_operators_answer_as_run_does_on_any_workers_and_epochs() {
    for (shape, retention, probe) in [
        (Shape::Text, "smooth:0.9", "auto"),
        (Shape::Dense, "window:5h", "auto"),
        (Shape::Set, "threshold:700", "exact"),
        (Shape::Signed, "bucket:9", "near"),
    ] {
        let (items, queries) = stream(shape, 3000, 60);
        let expected =
            Folder::with(&items, &queries).search(&format!("--retention {retention} --probe {probe}"));
        let mut options = IndexOptions::default();
        (options.retention, options.probe) = (retention.parse().unwrap(), probe.parse().unwrap());
        let index = Index::builder().options(options).fit(items.iter().map(content)).unwrap();
        for (workers, epoch) in [(1, 5000), (3, 70)] {
            assert_same(
                search(&index, records(&items, &queries), workers, epoch),
                &expected.answers(),
                "query",
            );
        }
    }
}

#[test]
fn the_operators_judge_as_dedup_does() {
    let (items, _) = stream(Shape::Set, 3000, 0);
    let expected = Folder::with(&items, &[]).run("dedup --items items --top 10").succeeded();
    let index = Index::builder().dedup().fit(items.iter().map(content)).unwrap();
    assert_same(search(&index, records(&items, &[]), 2, 100), &expected.answers(), "id");
}

#[test]
fn the_operators_refuse_a_bad_record_alone_and_in_its_turn() {
    let (oil, long_ago) = (|| Content::text("oil"), UNIX_EPOCH - Duration::from_millis(1500));
    let (mut one, mut hurried) = (Limits::default(), Limits::default());
    (one.top, hurried.deadline) = (Top::ONE, Some(Duration::from_secs(1).into()));
    let records = vec![
        Item::new("a", oil()).at(long_ago).meta(r#"{"lang": "en"}"#).into(),
        Item::new("b", oil()).into(),
        Item::new("c", oil()).into(),
        Item::new("no words", Content::text("?")).into(),
        Item::new("a set", Content::set(["oil"])).into(),
        Item::new("limit of 1000000", Content::set(std::iter::repeat("oil"))).into(),
        Item::new("quality", oil()).quality(f32::NAN).into(),
        Item::new("JSON object", oil()).meta("[]").into(),
        Item::new("years", oil()).at(UNIX_EPOCH + Duration::from_secs(1 << 40)).into(),
        Item::new("future", oil()).at(UNIX_EPOCH + Duration::from_secs(1 << 33)).into(),
        Query::new("deadlines", oil()).limits(hurried).into(),
        Delete::new("b").into(),
        Query::new("all", oil()).into(),
        Query::new("one", oil()).limits(one).into(),
        Query::new("English", oil()).filter(r#"{"lang": "en"}"#).into(),
    ];
    let results = search(&Index::builder().fit([oil()]).unwrap(), records, 2, 1);
    let (refusals, answers) = results.split_at(8);
    for refusal in refusals.iter().map(|result| result.as_ref().unwrap_err()) {
        assert!(refusal.reason.contains(&refusal.id), "{refusal}");
    }
    let matches = |number: usize| &answers[number].as_ref().unwrap().matches;
    let ids = [0, 1, 2].map(|number| matches(number).iter().map(|found| &*found.id).collect::<String>());
    assert_eq!((ids, matches(2)[0].time), (["ac", "a", "a"].map(String::from), Some(long_ago)));
    assert!(
        Index::builder()
            .fit([Content::text("")])
            .unwrap_err()
            .to_string()
            .contains("no usable item: the text has no words")
    );
}

#[test]
fn a_shard_of_the_operators_keeps_the_newest_within_its_bytes() {
    let item = |number: u32| Content::set([format!("own {number}"), "common".into()]);
    let index = Index::builder().bytes_per_worker(1 << 20).fit([item(0)]).unwrap();
    let mut records: Vec<Record> =
        (0..50_000).map(|number| Item::new(number.to_string(), item(number)).into()).collect();
    records.extend([0, 49_999].map(|number| Query::new("", Content::set([format!("own {number}")])).into()));
    let found = search(&index, records, 1, 500).into_iter().map(|answer| answer.unwrap().matches.len());
    assert_eq!(found.collect::<Vec<_>>(), [0, 1]);
}

#[test]
fn a_pipeline_between_pipes_writes_what_the_binary_does() {
    let (items, queries) = stream(Shape::Text, 500, 30);
    let folder = Folder::with(&items, &queries);
    let ((source, mut feed), (answers, sink)) = (io::pipe().unwrap(), io::pipe().unwrap());
    let mut job = Job::default();
    job.items.push(Endpoint::Path(folder.path("items")));
    job.queries.push(Endpoint::pipe("asked", source));
    (job.output, job.read.sort) = (Some(Endpoint::pipe("answers.csv", sink)), true);
    let running = std::thread::spawn(move || run(&job, &Control::default()));
    feed.write_all(lines(&queries).as_bytes()).unwrap();
    drop(feed);
    assert_eq!(io::read_to_string(answers).unwrap(), folder.search("--output-format csv").stdout);
    assert_eq!(running.join().unwrap().unwrap().queries, 30);
}

#[test]
fn a_mistake_in_a_job_is_an_error_and_not_a_hang_or_an_empty_success() {
    let folder = Folder::with(&[json!({"set": [1]})], &[]);
    let (mut job, control) = (Job::default(), Control::default());
    job.items.push(Endpoint::Path(folder.path("items")));
    assert_eq!(run(&job, &control).unwrap().items, 1);
    assert!(run(&job, &control).unwrap_err().to_string().contains("make a new one"));

    let cause = |change: fn(&mut Job)| {
        let mut job = job.clone();
        change(&mut job);
        let pipeline = if job.events.is_empty() { run } else { follow };
        pipeline(&job, &Control::default()).unwrap_err().to_string()
    };
    assert!(cause(|job| job.queries.push(Endpoint::pipe("in", io::pipe().unwrap().1))).contains("wrong end"));
    assert!(
        cause(|job| job.output = Some(Endpoint::pipe("out", io::pipe().unwrap().0))).contains("wrong end")
    );
    assert!(cause(|job| job.dedup.refresh = true).contains("only dedup"));
    assert!(cause(|job| job.follow.window = 3).contains("only follow"));
    let with_limits = |job: &mut Job| {
        (job.events, job.objects, job.read.limits.top) =
            (job.items.clone(), std::mem::take(&mut job.items), Top::ONE);
    };
    assert!(cause(with_limits).contains("FollowOptions"));
    assert!(Top::new(0).is_err() && Top::new(3).unwrap().get() == 3);
}
