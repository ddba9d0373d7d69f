"""One suite that every stepper passes, and what sets each apart."""

import functools
import subprocess
import sys

import jax
import numpy as np
import pytest
from scipy import stats

import jaxtau as jt
from tests.checks import BOUND, ROOT, assert_law, assert_mean, counting_compilations, network

EXACT = [jt.Direct(), jt.FirstReaction(), jt.NextReaction(), jt.Rejection()]
LEAPS = [jt.Euler(0.002), jt.Midpoint(0.01), jt.Trapezoidal(0.01)]
SWITCHING = [jt.Adaptive(), jt.Hybrid(0.002), jt.Mixed(0.002)]
ALL = [*EXACT, *LEAPS, *SWITCHING, jt.Implicit(0.002)]
clamps = pytest.mark.filterwarnings("ignore:.*below zero")


def each(methods):
    return pytest.mark.parametrize("method", methods, ids=lambda m: type(m).__name__)


# Independent parts in one network, so that each stepper compiles once for many checks.
PARTS = network(
    {"X": 1000, "N": 0, "A": 0, "B": 0, "S": 300_000_001, "I": 0},
    ("X -> 0", "k"),
    ("2 A -> B", 1.0),
    ("0 -> N", "inflow"),
    ("S -> I", 1e-8),
    parameters={"k": 1.0, "inflow": 5.0},
)


@functools.cache
def parts(method):
    return jt.simulate(PARTS, [2.0, 3.0], 4000, method=method, seed=1)


@each(ALL)
class TestEveryStepper:
    @pytest.mark.long
    @pytest.mark.portable
    def test_paths_start_at_zero_and_not_at_the_first_output(self, method):
        assert_mean(parts(method)["X"], 1000 * np.exp([-2.0, -3.0]), reference_error=0.1)

    def test_a_propensity_of_minus_zero_stops_nothing(self, method):
        assert_law(parts(method)["N"][:, 0], stats.poisson(10))

    def test_large_counts_are_exact(self, method):
        run = parts(method)
        assert np.all(run["S"] + run["I"] == 300_000_001)
        assert_law(run["I"][:, 1], stats.poisson(9))

    def test_an_extinct_path_stays_put(self, method):
        changes = {"parameters": {"inflow": 0}, "initial": {"X": 0, "S": 0}}
        run = jt.simulate(PARTS, [0, 1, 5], 100, method=method, seed=0, **changes)
        assert not run.states.any() and not run.status.any()

    def test_paths_do_not_depend_on_batches_or_threads(self, method):
        for options in ({"threads": 1}, {"threads": 3, "batch_size": 37}):
            run = jt.simulate(PARTS, [2.0, 3.0], 300, method=method, seed=1, **options)
            np.testing.assert_array_equal(run.states, parts(method).states[:300])
            np.testing.assert_array_equal(run.steps, parts(method).steps[:300])

    def test_new_values_do_not_recompile(self, method):
        parts(method)
        other = PARTS.replace(parameters={"inflow": 1.0})
        with counting_compilations() as compiled:
            run = jt.simulate(
                other,
                [0.5, 1, 1.5],
                500,
                method=jax.tree.map(lambda v: v / 2 if isinstance(v, float) else v, method),
                seed=9,
                parameters={"k": 0.5},
                initial={"X": 2000},
                start=0.25,
                max_steps=10**6,
            )
        assert not compiled
        assert_mean(run["X"][:, -1], 2000 * np.exp(-0.625), reference_error=0.2)

    @pytest.mark.long
    @clamps
    def test_rates_in_time_events_and_guards(self, method):
        model = network(
            {"P": 9, "Q": 0, "C": 3, "Ramp": 0, "Late": 0, "Mark": 0},
            jt.Reaction("2 P -> Q", propensity="2 * P^2"),
            jt.Reaction("C -> 0", propensity=5),
            ("0 -> Ramp", "2 * t"),
            ("Late -> 0", 0.2),
            events=[
                jt.Event("t >= 5", {"Late": 10}),
                jt.Event("t == 1.0001", {"Mark": "Mark + 1"}),
            ],
        )
        run = jt.simulate(model, [np.nextafter(5, 0), 5, 10], 2000, method=method, seed=2)
        assert np.all(run["P"] == 1) if method.exact else np.all(np.isin(run["P"], [0, 1]))
        assert not run["C"][:, -1].any() and np.all(run["Mark"] == 1)
        assert_law(run["Ramp"][:, -1], stats.poisson(100))
        assert np.all(run["Late"][:, :2] == [0, 10])
        assert_law(run["Late"][:, 2], stats.binom(10, np.exp(-1)))


@each(EXACT)
class TestExactSteppers:
    def test_decay_is_binomial(self, method):
        run = jt.simulate(PARTS, [0.3, 2.0], 50_000, method=method, seed=3, initial={"X": 40})
        assert_law(run["X"][:, 0], stats.binom(40, np.exp(-0.3)))
        assert_law(run["X"][:, 1], stats.binom(40, np.exp(-2)))
        assert_law(run["N"][:, 0], stats.poisson(1.5))

    @pytest.mark.slow
    def test_the_grid_changes_no_path(self, method):
        for points in (4, 31, 3001):
            run = jt.simulate(
                PARTS, np.arange(points) * 3 / (points - 1), 100, method=method, seed=1
            )
            shared = run.states[:, [2 * (points - 1) // 3, -1]]
            np.testing.assert_array_equal(shared, parts(method).states[:100])

    def test_steps_count_the_jumps(self, method):
        run = parts(method)
        jumps = 1000 - run["X"] + run["N"] + run["I"]
        np.testing.assert_array_equal(run.steps, jumps[:, -1])

    @pytest.mark.slow
    def test_the_isomerisation_chain_has_its_moments(self, method):
        c = jt.simulate(jt.example("isomerisation"), 2.0, 10_000, method=method, seed=4)["C"][:, 0]
        assert_mean(c, 28.06278)
        assert_mean(c**2, 814.9466)

    @pytest.mark.long
    def test_the_gene_model_has_its_published_mean(self, method):
        d = jt.simulate(jt.example("gene"), 1.0, 4000, method=method, seed=5)["D"][:, 0]
        assert_mean(d, 3714.2, 0.5)
        assert_mean(d >= 6000, 0.02843)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "mean"),
    [
        (jt.Euler(1 / 20), 3584.859),
        (jt.Midpoint(1 / 20), 3680.386),
        (jt.Trapezoidal(1 / 20), 3680.386),
    ],
)
def test_leaps_have_their_own_bias_on_decay(method, mean):
    a = jt.simulate(jt.example("decay"), 1.0, 200_000, method=method, seed=6)["A"][:, 0]
    assert_mean(a, mean)
    assert abs(a.mean() - 3678.794) > BOUND * stats.sem(a)


@pytest.mark.long
@clamps
@pytest.mark.parametrize(
    ("method", "mean", "tail"),
    [
        (jt.Euler(3**-4), 3654.6, None),
        (jt.Euler(3**-5), 3693.4, None),
        (jt.Midpoint(3**-2), 3722.4, None),
        (jt.Midpoint(3**-3), 3713.9, 0.02537),
        (jt.Trapezoidal(3**-2), 3725.6, 0.02946),
        (jt.Trapezoidal(3**-3), 3714.6, 0.02838),
    ],
)
def test_leaps_match_anderson_and_koyama_on_the_gene_model(method, mean, tail):
    paths = 400_000 if tail or method.step > 0.1 else 100_000
    d = jt.simulate(jt.example("gene"), 1.0, paths, method=method, seed=7)["D"][:, 0]
    assert_mean(d, mean, 0.5)
    if tail:
        assert_mean(d >= 6000, tail, 8e-5)


def test_the_trapezoidal_method_is_second_order_for_any_theta():
    a = jt.simulate(jt.example("decay"), 1.0, 50_000, method=jt.Trapezoidal(0.05, 0.3), seed=0)["A"]
    assert_mean(a, 3680.386)


def test_a_huge_leap_has_poisson_variance():
    changes = {"parameters": {"inflow": 1e8}, "initial": {"X": 0}}
    run = jt.simulate(PARTS, 1.0, 200_000, method=jt.Euler(1.0), seed=8, **changes)
    assert_law(run["N"][:, 0], stats.poisson(1e8))
    assert_mean((run["N"][:, 0] - 1e8) ** 2, 1e8)


def test_clamping_is_counted_and_warned_of():
    with pytest.warns(jt.JaxtauWarning, match="below zero 100 time.*smaller step"):
        run = jt.simulate(PARTS, 3.0, 100, method=jt.Euler(3.0), seed=0)
    assert np.all(run.exits == 1) and not run["X"].any()


def test_outputs_on_the_mesh_add_no_leaps_and_others_cut_one():
    assert np.all(jt.simulate(PARTS, np.linspace(0, 0.7, 8), 20, method=jt.Euler(0.1)).leaps == 7)
    assert np.all(jt.simulate(PARTS, [0.25, 0.7], 20, method=jt.Euler(0.1)).leaps == 8)


def test_time_does_not_stall_when_waits_are_below_its_resolution():
    start, changes = 2.0**40, {"initial": {"X": 0}, "parameters": {"inflow": 5e4}}
    run = jt.simulate(PARTS, start + 1, 300, seed=0, start=start, **changes)
    # Times near 2^40 are 2^-12 apart, so the end is known only to a dozen jumps.
    assert_mean(run["N"][:, 0], 5e4, reference_error=6)


@pytest.mark.parametrize("name", ["Next-Reaction", "next_reaction", "nextreaction"])
def test_method_names_are_forgiving(name):
    assert jt.simulate(PARTS, 0.0, 20, method=name).method == jt.NextReaction()


@pytest.mark.parametrize(
    "make", [lambda: jt.Euler(0), lambda: jt.Midpoint(float("nan")), lambda: jt.Trapezoidal(1, 1)]
)
def test_bad_settings_are_refused(make):
    with pytest.raises(jt.InputError, match=r"step|theta"):
        make()


@pytest.mark.slow
def test_implicit_leaps_of_many_species_on_every_core_do_not_wait_for_each_other(every_core):
    code = (
        "import jaxtau as jt; from experiments.models import chain; "
        "print(jt.simulate(chain(40), 2.0, 200, method=jt.Implicit(0.05), seed=0)['X0'].mean())"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=ROOT, capture_output=True, check=True, timeout=90
    )
    assert float(done.stdout) == pytest.approx(1000 / 1.05**40, rel=0.03)
