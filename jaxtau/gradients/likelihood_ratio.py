"""Samples of the likelihood-ratio gradient."""

import numpy as np

from jaxtau.engine.batches import Chunk
from jaxtau.engine.outputs import chunk_measures, chunk_series
from jaxtau.errors import InputError
from jaxtau.estimators.levels.controls import common_reactions, control_grid
from jaxtau.estimators.levels.sources import Simulated
from jaxtau.estimators.linearisation import AFFORDABLE, linearisation_cost
from jaxtau.estimators.problem import EstimationProblem
from jaxtau.estimators.rare.search import probe_once
from jaxtau.estimators.state import EstimatorState
from jaxtau.gradients.dependence import ParameterDependence
from jaxtau.gradients.methods import LikelihoodRatio
from jaxtau.gradients.score import direct_slopes, parts_of, reads_parameters
from jaxtau.kernels.kernel import kernel_of
from jaxtau.settings import wide
from jaxtau.steppers.exact.direct import Direct
from jaxtau.steppers.tracked import Tracked

_ZERO_RATE = (
    "The likelihood ratio is invalid here: the propensity of the {} is zero, or has no finite "
    "slope, where a change in {} would make it positive. Use method=FiniteDifferences("
    "centred=False, step=...), or move the parameter off zero."
)


def likelihood_ratio(
    problem: EstimationProblem,
    state: EstimatorState,
    dependence: ParameterDependence,
    method: LikelihoodRatio,
) -> Simulated:
    """A source with a column for each of the problem's, and for each parameter within it."""
    network, terms, nodes = dependence.network, dependence.terms, problem.quantities.nodes
    rare, relevant = probe_once(problem, state, Direct()), problem.relevant
    problem = problem.on(network, dependence.values(problem.values))
    with wide():
        spread, inner = map(np.asarray, dependence.chain(problem.values.named, problem.setup.start))

    def refuse(rows: np.ndarray | np.bool_) -> None:
        if rows.any():
            reaction = network.reactions[kernel_of(network).order[terms.owners[rows.argmax()]]]
            raise InputError(_ZERO_RATE.format(reaction.label, " or ".join(dependence.wrt[:5])))

    refuse(~np.isfinite(spread).all(1))
    # The score of a reaction that cannot act on the quantities adds nothing but noise.
    spread = spread * relevant[kernel_of(network).order[terms.owners], None]
    if method.control and linearisation_cost(kernel_of(network)) < AFFORDABLE:
        grid = control_grid(problem, state, Direct())
        weights = problem.linearisation().on_cells(grid)[1] * common_reactions(problem, rare)
    else:
        grid = np.unique(problem.times)
        weights = np.zeros((len(grid), kernel_of(network).reactions, len(problem.unseen)))
    request = problem.request(Tracked(Direct(), terms), state.seeds.spawn(), times=grid)
    at = np.searchsorted(grid, problem.times)

    def direct(chunk: Chunk) -> np.ndarray:
        paths = len(chunk.counts)
        padded = np.arange(1 << paths.bit_length()) % paths  # So that few shapes are compiled.
        series = {name: rows[padded][:, at] for name, rows in chunk_series(request, chunk).items()}
        times = np.tile(problem.times, (len(padded), 1))
        return np.asarray(
            direct_slopes(dependence, nodes, problem.values.named, series, times, inner)
        )[:paths]

    def read(chunk: Chunk) -> tuple[np.ndarray, np.ndarray | None]:
        measures = chunk_measures(request, chunk)
        refuse(~np.isfinite(measures[:, -1]).all(0).reshape(2, -1).all(0))
        parts = parts_of(np, measures, weights, at, terms.owners, spread)
        values = problem.read(request, chunk, nodes).T[..., None] * parts.score
        if reads_parameters(dependence, nodes):
            values += direct(chunk)
        columns = values.reshape(len(values), -1).T
        if not np.isfinite(columns).all():
            raise InputError(
                "A quantity has no finite slope in a parameter on some path. Guard it."
            )
        if not method.control:
            return columns, None
        controls = np.stack([parts.score, parts.martingale[..., None] * parts.score - parts.drift])
        return columns, controls.reshape(2, len(values), -1).transpose(2, 0, 1)

    return Simulated(request, read)
