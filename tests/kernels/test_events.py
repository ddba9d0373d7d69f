"""Events and rates that depend on time."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxtau as jt
from tests.checks import assert_continuous_law, assert_law, assert_mean, network

E = jt.Event


def final(events, times, species, **more):
    """The counts, by name, of a network that only events change."""
    run = jt.simulate(network(dict.fromkeys(species, 0), events=events, **more), times, seed=0)
    return {name: run[name][0].tolist() for name in run.names}


def test_timed_triggers_fire_at_their_times():
    events = [
        E("t > 2", {"after": 1}),
        E("3 * t == 1", {"third": "third + 1"}),
        E("t >= 0", {"first": 1}),
        E("t >= 0", {"never": 1}, initial_value=True),
        E("t > 0", {"rises": 1}, initial_value=True),
        E("t >= next", {"ticks": "ticks + 1", "next": "next + 0.5"}),
        E("t % 1 >= 0.5", {"waves": "waves + 1"}),
        E("exp(-1e8 * (t - 2.2)^2) > 0.5", {"blip": "blip + 1"}),
        E("t > 1 and t < 1.5 or t > 3", {"twice": "twice + 1"}),
    ]
    names = ["after", "third", "first", "never", "rises", "ticks", "waves", "blip", "twice"]
    assert final(events, [0, 1.999, 2, 3.5], names, parameters={"next": 0.5}) == {
        "after": [0, 0, 1, 1],
        "third": [0, 1, 1, 1],
        "first": [1, 1, 1, 1],
        "never": [0, 0, 0, 0],
        "rises": [1, 1, 1, 1],
        "ticks": [0, 3, 4, 7],
        "waves": [0, 2, 2, 4],
        "blip": [0, 0, 0, 1],
        "twice": [0, 1, 1, 2],
        "next": [0.5, 2, 2.5, 4],
    }


@pytest.mark.slow
def test_priorities_delays_persistence_and_cascades_follow_sbml():
    events = [
        E("t >= 1", {"order": "10 * order + 1"}, priority=1, use_values_from_trigger_time=False),
        E("t >= 1", {"order": "10 * order + 2"}, priority=2, use_values_from_trigger_time=False),
        E("t >= 1", {"a": "b + 1", "b": "a + 5"}),
        E("b == 5", {"chained": 1}),
        E("t >= 0.5", {"early": "b + 1"}, delay=1),
        E("t >= 0.5", {"late": "b + 1"}, delay=1, use_values_from_trigger_time=False),
        E("b == 0", {"dropped": 1}, delay=1.5, persistent=False),
        E("b == 0", {"kept": 1}, delay=1.5),
        E("t % 0.25 >= 0.125", {"queued": "floor(8 * t)"}, delay=1),
    ]
    names = ["order", "a", "b", "chained", "early", "late", "dropped", "kept", "queued"]
    assert final(events, [1, 1.5], names) == {
        "order": [21, 21],
        "a": [1, 1],
        "b": [5, 5],
        "chained": [1, 1],
        "early": [0, 1],
        "late": [0, 6],
        "dropped": [0, 0],
        "kept": [0, 1],
        "queued": [0, 3],
    }


@pytest.mark.slow
def test_equal_priorities_are_drawn_at_random():
    events = [E("t >= 1", {"X": k}, priority=0) for k in (0, 1, 2)]
    assert_law(
        jt.simulate(network({"X": 9}, events=events), 1.0, 3000, seed=0)["X"][:, 0],
        stats.randint(0, 3),
    )


RESET = network(
    {"X": 0, "laps": 0},
    ("0 -> X", "k"),
    parameters={"k": 4.0},
    observables={"flux": "k"},
    events=[E("X >= 5", {"X": 0, "laps": "laps + 1"}), E("t >= 2", {"k": "k / 2"})],
)


@pytest.mark.slow
@pytest.mark.parametrize("method", [jt.Direct(), jt.NextReaction()], ids=repr)
def test_a_count_triggers_at_its_jump_and_a_parameter_changes_the_rate(method):
    run = jt.simulate(RESET, [1.0, 5.0], 5000, method=method, seed=0)
    assert run["X"].max() == 4 and np.all(run["flux"] == [4, 2])
    assert_law(run["X"][:, 1] + 5 * run["laps"][:, 1], stats.poisson(14))
    np.testing.assert_array_equal(run.steps, run["X"][:, 1] + 5 * run["laps"][:, 1])
    dense = jt.simulate(RESET, np.arange(51) / 10, 5000, method=method, seed=0)
    np.testing.assert_array_equal(dense.states[:, [10, 50]], run.states)


@pytest.mark.slow
def test_a_count_triggers_under_leaps():
    run = jt.simulate(RESET, 5.0, 2000, method=jt.Euler(0.002), seed=0)
    assert run["X"].max() == 4
    assert_mean(run["X"] + 5 * run["laps"], 14)


def test_a_trajectory_shows_the_jump_and_then_the_event():
    path = jt.trajectory(RESET, 5.0, seed=0)
    peak = int(path["X"].argmax())
    assert path["X"][peak : peak + 2].tolist() == [5, 0] and path.reactions[peak + 1] == -1
    assert path.times[peak] == path.times[peak + 1] and path.times[np.argmax(path["k"] == 2)] == 2


def test_a_condition_on_time_and_counts_together():
    """X(t) < t - 1 first holds at a whole time: at 1 if nothing has arrived, at 2 after one..."""
    run = jt.simulate(network({"X": 0}, ("0 -> X", 1)), 2.5, 20_000, stop="t - 1 > X", seed=0)
    assert set(run.stop_time) == {1, 2, np.inf}
    assert_mean(run.stop_time[:, None] == [1, 2], np.exp([-1, -2]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("events", "message"),
    [
        ([E("t > 1", {"X": "X + 0.5"}, name="dose")], "BAD_ASSIGNMENT.*dose"),
        ([E("X == 0", {"X": 1}), E("X == 1", {"X": 0})], "EVENT_FAILED.*triggering itself"),
        ([E("t % 0.2 > 0.1", {"X": 1}, delay=9, capacity=3)], "EVENT_FAILED.*capacity"),
    ],
)
def test_an_event_that_cannot_be_carried_out_is_reported(events, message):
    with pytest.raises(jt.SimulationError, match=message):
        final(events, 2.0, ["X"])


def test_equality_with_a_curve_is_refused():
    with pytest.raises(jt.InputError, match="equality"):
        final([E("sin(t) == 0.5", {"X": 1})], 1.0, ["X"])


def test_a_law_is_evaluated_afresh_after_every_jump():
    law = jt.Reaction("0 -> X", propensity="piecewise(50, load < 14, 0)")
    model = network({"X": 0}, law, observables={"load": "2 * X"})
    assert np.all(jt.simulate(model, 5.0, 100, seed=0)["X"] == 7)


@pytest.mark.slow
@pytest.mark.portable
def test_exact_paths_follow_any_rate_in_time_on_any_grid():
    knots = jnp.array([0.0, 3.0, 3.5, 10.0])
    laws = {
        "pulse": ("1e4 * exp(-((t - 7) / 1e-3)^2)", 10 * np.sqrt(np.pi)),
        "step": ("piecewise(1e7, 5 <= t < 5 + 1e-6, 0)", 10),
        "wave": (
            "1 + sin(20 * t)",
            integrate.quad(lambda t: 1 + np.sin(20 * t), 0, 10, limit=999)[0],
        ),
        "root": ("sqrt(10 - t)", 2 / 3 * 10**1.5),
        "table": (lambda x, p, t: jnp.interp(t, knots, jnp.array([0.0, 0, 4, 0])), 14),
    }
    reactions = [(f"0 -> {name}", law) for name, (law, _) in laws.items()]
    model = network(dict.fromkeys(laws, 0) | {"X": 50}, *reactions, ("X -> 0", "1 / (1 + t)"))
    run = jt.simulate(model, 10.0, 4000, seed=0)
    for name, (_, mean) in laws.items():
        assert_law(run[name][:, 0], stats.poisson(mean))
    assert_law(run["X"][:, 0], stats.binom(50, 1 / 11))
    dense = jt.simulate(model, np.linspace(0, 10, 21), 4000, seed=0)
    np.testing.assert_array_equal(dense.states[:, -1], run.states[:, 0])


def test_first_passage_under_a_rate_in_time():
    run = jt.simulate(network({"X": 0}, ("0 -> X", "3 * t^2")), 9.0, 9000, stop="X > 0", seed=0)
    assert_continuous_law(run.stop_time, stats.weibull_min(3).cdf)


def test_a_rate_that_turns_negative_in_time_is_reported_only_once_it_does():
    model = network({"X": 0}, ("0 -> X", "0.3 - 0.1 * t"))
    assert not jt.simulate(model, 3.0, 500, seed=0).status.any()
    assert np.all(jt.simulate(model, 3.1, 500, throw=False).status == jt.Status.NEGATIVE_PROPENSITY)


def test_a_function_of_time_with_no_bound_is_refused():
    with pytest.raises(jt.InputError, match="'lgamma'"):
        jt.simulate(network({"X": 0}, ("0 -> X", "factorial(t)")), 1.0)
