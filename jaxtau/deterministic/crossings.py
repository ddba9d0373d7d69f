"""Derivatives of a solution through the jumps of its right-hand side.

Automatic differentiation takes the time of a jump as fixed. If dy/dt jumps from f⁻ to f⁺ where a
switch's position g passes an edge, then that time moves by δτ = −δg / (dg/dt), and the derivative
of the solution gains (f⁻ − f⁺) δτ. This is added after each step in which a switch changed.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from jaxtau.arrays import Scalar
from jaxtau.deterministic.switches import Switches, held
from jaxtau.errors import warn
from jaxtau.kernels import xla

# A solution that hovers at an edge crosses it by the solver's error. It then moves by less than
# `_SLIGHT`, or its own speed explains less than the share `_GRAZING` of its way to the edge.
_SLIGHT, _GRAZING = 1e-6, 1e-6
_FINE = 4  # A step across more levels than this takes a staircase of amounts as a ramp.

Point: TypeAlias = tuple[Scalar, PyTree]  # A time and the solution then.
Crossing: TypeAlias = Callable[[Point, Point], tuple[PyTree, Scalar]]


class _Progress(NamedTuple):
    """Through the switches of one step: their levels, what the derivative gains, and `blind`."""

    levels: Array
    gain: Array
    blind: Array


def _gain(
    switches: Switches,
    arguments: Callable[[list[Array], Array], list[Array]],
    of_solution: np.ndarray,
    primals: tuple[list[Array], Array, Array],
    tangents: tuple[list[Array], Array, Array],
) -> _Progress:
    """Take the switches that change in a step, in turn.

    The `primals` are the constants that have derivatives, and the two ends of the step as vectors
    of the time and the solution. `arguments` makes the traced function's from such.
    """
    (constants, start, end), (d_constants, d_start, d_end) = primals, tangents
    first = switches.read(arguments(constants, start)).level

    def changes(levels: Array) -> tuple[Array, ...]:
        """The share of the step at which each changes, or infinity; its way; and its last level."""
        both = jax.vmap(lambda point: switches.read(arguments(constants, point), held(levels)))(
            jnp.stack([start, end])
        )
        travel, last = both.position[1] - both.position[0], both.natural[1]
        edge = jnp.where(travel > 0, both.upper[0], both.lower[0])
        share = jnp.nan_to_num((edge - both.position[0]) / travel).clip(0, 1)
        share = jnp.where(of_solution & (jnp.abs(last - levels) > _FINE), 0.5, share)
        return jnp.where(jnp.abs(last - levels) > 0, share, jnp.inf), travel, last

    def field(point: Array, levels: Array) -> Array:
        rates = switches.results(arguments(constants, point), levels)
        return jnp.concatenate([jnp.ones(1), *map(jnp.ravel, rates)])

    def cross(carry: tuple[_Progress, tuple[Array, ...]]) -> tuple[_Progress, tuple[Array, ...]]:
        (levels, gain, blind), found = carry
        i = xla.first_true(found[0][:, None] == found[0].min())[0]
        share, travel, last = (own[i] for own in found)
        point = start + share * (end - start)

        def beyond(constants: list[Array], point: Array) -> tuple[Array, Array]:
            reading = switches.read(arguments(constants, point), held(levels))
            edge = jnp.where(travel > 0, reading.upper[i], reading.lower[i])
            return jnp.sign(travel) * (reading.position[i] - edge), reading.position

        _, slope, positions = jax.linearize(beyond, constants, point, has_aux=True)

        def settled(natural: Array, position: Array, place: slice) -> Array:
            """A switch that reads this one, as `t % 7 < 2` reads the remainder, changes with it."""
            others = jnp.where(position != positions[place], natural, levels[place])
            return jnp.where(np.arange(place.start, place.stop) == i, last, others)

        after = switches.read(arguments(constants, point), settled).level
        final = jnp.where(jnp.isfinite(found[0]), found[2], after)
        rates = jax.vmap(field)(
            jnp.stack([point] * 4 + [start, end]),
            jnp.stack([levels, after, first, final, levels, after]),
        )
        # A law such as sqrt(X - c) may have no value at the edge itself.
        rates = jnp.where(jnp.isfinite(rates[:4]), rates[:4], jnp.tile(rates[4:], (2, 1)))
        still = jax.tree.map(jnp.zeros_like, constants)
        arriving, leaving = jax.vmap(lambda rate: slope(still, rate))(rates[2:])
        timed = ~jnp.asarray(of_solution)[i]
        least = jnp.where(timed, 0, _GRAZING * share * jnp.abs(travel))
        real = arriving * (end[0] - start[0]) > least
        # A solution that is pushed back from both sides slides along the edge.
        speed = jnp.where(leaving < 0, jnp.nan, arriving)
        delay = -slope(d_constants, d_start + share * (d_end - d_start)) / speed
        gain += jnp.where(real, (rates[0] - rates[1]) * delay, 0)
        coarse = (jnp.abs(travel) > _SLIGHT) & (jnp.abs(last - levels[i]) <= _FINE)
        # A window that ends at a table's corner keeps to its own row.
        kept_out = jnp.asarray(switches.of_table)[i] & (share > 1 - _SLIGHT)
        blind |= real & (timed | coarse) & ~kept_out
        return _Progress(after, gain, blind), changes(after)

    begun = _Progress(first, jnp.zeros_like(start), jnp.array(False)), changes(first)
    return lax.while_loop(lambda carry: carry[1][0].min() < jnp.inf, cross, begun)[0]


def crossing(derivative: Callable[[Scalar, PyTree], PyTree], t: Scalar, y: PyTree) -> Crossing:
    """For dy/dt = derivative(t, y): a function of a step's ends, which gives the later solution.

    Only its derivative differs from that of the solution given, so a plain solve pays nothing. The
    second result is 1 if the solve is differentiated and a switch changed. Such a step must be
    brief: the law `k * (t > 1)` does not jump if k = 0, so the solver sees no error, but its
    derivative in k does.
    """
    traced = jax.make_jaxpr(derivative)(t, y)
    jaxpr, count = traced.jaxpr, len(traced.consts)

    @jax.custom_jvp
    def crossed(constants: list[Array], start: Point, end: Point) -> tuple[PyTree, Scalar]:
        return end[1], jnp.zeros(())

    @functools.partial(crossed.defjvp, symbolic_zeros=True)
    def differentiated(primals: PyTree, tangents: PyTree) -> PyTree:
        (constants, _, end), moving = primals, range(count, count + len(jaxpr.invars))
        leaves = jax.tree.leaves(tangents[:2])
        varied = [i for i, own in enumerate(leaves) if not isinstance(own, SymbolicZero)]
        d_start, d_end = jax.tree.map(
            lambda own: jnp.zeros(own.shape) if isinstance(own, SymbolicZero) else own, tangents[1:]
        )
        switches = Switches(jaxpr, moving)
        if switches.hidden:
            warn(
                "A law's function compares or rounds inside a loop, a branch or an argmax. If its "
                "value jumps there, this derivative leaves out how the time of the jump moves. "
                "Write the step with jnp.where."
            )
        timed = not isinstance(tangents[2][0], SymbolicZero)
        read = frozenset[int]().union(*switches.reads)
        if not read or (all(switches.of_table) and read.isdisjoint(varied) and not timed):
            return (end[1], jnp.zeros(())), (d_end[1], jnp.zeros(()))
        varied, unravel = [i for i in varied if i < count], ravel_pytree(end)[1]

        def arguments(some: list[Array], point: Array) -> list[Array]:
            given = dict(zip(varied, some, strict=True))
            whole = (given.get(i, own) for i, own in enumerate(constants))
            return [*whole, *jax.tree.leaves(unravel(point))]

        def flat(constants: list[Array], start: Point, end: Point) -> PyTree:
            return [constants[i] for i in varied], ravel_pytree(start)[0], ravel_pytree(end)[0]

        of_solution = np.array([max(own) > count for own in switches.reads])
        d_given = flat(tangents[0], d_start, d_end)
        _, gain, blind = _gain(switches, arguments, of_solution, flat(*primals), d_given)
        return (end[1], blind.astype(float)), (unravel(d_given[2] + gain)[1], jnp.zeros(()))

    return functools.partial(crossed, list(traced.consts))
