"""Measure what input past a limit costs, and how cost grows with input; for docs/benchmarks.md.

Usage: pip install pyarrow && cargo build --release && python3 bench/limits.py DATA_FOLDER [SECTION ...]
"""

import csv
import gzip
import json
import random
import struct
import subprocess
import sys
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from harness import HEADLINES, Record, header, main, read, row, run, write

MIB = 1 << 20
USUAL_RECORDS = 50_000
USUAL_DIMENSION = 32


def excess() -> None:
    """Each is a gzip file with one record past a limit, and a good one after it."""
    good = b'\n{"text":"oil"}'
    cases = [
        ("A JSON line of 1 GiB", "jsonl", b'{"text":"', b"x", 1024, b'"}' + good),
        ("A member of a JSON array, the same", "json", b'[{"text":"', b"x", 1024, b'"},' + good + b"]"),
        ("A CSV cell, the same", "csv", b'id,text\n1,"', b"x", 1024, b'"\n2,oil'),
        ("An fvecs row, the same", "fvecs", struct.pack("<i", 1 << 28), b"x", 1024, b"\1\0\0\0xxxx"),
        ("15 MiB of nesting", "jsonl", b'{"text":"a","a":', b"[", 15, good),
        ("15 MiB of keys", "jsonl", b"{", b'"abc":1,', 15, b'"text":"a"}' + good),
        ("15 MiB of components", "jsonl", b'{"vector":[', b"1,", 15, b"1]}" + good),
        ("15 MiB of members", "jsonl", b'{"set":[', b"1,", 15, b"1]}" + good),
        ("15 MiB of words", "jsonl", b'{"text":"', b"x ", 15, b'"}' + good),
        ("15 MiB of `meta`", "jsonl", b'{"text":"a","meta":{"a":"', b"x", 15, b'"}}' + good),
    ]
    header("One record, in gzip", "Seconds", "Peak MB")
    for name, extension, start, filler, mebibytes, end in cases:
        piece = gzip.compress(filler * (MIB // len(filler)))
        Path(f"big.{extension}.gz").write_bytes(gzip.compress(start) + mebibytes * piece + gzip.compress(end))
        result = run(f"run --items big.{extension}.gz --memory 128MiB --rejects rejects")
        [refusal] = read("rejects")
        assert result.report["items"] == 1 and "limit of" in refusal["reason"], name
        row(name, f"{result.seconds:.2f}", round(result.peak_bytes / 1e6))


def texts(count: int, size: int) -> Iterator[Record]:
    headlines = (headline["text"] for headline in read("all"))
    return ({"id": number, "text": " ".join(islice(headlines, size))} for number in range(count))


def vectors(count: int, size: int) -> Iterator[bytes]:
    """Synthetic: random bytes, as floats near 1 or -1."""
    rng = random.Random(1)
    for _ in range(count):
        floats = bytearray(rng.randbytes(4 * size * USUAL_DIMENSION))
        floats[3::4] = floats[3::4].translate(128 * b"\x3f\xbf")
        yield bytes(floats)


def save(extension: str, count: int, size: int) -> None:
    name, dimension = f"items.{extension}", size * USUAL_DIMENSION
    if extension == "jsonl":
        write(name, texts(count, size))
    elif extension == "json":
        with open(name, "w") as file:
            file.writelines(",["[not each["id"]] + json.dumps(each, indent=1) for each in texts(count, size))
            file.write("]")
    elif extension == "csv":
        with open(name, "w", newline="") as file:
            table = csv.DictWriter(file, ["id", "text"])
            table.writeheader()
            table.writerows(texts(count, size))
    elif extension == "parquet":
        save("npy", count, size)
        # In a process of its own, since a child's peak memory starts from that of its parent.
        script = (
            "import numpy, pyarrow as pa, pyarrow.parquet as pq; rows = numpy.load('items.npy');"
            "lists = pa.FixedSizeListArray.from_arrays(rows.ravel(), rows.shape[1]);"
            "pq.write_table(pa.table({'embedding': lists}), 'items.parquet')"
        )
        subprocess.run([sys.executable, "-c", script], check=True)
    else:
        shape = repr({"descr": "<f4", "fortran_order": False, "shape": (count, dimension)}).encode()
        is_npy = extension == "npy"
        with open(name, "wb") as binary:
            binary.write(b"\x93NUMPY\1\0" + struct.pack("<H", len(shape)) + shape if is_npy else b"")
            length = b"" if is_npy else struct.pack("<i", dimension)
            binary.writelines(length + vector for vector in vectors(count, size))


def growth() -> None:
    header("Format", "Usual CPU seconds", "Peak MB", "Ten times the records", "Ten times their size")
    for extension in ["jsonl", "json", "csv", "npy", "fvecs", "parquet"]:
        costs = []
        for count, size in [(USUAL_RECORDS, 1), (10 * USUAL_RECORDS, 1), (USUAL_RECORDS, 10)]:
            save(extension, count, size)
            runs = [run(f"run --items items.{extension} --workers 1") for _ in range(2)]
            assert runs[0].report["items"] > 0.99 * count
            costs.append((min(each.cpu_seconds for each in runs), runs[0].peak_bytes))
        (seconds, peak), *larger = costs
        ratios = (f"{time / seconds:.1f}, {memory / peak:.1f}" for time, memory in larger)
        row(f"`{extension}`", f"{seconds:.2f}", round(peak / 1e6), *ratios)


if __name__ == "__main__":
    main(__doc__, {"all": HEADLINES}, excess, growth)
