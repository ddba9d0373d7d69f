"""Values whose range depends on each other's, as where `total - leak` is a rate."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxtau as jt
from jaxtau.inference.arguments import checked_problem
from jaxtau.inference.parameters.roles import Roles
from jaxtau.inference.region import Region
from tests.checks import network
from tests.inference.test_posterior import assert_chain_mean

LEAKY = network(
    {"A": 0, "B": 0},
    ("0 -> A", "leak"),
    ("0 -> B", "total - leak"),
    parameters={"leak": 0.5, "total": 1.0},
)
ROWS = pd.DataFrame({"time": [0, 1, 2], "A": [0, 4, 8], "B": [0, 6, 12]})
PRIORS = {"leak": "lognormal(1, 1)", "total": "lognormal(2, 1)"}


def assert_fit(fit, estimates, errors=None):
    assert fit.converged and not fit.unidentified
    found = np.array(list(fit.standard_errors.values()))
    share = 0.2 if fit.log_likelihood_error else 0.01
    assert np.all(np.abs(np.subtract(list(fit.parameters.values()), estimates)) < share * found), (
        fit
    )
    assert_allclose(found, found if errors is None else errors, rtol=share)


def problem_of(model, wrt, noise=None):
    rows = pd.DataFrame({"time": [1, 2], "X": [1, 2]})
    return checked_problem(model, rows, noise, None, None, None, 0, 1, False, "fit").fitting(wrt)


@pytest.mark.parametrize(
    ("reaction", "noise"),
    [
        (("0 -> X", "1 - p - q"), None),
        (("X -> 0", "3 * X * (1 - p - q)"), None),
        (("0 -> X", "1 - p - q * t / 2"), None),
        (("0 -> X", "rest"), None),
        (jt.Reaction("0 -> n X", 1, draws={"n": "binomial(4, p + q)"}), None),
        (jt.Reaction("0 -> n X", 1, draws={"n": "poisson(1 - p - q)"}), None),
        (("0 -> X", 1), jt.BinomialNoise("p + q")),
    ],
)
def test_a_sum_is_kept_below_one_and_neither_part_is_held_by_the_guess_of_the_other(
    reaction, noise
):
    model = network({"X": 0}, reaction, parameters={"p": 0.2, "q": 0.7, "rest": "1 - p - q"})
    problem = problem_of(model, ["p", "q"], noise)
    points = problem.coordinates.point(np.array([[0.9, 0.09], [0.09, 0.9], [0.6, 0.41]]))
    assert Region(problem).holds(points).tolist() == [True, True, False]


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, "exact"])
def test_a_fit_goes_past_the_guess_of_the_value_that_limits_it(method):
    for leak, total in [(0.5, 1), (1, 1), (0.01, 50), (30, 31)]:
        guesses = {"leak": leak, "total": total}
        fit = jt.fit(LEAKY, ROWS, parameters=guesses, method=method, seed=0)
        assert_fit(fit, [4, 10], np.sqrt([4 / 2, 10 / 2]))


@pytest.mark.slow
def test_an_estimate_on_the_edge_is_reported_and_the_advised_profile_gives_its_interval():
    for method in ("frem", "particle-filter", "exact"):
        with pytest.warns(jt.JaxtauWarning, match="edge.*'0 -> B' is zero.*profile"):
            fit = jt.fit(LEAKY, ROWS.assign(B=0), method=method, seed=0)
        assert not fit.converged and not fit.unidentified
        assert_allclose(list(fit.parameters.values()), 4, atol=0.3)

    def deviance(rate):
        return 2 * (8 * np.log(4 / rate) + 2 * (rate - 4)) - stats.chi2.ppf(0.95, 1)

    ends = [optimize.brentq(deviance, 4, far) for far in (0.1, 20)]
    assert_allclose(fit.profile("total").interval, ends, rtol=0.01)


@pytest.mark.slow
def test_a_posterior_is_cut_off_at_the_edge_and_nowhere_else():
    post = jt.posterior(LEAKY, ROWS, priors=PRIORS, seed=0, effective_samples=3000)
    leak, total = np.meshgrid(*[np.linspace(0.05, 40, 800)] * 2)
    weights = stats.lognorm.pdf(leak, 1, scale=np.e) * stats.lognorm.pdf(total, 1, scale=np.e**2)
    weights *= leak**8 * np.maximum(total - leak, 0) ** 12 * np.exp(-2 * total)
    assert post.converged
    for f in (lambda a, b: a, lambda a, b: b, lambda a, b: a * b):
        assert_chain_mean(f(*post.samples.values()), np.average(f(leak, total), weights=weights))


@pytest.mark.slow
def test_a_limit_that_was_wrongly_inferred_is_found_out(monkeypatch):
    monkeypatch.setattr(Roles, "limits", lambda self, name: (0, 1 if name == "leak" else np.inf))
    fit = jt.fit(LEAKY, ROWS, method="exact")
    assert_fit(fit, [4, 10])
    assert "Past the usual bounds, leak" in fit.reason
    with pytest.warns(jt.JaxtauWarning, match="prior of leak was cut off at 1"):
        assert not jt.posterior(LEAKY, ROWS, priors=PRIORS, seed=0).converged


@pytest.mark.slow
def test_a_value_that_the_data_make_negative_is_not_left_at_zero():
    model = network({"X": 0}, ("0 -> X", "1 + a"), parameters={"a": 0.2})
    rows = pd.DataFrame({"time": [0, 20, 40], "X": [0, 7, 12]})
    assert_fit(jt.fit(model, rows, method="exact"), [12 / 40 - 1], [np.sqrt(12) / 40])


@pytest.mark.long
def test_the_argument_of_a_burst_goes_past_the_guess_of_the_other():
    model = network(
        {"X": 0, "Y": 0},
        ("0 -> Y", "p"),
        jt.Reaction("0 -> n X", 4, draws={"n": "binomial(1, q - p)"}),
        parameters={"p": 0.05, "q": 0.1},
    )
    rows = pd.DataFrame({"time": [0, 20], "X": [0, 16], "Y": [0, 12]})
    assert_fit(jt.fit(model, rows), [12 / 20, 12 / 20 + 16 / 80])


@pytest.mark.long
def test_an_initial_count_goes_past_the_guess_of_the_total():
    model = network(
        {"S": "N - I0", "I": "I0"}, ("I -> 0", 0.1), ("S -> 0", 0.1), parameters={"N": 5, "I0": 2}
    )
    rows = pd.DataFrame({"time": 1, "cell": range(4), "S": [3, 3, 2, 3], "I": [8, 7, 8, 6]})
    fit = jt.fit(model, rows, wrt=["N", "I0"], noise=jt.GaussianNoise(0.5), method="moments")
    assert fit.converged and dict(fit.parameters) == {"N": 11, "I0": 8}
