"""Priors from other libraries are the laws that they stand for, or are refused."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxtau as jt
from jaxtau.inference.parameters.priors import prior_of
from tests.checks import network
from tests.inference.test_posterior import assert_chain_mean

dist = pytest.importorskip("numpyro.distributions")

HALVES = network({"X": 0}, ("0 -> X", "k"), parameters={"n": 2, "k": "n / 2"})
ROWS = pd.DataFrame({"time": [0, 2], "X": [0, 3]})
UNCHECKED = {"validate_args": False}


def moved(base, shift, scale=1.0):
    affine = dist.transforms.AffineTransform(shift, scale)
    return dist.TransformedDistribution(base, affine, **UNCHECKED)


def mixture(**options):
    parts = [moved(dist.Exponential(1.0, **options), 2.0), dist.Normal(0.0, 1.0)]
    return dist.MixtureGeneral(dist.Categorical(np.array([0.5, 0.5])), parts, **options)


def log_density(prior, values):
    found = prior_of(prior, "k")
    inside = (values >= found.low) & (values <= found.high)
    return np.where(inside, found.log_density(values), -np.inf)


@pytest.mark.slow
def test_a_law_of_numpyro_keeps_its_ends_without_validation():
    values = np.array([-1.5, 0.5, 1.5, 2.5, 4.5, 7.5])
    for prior, expected in [
        (moved(dist.Exponential(1.0, **UNCHECKED), 2.0), stats.expon(2).logpdf(values)),
        (moved(dist.Exponential(1.0, **UNCHECKED), 2.0, -1.0), stats.expon.logpdf(2 - values)),
        (moved(dist.Uniform(0.0, 1.0, **UNCHECKED), 1.0, 4.0), stats.uniform(1, 4).logpdf(values)),
        (dist.LogNormal(0.0, 1e-2), stats.lognorm(1e-2).logpdf(values)),
        (dist.Gamma(0.01, 1.0), stats.gamma(0.01).logpdf(values)),
        (dist.ImproperUniform(dist.constraints.positive, (), ()), np.where(values > 0, 0, -np.inf)),
    ]:
        assert_allclose(log_density(prior, values), expected, rtol=1e-5)
    counts = np.arange(-1.0, 4)
    assert_allclose(
        log_density(dist.Bernoulli(0.3, **UNCHECKED), counts),
        stats.bernoulli(0.3).logpmf(counts),
        rtol=1e-5,
    )


@pytest.mark.slow
def test_a_density_with_too_much_mass_is_refused_and_validation_mends_it():
    with pytest.raises(jt.InputError, match=r"mass of more than one.*validate_args=True"):
        prior_of(mixture(**UNCHECKED), "k")
    values = np.array([-0.5, 1.5, 3])
    expected = (stats.expon(2).pdf(values) + stats.norm.pdf(values)) / 2
    assert_allclose(np.exp(log_density(mixture(validate_args=True), values)), expected, rtol=1e-5)


def test_a_discrete_prior_on_fractions_is_refused():
    halves = stats.rv_discrete(values=([0.5, 1, 1.5, 2], [0.4, 0.1, 0.4, 0.1]))
    inner = stats.rv_discrete(values=([1, 1.5, 2], [0.4, 0.2, 0.4]))
    scaled = moved(dist.Poisson(3.0), 0.0, 0.5)
    for prior in (halves, inner, inner(), stats.poisson(3, loc=0.5), scaled):
        with pytest.raises(jt.InputError, match=r"whole numbers.*'n / 2'"):
            jt.posterior(HALVES, ROWS, priors={"k": prior})


@pytest.mark.slow
def test_a_prior_on_whole_numbers_serves_a_value_that_follows_from_them():
    n, chances = np.arange(5), np.array([0, 0.4, 0.1, 0.4, 0.1])
    weights = chances * stats.poisson.pmf(3, n)
    for prior in (stats.rv_discrete(values=(n[1:], chances[1:])), dist.Categorical(chances)):
        post = jt.posterior(HALVES, ROWS, priors={"n": prior}, seed=0, effective_samples=1500)
        assert post.converged
        for value in n[1:]:
            assert_chain_mean(post.samples["n"] == value, weights[value] / weights.sum())
