"""What the benchmarks share: running the release binary, and printing tables."""

import argparse
import gzip
import json
import os
import shlex
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

PROJECT = Path(__file__).resolve().parent.parent
BINARY = PROJECT / "target" / "release" / "streamlsh"
HEADLINES = "reuters-headlines-2008.jsonl.gz"
STORIES = "hn-stories.jsonl.gz"
INTERESTS = "hn-interest.jsonl.gz"
GROUPS = "youtube-groups.jsonl.gz"
EMBEDDINGS = "hn-embeddings-128d.f16.npy"

Record = dict[str, Any]


@dataclass
class Run:
    """One whole process."""

    seconds: float
    cpu_seconds: float
    peak_bytes: int
    report: dict[str, Any]
    output: str
    # The CPU seconds and the peak memory of each other process of a cluster.
    other_processes: list[float] = field(default_factory=list)
    other_peaks: list[int] = field(default_factory=list)


def run(arguments: str, binary: Path = BINARY) -> Run:
    # A child's peak memory starts from that of its parent, so this resets ours.
    Path("/proc/self/clear_refs").write_text("5")
    with tempfile.TemporaryFile() as output:
        started = time.perf_counter()
        command = [str(binary), *shlex.split(arguments), "--report", "report.json", "--log", "error"]
        process = subprocess.Popen(command, stdout=output)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
        if status != 0:
            sys.exit(f"failed: streamlsh {arguments}")
        output.seek(0)
        first_line = output.readline().decode()
    report = json.loads(Path("report.json").read_text())
    return Run(seconds, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024, report, first_line)


def free_hosts(count: int) -> str:
    with ExitStack() as stack:
        listeners = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return ",".join(f"127.0.0.1:{listener.getsockname()[1]}" for listener in listeners)


def run_cluster(processes: int, arguments: str) -> Run:
    """Of one worker each. The figures are those of process 0."""
    arguments += f" --workers 1 --hosts {free_hosts(processes)}"
    others = [
        subprocess.Popen([BINARY, *f"{arguments} --log error --process {number}".split()])
        for number in range(1, processes)
    ]
    leader = run(arguments)
    for other in others:
        _, status, usage = os.wait4(other.pid, 0)
        assert status == 0
        leader.other_processes.append(usage.ru_utime + usage.ru_stime)
        leader.other_peaks.append(usage.ru_maxrss * 1024)
    return leader


def evaluate(flags: str) -> dict[str, Any]:
    result: dict[str, Any] = json.loads(run(f"eval --items items --queries queries --json {flags}").output)
    return result


def read(name: str) -> Iterator[Record]:
    with open(name) as lines:
        yield from map(json.loads, lines)


def write(name: str, records: Iterable[Record]) -> None:
    with open(name, "w") as lines:
        lines.writelines(json.dumps(record) + "\n" for record in records)


def headlines(items: int, queries: int) -> None:
    """Write the first headlines as items, and the next as queries that come after them all."""
    write("items", islice(read("all"), items))
    write("queries", ({"text": later["text"]} for later in islice(read("all"), items, items + queries)))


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


def fastest(*commands: str) -> list[float]:
    """The best of three times for each command, taken in turn so that all meet the same noise."""
    rounds = [[run(command).seconds for command in commands] for _ in range(3)]
    return [min(times) for times in zip(*rounds, strict=True)]


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*names: str) -> None:
    print()
    row(*names)
    print("|---" * len(names) + "|")


def main(description: str | None, data: dict[str, str], *benchmarks: Callable[[], None]) -> None:
    """Unpack each of `data` under its key in a scratch folder, and run the benchmarks there."""
    sections = {each.__name__: each for each in benchmarks}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path, help=f"the folder that holds {', '.join(data.values())}")
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}; all by default")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(sections):
        parser.error(f"no such section: {', '.join(unknown)}")
    source = options.data.resolve()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for name, file in data.items():
            if file.endswith(".gz"):
                with gzip.open(source / file) as packed, open(name, "wb") as plain:
                    plain.writelines(packed)
            else:
                os.symlink(source / file, name)
        for name in options.sections or sections:
            sections[name]()
