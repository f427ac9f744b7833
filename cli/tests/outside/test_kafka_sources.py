"""Topics as sources, on Apache Kafka."""

import json
import random
import re
import struct
import time

import pytest
from confluent_kafka import Consumer, TopicPartition
from jobs import ids, item, until

LISTEN = "--listen 127.0.0.1:0"


def numbered(number):
    return {"id": f"n{number}", "text": f"story w{number}"}


@pytest.mark.parametrize("wait", [10, 500])
@pytest.mark.parametrize("partitions", [1, 12])
@pytest.mark.parametrize("command", ["run", "deadline", "dedup", "serve"])
def test_answers_keep_coming_under_a_steady_producer(kafka, jobs, command, partitions, wait):
    items = kafka.topic(partitions)
    items.produce(item("oil"))
    flags = f"--items {items} --kafka fetch.wait.max.ms={wait}"
    with items.steady_producer(numbered):
        if command == "dedup":
            job = jobs.start(f"dedup {flags}")
            job.until(lambda: len(job.answers) > 1000)
        elif command == "serve":
            job = jobs.start(f"serve {flags} {LISTEN}")
            job.until(job.is_ready)
            for _ in range(20):
                assert ids(json.loads(job.get("/search", {"text": "oil"}))) == ["oil"]
        else:
            job = jobs.start(f"run {flags} --queries -" + " --deadline 60s" * (command == "deadline"))
            for _ in range(20):
                answer = job.search({"text": "oil"})
                assert ids(answer) == ["oil"] and "partial" not in answer
        items.produce(item("gas"))
        if command in ["run", "deadline"]:
            job.await_match("gas")
        elif command == "dedup":
            job.until(lambda: any(verdict["id"] == "gas" for verdict in job.answers))
        job.stop()


def test_a_steady_transactional_producer_holds_nothing_back(kafka, jobs):
    items, producer = kafka.topic(2), kafka.transactional_producer()
    job = jobs.start(f"run --items {items} --queries -")
    for number in range(20):
        producer.begin_transaction()
        items.produce(item(f"w{number}"), producer=producer, partition=number % 2)
        producer.abort_transaction() if number % 3 == 0 else producer.commit_transaction()
        if number % 3:
            job.await_match(f"w{number}")
    assert job.stop().report["items"] == 13


def test_an_open_transaction_is_logged_shown_and_counted(kafka, jobs):
    items, producer = kafka.topic(), kafka.transactional_producer()
    items.produce(item("oil"))
    job = jobs.start(f"run --items {items} --queries - {LISTEN}")
    job.await_match("oil")
    producer.begin_transaction()
    items.produce(item("gas"), producer=producer)
    items.produce(item("coal"))
    job.await_log("partition 0 .*open transaction")
    job.until(lambda: job.metric("partition_blocked") == 1)
    assert not job.is_ready() and job.metric("consumer_lag") == 2
    assert [ids(job.search({"text": "coal"})) for _ in range(3)] == [[]] * 3

    bounded = jobs.run(f"run --items {items} --until-end")
    assert bounded.report["items"] == 1 and re.search("open transaction.* 2 offsets", bounded.log)

    producer.commit_transaction()
    job.until(lambda: job.metric("items_total") == 3)
    job.until(lambda: job.is_ready() and job.metric("consumer_lag") == 0)
    report = job.stop().report
    # The searches have not moved the clock, so no item is behind it.
    assert (report["late"], report["stale_answers"]) == (0, 3)


def test_an_aborted_tail_that_retention_deletes_is_no_gap(kafka, jobs):
    items, producer = kafka.topic(), kafka.transactional_producer()
    items.produce(item("oil"))
    command = f"run --items {items} --state state --until-end"
    jobs.run(command)
    producer.begin_transaction()
    items.produce(item("gas"), producer=producer)
    producer.abort_transaction()
    until(lambda: items.ends() == [3], lambda: "the marker")
    jobs.run(command)
    items.cut()
    items.produce(item("coal"))
    assert jobs.run(command).report["live_items"] == 2


def test_a_compacted_source_gives_the_newest_value_of_each_key_and_resumes(kafka, jobs):
    items = kafka.compacted_topic()
    jobs.write("queries", [{"text": "oil gas coal wind"}])
    command = f"run --items {items} --state state --until-end"
    items.produce({"text": "oil"}, key="a")
    items.produce({"text": "gas"}, key="b")
    jobs.run(command)
    for key, value in [("b", {"text": "coal"}), ("a", None), ("b", {"text": "wind"})]:
        items.produce(value, key=key)
    items.compact(lambda messages: [message.key() for message in messages].count(b"b") == 1)
    assert ids(jobs.run(f"{command} --queries queries").answers[0]) == ["b"]


@pytest.mark.parametrize("count", [3, 5, 8])
def test_a_topic_made_again_is_refused(kafka, jobs, count):
    items = kafka.topic()
    command = f"run --items {items} --state state --until-end"
    items.produce(*map(numbered, range(5)))
    jobs.run(command)
    items.make_again()
    items.produce(*map(numbered, range(100, 100 + count)))
    for _ in range(2):
        jobs.start(command).failed("not the same topic")


def test_a_topic_made_again_under_a_running_job_fails_it(kafka, jobs):
    items = kafka.topic()
    items.produce(item("oil"), item("gas"))
    job = jobs.start(f"run --items {items} --queries -")
    job.await_match("gas")
    time.sleep(2)
    with job.paused():
        items.make_again()
        items.produce(*map(numbered, range(8)))
    job.failed("not the same topic")


def test_the_log_says_where_a_topic_starts_and_why(kafka, jobs):
    items = kafka.topic()
    items.produce(item("oil"), item("gas"))
    command = f"run --items {items} --until-end --kafka group.id={items.name}"
    assert re.search("from the beginning, with a backlog of 2", jobs.run(f"{command} --state old").log)
    assert "from where the state left" in jobs.run(f"{command} --state old").log
    log = jobs.run(f"{command} --state new").log
    assert re.search(f"WARN.*commits of the group `{items.name}`.*2 earlier offsets", log), log


def test_auto_offset_reset_is_read_in_any_case_and_a_typo_is_refused(kafka, jobs):
    items = kafka.topic()
    items.produce(item("oil"))
    command = f"run --items {items} --until-end --kafka auto.offset.reset="
    assert jobs.run(command + "LATEST").report["items"] == 0
    assert jobs.run(command + "Earliest").report["items"] == 1
    jobs.start(command + "lastest").failed("auto.offset.reset")


@pytest.mark.parametrize("accepts", [False, True])
def test_records_deleted_in_mid_run_fail_it_unless_gaps_are_accepted(kafka, jobs, accepts):
    items = kafka.topic(4)
    items.produce(item("oil"), partition=0)
    flags = "--kafka fetch.wait.max.ms=10" + " --accept-gaps" * accepts
    job = jobs.start(f"run --items {items} --queries - {flags}")
    job.await_match("oil")
    with job.paused():
        # The fetch that was waiting must come back empty.
        time.sleep(1)
        for partition in range(3):
            items.produce(item("gas"), item("coal"), partition=partition)
            items.cut(partition=partition)
        for partition in range(4):
            items.produce(item(f"wind{partition}"), partition=partition)
    if accepts:
        for partition in range(4):
            job.await_match(f"wind{partition}")
        assert job.stop().log.count("were deleted") == 3 and job.report["items"] == 5
    else:
        job.failed("offsets 1 to 2 of partition 0 were deleted")


def test_a_commit_past_the_end_is_refused(kafka, jobs):
    items = kafka.topic()
    items.produce(item("oil"))
    consumer = Consumer(kafka.settings | {"group.id": items.name})
    consumer.commit(offsets=[TopicPartition(items.name, 0, 5)], asynchronous=False)
    consumer.close()
    jobs.start(f"run --items {items} --until-end --kafka group.id={items.name}").failed("now ends at 1")


def test_a_topic_that_is_being_created_is_waited_for(kafka, jobs):
    name = f"test-{next(kafka.numbers)}"
    job = jobs.start(f"run --items kafka://{kafka.address}/{name} --until-end")
    job.await_log("waiting for the topic")
    kafka.topic(name=name)
    job.succeeded()


def test_two_states_commit_to_groups_of_their_own(kafka, jobs):
    items, groups = kafka.topic(), []
    for state in ["a", "b", "b"]:
        items.produce(item("oil"))
        log = jobs.run(f"run --items {items} --until-end --state {state}").log
        groups += re.findall("committed for the group `(.*)`", log)
    assert [items.committed(group) for group in groups] == [1, 3, 3]


def test_a_live_topic_whose_every_record_is_refused_fails_the_run_and_is_read_again(kafka, jobs):
    items = kafka.topic()
    items.produce(*[{"words": f"w{number}"} for number in range(30)])
    command = f"run --items {items} --state state --checkpoint-every 1ms"
    jobs.start(command).failed("every record of a source was refused")
    assert jobs.run(f"{command} --text-field words --until-end").report["items"] == 30


KEYS = {
    "json": lambda number: json.dumps({"id": number}),
    "long": lambda number: struct.pack(">q", number),
    "avro": lambda number: b"\0\0\0\0\7" + bytes([2 * number]),
    "unrelated": lambda number: str(3 - number),
}


@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize("kind", KEYS)
def test_a_tombstone_deletes_the_item_that_came_with_its_key(kafka, jobs, kind, restarts):
    items = kafka.topic()
    jobs.write("queries", [{"text": "oil"}])
    command = f"run --items {items} --until-end --state state"
    for number in [1, 2]:
        items.produce({"id": number, "text": "oil"}, key=KEYS[kind](number))
    if restarts:
        jobs.run(command)
    items.produce(None, key=KEYS[kind](1))
    items.produce(None, key="unknown")
    job = jobs.run(f"{command} --queries queries")
    assert ids(job.answers[0]) == ["2"] and job.report["unknown_tombstones"] == 1


def test_keys_that_only_partition_are_warned_of_or_ignored(kafka, jobs):
    items = kafka.topic()
    items.produce({"text": "oil"}, {"text": "gas"}, {"text": "oil"}, key="user")
    command = f"dedup --items {items} --until-end"
    assert "keys repeat" in jobs.run(command).log
    job = jobs.run(f"{command} --id-field none")
    assert [(each["id"], ids(each)) for each in job.answers] == [("1", []), ("2", []), ("3", ["1"])]
    assert "keys repeat" not in job.log
    items.produce(None, key="user")
    assert jobs.run(f"{command} --id-field none").report["live_items"] == 0


def test_a_quota_slows_the_run_and_loses_nothing(kafka, jobs):
    items, output = kafka.topic(3), kafka.topic()
    items.produce(*[numbered(number) | {"padding": "x" * 500} for number in range(3000)])
    kafka.set_quota(items.name, "consumer_byte_rate=120000,producer_byte_rate=120000")
    flags = f"--until-end --state state --emit unique --kafka client.id={items.name} --memory 128MiB"
    jobs.run(f"dedup --items {items} --output {output} {flags}")
    assert sorted(value["id"] for value in output.values()) == sorted(f"n{number}" for number in range(3000))


@pytest.mark.parametrize("compression", ["none", "zstd"])
def test_large_batches_on_many_partitions_are_merged_in_order_in_a_small_budget(kafka, jobs, compression):
    partitions, each, rng = 150, 430, random.Random(1)
    items = kafka.topic(partitions)
    settings = {"linger.ms": 60_000, "batch.size": 1_000_000, "compression.type": compression}
    producer = kafka.new_producer(**settings)
    for partition in range(partitions):
        numbers = range(partition, partitions * each, partitions)
        records = [numbered(n) | {"time": n + 1, "padding": rng.randbytes(50).hex() * 20} for n in numbers]
        items.produce(*records, producer=producer, partition=partition)
    command = f"run --items {items} --until-end --workers 1 --memory "
    jobs.start(command + "128MiB", TMPDIR="/proc").failed("no temporary file can be made")
    assert jobs.run(command + "1GiB", TMPDIR="/proc").report["items"] == partitions * each
    report = jobs.run(command + "128MiB").report
    assert (report["live_items"], report["evicted"], report["late"]) == (partitions * each, 0, 0)


def test_a_budget_too_small_for_the_partitions_is_refused_with_one_that_would_do(kafka, jobs):
    command = f"run --items {kafka.topic(500)} --until-end --workers 1 --memory "
    least = re.search(r"at least (\d+MiB)", jobs.start(command + "40MiB").failed("too small", 2).log)[1]
    jobs.run(command + least)


def test_a_budget_too_small_for_a_record_of_each_partition_fails_with_one_that_would_do(kafka, jobs):
    items = kafka.topic(30)
    for number in range(60):
        items.produce(numbered(number) | {"time": number, "padding": "x" * 900_000}, partition=number % 30)
    command = f"run --items {items} --until-end --workers 1 --memory "
    enough = re.search(r"(\d+MiB) would do", jobs.start(command + "64MiB").failed("too small").log)[1]
    assert jobs.run(command + enough).report["live_items"] == 60
