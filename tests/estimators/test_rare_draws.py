"""A rare outcome of a draw is in the answer, or in its error with a warning."""

import numpy as np
import pytest
from scipy import stats

import jaxtau as jt
from jaxtau.estimators.rare.windows import windows_in
from jaxtau.expressions import nodes as ex
from jaxtau.expressions.laws.draws import draw, draws_in, fact
from jaxtau.expressions.laws.table import LAWS
from jaxtau.expressions.laws.tails import chance_beyond, quantile
from jaxtau.expressions.operations import evaluator
from tests.checks import BOUND, LEVEL, network

SURE = {"confidence": 1 - LEVEL, "seed": 0}


def assert_holds(found, truth):
    assert found.converged and np.all(abs(found.value - truth) <= found.error), (found, truth)


@pytest.mark.parametrize("law", LAWS)
def test_the_tails_on_the_host_are_those_of_the_laws(law):
    arguments = [np.array(v) for v in {"binomial": (20, 0.3)}.get(law, (0.4, 0.7))]
    arguments = arguments[: len(LAWS[law].arguments)]
    node = draw(law, *map(ex.number, arguments))
    mean, variance = (evaluator({}, 0.0)(fact(node, v)) for v in LAWS[law][2:4])
    levels = (np.arange(20_000) + 0.5) / 20_000
    for side in (1, -1):
        values = quantile(law, arguments, side, levels, np.array(-side * 1000.0))
        assert values.mean() == pytest.approx(mean, rel=2e-3)
        assert values.var() == pytest.approx(variance, rel=2e-2)
        assert np.all(chance_beyond(law, arguments, side, values) <= levels * (1 + 1e-6))


@pytest.mark.parametrize(
    "text",
    [
        "piecewise(1, u < 0.5, 9, u < 0.500001, 2)",
        "floor(1e6 * u) == 70707",
        "(u - 0.3)^2 < 25e-14",
    ],
)
def test_a_narrow_piece_in_the_middle_of_a_law_is_found(text):
    burst = jt.Reaction("0 -> n X", 1, draws={"n": text, "u": "uniform(0, 1)"})
    nodes = network({"X": 0}, burst).structure.effects[0].expressions
    ((_, chance),) = windows_in(nodes, *draws_in(*nodes), [0.0, 1.0], 0.05, {}, 0.0)
    assert 1e-6 <= chance < 2e-6


# In each place where a model can draw, an outcome of about one in a million adds 1 to a mean.
EVERYWHERE = network(
    {"S": "1 + 1e6 * poisson(p)", "B": 0, "E": 1, "N": 100, "K": 0, "D": 1},
    jt.Reaction("0 -> n B", 1, draws={"n": "1 + 1000000 * (uniform(0, 1) < 1e-6)"}),
    ("0 -> K", "k"),
    parameters={"p": 1e-6, "k": "1 + 1e4 * (normal(0, 1) > 3.719016485)"},
    events=[
        jt.Event.at([0.25, 0.5], {"E": "E + 5e5 * binomial(N, 1e-8)"}),
        jt.Event("t >= 0.5", {"D": 1_000_001}, delay="5 * (exponential(1) > 1e-6)"),
    ],
)


@pytest.mark.slow
def test_rare_outcomes_are_sampled_apart_wherever_they_are_drawn():
    found = jt.estimate(EVERYWHERE, list("SBEKD"), 1.0, rtol=0.15, **SURE)
    assert found.converged and "sampled apart" in found.reason
    for name in "SBEKD":
        assert abs(found.value[name] - 2) <= found.error[name], name


@pytest.mark.slow
def test_a_method_that_cannot_sample_them_apart_names_the_draw():
    asked = {"method": jt.MonteCarlo(), **SURE}
    with pytest.warns(jt.JaxtauWarning, match=r"the draw \w+\(.*has an outcome.*Loosen"):
        found = jt.estimate(EVERYWHERE, list("BSEKD"), 1.0, atol=0.01, **asked)
    assert not found.converged
    assert all(abs(found.value[name] - 2) <= found.error[name] for name in "SBEKD")
    loose = jt.estimate(EVERYWHERE, list("BSEKD"), 1.0, atol=max(found.error.values()), **asked)
    assert loose.converged


@pytest.mark.slow
def test_a_rare_outcome_counts_in_a_sensitivity():
    burst = jt.Reaction("0 -> n X", "k", draws={"n": "1 + 1e6 * (abs(uniform(0, 1) - 0.3) < 5e-7)"})
    model = network(
        {"X": 0, "Y": "poisson(p)"}, burst, ("0 -> Y", 9), parameters={"k": 1, "p": 1e-7}
    )
    with pytest.warns(jt.JaxtauWarning, match=r"draw .* has an outcome.*two estimates"):
        found = jt.sensitivity(model, ["X", "Y"], 1.0, atol=0.02, **SURE)
    assert not found.converged and abs(found.value["k"]["X"] - 2) < found.error["k"]["X"]
    # One more Y is an ordinary value, but the whole derivative in p lies in it.
    assert abs(found.value["p"]["Y"] - 1) < found.error["p"]["Y"]


@pytest.mark.long
def test_a_rare_event_has_the_routes_that_begin_with_a_rare_draw():
    burst = jt.Reaction("0 -> n X", 1, draws={"n": "40 * (uniform(0, 1) < 1e-7)"})
    reactions = ("0 -> X", 10), ("X -> 0", 1)
    model = network({"X": "10 + 30 * poisson(1e-6)"}, *reactions, burst)
    plain = jt.master_equation(network({"X": 10}, *reactions), 5.0, stop="X >= 34").stopped[0]
    found = jt.estimate(model, "X >= 34", 5.0, stop="X >= 34", rtol=0.1, **SURE)
    assert_holds(found, plain + 1e-6 + 5e-7)


@pytest.mark.long
def test_ordinary_draws_need_no_more_paths_than_their_variance_says():
    burst = jt.Reaction("0 -> n X", 2, draws={"n": "geometric(5)"})
    found = jt.estimate(network({"X": "poisson(10)"}, burst), "X", 1.0, atol=0.4, **SURE)
    assert_holds(found, 20)
    assert found.levels[0].paths < 1.2 * (10 + 2 * 55) * (BOUND / 0.4) ** 2


@pytest.mark.long
def test_a_route_that_is_over_within_one_interval_is_not_left_out_in_silence():
    """B and C last for a millionth of the time, and one in a million goes on to the next."""
    model = network(
        {"X": 0, "B": 0, "C": 0},
        *(("0 -> X", 10), ("0 -> B", 1e3 / 2e4), ("B -> 0", 1e9)),
        ("B -> 40 X", 2e4),
    )
    truth = stats.poisson.sf(30, 10) + 1e-6
    with pytest.warns(jt.JaxtauWarning, match=r"missed a route.*MonteCarlo\(\)"):
        found = jt.estimate(model, "X >= 31", 1.0, rtol=0.1, **SURE)
    assert not found.converged and "could not check" in found.reason
    assert_holds(
        jt.estimate(model, "X >= 31", 1.0, atol=1e-5, method=jt.MonteCarlo(), **SURE), truth
    )
