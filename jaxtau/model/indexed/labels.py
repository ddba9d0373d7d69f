"""The labels along one axis of an array, and the finding of a cell among them."""

import collections
import dataclasses
import functools
import itertools
import numbers
import unicodedata
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from jaxtau.arrays import whole_number
from jaxtau.errors import InputError, TooLargeError, unknown_name
from jaxtau.expressions.subscripts import subscript_text

MOST_ELEMENTS = 10**6  # Of a dimension, and of all the indexed names of a network.

Label = str | int


def label_text(cell: object) -> str:
    """A label as text. A spreadsheet or a DataFrame may have made 3.0 of 3."""
    if isinstance(cell, numbers.Real) and not isinstance(cell, bool) and float(cell).is_integer():
        return str(int(float(cell)))
    return unicodedata.normalize("NFC", str(cell).replace("\xa0", " ")).strip()


def _folded(text: str) -> str:
    return text.lstrip("'").casefold().replace("–", "-").removesuffix(".0")


def require_few(count: float, what: str, limit: int = MOST_ELEMENTS) -> None:
    """Refuse an expansion past its limit."""
    if count > limit:
        raise TooLargeError(
            f"{what} would come to {count:,.0f}, and the limit is {limit:,}. Use smaller "
            "dimensions, or fewer indices."
        )


def checked_labels(given: object, what: str) -> tuple[Label, ...]:
    """Distinct labels. A number n stands for 0 to n − 1."""
    if isinstance(given, numbers.Real):
        require_few(size := whole_number(given, f"The size of {what}"), f"The labels of {what}")
        return tuple(range(size))
    if not isinstance(given, Iterable) or isinstance(
        given, str | bytes | Mapping | set | frozenset
    ):
        raise InputError(
            f"{what.capitalize()} must be a list of labels, a size, a jaxtau.Grid or a "
            f"jaxtau.Graph, not {given!r:.80}."
        )
    items = list(itertools.islice(given, MOST_ELEMENTS + 1))
    require_few(len(items), f"The labels of {what}")
    texts = list(map(label_text, items))
    for text in texts:
        if not text or not text.isprintable() or "`" in text or '"' in text:
            raise InputError(
                f"{text!r} in {what} is no label: use printable text with no backtick or double "
                "quote."
            )
    if not texts:
        raise InputError(f"{what.capitalize()} has no labels. Give it at least one.")
    if len(set(texts)) < len(texts):
        twice = collections.Counter(texts).most_common(1)[0][0]
        raise InputError(f"The label {twice!r} is in {what} twice. Rename one.")
    if all(isinstance(item, numbers.Integral) and not isinstance(item, bool) for item in items):
        return tuple(map(int, items))
    return tuple(texts)


@dataclasses.dataclass(frozen=True, eq=False)
class Axis:
    """One axis of an array. A grid has one for each direction, and any other dimension has one."""

    name: str
    labels: tuple[Label, ...]

    def __len__(self) -> int:
        return len(self.labels)

    @functools.cached_property
    def subscripts(self) -> dict[str, int]:
        """The place of each label, as it stands in brackets."""
        return {subscript_text(str(label)): i for i, label in enumerate(self.labels)}

    @functools.cached_property
    def _places(self) -> dict[str, int]:
        folded = [_folded(str(label)) for label in self.labels]
        counts = collections.Counter(folded)
        loose = {text: i for i, text in enumerate(folded) if counts[text] == 1}
        return loose | {str(label): i for i, label in enumerate(self.labels)}

    def find(self, cell: object) -> int | None:
        """The place of a table's cell among the labels, in any letter case if that is clear."""
        text = label_text(cell)
        return self._places.get(text, self._places.get(_folded(text)))

    def place(self, cell: object, where: str = "") -> int:
        """`find`, for a cell that must be a label."""
        if (found := self.find(cell)) is None:
            raise self.unknown(label_text(cell), where)
        return found

    def unknown(self, text: str, where: str) -> InputError:
        """The error for a label that is not among these."""
        return unknown_name(f"{self.name} label", text, map(str, self.labels), where)

    def order(self, cells: Iterable[object], where: str = "") -> np.ndarray:
        """For each label, its place among some cells, which must hold each of them once."""
        found = np.full(len(self), -1)
        for k, cell in enumerate(cells):
            if found[place := self.place(cell, where)] >= 0:
                raise InputError(f"The label {label_text(cell)!r} comes twice. Remove one.")
            found[place] = k
        if found.min() < 0:
            raise InputError(
                f"The {self.name} label {self.labels[found.argmin()]!r} is missing. Add its value."
            )
        return found


def named_axes(axes: Sequence[Axis]) -> dict[str, Axis]:
    """Some axes by distinct names, as a table needs: `age`, and then `age_2`."""
    named: dict[str, Axis] = {}
    for axis in axes:
        choices = itertools.chain([axis.name], (f"{axis.name}_{k}" for k in itertools.count(2)))
        named[next(name for name in choices if name not in named)] = axis
    return named
