"""Reactions and events that wait for counts which no sampled path has reached."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxtau.arrays import MAX_COUNT
from jaxtau.estimators.problem import EstimationProblem
from jaxtau.estimators.rare.probes import Probed, Push
from jaxtau.estimators.rare.sites import CHOSEN
from jaxtau.expressions import nodes as ex
from jaxtau.expressions.laws.draws import draws_in
from jaxtau.expressions.laws.moments import typical
from jaxtau.expressions.nodes import Node
from jaxtau.expressions.operations import evaluator, is_boolean
from jaxtau.expressions.smoothness import leaves_in
from jaxtau.model.pairs import laws_of
from jaxtau.model.schedule import is_schedule
from jaxtau.model.structure import Structure

_REACH = 12  # Standard deviations. A count that is further out is taken to be out of reach.
FEW = 4  # Paths. What fewer of them show may be missing from the next sample.
_MOST_TRIALS = 2000  # Of a condition at a time. Many conditions are tried at fewer times.
_TRIES = 64  # Counts on each side of the mean.


def _nearest(
    condition: Node, name: str, read: dict[str, Any], fixed: dict[str, Any], t: float
) -> list[float]:
    """On each side of a species' mean, the nearest count within reach that meets a condition."""
    counts, found = read[name], []
    if not (spread := counts.std()):
        return []
    distances = np.linspace(0, _REACH * spread + 2, _TRIES)[:, None]
    named = {leaf: fixed[leaf] for leaf in leaves_in(condition)} | read
    for side in (1, -1):
        tried = np.round(counts.mean() + side * distances).clip(0)
        holds = evaluator(named | {name: tried}, np.float64(t))(condition) + 0 * tried > 0
        found += tried[holds.any(1), 0][:1].tolist()
    return found


def pushes_for(problem: EstimationProblem, probed: Probed, idle: np.ndarray) -> tuple[Push, ...]:
    """Changes of one count that would wake an event, or one of the `idle` reactions."""
    network, sound = problem.network, ~probed.failed
    conditions = [law for law, waits in zip(laws_of(network), idle, strict=True) if waits]
    triggers = [rule.trigger for rule in network.structure.events]
    # The range of a probability allows for any path that stops.
    if problem.stop and not all(map(is_boolean, problem.quantities.nodes)):
        triggers.append(problem.stop)
    for trigger in triggers:
        if is_schedule(trigger):  # No count could wake it.
            continue
        named = problem.values.named | {name: rows[sound] for name, rows in probed.series.items()}
        met = evaluator(named, probed.times)(trigger) + np.zeros((sound.sum(), 1)) != 0
        conditions += [trigger] * bool(met.any(1).sum() < FEW)
    pushes: dict[Push, None] = {}
    stride = -(-len(conditions) * len(probed.times) // _MOST_TRIALS) or 1
    for k, t in list(enumerate(probed.times if sound.any() else ()))[::-stride]:
        series = {name: rows[sound, k] for name, rows in probed.series.items()}
        for condition in conditions:
            names = [name for name in ex.names_in(condition) if name in series]
            read = {name: series[name] for name in names}
            for name in filter(network.species.__contains__, names):
                counts = _nearest(condition, name, read, problem.values.named, t)
                pushes |= dict.fromkeys(Push(name, count, t) for count in counts)
    return tuple(pushes)


def _unforced_values(structure: Structure, complete: bool) -> Iterator[tuple[str, Node, bool]]:
    """Each name that is set or raised by draws which a probe cannot force all at once.

    With it come the value, and whether that is at the start. If the probes are not `complete`,
    that is any draw.
    """

    def many(node: Node) -> bool:
        return len(draws_in(node)) > complete * len(CHOSEN)

    yield from ((name, node, True) for name, node in structure.start if many(node))
    for rule in structure.events:
        yield from ((name, node, False) for name, node in rule.assignments if many(node))
    for effect in structure.effects:
        made = (term for term in effect.now + effect.later if term.sign > 0 and term.size.drawn)
        yield from ((name, size, False) for name, _, size in made if many(size))


def pushes_by_draws(problem: EstimationProblem, probed: Probed, complete: bool) -> tuple[Push, ...]:
    """The large values that such draws seldom give, if no path has shown one.

    If a value is mostly zero and seldom v, its mean square over its mean is v.
    """
    seen = {name: rows[~probed.failed] for name, rows in probed.series.items()}
    pushes = []
    for name, node, first in (
        () if probed.failed.all() else _unforced_values(problem.network.structure, complete)
    ):
        usual = {} if first else {n: np.round(rows.mean()) for n, rows in seen.items()}
        when = problem.start if first else float(probed.times[0])
        evaluate = evaluator(problem.values.named | usual, np.float64(when))
        for part in dict.fromkeys([node, *(node.args if node.op == "+" else ())]):
            size = Node("/", typical(ex.multiply(part, part)), typical(part))
            far = float(evaluate(ex.add(typical(node), ex.negate(typical(part)), size)))
            far = round(far) if name in problem.network.species and np.isfinite(far) else far
            # A law that is centred near zero has a large ratio, and nothing rare.
            skewed = part.drawn and all(
                d.value[0] not in ("normal", "uniform") for d in draws_in(part)
            )
            if skewed and 2 * seen[name].max() < far <= MAX_COUNT:
                pushes.append(Push(name, float(far), when))
    return tuple(pushes)
