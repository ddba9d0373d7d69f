"""The memory that is left, under any limits, and what compiled code takes of it."""

import gc
import sys
import weakref

import jax
import numpy as np
import psutil
import pytest

import jaxtau as jt
from jaxtau import compiled, memory
from jaxtau.expressions.nodes import Node, name, number
from jaxtau.expressions.operations import evaluator
from tests.checks import counting_compilations, network

GB = 10**9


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


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces these limits.")
@pytest.mark.parametrize(("name", "kind"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_a_result_past_a_limit_of_the_shell_is_refused(name, kind):
    process, resource = psutil.Process(), getattr(psutil, name)
    before = process.rlimit(resource)
    process.rlimit(resource, (getattr(process.memory_info(), kind) + GB // 2, before[1]))
    try:
        with pytest.raises(jt.TooLargeError, match=r"0.5 GB is free. Use summarize"):
            jt.simulate(jt.example("sir"), np.arange(100), 10**6)
    finally:
        process.rlimit(resource, before)


@pytest.mark.slow
def test_the_code_of_the_models_that_were_used_longest_ago_is_let_go(monkeypatch):
    def programs_after(size):
        model = network({"X": 0}, jt.Reaction("0 -> X", propensity=f"{size} / (1 + X)"))
        jt.simulate(model, 1.0, seed=0)
        jt.trajectory(model, 1.0, seed=0)
        gc.collect()
        return len(jax.devices()[0].client.live_executables())

    monkeypatch.setattr(compiled, "MOST_KEPT", 2)
    counts = [programs_after(size) for size in (11, 12, 11, 13, 14)]
    assert counts[-1] == counts[-2] == counts[1]
    with counting_compilations() as seen:
        programs_after(13)
    assert not seen


def test_an_evaluator_frees_its_arrays_without_a_collection():
    evaluate = evaluator({"X": np.arange(9.0)}, 0.0)
    evaluate(Node(">", name("X"), number(1)))
    alive = weakref.ref(evaluate)
    del evaluate
    assert alive() is None
