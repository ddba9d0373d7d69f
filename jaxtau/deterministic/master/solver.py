"""Following a projection through the output times."""

from typing import Any

import numpy as np

from jaxtau.arrays import Times
from jaxtau.deterministic.master.state_space import StateSpace
from jaxtau.errors import InputError
from jaxtau.expressions import nodes as ex
from jaxtau.expressions.printer import expression_text
from jaxtau.memory import require_memory
from jaxtau.model.reaction import Definition
from jaxtau.model.setup import Setup
from jaxtau.progress import Progress
from jaxtau.settings import wide


def solve_master(
    setup: Setup, times: Times, stop: Definition | None, tolerance: float, max_states: int
) -> dict[str, Any]:
    """The fields of a `Distribution` that the solution gives."""
    from jaxtau.deterministic.master.projection import Projection  # SciPy is slow to import.

    network, origin, end = setup.network, float(setup.start), float(times[-1])
    assigned = network.structure.assigned_parameters
    node = None if stop is None else network.scope.resolve(stop, "stop=")
    if node and (node.timed or set(assigned) & set(ex.names_in(node))):
        raise InputError("For master_equation, stop= must not change with time. Use simulate.")
    space = StateSpace(network, setup.values.named, node, max_states)
    rows: list[np.ndarray] = []
    lost, series = [], []
    with wide(), Progress(100, setup.progress, "%") as bar:
        projection = Projection(space, origin, end, tolerance)
        for time in times.tolist():
            size = 8.0 * len(space.states) * (2 * len(times) - len(rows))
            require_memory(
                size,
                f"{len(space.states):,} states at {len(times):,} times",
                "Ask for fewer times.",
            )
            while not projection.reached(time):
                projection.advance(time)
                bar.report(100 * (projection.t - origin) / (end - origin + 1e-300))
            rows.append(projection.p[space.sinks :].copy())
            lost.append(projection.lost)
            series.append([space.named[name] for name in assigned])
    probabilities = np.zeros((len(times), len(space.states)))
    for row in probabilities[::-1]:
        known = rows.pop()
        row[: len(known)] = known
    return {
        "stop": expression_text(node) if node else None,
        "states": space.states,
        "probabilities": probabilities,
        "truncation_error": np.array(lost),
        "stopped": probabilities @ space.stopped(space.states),
        "_series": dict(zip(assigned, np.array(series).T, strict=True)),
    }
