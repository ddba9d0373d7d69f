"""Rare events: right values from both methods, and error bars that hold or say that they do not."""

import warnings

import numpy as np
import pytest
from scipy import stats

import jaxtau as jt
from experiments.models import harder_events, rare_events
from jaxtau.cli import main
from jaxtau.estimators.tails import estimators, pilots
from jaxtau.kernels import xla
from tests.checks import LEVEL, case, counting_compilations, network

SURE = {"confidence": 1 - LEVEL, "seed": 0}
EVENTS = rare_events()
TAIL = EVENTS["tail"]
FILLING = network({"X": 40}, ("0 -> X", "k"), ("X -> 0", 0.5), parameters={"k": 30.0})


INFLOWS = [4] * 8 + [5] * 2
ROUTES = network({f"X{i}": 0 for i in range(10)}, *((f"0 -> X{i}", INFLOWS[i]) for i in range(10)))


def filled(least, t=2.0, k=30.0):
    """P(X ≥ least) in FILLING: the survivors are binomial, and the newcomers Poisson."""
    kept, survivors = np.exp(-t / 2), np.arange(41)
    newcomers = stats.poisson.sf(least - 1 - survivors, 2 * k * (1 - kept))
    return stats.binom.pmf(survivors, 40, kept) @ newcomers


def assert_holds(found, truth):
    assert found.converged and np.all(abs(found.value - truth) <= found.error)


@pytest.mark.slow
@pytest.mark.portable
def test_the_default_recognises_a_rare_event_and_says_why(tmp_path):
    found = TAIL.estimate(rtol=0.1, **SURE)
    assert_holds(found, filled(95))
    assert found.method == jt.ImportanceSampling() and "nearly every plain path" in found.reason
    assert found.work < 1e-3 * 120 / (0.1**2 * TAIL.truth)
    found.save(tmp_path / "found.nc")
    loaded = jt.load_result(tmp_path / "found.nc")
    assert (loaded.method, loaded.value) == (found.method, found.value)
    with counting_compilations() as compiled:
        other = TAIL.estimate(rtol=0.1, initial={"X": 30}, seed=1)
    assert not compiled and other.value < found.value / 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method"),
    [
        case(name, method, long=(name, method) not in {("extinction", None), ("tail", "splitting")})
        for name in (*EVENTS, "two routes", "both at once", "a switch that a reaction reads")
        for method in (None, "splitting")
        if name in EVENTS or name == "two routes" or not method
    ],
)
def test_each_method_is_within_its_error(name, method):
    event = EVENTS.get(name) or harder_events()[name]
    rtol = 0.25 if method or name == "both at once" else 0.1  # That is 11% at 95%.
    assert_holds(event.estimate(rtol=rtol, method=method, **SURE), event.truth)


@pytest.mark.slow
def test_both_of_two_routes_are_counted():
    """Each tail holds over a third of the probability."""
    model = network({"X": 0}, ("0 -> X", 200))
    low, high = stats.poisson.cdf(130, 200), stats.poisson.sf(277, 200)
    assert 0.5 < low / high < 2
    assert_holds(jt.estimate(model, "abs(X - 204) >= 74", 1.0, rtol=0.15, **SURE), low + high)


@pytest.mark.parametrize(
    "method",
    [
        None,
        case("importance-sampling", long=True),
        case("splitting", long=True),
    ],
)
@pytest.mark.slow
def test_an_impossible_event_is_never_given_a_relative_error(method):
    model = network({"A": 10, "B": 0}, ("A -> B", 1), ("B -> A", 1))
    with pytest.warns(jt.JaxtauWarning, match="cannot be told from zero"):
        found = jt.estimate(model, "B >= 11", 0.5, rtol=0.1, method=method, seed=0)
    assert not found.converged and found.value == 0 < found.error < 1e-5
    assert "found no path with another value" in found.reason


@pytest.mark.slow
def test_heavy_weights_do_not_converge(monkeypatch):
    """A tilt that is far too strong gives a sample that looks steady, and is far too small."""

    def overdone(*arguments):
        found = fitted(*arguments)
        return found._replace(heights=2.5 * found.heights, floor=1e-80)

    fitted = pilots.fitted
    monkeypatch.setattr(pilots, "fitted", overdone)
    monkeypatch.setattr(estimators, "_PATIENCE", 2e8)
    with pytest.warns(jt.JaxtauWarning, match="heavy weights"):
        found = TAIL.estimate(rtol=0.1, method=jt.ImportanceSampling(), seed=0)
    assert not found.converged and found.error > abs(found.value - TAIL.truth) > TAIL.truth / 5


@pytest.mark.slow
def test_too_few_lineages_do_not_converge(monkeypatch):
    monkeypatch.setattr(estimators, "_SMALLEST_REPLICA", 1)
    monkeypatch.setattr(estimators, "_LARGEST_REPLICA", 1)
    monkeypatch.setattr(estimators, "_PATIENCE", 2e8)
    with pytest.warns(jt.JaxtauWarning, match="too few .* lineages"):
        found = TAIL.estimate(atol=1e-3, method=jt.Splitting(), seed=0)
    assert not found.converged and found.error == np.inf


@pytest.mark.long
def test_rare_columns_beside_common_ones():
    asked, times = ["X", "X >= 95", "X < 90"], [0.0, 1.0, 2.0]
    found = jt.estimate(FILLING, asked, times, rtol=0.1, **SURE)
    kept = np.exp(-np.array(times) / 2)
    truths = {
        "X": 60 - 20 * kept,
        "X >= 95": [0, filled(95, 1.0), filled(95)],
        "X < 90": [1, 1 - filled(90, 1.0), 1 - filled(90)],
    }
    assert found.converged and "The others are by MonteCarlo" in found.reason
    for name, truth in truths.items():
        assert np.all(abs(found.value[name] - truth) <= found.error[name] + 1e-9)


@pytest.mark.long
@pytest.mark.parametrize(
    ("quantity", "goal", "truth"),
    [
        ("X < 95", {"atol": 2e-9}, 1 - filled(95)),
        ("max(X - 94, 0)", {"rtol": 0.1}, sum(map(filled, range(95, 130)))),
        ("-3 * (X >= 95)", {"rtol": 0.1}, -3 * filled(95)),
        (lambda x: x["X"] >= 95, {"rtol": 0.1}, filled(95)),
        ("X >= 140", {"rtol": 0.2}, filled(140)),
    ],
    ids=["nearly sure", "an excess", "negative", "a function", "below 1e-25"],
)
def test_other_forms_of_a_rare_quantity(quantity, goal, truth):
    assert_holds(jt.estimate(FILLING, quantity, 2.0, **goal, **SURE), truth)


@pytest.mark.long
@pytest.mark.parametrize("method", [None, "splitting"])
def test_a_rare_reaction(method):
    model = network({"X": 50, "Z": 0}, ("0 -> X", 50), ("X -> 0", 1), ("X -> Z", 1e-12))
    assert_holds(jt.estimate(model, "Z >= 1", 2.0, rtol=0.1, method=method, **SURE), 1e-10)


@pytest.mark.long
def test_a_network_too_large_to_tilt_is_split():
    model = network(
        {"X[g]": 0},
        ("0 -> X[a]", 0.1),
        dimensions={"g": list(map(str, range(300)))},
        observables={"all": "sum(X[a])"},
    )
    found = jt.estimate(model, "all >= 60", 1.0, rtol=0.4, **SURE)
    assert_holds(found, stats.poisson.sf(59, 30))
    assert found.method == jt.Splitting() and "too large to tilt" in found.reason
    with pytest.raises(jt.InputError, match="Splitting"):
        jt.estimate(model, "all >= 60", 1.0, rtol=0.4, method="importance-sampling")


@pytest.mark.long
@pytest.mark.parametrize("score", ["X + Y", "-X"])
def test_a_score_helps_and_a_wrong_one_does_no_harm(score, tmp_path):
    model = network({"X": 0, "Y": 0}, ("0 -> X", 10), ("0 -> Y", 20))
    method = jt.ImportanceSampling(score=score)
    found = jt.estimate(
        model, lambda x: x["X"] + x["Y"] >= 65, 1.0, rtol=0.15, method=method, **SURE
    )
    assert_holds(found, stats.poisson.sf(64, 30))
    found.save(tmp_path / "found.nc")
    assert jt.load_result(tmp_path / "found.nc").method == method


@pytest.mark.long
def test_an_incidence_is_that_of_its_own_period():
    model = network({"X": 0}, jt.Reaction("0 -> X", 10, name="in"), incidence={"cases": "in"})
    found = jt.estimate(model, "cases >= 40", [1.0, 2.5], rtol=0.15, **SURE)
    assert_holds(found, stats.poisson.sf(39, [10, 15]))


@pytest.mark.slow
def test_the_slope_of_a_rare_probability():
    found = jt.sensitivity(FILLING, "X >= 95", 2.0, rtol=0.1, **SURE)
    slope = (filled(95, k=30.001) - filled(95, k=29.999)) / 0.002
    assert found.converged and abs(found.value["k"] - slope) <= found.error["k"]


@pytest.mark.long
@pytest.mark.parametrize("method", ["importance-sampling", "splitting"])
def test_threads_change_nothing(method):
    one, two = (TAIL.estimate(rtol=0.3, method=method, seed=3, threads=n) for n in (1, 2))
    assert one.value == pytest.approx(two.value, rel=1e-9, abs=0) and one.work == two.work


@pytest.mark.long
def test_a_budget_ends_it_with_an_error_that_holds():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jt.JaxtauWarning)
        for work in (1e4, 1e6, 3e6):
            found = TAIL.estimate(rtol=1e-3, max_work=work, **SURE)
            assert not found.converged and abs(found.value - TAIL.truth) <= found.error
            assert found.work < 2 * work + 1e5


def test_what_the_methods_refuse(capsys):
    with pytest.raises(jt.InputError, match="limit is 64"):
        jt.estimate(FILLING, "X >= 95", np.arange(1, 66), rtol=0.1, method=jt.Splitting())
    with pytest.raises(jt.InputError, match="score="):
        jt.Splitting(score="X +")
    flags = "estimate decay A -t 1 --rtol 0.1 -m splitting --score Y --stop A==0"
    assert main(flags.split()) == 1 and "score=" in capsys.readouterr().err


@pytest.mark.long
@pytest.mark.parametrize(
    ("first", "rates", "event", "stop", "end", "truth"),
    [
        (25, (2, 1), "X == 0", "X == 0", 3.0, (np.expm1(3) / (2 * np.exp(3) - 1)) ** 25),
        (1, (1, 2), "X >= 30", "X == 0 or X >= 30", 60.0, 1 / (2**30 - 1)),
    ],
    ids=["a growing line dies out", "a dying line escapes"],
)
def test_branching(first, rates, event, stop, end, truth):
    model = network({"X": first}, ("X -> 2 X", rates[0]), ("X -> 0", rates[1]))
    assert_holds(jt.estimate(model, event, end, stop=stop, rtol=0.1, **SURE), truth)


@pytest.mark.long
@pytest.mark.parametrize("layout", ["staged", "accelerator"])
def test_other_layouts_are_right_too(layout, monkeypatch):
    if layout == "staged":
        monkeypatch.setenv("JAXTAU_FUSE", "0")
    else:
        monkeypatch.setattr(xla, "is_accelerator", lambda platform: True)
    assert_holds(TAIL.estimate(rtol=0.1, method="importance-sampling", **SURE), TAIL.truth)


@pytest.mark.slow
def test_more_routes_than_a_search_can_watch_are_not_left_out_in_silence():
    """The last two of the ten hold 93% of the probability."""
    event = " or ".join(f"{name} >= 22" for name in ROUTES.species)
    with pytest.raises(jt.InputError, match="can watch 8 values"):
        jt.estimate(ROUTES, event, 1.0, rtol=0.2, method=jt.Splitting(), seed=0)
    with pytest.warns(jt.JaxtauWarning, match="tolerance"):
        found = jt.estimate(ROUTES, event, 1.0, rtol=0.2, seed=0)
    assert not found.converged and "can watch 8 values" in found.reason


@pytest.mark.slow
@pytest.mark.long
def test_those_routes_are_found_once_they_are_joined():
    found = jt.estimate(ROUTES, f"max({', '.join(ROUTES.species)}) >= 22", 1.0, rtol=0.4, **SURE)
    assert_holds(found, stats.poisson.sf(21, INFLOWS).sum())
