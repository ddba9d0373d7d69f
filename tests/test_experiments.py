"""Every experiment and benchmark, in its quick mode."""

import importlib
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from experiments.common import Settings
from tests.checks import BOUND

pytestmark = pytest.mark.slow


@pytest.fixture
def run(tmp_path):
    return lambda name: importlib.import_module(f"experiments.{name}").run(Settings(True, tmp_path))


@pytest.mark.parametrize("name", ["agk_example_5_1", "ak_figures", "ak_tables"])
def test_results_are_within_sampling_error_of_their_references(run, name):
    assert np.abs(run(name)).max() < BOUND


def test_midpoint_leaps_are_closer_than_euler_on_predators_and_prey(run):
    gaps = run("agk_example_5_2")
    assert gaps["midpoint"] < 0.08 and gaps["Euler"] > 0.2


def test_the_benchmarks_print_their_tables():
    pytest.importorskip("rebop")
    command = [sys.executable, "-m", "experiments.benchmarks", "--quick", "--here"]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], check=True, capture_output=True)
    assert done.stdout.count(b"\n| --- |") >= 9 and b"nan" not in done.stdout
