"""What paths that a sample does not hold might add to a derivative."""

import itertools
from typing import Any, TypeVar

import numpy as np

from jaxtau.estimators.problem import EstimationProblem
from jaxtau.estimators.rare.paths import ForcedPaths, RarePaths
from jaxtau.expressions.nodes import Node
from jaxtau.expressions.smoothness import leaves_in

_Paths = TypeVar("_Paths", RarePaths, ForcedPaths)


def _read(problem: EstimationProblem, wrt: tuple[str, ...], nodes: list[Any]) -> np.ndarray:
    """Whether each number in some parameters is read by some expressions, or by another value."""
    read = leaves_in(*nodes, *problem.network.derived.values())
    return np.repeat([n in read for n in wrt], [np.size(problem.values.named[n]) for n in wrt])


def _sizes(problem: EstimationProblem, wrt: tuple[str, ...]) -> np.ndarray:
    return np.concatenate([np.abs(np.ravel(problem.values.named[name])) for name in wrt])


def scales(
    problem: EstimationProblem, wrt: tuple[str, ...], steps: np.ndarray | None
) -> np.ndarray:
    """For each number in `wrt`, what a sample of the derivative gains if a path changes by one.

    It is zero unless something that acts on a quantity reads the parameter. `steps` are those of
    finite differences.
    """
    structure, sizes = problem.network.structure, _sizes(problem, wrt)
    laws = itertools.compress(structure.laws, problem.relevant)
    nodes = [*problem.asked, *(law.factor for law in laws)]
    nodes += structure.acting
    return _read(problem, wrt, nodes) / (np.where(sizes > 0, sizes, 1) if steps is None else steps)


def moved_up(
    problem: EstimationProblem, wrt: tuple[str, ...], steps: np.ndarray
) -> EstimationProblem:
    """The problem with the parameters moved that their steps would more than double."""
    named = problem.values.named
    far = {n: named[n] + step for n, step in zip(wrt, steps, strict=True) if step > abs(named[n])}
    return problem.on(problem.network, problem.setup.values_with(far))


def _slopes(
    problem: EstimationProblem,
    rare: _Paths,
    usual: np.ndarray,
    scored: list[Node],
    wrt: tuple[str, ...],
    steps: np.ndarray | None,
) -> _Paths:
    """Some rare paths, with a column for each of the problem's and each number in `wrt`.

    Their chance goes as a power of what the `scored` expressions read. An effect that grows
    exponentially changes with its rate by about its own logarithm.
    """
    sizes = _sizes(problem, wrt)
    scale, unseen = scales(problem, wrt, steps), problem.unseen[:, None] + 1e-100
    effect = (rare.effect * (1 + np.log1p(rare.effect / unseen)))[:, None]
    if steps is None:
        # The score of what is rare multiplies the whole quantity, not just its change.
        own = _read(problem, wrt, scored) & bool(scored)
        effect, share = effect + np.outer(np.abs(usual), own)[..., None], np.ones_like(sizes)
    else:  # The two paths of a pair differ in only a share of such firings.
        share = steps / np.maximum(sizes, steps)
    share = np.tile(share, len(unseen))[:, None]
    return rare._replace(
        weight=share * rare.weight,
        chance=share * rare.chance,
        effect=(effect * scale[:, None]).reshape(len(share), -1),
    )


def draw_slopes(
    problem: EstimationProblem,
    draws: ForcedPaths | None,
    usual: np.ndarray,
    wrt: tuple[str, ...],
    steps: np.ndarray | None = None,
) -> ForcedPaths | None:
    """What the rare outcomes of draws could do to the derivatives."""
    if not draws:
        return None
    steady = itertools.compress(draws.edges.tails, draws.edges.steady)
    return _slopes(problem, draws, usual, [tail.draw for tail in steady], wrt, steps)


def rare_slopes(
    problem: EstimationProblem, rare: RarePaths, wrt: tuple[str, ...], steps: np.ndarray | None
) -> RarePaths:
    """What all that is rare could do to them."""
    laws = itertools.compress(problem.network.structure.laws, rare.reactions)
    return _slopes(problem, rare, rare.usual, [law.factor for law in laws], wrt, steps)._replace(
        dormant=np.outer(rare.dormant, scales(problem, wrt, steps)).ravel(),
        draws=draw_slopes(problem, rare.draws, rare.usual, wrt, steps),
    )
