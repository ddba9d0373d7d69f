"""A derivative that does not exist spoils no other, and the advice in a refusal works."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtau as jt
from jaxtau.kernels.slopes import pushed
from tests.checks import BOUND, LEVEL, network

SURE = {"confidence": 1 - LEVEL, "seed": 0}
PATHS = 20_000


def assert_slope(found, name, truth):
    assert np.all(abs(found.value[name] - truth) <= found.error[name])
    assert np.all(found.error[name] < 0.3 * np.max(np.abs(truth)))


def dosed(x, p, t):
    return jnp.where(t < 1, p["u"][0], jnp.where(t < 2, p["u"][1], p["u"][2]))


def policy(x, p):
    return p["w"][x["Y"].astype(int)] + jnp.take(p["w"], x["Y"].astype(int), mode="clip")


# X arrives at the dose of each unit of time. Y flips at the rates 2 w. Z arrives at `more`, since
# the rest of its rates are zero.
DOSES = network(
    {"X": 0, "Y": 0, "Z": 0},
    jt.Reaction("0 -> X", propensity=dosed),
    jt.Reaction("0 -> Y", propensity=lambda x, p: (x["Y"] == 0) * policy(x, p)),
    jt.Reaction("Y -> 0", propensity=policy),
    ("0 -> Z", "more + sqrt(K * drug)"),
    jt.Reaction("0 -> Z", propensity="(1 + X) / (1 + (K / drug)^2)"),
    parameters={"u": np.ones(3), "w": np.ones(2), "more": 2.0, "K": 3.0, "drug": 0.0},
)


@pytest.mark.slow
@pytest.mark.parametrize("differentiate", [jax.jacfwd, jax.jacrev])
def test_a_dose_of_zero_spoils_no_other_derivative(differentiate):
    """The policy is read by an index, in the caller's 32-bit mode."""

    def means(parameters):
        given = {"parameters": parameters, "paths": PATHS, "seed": 0}
        return dict(jt.expectation(DOSES, ["X", "Y", "Z"], [0.5, 3.0], **given))

    point = {"u": jnp.array([2.0, 0.0, 1.0]), "w": jnp.ones(2), "more": 2.0, "K": 3.0, "drug": 0.0}
    found = differentiate(means)(point)
    # Each sample is a centred count times a score. Their variances are at most 8 and 6.
    bound = BOUND * np.sqrt(3 * 8 * 6 / PATHS) / 2
    expected = [[0.5, 0, 0], [1, np.nan, 1]]
    np.testing.assert_allclose(found["X"]["u"], expected, atol=bound)
    np.testing.assert_allclose(found["Z"]["more"], [0.5, 3], atol=bound)
    np.testing.assert_array_equal(found["Z"]["K"], 0)
    # Y is nearly at its stationary mean, w₀ / (w₀ + w₁). A score's variance is 3.
    np.testing.assert_allclose(found["Y"]["w"][1], [0.25, -0.25], atol=BOUND * (1 / PATHS) ** 0.5)


def test_only_the_outputs_that_a_missing_derivative_reaches_are_nan():
    jacobian = jnp.array([[1.0, np.nan], [2.0, 3.0]])
    for differentiate in (jax.jacfwd, jax.jacrev):
        found = jax.jit(differentiate(lambda v: pushed(jacobian, v)))(jnp.ones(2))
        np.testing.assert_array_equal(found, jacobian)


TABLE = jt.Table([0, 1, 2], [4.0, 2.0, 2.0], "linear")


def filling(start, rate="flow", **parameters):
    reaction = jt.Reaction("0 -> X", propensity=rate)
    return network({"X": start}, reaction, ("X -> 0", 1), parameters={"flow": TABLE} | parameters)


def mean(model, paths=128, times=1.0, **given):
    return jt.expectation(model, "X", times, paths=paths, seed=0, **given)


@pytest.mark.slow
def test_the_advice_for_an_initial_count_works():
    advice = r"\{'X': 'n'\}.*FiniteDifferences\(step=1, centred=False\).*poisson\(n\)"
    with pytest.raises(jt.InputError, match=advice):
        jax.grad(lambda n: mean(filling(10), initial={"X": n}))(10.0)
    with pytest.raises(jt.InputError, match=advice):
        jt.sensitivity(filling(10), "X", 1.0, wrt="X", paths=128)
    model = filling("n", "3", n=10)
    for method in (None, jt.FiniteDifferences()):
        with pytest.raises(jt.InputError, match=r"FiniteDifferences\(step=1, centred=False\)"):
            jt.sensitivity(model, "X", 1.0, wrt="n", paths=128, method=method)
    method = jt.FiniteDifferences(step=1, centred=False)
    found = jt.sensitivity(model, "X", 1.0, wrt="n", paths=4000, method=method, **SURE)
    assert_slope(found, "n", np.exp(-1))


@pytest.mark.slow
def test_the_advice_for_a_table_and_for_a_drawn_start_works():
    advice = r"'scale \* flow'.*jnp.interp"
    with pytest.raises(jt.InputError, match=advice):
        jax.grad(lambda v: mean(filling(0), parameters={"flow": jt.Table([0, 1], v)}))(jnp.ones(2))
    with pytest.raises(jt.InputError, match=advice):
        jt.sensitivity(filling(0), "X", 1.0, wrt="flow", paths=128)
    model = network(
        {"X": "poisson(n)"},
        ("0 -> X", "scale * flow"),
        ("0 -> X", lambda x, p, t: jnp.interp(t, jnp.array([0.0, 1.0]), p["values"])),
        parameters={"flow": TABLE, "scale": 1.0, "n": 2.0, "values": np.ones(2)},
    )
    point = {"scale": 1.0, "n": 2.0, "values": jnp.ones(2)}
    found = jax.grad(lambda p: mean(model, PATHS, parameters=p))(point)
    # The variance of X is 6, and those of the scores are 3, 1/2 and 1/3.
    for name, truth, score in (("scale", 3, 3), ("n", 1, 1 / 2), ("values", 0.5, 1 / 3)):
        np.testing.assert_allclose(found[name], truth, atol=BOUND * np.sqrt(3 * 6 * score / PATHS))


@pytest.mark.slow
def test_the_advice_for_an_array_with_a_zero_works():
    reaction = jt.Reaction("0 -> X", propensity=lambda x, p: p["u"][0] + 0 * p["u"][1])
    model = network({"X": 0}, reaction, parameters={"u": np.array([0.0, 1.0])})
    method = jt.FiniteDifferences(step=1, centred=False)
    for refused in (None, method):
        with pytest.raises(jt.InputError, match=r"declare 'u' as 'u\[i\]'"):
            jt.sensitivity(model, "X", 1.0, paths=128, method=refused, seed=0)
    model = network({"X": 0}, reaction, parameters={"u[i]": [0, 1]}, dimensions={"i": 2})
    found = jt.sensitivity(model, "X", 1.0, wrt="u[0]", paths=4000, method=method, **SURE)
    assert_slope(found, "u[0]", 1)


def test_a_derivative_in_a_time_or_in_a_list_is_refused_with_what_to_do():
    with pytest.raises(jt.InputError, match=r"in times=\. Take the difference"):
        jax.grad(lambda t: mean(filling(0), times=t))(1.0)
    with pytest.raises(jt.InputError, match="as one array"):
        jax.grad(lambda u: mean(DOSES, parameters={"w": [u, u]}))(1.0)


@pytest.mark.slow
def test_the_time_as_a_quantity_warns_that_it_is_not_that_of_stopping():
    model = network({"X": 1, "clock": 0}, ("X -> 0", "d"), ("0 -> clock", 1), parameters={"d": 0.5})
    asked = {"times": 100.0, "stop": "X == 0", **SURE}
    with pytest.warns(jt.JaxtauWarning, match="not the time of stopping.*'0 -> clock'"):
        jt.estimate(model, "t", atol=0.1, **asked)
    assert abs(jt.estimate(model, "clock", atol=0.1, **asked).value - 2) < 0.1
    with pytest.warns(jt.JaxtauWarning, match="'late' reads the output time"):
        found = jt.sensitivity(model, {"c": "clock", "late": "t > 5"}, paths=PATHS, **asked)
    assert abs(found.value["d"]["c"] + 4) < found.error["d"]["c"] < 2
