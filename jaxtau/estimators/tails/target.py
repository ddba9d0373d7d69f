"""One column of an estimate as a rare event, and the coordinates along which it is approached."""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jaxtau.estimators.problem import EstimationProblem
from jaxtau.estimators.quantities import Quantities
from jaxtau.expressions import nodes as ex
from jaxtau.expressions.laws.moments import typical
from jaxtau.expressions.nodes import Node
from jaxtau.expressions.operations import COMPARISONS, evaluator
from jaxtau.expressions.smoothness import jumps_with
from jaxtau.kernels.kernel import kernel_of
from jaxtau.model.network import Network
from jaxtau.model.pairs import (
    assembled,
    counts_of,
    event_of,
    laws_of,
    primed,
    reactions_of,
    resumed_events,
)
from jaxtau.model.reaction import Event
from jaxtau.model.structure import Structure
from jaxtau.model.values import Values
from jaxtau.steppers.tilted.tilted import Neighbours

States = Float[np.ndarray, "names paths"]

_MOST_COORDINATES = 8  # Fitting costs their square, and exploring is shared among them.
MOST_TILTED = 256  # Reactions. Each needs the committor at a state of its own.
_MOST_OPERATIONS = 20_000  # In all the neighbours' expressions, which take long to compile.


def unresumable_part(problem: EstimationProblem) -> str | None:
    """What keeps a path from being copied in mid-course, and why, if anything does."""
    network = problem.network
    for effect in network.structure.delayed:
        return f"{network.reactions[effect.reaction].label}, which has a delay"
    for event in network.events:
        if event.delay is not None:
            return f"{event.label}, which has a delay"
    read = set(ex.names_in(*problem.quantities.nodes)) & set(network.structure.incidence)
    if read and problem.stop and len(problem.times) > 1:
        return f"incidence {min(read)!r} over several times, beside a stop condition"
    return None


@functools.lru_cache(maxsize=16)
def _flattened(network: Network, cleared: str, resuming: bool) -> Network:
    """The network with its incidences as species, which restart at the time named by `cleared`.

    If it is `resuming`, nothing that is past happens again.
    """
    structure = network.structure
    if not (structure.incidence or (resuming and (structure.events or structure.start))):
        return network
    events = resumed_events(structure) if resuming else list(map(event_of, structure.events))
    if cleared:
        trigger, zeros = (
            Node(">=", ex.TIME, ex.name(cleared)),
            dict.fromkeys(structure.incidence, 0),
        )
        events.append(Event(trigger, zeros, initial_value=resuming))
    parameters = network.parameters | ({cleared: 0.0} if cleared else {})
    parts = counts_of(network), parameters, reactions_of(network), events, ()
    return assembled(*parts, structure.effects, () if resuming else structure.start)


def _margins(network: Network, node: Node) -> Iterator[Node]:
    """The differences whose signs decide an expression's steps, or itself if it has no steps."""
    compared = [part for part in ex.walk(node) if part.op in COMPARISONS]
    for left, right in (part.args for part in compared):
        yield from (side for side in (left, right) if side.op == "name")
        yield ex.add(left, ex.negate(right))
    if not compared and not jumps_with(node, network.scope.parameters, network.structure.moving):
        yield node


def _sources(network: Network) -> dict[str, list[Node]]:
    """For each name that can change, the expressions that decide how."""
    structure, found = network.structure, dict[str, list[Node]]()
    for law, names in zip(laws_of(network), structure.changed, strict=True):
        for name in names:
            found.setdefault(name, []).append(law)
    for rule in structure.events:
        for name, value in rule.assignments:
            found.setdefault(name, []).extend([*rule.timing, value])
    for name, _ in structure.start:
        found.setdefault(name, [])
    return found


def _course(structure: Structure, name: str) -> object:
    """What is the same for two species if one is a constant plus or minus the other."""
    others = [*structure.start, *(pair for rule in structure.events for pair in rule.assignments)]
    drawn = (term.species for effect in structure.effects for term in effect.now)
    if name in dict(others) or name in drawn:
        return name
    row = structure.stoichiometry([name])[:, 0]
    return (row * np.sign(row[np.flatnonzero(row)[0]])).tobytes()


@functools.lru_cache(maxsize=64)
def _layers(
    network: Network, asked: tuple[Node, ...], scores: tuple[Node, ...]
) -> tuple[tuple[Node, ...], ...]:
    """The coordinates: first what is `asked` about, then what acts on that, and so on."""
    sources, seen = _sources(network), dict[object, Node]()

    def moving(*nodes: Node) -> list[str]:
        return [name for name in ex.names_in(*nodes) if name in sources]

    def new(nodes: list[Node], most: int = _MOST_COORDINATES) -> tuple[Node, ...]:
        before = len(seen)
        for node in nodes:
            # A function of one name needs no line beside that name's.
            if len(seen) < most and (names := moving(node)):
                if len(names) == 1 and not node.timed:
                    seen.setdefault(_course(network.structure, names[0]), ex.name(names[0]))
                else:
                    seen.setdefault(node, node)
        return tuple(seen.values())[before:]

    names, reached = moving(*scores, *asked), set[str]()
    margins = (own for node in asked for own in _margins(network, node))
    layers = [new([*scores, *margins], _MOST_COORDINATES + 1)]  # One more shows that some are lost.
    while names and len(seen) < _MOST_COORDINATES:
        reached.update(names)
        # Some of a great many, as on a grid, would say nothing of the rest.
        layers.append(new(list(map(ex.name, names))) if len(names) <= _MOST_COORDINATES else ())
        acting = moving(*(node for name in names for node in sources[name]))
        names = [name for name in acting if name not in reached]
    return tuple(filter(None, layers)) or ((ex.TIME,),)


def _after_events(structure: Structure, after: dict[str, Node]) -> dict[str, Node]:
    """The values after a jump, with what the events that it triggers set at once.

    No path rests in the state between the two, so the committor knows nothing of it.
    """
    for rule in structure.events:
        if rule.delay or rule.trigger.timed or after.keys().isdisjoint(ex.names_in(rule.trigger)):
            continue
        fires = Node("and", ex.substitute(rule.trigger, after), Node("not", rule.trigger))
        after = after | {
            name: Node(
                "piecewise",
                ex.substitute(typical(value), after),
                fires,
                after.get(name, ex.name(name)),
            )
            for name, value in rule.assignments
            if value.op != "increment"
        }
    return after


@functools.lru_cache(maxsize=64)
def _neighbours(
    network: Network, coordinates: tuple[Node, ...], stop: Node | None, quantity: Node
) -> Neighbours:
    """With none moved if the network is too large to tilt. A draw counts as its mean."""
    structure, kernel, untilted = network.structure, kernel_of(network), Neighbours()
    if kernel.reactions > MOST_TILTED:
        return untilted
    effects = {effect.reaction: effect.now for effect in structure.effects}
    points, stops = {}, []
    for row, j in enumerate(kernel.order.tolist()):
        after = {n: ex.add(ex.name(n), ex.number(change)) for n, change in structure.changes[j]}
        for name, sign, size in effects.get(j, ()):
            change = ex.multiply(ex.number(sign), typical(size))
            after[name] = ex.add(after.get(name, ex.name(name)), change)
        settled = _after_events(structure, after)
        if (point := tuple(ex.substitute(node, settled) for node in coordinates)) != coordinates:
            points[row] = point
        if stop and (stopping := ex.substitute(stop, after)) != stop:
            stops.append((row, stopping, ex.substitute(quantity, after)))
    found = Neighbours((*points.values(), coordinates), tuple(points), tuple(stops))
    return found if sum(node.size for node in found.nodes) <= _MOST_OPERATIONS else untilted


@dataclasses.dataclass(frozen=True, eq=False)
class TailProblem:
    """The mean of one quantity at one time, less its `usual` value.

    Attributes:
        problem: that column alone.
        resumed: its network, for going on from a known state.
        layers: the coordinates, by how directly they act on the quantity.
    """

    problem: EstimationProblem
    resumed: Network
    layers: tuple[tuple[Node, ...], ...]
    usual: float

    @classmethod
    def of(
        cls, whole: EstimationProblem, column: int, usual: float, score: Node | None
    ) -> "TailProblem":
        """A column of a problem. A user's `score` is the first coordinate."""
        (q, k), network, values = divmod(column, len(whole.times)), whole.network, whole.values
        node, cleared = whole.quantities.nodes[q], ""
        if k and not set(ex.names_in(node)).isdisjoint(network.structure.incidence):
            (cleared,) = primed(["last output"], network.scope.names).values()
            values = values._replace(named=values.named | {cleared: whole.times[k - 1]})
        first, resumed = (_flattened(network, cleared, resuming) for resuming in (False, True))
        quantities = Quantities((whole.quantities.names[q],), (node,), False, ())
        problem = dataclasses.replace(
            whole.on(first, values), quantities=quantities, times=whole.times[k : k + 1]
        )
        return cls(
            problem, resumed, _layers(first, problem.asked, (score,) if score else ()), usual
        )

    @property
    def coordinates(self) -> tuple[Node, ...]:
        """All the layers'."""
        return tuple(node for layer in self.layers for node in layer)

    @property
    def unwatched(self) -> str:
        """Why a search could miss whole routes to the event, with the remedy; or nothing."""
        return (len(self.layers[0]) > _MOST_COORDINATES) * (
            f"A search for a rare event can watch {_MOST_COORDINATES} values, and the comparisons "
            "here have more. Join them into one, as in 'max(A, B, C) >= 20' or 'A + B + C == 0'."
        )

    @property
    def neighbours(self) -> Neighbours:
        """For a tilt."""
        problem = self.problem
        return _neighbours(problem.network, self.coordinates, problem.stop, problem.asked[0])

    @property
    def names(self) -> tuple[str, ...]:
        """The rows of a state: the counts, and the parameters that differ from path to path."""
        structure = self.problem.network.structure
        return (*structure.species, *structure.assigned_parameters)

    def values(self, states: States) -> Values:
        """Those of paths that are in some states."""
        values = self.problem.values
        return values._replace(named=values.named | dict(zip(self.names, states, strict=True)))

    def read(self, nodes: tuple[Node, ...], states: States, t: float) -> np.ndarray:
        """Some expressions, as (expressions, paths)."""
        evaluate, blank = evaluator(self.values(states).named, np.float64(t)), states.shape[1]
        return np.array([np.broadcast_to(evaluate(node), blank) for node in nodes], float)

    def points(self, states: States, t: float) -> Float[np.ndarray, "coordinates paths"]:
        """The coordinates, with zero where one is not defined."""
        points = self.read(self.coordinates, states, t)
        return np.where(np.isfinite(points), points, 0)
