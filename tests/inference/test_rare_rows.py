"""The exact likelihood of rows that are far rarer than rounding."""

import pandas as pd
import pytest
from scipy import stats

import jaxtau as jt
from tests.checks import network


@pytest.mark.parametrize(("rate", "gain"), [(1, 21), (1, 45), (30, 130), (100, 1)])
def test_a_rare_row_has_its_own_probability(rate, gain):
    model = network({"X": 0}, ("0 -> X", "k"), parameters={"k": rate})
    data = pd.DataFrame({"time": [0, 1], "X": [0, gain]})
    found = jt.log_likelihood(model, data, method="exact")
    assert found.value == pytest.approx(stats.poisson.logpmf(gain, rate), abs=1e-4)
