"""The ten embeddings nearest to each query, in a window that slides while they are asked."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import faiss
import hnswlib
import numpy as np
import usearch.index

from contests import Contest, Entrant, Stopwatch, ours, share_as_good
from contests.streaming import with_pathway
from harness import read
from workloads import ROUND_ITEMS, ROUND_QUERIES, VECTOR_SEARCH, WINDOW_ROUNDS, Vectors, write_vectors

# Takes a round's items with their ids, the ids that go, and its queries. Returns the ids that each finds.
Round = Callable[[Vectors, Any, Any, Vectors], Any]

# Scores that are this close are a tie.
SLACK = 1e-6


def with_faiss(trained: Any, probes: int) -> Round:
    index = faiss.deserialize_index(trained)
    if probes:
        index.nprobe = probes

    def play(items: Vectors, ids: Any, gone: Any, queries: Vectors) -> Any:
        index.add_with_ids(items, ids)
        if len(gone):
            index.remove_ids(faiss.IDSelectorRange(int(gone[0]), int(gone[-1]) + 1))
        return index.search(queries, 10)[1]

    return play


def with_fast_scan(trained: Any, probes: int, rescored: int) -> Round:
    """It loses recall on what is added after a removal. So it keeps every vector, and is told which count."""
    coarse = faiss.deserialize_index(trained)
    index = faiss.IndexRefineFlat(coarse)

    def play(items: Vectors, ids: Any, gone: Any, queries: Vectors) -> Any:
        index.add(items)
        live = faiss.IDSelectorRange(int(gone[-1]) + 1, index.ntotal) if len(gone) else None
        scan = faiss.SearchParametersIVF(nprobe=probes, sel=live)
        both = faiss.IndexRefineSearchParameters(k_factor=rescored / 10, base_index_params=scan)
        return index.search(queries, 10, params=both)[1]

    return play


def with_usearch(dimension: int, links: int, adding: int, searching: int) -> Round:
    effort = {"connectivity": links, "expansion_add": adding, "expansion_search": searching}
    index = usearch.index.Index(ndim=dimension, metric="cos", dtype="i8", **effort)

    def play(items: Vectors, ids: Any, gone: Any, queries: Vectors) -> Any:
        if len(gone):
            index.remove(gone, threads=1)
        index.add(ids, items, threads=1)
        return index.search(queries, 10, threads=1).keys

    return play


def with_hnswlib(dimension: int, links: int, adding: int, searching: int) -> Round:
    index = hnswlib.Index("ip", dimension)
    # Reusing the places of deleted items is several times slower than leaving them.
    index.init_index(2 * WINDOW_ROUNDS * ROUND_ITEMS, M=links, ef_construction=adding)
    index.set_ef(searching)

    def play(items: Vectors, ids: Any, gone: Any, queries: Vectors) -> Any:
        for each in gone:
            index.mark_deleted(each)
        index.add_items(items, ids, num_threads=1)
        return index.knn_query(queries, 10, num_threads=1)[0]

    return play


def contest() -> Contest:
    items, queries = write_vectors()
    dimension, ids = items.shape[2], np.arange(len(items) * ROUND_ITEMS).reshape(len(items), -1)
    flat, asked = items.reshape(-1, dimension), queries.reshape(-1, dimension)

    def window(number: int) -> range:
        return range(max(0, number + 1 - WINDOW_ROUNDS) * ROUND_ITEMS, (number + 1) * ROUND_ITEMS)

    ideal = [
        scores.tolist()
        for number, live in enumerate(map(window, range(len(items))))
        for scores in np.partition(queries[number] @ flat[live.start : live.stop].T, -10)[:, -10:]
    ]

    def recall(found: Sequence[Sequence[int]]) -> float:
        live = [
            list({int(n) for n in each if int(n) in window(at // ROUND_QUERIES)})
            for at, each in enumerate(found)
        ]
        scores = [(flat[each] @ query).tolist() for each, query in zip(live, asked, strict=True)]
        return share_as_good(scores, ideal, SLACK)

    def attempt(start: Callable[[], Round], watch: Stopwatch) -> float:
        play, found = start(), []
        for number in range(len(items)):
            gone = ids[number - WINDOW_ROUNDS] if number >= WINDOW_ROUNDS else []
            with watch.running():
                answers = play(items[number], ids[number], gone, queries[number])
            found.extend(answers)
        return recall(found)

    @cache
    def trained(recipe: str) -> Any:
        """Not timed, though it sees items that are yet to come."""
        index = faiss.index_factory(dimension, recipe, faiss.METRIC_INNER_PRODUCT)
        index.train(flat[::5])
        return faiss.serialize_index(index)

    def of_faiss(tool: str, recipe: str, probes: int) -> Entrant:
        setting = f"{recipe}, {probes} probes" if probes else recipe
        return Entrant(tool, setting, partial(attempt, lambda: with_faiss(trained(recipe), probes)))

    def of_fast_scan(recipe: str, probes: int, rescored: int) -> Entrant:
        job = partial(attempt, lambda: with_fast_scan(trained(recipe), probes, rescored))
        return Entrant("faiss IVF fast-scan", f"{recipe}, {probes} probes, best {rescored} rescored", job)

    def of_graph(tool: str, start: Callable[..., Round], *shape: int) -> Entrant:
        setting = "{} links, {} to add, {} to search".format(*shape)
        return Entrant(tool, setting, partial(attempt, partial(start, dimension, *shape)))

    def of_pathway(kind: str) -> Entrant:
        return Entrant(
            f"Pathway {kind}", "as of now", lambda watch: recall(with_pathway(kind, items, queries, watch))
        )

    def our_recall() -> float:
        return recall([[match["id"] for match in answer["matches"]] for answer in read("answers")])

    cells = [(64, 20), (128, 32), (256, 24), (256, 40), (256, 48), (256, 52), (256, 96), (512, 80)]
    entrants = [
        *ours(VECTOR_SEARCH, 0.9, [0.7, 0.8, 0.95, 0.99], our_recall),
        of_faiss("faiss flat", "IDMap,Flat", 0),
        *(of_faiss("faiss IVF flat", f"IVF{lists},Flat", probes) for lists, probes in cells),
        *(of_faiss("faiss IVF SQ8", f"IVF{lists},SQ8", probes) for lists, probes in cells),
        *(
            of_fast_scan(f"IVF{lists},PQ64x4fs", probes, rescored)
            for lists, probes in [(32, 12), (32, 16), (64, 20), (64, 24), (128, 36), (128, 64)]
            for rescored in [40, 60]
        ),
        *(of_graph("usearch", with_usearch, 16, *effort) for effort in [(32, 96), (64, 128)]),
        *(of_graph("hnswlib", with_hnswlib, 16, *effort) for effort in [(32, 48), (32, 96)]),
        *map(of_pathway, ["brute force", "USearch"]),
    ]
    return Contest("Top-10 on embeddings", "Queries", len(asked), 0.9, entrants)
