"""Measure interests, dedup and standing queries, and print their tables of docs/benchmarks.md.

Usage: cargo build --release && python3 bench/changes.py DATA_FOLDER [SECTION ...]
"""

import re
import subprocess
import time
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from harness import (
    BINARY,
    HEADLINES,
    INTERESTS,
    STORIES,
    Record,
    fastest,
    header,
    main,
    read,
    row,
    run,
    write,
)


def memory() -> None:
    arguments = "run --items stories --interests interests --retention smooth:0.95 --log warn"
    samples = []
    with subprocess.Popen([BINARY, *arguments.split()]) as process:
        while process.poll() is None:
            samples.append(int(Path(f"/proc/{process.pid}/statm").read_text().split()[1]) * 4096)
            time.sleep(0.02)
    fifth = len(samples) // 5
    header("Fifth of the run", *map(str, range(1, 6)))
    row("Peak MB", *(round(max(samples[n * fifth : (n + 1) * fifth]) / 1e6) for n in range(5)))


def word_sets(count: int) -> Iterator[Record]:
    for headline in islice(read("all"), count):
        if words := re.findall(r"\w+", headline["text"].lower()):
            yield {"id": headline["id"], "time": headline["time"], "set": words}


def dedup() -> None:
    write("items", word_sets(300_000))
    job = "dedup --items items --min-similarity 0.7 --retention threshold:100000"

    def pairs(flags: str) -> set[tuple[str, str]]:
        run(f"{job} --top all {flags} --output verdicts")
        return {(verdict["id"], match["id"]) for verdict in read("verdicts") for match in verdict["matches"]}

    [seconds] = fastest(f"{job} --recall 0.97 --workers 1")
    found, exact = pairs("--recall 0.97"), pairs("--exact")
    items_found = len({item for item, _ in found}) / len({item for item, _ in exact})
    header("True pairs", "Share found", "False pairs", "Share of duplicates found", "Items a second")
    shares = f"{len(found & exact) / len(exact):.4f}", len(found - exact), f"{items_found:.4f}"
    row(f"{len(exact):,}", *shares, f"{round(300_000 / seconds, -3):,.0f}")


def flood() -> None:
    others = [{"text": headline["text"]} for headline in islice(read("all"), 1001)]
    header("Copies among 1,000 others", "Microseconds an item")
    for copies in [100, 1000]:
        write("items", (each for other in others[1:] for each in [*[others[0]] * copies, other]))
        [seconds] = fastest("dedup --items items --workers 1")
        row(f"{1000 * copies:,}", f"{1e6 * seconds / (1000 * (copies + 1)):.1f}")


def standing() -> None:
    write("items", islice(read("all"), 200_000))
    sources = {
        "Later headlines": list(islice(read("all"), 200_000, 700_000, 50)),
        "Hacker News titles": list(islice(read("stories"), 10_000)),
    }
    alone = "run --items items --workers 1 --min-similarity 0.6"
    forms = {"Whole": {}, "Changes": {"changes": True}}
    ratios = "Indexing speed with them, over without: on the clock", "In CPU seconds"
    header("10,000 standing queries", "Answers", "Further answers", *ratios)
    for name, texts in sources.items():
        for form, keys in forms.items():
            asked = {"time": "2008-01-01", "standing": True, **keys}
            write(form, ({**asked, "text": each["text"]} for each in texts))
        # The best of three, taken in turn so that all meet the same noise.
        commands = [alone, *(f"{alone} --queries {form}" for form in forms)]
        without, *watched = zip(*([run(command) for command in commands] for _ in range(3)), strict=True)
        for form, runs in zip(forms, watched, strict=True):
            clock = min(each.seconds for each in without) / min(each.seconds for each in runs)
            cpu = min(each.cpu_seconds for each in without) / min(each.cpu_seconds for each in runs)
            row(name, form, f"{runs[0].report['revisions']:,}", f"{clock:.2f}", f"{cpu:.2f}")


def groups() -> None:
    header("Flags", "Peak MiB, 98,000 headlines", "980,000", "Live groups", "At 980,000")
    write("tenth", islice(read("all"), 98_000))
    for flags in ["--retention threshold:20000", "--memory 64MiB --workers 1"]:
        runs = [
            run(f"group --items {name} --output out --groups groups {flags}") for name in ["tenth", "all"]
        ]
        row(
            f"`{flags}`",
            *(each.peak_bytes >> 20 for each in runs),
            *(each.report["live_groups"] for each in runs),
        )


if __name__ == "__main__":
    data = {"all": HEADLINES, "stories": STORIES, "interests": INTERESTS}
    main(__doc__, data, memory, flood, standing, dedup, groups)
