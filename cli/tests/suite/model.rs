//! Runs random streams through the binary, and compares the answers with a simple single-threaded model.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::f64::consts::PI;

use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngSeed};
use serde_json::{Value, json};

use crate::harness::{Folder, ids};
use crate::synthetic::START;

/// The number of distinct terms, which is also the dimension of dense vectors.
const TERMS: u8 = 7;
const HASHED: &str = "--family minhash --tables 3 --probe exact";

/// The most by which a reported score may differ from the true one. Within this distance of the radius, a
/// match may fall on either side.
const ROUNDING: f64 = 2e-4;

/// A sparse vector: weights by term.
type Weights = BTreeMap<u8, i8>;

#[derive(Debug, Clone)]
enum Step {
    Insert { id: u8, weights: Weights, quality: f64 },
    Delete { id: u8 },
    Query(Query),
}

#[derive(Debug, Clone)]
struct Query {
    weights: Weights,
    top: usize,
    min_similarity: Option<f64>,
    max_age: Option<u64>,
    min_quality: Option<f64>,
}

#[derive(Debug, Clone, Copy)]
enum Retention {
    None,
    Window(u64),
    Threshold(usize),
}

/// One random stream, with the settings to run it under.
#[derive(Debug, Clone)]
struct Case {
    /// Each step comes with the seconds since the previous step.
    steps: Vec<(u64, Step)>,
    dense: bool,
    metric: &'static str,
    /// The number of MinHashes, or `None` for exact search.
    hashes: Option<u8>,
    retention: Retention,
    workers: usize,
    partition: &'static str,
}

fn cases() -> impl Strategy<Value = Case> {
    let weights = || btree_map(0..TERMS, select(&[-2i8, 1, 1, 2, 3][..]), 1..4);
    let radii = (
        prop::option::of(select(&[0.0, 0.3, 0.55, 0.8][..])),
        prop::option::of(0..12u64),
        prop::option::of(select(&[0.5, 0.9][..])),
    );
    let step = prop_oneof![
        6 => (0..40u8, weights(), select(&[0.2, 0.5, 1.0][..])).prop_map(|(id, weights, quality)| Step::Insert { id, weights, quality }),
        1 => (0..40u8).prop_map(|id| Step::Delete { id }),
        2 => (weights(), 1..6usize, radii).prop_map(|(weights, top, (min_similarity, max_age, min_quality))| {
            Step::Query(Query { weights, top, min_similarity, max_age, min_quality })
        }),
    ];
    let retention = prop_oneof![
        Just(Retention::None),
        (0..20u64).prop_map(Retention::Window),
        (1..30usize).prop_map(Retention::Threshold)
    ];
    let index = select(&[(true, None), (false, None), (false, Some(1)), (false, Some(2))][..]);
    let metric = select(&["cosine", "angular", "jaccard"][..]);
    (vec((0..3u64, step), 1..400), index, metric, retention, 1..5usize, select(&["sketch", "id"][..]))
        .prop_map(|(steps, (dense, hashes), metric, retention, workers, partition)| {
            let metric = if dense && metric == "jaccard" { "cosine" } else { metric };
            Case { steps, dense, metric, hashes, retention, workers, partition }
        })
}

/// A live item in the model.
struct Stored<'a> {
    /// The item's position among all insertions.
    number: usize,
    time: u64,
    weights: &'a Weights,
    quality: f64,
}

impl Case {
    /// The steps with their times, in the order in which they take effect.
    fn timeline(&self) -> Vec<(u64, &Step)> {
        let mut time = START;
        let timed = self.steps.iter().map(|(gap, step)| {
            time += gap;
            (time, step)
        });
        let mut steps: Vec<_> = timed.collect();
        steps.sort_by_key(|&(time, step)| (time, matches!(step, Step::Query(_))));
        steps
    }

    fn record(&self, weights: &Weights) -> Value {
        if self.dense {
            return json!({"vector": (0..TERMS).map(|term| weights.get(&term).unwrap_or(&0)).collect::<Vec<_>>()});
        }
        json!({"sparse": weights})
    }

    fn index_flags(&self) -> String {
        let search = self.hashes.map_or("--exact".into(), |hashes| format!("{HASHED} --hashes {hashes}"));
        format!("{search} --metric {} --ignore-quality", self.metric)
    }

    /// The true score of a pair, or `None` if the pair cannot match because it shares no term.
    fn similarity(&self, a: &Weights, b: &Weights) -> Option<f64> {
        let dot = |a: &Weights, b: &Weights| {
            a.iter().filter_map(|(term, x)| Some(f64::from(x * b.get(term)?))).sum::<f64>()
        };
        let shared = a.keys().filter(|term| b.contains_key(term)).count() as f64;
        let cosine = dot(a, b) / (dot(a, a) * dot(b, b)).sqrt();
        match self.metric {
            "angular" => Some(1.0 - cosine.clamp(-1.0, 1.0).acos() / PI),
            "jaccard" => (shared > 0.0).then(|| shared / ((a.len() + b.len()) as f64 - shared)),
            _ => (shared > 0.0 || self.dense).then_some(cosine),
        }
    }

    /// For each query, the insertions that share a bucket with it. The model does not know the hash
    /// functions, so it learns this from a run without times, retention, replacement, radius or top-m limit.
    fn collisions(&self) -> Vec<HashSet<usize>> {
        let (mut items, mut queries) = (Vec::new(), Vec::new());
        for (_, step) in self.timeline() {
            match step {
                Step::Insert { weights, .. } => items.push(self.record(weights)),
                Step::Query(query) => queries.push(self.record(&query.weights)),
                Step::Delete { .. } => {}
            }
        }
        if self.hashes.is_none() {
            return vec![(0..items.len()).collect(); queries.len()];
        }
        let answers = Folder::with(&items, &queries)
            .search(&format!("{} --top all --workers 1", self.index_flags()))
            .answers();
        answers
            .iter()
            .map(|answer| ids(answer).iter().map(|id| id.parse::<usize>().unwrap() - 1).collect())
            .collect()
    }

    /// Runs the binary, and returns its answers and its count of live items. Each query is asked twice: for
    /// all its matches, and for its top m.
    fn run(&self) -> (Vec<Value>, u64) {
        let (mut items, mut queries) = (Vec::new(), Vec::new());
        for (time, step) in self.timeline() {
            let with = |mut record: Value, more: Value| {
                record.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
                record["time"] = time.into();
                record
            };
            match step {
                Step::Insert { id, weights, quality } => {
                    items.push(with(self.record(weights), json!({"id": id, "quality": quality})))
                }
                Step::Delete { id } => items.push(with(json!({"id": id}), json!({"delete": true}))),
                Step::Query(Query { weights, top, min_similarity, max_age, min_quality }) => {
                    let max_age = max_age.map(|seconds| format!("{seconds}s"));
                    queries.extend([json!("all"), json!(top)].map(|top| {
                        let limits = json!({"top": top, "min_similarity": min_similarity, "max_age": max_age, "min_quality": min_quality});
                        with(self.record(weights), limits)
                    }));
                }
            }
        }
        let retention = match self.retention {
            Retention::None => "none".into(),
            Retention::Window(seconds) => format!("window:{seconds}s"),
            Retention::Threshold(capacity) => format!("threshold:{capacity}"),
        };
        let flags = format!(
            "{} --retention {retention} --workers {} --partition {}",
            self.index_flags(),
            self.workers,
            self.partition
        );
        let run = Folder::with(&items, &queries).search(&flags);
        (run.answers(), run.count("live_items"))
    }

    /// Replays the steps in the model, and checks every answer of the binary against it.
    fn check(&self) {
        let (answers, live_items) = self.run();
        let (mut answers, mut collisions) = (answers.chunks(2), self.collisions().into_iter());
        let (mut live, mut inserted) = (BTreeMap::<String, Stored<'_>>::new(), 0);
        for (now, step) in self.timeline() {
            match step {
                &Step::Insert { id, ref weights, quality } => {
                    live.insert(id.to_string(), Stored { number: inserted, time: now, weights, quality });
                    inserted += 1;
                }
                Step::Delete { id } => _ = live.remove(&id.to_string()),
                Step::Query(_) => {}
            }
            live.retain(|_, item| match self.retention {
                Retention::None => true,
                Retention::Window(seconds) => now - item.time <= seconds,
                Retention::Threshold(capacity) => inserted - item.number <= capacity,
            });
            if let Step::Query(query) = step {
                let colliding = collisions.next().unwrap();
                let eligible = live.iter().filter(|(_, item)| {
                    colliding.contains(&item.number)
                        && query.max_age.is_none_or(|radius| now - item.time <= radius)
                        && query.min_quality.is_none_or(|radius| item.quality >= radius)
                });
                let scores = eligible.filter_map(|(id, item)| {
                    Some((id.as_str(), self.similarity(&query.weights, item.weights)?))
                });
                check_answers(query, &scores.collect(), answers.next().unwrap());
            }
        }
        assert!(answers.next().is_none());
        assert_eq!(live_items, live.len() as u64);
    }
}

/// Checks the two `answers` to one query against the true `scores` of the items that it may find.
fn check_answers(query: &Query, scores: &BTreeMap<&str, f64>, answers: &[Value]) {
    let [all, cut] = [0, 1].map(|which| answers[which]["matches"].as_array().unwrap());
    let radius = query.min_similarity.unwrap_or(-2.0);
    let found: BTreeSet<_> = ids(&answers[0]).into_iter().collect();
    assert_eq!(found.len(), all.len(), "an item is repeated in {all:?}");
    for (id, &score) in scores {
        assert!(found.contains(id) || score < radius + ROUNDING, "{id} at {score} is missing from {all:?}");
    }
    for found in all {
        let (score, truth) = (found["score"].as_f64().unwrap(), scores.get(found["id"].as_str().unwrap()));
        assert!(
            score >= radius && truth.is_some_and(|truth| (score - truth).abs() < ROUNDING),
            "{found}, but {truth:?}"
        );
    }
    let sort_key = |found: &Value| {
        let text = |key: &str| found[key].as_str().unwrap().to_owned();
        (found["score"].as_f64(), text("time"), std::cmp::Reverse(text("id")))
    };
    assert!(all.is_sorted_by(|a, b| sort_key(a) > sort_key(b)), "{all:?}");
    assert_eq!(cut[..], all[..query.top.min(all.len())]);
}

proptest! {
    #![proptest_config(Config { cases: 150, rng_seed: RngSeed::Fixed(1), failure_persistence: None, max_shrink_iters: 300, ..Config::default() })]

    #[test]
    fn the_pipeline_agrees_with_a_plain_model(case in cases()) {
        case.check();
    }

    /// An item with a single term lands in that term's bucket in every table, so the model needs one list per
    /// term.
    #[test]
    fn a_bucket_keeps_its_newest_live_items(steps in vec((0..30u8, 0..5u8), 1..200), capacity in 1..5usize, workers in 1..4usize) {
        const DELETE: u8 = 4;
        let mut buckets = vec![Vec::new(); DELETE.into()];
        for &(id, term) in &steps {
            buckets.iter_mut().for_each(|bucket| bucket.retain(|&held| held != id));
            if let Some(bucket) = buckets.get_mut(usize::from(term)) {
                bucket.insert(0, id);
                bucket.truncate(capacity);
            }
        }
        let items: Vec<_> = (0..).zip(&steps).map(|(time, (id, term))| json!({"id": id, "time": time, "set": [term], "delete": *term == DELETE})).collect();
        let queries: Vec<_> = (0..DELETE).map(|term| json!({"set": [term]})).collect();
        let found = Folder::with(&items, &queries).search(&format!("--retention bucket:{capacity} --workers {workers}")).matches();
        let expected = buckets.iter().map(|bucket| bucket.iter().map(u8::to_string).collect::<Vec<_>>().join(" "));
        prop_assert_eq!(found, expected.collect::<Vec<_>>());
    }
}
