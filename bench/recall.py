"""Check what `plan` and `eval` promise, and print their tables of docs/benchmarks.md.

Usage: cargo build --release && python3 bench/recall.py DATA_FOLDER [SECTION ...]
"""

import base64
import json
import struct
from collections.abc import Callable, Iterator
from itertools import islice

from harness import EMBEDDINGS, GROUPS, HEADLINES, Record, evaluate, header, main, read, row, run, write

QUERIES = 1000


def embeddings() -> Iterator[Record]:
    with open("npy", "rb") as file:
        file.read(struct.unpack("<8xH", file.read(10))[0])
        for number, halves in enumerate(iter(lambda: file.read(256), b"")):
            vector = struct.pack("<128f", *struct.unpack("<128e", halves))
            yield {"id": number, "vector": base64.b64encode(vector).decode()}


STREAMS: dict[str, Callable[[], Iterator[Record]]] = {
    "Headlines": lambda: read("all"),
    "Whole stories": lambda: read("articles"),
    "YouTube groups": lambda: read("groups"),
    "Embeddings": embeddings,
}


def hold_back(stream: str, items: int | None) -> int:
    """Write the first items, and an even sample of the rest as queries. All items are all but those."""
    count = sum(1 for _ in STREAMS[stream]())
    asked = range(items or 0, count, (count - (items or 0)) // QUERIES)
    write("items", islice((each for n, each in enumerate(STREAMS[stream]()) if n not in asked), items))
    write("queries", ({**each, "time": None} for n, each in enumerate(STREAMS[stream]()) if n in asked))
    return items or count - len(asked)


def memory() -> None:
    header("Data", "Flags", "Predicted MB", "Measured MB", "Ratio")
    smooth = "--retention smooth:0.95 --tick 1d"
    for stream, flags in [*((stream, "") for stream in STREAMS), ("Headlines", smooth)]:
        hold_back(stream, None)
        planned = json.loads(
            run(f"plan --items items --queries queries {flags} --json --output job.toml").output
        )
        predicted, measured = planned["memory"], run("run --config job.toml").peak_bytes
        sizes = round(predicted / 1e6), round(measured / 1e6), f"{predicted / measured:.2f}"
        row(stream, f"`{flags}`" if flags else "none", *sizes)


def independent() -> None:
    """Work out recall from `run`'s answers with NumPy, which is imported late to keep this process small."""
    import numpy as np

    def cosines(items: list[Record]) -> Callable[[Record], list[float]]:
        def unit(record: Record) -> np.ndarray:
            vector = np.frombuffer(base64.b64decode(record["vector"]), "<f4").astype(float)
            return np.asarray(vector / np.linalg.norm(vector))

        matrix = np.array([unit(item) for item in items])
        return lambda query: list(matrix @ unit(query))

    def jaccards(items: list[Record]) -> Callable[[Record], list[float]]:
        def of(query: set[int]) -> list[float]:
            return [len(query & item) / len(query | item) for item in sets]

        sets = [set(item["set"]) for item in items]
        return lambda query: of(set(query["set"]))

    header("Data", "Flags", "`eval`", "Independent")
    for stream, scorer, flags in [
        ("YouTube groups", jaccards, "--hashes 2 --tables 10"),
        ("Embeddings", cosines, "--hashes 10 --tables 15 --probe near"),
    ]:
        hold_back(stream, 10_000)
        run(f"run --items items --queries queries {flags} --output answers")
        items = list(read("items"))
        score, ids, recalls = scorer(items), np.array([str(item["id"]) for item in items]), []
        for query, answer in zip(read("queries"), read("answers"), strict=True):
            scores = np.array(score(query))
            if ideal := {ids[n] for n in np.lexsort((ids, -scores))[:10] if scores[n] > 0}:
                recalls.append(len(ideal & {found["id"] for found in answer["matches"]}) / len(ideal))
        row(stream, f"`{flags}`", f"{evaluate(flags)['recall']:.4f}", f"{np.mean(recalls):.4f}")


if __name__ == "__main__":
    data = {"all": HEADLINES, "articles": "reuters21578-full.jsonl.gz", "groups": GROUPS}
    main(__doc__, data | {"npy": EMBEDDINGS}, memory, independent)
