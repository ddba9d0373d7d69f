"""Solving a network's ODEs with diffrax, through its timed events, with derivatives."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PyTree
from numpy.typing import ArrayLike

from jaxtau.arrays import Named, Number, Scalar, Times, number_between
from jaxtau.deterministic.averages import (
    DrawnSpread,
    drawn_spread,
    mean_kernel,
    mean_matrix,
    require_valid_laws,
    start_covariance,
    start_mean,
)
from jaxtau.deterministic.crossings import crossing
from jaxtau.deterministic.timeline import (
    CROWDED,
    SIMULTANEOUS,
    SOME,
    holding_counts,
    is_crowded,
    settle,
)
from jaxtau.deterministic.windows import SAMPLES, resolved_window, timed_parts
from jaxtau.errors import SimulationError
from jaxtau.expressions import rounding
from jaxtau.expressions.laws.draws import requirements
from jaxtau.expressions.operations import COMPARISONS
from jaxtau.kernels import xla
from jaxtau.kernels.derivatives import with_forward_derivatives
from jaxtau.kernels.events import Agenda, Events
from jaxtau.kernels.kernel import Kernel, System
from jaxtau.kernels.triggers import linear_in_time
from jaxtau.model.network import Network
from jaxtau.model.setup import Setup
from jaxtau.model.values import Values
from jaxtau.settings import wide
from jaxtau.status import Status

TOLERANCE = 1e-8  # The default of `mean_field`, for the callers that take none.
_EXPLICIT_STEPS = 20_000  # Between two outputs. More than this is taken as a sign of stiffness.
_IMPLICIT_STEPS = 100_000  # More than this is a solution that blows up or chatters.
_PATIENCE = 10_000  # Stops between the outputs, after which their pace is judged.
SOLVED, UNSOLVED, TOO_LONG = int(Status.OK), int(Status.STEP_FAILED), int(Status.STEP_LIMIT)
NEGATIVE, EVENT_FAILED = int(Status.NEGATIVE_PROPENSITY), int(Status.EVENT_FAILED)
_OVERSHOOT = 1e-6  # The share of all rates by which the solver's error may take one below zero.
# A differentiated step across a switch lasts at most this share of its window, or of the time.
_OF_WINDOW, _OF_TIME = 1e-8, 1e-11


class Equations(Protocol):
    """ODEs for a tuple of arrays, the first of which is the vector of mean counts."""

    @property
    def signed(self) -> bool:
        """Whether a negative law is allowed."""

    @property
    def spreads(self) -> bool:
        """Whether the second array is the covariance, to which draws add."""

    def begin(self, x: PyTree) -> tuple[Array, ...]:
        """The solution at the start, from the mean counts; or from those and their covariance."""

    def derivative(self, system: System, t: Array, y: tuple[Array, ...]) -> tuple[Array, ...]:
        """The right-hand side."""

    def carry_over(self, jacobian: Array, y: tuple[Array, ...]) -> tuple[Array, ...]:
        """The other arrays after an event, given the Jacobian of what it did to the counts."""


@dataclasses.dataclass(frozen=True)
class _Ode:
    kernel: Kernel
    equations: Equations
    stiff: bool
    spread: DrawnSpread | None
    singly: tuple[bool, ...] | None

    @classmethod
    def of(cls, network: Network, equations: Equations, stiff: bool) -> "_Ode":
        spread = drawn_spread(network) if equations.spreads else None
        singly = holding_counts(network.structure) if spread and any(spread.events) else None
        return cls(mean_kernel(network), equations, stiff, spread, singly)


class _Inputs(NamedTuple):
    times: Float[Array, " times"]
    start: Scalar
    initial: PyTree
    parameters: Float[Array, " parameters"]
    arrays: Named
    rtol: float
    atol: float


class _Carry(NamedTuple):
    """A solve on its way.

    Attributes:
        fired: whether an event was the last thing to happen.
        stops: how often it has stopped between the outputs.
        horizon: where the next segment must end, if a longer one was found to hide something.
    """

    t: Array
    y: tuple[Array, ...]
    parameters: Array
    agenda: Agenda | None
    status: Array
    fired: Array
    stops: Array
    horizon: Array


def solve_window(
    derivative: Callable[[Scalar, PyTree], PyTree],
    system: System,
    y: PyTree,
    times: tuple[Scalar, Scalar],
    stiff: bool,
    tolerances: tuple[float, float],
    forward: bool = False,
    negative: Callable[[Scalar, PyTree], Array] | None = None,
) -> tuple[Any, Array]:
    """The solution of an ODE at the second of two times, and a status.

    No table of the system may have a corner between them. The loop is ours because `diffeqsolve`
    does not compile in 64 bits inside a 32-bit `jit`. `forward` says that it will be differentiated
    in forward mode. `negative` tells, after each step, whether a propensity is below zero.
    """
    import diffrax  # It takes a second to import.

    from jaxtau.deterministic.explicit import DormandPrince
    from jaxtau.deterministic.one_step import Instant
    from jaxtau.deterministic.rosenbrock import Rodas

    # Time is rescaled to [0, 1], so that derivatives with respect to the ends are exact.
    start, span = times[0], times[1] - times[0]

    def field(s: Instant, y: PyTree, _: None) -> PyTree:
        rates = derivative(system.same_row(start, start + s * span), y)
        return jax.tree.map(lambda rate: rate * span, rates)

    def time_at(s: Scalar) -> Scalar:
        """Rounded alike at one step's end and the next one's start, lest a switch fall between."""
        t = start + rounding.multiply(s, span)
        return jnp.where((s < 1) & (t <= times[1]), t, times[1])

    term, crossed = diffrax.ODETerm(field), crossing(derivative, start, y)
    solver = Rodas() if stiff else DormandPrince() if forward else diffrax.Tsit5()
    longest = 1 / SAMPLES if system.kernel.timed else None
    controller: Any = diffrax.PIDController(*tolerances, dtmax=longest)
    order, zero = solver.error_order(term), jnp.zeros(())
    end, control = controller.init(term, zero, zero + 1, y, zero + 1 / SAMPLES, None, None, order)
    limit = _IMPLICIT_STEPS if stiff else _EXPLICIT_STEPS
    brief = lax.stop_gradient(jnp.maximum(_OF_WINDOW, _OF_TIME * jnp.abs(start) / span))

    def step(carry: PyTree) -> PyTree:
        begin, end, y, memory, control, status, steps = carry
        after, error, _, renewed, _ = solver.step(term, begin, end, y, None, memory, False)
        error = jax.tree.map(lambda e: jnp.where(jnp.isnan(e), jnp.inf, e), error)
        keep, *following, _, control, _ = controller.adapt_step_size(
            *lax.stop_gradient((begin, end, y, after, None, error)), order, control
        )
        after = xla.where(keep, after, y)
        after, blind = crossed((time_at(begin), y), (time_at(following[0]), after))
        again = (blind > 0) & (end - begin > brief)
        y, memory = xla.where(keep & ~again, (after, renewed), (y, memory))
        begin, end = xla.where(again, [begin, begin + (end - begin) / 4], following)
        if negative:
            now = lax.stop_gradient((system.same_row(start, time_at(begin)), y))
            status = jnp.where(negative(*now), NEGATIVE, status)
        return begin, jnp.minimum(end, 1), y, memory, control, status, steps + 1

    first = (zero, end, y, solver.init(term, zero, end, y, None), control, jnp.int32(SOLVED), 0)
    last = lax.while_loop(lambda carry: (carry[0] < 1) & (carry[-1] < limit), step, first)
    return last[2], jnp.where(last[0] >= 1, last[-2], UNSOLVED)


def _segment(ode: _Ode, inputs: _Inputs, carry: _Carry, end: Array) -> _Carry:
    system = ode.kernel.bind(carry.parameters, inputs.arrays)

    def window(x: Array, end: Scalar) -> Scalar:
        """`end`, or as far as the rates at some amounts allow."""
        fixed = lax.stop_gradient((carry.parameters, inputs.arrays, x, carry.t, end))
        frozen = ode.kernel.bind(*fixed[:2])
        found = resolved_window(frozen, jnp.maximum(fixed[2], SOME)[:, None], *fixed[3:])
        return jnp.where(found < end, found, end)

    def negative(t: Scalar, y: tuple[Array, ...]) -> Array:
        rates = system.raw_propensities(jnp.maximum(y[0], 0)[:, None], t[None])
        return jnp.any(rates < -_OVERSHOOT * (1 + jnp.abs(rates).sum()))

    def derivative(t: Scalar, y: tuple[Array, ...]) -> tuple[Array, ...]:
        rates = list(ode.equations.derivative(system, t, y))
        if ode.spread and ode.spread.reactions:
            rates[1] += mean_matrix(system, ode.spread.reactions, t, y)
        return tuple(rates)

    if ode.kernel.timed:
        end = window(carry.y[0], jnp.where(carry.horizon < end, carry.horizon, end))
    given = derivative, system, carry.y, (carry.t, end), ode.stiff, (inputs.rtol, inputs.atol)
    y, status = solve_window(*given, negative=None if ode.equations.signed else negative)
    after = carry._replace(t=end, y=y, status=status, fired=jnp.array(False))
    if not timed_parts(ode.kernel).mixed:
        return after
    # The window was judged at the first amounts. If the last ones show more, it is solved again.
    shorter = lax.stop_gradient(window(y[0], end))
    again = carry._replace(horizon=shorter)
    return xla.where(shorter < end, again, after._replace(horizon=jnp.full_like(end, jnp.inf)))


def _with_slope(ode: _Ode, events: Events, inputs: _Inputs, carry: _Carry, wake: Scalar) -> Scalar:
    """The next event's time, with its derivative where it was found by a search, which has none."""
    curved = [
        switch
        for switch in events.triggers.switches
        if switch.op not in COMPARISONS or not all(map(linear_in_time, switch.args))
    ]
    if not curved:
        return wake
    system, fixed = ode.kernel.bind(carry.parameters, inputs.arrays), lax.stop_gradient(wake)

    def truths(t: Scalar, _: Array) -> Array:
        evaluate = system.evaluator(carry.y[0][:, None], t[None])
        return jnp.concatenate([evaluate.truth(switch) for switch in curved]).astype(float)

    # The time for which a condition has held falls by just as much as it becomes true later.
    before, zeros = jnp.nextafter(fixed, -jnp.inf), jnp.zeros(len(curved))
    held_for, _ = crossing(truths, fixed, zeros)((before, zeros), (fixed, zeros))
    change = truths(fixed, zeros) - truths(before, zeros)
    moved = fixed - change @ held_for / jnp.maximum(change @ change, 1)
    return jnp.where(change.any() & (wake > carry.t), moved, wake)


@jax.custom_jvp
def _one_of(time: Scalar, others: Array) -> Scalar:
    """A time, whose derivative is NaN if one of the `others` is equal to it but moves otherwise."""
    return time


@_one_of.defjvp
def _one_of_jvp(
    values: tuple[Scalar, Array], slopes: tuple[Scalar, Array]
) -> tuple[Scalar, Scalar]:
    parting = (values[1] == values[0]) & ~jnp.isclose(slopes[1], slopes[0], 1e-9, 0)
    return values[0], jnp.where(parting.any(), jnp.nan, slopes[0])


def _next_wake(ode: _Ode, events: Events, inputs: _Inputs, carry: _Carry, output: Scalar) -> Scalar:
    """When events next fire. Those at one instant fire together, so they have one derivative."""
    assert carry.agenda
    system, agenda = ode.kernel.bind(carry.parameters, inputs.arrays), carry.agenda
    wake = _with_slope(ode, events, inputs, carry, agenda.wake_by(output)[0])
    times = [
        *events.triggers.roots(system, carry.y[0][:, None], carry.t[None]),
        *(appointment.due_by(output) for appointment in agenda.appointments.values()),
        *(own.times for own, rule in zip(agenda.queues, events.rules, strict=True) if rule.delay),
    ]
    if len(times) < 2:
        return wake
    others = jnp.concatenate([jnp.ravel(time) for time in times])
    return _one_of(wake, jnp.where(others > carry.t, others, jnp.nan))


def _fire(ode: _Ode, events: Events, inputs: _Inputs, carry: _Carry) -> _Carry:
    system = ode.kernel.bind(carry.parameters, inputs.arrays)

    def counts_after(x: Array) -> tuple[Array, Any]:
        assert carry.agenda
        settled = settle(
            events, system, x[:, None], carry.agenda, carry.t, inputs.times[-1], ode.singly
        )
        return settled.x[:, 0], settled

    if len(carry.y) > 1:
        jacobian, settled = jax.jacfwd(counts_after, has_aux=True)(carry.y[0])
        others = ode.equations.carry_over(jacobian, carry.y)
    else:
        settled, others = counts_after(carry.y[0])[1], ()
    for e, entries in enumerate(ode.spread.events if ode.spread else ()):
        if entries:
            fired = settled.changed[0] & (settled.culprit[0] == e)
            added = jnp.where(fired, mean_matrix(system, entries, carry.t, carry.y), 0)
            others = others[0] + added, *others[1:]
    status = jnp.where(settled.status[0] > 0, EVENT_FAILED, carry.status)
    y = settled.x[:, 0], *others
    carry = carry._replace(y=y, parameters=settled.parameters, agenda=settled.agenda)
    return carry._replace(status=status, fired=settled.changed[0])


@functools.partial(jax.jit, static_argnums=0)
def _solve(ode: _Ode, inputs: _Inputs) -> tuple[Any, Array, Array]:
    """The solution and the parameters at each time, and a status, as a float."""
    kernel = ode.kernel
    events = Events(kernel, None, integer=False) if kernel.structure.events else None

    def to_output(carry: _Carry, output: Array) -> tuple[_Carry, Any]:
        def unfinished(carry: _Carry) -> Array:
            due = carry.agenda.wake_by(output)[0] <= output if carry.agenda else False
            # After an event at the output time, a segment of no length takes away its derivative.
            return (carry.status == SOLVED) & ((carry.t < output) | due | carry.fired)

        def onward(carry: _Carry) -> _Carry:
            if not (events and carry.agenda):
                return _segment(ode, inputs, carry, output)
            wake = _next_wake(ode, events, inputs, carry, output)
            carry = _segment(ode, inputs, carry, jnp.where(wake <= output, wake, output))
            fire = functools.partial(_fire, ode, events, inputs)
            return lax.cond(carry.t >= wake, fire, lambda carry: carry, carry)

        def paced(before: _Carry) -> _Carry:
            carry, whole = onward(before), inputs.times[-1] - inputs.start
            stops = carry.stops + ((before.t < carry.t) & (carry.t < output))
            crowded = is_crowded(stops, _PATIENCE, carry.t - inputs.start, whole)
            return carry._replace(stops=stops, status=jnp.where(crowded, TOO_LONG, carry.status))

        if kernel.structure.incidence:  # Each begins again from zero, as if an event had set it.
            kept = 1.0 - kernel.structure.incidence_rows
            others = ode.equations.carry_over(jnp.diag(kept), carry.y)
            carry = carry._replace(y=(carry.y[0] * kept, *others))
        carry = lax.while_loop(unfinished, paced, carry)
        # A factor, so that the derivatives of a failed solve are NaN too.
        factor = jnp.where(carry.status == SOLVED, 1, jnp.nan)
        return carry, (tuple(factor * part for part in carry.y), carry.parameters[:, 0])

    with xla.targeting(xla.Target.PLAIN):
        agenda = events.blank(inputs.start, 1) if events else None
        y = ode.equations.begin(inputs.initial)
        ordered = jnp.all(jnp.diff(inputs.times, prepend=inputs.start) >= 0)
        status = jnp.where(ordered, SOLVED, UNSOLVED).astype(jnp.int32)
        tallies = jnp.array(False), jnp.array(0), jnp.array(jnp.inf)
        first = _Carry(inputs.start, y, inputs.parameters[:, None], agenda, status, *tallies)
        last, (ys, parameters) = lax.scan(to_output, first, inputs.times)
    return ys, parameters, last.status.astype(jnp.float64)


def advance(
    network: Network,
    equations: Equations,
    initial: PyTree,
    parameters: Array,
    arrays: Named,
    begin: Scalar,
    end: Scalar,
) -> tuple[tuple[Array, ...], Array]:
    """The solution and the parameters at `end`, or NaN, for a caller that is traced in 64 bits."""
    inputs = _Inputs(end[None], begin, initial, parameters, arrays, TOLERANCE, TOLERANCE)
    ys, assigned, _ = _solve(_Ode.of(network, equations, True), inputs)
    return tuple(y[0] for y in ys), assigned[0]


class Solved(NamedTuple):
    """A solution at the output times, with the inputs that gave it."""

    times: Times
    start: Number
    ys: tuple[Any, ...]
    series: dict[str, Any]
    values: Values


def integrate(
    setup: Setup,
    equations: Equations,
    times: ArrayLike,
    rtol: float,
    atol: float,
    stiff: bool | None,
) -> Solved:
    """Solve with an explicit method, and with an implicit one if that fails or `stiff` is true."""
    network, structure = setup.network, setup.network.structure
    tolerances = number_between(rtol, "rtol", 0, 1), number_between(atol, "atol")
    with wide():
        grid = setup.checked_times(times)
        require_valid_laws(network, setup.values, setup.start)

    def solve(stiff: bool, setup: Setup, grid: Times) -> tuple[tuple[Array, ...], Array, Scalar]:
        with wide():
            given, (_, *others) = (
                (network, setup.values, setup.start),
                setup.values.of_one_path(structure),
            )
            initial: PyTree = start_mean(*given)
            if equations.spreads:
                initial = initial, start_covariance(*given)
            inputs = _Inputs._make((grid, setup.start, initial, *others, *tolerances))
            return _solve(_Ode.of(network, equations, stiff), inputs)

    def solve_traced(arguments: PyTree) -> PyTree:
        now = Setup.checked(network, **arguments[1], whole=False)
        # Choosing a solver by trial would compile both, so the default is the safe one.
        return solve(stiff is not False, now, now.checked_times(arguments[0]))

    if setup.is_traced(times):
        ys, assigned, _ = with_forward_derivatives(solve_traced, (times, setup.given))
    else:
        for implicit in (False, True) if stiff is None else (stiff,):
            ys, assigned, status = jax.tree.map(np.asarray, solve(implicit, setup, grid))
            if status != Status.STEP_FAILED:
                break
        if status != Status.OK:
            raise _failure(Status(int(status)), float(grid[np.isnan(ys[0][:, 0])][0]), network)
    series = {n: assigned[:, structure.parameters.index(n)] for n in structure.assigned_parameters}
    return Solved(grid, setup.start, ys, series, setup.values)


def _failure(status: Status, time: float, network: Network) -> SimulationError:
    causes = {
        UNSOLVED: "the solver could not go on. The solution may blow up, a law may be NaN, or "
        "one that switches at some amount may chatter there. Shorten the run",
        TOO_LONG: CROWDED,
        NEGATIVE: "a propensity was negative. Wrap its law in max(..., 0)",
        EVENT_FAILED: "an event set a negative count, or could not be carried out. Check it",
    }
    message = f"The equations failed before t = {time:g}: {causes[status]}."
    if laws := requirements(*network.structure.acting):
        message += f" Check the arguments of its laws too: {laws}."
    if status == EVENT_FAILED and any(rule.drawn for rule in network.structure.events):
        message += f" {SIMULTANEOUS}."
    return SimulationError(message, status=status)
