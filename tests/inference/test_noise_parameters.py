"""A parameter that only the noise reads, for a model that was written without it."""

import jax
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxtau as jt
from tests.checks import counting_compilations, network

GAPS = np.array([0.5, -1.0, 2.0])
ROWS = pd.DataFrame({"time": [1, 2, 3], "X": 4 * np.arange(1, 4) + GAPS})
OPTIONS = {"noise": jt.GaussianNoise("sigma"), "method": "mean-field"}


@pytest.fixture
def loaded(tmp_path):
    network({"X": 0}, ("0 -> X", "gamma"), parameters={"gamma": 4.0}).save(tmp_path / "model.xml")
    return jt.load(tmp_path / "model.xml")


@pytest.mark.slow
def test_it_is_given_in_the_call_as_the_refusal_advises(loaded):
    with pytest.raises(jt.InputError, match=r"'sigma'.*give its value in parameters="):
        jt.fit(loaded, ROWS, **OPTIONS)
    fit = jt.fit(loaded, ROWS, wrt="sigma", parameters={"sigma": 3.0}, **OPTIONS)
    assert fit.converged and "sigma" in fit.network.parameters
    assert fit.parameters["sigma"] == pytest.approx(np.mean(GAPS**2) ** 0.5, rel=1e-3)
    with counting_compilations() as seen:
        jt.fit(loaded, ROWS, wrt="sigma", parameters={"sigma": 2.0}, **OPTIONS)
    assert not seen

    def level(sigma):
        noise = lambda observed, true, p: norm.logpdf(observed, true, p["sigma"])  # noqa: E731
        options = {"noise": noise, "method": "mean-field", "parameters": {"sigma": sigma}}
        return jt.log_likelihood(loaded, ROWS, **options).value

    assert jax.jit(level)(2.0) == pytest.approx(stats.norm.logpdf(GAPS, 0, 2).sum(), rel=1e-4)


def test_a_slip_beside_it_is_still_refused(loaded):
    with pytest.raises(jt.InputError, match=r"'gama'.*Did you mean 'gamma'"):
        jt.fit(loaded, ROWS, parameters={"sigma": 3.0, "gama": 1.0}, **OPTIONS)


def test_replace_adds_it_with_a_warning_unless_it_looks_like_a_slip(loaded):
    with pytest.warns(jt.JaxtauWarning, match="Nothing reads the new parameter 'sigma'"):
        assert loaded.replace(parameters={"sigma": 3.0}).parameters["sigma"] == 3
    for slip in ("gama", "Gamma", "gamma_1"):
        with pytest.raises(jt.InputError, match="Did you mean 'gamma'"):
            loaded.replace(parameters={slip: 3.0})
