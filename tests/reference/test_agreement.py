"""Steppers and solvers agree in law with the reference simulator, on generated models."""

import ast
import functools
import random
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import jaxtau as jt
from tests.checks import LEVEL, assert_law, assert_mean, assert_variance, case
from tests.reference import simulator
from tests.reference.generator import FEATURES, TIMES, as_network, generate

PATHS = 4000
STEP = 2**-9
EXACT = [jt.Direct(), jt.Rejection(), jt.NextReaction(), jt.FirstReaction()]
LEAPS = [
    *(kind(STEP) for kind in (jt.Euler, jt.Midpoint, jt.Trapezoidal, jt.Implicit)),
    *(jt.Hybrid(STEP), jt.Mixed(STEP), jt.Adaptive()),
]
SOLVED = FEATURES - {"count event", "drawn parameter", "delay"}


def some(features, seed):
    """Seed 0 has all the features, and any other has about two thirds of them."""
    rng = random.Random(seed)
    return frozenset(name for name in sorted(features) if seed == 0 or rng.random() < 2 / 3)


@functools.cache
def reference(seed, features, paths=PATHS):
    """A network, and each of its counts on the reference's paths, as (paths, times)."""
    model = generate(seed, features)
    network = as_network(model)
    counts = np.moveaxis(simulator.simulate(model, TIMES, paths, seed), -1, 0)
    names = [*network.species, *network.observables]
    return network, dict(zip(names, counts, strict=False))


def columns(found, names):
    """Each count at each time, and sums with signs, which show how they vary together."""
    each = np.concatenate([found[name] for name in names], axis=1).astype(int)
    signs = np.random.default_rng(0).choice([-1, 1], (each.shape[1], 4))
    return np.concatenate([each, each @ signs], axis=1).T


def assert_same_law(found, expected):
    for ours, theirs in zip(columns(found, expected), columns(expected, expected), strict=True):
        edges = np.unique(np.quantile(theirs, np.linspace(0, 1, 13)[1:-1], method="lower"))
        cells = np.array([np.bincount(np.searchsorted(edges, x), None, 12) for x in (ours, theirs)])
        assert stats.chi2_contingency(cells[:, cells.any(axis=0)]).pvalue > LEVEL, cells
        assert_mean(theirs, ours.mean(), stats.sem(ours))


def test_the_reference_shares_no_code_and_has_a_known_law():
    nodes = list(ast.walk(ast.parse(Path(simulator.__file__).read_bytes())))
    imports = {alias.name for n in nodes if isinstance(n, ast.Import) for alias in n.names}
    assert imports <= sys.stdlib_module_names
    assert not any(isinstance(node, ast.ImportFrom) for node in nodes)
    late = simulator.Reaction({}, {"A": 1}, "5", season="t", delay="0.5", counted=True)
    model = simulator.Model({"A": "poisson(2)"}, {}, [late], [], {}, groups=1)
    paths = np.array(simulator.simulate(model, [1, 2], 3000, seed=0))
    assert_law(paths[:, 1, 0], stats.poisson(2 + 2.5 * 1.5**2))
    assert_law(paths[:, 1, 1], stats.poisson(2.5 * 3))


def seeds(count):
    """Every run has seed 0, and the others take turns."""
    return [case(seed, long=seed > 0) for seed in range(count)]


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(6))
def test_exact_steppers(seed):
    features = some(FEATURES, seed)
    network, expected = reference(seed, features)
    for method in EXACT[:2] if seed == 0 else EXACT[seed % 2 :: 2]:
        run = jt.simulate(network, TIMES, 10 * PATHS, method=method, seed=seed)
        assert_same_law(run, expected)


@pytest.mark.slow
def test_the_comparison_fails_for_a_rate_that_is_a_tenth_off():
    network, expected = reference(0, FEATURES)
    wrong = {"d": 1.1 * network.parameters["d"], "w": 1.1 * network.parameters["w"]}
    with pytest.raises(AssertionError):
        assert_same_law(jt.simulate(network, TIMES, 10 * PATHS, parameters=wrong, seed=0), expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*below zero")
@pytest.mark.parametrize("seed", seeds(len(LEAPS)))
def test_short_leaps(seed):
    network, expected = reference(seed, some(FEATURES - {"delay"}, seed))
    run = jt.simulate(network, TIMES, 3 * PATHS, method=LEAPS[seed], seed=seed)
    assert_same_law(run, expected)


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(6))
def test_the_master_equation(seed):
    """Groups, an incidence and draws each multiply the work, so a model has one of the three."""
    dear = [{"burst", "drawn event"}, {"incidence"}, {"dimensions"}]
    features = some(SOLVED.difference(*dear), seed) | dear[seed % 3]
    network, expected = reference(seed, features)
    law = jt.master_equation(network, TIMES, tolerance=1e-4)
    for name, counts in expected.items():
        for time, sample in zip(TIMES, counts.T, strict=True):
            values, chances = law.marginal(name, time=time)
            if np.ptp(sample):
                assert_law(sample, stats.rv_discrete(values=(values, chances / chances.sum())))
            else:  # As when a season has not begun.
                assert chances[values == sample[0]].sum() ** PATHS > LEVEL


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(6))
def test_the_mean_field_and_the_moments_of_a_linear_model(seed):
    network, expected = reference(seed, some(SOLVED - {"nonlinear"}, seed))
    first, second = jt.mean_field(network, TIMES), jt.moments(network, TIMES)
    for name, counts in expected.items():
        assert_mean(counts, first[name], 1e-6)
        assert_mean(counts, second[name], 1e-6)
        assert_variance(counts, second.std[name] ** 2)
