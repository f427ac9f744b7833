"""Runs varied jobs with the release build and with an earlier binary, and compares their output and CPU time.

Set STREAMLSH_BASELINE to the earlier binary. Exits 1 if the output of any job differs.
"""

import hashlib
import os
import re
import shlex
import shutil
import subprocess
import sys
from itertools import islice
from pathlib import Path

from harness import BINARY, EMBEDDINGS, GROUPS, HEADLINES, INTERESTS, STORIES, header, main, read, row, write

ROUNDS = int(os.environ.get("STREAMLSH_ROUNDS", "5"))

# The first release fitted a depth, and so by default misses matches that later ones find.
SEARCH = "run --items items --queries queries --depth 0.7"
TABLES = "run --items items --queries queries --hashes 1"
JOBS = {
    "Top-10 on headlines": SEARCH,
    "The same as CSV, with their text": f"{SEARCH} --keep text --output-format csv",
    "MinHash tables under Smooth, two workers": f"{TABLES} --retention smooth:0.95 --tick 1d -w 2",
    "Standing queries": "run --items items --queries standing --retention window:3d --top 3 --exact",
    "With a checkpoint, two workers": f"{SEARCH} --state state -w 2",
    "Interests": "run --items stories --interests interests --queries queries --retention half-life:7d --exact",
    "`dedup` of headlines": "dedup --items items --retention window:7d",
    "`dedup --emit unique`, two workers": "dedup --items items --emit unique -w 2",
    "`dedup` of stories by 3-grams": "dedup --items long --shingles 3 --metric jaccard",
    "`dedup` of sets": "dedup --items groups --min-similarity 0.7",
    "`dedup` of a CSV log": "dedup --items log.csv --text-field Content --time-field none --emit unique",
    "Top-10 on embeddings": "run --items vectors.npy --queries few.npy --partition id",
    "NearBucket on embeddings": "run --items vectors.npy --queries few.npy --probe near --hashes 14 --tables 4",
    "`dedup` of embeddings": "dedup --items vectors.npy --retention threshold:5000 --partition id",
    "`follow` on baskets": "follow --objects baskets --events clicks --top 5",
}


def prepare() -> None:
    write("items", islice(read("all"), 300_000))
    later = [{"text": headline["text"]} for headline in islice(read("all"), 300_000, 320_000)]
    write("queries", later)
    write("standing", ({**query, "time": "2008-01-02", "standing": True} for query in later[:300]))
    write("stories", islice(read("all-stories"), 40_000))
    write("interests", islice(read("all-interests"), 300_000))
    baskets = [line.split() for line in Path("retail").read_text().splitlines()]
    write("baskets", ({"set": basket} for basket in baskets[:30_000]))
    clicked = [(number, token) for number, basket in enumerate(baskets[-1000:]) for token in basket]
    write("clicks", ({"key": number % 50, "token": token} for number, token in clicked))
    # The first 2,000 rows. The header keeps its length, since the shape is padded with spaces.
    array = Path("vectors.npy").read_bytes()
    start = array.index(b"\n") + 1
    head = re.sub(rb"\(\d+,", lambda shape: b"(2000,".ljust(len(shape[0])), array[:start])
    Path("few.npy").write_bytes(head + array[start : start + 2000 * 128 * 2])


def measure(binary: Path, arguments: str) -> tuple[str, int, float]:
    """The hash and size of a job's output, and its CPU seconds."""
    shutil.rmtree("state", ignore_errors=True)
    arguments, _, workers = arguments.partition(" -w ")
    command = [str(binary), *shlex.split(arguments), "--workers", workers or "1", "--log", "error"]
    # The first release has no such flag, and ignores the variable. Commands without text ignore it too.
    environment = {**os.environ, "STREAMLSH_ANALYSIS": "1"}
    with open("output", "wb") as output:
        _, status, usage = os.wait4(subprocess.Popen(command, stdout=output, env=environment).pid, 0)
    if status != 0:
        sys.exit(f"failed: {shlex.join(command)}")
    written = Path("output").read_bytes()
    return hashlib.sha256(written).hexdigest(), len(written), usage.ru_utime + usage.ru_stime


def jobs() -> None:
    prepare()
    header("Job", "Output, MB", "Same bytes", "Baseline, CPU s", "This build, CPU s", "Ratio")
    differing = []
    for name, arguments in JOBS.items():
        # The two take turns, so that both meet the same noise.
        rounds = [[measure(binary, arguments) for binary in (BASELINE, BINARY)] for _ in range(ROUNDS)]
        is_same = len({digest for pair in rounds for digest, _, _ in pair}) == 1
        old, new = (min(seconds for _, _, seconds in runs) for runs in zip(*rounds, strict=True))
        size = rounds[0][0][1] / 1e6
        row(name, f"{size:.2f}", "yes" if is_same else "NO", f"{old:.2f}", f"{new:.2f}", f"{new / old:.2f}")
        if not is_same:
            differing.append(name)
    if differing:
        sys.exit(f"the output differs: {', '.join(differing)}")


if __name__ == "__main__":
    BASELINE = Path(os.environ.get("STREAMLSH_BASELINE") or sys.exit(__doc__)).resolve()
    DATA = {
        "all": HEADLINES,
        "all-stories": STORIES,
        "all-interests": INTERESTS,
        "long": "reuters21578-full.jsonl.gz",
        "groups": GROUPS,
        "log.csv": "logs/BGL.csv.gz",
        "vectors.npy": EMBEDDINGS,
        "retail": "retail.dat.gz",
    }
    main(__doc__, DATA, jobs)
