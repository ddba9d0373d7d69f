"""Long sums, and the tables of large networks."""

import jax
import numpy as np
import pytest

import jaxtau as jt
from experiments.models import binding_grid, seir_groups
from jaxtau.engine.request import Request
from jaxtau.engine.traced import run_traced
from jaxtau.expressions.rounding import equations_in
from jaxtau.kernels.kernel import kernel_of
from jaxtau.kernels.reads import reads_of
from jaxtau.kernels.scattered import Patterned
from jaxtau.model.setup import Setup
from jaxtau.settings import wide
from jaxtau.steppers.exact.tree import SumTree
from tests.checks import assert_mean


def mixing(n, law="sum(c[a, b] * X[b] / 3)"):
    weights = np.random.default_rng(0).random((n, n)) / n
    return jt.Network(
        {"X[g]": np.arange(n) + 20},
        {"c[g, g]": weights},
        [jt.Reaction("0 -> X[a]", propensity=law), jt.Reaction("X[a] -> 0", 0.3)],
        dimensions={"g": n},
    )


@pytest.mark.slow
@pytest.mark.parametrize("n", [9, 40])
def test_laws_and_their_slopes(n):
    model = mixing(n, "floor(sum(X[b] / 49)) + sum(c[a, b] * X[b] * sum(c[b, d] * X[d]))")
    kernel, c, x = kernel_of(model), model.parameters["c"], 49.0 * np.arange(n)

    def law(x):
        return np.floor((x / 49).sum()) + c @ (x * (c @ x))

    with wide():
        system = kernel.bind(model.values().table(model.structure.parameters).T, {})
        assert np.allclose(system.propensities(x[:, None], np.zeros(1))[:n, 0], law(x), rtol=1e-13)
        shifted = system.evaluate(reads_of(kernel).shifted_at(range(n)), x[:, None], np.zeros(1))
    assert np.allclose(shifted[:, 0], [law(x + more)[0] for more in np.eye(n)], rtol=1e-12)


@pytest.mark.long
@pytest.mark.portable
@pytest.mark.parametrize(
    ("method", "season"),
    [
        (jt.Direct(), "1"),
        (jt.Rejection(), "1"),
        (jt.Trapezoidal(0.05), "1"),
        (jt.Direct(), "(1 + sin(t))"),
        (jt.Rejection(), "(1 + sin(t))"),
        (jt.NextReaction(), "(1 + sin(t))"),
        (jt.Adaptive(), "1"),
    ],
)
def test_the_mean_of_a_linear_network(method, season):
    model = mixing(20, f"{season} * sum(c[a, b] * X[b])")
    run = jt.simulate(model, 2.0, 2000, method=method, seed=0)
    assert_mean(run["X"][:, 0], jt.mean_field(model, 2.0)["X"][0])


def traced(model, method):
    request = Request(Setup.checked(model, seed=0), method, np.ones(1), 64, ())
    with wide():
        return list(equations_in(jax.make_jaxpr(lambda: run_traced(request).outcome)().jaxpr))


@pytest.mark.slow
@pytest.mark.parametrize("method", [jt.Euler(0.1), jt.Rejection()])
def test_the_code_does_not_grow_with_a_dimension(method):
    small, large = (len(traced(seir_groups(n), method)) for n in (40, 120))
    assert large < 1.4 * small  # Each level of a tree of sums has up to 32 rows.


def test_a_leap_computes_the_contact_sums_once():
    def divisions(equations):
        return sum(
            e.primitive.name == "div" and e.outvars[0].aval.shape == (256, 64) for e in equations
        )

    (loop,) = (
        e
        for e in traced(seir_groups(16), jt.Euler(0.1))
        if e.primitive.name == "while" and is_innermost(e, divisions)
    )
    assert divisions(equations_in(loop.params["body_jaxpr"].jaxpr)) == 1


def is_innermost(loop, count):
    inner = list(equations_in(loop.params["body_jaxpr"].jaxpr))
    loops = (e.params["body_jaxpr"].jaxpr for e in inner if e.primitive.name == "while")
    return count(inner) and not any(count(equations_in(own)) for own in loops)


@pytest.mark.parametrize("own", [0, 1])
@pytest.mark.parametrize("lanes", [1, 5])
def test_a_table_held_as_patterns_gives_its_rows(own, lanes):
    k = np.arange(140_000, dtype=np.int32)
    table = np.stack([k % 3, own * k, k // 4, k // 4 + k % 4], 1)
    held, index = Patterned(table, np.array([False, False, True, True]), 1), k[::-13_001][:lanes]
    assert held._keys.shape[1] == 2 + own
    assert np.array_equal(held.look_up(index, slice(1, None)), table[index, 1:].T)


@pytest.mark.slow
def test_a_tree_with_no_starts_for_its_leaves_finds_the_same_leaf():
    weights, u = (
        np.random.default_rng(0).integers(0, 4, (70_000, 1)) * 1.0,
        np.linspace(0.001, 0.999, 9),
    )
    with wide():
        tree = SumTree.of(jax.numpy.tile(weights, (1, 9))).updated(
            np.full(9, 77, np.int32), np.full(9, 900.0), None
        )
        weights[77] = 900
        assert tree.starts[0] is None
        assert np.array_equal(
            tree.find(u), np.searchsorted(weights.cumsum(), u * weights.sum(), "right")
        )


@pytest.mark.slow
def test_a_large_grid_binds_as_its_mean_field_does():
    run = jt.simulate(
        binding_grid(70), 0.02, seed=0, parameters={"D": 50.0}, initial={"A": 200, "B": 200}
    )
    one = jt.mean_field(binding_grid(1), 0.02, initial={"A": 200, "B": 200})["C"].item()
    assert (run["A"] + run["C"]).sum() == 200 * 4900 and run["C"].mean() == pytest.approx(
        one, rel=0.01
    )


@pytest.mark.long
def test_a_gradient_through_long_sums_and_an_event():
    law = "k * sum(c[a, b] * X[b])"
    model = mixing(12).replace(
        parameters={"k": 1.0},
        reactions=[jt.Reaction("0 -> X[a]", propensity=law)],
        events=[jt.Event.at(0.5, {"k": "k^2"})],
    )
    found = jt.sensitivity(model, "sum(X[a])", 1.0, wrt=["k", "c[0, 3]"], paths=4000, seed=0)
    for name, value in found.value.items():
        ends = ({name: model.parameters[name] + step} for step in (1e-4, -1e-4))
        up, down = (jt.mean_field(model, 1.0, parameters=own)["X"].sum() for own in ends)
        assert abs(value - (up - down) / 2e-4) < 2.3 * found.error[name] < 0.02 * value
