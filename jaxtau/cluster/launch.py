"""Joining the other processes of a job."""

import os
from typing import NamedTuple

import jax

from jaxtau.cluster.gpus import own_devices
from jaxtau.cluster.processes import PATIENCE
from jaxtau.errors import InputError

_HEARTBEAT = 30  # Seconds of silence after which a process is taken as lost.


class Launch(NamedTuple):
    """How to find the other processes. What is None, JAX reads from SLURM or MPI."""

    coordinator: str | None = None
    processes: int | None = None
    process_index: int | None = None


def join(launch: Launch) -> None:
    """Join the other processes of a job, before JAX has been used."""
    address, count, index = launch
    if any(part is not None for part in launch):
        if address is None or count is None or index is None or not 0 <= index < count:
            raise InputError(
                "Give all of --coordinator HOST:PORT, --processes N and --process-index from 0 to "
                "N - 1, or none of them."
            )
        if not address.rpartition(":")[2].isdigit():
            raise InputError(f"--coordinator must be HOST:PORT, not {address!r}.")
    jax.config.update("jax_enable_preemption_service", False)  # It would swallow SIGTERM.
    for kind in ("local", "global"):  # One process may be slow to read its model.
        jax.config.update(f"jax_cpu_get_{kind}_topology_timeout_minutes", PATIENCE // 60)
    local = address and address.startswith(("localhost:", "127."))
    try:
        jax.distributed.initialize(
            address,
            count,
            index,
            local_device_ids=own_devices(os.environ),
            heartbeat_timeout_seconds=_HEARTBEAT,
            shutdown_timeout_seconds=PATIENCE,  # The others end while the first still writes.
            coordinator_bind_address=address if local else None,
        )
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"Cannot join a distributed job ({error}). Start it with srun or mpirun, or give "
            "--coordinator, --processes and --process-index."
        ) from None
