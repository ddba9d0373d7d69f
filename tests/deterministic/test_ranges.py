"""Closures and solvers that are taken out of their range."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest

import jaxtau as jt
from tests.checks import network

SCHLOGL = network(
    {"X": 250},
    ("2 X -> 3 X", 0.015),
    ("3 X -> 2 X", 1e-4 / 6),
    ("0 -> X", "k"),
    ("X -> 0", 3.5),
    parameters={"k": 200},
)
TOGGLE = network(
    {"X": 20, "Y": 20},
    ("0 -> X", "60 / (1 + (Y / 15)^3)"),
    ("0 -> Y", "60 / (1 + (X / 15)^3)"),
    ("X -> 0", 1),
    ("Y -> 0", 1),
)


@pytest.mark.slow
@pytest.mark.parametrize(("model", "early", "late"), [(SCHLOGL, 0.5, 4.0), (TOGGLE, 0.5, 6.0)])
def test_a_moment_closure_warns_once_the_law_has_two_peaks(model, early, late):
    with pytest.warns(jt.JaxtauWarning, match=f"closure has left its range by t = {late:g}"):
        found = jt.moments(model, [early, late])
    assert found.std["X"][0] == pytest.approx(
        jt.master_equation(model, early).std["X"][0], rel=0.05
    )


@pytest.mark.long
def test_a_closure_far_out_of_range_is_nan_under_jit_and_warns_in_a_likelihood():
    def spread(k):
        return jt.moments(SCHLOGL, [0.5, 4.0], parameters={"k": k}).std["X"]

    value, slope = jax.jit(lambda k: jax.jvp(spread, (k,), (1.0,)))(200.0)
    assert np.isfinite([value[0], slope[0]]).all() and np.isnan(value[1])
    with pytest.warns(jt.JaxtauWarning, match="closure has left its range at row 2"):
        jt.log_likelihood(SCHLOGL, pd.DataFrame({"time": [0, 4], "X": [250, 90]}), method="moments")


@pytest.mark.long
@pytest.mark.parametrize("solve", [jt.mean_field, jt.master_equation])
@pytest.mark.parametrize(
    ("law", "mean"),
    [
        ("100 * (t % 1 < 0.001)", 1.6),
        ("t / 4 + 2 * (abs(t - 5.3) < 0.01)", 32.04),
        ("1e5 * (abs(t - 8) < 5e-6)", 1.0),
        ("10 * (t < 0.1) + 10 * (abs(t - 0.5) < 0.05)", 2.0),
        ("t * exp(-t)", 1 - 17 / np.e**16),
    ],
)
def test_solvers_see_pulses_that_their_samples_line_up_with_or_a_trend_hides(solve, law, mean):
    assert solve(network({"X": 0}, ("0 -> X", law)), 16.0)["X"][0] == pytest.approx(mean, rel=1e-4)


def test_the_mean_field_sees_a_pulse_of_any_width_wherever_it_falls():
    law = "(abs(t - centre) < width / 2) / width + (t % period < width) / width"
    model = network({"X": 0}, ("0 -> X", law), parameters={"centre": 1, "width": 1, "period": 1})
    for width, centre, pulses in itertools.product([1e-5, 1e-3, 0.1], np.arange(1, 32), [1, 8, 32]):
        given = {"centre": centre * 10 / 32, "width": width, "period": 10 / pulses}
        found = jt.mean_field(model, 10.0, parameters=given)["X"][0]
        assert found == pytest.approx(1 + pulses, rel=1e-4), given
