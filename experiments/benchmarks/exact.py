"""`Direct` through the public `simulate`, against rebop's kernel and a loop in Numba."""

import numpy as np
from scipy.stats import gmean

import jaxtau as jt
from experiments.benchmarks import peers
from experiments.common import race, table

# The model, final time, outputs and paths. The peers simulate one path at a time, so their cost a
# path does not depend on the number; they get fewer paths, to keep the run short.
CASES = [
    ("decay", 1.0, 11, 8192),
    ("lotka_volterra", 10.0, 11, 2048),
    ("gene", 1.0, 11, 4096),
    ("sir", 250.0, 11, 16384),
    ("vilar", 200.0, 11, 1024),
    ("sir", 250.0, 251, 16384),
]


def compare(network, end, outputs, paths, peer_paths, repeats, with_numba=True):
    """Events a path, then the nanoseconds an event of jaxtau, rebop and Numba."""
    times = np.linspace(0, end, outputs)
    contenders = {"ours": lambda: jt.simulate(network, times, paths, seed=0).steps.mean()}
    contenders |= peers.rebop_contenders(network, end, outputs, peer_paths)
    if with_numba:
        contenders["numba"] = peers.numba_runner(network, end, outputs, peer_paths)
    results, seconds = race(contenders, repeats)
    scale = 1e9 / results["ours"]
    theirs = peers.rebop_seconds(seconds), seconds.get("numba", np.nan)
    return (
        results["ours"],
        seconds["ours"] * scale / paths,
        *(s * scale / peer_paths for s in theirs),
    )


def run(settings):
    rows = []
    for name, end, outputs, paths in settings.size(CASES, CASES[3:4]):
        paths, long = settings.size(paths, 256), name == "vilar"
        repeats = settings.size(2 if long else 5, 1)
        events, ours, rebop, numba = compare(
            jt.example(name), end, outputs, paths, paths // (32 if long else 8), repeats
        )
        rows.append(
            [name, outputs, paths, f"{events:,.0f}", ours, rebop, numba, min(rebop, numba) / ours]
        )
    header = ["model", "outputs", "paths", "events a path", "jaxtau", "rebop", "Numba", "× fastest"]
    table("Exact simulation on one core, in nanoseconds an event", header, rows)
    ratios = [row[-1] for row in rows if row[1] == 11]
    print(f"Geometric mean at 11 outputs: {gmean(ratios):.2f}× the fastest peer")
