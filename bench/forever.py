"""Measure the memory budget and checkpoints, and print their tables of docs/benchmarks.md.

Usage: cargo build --release && python3 bench/forever.py DATA_FOLDER [SECTION ...]
"""

import json
import os
import shutil
import statistics
import subprocess
import time
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path

from harness import BINARY, HEADLINES, header, main, read, row, run, write

MIB = 1 << 20
BLOCK = 1000


def text(block: int | str, number: int) -> str:
    return " ".join(f"w{block}x{number}y{word}" for word in range(20))


def novelties(blocks: int, is_timed: bool, flags: str = "") -> Iterator[bytes]:
    """Synthetic texts in which no id and no word comes twice; the time moves on with each block, or never."""
    body = {"body": 4000 * "z"} if "--keep body" in flags else {}
    records = ({"id": f"#-{n}", "time": "T", "text": text("#", n), **body} for n in range(BLOCK))
    lines = (json.dumps(record) + "\n" for record in records)
    template = "".join(lines).replace('"T"', "T").encode()
    for block in range(blocks):
        yield template.replace(b"#", b"%d" % block).replace(b"T", b"%d" % (10**9 + 60 * block * is_timed))


def feed(arguments: str, chunks: Iterable[bytes]) -> int:
    """Pipe `chunks` through a run, and return its peak memory."""
    command = [str(BINARY), *arguments.split(), "--report", "report.json", "--log", "error"]
    process = subprocess.Popen(command, stdin=subprocess.PIPE)
    assert process.stdin
    with process.stdin:
        process.stdin.writelines(chunks)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, arguments
    return usage.ru_maxrss * 1024


def blocks_in(size: int, flags: str = "") -> int:
    """As many as would make an index of that size, if all were kept."""
    feed(f"run --items - --workers 1 {flags}", novelties(100, False, flags))
    return int(100 * size / json.loads(Path("report.json").read_text())["index_bytes"])


def overflow(mebibytes: int, cases: list[tuple[bool, str]]) -> None:
    header("Budget", "Timestamps", "Flags", "Items", "Peak over budget", "Live items", "Newest 1,000 found")
    for is_timed, flags in cases:
        shutil.rmtree("state", ignore_errors=True)
        blocks = blocks_in(50 * mebibytes * MIB, flags.replace("--state state", ""))
        write("queries", ({"text": text(blocks - 1, n)} for n in range(BLOCK)))
        job = f"run --items - --queries queries --output answers --memory {mebibytes}MiB {flags}"
        peak = feed(job, novelties(blocks, is_timed, flags)) / MIB / mebibytes
        live = json.loads(Path("report.json").read_text())["live_items"]
        found = sum(bool(answer["matches"]) for answer in read("answers"))
        names = f"{mebibytes:,} MiB", "many" if is_timed else "one", f"`{flags}`" if flags else "none"
        row(*names, f"{blocks * BLOCK:,}", f"{peak:.2f}", f"{live:,}", f"{found:,}")


def small() -> None:
    Path("none").touch()
    others = ["--state state", "--interests none"]
    overflow(128, [(False, ""), (True, ""), *((True, flags) for flags in others)])


def large() -> None:
    overflow(1024, [(True, "--keep body --state state"), (False, "--keep body")])


def pressure() -> None:
    header("Job, in 64 MiB", "Records", "Answered", "Peak over budget")
    blocks = blocks_in(20 * 64 * MIB, "--min-similarity 0.8")
    with open("items", "wb") as items:
        items.writelines(novelties(blocks, False))
    job = "dedup --items items --memory 64MiB --log error"
    process = subprocess.Popen([BINARY, *job.split()], stdout=subprocess.PIPE)
    assert process.stdout
    answered = sum(1 for _ in islice(process.stdout, blocks * BLOCK // 2))
    time.sleep(30)
    answered += sum(1 for _ in process.stdout)
    peak = os.wait4(process.pid, 0)[2].ru_maxrss * 1024
    row(
        "`dedup`, whose reader pauses for 30 s",
        f"{blocks * BLOCK:,}",
        f"{answered:,}",
        f"{peak / 64 / MIB:.2f}",
    )

    Path("objects").write_text("a b\nb c\n")
    template = b"".join(b'{"key":"#-%d","token":"a"}\n' % n for n in range(BLOCK))
    job = "follow --objects objects --events - --output /dev/null --memory 64MiB --key-idle 1d"
    peak = feed(f"{job} --state keys", (template.replace(b"#", b"%d" % block) for block in range(20_000)))
    events = json.loads(Path("report.json").read_text())["events"]
    row(
        "`follow` on ever-new keys, with `--state`",
        f"{20_000 * BLOCK:,}",
        f"{events:,}",
        f"{peak / 64 / MIB:.2f}",
    )


def checkpoints() -> None:
    write("items", ({"text": headline["text"]} for _ in range(12) for headline in read("all")))
    job, rounds = "run --items items --workers 1 --retention threshold:1000000", []
    for _ in range(3):
        shutil.rmtree("state", ignore_errors=True)
        rounds.append([run(job), run(f"{job} --state state")])
    plain, saved = (min(runs, key=lambda each: each.seconds) for runs in zip(*rounds, strict=True))
    header("Items", "Seconds without", "With `--state`", "Checkpoints", "Throughput lost")
    times = f"{plain.seconds:.1f}", f"{saved.seconds:.1f}"
    row(
        f"{plain.report['items']:,}",
        *times,
        saved.report["checkpoints"],
        f"{1 - plain.seconds / saved.seconds:.1%}",
    )


def resume() -> None:
    shutil.rmtree("state", ignore_errors=True)
    job = "run --items all --workers 1"
    items = run(f"{job} --state state").report["items"]
    rounds = [[run(job).seconds, run(f"{job} --state state").seconds] for _ in range(3)]
    again, resumed = (min(times) for times in zip(*rounds, strict=True))
    size = Path("state/checkpoint-1").stat().st_size

    def waits(flags: str) -> list[float]:
        command = [str(BINARY), *f"{job} --queries - --state state --log error {flags}".split()]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as live:
            assert live.stdin and live.stdout
            times = []
            for headline in islice(read("all"), 20_000):
                started = time.perf_counter()
                live.stdin.write(json.dumps({"text": headline["text"]}).encode() + b"\n")
                live.stdin.flush()
                live.stdout.readline()
                times.append(1000 * (time.perf_counter() - started))
        return times[1:]

    header("Items", "Checkpoint MB", "Seconds to index", "To resume", "Ratio")
    row(f"{items:,}", round(size / 1e6), f"{again:.1f}", f"{resumed:.1f}", f"{again / resumed:.1f}")
    header("Live queries", "Median ms", "99th percentile", "Slowest")
    for name, interval in [("No checkpoint", "1h"), ("A checkpoint every 2 s", "2s")]:
        times = waits(f"--checkpoint-every {interval}")
        row(
            name,
            *(
                f"{ms:.1f}"
                for ms in [statistics.median(times), statistics.quantiles(times, n=100)[98], max(times)]
            ),
        )


if __name__ == "__main__":
    main(__doc__, {"all": HEADLINES}, small, pressure, resume, checkpoints, large)
