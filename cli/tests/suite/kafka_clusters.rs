//! Clusters in which each process reads its own partitions, and writes its own.

use serde_json::{Value, json};

use crate::broker::{Broker, Topic};
use crate::crashes::{CrashLoop, kills, unruly};
use crate::follow::shop;
use crate::harness::{Folder, parse};
use crate::rejoin::RejoinLoop;
use crate::synthetic::{START, Shape, rng};

fn topic_of(broker: &Broker, partitions: i32, records: &[Value]) -> Topic {
    let topic = broker.topic(partitions);
    broker.produce(&topic, &(0..partitions).collect::<Vec<_>>(), records);
    topic
}

#[test]
fn any_number_of_processes_gives_the_same_bytes_under_each_retention() {
    let (broker, folder) = (Broker::mock(), Folder::new());
    let (items, interests, mut queries) = unruly(Shape::Text);
    // Such a query would be asked at its Kafka timestamp, when nothing is left to find.
    queries.retain(|query| !query["time"].is_null());
    let [items, interests, queries] = [(8, items), (5, interests), (2, queries)]
        .map(|(count, records)| topic_of(&broker, count, &records).url);
    for retention in [
        "auto",
        "none",
        "smooth:0.9 --lateness 5m",
        "half-life:5h",
        "window:6h",
        "threshold:700",
        "bucket:9 --hashes 1 --tables 4",
    ] {
        // With an IDF file little is read ahead, so that most bodies stay with their readers.
        let job = format!(
            "run --items {items} --interests {interests} --queries {queries} --until-end --top 3 --workers 1 \
             --idf idf --rejects - --retention {retention}"
        );
        if !folder.path("idf").exists() {
            folder.run(&format!("idf --items {items} --until-end --output idf")).succeeded();
        }
        let one = folder.run(&job).succeeded();
        assert!(one.count("revisions") > 20 && one.count("interests") == 6000, "{}", one.report);
        for processes in [2, 4, 8] {
            let many = folder.run_cluster(processes, &job);
            let difference = many.stdout.lines().zip(one.stdout.lines()).find(|(many, one)| many != one);
            assert!(many.stdout == one.stdout, "{retention} on {processes}: {difference:#?}");
            for counter in ["items", "replaced", "rejected", "late", "unknown_interests", "live_items"] {
                assert_eq!(many.count(counter), one.count(counter), "{counter}: {retention} on {processes}");
            }
        }
    }
}

#[test]
fn a_wild_time_is_refused_with_its_text_whichever_process_holds_that() {
    let (broker, folder) = (Broker::mock(), Folder::new());
    let item = |number: u64| {
        let time = if number % 1001 == 1000 { 2 * START } else { START + number };
        json!({"id": number, "time": time, "set": [number % 50]})
    };
    let items = broker.topic(3);
    let job = format!("dedup --items {} --until-end --state state --rejects rejects --workers 1", items.url);
    // Only a run that has its plan holds bodies.
    for numbers in [0..30, 30..3300] {
        broker.produce(&items, &[0, 1, 2], &numbers.map(item).collect::<Vec<_>>());
        folder.run_cluster(3, &job);
    }
    let rejects = parse(&folder.read("rejects"));
    let texts: Vec<_> =
        rejects.iter().map(|refusal| parse(refusal["text"].as_str().unwrap()).remove(0)).collect();
    assert_eq!(texts, [1000, 2001, 3002].map(item));
}

/// Runs each job to a topic of five partitions: unbroken on one process, and then through `disturb`. Each
/// partition must get the same records in the same order.
fn assert_each_record_arrives_once(broker: &Broker, mut disturb: impl FnMut(&Folder, &str, &mut u32)) {
    let (objects, events) = shop();
    let folder = Folder::with(&objects, &[]);
    let untimed = |(number, event): (u64, &Value)| json!({"key": event["key"], "token": event["token"], "time": number});
    let events: Vec<_> = (0..12_000).zip(events.iter().cycle()).map(untimed).collect();
    let (items, events) = (topic_of(broker, 6, &unruly(Shape::Set).0), topic_of(broker, 4, &events));
    for job in [
        format!("dedup --items {} --retention window:9h --min-similarity 0.5", items.url),
        format!("dedup --items {} --retention threshold:900 --emit unique", items.url),
        format!("follow --objects items --events {} --top 2", events.url),
    ] {
        let run = |start: &mut dyn FnMut(&str)| {
            let output = broker.topic(5);
            // Small chunks and batches leave room for checkpoints and kills within the stream.
            start(&format!("{job} --until-end --memory 200MiB --output {}", output.url));
            (0..5).map(|partition| broker.consume_partition(&output, partition)).collect::<Vec<_>>()
        };
        let expected = run(&mut |job| _ = folder.run(&format!("{job} --workers 1")).succeeded());
        assert!(expected.iter().map(Vec::len).sum::<usize>() > 3000, "{job}");
        let mut kills = kills();
        while kills > 0 {
            let found = run(&mut |job| disturb(&folder, job, &mut kills));
            if expected.iter().flatten().all(|(key, _)| key.is_some()) {
                for (found, expected) in found.iter().zip(&expected) {
                    let difference = found.iter().zip(expected).enumerate().find(|(_, (a, b))| a != b);
                    assert!(
                        found == expected,
                        "{job}: {} of {}: {difference:?}",
                        found.len(),
                        expected.len()
                    );
                }
            } else {
                // A record without a key may go to any partition.
                let [mut found, mut expected] = [found.concat(), expected.concat()];
                found.sort_unstable();
                expected.sort_unstable();
                assert!(found == expected, "{job}: {} of {}", found.len(), expected.len());
            }
        }
    }
}

fn through_restarts_on_other_processes(broker: &Broker) {
    let mut rng = rng(1);
    assert_each_record_arrives_once(broker, |folder, job, kills| {
        CrashLoop { folder, max_processes: 3, outage: None }.run(job, kills, &mut rng);
    });
}

fn through_rejoins(broker: &Broker) {
    let mut rng = rng(2);
    assert_each_record_arrives_once(broker, |folder, job, kills| {
        RejoinLoop::start(folder, 3, job).run(kills, &mut rng);
    });
}

#[test]
fn on_the_mock_a_divided_sink_gets_each_record_once_however_the_processes_change() {
    through_restarts_on_other_processes(&Broker::mock());
}

#[test]
#[ignore = "needs STREAMLSH_TEST_BROKER"]
fn on_a_broker_a_divided_sink_gets_each_record_once_however_the_processes_change() {
    through_restarts_on_other_processes(&Broker::outside());
}

#[test]
#[ignore = "needs STREAMLSH_TEST_BROKER"]
fn on_a_broker_a_divided_sink_gets_each_record_once_through_rejoins() {
    through_rejoins(&Broker::outside());
}
