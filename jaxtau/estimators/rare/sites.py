"""Where a network draws, and copies of it in which a draw can be set, or kept within an edge."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from jaxtau.expressions import nodes as ex
from jaxtau.expressions.laws.draws import draws_in, fact, law_of, with_draws
from jaxtau.expressions.nodes import Node
from jaxtau.expressions.printer import expression_text
from jaxtau.kernels.terms import DrawScore
from jaxtau.model.network import Network
from jaxtau.model.pairs import assembled, counts_of, event_of, reactions_of
from jaxtau.model.structure import Rule, Structure, Transfer

# The names that are added stand in angle quotes, apart from any user's.
OCCASION = "‹occasion›"  # At which of its site's occasions, from 0, a draw is set.
CLIPPING = "‹clipping›"  # The tails before this number are clipped, and so is it until `OCCASION`.
SITE = "‹site›"  # That of the draws which are set, numbered in the order of the tails.
# For each of the two draws that a path may set: the number of its tail, and its value.
CHOSEN, VALUES = ("‹first tail›", "‹second tail›"), ("‹first value›", "‹second value›")
UNSET = -1e300  # A value that leaves the draw as it is.
_FIRINGS = "‹firings›"  # Of that site, if it is a reaction.
# Whether the occasion came, and two arguments of each of those draws.
_RECORDS = tuple(f"‹record {k}›" for k in range(5))
_ROUNDING = 1e-6  # Keeps an edge that is a whole number from being rounded past.


class Site(NamedTuple):
    """Draws that are made together. Each time that they are is an *occasion*.

    Attributes:
        kind: "start"; "reaction"; "event", for values that are drawn as they are set; or
            "trigger", for the delay and the values that an event draws beforehand.
        owner: the index of the reaction or the event.
    """

    kind: str
    owner: int = 0

    @property
    def counter(self) -> str:
        """The name that counts its occasions."""
        return _FIRINGS if self.kind == "reaction" else f"‹occasions of {self.kind} {self.owner}›"


class Tail(NamedTuple):
    """The values of a draw that lie beyond an edge: above it if `side` is 1, below if it is −1."""

    site: Site
    draw: Node
    side: int

    def label(self, network: Network) -> str:
        """How messages refer to the draw."""
        (kind, index), text = self.site, f"draw {expression_text(self.draw):.80}"
        if kind == "start":
            name = next(n for n, node in network.structure.start if self.draw in draws_in(node))
            return f"{text} for {name!r}"
        owners = network.reactions if kind == "reaction" else network.events
        return f"{text} of the {owners[index].label}"


def reach_name(tail: int) -> str:
    """The parameter that holds how many standard deviations a tail's edge is from the mean."""
    return f"‹reach {tail}›"


def edge_of(draw: Node, side: int, reach: Node) -> Node:
    """The last value before a tail. It follows the law's arguments, and is within its range."""
    law = law_of(draw)
    spread = Node("sqrt", fact(draw, law.variance))
    outward = ex.add(ex.multiply(ex.number(side), fact(draw, law.mean)), ex.multiply(reach, spread))
    if law.whole:
        outward = Node("floor", ex.add(outward, ex.number(_ROUNDING)))
    return ex.multiply(ex.number(side), outward)


def _values_site(rule: Rule, index: int) -> Site:
    waits = rule.delay is not None or not rule.persistent
    return Site("trigger" if waits and rule.use_values_from_trigger_time else "event", index)


def drawing(structure: Structure) -> Iterator[tuple[Site, str | None, Node]]:
    """Each expression that draws: its site, any name that it is assigned to, and itself."""
    each: list[tuple[Site, str | None, Node]] = [(Site("start"), *own) for own in structure.start]
    for effect in structure.effects:
        each += [(Site("reaction", effect.reaction), None, node) for node in effect.expressions]
    for e, rule in enumerate(structure.events):
        each += [(_values_site(rule, e), *own) for own in rule.assignments]
        each += [(Site("trigger", e), None, rule.delay)] if rule.delay else []
    return (own for own in each if own[2].drawn)


def _changed(structure: Structure, change: Callable[[Site, Node], Node]) -> Structure:
    """With each draw replaced, after those that its arguments read."""

    def rewritten(site: Site, node: Node) -> Node:
        done: dict[Node, Node] = {}
        for draw in draws_in(node):
            done[draw] = change(site, draw.with_args(*(with_draws(a, done) for a in draw.args)))
        return with_draws(node, done)

    def terms(site: Site, own: Sequence[Transfer]) -> tuple[Transfer, ...]:
        return tuple(term._replace(size=rewritten(site, term.size)) for term in own)

    effects = []
    for effect in structure.effects:
        site = Site("reaction", effect.reaction)
        delay = effect.delay and rewritten(site, effect.delay)
        now, later = terms(site, effect.now), terms(site, effect.later)
        effects.append(effect._replace(now=now, later=later, delay=delay))
    events = tuple(
        rule._replace(
            assignments=tuple(
                (n, rewritten(_values_site(rule, e), v)) for n, v in rule.assignments
            ),
            delay=rule.delay and rewritten(Site("trigger", e), rule.delay),
        )
        for e, rule in enumerate(structure.events)
    )
    start = tuple((name, rewritten(Site("start"), node)) for name, node in structure.start)
    return dataclasses.replace(structure, effects=tuple(effects), events=events, start=start)


def _network(
    like: Network, structure: Structure, counts: Sequence[str], parameters: Sequence[str]
) -> Network:
    return assembled(
        counts_of(like) | dict.fromkeys(counts, 0),
        like.parameters | dict.fromkeys(parameters, 0.0),
        reactions_of(like),
        list(map(event_of, structure.events)),
        structure.incidence,
        structure.effects,
        structure.start,
    )


def _numbers(tails: Sequence[Tail]) -> dict[tuple[Site, object], list[int]]:
    """The places of each draw's tails, by its site and its law and serial number."""
    found: dict[tuple[Site, object], list[int]] = {}
    for j, tail in enumerate(tails):
        found.setdefault((tail.site, tail.draw.value), []).append(j)
    return found


def _clip(value: Node, draw: Node, side: int, tail: int) -> Node:
    return Node("min" if side > 0 else "max", value, edge_of(draw, side, ex.name(reach_name(tail))))


@functools.lru_cache(maxsize=16)
def clipped(network: Network, tails: tuple[Tail, ...]) -> Network:
    """A network in which a draw that falls in one of some tails takes the value at its edge."""
    numbers = _numbers(tails)

    def change(site: Site, draw: Node) -> Node:
        value = draw
        for j in numbers.get((site, draw.value), ()):
            value = _clip(value, draw, tails[j].side, j)
        return value

    reaches = list(map(reach_name, range(len(tails))))
    return _network(network, _changed(network.structure, change), (), reaches)


class Forcible(NamedTuple):
    """A network in which each path can set two draws, at one occasion of their site.

    Attributes:
        records: what `Tracked` must add up, to tell whether that came and the draws' arguments.
        idle: values of the added names with which it runs as the original does.
    """

    network: Network
    records: tuple[DrawScore, ...]
    idle: dict[str, float]


def _equals(name: str, number: int) -> Node:
    return Node("==", ex.name(name), ex.number(number))


@functools.lru_cache(maxsize=16)
def forcible(network: Network, tails: tuple[Tail, ...], clipping: bool = False) -> Forcible:
    """That for some tails. Only if it is `clipping` does it read `CLIPPING`."""
    if not tails:
        return Forcible(network, (), {})
    sites, numbers = tuple(dict.fromkeys(tail.site for tail in tails)), _numbers(tails)
    chosen = {site: _equals(SITE, s) for s, site in enumerate(sites)}
    counts = {s: ex.ZERO if s.kind == "start" else ex.name(s.counter) for s in sites}
    now = {s: Node("and", chosen[s], Node("==", counts[s], ex.name(OCCASION))) for s in sites}
    arguments: dict[Site, dict[tuple[int, Node], None]] = {site: {} for site in sites}

    def change(site: Site, draw: Node) -> Node:
        value, own = draw, numbers.get((site, draw.value), ())
        for j in own if clipping else ():
            early = Node("and", _equals(CLIPPING, j), Node("<", counts[site], ex.name(OCCASION)))
            wanted = Node("or", Node(">", ex.name(CLIPPING), ex.number(j)), early)
            value = Node("piecewise", _clip(value, draw, tails[j].side, j), wanted, value)
        for slot, (name, given) in enumerate(zip(CHOSEN, VALUES, strict=True) if own else ()):
            picked = Node("and", now[site], Node("or", *(_equals(name, j) for j in own)))
            for k, argument in enumerate(draw.args, 1 + 2 * slot):
                arguments[site][k, Node("piecewise", argument, picked, ex.ZERO)] = None
            picked = Node("and", picked, Node(">", ex.name(given), ex.number(UNSET)))
            value = Node("piecewise", ex.name(given), picked, value)
        return value

    structure = _changed(network.structure, change)
    events, start, firings = list(structure.events), structure.start, {}
    for site in sites:
        terms = [(0, now[site]), *arguments[site]]
        records = [ex.add(*(node for i, node in terms if i == k)) for k in range(len(_RECORDS))]
        if site.kind == "reaction":
            firings[site.owner] = site, records
        elif site.kind == "start":
            start += tuple(zip(_RECORDS, records, strict=True))
        else:
            pairs = zip((site.counter, *_RECORDS), (ex.ONE, *records), strict=True)
            added, rule = tuple((n, Node("increment", v)) for n, v in pairs), events[site.owner]
            if site.kind == "event":
                events[site.owner] = rule._replace(assignments=rule.assignments + added)
            else:  # The event itself fires too late, if at all.
                events.append(Rule(rule.trigger, added, initial_value=rule.initial_value))
    effects = tuple(
        own._replace(now=(*own.now, Transfer(_FIRINGS, 1, chosen[firings[own.reaction][0]])))
        if own.reaction in firings
        else own
        for own in structure.effects
    )
    structure = dataclasses.replace(structure, events=tuple(events), effects=effects, start=start)
    zeros = [OCCASION, *_RECORDS, *(site.counter for site in sites)]
    zeros += map(reach_name, range(len(tails) * clipping))
    idle = dict.fromkeys(zeros, 0.0) | dict.fromkeys((SITE, CLIPPING, *CHOSEN), -1.0)
    idle |= dict.fromkeys(VALUES, UNSET)
    scores = tuple(
        DrawScore(k, tuple((j, own[k]) for j, (_, own) in firings.items()), holder)
        for k, holder in enumerate(_RECORDS)
    )
    parameters = [name for name in idle if name != _FIRINGS]
    made = _network(network, structure, [_FIRINGS] * bool(firings), parameters)
    return Forcible(made, scores, idle)
