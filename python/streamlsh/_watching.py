"""What goes on in Python while the library works: its log, progress, and Ctrl-C."""

import contextlib
import logging
import sys
import time
from collections.abc import Callable, Iterator
from typing import TypeAlias

from . import _native

Progress: TypeAlias = bool | Callable[[int, int | None], object]
"""True for a bar, or a function that is called with the records so far and with their total, if known."""

Show: TypeAlias = Callable[[int], None]

_LOGGER = logging.getLogger("streamlsh")
_REDRAW_SECONDS = 0.2


def pass_on_log() -> None:
    for level, message in _native.take_log():
        _LOGGER.log(level, "%s", message)


@contextlib.contextmanager
def _bar(total: int | None) -> Iterator[Show]:
    """tqdm's bar if that is installed, since it suits notebooks too, and otherwise a line of text."""
    try:
        from tqdm.auto import tqdm
    except ImportError:
        pass
    else:
        with tqdm(total=total, unit=" records", unit_scale=True) as bar:
            yield lambda done: bar.update(done - bar.n)
        return
    latest, drawn = 0, 0.0

    def draw(end: str) -> None:
        print(
            f"\r{latest:,}{f' of {total:,}' if total else ''} records", end=end, file=sys.stderr, flush=True
        )

    def show(done: int) -> None:
        nonlocal latest, drawn
        latest = done
        if time.monotonic() > drawn + _REDRAW_SECONDS:
            drawn = time.monotonic()
            draw("")

    try:
        yield show
    finally:
        draw("\n")


@contextlib.contextmanager
def watched(progress: Progress, total: int | None) -> Iterator[Show]:
    """Yields a function to call with the number of records so far. It also passes on the log."""
    with _bar(total) if progress and not callable(progress) else contextlib.nullcontext() as bar:

        def show(done: int) -> None:
            pass_on_log()
            if bar:
                bar(done)
            elif callable(progress):
                progress(done, total)

        try:
            yield show
        finally:
            pass_on_log()


@contextlib.contextmanager
def stopped_on_error(job: _native.RunningJob) -> Iterator[None]:
    """Lets `job` end cleanly before any exception goes on. A second Ctrl-C ends that wait."""
    try:
        yield
    except BaseException:
        job.stop()
        while not job.wait():
            pass_on_log()
        raise
