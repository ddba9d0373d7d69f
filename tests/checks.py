"""Statistical assertions, with bounds set from the standard error, and small helpers."""

import contextlib
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

import jaxtau as jt

ROOT = Path(__file__).parents[1]
BOUND = 4.5
LEVEL = 2 * stats.norm.sf(BOUND)


def case(*values, long, **more):
    """A case of a parametrised test. If it is long, it takes turns with others in CI."""
    return pytest.param(*values, marks=pytest.mark.long if long else (), **more)


def assert_mean(samples, expected, reference_error=0.0):
    samples = np.asarray(samples, float)
    error = np.hypot(stats.sem(samples), reference_error)
    assert np.all(abs(samples.mean(0) - expected) <= BOUND * error), (
        samples.mean(0),
        expected,
        error,
    )


def assert_variance(samples, expected):
    assert_mean((samples - np.mean(samples, axis=0)) ** 2, expected)


def assert_law(samples, law):
    """A chi-square test against a discrete scipy distribution, in up to 30 cells."""
    edges = np.unique(law.ppf(np.linspace(0, 1, 31)[1:-1]))
    edges = edges[law.sf(edges) > 1e-12]
    expected = np.diff(law.cdf(edges), prepend=0, append=1) * len(samples)
    observed = np.bincount(np.searchsorted(edges, samples), minlength=len(expected))
    assert stats.chisquare(observed, expected).pvalue > LEVEL, (observed, expected)


def assert_continuous_law(samples, cdf):
    assert stats.kstest(samples, cdf).pvalue > LEVEL


def network(species, *reactions, **more):
    """A network from (equation, rate) pairs and reactions."""
    made = [r if isinstance(r, jt.Reaction) else jt.Reaction(*r) for r in reactions]
    return jt.Network(species, reactions=made, **more)


@contextlib.contextmanager
def counting_compilations():
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
