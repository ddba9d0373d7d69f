"""What the solvers refuse or must not overlook, and the calls that they advise instead."""

import math

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxtau as jt
from tests.checks import BOUND, network

pytestmark = pytest.mark.slow

SOLVERS = jt.mean_field, jt.moments, jt.master_equation


def test_events_too_many_to_follow_are_refused_and_a_shorter_run_works():
    model = network(
        {"X": 0}, ("X -> 0", 1), parameters={"n": 0}, events=[jt.Event.every(1e-9, {"n": "n + 1"})]
    )
    for solve in SOLVERS:
        with pytest.raises(jt.SimulationError, match=r"over 10,000,000 times\. Shorten the run"):
            solve(model, 100.0)
    assert jt.mean_field(model, 2e-5)["n"] == 20_000
    with pytest.raises(jt.SimulationError, match="over 10,000,000 times"):
        jt.log_likelihood(model, pd.DataFrame({"time": [100.0], "X": [0]}), method="exact")


def test_a_rate_that_swings_too_often_or_dips_below_zero_between_outputs_is_refused():
    model = network({"X": 0}, ("0 -> X", "c + sin(w * t)"), parameters={"c": 1, "w": 1})
    with pytest.raises(jt.SimulationError, match="as a steady rate"):
        jt.mean_field(model, 100.0, parameters={"w": 1e9})
    with pytest.raises(jt.SimulationError, match=r"negative\. Wrap its law in max"):
        jt.mean_field(model, 7.0, parameters={"c": 0})
    wrapped = network({"X": 0}, ("0 -> X", "max(sin(t), 0)"))
    assert_allclose(jt.mean_field(wrapped, 7.0)["X"], 3 - np.cos(7), rtol=1e-6)


@pytest.mark.parametrize(
    "pulse",
    [
        "100 * (X == 41 or X > 190) * (t > 3 and t < 3.01)",
        "100 * (abs(t - 3.005) < 0.005 * (X == 41 or X > 190))",
    ],
    ids=["time apart from counts", "time with counts"],
)
def test_a_pulse_is_not_missed_for_needing_counts_that_come_later(pulse):
    model = network(
        {"X": 0, "Y": 0},
        ("0 -> X", "k"),
        jt.Reaction("0 -> Y", propensity=pulse),
        parameters={"k": 1},
    )
    assert_allclose(jt.mean_field(model, 8.0, parameters={"k": 70})["Y"], 1, rtol=1e-5)
    law = jt.master_equation(model, 4.0, parameters={"k": 13})
    chance = stats.poisson.pmf(41, 13 * np.linspace(3, 3.01, 101)).mean()
    assert_allclose(law["Y"], chance, rtol=1e-4)


def test_stationary_snapshots_of_a_drawn_rate_are_sent_to_a_late_time():
    """Poisson counts with an exponential mean are geometric."""
    model = network({"X": 0}, ("0 -> X", "k"), ("X -> 0", 1), parameters={"k": "exponential(4)"})
    rows = pd.DataFrame({"time": math.inf, "X": [1, 3, 6], "path": range(3)})
    for method in (None, "exact", "moments", "particle-filter"):
        with pytest.raises(jt.InputError, match="give it a late time for inf") as refusal:
            jt.log_likelihood(model, rows, method=method)
        assert "Or use" not in str(refusal.value)
    found = jt.log_likelihood(model, rows.assign(time=20.0), method="particle-filter", seed=0)
    assert abs(found.value - stats.geom.logpmf(rows["X"] + 1, 0.2).sum()) < BOUND * found.error
    given = jt.log_likelihood(model, rows, parameters={"k": 4})
    assert_allclose(given.value, stats.poisson.logpmf(rows["X"], 4).sum())


def test_what_the_solvers_cannot_follow_is_summarized():
    parts = {
        "has a delay": {"reactions": [jt.Reaction("0 -> A", 2, delay=0.5)]},
        "floor|continuum": {
            "reactions": [jt.Reaction("0 -> n B", 2, draws={"n": "floor(uniform(0, 3))"})]
        },
        "depends on counts": {"events": [jt.Event("A >= 0", {"C": 3})]},
    }
    species = dict.fromkeys("ABC", 0)
    for cause, part in parts.items():
        for solve in SOLVERS:
            with pytest.raises(jt.InputError, match=f"({cause}).*summarize"):
                solve(jt.Network(species, **part), 1.0)
    first, second, third = parts.values()
    whole = jt.Network(species, reactions=first["reactions"] + second["reactions"], **third)
    found = jt.summarize(whole, 1.0, paths=4000, seed=0)
    for name, mean in zip("ABC", (1, 2, 3), strict=True):
        assert abs(found.mean[name] - mean) <= BOUND * found.std[name] / 4000**0.5


def test_the_exact_likelihood_outside_jit_takes_an_event_that_a_parameter_times():
    model = network(
        {"X": 0},
        ("0 -> X", "k"),
        parameters={"k": 1, "t0": 4.8},
        events=[jt.Event("t >= t0", {"k": 21})],
    )
    data = pd.DataFrame({"time": [5.0], "X": [17]})

    def found(t0):
        return jt.log_likelihood(model, data, method="exact", parameters={"t0": t0}).value

    with pytest.raises(jt.InputError, match=r"outside jit.*k \* \(t >= t0\)"):
        jax.grad(found)(4.8)
    assert_allclose(found(4.5), stats.poisson.logpmf(17, 15), rtol=1e-6)


def test_a_later_state_of_a_network_with_events_is_solved_by_the_advised_call():
    model = network(
        {"X": 1}, ("X -> 0", "k"), parameters={"k": 1}, events=[jt.Event.at([1.0], {"k": 2})]
    )
    with pytest.raises(jt.InputError, match="start=, initial=, parameters= and stop="):
        jt.master_equation(model, 0.5).residual_reliability("X == 0", {"X": 1}, at=3.0)
    law = jt.master_equation(model, 3.5, start=3.0, parameters={"k": 2}, stop="X == 0")
    assert_allclose(law.stopped, 1 - np.exp(-1))
    with pytest.raises(jt.InputError, match=r"a late time, or take that out with network\.replace"):
        jt.master_equation(model, math.inf)
    assert jt.master_equation(model.replace(events=[]), math.inf)["X"] == 0
    assert jt.master_equation(model, 50.0)["X"] < 1e-8
