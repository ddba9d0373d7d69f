"""The JAX settings under which our own code runs, whatever the caller has chosen for theirs."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import jax

# Each setting's name in `jax.config`, its context manager, and our value.
_Setting = tuple[str, Any, object]
_LENIENT: list[_Setting] = [
    ("jax_numpy_rank_promotion", jax.numpy_rank_promotion, "allow"),
    ("jax_numpy_dtype_promotion", jax.numpy_dtype_promotion, "standard"),
    ("jax_debug_nans", jax.debug_nans, False),
    ("jax_debug_infs", jax.debug_infs, False),
    ("jax_transfer_guard_host_to_device", jax.transfer_guard_host_to_device, "allow"),
    ("jax_transfer_guard_device_to_device", jax.transfer_guard_device_to_device, "allow"),
    ("jax_transfer_guard_device_to_host", jax.transfer_guard_device_to_host, "allow"),
]
_WIDE: list[_Setting] = [*_LENIENT, ("jax_enable_x64", jax.enable_x64, True)]


def _entered(settings: Sequence[_Setting]) -> contextlib.ExitStack:
    """Only those that differ are set, since a call enters these a dozen times."""
    stack = contextlib.ExitStack()
    for name, manager, value in settings:
        if getattr(jax.config, name) != value:
            stack.enter_context(manager(value))
    return stack


@contextlib.contextmanager
def lenient() -> Iterator[None]:
    """Switch off JAX's optional checks. It also serves as a decorator, for the public calls.

    Kernels broadcast and promote freely, mark a fault with NaN, and take NumPy arrays.
    """
    with _entered(_LENIENT):
        yield


@contextlib.contextmanager
def wide() -> Iterator[None]:
    """`lenient`, in 64-bit mode."""
    with _entered(_WIDE):
        yield
