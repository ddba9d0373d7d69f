"""Each script of the gallery draws its figure, and finds what the gallery says."""

from pathlib import Path

import numpy as np
import pytest

from experiments.figures import run_script
from tests.checks import BOUND

pytestmark = pytest.mark.slow


@pytest.fixture
def run(tmp_path, monkeypatch):
    def variables(name):
        found = run_script(name)
        assert Path(f"{name}.png").stat().st_size
        return found

    monkeypatch.chdir(tmp_path)
    return variables


@pytest.mark.long
def test_single_cells_give_the_true_rates(run):
    found = run("single_cell")
    for name, truth in found["gene"].parameters.items():
        error = found["fit"].standard_errors[name]
        assert abs(found["fit"].parameters[name] - truth) < BOUND * error < truth


@pytest.mark.long
def test_a_pattern_forms(run):
    early, *_, late = run("pattern")["run"]["U"][0]
    assert late.var() > 5 * early.var()


@pytest.mark.long
def test_extinction_agrees_with_the_master_equation(run):
    found = run("extinction")
    for estimate, truth in zip(found["estimates"], found["exact"], strict=True):
        assert estimate.converged and abs(estimate.value - truth) < BOUND / 2 * estimate.error


@pytest.mark.long
def test_the_circuit_is_tuned_to_its_targets(run):
    found = run("circuit")
    assert np.allclose([found["mean"], found["variance"]], [40, 300], rtol=0.05)


def test_the_repressilators_mean_flattens(run, data):
    found = run("biomodels")
    late = found["run"]["PX"][:, -40:]
    assert np.ptp(late.mean(0)) < np.ptp(found["equations"]["PX"][-40:]) / 2
    assert np.median(np.ptp(late, axis=1)) > np.ptp(found["equations"]["PX"][-40:]) / 2
