"""The processes that share a job. JAX does all the talking."""

import functools
import secrets
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxtau.arrays import Seed
from jaxtau.cluster.devices import own_threads
from jaxtau.cluster.packing import pack, unpack
from jaxtau.errors import LostProcessError
from jaxtau.settings import lenient

T = TypeVar("T")

PATIENCE = 7 * 24 * 3600  # Seconds to wait for a process that is alive. A lost one shows sooner.


def usual_threads() -> int:
    """The `own_threads` of the process that has fewest."""
    return min(exchange(own_threads()))


def _meet() -> None:
    """Wait for every process to come this far.

    The first collective connects them, and gives up on one that is 30 seconds late. JAX has no
    public barrier that is not a collective, so this one uses the store of its coordinator.
    """
    from jax._src.distributed import global_state

    client: Any = global_state.client
    if client is None:
        return
    client.key_value_set(f"jaxtau/ready/{jax.process_index()}", "yes", allow_overwrite=True)
    waiting = list(range(jax.process_count()))
    while waiting:  # A second at a time, so that Ctrl-C is heard.
        try:
            client.blocking_key_value_get(f"jaxtau/ready/{waiting[-1]}", 1000)
            waiting.pop()
        except jax.errors.JaxRuntimeError as error:
            if error.error_code_string != "DEADLINE_EXCEEDED":
                raise


@functools.cache
def _gatherer() -> tuple[NamedSharding, Any]:
    """How rows lie on one device of each process, and a function that gives all to each."""
    _meet()
    devices = [jax.local_devices(process)[0] for process in range(jax.process_count())]
    mesh, cpu = Mesh(np.array(devices), ("process",)), devices[0].platform == "cpu"
    return NamedSharding(mesh, PartitionSpec("process")), jax.jit(
        lambda rows: rows,
        out_shardings=NamedSharding(mesh, PartitionSpec()),
        compiler_options={"xla_cpu_collective_timeout_seconds": PATIENCE} if cpu else None,
    )


@lenient()
def _all_rows(own: np.ndarray) -> np.ndarray:
    sharding, gather = _gatherer()
    rows = gather(jax.make_array_from_process_local_data(sharding, own[None]))
    return np.asarray(rows.addressable_data(0))


def exchange(item: T) -> list[T]:
    """What each process gave, in order. Every process must call this at the same point."""
    if jax.process_count() == 1:
        return [item]
    data = np.frombuffer(pack(item), np.uint8)
    try:
        sizes = _all_rows(np.array([len(data)], np.uint32))[:, 0]
        room = max(1024, 1 << int(sizes.max()).bit_length())  # Few shapes, so few compilations.
        rows = _all_rows(np.pad(data, (0, room - len(data))))
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        raise LostProcessError(
            "Another process of this job was lost. Run the same command again to resume. JAX "
            f"says: {str(error).partition(chr(10))[0]:.200}"
        ) from None
    return [unpack(row[:size].tobytes()) for row, size in zip(rows, sizes, strict=True)]


def agreed(value: T) -> T:
    """The first process's value of something that could differ, such as a clock or a new seed."""
    return exchange(value)[0]


def resolve_seed(seed: Seed | None) -> Seed:
    """The seed to keep on a result: the one given, or a fresh integer."""
    return agreed(secrets.randbits(31)) if seed is None else seed
