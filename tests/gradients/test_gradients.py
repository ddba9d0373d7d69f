"""Sensitivities and the differentiable expectation, against exact answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxtau as jt
from experiments.models import expression, small_sir
from tests.checks import BOUND, LEVEL, assert_mean, counting_compilations, network

SURE = 1 - LEVEL  # The confidence at which an error bar is `BOUND` standard errors.
DECAY = network({"X": 100}, ("X -> 0", "k"), parameters={"h": 0.5, "k": "2 * h"})


def assert_within(result, name, expected, bias=0.0):
    assert np.all(abs(result.value[name] - expected) <= result.error[name] + bias), result.value


def master_slope(model, quantity, time, name):
    value = model.parameters[name]
    ends = (jt.master_equation(model, time, parameters={name: value * f}) for f in (1.001, 0.999))
    return np.subtract(*(law.expectation(quantity)[0] for law in ends)) / (0.002 * value)


@pytest.mark.parametrize(
    ("method", "bias"),
    [
        (None, 0),
        (jt.LikelihoodRatio(None), 0),
        (jt.FiniteDifferences(step=0.05), 3.2),  # ε² f‴ / 24, and below ε f″ / 2, for f = 20 / k.
        (jt.FiniteDifferences("common", step=0.05), 3.2),
        (jt.FiniteDifferences("independent", step=0.05), 3.2),
        (jt.FiniteDifferences(step=0.005, centred=False), 6.4),
    ],
    ids=repr,
)
def test_the_slides_example_by_every_method(method, bias):
    found = jt.sensitivity(
        expression(), "P", 30.0, paths=8000, method=method, seed=0, confidence=SURE
    )
    assert_within(found, "k", -318.0728, bias)
    assert found.paths == 8000 and found.error["k"] < (5 if method is None else 250)


HILL = network(
    {"P": 0, "D": 0},
    jt.Reaction("0 -> P", propensity="v / (1 + (P / K)^n)"),
    ("2 P -> D", "c"),
    ("D -> 0", 1.0),
    parameters={"v": 30.0, "K": 8.0, "n": 2.0, "c": 0.05},
)


@pytest.mark.parametrize(
    ("model", "quantities", "time"),
    [(small_sir(50), ["R", "R >= 45"], 20.0), (HILL, ["D", "P >= 12"], 2.0)],
    ids=["SIR", "Hill"],
)
@pytest.mark.slow
def test_nonlinear_networks_match_the_master_equation(model, quantities, time):
    found = jt.sensitivity(model, quantities, time, paths=200_000, seed=0, confidence=SURE)
    for name in model.parameters:
        for quantity in quantities:
            expected, error = master_slope(model, quantity, time, name), found.error[name][quantity]
            assert abs(found.value[name][quantity] - expected) < error < 0.3 * abs(expected)


@pytest.mark.slow
def test_error_bars_have_their_coverage():
    model, seeds = small_sir(50), 200
    expected = master_slope(model, "R", 20.0, "gamma")
    runs = [jt.sensitivity(model, "R", 20.0, paths=512, seed=seed) for seed in range(seeds)]
    covered = sum(abs(run.value["gamma"] - expected) <= run.error["gamma"] for run in runs)
    assert stats.binom.ppf(1e-3, seeds, 0.95) <= covered < seeds


def test_a_tolerance_several_times_and_a_parameter_behind_a_rate():
    """By the last time most paths have ended with a long wait."""
    times = np.array([0.0, 1.0, 6.0])
    found = jt.sensitivity(DECAY, ["X", "k * X"], times, atol=0.5, seed=0, confidence=SURE)
    mean = 100 * np.exp(-times)
    assert list(found.value) == ["h"] and found.converged
    assert_allclose(found.value["h"]["X"], -2 * times * mean, atol=0.5)
    assert_allclose(found.value["h"]["k * X"], 2 * (1 - times) * mean, atol=0.5)


@pytest.mark.portable
@pytest.mark.slow
def test_rates_that_events_and_time_change():
    model = network(
        {"X": 100, "Y": 0},
        ("X -> 0", "k"),
        ("0 -> Y", "b * t^a"),
        parameters={"k": 1.0, "a": 2.0, "b": 3.0, "cut": 0.25},
        events=[jt.Event("t >= 1", {"k": "cut * k"})],
    )
    found = jt.sensitivity(model, "X + Y", 2.0, paths=40_000, seed=0, confidence=SURE)
    x = 100 * np.exp(-1.25)
    for name, slope in {"k": -1.25 * x, "cut": -x, "b": 8 / 3, "a": 8 * np.log(2) - 8 / 3}.items():
        assert_within(found, name, slope)
        assert found.error[name] < 0.1 * abs(slope)


DOSED = network(
    {"X": "2 * n", "Y": 0},
    ("X -> 0", "k"),
    jt.Reaction("0 -> Y", propensity="leak * X / (1 + X)"),
    ("0 -> Y", "piecewise(10, t > on, 0)"),
    ("0 -> X", "inflow"),
    parameters={"k": 1.0, "n": 10, "when": 1.0, "dose": 10, "leak": 0, "on": 1.0, "inflow": 0},
    events=[jt.Event("t >= when", {"X": "X + dose"})],
)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "cause", "step", "slope"),
    [
        ("n", "initial count", 1.0, 2 * np.exp(-2)),
        ("when", "moves the event", 0.05, 10 * (np.exp(-0.95) - np.exp(-1)) / 0.05),
        ("dose", "count that an event sets", 1.0, np.exp(-1)),
        ("on", "switches", 0.1, -10),
        ("inflow", "is zero", 1.0, 1 - np.exp(-2)),
        ("leak", "is zero", 1.0, None),
    ],
)
def test_what_the_likelihood_ratio_cannot_see_is_refused(name, cause, step, slope):
    with pytest.raises(jt.InputError, match=f"{cause}.*FiniteDifferences"):
        jt.sensitivity(DOSED, "X + Y", 2.0, wrt=name, paths=128, seed=0)
    if slope is not None:
        method = jt.FiniteDifferences(step=step, centred=False)
        options = {"wrt": name, "method": method, "seed": 0, "confidence": SURE}
        assert_within(jt.sensitivity(DOSED, "X + Y", 2.0, paths=8000, **options), name, slope)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"wrt": "hh", "paths": 200}, "Did you mean 'h'"),
        ({"wrt": "X", "paths": 200}, "is a species"),
        ({}, "either paths="),
        ({"paths": 200, "atol": 1}, "either paths="),
        ({"paths": 200, "method": jt.Direct()}, "LikelihoodRatio"),
        ({"paths": 200, "method": jt.FiniteDifferences(step=2)}, "moved to -0.5"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(jt.InputError, match=message):
        jt.sensitivity(DECAY, "X", 1.0, **options)


KEYS = jax.random.split(jax.random.key(0), 40)


@pytest.mark.slow
@pytest.mark.parametrize("method", [jt.Direct(), jt.Euler(0.25)], ids=repr)
@pytest.mark.portable
def test_expectation_is_unbiased_under_every_transformation(method):
    times = np.array([0.5, 1.0])

    def mean(h, key):
        options = {"paths": 64, "seed": key, "method": method, "parameters": {"h": h}}
        return jt.expectation(DECAY, {"x": "X", "scaled": "h * X"}, times, **options)

    def exact(h):
        return 100 * (jnp.exp(-2 * h * times) if method.exact else (1 - h / 2) ** (4 * times))

    slopes = jax.jit(jax.vmap(jax.jacfwd(mean), (None, 0)))
    found = slopes(0.5, KEYS)
    assert_mean(found["x"], jax.jacfwd(exact)(0.5), 1e-4)
    assert_mean(found["scaled"], jax.jacfwd(lambda h: h * exact(h))(0.5), 1e-4)
    with counting_compilations() as compiled:
        slopes(0.7, KEYS)
    assert not compiled
    value, slope = jax.value_and_grad(lambda h: mean(h, KEYS[0])["x"][1])(0.5)
    assert_allclose(slope, found["x"][0, 1], rtol=1e-5)
    assert_allclose(value, exact(0.5)[1], atol=0.3)  # A plain mean of 64 paths has an s.e. of 0.6.


@pytest.mark.long
def test_a_neural_rate_law():
    def law(x, p):
        return 10 * jax.nn.softplus(jnp.tanh(p["W"] @ jnp.array([x["X"] / 10, 1.0])).sum())

    w = np.array([[-0.5, 0.3], [0.2, 0.1]])
    model = network(
        {"X": 0}, jt.Reaction("0 -> X", propensity=law), ("X -> 0", 1.0), parameters={"W": w}
    )
    steps = 1e-4 * np.eye(4).reshape(4, 2, 2)
    ends = [
        [jt.master_equation(model, 2.0, parameters={"W": w + s * d})["X"][0] for d in steps]
        for s in (1, -1)
    ]
    expected = (np.subtract(*ends) / 2e-4).reshape(2, 2)

    def mean(w, key):
        return jt.expectation(model, "X", 2.0, paths=256, seed=key, parameters={"W": w})

    found = jax.jit(jax.vmap(jax.grad(mean), (None, 0)))(w, KEYS)
    assert_mean(found, expected)
    assert np.all(BOUND * stats.sem(found) < 0.1 * expected)
    assert_within(
        jt.sensitivity(model, "X", 2.0, paths=4000, seed=0, confidence=SURE), "W", expected
    )


@pytest.mark.slow
def test_no_derivative_is_silently_zero_or_wrong():
    def mean(h, x=100.0, **options):
        return jt.expectation(
            DECAY, "X", 1.0, paths=64, seed=0, parameters={"h": h}, initial={"X": x}, **options
        )

    with pytest.raises(jt.InputError, match="expectation"):
        jax.grad(lambda h: jt.simulate(DECAY, 1.0, parameters={"h": h})["X"].mean())(0.5)
    with pytest.raises(jt.InputError, match="initial="):
        jax.grad(mean, 1)(0.5, 100.0)
    with pytest.raises(jt.InputError, match="exact stepper or Euler"):
        mean(0.5, method=jt.Midpoint(0.1))
    with pytest.raises(jt.SimulationError, match="STEP_LIMIT"):
        mean(0.5, max_steps=5)
    values, slopes = jax.vmap(jax.value_and_grad(mean))(jnp.array([0.0, -1.0]))
    assert values[0] == 100 and np.isnan([values[1], *slopes]).all()


@pytest.mark.parametrize(
    "twice", [jax.hessian, lambda f: jax.grad(jax.grad(f))], ids=["hessian", "grad"]
)
@pytest.mark.parametrize("verb", ["expectation", "mean_field"])
def test_a_second_derivative_is_told_to_take_differences(verb, twice):
    def mean(k):
        decay, given = jt.example("decay"), {"parameters": {"k": k}}
        if verb == "mean_field":
            return jt.mean_field(decay, 1.0, **given)["A"][0]
        return jt.expectation(decay, "A", 1.0, paths=8, seed=0, **given)

    with pytest.raises(jt.InputError, match=r"first derivatives only\. .*difference"):
        twice(mean)(1.0)
