"""`dedup` and `group` on a column."""

import logging
from datetime import datetime, timedelta, timezone

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse

import streamlsh

START = 1_577_836_800


def vectors(count=3000, width=32):
    rng = np.random.default_rng(1)
    rows = rng.normal(size=(count, width))
    rows[2::3] = rows[rng.integers(0, count, len(rows[2::3]))] + 0.3 * rows[2::3]
    return rows.astype(np.float16).astype(np.float32)


def same(found, expected):
    assert expected.duplicate.any() and not found.refused
    np.testing.assert_array_equal(found.match, expected.match)
    np.testing.assert_array_equal(found.score, expected.score)


@pytest.mark.parametrize("kind", ["text", "set", "sparse", "vector"])
def test_verdicts_and_groups_are_those_of_the_command(command, texts, kind):
    rows = {
        "text": texts,
        "set": [text.split() for text in texts],
        "sparse": [{word: len(word) / 4 for word in text.split()} for text in texts],
        "vector": vectors().tolist(),
    }[kind]
    times = START + 60 * np.arange(len(rows))
    command.write("items", ({"id": n, "time": int(times[n]), kind: row} for n, row in enumerate(rows)))
    job, settings = "--items items --min-similarity 0.6 --retention window:2d", {"retention": "window:2d"}

    verdicts = command(f"dedup {job} --clusters")
    found = streamlsh.dedup(rows, times=times, min_similarity=0.6, **settings)
    best = [
        verdict["matches"][0] if verdict["matches"] else {"id": -1, "score": np.nan} for verdict in verdicts
    ]
    assert found.match.tolist() == [int(match["id"]) for match in best]
    np.testing.assert_array_equal(found.score, [match["score"] for match in best])
    assert found.cluster.tolist() == [int(verdict["cluster"]) for verdict in verdicts]
    assert 100 < found.duplicate.sum() == found.report["duplicates"]

    members = command(f"group {job}")
    groups = streamlsh.group(rows, times=times, min_similarity=0.6, workers=3, **settings)
    assert groups.group.tolist() == [int(member["group"]) for member in members]
    np.testing.assert_array_equal(groups.score, [member.get("score", np.nan) for member in members])


def test_duplicates_are_those_of_a_scan(texts):
    sets = [set(text.split()) for text in texts[:1500]]
    found = streamlsh.dedup(sets, min_similarity=0.7)
    for position, own in enumerate(sets):
        best = max((len(own & other) / len(own | other) for other in sets[:position]), default=0)
        assert found.score[position] == pytest.approx(best if best >= 0.7 else np.nan, abs=1e-4, nan_ok=True)


TEXT_COLUMNS = {
    "tuple": tuple,
    "generator": iter,
    "numpy": np.array,
    "objects": lambda rows: np.array(rows, object),
    "pandas": lambda rows: pd.Series(rows, index=range(len(rows), 0, -1)),
    "pandas objects": lambda rows: pd.Series(rows, dtype=object),
    "categories": lambda rows: pd.Series(rows, dtype="category"),
    "polars": pl.Series,
    "arrow": pa.array,
    "slice": lambda rows: pa.array(["x", *rows], pa.large_string())[1:],
    "chunks": lambda rows: pa.chunked_array([rows[:700], [], rows[700:]], pa.string()),
    "views": lambda rows: pa.array(rows, pa.string_view()),
    "dictionary": lambda rows: pa.array(rows).dictionary_encode(),
}


@pytest.mark.parametrize("form", TEXT_COLUMNS)
def test_every_column_of_text_is_the_same(texts, form):
    rows = [text + " né" for text in texts[:2000]]
    same(streamlsh.dedup(TEXT_COLUMNS[form](rows)), streamlsh.dedup(rows))


@pytest.mark.parametrize("form", TEXT_COLUMNS.keys() - {"numpy"})
def test_a_gap_keeps_its_place(form):
    found = streamlsh.dedup(TEXT_COLUMNS[form](["oil up", None, "", "Oil up!", None]))
    assert (found.match.tolist(), found.cluster.tolist()) == ([-1, -1, -1, 0, -1], [0, 1, 2, 0, 4])
    assert list(found.refused) == [1, 2, 4] and "missing" in found.refused[1]
    assert repr(found) == "<Duplicates: 1 of 5 rows, 3 refused>"


VECTOR_COLUMNS = {
    "float64": lambda rows: rows.astype(np.float64),
    "float16": lambda rows: rows.astype(np.float16),
    "big-endian": lambda rows: rows.astype(">f4"),
    "fortran": np.asfortranarray,
    "strided": lambda rows: np.repeat(rows, 2, axis=1)[:, ::2],
    "lists": np.ndarray.tolist,
    "arrays": list,
    "strided arrays": lambda rows: list(np.asfortranarray(rows)),
    "pandas": lambda rows: pd.Series(list(rows)),
    "frame": pd.DataFrame,
    "polars": pl.Series,
    "polars lists": lambda rows: pl.Series(rows.tolist()),
    "arrow": lambda rows: pa.array(rows.tolist()),
    "fixed": lambda rows: pa.FixedSizeListArray.from_arrays(rows.ravel(), rows.shape[1]),
    "tensor": pa.FixedShapeTensorArray.from_numpy_ndarray,
}


@pytest.mark.parametrize("form", VECTOR_COLUMNS)
def test_every_column_of_vectors_is_the_same(form):
    same(streamlsh.dedup(VECTOR_COLUMNS[form](vectors(600))), streamlsh.dedup(vectors(600)))


@pytest.mark.parametrize("form", ["csr_matrix", "csc_array", "coo_array", "lil_matrix", "dok_array"])
def test_a_sparse_matrix_is_its_dicts(form):
    dense = np.where(np.abs(vectors(600)) > 1, vectors(600), 0)
    dicts = [{column: weight for column, weight in enumerate(row) if weight} for row in dense]
    same(streamlsh.dedup(getattr(scipy.sparse, form)(dense)), streamlsh.dedup(dicts))


@pytest.mark.parametrize("form", [list, pa.array, pl.Series, lambda rows: [np.array(row) for row in rows]])
def test_lists_of_integers_are_sets_under_jaccard(texts, form):
    rows = [[int(word[1:]) for word in text.split()] for text in texts[:600]]
    same(streamlsh.dedup(form(rows), metric="jaccard"), streamlsh.dedup([set(map(str, row)) for row in rows]))


def test_rows_of_bits_are_never_the_set_of_zero_and_one():
    bits = np.array([[1, 1, 0, 0], [0, 0, 1, 1], [1, 1, 1, 0]])
    for rows in [bits, bits.astype(bool), pd.DataFrame(bits)]:
        assert streamlsh.dedup(rows, metric="jaccard", min_similarity=0.6).match.tolist() == [-1, -1, 0]
    assert len(streamlsh.dedup(bits.tolist(), metric="jaccard").refused) == 3


def test_dates_without_dashes_are_never_seconds_in_silence(caplog):
    def matches(days, **settings):
        return streamlsh.dedup(["a"] * 3, times=days, retention="window:3d", **settings).match.tolist()

    days = [20200101, 20200102, 20200110]
    assert matches(days, time_format="%Y%m%d") == [-1, 0, -1]
    assert "1970" not in caplog.text and matches(np.array(days)) == [-1, 0, 1] and "1970" in caplog.text
    assert "`time_format`" in streamlsh.dedup(["a"], times=["20200101"]).refused[0]


TIMES = [datetime(2020, 1, 1) + timedelta(minutes=minutes) for minutes in [0, 59, 200, 201]]
TIME_COLUMNS = {
    "datetimes": TIMES,
    "zoned": [time.replace(tzinfo=timezone.utc).astimezone(timezone(timedelta(hours=5))) for time in TIMES],
    "strings": [str(time) for time in TIMES],
    "seconds": [START, START + 3540.0, np.int64(START + 12_000), START + 12_060],
    "minutes": np.array(TIMES, "datetime64[m]"),
    "scalars": list(np.array(TIMES, "datetime64[ns]")),
    "pandas": pd.Series(TIMES),
    "pandas zoned": pd.Series(TIMES).dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
    "polars": pl.Series(TIMES).dt.replace_time_zone("UTC").dt.convert_time_zone("Asia/Tokyo"),
    "arrow": pa.chunked_array([TIMES], pa.timestamp("ms")),
}


@pytest.mark.parametrize("form", TIME_COLUMNS)
def test_every_column_of_times_is_the_same(form):
    assert streamlsh.dedup(["a"] * 4, times=TIME_COLUMNS[form], retention="window:1h").match.tolist() == [
        -1,
        0,
        -1,
        2,
    ]
    index = streamlsh.Index(time_zone="-01:00")
    index.add(["a"] * 4, times=TIME_COLUMNS[form])
    shift = timedelta(hours=0 if form in ("zoned", "seconds", "pandas zoned", "polars") else 1)
    assert index.search("a").times[0][::-1] == [time.replace(tzinfo=timezone.utc) + shift for time in TIMES]


def test_rows_can_be_sorted_and_stay_aligned():
    found = streamlsh.dedup(["a", "b", "a"], times=TIMES[2::-1], sort=True)
    assert found.match.tolist() == [2, -1, -1] and found.report["late"] == 0


def test_rows_meet_only_within_their_scope():
    found = streamlsh.dedup(["a"] * 4, scope=pd.Series([1, 2, 1, None]), memory=1e9)
    assert found.match.tolist() == [-1, -1, 0, -1] and list(found.refused) == [3]
    assert streamlsh.group(["a"] * 3, scope=[1, 2, 2]).group.tolist() == [0, 1, 1]


def test_rows_that_cannot_be_judged_are_listed_and_logged(caplog):
    rows = ["oil", 7, {"a"}, "\ud800", "oil", "oil", "oil"]
    groups = streamlsh.group(rows, times=[START] * 5 + ["soon", "2200-01-01"])
    assert groups.group.tolist() == [0, 1, 2, 3, 0, 5, 6]
    for position, reason in {
        1: "not int",
        2: "a set",
        3: "surrogate",
        5: "`time_format`",
        6: "future",
    }.items():
        assert reason in groups.refused[position]
    assert any(
        level == logging.WARNING and "refused row 1:" in text for _, level, text in caplog.record_tuples
    )
    assert len(streamlsh.dedup([None] * 500 + ["a"]).refused) == 500
    assert list(streamlsh.dedup(np.array([[1, 0], [0, 0], [np.nan, 1], [1e300, 1]])).refused) == [1, 2, 3]
    assert len(streamlsh.dedup([])) == len(streamlsh.group(np.empty((0, 4)))) == 0


@pytest.mark.parametrize(
    "content, settings, error, message",
    [
        ("one text", {}, TypeError, "must be a list"),
        ({"a", "b"}, {}, TypeError, "must be a list"),
        ([1, 2], {}, TypeError, "row 0: content must be"),
        (np.ones(3), {}, TypeError, "a row for each vector"),
        (pd.DataFrame({"text": ["a"]}), {}, TypeError, "one column"),
        (np.array([["a b"], ["c"]]), {}, TypeError, "one dimension"),
        (["a"], {"times": [True]}, TypeError, "row 0: a time must be"),
        (["a"], {"times": np.array([1], "timedelta64[ns]")}, TypeError, "not durations"),
        (["a"], {"retention": timedelta(days=3)}, TypeError, "window:3d"),
        (None, {"items": pd.DataFrame({"text": ["a"]})}, TypeError, "Index"),
        (["a"], {"times": [1, 2]}, ValueError, "`times` has 2 rows, but `content` has 1"),
        (["a", ""], {"strict": True}, ValueError, "row 1: "),
        (["a", {"a"}], {"strict": True}, ValueError, "row 1: "),
        (["a"], {"min_similarty": 1}, TypeError, "Did you mean 'min_similarity'"),
        (["a"], {"output": "x"}, TypeError, "unexpected keyword argument 'output'"),
        (["a"], {"min_similarity": 2}, ValueError, "min_similarity"),
        (["a"], {"min_similarity": [1]}, TypeError, "`min_similarity` must be"),
        (["a"], {"retention": "sometimes"}, ValueError, "`retention`"),
        (["a"], {"exact": "yes"}, TypeError, "True or False"),
        (["a"], {"memory": "1MiB"}, ValueError, "`memory` 1MiB is too small"),
        (None, {}, TypeError, "needs a column"),
    ],
)
def test_a_wrong_call_raises_in_pythons_names(content, settings, error, message):
    with pytest.raises(error, match=message) as raised:
        streamlsh.dedup(content, **settings)
    assert "--" not in str(raised.value)


def test_the_memory_of_the_process_is_not_the_jobs(texts):
    ballast = np.ones(200 << 20, np.uint8)
    rows = [f"{text} {round} {number}" for round in range(3) for number, text in enumerate(texts)]
    assert streamlsh.dedup(rows, memory="64MiB").report["evicted"] == 0 and ballast.all()
