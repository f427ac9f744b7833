//! Shard selection, with replies dropped at random.

use rand::Rng;
use serde_json::{Value, json};

use crate::formulas::tolerance;
use crate::harness::Folder;
use crate::probing::planted;
use crate::synthetic::{START, normal, rng};

fn recall(folder: &Folder, flags: &str) -> f64 {
    folder.evaluate(&format!("--hashes 5 --workers 4 {flags}"))["recall"].as_f64().unwrap()
}

#[test]
fn uniform_selection_meets_the_thesis_formulas() {
    const PAIRS: usize = 3000;
    let (folder, f) = (planted(PAIRS), 0.4f64);
    let one_partition = 5.0 / 32.0 * (1.0 - f);
    for (flags, expected) in [
        ("no-red:15 --replicas 3", 15.0 / 32.0 * (1.0 - f)),
        ("r-smart-red:15 --replicas 3", 15.0 / 32.0 * (1.0 - f)),
        ("r-full-red:15 --replicas 3", 5.0 / 32.0 * (1.0 - f.powi(3))),
        ("p-top:15 --tables 3", 1.0 - (1.0 - one_partition).powi(3)),
        ("p-smart-red:15 --tables 3", 15.0 / 32.0 * (1.0 - f)),
        // With a budget above the number of shards, the rest goes to second replicas.
        ("r-smart-red:48 --replicas 3", (1.0 - f) * (1.0 + f / 2.0)),
    ] {
        let found = recall(&folder, &format!("--top 1 --estimator uniform --drop-rate {f} --probe {flags}"));
        assert!((found - expected).abs() <= tolerance(expected, PAIRS), "{flags}: {found}, not {expected}");
    }
}

#[test]
fn smart_selection_follows_the_miss_rate_whether_given_or_learnt() {
    let folder = planted(3000);
    for drops in [0.0, 0.6] {
        let recall = |flags: &str| {
            recall(
                &folder,
                &format!("--top 1 --min-similarity 0.8 --replicas 3 --drop-rate {drops} --probe {flags}"),
            )
        };
        let [none, full] = ["no-red:15", "r-full-red:15"].map(recall);
        assert!(if drops == 0.0 { none > full + 0.05 } else { full > none + 0.05 }, "{none} {full}");
        for rate in [drops.to_string(), "auto".into()] {
            let smart = recall(&format!("r-smart-red:15 --miss-rate {rate}"));
            assert!(smart >= none.max(full) - 0.015, "{rate} at {drops}: {smart}, against {none} and {full}");
        }
    }
}

#[test]
fn a_replicated_bucket_is_lost_only_with_all_its_replicas() {
    let folder = planted(2000);
    let found = recall(&folder, "--top 1 --tables 1 --probe best:32 --replicas 2 --drop-rate 0.5");
    assert!((found - 0.75).abs() <= tolerance(0.75, 2000), "{found}");
}

#[test]
fn the_sample_follows_the_items_that_are_live() {
    // Each query shares only one light term with a topic, so its hash margins do not lead to the topic's
    // shard, and the sample must. The topic's heavy term changes over time, which moves it to another shard.
    let mut rng = rng(6);
    let item = |number: u64| {
        let (topic, era) = (rng.random_range(0..20), number / 2000);
        let weights = json!({format!("key{topic}"): 0.1, format!("topic{topic}of{era}"): 1.0, format!("own{number}"): 0.02});
        json!({"time": START + number, "sparse": weights})
    };
    let items: Vec<Value> = (0..6000).map(item).collect();
    let query = |number: usize| json!({"sparse": {format!("key{}", number % 20): 0.1, format!("noise{number}"): 3.0 + normal(&mut rng).abs()}});
    let folder = Folder::with(&items, &(0..200).map(query).collect::<Vec<_>>());
    let recall = |estimator| {
        recall(
            &folder,
            &format!("--retention window:1500s --max-age 1500s --probe no-red:2 --estimator {estimator}"),
        )
    };
    let [by_sample, by_margin] = ["sample --sample-size 300", "margin"].map(recall);
    assert!(by_sample > 0.95 && by_margin < 0.3, "{by_sample} {by_margin}");
}
