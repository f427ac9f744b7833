"""Measure streamlsh on the Reuters headlines of 2008, and print the tables of docs/benchmarks.md.

Usage: cargo build --release && python3 bench/headlines.py DATA_FOLDER [SECTION ...]
"""

import json
import os
import statistics
import subprocess
import time
from collections.abc import Iterable
from pathlib import Path

from harness import BINARY, HEADLINES, evaluate, header, main, row, run

PAPER = "--family hyperplane --hashes 10 --tables 15 --probe exact --metric angular --tick 1d --top all"


def split(day: str, query_count: int, query_time: str, last_day: str = "9999") -> None:
    """Write the headlines before `day` as items, and an even sample of those after as queries.

    This streams, since a child's peak memory starts from that of its parent.
    """

    def headlines() -> Iterable[tuple[str, str]]:
        with open("all") as lines:
            yield from ((json.loads(line)["time"], line) for line in lines)

    with open("items", "w") as items:
        items.writelines(line for when, line in headlines() if when < day)
    count = sum(day <= when < last_day for when, _ in headlines())
    chosen = {n * count // query_count for n in range(query_count)}
    later = (line for when, line in headlines() if day <= when < last_day)
    with open("queries", "w") as queries:
        for number, line in enumerate(later):
            if number in chosen:
                print(json.dumps({"time": query_time, "text": json.loads(line)["text"]}), file=queries)


def indexing() -> None:
    header(
        "Retention", "Headlines a second (slowest to fastest)", "A CPU second", "Peak MB", "Bytes a live item"
    )
    for retention in ["none", "window:20d", "smooth:0.95 --tick 1d"]:
        runs = [run(f"run --items all --workers 1 --retention {retention}") for _ in range(5)]
        items, live = runs[0].report["items"], runs[0].report["live_items"]
        rates = sorted(round(items / each.seconds, -3) for each in runs)
        per_cpu = round(items / statistics.median(each.cpu_seconds for each in runs), -3)
        peak = max(each.peak_bytes for each in runs)
        spread = f"{statistics.median(rates):,.0f} ({rates[0]:,.0f} to {rates[-1]:,.0f})"
        row(f"`{retention}`", spread, f"{per_cpu:,.0f}", round(peak / 1e6), f"{peak / live:,.0f}")


def search() -> None:
    header("Items", "Flags", "Recall@10", "Candidates a query", "Queries a second")
    for day in ["2008-03-01", "2008-12-22"]:
        split(day, 10_000, "2009-01-03")
        for flags in ["", "--exact"]:
            result = evaluate(flags)
            idle = min(run(f"run --items items --workers 1 {flags}").seconds for _ in range(2))
            busy = min(
                run(f"run --items items --queries queries --workers 1 {flags}").seconds for _ in range(2)
            )
            items, rate = result["report"]["items"], round(result["queries"] / (busy - idle), -1)
            name = f"`{flags}`" if flags else "none"
            row(
                f"{items:,}", name, f"{result['recall']:.3f}", f"{result['comparisons']:,.0f}", f"{rate:,.0f}"
            )


def retention() -> None:
    split("2008-12-08", 3000, "2008-12-07T23:59:59Z", last_day="2008-12-18")
    radii = [(0.8, 50), (0.9, 50), (0.8, 10)]
    header("Retention", *(f"s >= {s}, age <= {age}" for s, age in radii), "Copies", "Live items")
    for policy in ["smooth:0.95", "threshold:45000", "bucket:45"]:
        flags = f"{PAPER} --retention {policy}"
        results = [evaluate(f"{flags} --min-similarity {s} --max-age {age}d") for s, age in radii]
        sizes = (f"{results[0]['report'][counter]:,}" for counter in ["entries", "live_items"])
        row(f"`{policy}`", *(f"{result['recall']:.2f}" for result in results), *sizes)


def latency() -> None:
    split("2008-03-01", 2000, "2009-01-03")
    header("Workers", "Median ms", "99th percentile ms", "CPU while idle")
    for workers in [1, 2, 8]:
        arguments = f"run --items items --queries - --workers {workers} --tick 1d --log warn"
        with subprocess.Popen(
            [BINARY, *arguments.split()], stdin=subprocess.PIPE, stdout=subprocess.PIPE
        ) as live:
            assert live.stdin and live.stdout
            waits = []
            for line in Path("queries").read_text().splitlines():
                query = json.dumps({"text": json.loads(line)["text"]}).encode() + b"\n"
                started = time.perf_counter()
                live.stdin.write(query)
                live.stdin.flush()
                live.stdout.readline()
                waits.append(1000 * (time.perf_counter() - started))
            before = cpu_seconds(live.pid)
            time.sleep(10)
            idle = (cpu_seconds(live.pid) - before) / 10
        # The first query waits for the file to be indexed.
        percentiles = statistics.quantiles(waits[1:], n=100)
        row(workers, f"{percentiles[49]:.2f}", f"{percentiles[98]:.2f}", f"{idle:.1%}")


def cpu_seconds(process: int) -> float:
    user, system = Path(f"/proc/{process}/stat").read_text().split()[13:15]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


if __name__ == "__main__":
    main(__doc__, {"all": HEADLINES}, indexing, search, retention, latency)
