"""Splitting a net rate law into its forward and backward channels.

One channel with the net rate would have the right drift and the wrong noise.
"""

from collections.abc import Container

from jaxtau.errors import InputError
from jaxtau.model import expression as ex
from jaxtau.model.expression import Node
from jaxtau.model.laws import factors, is_constant, shifted_name
from jaxtau.model.operations import is_boolean

Parts = tuple[list[Node], list[Node]]  # The terms that add, and those that subtract.


def cannot_split(reason: str) -> InputError:
    """The error for a reversible law that is not a forward rate minus a backward rate."""
    return InputError(
        f"The reaction is marked reversible, but {reason}, so it cannot be split into a forward "
        'and a backward rate. Write two irreversible reactions, or mark it reversible="false" (=> '
        "in Antimony) if it only goes forward."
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
            raise cannot_split(f"the sign of its {node.op!r} term is unknown")
        return [node], []

    def product(self, node: Node) -> Parts:
        pairs = list(factors(node))
        top = [factor for factor, above in pairs if above]
        bottom = [factor for factor, above in pairs if not above]
        if not all(map(self.positive, bottom)):
            raise cannot_split("its law divides by a difference")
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
            raise cannot_split("its law multiplies two differences")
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


def split_law(law: Node, species: Container[str]) -> tuple[Node, Node | None]:
    """The forward rate, and the backward rate if the law has one."""
    forward, backward = _Splitter(species).split(law)
    return ex.add(*forward), ex.add(*backward) if backward else None
