"""Rare events by the default call, warm and with its pilots, against plain sampling.

Plain sampling is projected: the paths that the tolerance needs, times the time of a sample.
"""

import numpy as np

import jaxtau as jt
from experiments.benchmarks import peers
from experiments.common import race, table, timed
from experiments.models import RareEvent, rare_events

GENE_TAIL = RareEvent(jt.example("gene"), "D >= 6000", 1.0, False, 0.028)


def compare(name, event, goal, paths, seeds):
    model, stop = event.model, event.event if event.ever else None
    contenders = {"plain": lambda: jt.simulate(model, event.time, paths, stop=stop, seed=0)}
    contenders |= peers.rebop_contenders(model, event.time, 2, paths // 16)
    contenders["numba"] = peers.numba_runner(model, event.time, 2, paths // 16)
    tolerance = goal.get("atol") or goal["rtol"] * event.truth
    samples = (1.96 / tolerance) ** 2 * event.truth * (1 - event.truth) / paths
    cold, rows = timed(lambda: event.estimate(**goal, seed=0))[1], []
    for seed in range(seeds):  # In turns, so that both see the same load.
        found, ours = timed(lambda seed=seed: event.estimate(**goal, seed=seed))
        assert found.converged
        seconds = race(contenders, 1)[1]
        peer = 16 * min(peers.rebop_seconds(seconds), seconds["numba"])
        rows.append([ours, samples * seconds["plain"] / ours, samples * peer / ours])
    ours, *gains = np.median(rows, 0)
    value = f"{found.value:.4g} ± {found.error:.2g}"
    return [name, found.method, value, cold, ours, np.max(rows, 0)[0], *gains]


def run(settings):
    cases = [(name, event, {"rtol": 0.1}, 2**16) for name, event in rare_events().items()]
    cases = settings.size([*cases, ("gene", GENE_TAIL, {"atol": 5e-4}, 4096)], cases[-1:])
    rows = [compare(*case, settings.size(5, 1)) for case in cases]
    header = ["event", "method", "value", "first call", "seconds", "slowest"]
    table("Rare events on one core", [*header, "× plain Direct", "× fastest peer"], rows)
