"""Spells keyword arguments as the command's flags, so that one parser checks both."""

import difflib
import numbers
import os
from collections.abc import Collection, Iterable, Mapping
from datetime import timedelta, tzinfo

from . import _native

# fmt: off
LIMITS = frozenset({
    "top", "min_similarity", "max_similarity", "distinct", "recency", "max_age", "min_quality", "min_popularity",
})

# The settings that a saved index keeps.
FIXED = frozenset({
    "retention", "tick", "metric", "recall", "exact", "family", "hashes", "tables", "depth", "exact_until", "seed",
    "ignore_quality", "insertion_factor", "interest_decay", "interest_horizon", "probe", "spread", "reuse_hashes",
    "idf", "language", "shingles", "analysis", "stop_words", "mask", "mask_pattern", "markup", "store",
})
# fmt: on

OF_INDEX = LIMITS | FIXED | {"memory", "workers", "kernels", "time_format", "time_zone"}
OF_COLUMNS = OF_INDEX | {"refresh", "lateness", "sort", "when_full", "partition"}

# Python has `logging` in their place.
_OF_THE_LOG = {"log", "log_format"}

# For each command and each of its keywords, whether that takes a value and whether it takes several.
_FLAGS: dict[str, dict[str, tuple[bool, bool]]] = {}


def _flags(command: str) -> dict[str, tuple[bool, bool]]:
    if command not in _FLAGS:
        flags = {name.replace("-", "_"): (value, several) for name, value, several in _native.flags(command)}
        _FLAGS[command] = {name: flag for name, flag in flags.items() if name not in _OF_THE_LOG}
    return _FLAGS[command]


def spelled(name: str, value: object) -> str:
    """One `value` of the keyword `name`, as it would be typed."""
    if isinstance(value, str | os.PathLike):
        return os.fsdecode(value)
    if name == "time_zone" and isinstance(value, tzinfo):
        return str(value)
    if isinstance(value, timedelta):
        if name == "retention":
            raise TypeError("`retention` must name a policy too, as in 'window:3d' or 'half-life:3d'")
        return f"{value // timedelta(microseconds=1)}us"
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return str(value).removesuffix(".0")
    raise TypeError(f"`{name}` must be a string, a number, a path or a timedelta, not {type(value).__name__}")


def _several(name: str, value: object) -> list[str]:
    if isinstance(value, Mapping) and name.startswith("kafka"):
        return [
            f"{key}={str(each).lower() if isinstance(each, bool) else spelled(name, each)}"
            for key, each in value.items()
        ]
    if hasattr(value, "shape"):
        raise TypeError(
            f"`{name}` must be a string, a path or a list of those; rows in memory go to an Index"
        )
    if isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping):
        return [spelled(name, each) for each in value]
    return [spelled(name, value)]


def check_known(caller: str, given: Iterable[str], known: Collection[str]) -> None:
    """Raises TypeError for a keyword that the function `caller` does not have."""
    for name in given:
        if name not in known:
            advice = "".join(
                f". Did you mean {like!r}?" for like in difflib.get_close_matches(name, known, 1)
            )
            raise TypeError(f"{caller}() got an unexpected keyword argument {name!r}{advice}")


def command_line(
    caller: str, command: str, settings: Mapping[str, object], only: Collection[str] | None = None
) -> list[str]:
    """The arguments of `command` with these `settings`, of which `caller` may take `only` some."""
    flags, arguments = _flags(command), ["streamlsh", command]
    check_known(caller, settings, flags if only is None else flags.keys() & only)
    for name, value in settings.items():
        flag, (takes_value, takes_several) = "--" + name.replace("_", "-"), flags[name]
        if value is None:
            continue
        if takes_value:
            values = _several(name, value) if takes_several else [spelled(name, value)]
            arguments += [f"{flag}={each}" for each in values]
        elif value not in (True, False):
            raise TypeError(f"`{name}` must be True or False, not {value!r}")
        elif value:
            arguments.append(flag)
    return arguments
