"""Networks that hold two coupled paths. The second path's names carry a prime."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from jaxtau.arrays import Named
from jaxtau.expressions import nodes as ex
from jaxtau.expressions.nodes import Node
from jaxtau.expressions.parser import Side
from jaxtau.expressions.printer import equation_text
from jaxtau.model.chance import immediate
from jaxtau.model.network import Network
from jaxtau.model.reaction import Event, Reaction
from jaxtau.model.structure import Assignments, Effect, Rule, Structure, Transfer
from jaxtau.model.values import Values

Renaming = Mapping[str, str]


def primed(names: Iterable[str], taken: Iterable[str]) -> dict[str, str]:
    """Each name with enough primes that none is in `taken`."""
    names, taken, mark = list(names), set(taken), "′"
    while any(name + mark in taken for name in names):
        mark += "′"
    return {name: name + mark for name in names}


def renamed(node: Node, names: Renaming) -> Node:
    """An expression with other names for some of its leaves."""

    def leaf(part: Node) -> Node | None:
        known = part.op in ("name", "array") and part.value in names
        return Node(part.op, value=names[part.value]) if known else None

    return ex.rewrite(node, leaf)


def laws_of(network: Network) -> list[Node]:
    """Each reaction's whole propensity."""
    return [law.guard(law.product) for law in network.structure.laws]


def event_of(rule: Rule, change: Callable[[Node], Node] = lambda node: node) -> Event:
    """The event of a resolved rule, with `change` applied to its trigger, delay and priority."""
    fields: dict[str, Any] = rule._asdict() | {"assignments": dict(rule.assignments)}
    for name in ("trigger", "delay", "priority"):
        fields[name] = fields[name] and change(fields[name])
    return Event(**fields)


def counts_of(network: Network) -> dict[str, int]:
    """The initial counts, with those of the incidences."""
    return network.species | dict.fromkeys(network.scope.incidence, 0)


def reactions_of(network: Network) -> list[Reaction]:
    """The channels without their effects. Each also makes one of every incidence that counts it."""
    reactions = list(network.reactions)
    for j in (effect.reaction for effect in network.structure.effects):
        own, change = reactions[j], immediate(reactions[j])
        made = {n: change.get(n, 0) + dict(own.reactants).get(n, 0) for n, _ in own.products}
        kept = tuple((name, n) for name, n in made.items() if n)
        reactions[j] = own._channel(own.reactants, kept, own.law, own.name)
    for j, names in network._counted.items():
        own = reactions[j]
        products = (*own.products, *((name, 1) for name in names))
        reactions[j] = own._channel(own.reactants, products, own.law, own.name)
    return reactions


def resumed_events(structure: Structure) -> list[Event]:
    """The events for going on from mid-course: a trigger that is true by then has fired already."""
    return [event_of(rule._replace(initial_value=True)) for rule in structure.events]


def assembled(
    counts: Named,
    parameters: Named,
    reactions: Sequence[Reaction],
    events: Sequence[Event],
    incidence: Iterable[str],
    effects: Iterable[Effect],
    start: Assignments,
) -> Network:
    """A network from `counts_of` and `reactions_of` others. Some of its species are `incidence`.

    Its declaration lacks the last three arguments, so `replace` would lose them.
    """
    network = Network(counts, parameters, reactions, events=events)
    network.structure = dataclasses.replace(
        network.structure, incidence=tuple(incidence), effects=tuple(effects), start=start
    )
    return network


def resumed(network: Network) -> Network:
    """An assembled network for going on from mid-course, which draws no start."""
    structure = network.structure
    parts = counts_of(network), network.parameters, reactions_of(network), resumed_events(structure)
    return assembled(*parts, structure.incidence, structure.effects, ())


def _assignments(assignments: Assignments, names: Renaming) -> Assignments:
    return tuple((names[n], renamed(value, names)) for n, value in assignments if n in names)


def _effects(network: Network, channels: Mapping[int, int], names: Renaming) -> list[Effect]:
    """Those of some reactions, for the `channels` that fire them in one path.

    Draws keep their serial numbers, so two paths that fire together draw from the same bits.
    """

    def terms(own: Iterable[Transfer]) -> tuple[Transfer, ...]:
        return tuple(Transfer(names.get(n, n), sign, renamed(size, names)) for n, sign, size in own)

    return [
        Effect(channels[j], terms(now), terms(later), delay and renamed(delay, names))
        for j, now, later, delay in network.structure.effects
        if j in channels
    ]


def _channel(law: Node, *parts: tuple[Reaction, Renaming]) -> Reaction:
    """One channel that fires some reactions together."""

    def side(which: str) -> Side:
        return tuple((names.get(s, s), n) for r, names in parts for s, n in getattr(r, which))

    equation = equation_text(side("reactants"), side("products"))
    return Reaction(equation, propensity=law, name=parts[0][0].name)


class Pair:
    """A network of two paths.

    Attributes:
        names: the second path's name for each name that the paths do not share.
    """

    def __init__(self, network: Network, names: Renaming) -> None:
        self.network, self.names = network, names

    def values(self, first: Values, second: Values) -> Values:
        """The values of both paths."""
        own = {new: second.named[name] for name, new in self.names.items()}
        return Values(first.named | own, self.network.array_names)


@functools.lru_cache(maxsize=16)
def side_by_side(network: Network) -> Pair:
    """Two copies of the species, with one set of parameters and of events triggered by time."""
    names = primed(network.scope.counts, network.scope.names)
    channels = [
        _channel(renamed(law, copy), (reaction, copy))
        for copy in ({}, names)
        for reaction, law in zip(reactions_of(network), laws_of(network), strict=True)
    ]
    events = [
        event_of(
            rule._replace(assignments=rule.assignments + _assignments(rule.assignments, names))
        )
        for rule in network.structure.events
    ]
    counts, own = counts_of(network), network.structure.incidence
    counts |= {names[name]: n for name, n in counts.items()}
    incidence = (*own, *(names[name] for name in own))
    n, start = len(network.reactions), network.structure.start
    effects = [*network.structure.effects, *_effects(network, {j: n + j for j in range(n)}, names)]
    chance = effects, start + _assignments(start, names)
    return Pair(assembled(counts, network.parameters, channels, events, incidence, *chance), names)


def _partners(first: Network, second: Network) -> dict[int, int]:
    """For reactions of the first network, those of the second that change shared species alike."""
    shared = first.species.keys() & second.species.keys()

    def effect(reaction: Reaction) -> frozenset[tuple[str, int]]:
        return frozenset(item for item in reaction.change.items() if item[0] in shared)

    waiting: dict[Any, list[int]] = {}
    for k, reaction in enumerate(second.reactions):
        waiting.setdefault(effect(reaction), []).append(k)
    found = ((j, waiting.get(effect(reaction))) for j, reaction in enumerate(first.reactions))
    return {j: queue.pop(0) for j, queue in found if queue}


def _excess(a: Node, b: Node) -> Node:
    """a - min(a, b), written so that rounding cannot make it negative, or positive where a ≤ b."""
    return Node("piecewise", Node("abs", ex.add(a, ex.negate(b))), Node(">", a, b), ex.ZERO)


@functools.lru_cache(maxsize=16)
def split(first: Network, second: Network) -> Pair:
    """The split coupling of two exact paths (Anderson 2012), each with its own events.

    A reaction with propensities a and b in the two networks fires in both at the rate min(a, b),
    and in one alone at the rest of its rate. Each path keeps its own law.

    References:
        Anderson (2012), "An efficient finite difference method for parameter sensitivities of
            continuous time Markov chains", SIAM Journal on Numerical Analysis 50, 2237–2258.
    """
    names = primed([*second.scope.counts, *second.parameters], first.scope.names)
    ours, theirs = laws_of(first), [renamed(law, names) for law in laws_of(second)]
    channels, (our_reactions, their_reactions) = [], map(reactions_of, (first, second))
    partners = _partners(first, second)
    effects = _effects(first, {j: c for c, j in enumerate(partners)}, {})
    effects += _effects(second, {k: c for c, k in enumerate(partners.values())}, names)
    for j, k in partners.items():
        both = Node("min", ours[j], theirs[k])
        channels.append(_channel(both, (our_reactions[j], {}), (their_reactions[k], names)))
        ours[j], theirs[k] = _excess(ours[j], theirs[k]), _excess(theirs[k], ours[j])
    sides: tuple[tuple[Network, list[Reaction], list[Node], Renaming], ...] = (
        (first, our_reactions, ours, {}),
        (second, their_reactions, theirs, names),
    )
    for network, reactions, laws, copy in sides:
        effects += _effects(network, {j: len(channels) + j for j in range(len(laws))}, copy)
        pairs = zip(laws, reactions, strict=True)
        channels += [_channel(law, (reaction, copy)) for law, reaction in pairs]
    events = [event_of(rule) for rule in first.structure.events] + [
        event_of(
            rule._replace(assignments=_assignments(rule.assignments, names)),
            lambda n: renamed(n, names),
        )
        for rule in second.structure.events
    ]
    counts = counts_of(first) | {names[name]: n for name, n in counts_of(second).items()}
    parameters = first.parameters | {names[name]: v for name, v in second.parameters.items()}
    incidence = (*first.structure.incidence, *(names[name] for name in second.structure.incidence))
    effects.sort(key=lambda effect: effect.reaction)
    start = first.structure.start + _assignments(second.structure.start, names)
    return Pair(assembled(counts, parameters, channels, events, incidence, effects, start), names)
