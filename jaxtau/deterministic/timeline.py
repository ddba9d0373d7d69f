"""Events in the deterministic methods, which take only those that come at known times."""

from collections.abc import Iterable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtau.arrays import AnyArray, Number, Scalar
from jaxtau.errors import InputError
from jaxtau.expressions import nodes as ex
from jaxtau.expressions.laws.moments import typical
from jaxtau.expressions.nodes import Node
from jaxtau.expressions.operations import evaluator
from jaxtau.kernels.events import Agenda, Events, Settled
from jaxtau.kernels.kernel import System
from jaxtau.kernels.triggers import linear_in_time
from jaxtau.model.network import Network
from jaxtau.model.structure import Structure
from jaxtau.random.bits import Stream

SOME = 8  # Molecules of each species, at which no law is switched off for want of reactants.
_MOST_STOPS = 10**7  # At events and at the ends of windows, in one solve.
CROWDED = (
    "events fire, or a rate swings, so often that the solver would have to stop over "
    f"{_MOST_STOPS:,} times. Shorten the run, or write what happens so often as a steady rate"
)


def sampler_for(method: str) -> str:
    """What does the job of a verb or a likelihood by sampling, and so takes any network."""
    return "ParticleFilter()" if method.endswith("Likelihood") else "summarize"


def is_affine(node: Node, counts: Iterable[str]) -> bool:
    """Whether an expression is a linear function of some counts, plus a constant, at any time."""
    timeless = ex.rewrite(node, lambda part: ex.ONE if part == ex.TIME else None)
    return bool(linear_in_time(ex.substitute(timeless, dict.fromkeys(counts, ex.TIME))))


def is_crowded(stops: Number, patience: int, done: Number, whole: Number) -> bool | AnyArray:
    """Whether so many stops in the time `done` foretell too many in the `whole`."""
    return (stops >= patience) & (stops * whole > _MOST_STOPS * done)


def require_timed_events(network: Network, method: str, affine: bool = False) -> None:
    """Refuse events whose times, order or parameter values would differ from path to path.

    Likewise refuse delayed reactions, and parameters that are drawn. With `affine`, also refuse
    assignments whose means are not affine in the counts.
    """
    species, instead = network.species, sampler_for(method)
    for effect in network.structure.delayed:
        raise InputError(
            f"{method} cannot follow the {network.reactions[effect.reaction].label}, which has a "
            f"delay. Use {instead}, or write the delay as a chain of reactions."
        )
    for name in (name for name, _ in network.structure.start if name not in species):
        raise InputError(
            f"{method} cannot follow the parameter {name!r}, which is drawn for each path. Set it "
            f"in parameters=, or use {instead}."
        )
    at_start, priorities = evaluator(network.values(whole=False).named, np.float64(0)), []
    for event, rule in zip(network.events, network.structure.events, strict=True):
        stale = rule.delay is not None and rule.use_values_from_trigger_time
        stored = ex.names_in(*(node for _, node in rule.assignments if stale))
        problem = None
        if rule.differs_by_path(species) or any(name in species for name in stored):
            problem = "depends on counts in its timing, its parameters or its delayed values"
        elif rule.drawn and (
            stale
            or any(n.drawn for n in rule.timing)
            or any(v.drawn for n, v in rule.assignments if n not in species)
        ):
            problem = "draws its timing, its parameters or its delayed values"
        elif rule.priority and at_start(rule.priority) in priorities:
            problem = "shares its priority with another, so their order is random"
        for _, node in rule.assignments if affine else ():
            if not is_affine(typical(node), species):
                problem = "sets a count to a nonlinear function of counts"
        if problem:
            raise InputError(
                f"{method} cannot follow the {event.label}, which {problem}. Use {instead}."
            )
        priorities += [at_start(rule.priority)] if rule.priority else []


def holding_counts(structure: Structure) -> tuple[bool, ...]:
    """Whether each event computes its values from the counts when it is triggered."""
    return tuple(
        rule.use_values_from_trigger_time
        and not set(structure.species).isdisjoint(ex.names_in(*dict(rule.assignments).values()))
        for rule in structure.events
    )


# Why settling `singly` can fail.
SIMULTANEOUS = (
    "Where events draw, those at one instant are taken in turn, so each that reads counts needs "
    "use_values_from_trigger_time=False"
)


def settle(
    events: Events,
    system: System,
    x: Array,
    agenda: Agenda,
    now: Scalar,
    until: Scalar,
    singly: Sequence[bool] | None = None,
) -> Settled:
    """Fire what is due `now`, in every lane alike. `singly` is as for `Events.settle`."""
    lanes = x.shape[1]
    stream = Stream.of(jnp.uint64(0), jnp.zeros(lanes, jnp.int64))
    now, until = jnp.full(lanes, now), jnp.full(lanes, until)
    return events.settle(system, stream, x, agenda, now, jnp.ones(lanes, bool), until, singly)
