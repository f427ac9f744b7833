"""Run streamlsh beside its peers, print the tables of docs/speed.md, and draw its plot.

Usage: cargo build --release && bench/with-peers DATA_FOLDER [SECTION ...]
"""

from matplotlib import rcParams
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from contests import OURS, Contest, Entrant, duplicates, texts, vectors
from contests import documents as long_documents
from harness import EMBEDDINGS, HEADLINES, PROJECT, main

# A tool that finds less than this is left out of the plot, whose axis it would stretch.
LEAST_RECALL = 0.5

held: list[Contest] = []


def hold(contest: Contest) -> None:
    contest.hold()
    held.append(contest)


def dedup() -> None:
    hold(duplicates.contest())


def documents() -> None:
    hold(long_documents.contest())


def text() -> None:
    hold(texts.contest())


def embeddings() -> None:
    hold(vectors.contest())


def frontier(entrants: list[Entrant]) -> list[Entrant]:
    """Those that no other beats in both speed and recall, from the fastest."""
    best: list[Entrant] = []
    for entrant in sorted(entrants, key=lambda each: each.seconds):
        if not best or entrant.recall > best[-1].recall:
            best.append(entrant)
    return best


def plot() -> None:
    """Of the sections before it."""
    rcParams.update({"svg.fonttype": "none", "svg.hashsalt": OURS, "font.size": 9})
    figure = Figure((4.2 * len(held), 5), layout="constrained")
    for axes, contest in zip(figure.subplots(1, len(held), squeeze=False)[0], held, strict=True):
        shown = [each for each in contest.entrants if each.recall >= LEAST_RECALL]
        for tool in dict.fromkeys(each.tool for each in shown):
            points = frontier([each for each in shown if each.tool == tool])
            speeds = [contest.count / each.seconds for each in points]
            style = {"color": "black", "linewidth": 2} if tool == OURS else {"linewidth": 1}
            axes.semilogy(
                [each.recall for each in points], speeds, marker="o", markersize=4, label=tool, **style
            )
        axes.axvline(contest.target, color="grey", linestyle=":")
        axes.set(title=contest.title, xlabel="Recall", ylabel=f"{contest.unit} a CPU second")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
        axes.yaxis.set_minor_formatter(NullFormatter())
        axes.grid(alpha=0.3)
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.12), ncols=2, frameon=False)
    figure.savefig(PROJECT / "docs/plots/peers.svg", metadata={"Date": None, "Creator": None})


if __name__ == "__main__":
    data = {"all": HEADLINES, "articles": "reuters21578-full.jsonl.gz", "embeddings": EMBEDDINGS}
    main(__doc__, data, dedup, documents, text, embeddings, plot)
