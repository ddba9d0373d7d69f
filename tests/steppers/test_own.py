"""Steppers that users write, starting from those in the manual."""

import dataclasses
import pickle
import re
import types
from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxtau as jt
from experiments.models import chain
from jaxtau.kernels.kernel import kernel_of
from jaxtau.simulation.layouts import differing, paths_of, trial_network, variants
from jaxtau.steppers.inspection import can_fuse_stepper, check_stepper
from tests.checks import ROOT, assert_law, assert_mean, counting_compilations, network


def manual_classes():
    page, names = (ROOT / "docs" / "own-stepper.md").read_text(encoding="utf-8"), {}
    first, _, last = re.findall(r"```python\n(.*?)```", page, re.S)
    exec(first + last.partition("jt.simulate")[0], names)
    return names["RungeKutta"], names["Gillespie"]


RungeKutta, Gillespie = manual_classes()
DECAY = network({"A": 1000}, ("A -> 0", "k"), parameters={"k": 1.0})
DOSED = network(
    {"A": 0},
    ("0 -> A", "b"),
    parameters={"b": 3.0},
    events=[jt.Event("t >= 0.5", {"b": 9.0}), jt.Event("t >= 0.7", {"b": 1.0})],
)


def leaping(function, **attributes):
    """A leap that gives `function(context, state, means)`."""

    def leap(self, context, state, propensities, h):
        return function(context, state, propensities * h)

    return type("Own", (jt.FixedStep,), {"leap": leap, **attributes})(0.25)


def euler(context, state, means):
    return context.fire(state.x, context.poisson(state, means, 0))


@pytest.mark.slow
@pytest.mark.portable
def test_the_manuals_leap_has_its_own_mean_under_every_verb():
    method, factor = RungeKutta(0.5), sum((-0.5) ** k / [1, 1, 2, 6, 24][k] for k in range(5))
    run = jt.simulate(DECAY, 1.0, 400_000, method=method, seed=0)
    assert_mean(run["A"][:, 0], 1000 * factor**2)  # The exact mean is 9 standard errors lower.
    assert np.all(run.leaps == 2) and not run.exact_steps.any()
    summary = jt.summarize(DECAY, 1.0, 1000, method=method, seed=0)
    assert summary.mean["A"][0] == pytest.approx(run["A"][:1000].mean())
    traced = jax.jit(lambda h: jt.simulate(DECAY, 1.0, 20, method=h, seed=0)["A"])(method)
    np.testing.assert_array_equal(traced, run["A"][:20])
    with counting_compilations() as seen:
        jt.simulate(DECAY, 1.0, 400_000, method=RungeKutta(0.25), seed=1)
    assert not seen


@pytest.mark.slow
def test_it_moves_the_particles_of_a_filter_and_its_fit_is_saved(tmp_path):
    data, noise = pd.DataFrame({"time": [0.5, 1.0], "A": [600, 380]}), jt.GaussianNoise(20)
    particles = jt.ParticleFilter(RungeKutta(0.02), particles=256, iterations=3)
    found = jt.log_likelihood(DECAY, data, noise=noise, method=particles, seed=0)
    exact = jt.log_likelihood(DECAY, data, noise=noise, method="exact")
    assert found.error < 0.05 and abs(found.value - exact.value) < 2.3 * found.error
    jt.fit(DECAY, data, noise=noise, method=particles, seed=0).save(tmp_path / "fit.nc")
    assert repr(jt.load_result(tmp_path / "fit.nc").method) == repr(particles)


@pytest.mark.long
def test_the_manuals_exact_stepper_is_exact_through_events_and_stops():
    run = jt.simulate(DOSED, [0.6, 1.0], 50_000, method=Gillespie(), seed=0)
    assert_law(run["A"][:, 0], stats.poisson(2.4))
    assert_law(run["A"][:, 1], stats.poisson(3.6))
    np.testing.assert_array_equal(run.exact_steps, run["A"][:, 1])
    coarse = jt.simulate(DOSED, 1.0, 100, method=Gillespie(), seed=0, batch_size=30)
    np.testing.assert_array_equal(coarse["A"][:, 0], run["A"][:100, 1])
    traced = jax.jit(lambda seed: jt.simulate(DOSED, 1.0, 16, method=Gillespie(), seed=seed)["A"])
    np.testing.assert_array_equal(traced(0), coarse["A"][:16])
    with pytest.raises(jt.SimulationError, match="after 5 steps"):
        jt.simulate(DOSED, 99.0, 100, method=Gillespie(), seed=0, max_steps=5)
    idle = jt.simulate(DOSED, 0.4, 100, method=Gillespie(), parameters={"b": 0})
    assert not idle["A"].any()


@pytest.mark.slow
def test_parts_are_independent_of_each_other_and_of_a_built_in_leap():
    class Three(jt.Euler):
        def leap(self, context, state, propensities, h):
            own = [context.poisson(state, propensities * h, part) for part in (0, 255)]
            return jnp.concatenate([super().leap(context, state, propensities, h).x[:1], *own])

    model = network({"A": 0, "B": 0, "C": 0}, ("0 -> A", 80.0))
    a, b, c = jt.simulate(model, 0.25, 20_000, method=Three(0.25), seed=0).states[:, 0].T
    assert_law(c, stats.poisson(20))
    assert_mean(np.transpose([(a - 20) * (b - 20), (b - 20) * (c - 20)]), 0)


def half(context, state, means, part=0):
    return context.poisson(state, means / 2, part)


def later(state, ticks=1):
    return state._replace(ticks=state.ticks + ticks)


def in_a_loop(turns, move=lambda state: state):
    def firings(context, state, means):
        def turn(_, carry):
            return move(carry[0]), carry[1] + half(context, carry[0], means)

        return jax.lax.fori_loop(0, turns(state), turn, (state, 0 * means))[1]

    return firings


def either(context, state, means):
    draws = (lambda: half(context, state, means), lambda: half(context, state, 2 * means))
    return jax.lax.cond(state.x.any(), *draws)


@pytest.mark.slow
@pytest.mark.portable
@pytest.mark.parametrize(
    ("firings", "repeats"),
    [
        (lambda c, s, means: half(c, s, means) + half(c, s, means), True),
        (lambda c, s, means: half(c, s, means, 3) + c.uniform(s._replace(x=0), 1, 3), True),
        (lambda c, s, means: half(c, later(s), means) + half(c, later(s), means), True),
        (lambda c, s, means: either(c, s, means) + jax.jit(lambda: half(c, s, means))(), True),
        (in_a_loop(lambda state: 2), True),
        (in_a_loop(lambda state: state.ticks[0]), True),
        (lambda c, s, means: half(c, s, means) + half(c, s, means, 1), False),
        (lambda c, s, means: half(c, later(s), means) + half(c, later(s, 2), means), False),
        (either, False),
        (in_a_loop(lambda state: 1), False),
        (in_a_loop(lambda state: state.ticks[0], later), False),
    ],
)
def test_one_part_drawn_twice_in_a_step_is_refused(firings, repeats):
    method = leaping(lambda c, state, means: c.fire(state.x, firings(c, state, means)))
    with pytest.raises(jt.InputError, match="a part of its own") if repeats else nullcontext():
        check_stepper(method, kernel_of(DECAY), {})


def test_a_step_that_repeats_the_draw_of_its_own_start_is_refused():
    class Twice(Gillespie):
        def advance(self, context, state):
            return super().advance(context, self.init(context, state))

    with pytest.raises(jt.InputError, match="part=0"):
        jt.simulate(DECAY, 1.0, method=Twice())


def test_it_follows_a_global_that_changes():
    settings = types.SimpleNamespace(gain=1)
    method = leaping(lambda context, state, means: state.x + settings.gain)
    assert jt.simulate(DECAY, 1.0, method=method)["A"].item() == 1004
    settings.gain = 5
    assert jt.simulate(DECAY, 1.0, method=method)["A"].item() == 1020


def test_reactions_keep_their_listed_order_in_a_large_network():
    laws = ["1", "2 * Z", "3 * Z * Z", "sqrt(16 * Z)"] * 10
    species = {f"X{j}": 0 for j in range(40)} | {"Z": 1}
    model = network(species, *(jt.Reaction(f"0 -> X{j}", propensity=a) for j, a in enumerate(laws)))
    assert np.any(np.diff(kernel_of(model).order) < 0)
    ranked = leaping(lambda c, s, means: c.fire(s.x, 4 * means * jnp.arange(40)[:, None]))
    run = jt.simulate(model, 0.25, method=ranked)
    assert run.states[0, 0, :40].tolist() == [j * (j % 4 + 1) for j in range(40)]


@pytest.mark.slow
@pytest.mark.portable
def test_only_code_that_can_be_fused_is():
    def by_matrix(context, state, means):
        return state.x - jnp.ones((1, 1)) @ jnp.sort(context.poisson(state, means, 0), axis=0)

    steppers = RungeKutta(0.1), leaping(by_matrix), Gillespie()
    assert [can_fuse_stepper(s, kernel_of(DECAY), {}) for s in steppers] == [True, False, False]
    found, expected = (
        jt.simulate(DECAY, 1.0, 50, method=leaping(f), seed=0) for f in (by_matrix, euler)
    )
    np.testing.assert_array_equal(found.states, expected.states)


@pytest.mark.long
@pytest.mark.portable
@pytest.mark.parametrize("model", [trial_network(), chain(40)], ids=["unrolled", "tables"])
def test_every_layout_gives_the_same_paths(model):
    first, *others = (paths_of(model, RungeKutta(0.25), variant) for variant in variants()[:4])
    assert len(np.unique(first, axis=0)) == len(first)
    assert not any(differing(other, first) for other in others)


def stepping(**changes):
    """A stepper whose every step makes some changes to the state."""

    def init(self, context, state):
        return state._replace(due=state.t + 0.3)

    def advance(self, context, state):
        state = state._replace(t=state.due, due=state.due + 0.3)
        return state._replace(**{k: change(state) for k, change in changes.items()})

    return type("Own", (jt.Stepper,), {"init": init, "advance": advance})()


@pytest.mark.parametrize(
    "method",
    [
        leaping(lambda context, state, means: context.fire(state.x, means / 7)),
        leaping(lambda context, state, means: euler(context, state, -means)),
        stepping(x=lambda state: state.x - 2000),
        stepping(t=lambda state: state.t + 5),
    ],
    ids=["fraction", "negative mean", "negative count", "past the horizon"],
)
def test_a_broken_step_fails_its_path_even_where_it_would_stop(method):
    with pytest.raises(jt.SimulationError, match="stepper of your own") as caught:
        jt.simulate(DECAY, 1.0, method=method, stop="A < 990")
    assert pickle.loads(pickle.dumps(caught.value)).status is jt.Status.STEP_FAILED


@pytest.mark.parametrize("reduce", [jnp.sum, jnp.max, lambda means: jnp.cumsum(means)[-1]])
def test_a_reduction_across_lanes_warns(reduce):
    method = leaping(lambda context, state, means: state.x + 0 * reduce(means))
    for _ in range(2):  # The second finds it traced already.
        with pytest.warns(jt.JaxtauWarning, match="across lanes"):
            check_stepper(method, kernel_of(DECAY), {})


def test_a_rate_in_time_is_refused_unless_the_stepper_says_that_it_follows_it():
    rising = network({"A": 0}, ("0 -> A", "20 * t"))  # Its rate at the start is zero.
    for call in (
        lambda: jt.estimate(rising, "A", 1.0, atol=0.1, method=Gillespie()),
        lambda: jax.jit(lambda seed: jt.simulate(rising, 1.0, method=Gillespie(), seed=seed))(0),
    ):
        with pytest.raises(jt.InputError, match=r"Gillespie does not.*follows_time"):
            call()
    run = jt.simulate(rising, 1.0, 4000, method=RungeKutta(0.5), seed=0)
    assert_law(run["A"][:, 0], stats.poisson(10))


def test_a_coarse_clock_is_found_for_a_stepper_with_no_mesh():
    with pytest.raises(jt.SimulationError) as caught:
        jt.simulate(DECAY, 1e15 + 1, start=1e15, method=Gillespie(), seed=0)
    assert caught.value.status is jt.Status.COARSE_CLOCK


@pytest.mark.parametrize("field", ["x", "t"])
def test_a_broken_start_fails_its_path(field):
    class Shifted(Gillespie):
        def init(self, context, state):
            return super().init(context, state._replace(**{field: getattr(state, field) + 0.5}))

    with pytest.raises(jt.SimulationError, match="stepper of your own"):
        jt.simulate(DECAY, 1.0, method=Shifted(), parameters={"k": 0})


def test_a_leap_gets_the_warnings_of_the_built_in_ones():
    with pytest.warns(jt.JaxtauWarning, match="below zero.*stability limit"):
        run = jt.simulate(DECAY, 1.0, 20, method=leaping(euler), parameters={"k": 12})
    assert run.exits.all() and not run["A"].any()


@pytest.mark.slow
def test_an_estimate_finds_a_bias_that_no_step_would_remove():
    doubled = leaping(lambda context, state, means: euler(context, state, 2 * means))
    with pytest.warns(jt.JaxtauWarning, match="bias"):
        found = jt.estimate(
            network({"A": 0}, ("0 -> A", 50.0)), "A", 1.0, atol=1, method=doubled, seed=0
        )
    assert not found.converged and abs(found.value - 50) < found.error


class Overriding(jt.Euler):
    def leap(self, context, state, propensities, h):
        return state.x


@pytest.mark.parametrize("method", [RungeKutta(0.1), Gillespie(), Overriding(0.1)], ids=repr)
def test_what_cannot_follow_it_refuses_it_by_name(method):
    for call in (
        lambda: jt.trajectory(DECAY, 1.0, method=method),
        lambda: jt.expectation(DECAY, "A", 1.0, paths=9, seed=0, method=method),
        lambda: jt.Multilevel(method),
        lambda: jt.estimate(
            DECAY, "A", 1.0, atol=9, method=jt.MonteCarlo(method, control="adjoint")
        ),
    ):
        with pytest.raises(jt.InputError, match=type(method).__name__):
            call()


@pytest.mark.slow
def test_a_subclass_that_takes_many_ticks_a_step_keeps_them():
    class Passing(jt.Hybrid):
        def reach(self, *arguments):
            return super().reach(*arguments)

    with pytest.warns(jt.JaxtauWarning, match="across lanes"):  # It counts the idle ones.
        found = jt.simulate(DECAY, 4.0, 50, method=Passing(0.02), seed=0)
    expected = jt.simulate(DECAY, 4.0, 50, method=jt.Hybrid(0.02), seed=0)
    np.testing.assert_array_equal(found.exact_steps, expected.exact_steps)
    np.testing.assert_array_equal(found.states, expected.states)
    assert found.exact_steps.all() and found.leaps.all()


def test_a_subclass_that_changes_no_code_is_still_built_in():
    class Named(jt.Euler):
        def label(self):
            return "coarse"

    assert jt.Multilevel(Named(0.5)).stepper.trackable


@dataclasses.dataclass(frozen=True, slots=True)
class Repeated(jt.FixedStep):
    times: int = 2
    word: str = "add"
    scale: float = 1.0
    other: object = None

    def leap(self, context, state, propensities, h):
        return state.x + self.scale * len(self.word * len(range(self.times)))


def test_whole_numbers_and_text_are_fixed_and_a_run_of_them_is_saved(tmp_path):
    run = jt.simulate(DECAY, 1.0, method=Repeated(0.5, scale=2.0))
    run.save(tmp_path / "run.nc")
    loaded = jt.load_result(tmp_path / "run.nc")
    assert loaded["A"].item() == 1024 and repr(loaded.method) == repr(run.method)
    assert loaded.to_xarray().identical(run.to_xarray())
    with pytest.raises(jt.InputError, match="only the name of Repeated"):
        jt.simulate(DECAY, 1.0, method=loaded.method)


class Undeclared(RungeKutta):
    weight: float = 0.5


class Unchecked(RungeKutta):
    def __post_init__(self):
        pass


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (Undeclared(0.1), "weight of Undeclared would be lost"),
        (Unchecked(-0.1), "step of Unchecked"),
        (Repeated(0.1, other=np.sqrt), "structural"),
        (Repeated(0.1, word=[]), "hashable"),
        (RungeKutta, "method must be"),
        (leaping(lambda context, state, means: None), "must return the counts"),
        (leaping(lambda context, state, means: context.fire(state.x, means.T)), "reactions, lanes"),
        (leaping(lambda context, state, means: context.poisson(state, means[0], 0)), "rows, lanes"),
        (leaping(lambda context, state, means: context.poisson(state, means, 256)), "part must be"),
        (stepping(x=lambda state: state.x[0]), "must return the state"),
        (stepping(x=lambda state: state.x.astype(jnp.float32)), "float32 would round"),
        (leaping(lambda context, state, means: state.x.astype(jnp.float32)), "in float64"),
        (
            leaping(lambda c, state, means: state.x + np.random.poisson(9, means.shape)),
            "own random",
        ),
        (
            leaping(lambda c, state, means: state.x + jax.random.poisson(jax.random.key(0), means)),
            "random numbers",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_mistakes_are_named(method, message):
    with pytest.raises(jt.InputError, match=message):
        jt.simulate(DECAY, 1.0, method=method)
