"""Parquet, Avro and folders of shards, written and read back by pyarrow, DuckDB, fastavro and NumPy."""

import datetime
import decimal
import gzip
import json
import random

import duckdb
import fastavro
import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.json
import pyarrow.parquet as pq
import pytest


def texts(count, seed):
    """Each is one of 500, which have no word in common."""
    rng = random.Random(seed)
    return [f"w{n}a w{n}b" for n in (rng.randrange(500) for _ in range(count))]


def first_seen(texts, seen):
    """For each text, whether it is new."""
    return [text not in seen and not seen.add(text) for text in texts]


def wide_table(texts, seed=0):
    rng = random.Random(seed)

    def column(make, kind):
        return pa.array([None if rng.random() < 0.2 else make() for _ in texts], kind)

    def some(make):
        return [make() for _ in range(rng.randrange(3))]

    def number():
        return rng.choice([None, rng.randrange(9)])

    turn = pa.struct([("role", pa.string()), ("scores", pa.list_(pa.int16()))])
    columns = {
        "text": pa.array(texts, pa.large_string()),
        "blob": column(lambda: rng.randbytes(rng.randrange(5)), pa.binary()),
        "turns": column(lambda: some(lambda: {"role": "é", "scores": some(number)}), pa.list_(turn)),
        "grid": column(lambda: some(lambda: some(number)), pa.list_(pa.list_(pa.int8()))),
        "counts": column(
            lambda: {f"k{n}": number() for n in range(rng.randrange(3))}, pa.map_(pa.string(), pa.int32())
        ),
        "inner": column(
            lambda: {"n": 1, "turns": some(lambda: None)},
            pa.struct([("n", pa.uint64()), ("turns", pa.list_(turn))]),
        ),
        "price": column(lambda: decimal.Decimal(rng.randrange(999)) / 100, pa.decimal128(30, 2)),
        "seen": column(lambda: rng.randrange(2**60), pa.timestamp("ns", "Asia/Tokyo")),
        "odd": column(lambda: rng.choice([float("inf"), -0.0]), pa.float32()),
        "kind": column(lambda: rng.choice("abc"), pa.string()).dictionary_encode(),
    }
    return pa.table(columns, metadata={"origin": "synthetic"})


def assert_same(found, expected):
    assert found.schema.equals(expected.schema, check_metadata=True)
    assert found.drop_columns("kind").equals(expected.drop_columns("kind"))
    assert found["kind"].to_pylist() == expected["kind"].to_pylist()


def test_a_folder_of_mixed_shards_comes_out_with_exactly_the_kept_rows(jobs):
    source, target, seen, kept = jobs.folder / "in", jobs.folder / "out", set(), {}
    (source / "day=2").mkdir(parents=True)
    names = [
        "0.parquet",
        "1.jsonl.gz",
        "2.csv",
        "3.avro",
        "4.parquet",
        "5.jsonl.zst",
        "6.parquet",
        "day=2/7.parquet",
    ]
    for number, name in enumerate(names):
        shard = texts(100, 0 if number == 6 else number)
        table, path = wide_table(shard, number), source / name
        rows = [{"text": text, "n": n} for n, text in enumerate(shard)]
        is_new = first_seen(shard, seen)
        kept[name] = [row for row, new in zip(rows, is_new, strict=True) if new]
        if number == 4:
            duckdb.from_arrow(table).write_parquet(str(path))
        elif name.endswith("parquet"):
            pq.write_table(
                table, path, row_group_size=30, data_page_size=64, write_batch_size=7, compression="zstd"
            )
        elif name.endswith("csv"):
            pyarrow.csv.write_csv(pa.Table.from_pylist(rows), path)
        elif name.endswith("avro"):
            fields = [{"name": "text", "type": "string"}, {"name": "n", "type": "int"}]
            with path.open("wb") as file:
                fastavro.writer(file, {"type": "record", "name": "r", "fields": fields}, rows, "deflate", 200)
        else:
            with pa.output_stream(path) as file:
                file.write("".join(json.dumps(row) + "\n" for row in rows).encode())
        if name.endswith("parquet"):
            kept[name] = pq.ParquetFile(path).read().filter(is_new)
    (source / "_SUCCESS").touch()
    run = jobs.run("dedup --items in --emit unique --output out/")
    assert run.report["items"] - run.report["duplicates"] == len(seen) and len(kept["6.parquet"]) == 0
    assert sorted(str(path.relative_to(target)) for path in target.rglob("*.*")) == names
    for name, expected in kept.items():
        path = target / name
        if name.endswith("avro"):
            assert list(fastavro.reader(path.open("rb"))) == expected
        elif name.endswith("parquet"):
            assert_same(pq.ParquetFile(path).read(), expected)
            new = [row["text"] for row in expected.select(["text"]).to_pylist()]
            firsts = f"""select * exclude (file_row_number) from read_parquet('{source / name}', file_row_number = true)
                where text in (select unnest(?::varchar[]))
                qualify row_number() over (partition by text order by file_row_number) = 1"""
            assert duckdb.execute(
                f"select count(*) from ({firsts} except all from '{path}')", [new]
            ).fetchall() == [(0,)]
            assert duckdb.sql(f"select text from '{path}'").fetchall() == [(text,) for text in new]
        else:
            read = pyarrow.csv.read_csv if name.endswith("csv") else pyarrow.json.read_json
            assert read(path).to_pylist() == expected
            assert duckdb.sql(f"from '{path}'").fetchall() == [tuple(row.values()) for row in expected]


def test_shards_of_one_schema_make_one_parquet_file(jobs):
    tables = [wide_table(texts(3000, seed), seed) for seed in range(2)]
    for number, table in enumerate(tables):
        pq.write_table(table, jobs.folder / f"{number}.parquet", use_deprecated_int96_timestamps=True)
    whole = pa.concat_tables(pq.read_table(jobs.folder / f"{number}.parquet") for number in range(2))
    repeats = [not new for new in first_seen(whole["text"].to_pylist(), set())]
    jobs.run("dedup --items 0.parquet 1.parquet --emit duplicates --output out.parquet --workers 2")
    assert_same(pq.read_table(jobs.folder / "out.parquet"), whole.filter(repeats))
    pq.write_table(whole.select(["text"]), jobs.folder / "2.parquet")
    jobs.start("dedup --items ?.parquet --emit unique --output out.parquet").failed("different schemas", 2)


def test_nested_columns_are_read_as_pyarrow_reads_them(jobs):
    table = wide_table([f"w{number}" for number in range(400)]).select(
        ["text", "turns", "grid", "counts", "inner"]
    )
    pq.write_table(
        table, jobs.folder / "a.parquet", row_group_size=150, data_page_size=64, write_batch_size=7
    )
    expected = table.to_pylist(maps_as_pydicts="strict")
    for row in expected:
        row["counts"] = [] if row["counts"] == {} else row["counts"]
    assert jobs.run("dedup --items a.parquet --emit unique").answers == expected

    chats = [[{"says": word} for word in text.split()] for text in ["oil rig", "gas well", "rig oil"]]
    pq.write_table(pa.table({"chat": chats}), jobs.folder / "b.parquet")
    jobs.start("dedup --items b.parquet").failed('such as --text-field "chat.says"')
    verdicts = jobs.run("dedup --items b.parquet --text-field chat.says").answers
    assert [verdict["duplicate"] for verdict in verdicts] == [False, False, True]


@pytest.mark.parametrize("state", ["", "--state state"])
def test_only_the_columns_in_use_count_towards_limits(jobs, state):
    audio = [
        {"path": "a", "bytes": b"\xff" * (17 << 20)},
        {"path": "b", "bytes": b""},
        {"path": "c", "bytes": b""},
    ]
    samples = [np.zeros(1_100_000, np.float32)] * 3
    table = pa.table({"text": ["oil", "gas", "oil"], "audio": audio, "source": samples, "take2": samples})
    pq.write_table(table, jobs.folder / "a.parquet")
    verdicts = jobs.run(f"dedup --items a.parquet --keep audio.path {state}").answers
    assert verdicts[2]["matches"] == [{"id": "1", "score": 1.0, "meta": {"audio.path": "a"}}]
    if state:
        assert jobs.run(f"dedup --items a.parquet {state}").report["items"] == 0
    else:
        assert jobs.run("dedup --items a.parquet --keep audio.bytes").report["rejected"] == 1
        jobs.run("dedup --items a.parquet --emit unique --output b.parquet")
        assert pq.read_table(jobs.folder / "b.parquet").equals(pq.read_table(jobs.folder / "a.parquet")[:2])


def test_answers_and_refusals_in_parquet_are_the_table_of_csv(jobs):
    start = datetime.datetime(2024, 3, 1, tzinfo=datetime.UTC)
    times = ((start + datetime.timedelta(milliseconds=n)).isoformat() for n in range(20_000))
    items = [
        {"text": f"{t} x{n % 3}", "time": at, "meta": {"n": n}}
        for n, (t, at) in enumerate(zip(texts(20_000, 1), times, strict=True))
    ]
    jobs.write("items", [*items, {"text": 5}])
    for form in ["csv", "parquet"]:
        jobs.run(f"dedup --items items --top 2 --memory 80MiB --output a.{form} --rejects b.{form}")
    assert pq.ParquetFile(jobs.folder / "a.parquet").num_row_groups > 1
    for name in "ab":
        found = pq.read_table(jobs.folder / f"{name}.parquet")
        options = pyarrow.csv.ConvertOptions(column_types=found.schema, strings_can_be_null=True)
        assert found.equals(pyarrow.csv.read_csv(jobs.folder / f"{name}.csv", convert_options=options))
    assert duckdb.sql(f"select count(distinct id) from '{jobs.folder}/a.parquet'").fetchall() == [(20_000,)]


def test_arrays_of_vectors_keep_their_type_and_order(jobs):
    rng, source = np.random.default_rng(0), jobs.folder / "in"
    source.mkdir()
    rows = [rng.normal(size=(20, 64)).astype(kind) for kind in ["<f2", ">f8", "<f4"]]
    doubled = [np.repeat(each, 2, axis=0) for each in rows]
    np.save(source / "a.npy", doubled[0])
    np.save(source / "b.npy", np.asfortranarray(doubled[1]))

    def fvecs(array):
        return b"".join(np.int32(64).tobytes() + row.tobytes() for row in array)

    (source / "c.fvecs.gz").write_bytes(gzip.compress(fvecs(doubled[2])))
    jobs.run("dedup --items in --emit unique --output out/ --exact")
    for name, expected in zip(["a.npy", "b.npy"], rows, strict=False):
        found = np.load(jobs.folder / "out" / name)
        assert found.dtype == expected.dtype and np.array_equal(found, expected)
    assert gzip.decompress((jobs.folder / "out" / "c.fvecs.gz").read_bytes()) == fvecs(rows[2])


@pytest.mark.parametrize("codec", ["null", "deflate", "snappy", "zstandard"])
def test_an_avro_file_gives_the_answers_of_json(jobs, codec):
    rows = [{"id": n, "body": text, "meta": {"f": n / 4}} for n, text in enumerate(texts(2000, 2))]
    types = {"id": "long", "body": ["string", "null"], "meta": {"type": "map", "values": "double"}}
    schema = {"type": "record", "name": "r", "fields": [{"name": n, "type": t} for n, t in types.items()]}
    with (jobs.folder / "a").open("wb") as file:
        fastavro.writer(file, schema, rows, codec, 3000)
    jobs.write("a.jsonl", rows)
    assert jobs.run("dedup --items a").answers == jobs.run("dedup --items a.jsonl").answers
    jobs.run("dedup --items a --emit unique --output out/")
    copied = list(fastavro.reader((jobs.folder / "out" / "a").open("rb")))
    assert copied == jobs.run("dedup --items a --emit unique").answers and len(copied) > 400
    (jobs.folder / "cut").write_bytes((jobs.folder / "a").read_bytes()[:-9])
    jobs.start("dedup --items cut").failed("cut off")
