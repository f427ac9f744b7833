"""Is each long document, as a set of word 5-grams, a near-duplicate of any before it?

The truth is the exact Jaccard similarity, computed here, of the 5-grams of a tool's own words. The peers'
words are runs of letters and digits, in lower case. streamlsh also drops stop words, so its 5-grams span more
text and an edit breaks a greater share of them.
"""

import re
import tempfile
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import partial
from itertools import accumulate
from pathlib import Path
from typing import Any

import FastSketchLSH
import numpy as np
import rensa
import Stemmer
from datatrove.data import Document
from datatrove.pipeline.dedup import MinhashConfig, MinhashDedupBuckets, MinhashDedupSignature
from datatrove.utils.logging import logger
from datatrove.utils.text import TextNormConfig
from datatrove.utils.word_tokenizers import WordTokenizer
from scipy.sparse import csr_array

from contests import Accuracy, Contest, Entrant, Stopwatch, our_entrant, ours
from harness import PROJECT, read
from workloads import DOCUMENT_DEDUP, DOCUMENT_RADIUS, SHINGLE_WORDS, write_documents

# For each document, the earlier ones that a tool reports.
Matches = Sequence[Collection[int]]

# Lowers letters and blanks all else but digits, three times as fast as a regular expression.
PLAIN = "".join(each.lower() if each.isalnum() else " " for each in map(chr, range(128)))


def plain_words(text: str) -> list[str]:
    return text.translate(PLAIN).split()


def our_words(texts: list[str]) -> Iterator[list[str]]:
    """By the rules of docs/text.md, as far as these stories need them."""
    [listed] = re.findall(
        r"^\| `english` \|(.*)\|", (PROJECT / "docs/stop-words.md").read_text(), re.MULTILINE
    )
    stop_words, stemmer = {*listed.split(), "'s"}, Stemmer.Stemmer("english", 100_000)
    word = re.compile(r"(?:[a-z]\.){2,}|\d+(?:[.,]\d+)+|'s\b|[a-z0-9]+|[$%+<>]")
    for text in texts:
        yield stemmer.stemWords([each for each in word.findall(text.lower()) if each not in stop_words])


def shingles_of(words: list[str]) -> Iterator[tuple[str, ...]]:
    return zip(*(words[at:] for at in range(SHINGLE_WORDS)), strict=False)


def as_strings(text: str) -> list[str]:
    return list(map(" ".join, shingles_of(plain_words(text))))


def as_hashes(text: str) -> Any:
    """Faster than strings: each word is hashed once, and NumPy combines the hashes of neighbours."""
    words = np.array(rensa.RMinHash.hash_token_sets([plain_words(text)])[0], np.uint64)
    shingles = words[: 1 - SHINGLE_WORDS].copy()
    for at in range(1, SHINGLE_WORDS):
        shingles *= np.uint64(0x9E3779B97F4A7C15)
        shingles += words[at : at + len(shingles)]
    return shingles


def true_twins(documents: Iterable[list[str]]) -> list[list[int]]:
    """For each document, given as words, all earlier ones within the radius."""
    hashes = [np.fromiter(set(map(hash, shingles_of(words))), np.int64) for words in documents]
    sizes = np.array([len(each) for each in hashes])
    _, columns = np.unique(np.concatenate(hashes), return_inverse=True)
    sets = csr_array((np.ones(len(columns), np.int32), columns, np.r_[0, sizes.cumsum()]))
    holders, twins = sets.T.tocsr(), []
    for number in range(len(sizes)):
        shared = (sets[number : number + 1] @ holders).toarray()[0, :number]
        similarity = shared / (sizes[number] + sizes[:number] - shared)
        twins.append(np.flatnonzero(similarity >= DOCUMENT_RADIUS).tolist())
    return twins


def with_rensa_strings(texts: list[str], bands: int, rows: int) -> Matches:
    index, found = rensa.RMinHashLSH(DOCUMENT_RADIUS, bands * rows, bands), []
    for number, text in enumerate(texts):
        sketch = rensa.RMinHash(bands * rows, 1)
        sketch.update(as_strings(text))
        found.append(index.query(sketch))
        index.insert(number, sketch)
    return found


def with_rensa_hashes(texts: list[str], bands: int, rows: int) -> Matches:
    """From hashes it gives only a flag, which is taken to name the right match if there is one."""
    index, found = rensa.RMinHashLSH(DOCUMENT_RADIUS, bands * rows, bands), []
    for number, hashes in enumerate(map(as_hashes, texts)):
        sketch = rensa.RMinHash.digest_matrix_from_flat_token_hashes(
            hashes, [0, len(hashes)], bands * rows, 1
        )
        [flag] = index.insert_matrix_and_query_duplicate_flags(sketch, number)
        found.append(range(number if flag else 0))
    return found


def with_rensa_rho(texts: list[str], twins: Matches, bands: int, rows: int) -> Matches:
    """Its fastest path, which samples the shingles. It flags both of a pair, and the first is not held against it."""
    hashes = list(map(as_hashes, texts))
    ends = [0, *accumulate(map(len, hashes))]
    sketches = rensa.RMinHash.digest_matrix_from_flat_token_hashes_rho(
        np.concatenate(hashes), ends, bands * rows, 1
    )
    index = rensa.RMinHashLSH(DOCUMENT_RADIUS, bands * rows, bands)
    flags = index.query_duplicate_flags_matrix_one_shot(sketches)
    firsts = {first for each in twins for first in each if not twins[first]}
    return [range(number if flag and number not in firsts else 0) for number, flag in enumerate(flags)]


def with_fast_sketch(texts: list[str], bands: int, rows: int) -> Matches:
    sketcher = FastSketchLSH.FastSimilaritySketch(bands * rows, 1)
    sketches = np.array([sketcher(as_hashes(text), prehashed=True) for text in texts], np.uint64)
    index = FastSketchLSH.LSH(bands * rows, bands, num_threads=1)
    index.insert(sketches)
    return [[other for other in each if other < number] for number, each in enumerate(index.query(sketches))]


class Splitter(WordTokenizer):  # type: ignore[misc]
    """datatrove has already blanked the punctuation, so this spares it the cost of spaCy, its default."""

    word_tokenize = staticmethod(str.split)
    sent_tokenize = span_tokenize = None


def with_datatrove(texts: list[str], bands: int, rows: int) -> Matches:
    """The first two of its four stages, which end in files of pairs."""
    logger.disable("datatrove")
    plain = TextNormConfig(norm_numbers=False, norm_unicode_diacritics=False)
    config = MinhashConfig(SHINGLE_WORDS, bands, rows, norm_config=plain)
    found: list[list[int]] = [[] for _ in texts]
    with tempfile.TemporaryDirectory() as signatures, tempfile.TemporaryDirectory() as pairs:
        documents = (Document(text, str(number)) for number, text in enumerate(texts))
        MinhashDedupSignature(signatures, config, Splitter()).run(documents)
        for band in range(bands):
            MinhashDedupBuckets(signatures, pairs, config=config, lines_to_buffer=-1).run(None, band, bands)
        for file in Path(pairs).iterdir():
            for _, earlier, _, later in np.fromfile(file, "<u4").reshape(-1, 4).tolist():
                found[later].append(earlier)
    return found


def judge(twins: Matches, found: Matches) -> Accuracy:
    right = sum(any(twin in each for twin in own) for own, each in zip(twins, found, strict=True))
    return Accuracy(right / sum(map(bool, twins)), 1 - right / sum(map(bool, found)))


def judge_answers(twins: Matches) -> Accuracy:
    return judge(twins, [[int(match["id"]) for match in verdict["matches"]] for verdict in read("answers")])


def contest() -> Contest:
    write_documents()
    texts = [each["text"] for each in read("items")]
    twins = true_twins(map(plain_words, texts))
    our_accuracy = partial(judge_answers, true_twins(our_words(texts)))

    def attempt(peer: Callable[[int, int], Matches], bands: int, rows: int, watch: Stopwatch) -> Accuracy:
        with watch.running():
            found = peer(bands, rows)
        return judge(twins, found)

    # Shingling takes most of the time, so fewer hashes save little and give more false duplicates.
    peers: list[tuple[str, Callable[[int, int], Matches], list[tuple[int, int]]]] = [
        ("rensa, from hashes", partial(with_rensa_hashes, texts), [(8, 10), (20, 12), (64, 16)]),
        ("rensa, from strings", partial(with_rensa_strings, texts), [(20, 12)]),
        ("rensa rho", partial(with_rensa_rho, texts, twins), [(8, 16), (64, 2)]),
        ("FastSketchLSH", partial(with_fast_sketch, texts), [(4, 8), (8, 8), (16, 8)]),
        ("datatrove", partial(with_datatrove, texts), [(7, 6)]),
    ]
    entrants = [
        *ours(DOCUMENT_DEDUP, 0.95, [0.99], our_accuracy),
        our_entrant(DOCUMENT_DEDUP, "--recall 0.95 --store sketches", our_accuracy),
        # Its words are then nearly those of the peers, so their truth judges it.
        our_entrant(DOCUMENT_DEDUP, "--recall 0.95 --language none", partial(judge_answers, twins)),
        *(
            Entrant(tool, f"{bands} bands of {rows}", partial(attempt, peer, bands, rows))
            for tool, peer, shapes in peers
            for bands, rows in shapes
        ),
    ]
    return Contest("Dedup of long documents", "Documents", len(texts), 0.95, entrants)
