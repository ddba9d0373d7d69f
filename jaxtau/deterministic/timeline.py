"""Time in the deterministic methods: events that come at known times, and rates that vary."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtau.errors import InputError
from jaxtau.model import expression as ex
from jaxtau.model.events import Agenda, Events, Settled
from jaxtau.model.intervals import enclose
from jaxtau.model.kernel import System
from jaxtau.model.network import Network
from jaxtau.model.triggers import linear_in_time
from jaxtau.model.values import evaluator
from jaxtau.random.bits import Stream

SAMPLES = 8  # A solver must take at least this many steps across a `resolved_window`.
SOME = 8  # Molecules of each species, at which no law is switched off for want of reactants.
_PARTS = 8  # Of the cell between two samples, on each of which the rates are bounded.


def require_timed_events(network: Network, method: str, affine: bool = False) -> None:
    """Refuse events whose times, order or parameter values would differ from path to path.

    With `affine`, also refuse assignments that are not affine in the counts.
    """
    species = network.species
    as_time = dict.fromkeys(species, ex.TIME)
    at_start, priorities = evaluator(network.values().named, np.float64(0)), []
    for event, rule in zip(network.events, network.structure.events, strict=True):
        fixed = [node for node in (rule.trigger, rule.delay, rule.priority) if node]
        stale = rule.delay is not None and rule.use_values_from_trigger_time
        fixed += [node for name, node in rule.assignments if stale or name not in species]
        problem = None
        if any(name in species for name in ex.names_in(*fixed)):
            problem = "depends on counts in its timing, its parameters or its delayed values"
        elif rule.priority and at_start(rule.priority) in priorities:
            problem = "shares its priority with another, so their order is random"
        for _, node in rule.assignments if affine else ():
            timeless = ex.rewrite(node, lambda part: ex.ONE if part == ex.TIME else None)
            if not linear_in_time(ex.substitute(timeless, as_time)):
                problem = "sets a count to a nonlinear function of counts"
        if problem:
            raise InputError(
                f"{method} cannot follow the {event.label}, which {problem}. Use simulate."
            )
        priorities += [at_start(rule.priority)] if rule.priority else []


def settle(
    events: Events, system: System, x: Array, agenda: Agenda, now: Any, until: Any
) -> Settled:
    """Fire what is due `now`, in every lane alike."""
    lanes = x.shape[1]
    stream = Stream.of(jnp.uint64(0), jnp.zeros(lanes, jnp.int64))
    now, until = jnp.full(lanes, now), jnp.full(lanes, until)
    return events.settle(system, stream, x, agenda, now, jnp.ones(lanes, bool), until)


def resolved_window(system: System, x: Array, t: Array, end: Array) -> Array:
    """A time up to `end` before which `SAMPLES` even samples show all that time does to the rates.

    An adaptive solver can step over a pulse that it never samples. Interval arithmetic cannot.
    """

    def rates(times: Array) -> Array:
        """(reactions, states, times)."""
        states = jnp.repeat(x, len(times), axis=1)
        found = system.raw_propensities(states, jnp.tile(times, x.shape[1]))
        return found.reshape(len(found), x.shape[1], len(times))

    def unresolved(end: Array) -> Array:
        points = jnp.linspace(t, end, SAMPLES * _PARTS + 1)
        samples, cells = rates(points[::_PARTS]), (-1, x.shape[1], SAMPLES, _PARTS)
        whole = enclose(rates, points[:-1:_PARTS], points[_PARTS::_PARTS])
        low, high = (bound.reshape(cells) for bound in enclose(rates, points[:-1], points[1:]))
        widths, ends = high - low, jnp.stack([samples[..., :-1], samples[..., 1:]])
        # A pulse stands out from the ends of its cell, by more than the bounds are loose elsewhere.
        beyond = jnp.maximum(high.max(-1) - ends.max(0), ends.min(0) - low.min(-1))
        pulse = beyond - 2 * widths.min(-1) - jnp.ptp(samples, axis=-1, keepdims=True) / 16
        # A rate that turns once in a cell crosses its range twice, and one that swings, more often.
        swings = (widths.sum(-1) - 2.5 * (whole.high - whole.low)) / _PARTS
        unseen = jnp.maximum(pulse, swings)
        hidden = (unseen > 1e-9 * jnp.abs(ends).max(0)) & (unseen * (end - t) > 1e-10)
        return hidden.any() & (end - t > 1e-13 * jnp.abs(end) + 1e-100)

    return lax.while_loop(unresolved, lambda end: t + (end - t) / 2, end)
