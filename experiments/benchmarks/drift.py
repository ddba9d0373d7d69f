"""One path of 10⁹ steps by `Rejection`, to show that no rounding builds up in its sums or clock.

Molecules hop round a ring. Beside them, bounds of 10¹² keep coming and going, and two counters tick
at known rates. Each row gives what they counted in a fifth of the path, in standard deviations from
the Poisson mean.
"""

import numpy as np

import jaxtau as jt
from experiments.common import table, timed

SITES, EACH = 300, 30
RATES = {"Clock": 1000.0, "Rare": 0.01}
PARTS = 5


def run(settings):
    ring = [jt.Reaction(f"X{i} -> X{(i + 1) % SITES}", 1.0) for i in range(SITES)]
    flashes = [jt.Reaction("0 -> Flash", 1.0), jt.Reaction("Flash -> 0", 1e12)]
    counters = [jt.Reaction(f"0 -> {name}", rate) for name, rate in RATES.items()]
    species = {f"X{i}": EACH for i in range(SITES)} | dict.fromkeys(["Flash", *RATES], 0)
    model = jt.Network(species, reactions=[*ring, *flashes, *counters])
    total = SITES * EACH + sum(RATES.values())
    times = np.linspace(0, settings.size(1e9, 1e6) / total, PARTS + 1)
    path, seconds = timed(lambda: jt.simulate(model, times, method=jt.Rejection(), seed=0))
    assert np.all(path.states[0, :, :SITES].sum(1) == SITES * EACH)
    means = np.outer(np.diff(times), list(RATES.values()))
    scores = (np.diff([path[name][0] for name in RATES]).T - means) / np.sqrt(means)
    header = [
        "fifth",
        *(f"{name}, of {mean:,.0f}" for name, mean in zip(RATES, means[0], strict=True)),
    ]
    rows = [[k + 1, *row] for k, row in enumerate(scores.tolist())]
    table(f"Drift over {path.steps[0]:,} steps, in {seconds:.0f} s", header, rows)
    assert np.abs(scores).max() < 4.5
