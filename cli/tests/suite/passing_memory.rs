//! Needs for memory that pass: large answers and many readers. They slow the run or refuse a query, and evict
//! nothing.

use serde_json::{Value, json};

use crate::client::{serve, stop};
use crate::harness::{Folder, gzip, ids, lines};
use crate::synthetic::{Shape, stream};

/// Items that all match each other, and take 6 MB together.
fn heavy_items() -> Vec<Value> {
    let item = |number| json!({"id": number, "set": [-1, number], "meta": {"body": "x".repeat(20_000)}});
    (0..300).map(item).collect()
}

#[test]
fn an_answer_that_is_too_large_is_refused_by_name_and_the_others_are_given() {
    let query = |id: &str, top: Value| json!({"id": id, "set": [-1], "top": top});
    let queries = [query("few", 10.into()), query("all", "all".into()), query("many", 150.into())];
    let folder = Folder::with(&heavy_items(), &[&queries[..]; 4].concat());
    let flags = "run --items items --queries queries --memory 96MiB";
    let one = folder.run(flags).succeeded();
    for answers in one.answers().chunks(3) {
        assert_eq!([ids(&answers[0]).len(), ids(&answers[2]).len()], [10, 150]);
        assert!(answers[1]["query"] == "all" && answers[1]["error"].as_str().unwrap().contains("--memory"));
    }
    assert_eq!(["too_large", "evicted", "live_items"].map(|counter| one.count(counter)), [4, 0, 300]);
    assert_eq!(one.log.matches("is not answered").count(), 1);
    // Each process has only half of that answer, which it has room for.
    assert!(folder.run_cluster(2, flags).stdout == one.stdout);

    let (process, client) = serve(&folder, "--items items --memory 96MiB");
    client.send("POST /search", &queries[1]).fails(422, "--memory");
    assert_eq!(ids(&client.post("/search", &queries[0])).len(), 10);
    assert_eq!(stop(process).count("evicted"), 0);
}

#[test]
fn standing_queries_on_heavy_items_evict_none_and_an_answer_that_outgrows_the_limit_is_an_error() {
    let standing = |id: usize, top: Value| json!({"id": id, "time": 0, "set": [-1, 1000 + id], "top": top, "standing": true});
    let mut items = heavy_items();
    items.iter_mut().for_each(|item| item["time"] = 1.into());
    // Ties go to the smaller id, so only the first items change the answers.
    items.iter_mut().for_each(|item| item["id"] = format!("{:03}", item["id"].as_u64().unwrap()).into());
    let folder = Folder::with(&items, &(0..500).map(|id| standing(id, 3.into())).collect::<Vec<_>>());
    let run = folder.search("--memory 96MiB --output /dev/null");
    assert_eq!(["revisions", "evicted", "too_large"].map(|counter| run.count(counter)), [1500, 0, 0]);

    let (process, client) = serve(&folder, "--items items --memory 96MiB");
    client.send("POST /search", standing(0, "all".into())).fails(422, "--memory");
    client.post("/items", json!({"set": [-1]}));
    let run = stop(process);
    assert_eq!([run.count("evicted"), run.count("live_items")], [0, 301]);
}

#[test]
fn files_that_cannot_all_be_open_at_once_give_the_same_answers() {
    let (items, queries) = stream(Shape::Set, 6000, 100);
    let folder = Folder::with(&[], &queries);
    let mut flags = String::from("run --queries queries --workers 2");
    for file in 0..150 {
        let part = lines(&items.iter().skip(file).step_by(150).cloned().collect::<Vec<_>>());
        folder.write(&format!("part{file}"), if file % 2 == 0 { gzip(part.as_bytes()) } else { part.into() });
        flags += &format!(" --items part{file}");
    }
    let notice = "read in turn";
    let at_once = folder.run(&format!("{flags} --memory 2GiB")).succeeded();
    assert!(at_once.count("items") == 6000 && !at_once.log.contains(notice));
    for more in ["", "--sort", "--state state"] {
        let in_turn = folder.run(&format!("{flags} --memory 64MiB {more}")).succeeded();
        assert!(in_turn.log.contains(notice) && in_turn.stdout == at_once.stdout, "{more}: {}", in_turn.log);
    }
    assert_eq!(folder.run(&format!("{flags} --memory 64MiB --state state")).succeeded().count("items"), 0);

    let cut_off = gzip(lines(&items).as_bytes());
    folder.write("part149", &cut_off[..cut_off.len() / 2]);
    folder.run(&format!("{flags} --memory 64MiB")).failed(1, "part149: cannot be read past line");
}

#[test]
fn a_server_has_no_catalogue_until_its_first_interest() {
    let folder = Folder::new();
    let flags = "--retention window:10s --workers 3 --state state";
    let item = |id: &str, time: u32| json!({"id": id, "time": 1_600_000_000 + time, "set": [id]});
    let (process, client) = serve(&folder, flags);
    client.post("/items", json!([item("gone", 0), item("renewed", 20), item("revived", 20)]));
    assert_eq!(stop(process).count("catalogue"), 0);

    let (process, client) = serve(&folder, flags);
    let interest = |id: &str, time: u32| json!({"id": id, "time": 1_600_000_000 + time});
    client
        .post("/interests", json!([interest("renewed", 29), interest("gone", 35), interest("revived", 35)]));
    let is_found = |id: &str| !ids(&client.post("/search", json!({"set": [id]}))).is_empty();
    assert_eq!(["gone", "renewed", "revived"].map(is_found), [false, true, true]);
    let run = stop(process);
    assert_eq!([run.count("catalogue"), run.count("unknown_interests")], [2, 1]);
}

#[test]
fn a_small_budget_gets_few_workers_by_default() {
    let folder = Folder::with(&[json!({"set": [1]})], &[]);
    assert_eq!(folder.search("--memory 64MiB").count("workers"), 1);
}
