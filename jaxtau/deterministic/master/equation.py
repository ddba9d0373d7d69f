"""The chemical master equation."""

import numpy as np
from numpy.typing import ArrayLike

from jaxtau.arrays import Times, as_floats, number_between, whole_number
from jaxtau.deterministic.master.distribution import Distribution
from jaxtau.deterministic.master.outcomes import require_listable
from jaxtau.deterministic.master.solver import solve_master
from jaxtau.errors import InputError
from jaxtau.model.network import Network
from jaxtau.model.reaction import Definition
from jaxtau.model.setup import Overrides, Setup
from jaxtau.settings import lenient

_ROUNDING = 1e-14  # A sum of probabilities is no more precise than this.
_MOST_STATES = 2**31 - 10**6  # With the sinks, they are indexed by 32 bits.


def require_steady(network: Network) -> None:
    """Refuse to seek the stationary law of a network that changes with time."""
    laws = zip(network.reactions, network.structure.laws, strict=True)
    if causes := [reaction for reaction, law in laws if law.factor.timed] or network.events:
        raise InputError(
            f"There is no stationary law to solve for, since the {causes[0].label} makes the "
            "network change with time. Ask for a late time, or take that out with network.replace."
        )


def _checked_times(setup: Setup, times: ArrayLike) -> Times:
    grid, network = as_floats(times, "times"), setup.network
    if grid.ndim > 1 or not grid.size or grid.flat[-1] != np.inf:
        return setup.checked_times(times)
    require_steady(network)
    return np.append(setup.checked_times(grid[:-1]) if grid.size > 1 else [], np.inf)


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
    It honours rates that depend on time, events triggered by time, and draws of whole numbers. The
    work is about (states) × (the largest total propensity) × (the time span), and with
    bursts so many times that as a burst has likely sizes.

    Args:
        network, times, parameters, initial, start, progress: as for `simulate`. The last time, or
            the only one, may be `math.inf`, for the stationary law.
        stop: a condition on counts. States that meet it absorb, and `stopped` is the distribution
            function of the time at which that happens.
        tolerance: the most probability that may be lost to truncation.
        max_states: the number of states past which the problem is refused.

    Raises:
        TooLargeError: there are too many states.
        SimulationError: there is no stationary law, or more than one.

    References:
        Munsky and Khammash (2006), "The finite state projection algorithm for the solution of the
            chemical master equation", Journal of Chemical Physics 124, 044104.
    """
    setup = Setup.checked(network, parameters, initial, start, progress=progress)
    if setup.is_traced(times):
        raise InputError(
            "master_equation runs outside jit, vmap and grad. Under them, use moments."
        )
    network = setup.network
    require_listable(network, "master_equation")
    grid = _checked_times(setup, times)
    tolerance = number_between(tolerance, "tolerance", _ROUNDING, 1)
    max_states = whole_number(max_states, "max_states", 1, _MOST_STATES)
    incidence = network.scope.incidence if grid[-1] < np.inf else ()
    return Distribution(
        network=network,
        times=grid,
        start=setup.start,
        _values=setup.values.named,
        _tolerance=tolerance,
        _max_states=max_states,
        _progress=setup.progress,
        **solve_master(setup, grid, stop, tolerance, max_states, incidence),
    )
