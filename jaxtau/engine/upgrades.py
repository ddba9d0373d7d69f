"""Which batches in a checkpoint of version 1 are what this release would compute."""

from typing import Any

import numpy as np
from jaxtyping import PyTree

from jaxtau.engine.request import Request
from jaxtau.expressions import nodes as ex
from jaxtau.expressions.operations import STEPS

_SPANS = 1e3  # The start may be this many lengths of the run from zero, with no thought of clocks.


def is_as_in_version_1(request: Request) -> bool:
    """Whether the paths are exact, and free of the faults that version 1 could record.

    Its leaps could be wrong on few lanes, and carry no count of unstable steps. It could round a
    quotient across a step, or a factorial, and it flagged no coarse clock.
    """
    structure = request.network.structure
    nodes = [law.factor for law in structure.laws] + [request.stop or ex.ZERO]
    nodes += [node for rule in structure.events for node in rule.expressions]
    doubtful = any(
        part.op in ("factorial", "call")
        or (part.op in STEPS and any(inner.op == "/" for inner in ex.walk(part)))
        for node in nodes
        for part in ex.walk(node)
    )
    start = float(request.setup.start)
    near = abs(start) <= _SPANS * (request.times[-1] - start)
    return bool(request.stepper.exact and near and not doubtful)


def upgraded_paths(old: tuple[int, dict[str, Any]]) -> tuple[int, dict[str, Any]]:
    """A batch of `simulate`, which had no count of unstable leaps."""
    first, parts = old
    return first, parts | {"unstable": np.zeros_like(parts["exits"])}


def upgraded_totals(old: PyTree) -> PyTree:
    """The same for a batch of `summarize`."""
    return old._replace(work=np.pad(old.work, (0, 3)))
