"""Is each headline, as a set of words, a near-duplicate of one of those just before it?"""

from collections.abc import Callable, Iterable
from functools import partial

import datasketch
import gaoya
import rensa

from contests import Accuracy, Contest, Entrant, Stopwatch, our_entrant, ours
from harness import read, run
from workloads import DEDUP, DEDUP_RADIUS, DEDUP_WINDOW, write_word_sets

# Peers sketch this many sets in one call.
BATCH = 1000

# Takes the next sets and the number of the first, and returns each one's candidates.
Step = Callable[[list[list[str]], int], list[Iterable[int]]]


def with_rensa(bands: int, rows: int) -> Step:
    index = rensa.RMinHashLSH(DEDUP_RADIUS, bands * rows, bands)

    def step(batch: list[list[str]], first: int) -> list[Iterable[int]]:
        found = []
        for number, sketch in enumerate(rensa.RMinHash.from_token_sets(batch, bands * rows, 1), first):
            found.append(index.query(sketch))
            index.insert(number, sketch)
            if number >= DEDUP_WINDOW:
                index.remove(number - DEDUP_WINDOW)
        return found

    return step


def with_gaoya(bands: int, rows: int) -> Step:
    # It drops candidates by their estimated similarity, so the threshold leaves room for that error.
    index = gaoya.minhash.MinHashStringIndex(32, DEDUP_RADIUS - 0.15, bands, rows).minhash_index

    def step(batch: list[list[str]], first: int) -> list[Iterable[int]]:
        found = []
        for number, words in enumerate(batch, first):
            found.append(index.query_tokens(words))
            index.insert_tokens(number, words)
            if number >= DEDUP_WINDOW:
                index.remove(number - DEDUP_WINDOW)
        return found

    return step


def with_datasketch(bands: int, rows: int) -> Step:
    index = datasketch.MinHashLSH(num_perm=bands * rows, params=(bands, rows))

    def step(batch: list[list[str]], first: int) -> list[Iterable[int]]:
        found, encoded = [], [[word.encode() for word in words] for words in batch]
        for number, sketch in enumerate(datasketch.MinHash.bulk(encoded, num_perm=bands * rows), first):
            found.append(index.query(sketch))
            index.insert(number, sketch, check_duplication=False)
            if number >= DEDUP_WINDOW:
                index.remove(number - DEDUP_WINDOW)
        return found

    return step


def contest() -> Contest:
    write_word_sets()
    words = [item["set"] for item in read("items")]
    sets = [frozenset(each) for each in words]
    numbers = {item["id"]: number for number, item in enumerate(read("items"))}
    run(f"{DEDUP} --exact --output answers")
    duplicates = sum(verdict["duplicate"] for verdict in read("answers"))

    def has_twin(number: int, candidates: Iterable[int]) -> bool:
        own = sets[number]
        return any(len(own & sets[other]) / len(own | sets[other]) >= DEDUP_RADIUS for other in candidates)

    def our_recall() -> Accuracy:
        found = ([numbers[match["id"]] for match in verdict["matches"]] for verdict in read("answers"))
        return Accuracy(sum(has_twin(number, matches) for number, matches in enumerate(found)) / duplicates)

    def attempt(peer: Callable[[int, int], Step], bands: int, rows: int, watch: Stopwatch) -> Accuracy:
        step, found = peer(bands, rows), 0
        for first in range(0, len(words), BATCH):
            with watch.running():
                candidates = step(words[first : first + BATCH], first)
            found += sum(has_twin(number, each) for number, each in enumerate(candidates, first))
        return Accuracy(found / duplicates)

    shapes = [(3, 3), (4, 3), (4, 4), (6, 4), (8, 6), (16, 8)]
    peers = [
        ("rensa", with_rensa, shapes),
        ("gaoya", with_gaoya, [(4, 3), (6, 4)]),
        ("datasketch", with_datasketch, [(4, 3)]),
    ]
    entrants = [*ours(DEDUP, 0.97, [], our_recall), our_entrant(DEDUP, "--exact", our_recall)]
    entrants += [
        Entrant(tool, f"{bands} bands of {rows}", partial(attempt, peer, bands, rows))
        for tool, peer, shapes in peers
        for bands, rows in shapes
    ]
    return Contest("Dedup", "Items", len(words), 0.97, entrants)
