"""Large networks: speed against the peers, and how time and memory grow with the reactions.

BioNetGen's EGFR network is included if JAXTAU_TEST_DATA names a folder with bionetgen/egfr_net.net.
"""

import os
import tempfile
from pathlib import Path

import numpy as np

import jaxtau as jt
from experiments.benchmarks.exact import compare
from experiments.benchmarks.peers import bngsim_runner, in_new_process, numba_rejection_runner
from experiments.common import nanoseconds, table
from experiments.models import chain

_FRESH = """
import time
began = time.perf_counter()
import jaxtau as jt
jt.simulate(jt.load({path!r}), 0.001, seed=0)
print(time.perf_counter() - began)
"""
_PEER_PATHS = 8  # The peers take paths one at a time, so their cost an event is that of any number.


def _ours(model, end, paths):
    return lambda: jt.simulate(model, np.linspace(0, end, 11), paths, seed=0).steps.sum()


def against_peers(path, end, paths):
    model, few = jt.load(path), min(paths, _PEER_PATHS)
    contenders = {
        "ours": _ours(model, end, paths),
        "bngsim": bngsim_runner(path, end, 11, few),
        "numba": numba_rejection_runner(model, end, 11, few),
    }
    ours, bngsim, numba = nanoseconds(contenders, 5 if paths == 1 else 2).values()
    return [paths, ours, bngsim, numba, bngsim / ours, numba / ours]


def growth(sizes, events):
    """A pulse that moves along a chain keeps to a small part of it. A full chain uses it all."""
    models = {n: chain(n + 1) for n in sizes}
    rows = []
    for start in ("1,000 molecules at its head", "10 molecules in every species"):
        contenders = {}
        for n, model in models.items():
            if "every" in start:
                own, end, paths = (
                    model.replace(initial=dict.fromkeys(model.species, 10)),
                    events / (10 * n),
                    1,
                )
            else:
                own, end, paths = (
                    model,
                    min(events / 1000, sizes[0] / 2),
                    max(round(events / (500 * sizes[0])), 1),
                )
            contenders[n] = _ours(own, end, paths)
            contenders[n, "numba"] = numba_rejection_runner(own, end, 11, paths)
        cost = nanoseconds(contenders, 3)
        rows += [
            [start, f"{n:,}", cost[n], cost[n, "numba"], cost[n] / cost[sizes[0]]] for n in sizes
        ]
    return rows


def _write_binding_network(path, reactions):
    """A BioNetGen file of bindings among a tenth as many species, each at its own rate."""
    generator, species = np.random.default_rng(0), reactions // 10
    lines = ["begin species", *(f"{i} S{i}() 10" for i in range(1, species + 1)), "end species"]
    lines.append("begin reactions")
    for j in range(1, reactions, 2):
        a, b, c = generator.choice(species, 3, replace=False) + 1
        lines += [
            f"{j} {a},{b} {c} {generator.random():.6f}",
            f"{j + 1} {c} {a},{b} {generator.random():.6f}",
        ]
    path.write_text("\n".join([*lines, "end reactions", ""]))


def run(settings):
    model, end, paths = chain(200), settings.size(50.0, 1.0), settings.size(256, 64)
    _, ours, rebop, direct = compare(model, end, 11, paths, paths // 16, settings.size(3, 1))
    (rejection,) = nanoseconds({0: numba_rejection_runner(model, end, 11, paths // 16)}, 3).values()
    header = ["jaxtau", "rebop", "Numba direct", "Numba rejection", "× fastest"]
    row = [ours, rebop, direct, rejection, min(rebop, direct, rejection) / ours]
    table(f"A chain of 200 species, {paths} paths, in nanoseconds an event", header, [row])

    egfr = Path(os.environ.get("JAXTAU_TEST_DATA", "")) / "bionetgen" / "egfr_net.net"
    if egfr.exists() and not settings.quick:
        header = ["paths", "jaxtau", "bngsim", "Numba rejection", "× bngsim", "× Numba"]
        rows = [against_peers(egfr, 2.0, n) for n in (1, 128)]
        table("EGFR to time 2 on one core, in nanoseconds an event", header, rows)

    header = ["start", "reactions", "jaxtau", "Numba rejection", "× the shortest chain"]
    rows = growth(settings.size((2000, 20_000), (250,)), settings.size(4e6, 1e4))
    table("Chains on one core, in nanoseconds an event", header, rows)

    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for reactions in settings.size((1000, 10_000, 100_000), (300,)):
            _write_binding_network(path := Path(folder) / "binding.net", reactions)
            rows.append([f"{reactions:,}", *in_new_process(_FRESH.format(path=str(path)))])
    header = ["reactions", "seconds to import, load and compile", "peak GB"]
    table("A BioNetGen file in a new process, on one core", header, rows)
