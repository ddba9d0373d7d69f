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


def cases():
    """The event, the method and the number of seeds."""
    yield from ((name, None, 100) for name in rare_events())
    yield from ((name, None, 20) for name in harder_events())
    yield from ((name, "splitting", 20) for name in (*rare_events(), "two routes"))


def row(number, case):
    """Each case has seeds of its own."""
    name, method, count = case
    event = rare_events().get(name) or harder_events()[name]
    value, error, converged, seconds = outcomes(
        event, method, range(1000 * number, 1000 * number + count)
    )
    counts = count, np.sum(abs(value - 1) <= error), int(converged.sum())
    mean = value.mean(), value.std(ddof=1) / count**0.5
    return [name, method or "default", *counts, *mean, np.median(error), np.median(seconds)]


def run(settings):
    """Coverage at a stated confidence of 95%."""
    rows = [
        row(*case) for case in settings.size(list(enumerate(cases())), [(0, ("tail", None, 10))])
    ]
    header = [
        "event",
        "method",
        "seeds",
        "within",
        "converged",
        "mean / truth",
        "s.e.",
        "error",
        "seconds",
    ]
    table("Rare events", header, rows)
    return np.array([(own[5] - 1) / own[6] for own in rows])


if __name__ == "__main__":
    main(run)
