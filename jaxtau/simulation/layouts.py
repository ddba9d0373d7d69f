"""Running one job in every layout, to see that the compiler has kept its meaning.

Each layout is a different compiled program, and XLA rewrites each in its own way.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, Device, lax

from jaxtau.arrays import AnyArray, Seed
from jaxtau.cluster.devices import local_devices
from jaxtau.engine.batches import run_batches
from jaxtau.engine.chunks import Chunk
from jaxtau.engine.request import Request
from jaxtau.engine.traced import run_traced
from jaxtau.expressions import nodes as ex
from jaxtau.kernels import xla
from jaxtau.model.network import Network
from jaxtau.model.reaction import Event, Reaction
from jaxtau.model.setup import Setup
from jaxtau.random import variates
from jaxtau.random.bits import philox
from jaxtau.random.poisson import poisson
from jaxtau.settings import wide
from jaxtau.steppers import STEPPERS
from jaxtau.steppers.base import Stepper
from jaxtau.steppers.leaps.fixed_step import FixedStep
from jaxtau.steppers.state import Tally

PATHS = 64  # One for each lane.
STEP = 0.25  # For the leaps on `trial_network`.
_TIMES = (0.6, 2.0)
_LEAP_TIMES = (*_TIMES, 16.0)  # Far enough for an accelerator to change gear.
_DRAWS = 2**16  # Enough to put many rates in each range of the Poisson sampler.
_MANY, _FEW = 64, (4, 16)  # Lanes. Those few are compiled to scalar and to vector code.


class Variant(NamedTuple):
    """A way to compile: its layout and its lanes.

    Attributes:
        nested: whether it is inside a caller's own `jit`, and on an accelerator a `vmap` too.
        on_cpu: whether it leaves the default device, an accelerator, for the same machine's CPU.
    """

    target: xla.Target
    lanes: int
    nested: bool = False
    on_cpu: bool = False

    @property
    def mapped(self) -> bool:
        """Whether it shares its device with another member of a `vmap`."""
        return self.nested and self.target is xla.Target.UNROLLED

    def __str__(self) -> str:
        lanes = "1 lane" if self.lanes == 1 else f"{self.lanes} lanes"
        under = f", under {'vmap' if self.mapped else 'jit'}" * self.nested
        return f"{self.target.value}, {lanes}{under}{', on the CPU' * self.on_cpu}"


def _cpu() -> Device | None:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS has left it out.
        return None


def _placed(variant: Variant) -> contextlib.AbstractContextManager[object]:
    return jax.default_device(_cpu()) if variant.on_cpu else contextlib.nullcontext()


def variants(stepper: Stepper | None = None) -> list[Variant]:
    """Those of the present device. The first is the one that a large job gets."""
    platform, fusable = local_devices()[0].platform, not stepper or stepper.fusable
    usual = xla.choose_target(platform, fusable)
    if usual is xla.Target.UNROLLED:  # Each lane takes several paths.
        reference = [Variant(xla.Target.STAGED, _MANY, on_cpu=True)] if _cpu() else []
        return [Variant(usual, _FEW[-1]), *reference, Variant(usual, 1, nested=True)]
    eager = [Variant(t, n) for t in dict.fromkeys([usual, xla.Target.STAGED]) for n in (_MANY, 1)]
    few = [Variant(usual, n) for n in _FEW] if usual is xla.Target.FUSED else []
    nested = xla.choose_target(platform, fusable, outermost=False)
    every = [*eager, Variant(nested, _MANY, True), Variant(nested, 1, True), *few]
    if stepper and stepper.sparse:
        return [v for v in every if v.lanes == 1 or v.target is not xla.Target.FUSED]
    return every


@functools.cache
def trial_network(eventful: bool = True) -> Network:
    """Reactions whose leaps need every method of the Poisson sampler, a step, and any event."""
    return Network(
        {"A": 0, "B": 4000, "C": 0, "N": 49},
        {"k": 40.0, "n": 49.0},
        [
            Reaction("0 -> A", propensity="k * floor(N / n)"),
            Reaction("A -> 0", rate=0.3),
            Reaction("B -> C", rate=0.2),
            Reaction("2 C -> B", rate=2e-5),
        ],
        events=[Event("t >= 1.1", {"A": "floor(A / 2)"})] * eventful,
    )


def trial_steppers() -> dict[str, Stepper]:
    """One of each kind by its name, with a step that suits `trial_network`."""
    return {
        name: kind(STEP) if "step" in kind.__dataclass_fields__ else kind()
        for name, kind in STEPPERS.items()
    }


@dataclasses.dataclass(frozen=True)
class _Forced(Request):
    variant: Variant = dataclasses.field(kw_only=True)

    def target(self, platform: str, outermost: bool = True) -> xla.Target:
        return self.variant.target

    def lanes_for(self, paths: int, target: xla.Target) -> int:
        return self.variant.lanes


def paths_of(network: Network, stepper: Stepper, variant: Variant) -> np.ndarray:
    """A row for each path: its counts, what the stepper measured, its status and its work."""

    def rows(chunk: Chunk, xp: ModuleType = np) -> AnyArray:
        tables = [table.reshape(len(table), -1) for table in (chunk.counts, chunk.extras)]
        work = (getattr(chunk.outcome, name) for name in Tally._fields)
        return xp.column_stack([*tables, chunk.outcome.status, *work])

    setup, reads = (
        Setup.checked(network, seed=0, threads=1),
        tuple(map(ex.name, network.scope.counts)),
    )
    times = np.array(_LEAP_TIMES if isinstance(stepper, FixedStep) else _TIMES)
    request = _Forced(setup, stepper, times, PATHS, reads, max_steps=10**6, variant=variant)

    def traced(seed: Seed = 0) -> AnyArray:
        return rows(run_traced(dataclasses.replace(request, setup=setup.replace(seed=seed))), jnp)

    with wide(), _placed(variant):
        if variant.mapped:
            return np.asarray(jax.jit(jax.vmap(traced))(np.array([1, 0])))[1]
        if variant.nested:
            return np.asarray(jax.jit(traced)())
        return np.concatenate(list(run_batches(request, rows)))


def _variates(bits: Array, rate: Array) -> Array:
    u = variates.uniform(bits)
    parts = u, variates.exponential(bits), *variates.exponential_and_uniform(bits)
    return jnp.concatenate([*parts, variates.normal(u), poisson(u, rate)])


def _inputs() -> tuple[np.ndarray, np.ndarray]:
    """Random words, with both tails among them, and Poisson rates over their whole range."""
    bits = np.array(philox(np.uint64(0), np.arange(_DRAWS, dtype=np.uint64)))
    bits[::16] >>= np.arange(_DRAWS // 16, dtype=np.uint64) % np.uint64(16)
    bits[::32] = ~bits[::32]
    return bits, np.append(np.geomspace(1e-6, 1e6, _DRAWS // 2), np.linspace(0, 32, _DRAWS // 2))


def variates_of(variant: Variant) -> np.ndarray:
    """A row for each of some random words, with the variate of each kind that it gives."""

    def draw(*inputs: Array) -> Array:
        with xla.targeting(variant.target):
            return xla.fuse(lambda *rows: lax.map(lambda row: _variates(*row), rows), *inputs)

    with wide(), _placed(variant):
        platform = local_devices()[0].platform
        options = None if variant.nested else xla.compiler_options(platform, variant.lanes)
        inputs = (part.reshape(-1, 1, variant.lanes) for part in _inputs())
        drawn = np.asarray(jax.jit(draw, compiler_options=options)(*inputs))
    return drawn.transpose(0, 2, 1).reshape(_DRAWS, -1)


def true_variates() -> np.ndarray:
    """What `variates_of` should give, by NumPy and SciPy."""
    from scipy import stats  # SciPy is slow to import.

    bits, rate = _inputs()
    u = ((bits >> np.uint64(12)) + 0.5) * 2.0**-52
    low, shared = bits & np.uint64(2**32 - 1), (bits >> np.uint64(32)) & np.uint64(255)
    wait = -np.log1p(-((bits >> np.uint64(32)) + 0.5) * 2.0**-32)
    choice = (low * 256.0 + shared + 0.5) * 2.0**-40
    parts = u, -np.log1p(-u), wait, choice, stats.norm.ppf(u), stats.poisson.ppf(u, rate)
    return np.column_stack(parts)


def differing(found: np.ndarray, expected: np.ndarray) -> int:
    """How many rows differ by more than the last bits of a float32, and a count by anything."""
    allowed = np.minimum(1e-5 * (np.abs(expected) + 0.1), 0.5)
    return int((~(np.abs(found - expected) <= allowed)).any(1).sum())


class Comparison(NamedTuple):
    """How many of the rows that a variant gave are not the expected ones, and how many may be."""

    variant: Variant
    differing: int
    rows: int
    allowed: int


def _compared(
    run: Callable[[Variant], np.ndarray],
    among: list[Variant],
    expected: np.ndarray | None,
    allowed: int,
) -> Iterator[Comparison]:
    for variant in among:
        found = run(variant)
        expected = found if expected is None else expected
        yield Comparison(variant, differing(found, expected), len(found), allowed)


def compare_variates(among: list[Variant]) -> Iterator[Comparison]:
    """Each variant's variates against the true quantiles.

    A Poisson count is off by one where its word is within the sampler's 1e-6 of a boundary.
    """
    return _compared(variates_of, among, true_variates(), _DRAWS // 2000)


def compare_paths(stepper: Stepper, among: list[Variant]) -> Iterator[Comparison]:
    """Each variant's paths against the first one's.

    Rounding may send one path another way, and more where two kinds of device round differently.
    """
    allowed = 3 if any(variant.on_cpu for variant in among) else 1
    return _compared(functools.partial(paths_of, trial_network(), stepper), among, None, allowed)
