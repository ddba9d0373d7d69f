"""Large networks: speed against the peers, and how time and memory grow with the reactions.

BioNetGen's EGFR network is included if JAXTAU_TEST_DATA names a folder with bionetgen/egfr_net.net.
"""

import os
from pathlib import Path

import numpy as np

import jaxtau as jt
from experiments.benchmarks.exact import compare
from experiments.benchmarks.peers import bngsim_runner, in_new_process
from experiments.common import race, table
from experiments.models import chain

_FRESH = """
import time, numpy as np, jaxtau as jt
from experiments.models import chain
began = time.perf_counter()
model = {model}
jt.simulate(model, np.zeros(11), {paths}, seed=0)
ready = time.perf_counter()
run = jt.simulate(model, np.linspace(0, {end}, 11), {paths}, seed=0)
print(ready - began, (time.perf_counter() - ready) * 1e9 / run.steps.sum())
"""


def against_bngsim(path, end, paths):
    model, times = jt.load(path), np.linspace(0, end, 11)
    contenders = {
        "ours": lambda: jt.simulate(model, times, paths, seed=0).steps.sum(),
        "bngsim": bngsim_runner(path, end, len(times), min(paths, 8)),
    }
    events, seconds = race(contenders, 2)
    ours, theirs = (1e9 * seconds[name] / events[name] for name in contenders)
    return [paths, ours, theirs, theirs / ours]


def run(settings):
    paths = settings.size(1000, 64)
    cases = [("chain of 200", chain(200), settings.size(50.0, 1.0), settings.size(256, 64))]
    fresh = [(f"chain, {n:,} reactions", f"chain({n + 1})", 5.0) for n in (20, 200, 2000)]
    egfr = Path(os.environ.get("JAXTAU_TEST_DATA", "")) / "bionetgen" / "egfr_net.net"
    if egfr.exists() and not settings.quick:
        cases.append(("EGFR", jt.load(egfr), 0.05, 128))
        fresh.append(("EGFR, 3,749 reactions", f"jt.load({str(egfr)!r})", 0.05))
    rows = []
    for name, model, end, n in cases:
        events, ours, rebop, numba = compare(model, end, 11, n, n // 16, settings.size(3, 1))
        rows.append([name, n, f"{events:,.0f}", ours, rebop, numba, min(rebop, numba) / ours])
    header = ["model", "paths", "events a path", "jaxtau", "rebop", "Numba", "× fastest"]
    table("Large networks on one core, in nanoseconds an event", header, rows)
    if egfr.exists() and not settings.quick:
        header = ["paths", "jaxtau", "bngsim", "× bngsim"]
        rows = [against_bngsim(egfr, 2.0, n) for n in (1, 128)]
        table("EGFR to time 2 on one core, in nanoseconds an event", header, rows)
    rows = [
        [name, *in_new_process(_FRESH.format(model=model, paths=paths, end=end))]
        for name, model, end in settings.size(fresh, fresh[:1])
    ]
    header = ["model", "seconds to load and compile", "ns an event", "peak GB"]
    table(f"Growth with size: {paths:,} paths in a new process, on one core", header, rows)
