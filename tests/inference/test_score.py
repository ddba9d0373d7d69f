"""The filter's gradient, on a network that also carries the derivatives of what an event sets."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxtau as jt
from tests.checks import assert_mean, network


@pytest.mark.slow
def test_it_keeps_the_bursts_and_closes_each_period_of_an_incidence():
    model = network(
        {"X": 0},
        jt.Reaction("0 -> n X", "k", draws={"n": "geometric(1)"}, name="burst"),
        parameters={"k": 2.0},
        events=[jt.Event("t >= 1", {"k": "2 * k"})],
        incidence={"cases": "burst"},
    )
    data = pd.DataFrame({"time": [1, 2], "cases": [3, 5], "X": [None, 6]})

    def value(k, seed):
        options = {
            "parameters": {"k": k},
            "method": jt.ParticleFilter(particles=4096),
            "seed": seed,
        }
        return jt.log_likelihood(model, data, **options).value

    both = jax.jit(jax.value_and_grad(value))
    expected = stats.poisson.logpmf([3, 5], [2, 4]).sum() + stats.nbinom.logpmf(6, 8, 0.5)
    found = np.array([both(2.0, seed) for seed in range(30)])
    assert_mean(found, [expected, 8 / 2 - 3], 1e-5)
