"""Measure deadlines while a process is paused, and print that table of docs/benchmarks.md.

Usage: cargo build --release && python3 bench/deadlines.py DATA_FOLDER [SECTION ...]
"""

import json
import signal
import statistics
import subprocess
import time

from harness import BINARY, HEADLINES, Record, free_hosts, header, headlines, main, read, row, run


def ask(
    leader: subprocess.Popen[bytes], queries: list[Record], deadline: str | None
) -> list[tuple[float, Record]]:
    """Each query's answer and the milliseconds that it took, asked one at a time."""
    assert leader.stdin and leader.stdout
    timed = []
    for query in queries:
        started = time.perf_counter()
        leader.stdin.write(json.dumps({**query, "deadline": deadline}).encode() + b"\n")
        leader.stdin.flush()
        line = leader.stdout.readline()
        timed.append((1000 * (time.perf_counter() - started), json.loads(line)))
    return timed


def pause() -> None:
    headlines(100_000, 1000)
    run("run --items items --queries queries --exact --output ideal")
    queries, ideal = (
        list(read("queries")),
        [{found["id"] for found in each["matches"]} for each in read("ideal")],
    )
    header("Flags", "Third process", "Median ms", "99th percentile", "Slowest", "Partial", "Recall@10")
    selecting = "--probe r-smart-red:15 --replicas 2 --miss-rate"
    for flags in ["", "--replicas 2", f"{selecting} 0.1", f"{selecting} auto"]:
        command = f"run --items items --queries - --workers 1 --log warn --hosts {free_hosts(3)} {flags}"
        cluster = [
            subprocess.Popen(
                [BINARY, *command.split(), f"--process={n}"], stdin=subprocess.PIPE, stdout=subprocess.PIPE
            )
            for n in range(3)
        ]
        try:
            ask(cluster[0], queries[:1], None)
            for state, sign in [("running", None), ("paused", signal.SIGSTOP), ("continued", signal.SIGCONT)]:
                if sign:
                    cluster[2].send_signal(sign)
                    time.sleep(0.5)
                waits, answers = zip(*ask(cluster[0], queries, "50ms"), strict=True)
                recall = statistics.mean(
                    len(wanted & {found["id"] for found in answer["matches"]}) / len(wanted)
                    for answer, wanted in zip(answers, ideal, strict=True)
                    if wanted
                )
                times = statistics.median(waits), statistics.quantiles(waits, n=100)[98], max(waits)
                partial = statistics.mean("partial" in answer for answer in answers)
                row(
                    f"`{flags}`" if flags else "none",
                    state,
                    *(f"{ms:.1f}" for ms in times),
                    f"{partial:.1%}",
                    f"{recall:.3f}",
                )
        finally:
            cluster[2].send_signal(signal.SIGCONT)
            for process in cluster:
                process.communicate()


if __name__ == "__main__":
    main(__doc__, {"all": HEADLINES}, pause)
