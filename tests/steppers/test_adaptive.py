"""The step bounds, and the methods that adapt."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxtau as jt
from experiments.models import small_sir
from jaxtau.steppers.adaptive.step_bounds import chernoff_step, gaussian_step
from tests.checks import BOUND, assert_mean, assert_variance, network

CHEAP_LEAPS = jt.Costs(leap=1, species=1, variate=1)  # So that small test models do leap.
CHANGES = st.lists(st.integers(-3, 3).filter(bool), min_size=1, max_size=4)


def step_bound(rule, changes, x, rates, delta):
    sides = [(f"{-v} X -> 0" if v < 0 else f"0 -> {v} X", 1.0) for v in changes]
    kernel = network({"X": 1}, *sides).kernel
    with jax.enable_x64(True):
        return float(rule(kernel, jnp.full((1, 1), float(x)), jnp.array(rates)[:, None], delta)[0])


def exit_probability(changes, x, means):
    """P(x + Σ ν_j Poisson(mean_j) < 0), by convolution."""
    law, lowest = np.ones(1), 0
    for change, mean in zip(changes, means, strict=True):
        n = np.arange(int(mean + 12 * np.sqrt(mean) + 40))
        term = np.zeros(abs(change) * n[-1] + 1)
        term[:: abs(change)] = stats.poisson.pmf(n, mean)
        law = np.convolve(law, term[:: np.sign(change)])
        lowest += min(0, change * n[-1])
    return law[: max(0, -x - lowest)].sum()


@pytest.mark.slow
@settings(max_examples=150)
@given(CHANGES, st.integers(0, 300), st.lists(st.floats(-2, 2), min_size=4), st.floats(-12, -1))
def test_a_chernoff_leap_exits_with_probability_at_most_delta(changes, x, exponents, log_delta):
    rates, delta = 10.0 ** np.array(exponents[: len(changes)]), 10**log_delta
    step = min(step_bound(chernoff_step, changes, x, rates, delta), 1000 / rates.max())
    assert exit_probability(changes, x, rates * step) <= delta


def test_the_gaussian_rule_breaks_the_bound_and_the_chernoff_rule_is_close_to_it():
    def exits(rule):
        return exit_probability([-1], 100, [100 * step_bound(rule, [-1], 100, [100.0], 1e-8)])

    assert 1e-10 < exits(chernoff_step) < 1e-8 < exits(gaussian_step) / 10


DIMERS = network({"P": 600, "D": 50}, ("2 P -> D", 0.002), ("D -> 2 P", 0.3), ("P -> 0", 0.2))


@pytest.fixture(scope="module")
def true_mean():
    return jt.master_equation(DIMERS, 0.5)["P"][0]


@pytest.mark.long
@pytest.mark.parametrize(
    "method",
    [
        jt.Hybrid(0.125, costs=CHEAP_LEAPS),
        jt.Mixed(0.125, costs=CHEAP_LEAPS),
        jt.Mixed(0.125, rule="pareto", costs=CHEAP_LEAPS),
        jt.Adaptive(0.5, order=1, costs=CHEAP_LEAPS),
        jt.Adaptive(0.9, costs=CHEAP_LEAPS),
        jt.Adaptive(0.5, rule="propensity", order=1, costs=CHEAP_LEAPS),
        jt.Implicit(0.125),
        jt.Langevin(0.125),
    ],
    ids=repr,
)
def test_the_bias_falls_with_the_tolerance(method, true_mean):
    setting = "epsilon" if isinstance(method, jt.Adaptive) else "step"
    biases = []
    for factor in (1, 8):
        finer = dataclasses.replace(method, **{setting: getattr(method, setting) / factor})
        run = jt.simulate(DIMERS, 0.5, 20_000, method=finer, seed=0)
        assert run.leaps.all()
        biases.append(abs(run["P"].mean() - true_mean))
    noise = BOUND * stats.sem(run["P"][:, 0])
    assert biases[0] > 2 * noise and biases[1] < biases[0] / 5 + noise


@pytest.mark.parametrize("method", [jt.Hybrid(0.02), jt.Mixed(0.02), jt.Adaptive()], ids=repr)
@pytest.mark.slow
def test_minor_outbreaks_have_their_probability(method):
    run = jt.simulate(small_sir(20_000), 30.0, 3000, method=method, seed=1)
    assert run.leaps.any() and run.exact_steps.all() and not run.exits.any()
    assert_mean(run["R"][:, 0] < 1000, 1 / 3)  # The branching limit, 1 / R0.


@pytest.mark.slow
def test_implicit_leaps_are_stable_where_euler_is_not():
    stiff = network({"A": 3000, "B": 1000}, ("A -> B", 1000.0), ("B -> A", 1000.0))
    implicit = jt.simulate(stiff, 1.0, 200, method=jt.Implicit(0.02), seed=0)
    assert_mean(implicit["A"], 2000)
    with pytest.raises(jt.SimulationError, match="OVERFLOW"):
        jt.simulate(stiff, 1.0, 200, method=jt.Euler(0.02), seed=0)


@pytest.mark.slow
def test_adaptive_leaps_keep_the_spread_of_an_oscillator():
    model = jt.example("lotka_volterra")
    prey = jt.simulate(model, 10.0, 4000, method=jt.Adaptive(), seed=0)["prey"][:, 0]
    assert_variance(prey, 203**2)


def test_a_negative_adaptive_leap_is_halved_and_counted():
    method = jt.Adaptive(0.99, order=1, critical=0, costs=jt.Costs(1e3, 1, 1, 1, 1))
    run = jt.simulate(DIMERS, 30.0, 2000, method=method, seed=0, initial={"P": 9})
    assert run.exits.any() and run.states.min() == 0


@pytest.mark.slow
def test_a_hybrid_exit_is_an_error_and_a_given_mesh_is_followed():
    decay = jt.example("decay")
    with pytest.raises(jt.SimulationError, match=r"OFF_LATTICE.*exit_probability"):
        jt.simulate(decay, 4.0, 500, method=jt.Hybrid(4.0, 0.9), seed=0)
    run = jt.simulate(decay, 1.0, 2000, method=jt.Hybrid([0.1, 0.5, 1.0]), seed=0)
    assert np.all(run.leaps == 3)
    assert_mean(run["A"], 10_000 * 0.9 * 0.6 * 0.5)


@pytest.mark.slow
def test_mixed_leaps_match_the_virus_model():
    run = jt.simulate(jt.example("virus"), 20.0, 8000, method=jt.Mixed(0.02), seed=0)
    assert_mean(run["V"], 13.88, 0.03)
    assert run.steps.mean() < 10_000 and not run.exits.any()  # An exact path takes 190,000.


@pytest.mark.parametrize(
    "make",
    [
        lambda: jt.Hybrid([2, 1]),
        lambda: jt.Hybrid(0.1, 1.0),
        lambda: jt.Mixed(0.1, rule="paretto"),
        lambda: jt.Adaptive(0),
        lambda: jt.Adaptive(costs=3),
    ],
)
def test_bad_settings_are_refused(make):
    with pytest.raises(jt.InputError, match=r"mesh|exit_probability|pareto|epsilon|costs"):
        make()
