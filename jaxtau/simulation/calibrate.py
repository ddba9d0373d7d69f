"""Measuring the costs that the switching methods weigh."""

import time

from jaxtau.model.network import Network
from jaxtau.model.reaction import Reaction
from jaxtau.simulation.simulate import simulate
from jaxtau.steppers import Direct, Hybrid
from jaxtau.steppers.adaptive.costs import Costs
from jaxtau.steppers.base import Stepper

_MANY = 16  # Species or reactions: enough for their cost to stand out, and still unrolled.
_REPEATS = 5  # The quickest counts. The first also compiles.
_LEAST_EACH, _LEAST_FIXED = 1e-3, 0.1  # Shares of a step below which noise must not take a cost.


def _network(species: int, reactions: int) -> Network:
    """Species that decay, each through several channels."""
    channels = [
        Reaction(f"X{j % species} -> 0", rate=species / reactions) for j in range(reactions)
    ]
    return Network({f"X{i}": 10**6 for i in range(species)}, reactions=channels)


def _nanoseconds_a_step(network: Network, method: Stepper, end: float, paths: int) -> float:
    def once() -> float:
        began = time.perf_counter()
        run = simulate(network, end, paths, method=method, seed=0, threads=1, progress=False)
        return (time.perf_counter() - began) * 1e9 / int(run.steps.sum())

    return float(min(once() for _ in range(_REPEATS)))


def calibrate() -> Costs:
    """Measure this machine, in about half a minute, for `Adaptive`, `Hybrid` and `Mixed`.

    Pass the result as their `costs=`. Costs decide where those methods leap, so keep them with the
    seed to repeat a run. Nothing is stored, and the defaults do not change.
    """
    one, channels, wide = _network(1, 1), _network(1, _MANY), _network(_MANY, _MANY)
    jumps = [_nanoseconds_a_step(n, Direct(), 0.01, 1024) for n in (one, channels)]
    leaps = [_nanoseconds_a_step(n, Hybrid(0.005), 1.0, 2048) for n in (one, channels, wide)]

    def each(fewer: float, more: float) -> float:
        return max((more - fewer) / (_MANY - 1), _LEAST_EACH * fewer)

    reaction, variate, species = each(*jumps), each(*leaps[:2]), each(*leaps[1:])
    fixed = max(leaps[0] - variate - species, _LEAST_FIXED * leaps[0])
    return Costs(
        max(jumps[0] - reaction, _LEAST_FIXED * jumps[0]), reaction, fixed, species, variate
    )
