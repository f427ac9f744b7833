"""Each module sets streamlsh and its peers one job. This is how they are timed and judged."""

import gc
import statistics
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from harness import header, row, run

OURS = "streamlsh"

# A setting that may be its tool's best is run this often, or until it has taken that long.
ROUNDS = 9
ENOUGH_SECONDS = 10

# One run may be this much slower than the setting is.
NOISE = 1.3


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
class Accuracy:
    recall: float
    # Of the duplicates that a tool reports, if the contest counts them.
    false_share: float | None = None


@dataclass
class Entrant:
    """One setting of one tool."""

    tool: str
    setting: str
    # Does the job against the stopwatch.
    attempt: Callable[[Stopwatch], Accuracy]
    # It has a row in the table, whatever its recall and time.
    is_listed: bool = False
    times: list[float] = field(default_factory=list)
    recall: float = 0.0
    false_share: float | None = None

    @property
    def seconds(self) -> float:
        return statistics.median(self.times)

    def compete(self) -> None:
        watch = Stopwatch()
        accuracy = self.attempt(watch)
        self.recall, self.false_share = accuracy.recall, accuracy.false_share
        self.times.append(watch.seconds)
        print(f"{self.tool}, {self.setting}: {watch.seconds:.2f} s at {self.recall:.4f}", file=sys.stderr)


@dataclass
class Contest:
    title: str
    # What the job has, and how many.
    unit: str
    count: int
    target: float
    entrants: list[Entrant]

    def shortfall(self, entrant: Entrant) -> float:
        return max(0.0, self.target - entrant.recall)

    def finalists(self, margin: float) -> list[Entrant]:
        """Each tool's settings that meet the target, or come nearest, within a `margin` of the fastest."""
        # streamlsh is not tuned: it is told the target.
        chosen = [each for each in self.entrants if each.is_listed]
        for tool in dict.fromkeys(each.tool for each in self.entrants if each.tool != OURS):
            own = [each for each in self.entrants if each.tool == tool]
            best = min(own, key=lambda each: (self.shortfall(each), each.seconds))
            near = (each for each in own if self.shortfall(each) == self.shortfall(best))
            chosen += [each for each in near if each.seconds <= margin * best.seconds]
        return chosen

    def hold(self) -> None:
        for entrant in self.entrants:
            entrant.compete()
        # In turn, so that all meet the same noise.
        for entrant in self.finalists(NOISE) * (ROUNDS - 1):
            if sum(entrant.times) < ENOUGH_SECONDS:
                entrant.compete()
        finalists = self.finalists(1)
        accuracy = ["Recall"] if finalists[0].false_share is None else ["Recall", "False duplicates"]
        header(self.title, "Setting", *accuracy, "CPU seconds", f"{self.unit} a second", "Time over ours")
        for each in finalists:
            rate, ratio = round(self.count / each.seconds, -2), each.seconds / finalists[0].seconds
            row(
                each.tool,
                each.setting,
                *(f"{share:.3f}" for share in [each.recall, each.false_share] if share is not None),
                f"{each.seconds:.2f}",
                f"{rate:,.0f}",
                f"{ratio:.1f}",
            )


def our_entrant(job: str, flags: str, judge: Callable[[], Accuracy], is_listed: bool = True) -> Entrant:
    """`judge` reads the file `answers`."""

    def attempt(watch: Stopwatch) -> Accuracy:
        watch.seconds = run(f"{job} --workers 1 --output answers {flags}").cpu_seconds
        return judge()

    return Entrant(OURS, f"`{flags}`", attempt, is_listed)


def ours(job: str, target: float, others: Sequence[float], judge: Callable[[], Accuracy]) -> list[Entrant]:
    """streamlsh, told only the `target`; the same without AVX-512; and for the plot at `others`."""
    return [
        our_entrant(job, f"--recall {target}", judge),
        our_entrant(job, f"--recall {target} --kernels avx2", judge),
        *(our_entrant(job, f"--recall {other}", judge, is_listed=False) for other in others),
    ]


def share_as_good(found: Sequence[Sequence[float]], ideal: Sequence[Sequence[float]], slack: float) -> float:
    """The mean recall of top-m lists, given as true scores. A tie with the last ideal match counts."""
    shares = [
        min(1.0, sum(score >= min(best) - slack for score in scores) / len(best))
        for scores, best in zip(found, ideal, strict=True)
        if len(best) > 0
    ]
    return sum(shares) / len(shares)
