"""Running a request's batches on every core, with progress and Ctrl-C."""

import collections
import concurrent.futures
import functools
import queue
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxtau import xla
from jaxtau.engine.loop import Loop, Records, blank_loop, resume
from jaxtau.engine.outcome import Outcome
from jaxtau.engine.request import Request
from jaxtau.progress import Progress

T = TypeVar("T")

_SLICE = 0.1  # Seconds between returns to the host.


class Chunk(NamedTuple):
    """The results of some consecutive paths.

    Attributes:
        counts: (paths, times, recorded species).
        extras: (paths, times, parameters that events set and then the stepper's measures).
    """

    first: int
    counts: Any
    extras: Any
    outcome: Outcome

    @classmethod
    def of(cls, records: Records, first: int, paths: int, outputs: int) -> "Chunk":
        """The used part of a loop's records."""
        counts, extras = (
            table[: paths * outputs].reshape(paths, outputs, table.shape[1])
            for table in records[:2]
        )
        return cls(first, counts, extras, Outcome(*records.outcomes[:paths].T))

    @property
    def span(self) -> slice:
        """Which of the request's paths these are."""
        return slice(self.first, self.first + len(self.counts))


@functools.cache
def _compiled(platform: str) -> Any:
    options = xla.compiler_options(platform)
    return jax.jit(resume, static_argnums=0, donate_argnums=2, compiler_options=options)


@functools.lru_cache(maxsize=8)
def _spare_loops(*shape_key: Any) -> queue.SimpleQueue[Loop]:
    """Loops that recent runs have finished with. Clearing new ones would take milliseconds."""
    return queue.SimpleQueue()


def current_device() -> Any:
    """The device that JAX would use here; worker threads do not inherit `jax.default_device`."""
    return next(iter(jax.device_put(np.float32(0)).devices()))


class _Worker:
    """Runs batches of one request. Its methods may be called from several threads at once."""

    def __init__(self, request: Request) -> None:
        self.request, self.device = request, current_device()
        self.layout = request.layout(self.device.platform)
        self.program = request.program(self.layout.lanes, request.target(self.device.platform))
        self.cancelled = threading.Event()
        self.done: dict[int, float] = {}
        leaves, tree = jax.tree.flatten(request.batch(0, 1, self.layout.capacity))
        shapes = self.layout.capacity, self.layout.rows, tree, *map(np.shape, leaves)
        self._spare = _spare_loops(self.program, self.device, *shapes)
        self._compiling = threading.Lock()
        self._warm = False
        work = self.layout.lanes * request.stepper.cost * (request.network.kernel.reactions + 16)
        self._budget = 2**26 / work

    def _new_loop(self, batch: Any) -> Loop:
        with self._compiling:
            blank = blank_loop(self.program, batch, self.layout.capacity, self.layout.rows, np)
            loop = jax.device_put(blank, self.device, may_alias=False)
            if not self._warm:  # One thread compiles, and the others wait for it.
                loop, _ = self._resume(batch, loop, True, 0)
                self._warm = True
        return loop

    def _resume(self, batch: Any, loop: Loop, fresh: bool, budget: float) -> Any:
        run = _compiled(self.device.platform)
        return run(self.program, batch, loop, np.bool_(fresh), np.int64(budget))

    def run(self, first: int, digest: Callable[[Chunk], T]) -> T:
        """Simulate the batch that starts at a path, and digest it."""
        paths = min(self.layout.size, self.request.paths - first)
        with jax.enable_x64(True), jax.default_device(self.device):
            batch = self.request.batch(first, paths, self.layout.capacity)
            try:
                loop = self._spare.get_nowait()
            except queue.Empty:
                loop = self._new_loop(batch)
            fresh, finished = True, False
            while not finished:
                if self.cancelled.is_set():
                    raise concurrent.futures.CancelledError
                began, budget = time.perf_counter(), self._budget
                loop, progress = self._resume(batch, loop, fresh, budget + 1)
                fresh, finished, self.done[first] = False, bool(progress[0]), float(progress[1])
                if not finished:
                    self._budget = budget * min(4, _SLICE / (time.perf_counter() - began))
            records = jax.tree.map(np.asarray, loop.records)
            result = digest(Chunk.of(records, first, paths, len(self.request.times)))
        self._spare.put(loop)
        return result


def run_batches(
    request: Request, digest: Callable[[Chunk], T], report: Callable[[float], None] = lambda _: None
) -> Iterator[T]:
    """Yield `digest(chunk)` for each batch, in order. Only a few batches exist at any time.

    `digest` runs in a worker thread, and must copy what it keeps of the chunk. `report` gets the
    number of paths done so far.
    """
    worker = _Worker(request)
    starts = iter(range(0, request.paths, worker.layout.size))
    pending: collections.deque[tuple[int, concurrent.futures.Future[T]]] = collections.deque()
    finished = 0.0
    pool = concurrent.futures.ThreadPoolExecutor(worker.layout.threads, "jaxtau")
    try:
        while True:
            while len(pending) < 4 * worker.layout.threads and (first := next(starts, -1)) >= 0:
                pending.append((first, pool.submit(worker.run, first, digest)))
            if not pending:
                return
            first, future = pending[0]
            if concurrent.futures.wait([future], _SLICE).done:
                pending.popleft()
                finished += worker.done.pop(first, 0)
                yield future.result()
            report(finished + sum(worker.done.copy().values()))
    finally:
        worker.cancelled.set()
        pool.shutdown(cancel_futures=True)


def each_batch(request: Request, digest: Callable[[Chunk], T], show: bool | None) -> Iterator[T]:
    """`run_batches` with a progress bar."""
    with Progress(request.paths, show) as progress:
        yield from run_batches(request, digest, progress.report)
