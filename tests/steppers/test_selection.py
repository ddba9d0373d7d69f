"""Choosing the reaction that fires."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtau.steppers.exact.direct import direct_draw
from jaxtau.steppers.exact.selection import weighted_row
from tests.checks import BOUND


@pytest.fixture(autouse=True)
def x64():
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize("rare", [0, 1])
def test_a_reaction_a_billion_times_rarer_gets_its_share_of_the_bits(rare):
    """Only the 2^12 extreme values of the 40 choice bits can select it."""
    choice = np.arange(2**12, dtype=np.uint64)
    choice = 2**40 - 1 - choice if rare else choice
    bits = (choice >> 8) | ((choice & 255) << 32)
    rates = jnp.broadcast_to(jnp.roll(jnp.array([1e-3, 1e6]), rare)[:, None], (2, len(bits)))
    share = np.sum(direct_draw(rates, jnp.asarray(bits))[1] == rare) / 2**40
    assert share == pytest.approx(1e-9, rel=1e-3)


@pytest.mark.parametrize("rows", [3, 33, 700])
def test_the_choice_follows_the_weights_and_never_takes_a_zero(rows):
    weights = np.random.default_rng(rows).random(rows) * (np.arange(rows) % 3 == 1)
    u = np.concatenate([(np.arange(20_000) + 0.5) / 20_000, [2.0**-41, 1 - 2.0**-41]])
    _, chosen = jax.jit(weighted_row)(jnp.broadcast_to(weights[:, None], (rows, len(u))), u)
    counts = np.bincount(chosen, minlength=rows)
    assert not counts[weights == 0].any()
    np.testing.assert_allclose(counts, weights / weights.sum() * 20_000, atol=BOUND)
