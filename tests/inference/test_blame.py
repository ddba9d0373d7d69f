"""When a fit or a likelihood fails, it names the true cause, and its advice works."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxtau as jt
from jaxtau.inference.likelihoods import climbing
from tests.checks import network

pytestmark = pytest.mark.slow

ARRIVALS = network({"X": 0}, ("0 -> X", "k"), parameters={"k": 1.0})
FAR, NOISE = pd.DataFrame({"time": [1, 2], "X": [1, 15]}), jt.BinomialNoise(1.0)
THREE_STATES = network(
    {"G0": 1, "G1": 0, "G2": 0, "M": 0},
    *[(f"G{i} -> G{j}", f"k{i}{j}") for i, j in ("01", "10", "12", "21")],
    ("G2 -> G2 + M", "r"),
    ("M -> 0", 1),
    parameters={"k01": 0.5, "k10": 1.0, "k12": 1.0, "k21": 1.0, "r": 15.0},
)


def test_a_row_that_no_particle_reaches_is_not_blamed_if_it_is_possible():
    expected = stats.poisson.logpmf([1, 14], 1).sum()
    assert jt.log_likelihood(ARRIVALS, FAR, noise=NOISE, seed=0).value == pytest.approx(expected)
    options = {"noise": NOISE, "method": "particle-filter", "seed": 0}
    with pytest.raises(jt.SimulationError, match=r"row 2, but the data are possible.*ExactLikeli"):
        jt.log_likelihood(ARRIVALS, FAR, **options)
    with pytest.raises(jt.SimulationError, match=r"row 2\. .* check that row"):
        jt.log_likelihood(ARRIVALS, FAR.assign(X=[1, 0]), noise=NOISE, seed=0)


def test_a_fit_that_no_particle_can_begin_falls_back_on_the_exact_likelihood():
    rows = pd.DataFrame({"time": [1, 2, 3], "X": [0, 30, 30]})
    fit = jt.fit(ARRIVALS, rows, noise=NOISE, parameters={"k": 8.0}, seed=0)
    assert fit.method == jt.ExactLikelihood() and "No sampled path" in fit.reason
    assert fit.converged and fit.parameters["k"] == pytest.approx(10, rel=1e-3)


@pytest.mark.long
def test_a_gene_with_a_state_too_many_is_blamed_on_the_data(monkeypatch):
    """Few iterations leave the first search on the side of the ridge, as a narrow one does."""
    generator = np.random.default_rng(3)
    counts = generator.poisson(15 * generator.beta(0.6, 1.2, 2000))
    cells = pd.DataFrame({"time": np.inf, "cell": range(len(counts)), "M": counts})
    with monkeypatch.context() as patched:
        patched.setattr(climbing, "_ITERATIONS", 8)
        with pytest.warns(jt.JaxtauWarning, match="^The data do not identify k01, k10"):
            assert jt.fit(THREE_STATES, cells).converged
    with pytest.warns(jt.JaxtauWarning, match=r"k01, k10: .* may be too small: profile\(\)"):
        fit = jt.fit(THREE_STATES, cells, parameters={"k01": 5, "k10": 0.2, "k12": 0.5})
    assert fit.profile("k12").interval[1] > fit.parameters["k12"] + 10 * fit.standard_errors["k12"]
    fewer = jt.fit(THREE_STATES, cells, wrt=["k12", "k21", "r"], parameters=fit.parameters)
    assert fewer.converged and not fewer.unidentified
