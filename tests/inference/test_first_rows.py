"""A path's first row says where it begins, and what else that row measures is not lost."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxtau as jt
from tests.checks import BOUND, network

pytestmark = pytest.mark.slow

TIMES = np.arange(1, 21)
WALK = network(
    {"X": 0},
    ("0 -> X", 0.0),
    parameters={"b": 2.5, "sd": 0.5},
    events=[jt.Event.every(1.0, {"b": "b + normal(0, sd)"})],
    observables={"y": "b"},
)
_generator = np.random.default_rng(0)
SEEN = 3 + np.cumsum(0.3 * _generator.normal(size=20)) + 0.2 * _generator.normal(size=20)
ROWS, NOISE = pd.DataFrame({"time": TIMES, "y": SEEN}), {"y": jt.GaussianNoise(0.2)}


def covariance(sd):
    return sd**2 * np.minimum.outer(TIMES, TIMES) + 0.2**2 * np.eye(len(TIMES))


def exactly(b, sd):
    return stats.multivariate_normal.logpdf(SEEN - b, cov=covariance(sd))


def assert_likelihood(found, expected):
    assert abs(found.value - expected) <= BOUND * found.error / 2 + 1e-5, (found, expected)


def test_a_parameter_that_walks_is_fitted_to_every_row():
    best = optimize.minimize(lambda values: -exactly(*values), [3, 0.3])
    error = np.linalg.inv(covariance(best.x[1])).sum() ** -0.5
    fit = jt.fit(WALK, ROWS, wrt=["b", "sd"], noise=NOISE, seed=0)
    assert fit.converged and abs(fit.parameters["b"] - best.x[0]) < 0.2 * error
    assert fit.standard_errors["b"] == pytest.approx(error, rel=0.15)
    found = jt.LogLikelihood(fit.log_likelihood, fit.log_likelihood_error)
    assert_likelihood(found, exactly(*fit.parameters.values()))


def test_a_row_that_gives_every_count_also_measures_a_parameter_that_walks():
    found = jt.log_likelihood(WALK, ROWS.assign(X=0), noise=NOISE, seed=0)
    assert_likelihood(found, exactly(2.5, 0.5))


@pytest.mark.parametrize("method", ["exact", "particle-filter"])
def test_a_noisy_column_beside_exact_counts_is_scored_in_the_first_row(method):
    model = network({"X": 0}, ("0 -> X", 2), observables={"glow": "3 * X"})
    rows = pd.DataFrame({"time": [1, 2], "X": [5, 6], "glow": [11.0, 19.0]})
    expected = stats.poisson.logpmf(1, 2) + stats.norm.logpdf([11, 19], [15, 18], 2).sum()
    noise = {"glow": jt.GaussianNoise(2)}
    assert_likelihood(jt.log_likelihood(model, rows, noise=noise, method=method, seed=0), expected)
