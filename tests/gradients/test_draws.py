"""Derivatives in the arguments of laws, and error bars where draws are rare."""

import jax
import numpy as np
import pytest

import jaxtau as jt
from tests.checks import BOUND, network


def assert_slopes(found, **expected):
    for name, slope in expected.items():
        error = BOUND / 1.96 * np.asarray(found.error[name])
        assert np.all(abs(found.value[name] - slope) <= error), (name, found.value[name])
        assert np.all(error < 0.2 * np.abs(slope)), (name, error)


@pytest.mark.long
def test_a_burst_size_is_differentiated_through_other_draws_parameters_and_events():
    """The burst's mean is 3 a s until an event doubles it, and s is computed from c."""
    burst = jt.Reaction("0 -> n P", "k", draws={"n": "poisson(g * s)", "g": "gamma(a, 3)"})
    model = network(
        {"P": 0},
        burst,
        parameters={"k": 4, "a": 2, "c": 0.5, "s": "c^2"},
        events=[jt.Event("t >= 1", {"s": "2 * s"})],
    )
    found = jt.sensitivity(model, "P", [1.0, 2.0], wrt=["k", "a", "c"], paths=100_000, seed=0)
    mean = 4 * 3 * 2 * 0.25 * np.array([1, 3])
    assert_slopes(found, k=mean / 4, a=mean / 2, c=2 * mean / 0.5)


@pytest.mark.long
def test_differences_couple_the_draws_and_move_a_fixed_delay():
    model = network(
        {"P": "binomial(n, 0.5)"},
        jt.Reaction("0 -> m P", 10, draws={"m": "geometric(b)"}, delay="lag"),
        events=[jt.Event.at(2.5, {"P": "binomial(P, 0.5)"})],
        parameters={"b": 4, "lag": 1, "n": 1000},
    )
    method = jt.FiniteDifferences(relative_step=0.1)
    found = jt.sensitivity(
        model, "P", 3.0, wrt=["b", "lag", "n"], paths=20_000, method=method, seed=0
    )
    assert_slopes(found, b=12.5, lag=-20, n=0.25)
    # Independent paths would have 1.96 × √2 × 20 / 0.4 / √20,000, which is about 1.
    assert found.error["b"] < 0.5


def drawing(size="1", delay=None, first=0, rate="1", **parameters):
    reaction = jt.Reaction("0 -> n A", rate, draws={"n": size}, delay=delay)
    return network({"A": first}, reaction, parameters={"k": 2} | parameters)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "quantity", "message"),
    [
        (drawing("k + poisson(1)"), "A", "changes a coefficient"),
        (drawing("uniform(0, 4) < k"), "A", "changes a coefficient"),
        (drawing("binomial(k, 0.5)"), "A", r"sets n in binomial\(\)"),
        (drawing(delay="k"), "A", "moves the delay"),
        (drawing(delay="uniform(0, k)"), "A", r"sets high in uniform\(\)"),
        (drawing(first="k + poisson(1)"), "A", "sets the initial count"),
        (drawing(rate="r > k", r="gamma(2, 1)"), "A", "threshold"),
        (drawing("poisson(gamma(2, 1) > k)"), "A", "threshold"),
        (drawing(r="gamma(2, 1)"), "r > k", "threshold"),
        (drawing("poisson(k - 2)"), "A", "edge of its range"),
        (drawing(first="poisson(k - 2)"), "A", "edge of its range"),
        (drawing(k="gamma(2, 1)"), "A", "drawn for each path"),
    ],
)
def test_the_likelihood_ratio_refuses_what_has_no_score(model, quantity, message):
    with pytest.raises(jt.InputError, match=message):
        jt.sensitivity(model, quantity, 1.0, wrt="k", paths=128, seed=0)


def test_leaps_have_no_score_for_a_reactions_draws():
    def mean(k):
        given = {"paths": 9, "seed": 0, "method": jt.Euler(0.1), "parameters": {"k": k}}
        return jt.expectation(drawing("poisson(k)"), "A", 1.0, **given)

    with pytest.raises(jt.InputError, match="Use an exact method"):
        jax.grad(mean)(2.0)


@pytest.mark.slow
def test_a_drawn_parameter_may_be_scaled_by_one_that_is_varied():
    model = network({"A": 0}, ("0 -> A", "r"), parameters={"k": 5, "r": "k * uniform(1, 2)"})
    assert_slopes(jt.sensitivity(model, "A", 2.0, wrt="k", paths=20_000, seed=0), k=3)


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "mean"),
    [
        (network({"A": "poisson(1e-5)", "B": 0}, ("A -> A + B", 1e4)), 0.1),
        (
            network(
                {"B": 0}, jt.Reaction("0 -> n B", 1, draws={"n": "1 + 1e5 * binomial(1, 1e-5)"})
            ),
            2,
        ),
    ],
    ids=["start", "burst"],
)
def test_a_draw_that_no_path_made_counts_in_the_error(model, mean):
    with pytest.warns(jt.JaxtauWarning, match="did not reach"):
        found = jt.estimate(model, "B", 1.0, atol=0.03, seed=0, max_work=1e5)
    assert not found.converged and abs(found.value - mean) < found.error


@pytest.mark.slow
@pytest.mark.long
def test_a_drawn_period_that_is_seldom_long_counts_in_the_error():
    model = jt.Network(
        {"A": 0},
        {"period": "1 + 1e6 * binomial(1, 1e-5)"},
        [jt.Reaction("0 -> A", 5)],
        events=[jt.Event.every("period", {"A": 0})],
    )
    with pytest.warns(jt.JaxtauWarning, match="did not reach"):
        found = jt.estimate(model, "1e5 * (A > 40)", 20.5, atol=0.03, seed=0, max_work=1e5)
    assert not found.converged and abs(found.value - 1) < found.error
