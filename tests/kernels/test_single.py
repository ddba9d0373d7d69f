"""One reaction's rate, and bounds on it over a box of counts."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtau as jt
from jaxtau.kernels.single import Box, single_laws
from tests.checks import network

pytestmark = pytest.mark.portable

LAWS = [
    *("k * X * Y", "X * (X - 1) * (X - 2) * Y", "X^k / (30^k + X^k)", "Y / (1 + (X / 20)^4)"),
    *("1 + floor(X / 49)", "1 + (X / n >= 1)", "1 + (X * 0.1 * 3 > 14.7)", "9 + X % 7", "X - Y"),
    *("5 + sqrt(X - 45)", "log(X - Y)", "abs(X - Y) + 1", "2 + sin(X / 3)", "3 + (X - 50)^2 / Y"),
    *("1 + (X == 49)", "piecewise(1, X > Y, 2)", "factorial(X / 10)", "2 + (X - 50)^(k - 1) / 99"),
    *(
        "exp(-X / Y)",
        "min(X, Y, 47)",
        "1 + 1 / (X - 49)^2",
        "2 + tan(X / 30)",
        "1 + 0 * (X - 49)^0.5",
    ),
    lambda x, p: 1 + jnp.floor(x["X"] / p["n"]),
    lambda x, p: jnp.sum(p["w"] * x["X"] / (p["w"] + x["Y"])),
    lambda x: jax.nn.sigmoid((x["X"] - 49) / 3),
]
MODEL = network(
    {"X": 0, "Y": 0, "Z": 0},
    *(jt.Reaction("0 -> Z", propensity=law) for law in LAWS),
    parameters={"k": 3.0, "n": 49.0, "w": np.arange(1.0, 4)},
)


@pytest.mark.slow
def test_a_bound_that_is_said_to_hold_does_so_at_every_count_in_its_box():
    centres = np.array(list(itertools.product(range(3, 60), (3, 40, 52), [3]))).T.astype(float)
    offsets = np.array(list(itertools.product(range(-2, 3), range(-2, 3), [0])), float)
    laws, (_, p, arrays) = single_laws(MODEL.kernel), MODEL.values().of_one_path(MODEL.structure)
    with jax.enable_x64(True):
        system, t = MODEL.kernel.bind(jnp.asarray(p)[:, None], arrays), jnp.zeros(centres.shape[1])
        box = Box(*map(jnp.asarray, (centres, centres - 2, centres + 2)), t, t)
        rates = jax.jit(system.propensities)
        true = np.array([rates(centres + offset[:, None], t) for offset in offsets])
        bound = jax.jit(lambda j, box: laws.bound(system, jnp.full(len(t), j, jnp.int32), box))
        rate = jax.jit(lambda j, x: laws.rate(system, jnp.full(len(t), j, jnp.int32), x, t))
        useful = 0
        for j, law in enumerate(LAWS):
            here, (weight, holds) = true[len(offsets) // 2, j], map(np.asarray, bound(j, box))
            np.testing.assert_allclose(rate(j, box.x), here, rtol=1e-12, err_msg=str(law))
            np.testing.assert_allclose(weight[~holds], here[~holds], rtol=1e-12, err_msg=str(law))
            assert np.all(true[:, j, holds] <= weight[holds] * (1 + 1e-12)), law
            useful += holds.any()
    assert useful >= len(LAWS) - 2  # A factorial has no interval form, nor a quotient of arrays.
