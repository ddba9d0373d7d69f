"""A network's reactions one at a time, by index: a rate, a bound on it, and what it touches.

Mass action of low order is read from one table. Other laws are grouped by template, and each
template is compiled once.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtau.arrays import Counts, Lanes
from jaxtau.errors import InputError
from jaxtau.expressions import nodes as ex
from jaxtau.expressions.intervals import Interval, enclose, enclose_box
from jaxtau.expressions.nodes import Node, is_total
from jaxtau.expressions.operations import STEPS, Evaluator
from jaxtau.kernels import xla
from jaxtau.kernels.formulas import template
from jaxtau.kernels.kernel import Kernel, System
from jaxtau.kernels.scattered import Lists, Patterned, look_up, read, switch
from jaxtau.kernels.signals import quickened

_MOST_ORDER = 3  # Of mass action in the table, where every reaction pays for the highest.
_UNROLLED_CHANGES = 4  # Up to this many for a reaction, they are made with no loop.
_LOOSEST = 16  # A bound that may be over this many times the rate is not used.


class _Template(NamedTuple):
    """Laws of one shape. Each has a row: what its slots hold, or their places in a table."""

    shape: Node
    places: np.ndarray
    numbers: np.ndarray

    @property
    def stepped(self) -> bool:
        return any(part.op in STEPS and part.summed for part in ex.walk(self.shape))

    @property
    def count_slots(self) -> list[Node]:
        slots = (part for part in ex.walk(self.shape) if part.op == "slot")
        return [slot for slot in slots if slot.value[0] == "x"]


class Box(NamedTuple):
    """The counts, an interval around each, and the times for which a bound must hold."""

    x: Counts
    low: Counts
    high: Counts
    begin: Lanes
    end: Lanes


class SingleLaws:
    """The tables of a kernel. The index `kernel.reactions` is a reaction that changes nothing.

    Attributes:
        templates: of the laws that are not mass action of low order.
        readers: the reactions whose laws read each species, and then those that read the time.
        reads: the species that each law reads.
        changes: the (species, change) pairs of each reaction.
        needed: for each species, the most molecules of it that any law needs to be positive.
    """

    def __init__(self, kernel: Kernel) -> None:
        self.kernel, rows = kernel, kernel.reactions + 1
        # A row holds the law's group, its place there or its coefficient, and then two numbers for
        # each factor (X - k): the species and k. A k of -1 stands for no factor.
        table = np.tile(np.array([0, 0, *(0, -1) * _MOST_ORDER], np.int32), (rows, 1))
        self.needed = np.zeros(kernel.species)
        groups: dict[Node, list[tuple[Any, ...]]] = {}
        numbers: dict[Node, int] = {}
        row_of, read_by, width = np.argsort(kernel.order), [], 0
        for orders, own in kernel.mass_action.items():
            np.maximum.at(self.needed, own.species, np.array(orders))
            if sum(orders) <= _MOST_ORDER:
                where, width = row_of[own.reactions], max(width, 2 * sum(orders))
                table[where, 1] = own.coefficients[:, 1]
                table[where, 2 : 2 + 2 * sum(orders) : 2] = own.species.repeat(orders, 1)
                table[where, 3 : 2 + 2 * sum(orders) : 2] = [k for n in orders for k in range(n)]
                read_by.append(np.stack([where.repeat(len(orders)), own.species.ravel()], 1))
        high = (own.reactions for o, own in kernel.mass_action.items() if sum(o) > _MOST_ORDER)
        trees = kernel.raw.trees | {
            j: kernel.raw.nodes[j] for own in high for j in row_of[own].tolist()
        }
        for j, node in sorted(trees.items()):
            law = kernel.structure.laws[kernel.order[j]]
            for name, n in (*law.orders, *law.needs):
                self.needed[kernel.index[name]] = max(self.needed[kernel.index[name]], n)
            shape, contents = template(quickened(node), kernel.places, whole_sums=True)
            members = groups.setdefault(shape, [])
            table[j, :2] = numbers.setdefault(shape, len(numbers) + 1), len(members)
            members.append(contents)
            read_here = [kernel.index[n] for n in ex.names_in(node) if n in kernel.index]
            read_by.append(np.array([(j, i) for i in read_here + [kernel.species] * node.timed]))
        self._rows, self._width = _with_firings(kernel, table[:, : 2 + width]), 2 + width
        self.templates = [_template(shape, members) for shape, members in groups.items()]
        pairs = np.concatenate([np.zeros((0, 2)), *(own.reshape(-1, 2) for own in read_by)])
        reaction, species = pairs[np.argsort(pairs[:, 0], kind="stable")].astype(np.int32).T
        self.readers = Lists(species, reaction, kernel.species + 1)
        counted = species < kernel.species
        self.reads = Lists(reaction[counted], species[counted], rows)
        entries = np.stack([kernel.entry_species, kernel.entry_change], 1)
        self.changes = Lists(kernel.entry_reaction, entries, rows)

    def _row(self, reaction: Lanes) -> Array:
        return self._rows.look_up(reaction, slice(self._width))

    def firing(self, reaction: Lanes) -> list[Array] | None:
        """The (species, change) pairs of each lane's reaction, if no reaction has many."""
        if not (count := (self._rows.table.shape[1] - self._width) // 2):
            return None
        entries = self._rows.look_up(reaction, slice(self._width, None))
        return [entries[k::count] for k in range(count)]

    def _mass_action(self, system: System, row: Array, x: Counts) -> Lanes:
        if not len(system.coefficients):
            return jnp.zeros(row.shape[1])
        rate = read(
            system.coefficients,
            jnp.minimum(row[1], len(system.coefficients) - 1) if self.templates else row[1],
        )
        for species, k in zip(row[2::2], row[3::2], strict=True):
            rate *= jnp.where(k < 0, 1, read(x, species) - k)  # Below k, another is zero.
        return rate

    def rate(self, system: System, reaction: Lanes, x: Counts, t: Lanes) -> Lanes:
        """The propensity of one reaction in each lane; NaN if it is negative."""
        row = self._row(reaction)

        def general(group: _Template) -> Lanes:
            law, species = _law(group, system, row[1])
            return _checked(law(t, *(read(x, i) for i in species)))

        others: list[Callable[[], Lanes]] = [
            functools.partial(general, group) for group in self.templates
        ]
        return switch(row[0], [lambda: self._mass_action(system, row, x), *others])

    def bound(self, system: System, reaction: Lanes, box: Box) -> tuple[Lanes, Lanes]:
        """A bound on one propensity, and whether it holds throughout the box's intervals.

        If not, it holds at the box's counts alone. That is so where the law may be negative or NaN
        in the box, or far below its bound, or where its operations have no interval form.
        """
        row = self._row(reaction)

        def mass_action() -> tuple[Lanes, Lanes]:
            return self._mass_action(system, row, box.high), jnp.ones(len(reaction), bool)

        others: list[Callable[[], tuple[Lanes, Lanes]]] = [
            functools.partial(_bound, g, system, row[1], box) for g in self.templates
        ]
        return switch(row[0], [mass_action, *others])


def _with_firings(kernel: Kernel, laws: np.ndarray) -> Patterned:
    """The rows of the laws, each followed by its reaction's species and changes if they are few."""
    species, changes = kernel.firing_tables
    first = species[:, :1]  # It fills the places that are not used, so that rows are alike.
    laws = laws.copy()
    laws[:, 2::2] = np.where(laws[:, 3::2] < 0, first, laws[:, 2::2])
    count = species.shape[1] * (species.shape[1] <= _UNROLLED_CHANGES)
    parts = laws, np.where(changes == 0, first, species)[:, :count], changes[:, :count]
    shifted = [
        False,
        False,
        *[True, False] * (laws.shape[1] // 2 - 1),
        *[True] * count,
        *[False] * count,
    ]
    return Patterned(np.concatenate(parts, 1).astype(np.int32), np.array(shifted), own=1)


def _columns(slot: Node) -> int | slice:
    """Those of a slot in a template's tables. In a long sum it has one for each term."""
    _, first, *terms = slot.value
    return slice(first, first + terms[0]) if terms else first


def _template(shape: Node, members: list[tuple[Any, ...]]) -> _Template:
    numbers = np.array(members, float).reshape(len(members), -1)
    literal = np.zeros(numbers.shape[1], bool)
    for slot in (part for part in ex.walk(shape) if part.op == "slot"):
        literal[_columns(slot)] = slot.value[0] == "number"
    return _Template(shape, np.where(literal, 0, numbers).astype(np.int32), numbers)


def _law(
    group: _Template, system: System, member: Lanes
) -> tuple[Callable[..., Lanes], list[Lanes]]:
    """One law of a group as a function of the time and of some counts, and their species."""
    member = jnp.minimum(member, len(group.places) - 1)  # Another group's lanes come here too.
    slots, tables = group.count_slots, system.leaf_tables()

    def column(table: np.ndarray, slot: Node) -> Lanes:
        return look_up(table[:, _columns(slot)], member)

    def law(t: Lanes, *counts: Lanes) -> Lanes:
        def leaf(node: Node) -> Array:
            if is_total(node):  # Rounded as written, in case a step function reads it.
                terms = Evaluator(jnp, leaf, group.stepped)(node.args[0])
                return xla.total(jnp.broadcast_to(terms, (node.value, len(t))))
            if node.op != "slot":
                return t if node.op == "time" else system.arrays[node.value]
            if node in slots:
                return counts[slots.index(node)]
            if node.value[0] == "number":
                return column(group.numbers, node)
            return read(tables[node.value[0]], column(group.places, node))

        return jnp.broadcast_to(Evaluator(jnp, leaf, whole_sums=True)(group.shape), t.shape)

    return law, [column(group.places, slot) for slot in slots]


def _checked(rate: Lanes) -> Lanes:
    return jnp.where(rate >= 0, rate, jnp.nan)


def _bound(group: _Template, system: System, member: Lanes, box: Box) -> tuple[Lanes, Lanes]:
    law, species = _law(group, system, member)
    counts = [read(box.x, i) for i in species]
    here, timed = _checked(law(box.begin, *counts)), group.shape.timed
    if timed:
        # A law that turns negative is drawn at the rate of its size, so that its fault is seen.
        low, high = enclose(lambda t: law(t, *counts), box.begin, box.end)
        here = jnp.where(jnp.isnan(here), here, jnp.maximum(high, -low))
    sides = [Interval(read(box.low, i), read(box.high, i)) for i in species]
    try:
        span = Interval(box.begin, box.end) if timed else box.begin
        (low, high), doubts = enclose_box(law, [span, *sides])
    except InputError:
        return here, jnp.zeros(len(member), bool)
    # A timed law is bounded anew when too many of its trials fail, so its least value is no risk.
    holds = (low >= 0) & (high <= _LOOSEST * (here if timed else low)) & (high < jnp.inf)
    for doubt in map(jnp.asarray, doubts):
        # Where a user's function works on arrays, the lanes cannot be told apart.
        doubt = xla.some(doubt) if group.shape.summed and doubt.shape[1:] == holds.shape else doubt
        holds &= ~doubt if doubt.shape in ((), holds.shape) else False
    return jnp.where(holds, high, here), holds


@functools.lru_cache(maxsize=64)
def single_laws(kernel: Kernel) -> SingleLaws:
    """The tables of a kernel."""
    return SingleLaws(kernel)
