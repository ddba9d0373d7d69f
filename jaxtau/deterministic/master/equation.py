"""The chemical master equation."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxtau.arrays import is_traced, number_between, under_jit, whole_number
from jaxtau.deterministic.master.distribution import Distribution
from jaxtau.deterministic.master.state_space import StateSpace
from jaxtau.deterministic.timeline import require_timed_events
from jaxtau.errors import InputError
from jaxtau.expressions import nodes as ex
from jaxtau.expressions.printer import expression_text
from jaxtau.memory import require_memory
from jaxtau.model.network import Network, require_network
from jaxtau.model.reaction import Definition
from jaxtau.model.times import check_times
from jaxtau.progress import Progress
from jaxtau.settings import lenient, wide


@lenient()
def master_equation(
    network: Network,
    times: Any,
    *,
    parameters: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    start: float = 0.0,
    stop: Definition | None = None,
    tolerance: float = 1e-8,
    max_states: int = 2_000_000,
    progress: bool | None = None,
) -> Distribution:
    """The probability of every reachable state, up to a truncation error that it reports.

    It honours rates that depend on time and events triggered by time. The work is about
    (states) × (the largest total propensity) × (the time span).

    Args:
        network, times, parameters, initial, start, progress: as for `simulate`.
        stop: a condition on counts. States that meet it absorb, and `stopped` is the distribution
            function of the time at which that happens.
        tolerance: the most probability that may be lost to truncation.
        max_states: the number of states past which the problem is refused.

    Raises:
        TooLargeError: there are too many states.
    """
    from jaxtau.deterministic.master.projection import Projection  # SciPy is slow to import.

    if under_jit() or is_traced(times, parameters, initial, start):
        raise InputError(
            "master_equation runs outside jit, vmap and grad. Under them, use moments."
        )
    require_timed_events(require_network(network), "master_equation")
    again = functools.partial(
        master_equation,
        network,
        parameters=parameters,
        initial=initial,
        start=start,
        tolerance=tolerance,
        max_states=max_states,
        progress=progress,
    )
    times, origin = check_times(times, start)
    named, assigned = (
        network.values(parameters, initial, None, origin).named,
        network.structure.assigned_parameters,
    )
    node = None if stop is None else network.scope.resolve(stop, "stop=")
    if node and (node.timed or set(assigned) & set(ex.names_in(node))):
        raise InputError("For master_equation, stop= must not change with time. Use simulate.")
    space = StateSpace(
        network, named, node, whole_number(max_states, "max_states", 1, 2**31 - 10**6)
    )
    tolerance = number_between(tolerance, "tolerance", 1e-14, 1)
    rows: list[np.ndarray] = []
    lost, series = [], []
    with wide(), Progress(100, progress, "%") as bar:
        projection = Projection(space, float(origin), float(times[-1]), tolerance)
        for time in times.tolist():
            size = 8.0 * len(space.states) * (2 * len(times) - len(rows))
            require_memory(
                size,
                f"{len(space.states):,} states at {len(times):,} times",
                "Ask for fewer times.",
            )
            while not projection.reached(time):
                projection.advance(time)
                bar.report(100 * (projection.t - origin) / (times[-1] - origin + 1e-300))
            rows.append(projection.p[space.sinks :].copy())
            lost.append(projection.lost)
            series.append([space.named[name] for name in assigned])
    probabilities = np.zeros((len(times), len(space.states)))
    for row in probabilities[::-1]:
        known = rows.pop()
        row[: len(known)] = known
    return Distribution(
        network=network,
        stop=expression_text(node) if node else None,
        times=times,
        states=space.states,
        probabilities=probabilities,
        truncation_error=np.array(lost),
        stopped=probabilities @ space.stopped(space.states),
        start=origin,
        _series=dict(zip(assigned, np.array(series).T, strict=True)),
        _values=named,
        _solve=again,
    )
