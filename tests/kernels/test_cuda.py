"""Every kernel lowers for CUDA, and none calls back to the host."""

import functools
import re

import jax
import numpy as np
import pytest

import jaxtau as jt
from experiments.models import eyam
from jaxtau.engine.loops.records import blank_loop
from jaxtau.engine.loops.resume import resume
from jaxtau.engine.request import Request
from jaxtau.inference.frem.forward_reverse import ForwardReverse, simulate_and_join
from jaxtau.inference.frem.maximisation import m_step
from jaxtau.inference.problem import InferenceProblem
from jaxtau.inference.transitions import Transitions
from jaxtau.kernels.terms import Terms
from jaxtau.model.pairs import side_by_side, split
from jaxtau.model.setup import Setup
from jaxtau.simulation.layouts import trial_steppers
from jaxtau.steppers.coupled.coupled import Coupled
from jaxtau.steppers.tracked import Tracked

SIR = jt.example("sir").replace(events=[jt.Event("t >= 30", {"beta": "beta / 2"})])
TERMS = jt.Network(
    SIR.species,
    SIR.parameters | {"term": jt.Table([0, 9, 50], [1, 2, 2])},
    [jt.Reaction("S + I -> 2 I", "beta * term * (2 + cos(t))"), SIR.reactions[1]],
)
ALONE = trial_steppers().values()
PAIRS = [(jt.Direct(), jt.Euler(1)), *((k(0.5), k(1)) for k in (jt.Euler, jt.Hybrid, jt.Mixed))]
CASES = [
    *((SIR, stepper) for stepper in [*ALONE, Tracked(jt.Direct(), Terms(SIR.kernel))]),
    *((side_by_side(SIR).network, Coupled(pair, SIR.kernel, "firings")) for pair in PAIRS),
    *((TERMS, stepper) for stepper in (jt.Direct(), jt.Rejection(), jt.Euler(1))),
    (split(SIR, SIR).network, jt.Direct()),
]


def host_calls(function, *arguments):
    """What a function, lowered for CUDA, would ask of the host or of a CPU library."""
    with jax.enable_x64(True):
        text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    return re.findall(r"callback|infeed|outfeed|stablehlo\.(?:send|recv)|lapack|xla_cpu", text)


def test_the_check_notices_a_callback():
    with pytest.raises((NotImplementedError, ValueError), match=r"host_callbacks|platform"):
        host_calls(lambda x: jax.pure_callback(np.sin, x, x), np.float32(1))


@pytest.mark.long
@pytest.mark.parametrize(("model", "stepper"), CASES, ids=[repr(case[1])[:40] for case in CASES])
def test_steppers_and_couplings_lower_with_no_call_to_the_host(model, stepper):
    request = Request(Setup.checked(model, seed=0), stepper, np.array([50.0]), 10**6, ())
    partition = request.partition("gpu", 1, 16 * 2**30)
    program, batch = request.program(partition.lanes, request.target("gpu")), request.batch(0, 1, 8)
    assert partition.lanes >= 2**16 and request.partition("gpu", 1, 2**28).size < partition.size
    leaves, tree = jax.tree.flatten(batch)

    def run(*leaves):
        batch = jax.tree.unflatten(tree, leaves)
        loop = blank_loop(program, batch, 8, 8, jax.numpy)
        return jax.tree.leaves(resume(program, batch, loop, True, 100))

    assert not host_calls(run, *leaves)


@pytest.mark.portable
def test_the_frem_update_lowers_with_no_call_to_the_host():
    model, data = eyam()
    problem = InferenceProblem.checked(Setup.checked(model, seed=0), data).fitting(
        ["beta", "gamma"]
    )
    bridges = ForwardReverse(problem, Transitions.of(problem))
    programs, batches, group = bridges.inputs(
        problem.guess[None], np.array([[0, 0, 4]]), [0, 1], 100, "gpu"
    )
    e_step = functools.partial(simulate_and_join, bridges.halves, programs, batches)
    assert not host_calls(
        lambda *a: jax.tree.leaves(e_step(*a)), group, np.ones((len(group), 2, 2))
    )
    vector, matrix = np.ones(2), np.eye(2)
    assert not host_calls(m_step, (vector, vector, matrix, vector, matrix), matrix, matrix)
