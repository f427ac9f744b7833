//! `dedup` on floods of near copies.

use rand::Rng;
use serde_json::{Value, json};

use crate::harness::{Finished, Folder, ids, lines};
use crate::synthetic::{Shape, dot, normal, rng, stream};

/// Copies of one message, each with a part of its own.
fn near_copies(shape: Shape, count: usize) -> Vec<Value> {
    let mut rng = rng(4);
    let centre: Vec<_> = (0..24).map(|_| normal(&mut rng)).collect();
    let copy = |number: usize| {
        let mut words: Vec<_> = (0..30).map(|word| format!("m{word}")).collect();
        words.push(format!("c{number}"));
        words.extend(rng.random_bool(0.3).then(|| format!("d{}", rng.random_range(0..50))));
        let (key, content): (_, Value) = match shape {
            Shape::Text => ("text", words.join(" ").into()),
            Shape::Dense => ("vector", centre.iter().map(|value| value + 0.1 * normal(&mut rng)).collect()),
            _ => ("set", words.into()),
        };
        json!({"id": format!("copy{number}"), key: content})
    };
    (0..count).map(copy).collect()
}

/// The flood, after some `ordinary` items.
fn flooded(shape: Shape, ordinary: u64, copies: usize) -> Vec<Value> {
    let mut items = stream(shape, ordinary, 0).0;
    items.iter_mut().for_each(|item| item["time"] = Value::Null);
    [items, near_copies(shape, copies)].concat()
}

fn dedup(folder: &Folder, flags: &str) -> Finished {
    folder.run(&format!("dedup --items items {flags}")).succeeded()
}

#[test]
fn further_copies_are_duplicates_and_cost_no_more_comparisons() {
    for (shape, ordinary) in
        [(Shape::Text, 0), (Shape::Text, 3000), (Shape::Set, 0), (Shape::Set, 3000), (Shape::Dense, 3000)]
    {
        // The cost of the flood's onset depends on where batches end, so a second run counts only the rest.
        let folder = Folder::new();
        let [_, further] = [4000, 8000].map(|copies| {
            folder.write("items", lines(&flooded(shape, ordinary, copies)));
            dedup(&folder, "--workers 1 --exact-until 0 --state state")
        });
        let case = format!("{shape:?} after {ordinary}: {}", further.report);
        assert_eq!(further.count("duplicates"), 4000, "{case}");
        assert!(further.count("in_floods") > 3900, "{case}");
        assert!(further.count("comparisons") < 20 * 4000, "{case}");
    }
}

#[test]
fn a_match_in_a_flood_is_an_earlier_item_with_its_true_score() {
    let items = near_copies(Shape::Dense, 2500);
    let vector = |number: usize| serde_json::from_value::<Vec<f64>>(items[number]["vector"].clone()).unwrap();
    let run = dedup(&Folder::with(&items, &[]), "--top 3");
    assert!(run.count("in_floods") > 1000 && run.log.contains("of them in a flood"), "{}", run.log);
    for (number, verdict) in run.answers().iter().enumerate().skip(3) {
        assert_eq!(ids(verdict).len(), 3);
        for (at, id) in ids(verdict).into_iter().enumerate() {
            let earlier = id["copy".len()..].parse().unwrap();
            let (a, b) = (vector(number), vector(earlier));
            let cosine = dot(&a, &b) / (dot(&a, &a) * dot(&b, &b)).sqrt();
            assert!(
                earlier < number && (verdict["matches"][at]["score"].as_f64().unwrap() - cosine).abs() < 2e-4
            );
        }
    }
}

#[test]
fn a_flood_gets_the_same_bytes_on_any_workers() {
    for (shape, ordinary, flags) in [
        (Shape::Set, 2000, "--top 2"),
        (Shape::Set, 0, "--retention threshold:2500 --refresh"),
        (Shape::Set, 0, "--retention smooth:0.97 --tick 100items"),
        (Shape::Dense, 0, "--retention threshold:2000 --partition id"),
    ] {
        let folder = Folder::with(&flooded(shape, ordinary, 4000), &[]);
        let one = dedup(&folder, &format!("{flags} --workers 1"));
        assert!(one.count("in_floods") > 1000, "{}", one.report);
        let by_id = if flags.contains("--partition") { "" } else { "--partition id" };
        for other in [
            dedup(&folder, &format!("{flags} --workers 4")),
            dedup(&folder, &format!("{flags} --workers 3 {by_id}")),
            folder.run_cluster(2, &format!("dedup --items items {flags} --workers 2")),
        ] {
            assert!(other.stdout == one.stdout, "{shape:?} {flags}: {}", other.report);
            assert_eq!(other.count("in_floods"), one.count("in_floods"));
        }
    }
}

#[test]
fn exact_search_and_a_self_join_take_no_sample() {
    let folder = Folder::with(&near_copies(Shape::Set, 1800), &[]);
    assert!(dedup(&folder, "").count("in_floods") > 0);
    assert_eq!(
        ["--exact", "--top all --emit unique"].map(|flags| dedup(&folder, flags).count("in_floods")),
        [0, 0]
    );
}
