"""Measure streamlsh on the Reuters headlines of 2008, and print the tables of docs/benchmarks.md.

Usage: cargo build --release && python3 bench/headlines.py DATA_FOLDER [SECTION ...]
"""

import json
import os
import statistics
import subprocess
import time
from pathlib import Path

from harness import BINARY, HEADLINES, evaluate, header, main, row, run, split


def indexing() -> None:
    header(
        "Retention", "Headlines a second (slowest to fastest)", "A CPU second", "Peak MB", "Bytes a live item"
    )
    for retention in ["none", "window:20d", "smooth:0.95 --tick 1d"]:
        runs = [run(f"run --items all --workers 1 --retention {retention}") for _ in range(3)]
        items, live = runs[0].report["items"], runs[0].report["live_items"]
        rates = sorted(round(items / each.seconds, -3) for each in runs)
        per_cpu = round(items / statistics.median(each.cpu_seconds for each in runs), -3)
        peak = max(each.peak_bytes for each in runs)
        spread = f"{statistics.median(rates):,.0f} ({rates[0]:,.0f} to {rates[-1]:,.0f})"
        row(f"`{retention}`", spread, f"{per_cpu:,.0f}", round(peak / 1e6), f"{peak / live:,.0f}")


def search() -> None:
    header("Items", "Flags", "Recall@10", "Candidates a query", "Queries a second")
    for day in ["2008-03-01", "2008-12-22"]:
        split(day, 4000, "2009-01-03")
        for flags in ["", "--family minhash"]:
            result = evaluate(flags)
            # Enough queries that the noise in indexing does not show.
            repeats = 2 if "sketch" in flags else 10
            Path("many").write_text(repeats * Path("queries").read_text())
            idle = min(run(f"run --items items --workers 1 {flags}").seconds for _ in range(2))
            busy = run(f"run --items items --queries many --workers 1 {flags}").seconds
            items, rate = result["report"]["items"], round(repeats * result["queries"] / (busy - idle), -1)
            name = f"`{flags}`" if flags else "none"
            row(
                f"{items:,}", name, f"{result['recall']:.3f}", f"{result['comparisons']:,.0f}", f"{rate:,.0f}"
            )


def latency() -> None:
    split("2008-03-01", 2000, "2009-01-03")
    header("Workers", "Median ms", "99th percentile ms", "CPU while idle")
    for workers in [1, 2, 8]:
        arguments = f"run --items items --queries - --workers {workers} --log warn"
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
    main(__doc__, {"all": HEADLINES}, indexing, search, latency)
