"""Moraes, section 3.3.5: Euler leaps leave the lattice, and mixed ones do not."""

import numpy as np
from scipy import stats

import jaxtau as jt
from experiments.common import clamping_allowed, interval, main, table
from experiments.models import holding_company

# For each number of steps in a unit of time: the share of paths that exit, and their mean exits.
THESIS = {16: (99.9, 7.42), 32: (98.0, 3.92), 64: (85.4, 2.33), 128: (61.7, 1.51)}


def run(settings):
    """Exits and the mean of Y(3), which is 97,635.64."""
    model, paths, rows = holding_company(), settings.size(2000, 128), []
    for n, theirs in settings.size(THESIS, {16: THESIS[16]}).items():
        for method in (jt.Euler(1 / n), jt.Mixed(1 / n)):
            with clamping_allowed():
                run = jt.simulate(model, 3.0, paths, method=method, keep="Y", seed=0)
            y, exits = run["Y"][:, 0], run.exits[run.exits > 0]
            ours = f"{100 * len(exits) / paths:.1f}%, {np.mean(exits) if len(exits) else 0:.2f}"
            published = "{}%, {}".format(*(theirs if method.clamps else (0, 0)))
            name = type(method).__name__
            rows.append([name, f"1/{n}", interval(y.mean(), stats.sem(y), 0), ours, published])
    header = ["method", "step", "E Y(3)", "paths that exit, and their mean exits", "thesis"]
    table(f"The holding company, {paths:,} paths", header, rows)
    return [(y.mean() - 97_635.64) / stats.sem(y), 100 * len(exits)]


if __name__ == "__main__":
    main(run)
