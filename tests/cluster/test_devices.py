"""The cores and GPUs that a process takes."""

import os

import jax
import numpy as np
import pytest
from jax._src import clusters

from jaxtau import cgroups
from jaxtau.cluster.devices import available_cores
from jaxtau.cluster.launch import Launch, join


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
    join(Launch())
    found = given["local_device_ids"]
    if devices is not None:
        detect = clusters.ClusterEnv.auto_detect_unset_distributed_params
        *_, found = detect(None, None, None, found, None, 300)
    assert found == devices
