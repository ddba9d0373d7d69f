"""The JAX settings under which our own code runs, whatever the caller has chosen for theirs."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def lenient() -> Iterator[None]:
    """Switch off JAX's optional checks. It also serves as a decorator, for the public calls.

    Kernels broadcast and promote freely, mark a fault with NaN, and take NumPy arrays.
    """
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.transfer_guard("allow"),
    ):
        yield


@contextlib.contextmanager
def wide() -> Iterator[None]:
    """`lenient`, in 64-bit mode."""
    with lenient(), jax.enable_x64(True):
        yield
