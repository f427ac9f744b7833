"""Measure how the work divides among workers and cells, and print those tables of docs/speed.md.

Usage: cargo build --release && bench/with-peers workers.py DATA_FOLDER [SECTION ...]
"""

import base64
import os
import statistics
import time
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any

import faiss
import numpy as np
import wordllama

from harness import (
    HEADLINES,
    PROJECT,
    STORIES,
    Record,
    Run,
    header,
    headlines,
    main,
    read,
    row,
    run,
    run_cluster,
    write,
)
from workloads import Vectors

ROUNDS = 3
RECALL = 0.9
CHECKED_QUERIES = 1000
TIMED_QUERIES = 40_000

# Scores that are this close are a tie. streamlsh rounds them to four decimals.
SLACK = 1.5e-4


@cache
def embedded(name: str) -> Vectors:
    """The texts of a file as unit vectors of 256 components. They are kept under target/ for later runs."""
    kept = PROJECT / "target" / f"wordllama-{name}.npy"
    if not kept.exists():
        model = wordllama.WordLlama.load(cache_dir=Path(wordllama.__file__).parent, disable_download=True)
        np.save(kept, model.embed([each["text"] for each in read(name)], norm=True).astype(np.float16))
    vectors: Vectors = np.load(kept).astype(np.float32)
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    return vectors


def some_of(vectors: Vectors, count: int) -> Vectors:
    return vectors[np.random.default_rng(0).choice(len(vectors), count, replace=False)]


def worker_seconds(result: Run) -> list[float]:
    return [seconds for name, seconds in result.report["cpu_seconds"].items() if name.startswith("worker")]


def prepare_jobs() -> dict[str, str]:
    headlines(500_000, 100_000)
    np.save("items.npy", embedded("all")[:700_000])
    np.save("queries.npy", some_of(embedded("all")[700_000:], 20_000))
    return {
        "Top-10 on text": "run --items items --queries queries",
        "`dedup`": "dedup --items items",
        "Top-10 on embeddings": f"run --items items.npy --queries queries.npy --recall {RECALL}",
    }


def messages_a_query(result: Run) -> float:
    return float(result.report["messages"] / (result.report["queries"] or result.report["items"]))


def threads() -> None:
    jobs = prepare_jobs()
    set_ups = [("sketch", 1), ("sketch", 2), ("sketch", 8), ("sketch", 16), ("id", 1), ("id", 8)]
    header(
        "Job",
        "`--partition`",
        "Workers",
        "Clock s",
        "CPU s",
        "Busiest thread",
        "Its CPU s",
        "Skew",
        "Messages",
    )
    for name, job in jobs.items():
        commands = [f"{job} --output /dev/null --partition {by} --workers {count}" for by, count in set_ups]
        rounds = [[run(command) for command in commands] for _ in range(ROUNDS)]
        for set_up, runs in zip(set_ups, zip(*rounds, strict=True), strict=True):
            best = min(runs, key=lambda each: each.cpu_seconds)
            busiest, seconds = max(best.report["cpu_seconds"].items(), key=lambda thread: thread[1])
            skew = max(worker_seconds(best)) / statistics.mean(worker_seconds(best))
            clock = min(each.seconds for each in runs)
            figures = f"{clock:.2f}", f"{best.cpu_seconds:.2f}", busiest, f"{seconds:.2f}", f"{skew:.2f}"
            row(name, f"`{set_up[0]}`", set_up[1], *figures, f"{messages_a_query(best):.1f}")
            name = ""


def baseline() -> None:
    """One worker, beside the binary in STREAMLSH_BASELINE. The first release has only analysis 1."""
    old = Path(os.environ["STREAMLSH_BASELINE"])
    header("Job", "Baseline: clock s", "CPU s", "This build: clock s", "CPU s")
    for name, job in prepare_jobs().items():
        job += " --output /dev/null --workers 1"
        own = job if ".npy" in job else f"{job} --analysis 1"
        rounds = [(run(job, old), run(own)) for _ in range(ROUNDS)]
        least = [
            (min(each.seconds for each in runs), min(each.cpu_seconds for each in runs))
            for runs in zip(*rounds, strict=True)
        ]
        row(name, *(f"{seconds:.2f}" for pair in least for seconds in pair))


def processes() -> None:
    """Process 0 also reads, orders and writes, so it is left out of the skew."""
    header("Job", "`--partition`", "Processes", "CPU s", "Messages", "Copies of an item", "Skew")
    for name, job in prepare_jobs().items():
        set_ups = [("sketch", 4), ("sketch", 16)]
        if job.startswith("dedup"):
            set_ups = [("sketch", 4), ("sketch", 8), ("id", 8), ("sketch", 16), ("id", 16)]
        for by, count in set_ups:
            result = run_cluster(count, f"{job} --output /dev/null --partition {by}")
            others, copies = result.other_processes, result.report["held_items"] / result.report["live_items"]
            figures = messages_a_query(result), copies, max(others) / statistics.mean(others)
            seconds = result.cpu_seconds + sum(others)
            row(name, f"`{by}`", count, f"{seconds:.1f}", *(f"{figure:.2f}" for figure in figures))
            name = ""


def last_true_scores(items: Vectors, queries: Vectors) -> Vectors:
    parts = np.array_split(queries[:CHECKED_QUERIES], 10)
    return np.concatenate([np.partition(part @ items.T, -10)[:, -10] for part in parts])


def measure(items: Vectors, queries: Vectors, flags: str) -> list[str]:
    """CPU microseconds an item and a query, for the whole process, and the recall."""
    np.save("items.npy", items)
    np.save("queries.npy", queries)
    indexing = f"run --items items.npy --workers 1 --recall {RECALL} {flags}"
    both = f"{indexing} --queries queries.npy --output answers"
    rounds = [(run(indexing).cpu_seconds, run(both).cpu_seconds) for _ in range(ROUNDS)]
    alone, together = (min(seconds) for seconds in zip(*rounds, strict=True))
    answers = zip(islice(read("answers"), CHECKED_QUERIES), last_true_scores(items, queries), strict=True)
    hits = sum(found["score"] >= least - SLACK for answer, least in answers for found in answer["matches"])
    recall = hits / (10 * CHECKED_QUERIES)
    return [
        f"{1e6 * alone / len(items):.1f}",
        f"{1e6 * (together - alone) / len(queries):.0f}",
        f"{recall:.3f}",
    ]


def cells() -> None:
    news, titles = embedded("all"), embedded("stories")
    later_news, later_titles = some_of(news[700_000:], TIMED_QUERIES), titles[-TIMED_QUERIES:]

    def turned(count: int) -> Vectors:
        return np.concatenate([news[: count * 4 // 5], titles[: count // 5]])

    def shifted(vectors: Vectors) -> Vectors:
        moved: Vectors = vectors + np.float32(2 / 16)
        moved /= np.linalg.norm(moved, axis=1, keepdims=True)
        return moved

    header("Stream", "Vectors", "`--partition`", "Microseconds an item", "A query", "Recall@10")
    for name, items, queries, partitions in [
        ("Headlines", news[630_000:700_000], later_news, ["sketch", "id"]),
        ("Headlines", news[:700_000], later_news, ["sketch", "id"]),
        ("Turned", turned(70_000), later_titles, ["sketch"]),
        ("Turned", turned(700_000), later_titles, ["sketch"]),
        ("Shifted", shifted(news[630_000:700_000]), shifted(later_news[:5000]), ["sketch", "id"]),
    ]:
        for by in partitions:
            row(name, f"{len(items):,}", f"`{by}`", *measure(items, queries, f"--partition {by}"))


def selective() -> None:
    """Recall with cells, where a query admits few items or wants many."""
    items, queries = embedded("all")[:250_000], some_of(embedded("all")[250_000:260_000], CHECKED_QUERIES)
    numbers = np.arange(len(items))

    def record(vector: Vectors, **fields: object) -> Record:
        return {"vector": base64.b64encode(vector.tobytes()).decode(), **fields}

    write("items", (record(each, time=n, meta={"part": n % 100}) for n, each in enumerate(items)))
    header("Query", *(f"`--recall {target}`" for target in [0.8, 0.95, 0.99]))
    questions: list[tuple[str, Record, Any]] = [
        ("Top 10", {}, numbers),
        ("A filter that passes 1%", {"where": {"part": 0}}, numbers[::100]),
        ("The newest 1%, by `max_age`", {"max_age": "2500s"}, numbers[-2500:]),
        ("Top 1", {"top": 1}, numbers),
        ("Top 200", {"top": 200}, numbers),
    ]
    for name, question, admitted in questions:
        write("queries", (record(each, time=len(items), **question) for each in queries))
        top, candidates = question.get("top", 10), items[admitted]
        parts = np.array_split(queries, 10)
        least = np.concatenate([np.partition(part @ candidates.T, -top)[:, -top] for part in parts])
        recalls = []
        for target in [0.8, 0.95, 0.99]:
            run(f"run --items items --queries queries --output answers --recall {target}")
            answers = zip(read("answers"), least, strict=True)
            hits = sum(
                found["score"] >= last - SLACK for answer, last in answers for found in answer["matches"]
            )
            recalls.append(f"{hits / top / len(queries):.3f}")
        row(name, *recalls)


def ivf() -> None:
    """faiss is trained beforehand, untimed, and gets the fewest probes that reach the recall."""
    items, queries = embedded("all")[:700_000], some_of(embedded("all")[700_000:], TIMED_QUERIES)
    least = last_true_scores(items, queries)[:, None] - SLACK
    header("Index", "Probes", "Microseconds an item", "A query", "Recall@10")
    for description, rescored in [
        ("IVF1024,PQ128x4fs,RFlat", 2),
        ("IVF2048,PQ128x4fs,RFlat", 2),
        ("IVF1024,SQ8", 0),
    ]:
        index = faiss.index_factory(items.shape[1], description, faiss.METRIC_INNER_PRODUCT)
        index.train(items[::8])
        started = time.process_time()
        index.add(items)
        adding = (time.process_time() - started) / len(items)
        if rescored:
            index.k_factor = rescored
        for probes in range(32, 512, 6):
            faiss.extract_index_ivf(index).nprobe = probes
            found = items[index.search(queries[:CHECKED_QUERIES], 10)[1]]
            if (
                recall := np.mean(np.einsum("qkd,qd->qk", found, queries[:CHECKED_QUERIES]) >= least)
            ) >= RECALL:
                break
        asking = []
        for _ in range(ROUNDS):
            started = time.process_time()
            index.search(queries[:5000], 10)
            asking.append((time.process_time() - started) / 5000)
        row(
            f"faiss {description}", probes, f"{1e6 * adding:.1f}", f"{1e6 * min(asking):.0f}", f"{recall:.3f}"
        )
    row("streamlsh", "", *measure(items, queries, ""))


if __name__ == "__main__":
    main(__doc__, {"all": HEADLINES, "stories": STORIES}, threads, baseline, processes, cells, selective, ivf)
