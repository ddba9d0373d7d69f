"""Reported cases: their periods, their tables and their likelihoods."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxtau as jt
from tests.checks import BOUND, network
from tests.model.indexed.models import queues

ARRIVALS = network(
    {"X": 0},
    jt.Reaction("0 -> X", "k", name="in"),
    parameters={"k": 0.5},
    incidence={"cases": "in"},
)
CONSETT = Path(os.environ.get("JAXTAU_TEST_DATA", "")) / "epidemics" / "consett_1948.csv"


def dated(dates, cases, **more):
    return pd.DataFrame({"date": dates, "cases": cases, **more})


def weeks(n):
    return pd.date_range("2024-01-05", periods=n, freq="7D")


def exact(data, **more):
    return jt.log_likelihood(ARRIVALS, data, method="exact", **more).value


def poisson(counts, days):
    return pytest.approx(stats.poisson(0.5 * np.array(days)).logpmf(counts).sum(), abs=1e-4)


def test_the_first_row_covers_one_period_unless_start_says_otherwise():
    data = dated(weeks(3), [2, 5, 3])
    assert exact(data) == poisson([2, 5, 3], 7)
    assert exact(data, start=-3) == exact(data, start="2024-01-02") == poisson([2, 5, 3], [3, 7, 7])
    assert exact(dated([45296, 45303], [2, 5])) == poisson([2, 5], 7)
    assert exact(pd.DataFrame({"t": [4, 6], "cases": [2, 1]}), start=0) == poisson([2, 1], [4, 2])
    with pytest.raises(jt.InputError, match="Row 1 counts 'cases' over no time"):
        exact(data, start=0)
    with pytest.raises(jt.InputError, match="length of a reporting period is unknown"):
        exact(data[:1])
    assert exact(data[:1], start=-7) == poisson([2], 7)


def test_months_follow_the_calendar():
    assert exact(dated(["2024-03-01", "2024-04-01"], [9, 20])) == poisson([9, 20], [29, 31])
    assert exact(dated(["2023-02-28", "2023-03-31"], [9, 20])) == poisson([9, 20], [28, 31])


def test_each_paths_first_row_covers_one_period():
    data = dated(weeks(5)[[0, 1, 3, 4]], [2, 5, 3, 4], path=list("aabb"))
    assert exact(data) == poisson([2, 5, 3, 4], 7)


def test_an_empty_cell_closes_its_period_and_a_missing_date_gets_a_message():
    data = dated(weeks(5), [np.nan, 5, np.nan, 3, 1])
    assert exact(data) == poisson([5, 3, 1], 7)
    with pytest.warns(jt.JaxtauWarning, match="Row 3 comes 14 days after .* where 7 is usual"):
        assert exact(data.drop(2)) == poisson([5, 3, 1], [7, 14, 7])
    with pytest.warns(jt.JaxtauWarning, match="2 weeks after"):
        exact(pd.DataFrame({"week": [1, 2, 4], "cases": 1}))


def test_a_row_that_fixes_the_state_still_has_its_incidence_checked():
    data = pd.DataFrame({"t": [0, 2, 4], "X": [0, 1, 4], "cases": [0, 1, 3]})
    assert exact(data) == poisson([1, 3], 2)
    assert exact(data.assign(cases=[0, 1, 2])) == -np.inf
    assert jt.log_likelihood(ARRIVALS, data.drop(columns="cases"), method="exact").value == poisson(
        [1, 3], 2
    )
    with pytest.raises(jt.InputError, match="FREM"):
        jt.log_likelihood(ARRIVALS, data, method="frem")


@pytest.mark.slow
def test_every_likelihood():
    counts = np.array([40, np.nan, 31, 36])
    data, seen = dated(weeks(4), counts), counts[[0, 2, 3]]
    given = {"parameters": {"k": 10}, "noise": jt.BinomialNoise(0.5)}
    truth = stats.poisson(35).logpmf(seen).sum()
    assert exact(data, **given) == pytest.approx(truth, abs=1e-4)
    found = jt.log_likelihood(ARRIVALS, data, seed=0, **given)
    assert abs(found.value - truth) < BOUND / 2 * found.error < 0.05
    normal = stats.norm(35, np.sqrt(35 + 1 / 12)).logpdf(seen).sum()
    assert jt.log_likelihood(ARRIVALS, data, method="moments", **given).value == pytest.approx(
        normal
    )
    given["noise"] = jt.PoissonNoise(0.5)
    assert jt.log_likelihood(ARRIVALS, data, method="mean-field", **given).value == pytest.approx(
        truth
    )


def test_wide_and_long_tables_are_one():
    wide = pd.DataFrame(
        {
            "date": weeks(3),
            "gone[ old ]": [4, 5, 6],
            "Gone[young]": [1, None, 3],
            "all_gone": [5, 7, 9],
        }
    )
    long = wide.set_axis(["date", "old", "young", "all_gone"], axis=1).melt(
        ["date", "all_gone"], var_name="Age", value_name="gone"
    )
    for frame in (wide, long.sample(frac=1, random_state=0)):
        data = jt.read_observations(frame, queues())
        assert np.array_equal(data["gone"], [[1, 4], [np.nan, 5], [3, 6]], equal_nan=True)
        assert data["all_gone"].tolist() == [5, 7, 9] and data.times.tolist() == [0, 7, 14]
    with pytest.warns(jt.JaxtauWarning, match=r"no row for gone.young."):
        jt.read_observations(long.dropna(), queues())
    for frame, message in [
        (long.replace("old", "aged"), "age label 'aged' in row 1"),
        (long.drop(columns="Age"), "Add a column 'age'"),
        (long.drop(columns="gone"), "No measured name has the dimension age"),
        (pd.concat([long, long[:1]]), "same time and labels"),
        (long.assign(all_gone=range(6)), "second value"),
        (wide.rename(columns={"gone[ old ]": "gone[teen]"}), "label 'teen'"),
    ]:
        with pytest.raises(jt.InputError, match=message):
            jt.read_observations(frame, queues())


@pytest.mark.slow
def test_a_family_is_fitted_with_noise_of_its_own(tmp_path):
    model = queues(
        incidence={"cases": "arrival"}, parameters={"g": "0 * sum(rho[a])", "rho[age]": [0.5, 0.25]}
    )
    data = pd.DataFrame({"date": weeks(3), "cases[young]": [9, 12, 14], "cases[old]": [20, 18, 11]})
    noise = {"cases": jt.PoissonNoise("rho[a]")}
    jt.fit(model, data, wrt="k", noise=noise, method="mean-field").save(tmp_path / "fit.nc")
    found = jt.load_result(tmp_path / "fit.nc")
    assert found.parameters["k"] == pytest.approx([35 / 21 / 0.5, 49 / 21 / 0.25], rel=1e-3)
    assert found.start == -7 and found.data.origin.startswith("2024-01-05")
    means = found.plot().lines[0].get_ydata()
    assert means == pytest.approx([35 / 3] * 3, rel=0.05)


@pytest.mark.slow
@pytest.mark.skipif(not CONSETT.exists(), reason="JAXTAU_TEST_DATA is not set")
@pytest.mark.parametrize(
    ("point", "expected", "error"), [((40, 1, 0.5), -108.36, 0.02), ((25, 0.5, 0.6), -109.83, 0.05)]
)
def test_consetts_measles(point, expected, error):
    model = network(
        {"S": 1500, "I": 1},
        ("S + I -> 2 I", "beta / 7 / 38000"),
        jt.Reaction("I -> 0", "gamma / 7", name="recovery"),
        parameters=dict(zip(("beta", "gamma", "rho"), point, strict=True)),
        incidence={"cases": "recovery"},
    )
    found = jt.log_likelihood(model, CONSETT, noise=jt.NegativeBinomialNoise(5, "rho"), seed=0)
    print(found)
    assert abs(found.value - expected) < BOUND * np.hypot(error, found.error / 2) < 0.6
