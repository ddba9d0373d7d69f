"""What a stepper is: a small frozen object with pure `init` and `advance` functions over lanes."""

import abc
import dataclasses
import enum
from collections.abc import Callable, Hashable, Iterable
from typing import Any, ClassVar, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from jaxtau.arrays import Lanes, Scalar
from jaxtau.kernels.kernel import Kernel
from jaxtau.steppers.clock import jumps_too_dense
from jaxtau.steppers.state import PathState, StepContext, Tally

_FIXED_TYPES = (int, bool, str, "int", "bool", "str")  # Annotations may be text.


# The names of the traced fields, and the other fields with their values.
_Treedef: TypeAlias = tuple[tuple[str, ...], tuple[tuple[str, Hashable], ...]]


# Given a log and the states before and after a step, the new log.
Note: TypeAlias = Callable[[PyTree, PathState, PathState], PyTree]


class Feature(enum.Enum):
    """What a reaction can have that not every stepper follows, as messages name it."""

    BURST = "a drawn coefficient"
    LOSS = "a drawn coefficient among its reactants"
    NO_MEAN = "a drawn coefficient whose mean has no closed form"
    TIMED = "a draw that reads the time"
    DELAY = "a delay"


def no_note(log: PyTree, before: PathState, after: PathState) -> PyTree:
    """Keeps no log."""
    return log


def repeat(
    step: Callable[[PathState], PathState],
    state: PathState,
    steps: Scalar | int,
    note: Note,
    log: PyTree,
) -> tuple[PathState, PyTree]:
    """Some steps, and the log after a note of each."""

    def noted(_: Scalar, carry: tuple[PathState, PyTree]) -> tuple[PathState, PyTree]:
        after = step(carry[0])
        return after, note(carry[1], carry[0], after)

    return lax.fori_loop(0, steps, noted, (state, log))


def settings_of(stepper: "Stepper") -> tuple[dataclasses.Field[Any], ...]:
    """A stepper's fields. One with no settings need not be a dataclass."""
    return dataclasses.fields(stepper) if dataclasses.is_dataclass(stepper) else ()


def _flatten(stepper: "Stepper") -> tuple[list[PyTree], _Treedef]:
    traced: dict[str, PyTree] = {}
    fixed: dict[str, Hashable] = {}
    for field in settings_of(stepper):
        typed = not stepper.built_in and field.type in _FIXED_TYPES
        group = fixed if typed or field.name in stepper.structural else traced
        group[field.name] = getattr(stepper, field.name)
    return list(traced.values()), (tuple(traced), tuple(fixed.items()))


def _has_foreign_code(kind: type) -> bool:
    """Whether a class replaces any of our methods."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("jaxtau.")]
    names = {name for base in ours for name in vars(base) if not name.startswith("__")}
    members = (getattr(kind, name) for name in names if not name.startswith("_abc"))
    return any(
        callable(m) and not str(getattr(m, "__module__", "")).startswith("jaxtau.") for m in members
    )


class Stepper(abc.ABC):
    """A simulation method: a frozen dataclass of settings, with pure `init` and `advance`.

    It is a pytree, so that a new setting does not recompile. For a leap along a mesh, subclass
    `FixedStep`, which needs less.

    Attributes:
        exact: whether paths have the network's own law.
        integer: whether states are whole numbers.
        follows_time: whether it allows for rates that depend on time. If not, those are refused.
        structural: the fields that change the compiled code. In a user's class, so does any field
            annotated `int`, `bool` or `str`.
    """

    exact = False
    integer = True
    follows_time = False
    structural: ClassVar[tuple[str, ...]] = ()

    # The other attributes and methods are the engine's, and may change in any release.
    built_in = True  # Whether all its code is ours. The engine checks the work of any other.
    clamps = False  # Whether it sets a negative count to zero, which calls for a warning.
    fusable = True  # Whether it may run inside `xla.fuse`.
    couplable = False  # Whether `Coupled` can run it as a member.
    trackable = False  # Whether `Tracked` can count its firings, which gradients need.
    idle_ticks = 0  # Those at the start of a path that are no steps.
    sparse = False  # Whether a step touches few reactions, by index. Fused, it has one lane.
    stops_early = False  # Whether `take_steps` returns as soon as a single lane has to wait.
    pauses = False  # Whether a lane may wait for some steps of a block, and then go on.
    cost = 1.0  # Roughly, one `advance` in direct-method steps. It only tunes the engine.
    _handles: frozenset[Feature] = frozenset()

    def __init_subclass__(cls) -> None:
        def unflatten(treedef: _Treedef, leaves: Iterable[PyTree]) -> "Stepper":
            stepper = object.__new__(cls)  # Skips the checks, which traced values cannot pass.
            stepper._set(**dict(zip(treedef[0], leaves, strict=True)), **dict(treedef[1]))
            return stepper

        jax.tree_util.register_pytree_node(cls, _flatten, unflatten)
        if _has_foreign_code(cls):  # Couplings and counts would follow its parent's method instead.
            cls.built_in = cls.couplable = cls.trackable = False
            cls._handles = frozenset()

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    @abc.abstractmethod
    def init(self, context: StepContext, state: PathState) -> PathState:
        """Set `due` and `memory` for paths at (`x`, `t`): at their start, and after an event."""

    @abc.abstractmethod
    def advance(self, context: StepContext, state: PathState) -> PathState:
        """Take one step, to no later than `context.horizon(state.x)`.

        It counts only in the lanes whose `due` is within their horizon. A built-in stepper leaves
        the others as they are, and counts its ticks. For a user's, the engine does both.
        """

    def take_steps(
        self,
        context: StepContext,
        state: PathState,
        steps: Scalar | int,
        note: Note = no_note,
        log: PyTree = None,
    ) -> tuple[PathState, PyTree]:
        """Up to `steps` of a built-in `advance`, and the `log` after a `note` of each."""
        return repeat(lambda state: self.advance(context, state), state, steps, note, log)

    def unrolled_steps(
        self, context: Callable[[PathState], StepContext], state: PathState, steps: int
    ) -> PathState:
        """A few of a built-in `advance` with no loop, each in the `context` of its own state."""
        for _ in range(steps):
            state = self.advance(context(state), state)
        return state

    def _set(self, **checked: object) -> None:
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def _as_saved(self) -> dict[str, object]:
        """What a saved result holds in place of a user's class."""
        return {"name": "own", "text": repr(self), "exact": bool(self.exact)}

    def blank(self, kernel: Kernel, lanes: int) -> PyTree:
        """The `memory` of paths that have not begun."""
        return None

    def tally(self, kernel: Kernel, state: PathState) -> Tally:
        """The work done so far."""
        return Tally(exact_steps=state.ticks) if self.exact else Tally(leaps=state.ticks)

    def steps_spent(self, state: PathState) -> Lanes:
        """What counts towards `max_steps`. An `advance` must add at most one."""
        return state.ticks

    def interrupt(self, context: StepContext, state: PathState, now: Lanes) -> PathState:
        """Bring paths to `now`, which is before they are `due`, for an event to change them."""
        return state._replace(t=now)

    def outruns_clock(
        self, context: StepContext, state: PathState, waiting: Lanes, now: Lanes
    ) -> Lanes:
        """Among the lanes `waiting` at `now`, those whose steps are too short for floats there."""
        return jumps_too_dense(context, state, waiting, now)

    def measures(self) -> int:
        """How many numbers `measure` gives for a path."""
        return 0

    def measure(self, context: StepContext, state: PathState, now: Lanes) -> Array:
        """What the method has accumulated up to `now`, recorded at each output: (rows, lanes)."""
        return jnp.zeros((0, len(now)))
