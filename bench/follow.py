"""Measure `follow` on the Retail baskets, and print its tables of docs/benchmarks.md.

Usage: cargo build --release && python3 bench/follow.py DATA_FOLDER [SECTION ...]
"""

import json
import random
import statistics
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from harness import header, main, row, run, write


def tokens(name: str, seed: int = 0) -> Iterator[str]:
    """The paper's stream: objects of about the average size, drawn at random and joined."""
    with open(name) as lines:
        mean = statistics.mean(len(set(line.split())) for line in lines)
    with open(name) as lines:
        typical = [line for line in lines if 0.8 * mean <= len(set(line.split())) <= 1.2 * mean]
    rng = random.Random(seed)
    while True:
        yield from dict.fromkeys(rng.choice(typical).split())


def one_key(name: str, count: int) -> None:
    write("events", ({"token": token} for token in islice(tokens(name), count)))


def measure(flags: str) -> dict[str, Any]:
    result: dict[str, Any] = json.loads(run(f"eval --events events --workers 1 --json {flags}").output)
    return result


def speed() -> None:
    Path("tenfold").write_text(10 * Path("retail").read_text())
    one_key("retail", 1000)
    methods = ["brute", "pruning", "minhash-scan", "minhash", "exact"]
    header("Objects", *(f"`{method}`" for method in methods), "`brute` over `exact`")
    for name in ["retail", "tenfold"]:
        if name == "tenfold":
            one_key("retail", 200)
        rounds = [[measure(f"--objects {name} --method {each}") for each in methods] for _ in range(3)]
        times = [min(each["microseconds_per_event"] for each in runs) for runs in zip(*rounds, strict=True)]
        objects = rounds[0][0]["report"]["live_items"]
        row(f"{objects:,}", *(f"{time:,.1f}" for time in times), f"{times[0] / times[-1]:.0f}")


def keys() -> None:
    header("Keys", "Workers", "Events a second", "Peak MB")
    events = 2_000_000
    for count in [1, 100_000]:
        # Each key has its own stretches of the stream, and the keys take turns.
        stream, turns = tokens("retail"), 20
        with open("events", "w") as file:
            stretches = [" ".join(islice(stream, turns)) for _ in range(events // turns)]
            order = ((turn, n) for turn in range(turns) for n in range(len(stretches)))
            if count == 1:
                order = ((turn, n) for n in range(len(stretches)) for turn in range(turns))
            file.writelines(
                f'{{"key":{n % count},"token":{stretches[n].split()[turn]}}}\n' for turn, n in order
            )
        for workers in [1, 2][: min(2, count)]:
            result = run(f"follow --objects retail --events events --workers {workers} --output /dev/null")
            row(
                f"{count:,}",
                workers,
                f"{round(events / result.seconds, -3):,.0f}",
                round(result.peak_bytes / 1e6),
            )


if __name__ == "__main__":
    main(__doc__, {"retail": "retail.dat.gz"}, speed, keys)
