"""Paths of a network that is pushed towards what its own paths seldom do."""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtau.arrays import Named
from jaxtau.engine.batches import run_batches
from jaxtau.engine.chunks import Chunk, Outputs
from jaxtau.engine.outputs import after_failure, require_sound
from jaxtau.estimators.problem import EstimationProblem
from jaxtau.estimators.rare.sites import Forcible, Tail, forcible
from jaxtau.expressions import nodes as ex
from jaxtau.expressions.nodes import Node
from jaxtau.kernels.kernel import kernel_of
from jaxtau.kernels.terms import Terms
from jaxtau.model.network import Network
from jaxtau.model.pairs import assembled, counts_of, event_of, reactions_of
from jaxtau.model.reaction import Event, Reaction
from jaxtau.model.values import Values
from jaxtau.status import Status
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
        records: those of a `Forcible`, as (paths, records).
        tilt: the logarithm of a tilted path's likelihood ratio.
        series: each species and event-set parameter at the `times`: (paths, times).
    """

    values: np.ndarray
    fired: np.ndarray
    exposure: np.ndarray
    records: np.ndarray
    tilt: np.ndarray
    steps: np.ndarray
    status: np.ndarray
    series: dict[str, np.ndarray]
    times: np.ndarray

    @property
    def failed(self) -> np.ndarray:
        """Whether each path did."""
        return self.status > 0

    @property
    def ran_away(self) -> np.ndarray:
        """Whether each path failed by growing too large or too long."""
        return np.isin(self.status, (Status.OVERFLOW, Status.STEP_LIMIT))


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


def run_tracked(
    problem: EstimationProblem,
    made: Forcible,
    added: Named,
    stepper: Stepper,
    paths: int,
    seed: int,
    looks: int = 1,
    strict: bool = False,
) -> Probed:
    """Run a copy of a problem's network, which has some `added` names.

    The counts are kept at so many `looks`, evenly spaced. If it is `strict`, a failure is an error.
    """
    network, reactions = made.network, len(made.network.reactions)
    inner = problem.start + problem.span * np.arange(1, looks) / looks
    times = np.union1d(inner, problem.times)
    values = Values(problem.values.named | dict(added), network.array_names)
    request = problem.on(network, values).request(
        Tracked(stepper, Terms(kernel_of(network), (), made.records)),
        seed,
        times=times,
        paths=paths,
        reads=(*map(ex.name, network.scope.counts), *problem.quantities.nodes),
        hasty=True,
    )
    at, order = np.searchsorted(times, problem.times), np.argsort(kernel_of(network).order)
    kept = np.searchsorted(times, np.append(inner, times[-1]))

    def digest(chunk: Chunk) -> dict[str, Any]:
        if strict:
            require_sound(request, chunk)
        outputs = Outputs.of(request, chunk)
        outcome, series, asked = chunk.outcome, outputs.series(), outputs.at(at)
        missing = after_failure(outcome, problem.times, outcome.end_time)
        half = reactions + len(made.records)
        jumps, integrals, tilt = np.split(outputs.measures[:, -1], [half, 2 * half], axis=1)
        return {
            "values": np.hstack(
                [asked.read(n, problem.times, missing) for n in problem.quantities.nodes]
            ),
            "fired": jumps[:, order],
            "exposure": integrals[:, order],
            "records": jumps[:, reactions:].copy(),
            "tilt": tilt.sum(1),
            "steps": outcome.exact_steps + outcome.leaps,
            "status": outcome.status.copy(),
            "series": {name: rows[:, kept].astype(float) for name, rows in series.items()},
        }

    joined = jax.tree.map(lambda *parts: np.concatenate(parts), *run_batches(request, digest))
    return Probed(**joined, times=times[kept])


def probe(
    problem: EstimationProblem,
    stepper: Stepper,
    boosts: np.ndarray,
    paths: int,
    max_steps: int,
    round_: int,
    pushes: tuple[Push, ...] = (),
    tails: tuple[Tail, ...] = (),
    forced: Named | None = None,
) -> Probed:
    """Run paths with each law times its boost, which may have a row for each path.

    The `pushes` are shared out, one to a path. The draws of some `tails` can be `forced`.
    """
    pushed, made = (
        tuple(sorted({push.species for push in pushes})),
        forcible(problem.network, tails),
    )
    network, boost_names, push_names = _pushable(made.network, pushed)
    named = made.idle | dict(forced or {}) | dict(zip(boost_names, boosts.T, strict=True))
    if pushes:
        rows = [(push.time, pushed.index(push.species), push.value) for push in pushes]
        named |= zip(
            push_names, np.array(rows)[np.arange(paths) * len(rows) // paths].T, strict=True
        )
    limited, seed = replace(problem, max_steps=max_steps), problem.spare_seed(round_)
    found = run_tracked(
        limited, made._replace(network=network), named, stepper, paths, seed, _LOOKS
    )
    return found._replace(exposure=found.exposure / boosts)
