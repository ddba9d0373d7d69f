"""The points of a sweep, from their runs to the output file.

Each finished point goes into the job's checkpoint, which survives a kill as a NetCDF file does not.
A job that resumes takes it from there, and the output is written once, when all are done.
"""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jax

from jaxtau.cluster.checkpoint import active_checkpoint
from jaxtau.cluster.packing import packable
from jaxtau.cluster.processes import agreed
from jaxtau.errors import JaxtauWarning, warn
from jaxtau.model.network import Network
from jaxtau.results.loading import result_of
from jaxtau.results.netcdf import Array, Arrays, Part
from jaxtau.results.stacks import GROUP, Stack
from jaxtau.results.storage import write_netcdf

if TYPE_CHECKING:
    from xarray import Dataset

packable("jaxtau.results.netcdf", "Array")(Array)
packable("jaxtau.results.netcdf", "Arrays")(Arrays)


@packable("jaxtau.cli.points", "Recorded")
class _Recorded(NamedTuple):
    """A point in a checkpoint, with the warnings that its run gave."""

    arrays: Arrays
    warnings: list[str]


class Point(NamedTuple):
    """A point's result, and a function that gives its dataset."""

    result: Any
    dataset: Callable[[], "Dataset"]


class Points:
    """Those of one sweep. Every process asks for each in turn."""

    def __init__(self, network: Network) -> None:
        self._network, self._checkpoint, self._stack = network, active_checkpoint(), Stack()
        self._finished = agreed(self._checkpoint.points if self._checkpoint else 0)
        self._warnings: list[str] = []

    @contextlib.contextmanager
    def noting_warnings(self) -> Iterator[None]:
        """Within this, a point's warnings are recorded with it, to be given again on resuming."""
        show = warnings.showwarning

        def note(message: Warning | str, category: type[Warning], *place: Any) -> None:
            if issubclass(category, JaxtauWarning):
                self._warnings.append(str(message))
            show(message, category, *place)

        with warnings.catch_warnings():
            warnings.showwarning = note  # type: ignore[assignment]
            yield

    def result(self, k: int, run: Callable[[], Any]) -> Point | None:
        """Point `k`, from the checkpoint or else from `run`. Only the first process gets it."""
        if k < self._finished:
            return self._restored(k) if self._checkpoint else None
        self._warnings = []
        result = run()
        if jax.process_index() > 0:
            return None
        point = Point(result, functools.cache(result.to_xarray))
        if self._checkpoint:
            self._stack.add(arrays := Arrays.of(point.dataset()))
            self._checkpoint.put_point(k, _Recorded(arrays, self._warnings))
        return point

    def _recorded(self, k: int) -> _Recorded:
        assert self._checkpoint  # A job with an output has one.
        return self._checkpoint.get_point(k)

    def _restored(self, k: int) -> Point:
        arrays, messages = self._recorded(k)
        self._stack.add(arrays)
        for message in messages:
            warn(message)
        result = result_of(arrays, self._network)
        return Point(result, result.to_xarray)

    def write(self, path: Path) -> None:
        """Add them all to a NetCDF file, as a group."""
        stack, begin = self._stack, 0
        for piece in stack.pieces(self._recorded(k).arrays for k in range(stack.points)):
            write_netcdf(piece, path, Part(stack.dimension, begin, stack.points), GROUP)
            begin += piece.sizes[stack.dimension]
