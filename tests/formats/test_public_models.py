"""Published models and test suites, read from the folder that JAXTAU_TEST_DATA names."""

import os
from pathlib import Path

import numpy as np
import pandas
import pytest
from scipy import stats

import jaxtau as jt
from tests.checks import BOUND, assert_mean, case

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*(moles|leaves out)")]
FOLDER = Path(os.environ.get("JAXTAU_TEST_DATA", "absent"))


def found(pattern):
    return pytest.mark.parametrize("path", sorted(FOLDER.glob(pattern)), ids=lambda path: path.stem)


def dsmts_misses(model, expected, method, paths, seed):
    """The times at which the suite's Z is outside (-3, 3) or its Y outside (-5, 5)."""
    run, misses = jt.simulate(model, expected.time, paths, method=method, seed=seed), set()
    for name in (column[:-5] for column in expected if column.endswith("-mean")):
        x, mean, sd = run[name], expected[f"{name}-mean"].values, expected[f"{name}-sd"].values
        np.testing.assert_allclose(x[:, sd == 0], np.tile(mean[sd == 0], (paths, 1)))
        x, mean, sd = x[:, sd > 0], mean[sd > 0], sd[sd > 0]
        squares = ((x - mean) / sd) ** 2
        z = np.sqrt(paths) * (x.mean(0) - mean) / sd
        # The suite's Y takes the squares to have variance 2, which is too strict for heavy tails.
        y = np.sqrt(paths / np.maximum(2, squares.var(0))) * (squares.mean(0) - 1)
        misses |= {(name, k) for k in np.flatnonzero((abs(z) >= 3) | (abs(y) >= 5))}
    return misses


@pytest.mark.parametrize(
    ("path", "method", "seed", "level"),
    [
        # Every run has each model, in one of its two files and by one method.
        case(
            path,
            method,
            seed,
            level,
            long=bool(k or seed),
            id=f"{method}-{path.name}-{level}",
        )
        for k, method in enumerate(["direct", "first-reaction", "next-reaction", "rejection"])
        for path in sorted(FOLDER.glob("dsmts/*"))
        for seed, level in enumerate(("l2v4", "l3v2"))
    ],
)
def test_the_discrete_stochastic_models_test_suite(path, method, seed, level):
    expected = pandas.read_csv(path / f"{path.name}-results.csv")
    model = jt.load(path / f"{path.name}-sbml-{level}.xml")
    # A right simulator misses now and then. A fault is a miss that stays as the sample grows.
    paths = 1000 if expected.iloc[:, 1:].max().max() > 5000 else 10_000
    if misses := dsmts_misses(model, expected, method, paths, seed):
        assert not misses & dsmts_misses(model, expected, method, 4 * paths, seed + 2)


@found("biomodels/*-reference.csv")
def test_biomodels_agree_with_their_references(path):
    model, reference = jt.load(str(path).replace("-reference.csv", ".xml")), pandas.read_csv(path)
    times, paths = np.unique(reference.time), 64 if reference.paths[0] < 100 else 600
    run = jt.simulate(model, times, paths, seed=0)
    for name, time, mean, sd, count in reference.values:
        x = run[name][:, np.searchsorted(times, time)]
        error = max(sd, x.std()) * np.sqrt(1 / count + 1 / paths)
        assert abs(x.mean() - mean) <= BOUND * error + 1e-9, (name, time)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "end", "conserved"),
    [
        ("biomodels/BIOMD0000000026.xml", 100.0, None),
        ("biomodels/BIOMD0000000087.xml", 1000.0, None),
        ("bionetgen/multistate.net", 10.0, "R("),
        ("bionetgen/egfr_net.net", 0.02, "egfr("),
        ("textbook/smfsb_sir.xml", 10.0, None),
        ("textbook/smfsb_ch07-dimer-stoch.xml", 10.0, None),
    ],
)
def test_the_other_models_run(data, name, end, conserved):
    model = jt.load(data / name)
    run = jt.simulate(model, [0, end], 32, seed=0)
    assert run.steps.mean() > 50 and run.states.min() >= 0
    if conserved:
        totals = run.states @ [species.count(conserved) for species in model.species]
        assert totals.min() == totals.max() > 0


def test_antimony_and_sbml_forms_give_the_same_paths(data):
    files = "antimony/BIOMD0000000012_repressilator.ant", "biomodels/BIOMD0000000012.xml"
    first, second = (jt.simulate(jt.load(data / name), 20.0, 100, seed=0) for name in files)
    np.testing.assert_array_equal(first["PX"], second["PX"])


@pytest.mark.slow
@pytest.mark.long
def test_rejection_matches_direct_on_the_groups_of_egfr(data):
    model = jt.load(data / "bionetgen/egfr_net.net")
    default, direct = (
        jt.simulate(
            model, [0.03, 0.15], 1000, method=method, seed=seed, keep=list(model.observables)
        )
        for seed, method in enumerate((None, jt.Direct()))
    )
    assert default.method == jt.Rejection() and len(model.observables) > 10
    for name in model.observables:
        ours, theirs = default[name], direct[name]
        for a, b in ((ours, theirs), ((ours - ours.mean(0)) ** 2, (theirs - theirs.mean(0)) ** 2)):
            assert_mean(a, b.mean(0), stats.sem(b) + 1e-9)
