"""Immigration and death on dense matrices: a reference that shares no code with the package."""

import numpy as np
import pandas as pd
from scipy import linalg, stats

import jaxtau as jt
from tests.checks import network

MODEL = network({"X": 4}, ("0 -> X", "k"), ("X -> 0", "g"), parameters={"k": 6.0, "g": 0.5})
ROWS = pd.DataFrame({"time": [0.5, 1, 2, 2.5, 4, 5], "X": [7.2, 5.1, 12.3, np.nan, 9.4, 15.0]})
NOISE = jt.GaussianNoise(1.5)
COUNTS = np.arange(70)


def generator(k, g):
    rates = np.diag(np.full(len(COUNTS) - 1, k), 1) + np.diag(g * COUNTS[1:], -1)
    return rates - np.diag(rates.sum(1))


def forward_backward(k=6.0, g=0.5, first=4, rows=ROWS, stops=()):
    """The log-likelihood, and the law given all the rows at each of some `stops`."""
    times = np.union1d(rows["time"], stops)
    seen = rows.set_index("time")["X"].reindex(times)
    weights = np.nan_to_num(stats.norm.pdf(seen.to_numpy()[:, None], COUNTS, 1.5), nan=1)
    gaps = np.diff(times, prepend=0)
    moves = {gap: linalg.expm(generator(k, g) * gap) for gap in set(gaps)}
    steps = [moves[gap] * own for gap, own in zip(gaps, weights, strict=True)]
    forward, backward = [1.0 * (first == COUNTS)], [np.ones(len(COUNTS))]
    for early, late in zip(steps, steps[::-1], strict=True):
        forward.append(forward[-1] @ early)
        backward.insert(0, late @ backward[0])
    laws = (np.array(forward) * backward)[1:][np.searchsorted(times, stops)]
    return np.log(forward[-1].sum()), laws / forward[-1].sum()


def log_likelihood(*values, **more):
    return forward_backward(*values, **more)[0]


def slopes(k=6.0, g=0.5):
    points = np.array([k, g]) + 1e-5 * np.array([np.eye(2), -np.eye(2)])
    up, down = np.apply_along_axis(lambda point: log_likelihood(*point), 2, points)
    return (up - down) / 2e-5
