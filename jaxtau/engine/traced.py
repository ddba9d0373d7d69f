"""A whole request as one JAX computation, for use under `jit` and `vmap`."""

import dataclasses
import functools
from typing import NoReturn

import jax
import jax.numpy as jnp
from jax import Array

from jaxtau.cluster.devices import default_platform
from jaxtau.compiled import for_each_model
from jaxtau.engine.chunks import Chunk
from jaxtau.engine.loops.lanes import Batch, Program, valid_inputs
from jaxtau.engine.loops.records import MISSING, blank_loop
from jaxtau.engine.loops.resume import resume
from jaxtau.engine.partition import lanes_for, lanes_with_queues
from jaxtau.engine.request import Request
from jaxtau.errors import InputError, TooLargeError
from jaxtau.kernels import xla
from jaxtau.kernels.derivatives import Points, all_at_once, one_by_one
from jaxtau.status import Status


@for_each_model(0, 1, 3)
def _whole_batch(program: Program, paths: int, batch: Batch, points: Points) -> Chunk:
    if points.axes:
        lanes = lanes_for(program.kernel, batch.stepper.sparse, paths, program.target, points.size)
        lanes = lanes_with_queues(lanes, program.room, program.target, points.size)
        program = dataclasses.replace(program, lanes=min(program.lanes, lanes))
    outputs = len(batch.times)
    valid = valid_inputs(batch)
    # Bad inputs could keep the loop from ending, so those paths run on harmless ones.
    ordered = valid_inputs(batch._replace(initial=jnp.zeros((1, 1)), parameters=jnp.zeros((1, 1))))
    batch = batch._replace(
        times=jnp.where(ordered[0], batch.times, 0),
        start=jnp.where(ordered[0], batch.start, 0),
        initial=jnp.nan_to_num(batch.initial),
    )
    loop = blank_loop(program, batch, paths, paths * outputs, jnp)
    loop, _ = resume(program, batch, loop, True, 2**62, points.axes)
    chunk = Chunk.of(loop.records, 0, paths, outputs)
    status = jnp.where(valid, chunk.outcome.status, int(Status.BAD_INPUT))
    counts = jnp.where(valid[:, None, None], chunk.counts, MISSING)
    return chunk._replace(first=None, counts=counts, outcome=chunk.outcome._replace(status=status))  # type: ignore[arg-type]


def run_batch(program: Program, paths: int, batch: Batch) -> Chunk:
    """Simulate an unpadded batch. Needs 64-bit mode."""
    mappable = all_at_once if program.target is xla.Target.UNROLLED else one_by_one
    run = mappable(functools.partial(_whole_batch, program, paths))
    return run(jax.tree.map(_refuse_derivative, batch))._replace(first=0)


@jax.custom_jvp
def _no_derivative(x: Array) -> Array:
    return x


@_no_derivative.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> NoReturn:
    raise InputError(
        "Simulated paths are step functions of their parameters, so differentiating them would "
        "give zero, not the gradient of their mean. Differentiate jaxtau.expectation instead, or "
        "call jaxtau.sensitivity."
    )


def _refuse_derivative(x: Array) -> Array:
    return _no_derivative(x) if isinstance(x, jax.core.Tracer) else x


def run_traced(request: Request) -> Chunk:
    """Simulate a request in the computation that is being traced. Needs 64-bit mode."""
    if request.paths * len(request.times) >= 2**31 - 1:
        raise TooLargeError(
            "Under jit, paths × times must be below 2^31. Call summarize outside jit instead."
        )
    target = request.target(default_platform(), outermost=False)
    program = request.program(request.lanes_for(request.paths, target), target)
    return run_batch(program, request.paths, request.batch(0, request.paths))
