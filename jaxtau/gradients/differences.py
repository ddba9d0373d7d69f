"""Samples of finite differences. One batch holds the pairs of every parameter."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float

from jaxtau.engine.batches import Chunk
from jaxtau.engine.request import Request
from jaxtau.errors import InputError
from jaxtau.estimators.levels.level import Samples
from jaxtau.estimators.levels.pricing import Prices, prices_of
from jaxtau.estimators.levels.sources import Simulated
from jaxtau.estimators.problem import EstimationProblem
from jaxtau.estimators.state import EstimatorState
from jaxtau.expressions.nodes import Node
from jaxtau.gradients.methods import FiniteDifferences
from jaxtau.model.pairs import renamed, split
from jaxtau.model.setup import Setup
from jaxtau.model.values import Values
from jaxtau.steppers.exact.choice import exact_stepper
from jaxtau.steppers.exact.next_reaction import NextReaction

T = TypeVar("T")

_BATCH_VALUES = 2**21  # Paths × columns held at a time: 16 MB.


class _Side(NamedTuple):
    """A simulation, and the quantities to read from it, each with its sign in the difference."""

    request: Request
    terms: tuple[tuple[int, tuple[Node, ...]], ...]


@dataclasses.dataclass(frozen=True, eq=False)
class Differences:
    """A source with a column for each of the problem's, and for each parameter within it.

    Sample i moves parameter k on path i × parameters + k.

    Attributes:
        steps: the gap between each parameter's two values.
        sides: one simulation of coupled pairs, or one for each value.
    """

    problem: EstimationProblem
    steps: Float[np.ndarray, " parameters"]
    sides: tuple[_Side, ...]
    prices: Prices

    def _run(self, side: _Side, first: int, paths: int) -> list[Samples]:
        values, size = side.request.values, len(self.steps)
        named = {n: v if n in values.arrays else np.tile(v, paths) for n, v in values.named.items()}
        setup = side.request.setup.replace(values=values._replace(named=named))
        request = dataclasses.replace(side.request, setup=setup)

        def read(chunk: Chunk) -> tuple[np.ndarray, None]:
            terms = [sign * self.problem.read(request, chunk, own) for sign, own in side.terms]
            return np.sum(terms, 0), None

        return list(Simulated(request, read).batches(first * size, paths * size, lambda s: s))

    def batches(self, first: int, paths: int, digest: Callable[[Samples], T]) -> Iterator[T]:
        columns, size = len(self.problem.unseen), len(self.steps)
        most = max(_BATCH_VALUES // (size * (columns + len(self.sides[0].request.values.named))), 1)
        for begin in range(first, first + paths, most):
            n = min(most, first + paths - begin)
            runs = [self._run(side, begin, n) for side in self.sides]
            gaps = np.sum([np.concatenate([part.values for part in run], 1) for run in runs], 0)
            slopes = (gaps.reshape(columns, n, size) / self.steps).transpose(0, 2, 1)
            work = np.sum([part.work for run in runs for part in run], 0)
            yield digest(Samples(slopes.reshape(-1, n), np.zeros((columns * size, 0, n)), work))

    def cost(self, exact_steps: float, leaps: float) -> float:
        return self.prices.of(exact_steps, leaps)


def _moved(setup: Setup, wrt: tuple[str, ...], to: np.ndarray) -> Values:
    """The values when each parameter in turn is moved."""
    runs, arrays = [], setup.network.array_names
    for name, value in zip(wrt, to, strict=True):
        try:
            runs.append(setup.values_with({name: value}).named)
        except InputError as error:
            raise InputError(
                f"With {name!r} moved to {value:g}: {error} Choose another step=, or centred=False."
            ) from None
    stacked = {n: np.array([run[n] for run in runs]) for n in runs[0] if n not in arrays}
    return Values(runs[0] | stacked, arrays)


def differences(
    problem: EstimationProblem,
    state: EstimatorState,
    wrt: tuple[str, ...],
    method: FiniteDifferences,
) -> Differences:
    """The source of a `FiniteDifferences`."""
    network, nodes = problem.network, problem.quantities.nodes
    for name in wrt:
        if network.scope.parameters[name]:
            raise InputError(f"{name!r} is an array. Differentiate it by LikelihoodRatio().")
    point = np.array([problem.values.named[name] for name in wrt])
    relative = np.abs(point) * method.relative_step
    steps = relative if method.step is None else np.full(len(wrt), method.step)
    if not steps.all():
        raise InputError(
            f"{wrt[steps.argmin()]!r} is zero, so it has no relative step. Use "
            "FiniteDifferences(step=..., centred=False)."
        )
    shares = 1 - method.centred / 2, -method.centred / 2
    upper, lower = (_moved(problem.setup, wrt, point + share * steps) for share in shares)
    seed = state.seeds.spawn()
    if method.coupling == "split":
        pair = split(network, network)
        primed = tuple(renamed(node, pair.names) for node in nodes)
        paired = problem.on(pair.network, pair.values(upper, lower))
        first = paired.request(exact_stepper(pair.network), seed, reads=nodes + primed)
        sides = [_Side(first, ((1, nodes), (-1, primed)))]
    else:
        common = method.coupling == "common"
        stepper, other = (
            (NextReaction(), seed) if common else (exact_stepper(network), state.seeds.spawn())
        )
        first = problem.on(network, upper).request(stepper, seed)
        second = problem.on(network, lower).request(stepper, other)
        sides = [_Side(first, ((1, nodes),)), _Side(second, ((-1, nodes),))]
    prices = prices_of(first.network, first.stepper, first.reads, len(first.times))
    return Differences(problem, steps, tuple(sides), prices)
