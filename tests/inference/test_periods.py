"""Tables whose periods, order or labels could be misread: each is right, or warns with a remedy."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxtau as jt
from tests.checks import network

REPORTS = network(
    {"X": 0},
    jt.Reaction("0 -> X", "k", name="in"),
    jt.Reaction("0 -> X", "d", name="other"),
    parameters={"k": 10.0, "d": 2.0},
    incidence={"cases": "in", "deaths": "other"},
)


def read(**columns):
    return jt.read_observations(pd.DataFrame(columns), REPORTS)


def assert_periods(data, periods, **more):
    """The likelihood is that of Poisson counts over these periods, one for each row."""
    found = jt.log_likelihood(REPORTS, data, method="mean-field", noise=jt.PoissonNoise(), **more)
    means = np.outer(periods, [{"cases": 10, "deaths": 2}[name] for name in data.names])
    assert found.value == pytest.approx(np.nansum(stats.poisson(means).logpmf(data.values)))


def days(*numbers):
    return pd.Timestamp("2024-01-01") + pd.to_timedelta(np.ravel(numbers), "D")


@pytest.mark.parametrize(
    "reported", [[6, 13], [0, 7], [13], [2, 6, 13], range(0, 14, 2), [*range(5), *range(7, 12)]]
)
@pytest.mark.parametrize("clock", [{"date": days(range(14))}, {"t": range(1, 15)}])
def test_a_column_that_is_reported_less_often_than_the_rows_gets_a_warning(reported, clock):
    deaths = np.where(np.isin(range(14), reported), 13, np.nan)
    with pytest.warns(jt.JaxtauWarning, match="'deaths' in row .* follows empty cells"):
        read(**clock, cases=10, deaths=deaths)


def test_a_lost_report_or_a_column_that_begins_late_gets_no_warning():
    for empty in ([3], [3, 4], [3, 8], range(9), range(4, 14)):
        deaths = np.where(np.isin(range(14), empty), np.nan, 2)
        assert np.isnan(read(t=range(1, 15), cases=10, deaths=deaths)["deaths"]).sum() == len(empty)


@pytest.mark.slow
def test_the_advice_on_periods_gives_each_count_its_own():
    assert_periods(read(date=days(6, 13), cases=[70, 71], deaths=[13, 15]), [7, 7])
    for clock in ("week", "time"):
        data = read(**{clock: [40, 41, 42]}, cases=[10, 12, 8])
        with pytest.warns(jt.JaxtauWarning, match="from 0 to 40.*pass start=39.*pass start=0"):
            assert_periods(data, [40, 1, 1])
        assert_periods(data, [1, 1, 1], start=39)
        assert_periods(data, [40, 1, 1], start=0)
    late = read(t=[1, 2, 5, 6], cases=[9, 8, 7, 6], path=list("aabb"))
    with pytest.warns(jt.JaxtauWarning, match="Row 3 .* add a row to its path at 4,"):
        assert_periods(late, [1, 1, 5, 1], start=0)
    for added, periods in ((4, [1, 1, 4, 1, 1]), (0, [1, 1, 0, 5, 1])):
        data = read(t=[1, 2, added, 5, 6], cases=[9, 8, None, 7, 6], path=list("aabbb"))
        assert_periods(data, periods)
    assert_periods(read(time=[1, 2, 4], cases=[9, 8, 21]), [1, 1, 2])


@pytest.mark.slow
def test_a_first_period_is_that_of_its_own_path_and_is_checked_against_the_next():
    data = read(date=days(0, 7, 14, 21, 0, 1, 2), cases=9, path=list("aaaabbb"))
    assert_periods(data, [7, 7, 7, 7, 1, 1, 1])
    data = read(date=days(0, 1, 8, 15), cases=9)
    with pytest.warns(jt.JaxtauWarning, match="usual 7 days, though the next row covers 1"):
        assert_periods(data, [7, 1, 7, 7])
    assert_periods(data, [1, 1, 7, 7], start="2023-12-31")


@pytest.mark.parametrize(
    ("clock", "times"),
    [
        ("week", [51, 52, 1, 2]),
        ("week", [2, 1, 53, 52]),
        ("Week", [*range(27, 53), *range(1, 27)]),
        ("week", [44, 48, 4]),
        ("time", [51, 52, 1, 2]),
        ("month", [11, 12, 1]),
        ("day", [364, 365, 1]),
        ("day", [29, 30, 1]),
        ("hours", [22, 23, 0]),
    ],
)
def test_numbered_times_that_begin_again_get_a_warning(clock, times):
    with pytest.warns(jt.JaxtauWarning, match="as if their count began again"):
        read(**{clock: times}, X=1)
    for ordered in (sorted(times), sorted(times)[::-1]):
        assert read(**{clock: ordered}, X=1).times.tolist() == sorted(times)


def test_a_year_with_its_week_gets_a_warning():
    with pytest.warns(jt.JaxtauWarning, match="a year with a week"):
        read(week=[202051, 202052, 202101], X=1)


@pytest.mark.parametrize("kind", [int, float, str])
@pytest.mark.parametrize("clock", ["date", "time", "day"])
def test_dates_with_no_marks_are_dates(kind, clock):
    data = read(**{clock: [kind(20200830), kind(20200901), kind(20210408)]}, X=1)
    assert data.times.tolist() == [0, 2, 221]
    assert "days since 2020-08-30" in data._repr_html_()
    with pytest.raises(jt.InputError, match="The time in row 3"):
        read(**{clock: [kind(20200830), kind(20200831), kind(20200832)]}, X=1)


def test_a_table_takes_such_dates_and_large_times_stay_numbers(tmp_path):
    (path := tmp_path / "rain.csv").write_text("date,rain\n20200830,1\n20210408,2\n")
    assert list(jt.Table.read(path, origin=20200829).times) == [1, 222]
    assert read(time=[20000000, 20000101, 20000200], X=1).times[1] == 20000101


@pytest.mark.parametrize(
    ("usual", "odd"),
    [
        ("North", "NORTH"),
        ("North", "Nroth"),
        ("North", "<b>North</b> revised"),
        ("North East", "north-east"),
        ("Zürich", "Zurich"),
        ("St. Ives", "St Ives"),
        ("1", "01"),
    ],
)
def test_one_label_that_is_typed_in_two_ways_gets_a_warning(usual, odd):
    with pytest.warns(jt.JaxtauWarning, match=rf"{odd}' \(row 2\).* two series"):
        read(t=[1, 2, 3], X=1, path=[usual, odd, usual])


def test_labels_that_differ_in_earnest_get_no_warning():
    labels = ["1", "-1", "1.1", "11", "1-11", "11-1", "run 1", "run 2", "North", "South", "<5", "5"]
    assert len(read(t=1, X=1, path=labels).labels) == len(labels)
    assert len(read(t=[1, 2, 3], X=1, path=["mouse 1", "mouse 1", "mouse 2"]).labels) == 2


def test_a_spreadsheets_numbers_that_look_like_other_dates_get_a_warning():
    with pytest.warns(jt.JaxtauWarning, match="run together"):
        read(date=[83020, 83120, 90120], X=1)
    assert read(date=[46082, 46089, 46182], X=1).times.tolist() == [0, 7, 100]


@pytest.mark.parametrize(
    ("table", "advice", "options", "change"),
    [
        ({"when": [1, 2]}, "{'heading': 'time'}", {"columns": {"when": "time"}}, {}),
        ({"day": [1, 2], "week": 1}, "{'heading': None}", {"columns": {"week": None}}, {}),
        ({"t": [1, 1]}, "pass snapshots=True", {"snapshots": True}, {}),
        ({"t": [1, 1]}, "add a path column", {}, {"path": ["a", "b"]}),
        ({"date": [1, 2]}, "head them 'time'", {"columns": {"date": "time"}}, {}),
        ({"date": ["1/2/2026", "3/2/2026"]}, "2026-01-31", {}, {"date": days(0, 2).astype(str)}),
    ],
)
def test_the_advice_in_a_refusal_reads_the_table(table, advice, options, change):
    frame = pd.DataFrame(table | {"X": [3, 4]})
    with pytest.raises(jt.InputError, match=re.escape(advice)):
        jt.read_observations(frame, REPORTS)
    assert jt.read_observations(frame.assign(**change), REPORTS, **options)["X"].tolist() == [3, 4]


@pytest.mark.slow
def test_a_list_of_values_for_paths_out_of_order_is_refused_and_a_mapping_works():
    data = read(t=1, cases=[9, 2], path=["b", "a"])
    given = {"method": "mean-field", "noise": jt.PoissonNoise()}
    with pytest.raises(jt.InputError, match="Give a mapping"):
        jt.log_likelihood(REPORTS, data, parameters={"k": [9, 2]}, **given)
    found = jt.log_likelihood(REPORTS, data, parameters={"k": {"b": 9, "a": 2}}, **given)
    assert found.value == pytest.approx(stats.poisson([9, 2]).logpmf([9, 2]).sum())
