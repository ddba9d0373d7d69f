"""An approximation that has left its range says so."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest

import jaxtau as jt
from tests.checks import assert_mean, network

N = 100_000
PAIR = network({"A": N, "B": N}, ("A -> B", "k"), ("B -> A", "k"), parameters={"k": 100})
ARRIVALS = network({"A": 0}, ("0 -> A", "k"), parameters={"k": 1e4})


@pytest.mark.parametrize("method", [jt.Hybrid(0.02), jt.Mixed(0.1)], ids=repr)
def test_a_mesh_past_the_stability_limit_is_shortened_with_a_warning(method):
    with pytest.warns(jt.JaxtauWarning, match="stability limit"):
        run = jt.simulate(PAIR, 1.0, 1000, method=method, seed=0)
    assert 0.9 * 223.6 < run["A"].std() < 1.25 * 223.6 and run.steps.max() < 2000


@pytest.mark.parametrize("kind", [jt.Euler, jt.Midpoint, jt.Trapezoidal, jt.Langevin])
def test_a_fixed_step_past_the_stability_limit_warns(kind):
    with pytest.warns(jt.JaxtauWarning, match="stability limit.*100 of 100 paths"):
        summary = jt.summarize(PAIR, 0.066, 100, method=kind(0.011), seed=0)
    assert summary.unstable >= 400 and not summary.exits
    assert not jt.summarize(PAIR, 0.044, 100, method=kind(0.004), seed=0).unstable


def ring(size, both_ways):
    pairs = [(i, (i + step) % size) for i in range(size) for step in (1, -1)[: 1 + both_ways]]
    return network({f"X{i}": N for i in range(size)}, *((f"X{i} -> X{j}", 1) for i, j in pairs))


@pytest.mark.parametrize(
    ("model", "limit"),
    [
        (network({"A": N}, ("0 -> A", N), ("A -> 0", 1)), 2),
        (network({"A": N, "B": N, "C": N}, ("A + B -> C", 1 / N), ("C -> A + B", 1)), 2 / 3),
        (ring(3, False), 1),
        (ring(40, True), 1 / 2),
    ],
    ids=["decay", "binding", "cycle", "diffusion"],
)
def test_the_limit_is_found_for_other_networks(model, limit):
    """The limit is where |1 + hλ| reaches 1, over the eigenvalues λ."""
    with pytest.warns(jt.JaxtauWarning, match="stability limit"):
        jt.simulate(model, 20 * limit, 16, method=jt.Euler(1.02 * limit), seed=0)
    jt.simulate(model, 3 * limit, 16, method=jt.Euler(limit / 2), seed=0)


def test_instability_that_sets_in_later_is_counted_under_jit_and_saved(tmp_path):
    model = PAIR.replace(parameters={"k": 1}, events=[jt.Event("t >= 1", {"k": 11})])

    def run():
        return jt.simulate(model, 1.3, 3, method=jt.Euler(0.1), seed=0)

    assert jax.jit(run)().unstable.tolist() == [3, 3, 3]
    with pytest.warns(jt.JaxtauWarning, match="stability limit"):
        run().save(tmp_path / "run.nc")
    assert jt.load_result(tmp_path / "run.nc").unstable.tolist() == [3, 3, 3]


def test_an_absent_fast_species_and_an_implicit_leap_do_not_warn():
    jt.simulate(PAIR, 1.0, 4, method=jt.Euler(0.1), initial={"A": 0, "B": 0})
    jt.simulate(PAIR, 1.0, 4, method=jt.Implicit(0.1), seed=0)


@pytest.mark.parametrize("law", ["100 * (1 + cos(2 * pi * t))", "1e4 * (abs(t - 4.31) < 0.004)"])
def test_a_mesh_that_steps_over_a_period_or_a_pulse_warns(law):
    model = network({"X": 0}, ("0 -> X", law))
    with pytest.warns(jt.JaxtauWarning, match="aliased"):
        jt.simulate(model, 10.0, 4, method=jt.Euler(1.0))
    jt.simulate(model, 10.0, 4, method=jt.Euler(0.002))


@pytest.mark.parametrize(
    ("method", "rate"), [(None, 1e4), (None, 1.0), (jt.NextReaction(), 1e4), (jt.Euler(0.01), 1e4)]
)
def test_a_clock_too_coarse_for_the_rates_is_refused(method, rate):
    options = {"method": method, "seed": 0, "parameters": {"k": rate}}
    with pytest.raises(jt.SimulationError, match=r"COARSE_CLOCK.*start=0"):
        jt.simulate(ARRIVALS, 1e15 + 1, 100, start=1e15, **options)
    unix = 1.7e9
    assert_mean(
        jt.simulate(ARRIVALS, [unix, unix + 1], 2000, start=unix, **options)["A"][:, 1], rate
    )


def test_a_coarse_clock_is_found_at_an_event_after_a_burst_and_under_jit():
    on, off = jt.Event("t >= 1e15", {"k": 1e4}), jt.Event("t >= 1e15 + 1", {"k": 0})
    pulse = ARRIVALS.replace(parameters={"k": 0}, events=[on, off])
    status = jax.jit(lambda: jt.simulate(pulse, 2e15, 2, seed=0).status)()
    assert np.all(status == jt.Status.COARSE_CLOCK)
    with pytest.raises(jt.SimulationError, match="COARSE_CLOCK"):
        jt.trajectory(network({"X": 1000}, ("X -> 0", 1e4)), 1e15, start=1e15)


def test_a_reaction_too_fast_for_the_clock_is_allowed_between_outputs():
    model = network({"A": 0, "B": 0}, ("0 -> A", 5), ("A -> B", 1e30))
    assert_mean(jt.simulate(model, 2.0, 2000, seed=0)["B"], 10)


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


@pytest.mark.parametrize(("model", "early", "late"), [(SCHLOGL, 0.5, 4.0), (TOGGLE, 0.5, 6.0)])
def test_a_moment_closure_warns_once_the_law_has_two_peaks(model, early, late):
    with pytest.warns(jt.JaxtauWarning, match=f"closure has left its range by t = {late:g}"):
        found = jt.moments(model, [early, late])
    assert found.std["X"][0] == pytest.approx(
        jt.master_equation(model, early).std["X"][0], rel=0.05
    )


def test_a_closure_far_out_of_range_is_nan_under_jit_and_warns_in_a_likelihood():
    def spread(k):
        return jt.moments(SCHLOGL, [0.5, 4.0], parameters={"k": k}).std["X"]

    value, slope = jax.jit(lambda k: jax.jvp(spread, (k,), (1.0,)))(200.0)
    assert np.isfinite([value[0], slope[0]]).all() and np.isnan(value[1])
    with pytest.warns(jt.JaxtauWarning, match="closure has left its range at row 2"):
        jt.log_likelihood(SCHLOGL, pd.DataFrame({"time": [0, 4], "X": [250, 90]}), method="moments")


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


@pytest.mark.parametrize("centre", [0.0, 5.0, 10.0])
def test_a_pulse_on_a_mesh_point_warns_and_a_switch_there_does_not(centre):
    def leap(law):
        model = network({"X": 0}, ("0 -> X", law), parameters={"centre": 0})
        return jt.simulate(model, 10.0, method=jt.Euler(0.5), parameters={"centre": centre}, seed=0)

    with pytest.warns(jt.JaxtauWarning, match="aliased"):
        leap("1e4 * (abs(t - centre) < 1e-3)")
    assert (leap("100 * (t >= centre)")["X"][0, 0] > 0) == (centre < 10)


@pytest.mark.parametrize("given", [{"k": [0, 1]}, {"centre": [50, 5]}, {"k": np.arange(200)}])
def test_a_pulse_warns_when_the_first_path_has_none(given):
    law = "1e4 * k * (abs(t - centre) < 1e-3)"
    model = network({"X": 0}, ("0 -> X", law), parameters={"k": 1, "centre": 5})
    (paths,) = map(len, given.values())
    with pytest.warns(jt.JaxtauWarning, match="aliased"):
        jt.simulate(model, 10.0, paths, method=jt.Euler(0.5), parameters=given, seed=0)


def test_a_mesh_that_is_never_leapt_aliases_nothing():
    model = network({"X": 0}, ("0 -> X", "0.1 * (1 + cos(2 * pi * t))"))
    found = jt.summarize(model, 10.0, 4000, method=jt.Hybrid(1.0), seed=0)
    assert abs(found.mean["X"][0] - 1) < 4.5 * found.standard_error["X"][0]
