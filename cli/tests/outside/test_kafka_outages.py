"""Three brokers that stop and start. STREAMLSH_TEST_KILLS sets how often the job is killed meanwhile."""

import collections
import json
import math
import os
import random
import threading
import time

import pytest
from brokers import Cluster
from jobs import ids, item, until

KILLS = int(os.environ.get("STREAMLSH_TEST_KILLS", "8"))


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    cluster = Cluster(tmp_path_factory.mktemp("kafka"), "--brokers", "3")
    yield cluster
    cluster.kill()


def test_a_partition_without_a_leader_is_logged_shown_and_counted(cluster, jobs):
    items = cluster.topic(2, replicas=[[1], [2]], min_insync_replicas=1)
    items.produce(item("oil"), partition=1)
    job = jobs.start(f"run --items {items} --queries - --listen 127.0.0.1:0")
    job.await_match("oil")
    cluster.stop(2)
    # Its producer stamps it now, and delivers it once the broker is back.
    items.send(item("gas"), partition=1)
    try:
        job.await_log("partition 1 .*unavailable")
        job.until(lambda: job.metric("partition_blocked") == 1)
        assert not job.is_ready() and job.metric("consumer_lag") == math.inf
        assert [ids(job.search({"text": "oil gas"})) for _ in range(3)] == [["oil"]] * 3
    finally:
        cluster.start()
    items.produce()
    job.until(lambda: job.metric("items_total") == 2)
    job.until(lambda: job.is_ready() and job.metric("consumer_lag") == 0)
    report = job.stop().report
    # The searches have not moved the clock, so no item is behind it.
    assert (report["late"], report["stale_answers"]) == (0, 3)


def test_a_topic_of_the_same_name_on_another_cluster_is_refused(cluster, kafka, jobs):
    items = kafka.topic()
    other = cluster.topic(name=items.name)
    items.produce(item("oil"), timestamp=1000)
    other.produce(item("oil"), item("gas"), timestamp=1000)
    jobs.run(f"run --items {items} --state state --until-end")
    jobs.start(f"run --items {other} --state state --until-end").failed("another cluster")
    jobs.run(f"dedup --items {items} --output {other} --until-end")


def test_each_answer_comes_once_through_restarts_of_brokers_and_kills_of_the_job(cluster, jobs):
    """Query n asks for item n, which has an earlier time. So an answer that lacks it has missed it."""
    items, queries, output = cluster.topic(6), cluster.topic(3), cluster.topic(3)
    rng, is_done, asked = random.Random(1), threading.Event(), []

    def load():
        producer = cluster.new_producer()
        while not is_done.wait(0.005) and len(asked) < 1_000_000:
            number = len(asked)
            for topic, moment in [(items, 2 * number + 1), (queries, 2 * number + 2)]:
                record = {"id": number, "time": moment, "set": [number]}
                topic.send(record, producer, partition=number % topic.partitions)
            asked.append(str(number))
        producer.flush()

    def restart_brokers():
        for broker in [1, 2, 3] * math.ceil(KILLS / 25):
            cluster.kill(broker) if broker == 2 else cluster.stop(broker)
            cluster.start()
            cluster.await_replicas()

    loading, restarting = threading.Thread(target=load), threading.Thread(target=restart_brokers)
    command = f"run --items {items} --queries {queries} --output {output} --exact --state state"
    loading.start()
    restarting.start()
    try:
        for kill in range(KILLS):
            flags = f"--workers {rng.randint(1, 3)} --checkpoint-every {rng.choice([50, 500, 5000])}ms"
            processes = jobs.start_cluster(rng.randint(1, 2), f"{command} {flags}")
            if kill % 5 < 4:
                processes[0].await_log("indexing with")
            time.sleep(rng.uniform(0, 3))
            assert all(each.process.poll() is None for each in processes), processes[0].log
            rng.shuffle(processes)
            for each in processes:
                each.kill()
        last = jobs.start(command)
        last.await_log("indexing with")
    finally:
        restarting.join()
        is_done.set()
        loading.join()
    last.stop()
    report = jobs.run(f"{command} --until-end").report

    until(lambda: len(output.consume()) >= len(asked), lambda: "the last commit")
    answers = [json.loads(message.value()) for message in output.consume()]
    assert collections.Counter(answer["query"] for answer in answers) == collections.Counter(asked)
    missed = sum(ids(answer) != [answer["query"]] for answer in answers)
    print(
        f"{KILLS} kills, {len(answers)} answers, {missed} missed their item, {report['stale_answers']} counted"
    )
    assert missed <= report["stale_answers"] < len(answers)
