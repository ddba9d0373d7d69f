"""Statistics of any number of paths, in constant memory."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtau.arrays import as_floats, is_traced, whole_number
from jaxtau.cluster.devices import available_cores
from jaxtau.cluster.packing import packable
from jaxtau.engine.batches import Chunk, each_batch
from jaxtau.engine.outputs import chunk_values, first_failure, leap_faults, warn_of_run
from jaxtau.engine.request import DEFAULT_MAX_STEPS, Request, kept_names
from jaxtau.engine.upgrades import upgraded_totals
from jaxtau.errors import InputError
from jaxtau.memory import require_memory
from jaxtau.model.network import Network, require_network
from jaxtau.model.reaction import Definition
from jaxtau.results.histograms import Histograms
from jaxtau.results.result import ByName, Result, time_index
from jaxtau.results.sample_moments import SampleMoments
from jaxtau.settings import lenient
from jaxtau.steppers.base import Stepper


@functools.partial(
    jax.tree_util.register_dataclass,
    meta_fields=["network", "method", "paths", "stop"],
    data_fields=[
        *("times", "mean", "variance", "minimum", "maximum", "bin_counts", "bin_edges"),
        *("stopped", "steps", "exits", "unstable", "seed", "start", "_values"),
    ],
)
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Summary(Result):
    """Statistics over paths. Each is a mapping from a name to its value at each time.

    Attributes:
        mean, variance, minimum, maximum: (times,) for each name.
        bin_counts, bin_edges: (times, bins) and (times, bins + 1) for each name.
        stopped: the share of paths that had met `stop=` by each time.
        steps, exits, unstable: totals over all paths.
    """

    network: Network
    method: Stepper
    paths: int
    stop: str | None
    times: Any
    mean: ByName
    variance: ByName
    minimum: ByName
    maximum: ByName
    bin_counts: ByName
    bin_edges: ByName
    stopped: Any
    steps: Any
    exits: Any
    seed: Any
    start: Any
    _values: dict[str, Any]
    unstable: Any = 0

    @property
    def names(self) -> tuple[str, ...]:
        """The species and observables that were summarised."""
        return tuple(self.mean)

    @property
    def std(self) -> ByName:
        """The sample standard deviations."""
        return ByName({name: np.sqrt(value) for name, value in self.variance.items()})

    @property
    def standard_error(self) -> ByName:
        """The standard errors of the means."""
        return ByName({name: value / np.sqrt(self.paths) for name, value in self.std.items()})

    def histogram(self, name: str, time: float | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Counts and bin edges, as from `numpy.histogram`, at an output time (the last)."""
        k = time_index(self.times, time)
        counts, edges = self.bin_counts[name][k], self.bin_edges[name][k]
        used = np.flatnonzero(counts).max(initial=0) + 1
        return counts[:used], edges[: used + 1]

    def quantile(self, name: str, q: Any) -> np.ndarray:
        """Quantiles at each time, to within half a bin: exact for counts with a bin each."""
        q = as_floats(q, "q")
        if not np.all((q >= 0) & (q <= 1)):
            raise InputError(f"A quantile must be between 0 and 1, not {q}.")
        running, edges = self.bin_counts[name].cumsum(1), self.bin_edges[name]
        index = (running >= np.maximum(q * self.paths, 1)[..., None, None]).argmax(-1)
        centres = (edges[:, 1:] + edges[:, :-1]) / 2
        value = centres[np.arange(len(edges)), index].clip(self.minimum[name], self.maximum[name])
        return np.where(running[:, -1] == self.paths, value, np.nan)

    def __repr__(self) -> str:
        return (
            f"<Summary: {self.paths:,} paths at {np.size(self.times):,} times by {self.method}; "
            f"{', '.join(self.names):.200}>"
        )


@packable("jaxtau.engine.summarize", "_Totals")
class _Totals(NamedTuple):
    moments: list[SampleMoments]
    histograms: list[Histograms]
    stopped: np.ndarray
    work: np.ndarray  # The steps, the sums of `leap_faults`, and the leaps.

    def merge(self, other: "_Totals") -> "_Totals":
        return _Totals(
            list(map(SampleMoments.merge, self.moments, other.moments)),
            list(map(Histograms.merge, self.histograms, other.histograms)),
            self.stopped + other.stopped,
            self.work + other.work,
        )


def _digest(request: Request, bins: int, chunk: Chunk) -> _Totals:
    if error := first_failure(request, chunk, ""):
        raise error
    moments, histograms, outcome = [], [], chunk.outcome
    for node in request.reads:
        samples = np.ascontiguousarray(chunk_values(request, chunk, node).T)
        moments.append(SampleMoments.of(samples))
        histograms.append(Histograms.of(samples, bins))
    stopped = np.searchsorted(np.sort(outcome.end_time), request.times, "right")
    faults = leap_faults(outcome.exits, outcome.unstable).sum(0)
    work = np.array(
        [(outcome.exact_steps + outcome.leaps).sum(), *faults, outcome.leaps.sum()], np.int64
    )
    return _Totals(moments, histograms, stopped, work)


@lenient()
def summarize(
    network: Network,
    times: Any,
    paths: int | None = None,
    *,
    method: Stepper | str | None = None,
    seed: Any = None,
    parameters: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    start: float = 0.0,
    keep: Sequence[str] | str | None = None,
    stop: Definition | None = None,
    bins: int = 256,
    max_steps: int = DEFAULT_MAX_STEPS,
    progress: bool | None = None,
    threads: int | None = None,
    batch_size: int | None = None,
) -> Summary:
    """Means, variances and histograms of the paths that `simulate` would give, without the paths.

    The arguments are those of `simulate`, and `bins`, the most bins in a histogram. A failed path
    is always an error, since statistics without it would be biased.
    """
    names = kept_names(require_network(network), keep)
    if keep is None:
        names += tuple(network.observables)
    if is_traced(times, seed, parameters, initial, start):
        raise InputError("summarize runs outside jit, vmap and grad. Under them, use simulate.")
    request = Request.checked(
        network,
        times,
        names=names,
        paths=paths,
        method=method,
        seed=seed,
        parameters=parameters,
        initial=initial,
        start=start,
        stop=stop,
        max_steps=max_steps,
        threads=threads,
        batch_size=batch_size,
    )
    bins = whole_number(bins, "bins", 2, 2**24)
    require_memory(
        8
        * bins
        * len(names)
        * len(request.times)
        * (3 + 4 * (request.threads or available_cores())),
        f"Histograms of {len(names):,} names at {len(request.times):,} times",
        "Ask for fewer times, names (keep=) or bins.",
    )
    batches = each_batch(
        request, functools.partial(_digest, request, bins), progress, upgraded_totals
    )
    totals = functools.reduce(_Totals.merge, batches)
    warn_of_run(request, totals.work[-1], totals.work[1:-1])

    def by_name(values: Any) -> ByName:
        return ByName(zip(names, values, strict=True))

    finished = [histograms.finish() for histograms in totals.histograms]
    return Summary(
        network=network,
        method=request.stepper,
        paths=request.paths,
        stop=request.stop_text,
        times=request.times,
        mean=by_name(moments.mean for moments in totals.moments),
        variance=by_name(moments.variance for moments in totals.moments),
        minimum=by_name(histograms.low for histograms in totals.histograms),
        maximum=by_name(histograms.high for histograms in totals.histograms),
        bin_counts=by_name(counts for counts, _ in finished),
        bin_edges=by_name(edges for _, edges in finished),
        stopped=totals.stopped / request.paths,
        steps=int(totals.work[0]),
        exits=int(totals.work[1]),
        unstable=int(totals.work[3]),
        seed=request.seed,
        start=request.start,
        _values=request.values.named,
    )
