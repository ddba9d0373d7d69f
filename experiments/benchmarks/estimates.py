"""Estimates to a tolerance, warm and with their pilots, against crude sampling on the same core.

A crude cost is projected: the paths that the tolerance needs, times the time of a sample.
"""

import numpy as np

import jaxtau as jt
from experiments.benchmarks import peers
from experiments.common import race, table

_FRESH = """
import jaxtau as jt
found = jt.estimate(jt.example("gene"), "D", 1.0, atol={atol}, seed=0, method={method})
print(found.work)
"""
# The model, quantity, time, tolerance, method, and the paths in the timed crude sample.
CASES = [
    ("gene", "D", 1.0, 1.0, None, 4096),
    ("gene", "D", 1.0, 1.0, jt.Multilevel(), 4096),
    ("virus", "V", 20.0, 0.07, None, 1024),
    ("sir", "R", 250.0, 0.7, None, 65536),
    ("vilar", "R", 200.0, 35.0, None, 256),
]


def compare(example, name, end, atol, method, paths, repeats):
    model = jt.example(example)
    contenders = {
        "ours": lambda: jt.estimate(model, name, end, atol=atol, method=method, seed=0),
        "crude": lambda: jt.simulate(model, end, paths, keep=name, seed=0)[name],
    }
    contenders |= peers.rebop_contenders(model, end, 2, paths // 16)
    contenders["numba"] = peers.numba_runner(model, end, 2, paths // 16)
    results, seconds = race(contenders, repeats)
    found, samples = results["ours"], (1.96 * np.std(results["crude"]) / atol) ** 2 / paths
    peer = min(peers.rebop_seconds(seconds), seconds["numba"])
    crude = samples * seconds["crude"], samples * 16 * peer
    chosen = f"{type(found.method).__name__}, {found.method.control or 'no control'}"
    value = f"{found.value:.6g} ± {found.error:.2g}"
    return [example, "default" if method is None else "given", chosen, value, seconds["ours"],
            *(cost / seconds["ours"] for cost in crude)]  # fmt: skip


def run(settings):
    cases = settings.size(CASES, [("gene", "D", 1.0, 100.0, None, 256)])
    rows = [compare(*case, 1) for case in cases]
    header = [
        "model",
        "method",
        "estimator",
        "value",
        "seconds",
        "× crude Direct",
        "× fastest peer",
    ]
    table("Estimates on one core", header, rows)
    rows = []
    for method, atol in settings.size(
        [("None", 1.0), ("'multilevel'", 10), ("'multilevel'", 1.5)], []
    ):
        (work, peak), seconds = peers.timed_process(_FRESH.format(atol=atol, method=method))
        rows.append([method.strip("'").replace("None", "default"), atol, work, seconds, peak])
    header = ["method", "tolerance", "steps", "seconds", "peak GB"]
    table("The gene model in a new process, on one core", header, rows)
