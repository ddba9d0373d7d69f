"""Which of a node's GPUs belong to this task.

Under SLURM or MPI, JAX gives each task the one GPU whose index is the task's rank on its node. A
lone task then leaves the others idle, and a task that sees only its own GPU asks for one that is
not there.
"""

import re
from collections.abc import Mapping

_VISIBLE = ("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES")


def _number(environment: Mapping[str, str], *names: str) -> int:
    """The last number in the first of some variables that has one, or 0."""
    found = (re.findall(r"\d+", environment.get(name, "")) for name in names)
    return next((int(numbers[-1]) for numbers in found if numbers), 0)


def _place(environment: Mapping[str, str]) -> tuple[int, int] | None:
    """The task's rank on its node and the number of tasks there, if a launcher says."""
    if "OMPI_COMM_WORLD_LOCAL_RANK" in environment:
        rank, tasks = (_number(environment, f"OMPI_COMM_WORLD_LOCAL_{n}") for n in ("RANK", "SIZE"))
        return rank, max(tasks, rank + 1)
    if "SLURM_LOCALID" not in environment:
        return None
    rank, node = _number(environment, "SLURM_LOCALID"), _number(environment, "SLURM_NODEID")
    listed = environment.get("SLURM_STEP_TASKS_PER_NODE") or environment.get("SLURM_TASKS_PER_NODE")
    each = [  # 2(x3),1 is three nodes with two tasks, and one with one.
        int(tasks)
        for tasks, times in re.findall(r"(\d+)(?:\(x(\d+)\))?", listed or "")
        for _ in range(int(times or 1))
    ]
    nodes = _number(environment, "SLURM_STEP_NUM_NODES", "SLURM_NNODES", "SLURM_JOB_NUM_NODES")
    even = -(-_number(environment, "SLURM_NTASKS") // max(nodes, 1))
    tasks = (
        each[node] if node < len(each) else _number(environment, "SLURM_NTASKS_PER_NODE") or even
    )
    return rank, max(tasks, rank + 1)


def own_devices(environment: Mapping[str, str]) -> list[int] | None:
    """JAX's `local_device_ids`: indices among the visible GPUs. [] is all, and None its default."""
    if environment.get("JAX_LOCAL_DEVICE_IDS") or (place := _place(environment)) is None:
        return None
    rank, tasks = place
    listed = next((environment[name] for name in _VISIBLE if environment.get(name)), "")
    on_node = _number(environment, "SLURM_GPUS_ON_NODE")
    if not (visible := len(listed.split(",")) if listed else on_node):
        return [] if tasks == 1 else None
    bound = visible < on_node or visible == _number(environment, "SLURM_GPUS_PER_TASK")
    if bound:  # SLURM shows the task only its own.
        return list(range(visible))
    first = rank * visible // tasks
    return list(range(first, max((rank + 1) * visible // tasks, first + 1)))
