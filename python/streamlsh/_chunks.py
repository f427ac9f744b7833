"""Cuts the columns of a call into chunks of native rows."""

import datetime
import json
import logging
import math
import re
import sys
from collections.abc import Iterator, Mapping
from time import monotonic
from typing import Any

import numpy as np

from ._columns import as_list, column_of, content_rows, is_arrow, is_frame, is_pandas, is_polars, length
from ._native import Rows, TimeColumn
from ._settings import spelled

# The rows of the first chunk. Later ones are sized by the rows before them.
_FIRST_ROWS = 32

# A chunk should take no longer than this, since Ctrl-C is seen only between two.
_CHUNK_SECONDS = 0.2

_NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 1000, "ns": 1}


def _time_column(times: Any) -> tuple[Any, bool]:
    """The column of `times`, as `datetime64` if its type allows, and whether that is without a zone."""
    if is_pandas(times) and getattr(times.dtype, "tz", None) is not None:
        return times.array.tz_convert(None).to_numpy(), False
    times = column_of("times", times)
    if is_arrow(times) and sys.modules["pyarrow"].types.is_timestamp(times.type):
        return np.asarray(times), times.type.tz is None
    if is_polars(times) and hasattr(times.dtype, "time_zone"):
        return times.to_numpy(), times.dtype.time_zone is None
    if isinstance(times, np.ndarray) and times.dtype.kind == "M":
        unit, multiple = np.datetime_data(times.dtype)
        return times if unit in _NANOSECONDS and multiple == 1 else times.astype("datetime64[us]"), True
    if isinstance(times, np.ndarray) and times.dtype.kind == "m":
        raise TypeError("`times` must be instants, not durations")
    return times, True


def _are_dates_without_dashes(times: Any) -> bool:
    ends = as_list(times[:1]) + as_list(times[-1:])
    is_date = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d").fullmatch
    return bool(ends) and all(isinstance(end, int) and is_date(str(end)) for end in ends)


def _spelled_time(time: object) -> object:
    if isinstance(time, datetime.date | np.datetime64):
        text = time.isoformat() if isinstance(time, datetime.date) else str(time)
        return None if text == "NaT" else text
    return float(time) if isinstance(time, np.floating) else time


def plain(value: Any) -> Any:
    """`value` in the types of JSON, as far as it can be. A gap in a data frame becomes None."""
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, Mapping):
        return {plain(key): plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple | set | frozenset | range):
        return [plain(each) for each in value]
    if isinstance(value, datetime.date | np.datetime64):
        return _spelled_time(value)
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if is_pandas(value) or is_polars(value) or is_arrow(value):
        return plain(as_list(value))
    return None if "pandas" in sys.modules and value is sys.modules["pandas"].NA else value


def _json(meta: object) -> str | Exception | None:
    try:
        meta = plain(meta)
        if not isinstance(meta, dict | None):
            return TypeError(f"it must be a dict, not {type(meta).__name__}")
        return json.dumps(meta, ensure_ascii=False, separators=(",", ":")) if meta else None
    except (TypeError, ValueError, RecursionError) as error:
        return error


def _records(part: Any) -> list[Any]:
    if not is_frame(part):
        return as_list(part)
    if hasattr(part, "iloc"):
        return list(part.to_dict("records"))
    return list(part.to_dicts() if hasattr(part, "to_dicts") else part.to_pylist())


class Call:
    """The columns of one call, which must be of one length. Any but the first may be None.

    Lists of integers are sets if the job `has_sets`, and otherwise vectors.
    """

    def __init__(self, settings: Mapping[str, object], has_sets: bool, **columns: Any) -> None:
        self._has_sets = has_sets
        self._columns = {}
        for name, values in columns.items():
            if name == "times" and values is not None:
                self._columns[name], self._is_naive = _time_column(values)
                if not settings.get("time_format") and _are_dates_without_dashes(self._columns[name]):
                    logging.getLogger("streamlsh").warning(
                        "`times` are read as seconds since 1970; if they are dates, give time_format='%Y%m%d'"
                    )
            elif name == "meta" and is_frame(values):
                self._columns[name] = values
            elif values is not None or not self._columns:
                self._columns[name] = column_of(name, values)
        (first, column), *others = self._columns.items()
        self.count = length(column)
        for name, other in others:
            if length(other) != self.count:
                raise ValueError(f"`{name}` has {length(other):,} rows, but `{first}` has {self.count:,}")
        self._times = time_reader(settings)

    def has_integer_ids(self) -> bool:
        """Whether the first id is an integer, as those are that are not given."""
        ids = self._columns.get("ids", [0])
        return any(isinstance(first, int | np.integer) for first in as_list(ids[:1]))

    def chunks(self, most_bytes: int, start: int = 0) -> Iterator[Rows]:
        """All rows from `start`, in chunks of about `most_bytes` or less."""
        size = _FIRST_ROWS
        while start < self.count:
            rows = self.rows(start, min(start + size, self.count))
            start += len(rows)
            most, began = min(8 * size, len(rows) * most_bytes // rows.bytes), monotonic()
            yield rows
            size = max(1, int(min(most, size * _CHUNK_SECONDS / max(monotonic() - began, 1e-6))))

    def rows(self, start: int, stop: int) -> Rows:
        if "content" in self._columns:
            rows = content_rows(self._columns["content"], start, stop, self._has_sets)
        else:
            rows = Rows(start, stop - start)
        for name, column in self._columns.items():
            match name:
                case "ids":
                    rows.set_ids(as_list(column[start:stop]))
                case "scope":
                    rows.set_scopes(as_list(column[start:stop]))
                case "quality":
                    rows.set_qualities(as_list(column[start:stop]))
                case "meta":
                    part = getattr(column, "iloc", column)[start:stop]
                    rows.set_meta([_json(meta) for meta in _records(part)])
                case "times" if isinstance(column, np.ndarray) and column.dtype.kind == "M":
                    ticks, unit = column[start:stop].astype(np.int64), np.datetime_data(column.dtype)[0]
                    rows.set_datetimes(ticks, _NANOSECONDS[unit], self._is_naive, self._times)
                case "times":
                    rows.set_times([_spelled_time(time) for time in as_list(column[start:stop])], self._times)
        return rows


def time_reader(settings: Mapping[str, object]) -> TimeColumn:
    given = {name: settings.get(name) for name in ("time_format", "time_zone")}
    return TimeColumn(*(None if value is None else spelled(name, value) for name, value in given.items()))
