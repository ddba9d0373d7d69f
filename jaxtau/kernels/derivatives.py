"""Derivatives and `vmap` of 64-bit loops, whatever the caller's precision."""

from collections.abc import Callable
from typing import NamedTuple, NoReturn, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from jaxtau.arrays import as_caller_dtype, is_traced
from jaxtau.errors import InputError
from jaxtau.kernels.slopes import pushed
from jaxtau.settings import wide


class Points(NamedTuple):
    """How many members the `vmap`s around a call have, and the names of their axes."""

    size: int = 1
    axes: tuple[str, ...] = ()


# A function of some inputs and of the `Points` that they are one of.
OfPoints: TypeAlias = Callable[[PyTree, Points], PyTree]


def one_by_one(function: OfPoints) -> Callable[[PyTree], PyTree]:
    """`function`, run in 64-bit mode, and in a loop under `vmap`.

    Batching a loop of unknown length would make every member wait for the slowest.
    """

    @jax.custom_batching.custom_vmap
    def mappable(inputs: PyTree) -> PyTree:
        with wide():
            return function(inputs, Points())

    @mappable.def_vmap
    def in_turn(size: int, mapped: PyTree, inputs: PyTree) -> tuple[PyTree, PyTree]:
        def member(i: Array) -> PyTree:
            return mappable(jax.tree.map(lambda x, m: x[i] if m else x, inputs, mapped[0]))

        with wide():
            results = lax.map(member, jnp.arange(size))
        return results, jax.tree.map(lambda _: True, results)

    return mappable


def all_at_once(function: OfPoints) -> Callable[[PyTree], PyTree]:
    """`function`, run in 64-bit mode, with the members of a `vmap` side by side.

    On an accelerator, one member would leave most lanes empty.
    """

    @jax.custom_batching.custom_vmap
    def mappable(inputs: PyTree) -> PyTree:
        with wide():
            return function(inputs, Points())

    @mappable.def_vmap
    def together(size: int, mapped: PyTree, inputs: PyTree) -> tuple[PyTree, PyTree]:
        axes = [0 if each else None for each in jax.tree.leaves(mapped)]

        def members(inputs: PyTree, outer: Points) -> PyTree:
            leaves, tree = jax.tree.flatten(inputs)
            name = f"jaxtau_points_{len(outer.axes)}"
            points = Points(outer.size * size, (*outer.axes, name))

            def member(*leaves: Array) -> PyTree:
                return function(jax.tree.unflatten(tree, leaves), points)

            return jax.vmap(member, axes, axis_name=name, axis_size=size)(*leaves)

        results = all_at_once(members)(inputs)
        return results, jax.tree.map(lambda _: True, results)

    return mappable


def _first_order(function: Callable[[PyTree], PyTree], refusal: str) -> Callable[[PyTree], PyTree]:
    """A function that only a second derivative would differentiate, which is an error."""

    def refuse(*_: PyTree) -> NoReturn:
        raise InputError(refusal)

    guarded = jax.custom_jvp(lambda inputs: function(inputs))
    guarded.defjvp(refuse)
    return guarded


def with_jacobian(
    value: OfPoints,
    linearise: Callable[[list[PyTree], list[int], Points], tuple[PyTree, PyTree]],
    leaves: list[PyTree],
    mappable: Callable[[OfPoints], Callable[[PyTree], PyTree]],
    refusal: str,
) -> PyTree:
    """`value` in the caller's precision, with derivatives in both modes from a Jacobian.

    `linearise(leaves, varied, points)` gives the value and, for each of its leaves, a tuple of its
    Jacobians with respect to the leaves numbered `varied`. Both are run through `mappable`.
    `refusal` is what a second derivative is told.
    """

    @jax.custom_jvp
    def wrapped(*leaves: PyTree) -> PyTree:
        return jax.tree.map(as_caller_dtype, mappable(value)(list(leaves)))

    def rule(leaves: PyTree, tangents: PyTree) -> PyTree:
        zero = jax.custom_derivatives.SymbolicZero
        varied = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, zero)]
        both = mappable(lambda leaves, points: linearise(leaves, varied, points))
        result, jacobians = jax.tree.map(as_caller_dtype, _first_order(both, refusal)(list(leaves)))

        def push(like: Array, blocks: PyTree) -> Array:
            pairs = zip(blocks, (tangents[i] for i in varied), strict=True)
            return jnp.asarray(sum(pushed(block, v) for block, v in pairs), like.dtype)

        return result, jax.tree.map(push, result, jacobians)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped(*leaves)


def split_traced(tree: PyTree) -> tuple[list[PyTree], Callable[[list[PyTree]], PyTree]]:
    """The traced leaves of a pytree, and a function that puts others in their places."""
    leaves, structure = jax.tree.flatten(tree)
    places = [i for i, leaf in enumerate(leaves) if is_traced(leaf)]

    def rebuild(values: list[PyTree]) -> PyTree:
        given = dict(zip(places, values, strict=True))
        return jax.tree.unflatten(structure, [given.get(i, leaf) for i, leaf in enumerate(leaves)])

    return [leaves[i] for i in places], rebuild


def with_forward_derivatives(function: Callable[[PyTree], PyTree], inputs: PyTree) -> PyTree:
    """`function(inputs)`, differentiable in reverse mode too, at one forward pass for each number.

    A loop of unknown length has only a forward-mode derivative of its own.
    """
    traced, rebuild = split_traced(inputs)

    def linearise(leaves: list[PyTree], varied: list[int], _: Points) -> tuple[PyTree, PyTree]:
        def of_varied(*values: Array) -> tuple[PyTree, PyTree]:
            given = dict(zip(varied, values, strict=True))
            result = function(rebuild([given.get(i, leaf) for i, leaf in enumerate(leaves)]))
            return result, result

        differentiate = jax.jacfwd(of_varied, tuple(range(len(varied))), has_aux=True)
        return differentiate(*(jnp.asarray(leaves[i], jnp.float64) for i in varied))[::-1]

    return with_jacobian(
        lambda leaves, _: function(rebuild(leaves)),
        linearise,
        traced,
        one_by_one,
        "The mean field and the moments have first derivatives only. Take differences of the "
        "gradient.",
    )
