"""The ten embeddings nearest to each query, in a window that slides while they are asked."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import faiss
import hnswlib
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import rabitqlib
import scann
import usearch.index

from contests import Accuracy, Contest, Entrant, Stopwatch, our_entrant, ours, share_as_good
from contests.streaming import with_pathway
from harness import read
from workloads import (
    FIRST_SECOND,
    PARQUET_SEARCH,
    ROUND_ITEMS,
    ROUND_QUERIES,
    VECTOR_SEARCH,
    WINDOW_ROUNDS,
    Vectors,
    write_vectors,
)

# Takes a round's items with their ids, the ids that go, and its queries. Returns the ids that each finds.
Round = Callable[[Vectors, Any, Any, Vectors], Any]

# Scores that are this close are a tie.
SLACK = 1e-6


def write_parquet(name: str, rounds: Vectors) -> None:
    """The same records as in JSON, with pyarrow's default settings."""
    count, size, dimension = rounds.shape
    ids = np.arange(count * size)
    vectors = pa.array(list(rounds.reshape(-1, dimension)), pa.list_(pa.float32()))
    pq.write_table(pa.table({"id": ids, "time": FIRST_SECOND + ids // size, "vector": vectors}), name)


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


def with_rabitq(sample: Vectors, lists: int, bits: int, probes: int) -> Round:
    index = rabitqlib.IvfIndex(sample.shape[1], lists, nbits=bits, metric="ip", seed=1)
    index.train(sample, num_threads=1)

    def play(items: Vectors, ids: Any, gone: Any, queries: Vectors) -> Any:
        if len(gone):
            index.remove(gone)
        # It numbers the items from 0, as `ids` does.
        index.add(items, num_threads=1, fast_quantization=True)
        return index.search(queries, 10, probes, high_accuracy=False, num_threads=1)[0]

    return play


def with_scann(sample: Vectors, leaves: int, probes: int, rescored: int) -> Round:
    """It trains on what it is built with, so it is built with the sample and then emptied.

    Anisotropic quantisation is off: it makes adding three times as slow, for little more recall.
    """
    builder = scann.scann_ops_pybind.builder(sample, 10, "dot_product").set_n_training_threads(1)
    builder.tree(leaves, probes, spherical=True).score_ah(2).reorder(rescored)
    index = builder.build(docids=list(range(-len(sample), 0)))
    index.delete(list(index.docids))
    index.set_num_threads(0)
    index.reserve(WINDOW_ROUNDS * ROUND_ITEMS)

    def play(items: Vectors, ids: Any, gone: Any, queries: Vectors) -> Any:
        if len(gone):
            index.delete(gone.tolist())
        index.upsert(ids.tolist(), items, batch_size=len(items))
        return index.search_batched(queries)[0]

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
    write_parquet("items.parquet", items)
    write_parquet("queries.parquet", queries)
    dimension, ids = items.shape[2], np.arange(len(items) * ROUND_ITEMS).reshape(len(items), -1)
    flat, asked = items.reshape(-1, dimension), queries.reshape(-1, dimension)

    def window(number: int) -> range:
        return range(max(0, number + 1 - WINDOW_ROUNDS) * ROUND_ITEMS, (number + 1) * ROUND_ITEMS)

    ideal = [
        scores.tolist()
        for number, live in enumerate(map(window, range(len(items))))
        for scores in np.partition(queries[number] @ flat[live.start : live.stop].T, -10)[:, -10:]
    ]

    def recall(found: Sequence[Sequence[int]]) -> Accuracy:
        live = [
            list({int(n) for n in each if int(n) in window(at // ROUND_QUERIES)})
            for at, each in enumerate(found)
        ]
        scores = [(flat[each] @ query).tolist() for each, query in zip(live, asked, strict=True)]
        return Accuracy(share_as_good(scores, ideal, SLACK))

    def attempt(start: Callable[[], Round], watch: Stopwatch) -> Accuracy:
        play, found = start(), []
        for number in range(len(items)):
            gone = ids[number - WINDOW_ROUNDS] if number >= WINDOW_ROUNDS else []
            with watch.running():
                answers = play(items[number], ids[number], gone, queries[number])
            found.extend(answers)
        return recall(found)

    # Training is not timed, though it sees items that are yet to come.
    sample = np.ascontiguousarray(flat[::5])

    @cache
    def trained(recipe: str) -> Any:
        index = faiss.index_factory(dimension, recipe, faiss.METRIC_INNER_PRODUCT)
        index.train(sample)
        return faiss.serialize_index(index)

    def of_faiss(tool: str, recipe: str, probes: int) -> Entrant:
        setting = f"{recipe}, {probes} probes" if probes else recipe
        return Entrant(tool, setting, partial(attempt, lambda: with_faiss(trained(recipe), probes)))

    def of_fast_scan(recipe: str, probes: int, rescored: int) -> Entrant:
        job = partial(attempt, lambda: with_fast_scan(trained(recipe), probes, rescored))
        return Entrant("faiss IVF fast-scan", f"{recipe}, {probes} probes, best {rescored} rescored", job)

    def of_rabitq(*shape: int) -> Entrant:
        setting = "{} lists, {} bits, {} probes".format(*shape)
        return Entrant("rabitqlib", setting, partial(attempt, partial(with_rabitq, sample, *shape)))

    def of_scann(*shape: int) -> Entrant:
        setting = "{} leaves, {} probes, best {} rescored".format(*shape)
        return Entrant("ScaNN", setting, partial(attempt, partial(with_scann, sample, *shape)))

    def of_graph(tool: str, start: Callable[..., Round], *shape: int) -> Entrant:
        setting = "{} links, {} to add, {} to search".format(*shape)
        return Entrant(tool, setting, partial(attempt, partial(start, dimension, *shape)))

    def of_pathway(kind: str) -> Entrant:
        return Entrant(
            f"Pathway {kind}", "as of now", lambda watch: recall(with_pathway(kind, items, queries, watch))
        )

    def our_recall() -> Accuracy:
        return recall([[match["id"] for match in answer["matches"]] for answer in read("answers")])

    from_json = our_entrant(VECTOR_SEARCH, "--recall 0.9", our_recall)
    from_json.setting += ", from base64 in JSON"
    cells = [(128, 32), (256, 24), (256, 52), (256, 96)]
    entrants = [
        *ours(PARQUET_SEARCH, 0.9, [0.7, 0.8, 0.95, 0.99], our_recall),
        from_json,
        our_entrant(PARQUET_SEARCH, "--exact", our_recall),
        of_faiss("faiss flat", "IDMap,Flat", 0),
        *(of_faiss("faiss IVF flat", f"IVF{lists},Flat", probes) for lists, probes in cells),
        *(of_faiss("faiss IVF SQ8", f"IVF{lists},SQ8", probes) for lists, probes in [(64, 20), *cells]),
        *(of_fast_scan("IVF32,PQ64x4fs", *effort) for effort in [(12, 40), (12, 60), (16, 40), (16, 60)]),
        of_fast_scan("IVF64,PQ64x4fs", 24, 40),
        of_fast_scan("IVF128,PQ64x4fs", 64, 60),
        *(of_rabitq(128, 7, probes) for probes in [20, 37, 64]),
        of_rabitq(64, 7, 23),
        *(of_scann(64, probes, rescored) for probes, rescored in [(12, 30), (22, 50), (32, 60), (48, 80)]),
        *(of_graph("usearch", with_usearch, 16, *effort) for effort in [(32, 96), (64, 128)]),
        *(of_graph("hnswlib", with_hnswlib, 16, *effort) for effort in [(32, 48), (32, 96)]),
        *map(of_pathway, ["brute force", "USearch"]),
    ]
    return Contest("Top-10 on embeddings", "Queries", len(asked), 0.9, entrants)
