"""The stationary law."""

import math

import numpy as np
import pytest
from scipy import stats

import jaxtau as jt
from tests.checks import network


def law_of(*parts, name="X", **more):
    return jt.master_equation(network(*parts), math.inf, **more).marginal(name)


@pytest.mark.parametrize(("first", "mean"), [(0, 20), (5000, 0.1), (0, 9000)])
def test_arrivals_and_decay(first, mean):
    values, chances = law_of({"X": first}, ("0 -> X", mean), ("X -> 0", 1))
    assert np.abs(chances - stats.poisson(mean).pmf(values)).sum() < 1e-7


def test_the_error_covers_a_long_tail():
    law = jt.master_equation(
        network({"X": 0}, ("0 -> X", 1), ("X -> 2 X", 1), ("X -> 0", 1.005)), math.inf
    )
    values, chances = law.marginal("X")
    error = np.abs(chances - stats.geom(0.005 / 1.005, -1).pmf(values)).sum()
    assert error < law.truncation_error[0] < 1e-8


@pytest.mark.parametrize("pace", [1, 1e-13])
def test_a_gene_that_switches_however_seldom(pace):
    reactions = (
        ("Off -> On", 0.3 * pace),
        ("On -> Off", 0.7 * pace),
        ("On -> On + X", 40),
        ("X -> 0", 1),
    )
    values, chances = law_of({"Off": 1, "On": 0, "X": 0}, *reactions)
    mean = chances @ values
    assert mean == pytest.approx(12) and chances @ values**2 - mean**2 == pytest.approx(
        12 + 1600 * 0.21 / (1 + pace)
    )


def test_a_second_peak_beyond_a_deep_valley():
    up = "piecewise(1200, X > 40, 2)"
    values, chances = law_of({"X": 0}, jt.Reaction("0 -> X", propensity=up), ("X -> 0", 1))
    logs = np.append(0, np.cumsum(np.log(np.where(values[:-1] > 40, 1200, 2) / values[1:])))
    exact = np.exp(logs - logs.max())
    assert np.allclose(chances, exact / exact.sum(), atol=1e-9) and chances @ values > 1000


def test_two_species_after_a_step_that_is_never_undone():
    model = network(
        {"G": 1, "H": 0, "A": 0, "B": 0},
        ("G -> H", 1e-6),
        ("H -> H + A", 30),
        ("A -> B", 2),
        ("B -> A", 1),
        ("B -> 0", 1),
    )
    law = jt.master_equation(model, [1.0, math.inf])
    assert np.allclose([law.mean[n][1] for n in "HAB"], [1, 30, 30]) and law["H"][0] < 1e-5
    assert law.variance["B"][1] == pytest.approx(30) and law.truncation_error.max() < 1e-8


@pytest.mark.parametrize(
    "reactions",
    [
        [jt.Reaction("0 -> X", propensity="3 * X * (1 - X / 300)"), ("X -> 0", 1)],
        [("X -> 2 X", 2), ("X -> 0", 1), ("2 X -> X", 0.005)],
        [("X -> 2 X", 0.9), ("X -> 0", 1)],
    ],
)
def test_extinction_that_is_sure_however_late(reactions):
    values, chances = law_of({"X": 10}, *reactions)
    assert chances[values == 0] == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("parts", "message"),
    [
        (({"X": 0}, ("0 -> X", 1)), "no stationary law: 'X' can grow"),
        (({"X": 1}, ("X -> 2 X", 2), ("X -> 0", 1)), "no stationary law"),
        (({"X": 0}, ("0 -> X", 1), jt.Reaction("X -> 0", propensity=1)), "no stationary law"),
        (({"X": 0, "R": 0}, ("0 -> X", 3), ("X -> R", 1)), "no stationary law: 'R' can grow"),
        (({"X": 0, "R": 0}, ("0 -> X", 3), ("X -> 0", 1), ("0 -> R", 1e-12)), "'R' can grow"),
        (({"S": 999, "X": 1}, ("S + X -> 2 X", 1e-3), ("X -> 0", 0.1)), "more than one"),
        (
            ({"G": 1, "A": 0, "X": 0}, ("G -> A", 1), ("G -> 0", 1), ("0 -> X", 5), ("X -> 0", 1)),
            "more than one",
        ),
        (({"X": 0}, ("0 -> X", 9), jt.Reaction("X -> 0", propensity="X * (5 - X)")), "negative"),
    ],
)
def test_it_says_if_there_is_none_or_more_than_one(parts, message):
    with pytest.raises(jt.SimulationError, match=message):
        law_of(*parts)


def test_a_network_that_changes_with_time_is_refused():
    for model in (
        network({"X": 0}, ("0 -> X", "2 + sin(t)")),
        network({"X": 0}, events=[jt.Event.every(1, {"X": 0})]),
    ):
        with pytest.raises(jt.InputError, match="change with time"):
            jt.master_equation(model, math.inf)


def test_it_is_saved_and_drawn(tmp_path):
    jt.master_equation(network({"X": 0}, ("0 -> X", 4), ("X -> 0", 1)), math.inf).save(
        tmp_path / "law.nc"
    )
    law = jt.load_result(tmp_path / "law.nc")
    assert law.times.tolist() == [math.inf] and law.quantile("X", 0.5) == 4
    assert law.plot(time=math.inf).get_xlabel() == "stationary value"
