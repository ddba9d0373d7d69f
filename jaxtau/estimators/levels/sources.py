"""The samples of each kind of level: one path, or the difference of two coupled ones."""

import contextlib
import dataclasses
import functools
import operator
from collections.abc import Iterable
from types import ModuleType
from typing import Any

import jax
import numpy as np

from jaxtau.arrays import AnyArray
from jaxtau.engine.batches import compiling_ahead
from jaxtau.engine.chunks import Outputs
from jaxtau.engine.request import Request
from jaxtau.errors import InputError
from jaxtau.estimators.levels.controls import CONTROLS, Control, control_grid
from jaxtau.estimators.levels.level import Level, pilot_level
from jaxtau.estimators.levels.simulated import QuantityReader, Simulated, Term
from jaxtau.estimators.problem import EstimationProblem
from jaxtau.estimators.rare.search import find_rare, probe_once
from jaxtau.estimators.state import EstimatorState
from jaxtau.expressions import nodes as ex
from jaxtau.expressions.nodes import Node
from jaxtau.kernels.kernel import kernel_of
from jaxtau.kernels.terms import Terms
from jaxtau.model.network import Network
from jaxtau.model.pairs import counts_of, renamed, side_by_side, split
from jaxtau.model.setup import with_known
from jaxtau.model.values import as_declared
from jaxtau.random.nets import sobol_net
from jaxtau.steppers.adaptive.hybrid import Hybrid
from jaxtau.steppers.base import Stepper
from jaxtau.steppers.coupled.coupled import Coupled
from jaxtau.steppers.exact.choice import exact_stepper
from jaxtau.steppers.exact.direct import Direct
from jaxtau.steppers.leaps.euler import Euler
from jaxtau.steppers.tracked import Tracked


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Controlled:
    """Reads the quantities and their control, on one member or as the difference of two."""

    quantities: QuantityReader
    controls: tuple[Control, ...]

    @property
    def width(self) -> int:
        return 2 * self.quantities.width

    def __call__(self, xp: ModuleType, *outputs: Outputs) -> tuple[AnyArray, AnyArray]:
        rows = xp.split(outputs[0].measures, 2 * len(self.controls), axis=-1)
        each = map(operator.call, self.controls, rows[::2], rows[1::2])
        return self.quantities(xp, *outputs)[0], functools.reduce(operator.sub, each)[:, None]


def uncoupled_part(problem: EstimationProblem) -> str | None:
    """A part that two coupled leaping paths could not share, and why, if there is one."""
    if problem.stop:
        return "stop condition, which each meets at its own time"
    network = problem.network
    for event, rule in zip(network.events, network.structure.events, strict=True):
        if rule.differs_by_path(network.species):
            return f"{event.label}, which depends on counts"
    for effect in network.structure.effects:
        label, sizes = network.reactions[effect.reaction].label, effect.expressions
        if effect.delay:
            return f"{label}, which has a delay"
        reads = any(n.timed for n in sizes) or not network.species.keys().isdisjoint(
            ex.names_in(*sizes)
        )
        if reads or any(term.sign < 0 for term in effect.now):
            return f"{label}, whose draws read counts or the time, or are taken away"
    return None


def _name(member: Stepper) -> str:
    return "exact" if member.exact else type(member).__name__


def _step(member: Stepper) -> float:
    step = getattr(member, "step", 0.0 if member.exact else np.nan)
    return step if isinstance(step, float) else np.nan


def _request_of(
    problem: EstimationProblem,
    state: EstimatorState,
    members: tuple[Stepper, ...],
    control: str | None,
    seed: int,
    netted: bool,
) -> tuple[Request, list[tuple[Node, ...]]]:
    """The simulation of a level, and the quantities of each member."""
    network, nodes, kernel = problem.network, [problem.quantities.nodes], kernel_of(problem.network)
    changes: dict[str, Any] = (
        {"times": control_grid(problem, state, members[-1])} if control else {}
    )
    changes["hasty"] = not members[-1].exact
    if netted and all(isinstance(member, Euler) for member in members):
        changes["net"] = sobol_net(1)  # So that groups can follow without compiling again.
    simulated = problem
    if len(members) == 2:
        pair = side_by_side(network)
        nodes.append(tuple(renamed(node, pair.names) for node in nodes[0]))
        simulated = problem.on(pair.network, pair.values(problem.values, problem.values))
        changes["reads"] = nodes[0] + nodes[1]
    hybrid = isinstance(members[0], Hybrid) and members[0].couplable
    # `Coupled` clamps a hybrid exit, which would otherwise fail the whole estimate.
    if len(members) == 2 or (hybrid and not uncoupled_part(problem)):
        stepper: Stepper = Coupled(members, kernel, "firings" if control else "")
    elif control and not members[0].trackable:
        raise InputError(
            f"A control variate cannot follow {members[0]} on this network. Use an exact stepper "
            "or Euler, or control=None."
        )
    else:
        stepper = Tracked(members[0], Terms(kernel)) if control else members[0]
    return simulated.request(stepper, seed, **changes), nodes


def compiling_levels(
    problem: EstimationProblem,
    state: EstimatorState,
    levels: Iterable[tuple[Stepper, ...]],
    control: str | None,
    netted: bool,
) -> contextlib.AbstractContextManager[None]:
    """A context in which spare cores compile some levels, by their members, for `level_of`."""
    return compiling_ahead(
        _request_of(problem, state, own, control, 0, netted)[0] for own in levels
    )


def level_of(
    problem: EstimationProblem,
    state: EstimatorState,
    members: tuple[Stepper, ...],
    control: str | None,
    coefficients: np.ndarray | None = None,
    netted: bool = False,
) -> Level:
    """Pilot the level of the quantities on one member, less those on a coarser one.

    If it is `netted`, it can later be `stratified`.
    """
    request, nodes = _request_of(problem, state, members, control, state.seeds.spawn(), netted)
    quantities = QuantityReader.of(problem, request, *map(Term, nodes, (1, -1)))
    source = Simulated((request,), quantities)
    if control:
        rare, grid = probe_once(problem, state, members[0]), np.asarray(request.times)
        controls = tuple(CONTROLS[control](problem, rare, member, grid) for member in members)
        source = Simulated((request,), _Controlled(quantities, controls))
    label = " − ".join(map(_name, members))
    level = pilot_level(label, _step(members[0]), source, problem.unseen, coefficients)
    # After the pilot, which is the one to report a fault.
    return dataclasses.replace(level, rare=probe_once(problem, state, members[0]))


def reduced_levels(
    problem: EstimationProblem, state: EstimatorState, reduced: Network
) -> tuple[Level, Level]:
    """A reduced model's exact paths, and the difference of coupled paths of the full model."""
    nodes = problem.quantities.nodes
    if problem.stop:
        raise InputError(
            "A reduced model cannot be the control with stop=, since the two paths would stop "
            "apart. Use another control, or leave out method=."
        )
    for name in ex.names_in(*nodes):
        if name not in reduced.scope.counts and name not in reduced.parameters:
            raise InputError(f"The quantity reads {name!r}, so the reduced model must have it too.")
    # The reduced model follows the run's overrides wherever it has the same names.
    defaults = counts_of(problem.network) | problem.network.parameters
    given = as_declared(problem.network, problem.values.named)
    drawn = dict(problem.network.structure.start)
    moved = {
        n: v for n, v in given.items() if n not in drawn and not np.array_equal(v, defaults[n])
    }
    parameters, initial = (
        {n: v for n, v in moved.items() if n in own}
        for own in (reduced.parameters, reduced.species)
    )
    reduced = with_known(reduced, parameters, initial)
    values = reduced.values(parameters, initial, None, problem.start)
    pair = split(problem.network, reduced)
    primed = tuple(renamed(node, pair.names) for node in nodes)
    smaller = problem.on(reduced, values)
    smaller.setup.require_tables(problem.start, problem.times[-1])
    paired = problem.on(pair.network, pair.values(problem.values, values))
    alone = smaller.request(exact_stepper(reduced), state.seeds.spawn())
    both = paired.request(exact_stepper(pair.network), state.seeds.spawn(), reads=nodes + primed)
    source = Simulated((alone,), QuantityReader.of(problem, alone))
    gap = Simulated((both,), QuantityReader.of(problem, both, Term(nodes), Term(primed, -1)))
    first = pilot_level("reduced", 0.0, source, problem.unseen)
    second = pilot_level("exact − reduced", 0.0, gap, problem.unseen)
    # The reduced model can have rare reactions of its own, which both levels must allow for.
    own = find_rare(smaller, state, Direct())
    either = own.joined(probe_once(problem, state, Direct()))
    return dataclasses.replace(first, rare=own), dataclasses.replace(second, rare=either)
