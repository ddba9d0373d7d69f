"""Samples of finite differences. One batch holds the pairs of every parameter."""

import dataclasses
import functools
from collections.abc import Iterator
from types import ModuleType

import jax
import numpy as np
from jaxtyping import Float

from jaxtau.arrays import AnyArray
from jaxtau.cluster.devices import on_accelerator
from jaxtau.engine.chunks import Outputs
from jaxtau.engine.request import Request
from jaxtau.errors import InputError
from jaxtau.estimators.levels.samples import Centring, PowerSums, Samples
from jaxtau.estimators.levels.simulated import QuantityReader, Simulated, Term
from jaxtau.estimators.problem import EstimationProblem
from jaxtau.estimators.state import EstimatorState
from jaxtau.expressions.nodes import ZERO, Node
from jaxtau.gradients.advice import array_advice
from jaxtau.gradients.methods import FiniteDifferences
from jaxtau.model.network import Network
from jaxtau.model.pairs import assembled, counts_of, laws_of, reactions_of, renamed, split
from jaxtau.model.reaction import Reaction
from jaxtau.model.setup import Setup
from jaxtau.model.values import Values
from jaxtau.steppers.exact.choice import exact_stepper
from jaxtau.steppers.exact.next_reaction import NextReaction

# Paths × (columns and parameters) held at a time: 16 MB, or enough to fill an accelerator.
_BATCH_VALUES, _DEVICE_VALUES = 2**21, 2**24


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _SlopeReader:
    """Reads the gaps, and divides each by its parameter's step."""

    gaps: QuantityReader
    steps: Float[AnyArray, " parameters"]

    @property
    def width(self) -> int:
        return self.gaps.width

    def __call__(self, xp: ModuleType, *outputs: Outputs) -> tuple[AnyArray, None]:
        gaps, size = self.gaps(xp, *outputs)[0], len(self.steps)
        slopes = (gaps.reshape(len(gaps), -1, size) / self.steps).transpose(0, 2, 1)
        return slopes.reshape(len(gaps) * size, -1), None


@dataclasses.dataclass(frozen=True, eq=False)
class Differences:
    """A source with a column for each of the problem's, and for each parameter within it.

    Sample i moves parameter k on path i × parameters + k.

    Attributes:
        steps: the gap between each parameter's two values.
        source: one simulation of coupled pairs, or one for each value, with the values of a sample.
    """

    steps: Float[np.ndarray, " parameters"]
    source: Simulated

    def _repeated(self, samples: int) -> Simulated:
        def repeated(request: Request) -> Request:
            values = request.values
            named = {
                n: v if n in values.arrays else np.tile(v, samples) for n, v in values.named.items()
            }
            setup = request.setup.replace(values=values._replace(named=named))
            return dataclasses.replace(request, setup=setup)

        return dataclasses.replace(self.source, requests=tuple(map(repeated, self.source.requests)))

    def samples(self, paths: int) -> Iterator[Samples]:
        return self._repeated(paths).samples(paths)

    def sums(self, first: int, paths: int, centring: Centring) -> Iterator[PowerSums]:
        request = self.source.requests[0]
        values = _DEVICE_VALUES if on_accelerator() else _BATCH_VALUES
        most = max(values // (len(centring.centre) + request.group * len(request.values.named)), 1)
        for begin in range(first, first + paths, most):
            samples = min(most, first + paths - begin)
            yield from self._repeated(samples).sums(begin, samples, centring)

    def cost(self, exact_steps: float, leaps: float) -> float:
        return self.source.cost(exact_steps, leaps)


def _moved(setup: Setup, wrt: tuple[str, ...], to: np.ndarray) -> Values:
    """The values when each parameter in turn is moved."""
    runs, arrays = [], setup.network.array_names
    for name, value in zip(wrt, to, strict=True):
        try:
            runs.append(setup.values_with({name: value}).named)
        except InputError as error:
            raise InputError(
                f"With {name!r} moved to {value:g}: {error} Choose another step=, or centred=False."
                " A count needs a whole step, as in FiniteDifferences(step=1, centred=False)."
            ) from None
    stacked = {n: np.array([run[n] for run in runs]) for n in runs[0] if n not in arrays}
    return Values(runs[0] | stacked, arrays)


@functools.lru_cache(maxsize=16)
def _halting(network: Network, stop: Node) -> Network:
    """A network whose reactions cease where a condition holds, so that each of a pair can stop."""
    structure = network.structure
    if stop.timed or structure.events or structure.delayed:
        raise InputError(
            "Split paths cannot each stop by a condition that reads the time, nor in a network "
            'with events or delays. Use FiniteDifferences("common").'
        )
    reactions = [
        Reaction(own.equation, propensity=Node("piecewise", ZERO, stop, law), name=own.name)
        for own, law in zip(reactions_of(network), laws_of(network), strict=True)
    ]
    others = structure.incidence, structure.effects, structure.start
    return assembled(counts_of(network), network.parameters, reactions, (), *others)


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
            raise InputError(
                f"{name!r} is an array. {array_advice(name)} Or use LikelihoodRatio()."
            )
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
        each = _halting(network, problem.stop) if problem.stop else network
        pair = split(each, each)
        primed = tuple(renamed(node, pair.names) for node in nodes)
        paired = problem.on(pair.network, pair.values(upper, lower))
        first = paired.request(exact_stepper(pair.network), seed, reads=nodes + primed, stop=None)
        requests, minus = [first], Term(primed, -1)
    else:
        common = method.coupling == "common"
        stepper, other = (
            (NextReaction(), seed) if common else (exact_stepper(network), state.seeds.spawn())
        )
        first = problem.on(network, upper).request(stepper, seed)
        second = problem.on(network, lower).request(stepper, other)
        requests, minus = [first, second], Term(nodes, -1, side=1)
    reader = _SlopeReader(QuantityReader.of(problem, first, Term(nodes), minus), steps)
    grouped = (dataclasses.replace(request, group=len(wrt)) for request in requests)
    return Differences(steps, Simulated(tuple(grouped), reader))
