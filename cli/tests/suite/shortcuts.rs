//! Checks each optimisation of search or retention against a run that does not use it.

use std::collections::{BTreeMap, BTreeSet};

use rand::Rng;
use serde_json::{Value, json};

use crate::harness::{Folder, lines};
use crate::synthetic::{START, Shape, normal, rng, stream};

const ROUNDING: f64 = 2e-4;

type Weights = BTreeMap<u32, f64>;

/// Unit vectors with up to `longest` terms of long-tailed frequency. Every third is close to an earlier one.
fn vectors(count: usize, longest: usize, is_signed: bool) -> Vec<Weights> {
    let (mut rng, mut all) = (rng(4), Vec::<Weights>::new());
    for number in 0..count {
        let is_close = number % 3 == 2;
        let mut weights = if is_close {
            all[number - rng.random_range(1..=number.min(200))].clone()
        } else {
            Weights::new()
        };
        for _ in 0..if is_close { 2 } else { rng.random_range(1..=longest) } {
            let weight = normal(&mut rng) / 2.0;
            weights.insert(3000f64.powf(rng.random()) as u32, if is_signed { weight } else { weight.abs() });
        }
        let length = weights.values().map(|weight| weight * weight).sum::<f64>().sqrt();
        all.push(weights.into_iter().map(|(term, weight)| (term, weight / length)).collect());
    }
    all
}

#[test]
fn a_term_search_at_full_depth_has_the_best_scores_for_short_and_long_items() {
    const WINDOW: usize = 400;
    for (longest, is_signed, radius) in
        [(12, false, -1.0), (12, true, -1.0), (12, false, 0.7), (60, true, -1.0), (60, false, 0.7)]
    {
        let vectors = vectors(1500, longest, is_signed);
        let items: Vec<_> = vectors.iter().map(|weights| json!({"sparse": weights})).collect();
        let flags =
            format!("--exact --top 5 --min-similarity={radius} --retention threshold:{WINDOW} --workers 2");
        let verdicts =
            Folder::with(&items, &[]).run(&format!("dedup --items items {flags}")).succeeded().answers();
        assert_eq!(verdicts.len(), vectors.len());
        for (number, (query, verdict)) in vectors.iter().zip(verdicts).enumerate() {
            let cosine = |item: &Weights| {
                query.iter().filter_map(|(term, weight)| Some(weight * item.get(term)?)).reduce(|a, b| a + b)
            };
            let mut ideal: Vec<_> =
                vectors[number.saturating_sub(WINDOW)..number].iter().filter_map(cosine).collect();
            ideal.sort_by(|a, b| b.total_cmp(a));
            for (rank, ideal) in ideal.into_iter().take(5).enumerate() {
                let is_right = verdict["matches"][rank]["score"]
                    .as_f64()
                    .map_or(ideal < radius + ROUNDING, |score| (score - ideal).abs() < ROUNDING);
                assert!(is_right, "{longest} terms, {flags}: {ideal} at rank {rank} of {verdict}");
            }
        }
    }
}

#[test]
fn a_close_radius_is_searched_exactly_only_if_there_are_rare_terms_to_go_by() {
    for (vocabulary, method) in [(1_000_000, "--depth 1"), (40, "--family minhash")] {
        let mut rng = rng(5);
        let item = |_| json!({"set": (0..8).map(|_| rng.random_range(0..vocabulary)).collect::<Vec<_>>()});
        let items: Vec<_> = (0..3000).map(item).collect();
        let run = Folder::with(&items, &[]).run("dedup --items items --min-similarity 0.7").succeeded();
        assert!(run.report["index"].as_str().unwrap().contains(method), "{}", run.report["index"]);
    }
}

#[test]
fn terms_that_become_common_after_the_fit_cost_no_match_and_little_work() {
    const ITEMS: usize = 12_000;
    let (mut rng, mut sets) = (rng(6), Vec::<BTreeSet<String>>::new());
    for number in 0..ITEMS {
        let (day, hour) = (number / 4000, number / 1500);
        let mut set = BTreeSet::from([format!("day{day}"), format!("hour{hour}")]);
        if number % 4 == 3 {
            set.extend(sets[number - rng.random_range(1..=number.min(900))].iter().take(5).cloned());
        } else {
            set.extend((0..4).map(|_| rng.random_range(0..1_000_000).to_string()));
        }
        sets.push(set);
    }
    let items: Vec<_> = sets.iter().map(|set| json!({"set": set})).collect();
    let folder = Folder::with(&items, &[]);
    folder.write("others", lines(&vec![json!({"set": ["a", "b", "c", "d", "e", "f"]}); 5000]));
    folder.run("idf --items others --output idf").succeeded();
    let job = "dedup --items items --idf idf --min-similarity 0.5 --top all --retention threshold:3000";
    // With 24 tables, a pair at the radius is missed once in 2^24.
    let expected = folder.run(&format!("{job} --hashes 1 --tables 24")).succeeded();
    assert!(expected.count("duplicates") > ITEMS as u64 / 8);
    for workers in [1, 3] {
        let run = folder.run(&format!("{job} --exact --workers {workers}")).succeeded();
        assert!(run.stdout == expected.stdout);
        assert!(run.count("comparisons") < 100 * (workers * ITEMS) as u64, "{}", run.report);
    }
}

#[test]
fn codes_scanned_for_many_queries_at_once_miss_no_item_that_comes_or_goes_between_them() {
    let (items, queries) = stream(Shape::Dense, 4000, 2000);
    let folder = Folder::with(&items, &queries);
    let [by_code, exact] = ["--recall 0.99999999 --exact-until 0", "--exact"]
        .map(|flags| folder.search(&format!("{flags} --retention window:2h --top 3 --workers 1")));
    assert!(by_code.stdout == exact.stdout && 2 * by_code.count("comparisons") < exact.count("comparisons"));
}

#[test]
fn threshold_forgets_the_same_whenever_its_tables_fall_out_of_step() {
    const IN_STEP: usize = 1500;
    let (mut items, queries) = stream(Shape::Set, 3000, 600);
    items[..IN_STEP].iter_mut().for_each(|item| item["quality"] = 1.into());
    let flags = "--hashes 1 --tables 4 --retention threshold:400";
    let mut out_of_step = vec![json!({"id": "first", "time": START, "set": ["unlike"], "quality": 0.5})];
    out_of_step.extend(items.iter().cloned());
    let expected = Folder::with(&out_of_step, &queries).search(flags).stdout;
    assert!(Folder::with(&items, &queries).search(flags).stdout == expected);

    // Resume twice: while all tables hold the same items, and later while the items of that phase are being
    // evicted.
    let (folder, mut answers) = (Folder::new(), String::new());
    let part_of = |record: &Value| {
        let item = (record["time"].as_u64().unwrap() - START) as usize / 30;
        [IN_STEP - 100, IN_STEP + 200].partition_point(|&cut| cut <= item)
    };
    for part in 0..3 {
        for (name, records) in [("items", &items), ("queries", &queries)] {
            let due: Vec<_> = records.iter().filter(|record| part_of(record) == part).cloned().collect();
            folder.write(&format!("{name}{part}"), lines(&due));
        }
        let job = format!(
            "run --items items{part} --queries queries{part} {flags} --state state --workers {}",
            part + 1
        );
        answers += &folder.run(&job).succeeded().stdout;
    }
    assert!(answers == expected);
}
