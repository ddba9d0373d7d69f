"""Devices, processes, checkpoints and streaming, with real processes."""

import json
import os
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import xarray

import jaxtau as jt
from experiments.benchmarks.processes import free_address
from jaxtau import cache
from jaxtau.cli import main, streaming
from tests.checks import ROOT

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("every_core")]

LONG = 'model = "gene"\nverb = "summarize"\ntimes = [1.0]\npaths = 160_000\nbatch_size = 500\n'


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def start(*arguments):
    command = [sys.executable, "-m", "jaxtau", "run", "job.toml", *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def finish(process, code=0):
    try:
        _, error = process.communicate(timeout=240)
    finally:
        process.kill()
    assert process.returncode == code, error
    return error


def start_two(*arguments):
    common = ["--coordinator", free_address(), "--processes", 2, *arguments]
    return [start(*common, "--process-index", index) for index in range(2)]


def wait_for_checkpoint(process):
    path = Path("out.nc.checkpoint")
    while not path.exists() or not path.stat().st_size or Path(f"{path}-journal").exists():
        assert process.poll() is None, process.communicate()
        time.sleep(0.02)


def assert_same(first, second):
    xarray.testing.assert_allclose(
        xarray.load_dataset(first), xarray.load_dataset(second), rtol=1e-9
    )


_EVERY_VERB = """
import sys, jax, pandas, numpy as np
jax.config.update("jax_num_cpu_devices", int(sys.argv[1]))
import jaxtau as jt
from jaxtau.cli.process import take_charge
from jaxtau.cluster.launch import Launch, join
from jaxtau.engine import batches
from experiments.models import eyam
take_charge()
if len(sys.argv) > 2:
    join(Launch(sys.argv[2], 2, int(sys.argv[3])))
used, run = set(), batches._Worker.run
batches._Worker.run = lambda *a: (used.add(a[2]), run(*a))[1]
sir, table = jt.example("sir"), pandas.DataFrame({"time": [10.0], "I": [3]})
np.savez(
    f"found_{'_'.join(sys.argv[1::2])}.npz",
    paths=jt.simulate(sir, [50.0, 250.0], 500, seed=1).states,
    mean=jt.summarize(sir, [50.0, 250.0], 500, seed=1).mean["R"],
    estimate=jt.estimate(sir, "R", 250.0, atol=5, seed=1, method="monte-carlo").value,
    slope=jt.sensitivity(sir, "R", 250.0, paths=500, seed=1).value["beta"],
    fit=jt.fit(*eyam(), seed=1, method=jt.FREM(ode_start=None, chains=2)).parameters["beta"],
    hidden=jt.hidden_states(sir, table, 5.0, 400, noise=jt.PoissonNoise(), seed=1)["I"],
)
assert used == set(jax.local_devices()), used
"""


@pytest.mark.long
def test_every_verb_gives_one_answer_on_any_devices_and_processes():
    environment = os.environ | {"PYTHONPATH": str(ROOT)}

    def begin(*arguments):
        command = [sys.executable, "-c", _EVERY_VERB, *arguments]
        return subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=environment)

    address = free_address()
    finish(begin("1"))
    for process in [begin("3"), begin("1", address, "0"), begin("1", address, "1")]:
        finish(process)
    alone = np.load("found_1.npz")
    for name in ("3", "1_0", "1_1"):
        shared = np.load(f"found_{name}.npz")
        np.testing.assert_array_equal(shared["paths"], alone["paths"])
        for key in ("mean", "estimate", "slope", "fit", "hidden"):
            np.testing.assert_allclose(shared[key], alone[key], rtol=1e-9)


_UNEQUAL = """
import sys, time, jax, numpy as np
rank = int(sys.argv[2])
jax.config.update("jax_num_cpu_devices", 1 + rank)
jax.distributed.initialize(sys.argv[1], 2, rank, coordinator_bind_address=sys.argv[1])
import jaxtau as jt
from jaxtau.engine import batches, request
layout = request.Request.partition
# Batches as an accelerator of each size would have them.
request.Request.partition = lambda self, _, *sizes: layout(self, "gpu", *sizes)._replace(lanes=64)
batches._memory = lambda device: (4, 2)[rank] * 2**30
jax.devices()
time.sleep(40 * rank)
run = jt.simulate(jt.example("sir"), 20.0, 200_000, seed=1, threads=1)
np.save(f"paths_{rank}.npy", run.states)
try:
    jt.simulate(jt.example("sir"), 20.0, 100 + rank, seed=1)
except jt.InputError as error:
    print(error, file=sys.stderr)
"""


@pytest.mark.long
def test_unequal_processes_agree_on_one_layout_and_a_late_one_is_waited_for():
    command = [sys.executable, "-c", _UNEQUAL, free_address()]
    processes = [
        subprocess.Popen([*command, rank], stderr=subprocess.PIPE, text=True) for rank in "01"
    ]
    alone = jt.simulate(jt.example("sir"), 20.0, 200_000, seed=1).states
    for rank, process in enumerate(processes):
        assert "asked for different paths" in finish(process)
        np.testing.assert_array_equal(np.load(f"paths_{rank}.npy"), alone)


def test_a_job_survives_signals_a_full_disk_and_a_lost_process():
    Path("job.toml").write_text(f'{LONG}threads = 1\noutput = "out.nc"\n')
    wait_for_checkpoint(process := start())
    process.kill()
    finish(process, -signal.SIGKILL)
    saved = Path("out.nc.checkpoint").stat().st_size
    process = start()
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (saved, saved))  # As a full disk does.
    assert "disk space" in finish(process, 1)
    process = start()
    assert "found the checkpoint" in process.stderr.readline()
    time.sleep(2)
    process.terminate()
    finish(process, 143)
    assert sorted(os.listdir()) == ["job.toml", "out.nc.checkpoint"]

    original = Path("job.toml").read_text()
    for old, new, cause in (
        ("[1.0]", "[0.9]", "different job"),
        ("gene", "sir", "different model"),
    ):
        Path("job.toml").write_text(original.replace(old, new))
        assert cause in finish(start(), 1)
    Path("job.toml").write_text(original)

    first, second = start_two()
    assert any("found the checkpoint" in line for line in first.stderr)
    time.sleep(1)
    second.kill()
    finish(second, -signal.SIGKILL)
    assert "was lost" in finish(first, 1)

    errors = list(map(finish, start_two()))
    assert "batches from the checkpoint" in errors[0]
    assert sorted(os.listdir()) == ["job.toml", "out.nc"] and "--overwrite" in finish(start(), 1)
    resumed = jt.load_result("out.nc")  # Its seed was drawn by the first try.
    jt.summarize(jt.example("gene"), [1.0], 160_000, seed=resumed.seed).save("unbroken.nc")
    assert_same("out.nc", "unbroken.nc")


def test_a_launch_that_cannot_be_joined_is_refused():
    Path("job.toml").write_text(LONG)
    assert "srun or mpirun" in finish(start("--distributed"), 1)


def test_compiled_code_is_kept_between_runs_within_a_limit_and_heals(monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(Path("cache").absolute()))
    Path("job.toml").write_text(LONG.replace("160_000", "64"))
    finish(start())
    for entry in Path("cache").rglob("*-cache"):
        entry.write_bytes(entry.read_bytes()[:100])
    with open(old := entry.with_name("old-cache"), "wb") as file:
        file.truncate(cache.MOST_BYTES)
    os.utime(old, (0, 0))
    assert "warning" not in finish(start()) and not old.exists()
    monkeypatch.setenv("JAX_LOG_COMPILES", "1")
    assert "Persistent compilation cache hit for 'jit_resume'" in finish(start())


@pytest.mark.parametrize("suffix", ["nc", "csv"])
def test_streamed_paths_are_those_of_one_run(suffix, monkeypatch):
    job = f'model = "sir"\ntimes = [50, 250]\nseed = 1\nparameters.gamma = {[0.01, 0.02] * 150}\n'
    Path("job.toml").write_text(job)
    assert main(["run", "job.toml", "-o", f"whole.{suffix}"]) == 0
    monkeypatch.setattr(streaming, "_SLAB_BYTES", 5000)
    Path("job.toml").write_text(job + "stream = true")
    assert main(["run", "job.toml", "-o", f"streamed.{suffix}"]) == 0
    if suffix == "csv":
        assert Path("streamed.csv").read_text() == Path("whole.csv").read_text()
    else:
        xarray.testing.assert_identical(
            *(jt.load_result(f"{n}.nc").to_xarray() for n in ("streamed", "whole"))
        )


_SLOW_WRITER = """
import sys, time, jax
from jaxtau.cli import main
from jaxtau.results import netcdf
initialize, write = jax.distributed.initialize, netcdf.write
# JAX's own wait at the exit, made shorter than the writing.
short = {"shutdown_timeout_seconds": 2}
jax.distributed.initialize = lambda *a, **k: initialize(*a, **short | k)
netcdf.write = lambda *a: (time.sleep(3), write(*a))
sys.exit(main())
"""


def test_a_shared_sweep_prints_only_its_json_and_waits_for_a_slow_writer():
    Path("job.toml").write_text('model = "sir"\ntimes = [9]\npaths = 64\nsweep.gamma = [0.1, 0.2]')
    command = [sys.executable, "-c", _SLOW_WRITER, "run", "job.toml", "-o", "out.nc", "--json"]
    command += ["--coordinator", free_address(), "--processes", "2", "--process-index"]
    with open("printed", "w") as printed:
        pair = [
            subprocess.Popen([*command, index], stdout=printed, stderr=subprocess.PIPE, text=True)
            for index in "01"
        ]
        for process in pair:
            finish(process)
    points = json.loads(Path("printed").read_text())["points"]
    means = [run["R"].mean() for _, run in jt.load_result("out.nc")]
    assert [point["mean"]["R"][0] for point in points] == means
