"""The machine, the launcher and JAX's settings as a cluster user has them."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from jax._src import clusters

import jaxtau as jt
from jaxtau import cgroups, memory
from jaxtau.cli import cache, process
from jaxtau.cluster.devices import available_cores
from jaxtau.engine import batches

GB = 10**9


@pytest.fixture
def groups(tmp_path, monkeypatch):
    def write(membership, files):
        for name, text in (files | {"own": membership}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    monkeypatch.setattr(cgroups, "_ROOT", str(tmp_path))
    monkeypatch.setattr(cgroups, "_MEMBERSHIP", str(tmp_path / "own"))
    cgroups.cpu_quota.cache_clear()
    yield write
    cgroups.cpu_quota.cache_clear()


@pytest.mark.parametrize(
    ("membership", "files", "left"),
    [
        (
            "5:cpu,cpuacct:/other\n4:memory:/slurm/job/step",
            {
                "memory/memory.limit_in_bytes": 2**63 - 4096,
                "memory/slurm/job/memory.limit_in_bytes": GB,
                "memory/slurm/job/memory.usage_in_bytes": GB // 4,
                "memory/slurm/job/step/memory.limit_in_bytes": 2**63 - 4096,
            },
            0.75 * GB,
        ),
        (
            "0::/job/task",
            {
                "job/task/memory.max": "max",
                "job/memory.max": 8 * GB,
                "job/memory.current": 8 * GB - 1000,
                "job/memory.stat": f"anon 5\ninactive_file {GB // 10}",
            },
            GB // 10 + 1000,
        ),
        ("0::/", {"memory.max": GB, "memory.current": 0}, GB),
    ],
)
def test_memory_is_what_the_tightest_group_has_left(groups, membership, files, left):
    groups(membership, files)
    assert memory._free_memory() == left
    with pytest.raises(jt.TooLargeError, match="summarize"):
        jt.simulate(jt.example("sir"), np.arange(100), 10**6)


@pytest.mark.parametrize(
    ("membership", "files", "quota"),
    [
        ("0::/a/b", {"a/cpu.max": "50000 100000", "a/b/cpu.max": "max 100000"}, 0.5),
        ("3:cpu,cpuacct:/a", {"cpu/a/cpu.cfs_quota_us": 1000, "cpu/a/cpu.cfs_period_us": 1000}, 1),
        ("3:cpu:/a", {"cpu/a/cpu.cfs_quota_us": -1, "cpu/a/cpu.cfs_period_us": 1000}, np.inf),
    ],
)
def test_threads_follow_the_cpu_quota(every_core, groups, membership, files, quota):
    groups(membership, files)
    assert cgroups.cpu_quota() == quota
    assert available_cores() == (1 if quota <= 1 else len(os.sched_getaffinity(0)))


FOUR = {"CUDA_VISIBLE_DEVICES": "0,1,2,3", "SLURM_GPUS_ON_NODE": "4"}


@pytest.mark.parametrize(
    ("tasks", "rank", "more", "devices"),
    [
        ("1(x2)", 0, FOUR, [0, 1, 2, 3]),
        ("1(x2)", 0, {}, []),
        ("4(x2)", 2, FOUR, [2]),
        ("4(x2)", 2, {}, [2]),
        ("4(x2)", 2, {"CUDA_VISIBLE_DEVICES": "0", "SLURM_GPUS_PER_TASK": "1"}, [0]),
        ("4(x2)", 3, FOUR | {"CUDA_VISIBLE_DEVICES": "3"}, [0]),
        ("2(x2)", 1, {"CUDA_VISIBLE_DEVICES": "2,3", "SLURM_GPUS_PER_TASK": "a100:2"}, [0, 1]),
        ("4,2", 1, FOUR, [2, 3]),
        ("1(x2)", 0, FOUR | {"JAX_LOCAL_DEVICE_IDS": "1"}, None),
    ],
)
def test_each_slurm_task_gets_its_own_gpus(tasks, rank, more, devices, monkeypatch):
    """The indices are those left after JAX's own detection, among the visible GPUs. [] is all."""
    slurm = {"JOB_ID": 7, "STEP_NODELIST": "node[1-2]", "NTASKS": 8, "PROCID": 5, "NODEID": 1}
    slurm |= {"LOCALID": rank, "STEP_TASKS_PER_NODE": tasks}
    monkeypatch.setattr(os, "environ", {f"SLURM_{k}": str(v) for k, v in slurm.items()} | more)
    given = {}
    monkeypatch.setattr(jax.distributed, "initialize", lambda *a, **k: given.update(k))
    monkeypatch.setattr(jax.config, "update", lambda *a: None)
    process.join(process.Launch())
    found = given["local_device_ids"]
    if devices is not None:
        detect = clusters.ClusterEnv.auto_detect_unset_distributed_params
        *_, found = detect(None, None, None, found, None, 300)
    assert found == devices


@pytest.mark.parametrize("change", [lambda r: r[1:], lambda r: r[:-1], lambda r: [r[0], *r]])
@pytest.mark.parametrize("verb", [jt.simulate, jt.summarize])
def test_batches_that_miss_or_repeat_a_path_are_refused(change, verb, monkeypatch):
    run = batches.run_tasks
    monkeypatch.setattr(batches, "run_tasks", lambda *a: (r for r in change(list(run(*a)))))
    with pytest.raises(jt.SimulationError, match="exactly once"):
        verb(jt.example("sir"), 1.0, 400, batch_size=100)


_STRICT = """
import jax, pandas, jaxtau as jt
model = jt.Network(
    {"X": 40, "Y": 0}, {"k": 1.0}, [jt.Reaction("X -> Y", "k"), jt.Reaction("2 Y -> X", 0.01)],
    {"all": lambda x: x["X"] + x["Y"] / 2},
)
timed = model.replace(events=[jt.Event("t >= 0.5", {"k": "k / 2"})])
run = jt.simulate(timed, [0.4, 1], 100, seed=jax.device_put(7))
run["all"], run.to_xarray(), run.plot(), repr(run)
jt.summarize(model, 1, 100, method=jt.Euler(0.05)), jt.trajectory(timed, 1)["all"]
jt.mean_field(timed, 1)["all"], jt.moments(model, 1).std["all"], jt.master_equation(timed, 1)["all"]
jt.estimate(model, "X", 1, atol=1), jt.sensitivity(model, "all", 1, paths=200)
jt.expectation(model, "X", 1, paths=100, seed=0)
table = pandas.DataFrame({"time": [0, 0.5], "X": [40, 26], "Y": [0, 14]})
jt.log_likelihood(model, table), jt.log_likelihood(model, table, method="particle-filter")
def mean(k):
    return jt.simulate(model, 1, 100, seed=0, parameters={"k": k})["all"]
def expected(k):
    return jt.expectation(model, "X", 1.0, paths=100, seed=0, parameters={"k": k})
k = jax.device_put(1.0)
assert jax.device_get(jax.jit(mean)(k)).min() > 0 > jax.device_get(jax.jit(jax.grad(expected))(k))
assert jax.config.jax_debug_nans and jax.config.jax_numpy_rank_promotion == "raise"
"""


@pytest.mark.slow
@pytest.mark.portable
def test_a_healthy_model_runs_under_jaxs_strict_settings():
    strict = {"NUMPY_RANK_PROMOTION": "raise", "NUMPY_DTYPE_PROMOTION": "strict"}
    strict |= {"DEBUG_NANS": "1", "DEBUG_INFS": "1", "TRANSFER_GUARD": "disallow"}
    environment = os.environ | {f"JAX_{k}": v for k, v in strict.items()} | {"MPLBACKEND": "agg"}
    subprocess.run([sys.executable, "-c", _STRICT], env=environment, check=True)


def test_the_cache_drops_what_was_used_longest_ago(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 250)
    for name, used in (("a-cache", 3), ("b-cache", 1), ("c-cache", 2), ("notes", 0)):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (used, 0))
    cache.trim(tmp_path)
    assert sorted(os.listdir(tmp_path)) == ["a-cache", "c-cache", "notes"]
