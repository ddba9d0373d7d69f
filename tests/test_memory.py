"""The memory that is left, in containers and cluster jobs."""

import numpy as np
import pytest

import jaxtau as jt
from jaxtau import memory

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
