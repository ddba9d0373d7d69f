"""How often an estimate of a rare event, to ± 10%, holds the master equation's answer."""

import numpy as np
from tqdm import tqdm

from experiments.common import main, table, timed
from experiments.models import harder_events, rare_events


def outcomes(event, method, seeds):
    """For each seed: the value and the error as shares of the truth, convergence, and seconds."""
    runs = [
        timed(lambda seed=seed: event.estimate(rtol=0.1, method=method, seed=seed, progress=False))
        for seed in tqdm(seeds, leave=False, disable=None)
    ]
    return np.array(
        [(e.value / event.truth, e.error / event.truth, e.converged, s) for e, s in runs]
    ).T


def run(settings):
    """Coverage at a stated confidence of 95%."""
    events = settings.size(rare_events() | harder_events(), {"tail": rare_events()["tail"]})
    rows, scores = [], []
    for method, count in settings.size({None: 100, "splitting": 20}, {None: 10}).items():
        for name, event in events.items():
            seeds = range(1000 * len(rows), 1000 * len(rows) + count)
            value, error, converged, seconds = outcomes(event, method, seeds)
            held, noise = np.sum(abs(value - 1) <= error), value.std(ddof=1) / count**0.5
            mean = f"{value.mean():.3f} ± {1.96 * noise:.3f}"
            rows.append(
                [
                    name,
                    method or "default",
                    count,
                    held,
                    int(converged.sum()),
                    mean,
                    np.median(error),
                    np.median(seconds),
                ]
            )
            scores.append((value.mean() - 1) / noise)
    header = ["event", "method", "seeds", "within", "converged", "mean / truth", "error", "seconds"]
    table("Rare events", header, rows)
    return np.array(scores)


if __name__ == "__main__":
    main(run)
