"""Measure the Python package on one core, beside other packages and beside the command.

Usage: cargo build --release; bench/with-peers package.py DATA_FOLDER [SECTION ...]
"""

import os
import statistics
import time
from collections.abc import Callable, Iterable
from functools import partial
from itertools import islice
from typing import Any

import faiss
import numpy as np
import pyarrow
import usearch.index

import streamlsh
from contests.duplicates import BATCH, Step, with_datasketch, with_rensa
from harness import EMBEDDINGS, HEADLINES, header, main, read, row, run, write
from workloads import DEDUP_RADIUS, DEDUP_WINDOW, Vectors, write_word_sets

ROUNDS = 5
CORES = os.sched_getaffinity(0)


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    """The result of `call`, and its seconds."""
    started = time.perf_counter()
    return call(), time.perf_counter() - started


def use_cores(count: int) -> None:
    """Keeps this thread, and the threads and processes that it starts, to so many cores."""
    os.sched_setaffinity(0, sorted(CORES)[:count])


def embeddings() -> Vectors:
    vectors = np.load("embeddings").astype(np.float32)
    return np.asarray(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))


def dedup() -> None:
    write_word_sets()
    words = [item["set"] for item in read("items")]
    sets = [frozenset(each) for each in words]

    def job(**settings: Any) -> streamlsh.Duplicates:
        window = f"threshold:{DEDUP_WINDOW}"
        return streamlsh.dedup(words, min_similarity=DEDUP_RADIUS, retention=window, **settings)

    duplicates = job(exact=True).duplicate.sum()

    def with_peer(peer: Callable[[int, int], Step], bands: int, rows: int) -> list[Iterable[int]]:
        step, starts = peer(bands, rows), range(0, len(words), BATCH)
        return [found for first in starts for found in step(words[first : first + BATCH], first)]

    def has_twin(own: frozenset[str], candidates: Iterable[int]) -> bool:
        return any(len(own & sets[at]) / len(own | sets[at]) >= DEDUP_RADIUS for at in candidates if at >= 0)

    header("Package", "Setting", "Recall", "Seconds")
    entrants: list[tuple[str, str, int, Callable[[], Any]]] = [
        ("streamlsh", "`recall=0.97`", ROUNDS, lambda: job(recall=0.97, workers=1).match[:, None]),
        ("rensa", "8 bands of 6", ROUNDS, partial(with_peer, with_rensa, 8, 6)),
        ("datasketch", "4 bands of 3", 1, partial(with_peer, with_datasketch, 4, 3)),
    ]
    for name, setting, rounds, call in entrants:
        recall = sum(map(has_twin, sets, call())) / duplicates
        seconds = statistics.median(timed(call)[1] for _ in range(rounds))
        row(name, setting, f"{recall:.3f}", f"{seconds:.2f}")


# Builds an index of the items, and returns what finds the ids of each query's ten nearest.
Builder = Callable[[Vectors], Callable[[Vectors], Any]]


def with_streamlsh(items: Vectors) -> Callable[[Vectors], Any]:
    index = streamlsh.Index(workers=1)
    index.add(items)
    return lambda queries: index.search(queries).ids


def with_faiss(recipe: str, effort: str, items: Vectors) -> Callable[[Vectors], Any]:
    index = faiss.index_factory(items.shape[1], recipe, faiss.METRIC_INNER_PRODUCT)
    index.train(items[::5])
    index.add(items)
    faiss.ParameterSpace().set_index_parameters(index, effort)
    return lambda queries: index.search(queries, 10)[1]


def with_usearch(effort: int, items: Vectors) -> Callable[[Vectors], Any]:
    index = usearch.index.Index(ndim=items.shape[1], metric="cos", expansion_search=effort)
    index.add(np.arange(len(items)), items, threads=1)
    return lambda queries: index.search(queries, 10, threads=1).keys


def index() -> None:
    items, queries = np.split(embeddings(), [90_000])
    tenth = np.concatenate([np.partition(part @ items.T, -10)[:, -10] for part in np.split(queries, 20)])
    header("Package", "Setting", "Recall", "Seconds to add", "To search", "Both")
    entrants: list[tuple[str, str, Builder]] = [
        ("streamlsh", "none", with_streamlsh),
        *(
            ("faiss", f"{recipe} {effort}", partial(with_faiss, recipe, effort))
            for recipe, effort in [
                ("Flat", ""),
                ("IVF256,Flat", "nprobe=80"),
                ("IVF256,SQ8", "nprobe=96"),
                ("IVF128,PQ64x4fs,RFlat", "nprobe=48,k_factor_rf=6"),
                ("IVF128,PQ64x4fs,RFlat", "nprobe=64,k_factor_rf=6"),
                ("HNSW16", "efSearch=96"),
                ("HNSW16", "efSearch=160"),
            ]
        ),
        *(("usearch", f"{effort} to search", partial(with_usearch, effort)) for effort in [64, 128]),
    ]
    for name, setting, build in entrants:
        search, adding = timed(partial(build, items))
        found, searching = min((timed(partial(search, queries)) for _ in range(3)), key=lambda run: run[1])
        scores = np.einsum("qd,qkd->qk", queries, items[np.array(found, np.int64)])
        recall = np.mean(scores >= tenth[:, None] - 1e-6)
        row(
            name,
            setting,
            f"{recall:.3f}",
            *(f"{each:.2f}" for each in [adding, searching, adding + searching]),
        )


def add_and_search(items: Any, queries: Any, workers: int) -> None:
    index = streamlsh.Index(workers=workers)
    index.add(items)
    index.search(queries)


def command() -> None:
    """Each call beside the command on a file of the same rows, in turn."""
    write_word_sets()
    sets, vectors = [item["set"] for item in read("items")], embeddings()
    texts = [each["text"] for each in islice(read("all"), 250_000) if any(map(str.isalnum, each["text"]))]
    write("sets", ({"set": each} for each in sets))
    for name, part in [("texts", texts[:200_000]), ("later", texts[200_000:]), ("some", texts[:50_000])]:
        write(name, ({"text": text} for text in part))
    for name, array in [("vectors", vectors[:90_000]), ("asked", vectors[90_000:])]:
        np.save(name, array)
    jobs: list[tuple[str, str, Callable[..., Any]]] = [
        ("`dedup` of lists of words", "dedup --items sets", partial(streamlsh.dedup, sets)),
        ("`dedup` of strings", "dedup --items texts", partial(streamlsh.dedup, texts[:200_000])),
        (
            "The same in Arrow",
            "dedup --items texts",
            partial(streamlsh.dedup, pyarrow.array(texts[:200_000])),
        ),
        ("`dedup` of vectors", "dedup --items vectors.npy", partial(streamlsh.dedup, vectors[:90_000])),
        ("`group` of strings", "group --items some", partial(streamlsh.group, texts[:50_000])),
        (
            "`Index` of strings",
            "run --items texts --queries later",
            partial(add_and_search, texts[:200_000], texts[200_000:]),
        ),
        (
            "`Index` of vectors",
            "run --items vectors.npy --queries asked.npy",
            partial(add_and_search, vectors[:90_000], vectors[90_000:]),
        ),
    ]
    header("Call", "Seconds on one core", "Over the command's", "On two", "Over the command's")
    for name, arguments, call in jobs:
        cells: list[str] = []
        for workers in [2, 1]:
            use_cores(workers)
            job = f"{arguments} --workers {workers} --output out"
            rounds = [(timed(partial(call, workers=workers))[1], run(job).seconds) for _ in range(ROUNDS)]
            ours, theirs = map(statistics.median, zip(*rounds, strict=True))
            cells[:0] = [f"{ours:.2f}", f"{ours / theirs:.2f}"]
        row(name, *cells)


if __name__ == "__main__":
    use_cores(1)
    main(__doc__, {"all": HEADLINES, "embeddings": EMBEDDINGS}, dedup, index, command)
