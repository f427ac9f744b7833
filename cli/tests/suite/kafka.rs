//! Kafka topics as sources and sinks.

use std::io::Read;
use std::net::TcpListener;
use std::time::Duration;

use futures_executor::block_on;
use rdkafka::admin::{AdminOptions, NewPartitions};
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use rdkafka::types::{RDKafkaApiKey, RDKafkaRespErr};
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::broker::Broker;
use crate::follow::shop;
use crate::harness::{Folder, Process, TIMEOUT, ids, lines, parse, until};
use crate::ports::Hosts;
use crate::synthetic::{Shape, stream};

/// Asks for `word` until the item of that id is found.
pub fn await_match(process: &mut Process, word: &str) {
    let is_found = || {
        process.send(&json!({"text": word}));
        // The polling interval, which keeps the number of queries small.
        std::thread::sleep(Duration::from_millis(10));
        ids(&process.answer()) == [word]
    };
    until(is_found, || format!("a match for {word}"));
}

pub fn item(word: &str) -> Value {
    json!({"id": word, "text": word})
}

fn answers_equal_the_file_runs(broker: &Broker) {
    let (mut items, queries) = stream(Shape::Text, 12_000, 300);
    // Partitions keep no order among equal times, so the items are given distinct ones.
    for item in items.iter_mut().skip(1).step_by(2) {
        item["time"] = (item["time"].as_u64().unwrap() + 1).into();
    }
    let folder = Folder::with(&items, &queries);
    let flags = "--retention smooth:0.95 --until-end";
    let expected = folder.search(flags).stdout;
    let (item_topic, query_topic) = (broker.topic(6), broker.topic(2));
    broker.produce(&item_topic, &[0, 1, 1, 2, 3, 5], &items);
    broker.produce(&query_topic, &[0, 1], &queries);
    for processes in [1, 3] {
        let output = broker.topic(1);
        let arguments = format!(
            "run --items {} --queries {} --output {} {flags}",
            item_topic.url, query_topic.url, output.url
        );
        assert_eq!(folder.run_cluster(processes, &arguments).count("late"), 0);
        let messages = broker.consume(&output, queries.len());
        assert!(messages.iter().map(|(_, value)| value).eq(expected.lines()), "on {processes} processes");
        assert!(
            messages
                .iter()
                .map(|(key, _)| key.as_deref())
                .eq(queries.iter().map(|query| query["id"].as_str()))
        );
    }
}

fn a_silent_partition_holds_nothing_back(broker: &Broker) {
    let (folder, items) = (Folder::new(), broker.topic(2));
    broker.produce(&items, &[0], &[item("oil")]);
    let mut process = folder.spawn(&format!("run --items {} --queries -", items.url));
    process.send(&json!({"text": "oil"}));
    assert_eq!(ids(&process.answer()), ["oil"], "a backlog comes before any live query");
    for (partition, word) in [(0, "gas"), (1, "coal")] {
        broker.produce(&items, &[partition], &[item(word)]);
        await_match(&mut process, word);
    }
    process.signal(Signal::TERM);
    assert_eq!(process.wait().succeeded().count("items"), 3);
}

fn follow_equals_its_file_run(broker: &Broker) {
    let ((objects, events), folder) = (shop(), Folder::new());
    folder.write("objects", lines(&objects));
    folder.write("events", lines(&events));
    let expected = folder.run("follow --objects objects --events events --top 3").succeeded();
    let [object_topic, event_topic, output] = [1, 3, 1].map(|partitions| broker.topic(partitions));
    broker.produce(&object_topic, &[0], &objects);
    broker.produce(&event_topic, &[0, 1, 2], &events);
    let sources = format!("--objects {} --events {}", object_topic.url, event_topic.url);
    assert_eq!(
        folder
            .run_cluster(2, &format!("follow {sources} --output {} --top 3 --until-end", output.url))
            .count("late"),
        0
    );
    for ((key, value), answer) in broker.consume(&output, events.len()).into_iter().zip(expected.answers()) {
        assert!(key.as_deref() == answer["key"].as_str() && parse(&value) == [answer]);
    }
}

#[test]
fn an_answer_is_not_whole_while_a_paused_process_may_have_unread_items() {
    let (broker, folder, hosts) = (Broker::mock(), Folder::new(), Hosts::reserve(2));
    let items = broker.topic(2);
    broker.produce(&items, &[0], &[item("oil")]);
    let flags = format!("--items {} --queries - --exact --replicas 2 --workers 1 --hosts {hosts}", items.url);
    let [mut leader, follower] =
        [0, 1].map(|process| folder.spawn(&format!("run {flags} --process {process}")));
    await_match(&mut leader, "oil");
    follower.pause();
    broker.produce(&items, &[1], &[item("gas")]);
    leader.send(&json!({"text": "oil gas", "deadline": "2s"}));
    let answer = leader.answer();
    assert!(answer["partial"] == true && answer["coverage"] == 1.0 && ids(&answer) == ["oil"], "{answer}");
    follower.signal(Signal::CONT);
    await_match(&mut leader, "gas");
}

#[test]
fn on_the_mock_follow_equals_its_file_run() {
    follow_equals_its_file_run(&Broker::mock());
}

#[test]
#[ignore = "needs STREAMLSH_TEST_BROKER"]
fn on_a_broker_follow_equals_its_file_run() {
    follow_equals_its_file_run(&Broker::outside());
}

#[test]
fn on_the_mock_answers_equal_the_file_runs() {
    answers_equal_the_file_runs(&Broker::mock());
}

#[test]
#[ignore = "needs STREAMLSH_TEST_BROKER"]
fn on_a_broker_answers_equal_the_file_runs() {
    answers_equal_the_file_runs(&Broker::outside());
}

#[test]
fn on_the_mock_a_silent_partition_holds_nothing_back() {
    a_silent_partition_holds_nothing_back(&Broker::mock());
}

#[test]
#[ignore = "needs STREAMLSH_TEST_BROKER"]
fn on_a_broker_a_silent_partition_holds_nothing_back() {
    a_silent_partition_holds_nothing_back(&Broker::outside());
}

#[test]
#[ignore = "needs STREAMLSH_TEST_BROKER"]
fn on_a_broker_added_partitions_are_read_from_their_start() {
    let (broker, folder, hosts) = (Broker::outside(), Folder::new(), Hosts::reserve(2));
    let items = broker.topic(1);
    broker.produce(&items, &[0], &[item("oil")]);
    let [mut leader, _follower] = [0, 1].map(|process| {
        folder.spawn(&format!("run --items {} --queries - --hosts {hosts} --process {process}", items.url))
    });
    await_match(&mut leader, "oil");
    block_on(broker.admin().create_partitions([&NewPartitions::new(&items.name, 3)], &AdminOptions::new()))
        .unwrap()
        .remove(0)
        .unwrap();
    // A new producer, which has not cached the old partition count.
    Broker::outside().produce(&items, &[1, 2], &["gas", "coal"].map(item));
    await_match(&mut leader, "gas");
    await_match(&mut leader, "coal");
}

#[test]
#[ignore = "needs STREAMLSH_TEST_BROKER"]
fn on_a_broker_aborted_records_and_markers_are_passed_over() {
    let (broker, folder) = (Broker::outside(), Folder::new());
    let items = broker.topic(1);
    let producer: BaseProducer = broker.config.clone().set("transactional.id", &items.name).create().unwrap();
    producer.init_transactions(TIMEOUT).unwrap();
    for (word, commit) in [("oil", true), ("gas", false)] {
        producer.begin_transaction().unwrap();
        producer.send(BaseRecord::<(), _>::to(&items.name).payload(&item(word).to_string())).unwrap();
        producer.flush(TIMEOUT).unwrap();
        if commit { producer.commit_transaction(TIMEOUT) } else { producer.abort_transaction(TIMEOUT) }
            .unwrap();
    }
    let arguments =
        format!("run --items {} --until-end --state state --kafka group.id={}", items.url, items.name);
    assert_eq!(folder.run(&arguments).succeeded().count("items"), 1);
    assert_eq!(broker.committed(&items.name, &items), Some(broker.offsets(&items).1));
}

#[test]
fn keys_timestamps_and_tombstones_stand_in_for_fields() {
    let (broker, folder) = (Broker::mock(), Folder::with(&[], &[json!({"text": "oil"})]));
    let (items, rejects) = (broker.topic(1), broker.topic(1));
    let oil = Some(r#"{"text": "oil"}"#);
    for (key, payload) in
        [(Some("kept"), oil), (Some("gone"), oil), (Some("gone"), None), (None, oil), (None, Some("junk"))]
    {
        broker
            .producer
            .send(BaseRecord::<str, str> {
                key,
                payload,
                ..BaseRecord::to(&items.name).timestamp(1_199_363_400_000)
            })
            .unwrap();
    }
    broker.producer.flush(TIMEOUT).unwrap();
    let run = folder
        .run(&format!("run --items {} --queries queries --rejects {} --until-end", items.url, rejects.url))
        .succeeded();
    assert_eq!(
        (run.matches(), &run.answers()[0]["matches"][0]["time"]),
        (vec!["4 kept".into()], &json!("2008-01-03T12:30:00Z"))
    );
    let refusal = parse(&broker.consume(&rejects, 1)[0].1).remove(0);
    assert_eq!(
        [&refusal["partition"], &refusal["offset"], &refusal["text"]],
        [&json!(0), &json!(4), &json!("junk")]
    );
    let from_the_end = format!("run --items {} --until-end --kafka auto.offset.reset=latest", items.url);
    assert_eq!(folder.run(&from_the_end).succeeded().count("items"), 0);
}

#[test]
fn an_outage_is_ridden_out() {
    let (broker, folder) = (Broker::mock(), Folder::new());
    let (items, mock) = (broker.topic(1), broker.mocked());
    broker.produce(&items, &[0], &[item("oil")]);
    // The mock leaves some requests unanswered when it goes down, so their time limit is cut.
    let mut process =
        folder.spawn(&format!("run --items {} --queries - --kafka socket.timeout.ms=2000", items.url));
    await_match(&mut process, "oil");
    mock.broker_down(1).unwrap();
    process.await_log("Kafka: ");
    await_match(&mut process, "oil");
    mock.broker_up(1).unwrap();
    Broker::at(&mock.bootstrap_servers(), None).produce(&items, &[0], &[item("gas")]);
    await_match(&mut process, "gas");
}

#[test]
fn a_missing_topic_is_named() {
    let (broker, folder) = (Broker::mock(), Folder::with(&[item("oil")], &[]));
    broker.mocked().topic_error("typo", RDKafkaRespErr::RD_KAFKA_RESP_ERR_UNKNOWN_TOPIC_OR_PART).unwrap();
    for flag in ["--queries", "--output"] {
        folder
            .run(&format!("run --items items {flag} {}", broker.url("typo")))
            .failed(1, "the topic `typo` does not exist");
    }
}

#[test]
fn a_failed_delivery_fails_even_a_quiet_run() {
    let (broker, folder) = (Broker::mock(), Folder::with(&[item("oil")], &[]));
    let output = broker.topic(1);
    broker
        .mocked()
        .request_errors(RDKafkaApiKey::Produce, &[RDKafkaRespErr::RD_KAFKA_RESP_ERR_MSG_SIZE_TOO_LARGE]);
    let mut process = folder.spawn(&format!("run --items items --queries - --output {}", output.url));
    process.send(&item("oil"));
    process.wait().failed(1, "the topic's max.message.bytes");
}

#[test]
fn tls_and_sasl_settings_are_used_and_passwords_never_shown() {
    let (folder, listener) = (Folder::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let source = format!("run --log debug --items kafka://{}/news", listener.local_addr().unwrap());
    let secure =
        "--kafka security.protocol=sasl_ssl --kafka sasl.mechanism=SCRAM-SHA-512 --kafka sasl.username=u";
    let process =
        folder.spawn(&format!("{source} {secure} --kafka sasl.password=opensesame --kafka debug=security"));
    listener.set_nonblocking(true).unwrap();
    let mut first_bytes = [0; 2];
    until(
        || listener.accept().and_then(|(mut client, _)| client.read_exact(&mut first_bytes)).is_ok(),
        || process.log(),
    );
    assert_eq!(first_bytes, [0x16, 0x03], "a TLS handshake");
    let log = process.finish().failed(1, "no broker answered").log;
    assert!(!log.contains("opensesame") && log.contains("CACERTS"), "the system's are looked for: {log}");
    assert!(
        !folder
            .run(&format!("{source} --kafka sasl.pasword=opensesame"))
            .failed(1, "sasl.pasword")
            .log
            .contains("opensesame")
    );
}

#[test]
fn a_record_too_large_for_a_topic_is_lost_alone() {
    let long = "x".repeat(1_100_000);
    let items = [
        json!({"text": "oil", "meta": {"long": long[..1_020_000]}}),
        item("gas"),
        json!({"no content": long}),
    ];
    let (broker, folder) = (Broker::mock(), Folder::with(&items, &["oil", "gas"].map(item)));
    let (output, rejects) = (broker.topic(1), broker.topic(1));
    folder.search(&format!("--output {} --rejects {}", output.url, rejects.url));
    let answers = broker.consume(&output, 2);
    assert!(answers[0].1.contains("too large") && answers[1].1.contains(r#""id":"gas""#));
    assert_eq!(parse(&broker.consume(&rejects, 1)[0].1)[0]["line"], 3);
}

#[test]
fn json_is_taken_out_of_a_registrys_framing_and_the_rest_is_refused_by_name() {
    let (broker, folder) = (Broker::mock(), Folder::with(&[], &[json!({"text": "oil"})]));
    let (items, confluent, glue) = (broker.topic(1), &[0, 0, 0, 0, 7][..], &[&[3, 0][..], &[9; 16]].concat());
    for (key, value) in [
        ([confluent, br#""a""#].concat(), [confluent, br#"{"title": "oil"}"#].concat()),
        (b"avro".into(), [confluent, b"\x06oil"].concat()),
        (b"protobuf".into(), [confluent, b"\x00\x0a\x03oil"].concat()),
        (b"b".into(), [glue, &br#"{"text": "oil"}"#[..]].concat()),
        (b"c".into(), b"{\"text\": \"oil caf\xe9\"}".into()),
    ] {
        broker.producer.send(BaseRecord::to(&items.name).key(&key).payload(&value).timestamp(1000)).unwrap();
    }
    broker.producer.flush(TIMEOUT).unwrap();
    let search = format!("run --items {} --queries queries --until-end", items.url);
    let run = folder.run(&format!("{search} --encoding cp1252")).succeeded();
    assert_eq!((run.matches(), run.log.matches("Avro or Protobuf").count()), (vec!["a b c".into()], 2));
    folder.run(&format!("{search} --format csv")).failed(1, "--format csv is for files");
}
