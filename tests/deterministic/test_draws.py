"""Draws in the mean field, the moments and the master equation."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxtau as jt
from tests.checks import assert_law, network
from tests.kernels.chance.test_draws import BURSTY

# Linear, with everything that draws can do: read counts and each other, be shared, and be taken.
LINEAR = network(
    {"A": "poisson(2)", "B": "binomial(A, 0.5)", "C": 0},
    jt.Reaction("0 -> A + n A + n C", 0.7, draws={"n": "negative_binomial(0.2, 2)"}),
    jt.Reaction("k A -> k B", 0.8, draws={"k": "binomial(A, 0.3)"}),
    ("B -> 0", 1),
    events=[
        jt.Event.every(
            0.5,
            {"A": "A - i - j", "C": "C + j"},
            draws={"i": "binomial(A, p)", "j": "binomial(A - i, 0.1)"},
        ),
        jt.Event.every(1, {"C": "binomial(C, 0.5)", "p": "p / 2"}),
    ],
    parameters={"p": 0.4},
)


def assert_same_law(law, name, expected, time=None):
    values, chances = law.marginal(name, time)
    assert chances.sum() > 1 - 1e-7
    np.testing.assert_allclose(chances, expected.pmf(values), atol=2e-8)


@pytest.mark.long
def test_the_moments_the_master_equation_and_paths_agree_on_a_linear_network():
    times = [0, 0.5, 1.2]
    law, second = jt.master_equation(LINEAR, times, tolerance=1e-6), jt.moments(LINEAR, times)
    means = law.probabilities @ law.states
    products = np.einsum("ts,si,sk->tik", law.probabilities, law.states, law.states)
    np.testing.assert_allclose(second.mean, means, atol=1e-4)
    np.testing.assert_allclose(
        second.covariance, products - means[..., None] * means[:, None], atol=1e-3
    )
    np.testing.assert_allclose(jt.mean_field(LINEAR, times)["C"], means[:, 2], atol=1e-4)
    run = jt.simulate(LINEAR, times, 20_000, seed=0)
    for name in "ABC":
        values, chances = law.marginal(name)
        assert_law(run[name][:, -1], stats.rv_discrete(values=(values, chances / chances.sum())))


def test_the_stationary_law_of_bursts_is_negative_binomial():
    law = jt.master_equation(BURSTY.replace(initial={"P": "poisson(30)"}), [0, np.inf])
    assert_same_law(law, "P", stats.poisson(30), 0)
    assert_same_law(law, "P", stats.nbinom(2, 1 / 6))


@pytest.mark.long
def test_division_of_two_species_keeps_both_poisson():
    division = jt.Event.every(1, {"M": "binomial(M, 0.5)", "P": "binomial(P, 0.25)"})
    model = network({"M": "poisson(10)", "P": "poisson(200)"}, events=[division])
    law = jt.master_equation(model, [2.0])
    assert_same_law(law, "M", stats.poisson(2.5))
    assert_same_law(law, "P", stats.poisson(12.5))
    assert_same_law(jt.master_equation(model, [1.0], initial={"M": 9}), "M", stats.binom(9, 0.5))


def test_bursts_at_a_rate_that_depends_on_time_with_a_stop_and_an_incidence():
    burst = jt.Reaction("0 -> n P", "2 * t", draws={"n": "1 + geometric(1)"}, name="burst")
    law = jt.master_equation(
        network({"P": 0}, burst, incidence={"bursts": "burst"}), [1.0], stop="P >= 2"
    )
    assert 1 - law.stopped[0] == pytest.approx(np.exp(-1) * (1 + 1 / 2))
    assert law["bursts"][0] == pytest.approx(1 - np.exp(-1) + (1 - 2 * np.exp(-1)) / 2)


@pytest.mark.long
def test_the_moments_have_derivatives_in_a_laws_arguments():
    model = BURSTY.replace(initial={"P": "geometric(b)"})

    def variance(b):
        return jt.moments(model, [1.0], parameters={"b": b}).covariance[0, 0, 0]

    def exact(b):
        q = np.exp(-1)
        return 2 * b * (1 - q) + 2 * b * b * (1 - q * q) + b * q * (1 + b * q)

    assert jax.grad(variance)(5.0) == pytest.approx((exact(5.001) - exact(4.999)) / 2e-3, rel=1e-4)
    assert np.isnan(jax.jit(variance)(-1.0))


def burst_of(size, equation="0 -> n A"):
    return network({"A": 3}, jt.Reaction(equation, 1, draws={"n": size}))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("verb", "model", "error", "message"),
    [
        (jt.mean_field, burst_of("floor(gamma(2, 3))"), jt.InputError, "mean of what the reaction"),
        (jt.moments, burst_of("poisson(2)^2"), jt.InputError, "variance of what"),
        (jt.master_equation, burst_of("floor(gamma(2, 3))"), jt.InputError, "gamma.*continuum"),
        (jt.master_equation, burst_of("poisson(t)"), jt.InputError, "reads the time"),
        (jt.mean_field, burst_of("binomial(3, 1.5)"), jt.SimulationError, "from 0 to 1"),
        (jt.master_equation, burst_of("binomial(A, 1.5)"), jt.SimulationError, "from 0 to 1"),
        (
            jt.master_equation,
            burst_of("poisson(1)", "n A -> 0"),
            jt.SimulationError,
            "count negative",
        ),
        (jt.master_equation, network({"A": "3 - poisson(1)"}), jt.SimulationError, "the start"),
        (jt.master_equation, network({"A": "poisson(1e12)"}), jt.JaxtauError, "the start|states"),
        (
            jt.master_equation,
            network({"A": 9}, events=[jt.Event("t >= 1", {"A": "binomial(A, 0.5)"})] * 2),
            jt.SimulationError,
            "use_values_from_trigger_time=False",
        ),
    ],
)
def test_what_they_cannot_take_is_named(verb, model, error, message):
    with pytest.raises(error, match=message):
        verb(model, [1.0])


def test_large_bursts_have_a_stationary_law_by_dense_factors():
    law = jt.master_equation(BURSTY, np.inf, parameters={"b": 12, "k": 3})
    assert len(law.states) > 200
    assert_same_law(law, "P", stats.nbinom(3, 1 / 13))


@pytest.mark.slow
def test_an_endless_cascade_fails_beside_draws_and_a_long_schedule_does_not():
    events = [
        jt.Event("t >= from_time and flag == 0", {"flag": 1}),
        jt.Event("flag == 1", {"flag": 0}),
        jt.Event.every(1, {"A": "A + poisson(2)"}),
    ]
    model = jt.Network({"A": 0}, {"flag": 0, "from_time": 1.5}, [], events=events)
    with pytest.raises(jt.SimulationError, match="could not be carried out"):
        jt.moments(model, [12_000.0])
    found = jt.moments(model, [12_000.0], parameters={"from_time": 1e9})
    assert found.covariance[0, 0, 0] == pytest.approx(24_000)
