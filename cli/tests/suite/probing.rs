//! Near buckets, flips, caches and replicas: what they cost, and that placement changes no answer.

use serde_json::{Value, json};

use crate::formulas::at_angle;
use crate::harness::{Folder, lines};
use crate::synthetic::{Shape, flood, interests, rng, stream};

/// Pairs at angular similarity 0.8, each an item and a query.
pub fn planted(pairs: usize) -> Folder {
    let mut rng = rng(5);
    let pair = |_| at_angle(&mut rng, 48, 0.8).map(|vector| json!({"vector": vector})).into();
    let (items, queries): (Vec<Value>, Vec<Value>) = (0..pairs).map(pair).unzip();
    Folder::with(&items, &queries)
}

/// A stream with every kind of change and of query.
fn eventful() -> Folder {
    let (mut items, mut queries) = stream(Shape::Dense, 2500, 150);
    let originals = items[..5].to_vec();
    flood(&mut items, &originals);
    let wanted = interests(&items);
    items.iter_mut().skip(9).step_by(23).for_each(|item| {
        *item = json!({"id": item["id"].as_u64().unwrap() / 2, "time": item["time"], "delete": true})
    });
    queries.iter_mut().step_by(10).for_each(|query| query["standing"] = true.into());
    let folder = Folder::with(&items, &queries);
    folder.write("interests", lines(&wanted));
    folder
}

const POLICIES: [&str; 5] = ["none", "smooth:0.8", "threshold:300", "bucket:6", "window:3h"];

#[test]
fn a_cache_or_a_replica_stays_in_step_with_every_change() {
    let folder = eventful();
    for policy in POLICIES {
        let flags =
            format!("--interests interests --hashes 6 --tables 3 --probe near --retention {policy} --top 4");
        let plain = folder.search(&format!("{flags} --workers 1"));
        assert!(plain.count("revisions") > 50, "{policy}");
        for placement in ["--cache-near --workers 3", "--cache-near --workers 8", "--replicas 2 --workers 5"]
        {
            let placed = folder.search(&format!("{flags} {placement}"));
            assert!(placed.stdout == plain.stdout, "{policy} {placement}");
            assert_eq!(placed.count("live_items"), plain.count("live_items"), "{policy} {placement}");
        }
    }
}

#[test]
fn every_plan_gives_the_same_bytes_on_any_cluster_under_every_policy() {
    let folder = eventful();
    let plans = [
        "--tables 3 --probe random:2 --spread distance:2",
        "--tables 3 --probe best:12 --spread random:1 --reuse-hashes",
        "--probe r-smart-red:6 --replicas 3 --estimator sample --sample-size 100",
        "--probe p-smart-red:6 --estimator uniform",
    ];
    for (plan, policy) in plans.into_iter().flat_map(|plan| POLICIES.map(|policy| (plan, policy))) {
        let flags = format!("--interests interests --hashes 6 {plan} --retention {policy} --top 4");
        let least = if plan.contains("--replicas") { 3 } else { 1 };
        let few = folder.search(&format!("{flags} --workers {least}"));
        let many = folder.run_cluster(2, &format!("run --items items --queries queries {flags} --workers 3"));
        assert!(few.count("revisions") > 20 && few.stdout == many.stdout, "{flags}");
        for counter in ["live_items", "entries", "hops"] {
            assert_eq!(few.count(counter), many.count(counter), "{counter} for {flags}");
        }
    }
}

#[test]
fn both_partitionings_and_their_replicas_give_the_same_answers() {
    let folder = eventful();
    for index in ["--hashes 6 --tables 3 --probe best:9 --spread distance:1", "--exact", ""] {
        let flags = format!("--interests interests {index} --retention threshold:400 --workers 4 --top 4");
        let plain = folder.search(&flags);
        for copies in [1, 3] {
            let other = folder.search(&format!("{flags} --partition id --replicas {copies}"));
            assert!(other.stdout == plain.stdout, "{index} with {copies}");
            assert_eq!(other.count("entries"), copies * plain.count("entries"));
            assert_eq!(other.count("live_items"), plain.count("live_items"));
        }
    }
}

#[test]
fn costs_are_those_of_the_near_bucket_papers_table() {
    const PAIRS: u64 = 2000;
    let (folder, k, tables) = (planted(PAIRS as usize), 4, 3);
    // With one worker per bucket key, each worker stores what one of the paper's peers does.
    let run = |flags| folder.search(&format!("--hashes {k} --tables {tables} --workers 16 {flags}"));
    let [layered, near, cached] = ["--probe exact", "--probe near", "--probe near --cache-near"].map(run);
    assert!(near.stdout == cached.stdout && near.stdout != layered.stdout);

    let half_kl = (k * tables * PAIRS / 2) as f64;
    assert!((layered.count("hops") as f64 / half_kl - 1.0).abs() < 0.03, "{}", layered.report);
    assert_eq!(cached.count("hops"), layered.count("hops"));
    assert_eq!(near.count("hops"), layered.count("hops") + k * tables * PAIRS);
    assert_eq!(
        [&layered, &near, &cached].map(|run| run.count("entries")),
        [1, 1, k + 1].map(|times| times * tables * PAIRS)
    );
    assert!(cached.count("messages") <= tables * PAIRS && near.count("messages") >= (k + 1) * PAIRS);
}

#[test]
fn the_cache_cuts_messages_on_any_cluster() {
    let folder = planted(300);
    for workers in [2, 3, 4, 7] {
        let run = |flags| {
            folder.search(&format!("--hashes 7 --tables 12 --probe near --workers {workers} {flags}"))
        };
        let [near, cached] = ["", "--cache-near"].map(run);
        assert!(4 * cached.count("messages") < 3 * near.count("messages"), "{workers}: {}", cached.report);
    }
}

#[test]
fn each_spread_copy_counts_and_a_bucket_keeps_its_limit() {
    let folder = planted(1000);
    let entries = |flags| {
        folder
            .search(&format!("--hashes 5 --tables 4 --spread distance:2 --workers 3 {flags}"))
            .count("entries")
    };
    assert_eq!(entries(""), 1000 * 4 * 3);
    assert_eq!(entries("--retention threshold:100"), 100 * 4 * 3);
    assert_eq!(entries("--retention bucket:7"), 7 * 4 * 32);
}

#[test]
fn margins_choose_better_flips_and_the_best_buckets_are_better_still() {
    let folder = planted(3000);
    let [random, distance, best] = ["random:6", "distance:6", "best:24"].map(|probe| {
        let result = folder.evaluate(&format!(
            "--metric angular --min-similarity 0.79 --hashes 14 --tables 4 --workers 1 --probe {probe}"
        ));
        ["recall", "comparisons"].map(|figure| result[figure].as_f64().unwrap())
    });
    assert!(
        random[0] + 0.1 < distance[0] && distance[0] + 0.02 < best[0],
        "{random:?} {distance:?} {best:?}"
    );
    assert!(best[1] <= distance[1], "{distance:?} {best:?}");
}

#[test]
fn visiting_every_bucket_is_exact_search() {
    let folder = planted(300);
    let exact = folder.search("--exact").stdout;
    for probe in ["best:999", "no-red:32", "no-red:32 --estimator uniform", "no-red:32 --estimator sample"] {
        assert!(folder.search(&format!("--hashes 5 --tables 1 --probe {probe}")).stdout == exact, "{probe}");
    }
}

#[test]
fn unset_parameters_meet_the_recall_target_under_each_plan() {
    let folder = planted(2000);
    for flags in [
        "--probe near",
        "--cache-near",
        "--probe random:2 --spread random:2",
        "--reuse-hashes",
        "--probe best:60",
    ] {
        let result = folder
            .evaluate(&format!("--metric angular --min-similarity 0.799 --recall 0.9 --workers 1 {flags}"));
        assert!(
            result["recall"].as_f64().unwrap() >= 0.88 && result["comparisons"].as_f64().unwrap() < 1000.0,
            "{flags}: {result}"
        );
    }
}
