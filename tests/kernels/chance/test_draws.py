"""Bursts, division and random starts on sampled paths."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxtau as jt
from tests.checks import (
    assert_law,
    assert_mean,
    assert_variance,
    case,
    counting_compilations,
    network,
)

BURSTY = network(
    {"P": 0},
    jt.Reaction("0 -> n P", "k", draws={"n": "geometric(b)"}),
    ("P -> 0", 1),
    parameters={"k": 2.0, "b": 5.0},
)
# Each firing splits A three ways, by a share that is itself drawn.
SPLIT = jt.Reaction(
    "i A + j A -> i B + j C",
    0.5,
    draws={"p": "beta(2, 6)", "i": "binomial(A, p)", "j": "binomial(A - i, q)"},
)
FAULTY = network(
    {"A": "binomial(20, p0) - less", "B": 0},
    jt.Reaction("k A -> k B", 3, draws={"k": "binomial(A, p) + more"}),
    events=[jt.Event.at(0.5, {"B": "B + poisson(m)"})],
    parameters={"p0": 1.0, "less": 0, "p": 0.1, "more": 0, "m": 1},
)


@pytest.mark.portable
@pytest.mark.parametrize(
    "method",
    [
        jt.Direct(),
        jt.Rejection(),
        case(jt.NextReaction(), long=True),
        case(jt.FirstReaction(), long=True),
    ],
    ids=str,
)
def test_geometric_bursts_with_decay_have_a_negative_binomial_law(method):
    run = jt.simulate(BURSTY, [14.0], 20_000, method=method, seed=0)
    assert_law(run["P"][:, 0], stats.nbinom(2, 1 / 6))


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*below zero")
@pytest.mark.parametrize(
    "method",
    [
        jt.Euler(1 / 128),
        jt.Midpoint(1 / 128),
        jt.Trapezoidal(1 / 8),
        jt.Implicit(1 / 128),
        jt.Adaptive(),
        jt.Hybrid(1 / 32),
        jt.Mixed(1 / 32),
        jt.Langevin(1 / 128),
    ],
    ids=lambda method: type(method).__name__,
)
def test_leaps_have_that_law_too(method):
    given = {"parameters": {"k": 2000}, "initial": {"P": 10_000}}
    run = jt.simulate(BURSTY, [4.0], 3000, method=method, seed=0, **given)
    assert run.leaps.min() > 10
    assert_law(run["P"][:, 0], stats.nbinom(2000, 1 / 6))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "law"),
    [
        ("2 + 3 * poisson(0.5)", lambda n: 2 * n + 3 * stats.poisson.rvs(n / 2, random_state=1)),
        # This has no sum in closed form, so a leap draws for each firing.
        ("floor(uniform(0, 2))", lambda n: stats.binom.rvs(n, 0.5, random_state=1)),
    ],
)
def test_one_leap_is_a_compound_poisson_sum(size, law):
    model = network({"A": 0, "B": 0}, jt.Reaction("0 -> n A + n B", 6, draws={"n": size}))
    run = jt.simulate(model, [1.0], 20_000, method=jt.Euler(1.0), seed=0)
    values, counts = np.unique(
        law(stats.poisson.rvs(6, size=10**6, random_state=0)), return_counts=True
    )
    assert np.array_equal(run["A"], run["B"])
    assert_law(run["A"][:, 0], stats.rv_discrete(values=(values, counts / 10**6)))


@pytest.mark.slow
def test_a_leap_that_feedback_through_bursts_makes_unstable_warns():
    repressed = jt.Reaction("0 -> n P", propensity="max(2000 - P, 0)", draws={"n": "poisson(10)"})
    with pytest.warns(jt.JaxtauWarning, match="stability limit"):
        jt.simulate(network({"P": 1900}, repressed), [5.0], 64, method=jt.Euler(0.19), seed=0)


@pytest.mark.slow
@pytest.mark.portable
def test_binomial_division_keeps_a_poisson_count_poisson():
    division = jt.Event.every(1, {"A": "A - k", "B": "B + k"}, draws={"k": "binomial(A, 0.3)"})
    model = network({"A": "poisson(80)", "B": 0}, events=[division])
    run = jt.simulate(model, [0, 1, 6], 20_000, seed=0)
    for k, mean in enumerate(80 * 0.7 ** np.array([0, 1, 6])):
        assert_law(run["A"][:, k], stats.poisson(mean))
    assert np.array_equal(run["A"] + run["B"], np.tile(run["A"][:, :1], 3))
    assert_mean((run["A"][:, 1] - 56.0) * (run["B"][:, 1] - 24.0), 0)
    first = jt.trajectory(model, 6.0, seed=0, path=3)
    assert first["A"][[0, 1, -1]].tolist() == run["A"][3].tolist()


@pytest.mark.long
def test_draws_may_read_counts_and_each_other():
    model = network({"A": 30, "B": 0, "C": 0, "G": 1}, parameters={"q": 0.4}).replace(
        reactions=[jt.Reaction(f"G + {SPLIT.equation}", 1e3, draws=SPLIT.draws)]
    )
    run = jt.simulate(model, [1.0], 20_000, seed=0)
    assert_law(run["B"][:, 0], stats.betabinom(30, 2, 6))
    assert_mean(run["C"][:, 0], 0.4 * 30 * 0.75)
    assert np.all(run["A"] + run["B"] + run["C"] == 30)


@pytest.mark.long
@pytest.mark.parametrize("method", [None, jt.Euler(1.0)], ids=str)
def test_each_channel_of_an_indexed_reaction_has_its_own_law(method):
    sizes = np.linspace(0.5, 4, 300)
    model = network(
        {"P[g]": "poisson(b[g])"},
        jt.Reaction("0 -> n P[a]", 1.0, draws={"n": "geometric(b[a])"}),
        parameters={"b[g]": sizes},
        dimensions={"g": 300},
    )
    counts = jt.simulate(model, [2.0], 2000, method=method, seed=0)["P"][:, 0]
    scores = (counts - 3 * sizes) / np.sqrt(sizes + 2 * sizes * (1 + 2 * sizes))
    for part in (scores[:, :100], scores[:, -100:]):
        assert_mean(part.ravel(), 0)
        assert_variance(part.ravel(), 1)


def test_an_event_may_draw_its_delay_and_keep_that_draw():
    timer = jt.Event("t >= 0", {"when": "d", "A": 1}, delay="d", draws={"d": "exponential(2)"})
    run = jt.simulate(
        network({"A": 0}, events=[timer], parameters={"when": 0}), [1, 99], 5000, seed=0
    )
    assert_law(run["A"][:, 0], stats.bernoulli(stats.expon.cdf(1, scale=2)))
    assert np.array_equal(run["A"][:, 0] == 1, run["when"][:, 1] <= 1)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "bad", "status", "message"),
    [
        ("p", 1.5, "BAD_DRAW", r"reaction 'k A -> k B'.*probability p from 0 to 1"),
        ("more", 25, "BAD_COUNT", "reaction 'k A -> k B'.*made a count negative"),
        ("more", 0.5, "BAD_COUNT", "fractional"),
        ("m", -1, "BAD_DRAW", r"event.*poisson\(m\) needs"),
        ("p0", -0.1, "BAD_DRAW", "start of 'A'"),
        ("less", 21, "BAD_COUNT", "start of 'A'"),
    ],
)
def test_a_bad_draw_fails_its_own_path(name, bad, status, message):
    given = {name: [FAULTY.parameters[name], bad, FAULTY.parameters[name]]}
    with pytest.raises(jt.SimulationError, match=f"Path 1 .*{status}.*{message}"):
        jt.simulate(FAULTY, [9.0], parameters=given, seed=0, threads=1)
    run = jt.simulate(FAULTY, [9.0], parameters=given, seed=0, threads=1, throw=False)
    assert run.status.tolist() == [0, jt.Status[status], 0] and run["A"][1, 0] == -1


@pytest.mark.long
@pytest.mark.parametrize("method", [jt.Euler(0.1), jt.Adaptive(), jt.Rejection()], ids=str)
def test_other_steppers_report_it_too_and_under_jit(method):
    def statuses(p):
        return jt.simulate(FAULTY, [9.0], parameters={"p": p}, method=method, seed=0).status

    assert jax.jit(statuses)(np.array([0.1, 1.5, 0.0])).tolist() == [0, jt.Status.BAD_DRAW, 0]


@pytest.mark.slow
def test_new_arguments_do_not_recompile_and_an_override_is_kept_on_the_result(tmp_path):
    model = network({"I": "poisson(m)", "S": "100 - I"}, parameters={"m": 3.0})
    jt.simulate(model, 0.0, 500, seed=0)
    with counting_compilations() as seen:
        run = jt.simulate(model, 0.0, 500, seed=1, parameters={"m": 9})
    assert not seen and np.all(run["S"] + run["I"] == 100)
    assert_law(run["I"][:, 0], stats.poisson(9))
    jt.simulate(model, 0.0, 500, seed=0, initial={"I": 7}).save(tmp_path / "run.nc")
    loaded = jt.load_result(tmp_path / "run.nc")
    assert np.all(loaded["S"] == 93) and not loaded.network.structure.start


@pytest.mark.slow
@pytest.mark.parametrize(
    "leap",
    [jt.Euler, case(jt.Trapezoidal, long=True), case(jt.Implicit, long=True)],
    ids=lambda leap: leap.__name__,
)
def test_a_leap_fails_where_one_firing_takes_too_much_and_clamps_where_several_do(leap):
    draws = {"n": "binomial(size, 1)", "m": "binomial(2, 1)"}
    model = network(
        {"B": 0, "A": 3},
        jt.Reaction("0 -> n B", 1, draws={"n": "poisson(9)"}),
        jt.Reaction("A + n A -> m A", propensity="if(A == 3, k, 0)", draws=draws),
        parameters={"size": 4, "k": 1},
    )
    given = {"method": leap(2**-10), "seed": 0, "throw": False}
    run = jt.simulate(model, [20.0], parameters={"size": [4, 5]}, **given)
    assert run.status.tolist() == [0, jt.Status.BAD_COUNT] and run["A"][0, 0] == 0
    with pytest.raises(jt.SimulationError, match=r"A \+ n A -> m A.*count negative"):
        jt.simulate(model, [20.0], parameters={"size": [4, 5]}, **given | {"throw": True})
    with pytest.warns(jt.JaxtauWarning, match="below zero"):
        run = jt.simulate(model, [20.0], parameters={"size": [4, 4], "k": 1e5}, **given)
    assert not run.status.any()
