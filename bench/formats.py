"""Measure what Avro, Protobuf and many shards cost, beside JSON in one piece. It starts a broker itself.

Usage: pip install -r .ci/requirements.txt; cargo build --release; python3 bench/formats.py DATA_FOLDER [SECTION ...]
"""

import io
import itertools
import json
import os
import shutil
import statistics
import subprocess
import sys
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from datetime import UTC, datetime
from importlib import import_module
from pathlib import Path

import fastavro
import grpc_tools
import numpy as np

import kafka
from harness import EMBEDDINGS, HEADLINES, Record, Run, header, main, read, row, run, write

ROUNDS = 5
AVRO_TYPES = {
    "id": "string",
    "time": {"type": "long", "logicalType": "timestamp-millis"},
    "text": "string",
    "vector": {"type": "array", "items": "float"},
}
PROTO = """syntax = "proto3"; import "google/protobuf/timestamp.proto";
message Item { string id = 1; google.protobuf.Timestamp time = 2; string text = 3; repeated float vector = 4; }"""


def rounds_of(commands: list[str]) -> list[tuple[Run, ...]]:
    """Each command's runs. They take turns, so that all meet the same noise."""
    return list(zip(*([run(command) for command in commands] for _ in range(ROUNDS)), strict=True))


def encoders(fields: Iterable[str]) -> dict[str, tuple[Callable[[Record], bytes], str]]:
    """For each format, what writes a record with these fields, and the flags that read it."""
    schema = {
        "type": "record",
        "name": "Item",
        "fields": [{"name": n, "type": AVRO_TYPES[n]} for n in fields],
    }
    Path("item.avsc").write_text(json.dumps(schema))
    Path("item.proto").write_text(PROTO)
    built_in = Path(grpc_tools.__file__).parent / "_proto"
    protoc = [
        sys.executable,
        "-m",
        "grpc_tools.protoc",
        "-I.",
        f"-I{built_in}",
        "--python_out=.",
        "item.proto",
    ]
    subprocess.run(protoc, check=True)
    sys.path.append(os.getcwd())
    message, parsed = import_module("item_pb2").Item, fastavro.parse_schema(schema)

    def typed(record: Record) -> Record:
        return record | {"time": datetime.fromisoformat(record["time"]).replace(tzinfo=UTC)}

    def avro(record: Record) -> bytes:
        fastavro.schemaless_writer(value := io.BytesIO(), parsed, typed(record))
        return value.getvalue()

    return {
        "JSON": (lambda record: json.dumps(record, separators=(",", ":")).encode(), ""),
        "Avro": (avro, "--schema item.avsc"),
        "Protobuf": (
            lambda record: bytes(message(**typed(record)).SerializeToString()),
            "--schema item.proto",
        ),
    }


def schemas() -> None:
    header("Records", "Format", "Reader, CPU µs a record", "Over JSON", "Whole process", "Over JSON")
    headlines = [
        {"id": str(number), "time": headline["time"], "text": headline["text"]}
        for number, headline in enumerate(itertools.islice(read("all"), 500_000))
    ]
    vectors = [
        {"id": str(number), "time": "2020-01-01T00:00:00Z", "vector": vector.astype(float).round(7).tolist()}
        for number, vector in enumerate(np.load("vectors.npy"))
    ]
    with kafka.own_broker():
        for name, records in [("Headlines", headlines), ("Vectors of 128", vectors)]:
            formats, commands = encoders(records[0]), []
            with ExitStack() as stack:
                for encode, flags in formats.values():
                    topic = stack.enter_context(kafka.topic(1))
                    kafka.produce(topic, ((0, encode(record)) for record in records), **{"linger.ms": 100})
                    commands.append(f"run --items {kafka.url(topic)} --until-end --workers 1 {flags}")
                results = rounds_of(commands)
            assert all(each.report["items"] == len(records) for runs in results for each in runs)
            readers = [
                statistics.median(each.report["cpu_seconds"]["reader 0"] for each in runs) for runs in results
            ]
            wholes = [statistics.median(each.cpu_seconds for each in runs) for runs in results]
            for form, reader, whole in zip(formats, readers, wholes, strict=True):
                costs = [f"{seconds / len(records) * 1e6:.2f}" for seconds in [reader, whole]]
                row(name, form, costs[0], f"{reader / readers[0]:.2f}", costs[1], f"{whole / wholes[0]:.2f}")


def shards() -> None:
    count = 10_000
    header(
        "Shards",
        "Flags",
        "Seconds",
        "Over one file",
        "CPU seconds",
        "Over one file",
        "Peak MiB",
        "Of one file",
    )
    for name, keys, is_dealt, flags in [
        ("Without times", ["text"], False, "--retention threshold:20000"),
        ("Without times", ["text"], False, "--retention threshold:20000 --memory 128MiB"),
        ("One after another in time", ["text", "time"], False, "--retention window:7d"),
        (
            "One after another in time",
            ["text", "time"],
            False,
            "--retention window:7d --memory 128MiB --sort",
        ),
        ("Each over the whole year", ["text", "time"], True, "--retention window:7d"),
        ("Each over the whole year", ["text", "time"], True, "--retention window:7d --memory 128MiB"),
    ]:
        shutil.rmtree("shards", ignore_errors=True)
        os.mkdir("shards")
        write("one", ({"id": n} | {key: record[key] for key in keys} for n, record in enumerate(read("all"))))
        subprocess.run(
            ["split", "--numeric-suffixes", f"--number={'r' if is_dealt else 'l'}/{count}", "one", "shards/"],
            check=True,
        )
        results = rounds_of([f"dedup --items {source} {flags}" for source in ["one", "shards"]])
        assert len({each.report["items"] for runs in results for each in runs}) == 1
        one, many = (statistics.median(each.seconds for each in runs) for runs in results)
        one_cpu, many_cpu = (statistics.median(each.cpu_seconds for each in runs) for runs in results)
        peaks = [max(each.peak_bytes for each in runs) >> 20 for runs in reversed(results)]
        row(
            name,
            f"`{flags}`",
            f"{many:.2f}",
            f"{many / one:.2f}",
            f"{many_cpu:.2f}",
            f"{many_cpu / one_cpu:.2f}",
            *peaks,
        )


if __name__ == "__main__":
    main(__doc__, {"all": HEADLINES, "vectors.npy": EMBEDDINGS}, shards, schemas)
