"""An index to add to and to search."""

import functools
import json
import os
import tempfile
import threading
import weakref
from collections.abc import Iterator, Mapping
from collections.abc import Set as AbstractSet
from contextlib import AbstractContextManager
from datetime import datetime, timedelta, timezone
from pathlib import Path
from typing import Any

import numpy as np

from ._chunks import Call, plain, time_reader
from ._columns import is_one_row
from ._native import Error, NativeIndex, Rows
from ._settings import FIXED, LIMITS, OF_INDEX, check_known, command_line, spelled
from ._watching import Progress, pass_on_log, watched

# A chunk of items, or of queries, is small enough for Ctrl-C to be seen soon.
_ITEM_BYTES = 1 << 20
_QUERY_BYTES = 1 << 18

# A call's rows are all checked before any takes effect. Those beyond this size are then converted again.
_KEPT_BYTES = 32 << 20

_EPOCH = datetime(1970, 1, 1, tzinfo=timezone.utc)


class Hits:
    """The matches of some queries. Each attribute has a list for each query, with its best match first."""

    def __init__(self) -> None:
        self.ids: list[list[Any]] = []
        self.scores: list[list[float]] = []
        self._nanoseconds: dict[int, list[int | None]] = {}
        self._json: dict[int, list[str | None]] = {}

    def _extend(self, ids: list[list[Any]], scores: list[list[float]], times: Any, meta: Any) -> None:
        self._nanoseconds.update(enumerate(times or [], len(self)))
        self._json.update(enumerate(meta or [], len(self)))
        self.ids += ids
        self.scores += scores

    def _each(self, values: Mapping[int, list[Any]]) -> Iterator[list[Any]]:
        return (values.get(query) or [None] * len(ids) for query, ids in enumerate(self.ids))

    @functools.cached_property
    def times(self) -> list[list[datetime | None]]:
        """The time of each match, if it has one."""
        return [
            [None if time is None else _EPOCH + timedelta(microseconds=time // 1000) for time in times]
            for times in self._each(self._nanoseconds)
        ]

    @functools.cached_property
    def meta(self) -> list[list[dict[str, Any] | None]]:
        """The `meta` of each match, if it has any."""
        return [[json.loads(meta) if meta else None for meta in metas] for metas in self._each(self._json)]

    def __len__(self) -> int:
        return len(self.ids)

    def __repr__(self) -> str:
        lines = [
            f"<Hits: {sum(map(len, self.ids)):,} for {len(self):,} quer{'y' if len(self) == 1 else 'ies'}"
        ]
        for query, (ids, scores) in enumerate(zip(self.ids[:5], self.scores, strict=False)):
            best = [f"{name!r} ({score})" for name, score in zip(ids[:3], scores, strict=False)]
            lines.append(f"  {query}: {', '.join(best + ['...'] * (len(ids) > 3)) or 'none'}")
        return "\n".join(lines + ["  ..."] * (len(self) > 5)) + ">"


def _as_column(value: Any) -> Any:
    """A column of one row, if `value` is a single id, time, quality or `meta`."""
    is_single = isinstance(value, str | bytes | dict) or not hasattr(value, "__iter__")
    return [value] if value is not None and is_single and np.ndim(value) == 0 else value


class _HeldAtFork:
    """Stands in for the lock of an index whose call was left half done by a fork."""

    def __enter__(self) -> None:
        raise Error(
            "another thread was using this index when the process forked; pickle it or load it instead"
        )

    def __exit__(self, *_: object) -> None:
        pass


_LOCKS: "weakref.WeakKeyDictionary[Index, threading.RLock]" = weakref.WeakKeyDictionary()


def _lock_for(index: "Index") -> "threading.RLock":
    return _LOCKS.setdefault(index, threading.RLock())


def _after_fork() -> None:
    for index, lock in _LOCKS.items():
        if lock.acquire(blocking=False):
            lock.release()
        else:
            index._lock = _HeldAtFork()


os.register_at_fork(after_in_child=_after_fork)


class Index:
    """Items that can be searched, and that are forgotten by a retention policy or for lack of memory.

        index = streamlsh.Index(retention="window:7d", memory="1GiB")
        index.add(vectors, ids=ids, times=times)
        hits = index.search(queries, top=10)

    The keywords are those flags of `streamlsh run` that describe an index and its matches. `memory` bounds
    the index alone. The first call that adds items fixes the kind of content, and fits the term weights and
    the parameters for good, so give it as many items as you have.

    Threads may share an index, and their calls take turns. A call with a bad row raises ValueError or
    TypeError, and changes nothing.
    """

    def __init__(self, **settings: object) -> None:
        self._open("Index", None, settings)

    @classmethod
    def load(cls, folder: str | os.PathLike[str], **settings: object) -> "Index":
        """Open what `save`, or a job's `state`, has written. The folder is only read.

        It has the settings that describe the index, so give none of those or all. `memory`, `workers` and the
        limits of matches are not saved.
        """
        index = cls.__new__(cls)
        index._open("load", Path(folder), settings)
        return index

    def _open(self, caller: str, folder: Path | None, settings: Mapping[str, object]) -> None:
        arguments = command_line(caller, "run", settings, OF_INDEX)
        time_reader(settings)
        self._settings = {name: value for name, value in settings.items() if value is not None}
        self._lock: AbstractContextManager[object] = _lock_for(self)
        has_fixed = not FIXED.isdisjoint(self._settings)
        try:
            self._native = NativeIndex(arguments, folder, has_fixed, "memory" in self._settings)
        finally:
            pass_on_log()

    def _call(self, content: object, **columns: object) -> Call:
        if is_one_row(content):
            content, columns = [content], {name: _as_column(value) for name, value in columns.items()}
        with self._lock:
            has_sets = self._native.has_sets()
        return Call(self._settings, has_sets, content=content, **columns)

    def _checked(self, call: Call, most_bytes: int, are_items: bool) -> Iterator[Rows]:
        """The chunks of `call`, once all have passed their checks and any first items have been fitted to."""
        kept: list[Rows] = []
        room = _KEPT_BYTES
        for rows in call.chunks(most_bytes):
            if (room := room - rows.bytes) >= 0 or not kept:
                kept.append(rows)
            self._native.check(kept[0] if are_items else None, rows)
        count = sum(map(len, kept))

        def all_chunks() -> Iterator[Rows]:
            yield from kept
            yield from call.chunks(most_bytes, count)

        if are_items and call.count > 1:
            self._native.fit(all_chunks())
        return all_chunks()

    def add(
        self,
        content: object,
        ids: object = None,
        times: object = None,
        meta: object = None,
        *,
        quality: object = None,
        progress: Progress = False,
    ) -> None:
        """Index the rows of `content`, each in place of any item with its id.

        `content` is a column as `streamlsh.dedup` takes one, or a single row. `ids` are strings or integers,
        and by default count on from 0, or from the highest so far. `times` are datetimes, dates as strings, or counts since
        the epoch. `meta` is a dict for each row, or a data frame, which matches show and `where` tests.

        After Ctrl-C, the rows so far stay in the index.
        """
        call, done = self._call(content, ids=ids, times=times, meta=meta, quality=quality), 0
        with self._lock, watched(progress, call.count) as show:
            for rows in self._checked(call, _ITEM_BYTES, are_items=True):
                done += len(rows)
                self._native.add(rows, call.has_integer_ids())
                show(done)

    def dedup(
        self,
        content: object,
        ids: object = None,
        times: object = None,
        meta: object = None,
        *,
        quality: object = None,
        progress: Progress = False,
    ) -> Hits:
        """Like `add`, but first find the earlier items that each row duplicates.

        A match needs a score of 0.8, unless the index has a `min_similarity`.
        """
        call, hits = self._call(content, ids=ids, times=times, meta=meta, quality=quality), Hits()
        with self._lock, watched(progress, call.count) as show:
            for rows in self._checked(call, _QUERY_BYTES, are_items=True):
                hits._extend(*self._native.dedup(rows, call.has_integer_ids()))
                show(len(hits))
        return hits

    def search(
        self,
        queries: object,
        top: int | str | None = None,
        *,
        times: object = None,
        where: Mapping[str, object] | None = None,
        progress: Progress = False,
        **limits: object,
    ) -> Hits:
        """Find the `top` items that are most like each query: 10 by default, or "all" within the limits.

        The `limits` are `min_similarity`, `max_similarity`, `distinct`, `recency`, `max_age`, `min_quality` and
        `min_popularity`, and override those of the index. `where` tests `meta`, as in {"lang": ["en", "de"]}.

        Queries with `times` move the index's clock as items do, and so can expire items for good.
        """
        check_known("search", limits, LIMITS)
        own = [
            (name, spelled(name, value))
            for name, value in {"top": top, **limits}.items()
            if value is not None
        ]
        if not isinstance(where, Mapping | None):
            raise TypeError(f"`where` must be a dict, not {type(where).__name__}")
        tests = None if where is None else json.dumps(plain(where))
        call, hits = self._call(queries, times=times), Hits()
        with self._lock, watched(progress, call.count) as show:
            for rows in (
                call.chunks(_QUERY_BYTES) if times is None else self._checked(call, _QUERY_BYTES, False)
            ):
                hits._extend(*self._native.search(rows, own, tests))
                show(len(hits))
        return hits

    def _rows_of_ids(self, ids: object, **columns: object) -> Rows:
        ids = list(ids) if isinstance(ids, AbstractSet) else _as_column(ids)
        call = Call(
            self._settings, False, ids=ids, **{name: _as_column(value) for name, value in columns.items()}
        )
        return call.rows(0, call.count)

    def delete(self, ids: object, times: object = None) -> None:
        """Remove the items with these ids. An id that the index does not hold is no error."""
        with self._lock, watched(False, None):
            self._native.delete(self._rows_of_ids(ids, times=times))

    def interest(self, ids: object, times: object = None, *, quality: object = None) -> int:
        """Note interest in these items, which raises their popularity and renews them.

        Returns the number of ids that had no effect, because their items are unknown or forgotten.
        """
        with self._lock, watched(False, None):
            return self._native.interest(self._rows_of_ids(ids, times=times, quality=quality))

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the index to `folder`, from which `load`, or a job with this `state`, can go on."""
        with self._lock, watched(False, None):
            self._native.save(Path(folder))

    @property
    def evicted(self) -> int:
        """The number of items that have been forgotten for lack of memory."""
        with self._lock:
            return self._native.status()[1]

    def __len__(self) -> int:
        with self._lock:
            return self._native.status()[0]

    def __repr__(self) -> str:
        with self._lock:
            count, evicted, kind = self._native.status()
        parts = [f"{count:,} item{'s' * (count != 1)}"] + [f"each {kind}"] * bool(kind)
        parts += [f"{evicted:,} evicted"] * bool(evicted)
        return (
            f"<Index: {', '.join(parts + [f'{name}={value!r}' for name, value in self._settings.items()])}>"
        )

    def __getstate__(self) -> tuple[dict[str, object], dict[str, bytes]]:
        with self._lock, tempfile.TemporaryDirectory() as folder:
            self.save(folder)
            files = {path.name: path.read_bytes() for path in Path(folder).iterdir()}
            # A fitted state has what these files gave it, and they may be missing where it is unpickled.
            names_files = self._native.status()[2] and not {"idf", "stop_words"}.isdisjoint(self._settings)
        return {
            name: value for name, value in self._settings.items() if not (names_files and name in FIXED)
        }, files

    def __setstate__(self, state: tuple[dict[str, object], dict[str, bytes]]) -> None:
        settings, files = state
        with tempfile.TemporaryDirectory() as folder:
            for name, content in files.items():
                Path(folder, Path(name).name).write_bytes(content)
            self._open("Index", Path(folder), settings)
