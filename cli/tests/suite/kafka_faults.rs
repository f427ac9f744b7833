//! Occasional faults of real Kafka clusters, simulated with librdkafka's mock.

use rdkafka::types::RDKafkaApiKey as Request;
use rdkafka::types::RDKafkaRespErr::{self, *};
use serde_json::json;

use crate::broker::{Broker, Topic};
use crate::harness::{Folder, Process, ids};
use crate::kafka::{await_match, item};

/// A broker with a topic of one item, which answers that many `requests` with `error`.
fn failing(request: Request, error: RDKafkaRespErr, requests: usize) -> (Broker, Topic) {
    let broker = Broker::mock();
    let topic = broker.topic(1);
    broker.produce(&topic, &[0], &[item("oil")]);
    broker.mocked().request_errors(request, &vec![error; requests]);
    (broker, topic)
}

fn answering_into(folder: &Folder, topic: &Topic, flags: &str) -> Process {
    folder.write("items", item("oil").to_string());
    let mut process = folder.spawn(&format!("run --items items --queries - --output {} {flags}", topic.url));
    process.send(&item("oil"));
    process
}

#[test]
fn reading_needs_no_rights_on_a_group() {
    let (_broker, items) =
        failing(Request::FindCoordinator, RD_KAFKA_RESP_ERR_GROUP_AUTHORIZATION_FAILED, 1000);
    let folder = Folder::new();
    let mut process = folder.spawn(&format!("run --items {} --queries - --log debug", items.url));
    process.await_log("Group authorization failed");
    await_match(&mut process, "oil");
    assert!(!process.has_ended());
}

#[test]
fn a_change_of_leader_at_start_up_is_waited_for() {
    for requests in 1..=3 {
        let (_broker, items) =
            failing(Request::ListOffsets, RD_KAFKA_RESP_ERR_NOT_LEADER_FOR_PARTITION, requests);
        let run = Folder::new().run(&format!("run --items {} --until-end", items.url)).succeeded();
        assert_eq!(run.count("items"), 1);
    }
}

#[test]
fn a_partition_that_is_unavailable_is_logged_and_waited_for() {
    let (reading, items) = failing(Request::Fetch, RD_KAFKA_RESP_ERR_NOT_LEADER_FOR_PARTITION, 10_000);
    let (writing, output) = failing(Request::Produce, RD_KAFKA_RESP_ERR_NOT_ENOUGH_REPLICAS, 10_000);
    let folder = Folder::new();
    let reader = folder.spawn(&format!("run --items {} --until-end", items.url));
    let writer = answering_into(&folder, &output, "");
    reader.await_log("still waiting for partition 0");
    writer.await_log("still waiting to deliver");
    reading.mocked().clear_request_errors(Request::Fetch);
    writing.mocked().clear_request_errors(Request::Produce);
    assert_eq!(reader.finish().succeeded().count("items"), 1);
    writer.finish().succeeded();
    assert_eq!(writing.consume_all(&output).len(), 2);
}

#[test]
fn a_topic_that_is_unknown_fails_the_run_only_if_it_stays_so() {
    let (broker, folder) = (Broker::mock(), Folder::new());
    let (items, mock) = (broker.topic(1), broker.mocked());
    broker.produce(&items, &[0], &[item("oil")]);
    let flags = "--kafka topic.metadata.propagation.max.ms=1";
    let mut process = folder.spawn(&format!("run --items {} --queries - {flags}", items.url));
    await_match(&mut process, "oil");
    mock.topic_error(&items.name, RD_KAFKA_RESP_ERR_UNKNOWN_TOPIC_OR_PART).unwrap();
    process.await_log("partition 0 is unavailable");
    mock.topic_error(&items.name, RD_KAFKA_RESP_ERR_NO_ERROR).unwrap();
    Broker::at(&mock.bootstrap_servers(), None).produce(&items, &[0], &[item("gas")]);
    await_match(&mut process, "gas");
    process.send(&json!({"text": "oil gas"}));
    assert_eq!(ids(&process.answer()).len(), 2, "none is lost");
    mock.topic_error(&items.name, RD_KAFKA_RESP_ERR_UNKNOWN_TOPIC_OR_PART).unwrap();
    process.wait().failed(1, "no longer exists");
}

#[test]
fn a_setting_wins_over_a_default_under_its_other_name() {
    let (_broker, output) = failing(Request::Produce, RD_KAFKA_RESP_ERR_NOT_ENOUGH_REPLICAS, 10_000);
    let folder = Folder::new();
    // The order in which settings are applied differs from run to run.
    let runs: Vec<_> =
        (0..6).map(|_| answering_into(&folder, &output, "--kafka delivery.timeout.ms=300")).collect();
    runs.into_iter().for_each(|run| _ = run.wait().failed(1, "not delivered"));
}

#[test]
fn asking_for_all_acks_keeps_idempotence_and_its_refusal_is_explained() {
    let (_broker, output) =
        failing(Request::InitProducerId, RD_KAFKA_RESP_ERR_CLUSTER_AUTHORIZATION_FAILED, 100);
    let folder = Folder::new();
    answering_into(&folder, &output, "--kafka acks=all").finish().failed(1, "Cluster authorization failed");
    answering_into(&folder, &output, "--kafka acks=1").finish().succeeded();
}

#[test]
fn a_transaction_that_the_broker_has_aborted_is_written_again() {
    for (request, error) in [
        (Request::Produce, RD_KAFKA_RESP_ERR_UNKNOWN_PRODUCER_ID),
        // A broker gives this error when the transactional id of an idle job has expired.
        (Request::AddPartitionsToTxn, RD_KAFKA_RESP_ERR_INVALID_PRODUCER_ID_MAPPING),
    ] {
        let ((broker, output), folder) = (failing(request, error, 1), Folder::new());
        let run = answering_into(&folder, &output, "--state state").finish().succeeded();
        assert!(run.log.contains("is being written again"), "{}", run.log);
        assert_eq!(broker.consume_all(&output).len(), 2);
    }
}
