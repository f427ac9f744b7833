"""Measure groups, containment and scopes. It needs scikit-learn and drain3.

Usage: cargo build --release; bench/with-peers groups.py DATA_FOLDER [SECTION ...]
"""

import csv
import gzip
import itertools
import random
import re
import statistics
import time
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from pathlib import Path

import numpy as np
from drain3 import TemplateMiner
from drain3.masking import MaskingInstruction
from drain3.template_miner_config import TemplateMinerConfig
from sklearn.metrics import adjusted_rand_score, normalized_mutual_info_score

from harness import EMBEDDINGS, HEADLINES, Record, evaluate, header, main, read, row, run, write


def labels(texts: Sequence[str], flags: str = "") -> list[str]:
    """The group of each text. One that is refused is alone."""
    write("items", ({"id": str(number), "text": text} for number, text in enumerate(texts)))
    run(f"group --items items --output out {flags}")
    groups = {answer["id"]: answer["group"] for answer in read("out")}
    return [groups.get(str(number), str(number)) for number in range(len(texts))]


def stories() -> None:
    header("Stream", "Titles", "Stories", "Groups", "NMI", "ARI")
    titles, rng = list(read("titles")), random.Random(1)
    chosen = set(rng.sample(sorted({title["cluster"] for title in titles}), 60))
    for name, stream in [
        ("As published", titles),
        ("Shuffled", rng.sample(titles, len(titles))),
        ("A few stories at a time", sorted(titles, key=lambda title: title["cluster"] + rng.gauss(0, 6))),
        (
            "A sample of 60 stories",
            rng.sample([title for title in titles if title["cluster"] in chosen], 2000),
        ),
    ]:
        truth, found = [title["cluster"] for title in stream], labels([title["text"] for title in stream])
        scores = [
            f"{score(truth, found):.3f}" for score in [normalized_mutual_info_score, adjusted_rand_score]
        ]
        row(name, len(stream), len(set(truth)), len(set(found)), *scores)


def grouping_accuracy(truth: Sequence[Hashable], found: Sequence[Hashable]) -> float:
    """The share of lines whose group has exactly the lines of their template."""
    templates, groups = Counter(truth), Counter(found)
    pairs = Counter(zip(truth, found, strict=True))
    return sum(
        n for (template, group), n in pairs.items() if n == templates[template] == groups[group]
    ) / len(truth)


def drain(lines: Sequence[str]) -> list[int]:
    config = TemplateMinerConfig()
    config.masking_instructions = [MaskingInstruction(r"[\w.:+-]*\d[\w.:+-]*", "NUM")]
    miner = TemplateMiner(config=config)
    return [miner.add_log_message(line)["cluster_id"] for line in lines]


def logs() -> None:
    header("Log", "streamlsh", "drain3", "streamlsh, lines a CPU second", "drain3")
    results = []
    for path in sorted(Path("logs").glob("*.csv.gz")):
        with gzip.open(path, "rt", newline="") as file:
            lines, truth = zip(
                *((line["Content"], line["EventId"]) for line in csv.DictReader(file)), strict=True
            )
        accuracies = [grouping_accuracy(truth, labels(lines, "--mask numbers"))]
        accuracies.append(grouping_accuracy(truth, drain(lines)))
        # Speeds are those on the log 50 times over, so that starting up does not count.
        Path("long.txt").write_text("".join(line + "\n" for line in lines) * 50)
        ours = run("group --items long.txt --mask numbers --workers 1 --output out").cpu_seconds
        started = time.process_time()
        drain(lines * 50)
        speeds = [len(lines) * 50 / seconds for seconds in [ours, time.process_time() - started]]
        results.append(accuracies + speeds)
        row(
            path.name.split(".")[0],
            *(f"{each:.3f}" for each in accuracies),
            *(f"{each:,.0f}" for each in speeds),
        )
    means = [statistics.mean(column) for column in zip(*results, strict=True)]
    row("Mean", *(f"{each:.3f}" for each in means[:2]), *(f"{each:,.0f}" for each in means[2:]))


def autumn() -> list[Record]:
    headlines = [headline for headline in read("all") if "2008-09" <= headline["time"] < "2008-11"]
    write("autumn", headlines)
    return headlines


def news() -> None:
    """Lists the largest groups of September and October, and those that gained most in one day."""
    headlines = autumn()
    run("group --items autumn --output out --groups groups")
    terms = {group["group"]: " ".join(group["terms"][:6]) for group in read("groups")}
    members = defaultdict(list)
    for headline, answer in zip(headlines, read("out"), strict=True):
        members[answer["group"]].append(headline)
    header("Size", "Terms", "A member")
    for group in sorted(members, key=lambda group: -len(members[group]))[:20]:
        row(len(members[group]), terms[group], members[group][len(members[group]) // 2]["text"][:70])
    daily = Counter((each["time"][:10], group) for group, own in members.items() for each in own)
    header("Day", "Gained", "Terms")
    crash = [entry for entry in daily.most_common() if entry[0][0] == "2008-09-15"]
    for (day, group), gained in daily.most_common(20) + crash[:4]:
        row(day, gained, terms[group])
    is_notice = re.compile(r"(?i)quarter.*(results|earnings)").search
    notices = [sum(bool(is_notice(each["text"])) for each in own) for own in members.values()]
    print(f"\n{len(members)} groups; {sum(notices)} earnings notices, at most {max(notices)} in one group")


def speed() -> None:
    autumn()
    header("Flags", "dedup --top 10, seconds", "group", "Speed over dedup")
    for flags in [
        f"--min-similarity {radius} --workers {workers}" for radius in [0.15, 0.5] for workers in [1, 2]
    ]:
        commands = [
            f"{job} --items autumn --retention window:7d --output out {flags}"
            for job in ["dedup --top 10", "group"]
        ]
        dedup, group = (
            statistics.median(times)
            for times in zip(*([run(each).seconds for each in commands] for _ in range(3)), strict=True)
        )
        row(f"`{flags}`", f"{dedup:.2f}", f"{group:.2f}", f"{dedup / group:.2f}")


def containment() -> None:
    """Plants each passage in one document, which is ten stories end to end."""
    rng, words = random.Random(1), [story["text"].split() for story in read("stories")]
    passages = [story[:60] for story in words[20_000:] if len(story) >= 60][:500]
    header("Words changed in each passage", "Flags", "Found first", "Seconds for all")
    for changed, flags in [
        (0, "--shingles 5 --min-similarity 0.8"),
        (3, "--shingles 3 --min-similarity 0.5"),
        (10, ""),
    ]:
        documents = [list(itertools.chain(*words[start : start + 10])) for start in range(0, 20_000, 10)]
        for document, passage in zip(documents, passages, strict=False):
            edits, place = set(rng.sample(range(60), changed)), rng.randrange(len(document))
            document[place:place] = ["edited" if at in edits else word for at, word in enumerate(passage)]
        write("items", ({"id": number, "text": " ".join(text)} for number, text in enumerate(documents)))
        write("queries", ({"id": number, "text": " ".join(text)} for number, text in enumerate(passages)))
        job = f"run --items items --queries queries --metric containment --output out {flags}"
        seconds = run(job).seconds
        # A passage from a story that was sent twice is also in other documents, which may tie with its own.
        found = [
            any(
                match["id"] == answer["query"] and match["score"] == answer["matches"][0]["score"]
                for match in answer["matches"]
            )
            for answer in read("out")
        ]
        row(changed, f"`{flags}`", f"{statistics.mean(found):.3f}", f"{seconds:.2f}")


def scopes() -> None:
    header("Content", "Other tenants' items", "Microseconds a query of a tenant with 1,000")
    texts = [{"text": headline["text"]} for headline in itertools.islice(read("all"), 520_000)]
    vectors = [{"vector": vector.astype(float).round(4).tolist()} for vector in np.load("vectors.npy")]
    for name, records in [("Headlines", texts), ("Vectors of 128", vectors)]:
        write("queries", (record | {"tenant": "small"} for record in records[-20_000:]))
        for others in [0, len(records) - 21_000]:
            write(
                "items",
                (
                    record | {"tenant": "big" if n >= 1000 else "small"}
                    for n, record in enumerate(records[: 1000 + others])
                ),
            )
            micros = evaluate("--scope tenant --workers 1")["microseconds_per_query"]
            row(name, f"{others:,}", f"{micros:.1f}")


if __name__ == "__main__":
    data = {
        "all": HEADLINES,
        "titles": "google-news-stories.jsonl.gz",
        "stories": "reuters21578-full.jsonl.gz",
        "vectors.npy": EMBEDDINGS,
        "logs": "logs",
    }
    main(__doc__, data, stories, logs, news, speed, containment, scopes)
