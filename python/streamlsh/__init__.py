"""Similarity search over endless streams, in fixed memory.

`dedup` and `group` judge the rows of a column, an `Index` answers searches, and `run` and its kin run
the jobs of the `streamlsh` command on files and Kafka topics. Keyword arguments are the command's
flags, with `_` for `-`. The log goes to the logger `streamlsh`.
"""

import importlib
from typing import TYPE_CHECKING

from ._jobs import evaluate, follow, idf, plan, run, serve
from ._native import VERSION, Error

if TYPE_CHECKING:
    from ._index import Hits, Index
    from ._verdicts import Duplicates, Groups, dedup, group

__version__ = VERSION
__all__ = [
    "Duplicates",
    "Error",
    "Groups",
    "Hits",
    "Index",
    "dedup",
    "evaluate",
    "follow",
    "group",
    "idf",
    "plan",
    "run",
    "serve",
]

if not TYPE_CHECKING:
    # These need NumPy, which would cost the command a tenth of a second and some of its --memory.
    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'streamlsh' has no attribute {name!r}")
        module = importlib.import_module("._index" if name in ("Hits", "Index") else "._verdicts", __name__)
        return globals().setdefault(name, getattr(module, name))

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
