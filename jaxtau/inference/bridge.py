"""Expectations over the paths that join two given states."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxtau.errors import InputError
from jaxtau.inference.frem.forward_reverse import ForwardReverse
from jaxtau.inference.frem.method import replicated
from jaxtau.inference.frem.sampler import AdaptiveSampler
from jaxtau.inference.observations import Observations
from jaxtau.inference.problem import InferenceProblem
from jaxtau.inference.transitions import Transitions
from jaxtau.kernels.kernel import kernel_of
from jaxtau.model.network import Network, require_network
from jaxtau.model.times import check_times
from jaxtau.settings import lenient


class Bridge(NamedTuple):
    """The chance of a transition, and means over the paths that make it, with 95% half-widths.

    Attributes:
        firings: how often each reaction fires, in the network's order.
        exposures: the integral of each reaction's propensity.
    """

    probability: float
    firings: np.ndarray
    exposures: np.ndarray
    probability_error: float
    firings_error: np.ndarray
    exposures_error: np.ndarray


@lenient()
def bridge(
    network: Network,
    time: float,
    final: Mapping[str, Any],
    *,
    rtol: float = 0.02,
    seed: Any = None,
    parameters: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    start: float = 0.0,
    threads: int | None = None,
) -> Bridge:
    """Condition a network on its counts at a time, by joining forward and reverse paths.

    Args:
        final: the counts at `time`, of every species that a rate law reads.
        rtol: the relative error sought in the probability. The errors say what was reached.
        seed, parameters, initial, start, threads: as for `simulate`, with one value each.
    """
    times, first = check_times(time, start)
    if len(times) > 1 or times[0] == first or not 0 < rtol < 1:
        raise InputError("A bridge needs one time, after the start, and an rtol between 0 and 1.")
    ends = [
        require_network(network).values(parameters, x, None, first).named for x in (initial, final)
    ]
    counts = np.array([[named[name] for name in final] for named in ends])
    data = Observations(tuple(final), np.append(first, times), counts, np.zeros(2), np.arange(1, 3))
    problem = InferenceProblem.checked(
        network,
        data,
        fitting=False,
        wrt=None,
        noise=None,
        parameters=parameters,
        initial=initial,
        start=start,
        seed=seed,
        threads=threads,
        progress=False,
    )
    if not problem.complete:
        missing = ", ".join(name for name in problem.needed if name not in final)
        raise InputError(f"A bridge needs the final counts of {missing} too.")
    transitions = Transitions.of(problem, "the initial and final counts")
    sampler = AdaptiveSampler(ForwardReverse(problem, transitions), min(2.5 * rtol, 0.15), 65_536)
    for _ in range(4):  # To set the sample size.
        sampler(problem.guess[None])
    likelihood, means = replicated(sampler, problem.guess)
    kernel = kernel_of(sampler.e_step.halves.forward)
    both = means.statistics.reshape(-1, 2, kernel.reactions)[..., np.argsort(kernel.order)]
    both = both[..., : len(network.reactions)]
    mean, error = both.mean(0), 2.04 * both.std(0, ddof=1) / np.sqrt(len(both))
    probability = float(np.exp(likelihood.value))
    return Bridge(probability, mean[0], mean[1], probability * likelihood.error, error[0], error[1])
