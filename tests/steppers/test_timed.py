"""Exact steps at rates that depend on time, with bounds that last for many jumps."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxtau as jt
from jaxtau.expressions.waves import quick_cos, quick_mod, quick_sin
from tests.checks import assert_continuous_law, assert_law, assert_mean, network

both = pytest.mark.parametrize("method", [jt.Direct(), jt.Rejection()], ids=repr)

# Each law, and its integral from 0 to 10.
LAWS = {
    "3 * (1 + cos(2 * pi * t))": 30,
    "3 * sin(50 * t)^2": 15 - 3 * np.sin(1000) / 200,
    "1e7 * (abs(t - 6.1) < 1e-6)": 20,
    "5 * (t % 0.7 < 0.5)": 36,
    "exp(40 * (t - 10) + 6)": np.exp(6) / 40,
    "piecewise(sqrt(t - 6), t > 6, 0)": 16 / 3,
    "20 / (10.5 - t)": 20 * np.log(21),
}


def test_the_quick_functions_are_accurate_and_in_range():
    t = np.append(np.linspace(-20, 20, 100_001), np.arange(-8, 9) * np.pi / 2)
    with jax.enable_x64(True):
        for quick, true in ((quick_cos, np.cos), (quick_sin, np.sin)):
            np.testing.assert_allclose(quick(t), true(t), rtol=0, atol=2e-14)
            assert np.abs(quick(t)).max() <= 1
        for period in (0.5**0.5, -(0.5**0.5)):
            np.testing.assert_allclose(quick_mod(t, period), t % period, rtol=0, atol=1e-13)


@both
@pytest.mark.portable
def test_arrivals_are_poisson_at_the_integral_of_their_rate(method):
    reactions = [(f"0 -> X{i}", law) for i, law in enumerate(LAWS)]
    model = network({f"X{i}": 0 for i in range(len(LAWS))}, *reactions)
    run = jt.simulate(model, 10.0, 10_000, method=method, seed=0, max_steps=10**5)
    for counts, mean in zip(run.states[:, 0].T, LAWS.values(), strict=True):
        assert_law(counts, stats.poisson(mean))
        assert_mean(counts, mean)
    assert np.all(run.steps == run.states.sum((1, 2)))


@both
def test_jump_times_follow_the_rate(method):
    model = network({"X": 0}, ("0 -> X", "2000 * (1 + sin(3 * t))"))
    times = jt.trajectory(model, 10.0, method=method, seed=0).times[1:]

    def integral(t):
        return t + (1 - np.cos(3 * t)) / 3

    assert_continuous_law(times, lambda t: integral(t) / integral(10))
    assert_continuous_law(2000 * np.diff(integral(times)), stats.expon.cdf)


SEASONS = network(
    {"X": 200, "Y": 0},
    ("X -> Y", "k * (1 + cos(w * t))"),
    ("0 -> X", 3.0),
    parameters={"k": 0.1, "w": 2.0},
    events=[jt.Event("t >= 2.5", {"w": "5 * w", "k": "2 * k"})],
)


@both
def test_bounds_are_renewed_when_an_event_sets_a_parameter(method):
    def hazard(t):
        return 0.1 * (1 + np.cos(2 * t)) if t < 2.5 else 0.2 * (1 + np.cos(10 * t))

    solved = integrate.solve_ivp(lambda t, x: 3 - hazard(t) * x, (0, 4), [200], max_step=1e-3)
    assert_mean(jt.simulate(SEASONS, 4.0, 20_000, method=method, seed=0)["X"], solved.y[0, -1])


@both
def test_no_path_depends_on_the_grid_the_end_the_lanes_or_a_sweep(method):
    def run(times, paths, **options):
        return jt.simulate(SEASONS, times, paths, method=method, seed=0, **options).states

    expected = run([3.0], 200)[:, 0]
    np.testing.assert_array_equal(run(np.arange(901) / 100, 200)[:, 300], expected)
    for paths in (1, 8):
        np.testing.assert_array_equal(run([3.0], paths, threads=1)[:, 0], expected[:paths])
    swept = run([3.0], 200, parameters={"w": np.tile([2.0, 7.0], 100)})
    np.testing.assert_array_equal(swept[::2, 0], expected[::2])


@both
@pytest.mark.parametrize(
    ("law", "status"),
    [("50 * (5 - t)", "NEGATIVE"), ("50 * sqrt(5 - t)", "NAN"), ("1 / (t <= 5)", "NAN")],
)
def test_a_rate_that_turns_bad_fails_only_the_paths_that_get_there(method, law, status):
    model = network({"X": 0}, ("0 -> X", law))
    assert not jt.simulate(model, 4.99, 100, method=method, seed=0).status.any()
    with pytest.raises(jt.SimulationError, match=f"{status}_PROPENSITY"):
        jt.simulate(model, 6.0, 100, method=method, seed=0)


@both
def test_a_rate_that_is_negative_for_a_while_between_outputs_is_found(method):
    model = network({"X": 0}, ("0 -> X", "50 * (0.5 + cos(t))"))
    run = jt.simulate(model, 2 * np.pi, 1000, method=method, seed=0, throw=False)
    assert np.all(run.status == jt.Status.NEGATIVE_PROPENSITY)
