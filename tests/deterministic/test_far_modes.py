"""Stationary laws that lie far from their start, and the chance of ever meeting a condition."""

import math

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxtau as jt
from tests.checks import network

FEEDBACK_LAW = "5 + 400 * X^4 / (70^4 + X^4)"
FEEDBACK = jt.Reaction("0 -> X", propensity=FEEDBACK_LAW)
OTHER = ("0 -> Y", 0.5), ("Y -> 0", 1)
BESIDE = network({"X": 0, "Y": 0}, FEEDBACK, ("X -> 0", 1), *OTHER)
COUNTS = np.arange(2000.0)


def log_law(births):
    """Of a count with these rates of birth at `COUNTS`, of which each dies at the rate 1."""
    logs = np.append(0, np.cumsum(np.log(births[:-1] / COUNTS[1:])))
    return logs - special.logsumexp(logs)


LOG_LAW = log_law(5 + 400 * COUNTS**4 / (70**4 + COUNTS**4))
MEAN = np.exp(LOG_LAW) @ COUNTS


def snapshots(*counts):
    return pd.DataFrame({"time": math.inf, "X": counts, "path": range(len(counts))})


@pytest.mark.slow
def test_a_far_mode_is_found_beside_a_species_that_is_weakly_coupled():
    """Y changes X's births by under 0.01, and so its mean by about as much."""
    coupling = ("Y -> Y + X", 1e-3), ("X -> X + Y", 1e-3)
    law = jt.master_equation(
        network({"X": 0, "Y": 0}, FEEDBACK, ("X -> 0", 1), *OTHER, *coupling), math.inf
    )
    assert_allclose([law["X"][0], law["Y"][0]], [MEAN, 0.5 + MEAN / 1000], atol=0.01)


def test_a_mode_that_is_too_far_to_weigh_is_warned_of():
    with pytest.warns(jt.JaxtauWarning, match="come to rest near {'X': 405.*Raise max_states"):
        law = jt.master_equation(BESIDE, math.inf, max_states=5000)
    assert law.truncation_error[0] == 1
    exploding = network(
        {"X": 0, "Y": 0}, ("0 -> X", 5), ("X -> 0", 1), ("2 X -> 3 X", 4e-3), *OTHER
    )
    with pytest.warns(jt.JaxtauWarning, match="run away.*a late time"):
        near = jt.master_equation(exploding, math.inf)
    assert_allclose(jt.master_equation(exploding, 30.0)["X"], near["X"], rtol=1e-6)


def test_a_reaction_that_sets_in_only_far_out_and_is_never_undone():
    loss = jt.Reaction("G -> 0", propensity="X > 90")
    model = network({"G": 1, "X": 0, "Y": 0}, ("G -> G + X", 5), ("X -> 0", 1), loss, *OTHER)
    assert jt.master_equation(model, math.inf)["G"][0] == 0


def test_no_far_mode_is_imagined():
    """In a Brusselator, whose flow is unstable far out; or for a species that is never there."""
    brusselator = ("0 -> X", 10), ("X -> 0", 1), ("X -> Y", 1.5), ("2 X + Y -> 3 X", 0.01)
    law = jt.master_equation(network({"X": 0, "Y": 0}, *brusselator), math.inf)
    assert law["X"][0] == pytest.approx(10) and law.truncation_error[0] < 1e-8
    absent = network({"X": 0, "Y": 0}, ("2 X -> 3 X", 1), ("X -> X + Y", 1), *OTHER)
    assert jt.master_equation(absent, math.inf)["Y"][0] == pytest.approx(0.5)


@pytest.mark.slow
def test_the_traced_likelihood_is_right_or_nan_wherever_its_values_put_the_law():
    """Its states are listed around the data, before the values are known."""
    births = jt.Reaction("0 -> X", propensity="a + b * (X > 1000)")
    model = network({"X": 0}, births, ("X -> 0", 1), parameters={"a": 5, "b": 0})

    @jax.jit
    def found(a, b):
        return jt.log_likelihood(model, snapshots(4, 6), parameters={"a": a, "b": b}).value

    for a in (5.0, 25.0):  # The first box cuts the second law short.
        assert_allclose(found(a, 0.0), stats.poisson.logpmf([4, 6], a).sum(), rtol=1e-5)
    assert np.isnan(found(5.0, 20_000.0))


@pytest.mark.slow
def test_the_chance_of_ever_meeting_a_condition():
    toggle = network(
        {"U": 0, "V": 0},
        jt.Reaction("0 -> U", propensity="20 / (1 + (V / 5)^2)"),
        jt.Reaction("0 -> V", propensity="20 / (1 + (U / 5)^2)"),
        ("U -> 0", 1),
        ("V -> 0", 1),
    )
    assert_allclose(jt.master_equation(toggle, math.inf).hitting_time("V >= U + 15"), 1)
    either = jt.master_equation(toggle, math.inf, stop="abs(U - V) >= 5")
    assert_allclose(either.expectation("U > V"), 0.5)
    ruin = jt.master_equation(network({"X": 1}, ("X -> 2 X", 0.9), ("X -> 0", 1)), math.inf)
    assert_allclose(ruin.hitting_time("X >= 10"), (1 / 0.9 - 1) / (0.9**-10 - 1))


def test_a_condition_beyond_the_states_is_sought_or_warned_of():
    model = network({"X": 0, "Y": 0}, ("0 -> X", 5), ("X -> 0", 1), *OTHER)
    law = jt.master_equation(model, math.inf)
    with pytest.warns(jt.JaxtauWarning, match="Write it with >="):
        law.hitting_time("X == 100")
    assert_allclose(law.hitting_time("X >= 100"), 1)
    with pytest.raises(jt.SimulationError, match="so seldom"):
        law.hitting_time("X >= 500")
