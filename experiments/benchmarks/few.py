"""A few paths of a small model against rebop, and `trajectory` against one path of `simulate`.

Each time is that of a whole call, so a short path shows the fixed cost of one.
"""

import functools

import numpy as np

import jaxtau as jt
from experiments.benchmarks import peers
from experiments.benchmarks.exact import CASES
from experiments.common import race, table


def against_rebop(network, end, outputs, paths, repeats):
    """Our events, our milliseconds, and our speed over rebop's kernel and over its public call."""
    times = np.linspace(0, end, outputs)
    contenders = {
        "ours": lambda: jt.simulate(network, times, paths, seed=0).steps.sum(),
        "public": peers.rebop_public_runner(network, end, outputs, paths),
        **peers.rebop_contenders(network, end, outputs, paths),
    }
    results, seconds = race(contenders, repeats)
    ours = seconds["ours"]
    return (
        f"{results['ours']:,}",
        1e3 * ours,
        peers.rebop_seconds(seconds) / ours,
        seconds["public"] / ours,
    )


def run(settings):
    rows, followed = [], []
    for name, end, outputs, _ in settings.size(CASES[:5], CASES[3:4]):
        network, repeats = jt.example(name), settings.size(5 if name == "vilar" else 40, 1)
        for paths in settings.size((1, 8, 16), (1,)):
            rows.append([name, paths, *against_rebop(network, end, outputs, paths, repeats)])
        verbs = {
            v.__name__: functools.partial(v, network, end, seed=0)
            for v in (jt.simulate, jt.trajectory)
        }
        _, seconds = race(verbs, repeats)
        followed.append(
            [name, 1e3 * seconds["trajectory"], seconds["trajectory"] / seconds["simulate"]]
        )
    header = ["model", "paths", "events", "ms", "× rebop's kernel", "× rebop's run"]
    table("Few paths on one core", header, rows)
    table("Every jump of one path", ["model", "ms", "× the time of simulate"], followed)
