"""`Event.every` and `Event.at`."""

import jax
import numpy as np
import pytest

import jaxtau as jt
from jaxtau.estimators.goal import Goal
from jaxtau.estimators.levels.resolution import Resolution
from jaxtau.estimators.problem import EstimationProblem
from jaxtau.model.setup import Setup
from jaxtau.model.text import from_toml, to_toml
from tests.checks import network

COUNT = {"N": "N + 1"}
WEEKS = np.arange(1, 1041)


def counting(*events):
    return network(
        {"N": 0, "X": 0}, ("0 -> X", 3.0), ("X -> 0", 1.0), parameters={"T": 0.1}, events=events
    )


@pytest.mark.long
@pytest.mark.parametrize(
    "event",
    [jt.Event.every(1 / 52, COUNT), jt.Event.at(WEEKS[::-1] / 52, COUNT)],
    ids=["every", "at"],
)
def test_each_row_holds_its_own_week_however_the_times_were_computed(event):
    model = counting(event)
    for times in (
        WEEKS / 52,
        WEEKS * (1 / 52),
        np.cumsum(np.full(1040, 1 / 52)),
        np.linspace(0, 20, 1041)[1:],
        (WEEKS / 52).astype(np.float32),
    ):
        assert (jt.simulate(model, times, 3, seed=0)["N"] == WEEKS).all()
    assert (jt.simulate(model, WEEKS / 52 - 1e-9, 3, seed=0)["N"] == WEEKS - 1).all()
    summed = np.cumsum(np.full(104, 1 / 52))
    assert (jt.simulate(model, summed, 3, method=jt.Euler(0.01), seed=0)["N"] == WEEKS[:104]).all()
    assert (jt.mean_field(model, summed)["N"] == WEEKS[:104]).all()
    assert np.allclose(jt.master_equation(model, summed[:20])["N"], WEEKS[:20])


def test_the_times_are_exact_and_do_not_drift():
    path = jt.trajectory(counting(jt.Event.every("T", COUNT)), 1000, seed=0)
    assert np.array_equal(path.times[1:][np.diff(path["N"]) > 0], np.arange(1, 10_001) * 0.1)


@pytest.mark.long
@pytest.mark.parametrize(
    ("event", "start", "expected"),
    [
        (jt.Event.every(2, COUNT), 0, [0, 0, 1, 1, 2]),
        (jt.Event.every(2, COUNT), 100, [1, 1, 2, 2, 3]),
        (jt.Event.every(2, COUNT), -3, [0, 0, 0, 0, 0]),
        (jt.Event.every(0.1, COUNT, initial_value=True), 0.3, [0, 10, 20, 30, 40]),
        (jt.Event.every(0.1, COUNT, first=0, until=0.3), 0, [1, 4, 4, 4, 4]),
        (
            jt.Event.every(1, COUNT, delay=1.5, use_values_from_trigger_time=True),
            0,
            [0, 0, 0, 1, 1],
        ),
        (jt.Event.at([-1, 0, 2.5, 9], COUNT), 0, [1, 1, 1, 2, 2]),
        (jt.Event.at([-1, 0, 2.5, 9], COUNT, initial_value=True), 0, [0, 0, 0, 1, 1]),
    ],
    ids=range(8),
)
def test_starts_and_ends(event, start, expected, tmp_path):
    model = from_toml(to_toml(counting(event)))
    assert (
        jt.simulate(model, start + np.arange(5), start=start, seed=0)["N"][0].tolist() == expected
    )
    if not start:
        model.save(tmp_path / "m.xml")
        assert (
            jt.simulate(jt.load(tmp_path / "m.xml"), np.arange(5), seed=0)["N"][0].tolist()
            == expected
        )


@pytest.mark.slow
def test_the_period_is_a_parameter():
    model = counting(jt.Event.every("T", COUNT))
    assert jt.simulate(model, 3, parameters={"T": [0.1, 0.7, 3]}, seed=0)["N"].ravel().tolist() == [
        30,
        4,
        1,
    ]
    with pytest.raises(jt.InputError, match="period of the event 'every T' is 0"):
        jt.simulate(model, 3, parameters={"T": 0})
    run = jax.jit(lambda period: jt.simulate(model, 3, parameters={"T": period}, seed=0))
    assert run(-1.0).status[0] == jt.Status.EVENT_FAILED and run(0.1)["N"].item() == 30


def test_events_that_coincide_but_for_rounding_keep_their_order():
    model = counting(jt.Event.every(0.1, COUNT), jt.Event.every(0.3, {"N": "10 * N"}))
    assert jt.simulate(model, 0.65, seed=0)["N"].item() == 330


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jt.Event.every(0, COUNT), "above 0"),
        (lambda: jt.Event.every(1, COUNT, first=np.inf), "finite"),
        (lambda: jt.Event.every(1, COUNT, persistent=False), "no condition"),
        (lambda: jt.Event.at([], COUNT), "plain numbers"),
        (lambda: jt.Event.at([1, 1], COUNT), "twice"),
        (lambda: counting(jt.Event.every("X", COUNT)), "must not change"),
        (lambda: counting(jt.Event.every("T", {"T": 2})), "must not change"),
    ],
)
def test_bad_schedules(make, message):
    with pytest.raises(jt.InputError, match=message):
        make()


def test_an_estimate_knows_that_they_cut_its_leaps():
    model = counting(jt.Event.every(0.25, COUNT, first=-1, until=0.5), jt.Event.at([0.9, 7], COUNT))
    problem = EstimationProblem.checked(
        "estimate", Setup.checked(model), "X", 2.0, Goal.checked(1, None, 0.95), 99
    )
    assert Resolution(problem, np.ones(1)).mesh(jt.Euler(1.0)).tolist() == [0, 0.25, 0.5, 0.9, 1, 2]


@pytest.mark.slow
def test_the_mean_field_has_a_derivative_in_the_times_of_events():
    events = [jt.Event.every("T", {"X": "X + 1"}), jt.Event("t >= 2.5 * T", {"X": "X + 1"})]
    doses = network({"X": 0}, ("X -> 0", 1.0), parameters={"T": 0.1}, events=events)
    with jax.enable_x64():  # The third dose is a little after 0.3, by rounding.
        slope = jax.grad(lambda T: jt.mean_field(doses, [0.3, 0.35], parameters={"T": T})["X"][1])(
            0.1
        )
    k = np.array([1, 2, 2.5, 3])
    assert float(slope) == pytest.approx(k @ np.exp(0.1 * k - 0.35), rel=1e-6)
