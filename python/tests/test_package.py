"""The package as a whole: what it needs, its command, and the examples of the README and the manual."""

import contextlib
import io
import re
import shutil
import signal
import subprocess
import sys

import pytest

import streamlsh


@pytest.mark.parametrize("page", ["README.md", "docs/python.md"])
def test_the_examples_print_what_is_shown(command, examples, page):
    shutil.copytree(examples, "examples")
    text, names = (examples.parent / page).read_text(), {}
    blocks = re.findall(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", text, re.DOTALL)
    assert blocks
    for code, shown in blocks:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(code, names)  # noqa: S102
        assert printed.getvalue() == shown


def test_only_numpy_is_imported_and_the_command_needs_not_even_that():
    code = """
import sys
before = set(sys.modules)
others = lambda: {name.split(".")[0] for name in set(sys.modules) - before} - sys.stdlib_module_names
import streamlsh.__main__
assert others() == {"streamlsh"}, others()
assert streamlsh.dedup(["a", "a"], times=[1, 2]).match[1] == 0
streamlsh.Index().add(["a"], meta=[{"b": 1}])
assert {name for name in others() if name[0] != "_"} == {"streamlsh", "numpy"}, others()
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_command_has_its_exit_codes_and_stops_cleanly(command):
    program = [sys.executable, "-m", "streamlsh"]
    assert (
        subprocess.check_output([*program, "--version"], text=True) == f"streamlsh {streamlsh.__version__}\n"
    )
    assert subprocess.call([*program, "run"]) == 2
    assert subprocess.call([*program, "run", "--items", "nowhere"]) == 1
    with subprocess.Popen(
        [*program, "dedup", "--items", "-"], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as job:
        job.stdin.write(b'{"text": "oil"}\n')
        job.stdin.flush()
        assert b'"duplicate":false' in job.stdout.readline()
        job.send_signal(signal.SIGINT)
        assert job.wait(600) == 0


def test_all_that_is_public_has_a_docstring():
    assert all(getattr(streamlsh, name).__doc__ for name in streamlsh.__all__)
