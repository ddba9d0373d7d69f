"""How draws depend on a parameter: the derivative of their log density, as an expression."""

from collections.abc import Collection, Iterable

from jaxtau.expressions import nodes as ex
from jaxtau.expressions.laws.draws import draws_in, fact, law_of, outside_draws, with_draws
from jaxtau.expressions.nodes import Node
from jaxtau.expressions.smoothness import jumps_with, leaves_in
from jaxtau.gradients.advice import refusal
from jaxtau.kernels.terms import Direction
from jaxtau.model.network import Network
from jaxtau.model.structure import Structure

_ANY_DRAW = "`"  # Stands for a draw among names, since no name has a backtick.


def moves(node: Node, names: Collection[str]) -> bool:
    """Whether an expression changes with some names while its draws keep their values."""
    return any(name in names for name in leaves_in(outside_draws(node)))


def slope_of(node: Node, direction: Direction) -> Node:
    """The derivative of an expression while its draws keep their values."""
    tangents = {direction.name: ex.ONE} | {n: ex.name(own) for n, own in direction.followers}
    inputs: dict[Node, Node] = {}

    def held(part: Node) -> Node | None:
        if part.op == "call" and moves(part, tangents):
            raise refusal(direction.name, "acts on a draw through a JAX function")
        if part.op in ("name", "time", "draw", "table", "call"):
            return inputs.setdefault(part, Node("input", value=len(inputs)))
        return None

    body = ex.rewrite(node, held)
    slopes = (
        tangents.get(part.value, ex.ZERO) if part.op == "name" else ex.ZERO for part in inputs
    )
    return Node("slope", *inputs, *slopes, value=body)


def score_of(nodes: Iterable[Node], direction: Direction) -> Node | None:
    """That of the draws in some expressions, if any of their laws moves."""
    terms = []
    for each in draws_in(*nodes):
        law = law_of(each)
        for label, argument, text in zip(law.arguments, each.args, law.scores, strict=True):
            if not moves(argument, direction.moved):
                continue
            if text is None:
                raise refusal(
                    direction.name,
                    f"sets {label} in {each.value[0]}(), and so its range",
                    law.whole,
                )
            slope = slope_of(argument, direction)
            term = ex.multiply(fact(each, text), slope)
            terms.append(Node("piecewise", ex.ZERO, Node("==", slope, ex.ZERO), term))
    return ex.add(*terms) if terms else None


def _drawn_parameters(structure: Structure) -> set[str]:
    """Those that are set to a draw, or to an expression of such."""
    settings = [*structure.start, *(pair for rule in structure.events for pair in rule.assignments)]
    settings = [(name, node) for name, node in settings if name in structure.assigned_parameters]
    found: set[str] = set()
    while more := {n for n, v in settings if v.drawn or found & {*leaves_in(v)}} - found:
        found |= more
    return found


def require_no_threshold(network: Network, nodes: Iterable[Node], direction: Direction) -> None:
    """Refuse a step whose place depends on both a parameter and a draw.

    The mean then has a slope, though no single path has.
    """
    random = {_ANY_DRAW, *_drawn_parameters(network.structure)}
    for node in nodes:
        for part in (node, *(argument for each in draws_in(node) for argument in each.args)):
            plain = with_draws(part, dict.fromkeys(draws_in(part), ex.name(_ANY_DRAW)))
            read, groups = set(leaves_in(plain)), (random, direction.moved)
            if all(read & own for own in groups) and jumps_with(
                plain, network.scope.parameters, *groups
            ):
                raise refusal(direction.name, "moves a threshold for a value that is drawn")
