"""Every experiment and benchmark, in its quick mode."""

import importlib
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

from experiments.common import Settings
from tests.checks import BOUND, LEVEL, ROOT

pytestmark = pytest.mark.slow


@pytest.fixture
def run(tmp_path):
    return lambda name: importlib.import_module(f"experiments.{name}").run(Settings(True, tmp_path))


@pytest.mark.long
@pytest.mark.parametrize(
    "name",
    [
        "anderson_ganguly_kurtz.example_5_1",
        "anderson_koyama.figures",
        "anderson_koyama.tables",
        "korno.comparisons",
        "moraes.epidemics",
        "moraes.holding_company",
        "validation.coverage",
        "anderson_slides.multilevel",
        "moraes.tolerances",
        "moraes.frem",
        "moraes.wear",
        "studies.real_epidemics",
        "validation.fit_coverage",
        "validation.calibration",
        "validation.rare_events",
    ],
)
def test_results_are_within_sampling_error_of_their_references(run, name):
    assert np.abs(run(name)).max() < BOUND


def test_consetts_likelihood_is_that_of_a_separate_filter(run, data):
    assert np.abs(run("studies.partial_data")).max() < BOUND


@pytest.mark.long
def test_midpoint_leaps_are_closer_than_euler_on_predators_and_prey(run):
    gaps = run("anderson_ganguly_kurtz.example_5_2")
    assert gaps["midpoint"] < stats.kstwobign.isf(LEVEL) * np.sqrt(2 / 2000) < gaps["Euler"]


@pytest.mark.long
def test_only_the_chernoff_step_keeps_its_bound(run):
    worst = run("moraes.chernoff")
    assert worst["Chernoff"] <= 1 < worst["Gaussian"]


def test_dual_estimates_agree_with_measured_ones(run):
    assert np.allclose(run("moraes.duals"), 1, atol=0.25)


@pytest.mark.long
def test_the_orders_of_the_variance_of_differences(run):
    orders = run("anderson_slides.sensitivity")
    assert orders["independent"] == pytest.approx(-2, abs=0.15)
    assert orders["split"] == pytest.approx(-1, abs=0.25)


@pytest.mark.long
def test_the_benchmarks_print_their_tables(every_core):
    pytest.importorskip("rebop")
    command = [sys.executable, "-m", "experiments.benchmarks", "--quick", "--here"]
    done = subprocess.run(command, cwd=ROOT, check=True, capture_output=True)
    assert done.stdout.count(b"\n| --- |") >= 9 and b"| nan " not in done.stdout
