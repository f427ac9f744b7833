//! Kafka with a state: each answer once, whatever fails.

use std::time::Duration;

use rand::Rng;
use rdkafka::types::{RDKafkaApiKey, RDKafkaRespErr};
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::broker::Broker;
use crate::client::Client;
use crate::crashes::{CrashLoop, kills};
use crate::harness::{Folder, parse, until};
use crate::synthetic::{Shape, rng, stream};

fn at(id: impl Into<Value>, time: u32) -> Value {
    json!({"id": id.into(), "time": time, "set": ["x"]})
}

fn asked(messages: &[(Option<String>, String)]) -> Vec<&str> {
    messages.iter().map(|(key, _)| key.as_deref().unwrap()).collect()
}

fn kills_lose_and_repeat_no_answer(broker: &Broker, outage: Option<&dyn Fn()>) {
    let (mut items, mut queries) = stream(Shape::Text, 9000, 1500);
    // Partitions keep no order among equal times, so the items are given distinct ones.
    for item in items.iter_mut().skip(1).step_by(2) {
        item["time"] = (item["time"].as_u64().unwrap() + 1).into();
    }
    queries.iter_mut().step_by(300).for_each(|query| query["standing"] = true.into());
    let (folder, flags) = (Folder::with(&items, &queries), "--retention smooth:0.95 --top 2 --until-end");
    let expected = folder.search(flags).stdout;
    let (item_topic, query_topic, mut kills) = (broker.topic(3), broker.topic(2), kills());
    broker.produce(&item_topic, &[0, 1, 2], &items);
    broker.produce(&query_topic, &[0, 1], &queries);
    let mut rng = rng(1);
    while kills > 0 {
        let output = broker.topic(1);
        // The mock leaves some requests unanswered when it goes down, so their time limit is cut.
        let arguments = format!(
            "run --items {} --queries {} --output {} {flags} --kafka socket.timeout.ms=2000",
            item_topic.url, query_topic.url, output.url
        );
        CrashLoop { folder: &folder, max_processes: 2, outage }.run(&arguments, &mut kills, &mut rng);
        assert!(broker.consume_all(&output).iter().map(|(_, value)| value).eq(expected.lines()));
    }
}

#[test]
fn on_the_mock_kills_and_outages_lose_and_repeat_no_answer() {
    let broker = Broker::mock();
    let outage = || {
        broker.mocked().broker_down(1).unwrap();
        // This sleep is the stimulus: the length of the outage.
        std::thread::sleep(Duration::from_millis(150));
        broker.mocked().broker_up(1).unwrap();
    };
    kills_lose_and_repeat_no_answer(&broker, Some(&outage));
}

#[test]
#[ignore = "needs STREAMLSH_TEST_BROKER"]
fn on_a_broker_kills_lose_and_repeat_no_answer() {
    kills_lose_and_repeat_no_answer(&Broker::outside(), None);
}

#[test]
fn offsets_never_pass_an_answer_that_was_not_delivered() {
    let (broker, folder) = (Broker::mock(), Folder::with(&[at("a", 1)], &[]));
    let (queries, output) = (broker.topic(1), broker.topic(1));
    let arguments = format!(
        "run --items items --queries {} --output {} --state state --checkpoint-every 1ms --kafka group.id=lag",
        queries.url, output.url
    );
    let process = folder.spawn(&arguments);
    broker.produce(&queries, &[0], &[at("q1", 2)]);
    until(|| broker.committed("lag", &queries) == Some(1), || process.log());
    process.pause();
    broker.produce(&queries, &[0], &[at("q2", 3), at("q3", 4)]);
    broker
        .mocked()
        .request_errors(RDKafkaApiKey::Produce, &[RDKafkaRespErr::RD_KAFKA_RESP_ERR_MSG_SIZE_TOO_LARGE]);
    process.signal(Signal::CONT);
    process.wait().failed(1, "not delivered");
    assert_eq!(broker.committed("lag", &queries), Some(1));

    folder.run(&format!("{arguments} --until-end")).succeeded();
    let messages = broker.consume_all(&output);
    let mut answered = asked(&messages);
    answered.sort_unstable();
    assert_eq!((answered, broker.committed("lag", &queries)), (vec!["q1", "q2", "q3"], Some(3)));
}

#[test]
fn answers_since_the_last_checkpoint_are_not_sent_again() {
    let (broker, folder) = (Broker::mock(), Folder::with(&[at("a", 1)], &[]));
    let (queries, output) = (broker.topic(1), broker.topic(1));
    let arguments = format!(
        "run --items items --queries {} --output {} --state state --checkpoint-every 1h",
        queries.url, output.url
    );
    // A query that is sent twice gets two answers, and a record from another producer is not mistaken for one
    // of them.
    for round in 1..=2 {
        broker.produce(&queries, &[0], &[at("q", 2)]);
        let _killed = folder.spawn(&arguments);
        assert_eq!(broker.consume(&output, round).len(), round);
    }
    broker.produce(&output, &[0], &[json!("foreign")]);
    broker.produce(&queries, &[0], &[at("q", 2)]);
    assert_eq!(folder.run(&format!("{arguments} --until-end")).succeeded().count("queries"), 3);
    assert_eq!(broker.consume_all(&output).len(), 4);
}

#[test]
fn an_answer_that_overtook_its_turn_is_not_given_again() {
    let (broker, folder) = (Broker::mock(), Folder::new());
    let (items, queries) = (broker.topic(1), broker.topic(1));
    broker.produce(&items, &[0], &[at("a", 1)]);
    // The items hold the query back for an hour, so only its deadline answers it.
    let arguments = format!("run --items {} --queries {} --state state", items.url, queries.url);
    folder.run(&format!("{arguments} --until-end")).succeeded();
    let mut process =
        folder.spawn(&format!("{arguments} --idle 1h --checkpoint-every 1ms --listen 127.0.0.1:0"));
    process.await_log("indexing with");
    // Deadlines apply only once the reader has caught up with the topic of queries. The topic is empty, so
    // that happens in the reader's first round, and the lag metric shows that the reader has got that far.
    Client::of(&process)
        .await_metric(&format!(r#"consumer_lag{{partition="0",source="{}"}}"#, queries.url), 0.0);
    broker.produce(&queries, &[0], &[json!({"id": "q", "time": 9, "set": ["x"], "deadline": "100ms"})]);
    assert_eq!(process.answer()["query"], "q");
    let before = folder.checkpoints("state");
    broker.produce(&items, &[0], &[at("b", 2)]);
    until(|| folder.checkpoints("state") != before, || process.log());
    drop(process);
    broker.produce(&queries, &[0], &[at("r", 10)]);
    let answers = parse(&folder.run(&format!("{arguments} --until-end")).succeeded().stdout);
    assert!(answers.len() == 1 && answers[0]["query"] == "r", "{answers:?}");
}

#[test]
fn offsets_lost_to_retention_are_named() {
    let (broker, folder, mut rng) = (Broker::mock(), Folder::new(), rng(1));
    let items = broker.topic(1);
    let arguments =
        format!("run --items {} --state state --until-end --kafka auto.offset.reset=earliest", items.url);
    broker.produce(&items, &[0], &[at("a", 1)]);
    folder.run(&arguments).succeeded();
    // The mock keeps 5 MiB.
    for number in 0..20 {
        let noise: String = (0..600_000).map(|_| rng.random_range('0'..='Z')).collect();
        broker.produce(&items, &[0], &[json!({"id": number, "time": 2, "set": ["x"], "noise": noise})]);
    }
    let oldest = broker.offsets(&items).0;
    folder.run(&arguments).failed(1, &format!("offsets 1 to {} of partition 0 were deleted", oldest - 1));
    let run = folder.run(&format!("{arguments} --accept-gaps")).succeeded();
    assert!(run.log.contains("were deleted") && run.count("items") == 21 - oldest as u64, "{}", run.log);
}

#[test]
fn a_stop_with_the_broker_down_fails_and_keeps_the_answer_for_the_next_run() {
    let (broker, folder) = (Broker::mock(), Folder::with(&[at("a", 1)], &[at("q", 2)]));
    let output = broker.topic(1);
    let arguments = format!(
        "run --items items --items - --queries queries --output {} --state state --idle 1h",
        output.url
    );
    let mut process = folder.spawn(&arguments);
    until(|| !folder.checkpoints("state").is_empty(), || process.log());
    broker.mocked().broker_down(1).unwrap();
    process.input = None;
    process.await_log("indexing with");
    process.signal(Signal::TERM);
    process.wait().failed(1, "still undelivered");
    broker.mocked().broker_up(1).unwrap();
    folder.run(&arguments).succeeded();
    assert_eq!(asked(&broker.consume_all(&output)), ["q"]);
}
