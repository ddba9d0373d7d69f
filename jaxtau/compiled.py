"""`jax.jit` for code that is compiled for each model, with a bound on what stays in memory.

JAX keeps what it has compiled for as long as the function lives, which for ours is for ever. A
small model's loop takes about 7 MB and 17 of the 65,530 memory maps that Linux allows a process.
So each model gets a function of its own, and those that were used longest ago are let go.
"""

import functools
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import jax
from jaxtyping import PyTree

T = TypeVar("T")

MOST_KEPT = 64  # Of each function. It is as many as the kernels that `shared_kernel` keeps.


def jit_for_each_model(
    function: Callable[..., T], static: Sequence[int] = (), **options: Any
) -> Callable[..., T]:
    """`jax.jit(function, static_argnums=static, **options)`, whose arguments are all positional.

    Models are told apart by the static arguments. With none, the model is in the arguments' pytree.
    """
    kept: dict[Hashable, Callable[..., T]] = {}  # In the order of their last use.
    lock = threading.Lock()

    def fresh() -> Callable[..., T]:
        own = functools.wraps(function)(lambda *arguments: function(*arguments))
        return jax.jit(own, static_argnums=tuple(static), **options)

    @functools.wraps(function)
    def call(*arguments: PyTree) -> T:
        model = tuple(arguments[i] for i in static) or jax.tree.structure(arguments)
        with lock:
            jitted = kept[model] = kept.pop(model) if model in kept else fresh()
            while len(kept) > MOST_KEPT:
                del kept[next(iter(kept))]
        return jitted(*arguments)

    return call


def for_each_model(*static: int) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """`jit_for_each_model` as a decorator."""
    return functools.partial(jit_for_each_model, static=static)
