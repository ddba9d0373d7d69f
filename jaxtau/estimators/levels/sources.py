"""The samples of each kind of level: one path, or the difference of two coupled ones."""

import dataclasses
import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxtau.engine.batches import Chunk, run_batches
from jaxtau.engine.outputs import chunk_measures, first_failure
from jaxtau.engine.request import Request
from jaxtau.errors import InputError
from jaxtau.estimators.levels.controls import CONTROLS, control_grid
from jaxtau.estimators.levels.level import Level, Samples
from jaxtau.estimators.problem import EstimationProblem
from jaxtau.estimators.rare.search import find_rare, rare_of
from jaxtau.expressions import nodes as ex
from jaxtau.kernels.kernel import kernel_of
from jaxtau.kernels.terms import Terms
from jaxtau.model.network import Network
from jaxtau.model.pairs import renamed, side_by_side, split
from jaxtau.steppers.adaptive.costs import DEFAULT_COSTS
from jaxtau.steppers.adaptive.hybrid import Hybrid
from jaxtau.steppers.base import Stepper
from jaxtau.steppers.coupled.coupled import Coupled
from jaxtau.steppers.exact.direct import Direct
from jaxtau.steppers.tracked import Tracked

PAIR_COST = 4.0  # Two coupled paths, in single ones.


def path_cost(request: Request, exact_steps: float, leaps: float) -> float:
    """Roughly the nanoseconds that a path takes. The factors are fitted to this engine."""
    stepper, costs = request.stepper, DEFAULT_COSTS
    members = stepper.members if isinstance(stepper, Coupled) else [stepper]
    kernel = getattr(stepper, "kernel", kernel_of(request.network))
    measuring = 1.7 if stepper.measures() else 1.0
    pairing = PAIR_COST if len(members) == 2 else 1.0
    jump = costs.of_jump(kernel) * (1 + 5 * kernel.timed)
    leap = costs.leap + costs.variate * kernel.reactions
    if isinstance(members[0], Hybrid):
        leap += costs.species * kernel.species
    outputs = len(request.times) * (15 + request.row_bytes / 2)
    return 50 + outputs + measuring * exact_steps * jump * pairing + leaps * leap * pairing**0.7


@dataclasses.dataclass(frozen=True)
class Simulated:
    """A source whose samples are read from the paths of one request."""

    request: Request
    read: Callable[[Chunk], tuple[np.ndarray, np.ndarray | None]]

    def batches(self, first: int, paths: int, digest: Callable[[Samples], Any]) -> Iterator[Any]:
        request = dataclasses.replace(self.request, first_path=first, paths=paths)

        def sampled(chunk: Chunk) -> Any:
            if error := first_failure(request, chunk, ""):
                raise error
            values, controls = self.read(chunk)
            if controls is None:
                controls = np.zeros((len(values), 0, values.shape[1]))
            work = np.array([chunk.outcome.exact_steps.sum(), chunk.outcome.leaps.sum()])
            return digest(Samples(values, controls, work))

        return run_batches(request, sampled)

    def cost(self, exact_steps: float, leaps: float) -> float:
        return path_cost(self.request, exact_steps, leaps)


def count_event(network: Network) -> str | None:
    """An event that two coupled leaping paths could not share, if there is one."""
    for event, rule in zip(network.events, network.structure.events, strict=True):
        shared = [node for node in (rule.trigger, rule.delay, rule.priority) if node]
        shared += [node for name, node in rule.assignments if name not in network.species]
        if any(name in network.species for name in ex.names_in(*shared)):
            return event.label
    return None


def _name(member: Any) -> str:
    return "exact" if member.exact else type(member).__name__


def _step(member: Any) -> float:
    step = getattr(member, "step", 0.0 if member.exact else np.nan)
    return step if isinstance(step, float) else np.nan


def level_of(
    problem: EstimationProblem,
    members: tuple[Stepper, ...],
    control: str | None,
    coefficients: Any = None,
) -> Level:
    """The level whose samples are the quantities on one member, less those on a coarser one."""
    network, nodes, kernel = problem.network, [problem.quantities.nodes], kernel_of(problem.network)
    changes: dict[str, Any] = {"times": control_grid(problem, members[-1])} if control else {}
    if len(members) == 2:
        pair = side_by_side(network)
        nodes.append(tuple(renamed(node, pair.names) for node in nodes[0]))
        values = pair.values(problem.values, problem.values)
        changes |= {"network": pair.network, "values": values, "reads": nodes[0] + nodes[1]}
    # `Coupled` clamps a hybrid exit, which would otherwise fail the whole estimate.
    if len(members) == 2 or (isinstance(members[0], Hybrid) and not count_event(network)):
        stepper: Stepper = Coupled(members, kernel, "firings" if control else "")
    elif control and not members[0].trackable:
        raise InputError(
            f"A control variate cannot follow {members[0]} on this network. Use an exact stepper "
            "or Euler, or control=None."
        )
    else:
        stepper = Tracked(members[0], Terms(kernel)) if control else members[0]
    request = problem.request(stepper, **changes)
    if control:
        rare_of(problem, members[0])
    controls = [CONTROLS[control](problem, m, request.times) for m in members] if control else []

    def read(chunk: Chunk) -> tuple[np.ndarray, np.ndarray | None]:
        def difference(parts: list[np.ndarray]) -> np.ndarray:
            return parts[0] if len(parts) == 1 else parts[0] - parts[1]

        values = difference([problem.read(request, chunk, own) for own in nodes])
        if not controls:
            return values, None
        rows = np.split(chunk_measures(request, chunk), 2 * len(members), axis=-1)
        each = list(map(operator.call, controls, rows[::2], rows[1::2]))
        return values, difference(each)[:, None]

    label = " − ".join(map(_name, members))
    level = Level(label, _step(members[0]), Simulated(request, read), problem.unseen, coefficients)
    # After the pilot, which is the one to report a fault.
    level.rare = rare_of(problem, members[0])
    return level


def reduced_levels(problem: EstimationProblem, reduced: Network) -> list[Level]:
    """A reduced model's exact paths, and the difference of coupled paths of the full model."""
    nodes = problem.quantities.nodes
    for name in ex.names_in(*nodes):
        if name not in reduced.species and name not in reduced.parameters:
            raise InputError(f"The quantity reads {name!r}, so the reduced model must have it too.")
    # The reduced model follows the run's overrides wherever it has the same names.
    defaults = problem.network.species | problem.network.parameters
    moved = {n: v for n, v in problem.values.named.items() if not np.array_equal(v, defaults[n])}
    parameters, initial = (
        {n: v for n, v in moved.items() if n in own}
        for own in (reduced.parameters, reduced.species)
    )
    values = reduced.values(parameters, initial, None, problem.start)
    pair = split(problem.network, reduced)
    primed = tuple(renamed(node, pair.names) for node in nodes)
    alone = problem.request(Direct(), network=reduced, values=values)
    both = problem.request(
        Direct(),
        network=pair.network,
        values=pair.values(problem.values, values),
        reads=nodes + primed,
    )

    def difference(chunk: Chunk) -> tuple[np.ndarray, None]:
        return problem.read(both, chunk, nodes) - problem.read(both, chunk, primed), None

    first = Simulated(alone, lambda chunk: (problem.read(alone, chunk, nodes), None))
    levels = [
        Level("reduced", 0.0, first, problem.unseen),
        Level("exact − reduced", 0.0, Simulated(both, difference), problem.unseen),
    ]
    # The reduced model can have rare reactions of its own, which both levels must allow for.
    own = find_rare(dataclasses.replace(problem, network=reduced, values=values), Direct())
    levels[0].rare, levels[1].rare = own, own.joined(rare_of(problem, Direct()))
    return levels
