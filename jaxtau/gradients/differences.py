"""Samples of finite differences. One batch holds the pairs of every parameter."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from jaxtau.engine.request import Request
from jaxtau.errors import InputError
from jaxtau.estimators.levels.level import Samples
from jaxtau.estimators.levels.sources import Simulated, path_cost
from jaxtau.estimators.problem import EstimationProblem
from jaxtau.gradients.methods import FiniteDifferences
from jaxtau.model.pairs import renamed, split
from jaxtau.model.values import Values
from jaxtau.steppers import Direct, NextReaction

_BATCH_VALUES = 2**21  # Paths × columns held at a time.


class Differences:
    """A source with a column for each of the problem's, and for each parameter within it.

    Sample i moves parameter k on path i × parameters + k.
    """

    def __init__(
        self,
        problem: EstimationProblem,
        wrt: tuple[str, ...],
        method: FiniteDifferences,
        parameters: Mapping[str, Any] | None,
        initial: Any,
    ) -> None:
        self.problem, self.size, network = problem, len(wrt), problem.network
        for name in wrt:
            if network.scope.parameters[name]:
                raise InputError(f"{name!r} is an array. Differentiate it by LikelihoodRatio().")
        point = np.array([problem.values.named[name] for name in wrt])
        relative = np.abs(point) * method.relative_step
        self.steps = relative if method.step is None else np.full(len(wrt), method.step)
        if not self.steps.all():
            raise InputError(
                f"{wrt[self.steps.argmin()]!r} is zero, so it has no relative step. Use "
                "FiniteDifferences(step=..., centred=False)."
            )

        def moved(share: float) -> Values:
            """The values when each parameter in turn is moved."""
            runs = []
            for name, value in zip(wrt, point + share * self.steps, strict=True):
                try:
                    changed = {**(parameters or {}), name: value}
                    runs.append(network.values(changed, initial, None, problem.start).named)
                except InputError as error:
                    raise InputError(
                        f"With {name!r} moved to {value:g}: {error} Choose another step=, or "
                        "centred=False."
                    ) from None
            scalars = (name for name in runs[0] if name not in network.array_names)
            stacked = {name: np.array([run[name] for run in runs]) for name in scalars}
            return Values(runs[0] | stacked, network.array_names)

        upper, lower = moved(1 - method.centred / 2), moved(-method.centred / 2)
        nodes = problem.quantities.nodes
        if method.coupling == "split":
            pair = split(network, network)
            primed = tuple(renamed(node, pair.names) for node in nodes)
            changes = {"network": pair.network, "values": pair.values(upper, lower)}
            both = problem.request(Direct(), reads=nodes + primed, **changes)
            self.runs = [(both, [(1, nodes), (-1, primed)])]
        else:
            common = method.coupling == "common"
            first = problem.request(NextReaction() if common else Direct(), values=upper)
            second = dataclasses.replace(
                first if common else problem.request(Direct()), values=lower
            )
            self.runs = [(first, [(1, nodes)]), (second, [(-1, nodes)])]

    def _run(self, request: Request, terms: Any, first: int, paths: int) -> list[Samples]:
        named = {
            name: value if name in request.values.arrays else np.tile(value, paths)
            for name, value in request.values.named.items()
        }
        request = dataclasses.replace(request, values=request.values._replace(named=named))

        def read(chunk: Any) -> tuple[np.ndarray, None]:
            return np.sum(
                [sign * self.problem.read(request, chunk, n) for sign, n in terms], 0
            ), None

        return list(
            Simulated(request, read).batches(first * self.size, paths * self.size, lambda s: s)
        )

    def batches(self, first: int, paths: int, digest: Callable[[Samples], Any]) -> Iterator[Any]:
        columns, names = len(self.problem.unseen), len(self.runs[0][0].values.named)
        most = max(_BATCH_VALUES // (self.size * (columns + names)), 1)
        for begin in range(first, first + paths, most):
            n = min(most, first + paths - begin)
            runs = [self._run(*run, begin, n) for run in self.runs]
            gaps = np.sum([np.concatenate([part.values for part in run], 1) for run in runs], 0)
            slopes = (gaps.reshape(columns, n, self.size) / self.steps).transpose(0, 2, 1)
            work = np.sum([part.work for run in runs for part in run], 0)
            yield digest(
                Samples(slopes.reshape(-1, n), np.zeros((columns * self.size, 0, n)), work)
            )

    def cost(self, exact_steps: float, leaps: float) -> float:
        return path_cost(self.runs[0][0], exact_steps, leaps)
