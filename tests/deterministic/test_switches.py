"""Derivatives through rates that jump, at times that the parameters or the amounts move."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxtau as jt
from tests.checks import network

pytestmark = pytest.mark.slow

END = 8.0
RISE = jt.Table([-10, 1, 20], [0, 1, 1])
# Each law, and its integral up to END for a, b and w near those of `POINTS`.
IN_TIME = {
    "Step": ("k * (t >= a) + 1", lambda k, a, b, w: k * (END - a) + END),
    "Window": ("k * (a <= t and t < a + w)", lambda k, a, b, w: k * w),
    "Pieces": ("piecewise(1, t < a, k * t)", lambda k, a, b, w: a + k * (END**2 - a**2) / 2),
    "Stairs": ("k * (floor((t - a) / 5) + 1)", lambda k, a, b, w: k * (END - a)),
    "Weekly": ("k * ((t - a) % 5 < w)", lambda k, a, b, w: k * (a + w - 5) + k * w),
    "Two": ("k * (t > a) + 3 * (t > b)", lambda k, a, b, w: k * (END - a) + 3 * (END - b)),
    "Curve": ("k * (t^2 > 5 * a)", lambda k, a, b, w: k * (END - (5 * a) ** 0.5)),
    "Ramp": ("k * max(t - a, 0)", lambda k, a, b, w: k * (END - a) ** 2 / 2),
    "Root": (
        "piecewise(k + sqrt(t - 3), t > a, 0)",
        lambda k, a, b, w: k * (END - a) + ((END - 3) ** 1.5 - (a - 3) ** 1.5) / 1.5,
    ),
    "Lagged": (lambda x, p, t: p["k"] * RISE(t - p["a"]), lambda k, a, b, w: k * (END - a - 1)),
    "Function": (
        lambda x, p, t: jnp.where(t < p["a"], 1.0, p["k"]) + (t - p["b"]) // 5 + 1,
        lambda k, a, b, w: a + k * (END - a) + END - b,
    ),
}
# Two switches at one instant; one at an output time; and a jump of size zero.
POINTS = [(20.0, 4.8, 4.3, 1.5), (20.0, 4.5, 4.5, 1.5), (20.0, 4.0, 4.3, 1.5), (0.0, 4.8, 4.3, 1.5)]


def births(laws, **more):
    reactions = (jt.Reaction(f"0 -> {name}", propensity=law) for name, law in laws.items())
    return network(dict.fromkeys(laws, 0), *reactions, **more)


def slopes(function, point):
    """By central differences, of a closed form."""
    steps = 1e-5 * np.eye(len(point))
    return np.array([function(*(point + h)) - function(*(point - h)) for h in steps]).T / 2e-5


@pytest.mark.portable
def test_the_mean_field_follows_the_time_of_a_switch_however_it_is_written():
    names = ("k", "a", "b", "w")
    laws = {name: law for name, (law, _) in IN_TIME.items()}
    model = births(laws, parameters=dict.fromkeys(names, 1))

    @jax.jit
    @jax.jacrev
    def jacobian(values):
        parameters = dict(zip(names, values, strict=True))
        return jt.mean_field(model, [4.0, END], parameters=parameters).states[-1]

    for point in np.array(POINTS):
        for (name, (_, exact)), found in zip(IN_TIME.items(), jacobian(point), strict=True):
            assert_allclose(found, slopes(exact, point), 1e-4, 1e-4, err_msg=f"{name} at {point}")


def test_a_threshold_on_an_amount_moves_with_all_that_moves_the_amount():
    """X reaches c at the time c / r. It then grows three times as fast, and Y is made."""
    laws = {"X": "piecewise(r, X < c, 3 * r)", "Y": "k * (X >= c)", "Z": "floor(X / (4 * c))"}
    model = births(laws, parameters={"r": 1, "c": 1, "k": 1})

    def exact(r, c, k):
        left = END - c / r
        return np.array([c + 3 * r * left, k * left, left - c / r])

    @jax.jit
    @jax.jacfwd
    def jacobian(values):
        return jt.mean_field(model, END, parameters=dict(zip("rck", values, strict=True))).states[0]

    for point in np.array([(2.0, 6.0, 5.0), (2.0, 6.0, 0.0)]):
        assert_allclose(jacobian(point), slopes(exact, point), 1e-4, 1e-4)


@pytest.mark.portable
def test_the_moments_follow_a_switch_in_time_and_a_corner_in_an_amount():
    laws = {"X": "k * (t >= a) + 1", "Y": "r", "Z": "max(Y - c, 0)"}
    model = births(laws, parameters=dict.fromkeys("karc", 1))

    def exact(k, a, r, c):
        """By the closure, Z's rate has the slope 1 in Y from when Y's mean is c."""
        mean = k * (END - a) + END
        return np.array([mean, mean, r * (END**2 - (c / r) ** 2) / 2])

    def found(values):
        result = jt.moments(model, END, parameters=dict(zip("karc", values, strict=True)))
        return jnp.stack(
            [result.mean[0, 0], result.covariance[0, 0, 0], result.covariance[0, 1, 2]]
        )

    point = np.array([20.0, 4.8, 100.0, 300.0])
    assert_allclose(jax.jacfwd(found)(point), slopes(exact, point), 1e-4, 1e-4)


@pytest.mark.long
def test_a_table_whose_times_move_and_a_trigger_that_is_a_curve():
    model = births(
        {"X": "u", "Y": "on", "Z": "late"},
        parameters={"u": jt.Table([0, 1, 20], [1, 21, 21]), "a": 1, "on": 0, "late": 0},
        events=[jt.Event("t^2 >= 5 * a", {"on": 7}), jt.Event("t >= a", {"late": 2})],
    )

    @jax.jit
    @jax.jacfwd
    def jacobian(a):
        table = jt.Table(jnp.array([0, a, 20]), [1, 21, 21])
        return jt.mean_field(model, [4.0, END], parameters={"u": table, "a": a}).states

    assert_allclose(jacobian(4.8)[1], [-20, -7 * 2.5 / 24**0.5, -2], 1e-5)
    # At an output time it is the derivative from below, since that output includes the switch.
    assert_allclose(jacobian(4.0), [[-20, 0, -2], [-20, -7 * 2.5 / 20**0.5, -2]], 1e-5, 1e-6)


ONSET = births({"X": "k * (t >= t0) + 1"}, parameters={"k": 20, "t0": 4.8})


def test_the_exact_likelihood_follows_the_time_of_a_switch():
    data = pd.DataFrame({"time": [5.0], "X": [17]})

    def found(values):
        parameters = {"k": values[0], "t0": values[1]}
        return jt.log_likelihood(ONSET, data, method="exact", parameters=parameters).value

    point = np.array([20.0, 4.8])
    exact = slopes(lambda k, t0: stats.poisson.logpmf(17, 5 + k * (5 - t0)), point)
    assert_allclose(jax.grad(found)(point), exact, 1e-5)


@pytest.mark.parametrize("guess", [0.7, 3.0, 3.5, 7.2])
def test_the_day_of_an_onset_is_fitted_from_any_guess(guess):
    reaction = jt.Reaction("0 -> X", "k * (t >= t0) + 1", name="birth")
    model = network(
        {"X": 0}, reaction, parameters={"k": 15, "t0": guess}, incidence={"cases": "birth"}
    )
    data = pd.DataFrame({"time": np.arange(1.0, 9), "cases": [1, 0, 2, 1, 13, 22, 20, 21]})
    fit = jt.fit(model, data, wrt=["k", "t0"], noise=jt.PoissonNoise(), method="mean-field")
    assert fit.converged
    assert_allclose([fit.parameters["t0"], fit.parameters["k"]], [4.4, 20], 1e-3)
    assert_allclose(fit.standard_errors["k"], (21 / 3) ** 0.5, 1e-2)


def test_a_step_inside_a_loop_is_warned_of_and_the_advised_form_is_right():
    def slope(step):
        model = births({"X": "1", "Y": step}, parameters={"c": 3})
        return jax.grad(lambda c: jt.mean_field(model, END, parameters={"c": c})["Y"][0])

    def looped(x, p):
        return jax.lax.fori_loop(0, 2, lambda _, total: total + (x["X"] > p["c"]), 0.0)

    with pytest.warns(jt.JaxtauWarning, match="Write the step with jnp.where"):
        jax.eval_shape(slope(looped), 3.0)
    assert_allclose(slope(lambda x, p: jnp.where(x["X"] > p["c"], 2.0, 0))(3.0), -2, 1e-5)


@pytest.mark.long
def test_an_amount_that_slides_along_its_threshold_has_no_derivative():
    model = network({"X": 0}, ("0 -> X", "3 * (X < c)"), ("X -> 0", 1), parameters={"c": 1})

    @jax.jit
    @jax.grad
    def slope(c, t):
        return jt.mean_field(model, t, parameters={"c": c}, rtol=1e-4, atol=1e-4)["X"][0]

    assert slope(1.0, 0.3) == 0 and np.isnan(slope(1.0, 0.5))


def test_events_at_one_instant_have_a_derivative_only_where_they_move_together():
    model = network(
        {"X": 0},
        ("0 -> X", "3 * u + 7 * v"),
        parameters={"a": 1, "gap": 0, "u": 0, "v": 0},
        events=[jt.Event("t >= a", {"u": 1}), jt.Event("t >= a + gap", {"v": 1})],
    )
    slopes = jax.jacfwd(lambda own: jt.mean_field(model, 2.0, parameters=own)["X"][0])
    tied, apart = (slopes({"a": 1.0, "gap": gap}) for gap in (0.0, 1e-3))
    assert_allclose([tied["a"], tied["gap"]], [-10, np.nan], 1e-5)
    assert_allclose([apart["a"], apart["gap"]], [-10, -7], 1e-5)
