"""The split coupling of any two exact, Euler, hybrid or mixed paths.

This one stepper covers Anderson and Higham's couplings and Moraes's Algorithms 14 to 17 and 26 to
29. Time is cut into stretches in which neither member changes its course. In a stretch, reactions
that both leap get two Poisson variates, and the others are drawn exactly from `Channels`.

With rates a and b in the two members, a reaction fires in both at min(a, b), in the first alone at
a − min(a, b), and in the second alone at b − min(a, b).

References:
    Anderson and Higham (2012), "Multilevel Monte Carlo for continuous time Markov chains, with
        applications in biochemical kinetics", Multiscale Modeling and Simulation 10(1).
    Moraes (2015), "Simulation and statistical inference of stochastic reaction networks with
        applications to epidemic models", PhD thesis, KAUST.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtau.arrays import Lanes, Rates, just_after
from jaxtau.kernels import xla
from jaxtau.kernels.kernel import Kernel, System
from jaxtau.steppers.adaptive.switching import EXACT, exact_steps, leap_draw
from jaxtau.steppers.base import Feature, Stepper
from jaxtau.steppers.clock import jumps_too_dense, step_too_fine
from jaxtau.steppers.coupled.members import (
    Channels,
    Course,
    Member,
    after_firings,
    blank_member,
    decide,
    leapt_by,
    present_rates,
)
from jaxtau.steppers.leaps.euler import Euler
from jaxtau.steppers.leaps.fixed_step import clamp, firings, leap_word
from jaxtau.steppers.state import RUNAWAY, PathState, StepContext, Tally
from jaxtau.steppers.tracked import typical_time

_PATIENCE = 6  # Exact steps that lanes may idle, on average, before stretches are attended to.


class Joint(NamedTuple):
    """The memory of coupled paths. The state's own `t` is where the present stretch began.

    Attributes:
        exact: the state of the exact steps, whose `x` is the members.
        leaps: the stretches that ended a leap.
        exits: the first member's leaps that were clamped at zero.
        squares: for each reaction, the sum of the squared lengths of the first member's leaps.
    """

    courses: tuple[Course, ...]
    exact: PathState
    leaps: Lanes
    exits: Lanes
    squares: Rates | None


@dataclasses.dataclass(frozen=True)
class Coupled(Stepper):
    """Two paths of a network, run on its `side_by_side` pair; or one, by the same rules.

    Each member has the law of its method, except that an exit is clamped at zero. Events must be
    triggered by time alone, and the draws of reactions must read neither counts nor time.

    Attributes:
        kernel: that of the network itself.
        ledger: what to measure. "firings" is each member's R_j and then its ∫ a_j dt, and "leaps"
            is `Joint.squares`.
    """

    members: tuple[Any, ...]
    kernel: Kernel
    ledger: str = ""
    structural = ("kernel", "ledger")
    follows_time = True
    cost = 16.0
    _handles = frozenset({Feature.BURST, Feature.NO_MEAN})

    def __repr__(self) -> str:
        return " with ".join(map(repr, self.members))

    def measures(self) -> int:
        return (
            self.kernel.reactions
            * {"firings": 2 * len(self.members), "leaps": 1, "": 0}[self.ledger]
        )

    def measure(self, context: StepContext, state: PathState, now: Lanes) -> Array:
        if self.ledger == "leaps":
            return state.memory.squares
        return jnp.concatenate([s for m in state.memory.exact.x for s in (m.fired, m.exposure)])

    def blank(self, kernel: Kernel, lanes: int) -> Joint:
        tracked, zero = self.ledger == "firings", jnp.zeros(lanes, jnp.int64)
        parts = (blank_member(method, self.kernel, lanes, tracked) for method in self.members)
        courses, members = zip(*parts, strict=True)
        pending = EXACT.blank(self._posing(), lanes)
        exact = PathState(members, jnp.zeros(lanes), jnp.zeros(lanes), zero, pending)
        squares = jnp.zeros((self.kernel.reactions, lanes)) if self.ledger == "leaps" else None
        return Joint(courses, exact, zero, zero, squares)

    def _posing(self) -> Any:
        """The channels as a kernel alone, which is all that `Direct` needs outside a step."""
        return Channels(System(self.kernel, None, None, {}), self.members)  # type: ignore[arg-type]

    def _inner(self, context: StepContext, courses: Sequence[Course]) -> StepContext:
        system = self.kernel.bind(context.system.parameters, context.system.arrays)
        return context._replace(system=Channels(system, courses))  # type: ignore[arg-type]

    def init(self, context: StepContext, state: PathState) -> PathState:
        joint = state.memory
        courses = tuple(
            course._replace(end=jnp.full_like(state.t, jnp.inf) if method.exact else state.t)
            for method, course in zip(self.members, joint.courses, strict=True)
        )
        exact = EXACT.init(self._inner(context, courses), joint.exact._replace(t=state.t))
        return state._replace(
            due=just_after(state.t), memory=joint._replace(courses=courses, exact=exact)
        )

    def advance(self, context: StepContext, state: PathState) -> PathState:
        horizon = xla.stage(context.horizon, state.x)
        go = xla.stage_mask(lambda: (state.due <= horizon) & (state.ticks < context.max_ticks))
        counts = jnp.split(state.x, len(self.members))
        members = tuple(m._replace(x=x) for m, x in zip(state.memory.exact.x, counts, strict=True))
        joint = state.memory._replace(exact=state.memory.exact._replace(x=members))
        joint = self._decide(self._inner(context, ()), joint, state.t, horizon, go)
        inner = self._inner(context, joint.courses)

        stop = xla.stage(
            lambda: xla.smallest(jnp.stack([horizon, *(c.end for c in joint.courses)]))
        )
        if all(isinstance(method, Euler) for method in self.members):
            end, over, stuck = stop, go, jnp.zeros_like(go)
        else:
            exact = self._jump(inner._replace(horizon=lambda _: stop), joint.exact, go)
            joint, stuck = joint._replace(exact=exact), go & jnp.isnan(exact.due)
            end = jnp.where(_in_run(exact) & ~stuck, stop, exact.t)
            over = go & ~stuck & ((exact.due > stop) | ~_in_run(exact))
        for course in joint.courses:
            if course.rates is not None:
                stuck |= go & ~(xla.total(course.rates) < jnp.inf)
        over, stuck = (xla.stage_mask(lambda m=m: m) for m in (over & ~stuck, stuck))
        joint = xla.seldom(
            over, lambda j: xla.where(over, self._close(inner, j, state.t, end, over), j), joint
        )

        x = jnp.concatenate([member.x for member in joint.exact.x])
        t = jnp.where(over, end, jnp.where(stuck, joint.exact.t, state.t))
        due = jnp.where(over, just_after(t), state.due)
        due = jnp.where(stuck | (go & (xla.largest(x) > RUNAWAY)), jnp.nan, due)
        exact = joint.exact._replace(x=tuple(m._replace(x=None) for m in joint.exact.x))
        return PathState(x, t, due, exact.ticks, joint._replace(exact=exact))

    def _decide(
        self, inner: StepContext, joint: Joint, t: Lanes, horizon: Lanes, go: Lanes
    ) -> Joint:
        """Let each member whose leap or run of exact steps is over choose its next."""
        courses, members, squares = list(joint.courses), list(joint.exact.x), joint.squares
        for i, method in enumerate(self.members):
            if method.exact:
                continue
            member, system = members[i], inner.system.system  # type: ignore[attr-defined]
            ended = courses[i].end <= t
            due = xla.stage_mask(
                jnp.logical_and, go, ended if member.left is None else ended | (member.left == 0)
            )
            course, left = decide(method, system, member.x, inner.start, t, horizon, due)
            courses[i], left = xla.where(due, (course, left), (courses[i], member.left))
            members[i] = member._replace(left=left)
            if squares is not None:
                squares += jnp.where(due & leapt_by(course), (course.end - t) ** 2, 0)
        exact = joint.exact._replace(x=tuple(members))
        return joint._replace(courses=tuple(courses), exact=exact, squares=squares)

    def _expose(self, inner: StepContext, exact: PathState, end: Lanes, euler: bool) -> list[Any]:
        """Each member's exposure at `end`. A Euler member's is added up only if `euler`."""
        channels: Any = inner.system
        when, span = typical_time(inner, exact, end), end - exact.t
        exposures = []
        for method, course, member in zip(self.members, channels.courses, exact.x, strict=True):
            if isinstance(method, Euler) != euler:
                exposures.append(member.exposure)
                continue
            rates = present_rates(
                course, functools.partial(channels.system.propensities, member.x, when)
            )
            exposures.append(member.exposure + jnp.where(span > 0, rates * span, 0))
        return exposures

    def _jump(self, inner: StepContext, exact: PathState, go: Lanes) -> PathState:
        def step(context: StepContext, before: PathState) -> PathState:
            after = EXACT.advance(context, before)
            if self.ledger != "firings":
                return after
            return _with_exposures(after, self._expose(inner, before, after.t, False))

        return exact_steps(inner, exact, lambda state: go & _in_run(state), _PATIENCE, step)

    def _close(
        self, inner: StepContext, joint: Joint, begin: Lanes, end: Lanes, over: Lanes
    ) -> Joint:
        """End a stretch: count the firings that all members leapt, and land the due leaps."""
        channels: Any = inner.system
        exact = joint.exact
        if self.ledger == "firings":
            exact = _with_exposures(exact, self._expose(inner, exact, end, False))
            exact = _with_exposures(exact, self._expose(inner, exact._replace(t=begin), end, True))
        members: list[Member] = list(exact.x)
        aftermath = exact.memory.aftermath
        if channels.in_bulk is not False:
            span = jnp.where(over, end - begin, 0)
            means = [
                jnp.where(channels.in_bulk & over, c.rates * span, 0) for c in channels.courses
            ]
            words = [aftermath and leap_word(inner.stream, leap_draw(exact, k)) for k in range(2)]
            for i, fired in enumerate(_shared_firings(inner, exact, xla.stage(lambda: means))):
                parts = list(zip(fired, words, strict=False))
                members[i], fault = after_firings(channels.system, members[i], begin, parts)
                aftermath = aftermath and aftermath.failing(fault)
        leapt, exits = jnp.zeros_like(over), joint.exits
        for i, (course, member) in enumerate(zip(joint.courses, members, strict=True)):
            if course.rates is not None:
                lands = course.end <= end
                x, exited = clamp(member.x if member.held is None else member.x + member.held)
                held = None if member.held is None else jnp.where(lands, 0, member.held)
                members[i] = member._replace(x=jnp.where(lands, x, member.x), held=held)
                leapt, exits = leapt | lands, exits + (lands & exited & (i == 0))
        pending = exact.memory._replace(idle=exact.memory.idle + 1, aftermath=aftermath)
        exact = EXACT.init(inner, PathState(tuple(members), end, end, exact.ticks + 1, pending))
        return joint._replace(exact=exact, leaps=joint.leaps + leapt, exits=exits)

    def outruns_clock(
        self, context: StepContext, state: PathState, waiting: Lanes, now: Lanes
    ) -> Lanes:
        first = self.members[0]
        if first.exact:
            return jumps_too_dense(context, state, waiting, now)
        return step_too_fine(first.shortest_step, waiting, now)

    def tally(self, kernel: Kernel, state: PathState) -> Tally:
        jumps = EXACT.tally(self._posing(), state.memory.exact).exact_steps
        return Tally(jumps, state.memory.leaps, state.memory.exits)


def _in_run(exact: PathState) -> Lanes:
    """Whether no member has used up its run of exact steps."""
    going = jnp.ones(exact.t.shape, bool)
    for member in exact.x:
        going &= True if member.left is None else member.left != 0
    return going


def _with_exposures(exact: PathState, exposures: list[Any]) -> PathState:
    pairs = zip(exact.x, exposures, strict=True)
    return exact._replace(x=tuple(member._replace(exposure=e) for member, e in pairs))


def _shared_firings(
    context: StepContext, exact: PathState, means: list[Rates]
) -> list[list[Rates]]:
    """Poisson counts with some means, as what they share and the least that they do not."""
    if len(means) == 1:
        return [[firings(context.stream, leap_draw(exact, 0), means[0])]]
    first, second = means
    parts = jnp.concatenate([jnp.minimum(first, second), jnp.abs(first - second)])
    both, extra = jnp.split(firings(context.stream, leap_draw(exact, 0), parts, exact.ticks), 2)
    return [
        [both, jnp.where(first > second, extra, 0)],
        [both, jnp.where(second > first, extra, 0)],
    ]
