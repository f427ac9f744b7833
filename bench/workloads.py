"""The four jobs on which speed is measured. Each writes `items`, and perhaps `queries`."""

import base64
import math
import random
import re
from itertools import islice
from typing import Any

import numpy as np

from harness import Record, read, write

DEDUP_RADIUS = 0.7
DEDUP_WINDOW = 100_000
DEDUP = f"dedup --items items --min-similarity {DEDUP_RADIUS} --retention threshold:{DEDUP_WINDOW}"

DOCUMENTS = 10_000
DOCUMENT_RADIUS = 0.8
SHINGLE_WORDS = 5
DOCUMENT_DEDUP = (
    f"dedup --items items --shingles {SHINGLE_WORDS} --metric jaccard --min-similarity {DOCUMENT_RADIUS}"
)

TEXTS = 200_000
TEXT_QUERIES = 50_000
TEXT_SEARCH = "run --items items --queries queries"

# Each round is a second of the stream: its items come, those of an earlier round go, and its queries are asked.
ROUND_ITEMS = 1000
ROUND_QUERIES = 100
WINDOW_ROUNDS = 50
FIRST_SECOND = 1_700_000_000
VECTOR_WINDOW = f"--retention window:{WINDOW_ROUNDS - 1}s"
VECTOR_SEARCH = f"run --items items --queries queries {VECTOR_WINDOW}"
PARQUET_SEARCH = f"run --items items.parquet --queries queries.parquet {VECTOR_WINDOW}"

Vectors = np.ndarray[Any, np.dtype[np.float32]]


def write_word_sets() -> None:
    def as_set(headline: Record) -> Record:
        words = dict.fromkeys(re.findall(r"\w+", headline["text"].lower()))
        return {"id": headline["id"], "time": headline["time"], "set": list(words)}

    write("items", islice((each for each in map(as_set, read("all")) if each["set"]), 300_000))


def write_documents() -> None:
    """Each is spliced from twelve stories, or, one time in five, is an edited copy of such a document."""
    stories = [each["text"] for each in read("articles")]
    rng = random.Random(1)

    def spliced() -> str:
        return " ".join(rng.sample(stories, 12))

    def edited(text: str, similarity: float) -> str:
        """Cuts up to eight passages and inserts as many elsewhere, to leave about that Jaccard similarity."""
        words, other = text.split(" "), spliced().split(" ")
        changed = len(words) * (1 - similarity) / (1 + similarity)
        edits = min(rng.randint(1, 8), math.ceil(changed / 20))
        # A cut and an insertion also break the shingles that span their ends.
        length = max(1, round(changed / edits) - 2 * (SHINGLE_WORDS - 1))
        for _ in range(edits):
            at = rng.randrange(len(words) - length)
            del words[at : at + length]
        for edit in range(edits):
            at = rng.randrange(len(words))
            words[at:at] = other[edit * length : (edit + 1) * length]
        return " ".join(words)

    originals: list[str] = []
    texts = []
    for _ in range(DOCUMENTS):
        if originals and rng.random() < 0.2:
            texts.append(edited(rng.choice(originals), rng.uniform(0.6, 1)))
        else:
            originals.append(spliced())
            texts.append(originals[-1])
    write("items", ({"id": number, "text": text} for number, text in enumerate(texts)))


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
        timed = ((FIRST_SECOND + second, each) for second, vectors in enumerate(rounds) for each in vectors)
        records = (
            {"id": number, "time": time, "vector": base64.b64encode(vector.tobytes()).decode()}
            for number, (time, vector) in enumerate(timed)
        )
        write(name, records)
    return items, queries
