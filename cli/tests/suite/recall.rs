//! The recall target on hard streams, and the run's own estimate of it.

use rand::Rng;
use serde_json::{Value, json};

use crate::harness::{Finished, Folder, ids, lines};
use crate::synthetic::{Shape, dot, normal, rng, stream};

const ITEMS: usize = 6000;
const QUERIES: usize = 600;
const DIMENSION: usize = 24;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Hardship {
    Filter,
    ShortWindow,
    RepeatsFirst,
    Drift,
}

/// Unit vectors near some centres, one a second.
fn vectors(hardship: Hardship, seed: u64) -> Vec<Vec<f64>> {
    let mut rng = rng(seed);
    let centres: Vec<Vec<f64>> =
        (0..80).map(|_| (0..DIMENSION).map(|_| normal(&mut rng)).collect()).collect();
    let mut vectors: Vec<Vec<f64>> = Vec::new();
    for number in 0..ITEMS {
        let has_drifted = hardship == Hardship::Drift && number > ITEMS / 2;
        let centre = &centres[rng.random_range(0..40) + 40 * usize::from(has_drifted)];
        let shift = if has_drifted { 1.5 } else { 0.0 };
        let vector: Vec<_> = centre.iter().map(|value| value + shift + normal(&mut rng)).collect();
        let length = dot(&vector, &vector).sqrt();
        vectors.push(match hardship {
            Hardship::RepeatsFirst if (300..4200).contains(&number) => vectors[number % 300].clone(),
            _ => vector.iter().map(|value| value / length).collect(),
        });
    }
    vectors
}

/// The mean share of each `ideal` answer that the run has given.
fn recall(run: &Finished, ideal: &[Vec<String>]) -> f64 {
    let share = |(answer, ideal): (&Value, &Vec<String>)| {
        ideal.iter().filter(|id| ids(answer).contains(&id.as_str())).count() as f64 / ideal.len() as f64
    };
    let answers = run.answers();
    let shares: Vec<_> =
        answers.iter().zip(ideal).filter(|(_, ideal)| !ideal.is_empty()).map(share).collect();
    assert!(shares.len() > ideal.len() / 2);
    shares.iter().sum::<f64>() / shares.len() as f64
}

#[test]
fn vectors_keep_their_recall_under_filters_windows_repeats_and_drift_and_the_estimate_knows_it() {
    let mut covered = 0;
    let hardships = [Hardship::Filter, Hardship::ShortWindow, Hardship::RepeatsFirst, Hardship::Drift];
    for (seed, hardship) in (1..).zip(hardships) {
        let vectors = vectors(hardship, seed);
        let is_query = |number: usize| number >= ITEMS - 2 * QUERIES && number % 2 == 1;
        let record = |number: usize| match is_query(number) {
            true if hardship == Hardship::Filter => {
                json!({"time": number, "vector": vectors[number], "where": {"part": 0}})
            }
            true => json!({"time": number, "vector": vectors[number]}),
            false => {
                json!({"id": number, "time": number, "vector": vectors[number], "meta": {"part": number % 100}})
            }
        };
        let (asked, indexed): (Vec<_>, Vec<_>) = (0..ITEMS).partition(|&number| is_query(number));
        let [items, queries] =
            [&indexed, &asked].map(|numbers| numbers.iter().map(|&n| record(n)).collect::<Vec<_>>());
        let best_ten = |&query: &usize| {
            let is_candidate = |&&item: &&usize| match hardship {
                Hardship::Filter => item < query && item.is_multiple_of(100),
                Hardship::ShortWindow => item < query && query - item <= 150,
                _ => item < query,
            };
            let scored = |&item: &usize| (dot(&vectors[item], &vectors[query]), item);
            let mut all: Vec<_> = indexed.iter().filter(is_candidate).map(scored).collect();
            all.sort_by(|a, b| b.0.total_cmp(&a.0).then(b.1.cmp(&a.1)));
            all.iter().take(10).map(|(_, item)| item.to_string()).collect()
        };
        let (folder, ideal) =
            (Folder::with(&items, &queries), asked.iter().map(best_ten).collect::<Vec<_>>());
        let retention = if hardship == Hardship::ShortWindow { "window:150s" } else { "none" };
        for target in [0.8, 0.95, 0.99] {
            let run = folder.search(&format!("--recall {target} --retention {retention} --seed {seed}"));
            let recall = recall(&run, &ideal);
            assert!(recall >= target - 0.02, "{hardship:?}: {recall} for {target}");
            // A loaded machine affords fewer audits, and then gives a wider interval or none.
            let [low, high] =
                [0, 1].map(|end| run.report["recall_interval"][end].as_f64().unwrap_or(end as f64));
            covered += usize::from((low - 0.005..=high + 0.005).contains(&recall));
        }
    }
    assert!(covered >= 10, "{covered} of 12");
}

#[test]
fn text_is_searched_exactly_whatever_the_stream_starts_with() {
    let (items, mut queries) = stream(Shape::Text, 6000, 300);
    let notice = |number| json!({"text": format!("w1 w2 w3 w4 w5 w6 w7 w8 code{number}")});
    let items: Vec<_> = (0..4000).map(notice).chain(items).collect();
    queries.iter_mut().step_by(2).for_each(|query| query["max_age"] = "2h".into());
    let folder = Folder::with(&items, &queries);
    let run = folder.search("--recall 0.8");
    // Tables for a radius of 0.99 are no use to these queries, which therefore score every item.
    let asked: Vec<_> = queries.iter().map(|query| with(query, "min_similarity", 0.into())).collect();
    folder.write("queries", lines(&asked));
    let scanned = folder.search("--family minhash --min-similarity 0.99 --exact-until 0");
    assert_eq!(run.matches(), scanned.matches());
    assert!(scanned.count("comparisons") > 300 * 4000 && scanned.log.contains("score every item"));
    assert_eq!(run.report["recall_interval"], json!([1.0, 1.0]));
}

fn with(record: &Value, key: &str, value: Value) -> Value {
    let mut record = record.clone();
    record[key] = value;
    record
}

#[test]
fn a_standing_query_that_is_beyond_the_tables_leaves_the_others_as_they_were() {
    let (items, queries) = stream(Shape::Set, 1500, 10);
    let narrow: Vec<_> = queries.iter().map(|query| with(query, "standing", true.into())).collect();
    let wide = json!({"id": "wide", "time": items[0]["time"], "set": ["w1", "w9"], "min_similarity": 0.1, "standing": true});
    let folder = Folder::with(&items, &narrow);
    let flags =
        "--family minhash --min-similarity 0.3 --recall 0.5 --exact-until 0 --ignore-quality --workers 3";
    let alone = folder.search(flags).answers();
    folder.write("queries", lines(&[std::slice::from_ref(&wide), &narrow].concat()));
    let (of_wide, others): (Vec<_>, Vec<_>) =
        folder.search(flags).answers().into_iter().partition(|answer| answer["query"] == "wide");
    assert_eq!(others, alone);
    folder.write("queries", lines(&[wide]));
    assert_eq!(of_wide, folder.search("--exact --ignore-quality").answers());
}

#[test]
fn pairs_with_the_same_terms_and_other_weights_are_found_at_the_radius() {
    // Halves that swap weights of 1.98 and 1 have a cosine of 0.805.
    let vector = |pair: usize, side: usize| -> Value {
        (0..40).map(|term| (format!("{pair}-{term}"), [1.98, 1.0][(term + side) % 2])).collect()
    };
    let items: Vec<_> = (0..2000).map(|number| json!({"sparse": vector(number / 2, number % 2)})).collect();
    let run = Folder::with(&items, &[]).run("dedup --items items --exact-until 0").succeeded();
    assert!((940..1000).contains(&run.count("duplicates")), "{}", run.report);
}

#[test]
fn the_log_warns_of_recall_under_the_target_and_a_few_queries_give_no_estimate() {
    let (items, queries) = stream(Shape::Dense, 1500, 200);
    let folder = Folder::with(&items, &queries);
    let warning = "which is under --recall 0.95";
    assert_eq!(folder.search("--hashes 10 --tables 2").log.matches(warning).count(), 1);
    assert!(!folder.search("").log.contains(warning));
    folder.write("queries", lines(&queries[190..]));
    let run = folder.search("--hashes 10 --tables 2");
    assert!(run.report["estimated_recall"].is_null() && !run.log.contains("recall is about"), "{}", run.log);
}
