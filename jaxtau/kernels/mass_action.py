"""Mass-action laws as tables of indices, so that a large network needs no tree for each."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Int

from jaxtau.expressions import nodes as ex
from jaxtau.expressions.nodes import Node
from jaxtau.kernels.formulas import Formulas, Group, Places, template
from jaxtau.model.laws import Law

Orders: TypeAlias = tuple[int, ...]


class MassAction(NamedTuple):
    """The constant laws whose reactants have the same orders.

    Attributes:
        reactions: their indices in the network.
        coefficients: the rows of each one's factor, as it stands and checked.
        species: the row of each of its reactants.
    """

    reactions: Int[np.ndarray, " laws"]
    coefficients: Int[np.ndarray, "laws 2"]
    species: Int[np.ndarray, "laws reactants"]


def _template(orders: Orders) -> tuple[Node, np.ndarray, np.ndarray]:
    """That of such laws; each slot's number or row, where the factor's is 0; and which are rows."""
    names = [str(k) for k in range(1 + len(orders))]
    law = Law(ex.name(names[0]), tuple(zip(names[1:], orders, strict=True)), (), True)
    places = {ex.name(name): ("x" if k else "c", k) for k, name in enumerate(names)}
    shape, contents = template(law.product, places)
    return shape, np.array(contents, float), np.array([type(own) is int for own in contents])


class LawFormulas(Formulas):
    """The laws of a network, where reaction j is in row `rows[j]`.

    Args:
        trees: the laws that are not constant, by reaction.
        checked: whether to take the coefficients that are NaN if they are negative.
    """

    def __init__(
        self,
        laws: Sequence[Law],
        trees: Mapping[int, Node],
        constant: Mapping[Orders, MassAction],
        rows: np.ndarray,
        places: Places,
        checked: bool,
    ) -> None:
        super().__init__((), places)
        self.trees = dict(sorted((int(rows[j]), tree) for j, tree in trees.items()))
        self.size, self._laws, self._constant = len(laws), laws, constant
        self._rows, self._checked = rows, int(checked)

    @functools.cached_property
    def nodes(self) -> list[Node]:
        trees = dict(self.trees)
        for own in self._constant.values():
            each = own.reactions, self._rows[own.reactions], own.coefficients[:, self._checked]
            for j, row, coefficient in np.stack(each, 1).tolist():
                factor = Node("coefficient", value=coefficient)
                trees[row] = self._laws[j]._replace(factor=factor).product
        return [trees[row] for row in range(self.size)]

    def _parts(self) -> Iterator[Group]:
        yield from super()._parts()
        for orders, own in self._constant.items():
            shape, contents, is_row = _template(orders)
            rows = np.column_stack([own.coefficients[:, self._checked], own.species])
            filled = np.where(is_row, rows[:, (contents * is_row).astype(int)], contents)
            yield Group(shape, self._rows[own.reactions], filled)
