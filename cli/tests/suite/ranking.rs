//! `recency`, `max_similarity`, `distinct`, ranges, `changes` and containment, against their definitions.

use std::collections::{BTreeMap, BTreeSet};

use rand::Rng;
use serde_json::{Value, json};

use crate::client::{item, serve};
use crate::harness::{Folder, ids, lines};
use crate::synthetic::{START, Shape, flood, rng, stream};

/// Sets with floods of copies and of near copies, and queries with each mix of keys. Some are copies too.
fn records() -> (Vec<Value>, Vec<Value>) {
    let ((mut items, mut queries), mut rng) = (stream(Shape::Set, 1500, 96), rng(7));
    let originals: Vec<_> = items.iter().filter(|item| members(item).len() > 5).take(5).cloned().collect();
    flood(&mut items, &originals);
    flood(&mut queries, &originals);
    for (number, item) in items.iter_mut().enumerate() {
        (item["id"], item["quality"]) = (format!("{number:04}").into(), 1.into());
        item["meta"] = json!({"price": rng.random_range(0..10)});
        if number % 6 == 0 {
            item["set"].as_array_mut().unwrap().push(format!("own {number}").into());
        }
    }
    for (number, query) in queries.iter_mut().enumerate() {
        let keys = [
            ("recency", json!("1h")),
            ("max_similarity", json!(0.7)),
            ("distinct", json!([0.6, 1.0][number / 16 % 2])),
            ("where", json!({"price": {"gte": 2, "lt": 8, "not": 5}})),
        ];
        for (_, (key, value)) in keys.into_iter().enumerate().filter(|(bit, _)| number >> bit & 1 == 1) {
            query[key] = value;
        }
    }
    (items, queries)
}

fn members(record: &Value) -> BTreeSet<&str> {
    record["set"].as_array().unwrap().iter().map(|member| member.as_str().unwrap()).collect()
}

fn score(metric: &str, query: &BTreeSet<&str>, item: &BTreeSet<&str>) -> f64 {
    let whole = if metric == "jaccard" { query.union(item).count() } else { query.len() };
    (query.intersection(item).count() as f64 / whole as f64 * 1e4).round() / 1e4
}

/// The id, the score and the decayed score of each of the five best matches at the time `now`.
fn expected<'a>(metric: &str, items: &'a [Value], query: &Value, now: u64) -> Vec<(&'a str, f64, f64)> {
    let (sought, mut found) = (members(query), Vec::new());
    for item in items {
        let (time, price) = (item["time"].as_u64().unwrap(), item["meta"]["price"].as_u64().unwrap());
        let own = score(metric, &sought, &members(item));
        let passes = query["where"].is_null() || [2, 3, 4, 6, 7].contains(&price);
        if time <= now && passes && own > 0.0 && own <= query["max_similarity"].as_f64().unwrap_or(1.0) {
            let halvings = if query["recency"].is_null() { 0.0 } else { (now - time) as f64 / 3600.0 };
            found.push((own * (-halvings).exp2(), own, time, item));
        }
    }
    // The sort is stable, and the items are in order of id. Decayed scores tie if they differ only by rounding.
    found.sort_by_key(|&(rank, own, time, _)| {
        std::cmp::Reverse(((rank.log2() * 1e7).round() as i64, own.to_bits(), time))
    });
    let (mut kept, mut answer): (Vec<BTreeSet<_>>, _) = (Vec::new(), Vec::new());
    for (rank, own, _, item) in found {
        let repeats =
            |better| score(metric, &members(item), better) >= query["distinct"].as_f64().unwrap_or(2.0);
        if answer.len() < 5 && !kept.iter().any(repeats) {
            kept.push(members(item));
            answer.push((item["id"].as_str().unwrap(), own, rank));
        }
    }
    answer
}

fn assert_is(answer: &Value, query: &Value, expected: &[(&str, f64, f64)], case: &str) {
    assert_eq!(ids(answer), expected.iter().map(|found| found.0).collect::<Vec<_>>(), "{case}: {query}");
    for (found, &(_, score, rank)) in answer["matches"].as_array().unwrap().iter().zip(expected) {
        assert_eq!(found["score"], score, "{case}");
        assert_eq!(found["rank_score"].is_null(), query["recency"].is_null());
        assert!(
            found["rank_score"].as_f64().is_none_or(|shown| (shown - rank).abs() < 0.51e-4),
            "{found}: {rank}"
        );
    }
}

#[test]
fn each_key_gives_the_answer_of_its_definition_on_any_shards() {
    let (items, queries) = records();
    let folder = Folder::with(&items, &queries);
    for metric in ["jaccard", "containment"] {
        let flags = format!("--metric {metric} --top 5");
        let run = folder.search(&format!("{flags} --workers 2"));
        for (query, answer) in queries.iter().zip(run.answers()) {
            assert_is(
                &answer,
                query,
                &expected(metric, &items, query, query["time"].as_u64().unwrap()),
                metric,
            );
        }
        let by_id = folder.search(&format!("{flags} --workers 3 --partition id"));
        let cluster =
            folder.run_cluster(2, &format!("run --items items --queries queries {flags} --workers 1"));
        assert!(
            by_id.stdout == run.stdout && cluster.stdout == run.stdout && by_id.count("cut_short") == 0,
            "{metric}"
        );
    }
}

#[test]
fn a_standing_query_follows_each_key_and_its_changes_add_up_to_its_answers() {
    let (mut items, mut queries) = records();
    items.truncate(600);
    queries.truncate(16);
    queries.iter_mut().for_each(|query| query["standing"] = true.into());
    let (folder, end) = (Folder::with(&items, &queries), items[599]["time"].as_u64().unwrap());
    for (metric, flags) in [("jaccard", "--workers 2"), ("containment", "--workers 3 --partition id")] {
        let flags = format!("--metric {metric} --top 5 --retention window:2h {flags}");
        let [whole, changes] =
            ["", "--changes"].map(|more| folder.search(&format!("{flags} {more}")).answers());
        let live: Vec<_> =
            items.iter().filter(|item| item["time"].as_u64().unwrap() + 7200 >= end).cloned().collect();
        for query in &queries {
            let last = whole.iter().rfind(|answer| answer["query"] == query["id"]).unwrap();
            let expected: Vec<_> = expected(metric, &live, query, end).iter().map(|found| found.0).collect();
            assert_eq!(ids(last), expected, "{metric}: {query}");
        }
        assert!(whole.len() > 500 && whole.len() == changes.len());
        let mut held = BTreeMap::<_, BTreeSet<String>>::new();
        for (whole, change) in whole.iter().zip(&changes) {
            let Some(listed) = held.get_mut(&whole["query"].to_string()) else {
                assert_eq!(whole, change);
                held.insert(whole["query"].to_string(), ids(whole).into_iter().map(String::from).collect());
                continue;
            };
            assert!(change["matches"].is_null() && change["time"] == whole["time"]);
            change["left"]
                .as_array()
                .unwrap()
                .iter()
                .for_each(|id| assert!(listed.remove(id.as_str().unwrap())));
            for found in change["entered"].as_array().unwrap() {
                assert!(whole["matches"].as_array().unwrap().contains(found));
                assert!(listed.insert(found["id"].as_str().unwrap().into()));
            }
            assert!(listed.iter().eq(ids(whole).into_iter().collect::<BTreeSet<_>>()));
        }
    }
}

#[test]
fn changes_go_on_from_the_answer_before_a_restart() {
    let at = |id: &str, minute: u64, text: &str| json!({"id": id, "time": START + 60 * minute, "text": text});
    let query = json!({"id": "q", "time": START, "text": "oil", "standing": true, "changes": true, "top": 2});
    let folder = Folder::with(&[at("a", 0, "oil gas coal"), at("b", 1, "oil gas")], &[query]);
    folder.search("--state state --metric jaccard");
    folder.write("items", folder.read("items") + &lines(&[at("c", 2, "oil"), at("b", 3, "oil tin")]));
    let changes = folder.search("--state state --metric jaccard").answers();
    let shown: Vec<_> =
        changes.iter().map(|change| json!([change["entered"][0]["id"], change["left"]])).collect();
    assert_eq!(shown, [json!(["c", ["a"]]), json!(["b", []])]);
}

#[test]
fn keys_that_cannot_work_are_refused() {
    let folder = Folder::with(&[item("oil")], &[]);
    let (_process, client) = serve(&folder, "");
    for (keys, cause) in [
        (json!({"changes": true}), "only a standing query"),
        (json!({"recency": "0s"}), "above zero"),
        (json!({"distinct": 2}), "outside -1 to 1"),
        (json!({"min_similarity": 0.5, "max_similarity": 0.4}), "no score is"),
        (json!({"where": {"n": {"above": 1}}}), "not gt, gte, lt, lte or not"),
    ] {
        let mut query = keys;
        query["text"] = "oil".into();
        client.send("POST /search", query).fails(400, cause);
    }
    folder.run("run --items items --changes --output a.csv").failed(2, "--changes");
    folder.run("run --items items --metric containment --hashes 2").failed(2, "exact term search");
}

#[test]
fn an_item_is_described_while_it_is_live() {
    let folder = Folder::new();
    let (_process, client) = serve(&folder, "--workers 2");
    client.send("GET /items/a", "").fails(404, r#"no item "a""#);
    let described = json!({"id": "a/b", "time": "2020-01-01T00:00:00Z", "quality": 0.9, "meta": {"n": 1}});
    let mut posted = described.clone();
    posted["text"] = "oil".into();
    client.post("/items", posted);
    assert_eq!(client.send("GET /items/a%2Fb", "").json(200), described);
    client.send("DELETE /items/a%2Fb", "").json(200);
    client.send("GET /items/a%2Fb", "").fails(404, "no item");
}

/// The codes and cells of dense vectors are approximate, and these keys make a query's matches more distant.
#[test]
fn recall_holds_on_dense_vectors_under_each_key() {
    let (mut items, queries) = stream(Shape::Dense, 12_000, 1500);
    let originals = items[..5].to_vec();
    flood(&mut items, &originals);
    let folder = Folder::with(&items, &queries);
    for flags in ["--recency 2h", "--max-similarity 0.4", "--distinct 0.5"] {
        let evaluation = folder.evaluate(&format!("{flags} --ignore-quality --exact-until 0"));
        assert!(evaluation["recall"].as_f64().unwrap() >= 0.95, "{flags}: {}", evaluation["recall"]);
    }
}
