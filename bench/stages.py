"""Count the instructions and cache misses of each record, by stage, in Valgrind's model of a processor.

Usage: cargo build --release && bench/with-peers stages.py DATA_FOLDER [SECTION ...]
"""

import re
import shlex
import subprocess
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor

import workloads
from harness import BINARY, EMBEDDINGS, HEADLINES, header, main, read, row, write

# A function belongs to the first stage whose pattern is in its name.
STAGES = {
    "Copying and allocating": r"^_*mem(cpy|move|set)|^_?mi_|alloc::raw_vec",
    "Writing": r"output::|::sink::|search::answers|writer|serde_json::ser|jiff::fmt::temporal::printer",
    "Reading": r"streamlsh_connectors|serde_json|base64|memchr|jiff|base::time|record::(Content|Term)|utf8",
    "Ordering and routing": r"streamlsh_pipelines|streamlsh_operators|timely|bincode|route::|message::",
    "Analysing and sketching": r"::text::(?!weights)|words::|stemmers|encode::|Sketcher|min_hash|sign_code",
    "Indexing": r"ListSearch>::(post|append)|SharedFinder|store::|retention::|lists::|changes::|::sweep",
    "Searching": r"streamlsh_core::(index|kernels|shard|sketch)|select_nth",
    "The rest": "",
}

# The sizes, ways and lines of one core's own two caches.
CACHES = ["--I1=32768,8,64", "--D1=32768,8,64", "--LL=1048576,16,64"]


def count(job: str) -> dict[str, Counter[str]]:
    """Cachegrind's events, by stage."""
    name = f"counts-{abs(hash(job))}"
    valgrind = ["valgrind", "-q", "--tool=cachegrind", "--cache-sim=yes", f"--cachegrind-out-file={name}"]
    arguments = shlex.split(f"{job} --workers 1 --output {name}.jsonl --log error")
    subprocess.run([*valgrind, *CACHES, BINARY, *arguments], check=True, capture_output=True)
    stages: dict[str, Counter[str]] = defaultdict(Counter)
    with open(name) as lines:
        for line in lines:
            if line.startswith("events:"):
                events = line.split()[1:]
            elif line.startswith("fn="):
                stage = next(stage for stage, pattern in STAGES.items() if re.search(pattern, line[3:]))
            elif line[0].isdigit():
                stages[stage].update(dict(zip(events, map(int, line.split()[1:]), strict=False)))
    return stages


def keep(job: str, prefix: str) -> tuple[str, int]:
    """Copies the files of a `job` that has just been written. Returns the job on those, and its records."""
    records = 0
    for name in ["items", "queries"]:
        if f"--{name} {name}" in job:
            write(f"{prefix}-{name}", read(name))
            records += sum(1 for _ in read(name))
            job = job.replace(f"--{name} {name}", f"--{name} {prefix}-{name}")
    return job, records


def stages() -> None:
    workloads.write_word_sets()
    jobs = {"Word sets": keep(f"{workloads.DEDUP} --recall 0.97", "sets")}
    workloads.write_documents()
    jobs["Documents"] = keep(workloads.DOCUMENT_DEDUP, "documents")
    workloads.write_texts()
    jobs["Text"] = keep(workloads.TEXT_SEARCH, "texts")
    workloads.write_vectors()
    jobs["Embeddings"] = keep(f"{workloads.VECTOR_SEARCH} --recall 0.9", "vectors")
    with ThreadPoolExecutor(2) as pool:
        counts = list(pool.map(count, (job for job, _ in jobs.values())))

    def cell(events: Counter[str], records: int) -> str:
        misses = events["ILmr"] + events["DLmr"] + events["DLmw"]
        return f"{round(events['Ir'] / records, -2):,.0f}; {misses / records:,.0f}"

    sizes = [records for _, records in jobs.values()]
    header("Stage", *jobs)
    for stage in STAGES:
        row(stage, *map(cell, (each[stage] for each in counts), sizes))
    row("All", *map(cell, (sum(each.values(), Counter()) for each in counts), sizes))


if __name__ == "__main__":
    data = {"all": HEADLINES, "articles": "reuters21578-full.jsonl.gz", "embeddings": EMBEDDINGS}
    main(__doc__, data, stages)
