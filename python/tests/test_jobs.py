"""Jobs on files and topics, and what goes on in Python while any call runs."""

import json
import logging
import os
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import streamlsh


def written(name):
    return [json.loads(line) for line in Path(name).read_text().splitlines()]


@pytest.mark.parametrize(
    "job, sources",
    [
        ("run", {"items": "news", "queries": "queries"}),
        ("dedup", {"items": "news"}),
        ("group", {"items": "news"}),
        ("follow", {"objects": "adverts", "events": "clicks"}),
    ],
)
def test_a_job_writes_what_the_command_does(command, examples, job, sources):
    paths = {flag: examples / f"{name}.jsonl" for flag, name in sources.items()}
    report = getattr(streamlsh, job)(**paths, output="out", top=2, report="report")
    flags = " ".join(f"--{flag} {path}" for flag, path in paths.items())
    assert written("out") == command(f"{job} {flags} --top 2") != []
    assert written("report") == [report] and report["items"] > 0


def test_weights_plans_and_evaluations(command, examples):
    items, queries = examples / "news.jsonl", examples / "queries.jsonl"
    assert streamlsh.idf(items=[items], output="idf")["items"] == 30
    streamlsh.Index(idf=Path("idf")).add(["oil"])
    assert streamlsh.evaluate(items=items, queries=queries, idf="idf")["recall"] == 1
    assert streamlsh.evaluate(objects=examples / "adverts.jsonl", events=examples / "clicks.jsonl")
    assert [streamlsh.plan(similarity=0.8, rate=2700, age=10, retention="smooth:0.95")] == command(
        "plan --similarity 0.8 --rate 2700 --age 10 --retention smooth:0.95 --json"
    )


def test_failures_have_kinds_and_keep_the_users_text(command):
    with pytest.raises(streamlsh.Error, match="a--memory.jsonl"):
        streamlsh.run(items="a--memory.jsonl")
    with pytest.raises(ValueError, match="give `items`, or a `state`"):
        streamlsh.run()
    command.write("items", [{"text": "a", "time": "--memory"}])
    with pytest.raises(streamlsh.Error, match='"--memory" is not a date.*`time_format`'):
        streamlsh.run(items="items")


@pytest.mark.skipif("STREAMLSH_TEST_BROKER" not in os.environ, reason="needs a Kafka broker")
def test_a_job_on_a_topic_runs_until_it_is_stopped(command):
    from confluent_kafka import Producer
    from confluent_kafka.admin import AdminClient, NewTopic

    broker, topic = {"bootstrap.servers": os.environ["STREAMLSH_TEST_BROKER"]}, f"python-{time.time_ns()}"
    admin, producer, stop = AdminClient(broker), Producer(broker), threading.Event()
    admin.create_topics([NewTopic(topic, 1, 1)])[topic].result()
    for text in ["oil up", "rain", "Oil up!"]:
        producer.produce(topic, json.dumps({"text": text}))
    assert producer.flush(600) == 0
    report = streamlsh.dedup(
        items=f"kafka://{broker['bootstrap.servers']}/{topic}",
        output="out",
        kafka={"client.id": "python", "check.crcs": True},
        stop=stop,
        progress=lambda done, _: done == 3 and stop.set(),
    )
    assert report["duplicates"] == 1 and [each["duplicate"] for each in written("out")] == [
        False,
        False,
        True,
    ]


@pytest.fixture
def ctrl_c():
    """Python installs no handler if it starts with the signal ignored, as a script's background job does."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_other_threads_run_meanwhile_and_ctrl_c_ends_a_job_cleanly(command, ctrl_c):
    os.mkfifo("items")
    has_all, has_ended = threading.Event(), threading.Event()

    def feed():
        with open("items", "w") as pipe:
            print('{"text": "oil"}', file=pipe, flush=True)
            has_all.wait(600)
            os.kill(os.getpid(), signal.SIGINT)
            has_ended.wait(600)

    with ThreadPoolExecutor() as pool:
        pool.submit(feed)
        with pytest.raises(KeyboardInterrupt):
            streamlsh.run(items="items", state="state", progress=lambda done, _: done and has_all.set())
        has_ended.set()
    assert len(streamlsh.Index.load("state")) == 1


def test_ctrl_c_ends_a_long_call_and_leaves_an_index_usable(texts, ctrl_c):
    def interrupt(done, total):
        if 0 < done < total:
            signal.raise_signal(signal.SIGINT)

    index = streamlsh.Index()
    for call in [streamlsh.dedup, streamlsh.group, index.add, index.search]:
        with pytest.raises(KeyboardInterrupt):
            call(texts * 20, progress=interrupt)
    assert 0 < len(index) < len(texts) and index.search(texts[0], top=1).scores == [[1]]


def test_progress_counts_up_to_the_total(texts, capsys, monkeypatch):
    for call in [streamlsh.dedup, streamlsh.Index().add]:
        seen = []
        call(texts, progress=lambda *counts, seen=seen: seen.append(counts))
        assert seen == sorted(seen) and seen[-1] == (12_000, 12_000)
    streamlsh.dedup(texts, progress=True)
    assert "100%" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    streamlsh.dedup(texts, progress=True)
    assert capsys.readouterr().err.endswith("12,000 of 12,000 records\n")


def test_the_log_goes_only_to_logging(caplog, capfd):
    with caplog.at_level(logging.INFO, "streamlsh"):
        streamlsh.Index().add(["%s oil", "oil"])
    assert "streamlsh.idf()" in caplog.text and "indexing with" in caplog.text
    assert capfd.readouterr() == ("", "")
