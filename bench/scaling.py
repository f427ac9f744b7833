"""Measure how streamlsh scales with time, items and processes, and print those tables of docs/speed.md.

Usage: cargo build --release && python3 bench/scaling.py DATA_FOLDER [SECTION ...]
"""

import json
import random
import re
import subprocess
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import cycle, islice
from pathlib import Path

import numpy as np

from harness import (
    BINARY,
    EMBEDDINGS,
    HEADLINES,
    Record,
    header,
    main,
    read,
    row,
    run,
    run_cluster,
    write,
)
from workloads import TEXT_QUERIES, TEXT_SEARCH, TEXTS, write_texts


@dataclass
class Live:
    """A run that has indexed its items, and takes queries on a pipe."""

    process: subprocess.Popen[bytes]

    def ask(self, queries: list[Record]) -> list[Record]:
        source, sink = self.process.stdin, self.process.stdout
        assert source and sink
        lines = "".join(json.dumps(query) + "\n" for query in queries).encode()
        sender = threading.Thread(target=lambda: (source.write(lines), source.flush()))
        sender.start()
        answers = [json.loads(line) for line in islice(sink, len(queries))]
        sender.join()
        return answers

    def peak_bytes(self) -> int:
        return 1024 * int(
            re.findall(r"VmHWM:\s+(\d+)", Path(f"/proc/{self.process.pid}/status").read_text())[0]
        )


@contextmanager
def indexed(flags: str, first_query: Record) -> Iterator[Live]:
    command = f"run --queries - --memory 12GiB --report report.json --log error {flags}"
    with subprocess.Popen(
        [BINARY, *command.split()], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as process:
        live = Live(process)
        live.ask([first_query])
        yield live


def level() -> None:
    texts = [headline["text"] for headline in read("all")]
    header("Job", "Records", "Microseconds each", "Ten times as many", "Live items", "Then")
    for job, count in [("run --memory 128MiB", 1_000_000), ("dedup --memory 64MiB", 300_000)]:
        times, live = [], []
        for records in [count, 10 * count]:
            write("items", ({"text": text} for text in islice(cycle(texts), records)))
            result = run(f"{job} --items items --workers 1 --output /dev/null")
            times.append(f"{1e6 * result.cpu_seconds / records:.1f}")
            live.append(f"{result.report['live_items']:,}")
        row(f"`{job}`", f"{count:,}", *times, *live)


def many_texts(count: int) -> tuple[str, list[Record]]:
    """Past the real ones, each is synthetic: the front of one headline and the back of another."""
    real, chance = [headline["text"].split() for headline in read("all")], random.Random(0)
    asked = [real.pop(number) for number in range(len(real) - 1, 0, -490)]

    def spliced() -> list[str]:
        front, back = chance.choices(real, k=2)
        return list(front[: len(front) // 2 + 1] + back[len(back) // 2 + 1 :])

    write("items", ({"text": " ".join(real[n] if n < len(real) else spliced())} for n in range(count)))
    return "items", [{"text": " ".join(words)} for words in asked]


def many_vectors(count: int) -> tuple[str, list[Record]]:
    """Past the real ones, each is synthetic: a mixture of two."""
    all_real, chance = np.load("embeddings").astype(np.float32), np.random.default_rng(0)
    asked, real = all_real[::200], np.delete(all_real, np.s_[::200], axis=0)
    items = np.lib.format.open_memmap("items.npy", "w+", np.float16, (count, real.shape[1]))
    items[: len(real)] = real[:count]
    for first in range(len(real), count, len(real)):
        size = min(len(real), count - first)
        items[first : first + size] = real[:size] + chance.uniform(0.3, 1) * chance.permutation(real)[:size]
    items.flush()
    return "items.npy", [{"vector": vector} for vector in asked.tolist()]


def share_found(answer: Record, ideal: Record) -> float:
    """A tie with the last ideal match counts."""
    least, scores = ideal["matches"][-1]["score"], [found["score"] for found in answer["matches"]]
    return float(sum(score >= least for score in scores) / len(ideal["matches"]))


def sizes() -> None:
    header(
        "Data",
        "Live items",
        "Microseconds a query",
        "Recall@10",
        "Bytes an item: counted",
        "Resident",
        "With the process",
    )
    streams: dict[str, Callable[[int], tuple[str, list[Record]]]] = {
        "Headlines": many_texts,
        "Embeddings": many_vectors,
    }
    for name, prepare in streams.items():
        for count in [100_000, 1_000_000, 10_000_000]:
            file, queries = prepare(count)
            if count == 100_000:
                with indexed(f"--items {file} --workers 1 --retention threshold:1", queries[0]) as live:
                    empty = live.peak_bytes()
            with indexed(f"--items {file} --workers 1 --partition id", queries[0]) as live:
                started = time.perf_counter()
                answers = live.ask(queries)
                seconds, peak = time.perf_counter() - started, live.peak_bytes()
            report = json.loads(Path("report.json").read_text())
            with indexed(f"--items {file} --exact", queries[0]) as live:
                pairs = zip(answers[::5], live.ask(queries[::5]), strict=True)
            recall = np.mean([share_found(answer, ideal) for answer, ideal in pairs if ideal["matches"]])
            each = (
                round(size / report["live_items"]) for size in [report["index_bytes"], peak - empty, peak]
            )
            row(name, f"{count:,}", f"{1e6 * seconds / len(queries):,.0f}", f"{recall:.3f}", *each)


def traffic() -> None:
    """Nothing else should be using the loopback interface."""

    def sent(processes: int, arguments: str) -> tuple[int, Record]:
        counter = Path("/sys/class/net/lo/statistics/tx_bytes")
        before, result = int(counter.read_text()), run_cluster(processes, f"{arguments} --output answers")
        return int(counter.read_text()) - before, result.report

    write_texts()
    header("Processes", "Bytes an item", "Bytes a query", "Messages a query")
    for processes in [2, 4, 8, 16]:
        (indexing, _), (both, report) = sent(processes, "run --items items"), sent(processes, TEXT_SEARCH)
        figures = indexing / TEXTS, (both - indexing) / TEXT_QUERIES, report["messages"] / TEXT_QUERIES
        row(processes, *(f"{figure:,.0f}" for figure in figures))


if __name__ == "__main__":
    main(__doc__, {"all": HEADLINES, "embeddings": EMBEDDINGS}, level, traffic, sizes)
