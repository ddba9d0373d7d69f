"""The mean field, the moments and the master equation, against closed forms."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxtau as jt
from experiments.models import small_sir
from tests.checks import assert_mean, network

DECAY = network({"X": 40}, ("X -> 0", "k"), parameters={"k": 1.0}, observables={"square": "X^2"})
# A pulse that a solver could step over, a dose at t = 5, and a rate that halves at t = 6.
DRIVEN = network(
    {"Pulse": 0, "X": 0},
    ("0 -> Pulse", "piecewise(1000, t > 3 and t < 3.01, 0)"),
    ("X -> 0", "k"),
    parameters={"k": 1.0},
    events=[jt.Event("t >= 5", {"X": "X + 10"}), jt.Event("t >= 6", {"k": "k / 2"})],
)


@pytest.mark.parametrize("solve", [jt.mean_field, jt.moments, jt.master_equation])
def test_pulses_and_timed_events_are_honoured(solve, tmp_path):
    result = solve(DRIVEN, [4.0, 5.0, 8.0])
    assert_allclose(result["Pulse"], 10, rtol=1e-5)
    assert_allclose(result["X"], [0, 10, 10 * np.exp(-2)], rtol=1e-5, atol=1e-9)
    if solve is not jt.mean_field:
        assert_allclose(result.variance["X"][-1], stats.binom(10, np.exp(-2)).var(), rtol=1e-5)
    assert result.plot().lines
    result.save(tmp_path / "result.nc")
    result.save(tmp_path / "result.csv")


@pytest.mark.parametrize("solve", [jt.mean_field, jt.moments, jt.master_equation])
def test_an_event_on_counts_is_refused(solve):
    with pytest.raises(jt.InputError, match="depends on counts"):
        solve(DECAY.replace(events=[jt.Event("X < 5", {"X": 40})]), 1.0)


def test_a_stiff_network_is_solved():
    model = network(
        {"A": 1, "B": 0, "C": 0},
        ("A -> B", 0.04),
        jt.Reaction("B -> C", propensity="3e7 * B^2"),
        ("B + C -> A + C", 1e4),
    )

    def robertson(t, y):
        slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [-slow, slow - fast, fast]

    expected = integrate.solve_ivp(robertson, (0, 1e4), [1, 0, 0], "Radau", rtol=1e-10, atol=1e-14)
    assert_allclose(jt.mean_field(model, 1e4, atol=1e-13).states[0], expected.y[:, -1], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.portable
def test_the_odes_work_under_jit_vmap_and_grad():
    def mean(k):
        return jt.mean_field(DRIVEN, 8.0, parameters={"k": k})["X"][0]

    def variance(k):
        return jt.moments(DECAY, 1.0, parameters={"k": k}).variance["X"][0]

    k = np.array([0.5, 1.0], np.float32)
    assert_allclose(jax.jit(jax.vmap(jax.grad(mean)))(k), -20 * np.exp(-2 * k), rtol=1e-4)
    assert_allclose(jax.jacfwd(variance)(1.0), 40 * (2 * np.exp(-2) - np.exp(-1)), rtol=1e-4)


def test_moments_are_exact_for_a_linear_network():
    result = jt.moments(jt.example("isomerisation"), 2.0)
    assert_allclose(result["C"], 28.06278, rtol=1e-6)
    assert_allclose(result.variance["C"] + result["C"] ** 2, 814.9466, rtol=1e-6)
    assert_allclose(result.covariance.sum(), 0, atol=1e-6)  # The total is conserved.


def test_moments_improve_on_the_mean_field():
    model = network({"P": 30}, ("2 P -> 0", 0.02))
    exact, first, second = (
        s(model, 1.0)["P"] for s in (jt.master_equation, jt.mean_field, jt.moments)
    )
    assert abs(second - exact) < abs(first - exact) / 10


def test_the_master_equation_gives_whole_laws():
    law = jt.master_equation(DECAY, [0.5, 1.0])
    binomial = stats.binom(40, np.exp(-1))
    values, probabilities = law.marginal("X")
    assert_allclose(probabilities, binomial.pmf(values), atol=1e-8)
    assert_allclose(law.quantile("X", [0.05, 0.95])[:, -1], binomial.ppf([0.05, 0.95]))
    assert_allclose(law["square"][-1], binomial.moment(2), rtol=1e-6)
    assert_allclose(law.hitting_time("X <= 12")[-1], binomial.cdf(12), atol=1e-7)
    reliability = law.residual_reliability("X <= 5", {"X": 20}, at=3.0)
    assert_allclose(reliability, stats.binom.sf(5, 20, np.exp(-law.times)), atol=1e-7)
    assert law.plot(time=1.0).patches


@pytest.mark.parametrize("tolerance", [1e-3, 1e-12])
def test_truncation_is_reported_and_bounded(tolerance):
    law = jt.master_equation(network({"X": 1}, ("X -> 2 X", 1.0)), 3.0, tolerance=tolerance)
    values, probabilities = law.marginal("X")
    gap = stats.geom.pmf(values, np.exp(-3)) - probabilities
    assert 0 < law.truncation_error[0] <= tolerance
    assert gap.min() > -1e-13 and gap.sum() <= law.truncation_error[0] + 1e-12


def test_hitting_times_match_simulation():
    times = np.array([1.0, 5.0, 10.0])
    ended = jt.simulate(small_sir(), 10.0, 20_000, stop="I == 0", seed=0).stop_time
    assert_mean(
        ended[:, None] <= times, jt.master_equation(small_sir(), times, stop="I == 0").stopped
    )


def test_too_many_states_are_refused_with_their_count():
    with pytest.raises(jt.TooLargeError, match=r"at least [\d,]+ states"):
        jt.master_equation(jt.example("gene"), 1.0, max_states=50_000)


def test_the_predicted_bias_of_leaps():
    decay = jt.example("decay")
    for method, exact in ((jt.Euler(1 / 20), 3584.859), (jt.Midpoint(1 / 20), 3680.386)):
        assert_allclose(jt.leap_bias(decay, 1.0, method)["A"], exact - 3678.794, rtol=0.04)


def test_a_later_state_does_not_change_a_parameter_that_the_start_fixed():
    model = network({"A": 4}, ("A -> 0", "k"), parameters={"k": "A / 8"})
    law = jt.master_equation(model, [1.0, 2.0])
    found = law.residual_reliability("A == 0", given={"A": 1}, at=3.0)
    np.testing.assert_allclose(found, np.exp([-0.5, -1.0]), rtol=1e-7)
