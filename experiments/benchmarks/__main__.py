"""Run some benchmarks, or all, each in a process of its own."""

import importlib
import os
import platform
import subprocess
import sys

import jax

from experiments.common import Settings, flags

# Each benchmark's module, and whether it is pinned to one core.
BENCHMARKS = {
    "exact": True,
    "few": True,
    "timed": True,
    "poisson": True,
    "features": True,
    "large": True,
    "indexed": True,
    "chance": True,
    "drift": True,
    "adaptive": True,
    "accuracy": True,
    "estimates": True,
    "rare": True,
    "gradients": True,
    "fits": False,
    "filters": True,
    "posteriors": False,
    "cores": False,
    "processes": False,
    "device": False,
    "gpu_compile": True,
    "cold": False,
    "memory": False,
    "saving": False,
}


def main():
    parser = flags(__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
    parser.add_argument("--here", action="store_true", help="run in this process, as it is")
    given = parser.parse_args()
    if unknown := set(given.names) - set(BENCHMARKS):
        parser.error(f"unknown benchmark {min(unknown)!r}; choose from {', '.join(BENCHMARKS)}")
    if not given.here:
        print(f"{platform.platform()}, Python {platform.python_version()}, JAX {jax.__version__}")
    for name in given.names or BENCHMARKS:
        if given.here:
            module = importlib.import_module(f"experiments.benchmarks.{name}")
            module.run(Settings(given.quick, given.folder))
            continue
        command = [sys.executable, "-m", __package__, name, "--here", "--folder", given.folder]
        pinned = BENCHMARKS[name] and hasattr(os, "sched_setaffinity")
        cores = os.sched_getaffinity(0) if pinned else None
        if cores:
            os.sched_setaffinity(0, {min(cores)})  # The child inherits it.
        # With that setting, the GPU compiler's plugin loads without looking for a driver.
        environment = os.environ | ({"JAX_PLATFORMS": "cpu"} if name == "gpu_compile" else {})
        subprocess.run(command + ["--quick"] * given.quick, check=True, env=environment)
        if cores:
            os.sched_setaffinity(0, cores)


main()
