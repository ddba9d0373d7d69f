"""What a path costs, by a fixed model, so that no choice depends on a clock or uses a seed.

The factors are fitted to this engine's timings on small networks.
"""

from collections.abc import Sequence
from typing import NamedTuple

from jaxtau.engine.request import recorded_species, row_bytes
from jaxtau.estimators.problem import EstimationProblem
from jaxtau.estimators.state import EstimatorState
from jaxtau.expressions.nodes import Node
from jaxtau.kernels.kernel import kernel_of
from jaxtau.model.network import Network
from jaxtau.steppers.adaptive.costs import DEFAULT_COSTS
from jaxtau.steppers.adaptive.hybrid import Hybrid
from jaxtau.steppers.base import Stepper
from jaxtau.steppers.coupled.coupled import Coupled
from jaxtau.steppers.exact.ahead import DrawingAhead
from jaxtau.steppers.exact.choice import exact_stepper
from jaxtau.steppers.leaps.euler import Euler
from jaxtau.steppers.tilted.tilted import Tilted

PAIR_COST = 4.0  # Two coupled paths, in single ones.
_PAIRED_LEAPS = PAIR_COST**0.7  # Their leaps share more of the work than their jumps do.
_TRACKING = 1.7  # A jump whose firings and exposures are counted, in plain ones.
# A jump at rates that depend on time, in plain ones, with bounds that are kept and with fresh ones.
_THINNING, _FRESH_THINNING = 2.0, 6.0
_SPARSE_JUMP = 100.0  # Nanoseconds for one of `Rejection`.
_TILTING = 1.5  # A jump at tilted rates, in tracked ones.
_COPYING = 40.0  # Nanoseconds to carry one count of an ensemble's path from cell to cell.
_HEIGHT = 10.0  # Nanoseconds for one line of a committor at one state.
# Nanoseconds for a path of an ensemble in one cell, besides its steps; for fitting to it; and for a
# cell of a pilot, however few its paths.
_RESAMPLING, _FITTING, _CELL = 400.0, 2000.0, 2e6
_PATH, _OUTPUT, _BYTE = 50.0, 15.0, 0.5  # Nanoseconds for a path, an output, and a byte of it.


class Prices(NamedTuple):
    """The nanoseconds for a path with its outputs, for each exact step, and for each leap."""

    path: float
    jump: float
    leap: float

    def of(self, exact_steps: float, leaps: float) -> float:
        """The cost of a path with so many steps."""
        return self.path + exact_steps * self.jump + leaps * self.leap


def prices_of(network: Network, stepper: Stepper, reads: Sequence[Node], outputs: int) -> Prices:
    """Those of a stepper's paths, recorded at some number of outputs."""
    members = stepper.members if isinstance(stepper, Coupled) else (stepper,)
    kernel = stepper.kernel if isinstance(stepper, Coupled) else kernel_of(network)
    paired, costs = len(members) == 2, DEFAULT_COSTS
    jump = _SPARSE_JUMP if stepper.sparse else costs.of_jump(kernel)
    if kernel.timed:
        jump *= (
            _THINNING
            if isinstance(getattr(stepper, "inner", stepper), DrawingAhead)
            else _FRESH_THINNING
        )
    jump *= (_TRACKING if stepper.measures() else 1) * (PAIR_COST if paired else 1)
    if isinstance(tilted := getattr(stepper, "inner", stepper), Tilted):
        heights = tilted.tilting * sum(map(len, tilted.neighbours.points))
        jump = jump * _TILTING + _HEIGHT * heights / tilted.stretch
    leap = costs.leap + costs.variate * kernel.reactions
    if isinstance(members[0], Hybrid):
        leap += costs.species * kernel.species
    size = row_bytes(network, stepper, len(recorded_species(network, reads)))
    path = _PATH + outputs * (_OUTPUT + _BYTE * size)
    return Prices(path, jump, leap * (_PAIRED_LEAPS if paired else 1))


def exact_cost(problem: EstimationProblem, state: EstimatorState) -> float:
    """That of one exact path."""
    prices = prices_of(
        problem.network,
        exact_stepper(problem.network),
        problem.quantities.nodes,
        len(problem.times),
    )
    return prices.of(state.exact_jumps(problem), 0)


def leaping_cost(problem: EstimationProblem, step: float) -> float:
    """That of one path that leaps at every step of a mesh."""
    prices = prices_of(problem.network, Euler(step), problem.quantities.nodes, len(problem.times))
    return prices.of(0, problem.span / step)


def cell_cost(problem: EstimationProblem, stepper: Stepper, cells: float, steps: float) -> float:
    """That of an ensemble, from the cells that all its paths cross and the steps that they take."""
    each = _RESAMPLING + _COPYING * kernel_of(problem.network).species
    return cells * each + steps * prices_of(problem.network, stepper, (), 1).jump


def training_cost(
    problem: EstimationProblem, stepper: Stepper, paths: int, cells: int, steps: float
) -> float:
    """That of a pilot ensemble with so many steps in each path, and of the fit that follows it."""
    moving = cell_cost(problem, stepper, paths * cells, paths * steps)
    return moving + cells * (_CELL + paths * _FITTING)
