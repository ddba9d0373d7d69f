"""The devices and processes that share a job. JAX does all the talking."""

import os
import secrets
from typing import Any

import jax
import numpy as np

from jaxtau.engine.packing import pack, unpack
from jaxtau.errors import SimulationError


def available_cores() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def local_devices() -> list[Any]:
    """Every device of this process, or the one that `jax.default_device` names."""
    chosen = next(iter(jax.device_put(np.float32(0)).devices()))
    return jax.local_devices() if jax.config.jax_default_device is None else [chosen]  # type: ignore[attr-defined]


def usual_threads() -> int:
    """A thread for each core or for each accelerator, and the same number in every process."""
    devices = local_devices()
    own = max(len(devices), available_cores() if devices[0].platform == "cpu" else 1)
    return int(agreed(own))


def exchange(item: Any) -> list[Any]:
    """What each process gave, in order. Every process must call this at the same point."""
    if jax.process_count() == 1:
        return [item]
    from jax.experimental.multihost_utils import process_allgather

    data = np.frombuffer(pack(item), np.uint8)
    try:
        sizes = np.ravel(process_allgather(np.array([len(data)], np.uint32)))
        room = max(1024, 1 << int(sizes.max()).bit_length())  # Few shapes, so few compilations.
        rows = process_allgather(np.pad(data, (0, room - len(data))))
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        raise SimulationError(
            "Another process of this job was lost. Run the same command again to resume. JAX "
            f"says: {str(error).partition(chr(10))[0]:.200}"
        ) from None
    return [unpack(row[:size].tobytes()) for row, size in zip(rows, sizes, strict=True)]


def agreed(value: Any) -> Any:
    """The first process's value of something that could differ, such as a clock or a new seed."""
    return exchange(value)[0]


def resolve_seed(seed: Any) -> Any:
    """The seed to keep on a result: the one given, or a fresh integer."""
    return agreed(secrets.randbits(31)) if seed is None else seed
