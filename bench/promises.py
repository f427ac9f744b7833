"""Check `--recall` and `--memory` on hard streams, and print those tables of docs/benchmarks.md.

Usage: pip install numpy pyarrow && cargo build --release && python3 bench/promises.py DATA_FOLDER [SECTION ...]
"""

import base64
import csv
import os
import random
import statistics
import subprocess
import sys
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from pathlib import Path

import numpy as np

from harness import (
    EMBEDDINGS,
    GROUPS,
    HEADLINES,
    INTERESTS,
    STORIES,
    Record,
    Run,
    header,
    main,
    read,
    row,
    run,
    run_cluster,
    write,
)

MIB = 1 << 20
QUERIES = 1000
MOST_ITEMS = 200_000
TARGETS = [0.8, 0.95, 0.99]
LOGS = ["Android", "BGL", "Hadoop", "HealthApp", "Mac", "OpenStack", "Spark", "Windows"]
NOTICE = (
    "Dear customer, your parcel could not be delivered this morning because nobody answered the door. Please "
    "confirm your address and choose another date within three days, or the depot will return the package to "
    "its sender. Quote this reference when calling our service centre:"
)


def texts(name: str) -> list[Record]:
    return [{"text": each["text"]} for each in islice(read(name), MOST_ITEMS)]


def baskets(name: str) -> list[Record]:
    with open(name) as lines:
        return [{"set": members} for members in map(str.split, lines) if members]


def log_lines() -> list[Record]:
    tables = (csv.DictReader(Path(name).read_text().splitlines()) for name in LOGS)
    return [{"text": line["Content"]} for table in tables for line in table]


def as_record(vector: np.ndarray) -> Record:
    return {"vector": base64.b64encode(vector.astype("<f4").tobytes()).decode()}


def as_vector(record: Record) -> np.ndarray:
    return np.frombuffer(base64.b64decode(record["vector"]), "<f4")


DATA: dict[str, Callable[[], list[Record]]] = {
    "Headlines": lambda: texts("all"),
    "Whole stories": lambda: texts("articles"),
    "Hacker News titles": lambda: texts("stories"),
    "Google News": lambda: texts("google"),
    "Logs": log_lines,
    "Baskets": lambda: baskets("retail"),
    "Clicks": lambda: baskets("msnbc"),
    "YouTube groups": lambda: [{"set": each["set"]} for each in read("groups")],
    "Embeddings": lambda: [as_record(vector) for vector in np.load("npy")],
}


def near_copies(like: Record, count: int) -> Iterator[Record]:
    """Synthetic copies of one message, of the kind of `like`, each with a part of its own."""
    rng = np.random.default_rng(1)
    centre = rng.normal(size=len(as_vector(like)) if "vector" in like else 0)
    for number in range(count):
        if "text" in like:
            yield {"text": f"{NOTICE} {rng.integers(1 << 40):x}z{number}"}
        elif "set" in like:
            yield {"set": [*(f"m{member}" for member in range(29)), f"c{number}"]}
        else:
            yield as_record(centre + 0.15 * rng.normal(size=len(centre)))


def drifted(records: list[Record]) -> list[Record]:
    """The second half turns to other texts, other members, or another region of the space."""
    first, second = records[: len(records) // 2], records[len(records) // 2 :]
    if "text" in first[0]:
        other = texts("all" if first[0] == texts("stories")[0] else "stories")
        return first + other[: len(second)]
    if "set" in first[0]:
        return first + [{"set": [f"new{member}" for member in each["set"]]} for each in second]
    return first + [as_record(as_vector(each)[::-1] + 0.1) for each in second]


def write_stream(records: list[Record], start: list[Record], question: Record) -> None:
    """Write a record a second: the `start`, and then `records`, of which an even sample are the queries."""
    stride, rng = len(records) // QUERIES, random.Random(1)
    timed = list(enumerate(records, len(start)))
    items = chain(enumerate(start), (each for each in timed if each[0] % stride))
    write("items", ({"time": n, "meta": {"part": rng.randrange(100)}, **each} for n, each in items))
    asked = ({"time": n, "min_similarity": -1, **question, **each} for n, each in timed if n % stride == 0)
    write("queries", asked)


def answers(flags: str) -> tuple[list[set[str]], Record]:
    report = run(f"run --items items --queries queries --output answers {flags}").report
    return [{found["id"] for found in answer.get("matches", [])} for answer in read("answers")], report


def recall_cells(records: list[Record]) -> Iterator[list[tuple[float, bool]]]:
    """For each kind of stream and each target, the recall, and whether the run's own interval covers it."""
    repeats = [*near_copies(records[0], 4000), *(each for each in records[:300] for _ in range(14))]
    # Both of these score every item, so the truth owes nothing to the index under test.
    scan = "--exact" if "vector" in records[0] else "--family minhash --min-similarity 0.99 --exact-until 0"
    streams: list[tuple[list[Record], list[Record], Record, str]] = [
        (records, [], {}, ""),
        (records, [], {"where": {"part": 7}}, ""),
        (records, [], {}, f"--retention window:{len(records) // 50}s"),
        (records, repeats, {}, ""),
        (drifted(records), [], {}, ""),
    ]
    for stream, start, question, flags in streams:
        write_stream(stream, start, question)
        ideal, cells = answers(f"{flags} {scan}")[0], []
        for target in TARGETS:
            found, report = answers(f"{flags} --recall {target}")
            shares = (len(own & true) / len(true) for own, true in zip(found, ideal, strict=True) if true)
            recall, (low, high) = statistics.mean(shares), report["recall_interval"] or (1, 0)
            cells.append((recall, low <= recall <= high))
        yield cells


def recall() -> None:
    """STREAMLSH_DATA_SETS may name the rows to print, with commas between them."""
    header("Data", "Plain", "A 1% filter", "A short window", "Repeats first", "Drift")
    covered = []
    for name in os.environ.get("STREAMLSH_DATA_SETS", ",".join(DATA)).split(","):
        load = DATA[name]
        streams = list(recall_cells(load()))
        covered += [is_covered for cells in streams for _, is_covered in cells]
        marked = (
            [f"{recall:.3f}{'' if is_covered else '*'}" for recall, is_covered in each] for each in streams
        )
        row(name, *(each[0] if len(set(each)) == 1 else ", ".join(each) for each in marked))
    print(f"\nThe interval covers the truth in {sum(covered)} cells of {len(covered)}.")


def unequal_pairs(kind: str) -> Iterator[Record]:
    """Synthetic pairs that have the same 40 terms, and a cosine of 0.80 to 0.82."""
    rng = np.random.default_rng(1)
    for pair in range(2000):
        while True:
            if kind == "two sizes":
                first = np.repeat([rng.uniform(1.9, 2), 1], 20)
                second = first[::-1]
            else:
                first, second = rng.lognormal(sigma=0.48, size=(2, 40))
            if 0.8002 <= first @ second / np.linalg.norm(first) / np.linalg.norm(second) <= 0.82:
                break
        for weights in first, second:
            yield {"vector": {f"{pair}-{term}": float(weight) for term, weight in enumerate(weights)}}


def weights() -> None:
    header("Weights", *(f"`--recall {target}`" for target in TARGETS))
    for kind in ["random", "two sizes"]:
        write("items", unequal_pairs(kind))
        runs = (run(f"dedup --items items --exact-until 0 --recall {target}") for target in TARGETS)
        row(kind.capitalize(), *(f"{each.report['duplicates'] / 2000:.3f}" for each in runs))


def write_shards() -> None:
    """Parquet is written by a process of its own, since a child's peak memory starts from that of its parent."""
    os.makedirs("shards", exist_ok=True)
    with open("all") as lines:
        for number in range(2500):
            Path(f"shards/{number:04}.jsonl").write_text("".join(islice(lines, 100)))
    script = (
        "import pyarrow.json as pj, pyarrow.parquet as pq; rows = pj.read_json('all').select(['id', 'text']);"
        "[pq.write_table(rows.slice(10_000 * n, 10_000), f'shards/{n:02}.parquet') for n in range(60)]"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def shards(pattern: str, count: int) -> str:
    return " ".join(f"--items {path}" for path in sorted(Path("shards").glob(pattern))[:count])


def memory() -> None:
    write_shards()
    write("sets", ({"set": list(range(10 * n, 10 * n + 10))} for n in range(600_000)))
    write(
        "heavy",
        ({"text": each["text"], "meta": {"body": "x" * 20_000}} for each in islice(read("all"), 2000)),
    )
    write("queries", ({"text": each["text"]} for each in islice(read("all"), 2000, 7000)))
    write("wide", ({"text": "the of to in says up", "top": "all"} for _ in range(100)))
    jobs: list[tuple[str, int, str]] = [
        ("5,000 top-10 queries, on 2,000 items with 20 KB of `meta`", 128, "--items heavy --queries queries"),
        ("100 queries for all matches, on the same", 128, "--items heavy --queries wide"),
        ("The same, on 200,000 headlines", 128, "--items all --retention threshold:200000 --queries wide"),
        ("Hacker News, with its interests", 64, "--items stories --interests interests"),
        ("The same", 128, "--items stories --interests interests"),
        ("Whole stories, and interests in other items", 64, "--items articles --interests interests"),
        ("Headlines", 64, "--items all"),
        ("Headlines", 128, "--items all"),
        ("Sets of ten new members", 128, "--items sets"),
        ("60 Parquet files", 128, shards("*.parquet", 60)),
        ("2,500 small files", 128, shards("*.jsonl", 2500)),
        ("31 files under `--sort`", 128, f"{shards('*.jsonl', 31)} --sort"),
    ]
    header("Job", "Budget, MiB", "Peak over budget", "Index, MiB", "Live items", "Evicted", "Answers refused")

    def show(name: str, budget: int, result: Run) -> None:
        peak = max([result.peak_bytes, *result.other_peaks]) / MIB / budget
        counts = (f"{result.report[key]:,}" for key in ["live_items", "evicted", "too_large"])
        row(name, budget, f"{peak:.2f}", result.report["index_bytes"] // MIB, *counts)

    for name, budget, flags in jobs:
        show(name, budget, run(f"run {flags} --memory {budget}MiB --output /dev/null"))
    for name, flags in [
        ("Three processes: the first job", jobs[0][2]),
        ("Three processes: headlines, and 5,000 queries", "--items all --queries queries"),
    ]:
        show(name, 80, run_cluster(3, f"run {flags} --memory 80MiB --output /dev/null"))


def least_seconds(*commands: str) -> list[float]:
    rounds = [[run(command).cpu_seconds for command in commands] for _ in range(3)]
    return [min(seconds) for seconds in zip(*rounds, strict=True)]


def floods() -> None:
    rng = random.Random(1)
    words = " ".join(each["text"] for each in islice(read("all"), 100_000, 200_000)).split()
    length, vectors = len(NOTICE.split()) + 1, DATA["Embeddings"]()
    sets = [{"set": rng.sample(range(1_000_000), 30)} for _ in range(30_000)]
    long_texts = [{"text": " ".join(words[n * length :][:length])} for n in range(10_000)]
    kinds: list[tuple[str, list[Record], list[Record]]] = [
        ("Text", [], long_texts),
        ("Text, after 100,000 headlines", texts("all")[:100_000], long_texts),
        ("Sets", [], sets[:10_000]),
        ("Sets, after 20,000 others", sets[10_000:], sets[:10_000]),
        ("Vectors", [], vectors[:10_000]),
    ]
    header("Near copies", "10,000 ordinary", "10,000 copies", "100,000 copies", "Of those, duplicates")
    for name, before, ordinary in kinds:
        tails: list[Iterable[Record]] = [
            [],
            ordinary,
            *(near_copies(ordinary[0], n) for n in [10_000, 100_000]),
        ]
        for number, tail in enumerate(tails):
            write(f"items{number}", chain(before, tail))
        commands = [f"dedup --items items{number} --workers 1 --output /dev/null" for number in range(4)]
        start, *seconds = least_seconds(*commands)
        duplicates = run(commands[3]).report["duplicates"] - run(commands[0]).report["duplicates"]
        row(name, *(f"{each - start:.2f}" for each in seconds), f"{duplicates:,}")


def choosing() -> None:
    stories = [each["text"] for each in read("articles")]
    rng = random.Random(1)
    write("long", ({"text": " ".join(rng.sample(stories, 12))} for _ in range(10_000)))
    header("Job", "CPU s", "Peak MiB", "Given the parameters that it chose", "Peak MiB")
    for name, job in [
        (
            "`dedup` of 100 MB of long documents by 5-grams",
            "dedup --items long --shingles 5 --metric jaccard",
        ),
        ("`dedup` of whole stories by 3-grams", "dedup --items articles --shingles 3 --metric jaccard"),
        ("`dedup` of whole stories", "dedup --items articles"),
    ]:
        job += " --workers 1 --output /dev/null"
        chosen = run(job)
        given = f"{job.replace(' --metric jaccard', '')} {chosen.report['index']}"
        seconds = least_seconds(job, given)
        peaks = chosen.peak_bytes // MIB, run(given).peak_bytes // MIB
        row(name, f"{seconds[0]:.2f}", peaks[0], f"{seconds[1]:.2f}", peaks[1])


if __name__ == "__main__":
    data = {"all": HEADLINES, "articles": "reuters21578-full.jsonl.gz", "stories": STORIES, "npy": EMBEDDINGS}
    data |= {"google": "google-news-stories.jsonl.gz", "groups": GROUPS, "interests": INTERESTS}
    data |= {"retail": "retail.dat.gz", "msnbc": "msnbc.txt.gz"} | {
        name: f"logs/{name}.csv.gz" for name in LOGS
    }
    # The memory table comes first, while this process is still small.
    main(__doc__, data, memory, choosing, floods, weights, recall)
