"""What must be known before states are listed: the box that holds them, and when events fire."""

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxtau.arrays import Named
from jaxtau.deterministic.master.state_space import StateSpace
from jaxtau.errors import InputError
from jaxtau.expressions.laws.draws import draws_in, outside_draws
from jaxtau.expressions.nodes import Node
from jaxtau.expressions.operations import evaluator
from jaxtau.expressions.smoothness import leaves_in
from jaxtau.inference.problem import InferenceProblem
from jaxtau.kernels.events import Events
from jaxtau.kernels.kernel import shared_kernel

_MARGIN, _RIM = (3, 4), (1.5, 3)  # In Poisson standard deviations, and then in counts.
_GROWTH = 1.6  # Of the box's width, from level to level.
_MOST_FIRINGS = 10_000  # Of events. Each is a stage.
LATE_TIME = "ParticleFilter cannot reach the stationary law, so give it a late time for inf."
_AS_COMPARISON = " For a gradient, write the switch in the rate, as in k * (t >= t0)."


def _refusal(what: str, more: str = "") -> InputError:
    return InputError(
        f"ExactLikelihood has no compiled form here, since {what}. Give that value as a plain "
        f"number, call log_likelihood outside jit, or use ParticleFilter().{more}"
    )


def require_fixed(nodes: Iterable[Node], changing: set[str], label: str) -> None:
    """Refuse expressions whose outcomes, and not only their chances, change with some names."""
    nodes = list(nodes)
    trials = (each.args[0] for each in draws_in(*nodes) if each.value[0] == "binomial")
    plain = list(map(outside_draws, [*nodes, *trials]))
    for name in changing.intersection(leaves_in(*plain)):
        raise _refusal(f"the counts after the {label} depend on {name!r}")
    if any(node.timed for node in plain):
        raise _refusal(f"the counts after the {label} depend on the time")


class Box(NamedTuple):
    """The least and the greatest counts: of the states, and of those that are not in the rim."""

    low: np.ndarray
    high: np.ndarray
    inner_low: np.ndarray
    inner_high: np.ndarray

    def holds(self, states: np.ndarray) -> np.ndarray:
        """Whether each state is in it."""
        return np.all((self.low <= states) & (states <= self.high), axis=1)

    def within_rim(self, states: np.ndarray) -> np.ndarray:
        """Whether each state is clear of its faces."""
        return np.all((self.inner_low <= states) & (states <= self.inner_high), axis=1)


def box_of(problem: InferenceProblem, named: Named, starts: np.ndarray, level: int) -> Box:
    """One around the data, and around the mean field of what was not measured."""
    network, data, columns = problem.network, problem.data, problem.measurements
    space = StateSpace(network, named, None, 0, problem.incidence)
    low, high, _ = space.mean_field_range(
        problem.start, max(min(data.times.max(), 1e30), problem.start)
    )
    for i, name in enumerate(network.scope.counts):
        if name in data.names and not np.isnan(seen := data[name]).all():
            share = columns.share(data.names.index(name), evaluator(named, problem.setup.start))
            low[i], high[i] = (
                end(seen) / (share if share > 0 else 1) for end in (np.nanmin, np.nanmax)
            )
    low, high = np.minimum(low, starts.min(0)).clip(0), np.maximum(high, starts.max(0))
    margin = _MARGIN[0] * np.sqrt(high) + _MARGIN[1]
    margin += (_GROWTH**level - 1) * (high - low + margin)
    rim = _RIM[0] * np.sqrt(high + margin) + _RIM[1] + np.abs(space.change).max(0, initial=0)
    ends = low - margin - rim, high + margin + rim, low - margin, high + margin
    ends = *ends[:2], np.where(ends[0] < 1, 0, ends[2]), ends[3]  # Zero is no face.
    return Box(*(end.clip(0, 2**31).astype(np.int64) for end in ends))


def firings(problem: InferenceProblem, named: Named, end: float) -> tuple[np.ndarray, np.ndarray]:
    """The times at which events fire, up to `end`, and which they are. Needs 64-bit mode."""
    from jaxtau.deterministic.master.projection import fire_events  # SciPy is slow to import.

    network, structure = problem.network, problem.network.structure
    changing = problem.moved | problem.varied
    for _ in structure.assigned_parameters:
        pairs = (pair for rule in structure.events for pair in rule.assignments)
        changing |= {name for name, node in pairs if not changing.isdisjoint(leaves_in(node))}
    for event, rule in zip(network.events, structure.events, strict=True):
        for name in changing.intersection(leaves_in(*rule.timing)):
            raise _refusal(f"{name!r} moves the {event.label}", _AS_COMPARISON)
        values = dict(rule.assignments).values()
        if (
            rule.delay
            and rule.use_values_from_trigger_time
            and any(v.timed or structure.moving & set(leaves_in(v)) for v in values)
        ):
            raise _refusal(f"the {event.label} holds values through its delay")
    rules = tuple(
        rule._replace(
            assignments=tuple(own for own in rule.assignments if own[0] not in network.species)
        )
        for rule in structure.events
    )
    kernel = shared_kernel(dataclasses.replace(structure, events=rules))
    x, p = (
        np.array([named[n] for n in own], float).reshape(-1, 1)
        for own in (structure.species, structure.parameters)
    )
    agenda = Events(kernel, None, True).blank(jnp.float64(problem.start), 1)
    arrays, singly = {name: named[name] for name in network.array_names}, (False,) * len(rules)
    times, fired, written = list[float](), list[int](), set[str]()
    while (t := float(agenda.wake_by(end)[0])) <= end:
        settled = fire_events(kernel, singly, p, arrays, x, agenda, t, end)
        p, agenda, e = np.asarray(settled.parameters), settled.agenda, int(settled.culprit[0])
        if settled.status[0] or len(times) > _MOST_FIRINGS:
            raise _refusal(f"its events fail, or fire over {_MOST_FIRINGS:,} times")
        if settled.changed[0]:
            own, written = (
                dict(structure.events[e].assignments),
                written if times[-1:] == [t] else set(),
            )
            if rules[e].use_values_from_trigger_time and written & set(leaves_in(*own.values())):
                raise _refusal(
                    f"the {network.events[e].label} reads what another sets at that time"
                )
            times, fired, written = [*times, t], [*fired, e], written | own.keys()
    return np.array(times), np.array(fired, int)
