"""The three jobs on which speed is measured. Each writes `items`, and perhaps `queries`."""

import base64
import re
from itertools import islice
from typing import Any

import numpy as np

from harness import Record, read, write

DEDUP_RADIUS = 0.7
DEDUP_WINDOW = 100_000
DEDUP = f"dedup --items items --min-similarity {DEDUP_RADIUS} --retention threshold:{DEDUP_WINDOW}"

TEXTS = 200_000
TEXT_QUERIES = 50_000
TEXT_SEARCH = "run --items items --queries queries"

# Each round is a second of the stream: its items come, those of an earlier round go, and its queries are asked.
ROUND_ITEMS = 1000
ROUND_QUERIES = 100
WINDOW_ROUNDS = 50
VECTOR_SEARCH = f"run --items items --queries queries --retention window:{WINDOW_ROUNDS - 1}s"

Vectors = np.ndarray[Any, np.dtype[np.float32]]


def write_word_sets() -> None:
    def as_set(headline: Record) -> Record:
        words = dict.fromkeys(re.findall(r"\w+", headline["text"].lower()))
        return {"id": headline["id"], "time": headline["time"], "set": list(words)}

    write("items", islice((each for each in map(as_set, read("all")) if each["set"]), 300_000))


def write_texts() -> None:
    write("items", islice(read("all"), TEXTS))
    later = islice(read("all"), TEXTS, TEXTS + TEXT_QUERIES)
    write("queries", ({"id": each["id"], "text": each["text"]} for each in later))


def write_vectors() -> tuple[Vectors, Vectors]:
    """Returns the items and the queries, by round. A round's queries are items of the next."""
    flat = np.load("embeddings").astype(np.float32)
    items = (flat / np.linalg.norm(flat, axis=1, keepdims=True)).reshape(-1, ROUND_ITEMS, flat.shape[1])
    queries = np.ascontiguousarray(np.roll(items, -1, axis=0)[:, :: ROUND_ITEMS // ROUND_QUERIES])
    for name, rounds in [("items", items), ("queries", queries)]:
        timed = ((1_700_000_000 + second, each) for second, vectors in enumerate(rounds) for each in vectors)
        records = (
            {"id": number, "time": time, "vector": base64.b64encode(vector.tobytes()).decode()}
            for number, (time, vector) in enumerate(timed)
        )
        write(name, records)
    return items, queries
