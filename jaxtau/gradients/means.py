"""Sample means and their Jacobians as one JAX computation, in memory that stays fixed."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PyTree

from jaxtau.arrays import Scalar
from jaxtau.cluster.devices import default_platform
from jaxtau.engine.chunks import Outputs
from jaxtau.engine.outcome import Outcome
from jaxtau.engine.outputs import leap_faults
from jaxtau.engine.request import Request
from jaxtau.engine.traced import run_batch
from jaxtau.estimators.linearisation import (
    AFFORDABLE,
    linearisation_cost,
    linearisation_steps,
    linearise_mean_field,
)
from jaxtau.expressions.nodes import Node
from jaxtau.gradients.dependence import ParameterDependence
from jaxtau.gradients.score import direct_slopes, parts_of, reads_parameters
from jaxtau.kernels import xla
from jaxtau.kernels.kernel import kernel_of
from jaxtau.kernels.terms import Terms
from jaxtau.model.network import Network
from jaxtau.model.setup import Setup
from jaxtau.model.values import Values
from jaxtau.steppers.base import Stepper
from jaxtau.steppers.leaps.fixed_step import FixedStep
from jaxtau.steppers.tracked import Tracked

_CELLS = 32  # Of the grid on which the control's weights change.
_CHUNK_BYTES, _DEVICE_BYTES = 2**24, 2**30  # The records held at a time: on a CPU, and elsewhere.
_FEWEST_PATHS = 64  # In a chunk, to fill the lanes.
# A control must explain this share of the variance, and 8 / n more, which n paths seldom show by
# chance.
_USEFUL, _CHANCE = 0.1, 8


@dataclasses.dataclass(frozen=True)
class MeansProgram:
    """What fixes the compiled code. `dependence` is None if no derivative is wanted.

    `points` is the number of such programs that share an accelerator, or None on a CPU.
    """

    network: Network
    nodes: tuple[Node, ...]
    paths: int
    max_steps: int
    dependence: ParameterDependence | None
    points: int | None = None


class Means(NamedTuple):
    """The columns' means, and their Jacobian, both NaN if a path failed.

    Attributes:
        failed, outcome: the index of a path that failed, or -1, and how it ended.
        faults: the sums of `leap_faults`.
    """

    value: Float[Array, " columns"]
    jacobian: Float[Array, "columns parameters"] | None
    failed: Scalar
    outcome: Outcome
    faults: Float[Array, "4"]


def _cells(
    program: MeansProgram, stepper: Stepper, values: Values, times: Array, start: Scalar
) -> tuple[Any, Any]:
    """A grid that cuts no leap short, and the adjoint weights of its cells."""
    kernel, span = kernel_of(program.network), times[-1] - start
    finest = span / linearisation_steps(kernel)
    step = stepper.step if isinstance(stepper, FixedStep) else finest
    cell = step * jnp.ceil(span / (_CELLS * step + 1e-300) - 1e-9)
    added = jnp.minimum(start + cell * jnp.arange(1, _CELLS), times[-1])
    grid = jnp.sort(jnp.concatenate([added, times]))
    if linearisation_cost(kernel) > AFFORDABLE:
        return grid, jnp.zeros((len(grid), kernel.reactions, len(program.nodes) * len(times)))
    inputs = *values.of_one_path(kernel.structure), start, times, jnp.maximum(step, finest)
    linearisation = linearise_mean_field(
        kernel, program.nodes, *inputs, jnp.where(step <= finest, 1.0, 0.0)
    )
    return grid, linearisation.on_cells(grid, jnp)[1]


def _cross_fitted(sums: dict[str, Any], paths: int) -> tuple[Any, Any]:
    """Each half of the paths takes its β and c from the other, so that nothing is biased."""
    n = sums["paths"][::-1, None]
    g, m, gg, gm, mm = (sums[name][::-1] / n for name in ("g", "m", "gg", "gm", "mm"))
    covariance, spread = gm - g * m, mm - m * m
    useful = (covariance**2 > (_USEFUL + _CHANCE / n) * spread * (gg - g * g)) & (
        spread > 1e-12 * mm
    )
    beta = jnp.where(useful & (mm < 1e200), covariance / spread, 0)
    value = (sums["g"] - jnp.where(beta == 0, 0, beta * sums["m"])).sum(0) / paths
    if "s" not in sums:
        return value, None
    beta, c = beta[..., None], (g - jnp.where(beta == 0, 0, beta * m))[..., None]
    control = jnp.where(beta == 0, 0, beta * (sums["ms"] - sums["d"]))
    return value, (sums["gs"] - c * sums["s"] - control).sum(0) / paths


@functools.partial(jax.jit, static_argnums=0)
def means(
    program: MeansProgram,
    stepper: Stepper,
    seed: Scalar,
    times: Array,
    start: Scalar,
    named: dict[str, Array],
) -> Means:
    """Run the paths chunk by chunk, keeping only sums. Needs 64-bit mode."""
    network, depends = program.network, program.dependence
    values = Values(named, network.array_names)
    terms = depends.terms if depends else Terms(kernel_of(network))
    spread, inner = (
        depends.chain(named, start) if depends else (np.zeros((len(terms.owners), 0)), None)
    )
    grid, weights = _cells(program, stepper, values, times, start)
    tracked = Tracked(stepper, terms)
    setup = Setup(network, values, start, seed)
    request = Request(
        setup, tracked, grid, program.paths, program.nodes, max_steps=program.max_steps
    )
    path_bytes = len(grid) * request.row_bytes + 32 * weights.shape[-1] * spread.shape[1]
    most = max((_DEVICE_BYTES if program.points else _CHUNK_BYTES) // path_bytes, _FEWEST_PATHS)
    chunks = -(-program.paths // max(most // (program.points or 1), 1))
    size = -(-program.paths // chunks)
    target = request.target(default_platform(), outermost=False)
    lane_program = request.program(request.lanes_for(size, target), target)
    at = (grid < times[:, None]).sum(1)

    def summed(first: Scalar) -> tuple[dict[str, Any], Any, Outcome]:
        chunk = run_batch(lane_program, size, request.batch(0, size)._replace(first_path=first))
        index = first + jnp.arange(size)
        half = ((index % 2 == jnp.arange(2)[:, None]) & (index < program.paths)).astype(jnp.float64)
        outputs = Outputs.of(request, chunk)
        asked = outputs.at(at)
        g = jnp.concatenate([asked.read(node, times) for node in program.nodes], axis=1)
        m, s, d = parts_of(jnp, outputs.measures, weights, at, terms.owners, spread)
        each = {"g": g, "m": m, "gg": g * g, "gm": g * m, "mm": m * m, "paths": jnp.ones(size)}
        each["faults"] = leap_faults(chunk.outcome.exits, chunk.outcome.unstable, jnp)
        if depends:
            each |= {"s": s, "d": d, "gs": g[..., None] * s, "ms": m[..., None] * s}
            if reads_parameters(depends, program.nodes):
                tiled = jnp.tile(times, (size, 1))
                each["gs"] += direct_slopes(
                    depends, program.nodes, named, asked.series(), tiled, inner
                )
        failed = (chunk.outcome.status > 0) & (index < program.paths)
        worst = jnp.where(failed, index, program.paths).min()
        outcome = jax.tree.map(
            lambda field: jnp.where(index == worst, field, 0).sum(), chunk.outcome
        )
        return {name: jnp.tensordot(half, v, 1) for name, v in each.items()}, worst, outcome

    def add(total: PyTree, first: Scalar) -> tuple[Any, None]:
        sums, worst, outcome = summed(first)
        failure = xla.where(worst < total[1], (worst, outcome), total[1:])
        return (jax.tree.map(jnp.add, total[0], sums), *failure), None

    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(summed, jnp.int64(0)))
    start_total = zero[0], zero[1] + program.paths, zero[2]
    (sums, worst, outcome), _ = lax.scan(add, start_total, size * jnp.arange(chunks))
    sound = (worst == program.paths) & jnp.all(jnp.diff(times, prepend=start) >= 0)
    value, jacobian = jax.tree.map(
        lambda v: jnp.where(sound, v, jnp.nan), _cross_fitted(sums, program.paths)
    )
    return Means(
        value, jacobian, jnp.where(worst < program.paths, worst, -1), outcome, sums["faults"].sum(0)
    )
