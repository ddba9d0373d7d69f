"""Paths of a network that is pushed towards what its own paths seldom do."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtau.engine.batches import run_batches
from jaxtau.engine.chunks import Chunk, Outputs
from jaxtau.engine.outputs import after_failure
from jaxtau.estimators.problem import EstimationProblem
from jaxtau.expressions import nodes as ex
from jaxtau.expressions.nodes import Node
from jaxtau.kernels.kernel import kernel_of
from jaxtau.kernels.terms import Terms
from jaxtau.model.network import Network
from jaxtau.model.pairs import assembled, counts_of, event_of, reactions_of
from jaxtau.model.reaction import Event, Reaction
from jaxtau.model.values import Values
from jaxtau.random.bits import MAX_PATHS, seed_word, substream
from jaxtau.steppers.base import Stepper
from jaxtau.steppers.tracked import Tracked

_LOOKS = 8  # Times, besides the outputs, at which the counts are kept.


class Push(NamedTuple):
    """Set a species, or a parameter that is drawn, to a value at a time."""

    species: str
    value: float
    time: float


class Probed(NamedTuple):
    """What some pushed paths did. The reactions are in the network's order.

    Attributes:
        values: (paths, columns); NaN once a path has failed.
        fired, exposure: (paths, reactions). The exposure is at the network's own rates.
        series: each species and event-set parameter at the `times`: (paths, times).
    """

    values: np.ndarray
    fired: np.ndarray
    exposure: np.ndarray
    steps: np.ndarray
    failed: np.ndarray
    series: dict[str, np.ndarray]
    times: np.ndarray


def _own_name(network: Network, what: str) -> str:
    while what in network.scope.names:
        what += "′"
    return what


@functools.lru_cache(maxsize=16)
def _pushable(network: Network, pushed: tuple[str, ...]) -> tuple[Network, list[str], list[str]]:
    """The network with a factor on each law, and an event that can set some species.

    Also the names of the factors, and those of the event's time, its species' index and its count.
    """
    boosts = [_own_name(network, f"boost {j}") for j in range(len(network.reactions))]
    push = [_own_name(network, f"push {what}") for what in ("time", "index", "count") if pushed]
    reactions = [
        Reaction(
            reaction.equation,
            propensity=ex.multiply(ex.name(boost), law.guard(law.polynomial)),
        )
        for reaction, law, boost in zip(
            reactions_of(network), network.structure.laws, boosts, strict=True
        )
    ]
    structure, start = network.structure, dict(network.structure.start)
    events = [event_of(rule) for rule in structure.events]
    if pushed:
        time, index, count = map(ex.name, push)
        counts = {}
        for i, name in enumerate(pushed):
            chosen = Node("==", index, ex.number(i))
            if name in structure.moving:
                counts[name] = Node("piecewise", count, chosen, ex.name(name))
            else:  # A drawn parameter may be a schedule's period, which no event may set.
                start[name] = Node("piecewise", count, chosen, start[name])
        events += [Event(Node(">=", ex.TIME, time), counts)] if counts else []
    parameters = network.parameters | dict.fromkeys([*boosts, *push], 1.0)
    parts = counts_of(network), parameters, reactions, events, structure.incidence
    return assembled(*parts, structure.effects, tuple(start.items())), boosts, push


def probe(
    problem: EstimationProblem,
    stepper: Stepper,
    boosts: np.ndarray,
    paths: int,
    max_steps: int,
    round_: int,
    pushes: tuple[Push, ...] = (),
) -> Probed:
    """Run paths with each law times its boost. The `pushes` are shared out, one to a path."""
    pushed = tuple(sorted({push.species for push in pushes}))
    network, boost_names, push_names = _pushable(problem.network, pushed)
    named = problem.values.named | dict(zip(boost_names, boosts, strict=True))
    if pushes:
        rows = [(push.time, pushed.index(push.species), push.value) for push in pushes]
        named |= zip(
            push_names, np.array(rows)[np.arange(paths) * len(rows) // paths].T, strict=True
        )
    looks = problem.start + problem.span * np.arange(1, _LOOKS) / _LOOKS
    times = np.union1d(looks, problem.times)
    # The estimate's own seeds are numbered from the other end.
    seed = int(substream(seed_word(problem.setup.seed), MAX_PATHS - 1 - round_))
    request = problem.on(network, Values(named, network.array_names)).request(
        Tracked(stepper, Terms(kernel_of(network))),
        seed,
        times=times,
        paths=paths,
        reads=(*map(ex.name, network.scope.counts), *problem.quantities.nodes),
        max_steps=max_steps,
        hasty=True,
    )
    at, order = np.searchsorted(times, problem.times), np.argsort(kernel_of(network).order)
    kept = np.searchsorted(times, np.append(looks, times[-1]))

    def digest(chunk: Chunk) -> dict[str, Any]:
        outputs = Outputs.of(request, chunk)
        outcome, series, asked = chunk.outcome, outputs.series(), outputs.at(at)
        missing = after_failure(outcome, problem.times, outcome.end_time)
        fired, exposure = np.split(outputs.measures[:, -1], 2, axis=1)
        return {
            "values": np.hstack(
                [asked.read(n, problem.times, missing) for n in problem.quantities.nodes]
            ),
            "fired": fired[:, order],
            "exposure": exposure[:, order] / boosts,
            "steps": outcome.exact_steps + outcome.leaps,
            "failed": outcome.status > 0,
            "series": {name: rows[:, kept].astype(float) for name, rows in series.items()},
        }

    joined = jax.tree.map(lambda *parts: np.concatenate(parts), *run_batches(request, digest))
    return Probed(**joined, times=times[kept])
