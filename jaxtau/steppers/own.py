"""Users' own steppers: the checks that they get, and what stands for one in a saved result."""

import dataclasses
import functools
import inspect

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtau.arrays import Counts, Lanes, Named, is_traced, number_between
from jaxtau.errors import InputError
from jaxtau.expressions.rounding import primitives_in
from jaxtau.kernels import xla
from jaxtau.kernels.kernel import Kernel
from jaxtau.names import method_table
from jaxtau.random.bits import Stream, substream
from jaxtau.settings import wide
from jaxtau.steppers.base import PathState, StepContext, Stepper, settings_of
from jaxtau.steppers.leaps.euler import Euler
from jaxtau.steppers.leaps.fixed_step import FixedStep

_TRIAL_LANES = 7  # Unlike the usual numbers of species and reactions, so that a mix-up shows.


def check_settings(stepper: Stepper) -> None:
    """Refuse a stepper whose settings JAX would lose or could not take."""
    name, fields = type(stepper).__name__, {field.name for field in settings_of(stepper)}
    declared = inspect.get_annotations(type(stepper))
    loose = {*vars(stepper), *(n for n in declared if "ClassVar" not in str(declared[n]))} - fields
    if loose:
        raise InputError(
            f"{', '.join(sorted(loose))} of {name} would be lost under JAX. Make each a field, and "
            "declare the class with @dataclasses.dataclass(frozen=True)."
        )
    if isinstance(stepper, FixedStep) and not is_traced(stepper.step):  # Its own check may be gone.
        number_between(stepper.step, f"The step of {name}")
    leaves = jax.tree.leaves(stepper)
    if not all(is_traced(leaf) or np.asarray(leaf).dtype.kind in "biuf" for leaf in leaves):
        raise InputError(
            f"A field of {name} is neither a number nor an array. List its name in the class's "
            "`structural`."
        )
    try:
        hash(jax.tree_util.flatten_one_level(stepper)[1])
    except TypeError:
        raise InputError(
            f"The structural fields of {name} must be hashable, as tuples are."
        ) from None


def _conformed(stepper: Stepper, new: object, like: PathState) -> PathState:
    """What a stepper's method returned, with the types that the engine's loop needs."""
    if not isinstance(new, PathState) or jnp.shape(new.x) != like.x.shape:
        raise InputError(
            f"{stepper} must return the state that it was given, as state._replace(...), with "
            "counts that are (species, lanes)."
        )
    t, due = (jnp.broadcast_to(v, like.t.shape).astype(jnp.float64) for v in (new.t, new.due))
    return PathState(new.x.astype(jnp.float64), t, due, like.ticks, new.memory)


def init_of(stepper: Stepper, context: StepContext, state: PathState) -> PathState:
    """`stepper.init`. A user's gets random draws that no step uses."""
    if stepper.built_in:
        return stepper.init(context, state)
    # An event can restart a path many times between two steps, so the time picks the draws too.
    moment = lax.bitcast_convert_type(state.t, jnp.uint64)
    stream = context.stream._replace(origin=substream(context.stream.origin ^ moment, 1))
    return _conformed(stepper, stepper.init(context._replace(stream=stream), state), state)


def advance_of(stepper: Stepper, context: StepContext, state: PathState) -> PathState:
    """`stepper.advance`. A user's is masked and counted here, and fails a path that it breaks."""
    if stepper.built_in:
        return stepper.advance(context, state)
    horizon = xla.stage(context.horizon, state.x)
    after = _conformed(stepper, stepper.advance(context, state), state)
    whole = after.x == jnp.round(after.x) if stepper.integer else after.x == after.x
    broken = xla.some(~whole | (after.x < 0)) | ~((state.t <= after.t) & (after.t <= horizon))
    after = after._replace(due=jnp.where(broken, jnp.nan, after.due), ticks=state.ticks + 1)
    # A broken step is not taken, so that it cannot meet a stop condition or an event.
    after = after._replace(
        x=jnp.where(broken, state.x, after.x), t=jnp.where(broken, state.t, after.t)
    )
    return xla.where(state.due <= horizon, after, state)


@functools.lru_cache(maxsize=64)
def _primitives(
    kernel: Kernel, structure: jax.tree_util.PyTreeDef, like: tuple[jax.ShapeDtypeStruct, ...]
) -> frozenset[str]:
    """The operations in a stepper, from the pytree of it and the array parameters."""

    def run(leaves: list[Array], x: Counts, parameters: Array, t: Lanes) -> PathState:
        stepper, arrays = jax.tree.unflatten(structure, leaves)
        ticks = t.astype(jnp.int64)
        stream = Stream.of(ticks[0].astype(jnp.uint64), ticks)
        context = StepContext(kernel.bind(parameters, arrays), stream, t[0], lambda _: t, ticks[0])
        state = PathState(x, t, t, ticks, stepper.blank(kernel, len(t)))
        return advance_of(stepper, context, init_of(stepper, context, state))

    tables = (
        np.zeros((n, _TRIAL_LANES)) for n in (kernel.species, len(kernel.structure.parameters))
    )
    with wide(), xla.targeting(xla.Target.FUSED):
        traced = jax.make_jaxpr(run)(list(like), *tables, np.zeros(_TRIAL_LANES))
    return primitives_in(traced.jaxpr)


def can_fuse_stepper(stepper: Stepper, kernel: Kernel, arrays: Named) -> bool:
    """Whether a stepper can run inside `xla.fuse`, where a wrong guess would abort the process."""
    if stepper.built_in or not stepper.fusable:
        return stepper.fusable

    def primitives(own: Stepper) -> frozenset[str]:
        leaves, structure = jax.tree.flatten((own, arrays))
        like = (jax.ShapeDtypeStruct(np.shape(v), np.result_type(v)) for v in leaves)
        return _primitives(kernel, structure, tuple(like))

    return primitives(stepper) <= xla.FUSABLE | primitives(Euler(1.0))


@dataclasses.dataclass(frozen=True, repr=False)
class SavedStepper(Stepper):
    """A user's stepper in a result that was loaded. No file holds code, so it only describes it."""

    text: str
    exact: bool = False
    structural = ("text", "exact")

    def __repr__(self) -> str:
        return self.text

    def init(self, context: StepContext, state: PathState) -> PathState:
        raise InputError(
            f"A saved result holds only the name of {self.text}. Pass that stepper as method=."
        )

    advance = init


method_table({"own": SavedStepper})
