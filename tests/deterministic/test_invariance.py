"""Likelihoods, their gradients and stationary laws do not depend on how a model is spelt."""

import math

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxtau as jt
from tests import spellings
from tests.checks import network
from tests.deterministic.test_far_modes import FEEDBACK_LAW, LOG_LAW, snapshots
from tests.spellings import SPELLINGS, VALUES, spelt

pytestmark = pytest.mark.slow

TIMES, COUNTS = np.array([1.0, 2.0, 4.0]), np.array([2, 6, 11])


def poisson_rows(**values):
    return stats.poisson.logpmf(COUNTS, spellings.mean(TIMES, **values)).sum()


def normal_rows(**values):
    """An exact count is given the variance of a rounding."""
    mean = spellings.mean(TIMES, **values)
    return stats.norm.logpdf(COUNTS, mean, np.sqrt(mean + 1 / 12)).sum()


LIKELIHOODS = {
    "exact": ({"method": "exact"}, lambda **v: spellings.log_likelihood(TIMES, COUNTS, **v)),
    "mean field": ({"method": "mean-field", "noise": jt.PoissonNoise()}, poisson_rows),
    "moments": ({"method": jt.MomentLikelihood(independent=True)}, normal_rows),
}


def found(spelling, options, **values):
    """The log-likelihood, at some values in the plain model's units."""
    rows = {"time": spelling.time([0, *TIMES]), "X": [0, *COUNTS]}
    data = pd.DataFrame(rows)[int("noise" in options) :]
    parameters = {name: value * spelling.scale(name) for name, value in values.items()}
    return jt.log_likelihood(spelling.model, data, parameters=parameters, **options).value


@pytest.mark.parametrize("name", SPELLINGS)
def test_the_exact_likelihood(name):
    options, exact = LIKELIHOODS["exact"]
    assert_allclose(found(SPELLINGS[name], options), exact(), rtol=1e-6)


@pytest.mark.long
@pytest.mark.parametrize(
    ("kind", "spelling"),
    [
        ("exact", {"unit": 86_400.0, "reverse": True}),
        ("mean field", {"unit": 1 / 365_250, "reverse": True, "unrelated": True}),
        ("mean field", {"switch": "event", "unit": 86_400.0}),
        ("mean field", {"switch": "table", "unit": 86_400.0}),
        ("moments", {"unit": 86_400.0, "reverse": True}),
    ],
    ids=str,
)
def test_likelihoods_and_their_gradients(kind, spelling):
    (options, exact), spelling = LIKELIHOODS[kind], spelt(**spelling)
    values = {name: v for name, v in VALUES.items() if name in spelling.model.parameters}
    value, slopes = jax.value_and_grad(lambda own: found(spelling, options, **own))(values)
    assert_allclose(value, exact(), rtol=1e-5)
    for name, at in values.items():
        slope = (exact(**{name: at + 1e-6}) - exact(**{name: at - 1e-6})) / 2e-6
        assert_allclose(slopes[name], slope, rtol=1e-4, atol=1e-5, err_msg=name)


@pytest.mark.parametrize(
    "spelling",
    [{}, {"unit": 86_400.0, "first": 3000}, {"unit": 1e-6, "reverse": True, "unrelated": True}],
    ids=str,
)
def test_a_stationary_law_with_two_modes_and_its_likelihood(spelling):
    def model(unit=1.0, first=0, reverse=False, unrelated=False):
        births = jt.Reaction("0 -> X", propensity=f"({FEEDBACK_LAW}) / {unit!r}")
        others = [("0 -> Y", 0.5 / unit), ("Y -> 0", 1 / unit)] * unrelated
        reactions = [births, ("X -> 0", 1 / unit), *others]
        species = ({"Y": 2} if unrelated else {}) | {"X": first}
        return network(species, *(reactions[::-1] if reverse else reactions))

    values, chances = jt.master_equation(model(**spelling), math.inf).marginal("X")
    exact = np.exp(np.append(LOG_LAW, -np.inf))[values.astype(int).clip(max=len(LOG_LAW))]
    assert np.abs(chances - exact).sum() < 1e-7 and exact.sum() > 1 - 1e-7
    likelihood = jt.log_likelihood(model(**spelling), snapshots(4, 6, 400))
    assert_allclose(likelihood.value, LOG_LAW[[4, 6, 400]].sum(), rtol=1e-8)
