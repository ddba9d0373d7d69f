import subprocess
import sys

import pytest

from tests import test_gallery
from tests.checks import ROOT
from tests.turns import TURNS, deal


def test_each_turn_gets_its_share_of_a_function_whatever_else_is_collected():
    cases = [f"tests/test_a.py::test_b[{i}]" for i in range(2 * TURNS)]
    alone, beside = deal(cases), deal(["tests/test_a.py::test_new", *cases])
    assert sorted(alone.values()) == sorted(2 * list(range(TURNS)))
    assert alone.items() <= beside.items()


@pytest.mark.slow
def test_a_turn_keeps_its_own_long_tests_and_all_the_others():
    tests = {
        f"tests/test_gallery.py::{name}": [mark.name for mark in getattr(test, "pytestmark", [])]
        for name, test in vars(test_gallery).items()
        if name.startswith("test_")
    }
    turns = deal([test for test, marks in tests.items() if "long" in marks])
    turn = min(turns.values())
    options = ["--co", "-q", "-m", "", f"--turn={turn}", "tests/test_gallery.py"]
    printed = subprocess.check_output(
        [sys.executable, "-m", "pytest", *options], cwd=ROOT, text=True
    )
    kept = {line for line in printed.splitlines() if "::" in line}
    assert kept == {test for test in tests if turns.get(test, turn) == turn} != set(tests)
