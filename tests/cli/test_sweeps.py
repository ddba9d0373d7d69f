"""A sweep runs and writes each point once, however often it is broken off."""

import collections
import functools
import json
import os
import sqlite3
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray

import jaxtau as jt
from jaxtau.cli import jobs, main
from jaxtau.cluster import checkpoint
from jaxtau.cluster.checkpoint import Checkpoint
from jaxtau.results import netcdf, stacks
from jaxtau.results.netcdf import Array, Arrays

RATES = [0.25, 0.5, 1.0, 2.0, 3.0, 4.0]  # The model's own is among them, and is no override.
JOB = 'model = "decay"\ntimes = [1]\npaths = 400\nseed = 0\ninitial.A = 100\n'
COMMAND = ["run", "job.toml", "-o", "sweep.nc"]


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def watched(monkeypatch, verb, stops=(), before=lambda k: None):
    """The rates at which a verb runs to its end. It is interrupted once after each of `stops`."""
    ran, stops, real = [], set(stops), getattr(jt, verb)

    @functools.wraps(real)
    def run(*arguments, **options):
        before(k := options["parameters"]["k"])
        result = real(*arguments, **options)
        if k in stops:
            stops.remove(k)
            raise KeyboardInterrupt
        ran.append(k)
        return result

    monkeypatch.setitem(jobs.VERBS, verb, run)
    return ran


@pytest.mark.parametrize("verb", ["simulate", "summarize"])
def test_a_sweep_resumes_without_running_or_writing_a_point_again(verb, monkeypatch, capsys):
    Path("job.toml").write_text(f'{JOB}verb = "{verb}"\n[sweep]\nk = {RATES}')
    assert main(["run", "job.toml", "-o", "unbroken.nc", "--json"]) == 0
    unbroken = json.loads(capsys.readouterr().out)

    monkeypatch.setattr(checkpoint, "_ROW_BYTES", 1000)
    monkeypatch.setattr(checkpoint, "_PENDING_BYTES", 0)
    monkeypatch.setattr(stacks, "_MOST_POINTS", 4)
    ran, recorded, written = watched(monkeypatch, verb, stops=[1.0, 3.0]), [], []
    put, write = Checkpoint.put_point, netcdf.write
    monkeypatch.setattr(Checkpoint, "put_point", lambda *a: (recorded.append(a[1]), put(*a)))
    monkeypatch.setattr(netcdf, "write", lambda *a: (written.append(a[0]), write(*a)))
    assert main(COMMAND) == main(COMMAND) == 130 and not written
    database = sqlite3.connect("sweep.nc.checkpoint")
    keys = [key for (key,) in database.execute("SELECT key FROM results") if "point" not in key]
    database.close()
    assert {key.partition(":")[0] for key in keys} == {"2/5"}  # Only the fifth point's batches.
    capsys.readouterr()
    assert main([*COMMAND, "--json"]) == 0
    assert ran == RATES and recorded == list(range(6))
    assert [part.variables["point"].values.tolist() for part in written[1:]] == [
        [0, 1, 2, 3],
        [4, 5],
    ]
    printed, said = capsys.readouterr()
    assert "took 4 points" in said and f"took {len(keys)} batches" in said and "redone" not in said
    assert json.loads(printed) == unbroken
    assert sorted(os.listdir()) == ["job.toml", "sweep.nc", "unbroken.nc"]
    xarray.testing.assert_identical(*map(xarray.load_dataset, ("sweep.nc", "unbroken.nc")))

    for k, (point, result) in zip(RATES, jt.load_result("sweep.nc"), strict=True):
        given = {"seed": 0, "parameters": {"k": k}, "initial": {"A": 100}}
        alone = getattr(jt, verb)(jt.example("decay"), [1], 400, **given)
        assert point == {"k": k}
        xarray.testing.assert_identical(result.to_xarray(), alone.to_xarray())


def test_a_point_from_the_checkpoint_gives_its_warnings_again(monkeypatch, capsys):
    job = 'model = "decay"\nverb = "estimate"\nquantity = "A"\ntimes = 1\natol = 1e-3\nseed = 0\n'
    job += 'initial.A = 100\nmethod = "monte-carlo"\nmax_work = 1\n[sweep]\nk = [1, 2]'
    Path("job.toml").write_text(job)
    watched(monkeypatch, "estimate", stops=[2.0])
    with pytest.warns(jt.JaxtauWarning) as _:
        jt.errors.warn("Warnings are shown in this block, and are no errors.")
        assert main(COMMAND) == 130
        first = capsys.readouterr().err.splitlines()[0]
        assert main(COMMAND) == 0
    assert "budget" in first and first in capsys.readouterr().err
    assert [found.converged for _, found in jt.load_result("sweep.nc")] == [False, False]


def test_more_points_add_nothing_to_a_file_but_length(monkeypatch):
    opened, real = collections.Counter(), h5py.File.__init__

    def count(self, name, *arguments, **options):
        opened[points] += isinstance(name, str | Path)
        real(self, name, *arguments, **options)

    monkeypatch.setattr(h5py.File, "__init__", count)
    contents = {3: [], 30: []}
    for points, names in contents.items():
        Path("job.toml").write_text(f"{JOB}[sweep]\nk = {{ from = 1, to = 2, points = {points} }}")
        assert main([*COMMAND, "--overwrite"]) == 0 and len(jt.load_result("sweep.nc")) == points
        with h5py.File("sweep.nc") as file:
            file.visit(names.append)
    assert contents[3] == contents[30] and opened[3] == opened[30] > 0
    stack = xarray.load_dataset("sweep.nc", group="points")
    np.testing.assert_allclose(
        stack["A"].mean("path"), xarray.load_dataset("sweep.nc")["mean"][:, 0]
    )


def test_points_that_differ_in_shape_and_attributes_come_back_as_they_were(monkeypatch):
    def point(k):
        draws = np.arange(1 + 2 * k)
        variables = {
            "time": Array(("time",), np.array([1.0, 2.0]), {}),
            "draw": Array(("draw",), draws, {}),
            "point": Array(("draw", "time"), np.outer(draws, [0.5, k]), {"unit": "m"}),
            "label": Array(("level",), np.array(["exact" * k] * k, str), {}),
        }
        variables |= {"parameter_k": Array((), np.array(k * 1.0), {"sets": "k"})} if k else {}
        attributes = {"model": "m", "reason": f"the {k}th", "error": [0.1, np.inf, np.nan][k]}
        return Arrays(variables, ("time", "draw"), attributes | {"format_version": 1 + k // 2})

    monkeypatch.setattr(stacks, "_MOST_POINTS", 2)
    points, stack, path = [point(k) for k in (0, 2, 1)], stacks.Stack(), Path("stack.nc")
    for each in points:
        stack.add(each)
    for begin, piece in zip((0, 2), stack.pieces(points), strict=True):
        netcdf.write(piece, path, netcdf.Part(stack.dimension, begin, 3))
    with netcdf.reading(path) as file:
        for given, back in zip(points, stacks.unstacked(file.read(None)), strict=True):
            np.testing.assert_equal(back.variables, given.variables)
            np.testing.assert_equal(back.attrs, given.attrs)
            assert set(back.coordinates) == set(given.coordinates)
