"""The ten headlines nearest to each of many later ones, by TF-IDF cosine."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import numpy as np
import seismic
import Stemmer
from sklearn.feature_extraction.text import ENGLISH_STOP_WORDS, CountVectorizer
from sklearn.preprocessing import normalize
from sparse_dot_topn import sp_matmul_topn

from contests import Accuracy, Contest, Entrant, Stopwatch, our_entrant, ours, share_as_good
from harness import read, run
from workloads import TEXT_QUERIES, TEXT_SEARCH, TEXTS, write_texts

# Scores that are this close are a tie.
SLACK = 1e-6


def tf_idf() -> tuple[Any, Any]:
    """The items and the queries as peers take them: stemmed, weighed as streamlsh does, and of length 1."""
    stemmer = Stemmer.Stemmer("english")

    def terms(text: str) -> list[str]:
        words = re.findall(r"\w+(?:['.]\w+)*", text.lower())
        return list(stemmer.stemWords([word for word in words if word not in ENGLISH_STOP_WORDS] or words))

    texts = [each["text"] for name in ["items", "queries"] for each in read(name)]
    counts = CountVectorizer(analyzer=terms).fit_transform(texts)
    weights = np.log(TEXTS / (counts[:TEXTS].getnnz(axis=0) + 1)) + 1
    vectors = normalize(counts.sqrt().multiply(weights).tocsr()).astype(np.float32)
    vectors.sort_indices()
    return vectors[:TEXTS], vectors[TEXTS:]


def scores_by_row(matrix: Any) -> list[list[float]]:
    return [scores.tolist() for scores in np.split(matrix.data, matrix.indptr[1:-1])]


@contextmanager
def silence() -> Iterator[None]:
    """Seismic reports its progress on standard output, where the tables go."""
    kept = os.dup(1)
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), 1)
    yield
    os.dup2(kept, 1)
    os.close(kept)


def write_for_seismic(name: str, matrix: Any) -> None:
    with open(name, "wb") as file:
        file.write(np.uint32(matrix.shape[0]).tobytes())
        for start, end in zip(matrix.indptr[:-1], matrix.indptr[1:], strict=True):
            terms = np.r_[end - start, matrix.indices[start:end]].astype(np.uint32)
            file.write(terms.tobytes() + matrix.data[start:end].tobytes())


def contest() -> Contest:
    write_texts()
    items, queries = tf_idf()
    ideal = scores_by_row(sp_matmul_topn(queries, items.T.tocsr(), 10))
    write_for_seismic("items.bin", items)
    write_for_seismic("queries.bin", queries)

    def our_scores() -> list[list[float]]:
        return [[match["score"] for match in answer.get("matches", [])] for answer in read("answers")]

    def our_judge(analysis: str) -> Callable[[], Accuracy]:
        run(f"{TEXT_SEARCH} {analysis} --exact --output answers")
        our_ideal = our_scores()
        return lambda: Accuracy(share_as_good(our_scores(), our_ideal, SLACK))

    def with_topn(threshold: float, watch: Stopwatch) -> Accuracy:
        with watch.running():
            found = sp_matmul_topn(queries, items.T.tocsr(), 10, threshold=threshold, sort=True)
        return Accuracy(share_as_good(scores_by_row(found), ideal, SLACK))

    @cache
    def build_seismic(postings: int, centroids: float) -> tuple[Any, float]:
        with silence(), (watch := Stopwatch()).running():
            index = seismic.SeismicIndexRawLV.build("items.bin", postings, centroids, 2, 1.0, 20.0)
        return index, watch.seconds

    def with_seismic(shape: tuple[int, float], cut: int, is_built: bool, watch: Stopwatch) -> Accuracy:
        index, seconds = build_seismic(*shape)
        watch.seconds += 0 if is_built else seconds
        with silence(), watch.running():
            found = index.batch_search("queries.bin", 10, cut, 1.0, 0, True, 1)
        # Its own scores are rounded to 16 bits.
        rows = np.repeat(np.arange(len(found)), [len(matches) for matches in found])
        columns = [item for matches in found for _, item in matches]
        scores = np.asarray(queries[rows].multiply(items[columns]).sum(axis=1)).ravel()
        ends = np.cumsum([len(matches) for matches in found])[:-1]
        return Accuracy(share_as_good([each.tolist() for each in np.split(scores, ends)], ideal, SLACK))

    judge = our_judge("")
    entrants = [
        *ours(TEXT_SEARCH, 0.95, [], judge),
        our_entrant(TEXT_SEARCH, "--exact", judge),
        # The default keeps common words such as "to" and "in". This drops them, as the peers' input does.
        our_entrant(TEXT_SEARCH, "--recall 0.95 --analysis 1", our_judge("--analysis 1")),
    ]
    entrants += [
        Entrant("sparse_dot_topn", f"threshold {threshold}", partial(with_topn, threshold))
        for threshold in [0.0, 0.2, 0.25, 0.3]
    ]
    entrants += [
        Entrant(tool, f"{shape[0]} postings, {cut} terms", partial(with_seismic, shape, cut, is_built))
        for shape in [(25, 0.02)]
        for cut in [4, 5, 8]
        for tool, is_built in [("Seismic", False), ("Seismic, once built", True)]
    ]
    return Contest("Top-10 on text", "Queries", TEXT_QUERIES, 0.95, entrants)
