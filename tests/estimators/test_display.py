"""An estimate's report and plots show the answer, and leave out what says nothing."""

import dataclasses

import numpy as np
import pytest
from matplotlib import pyplot

import jaxtau as jt
from jaxtau.names import METHODS, brief
from jaxtau.results.reports import ReportTable, as_text

DECAY = jt.example("decay")


@pytest.fixture(scope="module")
def plain():
    return jt.estimate(DECAY, "A", 1.0, atol=10, method=jt.MonteCarlo(), seed=0)


@pytest.fixture(scope="module")
def layered(plain):
    row = plain.levels[0]
    return dataclasses.replace(plain, levels=(row._replace(step=0.5), row._replace(step=0.25), row))


def interval(ax, row=0):
    return ax.containers[0].lines[2][0].get_segments()[row][:, 0]


def test_one_level_is_drawn_as_a_value_in_its_interval(plain):
    (ax,) = plain.plot()
    assert interval(ax) == pytest.approx([plain.value - plain.error, plain.value + plain.error])
    assert ax.texts[0].get_text() == f"{plain.value:,.1f} ± {plain.error:.1f}"
    rare = dataclasses.replace(plain, value=1.2345e-7, error=9.99e-9)
    assert rare.plot()[0].texts[0].get_text() == "1.23e-07 ± 1.0e-08"
    own = pyplot.subplots()[1]
    assert plain.plot(ax=own) is own and interval(own) == pytest.approx(interval(ax))


def test_levels_are_shown_if_there_are_several_or_they_are_asked_for(plain, layered):
    value, _, costs = layered.plot()
    assert interval(value).mean() == pytest.approx(plain.value) and len(costs.get_xticks()) == 3
    for axes in (plain.plot(kind="levels"), plain.plot(ax=pyplot.subplots(1, 3)[1])):
        assert [ax.get_xlabel() for ax in axes[:2]] == ["level and step"] * 2
    with pytest.raises(jt.InputError, match="three axes"):
        plain.plot(kind="levels", ax=value)
    assert "kurtosis" in as_text(layered._report()) and "kurtosis" not in as_text(plain._report())


def test_quantities_have_scales_of_their_own_and_times_make_a_course():
    both = jt.estimate(DECAY, ["A", "A > 3700"], [0.5, 1.0], atol=10, method="monte-carlo", seed=0)
    for ax, name in zip(both.plot(time=1.0), both.quantities, strict=True):
        assert interval(ax).mean() == pytest.approx(both.value[name][1])
    assert both.plot(["A"]).lines[0].get_ydata().tolist() == both.value["A"].tolist()
    with pytest.raises(jt.InputError, match="Unknown quantity"):
        both.plot("B")
    with pytest.raises(jt.InputError, match="Unknown option 'series'"):
        both.plot(series=1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", [None, "values", "levels"])
def test_an_error_with_no_bound_is_drawn(plain, kind):
    lost = dataclasses.replace(plain, error=np.inf, statistical_error=np.inf, converged=False)
    ax = np.ravel(lost.plot(kind=kind))[0]
    ax.figure.canvas.draw()
    assert any("± inf" in text.get_text() for text in (*ax.texts, *ax.figure.texts))


def test_a_report_leaves_out_columns_of_zeros_but_never_the_answer(plain):
    assert plain._report()[2].cells()[0] == ["quantity", "time", "value", "± (95%)"]
    biased = dataclasses.replace(plain, discretisation_error=1.0)
    assert biased._report()[2].cells()[0][4:] == ["sampling", "steps"]
    rows = [("a", 0, 0.0, "0", np.nan)] * 50 + [("b", 0, 1e-9, "0", 0)]
    assert ReportTable("nvxyz", rows, optional=3).cells()[0] == ["n", "v", "x", "z"]


def test_a_method_is_named_by_the_settings_that_are_not_its_defaults():
    for text in (
        "Adaptive()",
        "Adaptive(order=1)",
        "Trapezoidal(step=0.1)",
        "Multilevel(stepper=Mixed(step=0.5), levels=2)",
        "Multilevel(stepper=Hybrid)",
        "MonteCarlo(control='adjoint')",
        "ParticleFilter(particles=100)",
        "FiniteDifferences(coupling='common')",
    ):
        assert brief(eval(text, vars(jt))) == text
    for kind in METHODS.values():
        if all(field.default is not dataclasses.MISSING for field in dataclasses.fields(kind)):
            assert brief(kind()) == f"{kind.__name__}()"
    assert " by Adaptive(), " in jt.simulate(DECAY, 1.0, method=jt.Adaptive())._report()[0]
