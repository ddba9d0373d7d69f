"""Fitting counts, probabilities, signed values, elements and series; snapshots; and profiles."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxtau as jt
from experiments.models import cells, telegraph
from tests.checks import BOUND, case, network
from tests.inference import dense

pytestmark = pytest.mark.slow

ARRIVALS = network({"X": 0}, ("0 -> X", "k"), parameters={"k": 1.0})
COUNTED = pd.DataFrame({"time": [0, 1, 2, 4], "X": [0, 1, 1, 4]})
METHODS = ["exact", case("particle-filter", long=True)]


def assert_estimates(fit, expected):
    """To a fifth of a standard error, which is about what a filter's noise allows."""
    assert fit.converged and list(fit.parameters) == list(expected)
    share = 0.01 if isinstance(fit.method, jt.ExactLikelihood) else 0.2
    for name, value in expected.items():
        assert abs(fit.parameters[name] - value) < share * fit.standard_errors[name], fit


def reloaded(result, folder):
    result.save(folder / "result.nc")
    return jt.load_result(folder / "result.nc")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["X", case("X0", long=True)])
def test_an_initial_count(method, name):
    model = network({"X": "X0" if name == "X0" else 20}, ("X -> 0", 1), parameters={"X0": 20})
    rows = pd.DataFrame({"time": 0.3, "cell": range(5), "X": [22, 19, 24, 21, 25]})
    levels = stats.binom.logpmf(rows[["X"]], np.arange(25, 60), np.exp(-0.3)).sum(0)
    guess = {"initial" if name == "X" else "parameters": {name: 36}}
    fit = jt.fit(model, rows, wrt=name, method=method, seed=0, **guess)
    assert fit.converged and fit.parameters[name] == 25 + levels.argmax()
    assert jt.simulate(model, [0], 1, parameters=fit.parameters)["X"] == fit.parameters[name]
    if method == "exact":
        accepted = 25 + np.flatnonzero(levels > levels.max() - 1.92)
        assert fit.profile(name).interval == (accepted.min(), accepted.max())


@pytest.mark.parametrize("method", METHODS)
def test_a_probability_stays_below_one(method):
    model = network({"X": 10, "Y": 0}, ("0 -> Y", 1), parameters={"p": 0.5})
    rows = pd.DataFrame({"time": [1, 2, 3], "X": [9, 10, 10]})
    fit = jt.fit(model, rows, noise=jt.BinomialNoise("p"), method=method, seed=0)
    assert_estimates(fit, {"p": 29 / 30})
    assert fit.standard_errors["p"] == pytest.approx(np.sqrt(29 / 30**3), rel=0.15)


@pytest.mark.long
@pytest.mark.parametrize("method", [None, "exact", "particle-filter"])
def test_an_exponent_may_be_negative_and_bounds_free_any_other(method):
    rows = pd.DataFrame({"time": [0, 20, 40], "X": [0, 7, 12]})
    model = network({"X": 0}, ("0 -> X", "exp(a)"), parameters={"a": 0.0})
    assert_estimates(jt.fit(model, rows, method=method, seed=0), {"a": np.log(0.3)})
    model = network({"X": 0}, ("0 -> X", "1 + a"), parameters={"a": 0.2})
    assert_estimates(
        jt.fit(model, rows, bounds={"a": (-1, None)}, method=method, seed=0), {"a": -0.7}
    )


@pytest.mark.parametrize("method", METHODS)
def test_an_element_under_known_conditions(method, tmp_path):
    model = network(
        {"X[g]": 0},
        ("0 -> X[a]", "k[a] * dose"),
        parameters={"k[g]": 1.0, "dose": 1.0},
        dimensions={"g": ["u", "v"]},
    )
    rows = pd.DataFrame({"time": 1, "cell": [1, 2], "dose": [1, 3], "X[v]": [4, 9]})
    rows["initial X[v]"] = [0, 2]
    fit = jt.fit(model, rows, wrt="k[v]", method=method, seed=0)
    assert_estimates(fit, {"k[v]": 11 / 4})
    if method == "exact":
        assert fit.to_xarray().attrs["format_version"] == 3
        assert reloaded(fit, tmp_path).profile("k[v]").interval == fit.profile("k[v]").interval


@pytest.mark.parametrize(
    "method", [case(m, long=m != "exact") for m in (None, "exact", "particle-filter")]
)
def test_a_value_for_each_series(method, tmp_path):
    rows = pd.DataFrame({"time": [0, 1, 2] * 2, "path": list("aaabbb"), "X": [0, 2, 3, 5, 9, 15]})
    fit = jt.fit(ARRIVALS, rows, wrt="k", parameters={"k": {"a": 1, "b": 2}}, method=method, seed=0)
    assert_estimates(fit, {"k@a": 1.5, "k@b": 5})
    again = jt.log_likelihood(ARRIVALS, rows, parameters=fit.parameters, method="exact")
    assert again.value == pytest.approx(fit.log_likelihood, abs=0.1)
    assert reloaded(fit, tmp_path).plot(series="b").has_data()


def test_a_column_gives_way_to_wrt_and_to_parameters(tmp_path):
    model = network({"X": 0}, ("0 -> X", "k * c"), parameters={"k": 1.0, "c": 1.0})
    with pytest.warns(jt.JaxtauWarning, match="its column"):
        fit = jt.fit(model, COUNTED.assign(k=5, c=5), wrt="k", parameters={"c": 2}, method="exact")
    assert_estimates(fit, {"k": 0.5})
    assert reloaded(fit, tmp_path).profile("k").converged


def test_a_parameter_that_only_times_an_event_is_left_alone():
    model = ARRIVALS.replace(
        parameters={"when": 1.5}, events=[jt.Event("t >= when", {"X": "X + 3"})]
    )
    assert_estimates(jt.fit(model, COUNTED.assign(X=[0, 2, 6, 9]), seed=0), {"k": 6 / 4})


def test_snapshots_at_stationarity_have_the_telegraph_genes_closed_form(tmp_path):
    rows = cells(telegraph(), "M", [np.inf], 5000)
    counts, repeats = np.unique(rows["M"], return_counts=True)

    def closed(on, off, make):
        logs = counts * np.log(make) - make - special.gammaln(counts + 1)
        logs += np.log(special.poch(on, counts) / special.poch(on + off, counts))
        return (logs + np.log(special.hyp1f1(off, on + off + counts, make))) @ repeats

    peak = optimize.minimize(
        lambda u: -closed(*np.exp(u)), [0, 0, 3], method="Nelder-Mead", tol=1e-7
    )
    fit = jt.fit(telegraph(), rows, parameters={"on": 1, "off": 1, "make": 10})
    assert_estimates(fit, dict(zip(fit.parameters, np.exp(peak.x), strict=True)))
    assert fit.log_likelihood == pytest.approx(-peak.fun, abs=1e-3) and "snapshots" in fit.reason
    assert jt.log_likelihood(telegraph(), rows).value == pytest.approx(
        closed(0.6, 1.5, 30), abs=0.01
    )
    assert "outline" in reloaded(fit, tmp_path).plot().get_title()


@pytest.mark.parametrize("method", ["exact", "particle-filter"])
def test_snapshots_at_a_few_times_share_their_work(method):
    rows = cells(ARRIVALS, "X", [0.5, 1, 2], 900).drop(columns="cell")
    data = jt.read_observations(rows, ARRIVALS, snapshots=True)
    found = jt.log_likelihood(ARRIVALS, data, method=method, seed=0)
    expected = stats.poisson.logpmf(rows["X"], rows["time"]).sum()
    assert abs(found.value - expected) <= BOUND / 2.13 * found.error + 1e-4 < 2


@pytest.mark.parametrize(
    "method", ["exact", *(case(m, long=True) for m in ("frem", "particle-filter"))]
)
def test_a_profile_of_one_rate_is_its_lopsided_likelihood(method, tmp_path):
    def drop(k):
        return 4 * np.log(k) - 4 * k + 4 + stats.chi2.ppf(0.9, 1) / 2

    profile = jt.fit(ARRIVALS, COUNTED, method=method, seed=0).profile("k", confidence=0.9)
    expected = [optimize.brentq(drop, 1, end) for end in (0.01, 9)]
    assert profile.converged
    assert_allclose(profile.interval, expected, rtol=0.005 if method == "exact" else 0.04)
    loaded = reloaded(profile, tmp_path)
    assert str(loaded) == str(profile) and "90% interval" in loaded.plot().get_title()


@pytest.mark.long
@pytest.mark.parametrize("method", ["exact", "particle-filter"])
def test_a_profile_maximises_over_the_other_rate(method):
    times = np.arange(1.0, 31)
    counts = jt.simulate(dense.MODEL, times, 1, seed=0)["X"][0]
    rows = pd.DataFrame({"time": times, "X": np.random.default_rng(0).normal(counts, 1.5)})
    fit = jt.fit(dense.MODEL, rows, noise=dense.NOISE, method=method, seed=0)
    for g in fit.profile("g").interval:
        best = optimize.minimize_scalar(
            lambda k, g=g: -dense.log_likelihood(k, g, rows=rows), bounds=(0.1, 40)
        )
        assert fit.log_likelihood + best.fun == pytest.approx(
            1.92, abs=0.03 if method == "exact" else 0.4
        )


@pytest.mark.long
def test_the_profile_of_what_the_data_leave_free_ends_at_its_bounds():
    model = network({"X": 0}, ("0 -> X", "k * c"), parameters={"k": 1.0, "c": 2.0})
    with pytest.warns(jt.JaxtauWarning, match="do not identify"):
        fit = jt.fit(model, COUNTED, method="exact")
    assert fit.profile("k").interval == (0, np.inf)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": {"k": (2, 1)}}, "pair"),
        ({"bounds": {"k": (2, 3)}}, "not between its bounds"),
        ({"bounds": {"X": (0, 3)}}, "fitted name"),
        ({"wrt": "k@z"}, "path"),
        ({"parameters": {"k": {"z": 1}}}, "path"),
        ({"parameters": {"k": [1, 2]}}, "one for each"),
        ({"data": COUNTED.assign(time=[0, 1, 2, np.inf], path=1)}, "path of its own"),
        (
            {"data": pd.DataFrame({"time": [np.inf], "X": 3}), "method": "particle-filter"},
            "stationary",
        ),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(jt.InputError, match=message):
        jt.fit(ARRIVALS, **{"data": COUNTED} | options)
