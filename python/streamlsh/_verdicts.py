"""`dedup` and `group`, on a column or on files and topics."""

import contextlib
import json
import threading
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, overload

import numpy as np
from numpy.typing import NDArray

from . import _native
from ._chunks import Call
from ._jobs import Report, report_of
from ._settings import OF_COLUMNS, command_line
from ._watching import Progress, watched

# A job's reader sets aside memory for chunks of about this size.
_CHUNK_BYTES = 1 << 18


@dataclass(frozen=True, repr=False, eq=False)
class Duplicates:
    """What `dedup` says of a column. Each array has an element for each row."""

    duplicate: NDArray[np.bool_]
    """Whether the row is like an earlier one."""
    match: NDArray[np.int64]
    """The position of the earlier row that it is most like, or -1."""
    score: NDArray[np.float64]
    """Its similarity to that row, or NaN."""
    cluster: NDArray[np.int64]
    """The position of the first row of its cluster, which is that of its match."""
    refused: dict[int, str]
    """For the position of each row that could not be judged, the reason."""
    report: Report
    """The job's counters, such as `evicted` and `late`."""

    def __len__(self) -> int:
        return len(self.match)

    def __repr__(self) -> str:
        return f"<Duplicates: {self.duplicate.sum():,} of {len(self):,} rows, {len(self.refused):,} refused>"


@dataclass(frozen=True, repr=False, eq=False)
class Groups:
    """What `group` says of a column. Each array has an element for each row."""

    group: NDArray[np.int64]
    """The position of the first member of the row's group."""
    score: NDArray[np.float64]
    """The row's similarity to the group as it joined, or NaN if it began the group."""
    refused: dict[int, str]
    """For the position of each row that could not be judged, the reason."""
    report: Report
    """The job's counters, such as `evicted` and `late`."""

    def __len__(self) -> int:
        return len(self.group)

    def __repr__(self) -> str:
        groups = np.count_nonzero(self.group == np.arange(len(self)))
        return f"<Groups: {groups:,} of {len(self):,} rows, {len(self.refused):,} refused>"


def _judge(
    command: str, columns: Mapping[str, Any], settings: Mapping[str, object], progress: Progress
) -> tuple[NDArray[np.int64], NDArray[np.float64], dict[int, str], Report]:
    """Runs the job on the rows. Returns their matches or groups (or -1), scores and refusals, and the report."""
    settings = dict(settings)
    is_strict = settings.pop("strict", False)
    arguments = command_line(
        command, command, settings, OF_COLUMNS - ({"top"} if command == "dedup" else set())
    )
    arguments += ["--scope=scope"] if columns["scope"] is not None else []
    arguments += ["--quality-field=quality"] if columns["quality"] is not None else []
    call = Call(settings, settings.get("metric") in ("jaccard", "containment"), **columns)
    wrong_type = None
    job = _native.RunningJob.on_rows(arguments)
    # After an exception the verdicts are of no use, so nothing waits for the job to end.
    with watched(progress, call.count) as show, contextlib.closing(job):
        for rows in call.chunks(_CHUNK_BYTES):
            if is_strict:
                rows.check()
            wrong_type = wrong_type or rows.type_error()
            job.feed(rows)
            while not job.flush():
                show(job.progress())
            show(job.progress())
            if job.has_ended():
                break
        while not job.wait():
            show(job.progress())
        report = json.loads(job.result()[0])
        show(call.count)
    others, scores, refusals = job.verdicts(call.count)
    if wrong_type and len(refusals) == call.count:
        raise wrong_type
    if is_strict and refusals:
        raise ValueError("row {}: {}".format(*refusals[0]))
    return others, scores, dict(refusals), report


def _on_sources(
    command: str, columns: Mapping[str, Any], settings: Mapping[str, Any], progress: Progress
) -> Report:
    settings = {**settings, "scope": columns["scope"]}
    given = [name for name in ("times", "quality") if columns[name] is not None]
    if given or all(settings.get(name) is None for name in ("items", "config", "state")):
        raise TypeError(
            f"{command}() needs a column of content{f' for `{given[0]}`' if given else ', or `items`'}"
        )
    return report_of(command, settings, progress, settings.pop("stop", None))


def _or_own_position(others: NDArray[np.int64]) -> NDArray[np.int64]:
    return np.where(others < 0, np.arange(len(others)), others)


def _clusters(matches: NDArray[np.int64]) -> NDArray[np.int64]:
    """For each row, where its chain of matches ends. Each pass halves the chains."""
    clusters = _or_own_position(matches)
    while not np.array_equal(further := clusters[clusters], clusters):
        clusters = further
    return clusters


@overload
def dedup(
    *, progress: Progress = False, stop: threading.Event | None = None, **settings: object
) -> Report: ...
@overload
def dedup(
    content: object,
    *,
    times: object = None,
    quality: object = None,
    scope: object = None,
    progress: Progress = False,
    **settings: object,
) -> Duplicates: ...
def dedup(
    content: object = None,
    *,
    times: object = None,
    quality: object = None,
    scope: object = None,
    progress: Progress = False,
    **settings: object,
) -> Duplicates | Report:
    """Judge each row of a column against the rows before it.

        found = streamlsh.dedup(frame["text"], min_similarity=0.8)
        unique = frame[~found.duplicate]

    `content` is a list of strings, sets or dicts, a NumPy array or SciPy sparse matrix with a vector in
    each row, or a pandas, Polars or Arrow column. `times` and `quality` are columns too, and so is `scope`,
    within whose values alone rows meet. The other keywords are the flags of `streamlsh dedup`, such as
    `min_similarity` (0.8 by default), `shingles`, `retention`, `memory` and `workers`.

    A row that cannot be judged is no duplicate, and is listed in `refused`; with `strict=True` it raises.

    With `items=` in place of a column, this runs the job on files or topics, as `run` does.
    """
    columns = {"content": content, "times": times, "quality": quality, "scope": scope}
    if content is None:
        return _on_sources("dedup", columns, settings, progress)
    # A column's verdicts always have clusters.
    settings.pop("clusters", None)
    matches, scores, refused, report = _judge("dedup", columns, settings, progress)
    return Duplicates(matches >= 0, matches, scores, _clusters(matches), refused, report)


@overload
def group(
    *, progress: Progress = False, stop: threading.Event | None = None, **settings: object
) -> Report: ...
@overload
def group(
    content: object,
    *,
    times: object = None,
    quality: object = None,
    scope: object = None,
    progress: Progress = False,
    **settings: object,
) -> Groups: ...
def group(
    content: object = None,
    *,
    times: object = None,
    quality: object = None,
    scope: object = None,
    progress: Progress = False,
    **settings: object,
) -> Groups | Report:
    """Put each row of a column in the group that it is most like, or in a new one.

        frame["story"] = streamlsh.group(frame["title"], times=frame["time"], retention="window:3d").group
        templates = streamlsh.group(lines, mask="numbers").group

    The arguments are those of `dedup`, with the flags of `streamlsh group`. A row that cannot be judged is
    alone in its group.
    """
    columns = {"content": content, "times": times, "quality": quality, "scope": scope}
    if content is None:
        return _on_sources("group", columns, settings, progress)
    groups, scores, refused, report = _judge("group", columns, settings, progress)
    return Groups(_or_own_position(groups), scores, refused, report)
