"""Measuring the costs that the switching methods weigh."""

import time

from jaxtau.model.network import Network
from jaxtau.model.reaction import Reaction
from jaxtau.simulation.simulate import simulate
from jaxtau.steppers import Direct, Hybrid
from jaxtau.steppers.adaptive.costs import Costs
from jaxtau.steppers.base import Stepper

_MANY = 16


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

    return float(min(once() for _ in range(5)))  # The first run also compiles.


def calibrate() -> Costs:
    """Measure this machine, in about half a minute, for `Adaptive`, `Hybrid` and `Mixed`.

    Pass the result as their `costs=`. Costs decide where those methods leap, so keep them with the
    seed to repeat a run. Nothing is stored, and the defaults do not change.
    """
    one, channels, wide = _network(1, 1), _network(1, _MANY), _network(_MANY, _MANY)
    jumps = [_nanoseconds_a_step(n, Direct(), 0.01, 1024) for n in (one, channels)]
    leaps = [_nanoseconds_a_step(n, Hybrid(0.005), 1.0, 2048) for n in (one, channels, wide)]

    def each(fewer: float, more: float) -> float:
        return max((more - fewer) / (_MANY - 1), fewer / 1000)

    reaction, variate, species = each(*jumps), each(*leaps[:2]), each(*leaps[1:])
    fixed = max(leaps[0] - variate - species, leaps[0] / 10)
    return Costs(max(jumps[0] - reaction, jumps[0] / 10), reaction, fixed, species, variate)
