"""One model, spelt in ways that must not change any answer.

X is born at the rate `BASE`, and at `BASE + k` from the time `t0`. Each dies at the rate `d`. From
X = 0 its count is Poisson, so every answer has a closed form.
"""

import dataclasses

import numpy as np
from scipy import stats

import jaxtau as jt
from tests.checks import network

BASE, END = 2.0, 4.0
VALUES = {"k": 6.0, "d": 0.5, "t0": 1.5}


def mean(t, start=0.0, *, k=VALUES["k"], d=VALUES["d"], t0=VALUES["t0"]):
    """The mean number of those born since `start` that are alive at `t`."""
    switched = np.maximum(t - np.maximum(t0, start), 0)
    return -(BASE * np.expm1(-d * (t - start)) + k * np.expm1(-d * switched)) / d


def log_likelihood(times, counts, **values):
    """The log-probability of one path's exact counts, given X = 0 at `start=0`."""
    total, d = 0.0, values.get("d", VALUES["d"])
    for start, t, before, now in zip([0, *times], times, [0, *counts], counts, strict=False):
        survivors = np.arange(min(before, now) + 1)
        stay = stats.binom.pmf(survivors, before, np.exp(-d * (t - start)))
        total += np.log(stay @ stats.poisson.pmf(now - survivors, mean(t, start, **values)))
    return total


@dataclasses.dataclass(frozen=True)
class Spelling:
    """A network in which the plain model's unit of time is `unit` long."""

    model: jt.Network
    unit: float = 1.0

    def time(self, plain):
        return np.multiply(plain, self.unit)

    def scale(self, name):
        """A parameter's value here, over its value in the plain model."""
        return self.unit if name == "t0" else 1 / self.unit


def spelt(switch="comparison", unit=1.0, reverse=False, unrelated=False):
    """Any mixture of spellings. A table holds the time of its switch, and has no `t0`."""
    k, d, t0 = VALUES["k"] / unit, VALUES["d"] / unit, VALUES["t0"] * unit
    on, parameters, events = {
        "comparison": ("(t >= t0)", {"t0": t0}, []),
        "event": ("on", {"t0": t0, "on": 0}, [jt.Event("t >= t0", {"on": 1})]),
        "table": ("on", {"on": jt.Table([0, t0, 100 * t0], [0, 1, 1])}, []),
    }[switch]
    species = {"Y": 3, "X": 0} if unrelated else {"X": 0}
    reactions = [("0 -> X", f"{BASE / unit!r} + k * {on}"), ("X -> 0", "d")]
    if unrelated:
        reactions += [("0 -> Y", 5 / unit), ("Y -> 0", 1 / unit)]
    ordered = reactions[::-1] if reverse else reactions
    parameters = {"k": k, "d": d} | parameters
    return Spelling(network(species, *ordered, parameters=parameters, events=events), unit)


SPELLINGS = {
    "plain": spelt(),
    "an event": spelt("event"),
    "a table": spelt("table"),
    "in seconds": spelt(unit=86_400.0),
    "in millennia": spelt(unit=1 / 365_250),
    "reordered": spelt(reverse=True),
    "beside another species": spelt(unrelated=True),
}
