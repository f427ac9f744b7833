"""The job of `vectors.py` on Pathway, a streaming engine with nearest-neighbour indexes."""

from typing import Any

import numpy as np
import pathway as pw
from pathway.engine import BruteForceKnnMetricKind, USearchMetricKind
from pathway.internals.parse_graph import G
from pathway.stdlib import indexing

from contests import Stopwatch
from workloads import ROUND_ITEMS, WINDOW_ROUNDS, Vectors


def stream(rows: list[tuple[int, Vectors, int, int]]) -> Any:
    """Each row has a number, a vector, an even time, and 1 to add it or -1 to remove it."""
    columns = {"number": pw.column_definition(dtype=int, primary_key=True)}
    schema = pw.schema_builder({**columns, "vector": pw.column_definition(dtype=np.ndarray)})
    return pw.debug.table_from_rows(schema, sorted(rows, key=lambda row: row[2]), is_stream=True)


def with_pathway(kind: str, items: Vectors, queries: Vectors, watch: Stopwatch) -> list[list[int]]:
    G.clear()
    dimension = items.shape[2]
    added = [(n, each, 4 * (n // ROUND_ITEMS) + 2, 1) for n, each in enumerate(items.reshape(-1, dimension))]
    removed = [(n, each, time + 4 * WINDOW_ROUNDS, -1) for n, each, time, _ in added]
    data = stream(added + removed[: -WINDOW_ROUNDS * ROUND_ITEMS])
    flat = queries.reshape(-1, dimension)
    asked = stream([(n, each, 4 * (n // queries.shape[1]) + 4, 1) for n, each in enumerate(flat)])
    size = {"dimensions": dimension, "reserved_space": (WINDOW_ROUNDS + 1) * ROUND_ITEMS}
    if kind == "USearch":
        effort = {"connectivity": 16, "expansion_add": 32, "expansion_search": 256}
        inner = indexing.USearchKnn(data.vector, None, metric=USearchMetricKind.COS, **size, **effort)
    else:
        inner = indexing.BruteForceKnn(data.vector, None, metric=BruteForceKnnMetricKind.COS, **size)
    answers = indexing.DataIndex(data, inner).query_as_of_now(asked.vector, number_of_matches=10)
    found: list[list[int]] = [[] for _ in flat]

    def note(key: object, row: dict[str, Any], time: int, is_addition: bool) -> None:
        if is_addition:
            found[row["query"]] = list(row["matches"])

    pw.io.subscribe(answers.select(query=pw.left.number, matches=pw.right.number), note)
    with watch.running():
        pw.run(monitoring_level=pw.MonitoringLevel.NONE, default_logging=False)
    return found
