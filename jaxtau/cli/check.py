"""`jaxtau check`: whether every layout gives the same paths on this machine."""

import platform
from collections.abc import Iterator
from typing import NamedTuple

import jax

from jaxtau.cluster.devices import local_devices
from jaxtau.errors import SimulationError
from jaxtau.kernels import xla
from jaxtau.simulation import layouts
from jaxtau.version import VERSION

_QUICK = ("direct", "rejection", "euler")  # The loop, the events, both default methods, and leaps.


class Check(NamedTuple):
    """The command's arguments."""

    full: bool = False


def _parts(full: bool) -> Iterator[tuple[str, Iterator[layouts.Comparison]]]:
    yield "variates", layouts.compare_variates(layouts.variants())
    steppers = layouts.trial_steppers()
    for name in steppers if full else _QUICK:
        stepper = steppers[name]
        among = layouts.variants(stepper)
        # A quick check takes both sizes of the usual layout, and one size of each other.
        yield name, layouts.compare_paths(stepper, among if full else [among[0], *among[1::2]])


def run_check(check: Check) -> None:
    """Print a line for each part, and raise if any layout is at fault."""
    device, faults = local_devices()[0], []
    print(f"jaxtau {VERSION}, JAX {jax.__version__}, {device.device_kind} ({platform.machine()})")
    for name, comparisons in _parts(check.full):
        try:
            found = list(comparisons)
        except jax.errors.JaxRuntimeError as error:
            notes, found = [f"did not compile or run: {str(error).splitlines()[0]:.200}"], []
        else:
            notes = [
                f"{c.differing:,} of {c.rows:,} differ ({c.variant})"
                for c in found
                if c.differing > c.allowed
            ]
        verdict = f"FAILED: {'; '.join(notes)}" if notes else f"ok in {len(found)} layouts"
        print(f"{name:<15} {verdict}", flush=True)
        faults += [name] * bool(notes)
    if faults:
        fused = layouts.variants()[0].target is xla.Target.FUSED
        raise SimulationError(
            f"The layouts disagree on {', '.join(faults)}, so results on this machine cannot be "
            f"trusted. {'Set JAXTAU_FUSE=0, or install' if fused else 'Install'} another version "
            "of JAX, and check again."
        )
    print("All layouts agree.")
