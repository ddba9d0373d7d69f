"""What `summarize` keeps of a batch. An accelerator adds it up where the records are."""

from collections.abc import Iterator
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree, Real

from jaxtau.arrays import AnyArray, Scalar
from jaxtau.cluster.packing import packable
from jaxtau.compiled import for_each_model
from jaxtau.engine.chunks import Held, Outputs, Padded
from jaxtau.engine.outcome import Outcome
from jaxtau.engine.outputs import leap_faults, require_sound
from jaxtau.engine.request import Request
from jaxtau.expressions import nodes as ex
from jaxtau.expressions.nodes import Node
from jaxtau.expressions.rounding import divide
from jaxtau.results.histograms import Histograms, bin_index, bin_scale, extent
from jaxtau.results.sample_moments import SampleMoments


@packable("jaxtau.engine.summarize", "_Totals")
class Totals(NamedTuple):
    """For each name, and over all paths.

    Attributes:
        stopped: the paths that have stopped by each time.
        work: the steps, the sums of `leap_faults`, and the leaps.
    """

    moments: list[SampleMoments]
    histograms: list[Histograms]
    stopped: np.ndarray
    work: np.ndarray

    def merge(self, other: "Totals") -> "Totals":
        """Those of both sets of paths."""
        return Totals(
            list(map(SampleMoments.merge, self.moments, other.moments)),
            list(map(Histograms.merge, self.histograms, other.histograms)),
            self.stopped + other.stopped,
            self.work + other.work,
        )


def derived_bytes(request: Request) -> int:
    """What a path takes while an accelerator adds it up: each value, its deviation and its bin."""
    return 24 * len(request.reads) * len(request.times)


def _work(outcome: Outcome, xp: ModuleType) -> Real[AnyArray, "paths 6"]:
    faults = leap_faults(outcome.exits, outcome.unstable, xp)
    return xp.column_stack([outcome.exact_steps + outcome.leaps, faults, outcome.leaps])


def totals_of(bins: int, held: Held) -> Totals:
    """Those of one batch. A failed path is an error."""
    return _on_device(bins, held) if held.accelerated else _on_host(bins, held)


def _on_host(bins: int, held: Held) -> Totals:
    request, outputs = held.request, held.outputs()
    require_sound(request, held.chunk)
    moments, histograms = [], []
    for node in request.reads:
        samples = np.ascontiguousarray(outputs.read(node, request.times).T)
        moments.append(SampleMoments.of(samples))
        histograms.append(Histograms.of(samples, bins))
    stopped = np.searchsorted(np.sort(outputs.outcome.end_time), request.times, "right")
    return Totals(
        moments, histograms, stopped, np.asarray(_work(outputs.outcome, np).sum(0), np.int64)
    )


def _table(outputs: Outputs, nodes: tuple[Node, ...], times: Array) -> Float[Array, "rows paths"]:
    """A row for each expression at each time. Species, which may be thousands, are read at once."""
    place = {ex.name(name): i for i, name in enumerate(outputs.recorded)}
    others = [node for node in nodes if node not in place]
    parts = [outputs.counts, *(outputs.read(node, times)[..., None] for node in others)]
    place |= {node: len(outputs.recorded) + i for i, node in enumerate(others)}
    table = jnp.concatenate(parts, -1, jnp.float64)[..., np.array([place[n] for n in nodes], int)]
    return table.T.reshape(-1, len(table))


@for_each_model(0)
def _first_pass(nodes: tuple[Node, ...], padded: Padded, times: Array) -> tuple[Array, PyTree]:
    outputs, live = padded.filled()
    outcome, samples = outputs.outcome, _table(outputs, nodes, times)
    # Rounded as written, so that a constant count has that mean and no variance.
    mean = divide(samples.sum(1, where=live), jnp.asarray(padded.paths, jnp.float64))
    return samples, (
        outcome.status.any(),
        (mean, ((samples - mean[:, None]) ** 2).sum(1, where=live)),
        extent(samples, jnp),
        (outcome.end_time <= times[:, None]).sum(1, where=live),
        _work(outcome, jnp).astype(jnp.int64).sum(0, where=live[:, None]),
    )


@for_each_model(0)
def _second_pass(bins: int, samples: Array, paths: Scalar, scale: Array, first: Array) -> Array:
    counted = jnp.isfinite(samples) & (jnp.arange(samples.shape[1]) < paths)
    index = bin_index(jnp.where(counted, samples, 0), scale, first, jnp).clip(0, bins - 1)
    index = jnp.where(counted, index.astype(jnp.int32), bins)
    cells = jnp.zeros((len(samples), bins), jnp.int32).at[jnp.arange(len(samples))[:, None], index]
    return cells.add(1, mode="drop")


def _on_device(bins: int, held: Held) -> Totals:
    request, padded = held.request, held.padded()
    samples, sums = _first_pass(request.reads, padded, request.times)
    failed, moments, (low, high, whole), stopped, work = jax.device_get(sums)
    if failed:
        require_sound(request, held.chunk)
    # The bins are chosen by NumPy, since they need exact powers of two.
    counts = _second_pass(bins, samples, padded.paths, *bin_scale(low, high, bins))

    def by_name(*tables: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        shape = len(request.reads), len(request.times)
        return zip(*(table.reshape(*shape, *table.shape[1:]) for table in tables), strict=True)

    return Totals(
        [SampleMoments(held.paths, *own) for own in by_name(*moments)],
        [Histograms(*own) for own in by_name(np.asarray(counts, np.int64), low, high, whole)],
        stopped,
        work,
    )
