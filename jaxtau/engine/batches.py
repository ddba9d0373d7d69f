"""Running a request as batches that can be interrupted."""

import concurrent.futures
import contextlib
import functools
import math
import queue
import threading
import time
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Device
from jaxtyping import PyTree

from jaxtau.arrays import Scalar
from jaxtau.cluster.checkpoint import active_checkpoint
from jaxtau.cluster.devices import local_devices, own_threads
from jaxtau.cluster.processes import exchange
from jaxtau.cluster.tasks import paced, run_tasks
from jaxtau.compiled import jit_for_each_model
from jaxtau.engine.chunks import Chunk, Held
from jaxtau.engine.loops.lanes import Batch, Program
from jaxtau.engine.loops.records import Loop, blank_loop
from jaxtau.engine.loops.resume import resume
from jaxtau.engine.partition import Partition, queue_sizes
from jaxtau.engine.request import Request
from jaxtau.engine.upgrades import is_as_in_version_1
from jaxtau.errors import InputError, SimulationError
from jaxtau.kernels import xla
from jaxtau.progress import Progress
from jaxtau.random.bits import seed_word
from jaxtau.settings import wide
from jaxtau.status import Status

T = TypeVar("T")
# Lanes × steps × rows before the first look at the clock: about `POLL` seconds.
_FIRST_WORK = 2**26
_FIXED_ROWS = 16  # What a step costs besides its reactions, in reactions.
_SPARSE_ROWS = 256  # What all of a sparse step costs, in the same terms.


@functools.cache
def _compiled(
    platform: str, lanes: int | None, hasty: bool
) -> Callable[..., tuple[Loop, tuple[Scalar, Scalar]]]:
    options = xla.compiler_options(platform, lanes, hasty)
    return jit_for_each_model(resume, [0], donate_argnums=2, compiler_options=options)


_blank_on_device = jit_for_each_model(blank_loop, [0, 2, 3, 4])


@functools.lru_cache(maxsize=8)
def _spare_loops(*shape_key: Hashable) -> queue.SimpleQueue[Loop]:
    """Loops that recent runs have finished with. Clearing new ones would take milliseconds."""
    return queue.SimpleQueue()


@functools.lru_cache(maxsize=64)
def _compiling(*shape_key: Hashable) -> threading.Lock:
    """The lock of one kernel, so that two threads do not both compile it."""
    return threading.Lock()


class _Worker:
    """Runs batches of one request. Its methods may be called from several threads at once."""

    def __init__(self, request: Request, partition: Partition, platform: str) -> None:
        self.request, self.partition = request, partition
        target = request.target(platform)
        sizes = queue_sizes(request.kernel, target)
        self._programs = [request.program(partition.lanes, target, room) for room in sizes]
        self._needed = 0  # The first of those whose queues no batch has filled.
        self.accelerated = target is xla.Target.UNROLLED
        self.done: dict[int, float] = {}
        self._first = self.batch(0, self.partition.capacity)
        leaves, tree = jax.tree.flatten(self._first)
        self._shapes = (
            self.partition.capacity,
            self.partition.rows,
            tree,
            *(v.shape for v in leaves),
        )
        self._compiling = _compiling(self._programs[0], *self._shapes)
        self._warm: set[Any] = set()
        rows = _SPARSE_ROWS if request.stepper.sparse else request.kernel.reactions + _FIXED_ROWS
        work = self.partition.lanes * request.stepper.cost * rows
        self._budget = _FIRST_WORK / work

    def span(self, index: int) -> tuple[int, int]:
        """The first path of a batch, and how many it has."""
        first = index * self.partition.size
        return first, min(self.partition.size, self.request.paths - first)

    def batch(self, index: int, capacity: int | None = None) -> Batch:
        """The inputs of a batch."""
        return self.request.batch(*self.span(index), capacity)

    def _new_loop(self, program: Program, batch: Batch, device: Device) -> Loop:
        with self._compiling:
            room = self.partition.capacity, self.partition.rows
            if self.accelerated:
                loop = jax.device_put(_blank_on_device(program, batch, *room, jnp), device)
            else:
                blank = blank_loop(program, batch, *room, np)
                loop = jax.device_put(blank, device, may_alias=False)
            # One thread compiles, and the others wait for it.
            if (program, device) not in self._warm:
                loop, _ = self._resume(program, batch, loop, True, 0, device)
                self._warm.add((program, device))
        return loop

    def prepare(self, device: Device) -> None:
        """Compile, unless a run of this form has left a spare loop."""
        spare = _spare_loops(self._programs[0], device, *self._shapes)
        if spare.empty() and not self.accelerated:
            with wide(), jax.default_device(device):
                spare.put(self._new_loop(self._programs[0], self._first, device))

    def _resume(
        self, program: Program, batch: Batch, loop: Loop, fresh: bool, budget: float, device: Device
    ) -> tuple[Loop, tuple[Scalar, Scalar]]:
        fused = program.target is xla.Target.FUSED
        run = _compiled(device.platform, program.lanes if fused else None, self.request.hasty)
        return run(program, batch, loop, np.bool_(fresh), np.int64(budget))

    def _finished(
        self,
        program: Program,
        index: int,
        batch: Batch,
        loop: Loop,
        device: Device,
        cancelled: threading.Event,
    ) -> Loop:
        fresh, finished = True, False
        while not finished:
            if cancelled.is_set():
                raise concurrent.futures.CancelledError
            began, budget = time.perf_counter(), self._budget
            loop, progress = self._resume(program, batch, loop, fresh, budget + 1, device)
            fresh, finished = False, bool(np.asarray(progress[0]))
            if not finished:
                self.done[index] = float(progress[1])
                self._budget = paced(budget, began)
        return loop

    @contextlib.contextmanager
    def run(self, index: int, device: Device, cancelled: threading.Event) -> Iterator[Held]:
        """Simulate a batch. Its records are written over after this context."""
        batch = self.batch(index, self.partition.capacity) if index else self._first
        if self.accelerated:  # Once, and not at every look at the clock.
            batch = jax.device_put(batch, device)
        first, paths = self.span(index)
        for k, program in list(enumerate(self._programs))[self._needed :]:
            spare = _spare_loops(program, device, *self._shapes)
            try:
                loop = spare.get_nowait()
            except queue.Empty:
                loop = self._new_loop(program, batch, device)
            loop = self._finished(program, index, batch, loop, device, cancelled)
            if program is self._programs[-1] or not _is_crowded(loop, paths):
                break
            self._needed = max(self._needed, k + 1)
            if not self.accelerated:
                spare.put(loop)
        self.done[index] = paths
        yield Held(self.request, loop.records, first, paths, self.accelerated)
        if not self.accelerated:  # Its memory is scarce, and quick to clear.
            spare.put(loop)


def _is_crowded(loop: Loop, paths: int) -> bool:
    """Whether a path of a finished batch ran out of room for its delayed firings."""
    return bool((np.array(loop.records.outcomes)[:paths, 0] == Status.QUEUE_FULL).any())


def _memory(device: Device) -> int | None:
    """The bytes on an accelerator."""
    return (device.memory_stats() or {}).get("bytes_limit")


def _agreed_partition(request: Request, device: Device) -> Partition:
    """This process's partition, with the batches and threads that the smallest process can take."""
    own = request.partition(device.platform, own_threads(), _memory(device))
    asked = [
        request.paths,
        request.first_path,
        len(request.times),
        int(seed_word(request.setup.seed)),
    ]
    calls, threads, sizes = zip(*exchange([asked, own.threads, own.size]), strict=True)
    if any(call != asked for call in calls):
        raise InputError(
            "The processes of this job asked for different paths, times or seeds. Make the same "
            "calls, with the same arguments, in every process."
        )
    return own._replace(threads=min(threads), size=min(sizes))


def run_held(
    requests: Sequence[Request],
    digest: Callable[..., T],
    report: Callable[[float], None] = lambda _: None,
    upgrade: Callable[[Any], T] | None = None,
) -> Iterator[T]:
    """Yield `digest(*held)` for each batch, in order. Only a few batches exist at any time.

    It gets one `Held` from each of the requests, which differ only in their values and seeds.
    `digest` runs in a worker thread, and must copy what it keeps. `report` gets the number of paths
    done so far. `upgrade` converts a digest from a checkpoint of version 1.
    """
    request, first_device = requests[0], local_devices()[0]
    partition = _agreed_partition(request, first_device)
    workers = [_Worker(each, partition, first_device.platform) for each in requests]
    worker, size = workers[-1], partition.size

    def work(index: int, device: Device, cancelled: threading.Event) -> tuple[int, int, T]:
        with contextlib.ExitStack() as stack:
            held = [stack.enter_context(each.run(index, device, cancelled)) for each in workers]
            return *worker.span(index), digest(*held)

    def inputs(index: int) -> list[Batch]:
        return [each.batch(index) for each in workers]

    def tick(finished: int) -> None:
        for index in [index for index in worker.done.copy() if index < finished]:
            del worker.done[index]
        report(finished * size + sum(worker.done.copy().values()))

    def upgraded(index: int, old: PyTree) -> tuple[int, int, T]:
        assert upgrade
        return *worker.span(index), upgrade(old)

    reusable = upgrade and active_checkpoint() and is_as_in_version_1(request)
    tasks = -(-request.paths // size), work, inputs, partition.threads, tick
    covered = 0
    with contextlib.closing(run_tasks(*tasks, upgraded if reusable else None)) as results:
        for first, paths, result in results:
            if first != covered or first + paths > request.paths:
                raise _miscovered(
                    request, f"a batch of {paths:,} from path {first:,} came", covered
                )
            covered += paths
            yield result
    if covered != request.paths:
        raise _miscovered(request, "the batches ended", covered)


def _miscovered(request: Request, what: str, covered: int) -> SimulationError:
    return SimulationError(
        f"The batches do not cover each of the {request.paths:,} paths exactly once: {what} after "
        f"{covered:,} paths. Run the same release of jaxtau, with the same calls, in every process."
    )


@contextlib.contextmanager
def compiling_ahead(requests: Iterable[Request]) -> Iterator[None]:
    """Compile some requests on spare cores meanwhile. A fault is left for their runs to report."""
    device, requests = local_devices()[0], list(requests)
    spare = min([own_threads(), *(own.setup.threads or math.inf for own in requests)]) - 1

    def prepare(request: Request) -> None:
        partition = request.partition(device.platform, 1, _memory(device))
        _Worker(request, partition, device.platform).prepare(device)

    pool = concurrent.futures.ThreadPoolExecutor(int(max(spare, 1)), "jaxtau")
    try:
        for request in requests if spare else ():
            pool.submit(prepare, request)
        yield
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def run_batches(request: Request, digest: Callable[[Chunk], T]) -> Iterator[T]:
    """`run_held` for one request, whose paths are wanted on the host."""
    return run_held([request], lambda held: digest(held.chunk))


def each_batch(
    request: Request, digest: Callable[[Held], T], upgrade: Callable[[Any], T]
) -> Iterator[T]:
    """`run_held` for one request, with a progress bar."""
    with Progress(request.paths, request.setup.progress) as progress:
        yield from run_held([request], digest, progress.report, upgrade)
