"""Any result is reported and drawn, or says why not, whatever numbers and names it holds."""

import dataclasses
import functools
import math
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.text import Text

import jaxtau as jt
from jaxtau.results.lookup import ByName
from jaxtau.results.reports import ReportTable, as_text
from tests.checks import BOUND

SAMPLES = {
    path.stem: path
    for path in (Path(__file__).parents[1] / "data" / "released").glob("*/*.nc")
    if path.stem != "sweep"
}


@functools.cache
def sample(name):
    return jt.load_result(SAMPLES[name])


def filled(result, value, *fields):
    """With every number in some fields replaced."""

    def fill(own):
        return np.full(np.shape(own), value) if np.ndim(own) else value

    return dataclasses.replace(
        result, **{name: jax.tree.map(fill, getattr(result, name)) for name in fields}
    )


def words(axes):
    """All the text of a figure, once it has been rendered."""
    figure = np.ravel(axes)[0].figure
    figure.set_dpi(50)
    figure.canvas.draw()
    pyplot.close(figure)
    return " | ".join(text.get_text() for text in figure.findobj(Text))


def curves(names, states, **more):
    """A mean field with some names and values, at the times 1, 2, ..."""
    network = jt.Network(dict.fromkeys(names, 1), **more)
    times = 1.0 + np.arange(len(states))
    return dataclasses.replace(
        sample("solution"),
        network=network,
        times=times,
        states=np.array(states, float),
        _series={},
        _values=network.values().named,
    )


def test_a_column_of_nan_is_shown_and_one_of_zeros_is_left_out():
    table = ReportTable(["name", "mean", "std", "exits"], [("X", 1.5, math.nan, 0)], optional=2)
    assert table.cells() == [["name", "mean", "std"], ["X", "1.5", "nan"]]


@pytest.mark.parametrize("field", ["r_hat", "effective_samples"])
def test_a_posterior_with_no_diagnostic_reports_the_rest(field):
    whole, spoilt = (
        as_text(own._report()).splitlines()[3].split()
        for own in (sample("posterior"), filled(sample("posterior"), math.nan, field))
    )
    assert spoilt[:5] == whole[:5] and spoilt.count("nan") == 1


def test_a_quantity_of_nan_takes_nothing_from_the_others_in_an_estimate():
    one = dataclasses.replace(sample("estimate"), levels=sample("estimate").levels * 2)

    def beside_nan(own, fields):
        values = {name: getattr(own, name) for name in fields}
        return {k: ByName(good=v, bad=np.full_like(v, np.nan)) for k, v in values.items()}

    parts = "value error statistical_error discretisation_error exit_error tolerance"
    of_levels = "mean variance kurtosis dual_bias dual_variance"
    levels = tuple(own._replace(**beside_nan(own, of_levels.split())) for own in one.levels)
    two = dataclasses.replace(
        one, quantities=("good", "bad"), levels=levels, **beside_nan(one, parts.split())
    )
    (*_, values, table, _), (*_, both, kept, _) = one._report(), two._report()
    assert both.cells()[1][1:4] == values.cells()[1][1:4] and "nan" in both.cells()[-1]
    assert kept.rows == table.rows and len(kept.rows) > 1
    assert "bad (not finite)" in words(two.plot())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "kind", "fields", "said"),
    [
        ("run", "bands", "states", "not finite"),
        ("run", "histogram", "states", "not finite"),
        ("summary", None, "mean bin_edges", "not finite"),
        ("moments", None, "covariance", "not finite"),
        ("estimate", None, "value error", "not finite"),
        ("estimate", "levels", "error statistical_error tolerance", "tolerance"),
        ("sensitivity", None, "error", "error unknown"),
        ("profile", None, "log_likelihood log_likelihood_error", "not finite"),
        ("posterior", None, "samples", "not finite"),
        ("fit", "history", "history", "iteration"),
    ],
)
def test_values_that_are_not_finite_or_do_not_vary_are_drawn(name, kind, fields, said):
    options = {"kind": kind} if kind else {}
    for value in (math.nan, math.inf, 0.0):
        text = words(filled(sample(name), value, *fields.split()).plot(**options))
        assert said in text if value else "not finite" not in text


def test_a_histogram_says_what_share_is_not_finite_and_keeps_its_scale():
    run = sample("run")
    states = np.array(run.states, float)
    states[:2, :, 0] = np.nan
    ax = dataclasses.replace(run, states=states).plot("S", kind="histogram")
    density, edges, _ = ax.patches[0].get_data()
    assert density @ np.diff(edges) == pytest.approx(0.75)
    assert "S (25% not finite)" in words(ax)


def test_a_chain_that_never_moved_has_a_bar():
    (ax,) = filled(sample("posterior"), 2.5, "samples").plot().flat
    counts, edges, _ = ax.patches[0].get_data()
    assert counts.sum() == sample("posterior").log_likelihood.size and np.all(np.diff(edges) > 0)


def test_a_value_with_no_neighbour_gets_a_dot():
    for states in ([[3]], [[math.nan], [3], [math.inf]]):
        dots = [line for line in curves("X", states).plot().lines if line.get_marker() == "o"]
        assert [line.get_ydata().tolist() for line in dots] == [[3]]


def test_the_stationary_law_is_on_no_axis_of_time():
    with pytest.raises(jt.InputError, match="kind='histogram'"):
        sample("stationary").plot(kind="bands")
    assert "stationary value" in words(sample("stationary").plot(kind="histogram"))
    law = sample("distribution")
    twice = {name: np.repeat(getattr(law, name), 2, 0) for name in ("probabilities", "stopped")}
    law = dataclasses.replace(law, times=np.array([1, math.inf]), **twice)
    assert "t = inf is left out" in words(law.plot(kind="bands"))


@pytest.mark.slow
def test_any_name_is_drawn_as_it_is_and_many_are_counted():
    names = ["_hidden", "$a^$", "x" * 300]
    text = words(curves(names, np.ones((2, 3)), name="$ and $_ " * 9).plot())
    assert "_hidden" in text and r"\$a^\$" in text and "x…x" in text
    names = [f"{'long_name_' * 4}{k}" for k in range(150)]
    many = curves(names, np.ones((2, 150)))
    assert "first 10 of 150" in words(many.plot())
    assert "first 100 of 150" in words(many.plot(names))


@pytest.mark.parametrize("name", sorted(SAMPLES))
def test_an_argument_that_a_plot_cannot_take_is_named(name):
    with pytest.raises(jt.InputError, match="Unknown option 'colour'"):
        sample(name).plot(colour="red")
    for wrong, message in [({"ax": 3}, "ax"), ({"time": "end"}, "time"), ({"names": 5}, "names")]:
        with pytest.raises(jt.InputError, match=message):
            sample(name).plot(**wrong)


def test_maps_check_their_options_and_note_what_is_not_finite():
    row = curves(["A[x]"], [[1, 2], [3, math.inf]], dimensions={"x": jt.Grid(2)})
    assert "A (partly not finite)" in words(row.plot())
    with pytest.raises(jt.InputError, match="Unknown option 'colour'"):
        row.plot(colour="red")


def test_results_from_vmap_are_drawn_one_at_a_time():
    both = jax.vmap(lambda _: curves("X", [[1], [2]]))(np.arange(2))
    with pytest.raises(jt.InputError, match=r"jax.tree.map\(lambda x: x\[0\], result\)"):
        both.plot()
    assert jax.tree.map(lambda x: x[0], both).plot().lines[0].get_ydata().tolist() == [1, 2]
    with pytest.raises(jt.InputError, match="plot it outside"):
        jax.jit(lambda own: own.plot())(curves("X", [[1], [2]]))


def test_a_run_whose_paths_all_failed_shows_how_far_they_got():
    run = sample("run")
    states = np.array(run.states)
    states[:, 1:] = -1
    run = dataclasses.replace(run, states=states, status=np.ones_like(run.status))
    with pytest.raises(jt.InputError, match="kind='paths'"):
        run.plot(kind="bands")
    ax = run.plot("S", kind="paths")
    assert ax.lines[-1].get_ydata().tolist() == states[:, 0, 0].tolist()
    assert "8 failed" in words(ax)


@pytest.mark.slow
def test_a_fit_that_went_wrong_is_drawn_or_says_why_not():
    fit = dataclasses.replace(sample("fit_series"), converged=False)
    assert "not converged" in words(fit.plot())
    unseen = dataclasses.replace(fit.data, values=np.full_like(fit.data.values, np.nan))
    assert "no values" in words(dataclasses.replace(fit, data=unseen).plot(kind="histogram"))
    for value in (math.nan, -1.0):
        lost = filled(fit, value, "parameters")
        with pytest.raises(jt.JaxtauError, match="kind='history'"):
            lost.plot()
    assert "iteration" in words(lost.plot(kind="history"))


@pytest.mark.slow
@pytest.mark.parametrize("spelling", ["table", "event"])
def test_the_bands_of_a_fit_follow_a_share_that_changes_in_time(spelling):
    table = {"parameters": {"k": 20, "rho": jt.Table([0, 1.5, 3], [0.2, 0.8, 0.8])}}
    event = {"parameters": {"k": 20, "rho": 0.2}, "events": [jt.Event("t >= 1.5", {"rho": 0.8})]}
    network = jt.Network(
        {"X": 0},
        reactions=[jt.Reaction("0 -> X", "k")],
        **(table if spelling == "table" else event),
    )
    fit = dataclasses.replace(
        sample("fit"),
        network=network,
        data=jt.read_observations(pd.DataFrame({"t": [1, 2], "X": [4, 32]}), network),
        noise=(jt.BinomialNoise("rho"),),
        parameters=ByName(k=20.0),
        start=0.0,
        _values=network.values().named,
    )
    times, mean = fit.plot().lines[0].get_data()
    error = 0.8 * np.sqrt(40 / 1000)
    assert np.interp([1, 2], times, mean) == pytest.approx([4, 32], abs=BOUND * error)
