"""Estimates to a tolerance, warm and with their pilots, against crude sampling on the same core.

A crude cost is projected: the paths that the tolerance needs, times the time of a sample.
"""

import functools

import numpy as np

import jaxtau as jt
from experiments.benchmarks import peers
from experiments.common import race, table

_FRESH = """
import os, time
if {spread}:
    os.sched_setaffinity(0, range(os.cpu_count()))
import jaxtau as jt
clock = [time.perf_counter()]
for _ in range(2):
    jt.estimate(jt.example("gene"), "D", 1.0, atol={atol}, seed=0, method={method})
    clock.append(time.perf_counter())
print(clock[1] - clock[0], clock[2] - clock[1])
"""
# The model, quantity, time, tolerance, method, and the paths in the timed crude sample.
CASES = [
    ("gene", "D", 1.0, 1.0, None, 4096),
    ("gene", "D", 1.0, 1.0, jt.Multilevel(), 4096),
    ("virus", "V", 20.0, 0.07, None, 1024),
    ("sir", "R", 250.0, 0.7, None, 65536),
    ("vilar", "R", 200.0, 35.0, None, 512),
]


def compare(example, name, end, atol, method, paths, seeds, repeats):
    model = jt.example(example)
    contenders = {
        **{
            f"seed {seed}": functools.partial(
                jt.estimate, model, name, end, atol=atol, method=method, seed=seed
            )
            for seed in range(seeds)
        },
        "crude": lambda: jt.simulate(model, end, paths, keep=name, seed=0)[name],
    }
    contenders |= peers.rebop_contenders(model, end, 2, paths // 16)
    contenders["numba"] = peers.numba_runner(model, end, 2, paths // 16)
    results, seconds = race(contenders, repeats)
    found, samples = results["seed 0"], (1.96 * np.std(results["crude"]) / atol) ** 2 / paths
    peer = min(peers.rebop_seconds(seconds), seconds["numba"])
    crude = samples * seconds["crude"], samples * 16 * peer
    chosen = f"{type(found.method).__name__}, {found.method.control or 'no control'}"
    value = f"{found.value:.6g} ± {found.error:.2g}"
    ours = [seconds[f"seed {seed}"] for seed in range(seeds)]
    gains = crude[0] / np.median(ours), crude[0] / max(ours), crude[1] / np.median(ours)
    return [
        example,
        "default" if method is None else "given",
        chosen,
        value,
        np.median(ours),
        *gains,
    ]


def run(settings):
    cases = settings.size(CASES, [("gene", "D", 1.0, 100.0, None, 256)])
    rows = [compare(*case, *settings.size((3, 2), (1, 1))) for case in cases]
    header = [
        "model",
        "method",
        "estimator",
        "value",
        "seconds",
        "× crude Direct",
        "the slowest seed",
        "× fastest peer",
    ]
    table("Estimates on one core", header, rows)
    rows = []
    calls = [("None", 1.0, False), *(("'multilevel'", 10, spread) for spread in (False, True))]
    for method, atol, spread in settings.size(calls, []):
        code = _FRESH.format(atol=atol, method=method, spread=spread)
        cold, warm, peak = np.median([peers.in_new_process(code) for _ in range(3)], 0)
        name = method.strip("'").replace("None", "default")
        rows.append([name, atol, "all" if spread else "one", cold, cold - warm, peak])
    header = ["method", "tolerance", "cores", "first call", "compiling", "peak GB"]
    table("The gene model in a new process", header, rows)
