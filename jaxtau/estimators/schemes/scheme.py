"""A sum of levels, and the loop that samples them until the error is within the tolerance."""

from typing import Any, NamedTuple

import numpy as np

from jaxtau.errors import InputError
from jaxtau.estimators.goal import Budget, Goal
from jaxtau.estimators.levels.level import LEAST_PATHS, Level
from jaxtau.progress import Progress
from jaxtau.random.bits import MAX_PATHS

_GROWTH = 4  # The most that a sample grows by before the variances are read again.
# With no budget, a relative tolerance gives up on a mean that is still zero after either of these.
_PATIENT_PATHS, _PATIENT_WORK = 2**22, 1e9


class Verdict(NamedTuple):
    """The estimate so far and the parts of its error, for each column."""

    value: np.ndarray
    statistical: np.ndarray
    discretisation: np.ndarray
    exit: np.ndarray
    tolerance: np.ndarray

    @property
    def bias(self) -> np.ndarray:
        """The bound on the bias."""
        return self.discretisation + self.exit

    @property
    def error(self) -> np.ndarray:
        """The half-width of the interval."""
        return self.statistical + self.bias


class Scheme:
    """Levels whose weighted means add up to the estimate.

    Their `check` weights give the difference from a better estimate, which stands for the bias.
    The statistical error is that of the better estimate, so the interval allows for both.

    Attributes:
        method: the estimator, with everything that was chosen filled in.
        reason: why, in a sentence.
        bias_share: the part of the tolerance past which the bias calls for `refine`.
    """

    bias_share = 0.5

    def __init__(self, levels: list[Level], method: Any, reason: str = "") -> None:
        self.levels, self.method, self.reason = levels, method, reason

    def discretisation(self, z: float) -> np.ndarray:
        """The bias of the steps."""
        return np.abs(np.sum([level.check * level.mean for level in self.levels], 0))

    def doubt(self) -> str:
        """Why the bias is not known, if it is not."""
        return ""

    def unsampled(self, z: float, label: Any) -> str:
        """A remark on a rare reaction, if most of some error is there for its sake."""
        for level in self.levels:
            if level.rare and (lacking := level.lacks_rare_paths(z)).any():
                return (
                    f"the {level.rare.culprit} fires on too few of the {level.paths:,} paths, if "
                    f"any, and could move {label(lacking.argmax())} far. The error allows for it"
                )
        return ""

    def exit_error(self) -> Any:
        """A bound on the bias of clamped hybrid leaps."""
        return 0.0

    def refine(self) -> bool:
        """Lower the bias, if that can be done."""
        return False

    def _variances(self, z: float, sizes: Any) -> np.ndarray:
        pairs = zip(self.levels, sizes, strict=True)
        return np.array([(v.weight + v.check) ** 2 * v.cautious_variance(z, n) for v, n in pairs])

    def verdict(self, goal: Goal) -> Verdict:
        """Where the estimate stands."""
        sizes = np.array([level.paths for level in self.levels])
        value = np.sum([level.weight * level.mean for level in self.levels], 0)
        spread = goal.z * np.sqrt((self._variances(goal.z, sizes) / sizes[:, None]).sum(0))
        exits = self.exit_error() + np.zeros_like(value)
        return Verdict(value, spread, self.discretisation(goal.z), exits, goal.tolerance(value))

    def sizes(self, goal: Goal, room: np.ndarray) -> np.ndarray:
        """The paths on each level that reach a statistical error at the least cost: n ∝ √(V/C)."""
        costs = np.array([level.cost for level in self.levels])[:, None]
        sizes = present = np.array([float(level.paths) for level in self.levels])
        for _ in range(12):  # The cautious variances depend on the sizes.
            variances = self._variances(goal.z, np.maximum(sizes, present))
            shares = np.sqrt(variances / costs) * np.sqrt(variances * costs).sum(0)
            best = (
                (shares * (goal.z / np.maximum(room, 1e-100)) ** 2).max(1).clip(LEAST_PATHS, 1e30)
            )
            sizes = np.sqrt(sizes * best)
        return best

    def remaining_cost(self, goal: Goal) -> float:
        """The nanoseconds still to spend, were there no bias."""
        sizes = self.sizes(goal, hoped_tolerance(goal, self.verdict(goal)))
        pairs = zip(self.levels, sizes, strict=True)
        return float(sum(max(n - level.kept, 0) * level.cost for level, n in pairs))

    @property
    def work(self) -> float:
        """The steps taken on the present levels."""
        return sum(level.work for level in self.levels)


def hoped_tolerance(goal: Goal, verdict: Verdict) -> np.ndarray:
    """The tolerance, taking a mean that is still lost in its error to be as large as that error."""
    return goal.tolerance(np.maximum(np.abs(verdict.value), verdict.statistical))


def _obstacle(scheme: Scheme, verdict: Verdict, goal: Goal, budget: Budget, label: Any) -> str:
    """Why more paths would not help, if they would not."""
    v, short = verdict, verdict.error > verdict.tolerance
    if doubt := scheme.doubt():
        return (
            f"the bias of {scheme.method} is not known, since {doubt}. Use a smaller step, more "
            "levels or a larger budget, or leave out method="
        )
    biased = short & ((v.bias - v.statistical > v.tolerance) | (v.statistical < v.tolerance / 20))
    if biased.any():
        return (
            f"the bias of {scheme.method} in {label(biased.argmax())} is about "
            f"{v.bias[biased.argmax()]:.3g}. Use a smaller step, or leave out method="
        )
    paths = max(level.paths for level in scheme.levels)
    lost = short & (np.abs(v.value) <= 1.5 * v.statistical)
    tired = paths >= _PATIENT_PATHS or scheme.work >= _PATIENT_WORK
    if lost.any() and tired and goal.atol is None and not budget.limited:
        return (
            f"the mean of {label(lost.argmax())} cannot be told from zero after {paths:,} paths, "
            "so no relative tolerance can be met. Give atol=, or max_work= to go on for longer"
        )
    if not budget.limited:
        kindest = goal.tolerance(np.abs(v.value) + 2 * v.statistical)
        if (needed := scheme.sizes(goal, kindest).max()) > 4 * MAX_PATHS:
            if rare := scheme.unsampled(goal.z, label):
                return f"{rare}, and would need about {needed:.1e} paths. Loosen the tolerance"
            raise InputError(
                f"This tolerance needs about {needed:.1e} paths, and the limit is {MAX_PATHS:,}. "
                "Loosen it, or give max_work= or max_time= to get the best that they allow."
            )
    return ""


def converge(scheme: Scheme, goal: Goal, budget: Budget, label: Any, show: bool | None) -> str:
    """Sample until the goal is met. Return what stood in the way, or "" if nothing did.

    `label` gives the name of a column.
    """
    with Progress(100, show, "%") as bar:
        while True:
            for level in scheme.levels:
                short, each = level.least - level.kept, level.work / level.drawn
                if short > level.least / 4 and budget.affordable(scheme.work, short * each, 1) == 1:
                    level.draw(short)
                elif level.provisional:
                    level.draw(LEAST_PATHS)
            verdict = scheme.verdict(goal)
            if np.all(verdict.error <= verdict.tolerance):
                return ""
            tolerance, funds = hoped_tolerance(goal, verdict), budget.affordable(scheme.work, 1, 1)
            if (
                funds > 0
                and np.any(verdict.bias > scheme.bias_share * tolerance)
                and scheme.refine()
            ):
                continue
            if obstacle := _obstacle(scheme, verdict, goal, budget, label):
                return obstacle
            room = np.maximum(verdict.tolerance - verdict.bias, verdict.tolerance / 25)
            wanted = 1.02 * scheme.sizes(goal, room)
            have, costs, works, drawn = np.array(
                [(v.paths, v.cost, v.work / v.drawn, v.drawn) for v in scheme.levels]
            ).T
            bar.report(100 * (have @ costs) / (np.maximum(wanted, have) @ costs))
            more = (np.minimum(wanted, _GROWTH * have) - have).clip(0, (MAX_PATHS - drawn) - 64)
            if not more.any():  # The sizes are a fixed point, found only roughly.
                more = (have / 20).clip(0, (MAX_PATHS - drawn) - 64)
            share = budget.affordable(scheme.work, more @ works, more @ costs)
            more = 64 * (np.ceil if share == 1 else np.floor)(max(share, 0) * more / 64)
            if not more.any():
                return "the budget ran out. Raise max_work or max_time"
            for level, paths in zip(scheme.levels, more, strict=True):
                if paths:
                    level.draw(int(paths))
