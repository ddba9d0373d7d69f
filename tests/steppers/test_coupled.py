"""Coupled paths keep their own laws, stay close, and give martingales."""

import dataclasses
import functools

import numpy as np
import pytest
from scipy import stats

import jaxtau as jt
from jaxtau.engine.batches import run_batches
from jaxtau.engine.chunks import Outputs
from jaxtau.engine.request import Request
from jaxtau.expressions import nodes as ex
from jaxtau.model.pairs import side_by_side, split
from jaxtau.model.setup import Setup
from jaxtau.steppers.coupled.coupled import Coupled
from tests.checks import LEVEL, assert_law, assert_mean, network

CHEAP = jt.Costs(leap=3, species=1, variate=1)
# Busy dimerisation beside a gene that is often off, with a dose and a change of rate.
MODEL = network(
    {"G": 1, "P": 400, "D": 0},
    ("G -> 0", 3.0),
    ("0 -> G", 2.0),
    ("G -> G + P", 200.0),
    ("2 P -> D", "k"),
    parameters={"k": 0.004},
    events=[jt.Event("t >= 0.6", {"P": "P + 100", "k": "k / 2"})],
)
PATHS = 20_000


def run_coupled(model, members):
    """The counts of each member, (members, paths, species), and their ledgers."""
    pair, values = side_by_side(model), model.values()
    setup = Setup(pair.network, pair.values(values, values), np.zeros(()), seed=0)
    reads = tuple(map(ex.name, pair.network.species))
    request = Request(setup, Coupled(members, model.kernel, "firings"), np.ones(1), 1, reads)

    def kept(chunk):
        assert not chunk.outcome.status.any()
        return chunk.counts[:, 0].copy(), Outputs.of(request, chunk).measures[:, 0].copy()

    parts = zip(*run_batches(dataclasses.replace(request, paths=PATHS), kept), strict=True)
    counts, ledgers = map(np.concatenate, parts)
    return np.split(counts, 2, axis=1), np.split(ledgers, 4, axis=1)


@functools.cache
def alone(model, method):
    return jt.simulate(model, 1.0, PATHS, method=method, seed=1).states[:, 0]


def check_pair(model, members):
    counts, ledgers = run_coupled(model, members)
    for method, x, fired, exposure in zip(
        members, counts, ledgers[::2], ledgers[1::2], strict=True
    ):
        for column in (-2, -1):
            assert stats.ks_2samp(x[:, column], alone(model, method)[:, column]).pvalue > LEVEL
        assert_mean(fired - exposure, 0)
    return counts


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*(below zero|stability limit)")
@pytest.mark.parametrize(
    "members",
    [
        (jt.Euler(1 / 12), jt.Euler(1 / 4)),
        (jt.Direct(), jt.Euler(1 / 12)),
        (jt.Hybrid(1 / 12, 1e-9, costs=CHEAP), jt.Hybrid(1 / 4, 1e-7, costs=CHEAP)),
        (jt.Mixed(1 / 12, 1e-9, costs=CHEAP), jt.Mixed(1 / 4, 1e-7, costs=CHEAP)),
        (jt.Direct(), jt.Mixed(1 / 12, 1e-9, costs=CHEAP)),
    ],
    ids=lambda members: "-".join(type(m).__name__ for m in members),
)
def test_each_member_has_the_law_of_its_method(members):
    fine, coarse = (x[:, -1] for x in check_pair(MODEL, members))
    assert np.var(fine - coarse) < 0.5 * np.var(fine)
    assert stats.ks_2samp(fine, coarse).pvalue < LEVEL  # So the test can tell the laws apart.


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*below zero")
def test_an_exact_path_stays_exact_beside_leaps_when_rates_vary():
    model = network({"P": 0, "D": 0}, ("0 -> P", "60 * t^2"), ("P -> D", 1.0))
    exact, _ = check_pair(model, (jt.Direct(), jt.Euler(0.25)))
    assert_law(exact.sum(1), stats.poisson(20))


@pytest.mark.slow
def test_the_split_of_two_networks_keeps_both_laws():
    first = network({"X": 50}, ("X -> 0", 1.0), events=[jt.Event("X <= 40", {"X": 30})])
    second = network({"X": 50, "Y": 0}, ("0 -> Y", 3.0), ("X -> 0", 1.1))
    run = jt.simulate(split(first, second).network, 1.0, PATHS, seed=0)
    assert stats.ks_2samp(run["X"][:, 0], alone(first, jt.Direct())[:, 0]).pvalue > LEVEL
    assert_law(run["X′"][:, 0], stats.binom(50, np.exp(-1.1)))
    assert_law(run["Y′"][:, 0], stats.poisson(3))
    assert np.corrcoef(run["X"][:, 0], run["X′"][:, 0])[0, 1] > 0.6
