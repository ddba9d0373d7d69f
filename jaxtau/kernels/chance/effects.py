"""What one firing does besides its fixed change, and the arrival of what was delayed."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxtau.arrays import Counts, Lanes, is_count
from jaxtau.expressions.laws.draws import is_whole
from jaxtau.expressions.nodes import Node
from jaxtau.kernels import xla
from jaxtau.kernels.chance.firing import ByFiring, Fired
from jaxtau.kernels.chance.queues import Queue
from jaxtau.kernels.kernel import Kernel, System
from jaxtau.kernels.scattered import look_up, read
from jaxtau.model.laws import is_constant
from jaxtau.model.structure import Effect
from jaxtau.status import Status

STATUSES = 64  # A fault is its status, plus this times its culprit.
_MOST_RINGS = 4  # Each costs every step something, so more constant delays share the heap.


def noted(fault: Lanes, mask: Lanes, status: Status, culprit: Lanes | int) -> Lanes:
    """Faults, with one more in the lanes of the mask that have none yet."""
    return jnp.where(mask & (fault == 0), int(status) + STATUSES * culprit, fault)


class Aftermath(NamedTuple):
    """What the firings of each lane have left: a fault or zero, and the firings that wait."""

    fault: Lanes
    queues: tuple[Queue, ...] = ()

    def failing(self, fault: Lanes | None) -> "Aftermath":
        """With a fault in the lanes that had none."""
        if fault is None:
            return self
        return self._replace(fault=jnp.where(self.fault == 0, fault, self.fault))

    @property
    def arrival(self) -> Lanes | None:
        """When the next of those is due, if the network has delays."""
        fronts = [queue.front[0] for queue in self.queues]
        return functools.reduce(jnp.minimum, fronts) if fronts else None


def fault_in(state: PyTree) -> Lanes | None:
    """That in a stepper's state, if it keeps one."""
    parts = jax.tree.leaves(state, lambda part: isinstance(part, Aftermath))
    return next((part.fault for part in parts if isinstance(part, Aftermath)), None)


class Change(NamedTuple):
    """A species for each lane, and what is added to it."""

    species: Lanes
    amount: Lanes


def changed(x: Counts, changes: Sequence[Change]) -> Counts:
    """The counts after some changes, at a cost that grows with the species."""
    rows = np.arange(len(x), dtype=np.int32)[:, None]
    return xla.stage(lambda: sum((jnp.where(rows == i, n, 0) for i, n in changes), x))


class _Line:
    """The effects that share a queue. A row holds its time, any drawn sizes, and which it is."""

    def __init__(self, kernel: Kernel, effects: dict[int, Effect], ordered: bool) -> None:
        self.ordered, self.places = ordered, {e: k for k, e in enumerate(effects)}
        terms = [effect.later for effect in effects.values()]
        self.species = np.zeros((len(terms), max(map(len, terms))), np.int32)
        self.sizes = np.zeros(self.species.shape)
        self.stored = 0  # Drawn terms come first.
        for k, own in enumerate(terms):
            for i, (name, _, size) in enumerate(own):
                fixed = size.op == "number"
                self.species[k, i], self.sizes[k, i] = (
                    kernel.index[name],
                    size.value if fixed else 0,
                )
                self.stored = max(self.stored, 0 if fixed else i + 1)
        self.columns = 1 + self.stored + (len(terms) > 1)

    def row(self, fired: Fired, due: Lanes, sizes: list[Lanes]) -> Array:
        """That of a firing, as (columns, lanes)."""
        which = fired.own([float(self.places[e]) for e in fired.entries])
        stored = [*sizes, *[jnp.zeros_like(due)] * self.stored][: self.stored]
        return jnp.stack([due, *stored, which][: self.columns])

    def arrived(self, front: Array, mask: Lanes) -> list[Change]:
        """What the front row gives, in some lanes."""
        which = jnp.where(mask & (len(self.places) > 1), front[-1], 0).astype(jnp.int32)
        sizes = [
            *front[1 : 1 + self.stored],
            *(look_up(c, which) for c in self.sizes.T[self.stored :]),
        ]
        return [
            Change(look_up(species, which), jnp.where(mask, size, 0))
            for species, size in zip(self.species.T, sizes, strict=True)
        ]


class Effects:
    """Those of a kernel's reactions, for the steppers that fire one at a time."""

    def __init__(self, kernel: Kernel) -> None:
        self.kernel, self.effects = kernel, kernel.structure.effects
        moving, lines = kernel.structure.moving, dict[tuple[Node | None, bool], dict[int, Effect]]()
        constant = {e.delay for e in self.effects if e.delay and is_constant(e.delay, moving)}
        for e, effect in enumerate(self.effects):
            if effect.delay:
                ringed = effect.delay in constant and len(constant) <= _MOST_RINGS
                # A channel of two coupled paths delays both, and a step adds one row to a queue.
                second = e > 0 and self.effects[e - 1].reaction == effect.reaction
                lines.setdefault((effect.delay if ringed else None, second), {})[e] = effect
        self.lines = [_Line(kernel, own, key[0] is not None) for key, own in lines.items()]
        self._line_of = {e: q for q, line in enumerate(self.lines) for e in line.places}

        def kind(e: int, effect: Effect) -> tuple[object, ...]:
            terms = ((term.sign, is_whole(term.size)) for term in effect.now + effect.later)
            return self._line_of.get(e), len(effect.now), *terms

        pairs = enumerate(zip(self.effects, kernel.effect_trees, strict=True))
        self._by_firing = ByFiring(
            kernel, [(effect.reaction, trees, kind(e, effect)) for e, (effect, trees) in pairs]
        )

    def blank(self, lanes: int) -> Aftermath:
        """That of paths that have not begun."""
        queues = tuple(Queue.blank(line.columns, lanes) for line in self.lines)
        return Aftermath(jnp.zeros(lanes, jnp.int64), queues)

    def carry_out(
        self,
        system: System,
        before: Counts,
        after: Counts,
        t: Lanes,
        row: Lanes,
        word: Lanes,
        go: Lanes,
        aftermath: Aftermath,
    ) -> tuple[Counts, Aftermath]:
        """`changes`, added to the counts `after` the fixed change."""
        changes, aftermath = self.changes(system, before, t, row, word, go, aftermath)
        return changed(after, changes), aftermath

    def changes(
        self,
        system: System,
        x: Counts,
        t: Lanes,
        row: Lanes,
        word: Lanes,
        go: Lanes,
        aftermath: Aftermath,
    ) -> tuple[list[Change], Aftermath]:
        """What a step at `t` adds to the counts `x`, besides the fixed change of its `row`.

        In a lane that may `go` and fires nothing, a delayed firing arrives if it is due.
        """
        changes: list[Change] = []
        fault, pushed = aftermath.fault, [[] for _ in self.lines]  # type: ignore[var-annotated]
        for fired in self._by_firing(system, x, t, row, word):
            effects = [self.effects[e] for e in fired.entries]
            like, culprit = effects[0], fired.own([effect.reaction for effect in effects])
            sizes, improper = self._sizes(like, fired)
            now = self._immediate(effects, fired, sizes)
            fault = noted(fault, fired.bad, Status.BAD_DRAW, culprit)
            for wrong in (*improper, *self._overdrawn(effects, fired, x, now)):
                fault = noted(fault, fired.mask & wrong, Status.BAD_COUNT, culprit)
            changes += now
            if like.delay:
                q, delay = self._line_of[fired.entries[0]], fired.values[-1]
                timely, queue = (delay >= 0) & (delay < jnp.inf), aftermath.queues[q]
                fault = noted(fault, fired.mask & ~timely, Status.BAD_DELAY, culprit)
                fault = noted(
                    fault, fired.mask & (queue.size >= queue.room), Status.QUEUE_FULL, culprit
                )
                pushed[q].append(
                    (fired.mask, self.lines[q].row(fired, t + delay, sizes[len(now) :]))
                )
        fault, queues = xla.stage(lambda: fault + 0), []
        idle = go & (row == self.kernel.reactions)
        for line, queue, pushes in zip(self.lines, aftermath.queues, pushed, strict=True):
            pop = xla.stage_mask(lambda: idle & (queue.front[0] <= t))  # noqa: B023
            changes += xla.stage(line.arrived, queue.front, pop)
            push, new = functools.reduce(
                lambda a, b: (a[0] | b[0], jnp.where(b[0], b[1], a[1])), pushes
            )
            move = queue.as_ring if line.ordered else queue.as_heap
            queues.append(move(pop, push & (fault == 0), new))
            idle &= ~pop
        return changes, Aftermath(fault, tuple(queues))

    @staticmethod
    def _sizes(like: Effect, fired: Fired) -> tuple[list[Lanes], list[Lanes]]:
        """The size of each term, and where some are no counts."""
        sizes, improper = [], []
        for term, size in zip(like.now + like.later, fired.values, strict=False):
            improper += [] if is_whole(term.size) else [~is_count(size, jnp)]
            sizes.append(size if is_whole(term.size) else jnp.abs(jnp.round(size)))
        return sizes, improper

    def _immediate(self, effects: list[Effect], fired: Fired, sizes: list[Lanes]) -> list[Change]:
        def species(k: int) -> Lanes:
            return fired.own(
                np.array([self.kernel.index[e.now[k].species] for e in effects], np.int32)
            )

        return [
            Change(species(k), jnp.where(fired.mask, term.sign * sizes[k], 0))
            for k, term in enumerate(effects[0].now)
        ]

    def _overdrawn(
        self, effects: list[Effect], fired: Fired, x: Counts, now: list[Change]
    ) -> list[Lanes]:
        """For each term that takes, where it leaves its count below zero."""
        found = []
        for k in (k for k, term in enumerate(effects[0].now) if term.sign < 0):
            changes = (dict(self.kernel.structure.changes[e.reaction]) for e in effects)
            fixed = [
                float(own.get(e.now[k].species, 0)) for own, e in zip(changes, effects, strict=True)
            ]
            drawn = sum(jnp.where(i == now[k].species, n, 0) for i, n in now)
            found.append(read(x, now[k].species) + fired.own(fixed) + drawn < 0)
        return found


@functools.lru_cache(maxsize=64)
def effects_of(kernel: Kernel) -> Effects | None:
    """Those of a kernel, if it has any."""
    return Effects(kernel) if kernel.structure.effects else None
