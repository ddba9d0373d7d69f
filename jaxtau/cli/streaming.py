"""Simulating straight to disk, a slab of paths at a time."""

import dataclasses
import inspect
import shutil
from pathlib import Path
from typing import Any

import numpy as np

from jaxtau.cli.output import JobOutput
from jaxtau.cluster.processes import agreed
from jaxtau.errors import TooLargeError
from jaxtau.model.network import Network
from jaxtau.model.setup import Setup
from jaxtau.progress import Progress
from jaxtau.results.datasets import path_label
from jaxtau.results.netcdf import Part
from jaxtau.results.records import plain, record
from jaxtau.results.reports import sample_report
from jaxtau.results.sample_moments import SampleMoments
from jaxtau.results.storage import write_dataset
from jaxtau.simulation.arguments import checked_paths, checked_request, kept_names
from jaxtau.simulation.run import Run, sample_fields
from jaxtau.simulation.simulate import path_bytes, run_request, simulate

_SLAB_BYTES = 2**26  # Small beside any memory, and large beside the cost of a write.
LARGE = 2**30  # The bytes of paths past which a job with an output file streams unasked.


class SlabWriter:
    """A call of `simulate` with its seed drawn, whose paths go to disk a slab at a time."""

    def __init__(self, network: Network, arguments: dict[str, Any]) -> None:
        call = inspect.signature(simulate).bind(network, **arguments)
        call.apply_defaults()
        given = call.arguments

        def taken(*keys: str) -> list[Any]:
            return [given[key] for key in keys]

        paths = checked_paths(network, *taken("paths", "parameters", "initial"))
        shared = taken("parameters", "initial", "start", "seed", "threads", "progress")
        setup = Setup.checked(network, *shared, paths=paths)
        self.throw, self.names = given["throw"], kept_names(network, given["keep"])
        options = taken("method", "stop", "max_steps", "batch_size")
        self.request = checked_request(setup, given["times"], self.names, *options)
        self.bytes = self.request.paths * path_bytes(self.request, self.names)

    def _slab(self, first: int, paths: int) -> Run:
        values = self.request.values
        named = {
            name: value[first : first + paths]
            if np.ndim(value) and name not in values.arrays
            else value
            for name, value in values.named.items()
        }
        setup = self.request.setup.replace(values=values._replace(named=named), progress=False)
        request = dataclasses.replace(self.request, setup=setup, first_path=first, paths=paths)
        return run_request(request, self.names, self.throw)

    def run(self, output: Path | None) -> JobOutput:
        """Write every slab to `output`, which only the first process has."""
        total, dimension = self.request.paths, path_label(self.request.network)
        if 2 * self.bytes > (
            free := agreed(shutil.disk_usage(output.parent).free if output else 0)
        ):
            raise TooLargeError(
                f"The paths and their checkpoint would take {2 * self.bytes / 1e9:,.1f} GB, and "
                f"the disk has {free / 1e9:,.1f} GB free. Use summarize, or keep fewer names."
            )
        size = max(_SLAB_BYTES * total // self.bytes, 1)
        moments: dict[str, SampleMoments] = {}
        counts = np.zeros(3, np.int64)  # Steps, paths that stopped, and paths that failed.
        sample = self._slab(0, min(size, total))
        with Progress(total, self.request.setup.progress) as bar:
            for first in range(0, total, size):
                run = self._slab(first, min(size, total - first)) if first else sample
                for name in run.names:
                    own = SampleMoments.of(run[name].T)
                    moments[name] = moments[name].merge(own) if first else own
                counts += (
                    run.steps.sum(),
                    np.isfinite(run.stop_time).sum(),
                    np.count_nonzero(run.status),
                )
                dataset = run.to_xarray()
                dataset = dataset.assign_coords({dimension: dataset[dimension] + first})
                if output:
                    write_dataset(dataset, output, Part(dimension, first, total))
                bar.report(first + size)
        steps, stopped, failed = counts.tolist()
        moments = {} if failed else moments
        last = {name: (m.mean[-1], m.variance[-1]) for name, m in moments.items()}
        note = f"{failed:,} paths failed, so no means are given. See their status." * bool(failed)
        fields = sample_fields(total, failed, steps, moments)
        return JobOutput(
            lambda: [*sample_report(sample, total, steps, last, stopped / total), note],
            lambda: record(sample) | plain(fields),
            sample.plot,
        )
