"""A multilevel estimate, E g = E g₀ + Σ E (g_ℓ − g_ℓ₋₁): its bias, and how it gains a level."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxtau.estimators.levels.duals import Duals, dual_estimates
from jaxtau.estimators.levels.hierarchy import MeshHierarchy, exit_error
from jaxtau.estimators.levels.level import Level
from jaxtau.estimators.levels.pricing import PAIR_COST, exact_cost
from jaxtau.estimators.levels.resolution import Resolution
from jaxtau.estimators.levels.sources import level_of
from jaxtau.estimators.methods import Multilevel
from jaxtau.estimators.quantities import Columns
from jaxtau.estimators.schemes.scheme import Scheme
from jaxtau.estimators.state import EstimatorState
from jaxtau.steppers.base import Stepper
from jaxtau.steppers.exact.direct import Direct

_SETTLED = 0.2  # The share of a probability that the last difference may be, for it to be trusted.


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class MultilevelScheme(Scheme):
    """A level for each mesh from `first` to `last`.

    Attributes:
        asked: the method as it was given.
        closed: whether a pair with an exact path follows the last mesh.
        duals: what dual weights gave on each mesh for which they were tried.
        unresolved: why the last difference says nothing of the bias, if it does not.
    """

    asked: Multilevel
    meshes: MeshHierarchy
    first: int
    last: int
    closed: bool = False
    duals: Mapping[int, Duals | None] = dataclasses.field(default_factory=dict)
    unresolved: str = ""

    @property
    def biased(self) -> bool:
        """Whether the estimate will be left with the bias of its last mesh."""
        return not (self.closed or self.asked.unbiased or len(self.levels) < 2)

    def score(self, level: Level) -> float:
        """√(V C), with the variance in units of the tolerance."""
        variance = np.maximum(level.variance, level.least_variance)
        return float(
            np.sqrt(level.cost * (variance / (self.hoped_tolerance() + 1e-100) ** 2).max())
        )

    def doubt(self) -> str:
        return self.unresolved

    def _doubtful(self) -> Bool[np.ndarray, " columns"]:
        """The columns in which the differences so far say nothing of those to come.

        On coarse meshes a tail probability can be zero, and then grow from level to level.
        """
        last, value = self.levels[-1], np.abs(sum(level.mean for level in self.levels))
        blind = np.all([level.blind for level in self.levels], 0)
        if self.problem.smooth:
            return blind
        nearest = np.minimum(value, np.abs(last.unseen - value))
        return blind | (np.abs(last.mean) > _SETTLED * nearest)

    def discretisation(self) -> Columns:
        last, m, z = self.levels[-1], self.asked.refinement, self.problem.goal.z
        if not self.biased:
            return np.zeros_like(last.mean)
        if self.unresolved:
            return np.where(last.unseen > 0, np.inf, 0)
        if (doubtful := self._doubtful()).any():
            return np.where(doubtful, last.unseen, 0) + np.abs(last.mean)
        if duals := self.duals[self.last]:
            # Dual weights do not see clamping, so a difference that stands out overrules them.
            noise = z * np.sqrt(last.cautious_variance(z) / last.paths)
            return np.maximum(np.abs(duals.bias), (np.abs(last.mean) - noise) / (m - 1))
        # One difference can vanish by chance, so the one before has a say.
        earlier = np.abs(self.levels[-2].mean) / m if len(self.levels) > 2 else 0
        return np.maximum(np.abs(last.mean), earlier) / (m - 1)

    def exit_error(self) -> Columns | float:
        member = None if self.closed else self.meshes.stepper(self.last)
        return exit_error(member, self.levels[-1], self.levels[0])

    def refine(self, state: EstimatorState) -> Scheme | None:
        if self.closed or self.asked.levels is not None:
            return None
        last = self.levels[-1]
        noise = self.problem.goal.z * np.sqrt(last.variance / last.paths) * last.check
        if np.all(self.verdict().bias - noise <= self.bias_share * self.hoped_tolerance()):
            return None
        if self.asked.refinement * last.cost <= closing_of(self, state).cost:
            return described(deepened(self, state))
        reason = "A finer mesh would cost more than an exact level, which has no bias."
        return described(replace(closed_exactly(self, state), reason=reason))


def is_netted(method: Multilevel) -> bool:
    """Whether its levels may be stratified, once they are all known."""
    return method.unbiased and method.levels is None


def _with_duals(scheme: MultilevelScheme, state: EstimatorState) -> MultilevelScheme:
    """A scheme that has tried dual weights on its last mesh."""
    asked, last = scheme.asked, scheme.last
    if last in scheme.duals:
        duals = scheme.duals[last]
    elif asked.control and asked.unbiased:  # They know nothing of a control, and no bias is wanted.
        duals = None
    else:
        duals = dual_estimates(scheme.problem, state, scheme.meshes.stepper(last), asked.refinement)
    *others, finest = scheme.levels
    finest = replace(finest, dual_bias=duals.bias) if duals else finest
    return replace(scheme, levels=(*others, finest), duals={**scheme.duals, last: duals})


def _paired(scheme: MultilevelScheme, state: EstimatorState, fine: Stepper) -> MultilevelScheme:
    """A scheme with one more level: a pair of `fine` and its last mesh."""
    asked = scheme.asked
    m = scheme.asked.refinement
    members = (fine, scheme.meshes.stepper(scheme.last))
    # Exact pairs are too dear to spend on fitting coefficients, so they take the last ones.
    known = scheme.levels[-1].coefficients if fine.exact else None
    level = level_of(scheme.problem, state, members, asked.control, known, is_netted(asked))
    scheme = _with_duals(scheme, state)
    *others, before = scheme.levels
    if others:  # Even a smooth difference falls no faster than the step squared.
        level = replace(level, least_variance=before.variance / (2 * m**2))
    if (duals := scheme.duals[scheme.last]) and not asked.control:
        predicted = duals.variance * (m / (m - 1) if fine.exact else 1)
        least = np.maximum(level.least_variance, predicted / 2)
        level = replace(level, dual_variance=predicted, least_variance=least)
    return replace(scheme, levels=(*others, replace(before, check=0), level), unresolved="")


def closed_exactly(scheme: MultilevelScheme, state: EstimatorState) -> MultilevelScheme:
    """A scheme that ends with an exact level, and so has no bias."""
    return replace(_paired(scheme, state, Direct()), closed=True)


def deepened(scheme: MultilevelScheme, state: EstimatorState) -> MultilevelScheme:
    """A scheme with one more mesh and, if it is biased, with what is known of that bias."""
    m, last = scheme.asked.refinement, scheme.last + 1
    coarse, fine = scheme.meshes.stepper(last - 1), scheme.meshes.stepper(last)
    scheme = replace(_paired(scheme, state, fine), last=last)
    if not scheme.biased:
        return scheme
    scheme = _with_duals(scheme, state)
    tests = Resolution(scheme.problem, np.sum([level.mean for level in scheme.levels], 0))
    doubt, (*others, finest) = tests.doubt(fine), scheme.levels
    if not scheme.duals[last]:  # The difference stands in, if the leaps really are shorter.
        finest = replace(finest, check=1 / (m - 1))
        if not doubt and not tests.refines(fine, coarse, m, others[-1].leaps):
            doubt = "output times, events or a bound cut its leaps shorter than its meshes"
    return replace(scheme, levels=(*others, finest), unresolved=doubt)


def described(scheme: MultilevelScheme) -> MultilevelScheme:
    """A scheme whose `method` says what was chosen."""
    stepper, levels = scheme.meshes.stepper(scheme.first), scheme.last - scheme.first + 1
    method = replace(scheme.asked, stepper=stepper, unbiased=scheme.closed, levels=levels)
    return replace(scheme, method=method)


class Closing(NamedTuple):
    """The cost of an exact pair, and, with V ∝ step, its score and the sum of all scores."""

    cost: float
    score: float
    total: float


def closing_of(scheme: MultilevelScheme, state: EstimatorState) -> Closing:
    """What an exact level would add to a scheme."""
    last, cost = scheme.levels[-1], PAIR_COST * exact_cost(scheme.problem, state)
    score = scheme.score(last) * math.sqrt(cost / last.cost / (scheme.asked.refinement - 1))
    return Closing(cost, score, score + sum(map(scheme.score, scheme.levels)))
