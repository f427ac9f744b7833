"""Each module sets streamlsh and its peers one job. This is how they are timed and judged."""

import gc
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from harness import header, row, run

OURS = "streamlsh"

# A finalist that takes longer than this is not run again.
LONGEST_REPEATED_SECONDS = 10


class Stopwatch:
    """Adds up the CPU time of the calls that count."""

    seconds = 0.0

    @contextmanager
    def running(self) -> Iterator[None]:
        gc.disable()
        started = time.process_time()
        yield
        self.seconds += time.process_time() - started
        gc.enable()


@dataclass
class Entrant:
    """One setting of one tool."""

    tool: str
    setting: str
    # Does the job against the stopwatch, and returns its recall.
    attempt: Callable[[Stopwatch], float]
    seconds: float = float("inf")
    recall: float = 0.0

    def compete(self) -> None:
        watch = Stopwatch()
        self.recall = self.attempt(watch)
        self.seconds = min(self.seconds, watch.seconds)
        print(f"{self.tool}, {self.setting}: {watch.seconds:.2f} s at {self.recall:.4f}", file=sys.stderr)


@dataclass
class Contest:
    title: str
    # What the job has, and how many.
    unit: str
    count: int
    target: float
    entrants: list[Entrant]

    def finalists(self) -> list[Entrant]:
        """Each tool at its fastest setting that meets the target, or failing that at its best recall."""

        def merit(entrant: Entrant) -> tuple[float, float]:
            return max(0.0, self.target - entrant.recall), entrant.seconds

        # streamlsh is not tuned: it is told the target.
        told = [each for each in self.entrants if each.setting.split()[:2] == ["--recall", str(self.target)]]
        peers = [each for each in self.entrants if each.tool != OURS]
        tools = dict.fromkeys(each.tool for each in peers)
        best = [min((each for each in peers if each.tool == tool), key=merit) for tool in tools]
        return [*told, *(each for each in self.entrants if each.setting == "--exact"), *best]

    def hold(self) -> None:
        for entrant in self.entrants:
            entrant.compete()
        finalists = self.finalists()
        # In turn, so that all meet the same noise.
        for entrant in finalists * 2:
            if entrant.seconds < LONGEST_REPEATED_SECONDS:
                entrant.compete()
        header(self.title, "Setting", "Recall", "CPU seconds", f"{self.unit} a second", "Time over ours")
        for each in finalists:
            setting = f"`{each.setting}`" if each.tool == OURS else each.setting
            rate, ratio = round(self.count / each.seconds, -2), each.seconds / finalists[0].seconds
            row(
                each.tool,
                setting,
                f"{each.recall:.3f}",
                f"{each.seconds:.2f}",
                f"{rate:,.0f}",
                f"{ratio:.1f}",
            )


def ours(job: str, target: float, others: Sequence[float], recall: Callable[[], float]) -> list[Entrant]:
    """streamlsh at the `target`, and for the plot at `others`. `recall` judges the file `answers`."""

    def entrant(flags: str) -> Entrant:
        def attempt(watch: Stopwatch) -> float:
            watch.seconds = run(f"{job} --workers 1 --output answers {flags}").cpu_seconds
            return recall()

        return Entrant(OURS, flags, attempt)

    variants = [" --partition id", " --partition sketch", " --partition id --kernels avx2"]
    told = [f"--recall {target}{variant}" for variant in variants]
    return [*map(entrant, [*told, "--exact", *(f"--recall {other}" for other in others)])]


def share_as_good(found: Sequence[Sequence[float]], ideal: Sequence[Sequence[float]], slack: float) -> float:
    """The mean recall of top-m lists, given as true scores. A tie with the last ideal match counts."""
    shares = [
        min(1.0, sum(score >= min(best) - slack for score in scores) / len(best))
        for scores, best in zip(found, ideal, strict=True)
        if len(best) > 0
    ]
    return sum(shares) / len(shares)
