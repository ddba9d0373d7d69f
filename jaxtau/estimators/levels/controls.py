"""Control variates that weight the martingales R_j − ∫ a_j dt, cell by cell of a grid.

A cell's weights are known when it begins, so each control has mean zero exactly, for any stepper.

References:
    Moraes (2015), "Simulation and statistical inference of stochastic reaction networks with
        applications to epidemic models", PhD thesis, KAUST.
"""

from collections.abc import Callable
from types import ModuleType

import numpy as np
from jaxtyping import Float

from jaxtau.arrays import AnyArray
from jaxtau.estimators.problem import EstimationProblem
from jaxtau.estimators.rare.paths import RarePaths
from jaxtau.estimators.state import EstimatorState
from jaxtau.kernels.kernel import kernel_of
from jaxtau.steppers.base import Stepper

# From the firings and the exposures, (paths, grid, reactions), to the control: (columns, paths).
Control = Callable[[np.ndarray, np.ndarray], np.ndarray]

_FEWEST_CELLS, _MOST_CELLS = 4, 64  # Past that many, the weights hardly change within a cell.
_OUTPUT_COST = 4  # The jumps in a cell for each row recorded, so that recording is a small share.
_FIXED_ROWS = 10  # What recording costs besides the reactions, in rows.
_APART = 1e-7  # The share of a cell within which an added time is an output time, but for rounding.


def control_grid(
    problem: EstimationProblem, state: EstimatorState, coarsest: Stepper
) -> np.ndarray:
    """The output times, and as many more as are cheap beside a path's steps.

    An output cuts a leap short, so the times added are mesh points of the `coarsest` member.
    """
    span = problem.span
    if coarsest.exact:
        affordable = state.exact_jumps(problem) / (
            _OUTPUT_COST * (kernel_of(problem.network).reactions + _FIXED_ROWS)
        )
        step = span / int(np.clip(affordable, _FEWEST_CELLS, _MOST_CELLS))
    elif isinstance(leap := getattr(coarsest, "step", None), float):
        step = leap * np.ceil(span / leap / _MOST_CELLS - 1e-9)
    else:
        return np.unique(problem.times)
    added = problem.start + step * np.arange(1, span / step) if span else np.zeros(0)
    apart = np.abs(added[:, None] - problem.times).min(1) > _APART * span / _MOST_CELLS
    return np.union1d(added[apart], problem.times)


def common_reactions(problem: EstimationProblem, rare: RarePaths) -> np.ndarray:
    """A column that is 1 for each reaction that a control may weight, in the kernel's order.

    A rare reaction's martingale has mean zero only with its firings, which a sample may not hold.
    """
    return 1.0 - rare.reactions[kernel_of(problem.network).order, None]


def by_parts(weights: AnyArray, xp: ModuleType = np) -> AnyArray:
    """The cells' weights w, as weights on running totals N: Σ w_k ΔN_k = Σ (w_k − w_k₊₁) N_k."""
    return weights - xp.concatenate([weights[1:], xp.zeros_like(weights[:1])])


def martingale(
    net: Float[AnyArray, "paths grid reactions"], weights: Float[AnyArray, "grid reactions columns"]
) -> Float[AnyArray, "paths columns"]:
    """The weighted sum of the running totals R_j − ∫ a_j dt, given weights `by_parts`."""
    cells, reactions, columns = weights.shape
    return net.reshape(len(net), cells * reactions) @ weights.reshape(cells * reactions, columns)


def adjoint_control(
    problem: EstimationProblem, rare: RarePaths, member: Stepper, grid: np.ndarray
) -> Control:
    """M = Σ_j ∫ (φ·ν_j) (dR_j − a_j dt), which follows a smooth quantity closely."""
    weights = problem.linearisation(member).on_cells(grid)[1] * common_reactions(problem, rare)
    on_totals = by_parts(weights)
    return lambda fired, exposure: np.asarray(martingale(fired - exposure, on_totals)).T


def time_change_control(
    problem: EstimationProblem, rare: RarePaths, member: Stepper, grid: np.ndarray
) -> Control:
    """Moraes's deterministic time change (section 7.4): Σ_j (∇g·ν_j) (Y_j(Λ_j) − Λ_j).

    Y_j is the path's own Poisson process, and Λ_j the mean field's exposure. Where the thesis draws
    a Poisson bridge or tail to reach Λ_j, this takes its mean, which can only lower the variance.
    """
    linearisation, times = problem.linearisation(member), problem.times
    expected = linearisation.on_cells(grid)[0]
    last = np.maximum(np.searchsorted(linearisation.mesh, times, "right") - 2, 0)
    weights = linearisation.weights * common_reactions(problem, rare)
    weights = weights.reshape(*weights.shape[:2], -1, len(times))

    def control(fired: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        noise = np.diff(fired - exposure, axis=1, prepend=0)
        before = exposure - np.diff(exposure, axis=1, prepend=0)
        columns = []
        for i, cells in enumerate(np.searchsorted(grid, times) + 1):
            left = expected[:cells].sum(0) - before[:, :cells]
            share = (left / (expected[:cells] + 1e-100)).clip(0, 1)
            columns.append((share * noise[:, :cells]).sum(1) @ weights[last[i], :, :, i])
        return np.stack(columns, -1).reshape(len(fired), -1).T

    return control


CONTROLS = {"adjoint": adjoint_control, "time-change": time_change_control}
