"""An approximation that has left its range says so."""

import jax
import numpy as np
import pytest

import jaxtau as jt
from tests.checks import assert_mean, network

N = 100_000
PAIR = network({"A": N, "B": N}, ("A -> B", "k"), ("B -> A", "k"), parameters={"k": 100})
ARRIVALS = network({"A": 0}, ("0 -> A", "k"), parameters={"k": 1e4})


@pytest.mark.slow
@pytest.mark.parametrize("method", [jt.Hybrid(0.02), jt.Mixed(0.1)], ids=repr)
def test_a_mesh_past_the_stability_limit_is_shortened_with_a_warning(method):
    with pytest.warns(jt.JaxtauWarning, match="stability limit"):
        run = jt.simulate(PAIR, 1.0, 1000, method=method, seed=0)
    assert 0.9 * 223.6 < run["A"].std() < 1.25 * 223.6 and run.steps.max() < 2000


@pytest.mark.long
@pytest.mark.parametrize("kind", [jt.Euler, jt.Midpoint, jt.Trapezoidal, jt.Langevin])
def test_a_fixed_step_past_the_stability_limit_warns(kind):
    with pytest.warns(jt.JaxtauWarning, match="stability limit.*100 of 100 paths"):
        summary = jt.summarize(PAIR, 0.066, 100, method=kind(0.011), seed=0)
    assert summary.unstable >= 400 and not summary.exits
    assert not jt.summarize(PAIR, 0.044, 100, method=kind(0.004), seed=0).unstable


def ring(size, both_ways):
    pairs = [(i, (i + step) % size) for i in range(size) for step in (1, -1)[: 1 + both_ways]]
    return network({f"X{i}": N for i in range(size)}, *((f"X{i} -> X{j}", 1) for i, j in pairs))


@pytest.mark.long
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


@pytest.mark.slow
def test_instability_that_sets_in_later_is_counted_under_jit_and_saved(tmp_path):
    model = PAIR.replace(parameters={"k": 1}, events=[jt.Event("t >= 1", {"k": 11})])

    def run():
        return jt.simulate(model, 1.3, 3, method=jt.Euler(0.1), seed=0)

    assert jax.jit(run)().unstable.tolist() == [3, 3, 3]
    with pytest.warns(jt.JaxtauWarning, match="stability limit"):
        run().save(tmp_path / "run.nc")
    assert jt.load_result(tmp_path / "run.nc").unstable.tolist() == [3, 3, 3]


@pytest.mark.slow
def test_an_absent_fast_species_and_an_implicit_leap_do_not_warn():
    jt.simulate(PAIR, 1.0, 4, method=jt.Euler(0.1), initial={"A": 0, "B": 0})
    jt.simulate(PAIR, 1.0, 4, method=jt.Implicit(0.1), seed=0)


@pytest.mark.parametrize("law", ["100 * (1 + cos(2 * pi * t))", "1e4 * (abs(t - 4.31) < 0.004)"])
def test_a_mesh_that_steps_over_a_period_or_a_pulse_warns(law):
    model = network({"X": 0}, ("0 -> X", law))
    with pytest.warns(jt.JaxtauWarning, match="aliased"):
        jt.simulate(model, 10.0, 4, method=jt.Euler(1.0))
    jt.simulate(model, 10.0, 4, method=jt.Euler(0.002))


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.parametrize("centre", [0.0, 5.0, 10.0])
def test_a_pulse_on_a_mesh_point_warns_and_a_switch_there_does_not(centre):
    def leap(law):
        model = network({"X": 0}, ("0 -> X", law), parameters={"centre": 0})
        return jt.simulate(model, 10.0, method=jt.Euler(0.5), parameters={"centre": centre}, seed=0)

    with pytest.warns(jt.JaxtauWarning, match="aliased"):
        leap("1e4 * (abs(t - centre) < 1e-3)")
    assert (leap("100 * (t >= centre)")["X"][0, 0] > 0) == (centre < 10)


@pytest.mark.parametrize(
    "given",
    [
        {"k": [0, 1]},
        {"centre": [50, 5]},
        {"k": np.arange(200)},
        {"centre": 5 + 20 * np.arange(-1, 199)},  # One path in the crowd has it.
    ],
)
def test_a_pulse_warns_when_the_first_path_has_none(given):
    law = "1e4 * k * (abs(t - centre) < 1e-3)"
    model = network({"X": 0}, ("0 -> X", law), parameters={"k": 1, "centre": 5})
    (paths,) = map(len, given.values())
    with pytest.warns(jt.JaxtauWarning, match="aliased"):
        jt.simulate(model, 10.0, paths, method=jt.Euler(0.5), parameters=given, seed=0)


def test_a_timing_that_cannot_be_examined_is_said_and_the_advice_works():
    model = network({"X": 0}, ("0 -> X", "10 * (1 + cos(w * t))"), parameters={"w": 0.01})
    daily = model.replace(events=[jt.Event("t >= 1", {"w": 2 * np.pi})])
    with pytest.warns(jt.JaxtauWarning, match=r"not be checked.*'w'.*Adaptive\(\)"):
        jt.simulate(daily, 10.0, 2000, method=jt.Euler(1.0), seed=0)
    assert_mean(jt.simulate(daily, 10.0, 2000, method=jt.Adaptive(), seed=0)["X"][:, 0], 110)
    with pytest.warns(jt.JaxtauWarning, match="not be checked.*1,024 timings"):
        slow = {"w": np.linspace(0, 0.1, 2000)}
        jt.simulate(model, 10.0, 2000, method=jt.Euler(1.0), parameters=slow, seed=0)


def test_a_mesh_that_is_never_leapt_aliases_nothing():
    model = network({"X": 0}, ("0 -> X", "0.1 * (1 + cos(2 * pi * t))"))
    found = jt.summarize(model, 10.0, 4000, method=jt.Hybrid(1.0), seed=0)
    assert abs(found.mean["X"][0] - 1) < 4.5 * found.standard_error["X"][0]
