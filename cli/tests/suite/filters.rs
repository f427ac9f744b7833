//! A filter is honoured or refused on every route, and never ignored in silence.

use serde_json::{Value, json};

use crate::client::serve;
use crate::harness::{Folder, ids};

fn note(id: &str, tenant: &str) -> Value {
    json!({"id": id, "text": "reset my password", "meta": {"tenant": tenant}, "where": {"tenant": tenant}})
}

#[test]
fn dedup_over_http_compares_only_with_what_passes_the_filter() {
    let folder = Folder::new();
    let (_server, client) = serve(&folder, "");
    let mut misnamed = note("e", "south");
    misnamed["filter"] = misnamed["where"].take();
    let notes = json!([note("a", "north"), {"text": "?"}, note("b", "south"), note("c", "north"), misnamed, {"text": "x", "where": 1}]);
    let receipt = client.post("/dedup", notes);
    let matches: Vec<_> =
        receipt["verdicts"].as_array().unwrap().iter().map(|verdict| ids(verdict).join(" ")).collect();
    assert_eq!((matches, &receipt["ids"]), (["", "", "a"].map(String::from).into(), &json!(["a", "b"])));
    for refused in &receipt["refused"].as_array().unwrap()[1..] {
        assert!(refused["reason"].as_str().unwrap().contains("`where`"), "{refused}");
    }
}

#[test]
fn a_filter_that_cannot_be_honoured_is_refused() {
    let folder = Folder::new();
    let (_server, client) = serve(&folder, "");
    client.post("/items", note("a", "north"));
    for key in ["filter", "filters", "Filter"] {
        for standing in [false, true] {
            let query = json!({"text": "password", key: {"tenant": "south"}, "standing": standing});
            client.send("POST /search", query).fails(400, "`where`");
        }
    }
    client.send("POST /search?where=x", json!({"text": "password"})).fails(400, "URL parameters");
    client.send("DELETE /items/a", json!({"where": {"tenant": "south"}})).fails(400, "`where`");
    client.send("DELETE /items/a?where.tenant=south", "").fails(400, "`where`");
    client
        .send("POST /items", json!({"id": "a", "delete": true, "where": {"tenant": "south"}}))
        .fails(400, "`where`");
    assert_eq!(client.find("password"), "a");
}

#[test]
fn an_answer_lists_the_keys_that_were_ignored() {
    let folder = Folder::new();
    let (_server, client) = serve(&folder, "--text-field post.words");
    client.post("/items", note("a", "north"));
    let query = json!({"post": {"words": "password"}, "limit": 1, "tenant\"": "south", "Top": 3});
    let answer = client.post("/search", &query);
    assert_eq!((ids(&answer), &answer["ignored"]), (vec!["a"], &json!(["limit", "tenant\""])));
    assert_eq!(client.watch(query).next().unwrap()["ignored"], answer["ignored"]);
    assert_eq!(
        client.post("/search", json!({"text": "password", "id": 1, "max_age": "1d"})).get("ignored"),
        None
    );
}

#[test]
fn filters_in_files_that_do_nothing_are_warned_of() {
    let queries = [json!({"text": "password"}), json!({"text": "password", "filter": {"tenant": "south"}})];
    let log = Folder::with(&[note("a", "north")], &queries).search("").log;
    assert!(
        log.contains("queries: `filter` is ignored") && log.contains("items: `where` is ignored"),
        "{log}"
    );

    let folder =
        Folder::with(&[json!({"text": "x", "tenant": 1})], &[json!({"text": "x", "where": {"tenant": 1}})]);
    assert!(folder.search("").log.contains("give --keep"));
    assert!(!folder.search("--keep tenant").log.contains("WARN"));
}
