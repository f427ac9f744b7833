"""The check of the workspace's structure finds each kind of fault, in a workspace made to have it."""

import subprocess
import sys

import pytest
from jobs import PROJECT


def faults(folder, files):
    for name, code in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(code)
    check = subprocess.run(
        [sys.executable, PROJECT / ".ci/structure.py", folder], check=False, capture_output=True, text=True
    )
    assert (check.returncode == 0) == (check.stderr == "")
    return check.stderr


@pytest.mark.parametrize(
    ("files", "fault"),
    [
        (
            {"x/src/a.rs": "use crate::b::B;", "x/src/b.rs": "fn f() { crate::a::g() }"},
            "x has an import circle",
        ),
        (
            {
                "x/src/m/mod.rs": "",
                "x/src/m/a.rs": "use super::{b::{B, C}};",
                "x/src/m/b.rs": "use super::a;",
            },
            "x::m has an import circle",
        ),
        (
            {
                "x/src/lib.rs": "pub use a::A;",
                "x/src/a.rs": "use crate::b::B;",
                "x/src/b.rs": "use crate::A;",
            },
            "x has an import circle",
        ),
        ({f"x/src/m{number}.rs": "" for number in range(21)}, "x has 21 top-level modules"),
        ({"x/src/a.rs": "pub struct Order;", "y/src/lib.rs": "enum Order {}"}, "2 types are named Order"),
        ({"core/src/a.rs": "use std::time::Instant;"}, "core::a uses Instant"),
    ],
)
def test_a_fault_is_named(tmp_path, files, fault):
    assert fault in faults(tmp_path, {"x/src/lib.rs": "", "core/src/lib.rs": ""} | files)


def test_comments_and_tests_make_no_circle(tmp_path):
    files = {
        "x/src/lib.rs": "",
        "x/src/a.rs": "use crate::b::B;",
        "x/src/b.rs": "/// See [`crate::a`].\npub struct B;\n#[cfg(test)]\nmod tests {\n    use crate::a;\n}",
    }
    assert faults(tmp_path, files) == ""
