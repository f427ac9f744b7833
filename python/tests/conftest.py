"""Fixtures for the tests of the installed package, whose answers are compared with those of the binary."""

import json
import os
import random
import subprocess
from pathlib import Path

import pytest

PROJECT = Path(__file__).resolve().parents[2]
BINARY = os.environ.get("STREAMLSH_TEST_BINARY", PROJECT / "target/debug/streamlsh")


class Command:
    """Runs the binary in the working folder."""

    def write(self, name, records):
        Path(name).write_text("".join(json.dumps(record) + "\n" for record in records))

    def __call__(self, arguments):
        printed = subprocess.check_output([BINARY, *arguments.split(), "--log", "error"], text=True)
        return [json.loads(line) for line in printed.splitlines()]


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Command()


@pytest.fixture
def examples():
    return PROJECT / "examples"


@pytest.fixture(scope="session")
def texts():
    """Synthetic texts with a long tail of words. A third are an earlier one with a word changed."""
    rng, texts = random.Random(1), []
    for number in range(12_000):
        words = [f"w{int(3000 ** rng.random())}" for _ in range(rng.randint(4, 12))]
        if number % 3 == 2:
            words = rng.choice(texts).split()[1:] + words[:1]
        texts.append(" ".join(words))
    return texts
