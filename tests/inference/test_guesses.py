"""What a likelihood guesses about a model is checked, or is said."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxtau as jt
from tests.checks import network

pytestmark = pytest.mark.slow


def test_the_stationary_mean_field_is_found_in_any_unit_of_time_or_else_refused():
    cells = pd.DataFrame({"time": np.inf, "cell": [0, 1], "X": [8, 11]})
    options = {"noise": jt.PoissonNoise(), "method": "mean-field"}
    slow = network({"X": 0}, ("0 -> X", 1e-7), ("X -> 0", "1e-8 * on"), parameters={"on": 1})
    found = jt.log_likelihood(slow, cells, **options)
    assert found.value == pytest.approx(stats.poisson.logpmf(cells.X, 10).sum(), abs=1e-4)
    options["parameters"] = {"on": 0}
    with pytest.raises(jt.SimulationError, match=r"not settled.*finite time"):
        jt.log_likelihood(slow, cells, **options)
    found = jt.log_likelihood(slow, cells.assign(time=9e7), **options)
    assert found.value == pytest.approx(stats.poisson.logpmf(cells.X, 9).sum(), abs=1e-4)


def test_a_share_that_was_taken_for_a_count_is_found_out():
    model = network({"X": "50 * share"}, ("X -> 0", 1e-9), parameters={"share": 1})
    rows = pd.DataFrame({"time": [1, 2], "X": [39.0, 41.0]})
    options = {"noise": jt.GaussianNoise(2), "method": "mean-field"}
    with pytest.warns(jt.JaxtauWarning, match=r"move the count by 50 .* Fit the count itself"):
        assert not jt.fit(model, rows, wrt="share", **options).converged
    fit = jt.fit(model, rows, wrt="X", **options)
    assert fit.converged and fit.parameters["X"] == 40


def test_bridges_say_when_they_leave_out_busy_paths():
    """While the gene is on, which it is in neither row, A comes and goes very quickly."""
    reactions = ("0 -> G", "(G == 0) * (A == 0)"), ("G -> A", 1e5), ("A -> G", 1e5), ("G -> 0", 4)
    model = network({"G": 0, "A": 0}, *reactions)
    rows = pd.DataFrame({"time": [0, 1], "G": 0, "A": 0})
    with pytest.warns(jt.JaxtauWarning, match=r"far more jumps.*ExactLikelihood"):
        jt.log_likelihood(model, rows, method=jt.FREM(max_paths=128), seed=0)
    found = jt.log_likelihood(model, rows, method=jt.ExactLikelihood())
    assert np.exp(found.value) == pytest.approx(2 / 3 + np.exp(-3) / 3, rel=1e-3)
