"""Topics as sinks, on Apache Kafka."""

import json
import shutil
import time

import pytest
from jobs import ids, item, until


def parts(message):
    headers = [header for header in message.headers() or [] if header[0] != "streamlsh"]
    return message.key(), message.value(), headers, message.timestamp()


@pytest.mark.parametrize("flags", ["", "--state state"])
def test_emit_passes_messages_on_whole(kafka, jobs, flags):
    items, output = kafka.topic(), kafka.topic()
    headers = [("trace", b"\xff\0"), ("trace", b""), ("none", None)]
    messages = [
        (b"\xff\1", b'{"id": "a",\n "text": "oil"}\n', headers),
        (b"repeat", b'{"text": "oil"}', []),
        (None, b'\0\0\0\0\7{"text": "gas"}', headers),
        (b"large", json.dumps({"text": "coal", "padding": "x" * 1_020_000}), []),
        (b"\xff\1", None, headers),
        (b"", b'{"id": "large", "delete": true}', []),
    ]
    for number, (key, value, headers) in enumerate(messages):
        items.produce(value, key=key, headers=headers, timestamp=1_700_000_000_000 + number)
    for _ in range(2 if flags else 1):
        jobs.run(f"dedup --items {items} --output {output} --emit unique --until-end {flags}")
    expected = [parts(message) for message in items.consume() if message.key() != b"repeat"]
    assert list(map(parts, output.consume())) == expected


@pytest.mark.parametrize("flags", ["", "--state state"])
def test_emit_fails_if_the_sink_cannot_take_a_record(kafka, jobs, flags):
    output = kafka.topic(max_message_bytes=100_000)
    jobs.write("items", [item("oil", padding="x" * 1_020_000)])
    jobs.start(f"dedup --items items --output {output} --emit unique {flags}").failed("max.message.bytes")
    assert output.consume() == []


def test_a_compacted_topic_takes_refusals(kafka, jobs):
    rejects = kafka.compacted_topic()
    jobs.write("items", [item("oil"), "junk", "junk"])
    jobs.run(f"run --items items --rejects {rejects}")
    assert [message.key() for message in rejects.consume()] == [b"items, line 2", b"items, line 3"]


@pytest.mark.parametrize("flag", ["--output", "--rejects"])
def test_a_topic_that_is_both_read_and_written_is_refused_under_any_name(kafka, jobs, flag):
    items = kafka.topic()
    items.produce(item("oil"))
    other_name = str(items).replace("127.0.0.1", "localhost")
    jobs.start(f"dedup --items {other_name} {flag} {items} --until-end").failed("both read and written", 2)
    assert items.ends() == [1]


@pytest.mark.parametrize("loss", ["compacted", "cut"])
def test_the_last_answer_for_a_key_is_the_newest_after_the_sink_lost_records(kafka, jobs, loss):
    items, output = kafka.topic(), kafka.compacted_topic() if loss == "compacted" else kafka.topic()
    jobs.write("queries", [{"id": "q", "time": 1, "set": ["x"], "standing": True, "top": 1}])
    items.produce(*[{"id": time, "time": time, "set": ["x"]} for time in [10, 20, 30]])
    command = f"run --items {items} --queries queries --output {output} --state state --checkpoint-every 1h"
    job = jobs.start(command)
    job.until(lambda: len(output.consume()) == 4 or ["30"] in map(ids, output.values()))
    job.kill()
    if loss == "compacted":
        output.compact(lambda messages: [message.key() for message in messages].count(b"q") == 1)
    else:
        output.cut(output.consume()[-1].offset())
    items.produce({"id": 40, "time": 40, "set": ["x"]})
    written = output.ends()[0]
    jobs.run(f"{command} --until-end")
    assert [ids(json.loads(each.value())) for each in output.consume() if each.offset() >= written] == [
        ["40"]
    ]


def test_a_paused_writer_cannot_repeat_what_its_successor_wrote(kafka, jobs):
    queries, output = kafka.topic(), kafka.topic()
    jobs.write("items", [item("oil")])
    command = f"run --items items --queries {queries} --output {output} --checkpoint-every 1h"
    queries.produce({"id": "q1", "text": "oil"})
    first = jobs.start(f"{command} --state state")
    first.until(output.consume)
    with first.paused():
        # As on a volume that has moved to another host, where the lock does not hold.
        shutil.copytree(jobs.folder / "state", jobs.folder / "moved")
        queries.produce({"id": "q2", "text": "oil"})
        jobs.run(f"{command} --state moved --until-end")
    until(lambda: first.process.poll() is not None or len(output.consume()) > 2, lambda: first.log)
    assert [answer["query"] for answer in output.values()] == ["q1", "q2"]
    first.failed("another run")


def test_another_writers_open_transaction_hides_no_answer_from_a_resume(kafka, jobs):
    queries, output, producer = kafka.topic(), kafka.topic(), kafka.transactional_producer()
    jobs.write("items", [item("oil")])
    command = f"run --items items --queries {queries} --output {output} --state state --checkpoint-every 1h"
    first = jobs.start(command)
    first.until(jobs.newest_checkpoint)
    producer.begin_transaction()
    output.produce({"query": "foreign"}, producer=producer)
    queries.produce({"id": "q", "text": "oil"})
    first.until(lambda: output.ends()[0] > 1)
    time.sleep(1)
    first.kill()
    second = jobs.start(f"{command} --until-end")
    second.await_log("open transaction")
    producer.abort_transaction()
    second.succeeded()
    assert [answer["query"] for answer in output.values()] == ["q"]


def test_an_answer_that_missed_an_item_is_counted_through_a_crash(kafka, jobs):
    items, queries, output = kafka.topic(), kafka.topic(), kafka.topic()
    command = f"run --items {items} --queries {queries} --output {output} --state state"
    items.produce(item("oil", time=1))
    queries.produce({"id": "before a checkpoint", "time": 10, "text": "gas"})
    jobs.run(f"{command} --until-end")
    queries.produce({"id": "after it", "time": 20, "text": "coal"})
    job = jobs.start(f"{command} --checkpoint-every 1h")
    job.until(lambda: len(output.consume()) == 2)
    job.kill()
    items.produce(item("gas", time=5), item("coal", time=15))
    assert jobs.run(f"{command} --until-end").report["stale_answers"] == 2
    assert [ids(answer) for answer in output.values()] == [[], []]


def test_without_transactions_a_restart_still_repeats_nothing(kafka, jobs):
    queries, output = kafka.topic(), kafka.topic()
    jobs.write("items", [item("oil")])
    flags = "--state state --checkpoint-every 1h --kafka-out transactional.id=none"
    command = f"run --items items --queries {queries} --output {output} {flags}"
    queries.produce({"id": "q1", "text": "oil"})
    job = jobs.start(command)
    job.until(output.consume)
    job.kill()
    queries.produce({"id": "q2", "text": "oil"})
    jobs.run(f"{command} --until-end")
    assert [answer["query"] for answer in output.values()] == ["q1", "q2"] and output.ends() == [2]


def test_scoped_groups_on_topics_outlast_a_kill_and_a_tombstone_ends_one(kafka, jobs):
    items, output, groups = kafka.topic(), kafka.topic(2), kafka.topic(2)

    def produce(name, tenant, minute):
        record = {"id": name, "tenant": tenant, "time": 1_700_000_000 + 60 * minute, "set": ["x"]}
        items.produce(record, key=f"{tenant} {name}")

    command = f"group --items {items} --output {output} --groups {groups} --scope tenant --state state"
    command += " --retention window:1h --checkpoint-every 1h"
    for record in [("1", "a", 0), ("1", "b", 1), ("2", "a", 2), ("3", "a", 100), ("3", "b", 101)]:
        produce(*record)
    job = jobs.start(command)
    job.until(lambda: len(output.consume()) == 5 and len(groups.consume()) == 2)
    job.kill()
    items.produce(None, key="b 3")
    produce("4", "a", 102)
    produce("4", "b", 103)
    jobs.run(f"{command} --until-end")

    def joined(topic, *keys):
        return sorted("".join(str(record[key]) for key in keys) for record in topic.values())

    assert joined(output, "scope", "id", "group") == ["a11", "a21", "a33", "a43", "b11", "b33", "b44"]
    assert joined(groups, "scope", "group", "size") == ["a12", "a32", "b11", "b31", "b41"]
