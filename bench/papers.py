"""Run each paper's experiments, print the tables of docs/papers.md, and redraw its plots.

Usage: cargo build --release && python3 bench/papers.py DATA_FOLDER [SECTION ...]
"""

import shlex
import shutil
import statistics
from itertools import islice, takewhile
from typing import Any

from follow import measure, one_key
from harness import (
    GROUPS,
    HEADLINES,
    INTERESTS,
    PROJECT,
    STORIES,
    evaluate,
    header,
    headlines,
    main,
    read,
    row,
    run,
    split,
    write,
)

PAPER = "--family hyperplane --hashes 10 --tables 15 --probe exact --metric angular --top all --plots plots"
DAY = 86_400

Measurement = dict[str, Any]


def compare(flags: str, *changes: str) -> list[Measurement]:
    result = evaluate(flags + "".join(f" --compare {shlex.quote(change)}" for change in changes))
    return [result, *result["compared"]]


def recall_at(result: Measurement, curve: str, radius: float) -> str:
    [point] = (point for point in result[curve] if abs(point["at"] - radius) < 1e-6)
    predicted = "" if point["predicted"] is None else f" ({point['predicted']:.2f})"
    return f"{point['recall']:.2f}{predicted}"


def retention_of(result: Measurement) -> str:
    return str(result["index"]).split("--retention ")[1].split()[0]


def policy(result: Measurement) -> str:
    return f"`{retention_of(result)}`" + (f", equal {result['equal']}" if result["equal"] else "")


def size(result: Measurement) -> list[str]:
    return [f"{result['entries']:,}", f"{result['live_items']:,}", f"{result['index_bytes'] / 1e6:.1f}"]


def keep_plot(axis: str, name: str) -> None:
    (PROJECT / "docs" / "plots").mkdir(exist_ok=True)
    shutil.copy(f"plots/recall-by-{axis}.svg", PROJECT / "docs" / "plots" / f"{name}.svg")


def retention() -> None:
    split("2008-12-08", 3000, "2008-12-07T23:59:59Z", last_day="2008-12-18")
    smooth = f"{PAPER} --tick 1d --retention smooth:0.95 --max-age 100d --min-similarity"
    threshold = "--retention threshold:45000"
    # The first run finds the Threshold that takes as many bytes as Smooth.
    as_large = compare(f"{smooth} 0.9 --equal bytes", threshold)[1]
    others = [threshold, "--retention bucket:45", f"--retention {retention_of(as_large)}"]
    close = compare(f"{smooth} 0.9", *others)
    wide = compare(f"{smooth} 0.8", *others)
    keep_plot("age", "retention")
    ages = [10, 50, 100]
    radii = (f"s >= {similarity}, {age} days" for similarity in [0.8, 0.9] for age in ages)
    header("Retention", *radii, "Copies", "Live items", "MB")
    for results in zip(wide, close, strict=True):
        recalls = (recall_at(result, "by_age", age * DAY) for result in results for age in ages)
        row(policy(results[0]), *recalls, *size(results[0]))


def hold_out_stories(count: int | None) -> None:
    """Of that many stories, every fifth is left out of the items and asked at its own time."""
    write("items", (story for n, story in enumerate(islice(read("stories"), count)) if n % 5))
    write("queries", islice(read("stories"), 0, count, 5))


def quality() -> None:
    hold_out_stories(None)
    scored = "--quality-field points --quality-scale 280 --min-quality 0.5"
    flags = f"{PAPER} {scored} --tick 1d --min-similarity 0.8 --max-age 100d --retention smooth:0.97"
    results = compare(f"{flags} --equal copies --equal bytes", "--ignore-quality --retention smooth:0.9")
    keep_plot("age", "quality")
    header("Index", "Retention", "30 days", "90 days", "Copies", "Live items", "MB")
    for name, result in zip(["By quality", "Blind", "Blind"], results, strict=True):
        row(
            name, policy(result), *(recall_at(result, "by_age", age * DAY) for age in [30, 90]), *size(result)
        )


def popularity() -> None:
    def show(name: str, interests: str) -> None:
        flags = f"{PAPER} --interests {interests} --tick 1d --retention smooth:0.95 --min-similarity"
        close = compare(f"{flags} 0.9 --equal copies", "--insertion-factor 0")
        wide = compare(f"{flags} 0.8", f"--insertion-factor 0 --retention {retention_of(close[1])}")
        for index, *results in zip(["DynaPop", "Smooth"], wide, close, strict=True):
            recalls = (recall_at(each, "by_popularity", radius) for each in results for radius in [0, 0.05])
            row(name, f"{index}, {policy(results[0])}", *recalls, f"{results[0]['entries']:,}")

    radii = (f"s >= {similarity}{more}" for similarity in [0.8, 0.9] for more in ["", ", popular"])
    header("Interests", "Index", *radii, "Copies")
    hold_out_stories(40_000)
    last = max(story["time"] for story in read("items"))
    write("comments", takewhile(lambda comment: comment["time"] <= last, read("interests")))
    show("Comments on stories", "comments")
    # The paper's way: each of the top ten for a sampled headline is an interest.
    write("items", (each for n, each in enumerate(islice(read("all"), 200_000)) if n % 20 > 1))
    write("queries", islice(read("all"), 0, 200_000, 20))
    run("run --items items --queries queries --exact --output answers")
    answers = read("answers")
    write(
        "asked", ({"id": found["id"], "time": each["time"]} for each in answers for found in each["matches"])
    )
    write("queries", islice(read("all"), 120_001, 200_000, 40))
    show("Answers on headlines", "asked")
    keep_plot("popularity", "popularity")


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
    cases = [(estimator, probe) for estimator in ["sample", "margin"] for probe in replicated + repartitioned]
    indexes = [f"--estimator {estimator} --probe {probe}" for estimator, probe in cases]
    # The first index has the fewest flags, since the others add theirs to it.
    flags = "--hashes 5 --top 100 --workers 3 --probe no-red:15 --estimator uniform"
    columns = [compare(f"{flags} --miss-rate {rate} --drop-rate {rate}", *indexes) for rate in rates]
    header("Estimator", "Scheme", *(f"f = {rate}" for rate in rates))
    for (estimator, probe), *results in zip([("uniform", "no-red"), *cases], *columns, strict=True):
        row(f"`{estimator}`", f"`{probe.split(':')[0]}`", *(f"{each['recall']:.3f}" for each in results))


def evolving() -> None:
    with open("msnbc") as sequences, open("msnbc-sets", "w") as sets:
        sets.writelines(" ".join(dict.fromkeys(line.split())) + "\n" for line in sequences)
    header("Objects", "Flags", "Accuracy", "Share pruned")
    for name, window, hashes in [("retail", 10, [100, 500]), ("msnbc-sets", 5, [40, 50, 100])]:
        one_key(name, 2000)
        job = f"--objects {name} --window {window}"
        for top in [1, 10, 1000]:
            result = measure(f"{job} --method pruning --top {top}")
            row(
                name,
                f"`--method pruning --top {top}`",
                f"{result['accuracy']:.3f}",
                f"{result['pruned']:.3f}",
            )
        for count in hashes:
            seeds = (measure(f"{job} --method minhash --hashes {count} --seed {seed}") for seed in range(3))
            each = sorted(result["accuracy"] for result in seeds)
            spread = f"{statistics.mean(each):.3f} ({each[0]:.2f} to {each[-1]:.2f})"
            row(name, f"`--method minhash --hashes {count}`", spread, "")


if __name__ == "__main__":
    data = {"all": HEADLINES, "stories": STORIES, "interests": INTERESTS, "groups": GROUPS}
    data |= {"retail": "retail.dat.gz", "msnbc": "msnbc.txt.gz"}
    main(__doc__, data, retention, quality, popularity, near, flips, selection, evolving)
