"""Signs that a table's paths or times do not mean what they are read as."""

import collections
import difflib
import re
import unicodedata
from collections.abc import Hashable, Sequence

import numpy as np

from jaxtau.errors import warn
from jaxtau.inference.data.observations import Observations

# The numbers after which a calendar's count begins again.
_CYCLES = {"hour": (24,), "day": (7, 31, 366), "week": (53,), "month": (12,), "year": (100,)}
_ANY_CYCLE = 12, 24, 31, 53, 366
_MOST_STRAYS = 20  # More paths of one row than this are snapshots, and not misspellings.
_ALIKE = 0.75  # As "Nroth" is to "North".


def _spelling(label: str) -> str:
    """A label without its case, accents, separators and leading zeros."""
    text = unicodedata.normalize("NFKD", label.casefold())
    parts = re.findall(r"(?:^[+-])?\d+(?:[.,]\d+)?|[^\W\d_]|[+<>=]", text)
    return " ".join(re.sub(r"^0+(?=\d)", "", part) for part in parts) or label


def _is_mistyped(stray: str, label: str) -> bool:
    """Whether a label is another with a remark or markup added, or with a slip in its letters."""
    if len(label) > 2 and re.search(rf"(?<!\d){re.escape(label)}(?!\w)", stray):
        return True
    same_numbers = re.findall(r"\d+", stray) == re.findall(r"\d+", label)
    return same_numbers and difflib.SequenceMatcher(None, stray, label).ratio() >= _ALIKE


def warn_of_labels(data: Observations) -> None:
    """Say so if two paths look like one, with its label typed in two ways."""
    labels, paths = data.labels, list(data.each_path())
    first: dict[str, int] = {}
    pairs = [(first.setdefault(_spelling(label), i), i) for i, label in enumerate(labels)]
    pairs = [(i, j) for i, j in pairs if i != j]
    # A row with a misspelt label is alone, and leaves a hole in the path that it belongs to.
    alone = [i for i, rows in enumerate(paths) if len(rows) == 1]
    for j in alone if len(alone) <= _MOST_STRAYS else ():
        pairs += [
            (i, j)
            for i, rows in enumerate(paths)
            if len(rows) > 1
            and data.times[paths[j][0]] not in data.times[rows]
            and _is_mistyped(labels[j].casefold(), labels[i].casefold())
        ]
    if pairs:
        one, other = (f"{labels[i]!r} (row {data.rows[paths[i]].min()})" for i in pairs[0])
        warn(
            f"The paths {one} and {other} are taken as two series, though their labels are nearly "
            "the same. If they are one, spell them alike. If not, give one a different name."
        )


def _new_cycle(times: np.ndarray, clock: str) -> int | None:
    """The place of the first fall, if every fall is a short step past the end of a cycle."""
    falls = np.flatnonzero(times[1:] < times[:-1])
    named = _CYCLES.get(clock.removesuffix("s"))
    for cycle in (named or _ANY_CYCLE) if falls.size and times.min() >= 0 else ():
        steps = times[falls + 1] + cycle - times[falls]
        longest = cycle / 3 if named else 2
        if times.max() < cycle + 1 and np.all((steps > 0) & (steps <= longest)):
            return int(falls[0])
    return None


def warn_of_new_cycle(
    series: Sequence[Hashable], times: Sequence[float], lines: Sequence[int], clock: str
) -> None:
    """Say so if numbered times start again down the table, as weeks 51, 52, 1, 2 do."""
    rows = collections.defaultdict(list)
    for own, time, line in zip(series, times, lines, strict=True):
        rows[own].append((time, line))
    for listed in (np.array(own) for own in rows.values() if own != sorted(own)):
        for ordered in (listed, listed[::-1]):  # The newest row may be at the top.
            if (k := _new_cycle(ordered[:, 0], clock)) is not None:
                (last, _), (then, line) = ordered[k : k + 2]
                warn(
                    f"The times go from {last:g} to {then:g} at row {line:.0f}, as if their count "
                    f"began again. Rows are sorted by time, so {then:g} is taken to come first. If "
                    "it comes later, give dates, or count on (weeks 52, 53, 54 for 52, 1, 2). If "
                    "it does come first, sort the rows to say so."
                )
                return
