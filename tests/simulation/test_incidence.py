"""Incidences with every stepper and every verb. `queues` gives each a Poisson law."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxtau as jt
from jaxtau.model.reaction import Flux
from jaxtau.steppers import STEPPERS
from tests.checks import BOUND, assert_law, assert_mean, network
from tests.model.indexed.models import flu, gone, queues

TIMES = np.array([1.0, 2.5, 2.5, 6.0])


class Plain(jt.FixedStep):
    def leap(self, context, state, propensities, h):
        return context.fire(state.x, context.poisson(state, propensities * h, 0))


@pytest.mark.long
@pytest.mark.parametrize("kind", [*STEPPERS.values(), Plain])
def test_it_is_the_change_in_what_only_that_reaction_makes(kind):
    model = network(
        {"S": 9000, "I": 900, "R": 0},
        ("S + I -> 2 I", 1e-4),
        jt.Reaction("I -> R", 0.2, name="cure"),
        incidence={"cured": "cure"},
    )
    method = kind(0.1) if "step" in kind.__dataclass_fields__ else kind()
    run = jt.simulate(model, [0, *TIMES], 70, method=method, seed=0)
    assert (
        np.allclose(run["cured"], np.diff(run["R"], prepend=0)) and run["cured"][:, -1].min() > 1000
    )


def test_a_leap_that_fires_backwards_reports_no_negative_cases_and_keeps_the_total():
    model = network(
        {"X": 40, "gone": 0},
        ("0 -> X", 2.0),
        jt.Reaction("X -> gone", 0.05, name="loss"),
        incidence={"cases": "loss"},
    )
    with pytest.warns(jt.JaxtauWarning, match="below zero"):
        run = jt.simulate(model, np.arange(1, 41) / 4, 500, method=jt.Langevin(0.25), seed=0)
    assert (np.diff(run["gone"]) < 0).any() and run["cases"].min() == 0
    assert np.allclose(run["cases"].cumsum(1), np.maximum.accumulate(run["gone"], axis=1))
    assert run.exits[(np.diff(run["gone"]) < 0).any(1)].all()


def test_its_law_and_that_it_changes_no_path():
    run = jt.simulate(queues(), TIMES, 20_000, seed=0)
    assert_law(run["gone[old]"][:, -1], stats.poisson(gone(TIMES)[-1, 1]))
    assert_mean(run["gone"], gone(TIMES))
    assert np.array_equal(run["all_gone"], run["gone"].sum(-1))
    bare = jt.simulate(
        queues(incidence={"gone": None}, observables={"all_gone": None}), TIMES, 70, seed=0
    )
    assert np.array_equal(bare.states, run.states[:70])
    one = jt.simulate(queues(), TIMES, seed=0, keep="gone")
    assert np.array_equal(one["all_gone"], run["all_gone"][:1])
    traced = jax.jit(lambda k: jt.simulate(queues(), TIMES, 3, seed=0, parameters={"k": k})["gone"])
    assert np.array_equal(traced(jnp.array([3.0, 8.0])), run["gone"][:3])
    assert np.array_equal(jt.trajectory(queues(), 6.0, seed=0)["gone"][-1], run["gone"][0].sum(0))
    assert np.allclose(
        jt.summarize(queues(), TIMES, 20_000, seed=0).mean["gone"], run["gone"].mean(0)
    )


@pytest.mark.slow
def test_stops_and_failures():
    run = jt.simulate(queues(), [50, 60], 4, seed=0, stop="t >= 20")
    assert run["all_gone"][:, 0].min() > 100 and not run["gone"][:, 1].any()
    failed = jt.simulate(queues(), [0.5, 60], 4, seed=0, max_steps=50, throw=False, keep="gone")
    assert (failed["gone"][:, 1] == -1).all() and np.isnan(failed["all_gone"]).tolist() == [
        [False, True]
    ] * 4
    churn = network({"X": 1}, jt.Reaction("X -> X", 1e9, name="turn"), incidence={"n": "turn"})
    with pytest.raises(jt.SimulationError, match="firings that 'n' counts"):
        jt.simulate(churn, [1, 2, 3], method=jt.Euler(1.0), seed=0)


def test_which_channels_it_counts():
    mixing = jt.Reaction(
        "S[a] + I[b] -> I[a] + I[b]", "beta * contact[a, b] / N[b]", name="infection"
    )
    counts = {
        "by[b]": "infection",
        "who[a, b]": "infection",
        "moves": ["infection", "recovery"],
        "one": "recovery[old]",
    }
    model = flu(
        reactions=[mixing, jt.Reaction("I[a] -> R[a]", "gamma", name="recovery")], incidence=counts
    )
    run = jt.simulate(model, 20, 5, seed=0)
    assert np.array_equal(run["cases"], model.species["S"] - run["S"])
    assert np.array_equal(run["who"].sum(-1), run["cases"]) and np.array_equal(
        run["who"].sum(-2), run["by"]
    )
    assert np.array_equal(run["moves"], run["cases"] + run["R"]) and np.array_equal(
        run["one"], run["R[old]"]
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: queues(incidence={"n": "exti"}), "Did you mean 'exit'"),
        (lambda: queues(incidence={"n": "exit[teen]"}), "Unknown channel"),
        (lambda: queues(incidence={"n": ["exit", "exit[old]"]}), "different dimensions"),
        (lambda: queues(incidence={"n[b]": "exit"}), "its own letters: a"),
        (lambda: queues(incidence={"n": 3}), "name of a reaction"),
        (lambda: queues(incidence={"X": "exit"}), "both species and incidence"),
        (
            lambda: queues(reactions=[jt.Reaction("X[a] -> 0", "all_gone", name="exit")]),
            "cannot be read in reaction",
        ),
        (
            lambda: queues(reactions=[jt.Reaction("X[a] -> gone[a]", 1, name="exit")]),
            "Unknown species",
        ),
        (lambda: queues(events=[jt.Event("gone[old] > 3", {})]), "cannot be read in event"),
        (lambda: queues(events=[jt.Event.at(1, {"gone": 0})]), "Unknown species or parameter"),
        (lambda: jt.simulate(queues(), 1, stop="all_gone > 3"), "cannot be read in stop="),
        (lambda: jt.simulate(queues(), 1, initial={"gone": 3}), "is an incidence"),
        (lambda: jt.master_equation(queues(), np.inf)["gone"], "no stationary law"),
    ],
)
def test_misuse_is_named(call, message):
    with pytest.raises(jt.InputError, match=message):
        call()


def test_the_answers_without_sampling():
    expected, model = gone(TIMES), queues()
    assert np.allclose(jt.mean_field(model, TIMES)["gone"], expected)
    found = jt.moments(model, TIMES)
    assert np.allclose(found["gone"], expected) and np.allclose(
        found.variance["all_gone"], expected.sum(1)
    )
    law = jt.master_equation(model, TIMES, parameters={"k": [0, 2]})
    values, chances = law.marginal("gone[old]")
    assert np.allclose(chances, stats.poisson(expected[-1, 1] / 4).pmf(values), atol=1e-8)
    assert np.allclose(law["gone"], expected * [0, 1 / 4], atol=1e-6)
    slope = jax.grad(lambda k: jt.mean_field(model, TIMES, parameters={"k": k})["all_gone"][-1])
    assert np.allclose(slope(jnp.ones(2)), gone(TIMES, [1, 1])[-1])


@pytest.mark.long
@pytest.mark.parametrize(
    "method",
    [
        None,
        jt.MonteCarlo(control="adjoint"),
        jt.Multilevel(),
        jt.MonteCarlo(control="time-change"),
        jt.Multilevel(unbiased=False, control="adjoint"),
        jt.MonteCarlo(control=queues(parameters={"g": 0.55})),
    ],
    ids=repr,
)
def test_estimates(method, tmp_path):
    times = [1.0, 2.5, 6.0]
    found = jt.estimate(queues(), "gone", times, atol=0.05, method=method, seed=0)
    assert found.converged and np.all(
        np.abs(found.value - gone(times)) < BOUND / 1.96 * found.error
    )
    found.save(tmp_path / "e.nc")
    assert np.array_equal(jt.load_result(tmp_path / "e.nc").value, found.value)
    assert found.to_xarray()["value"].sel(quantity="gone[old]", time=1.0) == found.value[0, 1]


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, jt.FiniteDifferences()], ids=repr)
def test_sensitivities(method, tmp_path):
    times = [2.5, 6.0]
    jt.sensitivity(queues(), "gone", times, paths=20_000, method=method, seed=0).save(
        tmp_path / "s.nc"
    )
    found = jt.load_result(tmp_path / "s.nc")
    slopes = {
        "k": gone(times, [1, 1])[..., None] * np.eye(2),
        "g": (gone(times, g=0.5001) - gone(times)) / 1e-4,
    }
    for name, slope in slopes.items():
        assert np.all(np.abs(found.value[name] - slope) <= BOUND / 1.96 * found.error[name] + 1e-9)
    assert found.error["k"].max() < 0.3


@pytest.mark.long
def test_an_expectation_has_derivatives_in_a_family():
    def mean(k, old):
        given = {"k": k, "k[old]": old}
        return jt.expectation(
            queues(), "all_gone", [2.5, 6.0], paths=20_000, seed=0, parameters=given
        )[1]

    slope = gone([2.5, 6.0], [1])[1, 0]
    value, (each, old) = jax.value_and_grad(mean, (0, 1))(jnp.array([3.0, 1.0]), 8.0)
    assert np.allclose([value / 11, *each, old], [slope, slope, 0, slope], rtol=0.03)


def test_counting_one_way_of_a_reversible_pair_changes_no_leap_and_no_flux(tmp_path):
    pair = network({"A": 500, "B": 500}, jt.Reaction("A -> B", 1, name="ab"), ("B -> A", 1))
    with pytest.warns(jt.JaxtauWarning, match="stability limit"):
        jt.simulate(pair.replace(incidence={"n": "ab"}), 9, method=jt.Euler(0.9), seed=0)
    flux = network(
        {"A": 0, "B": 8}, Flux("A -> B", propensity="A - B", name="ab"), incidence={"n": "ab"}
    )
    assert jt.mean_field(flux, [1, 50])["n"].sum() == pytest.approx(-4)
