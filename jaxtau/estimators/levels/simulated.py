"""Samples that are read from simulated paths.

A reader is a pytree, so that an accelerator can run it where the records are, and new values never
recompile it. It raises errors only in NumPy. A batch whose sums show a fault is read again there.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from types import ModuleType
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtau.arrays import AnyArray, static
from jaxtau.engine.batches import run_held
from jaxtau.engine.chunks import Held, Outputs, Padded
from jaxtau.engine.outputs import require_sound
from jaxtau.engine.request import Request
from jaxtau.errors import SimulationError
from jaxtau.estimators.levels.pricing import Prices, prices_of
from jaxtau.estimators.levels.samples import Centring, PowerSums, Samples
from jaxtau.estimators.problem import EstimationProblem
from jaxtau.estimators.quantities import Quantities
from jaxtau.expressions.nodes import Node

T = TypeVar("T")

_COPIES = 4  # Of a column, on the way to its sums.


def require_finite(columns: AnyArray, quantities: Quantities, times: AnyArray) -> None:
    """Refuse values, (columns, paths), of which some have no mean."""
    if not np.isfinite(columns).all():
        label = quantities.label(int(np.isfinite(columns).all(1).argmin()), times)
        raise SimulationError(
            f"The quantity {label} is NaN or infinite on some path, so it has no mean. Guard "
            "it, as in piecewise(I / N, N > 0, 0)."
        )


class Reader(Protocol):
    """Turns the `Outputs` of each request into the `values` and the `controls` of `Samples`."""

    @property
    def width(self) -> int:
        """Roughly, how many numbers it holds for each path."""

    def __call__(self, xp: ModuleType, *outputs: Outputs) -> tuple[AnyArray, AnyArray | None]:
        """`xp` is NumPy, or JAX's under `jit`."""


class Term(NamedTuple):
    """The quantities, or their primed copies, on the paths of the request numbered `side`.

    The first term's `sign` is positive.
    """

    nodes: tuple[Node, ...]
    sign: int = 1
    side: int = 0


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class QuantityReader:
    """A sum of terms, as (columns, paths). `at` is the place of each time among the outputs."""

    at: AnyArray
    times: AnyArray
    quantities: Quantities = static()
    terms: tuple[Term, ...] = static()

    @classmethod
    def of(cls, problem: EstimationProblem, request: Request, *terms: Term) -> "QuantityReader":
        """For a problem's columns. With no terms, it reads the quantities themselves."""
        at, quantities = np.searchsorted(request.times, problem.times), problem.quantities
        return cls(at, problem.times, quantities, terms or (Term(quantities.nodes),))

    @property
    def width(self) -> int:
        return _COPIES * len(self.at) * len(self.quantities.nodes)

    def _columns(self, xp: ModuleType, outputs: Outputs, nodes: tuple[Node, ...]) -> AnyArray:
        columns = xp.concatenate([outputs.read(node, self.times).T for node in nodes])
        if xp is np:
            require_finite(columns, self.quantities, self.times)
        return columns

    def __call__(self, xp: ModuleType, *outputs: Outputs) -> tuple[AnyArray, None]:
        sides = [each.at(self.at) for each in outputs]
        total, *others = (self._columns(xp, sides[term.side], term.nodes) for term in self.terms)
        for term, columns in zip(self.terms[1:], others, strict=True):
            total = total + columns if term.sign > 0 else total - columns
        return total, None


def _samples(
    xp: ModuleType, reader: Reader, outputs: Sequence[Outputs], live: Any = True
) -> Samples:
    values, controls = reader(xp, *outputs)
    if controls is None:
        controls = xp.zeros((len(values), 0, values.shape[1]))
    work = sum(
        xp.stack([o.outcome.exact_steps, o.outcome.leaps]).sum(1, where=live) for o in outputs
    )
    return Samples(values, controls, xp.asarray(work))


@functools.partial(jax.jit, static_argnums=0)
def _device_sums(
    group: int, reader: Reader, centring: Centring, padded: list[Padded]
) -> tuple[PowerSums, Array]:
    outputs, (live, *_) = zip(*(each.filled() for each in padded), strict=True)
    sums = centring.traced_sums(_samples(jnp, reader, outputs, live), live[::group])
    failed = jnp.stack([each.outcome.status for each in outputs]).any()
    return sums, ~failed & jnp.isfinite(sums.powers[1]).all()


@dataclasses.dataclass(frozen=True)
class Simulated:
    """A source whose samples are read from the paths of some requests, a `group` to each sample."""

    requests: tuple[Request, ...]
    reader: Reader

    def _run(self, first: int, paths: int, digest: Callable[..., T]) -> Iterator[T]:
        group = self.requests[0].group
        changes: dict[str, Any] = {"first_path": first * group, "paths": paths * group}
        changes["derived_bytes"] = 8 * self.reader.width
        return run_held([dataclasses.replace(r, **changes) for r in self.requests], digest)

    def _on_host(self, *held: Held) -> Samples:
        for each in held:
            require_sound(each.request, each.chunk)
        return _samples(np, self.reader, [each.outputs() for each in held])

    def samples(self, paths: int) -> Iterator[Samples]:
        return self._run(0, paths, self._on_host)

    def sums(self, first: int, paths: int, centring: Centring) -> Iterator[PowerSums]:
        def digest(*held: Held) -> PowerSums:
            if held[0].accelerated:
                inputs = self.reader, centring, [each.padded() for each in held]
                sums, sound = jax.device_get(_device_sums(held[0].request.group, *inputs))
                if sound:
                    return sums
            return centring.sums(self._on_host(*held))

        return self._run(first, paths, digest)

    @functools.cached_property
    def _prices(self) -> Prices:
        request = self.requests[0]
        return prices_of(request.network, request.stepper, request.reads, len(request.times))

    def cost(self, exact_steps: float, leaps: float) -> float:
        request = self.requests[0]
        others = (request.group - 1) * self._prices.path if request.net else 0
        return self._prices.of(exact_steps, leaps) + others
