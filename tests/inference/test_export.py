"""`Posterior.to_arviz`."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxtau as jt
from jaxtau.inference.posterior.nuts import GradientSampler
from jaxtau.results.lookup import ByName
from tests.checks import network

arviz = pytest.importorskip("arviz")
pytestmark = pytest.mark.slow

ARRIVALS = network({"X": 0}, ("0 -> X", "k"), parameters={"k": 1.0})
COUNTED = pd.DataFrame({"time": [0, 1, 2, 4], "X": [0, 3, 4, 9]})


@pytest.fixture(scope="module")
def diverged():
    """A run of NUTS whose steps are far too long."""
    begin = GradientSampler.begin

    def rashly(self, *given):
        begin(self, *given)
        self.sizes *= 6

    with pytest.MonkeyPatch.context() as patched, pytest.warns(jt.JaxtauWarning) as said:
        patched.setattr(GradientSampler, "begin", rashly)
        post = jt.posterior(ARRIVALS, COUNTED, priors={"k": "gamma(2, 0.5)"}, draws=50, seed=0)
    return post, str(said[0].message)


def test_arviz_sees_the_divergences_that_the_warning_counts(diverged, tmp_path):
    post, warning = diverged
    post.save(tmp_path / "post.nc")
    for own in (post, jt.load_result(tmp_path / "post.nc")):
        marks = own.to_arviz()["sample_stats"]["diverging"]
        assert marks.dims == ("chain", "draw") and marks.dtype == bool and marks.any()
        assert f"failed at {float(marks.mean()):.1%} of the draws" in warning


def test_any_name_is_exported_and_saved_again(diverged, tmp_path):
    long = "k" * 291
    model = network(
        {"X[draw]": 0, "row": 0},
        ("0 -> X[a]", f"k[a] * chain * chain_ * {long}"),
        parameters={"k[draw]": 1.0, "chain": 1.0, "chain_": 1.0, long: 1.0},
        dimensions={"draw": ["A/H1N1", "B"]},
    )
    rows = pd.DataFrame({"time": [1, 2], "X[A/H1N1]": [3, 4], "row": 0, "path": "a/b"})
    names = ["k[A/H1N1]", "k[B]", "chain", "chain_", long, "chain@a/b"]
    values = np.random.default_rng(0).random((len(names), 4, 50))
    post = dataclasses.replace(
        diverged[0],
        network=model,
        data=jt.read_observations(rows, model),
        samples=ByName(zip(names, values, strict=True)),
    )
    post.to_arviz().to_netcdf(tmp_path / "draws.nc")
    loaded = arviz.from_netcdf(tmp_path / "draws.nc")
    draws, seen = (
        {own.attrs.get("long_name", name): own for name, own in loaded[group].data_vars.items()}
        for group in ("posterior", "observed_data")
    )
    assert_array_equal(draws["k"].sel(draw_="A/H1N1"), values[0])
    for name, expected in zip(names[2:], values[2:], strict=True):
        assert_array_equal(draws[name], expected)
    assert seen.keys() == {"X[A/H1N1]", "row"} and len(arviz.summary(loaded)) == len(names)
