"""Delayed reactions, and the queues in which their firings wait."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxtau as jt
from jaxtau.engine import partition
from tests.checks import assert_law, assert_mean, case, network

DELAYS = {
    "lag": lambda t: float(t >= 2),
    "gamma(4, lag / 4)": stats.gamma(4, scale=0.5).cdf,
    "1 + uniform(0, lag)": stats.uniform(1, 2).cdf,
}


def arrivals(delay, rate="k"):
    return network(
        {"M": 0}, jt.Reaction("0 -> M", rate, delay=delay), parameters={"k": 20, "lag": 2}
    )


@pytest.mark.long
@pytest.mark.portable
@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize("delay", DELAYS)
@pytest.mark.parametrize(
    "method", [jt.Direct(), jt.Rejection(), jt.NextReaction(), jt.FirstReaction()], ids=str
)
def test_arrivals_are_poisson_with_the_mean_that_the_delays_law_gives(method, delay, timed):
    times = np.array([1.5, 2.5, 6.0])
    model = arrivals(delay, "k * (1 + cos(3 * t))" if timed else "k")
    counts = jt.simulate(model, times, 10_000, method=method, seed=0)["M"]

    def mean(t):
        def inflow(s):
            return 20 * (1 + timed * np.cos(3 * s)) * DELAYS[delay](t - s)

        return integrate.quad(inflow, 0, t, points=[max(t - k, 0) for k in (1, 2, 3)])[0]

    means = list(map(mean, times))
    for gained, expected in zip(
        np.diff(counts, prepend=0).T, np.diff(means, prepend=0), strict=True
    ):
        assert_law(gained, stats.poisson(expected)) if expected else assert_mean(gained, 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [jt.Direct(), case(jt.NextReaction(), long=True), jt.Rejection()], ids=str
)
def test_a_gamma_delay_is_a_chain_of_stages(method):
    """The arrivals change the rates here, and an event cancels the jump that was drawn."""
    shared = {"parameters": {"b": 0.15}, "events": [jt.Event("t >= 1.5", {"b": "2 * b"})]}
    delayed = network(
        {"S": 14, "I": 2},
        jt.Reaction("S + I -> 2 I", "b", delay="gamma(2, 0.4)"),
        ("I -> 0", 0.5),
        **shared,
    )
    stages = [("S + I -> E + I", "b"), ("E -> F", 2.5), ("F -> I", 2.5), ("I -> 0", 0.5)]
    law = jt.master_equation(network({"S": 14, "I": 2, "E": 0, "F": 0}, *stages, **shared), 3.0)
    run = jt.simulate(delayed, [3.0], 20_000, method=method, seed=0)
    for name in "SI":
        values, chances = law.marginal(name)
        assert_law(run[name][:, 0], stats.rv_discrete(values=(values, chances / chances.sum())))


MIXED = network(
    {"A": 40, "B": 0, "C": 0, "D": 0},
    jt.Reaction("A -> B", 1, delay=0.75, name="first"),
    jt.Reaction(
        "B -> n C + n D", 2, delay="d + t / 4", draws={"n": "poisson(3)", "d": "exponential(1)"}
    ),
    jt.Reaction("C -> A", 0.1, delay=0),
    incidence={"started": "first"},
)


@pytest.mark.slow
def test_a_trajectory_shows_each_arrival_and_no_grid_changes_it():
    path = jt.trajectory(MIXED, 6.0, seed=0, path=5)
    fired, arrived = path.times[path.reactions == 0], path.times[1:][np.diff(path["B"]) > 0]
    np.testing.assert_allclose(arrived, fired[: len(arrived)] + 0.75, rtol=1e-15)
    assert fired[len(arrived) :].min(initial=6) > 5.25 and path["started"][-1] == len(fired)
    assert set(path.reactions[1:][np.diff(path["D"]) > 0]) == {-1}
    for times in (np.array([6.0]), np.linspace(0, 6, 241)):
        run = jt.simulate(MIXED, times, 100, seed=0)
        rows = np.searchsorted(path.times, times, "right") - 1
        assert np.array_equal(run.states[5], path.states[rows])
    assert run.steps[5] == len(path.times) - 1


@pytest.mark.slow
def test_more_constant_delays_than_rings_each_keep_their_own():
    model = network(
        {"M[g]": 0},
        jt.Reaction("0 -> M[a]", 10, delay="lag[a]"),
        parameters={"lag[g]": np.arange(7.0)},
        dimensions={"g": 7},
    )
    assert_mean(
        jt.simulate(model, [5.5], 3000, seed=0)["M"][:, 0], 10 * np.maximum(5.5 - np.arange(7), 0)
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "delay", ["lag", pytest.param("gamma(4, lag / 4)", marks=pytest.mark.slow)]
)
def test_a_queue_grows_as_needed_and_its_size_changes_no_path(delay, monkeypatch):
    given = {"parameters": {"k": np.tile([20, 10_000], 32)}, "seed": 0, "threads": 1}
    run = jt.simulate(arrivals(delay), [20.0], **given)
    assert_mean(run["M"][1::2, 0], 180_000)
    assert np.array_equal(run["M"][::2], jt.simulate(arrivals(delay), [20.0], 64, seed=0)["M"][::2])
    monkeypatch.setattr(partition, "_CPU_QUEUES", (2**14,))
    with pytest.raises(jt.SimulationError, match=r"Path 1 .*QUEUE_FULL.*4,194,304"):
        jt.simulate(arrivals(delay), [20.0], **given)


@pytest.mark.slow
def test_under_jit_a_queue_has_one_size_and_a_bad_delay_is_flagged():
    def simulate(k, lag):
        run = jt.simulate(arrivals("lag"), [3.0], parameters={"k": k, "lag": lag}, seed=0)
        return run["M"][:, 0], run.status

    given = np.array([20.0, 30_000, 40_000, 20]), np.array([2.0, 2, 2, -1])
    counts, status = jax.jit(simulate)(*given)
    assert status.tolist() == [0, 0, jt.Status.QUEUE_FULL, jt.Status.BAD_DELAY]
    assert counts[:2].tolist() == simulate(given[0][:2], given[1][:2])[0].tolist()
    with pytest.raises(jt.SimulationError, match="delay of the reaction '0 -> M' was negative"):
        simulate(20, -1)


def test_hes1_remembers_its_phase_for_a_period_only_with_its_delay():
    def correlations(lag):
        times = [600, 665, 730]  # Half a period apart.
        protein = jt.simulate(jt.example("hes1"), times, 1000, parameters={"lag": lag}, seed=0)["P"]
        return np.corrcoef(protein.T)[0, 1:]

    (half, whole), prompt, bound = correlations(15), correlations(0), 4.5 / np.sqrt(1000)
    assert half < -bound and whole > bound > abs(prompt[1])
