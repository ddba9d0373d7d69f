"""The chemical master equation."""

from numpy.typing import ArrayLike

from jaxtau.arrays import number_between, whole_number
from jaxtau.deterministic.master.distribution import Distribution
from jaxtau.deterministic.master.solver import solve_master
from jaxtau.deterministic.timeline import require_timed_events
from jaxtau.errors import InputError
from jaxtau.model.network import Network
from jaxtau.model.reaction import Definition
from jaxtau.model.setup import Overrides, Setup
from jaxtau.settings import lenient

_ROUNDING = 1e-14  # A sum of probabilities is no more precise than this.
_MOST_STATES = 2**31 - 10**6  # With the sinks, they are indexed by 32 bits.


@lenient()
def master_equation(
    network: Network,
    times: ArrayLike,
    *,
    parameters: Overrides = None,
    initial: Overrides = None,
    start: float = 0.0,
    stop: Definition | None = None,
    tolerance: float = 1e-8,
    max_states: int = 2_000_000,
    progress: bool | None = None,
) -> Distribution:
    """The probability of every reachable state, up to a truncation error that it reports.

    It solves dp(x)/dt = Σ_j (a_j(x − ν_j) p(x − ν_j) − a_j(x) p(x)) on a box that grows as needed.
    It honours rates that depend on time and events triggered by time. The work is about
    (states) × (the largest total propensity) × (the time span).

    Args:
        network, times, parameters, initial, start, progress: as for `simulate`.
        stop: a condition on counts. States that meet it absorb, and `stopped` is the distribution
            function of the time at which that happens.
        tolerance: the most probability that may be lost to truncation.
        max_states: the number of states past which the problem is refused.

    Raises:
        TooLargeError: there are too many states.

    References:
        Munsky and Khammash (2006), "The finite state projection algorithm for the solution of the
            chemical master equation", Journal of Chemical Physics 124, 044104.
    """
    setup = Setup.checked(network, parameters, initial, start, progress=progress)
    if setup.is_traced(times):
        raise InputError(
            "master_equation runs outside jit, vmap and grad. Under them, use moments."
        )
    require_timed_events(network, "master_equation")
    grid = setup.checked_times(times)
    tolerance = number_between(tolerance, "tolerance", _ROUNDING, 1)
    max_states = whole_number(max_states, "max_states", 1, _MOST_STATES)
    return Distribution(
        network=network,
        times=grid,
        start=setup.start,
        _values=setup.values.named,
        _tolerance=tolerance,
        _max_states=max_states,
        _progress=setup.progress,
        **solve_master(setup, grid, stop, tolerance, max_states),
    )
