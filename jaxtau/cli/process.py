"""What the command does to its own process: the compilation cache, signals, and joining others."""

import hashlib
import io
import os
import platform
import signal
import sys
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jaxtau.errors import InputError

_HEARTBEAT = 30  # Seconds of silence after which a process is taken as lost.


class Terminated(KeyboardInterrupt):
    """SIGTERM, which ends a job as Ctrl-C does."""


class Launch(NamedTuple):
    """How to find the other processes. What is None, JAX reads from SLURM or MPI."""

    coordinator: str | None = None
    processes: int | None = None
    process_index: int | None = None


def _cache_folder() -> Path:
    """One for each kind of processor, since a cluster's nodes share a home but not their code."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        lines = []
    features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    kind = hashlib.blake2b(f"{platform.machine()} {features}".encode(), digest_size=6).hexdigest()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxtau" / kind


def take_charge() -> None:
    """Keep compiled code between runs, and let SIGTERM save the checkpoint."""

    def terminate(*_: Any) -> None:
        raise Terminated

    signal.signal(signal.SIGTERM, terminate)
    if isinstance(sys.stdout, io.TextIOWrapper):  # A terminal that has no ± must not lose a result.
        sys.stdout.reconfigure(errors="replace")
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            (folder := _cache_folder()).mkdir(parents=True, exist_ok=True)
        except (OSError, RuntimeError):  # No home to write in.
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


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
    local = address and address.startswith(("localhost:", "127."))
    try:
        jax.distributed.initialize(
            address, count, index, heartbeat_timeout_seconds=_HEARTBEAT,
            coordinator_bind_address=address if local else None,
        )  # fmt: skip
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"Cannot join a distributed job ({error}). Start it with srun or mpirun, or give "
            "--coordinator, --processes and --process-index."
        ) from None
