//! `--store sketches`, and the search of long items among the first of a stream.

use serde_json::{Value, json};

use crate::client::{serve, stop};
use crate::harness::{Folder, ids, lines};
use crate::synthetic::START;

/// Synthetic pairs of sets that have `shared` of `all` their members in common: first one of each, and then the others.
fn pairs(count: u64, shared: u64, all: u64) -> Vec<Value> {
    let own = (all - shared) / 2;
    let item = |number: u64| {
        let members = if number < count { 0..own + shared } else { own..all };
        let set: Vec<_> = members.map(|member| number % count * all + member).collect();
        json!({"id": number, "time": START + number, "set": set})
    };
    (0..2 * count).map(item).collect()
}

fn score(verdict: &Value) -> Option<f64> {
    verdict["matches"][0]["score"].as_f64()
}

#[test]
fn pairs_at_the_radius_are_found_at_the_target_and_distant_ones_are_not() {
    const PAIRS: u64 = 1500;
    for (shared, all, found) in [(16, 20, 0.95..=1.0), (240, 300, 0.95..=1.0), (260, 400, 0.0..=0.002)] {
        let folder = Folder::with(&pairs(PAIRS, shared, all), &[]);
        let verdicts =
            folder.run("dedup --items items --store sketches --exact-until 0").succeeded().answers();
        assert!(verdicts.iter().all(|verdict| verdict["estimated"] == true));
        let (first, second) = verdicts.split_at(PAIRS as usize);
        assert!(first.iter().all(|verdict| score(verdict).is_none()));
        let duplicates: Vec<_> = (0..).zip(second).filter(|(_, verdict)| score(verdict).is_some()).collect();
        assert!(found.contains(&(duplicates.len() as f64 / PAIRS as f64)), "{} of {all}", duplicates.len());
        for (number, verdict) in duplicates {
            assert_eq!(ids(verdict), [u64::to_string(&number)]);
            assert!((0.8..0.9).contains(&score(verdict).unwrap()), "{verdict}");
        }
    }
}

#[test]
fn the_tables_of_shingles_find_pairs_at_the_radius_in_texts_of_any_length() {
    const PAIRS: u64 = 1500;
    for all in [10, 100, 600] {
        // A run of words has two more than it has shingles.
        let as_text = |item: &Value| {
            let members = item["set"].as_array().unwrap().iter().map(|member| member.as_u64().unwrap());
            let (first, last) = (members.clone().min().unwrap(), members.max().unwrap());
            let words: Vec<_> = (first..last + 3).map(|word| format!("w{}x{word}", first / all)).collect();
            json!({"text": words.join(" ")})
        };
        let folder =
            Folder::with(&pairs(PAIRS, all * 4 / 5, all).iter().map(as_text).collect::<Vec<_>>(), &[]);
        let job = "dedup --items items --shingles 3 --metric jaccard --hashes 6 --tables 10";
        let found = folder.run(job).succeeded().count("duplicates") as f64 / PAIRS as f64;
        // 1 - (1 - 0.8^6)^10 is 0.952, and the sample's deviation 0.0055.
        assert!(found > 0.94, "{found} of {all}");
    }
}

#[test]
fn an_item_of_any_length_takes_under_500_bytes() {
    let bytes = [(20, 1), (2000, 1), (20, 4)].map(|(all, workers)| {
        let folder = Folder::with(&pairs(1200, 0, all), &[]);
        let finished = folder
            .run(&format!("dedup --items items --store sketches --workers {workers} --exact-until 0"))
            .succeeded();
        finished.count("index_bytes") / finished.count("live_items")
    });
    assert!(bytes[0].abs_diff(bytes[1]) < 10 && bytes.iter().all(|&bytes| bytes <= 500), "{bytes:?}");
}

#[test]
fn verdicts_are_the_same_on_any_workers_and_after_a_restart() {
    let items = pairs(1500, 82, 100);
    let folder = Folder::with(&items, &[]);
    let job = "dedup --items items --store sketches --clusters --retention smooth:0.9 --tick 2m";
    let expected = folder.run(&format!("{job} --workers 1")).succeeded().stdout;
    assert_eq!(folder.run(&format!("{job} --workers 3 --partition sketch")).succeeded().stdout, expected);
    assert_eq!(folder.run_cluster(2, job).succeeded().stdout, expected);
    let part = |count: usize, workers: usize| {
        folder.write("items", lines(&items[..count]));
        folder.run(&format!("{job} --state state --workers {workers}")).succeeded().stdout
    };
    assert_eq!(part(2200, 3) + &part(3000, 2), expected);
}

#[test]
fn a_saved_signature_is_matched_and_only_its_retention_can_change() {
    let folder = Folder::of_fixtures("sketches-v2");
    folder.write("state/checkpoint-1", std::fs::read(folder.path("checkpoint-1")).unwrap());
    let content = "dedup --items items --shingles 3 --exact-until 0 --state state";
    let job = format!("{content} --store sketches");
    folder.run(content).failed(2, "--store differs");
    folder.run(&format!("{content} --migrate --metric jaccard")).failed(2, "--store cannot change");
    folder.run(&format!("{job} --migrate --seed 1")).failed(2, "the tables cannot change");
    folder.run("state export state").failed(2, "no content to export");
    let resumed = folder.run(&format!("{job} --migrate --retention threshold:50")).succeeded();
    assert_eq!(resumed.matches(), (0..10).map(|number| number.to_string()).collect::<Vec<_>>());
    // Each has 57 of its match's 58 shingles.
    assert!(resumed.answers().iter().all(|verdict| (score(verdict).unwrap() - 57.0 / 58.0).abs() < 0.03));
    folder.write("queries", lines(&[json!({"like": "3"})]));
    let asked = "run --state state --read-only --queries queries --min-similarity 0.8";
    let table = folder.run(&format!("{asked} --output-format csv")).succeeded().stdout;
    assert!(table.lines().map(|row| row.rsplit(',').next().unwrap()).eq(["estimated", "true"]), "{table}");
    let found = folder.run(asked).succeeded();
    assert_eq!((found.matches(), &found.answers()[0]["estimated"]), (vec!["13".into()], &json!(true)));
}

#[test]
fn every_kind_of_answer_says_that_it_is_estimated() {
    let items = pairs(2, 90, 100);
    let query = json!({"time": START, "set": items[0]["set"], "standing": true, "changes": true});
    let folder = Folder::with(&items, &[query]);
    let standing = folder.search("--store sketches --min-similarity 0.8").answers();
    assert_eq!(standing[1]["entered"][0]["id"], "2");
    let members = folder.run("group --items items --store sketches").succeeded().answers();
    assert_eq!(members.iter().map(|member| &member["group"]).collect::<Vec<_>>(), ["0", "1", "0", "1"]);
    let (process, client) = serve(&folder, "--store sketches --min-similarity 0.8");
    client.post("/items", lines(&items[..2]));
    let served = client.post("/search", json!({"set": items[2]["set"]}));
    assert_eq!(ids(&served), ["0"]);
    assert!(client.send("POST /dedup", &items[3]).text.contains(r#""duplicate":true,"estimated":true"#));
    stop(process);
    assert!(standing.iter().chain(&members).chain([&served]).all(|answer| answer["estimated"] == true));
    let table = folder.run("dedup --items items --store sketches --output-format csv").succeeded().stdout;
    assert!(
        table
            .lines()
            .map(|row| row.rsplit(',').next().unwrap())
            .eq(["estimated"; 1].into_iter().chain(["true"; 4]))
    );
    assert!(!folder.run("dedup --items items").succeeded().stdout.contains("estimated"));
}

#[test]
fn a_scan_of_unrelated_items_finds_no_match_by_chance() {
    let folder = Folder::with(&pairs(1000, 0, 60), &[]);
    assert_eq!(folder.run("group --items items --store sketches").succeeded().count("groups"), 2000);
    let few_tables = folder.run("dedup --items items --store sketches --hashes 14").succeeded();
    assert!(few_tables.count("duplicates") == 0 && few_tables.log.contains("a probability of only"));
}

#[test]
fn settings_that_need_content_are_refused() {
    let folder = Folder::with(&[json!({"vector": [1, 2]})], &[]);
    for (flags, cause) in [
        ("", "the items are dense vectors"),
        ("--metric cosine", "no other --metric"),
        ("--min-similarity 0.2", "of 0.25 or more"),
        ("--exact", "need the items' terms"),
        ("--probe near", "MinHash tables of its own"),
        ("--hashes 20 --tables 30", "at most 512"),
    ] {
        folder.run(&format!("dedup --items items --store sketches {flags}")).failed(2, cause);
    }
}

#[test]
fn among_the_first_items_every_close_pair_of_long_sets_is_found() {
    // Each is a stretch of one sequence, so pairs have all similarities, and lengths on both sides of a power of two.
    let item = |number: u64| {
        let start = number * 7919 % 600;
        json!({"id": number, "set": (start..start + 20 + number * 104_729 % 620).collect::<Vec<_>>()})
    };
    let folder = Folder::with(&(0..400).map(item).collect::<Vec<_>>(), &[]);
    for radius in [0.5, 0.8, 0.95] {
        let job =
            format!("dedup --items items --min-similarity {radius} --top all --retention threshold:300");
        let (first, exact) =
            (folder.run(&job).succeeded(), folder.run(&format!("{job} --exact")).succeeded());
        assert!(exact.count("duplicates") > 10 && first.stdout == exact.stdout, "{radius}");
    }
}
