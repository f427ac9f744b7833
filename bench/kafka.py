"""Measure streamlsh on Apache Kafka, and print the tables of docs/benchmarks.md. It starts a broker itself.

Usage: pip install confluent-kafka; cargo build --release && python3 bench/kafka.py DATA_FOLDER [SECTION ...]
"""

import itertools
import json
import statistics
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from confluent_kafka import Consumer, Producer, TopicPartition
from confluent_kafka.admin import AdminClient
from confluent_kafka.cimpl import NewTopic

from harness import BINARY, HEADLINES, PROJECT, Record, free_hosts, header, main, read, row, run, write

PATIENCE = 600
MIB = 1 << 20
numbers = itertools.count()
broker = ""


@contextmanager
def own_broker() -> Iterator[None]:
    """Run the `broker` that the other functions use."""
    global broker
    script = PROJECT / ".ci" / "kafka"
    with tempfile.TemporaryDirectory() as folder:
        broker = subprocess.check_output([script, "start", folder], text=True).split()[-1]
        try:
            yield
        finally:
            subprocess.run([script, "kill", folder], check=True, cwd=PROJECT)


@contextmanager
def topic(partitions: int) -> Iterator[str]:
    """Yield the name of a new topic."""
    name, admin = f"bench-{next(numbers)}", AdminClient({"bootstrap.servers": broker})
    admin.create_topics([NewTopic(name, partitions, 1)])[name].result()
    time.sleep(1 + partitions / 200)
    yield name
    admin.delete_topics([name])[name].result()


def url(name: str) -> str:
    return f"kafka://{broker}/{name}"


def produce(name: str, records: Iterable[tuple[int, bytes]], **settings: object) -> None:
    """Each record comes with its partition."""
    producer = Producer({"bootstrap.servers": broker, "enable.idempotence": True, "log_level": 3, **settings})
    for number, (partition, value) in enumerate(records):
        producer.produce(name, value, partition=partition)
        if number % 90_000 == 89_999:
            producer.flush(PATIENCE)
    assert producer.flush(PATIENCE) == 0


def dealt(file: str, partitions: int) -> Iterator[tuple[int, bytes]]:
    """The lines of a file, to the partitions in turn. Those of one time stay together, and so in order."""
    with open(file, "rb") as lines:
        moments = itertools.groupby(lines, lambda line: json.loads(line)["time"])
        for number, (_, group) in enumerate(moments):
            yield from ((number % partitions, line.rstrip()) for line in group)


def consumer_of(name: str) -> Consumer:
    consumer = Consumer({"bootstrap.servers": broker, "group.id": "bench"})
    consumer.assign([TopicPartition(name, 0, 0)])
    return consumer


def throughput() -> None:
    header("Partitions", "Compression", "Headlines a CPU second", "From the file", "Ratio", "Seconds")
    for partitions, compression in [(1, "none"), (16, "none"), (16, "zstd"), (1000, "none")]:
        with topic(partitions) as name:
            produce(name, dealt("all", partitions), **{"compression.type": compression, "linger.ms": 100})
            sources = [f"{url(name)} --until-end", "all"]
            rounds = [[run(f"run --workers 1 --items {source}") for source in sources] for _ in range(5)]
        items, seconds = rounds[0][0].report["items"], statistics.median(each[0].seconds for each in rounds)
        own, file = (items / statistics.median(each[side].cpu_seconds for each in rounds) for side in [0, 1])
        rates = [f"{round(rate, -3):,.0f}" for rate in [own, file]]
        row(f"{partitions:,}", compression, *rates, f"{own / file:.2f}", f"{seconds:.1f}")


def time_queries(queries: str, answers: str, items: str, texts: list[str]) -> list[float]:
    """Ask one of `texts` each millisecond, beside a new item every tenth. Return the sorted waits."""
    producer, sent = Producer({"bootstrap.servers": broker, "linger.ms": 0}), {}
    consumer, waits = consumer_of(answers), []

    def ask() -> None:
        started = time.perf_counter()
        for number, text in enumerate(texts):
            time.sleep(max(0, started + number / 1000 - time.perf_counter()))
            sent[str(number).encode()] = time.perf_counter()
            producer.produce(queries, json.dumps({"text": text}), key=str(number))
            if number % 10 == 0:
                producer.produce(items, json.dumps({"text": text}))
            producer.poll(0)
        producer.flush(PATIENCE)

    asking = threading.Thread(target=ask)
    asking.start()
    for _ in texts:
        message = consumer.poll(PATIENCE)
        assert message
        waits.append(1000 * (time.perf_counter() - sent[message.key() or b""]))
    asking.join()
    consumer.close()
    # The first half warms up the broker's compiler.
    return sorted(waits[len(waits) // 2 :])


def latency() -> None:
    header("Flags", "Median ms", "99th percentile ms")
    texts = [record["text"] for record in itertools.islice(read("all"), 220_000)]
    for flags in ["", "--state a", "--state b --kafka-out transactional.id=none"]:
        with topic(4) as items, topic(1) as queries, topic(1) as answers:
            produce(items, ((n % 4, json.dumps({"text": texts[n]}).encode()) for n in range(200_000)))
            arguments = f"run --items {url(items)} --queries {url(queries)} --output {url(answers)} {flags}"
            with subprocess.Popen([BINARY, *arguments.split(), "--workers", "1", "--log", "error"]) as job:
                time.sleep(4)
                waits = time_queries(queries, answers, items, texts[200_000:])
                job.terminate()
        row(f"`{flags}`" if flags else "none", *(f"{waits[len(waits) * n // 100]:.1f}" for n in [50, 99]))


def large_batches(partitions: int, record_bytes: int) -> Iterator[tuple[int, bytes]]:
    """A batch of 1 MB for each partition. Their times interleave, so the merge needs all at once."""
    texts, each = (
        [record["text"] for record in itertools.islice(read("all"), 50_000)],
        950_000 // (record_bytes + 12),
    )
    for partition, place in itertools.product(range(partitions), range(each)):
        number = place * partitions + partition
        record = {"time": 1_000_000_000 + number, "text": texts[number % len(texts)][:60], "rest": ""}
        rest = " ".join(texts[(number + step) % len(texts)] for step in range(record_bytes // 30))
        yield (
            partition,
            json.dumps(record | {"rest": rest[: record_bytes - len(json.dumps(record))]}).encode(),
        )


def time_start(command: str) -> tuple[float, float]:
    """The seconds until the job has placed every partition, and until its first answer."""
    with subprocess.Popen([BINARY, *command.split()], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as job:
        started = time.perf_counter()
        assert job.stdout and job.stderr and any(b"from the beginning" in line for line in job.stderr)
        opened = time.perf_counter() - started
        assert job.stdout.readline()
        first = time.perf_counter() - started
        job.kill()
    return opened, first


def batches() -> None:
    header(
        "Record bytes",
        "Compression",
        "`--memory`",
        "Started, s",
        "First answer, s",
        "All, s",
        "Peak over budget",
    )
    write("first", [{"time": 1_000_000_000, "text": "oil"}])
    for record_bytes, compression in itertools.product([120, 1000], ["none", "zstd"]):
        with topic(500) as name:
            settings: dict[str, int | str] = {"linger.ms": 60_000, "batch.size": 1_000_000}
            for _, batch in itertools.groupby(large_batches(500, record_bytes), lambda each: each[0] // 10):
                produce(name, batch, **settings, **{"compression.type": compression})
            for mebibytes in [128, 512]:
                command = (
                    f"run --items {url(name)} --queries first --until-end --workers 1 --memory {mebibytes}MiB"
                )
                opened, first = time_start(command)
                whole = run(command)
                cells = [
                    f"{opened:.1f}",
                    f"{first:.1f}",
                    f"{whole.seconds:.1f}",
                    f"{whole.peak_bytes / mebibytes / MIB:.2f}",
                ]
                row(f"{record_bytes:,}", compression, f"{mebibytes}MiB", *cells)


def same_answers() -> None:
    """All headlines, with every 50th also as a query, on two processes."""
    records: Iterator[Record] = itertools.islice(read("all"), 0, None, 50)
    write("queries", (record | {"id": f"q{record['id']}"} for record in records))
    run("run --items all --queries queries --output expected")
    expected = Path("expected").read_bytes().splitlines()
    with topic(6) as items, topic(2) as queries, topic(1) as answers:
        produce(items, dealt("all", 6))
        produce(queries, dealt("queries", 2))
        command = f"run --items {url(items)} --queries {url(queries)} --output {url(answers)} --until-end"
        command += f" --state state --workers 1 --hosts {free_hosts(2)} --process"
        with subprocess.Popen([BINARY, *command.split(), "1", "--log", "error"]):
            leader = run(f"{command} 0")
        consumer = consumer_of(answers)
        found = [message.value() for message in iter(lambda: consumer.poll(5), None)]
        consumer.close()
    header("Items", "Answers", "Those of the file run", "The same bytes", "Seconds")
    row(leader.report["items"], len(found), len(expected), found == expected, f"{leader.seconds:.1f}")


if __name__ == "__main__":
    with own_broker():
        main(__doc__, {"all": HEADLINES}, throughput, latency, batches, same_answers)
