//! `eval`, and the running estimate of recall.

use serde_json::{Value, json};

use crate::harness::{Folder, ids, lines};
use crate::synthetic::{Shape, interests, stream};

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or_else(|| panic!("{value} is no number"))
}

/// The mean recall of `found`, over the `ideal` matches that `counts` selects. Queries with no such match are
/// left out.
fn recall(found: &[Value], ideal: &[Value], counts: impl Fn(&Value, usize, &Value) -> bool) -> f64 {
    let of_query = |(found, ideal): (&Value, &Value)| {
        let matches = ideal["matches"].as_array().unwrap().iter().enumerate();
        let wanted: Vec<_> = matches.filter(|&(rank, each)| counts(ideal, rank, each)).collect();
        let hits = wanted.iter().filter(|(_, each)| ids(found).iter().any(|id| each["id"] == *id)).count();
        (!wanted.is_empty()).then(|| hits as f64 / wanted.len() as f64)
    };
    let recalls: Vec<_> = found.iter().zip(ideal).filter_map(of_query).collect();
    recalls.iter().sum::<f64>() / recalls.len() as f64
}

#[test]
fn eval_counts_forgotten_items_as_missed() {
    let item = |time: u32| json!({"time": time, "set": ["x"]});
    let folder = Folder::with(&[1, 2, 3, 4].map(item), &[json!({"set": ["x"]}), json!({"set": ["unknown"]})]);
    let result = folder.evaluate("--retention threshold:1 --top all --min-similarity 0.5");
    assert_eq!(["recall", "ncs", "evaluated"].map(|figure| number(&result[figure])), [0.25, 0.25, 1.0]);
    let table =
        folder.run("eval --items items --queries queries --retention threshold:1 --top 2").succeeded();
    assert!(table.stdout.lines().any(|row| row.starts_with("recall") && row.contains("0.5000")));
}

#[test]
fn recall_and_its_curves_agree_with_comparing_two_runs() {
    let (items, queries) = stream(Shape::Text, 3000, 200);
    let folder = Folder::with(&items, &queries);
    let flags = "--hashes 1 --tables 4 --retention smooth:0.9 --keep quality --keep time";
    let found = folder.search(flags).answers();
    let ideal = folder.search("--exact --ignore-quality --keep quality --keep time").answers();
    let result = folder.run_cluster(2, &format!("eval --items items --queries queries --json {flags}"));
    let (result, whole) = (result.answers().remove(0), recall(&found, &ideal, |_, _, _| true));
    assert!((0.1..0.9).contains(&whole) && (number(&result["recall"]) - whole).abs() < 1e-9, "{result}");

    let asked = |answer: &Value| {
        number(&queries.iter().find(|query| query["id"] == answer["query"]).unwrap()["time"])
    };
    for curve in ["by_top", "by_similarity", "by_quality", "by_age"] {
        let points = result[curve].as_array().unwrap();
        assert!(points.len() >= 5, "{curve}");
        for point in points {
            let at = number(&point["at"]);
            let expected = recall(&found, &ideal, |answer, rank, each| match curve {
                "by_top" => (rank as f64) < at,
                "by_similarity" => number(&each["score"]) >= at,
                "by_quality" => number(&each["meta"]["quality"]) >= at,
                _ => asked(answer) - number(&each["meta"]["time"]) <= at,
            });
            assert!((number(&point["recall"]) - expected).abs() < 1e-9, "{curve} {point}, not {expected}");
        }
    }
}

#[test]
fn predictions_stand_near_measurements() {
    let (items, queries) = stream(Shape::Dense, 8000, 500);
    let folder = Folder::with(&items, &queries);
    for retention in ["none", "smooth:0.9", "threshold:900", "window:9h"] {
        let result = folder.evaluate(&format!("--hashes 5 --tables 12 --top 50 --retention {retention}"));
        assert!((number(&result["recall"]) - number(&result["predicted_recall"])).abs() < 0.04, "{result}");
    }
}

#[test]
fn recall_by_popularity_is_that_of_a_run_with_that_radius() {
    let (items, queries) = stream(Shape::Dense, 2000, 100);
    let folder = Folder::with(&items, &queries);
    folder.write("interests", lines(&interests(&items)));
    let flags = "--interests interests --hashes 4 --retention smooth:0.7 --top all --min-similarity 0.3";
    let curve = folder.evaluate(flags)["by_popularity"].clone();
    let point = curve.as_array().unwrap().iter().find(|point| point["at"] == 0.1).unwrap();
    let within = number(&folder.evaluate(&format!("{flags} --min-popularity 0.1"))["recall"]);
    assert!(
        (number(&point["recall"]) - within).abs() < 1e-9 && within > number(&curve[0]["recall"]),
        "{curve}"
    );
}

#[test]
fn without_queries_some_items_are_asked_as_they_arrive() {
    // Each item has one match, 50 items back, which a window of 49 has just lost.
    let item = |number: u32| json!({"time": number, "set": [number / 100 * 50 + number % 50]});
    let folder = Folder::with(&(0..1000).map(item).collect::<Vec<_>>(), &[]);
    for (window, recall) in [(49, 0.0), (50, 1.0)] {
        let run =
            folder.run(&format!("eval --items items --samples 100 --json --retention window:{window}s"));
        let result = run.succeeded().answers().remove(0);
        assert_eq!(["queries", "evaluated", "recall"].map(|key| number(&result[key])), [100.0, 50.0, recall]);
    }
}

#[test]
fn compared_indexes_are_made_equal_measured_as_if_alone_and_drawn() {
    let (items, queries) = stream(Shape::Text, 12_000, 200);
    let folder = Folder::with(&items, &queries);
    let index = "--family hyperplane --hashes 6 --retention smooth:0.9";
    let result = folder.evaluate(&format!(
        "{index} --compare=--retention=threshold:50 --equal copies --equal bytes --plots plots"
    ));
    for (compared, size) in result["compared"].as_array().unwrap().iter().zip(["entries", "index_bytes"]) {
        assert!((number(&compared[size]) / number(&result[size]) - 1.0).abs() <= 0.02, "{size} in {result}");
        assert_eq!(folder.evaluate(compared["index"].as_str().unwrap())["recall"], compared["recall"]);
    }
    let plot = folder.read("plots/recall-by-age.svg");
    assert_eq!(plot.matches("<circle").count(), 3 * result["by_age"].as_array().unwrap().len());
    assert!(plot.contains("--retention smooth:0.9") && plot.contains("(equal bytes)"));

    let other = folder.evaluate("--exact --compare=--hashes=2");
    assert!(other["compared"][0]["index"].as_str().unwrap().contains("--hashes 2"), "{other}");
    for (flags, cause) in [
        ("--compare=--top=3", "index and probing flags"),
        ("--compare=--metric=jaccard", "same ideal answers"),
        ("--compare=--seed=1 --equal bytes", "other than auto or none"),
    ] {
        folder.run(&format!("eval --items items {flags}")).failed(2, cause);
    }
}

#[test]
fn the_running_estimate_counts_what_hashing_misses_and_not_what_is_forgotten() {
    // Every query is alike, so it does not matter which are audited. The window holds the last two
    // items, and 64 MinHashes agree only on the one that is identical.
    let item = |(time, set): (u32, [u32; 2])| json!({"time": time, "set": set});
    let items = [(1, [1, 2]), (8, [1, 2]), (9, [1, 3])].map(item);
    let folder = Folder::with(&items, &vec![json!({"set": [1, 2]}); 50]);
    let report = folder.search("--hashes 64 --tables 1 --retention window:5s").report;
    assert!(report["estimated_recall"] == 0.5 && number(&report["audited"]) >= 1.0, "{report}");
    assert_eq!(folder.search("--exact").report["estimated_recall"], Value::Null);
}
