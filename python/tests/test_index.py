"""`Index`."""

import copy
import multiprocessing
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import date, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import streamlsh
from streamlsh import _index

START = 1_577_836_800


def listed(hits):
    return [
        [(str(name), score) for name, score in zip(ids, scores, strict=True)]
        for ids, scores in zip(hits.ids, hits.scores, strict=True)
    ]


def matches(answers):
    return [[(match["id"], match["score"]) for match in answer["matches"]] for answer in answers]


@pytest.mark.parametrize("workers", [1, 3])
@pytest.mark.parametrize("kind", ["text", "set", "vector"])
def test_answers_are_those_of_the_command_and_states_open_both_ways(
    command, texts, monkeypatch, kind, workers
):
    # So that most rows are converted a second time.
    monkeypatch.setattr(_index, "_KEPT_BYTES", 100_000)
    rng = np.random.default_rng(1)
    rows = {
        "text": texts,
        "set": [text.split() for text in texts],
        "vector": (rng.normal(size=(40, 32)).repeat(300, 0) + rng.normal(size=(12_000, 32)))
        .round(3)
        .tolist(),
    }[kind]
    items, queries, times = rows[:11_700], rows[11_700:], START + 60 * np.arange(11_700)
    command.write("items", ({"id": n, "time": int(times[n]), kind: row} for n, row in enumerate(items)))
    command.write("queries", ({kind: row} for row in queries))
    expected = matches(command("run --items items --queries queries --retention window:7d --state theirs"))
    assert all(expected)

    index = streamlsh.Index(retention="window:7d", workers=workers)
    index.add(items, times=times)
    assert listed(index.search(queries)) == expected
    index.save("ours")
    assert matches(command("run --queries queries --retention window:7d --state ours")) == expected
    for opened in [
        streamlsh.Index.load("theirs"),
        streamlsh.Index.load("ours"),
        pickle.loads(pickle.dumps(index)),
    ]:
        assert len(opened) == len(index) < len(items) and listed(opened.search(queries)) == expected


def test_an_exact_search_is_that_of_numpy():
    items, queries = np.split(np.random.default_rng(2).normal(size=(3050, 16)), [3000])
    index = streamlsh.Index(exact=True)
    index.add(items)
    cosines = (queries / np.linalg.norm(queries, axis=1)[:, None]) @ (items.T / np.linalg.norm(items, axis=1))
    hits = index.search(queries, top=5)
    np.testing.assert_allclose(hits.scores, -np.sort(-cosines)[:, :5], atol=2e-4)
    np.testing.assert_allclose(hits.scores, np.take_along_axis(cosines, np.array(hits.ids), 1), atol=2e-4)


def test_ids_come_back_as_they_were_given_and_count_on(command):
    index = streamlsh.Index()
    index.add(["a", "b"])
    index = copy.deepcopy(index)
    index.add("c")
    index.add(["d", "e", "f"], ids=["007", np.int64(-5), 2**64])
    assert index.search(list("abcdef")).ids == [[0], [1], [2], ["007"], [-5], [2**64]]
    named = streamlsh.Index()
    named.add(["a"], ids=pd.Series(["7"]))
    assert named.search("a").ids == [["7"]]

    command.write("items", [{"text": "a"}, {}, {"text": "b"}])
    command("run --items items --state state")
    resumed = streamlsh.Index.load("state")
    resumed.add(["c"])
    assert resumed.search(list("abc")).ids == [["1"], ["3"], ["4"]]

    from_one = streamlsh.Index()
    from_one.add(["a", "b"], ids=range(1, 3))
    from_one.add("c")
    assert from_one.search(list("abc")).ids == [[1], [2], [3]]


@pytest.mark.parametrize("form", [list, pd.DataFrame, pl.DataFrame, pa.Table.from_pylist])
def test_meta_comes_back_and_is_filtered_by(form):
    meta = [{"lang": "en", "n": 1.5, "day": date(2020, 1, 2)}, {"lang": "dé", "n": float("nan"), "day": None}]
    index = streamlsh.Index()
    index.add([{"a"}, {"a", "b"}], meta=form(meta))
    assert index.search({"a"}).meta == [
        [{"lang": "en", "n": 1.5, "day": "2020-01-02"}, {"lang": "dé", "n": None, "day": None}]
    ]
    assert index.search({"a"}, where={"lang": ["dé"]}).ids == [[1]]


def test_a_search_takes_limits_and_keeps_those_of_the_index():
    index = streamlsh.Index(top=2, min_similarity=0.3)
    index.add([{1}, {1, 2}, {1, 2, 3}, {1, 2, 3, 4}], times=START + 3600 * np.arange(4))

    def ids(**limits):
        return index.search({1}, **limits).ids[0]

    assert (ids(), ids(top="all"), ids(max_similarity=0.9)) == ([0, 1], [0, 1, 2], [1, 2])
    assert ids(max_age=timedelta(minutes=90)) == [2] and ids(recency="10m") == [2, 1]
    assert repr(index.search([{1}, {9}])) == "<Hits: 2 for 2 queries\n  0: 0 (1.0), 1 (0.5)\n  1: none>"
    assert repr(index) == "<Index: 4 items, each a set, top=2, min_similarity=0.3>"


def test_deletes_interests_and_dedup():
    index = streamlsh.Index(retention="window:1h")
    assert index.dedup(["oil up", "rain", "Oil up!"], times=[START] * 3).ids == [[], [], [0]]
    index.delete({2, 99})
    assert index.interest([0, 98], times=[START + 3000] * 2) == 1
    assert index.search(["oil", "rain"], times=[START + 4000] * 2).ids == [[0], []]


@pytest.mark.parametrize("is_fitted", [False, True])
@pytest.mark.parametrize(
    "column, value, error, message",
    [
        ("content", [0.0, 0.0], ValueError, "all zeros"),
        ("content", [1.0], ValueError, "length 1"),
        ("content", "text", ValueError, "text"),
        ("content", None, ValueError, "missing"),
        ("content", object(), TypeError, "not object"),
        ("content", [1.0, "x"], TypeError, "must be a number"),
        ("ids", 1.5, TypeError, "an id must be"),
        ("ids", "x" * 100_000, ValueError, "an id"),
        ("times", "2200-01-01", ValueError, "future"),
        ("times", [], TypeError, "a time must be"),
        ("meta", {"a": object()}, TypeError, "`meta`"),
        ("meta", "text", TypeError, "must be a dict"),
        ("quality", 2, ValueError, "outside 0 to 1"),
    ],
    ids=lambda value: str(value)[:12].split(" ")[0],
)
def test_a_bad_row_raises_and_changes_nothing(is_fitted, column, value, error, message):
    index = streamlsh.Index()
    index.add([[1.0, 2.0]] * is_fitted)
    columns = {"content": [1.0, 1.0], "ids": "a", "times": START, "meta": {}, "quality": 1}
    with pytest.raises(error, match=f"row 9000: .*{message}"):
        index.add(
            **{name: [good] * 9000 + [value if name == column else good] for name, good in columns.items()}
        )
    assert len(index) == is_fitted
    if not is_fitted:
        index.add(["Any kind will still do"])


def test_a_bad_query_moves_no_clock():
    index = streamlsh.Index(retention="window:1h")
    index.add("a", times=START)
    with pytest.raises(ValueError, match="row 100: "):
        index.search(["a"] * 100 + [{"a"}], times=[START + 9999] * 101)
    for limits in [{"top": 0}, {"where": {"a": {"b": 1}}}, {"min_similarity": 3}]:
        with pytest.raises(ValueError):
            index.search(["a"], times=[START + 9999], **limits)
    assert len(index) == 1


def test_states_that_an_index_cannot_keep_whole_are_refused(command):
    command.write("items", [{"text": "a", "tenant": "x"}])
    for job, cause in [("group", "group"), ("dedup --scope tenant", "`scope`")]:
        command(f"{job} --items items --state {job[:5]}")
        with pytest.raises(ValueError, match=cause):
            streamlsh.Index.load(job[:5])
    with pytest.raises(FileNotFoundError):
        streamlsh.Index.load("nowhere")


def test_an_empty_index_is_pickled_with_its_settings():
    index = pickle.loads(pickle.dumps(streamlsh.Index(retention="window:1h")))
    index.add(["a", "b"], times=[START, START + 7200])
    assert len(index) == 1


def test_memory_bounds_the_index(caplog):
    index = streamlsh.Index(memory="4MiB")
    index.add(np.random.default_rng(3).normal(size=(40_000, 128)))
    assert 2000 < len(index) < (4 << 20) / 256 and len(index) + index.evicted == 40_000
    assert "memory is full" in caplog.text


def test_threads_share_an_index():
    index = streamlsh.Index()

    def work(thread):
        for round in range(30):
            names = [f"{thread}-{round}-{number}" for number in range(50)]
            index.add([{name} for name in names], ids=names)
            assert index.search([{name} for name in names]).ids == [[name] for name in names]
            index.delete(names[:10])

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(work, range(6)))
    assert len(index) == 6 * 30 * 40


def test_a_forked_process_can_use_an_index(texts):
    index = streamlsh.Index(workers=2)
    index.add(texts)
    context = multiprocessing.get_context("fork")
    queue = context.Queue()
    child = context.Process(target=lambda: queue.put(index.search(texts[:2000]).ids), daemon=True)
    child.start()
    assert queue.get(timeout=600) == index.search(texts[:2000]).ids


def test_an_index_that_was_in_a_call_at_a_fork_raises_in_the_child():
    index, context = streamlsh.Index(), multiprocessing.get_context("fork")

    def use():
        with pytest.raises(streamlsh.Error, match="forked"):
            len(index)

    child = context.Process(target=use, daemon=True)
    forking = threading.Thread(target=child.start)
    index.add(["a"], progress=lambda *_: forking.start() or forking.join())
    child.join(600)
    assert child.exitcode == 0 and len(index) == 1
