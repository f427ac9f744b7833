//! What a job shows of itself while it runs: metrics, its status, and the log.

use serde_json::{Value, json};

use crate::client::{Client, item, serve, stop};
use crate::harness::{Folder, lines, parse, until};
use crate::synthetic::{START, Shape, stream};

#[test]
fn metrics_agree_with_the_closing_report() {
    let (items, queries) = stream(Shape::Dense, 4000, 200);
    let folder = Folder::with(&items, &queries);
    let flags = "--retention smooth:0.9 --workers 3 --exact-until 0 --state state --checkpoint-every 1ms";
    let (process, client) =
        serve(&folder, &format!("--items items --queries queries --output answers {flags}"));
    assert_eq!(client.metric("half_life"), None);
    client.await_metric("queries_total", 200.0);
    client.await_ready();
    until(|| client.metric("checkpoint_age_seconds").is_some(), || "a checkpoint".into());
    assert!(client.metric(r#"live_items{worker="2"}"#) > Some(0.0));
    assert!(client.metric("batch_seconds_count") > Some(0.0));
    assert!(client.metric(r#"http_request_seconds_count{route="/metrics"}"#) > Some(0.0));
    let names = [
        ("items_total", "items"),
        ("live_items", "live_items"),
        ("live_copies", "entries"),
        ("catalogue_items", "catalogue"),
        ("comparisons_total", "comparisons"),
        ("estimated_recall", "estimated_recall"),
    ];
    let shown = names.map(|(metric, _)| client.metric(metric).unwrap());
    let report = stop(process).report;
    assert!(
        shown
            .iter()
            .zip(names)
            .all(|(shown, (_, name))| (shown - report[name].as_f64().unwrap()).abs() < 1e-9),
        "{shown:?} {report}"
    );
}

#[test]
fn refusals_are_counted_by_cause() {
    let folder = Folder::new();
    let (_process, client) = serve(&folder, "");
    client.post("/items", item("oil"));
    for (cause, records) in [
        ("syntax", vec![r#"{"text": "#.into(), "5".into()]),
        ("content", vec![json!({"text": "?!"}).to_string(), json!({"vector": [0]}).to_string(), "{}".into()]),
        ("kind", vec![json!({"set": [1]}).to_string()]),
        ("time", ["soon", "2200-01-01"].map(|time| json!({"text": "a", "time": time}).to_string()).into()),
        ("value", vec![json!({"text": "a", "quality": 2}).to_string()]),
        ("limit", vec![json!({"text": "a", "id": "a".repeat(70_000)}).to_string()]),
        ("other", vec![json!({"delete": true}).to_string()]),
    ] {
        client.send("POST /items", records.join("\n")).json(400);
        assert_eq!(
            client.metric(&format!(r#"refused_total{{cause="{cause}"}}"#)),
            Some(records.len() as f64),
            "{cause}"
        );
    }
}

#[test]
fn run_dedup_and_follow_show_their_metrics_and_take_no_writes() {
    let folder = Folder::new();
    folder.write("objects", "a b\n");
    for (command, record, metrics) in [
        ("run --items -", json!({"text": "oil"}), [("items_total", 2.0), ("live_items", 2.0)]),
        ("dedup --items -", json!({"text": "oil"}), [("items_total", 2.0), ("duplicates_total", 1.0)]),
        (
            "follow --objects objects --events -",
            json!({"token": "a"}),
            [("events_total", 2.0), ("live_keys", 1.0)],
        ),
    ] {
        let mut process = folder.spawn(&format!("{command} --workers 1 --listen 127.0.0.1:0"));
        let client = Client::of(&process);
        (0..2).for_each(|_| process.send(&record));
        metrics.into_iter().for_each(|(name, value)| client.await_metric(name, value));
        until(|| client.metric("batch_seconds_count") > Some(0.0), || "a timed batch".into());
        client.await_ready();
        client.send("POST /items", item("gas")).fails(404, "no such route");
        process.finish().succeeded();
    }
}

#[test]
fn a_full_memory_shows_its_half_life() {
    let folder = Folder::new();
    let (_process, client) = serve(&folder, "--memory 48MiB --workers 1");
    let record = json!({"text": "oil", "meta": {"filler": "z".repeat(10_000)}});
    let is_full = || {
        (client.post("/items", lines(&vec![record.clone(); 50])), client.metric("half_life_items"))
            .1
            .is_some()
    };
    until(is_full, || "an eviction".into());
    assert!(client.metric("evicted_total") > Some(0.0) && client.metric("half_life_seconds") > Some(0.0));
}

#[test]
fn the_status_has_the_live_copies_by_age() {
    let folder = Folder::new();
    let (_process, client) = serve(&folder, "--retention window:20h --hashes 4 --tables 6 --workers 2");
    let items = (0..30).flat_map(|hour| {
        (0..=hour).map(move |n| json!({"set": [hour, n + 100], "time": START + 3600 * hour}))
    });
    client.post("/items", items.collect::<Value>());
    client.await_ready();
    let status = client.send("GET /status", "").json(200);
    let copies = (0..=40).map(|bin| if bin % 2 == 0 { 6 * (30 - bin / 2) } else { 0 });
    assert_eq!(status["ages"], json!({"bin_seconds": 1800.0, "copies": copies.collect::<Value>()}));
    assert_eq!((&status["kind"], &status["clock"]), (&json!("set"), &json!("2020-01-02T05:00:00Z")));
}

#[test]
fn every_line_of_a_json_log_is_json() {
    let folder = Folder::new();
    folder.write("it\"ems", "{\"text\": \"oil\"}\n{\"a\\nb\": 1}\n");
    let levels = |flags: &str| {
        let log = parse(&folder.run(&format!("run --items it\"ems --log-format json {flags}")).log);
        assert!(log.iter().all(|line| line["timestamp"].is_string() && line["message"].is_string()));
        log.iter().map(|line| line["level"].as_str().unwrap().to_owned()).collect::<Vec<_>>()
    };
    assert_eq!(levels(""), ["INFO", "WARN", "INFO"]);
    assert_eq!(levels("--strict --log off"), ["ERROR"]);
}

#[cfg(feature = "kafka")]
#[test]
fn consumer_lag_is_what_a_held_up_run_has_not_taken() {
    use rustix::process::Signal;

    let (folder, broker) = (Folder::new(), crate::broker::Broker::mock());
    let topic = broker.topic(2);
    broker.produce(&topic, &[0, 1], &[item("oil"), item("gas")]);
    let (cluster, clients) = crate::client::serve_cluster(&folder, 2, &format!("--items {}", topic.url));
    assert_eq!(clients[1].find("oil gas").len(), "oil gas".len());
    clients[0].await_metric("consumer_lag", 0.0);
    cluster[1].pause();
    broker.produce(&topic, &[1], &["a1", "a2", "a3"].map(item));
    clients[0].await_metric(&format!(r#"consumer_lag{{partition="1",source="{}"}}"#, topic.url), 3.0);
    cluster[1].signal(Signal::CONT);
    clients[0].await_metric("consumer_lag", 0.0);
    clients[0].await_metric("items_total", 5.0);
}
