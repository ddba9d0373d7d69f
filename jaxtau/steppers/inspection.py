"""Tracing a user's stepper once, to see how it can be compiled and what would make it wrong."""

import functools
import itertools
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxtau.arrays import Counts, Lanes, Named
from jaxtau.errors import InputError, warn
from jaxtau.expressions.chance import frozen_draws
from jaxtau.expressions.rounding import equations_in, primitives_in
from jaxtau.kernels import xla
from jaxtau.kernels.kernel import Kernel
from jaxtau.random.bits import Stream
from jaxtau.settings import wide
from jaxtau.steppers.base import PathState, StepContext, Stepper
from jaxtau.steppers.leaps.euler import Euler
from jaxtau.steppers.own import advance_of, init_of

_LANES = 1009  # A prime that is no network's usual size, so that the lane axis can be told by it.
# Operations that combine the entries along an axis. `any` and `all` rightly end loops over lanes.
_COMBINING = frozenset(
    {"reduce_sum", "reduce_prod", "reduce_max", "reduce_min", "argmax", "argmin"}
    | {"cumsum", "cumprod", "cummax", "cummin", "sort"}
)
Like: TypeAlias = tuple[jax.ShapeDtypeStruct, ...]


def _traced(
    kernel: Kernel, structure: jax.tree_util.PyTreeDef, like: Like, lanes: int
) -> ClosedJaxpr:
    """A start and a step, from the pytree of a stepper and the array parameters."""

    def run(leaves: list[Array], x: Counts, parameters: Array, t: Lanes) -> PathState:
        stepper, arrays = jax.tree.unflatten(structure, leaves)
        ticks = t.astype(jnp.int64)
        stream = Stream.of(ticks[0].astype(jnp.uint64), ticks)
        context = StepContext(kernel.bind(parameters, arrays), stream, t[0], lambda _: t, ticks[0])
        state = PathState(x, t, t, ticks, stepper.blank(kernel, lanes))
        return advance_of(stepper, context, init_of(stepper, context, state))

    tables = (np.zeros((n, lanes)) for n in (kernel.species, len(kernel.structure.parameters)))
    with wide(), xla.targeting(xla.Target.FUSED):
        return jax.make_jaxpr(run)(list(like), *tables, np.zeros(lanes))


def _mixes_lanes(equation: JaxprEqn, lanes: int) -> bool:
    if equation.primitive.name not in _COMBINING:
        return False
    (axes,) = (equation.params[k] for k in ("axes", "axis", "dimension") if k in equation.params)
    shape = equation.invars[0].aval.shape  # type: ignore[attr-defined]
    return any(shape[axis] % lanes == 0 < shape[axis] for axis in np.ravel(axes).astype(int))


@functools.lru_cache(maxsize=64)
def _operations(
    kind: type[Stepper], kernel: Kernel, structure: jax.tree_util.PyTreeDef, like: Like
) -> frozenset[str]:
    """The operations in a stepper of some kind, after checking a user's for mistakes."""
    lanes = next(n for n in itertools.count(_LANES) if n not in (kernel.species, kernel.reactions))
    trace = functools.partial(_traced, kernel, structure, like, lanes)
    traced = trace()
    if kind is not Euler:
        if any(frozen_draws(getattr(kind, "leap", kind.advance), traced, trace)):
            raise InputError(
                f"{kind.__name__} draws its own random numbers, or changes from call to call. JAX "
                "traces it once, so paths would share them. Use context.uniform or context.poisson."
            )
        if any(_mixes_lanes(equation, lanes) for equation in equations_in(traced.jaxpr)):
            warn(
                f"{kind.__name__} sums, sorts or takes an extreme across lanes, so one path may "
                "depend on others. Reduce over the first axis alone, as in propensities.sum(0)."
            )
    return primitives_in(traced.jaxpr)


def can_fuse_stepper(stepper: Stepper, kernel: Kernel, arrays: Named) -> bool:
    """Whether a stepper can run inside `xla.fuse`, where a wrong guess would abort the process."""
    if stepper.built_in:
        return stepper.fusable

    def operations(own: Stepper) -> frozenset[str]:
        leaves, structure = jax.tree.flatten((own, arrays))
        like = (jax.ShapeDtypeStruct(np.shape(v), np.result_type(v)) for v in leaves)
        return _operations(type(own), kernel, structure, tuple(like))

    return operations(stepper) <= xla.FUSABLE | operations(Euler(1.0)) and stepper.fusable
