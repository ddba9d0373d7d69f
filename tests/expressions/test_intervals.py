"""Interval arithmetic in time."""

import jax
import numpy as np
import pytest

from jaxtau.expressions.intervals import enclose
from jaxtau.expressions.operations import evaluator
from jaxtau.expressions.parser import parse_expression


@pytest.mark.parametrize(
    "text",
    [
        *("t^2 - t^3", "t^-2", "t^-1", "2^t", "t^2.5", "t^(1 + 2)", "abs(t)^t", "1 / (t - 1)"),
        *("sin(3*t) * cos(t)", "tan(t)", "t % 0.7", "t % -2", "rem(t, 1.5)", "floor(t) == 1"),
        *("sqrt(t) + log(t)", "acos(t / 4)", "cosh(t) - tanh(t)", "max(t, 1) * min(-t, 2)"),
        *(
            "piecewise(t, t < 0, sqrt(t - 1), t > 1, 5)",
            "xor(t > 0, t > 1)",
            "not t",
            "sign(t) * trunc(t)",
        ),
    ],
)
def test_enclosures_hold_every_value(text):
    from jaxtau.expressions import nodes as ex

    tree = ex.substitute(parse_expression(text), {"t": ex.TIME})
    generator = np.random.default_rng(0)
    begin, width = generator.uniform(-5, 5, 400), 10 ** generator.uniform(-3, 1, 400)
    with jax.enable_x64(True):
        bounds = jax.jit(lambda a, b: enclose(lambda t: evaluator({}, t)(tree), a, b))
        low, high = map(np.asarray, bounds(begin, begin + width))
    values = evaluator({}, begin + width * np.linspace(0, 1, 50)[:, None])(tree)
    tight = (width < 0.01) & np.isfinite(values).all(0)
    slack = 1e-9 * (1 + abs(values))
    assert np.all(np.isnan(values) | ((low <= values + slack) & (values - slack <= high)))
    assert np.median(high[tight] - low[tight]) < 0.5
