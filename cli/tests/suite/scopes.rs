//! `--scope`: tenants share a process, and never each other's items.

use serde_json::{Value, json};

use crate::client::{serve, stop};
use crate::harness::{Folder, ids, lines, parse};
use crate::synthetic::{Shape, flood, interests, stream};

const TENANTS: [&str; 3] = ["big", "a/b", "7"];

/// Gives most records to the first tenant.
fn deal(records: &mut [Value]) {
    for (number, record) in records.iter_mut().enumerate() {
        record["tenant"] = TENANTS[[0, 1, 0, 2, 0][number % 5]].into();
    }
}

/// Asserts that a `job` gives each tenant what it gives when no other has any records.
fn assert_tenants_are_apart(sources: &[(&str, &[Value])], job: &str) {
    let folder = Folder::new();
    let write = |is_wanted: &dyn Fn(&Value) -> bool| {
        for (name, records) in sources {
            folder.write(
                name,
                lines(&records.iter().filter(|record| is_wanted(record)).cloned().collect::<Vec<_>>()),
            );
        }
    };
    write(&|_| true);
    let shared = folder.run(&format!("{job} --scope tenant --workers 3")).succeeded();
    assert!(
        folder.run_cluster(2, &format!("{job} --scope tenant --workers 1")).stdout == shared.stdout,
        "{job}"
    );
    for tenant in TENANTS {
        write(&|record| record["tenant"] == tenant);
        let mut own = shared.answers();
        own.retain_mut(|answer| answer.as_object_mut().unwrap().remove("scope").unwrap() == tenant);
        let alone = folder.run(job).succeeded().answers();
        let difference = own.iter().zip(&alone).find(|(own, alone)| own != alone);
        assert!(own == alone && own.len() > 10, "{job}, for {tenant}: {difference:#?}");
    }
}

#[test]
fn each_tenant_gets_the_answers_of_a_run_of_its_own() {
    for (shape, flags) in [
        (Shape::Set, ""),
        (Shape::Text, "--metric jaccard"),
        (Shape::Dense, "--partition id --exact-until 0"),
        (Shape::Dense, "--exact"),
    ] {
        let (mut items, mut queries) = stream(shape, 2000, 150);
        let originals = items[..5].to_vec();
        flood(&mut items, &originals);
        for (number, item) in items.iter_mut().enumerate() {
            // All tenants use the same ids.
            (item["id"], item["quality"]) = ((number / 5).to_string().into(), 1.into());
            if number % 41 == 40 {
                *item = json!({"id": number / 5 - 3, "time": item["time"], "delete": true});
            }
        }
        for (number, query) in queries.iter_mut().enumerate() {
            match number % 7 {
                0 => *query = json!({"id": query["id"], "time": query["time"], "like": number * 2}),
                1 if number < 40 => (query["id"], query["standing"]) = ("watch".into(), true.into()),
                _ => {}
            }
        }
        deal(&mut items);
        deal(&mut queries);
        let sources = [("items", &items[..]), ("queries", &queries[..])];
        assert_tenants_are_apart(&sources, &format!("run --items items --queries queries --top 3 {flags}"));
        let exact = if flags.contains("--exact-until") { "" } else { "--exact" };
        assert_tenants_are_apart(
            &sources,
            &format!("dedup --items items --clusters --retention window:5h {flags} {exact}"),
        );
        assert_tenants_are_apart(
            &sources,
            &format!("group --items items --min-similarity 0.3 {flags} {exact}"),
        );
    }
}

#[test]
fn an_interest_revives_only_the_item_of_its_own_tenant() {
    let (mut items, mut queries) = stream(Shape::Set, 2000, 100);
    items
        .iter_mut()
        .enumerate()
        .for_each(|(number, item)| (item["id"], item["quality"]) = ((number / 5).into(), 1.into()));
    let mut interests = interests(&items);
    interests.iter_mut().for_each(|interest| interest["quality"] = Value::Null);
    [&mut items, &mut queries, &mut interests].into_iter().for_each(|records| deal(records));
    assert_tenants_are_apart(
        &[("items", &items), ("queries", &queries), ("interests", &interests)],
        "run --items items --queries queries --interests interests --retention window:1h --insertion-factor 1",
    );
}

#[test]
fn a_small_tenant_compares_only_its_own_items() {
    for shape in [Shape::Text, Shape::Dense] {
        let (mut items, mut queries) = stream(shape, 20_000, 100);
        items
            .iter_mut()
            .enumerate()
            .for_each(|(number, item)| item["tenant"] = (number % 400 == 0).to_string().into());
        queries.iter_mut().for_each(|query| query["tenant"] = "true".into());
        let run = Folder::with(&items, &queries).search("--scope tenant --top all");
        // A text has an entry in the list of each of its words.
        assert!(
            run.count("comparisons") <= 100 * 50 * 3 && run.matches().concat().len() > 100,
            "{}",
            run.report
        );
    }
}

#[test]
fn a_server_keeps_tenants_apart_through_a_restart() {
    let (folder, flags) = (Folder::new(), "--scope tenant --state state --workers 2");
    let (process, client) = serve(&folder, flags);
    let items = json!([
        {"tenant": "x", "id": "a", "text": "oil price"},
        {"tenant": 7, "id": "a", "text": "oil price"},
        {"tenant": "7", "text": "oil spill"},
        {"id": "b", "text": "oil"},
        {"tenant": "x", "id": "\u{ffff}7\u{ffff}a", "text": "oil"},
        {"tenant": "7\u{ffff}", "id": "a", "text": "oil"},
    ]);
    let receipt = client.post("/items", items);
    assert_eq!(
        (&receipt["ids"], receipt["refused"].as_array().unwrap().len()),
        (&json!(["a", "a", "http:1"]), 3)
    );
    assert!(receipt["refused"][0]["reason"].as_str().unwrap().contains("no `tenant`, which --scope needs"));
    let verdicts = client
        .post("/dedup", json!([{"tenant": "x", "text": "oil price"}, {"tenant": "y", "text": "oil price"}]));
    assert_eq!([0, 1].map(|at| verdicts["verdicts"][at]["duplicate"] == true), [true, false]);
    client.send("DELETE /items/a", "").fails(400, "?scope=");
    client.send("DELETE /items/a?scope=x", "").json(200);
    stop(process);

    folder.run("serve --state state").failed(2, "--scope differs");
    let exported = parse(&folder.run("state export state").succeeded().stdout);
    assert_eq!(
        exported.iter().map(|item| item["scope"].as_str().unwrap()).collect::<Vec<_>>(),
        ["7", "7", "y"]
    );
    assert_eq!(exported[0]["sparse"], exported[2]["sparse"]);
    let (_process, client) = serve(&folder, flags);
    client.send("POST /search", json!({"text": "oil"})).fails(400, "no `tenant`");
    assert!(ids(&client.post("/search", json!({"tenant": "x", "text": "oil"}))).is_empty());
    let answer = client.post("/search", json!({"tenant": 7, "like": "a"}));
    assert!(ids(&answer) == ["http:1"] && answer["ignored"].is_null(), "{answer}");
    assert_eq!(client.send("GET /items/a?tenant=7", "").json(200)["scope"], "7");
    client.send("GET /items/a?scope=x", "").fails(404, r#"no item "a""#);
}
