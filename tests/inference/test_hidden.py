"""Paths given the data, against the master equation's forward–backward pass."""

import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

import jaxtau as jt
from tests.checks import assert_law, assert_mean, network
from tests.inference import dense
from tests.inference.dense import COUNTS, MODEL, NOISE, ROWS

CASES = network(
    {"X": 0}, jt.Reaction("0 -> X", "k", name="in"), parameters={"k": 1.0}, incidence={"new": "in"}
)
WEEKS = pd.DataFrame({"date": ["2026-01-02", "2026-01-09", "2026-01-16"], "new": [5, None, 1]})


def test_hidden_states_have_the_laws_of_the_forward_backward_pass():
    times = [0.25, 0.5, 1.5, 2, 2.5, 4.5, 5, 6]
    run = jt.hidden_states(MODEL, ROWS, times, 12_000, noise=NOISE, seed=0)
    laws = dense.forward_backward(stops=times)[1]
    for counts, law in zip(run["X"][:3000].T, laws, strict=True):  # Four share a filter.
        assert_law(counts, stats.rv_discrete(values=(COUNTS, law / law.sum())))
    assert_mean((run.reported["X"] - run["X"]) ** 2, 1.5**2)


@pytest.mark.slow
def test_reported_cases_are_completed_and_forecast_by_date(tmp_path):
    times = pd.date_range("2026-01-02", periods=5, freq="7D")
    run = jt.hidden_states(CASES, WEEKS, times, 8000, noise=jt.BinomialNoise(0.5), seed=0)
    assert_array_equal(run.times, [0, 7, 14, 21, 28])
    assert_array_equal(run["new"].cumsum(1), run["X"])
    laws = [stats.poisson(3.5, 5), stats.poisson(7), stats.poisson(3.5, 1), *[stats.poisson(7)] * 2]
    for counts, law in zip(run["new"][:2000].T, laws, strict=True):
        assert_law(counts, law)
    assert_law(run.reported["new"][:, -1], stats.poisson(3.5))
    run.save(tmp_path / "run.nc")
    loaded = jt.load_result(tmp_path / "run.nc")
    assert_array_equal(loaded.reported["new"], run.reported["new"])
    assert "given the data" in loaded.plot().get_title()


@pytest.mark.long
def test_one_path_one_row_and_one_series_of_several():
    run = jt.hidden_states(MODEL, ROWS[:1], 0.5, 1, noise=NOISE, seed=0)
    assert run["X"].shape == (1, 1) and abs(run["X"][0, 0] - 7.2) < 7
    rows = pd.DataFrame({"time": [1, 2, 1, 2], "path": list("aabb"), "X": [3, 5, 8, 7]})
    assert (jt.hidden_states(MODEL, rows, [1, 2], 9, series="b", seed=0)["X"] == [8, 7]).all()
    with pytest.raises(jt.InputError, match="series="):
        jt.hidden_states(MODEL, rows, [1])
    with pytest.raises(jt.InputError, match="start"):
        jt.hidden_states(MODEL, rows, [0.5], series="a")


@pytest.mark.slow
@pytest.mark.long
def test_snapshots_give_a_new_cell_or_a_named_one():
    rows = pd.DataFrame({"time": 1, "cell": [1, 2, 3], "X": [0, 4, 2]})
    assert_law(jt.hidden_states(CASES, rows, [1, 3], 4000, seed=0)["X"][:, 0], stats.poisson(1))
    half = jt.hidden_states(CASES, rows, [0.5], 8000, series=2, seed=0)["X"][:2000, 0]
    assert_law(half, stats.binom(4, 0.5))


@pytest.mark.slow
def test_data_that_no_path_fits_are_refused():
    with pytest.raises(jt.SimulationError, match="row 2"):
        jt.hidden_states(MODEL, ROWS[:2].assign(X=[3, 900]), [1], noise=jt.BinomialNoise(0.5))
    with pytest.raises(jt.InputError, match="ParticleFilter"):
        jt.hidden_states(MODEL, ROWS, [1], noise=NOISE, method="exact")
