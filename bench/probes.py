"""Measure probe plans, shard selection and deadlines, and print their tables of docs/benchmarks.md.

Usage: cargo build --release && python3 bench/probes.py DATA_FOLDER [SECTION ...]
"""

import json
import signal
import socket
import statistics
import subprocess
import time
from contextlib import ExitStack
from itertools import islice

from harness import BINARY, HEADLINES, Record, evaluate, header, main, read, row, run, write


def headlines(items: int, queries: int) -> None:
    """Write the first headlines as items, and the next as queries that come after them all."""
    write("items", islice(read("all"), items))
    write("queries", ({"text": later["text"]} for later in islice(read("all"), items, items + queries)))


def near() -> None:
    users = [user for user in read("groups") if len(user["set"]) >= 3]
    write("items", users)
    write("queries", ({"like": user["id"]} for user in users[::8]))
    run("idf --items items --output idf")
    header("L", "Flags", "Recall@10", "NCS", "Hops", "Messages", "Copies an item and table")
    for tables in [4, 12]:
        for probe in ["exact", "near", "near --cache-near"]:
            index = f"--metric cosine --idf idf --family hyperplane --hashes 7 --tables {tables}"
            result = evaluate(f"{index} --workers 16 --probe {probe}")
            quality = (f"{result[figure]:.2f}" for figure in ["recall", "ncs"])
            costs = (f"{result[figure]:.1f}" for figure in ["hops", "messages"])
            copies = result["report"]["entries"] / len(users) / tables
            row(tables, f"`--probe {probe}`", *quality, *costs, f"{copies:.0f}")


def flips() -> None:
    headlines(300_000, 2000)
    index = "--family hyperplane --hashes 16 --tables 10 --top all --min-similarity 0.7 --workers 1"
    header("Flags", "Recall", "Comparisons", "Recall with `--reuse-hashes`")
    both = [f"{kind}:2 --spread {kind}:2" for kind in ["random", "distance"]]
    for probe in ["exact", "random:2", "distance:2", *both, "best:27", "distance:8", "best:84"]:
        result, reused = (evaluate(f"{index} --probe {probe} {more}") for more in ["", "--reuse-hashes"])
        row(
            f"`--probe {probe}`",
            f"{result['recall']:.3f}",
            round(result["comparisons"]),
            f"{reused['recall']:.3f}",
        )


def selection() -> None:
    headlines(100_000, 500)
    rates = [0, 0.1, 0.2, 0.3, 0.4, 0.5]
    replicated = [f"{scheme}:15 --replicas 3" for scheme in ["no-red", "r-full-red", "r-smart-red"]]
    repartitioned = [f"{scheme}:15 --tables 3" for scheme in ["p-top", "p-smart-red"]]
    header("Estimator", "Scheme", *(f"f = {rate}" for rate in rates))
    for estimator in ["sample", "margin", "uniform"]:
        for probe in replicated + repartitioned:
            flags = f"--hashes 5 --top 100 --workers 3 --estimator {estimator} --probe {probe}"
            results = (evaluate(f"{flags} --miss-rate {rate} --drop-rate {rate}") for rate in rates)
            row(f"`{estimator}`", f"`{probe.split(':')[0]}`", *(f"{each['recall']:.3f}" for each in results))


def free_hosts(count: int) -> str:
    with ExitStack() as stack:
        listeners = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return ",".join(f"127.0.0.1:{listener.getsockname()[1]}" for listener in listeners)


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
    main(__doc__, {"all": HEADLINES, "groups": "youtube-groups.jsonl.gz"}, near, flips, selection, pause)
