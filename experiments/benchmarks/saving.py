"""The time to save and load: sweeps by their number of points, and runs by their species."""

import contextlib
import io
import tempfile
from functools import partial
from pathlib import Path

import jaxtau as jt
from experiments.common import table, timed
from jaxtau.cli import main

_JOB = """
model = "sir"
verb = "summarize"
times = {{ until = 40.0, points = 11 }}
paths = 64
seed = 0

[sweep]
beta = {{ from = 1e-4, to = 2e-4, points = {side} }}
gamma = {{ from = 0.01, to = 0.02, points = {side} }}
"""


def _sweep(folder, side, suffix):
    """The seconds that the command takes, on a square grid of points."""
    (job := folder / "job.toml").write_text(_JOB.format(side=side))
    command = ["run", str(job), "-o", str(folder / f"sweep.{suffix}"), "--overwrite"]
    with contextlib.redirect_stdout(io.StringIO()):
        code, seconds = timed(partial(main, command))
    assert code == 0
    return seconds


def _sweeps(folder, sides):
    _sweep(folder, 2, "nc")  # Compiles, and imports what writes.
    for side in sides:
        csv, netcdf = (_sweep(folder, side, suffix) for suffix in ("csv", "nc"))
        _, loading = timed(partial(jt.load_result, folder / "sweep.nc"))
        yield [side**2, csv, netcdf, netcdf / csv, loading]


def _runs(folder, sizes):
    for size in sizes:
        species = {f"X{i}": 10 for i in range(size)}
        network = jt.Network(species, reactions=[jt.Reaction("X0 -> 0", 1.0)])
        result = jt.simulate(network, [0.5, 1.0], 16, seed=0)
        csv, netcdf = (
            timed(partial(result.save, folder / f"run.{suffix}", overwrite=True))[1]
            for suffix in ("csv", "nc")
        )
        yield [size, csv, netcdf, timed(partial(jt.load_result, folder / "run.nc"))[1]]


def run(settings):
    with tempfile.TemporaryDirectory() as name:
        rows = _sweeps(Path(name), settings.size([10, 32, 100], [2]))
        header = ["points", "to .csv", "to .nc", "ratio", "load_result"]
        table("Seconds for a job's sweep of summarize, warm", header, list(rows))
        rows = _runs(Path(name), settings.size([100, 1000, 10_000], [10]))
        header = ["species", "to .csv", "to .nc", "load_result"]
        table("Seconds to save and load a run of 16 paths at 2 times", header, list(rows))
