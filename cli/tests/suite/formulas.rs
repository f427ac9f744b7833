//! Planted pairs against the formulas of the papers.

use std::f64::consts::PI;

use rand::Rng;
use serde_json::{Value, json};

use crate::harness::{Folder, ids};
use crate::synthetic::{START, dot, normal, rng};

const DAY: u64 = 86_400;
const AGES: [u64; 3] = [12, 4, 0];
const QUALITIES: [f64; 2] = [1.0, 0.5];
const PAIRS: usize = 1000;
const TABLES: i32 = 5;

/// Four standard deviations of a proportion that is measured over `trials`.
pub fn tolerance(share: f64, trials: usize) -> f64 {
    4.0 * (share * (1.0 - share) / trials as f64).sqrt()
}

/// Two vectors in random directions, at this angular similarity.
pub fn at_angle(rng: &mut impl Rng, dimension: usize, similarity: f64) -> [Vec<f64>; 2] {
    let unit = |vector: Vec<f64>| vector.iter().map(|x| x / dot(&vector, &vector).sqrt()).collect::<Vec<_>>();
    let [first, other]: [Vec<f64>; 2] = [(); 2].map(|()| unit((0..dimension).map(|_| normal(rng)).collect()));
    let across = unit(other.iter().zip(&first).map(|(o, f)| o - dot(&other, &first) * f).collect());
    let (sin, cos) = ((1.0 - similarity) * PI).sin_cos();
    [first.iter().zip(&across).map(|(f, a)| cos * f + sin * a).collect(), first]
}

/// A sparse vector over terms that belong to this `pair` alone.
fn sparse(pair: usize, weights: &[f64]) -> Value {
    json!({"sparse": {"indices": (0..weights.len()).map(|term| 100 * pair + term).collect::<Vec<_>>(), "values": weights}})
}

/// Plants pairs at every age and quality, and checks that each cell is found as often as the paper
/// says, for pairs on which one table's key agrees with probability `collision`.
fn check(flags: &str, collision: f64, mut plant: impl FnMut(usize) -> [Value; 2]) {
    let cells: Vec<_> = AGES.into_iter().flat_map(|age| QUALITIES.map(|quality| (age, quality))).collect();
    let (mut items, mut queries) = (Vec::new(), Vec::new());
    for pair in 0..cells.len() * PAIRS {
        let ((age, quality), [mut item, query]) = (cells[pair / PAIRS], plant(pair));
        (item["id"], item["time"], item["quality"]) =
            (pair.into(), (START + (20 - age) * DAY).into(), quality.into());
        items.push(item);
        queries.push(query);
    }
    let folder = Folder::with(&items, &queries);
    // Each age adds 1.5 copies per pair to a table. So this threshold keeps the two youngest ages and, except
    // by chance, nothing of the oldest.
    let threshold = format!("threshold:{}", 3 * PAIRS);
    type Survival = fn(u64) -> f64;
    let policies: [(&str, Survival); 3] = [
        ("smooth:0.9", |age| 0.9f64.powi(age as i32)),
        ("half-life:4d", |age| 0.5f64.powf(age as f64 / 4.0)),
        (&threshold, |age| f64::from(age < 12)),
    ];
    for (policy, survival) in policies {
        let answers = folder
            .search(&format!("--probe exact {flags} --tables {TABLES} --tick 1d --retention {policy}"))
            .answers();
        let is_found: Vec<bool> = answers
            .iter()
            .enumerate()
            .map(|(pair, answer)| ids(answer).contains(&&*pair.to_string()))
            .collect();
        for (&(age, quality), cell) in cells.iter().zip(is_found.chunks(PAIRS)) {
            let share = cell.iter().filter(|&&found| found).count() as f64 / PAIRS as f64;
            let expected = 1.0 - (1.0 - quality * survival(age) * collision).powi(TABLES);
            // Quality decides at random which copies are indexed, which moves the threshold's cut-off by a
            // few dozen copies.
            let edge = if policy == threshold { 0.02 } else { 0.0 };
            assert!(
                (share - expected).abs() <= tolerance(expected, PAIRS) + edge,
                "{flags} {policy}, age {age}, quality {quality}: found {share}, expected {expected}"
            );
        }
    }
}

#[test]
fn dense_pairs_meet_the_success_probability() {
    let mut rng = rng(1);
    let plant = |_| at_angle(&mut rng, 40, 0.85).map(|vector| json!({"vector": vector}));
    check("--family hyperplane --hashes 8 --metric angular", 0.85f64.powi(8), plant);
}

#[test]
fn sparse_pairs_of_two_or_three_terms_meet_it() {
    let mut rng = rng(2);
    let plant = |pair| at_angle(&mut rng, 2 + pair % 2, 0.85).map(|weights| sparse(pair, &weights));
    check("--family hyperplane --hashes 8 --metric angular", 0.85f64.powi(8), plant);
}

#[test]
fn sparse_pairs_of_equal_weights_meet_it() {
    // The hardest case for implicit hyperplanes: one term against two, 45 degrees apart.
    let plant = |pair| [sparse(pair, &[1.0]), sparse(pair, &[1.0, 1.0])];
    check("--family hyperplane --hashes 5 --metric angular", 0.75f64.powi(5), plant);
}

#[test]
fn near_buckets_and_flips_meet_it() {
    let (s, mut rng) = (0.8f64, rng(3));
    let (exact, one_bit, two_bits) = (s.powi(10), s.powi(9) * (1.0 - s), s.powi(8) * (1.0 - s).powi(2));
    for (flags, collision) in [
        ("--probe near --workers 3", exact + 10.0 * one_bit),
        ("--probe near --cache-near --workers 5", exact + 10.0 * one_bit),
        ("--probe random:3", exact + 3.0 * one_bit),
        ("--spread random:3", exact + 3.0 * one_bit),
        // Whichever bit the item flips, the query reaches the nine buckets that are two bits from its own.
        ("--probe near --spread random:1", exact + 10.0 * one_bit + 9.0 * two_bits),
    ] {
        let plant = |pair| at_angle(&mut rng, 3, s).map(|weights| sparse(pair, &weights));
        check(&format!("--family hyperplane --hashes 10 --metric angular {flags}"), collision, plant);
    }
}

#[test]
fn reused_hashes_find_a_pair_when_any_two_half_keys_agree() {
    const MANY_PAIRS: usize = 6000;
    let set = |pair: usize, members: std::ops::Range<usize>| json!({"set": members.map(|member| 100 * pair + member).collect::<Vec<_>>()});
    let mut rng = rng(4);
    let by_angle =
        (0..MANY_PAIRS).map(|pair| at_angle(&mut rng, 3, 0.8).map(|weights| sparse(pair, &weights)));
    let by_set = (0..MANY_PAIRS).map(|pair| [set(pair, 0..4), set(pair, 1..5)]);
    for (flags, half, pairs) in [
        ("--family hyperplane --hashes 10", 0.8f64.powi(5), by_angle.collect::<Vec<_>>()),
        ("--family minhash --hashes 4", 0.6f64.powi(2), by_set.collect()),
    ] {
        let (items, queries): (Vec<_>, Vec<_>) = pairs.into_iter().map(|[item, query]| (item, query)).unzip();
        let run = Folder::with(&items, &queries)
            .search(&format!("{flags} --tables 10 --probe exact --reuse-hashes"));
        let share = run.matches().iter().filter(|ids| !ids.is_empty()).count() as f64 / MANY_PAIRS as f64;
        let expected = 1.0 - (1.0 - half).powi(5) - 5.0 * half * (1.0 - half).powi(4);
        assert!(
            (share - expected).abs() <= tolerance(expected, MANY_PAIRS),
            "{flags}: {share}, not {expected}"
        );
    }
}

#[test]
fn sets_meet_it_under_minhash() {
    let set = |pair: usize, members: std::ops::Range<usize>| json!({"set": members.map(|member| 100 * pair + member).collect::<Vec<_>>()});
    check("--family minhash --hashes 3", 0.6f64.powi(3), |pair| [set(pair, 0..4), set(pair, 1..5)]);
}

#[test]
fn weighted_minhash_picks_terms_by_their_squared_weight() {
    // The pair collides if the shared term wins among the terms of both vectors: its squared weight is 4, of
    // 1 + 4 + 9.
    check("--family minhash --hashes 1", 4.0 / 14.0, |pair| {
        [sparse(pair, &[1.0, 2.0, 0.0]), sparse(pair, &[0.0, 2.0, 3.0])]
    });
}

#[test]
fn index_sizes_meet_the_formulas() {
    const RATE: u64 = 400;
    let item = |number: u64| json!({"time": START + number / RATE * DAY, "set": [number], "quality": ([0.2, 1.0][number as usize % 2])});
    let folder = Folder::with(&(0..60 * RATE).map(item).collect::<Vec<_>>(), &[]);
    let run = |flags: &str| folder.search(&format!("--tables 10 --workers 3 {flags}"));
    let assert_near = |found: u64, expected: f64| {
        assert!((found as f64 - expected).abs() < 4.0 * expected.sqrt(), "{found} for {expected}")
    };

    // Proposition 1: L * rate * mean quality / (1 - p).
    for (flags, quality) in [
        ("--tick 1d", 0.6),
        ("--tick 400items", 0.6),
        ("--tick 1d --exact", 0.6),
        ("--tick 1d --ignore-quality", 1.0),
    ] {
        assert_near(
            run(&format!("--retention smooth:0.85 {flags}")).count("entries"),
            10.0 * RATE as f64 * quality / 0.15,
        );
    }
    let alive = |age: i32, quality: f64| 1.0 - (1.0 - quality * 0.85f64.powi(age)).powi(10);
    let live_items = (0..60).map(|age| (alive(age, 0.2) + alive(age, 1.0)) * RATE as f64 / 2.0).sum();
    assert_near(run("--retention smooth:0.85 --tick 1d").count("live_items"), live_items);
    assert_eq!(run("--retention threshold:1234").count("entries"), 10 * 1234);
}
