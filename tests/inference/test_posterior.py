"""Posteriors, against conjugate closed forms and grids of exact likelihoods."""

import dataclasses
import functools

import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats
from numpy.testing import assert_array_equal
from scipy import stats

import jaxtau as jt
from tests.checks import BOUND, case, network
from tests.inference import dense
from tests.inference.dense import MODEL, NOISE, ROWS

pytestmark = pytest.mark.slow

ARRIVALS = network({"X": 0}, ("0 -> X", "k"), parameters={"k": 1.0})
COUNTED = pd.DataFrame({"time": [0, 1, 2, 4], "X": [0, 3, 4, 9]})
PRIORS = {"k": "lognormal(1.5, 0.7)", "g": "uniform(0.1, 1.5)"}
FILTER = jt.ParticleFilter()


def assert_chain_mean(values, expected):
    """Within the Monte Carlo error of draws that are correlated."""
    values = np.asarray(values, float)
    error = values.std() / np.sqrt(array_stats.ess(values, method="mean"))
    assert abs(values.mean() - expected) <= BOUND * error, (values.mean(), expected, error)


def assert_draws(values, law):
    assert_chain_mean(values, law.mean())
    assert_chain_mean((values - law.mean()) ** 2, law.var())
    for edge in law.ppf([0.1, 0.5, 0.9]):
        assert_chain_mean(values <= edge, law.cdf(edge))


@functools.cache
def sampled(method=None):
    options = {"noise": NOISE, "method": method, "seed": 0, "effective_samples": 1500}
    return jt.posterior(MODEL, ROWS, priors=PRIORS, **options)


@pytest.mark.portable
@pytest.mark.parametrize("method", [None, case(FILTER, long=True)], ids=["NUTS", "filter"])
def test_a_gamma_prior_gives_a_gamma_posterior(method):
    options = {"method": method, "seed": 0, "effective_samples": 3000}
    post = jt.posterior(ARRIVALS, COUNTED, priors={"k": "gamma(2, 0.5)"}, **options)
    assert post.converged and post.effective_samples["k"] >= 3000 and post.r_hat["k"] < 1.01
    assert post.sampler == ("pseudo-marginal Metropolis" if method else "NUTS")
    assert_draws(post.samples["k"], stats.gamma(2 + 9, scale=1 / (2 + 4)))


@pytest.mark.parametrize("method", [None, FILTER], ids=["NUTS", "filter"])
def test_a_posterior_matches_a_grid_of_exact_likelihoods(method):
    k, g = np.meshgrid(np.exp(np.linspace(-0.5, 3.3, 24)), 0.1 + 1.4 * (np.arange(20) + 0.5) / 20)
    weights = np.exp(np.vectorize(dense.log_likelihood)(k, g)) * stats.norm.pdf(np.log(k), 1.5, 0.7)
    post = sampled(method)
    assert post.converged and ("pseudo-marginal" if method else "gradients") in post.reason
    for f in (lambda k, g: k, lambda k, g: g, lambda k, g: k * k, lambda k, g: k / g):
        assert_chain_mean(f(*post.samples.values()), np.average(f(k, g), weights=weights))


@pytest.mark.long
@pytest.mark.parametrize("kind", ["scipy", "numpyro", "log_prob"])
def test_a_prior_may_be_an_object(kind):
    class Own:
        def log_prob(self, value):
            return stats.gamma.logpdf(value, 2, scale=0.5)

    prior = {"scipy": stats.gamma(2, scale=0.5), "log_prob": Own()}.get(kind)
    prior = prior or pytest.importorskip("numpyro.distributions").Gamma(2.0, 2.0)
    post = jt.posterior(ARRIVALS, COUNTED, priors={"k": prior}, seed=0, effective_samples=2000)
    assert_draws(post.samples["k"], stats.gamma(11, scale=1 / 6))


@pytest.mark.parametrize("method", [None, case(FILTER, long=True)], ids=["exact", "filter"])
def test_an_initial_count_with_a_poisson_prior_is_the_survivors_and_a_poisson(method):
    model, rows = network({"X": 10}, ("X -> 0", 1)), pd.DataFrame({"time": [1], "X": [4]})
    options = {"method": method, "seed": 0, "effective_samples": 2000}
    post = jt.posterior(model, rows, priors={"X": "poisson(12)"}, **options)
    assert post.converged and "Metropolis" in post.sampler
    assert_draws(post.samples["X"], stats.poisson(-12 * np.expm1(-1), loc=4))


@pytest.mark.long
def test_a_beta_prior_on_reporting_gives_a_beta_posterior():
    model = network({"X": 10, "Y": 0}, ("0 -> Y", 1), parameters={"p": 0.5})
    rows = pd.DataFrame({"time": [1, 2, 3], "X": [9, 10, 8]})
    options = {"noise": jt.BinomialNoise("p"), "seed": 0, "effective_samples": 2000}
    post = jt.posterior(model, rows, priors={"p": "beta(2, 3)"}, **options)
    assert_draws(post.samples["p"], stats.beta(2 + 27, 3 + 3))


@pytest.mark.long
def test_a_family_and_a_rate_for_each_series():
    model = network(
        {"X[g]": 0},
        ("0 -> X[a]", "k[a] * dose"),
        parameters={"k[g]": 1.0, "dose": 1.0},
        dimensions={"g": ["u", "v"]},
    )
    rows = pd.DataFrame({"time": 1, "cell": [1, 2], "dose": [1, 3], "X[u]": [2, 5], "X[v]": [0, 1]})
    post = jt.posterior(model, rows, priors={"k": "gamma(2, 1)"}, seed=0, effective_samples=1500)
    assert_draws(post.samples["k[u]"], stats.gamma(9, scale=1 / 5))
    assert_draws(post.samples["k"][..., 1], stats.gamma(3, scale=1 / 5))
    assert post.to_arviz()["posterior"]["k"].sel(g="v").shape == post.log_likelihood.shape
    rows = pd.DataFrame({"time": 1, "path": ["a", "b"], "X": [2, 7]})
    priors = dict.fromkeys(["k@a", "k@b"], "gamma(2, 1)")
    post = jt.posterior(ARRIVALS, rows, priors=priors, seed=0, effective_samples=1500)
    assert_draws(post.samples["k@b"], stats.gamma(9, scale=1 / 2))
    assert_chain_mean(post.predict([2], series="a")["X"].reshape(4, -1), 2 + 4 / 2)


@pytest.mark.parametrize("method", [None, case(FILTER, long=True)], ids=["NUTS", "filter"])
def test_two_peaks_are_both_found_or_else_reported(method, recwarn):
    model = network({"X": 0}, ("0 -> X", "a^2"), parameters={"a": 3.0})
    rows = pd.DataFrame({"time": [0, 1, 2, 3], "X": [0, 15, 33, 48]})
    post = jt.posterior(model, rows, priors={"a": "normal(0, 3)"}, method=method, seed=0)
    if method:  # Its independent proposals jump between them.
        assert post.converged
        assert_chain_mean(post.samples["a"] > 0, 0.5)
    else:
        assert not post.converged and post.r_hat["a"] > 1.1 and "not converged" in repr(post)
        assert "have not mixed" in str(recwarn.pop(jt.JaxtauWarning).message)


@pytest.mark.long
def test_too_few_draws_are_reported_and_a_seed_gives_the_same_on_any_threads():
    found = []
    for method, threads in [(None, 1), (None, 2), (FILTER, 1), (FILTER, 3)]:
        options = {"noise": NOISE, "method": method, "threads": threads, "draws": 30, "seed": 1}
        with pytest.warns(jt.JaxtauWarning, match="did not converge.*more draws"):
            found.append(jt.posterior(MODEL, ROWS, priors=PRIORS, **options))
    assert found[0].samples["k"].shape == (4, 30) and not found[0].converged
    assert_array_equal(found[0].samples["k"], found[1].samples["k"])
    assert_array_equal(found[2].samples["k"], found[3].samples["k"])
    with pytest.warns(jt.JaxtauWarning, match="predictions may be far off"):
        found[0].predict([1], 1, seed=0)


@pytest.mark.long
def test_a_forecast_has_the_conjugate_negative_binomial_law():
    post = jt.posterior(ARRIVALS, COUNTED, priors={"k": "gamma(2, 0.5)"}, seed=0, draws=4000)
    run = post.predict([1, 3, 4, 10], 4000)
    assert (run["X"][:, [0, 2]] == [3, 9]).all()
    assert_draws(run["X"][:, 1].reshape(4, -1), stats.binom(5, 0.5, loc=4))
    # Four paths share each draw, so a quarter of them stand for the independent ones.
    assert_draws(run["X"][:1000, 3].reshape(4, -1), stats.nbinom(11, 6 / (6 + 6), loc=9))
    assert np.corrcoef(run["k"][:, 0], run["X"][:, 3])[0, 1] > 0.6


@pytest.mark.portable
def test_a_posterior_is_saved_exported_and_drawn(tmp_path):
    post = sampled(FILTER)
    post.save(tmp_path / "post.nc")
    loaded = jt.load_result(tmp_path / "post.nc")
    assert (
        str(loaded) == str(post) and loaded.priors == post.priors and loaded.method == post.method
    )
    assert_array_equal(loaded.predict([3, 7], 20)["X"], post.predict([3, 7], 20)["X"])
    post.save(tmp_path / "post.csv")
    assert len(pd.read_csv(tmp_path / "post.csv", comment="#")) >= post.log_likelihood.size
    exported = loaded.to_arviz()
    arviz = pytest.importorskip("arviz")
    assert float(arviz.rhat(exported)["k"]) == pytest.approx(post.r_hat["k"])
    assert float(arviz.ess(exported)["g"]) == pytest.approx(post.effective_samples["g"])
    assert loaded.plot().shape == (2, 2) and len(loaded.plot("g", kind="trace")[0, 0].lines) == 4
    assert "<table" in dataclasses.replace(loaded, converged=False)._repr_html_()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {}}, "at least one name"),
        ({"priors": {"kk": "gamma(2, 1)"}}, "kk"),
        ({"priors": {"k": "gamma(2, k)"}}, "plain numbers"),
        ({"priors": {"k": "gamma(-2, 1)"}}, "needs"),
        ({"priors": {"k": "__import__('os')"}}, "prior of 'k'"),
        ({"priors": {"k": 3.0}}, "must be a law"),
        ({"priors": {"k": stats.gamma}}, "frozen"),
        ({"priors": {"k": "uniform(-2, -1)"}}, "no weight"),
        ({"chains": 1}, "chains"),
        ({"method": "frem"}, "FREM"),
        ({"data": COUNTED.assign(X=[0, 3, 2, 9])}, "row"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(jt.InputError, match=message):
        jt.posterior(ARRIVALS, **{"data": COUNTED, "priors": {"k": "gamma(2, 1)"}} | options)
