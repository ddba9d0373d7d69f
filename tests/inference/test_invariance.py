"""A fit does not depend on how its model is spelt, or on what it is guessed at."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxtau as jt
from tests import spellings
from tests.checks import BOUND
from tests.spellings import VALUES, spelt

pytestmark = pytest.mark.slow

TIMES, PATHS = [2, 3, 5, 8], [[6, 11, 13, 17], [3, 9, 16, 14], [5, 8, 12, 19]]
WRT = "k", "d"
# Each differs from the plain model in several ways at once, since each has to be compiled.
COMPARISON = spelt(unit=86_400.0, reverse=True, unrelated=True)
EVENT = spelt("event", unit=1 / 365_250, reverse=True)
TABLE = spelt("table", unit=86_400.0, unrelated=True)
NEAR, SMALL, LARGE = (1, 1), (0.2, 3), (4, 0.3)  # Guesses, as multiples of the network's values.


@functools.cache
def closed_form():
    """The estimates, their standard errors and the log-likelihood."""

    def level(logs):
        values = dict(zip(WRT, np.exp(logs), strict=True))
        return sum(spellings.log_likelihood(TIMES, counts, **values) for counts in PATHS)

    best = optimize.minimize(lambda logs: -level(logs), np.log([VALUES[n] for n in WRT]), tol=1e-9)
    steps = 1e-3 * np.eye(2)
    curvature = [
        [
            sum(a * b * level(best.x + a * u + b * v) for a in (1, -1) for b in (1, -1))
            for u in steps
        ]
        for v in steps
    ]
    errors = np.linalg.inv(-np.array(curvature) / 4e-6).diagonal() ** 0.5
    return np.exp(best.x), np.exp(best.x) * errors, -best.fun


def fitted(spelling, guess, **options):
    """The fit, and its estimates and errors in the units of the plain model."""
    times = spelling.time([0, *TIMES])
    rows = pd.concat(
        pd.DataFrame({"path": i, "time": times, "X": [0, *own]}) for i, own in enumerate(PATHS)
    )
    scales = np.array([spelling.scale(name) for name in WRT])
    guesses = {n: VALUES[n] * factor for n, factor in zip(WRT, scales * guess, strict=True)}
    fit = jt.fit(spelling.model, rows, wrt=WRT, parameters=guesses, seed=0, **options)
    assert fit.converged and not fit.unidentified
    return fit, *(list(own.values()) / scales for own in (fit.parameters, fit.standard_errors))


@pytest.mark.parametrize(
    ("spelling", "guess", "method"),
    [
        pytest.param(COMPARISON, LARGE, None, id="bridges"),
        pytest.param(EVENT, SMALL, None, id="exact"),
        pytest.param(TABLE, NEAR, jt.ParticleFilter(particles=2048, iterations=8), id="filter"),
    ],
)
def test_any_spelling_and_guess_gives_the_closed_form(spelling, guess, method):
    """A method that samples is right to a fifth of a standard error."""
    estimates, errors, level = closed_form()
    fit, found, spread = fitted(spelling, guess, method=method)
    share = 0.2 if fit.log_likelihood_error else 0.002
    assert np.all(np.abs(found - estimates) < share * errors), (found, estimates, errors)
    assert_allclose(spread, errors, rtol=share)
    assert abs(fit.log_likelihood - level) < share**2 + BOUND * fit.log_likelihood_error / 2


@pytest.mark.long
def test_the_moments_give_one_fit_for_any_spelling_and_guess():
    _, estimates, errors = fitted(TABLE, SMALL, method="moments")
    _, found, spread = fitted(EVENT, LARGE, method="moments")
    assert np.all(np.abs(found - estimates) < 0.002 * errors), (found, estimates, errors)
    assert_allclose(spread, errors, rtol=0.01)
