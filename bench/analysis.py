"""Compares the two versions of text analysis on the headlines: what each takes for the same, and what it costs."""

import random
import re

from harness import HEADLINES, evaluate, header, main, read, row, run, split

VERSIONS = (1, 2)
ROUNDS = 7
SAMPLED = 50

# "to", "in", "on" and "for" are left out, since headlines drop them at will.
NEGATIONS_AND_DIRECTIONS = (
    "not no nor never without against up down out off over under above below before after more less"
)
TELLING = {*NEGATIONS_AND_DIRECTIONS.split(), *"-+$€£¥%"}


def words(text: str) -> set[str]:
    """The words of a text by a rule that owes nothing to streamlsh's: runs of letters or digits, and signs."""
    text = re.sub(r"n['’]t\b|(?<=can)not\b", " not", text.lower())
    text = re.sub(r"\b([a-z])\.(?=[a-z]\b)", r"\1", text)
    return set(re.findall(r"(?<![\w%).-])[-+](?=\.?\d)|[^\W_]+|[$€£¥%]", text))


def equals() -> None:
    """Counts the headlines whose best earlier match scores 1.0 although their words differ."""
    texts = [headline["text"] for headline in read("all")]
    header(
        "`--analysis`", "Score 1.0", "With other words", "With another negation, direction, sign or currency"
    )
    samples = {}
    for version in VERSIONS:
        run(
            f"dedup --items all --id-field none --min-similarity 1 --exact --analysis {version} --output verdicts"
        )
        matched = (verdict for verdict in read("verdicts") if verdict["duplicate"])
        pairs = [(texts[int(each["matches"][0]["id"]) - 1], texts[int(each["id"]) - 1]) for each in matched]
        differing = [(a, b) for a, b in pairs if words(a) != words(b)]
        telling = [(a, b) for a, b in differing if (words(a) ^ words(b)) & TELLING]
        row(version, f"{len(pairs):,}", f"{len(differing):,}", f"{len(telling):,}")
        for name, found in (("other words", differing), ("another negation or the like", telling)):
            samples[f"--analysis {version}, {name}"] = random.Random(1).sample(
                found, min(SAMPLED, len(found))
            )
    for name, sample in samples.items():
        print(f"\n{name}:")
        for a, b in sample:
            print(f"  {a} | {b}")


def cost() -> None:
    """The least CPU time of each job, with the versions taking turns."""
    split("2008-03-15", 20_000, "2008-03-15")
    jobs = {
        "Index all": "run --items all",
        "`dedup --retention window:7d`": "dedup --items all --retention window:7d --output /dev/null",
        "Index to 15 March, and 20,000 top-10 queries": "run --items items --queries queries --output /dev/null",
    }
    header("Job", "Version 1, CPU s", "Version 2", "Ratio", "Version 1, index MB", "Version 2")
    for name, job in jobs.items():
        rounds = [
            [run(f"{job} --workers 1 --analysis {version}") for version in VERSIONS] for _ in range(ROUNDS)
        ]
        old, new = (min(each.cpu_seconds for each in runs) for runs in zip(*rounds, strict=True))
        sizes = (f"{each.report['index_bytes'] / 1e6:.0f}" for each in rounds[0])
        row(name, f"{old:.2f}", f"{new:.2f}", f"{new / old:.2f}", *sizes)
    recalls = (f"{evaluate(f'--analysis {version}')['recall']:.3f}" for version in VERSIONS)
    print("\nRecall of those queries:", " and ".join(recalls))


if __name__ == "__main__":
    main(__doc__, {"all": HEADLINES}, equals, cost)
