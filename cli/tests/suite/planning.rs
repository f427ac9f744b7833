//! The defaults, and `plan`: its formulas, its search and its config.

use serde_json::{Value, json};

use crate::harness::{Folder, lines};
use crate::synthetic::{Shape, stream};

const PAPER: &str = "--metric angular --hashes 10 --tables 15";

fn plan(folder: &Folder, flags: &str) -> Value {
    folder.run(&format!("plan --json {flags}")).succeeded().answers().remove(0)
}

#[track_caller]
fn assert_near(found: &Value, expected: f64, tolerance: f64) {
    let is_near = |found: f64| (found - expected).abs() <= tolerance * expected;
    assert!(found.as_f64().is_some_and(is_near), "{found}, not {expected}");
}

/// Items of full quality, with the queries after them all.
fn whole(shape: Shape, items: u64) -> Folder {
    let (mut items, mut queries) = stream(shape, items, 400);
    items.iter_mut().for_each(|item| item["quality"] = 1.into());
    queries.iter_mut().for_each(|query| query["time"] = Value::Null);
    Folder::with(&items, &queries)
}

#[test]
fn success_probabilities_are_the_papers() {
    let (s, z, p, u, rho) = (0.8f64, 0.6, 0.95f64, 0.9, 0.3);
    let in_some_table = |chance: f64| 1.0 - (1.0 - chance).powi(15);
    let threshold = "--retention threshold:6000 --rate 1000 --quality 0.6";
    let dynapop = "--retention smooth:0.95 --quality 0.6 --popularity 0.3 --insertion-factor 0.9";
    for (flags, expected) in [
        ("", in_some_table(s.powi(10))),
        ("--retention smooth:0.95 --age 20 --quality 0.6", in_some_table(z * p.powi(20) * s.powi(10))),
        ("--retention half-life:5h --age 10", in_some_table(0.25 * s.powi(10))),
        (&format!("{threshold} --age 9"), in_some_table(z * s.powi(10))),
        (&format!("{threshold} --age 11"), 0.0),
        (dynapop, in_some_table(z * u * rho / (1.0 - p * (1.0 - z * u * rho)) * s.powi(10))),
        ("--probe near", in_some_table(s.powi(10) + 10.0 * s.powi(9) * (1.0 - s))),
    ] {
        let forecast = plan(&Folder::new(), &format!("{PAPER} --similarity 0.8 {flags}"));
        assert_near(&forecast["success_probability"], expected, 1e-9);
    }
}

#[test]
fn the_cumulative_form_stops_at_the_age_radius() {
    // With one hash and one table, the mean of s over 0.8 to 1 is 0.9.
    let cumulative = |flags: &str| {
        let flags = format!("--metric angular --hashes 1 --tables 1 --similarity 0.8 --rate 10 {flags}");
        plan(&Folder::new(), &flags)["cumulative_success_probability"].clone()
    };
    assert_near(&cumulative("--retention smooth:0.5 --age 2"), 0.9 * (1.0 + 0.5 + 0.25) / 3.0, 1e-6);
    assert_near(&cumulative("--retention threshold:50 --age 19"), 0.9 * 5.0 / 20.0, 1e-6);
    assert_near(&cumulative("--retention threshold:50 --age 2"), 0.9, 1e-6);
}

#[test]
fn expected_sizes_are_those_of_a_steady_run() {
    let item = |number: u32| json!({"set": (number..number + 8).collect::<Vec<_>>(), "quality": 0.5});
    let folder = Folder::with(&(0..60_000).map(item).collect::<Vec<_>>(), &[]);
    for (retention, entries) in [("smooth:0.9", 15.0 * 1000.0 * 0.5 / 0.1), ("threshold:5000", 15.0 * 5000.0)]
    {
        let flags = format!("{PAPER} --retention {retention} --tick 1000items");
        let forecast = plan(&folder, &format!("{flags} --rate 1000 --quality 0.5"));
        let report = folder.search(&format!("{flags} --workers 1")).report;
        assert_near(&forecast["expected_entries"], entries, 1e-9);
        for (expected, counter, tolerance) in [
            ("expected_entries", "entries", 0.02),
            ("expected_live_items", "live_items", 0.03),
            ("expected_bytes", "index_bytes", 0.25),
        ] {
            assert_near(&forecast[expected], report[counter].as_f64().unwrap(), tolerance);
        }
    }
}

#[test]
fn a_scenario_without_meaning_is_refused() {
    for (flags, cause) in [
        ("--similarity 2", "-1 to 1"),
        ("--similarity -0.5 --metric jaccard", "from 0 to 1"),
        ("--similarity 0.5 --popularity 0.5 --retention window:1d", "only under"),
        ("--similarity 0.5 --depth 0.5", "no formula"),
        ("--quality 1.5", "from 0 to 1"),
        ("--rate 0", "above 0"),
        ("--age NaN", "at least 0"),
        ("--similarity 0.8 --retention threshold:5", "needs --rate"),
        ("--similarity 0.8 --items items", "cannot be used with"),
    ] {
        Folder::new().run(&format!("plan {flags}")).failed(2, cause);
    }
}

#[test]
fn the_logged_flags_give_the_same_answers() {
    for (shape, flags) in [
        (Shape::Text, "--recall 0.8"),
        (Shape::Text, "--partition sketch --recall 0.7"),
        (Shape::Set, "--min-similarity 0.6"),
        (Shape::Dense, "--recall 0.7"),
        (Shape::Dense, "--probe best:40"),
        (Shape::Signed, "--recall 0.7"),
    ] {
        let folder = whole(shape, 6000);
        let chosen = folder.search(&format!("{flags} --workers 3"));
        let logged = chosen.log.lines().find_map(|line| line.split("indexing with ").nth(1)).unwrap();
        let limits = if flags.contains("similarity") { flags } else { "" };
        let again = folder.search(&format!("{logged} {limits} --workers 1"));
        assert!(again.stdout == chosen.stdout && again.report["index"] == logged, "{logged}");
    }
}

#[test]
fn each_recall_target_is_met_and_a_lower_one_is_cheaper_where_the_search_is_not_exact() {
    for (shape, flags) in [(Shape::Dense, ""), (Shape::Signed, ""), (Shape::Text, "--family minhash")] {
        let folder = whole(shape, 20_000);
        let costs = [0.6, 0.9, 0.99].map(|target| {
            let result = folder.evaluate(&format!("{flags} --recall {target} --workers 1"));
            assert!(result["recall"].as_f64().unwrap() >= target - 0.02, "{shape:?} {target} {result}");
            result["comparisons"].as_f64().unwrap()
        });
        assert!(costs.is_sorted() && costs[0] < costs[2], "{shape:?} {flags} {costs:?}");
    }
}

#[test]
fn queries_unlike_the_items_are_searched_exactly_at_any_depth() {
    let (folder, others) = (whole(Shape::Text, 8000), stream(Shape::Text, 0, 3000).1);
    let joined = |texts: &[Value]| json!({"text": texts.iter().map(|each| each["text"].as_str().unwrap()).collect::<Vec<_>>().join(" ")});
    for (texts, flags) in [(1, "--top all"), (15, "")] {
        folder.write("queries", lines(&others.chunks(texts).take(200).map(joined).collect::<Vec<_>>()));
        let result = folder.evaluate(&format!("--depth 0.6 {flags}"));
        assert!(
            result["recall"].as_f64().unwrap() >= 0.99 && !result["index"].to_string().contains("--depth 1"),
            "{result}"
        );
    }
    assert!(folder.search("--hashes 8 --min-similarity 0.3").log.contains("with a probability of only"));
}

#[test]
fn measuring_overwrites_nothing_of_a_run() {
    let folder = whole(Shape::Set, 300);
    folder.write("job.toml", "items = 'items'\nqueries = 'queries'\noutput = 'answers'");
    folder.write("answers", "precious");
    ["eval", "plan"]
        .iter()
        .for_each(|command| _ = folder.run(&format!("{command} --config job.toml")).succeeded());
    for output in ["answers", "items", "job.toml"] {
        folder.run(&format!("plan --config job.toml --output {output}")).failed(2, "only one of its own");
    }
    assert_eq!(folder.read("answers"), "precious");
    (0..2).for_each(|_| _ = folder.run("plan --items items --output planned").succeeded());
}

#[test]
fn a_planned_config_meets_the_target_from_another_folder() {
    for shape in [Shape::Text, Shape::Dense] {
        let folder = whole(shape, 8000);
        folder.write("jobs/job.toml", "");
        let tuning =
            plan(&folder, "--items items --queries queries --recall 0.85 --top 5 --output jobs/job.toml");
        assert!(
            tuning["reachable"] == true && tuning["held_back_recall"].as_f64().unwrap() >= 0.85,
            "{tuning}"
        );
        let result = folder.run("eval --config jobs/job.toml --json").succeeded().answers().remove(0);
        assert_eq!((&result["index"], &result["recall"]), (&tuning["index"], &tuning["recall"]));
    }
}

#[test]
fn an_unreachable_target_is_called_so_with_the_best_that_there_is() {
    // There are so few items that a run would search them exactly.
    let folder = whole(Shape::Text, 1500);
    let flags = "--items items --family minhash --tables 2";
    let tuning = plan(&folder, flags);
    assert!(tuning["reachable"] == false && tuning["recall"].as_f64().unwrap() < 0.5, "{tuning}");
    assert!(folder.run(&format!("plan {flags}")).succeeded().stdout.contains("0.95 is unreachable"));
}
