"""Tracing a user's stepper once, to see how it can be compiled and what would make it wrong."""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn
from jaxtyping import PyTree

from jaxtau.arrays import Counts, Lanes, Named
from jaxtau.errors import InputError, warn
from jaxtau.expressions.chance import fingerprint, frozen_draws
from jaxtau.expressions.laws.moments import expected
from jaxtau.expressions.rounding import equations_in, primitives_in
from jaxtau.kernels import xla
from jaxtau.kernels.kernel import Kernel
from jaxtau.model.network import Network
from jaxtau.model.structure import Effect
from jaxtau.random.bits import Stream
from jaxtau.settings import wide
from jaxtau.steppers.base import Feature, Stepper
from jaxtau.steppers.leaps.euler import Euler
from jaxtau.steppers.leaps.fixed_step import FixedStep
from jaxtau.steppers.own import advance_of, init_of
from jaxtau.steppers.repeats import SketchContext, repeated_parts
from jaxtau.steppers.state import PathState, StepContext

_LANES = 1009  # A prime that is no network's usual size, so that the lane axis can be told by it.
# Operations that combine the entries along an axis. `any` and `all` rightly end loops over lanes.
_COMBINING = frozenset(
    {"reduce_sum", "reduce_prod", "reduce_max", "reduce_min", "argmax", "argmin"}
    | {"cumsum", "cumprod", "cummax", "cummin", "sort"}
)


def _sketched(stepper: Stepper, context: StepContext, state: PathState) -> PyTree:
    """`init_of` and `advance_of`, without the engine's guards. Each has a stream of its own."""
    stream = context.stream._replace(origin=context.stream.origin + 1)
    state = stepper.init(context._replace(stream=stream), state)
    if isinstance(stepper, FixedStep) and type(stepper).advance is FixedStep.advance:
        return state, stepper.leap(context, state, context.propensities(state.x, state.t), state.t)
    return stepper.advance(context, state)


class _Form(NamedTuple):
    """What a trace depends on: a kernel, and the pytree of a stepper and the array parameters."""

    kernel: Kernel
    structure: jax.tree_util.PyTreeDef
    leaves: tuple[jax.ShapeDtypeStruct, ...]

    @classmethod
    def of(cls, stepper: Stepper, kernel: Kernel, arrays: Named) -> "_Form":
        leaves, structure = jax.tree.flatten((stepper, arrays))
        like = (jax.ShapeDtypeStruct(np.shape(v), np.result_type(v)) for v in leaves)
        return cls(kernel, structure, tuple(like))

    @property
    def lanes(self) -> int:
        sizes = self.kernel.species, self.kernel.reactions
        return next(n for n in itertools.count(_LANES) if n not in sizes)

    def traced(self, sketch: bool = False) -> ClosedJaxpr:
        """A start and a step. A `sketch` has only the user's code, or little more."""
        kernel, lanes = self.kernel, self.lanes

        def run(leaves: list[Array], x: Counts, parameters: Array, t: Lanes) -> PyTree:
            stepper, arrays = jax.tree.unflatten(self.structure, leaves)
            ticks, system = t.astype(jnp.int64), kernel.bind(parameters, arrays)
            stream = Stream(jnp.zeros((1, lanes), jnp.uint64), ticks[0].astype(jnp.uint64))
            given = system, stream.rekeyed(), t[0], lambda _: t, ticks[0]
            state = PathState(x, t, t, ticks, stepper.blank(kernel, lanes))
            if sketch:
                return _sketched(stepper, SketchContext(*given), state)
            context = StepContext(*given)
            return advance_of(stepper, context, init_of(stepper, context, state))

        tables = (np.zeros((n, lanes)) for n in (kernel.species, len(kernel.structure.parameters)))
        with wide(), xla.targeting(xla.Target.PLAIN if sketch else xla.Target.FUSED):
            return jax.make_jaxpr(run)(list(self.leaves), *tables, np.zeros(lanes))


def _mixes_lanes(equation: JaxprEqn, lanes: int) -> bool:
    if equation.primitive.name not in _COMBINING:
        return False
    (axes,) = (equation.params[k] for k in ("axes", "axis", "dimension") if k in equation.params)
    shape = equation.invars[0].aval.shape  # type: ignore[attr-defined]
    return any(shape[axis] % lanes == 0 < shape[axis] for axis in np.ravel(axes).astype(int))


class _Inspection(NamedTuple):
    """A stepper's operations, whether it draws for itself or combines lanes, its repeated parts."""

    operations: frozenset[str]
    draws: bool = False
    mixes_lanes: bool = False
    repeated: Sequence[int] = ()


@functools.lru_cache(maxsize=64)
def _inspected(kind: type[Stepper], form: _Form, edition: bytes) -> _Inspection:
    traced = form.traced()
    if kind.built_in:
        return _Inspection(primitives_in(traced.jaxpr))
    sketch = functools.partial(form.traced, sketch=True)
    first = sketch()
    return _Inspection(
        primitives_in(traced.jaxpr),
        any(frozen_draws(getattr(kind, "leap", kind.advance), first, sketch)),
        any(_mixes_lanes(equation, form.lanes) for equation in equations_in(traced.jaxpr)),
        repeated_parts(first.jaxpr),
    )


def _inspection(stepper: Stepper, kernel: Kernel, arrays: Named, edition: bytes) -> _Inspection:
    return _inspected(type(stepper), _Form.of(stepper, kernel, arrays), edition)


def edition_of(stepper: Stepper, kernel: Kernel, arrays: Named) -> bytes:
    """The fingerprint of a user's stepper as it is now. It follows any global that it reads."""
    if stepper.built_in:
        return b""
    form = _Form.of(stepper, kernel, arrays)
    try:
        return fingerprint(form.traced(sketch=True))
    except Exception:
        form.traced()  # The whole context says more of a mistake.
        raise


def _features(effect: Effect) -> list[Feature]:
    present = {
        Feature.DELAY: effect.delay,
        Feature.TIMED: any(term.size.timed for term in effect.now),
        Feature.BURST: effect.now,
        Feature.LOSS: any(term.sign < 0 for term in effect.now),
        Feature.NO_MEAN: not all(expected(term.size) for term in effect.now),
    }
    return [feature for feature, has in present.items() if has]


def require_handled(stepper: Stepper, network: Network) -> None:
    """Refuse a stepper that cannot follow the draws or the delays of a network's reactions."""
    for effect in network.structure.effects if stepper._handles != set(Feature) else ():
        for feature in (own for own in _features(effect) if own not in stepper._handles):
            leaps = " or Euler(step)" * Euler._handles.issuperset(_features(effect))
            raise InputError(
                f"{stepper} cannot follow the {network.reactions[effect.reaction].label}, which "
                f"has {feature.value}. Use a built-in exact method such as Direct(){leaps}."
            )


def check_stepper(stepper: Stepper, kernel: Kernel, arrays: Named, edition: bytes = b"") -> None:
    """Refuse a stepper that would be wrong on a network, and warn of one that may be."""
    name = type(stepper).__name__
    if kernel.timed and not stepper.follows_time:
        raise InputError(
            f"A rate depends on time, and {name} does not say that it allows for that. If it does, "
            "set follows_time = True on its class. If not, use another method."
        )
    if stepper.built_in:
        return
    found = _inspection(stepper, kernel, arrays, edition)
    if found.draws:
        raise InputError(
            f"{name} draws its own random numbers, or changes from call to call. JAX traces it "
            "once, so paths would share them. Use context.uniform or context.poisson."
        )
    if found.repeated:
        raise InputError(
            f"{name} draws twice in one step with part={found.repeated[0]}, and would get the same "
            "random numbers both times. Give each call a part of its own, and write out a loop "
            "that draws in Python. To use one draw twice, keep it in a variable."
        )
    if found.mixes_lanes:
        warn(
            f"{name} sums, sorts or takes an extreme across lanes, so one path may depend on "
            "others. Reduce over the first axis alone, as in propensities.sum(0)."
        )


def can_fuse_stepper(stepper: Stepper, kernel: Kernel, arrays: Named, edition: bytes = b"") -> bool:
    """Whether a stepper can run inside `xla.fuse`, where a wrong guess would abort the process."""
    if stepper.built_in or not stepper.fusable:
        return stepper.fusable
    own = _inspection(stepper, kernel, arrays, edition).operations
    usual = _inspection(Euler(1.0), kernel, arrays, b"").operations
    return own <= xla.FUSABLE | usual
