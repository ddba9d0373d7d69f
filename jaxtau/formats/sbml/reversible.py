"""Splitting a net rate law into its forward and backward channels.

One channel with the net rate would have the right drift and the wrong noise.
"""

from collections.abc import Callable, Container
from typing import Any, NamedTuple

import numpy as np

from jaxtau.errors import InputError
from jaxtau.expressions import nodes as ex
from jaxtau.expressions.nodes import Node
from jaxtau.expressions.operations import evaluator, is_boolean
from jaxtau.expressions.parser import Side
from jaxtau.model.laws import factors, is_constant, shifted_name

Parts = tuple[list[Node], list[Node]]  # The terms that add, and those that subtract.

_STATES = 2048  # At which a law's sign is tried.
_COUNTS = (0, 1, 2, 3, 5, 10, 100, 1e4, 1e6, 1e9)


def _cannot_split(reason: str) -> InputError:
    """The error for a reversible law that is not a forward rate minus a backward rate."""
    return InputError(
        f"The reaction is marked reversible, but {reason}, so it cannot be split into a forward "
        'and a backward rate. Write two irreversible reactions, or mark it reversible="false" (=> '
        'in Antimony) if it only goes forward. Or load it with reversible="net" (--reversible '
        "net), to fire it by the sign of its law, which loses noise."
    )


class _Splitter:
    """Takes parameters and counts to be non-negative; a rate that is not is flagged when run."""

    def __init__(self, species: Container[str]) -> None:
        self.species = species

    def positive(self, node: Node) -> bool:
        if is_constant(node, self.species) or node.op in ("name", "time", "exp", "abs", "sqrt"):
            return node.op != "number" or node.value >= 0
        if node.op == "^":
            even = node.args[1].op == "number" and node.args[1].value % 2 == 0
            return even or self.positive(node.args[0])
        if node.op == "max":
            return any(map(self.positive, node.args))
        if node.op in ("min", "floor", "ceil", "tanh", "factorial"):
            return all(map(self.positive, node.args))
        if node.op in ("+", "*", "/", "piecewise"):
            try:
                return not self.split(node)[1]
            except InputError:
                return False
        return is_boolean(node)

    def split(self, node: Node) -> Parts:
        if node.op == "+":
            parts = list(map(self.split, node.args))
            return [t for p in parts for t in p[0]], [t for p in parts for t in p[1]]
        if node.op == "neg":
            return self.split(node.args[0])[::-1]
        if node.op == "number" and node.value < 0:
            return [], [ex.negate(node)]
        if node.op in ("*", "/"):
            return self.product(node)
        if node.op == "piecewise":
            return self.piecewise(node)
        if not self.positive(node):
            raise _cannot_split(f"the sign of its {node.op!r} term is unknown")
        return [node], []

    def product(self, node: Node) -> Parts:
        pairs = list(factors(node))
        top = [factor for factor, above in pairs if above]
        bottom = [factor for factor, above in pairs if not above]
        if not all(map(self.positive, bottom)):
            raise _cannot_split("its law divides by a difference")
        varies = not is_constant(node, self.species)

        def one_signed(factor: Node) -> bool:
            shifted = shifted_name(factor)
            if shifted and shifted[1] % 1 == 0 and 0 < shifted[1] < len(top):  # X (X - 1) ...
                lower = {shifted_name(other) for other in top}
                if all((shifted[0], k) in lower for k in range(int(shifted[1]))):
                    return True
            return varies and factor.op == "+" and is_constant(factor, self.species)

        parts = [([f], []) if one_signed(f) else self.split(f) for f in top]
        signed = [i for i, part in enumerate(parts) if part[1]]
        if not signed:
            return [node], []
        if len(signed) > 1:
            raise _cannot_split("its law multiplies two differences")
        i = signed[0]

        def rebuilt(terms: list[Node]) -> list[Node]:
            product = ex.multiply(*top[:i], ex.add(*terms), *top[i + 1 :])
            return [ex.divide(product, ex.multiply(*bottom))] if terms else []

        return rebuilt(parts[i][0]), rebuilt(parts[i][1])

    def piecewise(self, node: Node) -> Parts:
        parts = list(map(self.split, node.args[::2]))
        if not any(part[1] for part in parts):
            return [node], []
        sides = []
        for side in (0, 1):
            args = list(node.args)
            args[::2] = [ex.add(*part[side]) for part in parts]
            sides.append([node.with_args(*args)])
        return sides[0], sides[1]


class Directions(NamedTuple):
    """The forward rate, the backward one if there is any, and whether they are the law's sign."""

    forward: Node
    backward: Node | None = None
    by_sign: bool = False


class _Trial:
    """A law's parts at many counts and times, with the parameters as they start."""

    def __init__(
        self, law: Node, species: Container[str], at_start: Callable[[list[str]], list[float]]
    ) -> None:
        generator, names = np.random.default_rng(0), ex.names_in(law)
        fixed = [name for name in names if name not in species]
        self.named: dict[str, Any] = dict(zip(fixed, np.array(at_start(fixed)), strict=True))
        self.named |= {n: generator.choice(_COUNTS, _STATES) for n in names if n in species}
        self.times = np.append(0, np.geomspace(1e-6, 1e9, _STATES - 1))

    def __call__(self, node: Node, /, **counts: float) -> np.ndarray:
        named = self.named | {name: np.float64(count) for name, count in counts.items()}
        return evaluator(named, self.times)(node) + np.zeros(_STATES)

    def vanishes_with(self, node: Node, name: str) -> bool:
        """Whether an expression falls to zero with a species, as if that were its reactant."""
        some, few = self(node, **{name: 1e-20}), self(node, **{name: 1e-60})
        present = (some > 0) & (some < np.inf)
        return bool(present.any() and np.all(few[present] < 1e-3 * some[present]))


def directions(
    law: Node,
    left: Side,
    right: Side,
    species: Container[str],
    at_start: Callable[[list[str]], list[float]],
    net: bool,
) -> Directions:
    """The channels of a reaction that is marked reversible, as most are by default.

    A minus sign alone makes no backward rate: X (X - 1) and X (1 - exp(-t)) go one way. A law that
    is taken so, and does turn negative on some path, fails that path.
    """
    refusal = None
    try:
        terms = _Splitter(species).split(law)
        forward, backward = (ex.add(*side) for side in terms)
        if not terms[1]:
            return Directions(law)
        made = {name for name, count in right if count > dict(left).get(name, 0)}
        if made and not made.intersection(ex.names_in(backward)):
            raise _cannot_split("the negative part of its law reads none of its products")
    except InputError as error:
        refusal = error
    trial = _Trial(law, species, at_start)
    one_way = not np.any(trial(law) < 0)
    if not refusal:
        if not np.any(trial(backward) > 0):  # Its constant is zero, until a run gives another.
            return Directions(forward, backward)
        # A backward reaction makes the reactants, so it cannot need them.
        consumed = [name for name, _ in left if name not in dict(right)]
        if not one_way and not any(trial.vanishes_with(backward, name) for name in consumed):
            return Directions(forward, backward)
    if net:
        return Directions(Node("max", law, ex.ZERO), Node("max", ex.negate(law), ex.ZERO), True)
    if refusal and not one_way:
        raise refusal
    return Directions(law)
