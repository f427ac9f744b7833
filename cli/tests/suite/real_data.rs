//! Recall on public data sets, read from the folder at `STREAMLSH_TEST_DATA`.

use std::collections::{BTreeSet, HashMap};
use std::io::Read;

use serde_json::{Value, json};

use crate::harness::{Folder, ids, lines, parse};

fn headlines() -> String {
    data("reuters-headlines-2008.jsonl.gz")
}

fn data(name: &str) -> String {
    let folder = std::env::var("STREAMLSH_TEST_DATA").expect("STREAMLSH_TEST_DATA is a folder");
    let file = std::fs::File::open(format!("{folder}/{name}")).unwrap();
    let mut text = String::new();
    flate2::read::MultiGzDecoder::new(file).read_to_string(&mut text).unwrap();
    text
}

/// Splits the headlines at the first one of `day`.
fn split_at<'a>(headlines: &'a str, day: &str) -> (&'a str, &'a str) {
    let first = headlines.find(&format!(r#""time":"{day}"#)).unwrap();
    headlines.split_at(headlines[..first].rfind('\n').unwrap() + 1)
}

/// That many of `headlines`, evenly spaced, as queries at `time`.
fn sample(headlines: &str, count: usize, time: &str) -> String {
    let all = parse(headlines);
    lines(
        &(0..count)
            .map(|n| json!({"time": time, "text": all[n * all.len() / count]["text"]}))
            .collect::<Vec<Value>>(),
    )
}

fn recall(folder: &Folder, flags: &str) -> f64 {
    let result = folder.evaluate(flags);
    println!("{flags}: {result}");
    result["recall"].as_f64().unwrap()
}

#[test]
#[ignore = "needs STREAMLSH_TEST_DATA"]
fn retention_policies_land_near_an_independent_calculation() {
    let (headlines, folder) = (headlines(), Folder::new());
    let (first_342_days, rest) = split_at(&headlines, "2008-12-08");
    folder.write("items", first_342_days);
    folder.write("queries", sample(split_at(rest, "2008-12-18").0, 3000, "2008-12-07T23:59:59Z"));
    let paper =
        "--family hyperplane --hashes 10 --tables 15 --probe exact --metric angular --tick 1d --top all";
    for (radii, smooth, threshold) in [
        ("0.8 --max-age 50d", 0.79, 0.52),
        ("0.9 --max-age 50d", 0.95, 0.51),
        ("0.8 --max-age 10d", 0.95, 0.97),
    ] {
        for (policy, expected) in [("smooth:0.95", smooth), ("threshold:45000", threshold)] {
            let found = recall(&folder, &format!("{paper} --retention {policy} --min-similarity {radii}"));
            assert!((found - expected).abs() <= 0.07, "{policy} at {radii}: {found}, not {expected}");
        }
    }
}

#[test]
#[ignore = "needs STREAMLSH_TEST_DATA"]
fn the_defaults_find_93_in_100_of_the_top_10() {
    let (headlines, folder) = (headlines(), Folder::new());
    for day in ["2008-03-01", "2008-12-29"] {
        let (before, after) = split_at(&headlines, day);
        folder.write("items", before);
        folder.write("queries", sample(after, 1000, "2009-01-03"));
        assert!(recall(&folder, "") >= 0.93, "before {day}");
    }
}

#[test]
#[ignore = "needs STREAMLSH_TEST_DATA"]
fn near_buckets_land_near_an_independent_calculation() {
    let mut users = parse(&data("youtube-groups.jsonl.gz"));
    users.retain(|user| user["set"].as_array().unwrap().len() >= 3);
    let queries: Vec<_> = users.iter().step_by(8).map(|user| json!({"like": user["id"]})).collect();
    let folder = Folder::with(&users, &queries);
    folder.run("idf --items items --output idf").succeeded();
    for (tables, near, plain) in [(4, 0.60, 0.19), (12, 0.91, 0.42)] {
        for (probe, expected) in [("near --cache-near", near), ("exact", plain)] {
            let index = format!("--family hyperplane --hashes 7 --tables {tables} --probe {probe}");
            let found = recall(&folder, &format!("--metric cosine --idf idf {index}"));
            assert!((found - expected).abs() <= 0.05, "{index}: {found}, not {expected}");
        }
    }
}

#[test]
#[ignore = "needs STREAMLSH_TEST_DATA"]
fn flips_land_near_an_independent_calculation() {
    let (headlines, folder) = (headlines(), Folder::new());
    let take = |skipped, count| headlines.split_inclusive('\n').skip(skipped).take(count).collect::<String>();
    folder.write("items", take(0, 300_000));
    folder.write("queries", sample(&take(300_000, 2000), 2000, "2009-01-03"));
    for (flips, expected) in [
        ("exact", 0.61),
        ("random:2", 0.66),
        ("distance:2", 0.72),
        ("random:2 --spread random:2", 0.71),
        ("distance:2 --spread distance:2", 0.84),
    ] {
        let index = "--family hyperplane --hashes 16 --tables 10 --top all --min-similarity 0.7";
        let found = recall(&folder, &format!("{index} --probe {flips}"));
        assert!((found - expected).abs() <= 0.05, "{flips}: {found}, not {expected}");
    }
}

#[test]
#[ignore = "needs STREAMLSH_TEST_DATA"]
fn dedup_meets_its_recall_with_no_false_pair() {
    let (headlines, folder) = (headlines(), Folder::new());
    let words = |record: &Value| {
        record["text"]
            .as_str()
            .unwrap()
            .to_lowercase()
            .split_whitespace()
            .map(String::from)
            .collect::<BTreeSet<_>>()
    };
    let sets: Vec<_> = parse(split_at(&headlines, "2008-02-01").0).iter().map(words).collect();
    folder.write("items", lines(&sets.iter().map(|set| json!({"set": set})).collect::<Vec<_>>()));
    let pairs = |flags: &str| {
        let verdicts = folder
            .run(&format!("dedup --items items --min-similarity 0.7 --top all {flags}"))
            .succeeded()
            .answers();
        let earlier = |(later, verdict)| {
            ids(verdict).into_iter().map(move |id| (id.parse::<usize>().unwrap() - 1, later))
        };
        verdicts.iter().enumerate().flat_map(earlier).collect::<BTreeSet<_>>()
    };
    let (found, exact) = (pairs("--recall 0.97"), pairs("--exact"));
    assert!(exact.iter().all(|&(a, b)| 10 * sets[a].intersection(&sets[b]).count() >= 7 * sets[a].union(&sets[b]).count()));
    println!("{} of {} pairs", found.len(), exact.len());
    assert!(found.is_subset(&exact) && found.len() as f64 >= 0.97 * exact.len() as f64);
}

/// The number of records with each of these `keys`.
fn tally<K: std::hash::Hash + Eq>(keys: impl Iterator<Item = K>) -> HashMap<K, f64> {
    let mut counts = HashMap::new();
    keys.for_each(|key| *counts.entry(key).or_default() += 1.0);
    counts
}

/// The label under `key` and the group of each record that `group` with these `flags` takes.
fn labels_and_groups(folder: &Folder, key: &str, flags: &str) -> Vec<(String, String)> {
    let records = folder.run(&format!("dedup --items items {flags} --keep {key} --state state")).succeeded();
    let kept = parse(&folder.run("state export state").succeeded().stdout);
    let groups = folder.run(&format!("group --items items {flags}")).succeeded().answers();
    assert!(groups.len() == kept.len() && records.count("rejected") <= 1);
    kept.iter()
        .zip(groups)
        .map(|(item, answer)| (item["meta"][key].to_string(), answer["group"].to_string()))
        .collect()
}

#[test]
#[ignore = "needs the public data sets"]
fn news_titles_fall_into_their_stories() {
    let folder = Folder::new();
    folder.write("items", data("google-news-stories.jsonl.gz"));
    let pairs = labels_and_groups(&folder, "cluster", "");
    let n = pairs.len() as f64;
    let counts: [Vec<f64>; 3] = [
        tally(pairs.iter().map(|pair| &pair.0)).into_values().collect(),
        tally(pairs.iter().map(|pair| &pair.1)).into_values().collect(),
        tally(pairs.iter()).into_values().collect(),
    ];
    let [stories, groups, both] =
        counts.each_ref().map(|counts| counts.iter().map(|count| count / n * (n / count).ln()).sum::<f64>());
    let nmi = 2.0 * (stories + groups - both) / (stories + groups);
    let [stories, groups, both] =
        counts.map(|counts| counts.iter().map(|count| count * (count - 1.0)).sum::<f64>());
    let by_chance = stories * groups / (n * (n - 1.0));
    let ari = (both - by_chance) / ((stories + groups) / 2.0 - by_chance);
    assert!(nmi >= 0.85 && ari >= 0.58, "NMI {nmi}, ARI {ari}");
}

#[test]
#[ignore = "needs the public data sets"]
fn log_lines_fall_into_their_templates() {
    let accuracy = |name: &str| {
        let folder = Folder::new();
        folder.write("items", data(&format!("logs/{name}.csv.gz")));
        let pairs = labels_and_groups(
            &folder,
            "EventId",
            "--format csv --text-field Content --time-field none --mask numbers",
        );
        let (templates, groups) =
            (tally(pairs.iter().map(|pair| &pair.0)), tally(pairs.iter().map(|pair| &pair.1)));
        let whole = tally(pairs.iter())
            .into_iter()
            .filter(|(pair, count)| [templates[&pair.0], groups[&pair.1]] == [*count; 2]);
        whole.map(|(_, count)| count).sum::<f64>() / 2000.0
    };
    let all = ["Android", "BGL", "Hadoop", "HealthApp", "Mac", "OpenStack", "Spark", "Windows"].map(accuracy);
    assert!(all.iter().sum::<f64>() / 8.0 >= 0.82, "{all:?}");
}

#[test]
#[ignore = "needs the public data sets"]
fn lehman_leads_its_day_and_earnings_notices_are_no_story() {
    let (folder, all) = (Folder::new(), headlines());
    let autumn = split_at(split_at(&all, "2008-11-01").0, "2008-09-01").1;
    folder.write("items", autumn);
    let (headlines, answers) = (parse(autumn), folder.run("group --items items").succeeded().answers());
    let largest = |is_counted: &dyn Fn(&str, &str) -> bool| {
        let counted = headlines.iter().zip(&answers).filter(|(headline, _)| {
            is_counted(headline["time"].as_str().unwrap(), headline["text"].as_str().unwrap())
        });
        tally(counted.map(|(_, answer)| answer["group"].as_str())).into_values().fold(0.0, f64::max)
    };
    let [of_lehman, of_others] = [true, false].map(|wanted| {
        largest(&|time, text| time.starts_with("2008-09-15") && text.contains("Lehman") == wanted)
    });
    let notices = largest(&|_, text| text.contains("Quarter") && text.contains("Results"));
    assert!(of_lehman > of_others && notices < 50.0, "{of_lehman} against {of_others}; {notices} notices");
}
