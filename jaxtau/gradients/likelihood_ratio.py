"""Samples of the likelihood-ratio gradient."""

import dataclasses
from types import ModuleType

import jax
import numpy as np

from jaxtau.arrays import AnyArray, Named, static
from jaxtau.engine.chunks import Outputs
from jaxtau.errors import InputError
from jaxtau.estimators.levels.controls import common_reactions, control_grid
from jaxtau.estimators.levels.simulated import QuantityReader, Simulated
from jaxtau.estimators.linearisation import AFFORDABLE, linearisation_cost
from jaxtau.estimators.problem import EstimationProblem
from jaxtau.estimators.rare.paths import RarePaths
from jaxtau.estimators.rare.search import probe_once
from jaxtau.estimators.state import EstimatorState
from jaxtau.gradients.advice import array_advice, refusal
from jaxtau.gradients.dependence import ParameterDependence
from jaxtau.gradients.draws import moves
from jaxtau.gradients.methods import LikelihoodRatio
from jaxtau.gradients.score import direct_slopes, parts_of, reads_parameters
from jaxtau.kernels.kernel import kernel_of
from jaxtau.settings import wide
from jaxtau.steppers.base import Stepper
from jaxtau.steppers.exact.direct import Direct
from jaxtau.steppers.tracked import Tracked

_ZERO_RATE = (
    "The likelihood ratio is invalid here: the propensity of the {} is zero, or has no finite "
    "slope, where a change in {} would make it positive. Use method=FiniteDifferences("
    "centred=False, step=...), or move the parameter off zero."
)


def _refuse_zero_rates(dependence: ParameterDependence, rows: np.ndarray | np.bool_) -> None:
    if rows.any() and rows.argmax() >= len(dependence.terms.owners):
        raise InputError(
            f"The likelihood ratio is invalid here: {' or '.join(dependence.wrt[:5])} moves an "
            "argument of a law that is at the edge of its range, as a mean of zero is. Use "
            "method=FiniteDifferences(centred=False, step=...), or move the parameter off it."
        )
    if rows.any():
        network, owner = dependence.network, dependence.terms.owners[rows.argmax()]
        reaction = network.reactions[kernel_of(network).order[owner]]
        arrays = [name for name in dependence.wrt if network.scope.parameters[name]]
        message = _ZERO_RATE.format(reaction.label, " or ".join(dependence.wrt[:5]))
        raise InputError(" ".join([message, *map(array_advice, arrays[:1])]))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _ScoreReader:
    """Reads (g − `usual`) S + ∂g, and its controls.

    The arrays are those of `parts_of` and `direct_slopes`.
    """

    quantities: QuantityReader
    weights: AnyArray
    spread: AnyArray
    inner: AnyArray
    named: Named
    dependence: ParameterDependence = static()
    control: bool = static()
    usual: float = 0.0

    @property
    def width(self) -> int:
        terms, parameters = self.spread.shape
        return self.quantities.width * 2 * parameters + self.weights.shape[-1] * terms

    def _direct(self, xp: ModuleType, outputs: Outputs) -> AnyArray:
        paths, nodes = len(outputs.counts), self.quantities.quantities.nodes
        # Padded on the host, so that few shapes are compiled.
        index = np.arange(1 << paths.bit_length()) % paths if xp is np else slice(None)
        series = jax.tree.map(lambda v: v[index], outputs.at(self.quantities.at).series())
        times = xp.tile(self.quantities.times, (paths, 1))[index]
        slopes = direct_slopes(self.dependence, nodes, self.named, series, times, self.inner)
        return xp.asarray(slopes)[:paths]

    def __call__(self, xp: ModuleType, *outputs: Outputs) -> tuple[AnyArray, AnyArray | None]:
        measures, owners = outputs[0].measures, self.dependence.terms.owners
        if xp is np:
            sound = np.isfinite(measures[:, -1]).all(0).reshape(2, -1).all(0)
            _refuse_zero_rates(self.dependence, ~sound)
        parts = parts_of(xp, measures, self.weights, self.quantities.at, owners, self.spread)
        values = (self.quantities(xp, *outputs)[0] - self.usual).T[..., None] * parts.score
        if reads_parameters(self.dependence, self.quantities.quantities.nodes):
            values += self._direct(xp, outputs[0])
        columns = values.reshape(len(values), -1).T
        if xp is np and not np.isfinite(columns).all():
            raise InputError(
                "A quantity has no finite slope in a parameter on some path. Guard it."
            )
        if not self.control:
            return columns, None
        controls = xp.stack([parts.score, parts.martingale[..., None] * parts.score - parts.drift])
        return columns, controls.reshape(2, len(values), -1).transpose(2, 0, 1)


def likelihood_ratio(
    problem: EstimationProblem,
    state: EstimatorState,
    dependence: ParameterDependence,
    method: LikelihoodRatio,
) -> Simulated:
    """A source with a column for each of the problem's, and for each parameter within it."""
    dependence.require_smooth(problem.quantities.nodes)
    for direction in dependence.terms.directions:
        if problem.stop and moves(problem.stop, direction.moved):
            raise refusal(direction.name, "moves the stop condition")
    rare = probe_once(problem, state, Direct())
    return scored_paths(
        problem, state, dependence, Direct(), controlled=rare if method.control else None
    )


def scored_paths(
    problem: EstimationProblem,
    state: EstimatorState,
    dependence: ParameterDependence,
    stepper: Stepper,
    usual: float = 0.0,
    controlled: RarePaths | None = None,
) -> Simulated:
    """That source, on the paths of an exact stepper. Given what is rare, it is `controlled`."""
    network, terms, relevant = dependence.network, dependence.terms, problem.relevant
    problem = problem.on(network, dependence.values(problem.values))
    with wide():
        spread, inner = map(np.asarray, dependence.chain(problem.values.named, problem.setup.start))
    _refuse_zero_rates(dependence, ~np.isfinite(spread).all(1))
    # The score of a reaction that cannot act on the quantities adds nothing but noise.
    acts = np.append(relevant[kernel_of(network).order[terms.owners]], [True] * len(terms.scores))
    spread = spread * acts[:, None]
    if controlled and linearisation_cost(kernel_of(network)) < AFFORDABLE:
        grid = control_grid(problem, state, Direct())
        weights = problem.linearisation().on_cells(grid)[1] * common_reactions(problem, controlled)
    else:
        grid = np.unique(problem.times)
        weights = np.zeros((len(grid), kernel_of(network).reactions, len(problem.unseen)))
    request = problem.request(Tracked(stepper, terms), state.seeds.spawn(), times=grid)
    reader = _ScoreReader(
        QuantityReader.of(problem, request),
        weights,
        spread,
        inner,
        problem.values.named,
        dependence,
        bool(controlled),
        usual,
    )
    return Simulated((request,), reader)
