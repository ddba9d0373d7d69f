"""Networks that are driven by tables."""

import jax
import numpy as np
import pytest

import jaxtau as jt
from tests.checks import assert_mean, network

pytestmark = pytest.mark.usefixtures("every_core")
SIR, DECAY = jt.example("sir"), jt.example("decay")
TIMES = [0.0, 50.0, 50.0, 250.0]


@pytest.fixture(scope="module")
def run():
    return jt.simulate(SIR, TIMES, 500, seed=0)


@pytest.mark.long
@pytest.mark.parametrize(
    "method", [jt.Direct(), jt.NextReaction(), jt.Rejection(), jt.Midpoint(0.02)], ids=repr
)
@pytest.mark.filterwarnings("ignore:.*below zero")
@pytest.mark.portable
def test_a_large_network_of_mixed_laws(method):
    """Forty species, each fed and drained, in four kinds of law, so the kernel reorders them."""
    n, reactions = 40, []
    for i in range(n):
        feed = {"rate": f"c * {i + 1}"} if i % 2 else {"propensity": f"{i + 1} * (1 + 0 * t)"}
        drain = {"rate": 1.0} if i % 3 else {"propensity": f"X{i} * (1 + X{i}) / (X{i} + 1)"}
        reactions += [jt.Reaction(f"0 -> X{i}", **feed), jt.Reaction(f"X{i} -> 0", **drain)]
    model = network({f"X{i}": 0 for i in range(n)}, *reactions, parameters={"c": 1.0})
    assert not model.kernel.unrolled
    run = jt.simulate(model, 1.0, 1000, method=method, seed=0)
    assert_mean(run.states[:, 0], np.arange(1, n + 1) * (1 - np.exp(-1)))
    if method == jt.Direct():
        path = jt.trajectory(model, 0.2, seed=0)
        changes = model.stoichiometry[path.reactions[1:]]
        np.testing.assert_array_equal(np.diff(path.states, axis=0), changes)


@pytest.mark.parametrize("method", ["direct", "rejection"])
def test_the_code_for_a_large_network_does_not_grow_with_it(method):
    from experiments.models import chain

    def operations(n):
        lowered = jax.jit(
            lambda k: (
                jt.simulate(chain(n), 1.0, 64, parameters={"k": k}, method=method, seed=0).states
            )
        )
        return lowered.lower(1.0).as_text().count("\n")

    # A level is added to the search tree for each factor of 8 or 16.
    assert operations(4000) < 1.5 * operations(250)
