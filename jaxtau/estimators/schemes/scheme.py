"""A sum of levels, and what it says of an estimate and its error."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxtau.estimators.levels.level import LEAST_PATHS, Level
from jaxtau.estimators.problem import EstimationProblem
from jaxtau.estimators.quantities import Columns
from jaxtau.estimators.rare.paths import RarePaths
from jaxtau.estimators.state import EstimatorState

_SIZING_ROUNDS = 12  # Each halves the logarithm of the error in the sample sizes.
_MOSTLY = 3  # The factor by which a cause must raise a cost in order to be blamed for it.
_MOST_SAMPLES = 1e30  # Stands for infinitely many.


class Verdict(NamedTuple):
    """The estimate so far and the parts of its error, for each column."""

    value: Columns
    statistical: Columns
    discretisation: Columns
    exit: Columns
    tolerance: Columns

    @property
    def bias(self) -> np.ndarray:
        """The bound on the bias."""
        return self.discretisation + self.exit

    @property
    def error(self) -> np.ndarray:
        """The half-width of the interval."""
        return self.statistical + self.bias


@dataclasses.dataclass(frozen=True, eq=False)
class Scheme:
    """Levels whose weighted means add up to the estimate.

    Their `check` weights give the difference from a better estimate, which stands for the bias.
    The statistical error is that of the better estimate, so the interval allows for both.

    Attributes:
        method: the estimator, with everything that was chosen filled in.
        reason: why, in a sentence.
        bias_share: the part of the tolerance past which the bias calls for `refine`.
    """

    problem: EstimationProblem
    levels: tuple[Level, ...]
    method: Any
    reason: str = ""
    bias_share: ClassVar[float] = 0.5

    def discretisation(self) -> Columns:
        """The bias of the steps."""
        return np.abs(np.sum([level.check * level.mean for level in self.levels], 0))

    def doubt(self) -> str:
        """Why the bias is not known, if it is not."""
        return ""

    def distrust(self) -> str:
        """Why the statistical error cannot be believed yet, if it cannot."""
        return ""

    def futility(self) -> str:
        """Why sampling should end short of the tolerance, given no budget, if it should."""
        return ""

    def unsampled(self, label: Callable[[int], str]) -> str:
        """A remark on a rare reaction or draw, if most of some error is there for its sake."""
        if remark := self.unsampled_draw(label):
            return remark
        for level in self.levels:
            if (
                isinstance(level.rare, RarePaths)
                and (lacking := level.lacks_rare_paths(self.problem.goal.z)).any()
            ):
                return (
                    f"the {level.rare.culprit} fires on too few of the {level.paths:,} paths, if "
                    f"any, and could move {label(int(lacking.argmax()))} far. The error allows "
                    "for it"
                )
        return ""

    def unsampled_draw(self, label: Callable[[int], str], share: float = 0.5) -> str:
        """A remark on a draw, if over a `share` of some level's variance is there for its sake."""
        z = self.problem.goal.z
        for level in self.levels:
            lacking = level.draws_variance(z, level.paths) / (level.cautious_variance(z) + 1e-300)
            if level.rare and (draws := level.rare.draws) and lacking.max() > share:
                column = np.arange(len(lacking)) == lacking.argmax()
                blame = draws.blame(level.paths * level.group, np.where(column, 1, np.inf))
                return (
                    f"the {draws.labels[blame.argmax()]} has an outcome that too few of the "
                    f"{level.paths:,} samples had, if any, and that could move "
                    f"{label(int(lacking.argmax()))} far. The error allows for it"
                )
        return ""

    def waits_for_draws(self, least: float) -> bool:
        """Whether it will take over `least` nanoseconds more, most of them for rare outcomes."""
        if not any(level.rare and level.rare.draws for level in self.levels):
            return False
        rest = tuple(
            dataclasses.replace(level, rare=level.rare and level.rare._replace(draws=None))
            for level in self.levels
        )
        # The tolerance stays as it is, though the error that it may be taken from does not.
        sizes = dataclasses.replace(self, levels=rest).sizes(self.hoped_tolerance())
        others = sum(n * level.cost for n, level in zip(sizes, rest, strict=True))
        return self.remaining_cost() > max(least, _MOSTLY * others)

    def exit_error(self) -> Columns | float:
        """A bound on the bias of clamped hybrid leaps."""
        return 0.0

    def refine(self, state: EstimatorState) -> "Scheme | None":
        """Pilot a scheme with less bias, if that is called for and can be done."""
        return None

    def _variances(self, sizes: np.ndarray) -> Float[np.ndarray, "levels columns"]:
        pairs, z = zip(self.levels, sizes, strict=True), self.problem.goal.z
        return np.array([(v.weight + v.check) ** 2 * v.cautious_variance(z, n) for v, n in pairs])

    def verdict(self) -> Verdict:
        """Where the estimate stands."""
        goal, sizes = self.problem.goal, np.array([level.paths for level in self.levels])
        value = np.sum([level.weight * level.mean for level in self.levels], 0)
        spread = goal.z * np.sqrt((self._variances(sizes) / sizes[:, None]).sum(0))
        exits = self.exit_error() + np.zeros_like(value)
        return Verdict(value, spread, self.discretisation(), exits, goal.tolerance(value))

    def hoped_tolerance(self) -> Columns:
        """The tolerance, taking a mean that is still lost in its error to be as large as that."""
        verdict = self.verdict()
        return self.problem.goal.tolerance(np.maximum(np.abs(verdict.value), verdict.statistical))

    def sizes(self, room: Columns) -> Float[np.ndarray, " levels"]:
        """The paths on each level that reach a statistical error at the least cost: n ∝ √(V/C)."""
        costs = np.array([level.cost for level in self.levels])[:, None]
        sizes = present = np.array([float(level.paths) for level in self.levels])
        precision = (self.problem.goal.z / np.maximum(room, 1e-100)) ** 2
        for _ in range(_SIZING_ROUNDS):  # The cautious variances depend on the sizes.
            variances = self._variances(np.maximum(sizes, present))
            shares = np.sqrt(variances / costs) * np.sqrt(variances * costs).sum(0)
            best = (shares * precision).max(1).clip(LEAST_PATHS, _MOST_SAMPLES)
            sizes = np.sqrt(sizes * best)
        return best

    def remaining_cost(self) -> float:
        """The nanoseconds still to spend, were there no bias."""
        pairs = zip(self.levels, self.sizes(self.hoped_tolerance()), strict=True)
        return float(sum(max(n - level.kept, 0) * level.cost for level, n in pairs))

    @property
    def work(self) -> float:
        """The steps taken on the present levels."""
        return sum(level.work for level in self.levels)
