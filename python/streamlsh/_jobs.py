"""The jobs of the command, on files and Kafka topics."""

import json
import threading
from collections.abc import Mapping
from typing import Any, TypeAlias

from . import _native
from ._settings import command_line
from ._watching import Progress, stopped_on_error, watched

Report: TypeAlias = dict[str, Any]
"""A job's closing counters, with the keys that `--report` writes."""


def _execute(
    caller: str,
    command: str,
    settings: Mapping[str, object],
    progress: Progress,
    stop: threading.Event | None,
) -> tuple[Report, str]:
    """Runs a job to its end. Returns its report, and what the command would have printed."""
    if stop is not None and not hasattr(stop, "is_set"):
        raise TypeError(f"`stop` must be a threading.Event, not {type(stop).__name__}")
    job = _native.RunningJob(command_line(caller, command, settings))
    with watched(progress, None) as show, stopped_on_error(job):
        while not job.wait():
            show(job.progress())
            if stop and stop.is_set():
                job.stop()
        show(job.progress())
    report, printed = job.result()
    return json.loads(report) or {}, printed


def report_of(
    command: str, settings: Mapping[str, object], progress: Progress, stop: threading.Event | None
) -> Report:
    return _execute(command, command, settings, progress, stop)[0]


def run(*, progress: Progress = False, stop: threading.Event | None = None, **settings: object) -> Report:
    """Index `items` and answer `queries` to `output`, as `streamlsh run` does, and return the report.

    Sources and sinks are paths or `kafka://HOST:PORT/TOPIC`, and several sources are a list. Kafka's
    settings are a dict, as in `kafka={"security.protocol": "ssl"}`.

    A job on a topic goes on until Ctrl-C, or until another thread sets `stop`. Either way it first writes
    the answers that are under way, and any checkpoint.

    Raises ValueError or TypeError for a wrong setting, and `streamlsh.Error` if a source or sink fails.
    """
    return report_of("run", settings, progress, stop)


def follow(*, progress: Progress = False, stop: threading.Event | None = None, **settings: object) -> Report:
    """Keep the best `objects` for the last few `events` of each key, as `streamlsh follow` does. See `run`."""
    return report_of("follow", settings, progress, stop)


def idf(*, progress: Progress = False, stop: threading.Event | None = None, **settings: object) -> Report:
    """Fit term weights on `items`, and write them to `output` for the setting `idf`. See `run`."""
    return report_of("idf", settings, progress, stop)


def serve(*, progress: Progress = False, stop: threading.Event | None = None, **settings: object) -> Report:
    """Take items and searches over HTTP until it is stopped, as `streamlsh serve` does. See `run`."""
    return report_of("serve", settings, progress, stop)


def evaluate(
    *, progress: Progress = False, stop: threading.Event | None = None, **settings: object
) -> dict[str, Any]:
    """Measure recall and cost against exact search. Returns what `streamlsh eval --json` prints."""
    command = "eval-follow" if settings.get("objects") or settings.get("events") else "eval"
    printed = _execute("evaluate", command, settings | {"json": True}, progress, stop)[1]
    return dict(json.loads(printed or "{}"))


def plan(
    *, progress: Progress = False, stop: threading.Event | None = None, **settings: object
) -> dict[str, Any]:
    """Predict recall and memory, or tune an index on `items`. Returns what `streamlsh plan --json` prints."""
    if settings.get("output") == "-":
        raise ValueError("`output` must be a file, since plan() returns its result")
    return dict(json.loads(_execute("plan", "plan", settings | {"json": True}, progress, stop)[1] or "{}"))
