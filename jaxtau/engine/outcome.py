"""How a path ended, and what to tell the user when it failed."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxtyping import Real

from jaxtau.arrays import MAX_COUNT, AnyArray
from jaxtau.errors import SimulationError
from jaxtau.model.network import Network
from jaxtau.model.reaction import Event, Reaction
from jaxtau.status import Status


class Outcome(NamedTuple):
    """One value a path.

    `culprit` is the index of the reaction, species or event that caused a failure. `end_time` is
    when the path failed or met the stop condition, and is infinite if it did neither.
    """

    status: Real[AnyArray, "*paths"]
    culprit: Real[AnyArray, "*paths"]
    end_time: Real[AnyArray, "*paths"]
    exact_steps: Real[AnyArray, "*paths"]
    leaps: Real[AnyArray, "*paths"]
    exits: Real[AnyArray, "*paths"]
    unstable: Real[AnyArray, "*paths"]


def _cause(network: Network, status: Status, culprit: int, steps: int) -> str:
    def blamed(items: Sequence[Reaction | Event], unknown: str) -> str:
        return f"the {items[culprit].label}" if 0 <= culprit < len(items) else unknown

    reaction = blamed(network.reactions, "a reaction")
    event = blamed(network.events, "an event")
    if status is Status.STEP_LIMIT:
        return (
            f"it reached max_steps after {steps:,} steps, with {reaction} the fastest. Raise "
            "max_steps, shorten the run, or use a method that leaps."
        )
    if status is Status.OVERFLOW:
        name = network.structure.species[culprit]
        if name in network.structure.incidence:
            return (
                f"the firings that {name!r} counts came to over {MAX_COUNT:,} since the start, "
                "which is the limit. Shorten the run, or leave out that incidence."
            )
        makers = [r.label for r in network.reactions if r.change.get(name, 0) > 0]
        source = f" (made by {', '.join(makers[:3])})" if makers else ""
        return (
            f"the count of {name!r}{source} overflowed the limit of {MAX_COUNT:,}. Shorten the "
            "run, end it with stop=, or check for unbounded growth or too long a step."
        )
    if status is Status.NEGATIVE_PROPENSITY:
        return (
            f"the propensity of {reaction} was negative. Wrap its law in max(..., 0), or split a "
            'reversible law into two reactions. Load a reversible SBML law with reversible="net".'
        )
    if status is Status.NAN_PROPENSITY:
        return (
            f"the propensity of {reaction} was NaN or infinite. Check its law for a division by "
            "zero, or a root or logarithm of a negative number."
        )
    if status is Status.OFF_LATTICE:
        return (
            f"a leap took the count of {network.structure.species[culprit]!r} below zero. Lower "
            "exit_probability or the step."
        )
    if status is Status.STEP_FAILED:
        return (
            "a leap could not be completed: a law was NaN part-way, or an implicit solve did not "
            "converge. Use a smaller step, or an exact method. A stepper of your own also fails by "
            "a negative Poisson mean, a negative or fractional count, or a step past its horizon."
        )
    if status is Status.BAD_ASSIGNMENT:
        return (
            f"{event} set a count to a negative, fractional or NaN value. Use floor(...) or "
            "max(..., 0) in its assignment."
        )
    if status is Status.EVENT_FAILED:
        return (
            f"{event} had a bad period or delay, kept triggering itself at one instant, or had "
            "more firings waiting than its capacity. Check its trigger, delay and capacity."
        )
    if status is Status.COARSE_CLOCK:
        return (
            "the clock is too coarse there: neighbouring floats are too far apart for its jumps or "
            "its step. Measure time from a nearer origin, as with start=0."
        )
    return "its times, parameters or initial counts are invalid. Run without jit to see which."


def cause_of(network: Network, outcome: Outcome) -> str:
    """Why one path failed, and what to do about it."""
    steps = int(outcome.exact_steps + outcome.leaps)
    return _cause(network, Status(int(outcome.status)), int(outcome.culprit), steps)


def failure_of(network: Network, path: int, outcome: Outcome, remedy: str = "") -> SimulationError:
    """The error for one path that failed."""
    status = Status(int(outcome.status))
    where = f"Path {path} failed at t = {float(outcome.end_time):.6g} ({status.name})"
    return SimulationError(f"{where}: {cause_of(network, outcome)} {remedy}".strip(), status=status)
